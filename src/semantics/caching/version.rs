//! When bytes from two answers may be joined (RFC 9111 §3.4), and how to ask for more of them.

use std::ops::Range;

use http::header::{ACCEPT_RANGES, CONTENT_ENCODING, DATE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::{conditional, validators};
use crate::semantics::fields::{date, has_member, joined, range, value};

/// One exact sequence of bytes that a URL has stood for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    validator: HeaderValue,
    coding: Vec<u8>,
    pub length: u64,
}

impl Version {
    /// `None` without a strong validator.
    pub fn of(response: &HeaderMap, length: u64) -> Option<Self> {
        // A copy, since the original keeps a connection's read buffer alive.
        let validator = HeaderValue::from_bytes(strong_validator(response)?.as_bytes()).ok()?;
        Some(Self { validator, coding: joined(response, CONTENT_ENCODING, b","), length })
    }

    /// The version that an answer with a body of `body_length` bytes is of, and which of its bytes those are.
    pub fn carried(status: StatusCode, response: &HeaderMap, body_length: Option<u64>) -> Option<(Self, Range<u64>)> {
        let (span, length) = span_of(status, response, body_length)?;
        Some((Self::of(response, length)?, span))
    }

    /// Makes `request` one for `span` of this version, and for no other reason conditional.
    pub fn ask_for(&self, span: &Range<u64>, request: &mut HeaderMap) {
        let last = if span.end == self.length { String::new() } else { (span.end - 1).to_string() };
        conditional::ask_about(request, None);
        request.insert(RANGE, value(format!("bytes={}-{last}", span.start)));
        request.insert(IF_RANGE, self.validator.clone());
    }

    /// Equal only for equal versions.
    pub fn encode(&self) -> Vec<u8> {
        [&self.length.to_be_bytes(), self.validator.as_bytes(), b"\n", &self.coding, b"\n"].concat()
    }
}

/// Which bytes an answer carries, and the length of the whole. `None` if its fields and its body disagree.
pub fn span_of(status: StatusCode, response: &HeaderMap, body_length: Option<u64>) -> Option<(Range<u64>, u64)> {
    match status {
        StatusCode::OK => body_length.map(|length| (0..length, length)),
        StatusCode::PARTIAL_CONTENT => {
            range::carried(response).filter(|(span, _)| body_length.is_none_or(|it| it == span.end - span.start))
        }
        _ => None,
    }
}

/// RFC 9110 §8.8.1. A date is strong only if no second change could have shared its second (§8.8.2.2), and it is
/// not used where there is a tag (§13.1.5).
pub fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    match response.get(ETAG) {
        Some(tag) => (!tag.is_empty() && !tag.as_bytes().starts_with(b"W/")).then_some(tag),
        None if date::field(response, DATE)? > validators::modified(response)? => response.get(LAST_MODIFIED),
        None => None,
    }
}

/// `None` if the origin has not said.
pub fn serves_ranges(status: StatusCode, response: &HeaderMap) -> Option<bool> {
    let is_shown = status == StatusCode::PARTIAL_CONTENT;
    (is_shown || response.contains_key(ACCEPT_RANGES)).then(|| is_shown || has_member(response, ACCEPT_RANGES, "bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    const MONDAY: &str = "Mon, 02 Jan 2006 00:00:00 GMT";

    #[test]
    fn only_a_strong_tag_or_a_settled_date_names_a_version() {
        let settled = format!("last-modified: {MONDAY}\ndate: Mon, 02 Jan 2006 00:00:01 GMT");
        for (response, is_named) in [
            ("etag: \"a\"", true),
            (&settled, true),
            (&format!("{settled}\netag: W/\"a\""), false),
            (&format!("last-modified: {MONDAY}\ndate: {MONDAY}"), false),
            ("", false),
        ] {
            assert_eq!(Version::of(&fields(response), 9).is_some(), is_named, "{response}");
        }
    }

    #[test]
    fn a_part_is_of_a_version_only_if_validator_length_and_coding_agree() {
        let whole = Version::of(&fields("etag: \"a\""), 10).unwrap();
        for (response, body_length, is_same) in [
            ("etag: \"a\"\ncontent-range: bytes 4-9/10", 6, true),
            ("etag: \"a\"\ncontent-range: bytes 4-9/10", 5, false),
            ("etag: \"b\"\ncontent-range: bytes 4-9/10", 6, false),
            ("etag: \"a\"\ncontent-range: bytes 4-9/11", 6, false),
            ("etag: \"a\"\ncontent-range: bytes 4-9/*", 6, false),
            ("etag: \"a\"\ncontent-range: bytes 4-9/10\ncontent-encoding: gzip", 6, false),
        ] {
            let carried = Version::carried(StatusCode::PARTIAL_CONTENT, &fields(response), Some(body_length));
            assert_eq!(carried == Some((whole.clone(), 4..10)), is_same, "{response}");
        }
    }
}
