//! How long a URL that carries its own signature can be relied on, as far as its query tells, and what a
//! signature covers.

use std::time::UNIX_EPOCH;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderMap, StatusCode};

use super::fields::{lower_case, number, split_at};
use super::location::is_redirect;
use crate::support::clock::Timestamp;

/// A smaller number is a span of time, and no date.
const EARLIEST_DATE: u64 = 1_000_000_000;

/// The seconds from `now` for which the signature in a redirect's `Location` holds. `None` if it has none. One that
/// does not tell is given no time.
pub fn seconds_left(status: StatusCode, response: &HeaderMap, now: Timestamp) -> Option<u64> {
    let location = String::from_utf8_lossy(is_redirect(status).then(|| response.get(LOCATION))??.as_bytes());
    let query = location.split('#').next()?.split_once('?')?.1;
    // By the last word of its name, since each provider has a prefix of its own.
    let parameters = |words: &'static [&str]| {
        let named = query.split('&').filter_map(|parameter| parameter.split_once('=')).filter(move |(name, _)| {
            let last = name.trim_end_matches('_').rsplit(['-', '_']).next().unwrap_or_default();
            words.iter().any(|word| word.eq_ignore_ascii_case(last))
        });
        named.map(|(_, text)| percent_encoding::percent_decode_str(text).decode_utf8_lossy())
    };
    let is_signed = parameters(&["signature", "sig", "hmac", "jwt", "token", "verify", "policy"]).next().is_some();
    let start = parameters(&["date"]).find_map(|text| iso_date(&text));
    let ends =
        parameters(&["expires", "expire", "expiry", "exp", "se", "e", "validto"]).filter_map(|text| {
            match number(text.as_bytes()) {
                Some(date @ EARLIEST_DATE..) => Some(if date / 1000 >= EARLIEST_DATE { date / 1000 } else { date }),
                Some(span) => Some(start?.saturating_add(span)),
                None => iso_date(&text),
            }
        });
    // A token beside the signature may end sooner. One on its own may be good for a single use.
    let end = ends.min().map(|end| query.split(['&', '=']).filter_map(end_of_jwt).fold(end, u64::min));
    end.map(|end| end.saturating_sub(now.seconds().max(0) as u64)).or(is_signed.then_some(0))
}

/// RFC 7519 §4.1.4
fn end_of_jwt(text: &str) -> Option<u64> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(text.split_once('.')?.1.split_once('.')?.0).ok()?;
    Some(serde_json::from_slice::<serde_json::Value>(&claims).ok()?["exp"].as_f64()? as u64)
}

/// `2026-01-01T00:00:00Z` or `20260101T000000Z`, in seconds since 1970.
fn iso_date(text: &str) -> Option<u64> {
    let digits: String = text.strip_suffix('Z')?.chars().filter(char::is_ascii_digit).collect();
    let [year, month, day, hour, minute, second] = [0..4, 4..6, 6..8, 8..10, 10..12, 12..14].map(|at| digits.get(at));
    let time = humantime::parse_rfc3339(&format!("{}-{}-{}T{}:{}:{}Z", year?, month?, day?, hour?, minute?, second?));
    Some(time.ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

/// Whether a request's `Range` may be covered by a signature, so that no other range would be granted.
pub fn covers_range(request: &HeaderMap, query: Option<&str>) -> bool {
    let says_range = |text: &[u8]| memchr::memmem::find(&lower_case(text), b"range").is_some();
    let may_sign = |credentials: &[u8]| {
        let scheme = lower_case(split_at(credentials, b' ').0);
        // Amazon's list what they cover, and the schemes that only log in cover nothing.
        if scheme.starts_with(b"aws4-") {
            return says_range(credentials);
        }
        !matches!(&*scheme, b"basic" | b"bearer" | b"token" | b"digest" | b"ntlm" | b"negotiate")
    };
    let signs = |parameter: &str| lower_case(parameter.as_bytes()).windows(6).any(|word| word == b"signed");
    request.get_all(AUTHORIZATION).iter().any(|credentials| may_sign(credentials.as_bytes()))
        || request.get_all("signature-input").iter().any(|covered| says_range(covered.as_bytes()))
        || query.is_some_and(|query| query.split('&').any(|it| signs(it) && says_range(it.as_bytes())))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn the_end_of_a_signature_is_read_in_each_common_spelling() {
        let new_year = Timestamp::from_seconds(1_767_225_600);
        for (query, left) in [
            ("Expires=1767225900&Signature=a", Some(300)),
            ("expires=1767225900000", Some(300)),
            ("X-Amz-Date=20251231T235900Z&X-Amz-Expires=360&X-Amz-Signature=a", Some(300)),
            ("ske=2027-01-01T00%3A00%3A00Z&se=2026-01-01T00%3A05%3A00Z&sig=a", Some(300)),
            ("st=a&e=1767225900", Some(300)),
            ("exp=blue&Expires=1767229999&se=2026-01-01T00:05:00Z", Some(300)),
            ("Expires=1767225000&Signature=a", Some(0)),
            ("Expires=soon&Signature=a", Some(0)),
            ("se=2026-01-01T00:05:00Z&sig=a&jwt=e30.eyJleHAiOjE3NjcyMjU2NjB9.x", Some(60)),
            ("token=e30.eyJleHAiOjE3NjcyMjU2NjB9.x", Some(0)),
            ("__token__=a", Some(0)),
            ("page=2&exp=blue", None),
        ] {
            assert_eq!(
                seconds_left(StatusCode::FOUND, &fields(&format!("location: /a?{query}")), new_year),
                left,
                "{query}"
            );
        }
    }
}
