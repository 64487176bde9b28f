//! Collects the requests of all files into a trace, and says what was understood and what was left out.

use std::io;
use std::time::Duration;

use super::complaints::{ID_IS_NO_KEY, excerpt};
use super::formats::VAGUE_KEY;
use super::lines::Reader;
use super::meaning::{Meaning, Role};
use super::values::{Problem, Skip, Spelling, Values};
use super::vetting::Misfit;
use crate::sim::builder::{Builder, Record};
use crate::sim::trace::Trace;

/// Far above any real object, and low enough for sums never to overflow.
const LARGEST_OBJECT: u64 = 1 << 40;
/// In milliseconds: about a year.
const LARGEST_COST: f64 = 3.2e10;
/// So many requests to a real site have a query among them.
const ENOUGH_FOR_A_QUERY: usize = 1000;
/// So many requests to a real site take a second or more.
const ENOUGH_FOR_A_SECOND: usize = 100;

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The fields that one file's requests were read from.
#[derive(Default)]
pub(super) struct Used([Option<Meaning>; Role::ALL.len()]);

impl Used {
    pub fn note(&mut self, values: &Values<'_>) {
        for (used, &role) in self.0.iter_mut().zip(Role::ALL) {
            *used =
                used.iter().copied().chain(values.get(role).map(|field| field.meaning)).min_by_key(|used| used.rank);
        }
    }

    fn has(&self, roles: &[Role]) -> bool {
        roles.iter().any(|&role| self.0[role as usize].is_some())
    }

    /// A warning, if a field that may be anything's key was preferred to a URL.
    fn doubt_key(&self, reader: &Reader) -> Option<String> {
        let names = &reader.names;
        let key = self.0[Role::Key as usize].filter(|key| names.is_guess(key) && names.is(key.name, VAGUE_KEY))?;
        let is_url =
            |other: &Meaning| other.name != key.name && matches!(other.role, Role::Key | Role::Request | Role::Path);
        let [key, url] = [key, names.meanings().find(is_url)?].map(|meaning| names.text(meaning.name).escape_debug());
        Some(format!("warning: objects are told apart by {key}, not by {url}; if that is wrong, add --field {key}="))
    }

    fn describe(&self, reader: &Reader, spelling: &Spelling) -> String {
        let describe = |meaning: &Meaning| {
            let (role, name) = (meaning.role.label(), reader.names.text(meaning.name).escape_debug().to_string());
            let unit = spelling.assumed_unit(meaning).map(|unit| format!(" (taken as {unit})")).unwrap_or_default();
            if name.eq_ignore_ascii_case(role) { name + &unit } else { format!("{name} as the {role}{unit}") }
        };
        let is_outranked = |meaning: &&Meaning| meaning.role == Role::Path && self.has(&[Role::Key, Role::Request]);
        self.0.iter().flatten().filter(|meaning| !is_outranked(meaning)).map(describe).collect::<Vec<_>>().join(", ")
    }
}

/// What the keys look like.
#[derive(Default)]
struct Keys {
    without_host: usize,
    urls: usize,
    with_query: usize,
    /// Squid leaves the question mark.
    with_empty_query: usize,
}

#[derive(Default)]
pub(super) struct Intake {
    builder: Builder,
    /// The name of the file in hand, where there are several.
    file: Option<String>,
    formats: Vec<String>,
    remarks: Vec<String>,
    /// The names given to `--field` that some file has.
    pub met: Vec<String>,
    taken: usize,
    skipped: [usize; Skip::ALL.len()],
    bad: usize,
    first_bad: String,
    keys: Keys,
    has_query_field: bool,
    has_only_paths: bool,
    is_keyed_by_id: bool,
}

impl Intake {
    pub fn new(builder: Builder) -> Self {
        Self { builder, ..Self::default() }
    }

    pub fn start_file(&mut self, name: Option<&str>) {
        self.file = name.map(String::from);
        self.builder.start_file();
    }

    pub fn remark(&mut self, remark: String) {
        if !self.remarks.contains(&remark) {
            self.remarks.push(remark);
        }
    }

    pub fn add_format(&mut self, title: &str) {
        if !self.formats.iter().any(|known| known == title) {
            self.formats.push(title.into());
        }
    }

    pub fn end_file(&mut self, reader: &Reader, spelling: &Spelling, used: &Used) {
        self.add_format(&reader.title);
        if used.has(&[Role::Key, Role::Request, Role::Path, Role::Id]) {
            self.remark(format!("fields used: {}", used.describe(reader, spelling)));
        }
        for Misfit { meaning, example } in &reader.misfits {
            let start = format!(
                "{} is not used as the {}",
                reader.names.text(meaning.name).escape_debug(),
                meaning.role.label()
            );
            if !self.remarks.iter().any(|remark| remark.starts_with(&start)) {
                self.remark(format!("{start}, since it has values such as {}", excerpt(example)));
            }
        }
        if let Some(warning) = used.doubt_key(reader) {
            self.remark(warning);
        }
        if spelling.is_order_assumed {
            self.remark(
                "warning: dates such as 01/02/2026 were read month first; if they are not, add --day-first".into(),
            );
        }
        self.has_query_field |= reader.names.has(Role::Query);
        self.has_only_paths |= used.has(&[Role::Path]) && !used.has(&[Role::Key, Role::Request]);
        self.is_keyed_by_id |= used.has(&[Role::Id]);
    }

    #[inline]
    pub fn take(&mut self, parsed: Result<Record<'_>, Problem>, number: u64, line: &[u8]) -> io::Result<()> {
        match parsed.and_then(in_range) {
            Ok(record) => {
                self.taken += 1;
                self.keys.note(record.name);
                self.builder.push(record);
                Ok(())
            }
            Err(problem) => self.leave_out(problem, number, line),
        }
    }

    pub fn leave_out(&mut self, problem: Problem, number: u64, line: &[u8]) -> io::Result<()> {
        match problem {
            Problem::Skip(reason) => self.skipped[reason as usize] += 1,
            Problem::Bad(why) => {
                self.bad += 1;
                if self.bad == 1 {
                    let file = self.file.as_ref().map(|name| format!(" of {name}")).unwrap_or_default();
                    self.first_bad = format!("the first is line {number}{file}, where {why}: {}", excerpt(line));
                }
            }
            Problem::AmbiguousCost(cost) => {
                let (whole, fraction) = (cost.replace('.', ""), cost.replace('.', ","));
                let advice = format!("write such costs as {whole} or {fraction}");
                return Err(io::Error::other(format!("the cost {cost} in line {number} is ambiguous; {advice}")));
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Trace, String> {
        let mut trace = std::mem::take(&mut self.builder).finish();
        self.skipped[Skip::NoSize as usize] = self.taken - trace.len();
        let (formats, losses) = (self.formats.join("; "), self.losses());
        if trace.is_empty() {
            let start = if formats.is_empty() {
                "it is empty".into()
            } else {
                format!("it has no request to replay ({formats})")
            };
            return Err([vec![start], losses].concat().join("; "));
        }
        if self.is_keyed_by_id && trace.len() > 20 && trace.objects.len() == trace.len() {
            return Err(ID_IS_NO_KEY.into());
        }
        let read = format!(
            "read {} for {} ({formats})",
            counted(trace.len(), "request"),
            counted(trace.objects.len(), "object")
        );
        let warnings = self.warnings(trace.len());
        trace.notes = [vec![read], self.remarks, losses, about_times(&trace), trace.notes, warnings].concat();
        Ok(trace)
    }

    fn losses(&self) -> Vec<String> {
        let reasons = Skip::ALL.iter().zip(self.skipped).filter(|&(_, count)| count > 0);
        let reasons: Vec<_> = reasons.map(|(reason, count)| format!("{count} {}", reason.label())).collect();
        let skipped = format!("left out {}: {}", counted(self.skipped.iter().sum(), "request"), reasons.join(", "));
        let bad = format!("{}; {}", counted(self.bad, "bad line"), self.first_bad);
        (!reasons.is_empty()).then_some(skipped).into_iter().chain((self.bad > 0).then_some(bad)).collect()
    }

    fn warnings(&self, kept: usize) -> Vec<String> {
        let (Keys { without_host, urls, with_query, with_empty_query }, mut warnings) = (&self.keys, Vec::new());
        if *without_host > 0 {
            warnings.push("the log names no host, so if it is of several sites, their equal paths count as one".into());
        }
        let should_have_one =
            *urls > 0 && !self.has_query_field && (self.has_only_paths || *urls >= ENOUGH_FOR_A_QUERY);
        let effect = "different pages count as one and the savings are too high";
        if with_empty_query > with_query {
            warnings.push(format!(
                "warning: the queries were stripped from {}, so {effect}; in Squid, set strip_query_terms off",
                counted(*with_empty_query, "URL")
            ));
        } else if *with_query == 0 && should_have_one {
            warnings.push(format!("warning: no URL has a query; if queries were stripped from the log, {effect}"));
        }
        let lines = kept + self.skipped.iter().sum::<usize>() - self.skipped[Skip::OwnFetch as usize] + self.bad;
        if kept * 2 < lines {
            let way_out = if self.bad * 2 > lines { "; if the format is wrong, give it with --log-format" } else { "" };
            warnings.push(format!("warning: most lines were dropped; the results are for {kept} of {lines}{way_out}"));
        }
        warnings
    }
}

impl Keys {
    fn note(&mut self, key: &[u8]) {
        if key.starts_with(b"/") || key.starts_with(b"http://") {
            self.urls += 1;
            self.without_host += usize::from(key[0] == b'/');
            match memchr::memchr(b'?', key) {
                Some(at) if at + 1 == key.len() => self.with_empty_query += 1,
                Some(_) => self.with_query += 1,
                None => {}
            }
        }
    }
}

/// The span shows at a glance whether the times were read in the right unit.
fn about_times(trace: &Trace) -> Vec<String> {
    let Some(span) = trace.requests.last().map(|last| last.time).filter(|_| trace.has_times) else { return Vec::new() };
    let shown = if span < 60.0 {
        Duration::from_millis((span * 1e3).round() as u64)
    } else {
        Duration::from_secs(span.round() as u64)
    };
    let mut notes = vec![format!("the requests span {}", humantime::format_duration(shown))];
    let effect = "lifetimes and waits will be wrong; see --field";
    if span < 1.0 && trace.len() >= ENOUGH_FOR_A_SECOND {
        notes.push(format!("warning: all requests fall within a second; if their times were misread, {effect}"));
    } else if span > 0.0 && trace.requests.iter().all(|request| request.time % 86_400.0 == 0.0) {
        notes.push(format!("warning: the times are whole days, so {effect}"));
    }
    notes
}

fn in_range(record: Record<'_>) -> Result<Record<'_>, Problem> {
    Err(Problem::Bad(match record {
        Record { size: Some(size), .. } if size > LARGEST_OBJECT => "the size is over 1 TiB",
        _ if record.cost.or(record.total).is_some_and(|cost| !(0.0..=LARGEST_COST).contains(&cost)) => {
            "the cost is negative or over a year"
        }
        Record { time: Some(time), .. } if !time.is_finite() => "the time is not a number",
        _ => return Ok(record),
    }))
}
