//! Reads logs and traces, finding out their compression, encoding and format by itself.
//!
//! A file's [`lines`] are split into fields. Their [`names`] give them a [`meaning`], subject to [`vetting`], and
//! their [`values`] make a request for the [`intake`]. Only [`formats`] knows of particular servers.

mod complaints;
mod formats;
mod input;
mod intake;
mod lines;
mod meaning;
mod names;
mod oracle;
mod values;
mod vetting;

use std::io::{self, BufReader, Read};
use std::time::Duration;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use self::input::{SAMPLE_BYTES, each_line, peek, without_colours};
use self::intake::{Intake, Used, counted};
use self::lines::json;
pub(crate) use self::names::is_known_field;
use self::values::{KeyMaker, Problem};
use super::builder::Builder;
use super::trace::Trace;
use crate::support::error::{Context, Error};
use crate::support::text;

/// What the user says about the files.
#[derive(Default)]
pub(crate) struct Reading {
    /// nginx's or Apache's format string.
    pub log_format: Option<String>,
    /// Fields, and the known names to read them as. An empty one hides the field.
    pub renamed: Vec<(String, String)>,
    pub day_first: bool,
    /// Answers with the status 206 are left out.
    pub skips_ranges: bool,
    /// For objects whose lifetime is not logged.
    pub ttl: Option<Duration>,
    /// Only timed mode and pagination need more of a name than its hash.
    pub keeps_names: bool,
}

pub(super) fn read(sources: &[String], reading: &Reading) -> Result<Trace, Error> {
    reading.log_format.as_deref().map_or(Ok(()), lines::check_format).context("--log-format")?;
    let name = |source: &String| if source == "-" { "standard input".into() } else { source.clone() };
    let (mut intake, mut starts) = (Intake::new(Builder::new(reading.keeps_names)), HashMap::default());
    let mut keys = KeyMaker::new(reading.skips_ranges);
    for source in sources {
        let name = name(source);
        intake.start_file(Some(&name[..]).filter(|_| sources.len() > 1));
        let start = input::open(source).and_then(|input| parse(input, reading, &mut keys, &mut intake));
        if let Some(start) = start.context(format_args!("cannot read {name}"))?
            && let Some(twin) = starts.insert(start, name.clone())
        {
            intake.remark(format!("warning: {name} starts as {twin} does, so its requests may be counted twice"));
        }
    }
    if keys.has_guessed_hosts() {
        let advice = "in HAProxy, add: capture request header Host len 64";
        intake.remark(format!(
            "warning: a backend has several hosts, and requests that name none count for its first; {advice}"
        ));
    }
    if keys.parts_by_size > 0 {
        intake.remark(format!(
            "warning: the log names no range for {} answered 206, so a URL's parts of equal size count as one and the \
             savings may be too high; log the Range field, or add --skip-ranges",
            counted(keys.parts_by_size, "request")
        ));
    }
    for (name, _) in &reading.renamed {
        if !intake.met.contains(name) {
            intake.remark(format!("warning: --field names {name:?}, but there is no such field"));
        }
    }
    let all = if let [source] = sources { name(source) } else { format!("the log in {} files", sources.len()) };
    intake.finish().context(all)
}

#[cfg(fuzzing)]
pub(crate) fn exercise_reader(data: &[u8]) {
    // A first line that starts with a space is a format string.
    let format = data.strip_prefix(b" ").and_then(|data| data.split(|&byte| byte == b'\n').next());
    let log_format = format.map(|text| String::from_utf8_lossy(text).into_owned());
    let _ = log_format.as_deref().map(lines::check_format);
    let reading = Reading { log_format, day_first: data.len().is_multiple_of(2), ..Reading::default() };
    let mut intake = Intake::default();
    if parse(Box::new(io::Cursor::new(data.to_vec())), &reading, &mut KeyMaker::default(), &mut intake).is_ok()
        && let Ok(trace) = intake.finish()
    {
        assert!(trace.replay(&Default::default(), "landlord", 1000).is_ok());
    }
}

/// Each line is one value, so that the fuzzer need not find a log's format first.
#[cfg(fuzzing)]
pub(crate) fn exercise_values(data: &[u8]) {
    for heading in ["size", "cost", "duration", "time", "date", "hour", "ttl", "cache_control"] {
        for delimiter in [',', ';'] {
            let mut table = format!("key{delimiter}bytes{delimiter}day{delimiter}{heading}\n").into_bytes();
            for value in data.split(|&byte| byte == b'\n') {
                table.extend(format!("a{delimiter}1{delimiter}2026-01-31{delimiter}\"").bytes());
                table.extend(value.iter().chain(b"\"\n"));
            }
            exercise_reader(&table);
        }
    }
}

/// Returns a hash of the file's start, unless it is empty.
fn parse(input: Box<dyn Read>, reading: &Reading, keys: &mut KeyMaker, intake: &mut Intake) -> io::Result<Option<u64>> {
    let (start, input) = peek(input::decompress(input)?)?;
    let hash = xxh3_64(&start);
    if oracle::recognises(&start) {
        intake.add_format("oracleGeneral");
        return oracle::read(BufReader::with_capacity(SAMPLE_BYTES, input), intake).map(|()| Some(hash));
    }
    let (start, input) = peek(text::decode(input))?;
    // A log that has just been rotated is no mistake.
    if start.len() < SAMPLE_BYTES && start.trim_ascii().is_empty() {
        return Ok(None);
    }
    match json::records_depth(&start) {
        Some(depth) => peek(json::Records::new(input, depth))
            .and_then(|(start, input)| parse_lines(&start, input, reading, keys, intake)),
        None => parse_lines(&start, input, reading, keys, intake),
    }?;
    Ok(Some(hash))
}

fn parse_lines(
    start: &[u8],
    input: impl Read,
    reading: &Reading,
    keys: &mut KeyMaker,
    intake: &mut Intake,
) -> io::Result<()> {
    let (mut sample, mut room) = (Vec::new(), Vec::new());
    let is_coloured = memchr::memmem::find(start, b"\x1b[").is_some();
    each_line(start, |_, line| {
        sample.push(without_colours(line, &mut room).to_vec());
        Ok(())
    })?;
    // It may end in the middle of a number.
    if start.len() == SAMPLE_BYTES && sample.len() > 1 {
        sample.pop();
    }
    let (mut reader, mut spelling) = lines::detect(&sample, reading).map_err(io::Error::other)?;
    let (only_storable, mut used, mut last) = (reader.sizes_only_storable(), Used::default(), 0);
    each_line(input, |number, line| {
        last = number;
        if number <= reader.preamble {
            return Ok(());
        }
        let line = if is_coloured { without_colours(line, &mut room) } else { line };
        let taken = reader.read(line, |values| {
            let record = values.record(&mut spelling, only_storable, keys);
            // Looking at every line would cost time and show nothing more.
            if record.is_ok() && (number < 1000 || number % 61 == 0) {
                used.note(values);
            }
            intake.take(record, number, line)
        });
        match taken {
            Ok(taken) => taken.unwrap_or(Ok(())),
            Err(why) => intake.leave_out(Problem::Bad(why), number, line),
        }
    })?;
    if reader.restart() {
        return Err(io::Error::other(format!("a quote is still open at its end, in line {last}")));
    }
    intake.end_file(&reader, &spelling, &used);
    intake.met.extend(reading.renamed.iter().map(|(name, _)| name).filter(|name| reader.names.has_met(name)).cloned());
    Ok(())
}
