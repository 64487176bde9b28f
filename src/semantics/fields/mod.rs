//! The syntax that many fields share (RFC 9110 §5.6): lists, parameters and numbers.

pub(crate) mod checksums;
pub(super) mod codings;
pub(crate) mod date;
pub(crate) mod directives;
pub(crate) mod identity;
pub(crate) mod letter_case;
pub(crate) mod media;
pub(super) mod offer;
pub(crate) mod pattern;
pub(crate) mod purging;
pub(crate) mod range;
pub(crate) mod request_kind;
pub(crate) mod tags;

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{AsHeaderName, Entry};
use http::{HeaderMap, HeaderName, HeaderValue};

pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
/// Room for the fields that this proxy and its peers add to an answer.
pub const ADDED_FIELDS: usize = 8;

/// The members of a list field over all its lines, trimmed, without the empty ones.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    // Most fields are absent, and for those `flat_map` costs several times the look-up.
    let (mut lines, mut line) = (headers.get_all(name).into_iter(), split_list(&[]));
    std::iter::from_fn(move || {
        loop {
            match line.next() {
                None => line = split_list(lines.next()?.as_bytes()),
                member => return member,
            }
        }
    })
}

pub fn has_member(headers: &HeaderMap, name: impl AsHeaderName, token: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Splits at the commas outside quoted strings. A quote that never closes hides nothing.
pub fn split_list(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quotes_close = true;
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let mut end = 0;
        while end < rest.len() && rest[end] != b',' {
            let quoted = (quotes_close && rest[end] == b'"').then(|| quoted_length(&rest[end..]));
            quotes_close &= quoted != Some(None);
            end += quoted.flatten().unwrap_or(1);
        }
        let member = rest[..end].trim_ascii();
        rest = rest.get(end + 1..).unwrap_or_default();
        Some(member)
    })
    .filter(|member| !member.is_empty())
}

fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The trimmed parts before and after the first `separator`.
pub fn split_at(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|&byte| byte == separator) {
        Some(at) => (text[..at].trim_ascii(), Some(text[at + 1..].trim_ascii())),
        None => (text.trim_ascii(), None),
    }
}

pub fn lower_case(token: &[u8]) -> Cow<'_, [u8]> {
    if token.iter().any(u8::is_ascii_uppercase) { token.to_ascii_lowercase().into() } else { token.into() }
}

pub fn unquote(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\"").and_then(|inner| inner.strip_suffix(b"\"")).unwrap_or(text)
}

/// One or more digits and nothing else. Too large a number becomes the largest.
pub fn number(text: &[u8]) -> Option<u64> {
    (!text.is_empty() && text.iter().all(u8::is_ascii_digit))
        .then(|| text.iter().fold(0_u64, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into())))
}

/// RFC 9111 §1.2.2: anything larger counts as 2³¹ seconds.
pub fn cap_seconds(seconds: u64) -> u32 {
    seconds.min(1 << 31) as u32
}

pub fn delta_seconds(text: &[u8]) -> Option<u32> {
    number(text).map(cap_seconds)
}

/// A member's value and its weight in thousandths (RFC 9110 §12.4.2). A malformed weight is zero.
pub fn weighted(member: &[u8]) -> (&[u8], u16) {
    let (value, parameter) = split_at(member, b';');
    let weight = match parameter.map(|parameter| split_at(parameter, b'=')) {
        Some((b"q" | b"Q", weight)) => weight
            .and_then(|weight| str::from_utf8(weight).ok()?.parse::<f32>().ok())
            .map_or(0, |weight| (weight.clamp(0.0, 1.0) * 1000.0).round() as u16),
        _ => 1000,
    };
    (value, weight)
}

/// The name and password in `Basic` credentials (RFC 7617).
pub fn basic_credentials(field: &HeaderValue) -> Option<(Vec<u8>, Vec<u8>)> {
    let (scheme, encoded) = split_at(field.as_bytes(), b' ');
    let mut name = BASE64_STANDARD.decode(encoded.filter(|_| scheme.eq_ignore_ascii_case(b"basic"))?).ok()?;
    let password = name.split_off(name.iter().position(|&byte| byte == b':')? + 1);
    name.pop();
    Some((name, password))
}

/// All lines of a field as one value.
pub fn joined(headers: &HeaderMap, name: impl AsHeaderName, separator: &[u8]) -> Vec<u8> {
    let lines: Vec<_> = headers.get_all(name).into_iter().map(HeaderValue::as_bytes).collect();
    lines.join(separator)
}

/// Adds `member` to the end of a list field, leaving the field on one line.
pub fn append_member(headers: &mut HeaderMap, name: HeaderName, member: HeaderValue) {
    match headers.entry(name) {
        Entry::Occupied(mut field) => {
            let lines: Vec<_> = field.iter().chain([&member]).map(HeaderValue::as_bytes).collect();
            let list = HeaderValue::from_bytes(&lines.join(&b", "[..]));
            field.insert(list.unwrap_or(member));
        }
        Entry::Vacant(field) => _ = field.insert(member),
    }
}

/// Writes fields as HTTP/1 has them, with the empty line that ends a head.
pub fn write_lines(headers: &HeaderMap, out: &mut Vec<u8>) {
    for (name, value) in headers {
        out.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    out.extend(b"\r\n");
}

/// A value that we formatted ourselves. It is empty if `text` could not stand in a field.
pub fn value(text: impl Into<bytes::Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(list: &str) -> Vec<&str> {
        split_list(list.as_bytes()).map(|member| str::from_utf8(member).unwrap()).collect()
    }

    #[test]
    fn commas_split_a_list_only_outside_closed_quotes() {
        assert_eq!(split(r#" a ,, b="x,\",y" ,c"#), ["a", r#"b="x,\",y""#, "c"]);
        assert_eq!(split(r#"a="open, no-store"#), [r#"a="open"#, "no-store"]);
    }

    #[test]
    fn seconds_are_digits_only_and_saturate() {
        assert_eq!(delta_seconds(b"0060"), Some(60));
        assert_eq!(delta_seconds(b"99999999999999999999999"), Some(1 << 31));
        for bad in ["", "-1", "+1", "1.0", "1 "] {
            assert_eq!(delta_seconds(bad.as_bytes()), None, "{bad:?}");
        }
    }
}
