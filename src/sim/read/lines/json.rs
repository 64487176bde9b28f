//! Reads JSON objects without building them. It forgives what servers get wrong, such as `\x22` and bytes that are
//! not UTF-8.

use std::io::{self, BufReader, Read};

use super::words::closing_quote;
use crate::sim::read::meaning::Name;
use crate::sim::read::names::Names;

const DEEPEST: u8 = 32;
/// In a document, longer strings are bodies, and are cut.
const LONGEST_STRING: usize = 16 << 10;

/// Calls `each` with every string and number in the object `line`, and its name. Strings keep their escapes.
pub fn members<'a>(line: &'a [u8], names: &mut Names, each: impl FnMut(&Names, Name, &'a [u8])) -> Option<()> {
    let mut scanner = Scanner { rest: line.strip_prefix(b"{")?, names, each };
    scanner.object(Some(Name::NONE), 0, false)
}

struct Scanner<'a, 'n, F> {
    rest: &'a [u8],
    names: &'n mut Names,
    each: F,
}

impl<'a, F: FnMut(&Names, Name, &'a [u8])> Scanner<'a, '_, F> {
    fn skip(&mut self, byte: u8) -> bool {
        self.rest = self.rest.trim_ascii_start();
        self.rest.strip_prefix(&[byte]).map(|rest| self.rest = rest).is_some()
    }

    /// After its opening quote.
    fn string(&mut self) -> Option<&'a [u8]> {
        let (string, rest) = self.rest.split_at(closing_quote(self.rest, 0)?);
        self.rest = &rest[1..];
        Some(string)
    }

    /// After its opening brace. In a list, `{"name": "a", "value": 1}` is read as `{"a": 1}`.
    fn object(&mut self, parent: Option<Name>, depth: u8, is_listed: bool) -> Option<()> {
        let mut listed_name = None;
        while !self.skip(b'}') {
            let key = self.skip(b'"').then(|| self.string())??;
            self.skip(b':').then_some(())?;
            let key = listed_name.filter(|_| key == b"value").unwrap_or(key);
            let name = parent.and_then(|parent| self.names.find(parent, key));
            let value = self.value(name, depth, false)?;
            if is_listed && key == b"name" {
                listed_name = Some(value);
            }
            self.skip(b',');
        }
        Some(())
    }

    /// Returns its text, unless it has parts.
    fn value(&mut self, name: Option<Name>, depth: u8, is_listed: bool) -> Option<&'a [u8]> {
        let text = if self.skip(b'"') {
            self.string()?
        } else if depth < DEEPEST && self.skip(b'{') {
            return self.object(name, depth + 1, is_listed).map(|()| &[][..]);
        } else if depth < DEEPEST && self.skip(b'[') {
            while !self.skip(b']') {
                let left = self.rest.len();
                self.value(name, depth + 1, true)?;
                self.skip(b',');
                (self.rest.len() < left).then_some(())?;
            }
            return Some(&[]);
        } else {
            let text;
            (text, self.rest) = self.rest.split_at(self.rest.iter().position(|byte| b",}]".contains(byte))?);
            text.trim_ascii_end()
        };
        if let Some(name) = name {
            (self.each)(self.names, name, text);
        }
        Some(text)
    }
}

/// Resolves the escapes in `text`. With `stays_json`, those of quotes and backslashes are left.
pub fn unescape<'a>(mut text: &'a [u8], stays_json: bool, room: &'a mut Vec<u8>) -> &'a [u8] {
    if memchr::memchr(b'\\', text).is_none() {
        return text;
    }
    room.clear();
    while let Some(at) = memchr::memchr(b'\\', text) {
        let code = || char::from_u32(u32::from_str_radix(str::from_utf8(text.get(at + 2..at + 6)?).ok()?, 16).ok()?);
        let (length, meant) = match text.get(at + 1) {
            Some(b'u') => code().map_or((2, None), |meant| (6, Some(meant))),
            Some(b'n' | b'r') => (2, Some(' ')),
            Some(b't') => (2, Some('\t')),
            Some(&byte @ (b'/' | b'"' | b'\\')) => (2, Some(byte.into())),
            other => (1 + usize::from(other.is_some()), None),
        };
        match meant.filter(|meant| !(stays_json && "\"\\".contains(*meant))) {
            Some(meant) => room.extend(text[..at].iter().chain(meant.encode_utf8(&mut [0; 4]).as_bytes())),
            None => room.extend(&text[..at + length]),
        }
        text = &text[at + length..];
    }
    room.extend(text);
    room
}

/// How many brackets are open around the records of a document that is not one object to a line.
pub fn records_depth(start: &[u8]) -> Option<usize> {
    let bare: Vec<_> = start.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).take(8).collect();
    let first_line = start.trim_ascii_start().split(|&byte| byte == b'\n').next()?.trim_ascii();
    match bare[..] {
        _ if bare == b"{\"log\":{" && memchr::memmem::find(start, b"\"entries\"").is_some() => Some(3),
        [b'[', b'{', ..] => Some(1),
        _ => (first_line == b"{").then_some(0),
    }
}

/// A document's records, one to a line.
pub struct Records<R> {
    input: io::Bytes<BufReader<R>>,
    records_depth: usize,
    depth: usize,
    /// The length of the string that is open, and whether a backslash came last.
    string: Option<(usize, bool)>,
    /// The last text outside the records: the name of the list that they are in.
    list: Vec<u8>,
    is_in_record: bool,
}

impl<R: Read> Records<R> {
    pub fn new(input: R, records_depth: usize) -> Self {
        let input = BufReader::new(input).bytes();
        Self { input, records_depth, depth: 0, string: None, list: Vec::new(), is_in_record: false }
    }

    /// What to pass on for `byte`.
    fn step(&mut self, byte: u8) -> Option<u8> {
        if let Some((length, is_escaped)) = self.string {
            let is_end = byte == b'"' && !is_escaped;
            // An escape is kept or cut whole.
            let is_kept = length < LONGEST_STRING;
            let starts_escape = byte == b'\\' && !is_escaped;
            self.string = (!is_end).then_some((length + usize::from(!starts_escape), starts_escape));
            if self.depth < self.records_depth && !is_end && is_kept {
                self.list.push(byte);
            }
            return (self.is_in_record && (is_kept || is_end)).then_some(byte);
        }
        match byte {
            b'"' if self.depth < self.records_depth => (self.string, self.list) = (Some((0, false)), Vec::new()),
            b'"' => self.string = Some((0, false)),
            b'{' | b'[' => {
                let is_wanted = self.records_depth < 2 || self.list == b"entries";
                self.is_in_record |= self.depth == self.records_depth && is_wanted;
                self.depth += 1;
            }
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ if byte.is_ascii_whitespace() => return None,
            _ => {}
        }
        self.is_in_record.then_some(byte)
    }
}

impl<R: Read> Read for Records<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            let passed = if self.is_in_record && self.depth == self.records_depth {
                self.is_in_record = false;
                Some(b'\n')
            } else {
                let Some(byte) = self.input.next().transpose()? else { break };
                self.step(byte)
            };
            if let Some(byte) = passed {
                buffer[filled] = byte;
                filled += 1;
            }
        }
        Ok(filled)
    }
}
