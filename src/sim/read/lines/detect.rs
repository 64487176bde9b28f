//! Finds a file's format by trying each on its first lines.

use super::columns::{Columns, DELIMITERS};
use super::template::Template;
use super::{Form, Reader, W3C_FIELDS, Wrapper, directive, w3c};
use crate::sim::read::Reading;
use crate::sim::read::complaints::{ID_IS_NO_KEY, excerpt};
use crate::sim::read::formats::{ENVELOPES, LAYOUTS, PREFIXES};
use crate::sim::read::meaning::{Name, Role};
use crate::sim::read::names::Names;
use crate::sim::read::values::{Examples, KeyMaker, Problem, Skip, Spelling};
use crate::sim::read::vetting::Vetting;

/// The rest of the sample is tried only if no format fits these.
const TRIED_LINES: usize = 300;
/// Each takes a pass over the sample.
const MOST_CORRECTIONS: usize = 8;
/// How far down a header may be.
const TITLE_LINES: usize = 100;

/// A format, and how it did on the sample.
struct Trial {
    reader: Reader,
    spelling: Spelling,
    understood: usize,
    /// The first line that it split into fields but could not use, or else the first that it could not split.
    first_bad: Option<(bool, usize, &'static str)>,
}

/// Finds a mistake in `--log-format` before any file is read.
pub fn check_format(given: &str) -> Result<(), String> {
    let mut names = Names::new(&[]);
    Template::new(&directive::format_string(given)?, false, &mut names)?;
    match (has_key(&names), names.has(Role::Size)) {
        (false, _) => Err("it has no URL, such as $request, $request_uri, %r or %U".into()),
        (_, false) => Err("it has no size, such as $body_bytes_sent or %b".into()),
        _ => Ok(()),
    }
}

fn has_key(names: &Names) -> bool {
    [Role::Key, Role::Request, Role::Path].into_iter().any(|role| names.has(role))
}

pub fn detect(sample: &[Vec<u8>], reading: &Reading) -> Result<(Reader, Spelling), String> {
    if reading.log_format.is_none()
        && let Some(reader) = by_header(sample, reading)?
    {
        let Trial { reader, spelling, .. } = Trial::new(reader, sample, reading);
        if !has_key(&reader.names) && (reader.names.has(Role::Method) || reader.names.has(Role::Status)) {
            let header = &sample[reader.preamble.saturating_sub(1) as usize];
            return Err(format!("{ID_IS_NO_KEY}; the header is {}", excerpt(header)));
        }
        return Ok((reader, spelling));
    }
    match by_lines(&sample[..sample.len().min(TRIED_LINES)], reading) {
        // A server may print much as it starts.
        Err(_) if sample.len() > TRIED_LINES => by_lines(sample, reading),
        found => found,
    }
}

fn by_lines(sample: &[Vec<u8>], reading: &Reading) -> Result<(Reader, Spelling), String> {
    let mut trials = Vec::new();
    // Some layouts would take a prefix for a part of their own first field, so wrappers come first.
    for wrapper in (0..PREFIXES.len() + ENVELOPES.len()).map(Some).chain([None]) {
        let opens_any = |(mut wrapper, mut names, _): (Wrapper, Names, _)| {
            sample.iter().any(|line| wrapper.open(line.trim_ascii(), &mut names).is_some())
        };
        if wrapper.is_some_and(|number| !self::wrapper(number).is_some_and(opens_any)) {
            continue;
        }
        for mut reader in readers(reading)? {
            if let Some((wrapper, names, title)) = wrapper.and_then(self::wrapper) {
                (reader.wrapper, reader.title) = (Some((wrapper, names)), format!("{}, in {title}", reader.title));
            }
            trials.push(Trial::new(reader, sample, reading));
        }
    }
    // A special format may stumble over a few odd lines, which a general one reads by leaving fields out.
    let most = trials.iter().map(|trial| trial.understood).max().unwrap_or(0);
    match trials.iter().position(|trial| most > 0 && trial.understood * 5 >= most * 4) {
        Some(at) => Ok(trials.swap_remove(at)).map(|trial| (trial.reader, trial.spelling)),
        None => Err(why_unrecognised(sample, &trials, reading)),
    }
}

fn wrapper(number: usize) -> Option<(Wrapper, Names, &'static str)> {
    let mut names = Names::new(&[]);
    let (title, wrapper) = match PREFIXES.get(number) {
        Some(&(title, format)) => (title, Wrapper::Prefix(Template::new(format, true, &mut names).ok()?)),
        None => {
            ENVELOPES.get(number - PREFIXES.len()).map(|&(title, name)| (title, Wrapper::Envelope(name, Vec::new())))?
        }
    };
    Some((wrapper, names, title))
}

fn reader(title: &str, form: Form, mut names: Names) -> Reader {
    if matches!(form, Form::Template(_) | Form::W3c(_)) {
        names.prescribe();
    }
    Reader { form, wrapper: None, stamp: None, names, misfits: Vec::new(), preamble: 0, title: title.into() }
}

fn readers(reading: &Reading) -> Result<Vec<Reader>, String> {
    let by_template = |title: &str, format: &str, is_loose| {
        let mut names = Names::new(&reading.renamed);
        Ok(reader(title, Form::Template(Template::new(format, is_loose, &mut names)?), names))
    };
    if let Some(given) = &reading.log_format {
        return Ok(vec![by_template("the format given", &directive::format_string(given)?, false)?]);
    }
    let json = reader("JSON log", Form::Json(Vec::new()), Names::new(&reading.renamed));
    let layouts = LAYOUTS.iter().map(|(title, format)| by_template(&format!("{title} log"), format, true));
    [Ok(json)].into_iter().chain(layouts).collect()
}

fn by_header(sample: &[Vec<u8>], reading: &Reading) -> Result<Option<Reader>, String> {
    for (at, line) in sample.iter().enumerate().take(TITLE_LINES) {
        if line.starts_with(W3C_FIELDS) {
            let mut names = Names::new(&reading.renamed);
            let template =
                w3c(line, &mut names).filter(|_| has_key(&names)).ok_or("its #Fields have no cs-uri-stem")?;
            if !names.has(Role::Size) {
                return Err("its #Fields have no sc-bytes; in IIS, add Bytes Sent to the logging fields".into());
            }
            return Ok(Some(reader("W3C log", Form::W3c(template), names)));
        }
        // A client could put anything like a header into a line of a log.
        if line.starts_with(b"{") || memchr::memmem::find(line, b" HTTP/").is_some() {
            break;
        }
        for delimiter in DELIMITERS.into_iter().filter(|delimiter| line.contains(delimiter)) {
            let mut names = Names::of_columns(&reading.renamed);
            let Some(columns) = Columns::new(line, delimiter, &mut names).filter(|_| names.has(Role::Size)) else {
                continue;
            };
            if has_key(&names) || names.has(Role::Id) {
                return Ok(Some(Reader { preamble: at as u64 + 1, ..reader("CSV", Form::Columns(columns), names) }));
            }
        }
    }
    Ok(None)
}

/// Settles what the reader's names mean, and how the file writes its values.
fn learn(reader: &mut Reader, lines: &[(usize, &Vec<u8>)], reading: &Reading) -> Spelling {
    // A header has given all its names already.
    if !reader.is_csv() {
        lines.iter().for_each(|(_, line)| _ = reader.read(line, |_| ()));
    }
    reader.names.adopt_dialect();
    if let Some(dialect) = reader.names.dialect {
        reader.title = format!("{} {}", dialect.title, reader.title);
    }
    // Only a table of objects may call their key `id`.
    if !reader.is_csv() || has_key(&reader.names) {
        reader.names.forget(Role::Id);
    }
    if reader.wrapper.is_some() && ![Role::Time, Role::Date, Role::End].into_iter().any(|role| reader.names.has(role)) {
        reader.stamp = reader.names.find(Name::NONE, b"time").and_then(|name| reader.names.meaning(name).copied());
    }
    let delimiter = if let Form::Columns(columns) = &reader.form { Some(columns.delimiter) } else { None };
    let mut corrections = 0;
    loop {
        let (mut examples, mut vetting) = (Examples::default(), Vetting::default());
        for (_, line) in lines {
            _ = reader.read(line, |values| (examples.add(values), vetting.add(values)));
        }
        reader.restart();
        let mut spelling = examples.spelling(delimiter, reading.day_first);
        if corrections == MOST_CORRECTIONS || !vetting.correct(&mut reader.names, &mut spelling, &mut reader.misfits) {
            spelling.zero_is_no_fetch = reader.names.dialect.is_some_and(|dialect| dialect.zero_is_no_fetch);
            return spelling;
        }
        corrections += 1;
    }
}

impl Trial {
    fn new(mut reader: Reader, sample: &[Vec<u8>], reading: &Reading) -> Self {
        let lines: Vec<_> = sample.iter().enumerate().skip(reader.preamble as usize).collect();
        let mut spelling = learn(&mut reader, &lines, reading);
        let (only_storable, mut keys) = (reader.sizes_only_storable(), KeyMaker::default());
        let (mut understood, mut first_bad) = (0, None);
        let is_usable = has_key(&reader.names) && (only_storable || reader.names.has(Role::Size));
        for &(at, line) in &lines {
            let bad = match reader.read(line, |values| values.record(&mut spelling, only_storable, &mut keys).err()) {
                // A layout that is off by one field finds no request in any line.
                Ok(None | Some(Some(Problem::Skip(Skip::NotRequest)))) => continue,
                Ok(Some(Some(Problem::Bad(why)))) => (false, at, why),
                Ok(Some(_)) => {
                    understood += usize::from(is_usable);
                    continue;
                }
                Err(why) => (true, at, why),
            };
            first_bad = Some(first_bad.unwrap_or(bad).min(bad));
        }
        reader.restart();
        Self { reader, spelling, understood, first_bad }
    }
}

fn why_unrecognised(sample: &[Vec<u8>], trials: &[Trial], reading: &Reading) -> String {
    let is_content = |line: &Vec<u8>| !matches!(line.trim_ascii(), [] | [b'#', ..]);
    let first = sample.iter().position(is_content).unwrap_or(0);
    let line = |at: usize| format!("line {} is {}", at + 1, excerpt(sample.get(at).map_or(&[], Vec::as_slice)));
    if sample.iter().any(|line| line.contains(&0)) {
        return "it is binary and not oracleGeneral, or UTF-16 without a byte-order mark".into();
    }
    if reading.log_format.is_some() {
        let (_, at, why) =
            trials.iter().filter_map(|trial| trial.first_bad).min().unwrap_or((true, first, "it is empty"));
        return format!(
            "no line fits --log-format: {why}, and {}; copy the format from the server's settings",
            line(at)
        );
    }
    let split = |trial: &Trial| trial.first_bad.filter(|bad| !bad.0 && matches!(trial.reader.form, Form::Json(_)));
    match trials.iter().rev().find_map(split) {
        Some((_, at, why)) => {
            format!("it is JSON, but {why}; {}; name its fields, as in --field link=url,sent=size", line(at))
        }
        None => format!(
            "it is neither a known log nor CSV with a header that names key and size columns; {}; give nginx's or \
             Apache's format string with --log-format, or name the columns, as in --field link=url,sent=size",
            line(first)
        ),
    }
}
