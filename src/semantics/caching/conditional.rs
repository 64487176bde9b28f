//! Conditional requests (RFC 9110 §13), both those a cache answers and those it sends (RFC 9111 §4.3).

use http::header::{
    ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, DATE, ETAG,
    IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, TRAILER, VARY,
};
use http::{HeaderMap, StatusCode};

use super::validators;
use crate::semantics::fields::{date, has_member, members};

/// Whether the client's copy is the one described by `response`, so that 304 is the answer.
pub fn is_not_modified(request: &HeaderMap, status: StatusCode, response: &HeaderMap) -> bool {
    if !status.is_success() {
        return false;
    }
    if request.contains_key(IF_NONE_MATCH) {
        let current = response.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        return members(request, IF_NONE_MATCH).any(|tag| tag == b"*" || Some(opaque(tag)) == current);
    }
    date::field(request, IF_MODIFIED_SINCE).is_some_and(|since| {
        let is_dated = date::field(response, LAST_MODIFIED).is_some();
        let modified = if is_dated { validators::modified(response) } else { date::field(response, DATE) };
        modified.is_some_and(|modified| modified <= since)
    })
}

/// RFC 9110 §13.1.1: whether the request's `If-Match`, if it has one, names `tag`.
pub fn is_expected(request: &HeaderMap, tag: Option<&[u8]>) -> bool {
    let is_it = |theirs: &[u8]| theirs == b"*" || (Some(theirs) == tag && !theirs.starts_with(b"W/"));
    !request.contains_key(IF_MATCH) || members(request, IF_MATCH).any(is_it)
}

/// Whether the origin would count a range in the bytes of `response`. Many compress only whole answers, and count
/// ranges in the plain bytes.
pub fn has_ranges(request: &HeaderMap, response: &HeaderMap) -> bool {
    let is_strong = response.get(ETAG).is_some_and(|tag| !tag.as_bytes().starts_with(b"W/"));
    !(response.contains_key(CONTENT_ENCODING) && has_member(response, VARY, "accept-encoding"))
        || [IF_RANGE, IF_MATCH].iter().any(|name| request.get(name).is_some_and(|tag| Some(tag) == response.get(ETAG)))
        || (is_strong && has_member(response, ACCEPT_RANGES, "bytes"))
}

/// RFC 9110 §13.1.5: a range is served only from the very copy that the client has part of.
pub fn allows_range(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(validator) = request.get(IF_RANGE) else { return true };
    match date::parse(validator.as_bytes()) {
        // §8.8.2.2: a date is strong only if no second change could have shared its second.
        Some(asked) => {
            validators::modified(response) == Some(asked)
                && date::field(response, DATE).is_some_and(|sent| sent > asked)
        }
        None => !validator.as_bytes().starts_with(b"W/") && response.get(ETAG) == Some(validator),
    }
}

/// Replaces the client's conditions with ones about the stored response, or with none.
pub fn ask_about(request: &mut HeaderMap, stored: Option<&HeaderMap>) {
    let telling = stored.map_or([None, None], validators::telling);
    for (condition, validator) in [IF_NONE_MATCH, IF_MODIFIED_SINCE].into_iter().zip(telling) {
        match validator {
            Some(value) => request.insert(condition, value.clone()),
            None => request.remove(condition),
        };
    }
}

/// Leaves the fields that a 304 carries (RFC 9110 §15.4.5).
pub fn trim_for_not_modified(response: &mut HeaderMap) {
    for name in [CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_RANGE, TRAILER] {
        response.remove(name);
    }
    // The client's page may be of another fetch, with another nonce.
    for policy in validators::POLICIES {
        if validators::has_nonce(response, &policy) {
            response.remove(policy);
        }
    }
}

/// An entity tag as weak comparison sees it (RFC 9110 §8.8.3.2).
pub(super) fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Some origins leave the quotes out.
pub(super) fn split_closing_quote(tag: &[u8]) -> (&[u8], &[u8]) {
    tag.split_at(tag.len() - usize::from(tag.ends_with(b"\"")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    const STORED: &str =
        "etag: \"a,b\"\nlast-modified: Mon, 02 Jan 2006 00:00:00 GMT\ndate: Tue, 03 Jan 2006 00:00:00 GMT";

    #[test]
    fn entity_tags_are_compared_weakly_and_outrank_dates() {
        for (request, unchanged) in [
            ("if-none-match: \"x\", W/\"a,b\"", true),
            ("if-none-match: *", true),
            ("if-none-match: \"x\"\nif-modified-since: Tue, 03 Jan 2006 00:00:00 GMT", false),
            ("if-modified-since: Mon, 02 Jan 2006 00:00:00 GMT", true),
            ("if-modified-since: Sun, 01 Jan 2006 23:59:59 GMT", false),
            ("if-modified-since: yesterday", false),
        ] {
            assert_eq!(is_not_modified(&fields(request), StatusCode::OK, &fields(STORED)), unchanged, "{request}");
        }
        assert!(!is_not_modified(&fields("if-none-match: *"), StatusCode::NOT_FOUND, &fields(STORED)));
    }

    #[test]
    fn if_range_needs_a_strong_and_exact_match() {
        for (validator, allowed) in [
            ("\"a,b\"", true),
            ("W/\"a,b\"", false),
            ("Mon, 02 Jan 2006 00:00:00 GMT", true),
            ("Tue, 03 Jan 2006 00:00:00 GMT", false),
        ] {
            assert_eq!(
                allows_range(&fields(&format!("if-range: {validator}")), &fields(STORED)),
                allowed,
                "{validator}"
            );
        }
    }
}
