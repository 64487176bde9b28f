//! CSV with named columns, as spreadsheets save it.

use std::io::{self, Read};

use csv::{ByteRecord, ReaderBuilder, Trim};

use super::intake::{Intake, Parsed};
use super::numbers::{Notation, instant};
use super::{SAMPLE_BYTES, peek};
use crate::sim::builder::Record;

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
        let (start, input) = peek(input)?;
        let notation = self.notation(&start);
        let (mut rows, mut row) = (reader(input, self.delimiter), ByteRecord::new());
        while rows.read_byte_record(&mut row)? {
            // Joined files repeat their header.
            if row.iter().any(|cell| !cell.is_empty()) && row != self.headings {
                // The reader counts the lines that it has finished, and the last may have no end.
                let number = header + (rows.position().line() - 1).max(row.position().map_or(1, csv::Position::line));
                if let Some(cost) = self.cost_in(&row).filter(|cost| notation.is_ambiguous(cost)) {
                    return Err(ambiguous_cost(&String::from_utf8_lossy(cost), number));
                }
                let line = || row.iter().collect::<Vec<_>>().join(&self.delimiter);
                intake.take(self.parse(&row, notation), number, line);
            }
        }
        Ok(())
    }

    /// As the rows in `start` show it.
    fn notation(&self, start: &[u8]) -> Notation {
        let mut rows: Vec<_> = reader(start, self.delimiter).into_byte_records().map_while(Result::ok).collect();
        // The sample may end in the middle of a number.
        if start.len() as u64 == SAMPLE_BYTES {
            rows.pop();
        }
        Notation::new(self.delimiter, rows.iter().filter_map(|row| self.cost_in(row)))
    }

    fn cost_in<'a>(&self, row: &'a ByteRecord) -> Option<&'a [u8]> {
        row.get(self.cost?.0)
    }

    fn parse<'a>(&self, row: &'a ByteRecord, notation: Notation) -> Parsed<'a> {
        if row.iter().skip(self.headings.len()).any(|cell| !cell.is_empty()) {
            return Err("there are more cells than headings");
        }
        let cell = |at: usize| row.get(at).filter(|cell| !cell.is_empty());
        let time = |text| {
            let seconds = instant(text).or_else(|| notation.decimal(text));
            seconds.ok_or("the time is neither seconds nor like 2026-01-31 12:00:00")
        };
        let cost = |(at, unit): (usize, f64)| {
            Some(notation.cost(cell(at)?).map(|cost| cost * unit).ok_or("the cost is not a number"))
        };
        let size = cell(self.size).and_then(|text| notation.whole(text));
        Ok(Some(Record {
            name: cell(self.key).ok_or("the key is missing")?,
            size: Some(size.ok_or("the size is not a whole number of bytes")?),
            cost: self.cost.and_then(cost).transpose()?,
            time: self.time.and_then(cell).map(time).transpose()?,
            place: self.node.map(|node| [Some(node), self.room].map(|at| at.and_then(cell).unwrap_or_default())),
        }))
    }
}

/// It stops the reading. To leave such lines out as bad would drop just the dearest requests.
fn ambiguous_cost(cost: &str, line: u64) -> io::Error {
    let (whole, fraction) = (cost.replace('.', ""), cost.replace('.', ","));
    io::Error::other(format!("the cost {cost} in line {line} is ambiguous; write such costs as {whole} or {fraction}"))
}
