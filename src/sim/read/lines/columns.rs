//! Reads CSV with named columns, as spreadsheets save it.

use csv_core::{ReadRecordResult, ReaderBuilder};

use crate::sim::read::input::LONGEST_LINE;
use crate::sim::read::meaning::Name;
use crate::sim::read::names::Names;
use crate::sim::read::values::Values;

pub const DELIMITERS: [u8; 4] = *b",;\t|";
const MOST_COLUMNS: usize = 4096;

pub struct Columns {
    pub delimiter: u8,
    header: Vec<u8>,
    headings: Vec<Name>,
    quoted: Box<Quoted>,
}

/// A row with quotes in it, which may go on for several lines.
struct Quoted {
    reader: csv_core::Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// How much of each is filled, while the row is unfinished.
    filled: Option<(usize, usize)>,
}

impl Quoted {
    /// The cells, once `line` ends the row.
    fn cells(&mut self, line: &[u8]) -> Result<Option<impl Iterator<Item = &[u8]>>, &'static str> {
        let (mut text, mut ends) = self.filled.take().unwrap_or_default();
        self.text.resize(self.text.len().max(text + line.len() + 2), 0);
        self.ends.resize(self.ends.len().max(ends + line.len() + 2).min(MOST_COLUMNS), 0);
        // To the reader, empty input is the end of the file.
        for input in [line, b"\n"].into_iter().filter(|input| !input.is_empty()) {
            let (result, _, written, ended) =
                self.reader.read_record(input, &mut self.text[text..], &mut self.ends[ends..]);
            (text, ends) = (text + written, ends + ended);
            match result {
                ReadRecordResult::InputEmpty if text <= LONGEST_LINE => {}
                ReadRecordResult::Record => {
                    let (text, ends) = (&self.text, &self.ends[..ends]);
                    return Ok(Some([0].iter().chain(ends).zip(ends).map(|(&start, &end)| &text[start..end])));
                }
                _ => {
                    self.reader.reset();
                    return Err("a quote is not closed, or there are too many cells");
                }
            }
        }
        self.filled = Some((text, ends));
        Ok(None)
    }
}

impl Columns {
    pub fn new(header: &[u8], delimiter: u8, names: &mut Names) -> Option<Self> {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        let mut quoted = Box::new(Quoted { reader, text: Vec::new(), ends: Vec::new(), filled: None });
        let name = |heading: &[u8]| names.find(Name::NONE, heading.trim_ascii()).unwrap_or(Name::NONE);
        let headings = quoted.cells(header).ok()??.map(name).collect();
        Some(Self { delimiter, header: header.into(), headings, quoted })
    }

    /// Forgets an unfinished row, and returns whether there was one.
    pub fn restart(&mut self) -> bool {
        self.quoted.reader.reset();
        self.quoted.filled.take().is_some()
    }

    /// Returns whether `line` ends a row that has something in it.
    pub fn read<'a>(
        &'a mut self,
        line: &'a [u8],
        names: &Names,
        values: &mut Values<'a>,
    ) -> Result<bool, &'static str> {
        // Joined files repeat their header.
        if self.quoted.filled.is_none() && line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line) == self.header {
            return Ok(false);
        }
        if self.quoted.filled.is_none() && memchr::memchr(b'"', line).is_none() {
            let delimiter = self.delimiter;
            return offer(&self.headings, line.split(|&byte| byte == delimiter), names, values);
        }
        self.quoted.cells(line)?.map_or(Ok(false), |cells| offer(&self.headings, cells, names, values))
    }
}

fn offer<'a>(
    headings: &[Name],
    cells: impl Iterator<Item = &'a [u8]>,
    names: &Names,
    values: &mut Values<'a>,
) -> Result<bool, &'static str> {
    let mut has_any = false;
    for (at, cell) in cells.map(<[u8]>::trim_ascii).enumerate().filter(|(_, cell)| !cell.is_empty()) {
        values.offer(names.meaning(*headings.get(at).ok_or("there are more cells than headings")?), cell);
        has_any = true;
    }
    Ok(has_any)
}
