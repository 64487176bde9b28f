//! Reads loose fields: `name=value`, and values whose look says what they are.

use super::words::word;
use crate::semantics::fields::number;
use crate::sim::read::meaning::{Name, Role};
use crate::sim::read::names::Names;
use crate::sim::read::values::numbers::decimal;
use crate::sim::read::values::{Values, looks_like_host, units};

const CACHE_STATUSES: [&[u8]; 7] = [b"HIT", b"MISS", b"BYPASS", b"EXPIRED", b"STALE", b"UPDATING", b"REVALIDATED"];

/// The names given to values that have none.
pub struct Pairs {
    request_time: Name,
    upstream_time: Name,
    host: Name,
    cache_status: Name,
    range: Name,
}

impl Pairs {
    pub fn new(names: &mut Names) -> Self {
        let [request_time, upstream_time, host, cache_status, range] =
            ["request_time", "upstream_response_time", "server_name", "cache_status", "http_range"]
                .map(|name| names.find(Name::NONE, name.as_bytes()).unwrap_or(Name::NONE));
        Self { request_time, upstream_time, host, cache_status, range }
    }

    pub fn read<'a>(&self, mut text: &'a [u8], names: &mut Names, values: &mut Values<'a>) {
        // The combined format goes on with the referrer and the agent, which are whatever the client likes.
        for _ in 0..2 {
            let Some(quoted) = text.strip_prefix(b" ").filter(|rest| rest.starts_with(b"\"")) else { break };
            text = word(quoted, false).1;
        }
        let (mut first_time, mut upstream_time) = (&[][..], &[][..]);
        while let rest @ [_, ..] = text.trim_ascii_start() {
            let length = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(byte)).count();
            let value;
            if let (name @ [_, ..], [b'=', rest @ ..]) = rest.split_at(length)
                && !(name == b"bytes" && is_span(word(rest, false).0))
            {
                (value, text) = word(rest, is_list(rest));
                let name = names.find(Name::NONE, name).unwrap_or(Name::NONE);
                values.offer(names.meaning(name), value.strip_suffix(b",").unwrap_or(value));
                continue;
            }
            (value, text) = word(rest, is_list(rest));
            let value = value.strip_prefix(b"[").and_then(|value| value.strip_suffix(b"]")).unwrap_or(value);
            if is_time(value) {
                if first_time.is_empty() {
                    first_time = value;
                } else if upstream_time.is_empty() || is_longer(value, upstream_time) {
                    upstream_time = value;
                }
            } else if CACHE_STATUSES.contains(&value) {
                values.offer(names.meaning(self.cache_status), value);
            } else if value.strip_prefix(b"bytes").is_some_and(is_span) {
                values.offer(names.meaning(self.range), value);
            } else if looks_like_host(value) {
                values.offer(names.meaning(self.host), value);
            }
        }
        // By custom nginx's own time comes first, and of the upstream's times the longest is the whole.
        values.offer(names.meaning(self.request_time), first_time);
        values.offer(names.meaning(self.upstream_time), upstream_time);
    }
}

/// Whether it starts like `0.1, 0.2`, and not like `0.1, next=2`.
fn is_list(text: &[u8]) -> bool {
    let number = text.iter().take_while(|byte| byte.is_ascii_digit() || **byte == b'.').count();
    matches!(text[number..], [b',', b' ', b'0'..=b'9', ..] | [b' ', b':', b' ', ..]) && number > 0
}

/// Whether what follows `bytes` is a range, and neither a size nor a blank.
fn is_span(text: &[u8]) -> bool {
    text.contains(&b'-')
        && text.iter().any(u8::is_ascii_digit)
        && text.iter().all(|byte| byte.is_ascii_digit() || b"=-,/* ".contains(byte))
}

fn is_longer(time: &[u8], other: &[u8]) -> bool {
    let one = |time: &[u8]| {
        let (amount, unit) = units::split(time);
        Some(decimal(amount)? * if unit.is_empty() { 1e3 } else { units::factor(Role::Total, unit)? })
    };
    let sum = |list: &[u8]| list.split(|byte| b", :".contains(byte)).filter_map(one).sum::<f64>();
    sum(time) > sum(other)
}

/// Seconds as nginx writes them, or a number with a unit. A bare whole number could be anything.
fn is_time(value: &[u8]) -> bool {
    let first = value.split(|byte| b", ".contains(byte)).next().unwrap_or_default();
    let (amount, unit) = units::split(first);
    let mut parts = amount.splitn(2, |&byte| byte == b'.');
    let (Some(whole), fraction) = (parts.next().and_then(number), parts.next()) else { return false };
    fraction.is_none_or(|digits| number(digits).is_some())
        && match unit {
            [] => whole < 100_000 && fraction.is_some_and(|digits| matches!(digits.len(), 3 | 6)),
            [.., b's'] => units::factor(Role::Total, unit).is_some(),
            _ => false,
        }
}
