//! CSV with named columns, as spreadsheets save it.

use std::io::{self, Read};

use csv::{ByteRecord, ReaderBuilder, Trim};

use super::{Intake, Parsed, decimal, instant};
use crate::semantics::fields::number;
use crate::sim::trace::Record;

/// The headings of each column, best first, in lower case and without punctuation.
const KEY: &[&str] = &["key", "url", "uri", "path", "objectid", "objid", "object", "id"];
const SIZE: &[&str] = &["size", "sizebytes", "bytes", "objectsize", "objsize", "length"];
const TIME: &[&str] = &["time", "times", "timestamp", "ts"];
const MILLISECONDS: &[&str] = &["cost", "costms", "latency", "latencyms", "fetchms", "durationms"];
const SECONDS: &[&str] = &["costs", "costseconds", "latencys", "latencyseconds"];

pub(super) struct Columns {
    delimiter: u8,
    headings: ByteRecord,
    key: usize,
    size: usize,
    time: Option<usize>,
    node: Option<usize>,
    room: Option<usize>,
    /// With the milliseconds in its unit.
    cost: Option<(usize, f64)>,
}

fn reader<R: Read>(input: R, delimiter: u8) -> csv::Reader<R> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All).from_reader(input)
}

impl Columns {
    pub fn from_header(line: &[u8]) -> Option<Self> {
        b",;\t|".iter().find_map(|&delimiter| {
            let headings = reader(line, delimiter).byte_records().next()?.ok()?;
            let is = |heading: &[u8], name: &str| {
                heading.iter().filter(|byte| byte.is_ascii_alphanumeric()).map(u8::to_ascii_lowercase).eq(name.bytes())
            };
            let find =
                |names: &[&str]| names.iter().find_map(|name| headings.iter().position(|heading| is(heading, name)));
            let cost = find(MILLISECONDS).map(|at| (at, 1.0)).or(find(SECONDS).map(|at| (at, 1000.0)));
            Some(Self {
                delimiter,
                key: find(KEY)?,
                size: find(SIZE)?,
                time: find(TIME),
                node: find(&["node"]),
                room: find(&["room"]),
                cost,
                headings,
            })
        })
    }

    /// `input` starts after line number `header`.
    pub fn read(&self, input: impl Read, header: u64, intake: &mut Intake) -> io::Result<()> {
        let (mut rows, mut row) = (reader(input, self.delimiter), ByteRecord::new());
        while rows.read_byte_record(&mut row)? {
            // Joined files repeat their header.
            if row.iter().any(|cell| !cell.is_empty()) && row != self.headings {
                // The reader counts the lines that it has finished, and the last may have no end.
                let number = header + (rows.position().line() - 1).max(row.position().map_or(1, csv::Position::line));
                intake.take(self.parse(&row), number, || row.iter().collect::<Vec<_>>().join(&self.delimiter));
            }
        }
        Ok(())
    }

    fn parse<'a>(&self, row: &'a ByteRecord) -> Parsed<'a> {
        if row.iter().skip(self.headings.len()).any(|cell| !cell.is_empty()) {
            return Err("there are more cells than headings");
        }
        let cell = |at: usize| row.get(at).filter(|cell| !cell.is_empty());
        let time = |text| {
            instant(text)
                .or_else(|| self.localised(text))
                .ok_or("the time is neither seconds nor like 2026-01-31 12:00:00")
        };
        let cost = |(at, unit): (usize, f64)| {
            let text = cell(at)?;
            Some(
                decimal(text)
                    .or_else(|| self.localised(text))
                    .map(|cost| cost * unit)
                    .ok_or("the cost is not a number"),
            )
        };
        Ok(Some(Record {
            name: cell(self.key).ok_or("the key is missing")?,
            size: Some(
                cell(self.size).and_then(|text| self.whole(text)).ok_or("the size is not a whole number of bytes")?,
            ),
            cost: self.cost.and_then(cost).transpose()?,
            time: self.time.and_then(cell).map(time).transpose()?,
            place: self.node.map(|node| [Some(node), self.room].map(|at| at.and_then(cell).unwrap_or_default())),
        }))
    }

    /// `1234`, `1,234` or `1234.0`. `1.234` has a thousands point only where commas do not part the cells.
    fn whole(&self, text: &[u8]) -> Option<u64> {
        number(text).or_else(|| {
            let ambiguous = matches!(text, [.., b'.', _, _, _]) && text.len() <= 7;
            if self.delimiter != b','
                && let Some(whole) = ungrouped(text, b'.').and_then(|digits| number(&digits))
            {
                return Some(whole);
            }
            let value = ungrouped(text, b',').and_then(|digits| decimal(&digits)).or_else(|| self.localised(text))?;
            (value >= 0.0 && value.fract() == 0.0 && !ambiguous).then_some(value as u64)
        })
    }

    /// A number with a comma in it. Where commas do not part the cells, the last one is a decimal comma.
    fn localised(&self, text: &[u8]) -> Option<f64> {
        let last_mark = text.iter().rposition(|byte| b",.".contains(byte));
        match last_mark.filter(|&at| text[at] == b',' && self.delimiter != b',') {
            Some(at) => decimal(&[&ungrouped(&text[..at], b'.')?[..], b".", &text[at + 1..]].concat()),
            None => decimal(&ungrouped(text, b',')?),
        }
    }
}

/// Without the spaces or `mark`s between its thousands. `None` if they are not three digits apart.
fn ungrouped(text: &[u8], mark: u8) -> Option<Vec<u8>> {
    let groups: Vec<_> =
        str::from_utf8(text).ok()?.split(|c: char| c == char::from(mark) || c == '\'' || c.is_whitespace()).collect();
    let is_thousands = |group: &&str| group.bytes().take_while(u8::is_ascii_digit).count() == 3;
    groups[1..].iter().all(is_thousands).then(|| groups.concat().into_bytes())
}
