//! The keys of what is kept for a URL beside its public responses. Each is the URL and a fragment, which no request
//! can have, so that none can be asked for and a purge of the URL can tell that it is covered.

use std::fmt::Write;

use aws_lc_rs::digest::{Context, SHA256};

use crate::semantics::fields::tags;

const AUTHORISED: &str = "#authorised";

/// The key of the responses that are served only on the origin's word for each client.
pub(crate) fn authorised_key(url: &str) -> String {
    [url, AUTHORISED].concat()
}

pub(super) fn url_of(key: &str) -> &str {
    key.split('#').next().unwrap_or_default()
}

/// The URL without its scheme.
pub(super) fn place_of(key: &str) -> &str {
    let url = url_of(key);
    url.split_once("://").map_or(url, |(_, place)| place)
}

/// That without its host.
pub(super) fn path_of(place: &str) -> &str {
    &place[place.find('/').unwrap_or(0)..]
}

/// The keys of a URL without its scheme, but for the derived ones.
pub(super) fn keys_of(place: &str) -> [String; 4] {
    let forms = [("http://", ""), ("https://", ""), ("http://", AUTHORISED), ("https://", AUTHORISED)];
    forms.map(|(scheme, suffix)| [scheme, place, suffix].concat())
}

pub(super) fn is_derived(key: &str) -> bool {
    !matches!(&key[url_of(key).len()..], "" | AUTHORISED)
}

/// A key for something that belongs to `key` and is told apart by `facts`. Nobody can make two collide.
pub(super) fn derive(key: &str, facts: &[u8]) -> String {
    let mut context = Context::new(&SHA256);
    [key.as_bytes(), b"\n", facts].into_iter().for_each(|data| context.update(data));
    let mut derived = [url_of(key), "#"].concat();
    context.finish().as_ref()[..16].iter().for_each(|byte| _ = write!(derived, "{byte:02x}"));
    derived
}

/// What has a derived key carries this tag, since a purge could not name the key.
pub(super) fn tag_of(place: &str) -> u64 {
    tags::hash(["#", place].concat().as_bytes())
}
