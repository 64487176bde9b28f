//! Which validators of a response can show that it has not changed (RFC 9110 §8.8).

use http::header::{CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::semantics::fields::{date, lower_case};
use crate::support::clock::Timestamp;

/// The start of 1981. Reproducible builds date all their files 1970 or 1980, in every release.
const EARLIEST_REAL: Timestamp = Timestamp(347_155_200_000);
pub(super) const POLICIES: [HeaderName; 2] = [CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY_REPORT_ONLY];

/// When it last changed, if it says so credibly.
pub fn modified(response: &HeaderMap) -> Option<Timestamp> {
    date::field(response, LAST_MODIFIED).filter(|&date| date >= EARLIEST_REAL)
}

/// Its tag and its date, less those that would be the same after a change.
pub fn telling(response: &HeaderMap) -> [Option<&HeaderValue>; 2] {
    let (tag, stated) = (response.get(ETAG), response.get(LAST_MODIFIED));
    match stated.and_then(|stated| date::parse(stated.as_bytes())).filter(|&date| date < EARLIEST_REAL) {
        Some(made_up) => [tag.filter(|tag| !is_made_of(tag, made_up)), None],
        None => [tag, stated],
    }
}

/// Whether asking about it is of any use. A page whose policy has a nonce must get a new body with each new policy.
pub fn can_be_revalidated(response: &HeaderMap) -> bool {
    telling(response) != [None, None] && !POLICIES.iter().any(|policy| has_nonce(response, policy))
}

pub(super) fn has_nonce(response: &HeaderMap, policy: &HeaderName) -> bool {
    let has_one = |line: &HeaderValue| memchr::memmem::find(&lower_case(line.as_bytes()), b"'nonce-").is_some();
    response.get_all(policy).iter().any(has_one)
}

/// File servers make a tag of the length and the date, in hexadecimal seconds, milliseconds or microseconds.
fn is_made_of(tag: &HeaderValue, date: Timestamp) -> bool {
    let text = tag.to_str().unwrap_or_default().trim_start_matches("W/").trim_matches('"');
    let is_the_date = |number| [1, 1000, 1_000_000].map(|unit| date.seconds().saturating_mul(unit)).contains(&number);
    text.contains('-') && text.split('-').any(|piece| i64::from_str_radix(piece, 16).is_ok_and(is_the_date))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn a_made_up_date_shows_nothing_and_nor_does_a_tag_that_is_made_of_it() {
        for (year, tag, expected) in [
            ("2020", "\"5e0be101-2a\"", [true, true]),
            ("1970", "\"1-2a\"", [false, false]),
            ("1980", "W/\"2a-11ef9b484c240\"", [false, false]),
            ("1970", "\"c0ffee\"", [true, false]),
        ] {
            let response = fields(&format!("last-modified: Thu, 01 Jan {year} 00:00:01 GMT\netag: {tag}"));
            assert_eq!(telling(&response).map(|it| it.is_some()), expected, "{year} {tag}");
        }
    }
}
