//! Numbers and times as logs and spreadsheets write them.

use crate::semantics::fields::number;

pub(super) fn decimal(text: &[u8]) -> Option<f64> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// Seconds since 1970, from a number or from a date such as `2026-01-31 12:00:00.5`, taken as UTC.
pub(super) fn instant(text: &[u8]) -> Option<f64> {
    decimal(text).or_else(|| {
        let date = humantime::parse_rfc3339_weak(str::from_utf8(text).ok()?).ok()?;
        Some(date.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs_f64())
    })
}

/// How one CSV file writes its numbers.
#[derive(Clone, Copy)]
pub(super) struct Notation {
    delimiter: u8,
    /// What `1.000` means as a cost, if that is known.
    point: Option<Point>,
}

#[derive(Clone, Copy, PartialEq)]
enum Point {
    Decimal,
    Thousands,
}

impl Notation {
    /// Semicolons suggest a locale with a decimal comma and a thousands point, but do not prove one.
    /// That is left to those of the `costs` that can be read only one way, provided that they agree.
    pub fn new<'a>(delimiter: u8, costs: impl Iterator<Item = &'a [u8]>) -> Self {
        let plain = Self { delimiter, point: Some(Point::Decimal) };
        if delimiter != b';' {
            return plain;
        }
        let mut shown = costs.filter(|text| plain.decimal(text).is_some()).filter_map(|text| {
            let mark = text[last_mark(text)?];
            (!could_be_grouped(text, mark)).then_some(if mark == b'.' { Point::Decimal } else { Point::Thousands })
        });
        Self { delimiter, point: shown.next().filter(|&first| shown.all(|other| other == first)) }
    }

    /// Whether a cost reads two ways, with nothing to choose between them.
    pub fn is_ambiguous(self, cost: &[u8]) -> bool {
        self.point.is_none() && could_be_grouped(cost, b'.') && decimal(cost).is_some()
    }

    pub fn cost(self, text: &[u8]) -> Option<f64> {
        if self.point == Some(Point::Thousands) && could_be_grouped(text, b'.') {
            decimal(&ungrouped(text, b'.')?)
        } else {
            self.decimal(text)
        }
    }

    /// `1234.5`, `1,234.5` or `1.234,5`.
    pub fn decimal(self, text: &[u8]) -> Option<f64> {
        decimal(text).or_else(|| self.localised(text))
    }

    /// `1234`, `1,234` or `1234.0`. `1.234` has a thousands point only where commas do not part the cells.
    pub fn whole(self, text: &[u8]) -> Option<u64> {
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
    fn localised(self, text: &[u8]) -> Option<f64> {
        match last_mark(text).filter(|&at| text[at] == b',' && self.delimiter != b',') {
            Some(at) => decimal(&[&ungrouped(&text[..at], b'.')?[..], b".", &text[at + 1..]].concat()),
            None => decimal(&ungrouped(text, b',')?),
        }
    }
}

/// Where the last point or comma is.
fn last_mark(text: &[u8]) -> Option<usize> {
    text.iter().rposition(|byte| b",.".contains(byte))
}

/// Whether it could be a whole number with `mark` between its thousands: `12.345`, but not `0.345` or `1234.567`.
fn could_be_grouped(text: &[u8], mark: u8) -> bool {
    let mut groups = text.split(|&byte| byte == mark);
    text.contains(&mark)
        && groups
            .next()
            .is_some_and(|first| matches!(first, [b'1'..=b'9', ..]) && matches!(number(first), Some(..1000)))
        && groups.all(|group| group.len() == 3 && number(group).is_some())
}

/// Without the spaces or `mark`s between its thousands. `None` if they are not three digits apart.
fn ungrouped(text: &[u8], mark: u8) -> Option<Vec<u8>> {
    let groups: Vec<_> =
        str::from_utf8(text).ok()?.split(|c: char| c == char::from(mark) || c == '\'' || c.is_whitespace()).collect();
    let is_thousands = |group: &&str| group.bytes().take_while(u8::is_ascii_digit).count() == 3;
    groups[1..].iter().all(is_thousands).then(|| groups.concat().into_bytes())
}
