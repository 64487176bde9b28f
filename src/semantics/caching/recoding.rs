//! Which stored responses may be sent in another coding, in which, and what that does to their fields (RFC 9110 §7.7).

use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, Entry, IF_MATCH, IF_NONE_MATCH, IF_RANGE,
    VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::conditional::{is_expected, opaque, split_closing_quote};
use super::vary::Variant;
use crate::semantics::fields::checksums::is_checksum;
use crate::semantics::fields::media::is_compressible;
use crate::semantics::fields::offer::{Coding, Offer};
use crate::semantics::fields::{append_member, has_member, members, value};

/// Below this, the fields that compression adds take back what it saves.
const SMALLEST: u64 = 256;
/// The longest body that is coded anew, both as it is stored and decoded.
pub const LARGEST: u64 = 8 << 20;

/// Comes before the name of the coding, at the end of a copy's entity tag.
const TAG_MARK: &str = "-tenure-";

/// The coding that a response is in, if it may be sent in others.
pub fn source(status: StatusCode, response: &HeaderMap, variant: &Variant) -> Option<Coding> {
    let binds_the_bytes = |name: &http::HeaderName| match name.as_str() {
        "signature" => true,
        field if name == CACHE_CONTROL || matches!(field, "cdn-cache-control" | "surrogate-control") => {
            has_member(response, name, "no-transform")
        }
        _ => is_checksum(name),
    };
    // The length of one visitor's compressed page could give its secrets away.
    let may_be = matches!(status.as_u16(), 200 | 203 | 404 | 410)
        && is_compressible(response)
        && !variant.is_personal()
        && !response.keys().any(binds_the_bytes);
    may_be.then(|| Coding::of(response)).flatten()
}

/// Whether what a client is sent of a body in `stored` depends on its offer. `length` is `None` until it is known.
pub fn is_negotiable(stored: Coding, length: Option<u64>) -> bool {
    length.is_none_or(|length| length <= LARGEST && (length >= SMALLEST || stored != Coding::Identity))
}

/// The coding to send. Ranges count the origin's own bytes or the decoded ones, unless the client names another copy.
pub fn wanted(offer: Offer, stored: Coding, length: Option<u64>, is_ranged: bool) -> Option<Coding> {
    match length {
        Some(length) if length > LARGEST => None,
        _ if offer.named.is_some() && is_negotiable(stored, length) => offer.named,
        _ if is_ranged => [stored, Coding::Identity].into_iter().find(|&coding| offer.accepts(coding)),
        _ if !is_negotiable(stored, length) => Some(stored).filter(|&stored| offer.accepts(stored)),
        _ => offer.best(stored),
    }
}

/// The coding in which the client holds the response already, as its `If-None-Match` shows.
pub fn held(request: &HeaderMap, offer: Offer, response: &HeaderMap, stored: Coding) -> Option<Coding> {
    let own = response.get(ETAG)?.as_bytes();
    Coding::ALL.into_iter().filter(|&coding| offer.accepts(coding)).find(|&coding| {
        let tag = if coding == stored { own.to_vec() } else { tag_for(own, coding) };
        members(request, IF_NONE_MATCH).any(|theirs| opaque(theirs) == opaque(&tag))
    })
}

pub fn add_to_vary(response: &mut HeaderMap) {
    const NAME: HeaderValue = HeaderValue::from_static("Accept-Encoding");
    if let Entry::Vacant(vary) = response.entry(VARY) {
        vary.insert(NAME);
    } else if !has_member(response, VARY, "accept-encoding") {
        append_member(response, VARY, NAME);
    }
}

/// Makes the fields of a stored response those of its copy in `coding`.
pub fn relabel(response: &mut HeaderMap, coding: Coding) {
    if let Some(tag) = response.get(ETAG).map(|own| tag_for(own.as_bytes(), coding)) {
        response.insert(ETAG, value(tag));
    }
    response.remove(CONTENT_LENGTH);
    if coding == Coding::Identity {
        response.remove(CONTENT_ENCODING);
    } else {
        response.insert(CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
        response.remove(ACCEPT_RANGES);
    }
}

/// The coding of the copy that a request's `If-Range` or `If-Match` names, if its tag is one of ours.
pub fn named(request: &HeaderMap) -> Option<Coding> {
    let mut tags = members(request, IF_RANGE).chain(members(request, IF_MATCH));
    tags.find_map(origins_tag).map(|(_, coding)| coding)
}

/// Whether the request's `If-Range` may be the origin's tag for a `stored` response in another coding. Only the origin
/// knows that tag.
pub fn may_continue_another_coding(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let is_origins = |tag: &[u8]| tag.starts_with(b"\"") && origins_tag(tag).is_none();
    request.get(IF_RANGE).is_some_and(|tag| is_origins(tag.as_bytes()) && Some(tag) != stored.get(ETAG))
}

/// Whether the request's `If-Match` holds for a stored response, by its own tag or that of a copy.
pub fn is_expected_in_any_coding(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let own = stored.get(ETAG).map(HeaderValue::as_bytes);
    let of_copies = own.into_iter().flat_map(|own| Coding::ALL.map(|coding| tag_for(own, coding)));
    is_expected(request, own) || { of_copies }.any(|tag| is_expected(request, Some(&tag)))
}

/// Gives a request's preconditions the origin's own tags, or one made after reading a copy would always fail.
pub fn restore_tags(request: &mut HeaderMap, is_write: bool) {
    for name in [IF_MATCH].into_iter().chain(is_write.then_some(IF_NONE_MATCH)) {
        if members(request, &name).any(|tag| origins_tag(tag).is_some()) {
            let restored = |tag| origins_tag(tag).map_or(tag.into(), |(own, _)| own);
            let tags: Vec<_> = members(request, &name).map(restored).collect();
            request.insert(name, value(tags.join(&b", "[..])));
        }
    }
}

/// RFC 9110 §8.8.3.3
fn tag_for(own: &[u8], coding: Coding) -> Vec<u8> {
    let (start, quote) = split_closing_quote(own);
    [start, TAG_MARK.as_bytes(), coding.name().as_bytes(), quote].concat()
}

fn origins_tag(tag: &[u8]) -> Option<(Vec<u8>, Coding)> {
    let (start, quote) = split_closing_quote(tag);
    let unmarked = |coding: Coding| start.strip_suffix(coding.name().as_bytes())?.strip_suffix(TAG_MARK.as_bytes());
    Coding::ALL.into_iter().find_map(|coding| Some(([unmarked(coding)?, quote].concat(), coding)))
}
