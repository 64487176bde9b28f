//! What may be stored of an answer that is never reused without the origin's word for the client who asks.
//!
//! That word is "you would get these same bytes", so the bytes must have a name: a strong entity tag or a digest.
//! A date will not do, since a file that is stamped for each customer keeps its date and its length.

use http::header::{CONTENT_TYPE, ETAG, TRAILER};
use http::{HeaderName, StatusCode};

use super::audience::Audience;
use super::freshness::Freshness;
use super::not_stored::NotStored;
use super::storable::{Exchange, Storable, is_event_stream};
use super::vary::Variant;
use super::version::strong_validator;
use crate::semantics::fields::directives::Directives;
use crate::semantics::fields::purging::holds_tags;
use crate::semantics::fields::split_at;

/// `has_digest` says that the body will be checked against a digest in its URL, and so cannot be one client's own.
pub fn assess(exchange: &Exchange<'_>, is_surrogate: bool, has_digest: bool) -> Result<Storable, NotStored> {
    let &Exchange { request, demands, status, response, timing } = exchange;
    let directives = Directives::of(response, is_surrogate);
    // Origins give everyone the same validator for pages that differ.
    let is_page =
        response.get(CONTENT_TYPE).is_some_and(|it| split_at(it.as_bytes(), b';').0.eq_ignore_ascii_case(b"text/html"));
    let is_named = has_digest || (response.contains_key(ETAG) && strong_validator(response).is_some() && !is_page);
    let refusals = [
        (demands.no_store, NotStored::RequestNoStore),
        (status != StatusCode::OK, NotStored::Status),
        (directives.no_store, NotStored::NoStore),
        (directives.private && !has_digest, NotStored::Private),
        (is_event_stream(response), NotStored::EventStream),
        (response.contains_key(TRAILER), NotStored::Trailers),
        (!is_named, NotStored::Authorization),
    ];
    if let Some((_, not_stored)) = refusals.into_iter().find(|&(applies, _)| applies) {
        return Err(not_stored);
    }
    // A variant for one client's credentials would serve nobody else, and would put them on disk.
    let variant = Variant::of(request, response).filter(|variant| !variant.is_personal());
    Ok(Storable {
        freshness: Freshness {
            born: timing.received,
            never_stale: true,
            stale_on_arrival: true,
            has_validator: true,
            ..Freshness::default()
        },
        audience: Audience::EVERYONE,
        variant: if has_digest { Variant::default() } else { variant.ok_or(NotStored::Vary)? },
        explicit: false,
        withheld: response.keys().filter(|name| !is_about_the_file(name)).cloned().chain(directives.withheld).collect(),
    })
}

/// Any other field may be about the client, such as its account or its quota. The next gets its own.
fn is_about_the_file(field: &HeaderName) -> bool {
    let name = field.as_str();
    matches!(name, "etag" | "last-modified" | "date" | "accept-ranges" | "cache-control" | "vary")
        || matches!(name, "content-type" | "content-encoding" | "content-language" | "content-disposition")
        || matches!(name, "content-security-policy" | "x-content-type-options")
        || holds_tags(field)
        || name.split('-').any(|word| matches!(word, "digest" | "checksum" | "md5"))
}
