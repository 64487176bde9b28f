//! Units, at the end of a value or of a field's name.

use crate::sim::read::meaning::Role;

/// In milliseconds.
const TIMES: &[(&str, f64)] = &[
    ("ms msec msecs millis milliseconds", 1.0),
    ("s sec secs seconds", 1e3),
    ("us µs μs usec micros microseconds", 1e-3),
    ("ns nsec nanos nanoseconds", 1e-6),
    ("m min minutes", 6e4),
    ("h hours", 3.6e6),
    ("d days", 8.64e7),
];

const SIZES: &[(&str, f64)] = &[
    ("b byte bytes", 1.0),
    ("k kb kilobytes", 1e3),
    ("m mb megabytes", 1e6),
    ("g gb gigabytes", 1e9),
    ("ki kib", 1024.0),
    ("mi mib", 1_048_576.0),
    ("gi gib", 1_073_741_824.0),
];

/// How many bytes or milliseconds `unit` is, if it can measure what `role` is.
pub fn factor(role: Role, unit: &[u8]) -> Option<f64> {
    let table = match role {
        Role::Size => SIZES,
        Role::Cost | Role::Total | Role::Lifetime | Role::Time => TIMES,
        _ => return None,
    };
    let is_it = |names: &str| names.split(' ').any(|name| name.as_bytes().eq_ignore_ascii_case(unit));
    table.iter().find(|(names, _)| is_it(names)).map(|&(_, factor)| factor)
}

/// The number and the unit of `1.5 KB`.
pub fn split(text: &[u8]) -> (&[u8], &[u8]) {
    let (number, unit) = text.split_at(text.iter().rposition(u8::is_ascii_digit).map_or(0, |at| at + 1));
    (number, unit.trim_ascii())
}
