//! Freshening a stored head from a 304 or from the answer to a HEAD (RFC 9111 §3.2, §4.3.4, §4.3.5).

use std::collections::HashSet;

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, LAST_MODIFIED, TRAILER, VARY};
use http::{HeaderMap, HeaderName};

use super::conditional::opaque;
use super::validators;
use crate::semantics::fields::checksums::is_checksum;
use crate::semantics::fields::{lower_case, members, number};

/// Whether a 304 is about the stored response. We asked about no other, so it is unless it says otherwise.
pub fn confirms(stored: &HeaderMap, not_modified: &HeaderMap) -> bool {
    same_tag(stored, not_modified).or_else(|| same_date(stored, not_modified)).unwrap_or(true)
}

/// The same, if we asked by date alone because tags differ between mirrors.
pub fn confirms_date(stored: &HeaderMap, not_modified: &HeaderMap) -> bool {
    same_date(stored, not_modified).unwrap_or(true)
}

/// Whether a response differs from the stored one in its tag, and not in its date.
pub fn differs_in_tag(stored: &HeaderMap, response: &HeaderMap) -> bool {
    (same_tag(stored, response), same_date(stored, response)) == (Some(false), Some(true))
}

/// Whether the answer to a HEAD describes the stored body of `length` bytes.
pub fn describes(stored: &HeaderMap, length: u64, head: &HeaderMap) -> bool {
    let same_length = head.get(CONTENT_LENGTH).map(|value| number(value.as_bytes()) == Some(length));
    let new_validator = [ETAG, LAST_MODIFIED].iter().any(|name| head.contains_key(name) && !stored.contains_key(name));
    let validators = [same_tag(stored, head), same_date(stored, head)];
    // Without a validator, an equal length does not show that the content is the same.
    validators.contains(&Some(true))
        && !validators.contains(&Some(false))
        && same_length != Some(false)
        && !new_validator
}

/// Overwrites stored fields with newer ones, except those that say how to read the stored bytes.
/// Returns whether that added a name to `Vary`.
pub fn merge(stored: &mut HeaderMap, newer: &HeaderMap) -> bool {
    let varies_more = adds_to_vary(stored, newer);
    for name in newer.keys().filter(|name| !belongs_to_the_bytes(name)) {
        match *name {
            // The body was chosen by the fields named then, whatever is said of it now.
            VARY if varies_more => {}
            VARY => continue,
            // The body has the old policy's nonce.
            _ if validators::POLICIES.contains(name) && validators::has_nonce(stored, name) => continue,
            _ => drop(stored.remove(name)),
        }
        for value in newer.get_all(name) {
            stored.append(name, value.clone());
        }
    }
    varies_more
}

fn adds_to_vary(stored: &HeaderMap, newer: &HeaderMap) -> bool {
    let known: HashSet<_> = members(stored, VARY).map(lower_case).collect();
    members(newer, VARY).any(|name| !known.contains(&lower_case(name)))
}

fn belongs_to_the_bytes(name: &HeaderName) -> bool {
    matches!(*name, CONTENT_LENGTH | CONTENT_ENCODING | CONTENT_RANGE | CONTENT_TYPE | ETAG | TRAILER)
        || is_checksum(name)
}

fn same_tag(a: &HeaderMap, b: &HeaderMap) -> Option<bool> {
    Some(opaque(a.get(ETAG)?.as_bytes()) == opaque(b.get(ETAG)?.as_bytes()))
}

fn same_date(a: &HeaderMap, b: &HeaderMap) -> Option<bool> {
    Some(validators::modified(a)? == validators::modified(b)?)
}
