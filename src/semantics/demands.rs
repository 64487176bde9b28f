//! What a request asks of a cache (RFC 9111 §5.2.1).

use http::HeaderMap;
use http::header::{AUTHORIZATION, CACHE_CONTROL, COOKIE, PRAGMA};

use super::fields::{delta_seconds, has_member, members, split_at, unquote};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demands {
    pub max_age: Option<u32>,
    pub min_fresh: Option<u32>,
    pub max_stale: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    /// The request carries credentials for the origin.
    pub authorized: bool,
    pub has_cookies: bool,
}

impl Demands {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut demands = Self {
            authorized: headers.contains_key(AUTHORIZATION),
            has_cookies: headers.contains_key(COOKIE),
            ..Self::default()
        };
        if !headers.contains_key(CACHE_CONTROL) {
            // RFC 9111 §5.4
            demands.no_cache = has_member(headers, PRAGMA, "no-cache");
            return demands;
        }
        for member in members(headers, CACHE_CONTROL) {
            let (name, argument) = split_at(member, b'=');
            let seconds = argument.map(unquote).and_then(delta_seconds);
            match &name.to_ascii_lowercase()[..] {
                b"max-age" => demands.max_age = seconds,
                b"min-fresh" => demands.min_fresh = seconds,
                b"max-stale" if argument.is_none() => demands.max_stale = Some(u32::MAX),
                b"max-stale" => demands.max_stale = seconds,
                b"stale-if-error" => demands.stale_if_error = seconds,
                b"no-cache" => demands.no_cache = true,
                b"no-store" => demands.no_store = true,
                b"only-if-cached" => demands.only_if_cached = true,
                _ => {}
            }
        }
        demands
    }

    /// A reload: the client wants the origin's word, however young the stored copy is.
    pub fn is_reload(&self) -> bool {
        self.no_cache || self.max_age == Some(0)
    }
}
