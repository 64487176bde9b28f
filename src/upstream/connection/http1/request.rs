//! Writes a request's head and the framing of its body (RFC 9112). Pure.

use http::header::{self, CONTENT_LENGTH, TRAILER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, request};
use smallvec::SmallVec;

use crate::semantics::fields::has_member;
use crate::semantics::fields::letter_case::{LetterCase, write_in_title_case};
use crate::semantics::hop_by_hop;

/// The framing is written from the body's `length`, whatever the fields said.
pub(super) fn head(head: &mut request::Parts, length: Option<u64>, case: &LetterCase) -> Vec<u8> {
    let headers = &mut head.headers;
    headers.remove(TRANSFER_ENCODING);
    match length {
        Some(0) if !headers.contains_key(CONTENT_LENGTH) => {}
        Some(length) => drop(headers.insert(CONTENT_LENGTH, length.into())),
        None => {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
    }
    let mut out = Vec::with_capacity(512);
    let mut write = |word: &str| out.extend_from_slice(word.as_bytes());
    write(head.method.as_str());
    write(" ");
    if let (Some(scheme), Some(site)) = (head.uri.scheme_str(), head.uri.authority()) {
        [scheme, "://", site.as_str()].into_iter().for_each(&mut write);
    }
    write(head.uri.path());
    if let Some(query) = head.uri.query() {
        write("?");
        write(query);
    }
    write(" HTTP/1.1\r\n");
    write_fields(headers.iter(), case, &mut out);
    out
}

/// The last chunk, with those of the `trailers` that the `head` announced and that may come so late (RFC 9110 §6.5.1).
pub(super) fn last_chunk(head: &HeaderMap, trailers: &HeaderMap) -> Vec<u8> {
    let is_passed = |(name, _): &(&HeaderName, _)| has_member(head, TRAILER, name.as_str()) && !belongs_in_head(name);
    let mut out = b"0\r\n".to_vec();
    write_fields(trailers.iter().filter(is_passed), &LetterCase::default(), &mut out);
    out
}

fn belongs_in_head(name: &HeaderName) -> bool {
    use header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE, COOKIE, HOST};
    matches!(*name, HOST | AUTHORIZATION | COOKIE | CACHE_CONTROL | TRAILER | header::MAX_FORWARDS)
        || matches!(*name, CONTENT_LENGTH | CONTENT_ENCODING | CONTENT_RANGE | CONTENT_TYPE)
        || hop_by_hop::is_standard(name)
}

fn write_fields<'a>(
    fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    case: &LetterCase,
    out: &mut Vec<u8>,
) {
    let unusual: SmallVec<[_; 16]> = case.unusual().collect();
    for (name, value) in fields {
        match unusual.iter().find(|spelling| spelling.eq_ignore_ascii_case(name.as_ref())) {
            Some(spelling) => out.extend_from_slice(spelling),
            None => write_in_title_case(name, out),
        }
        out.extend_from_slice(b": ");
        out.extend_from_slice(value.as_bytes());
        out.extend_from_slice(b"\r\n");
    }
    out.extend_from_slice(b"\r\n");
}
