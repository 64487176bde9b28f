//! What a request asks of a cache (RFC 9111 §5.2.1).

use std::num::NonZeroU64;

use http::HeaderMap;
use http::header::{
    ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, CACHE_CONTROL, COOKIE, HOST, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_UNMODIFIED_SINCE, PRAGMA, RANGE, REFERER, USER_AGENT,
};

use super::vary::ROUTE_KEY;
use crate::semantics::fields::checksums::selects_bytes;
use crate::semantics::fields::identity::is_token_field;
use crate::semantics::fields::{delta_seconds, has_member, lower_case, members, split_at, unquote};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demands {
    pub max_age: Option<u32>,
    pub min_fresh: Option<u32>,
    pub max_stale: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub no_cache: bool,
    pub no_store: bool,
    pub no_transform: bool,
    pub only_if_cached: bool,
    /// The request carries credentials for the origin.
    pub has_authorization: bool,
    pub has_cookie: bool,
    /// It has a field that HTTP does not know for credentials, and that may hold some.
    pub has_token: bool,
    /// Its route keeps a copy for each value of some fields or cookies.
    pub has_route_key: bool,
    /// Its route checks what has a validator on each use, even if that was stored under other rules.
    pub revalidates: bool,
    /// Its URL names one version of a file, which that route need not check if the origin says that it lasts.
    pub is_versioned: bool,
    /// When its client's visit began, in the order of the store's fetches. A check that was sent later answers it.
    pub since: Option<NonZeroU64>,
    pub has_range: bool,
    /// It chooses bytes by an object store's own field, which only the origin knows how to answer.
    pub has_foreign_range: bool,
    /// The client holds a copy, and asks if it is current.
    pub has_copy: bool,
    /// It has `If-Match`, so only a response with one of those tags will do.
    pub expects_tag: bool,
    /// It has `If-Unmodified-Since`, which only the origin may judge (§4.3.2).
    pub expects_date: bool,
}

impl Demands {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut demands = Self::default();
        // One pass is cheaper than a look-up for each name.
        for name in headers.keys() {
            match *name {
                AUTHORIZATION => demands.has_authorization = true,
                COOKIE => demands.has_cookie = true,
                HOST | USER_AGENT | ACCEPT | ACCEPT_ENCODING | ACCEPT_LANGUAGE | REFERER => {}
                RANGE => demands.has_range = true,
                IF_NONE_MATCH | IF_MODIFIED_SINCE => demands.has_copy = true,
                IF_MATCH => demands.expects_tag = true,
                // RFC 9110 §13.1.4
                IF_UNMODIFIED_SINCE => demands.expects_date = !headers.contains_key(IF_MATCH),
                CACHE_CONTROL => members(headers, CACHE_CONTROL).for_each(|directive| demands.apply(directive)),
                // RFC 9111 §5.4
                PRAGMA if !headers.contains_key(CACHE_CONTROL) => {
                    demands.no_cache = has_member(headers, PRAGMA, "no-cache")
                }
                _ if name == ROUTE_KEY => demands.has_route_key = true,
                _ if selects_bytes(name) => demands.has_foreign_range = true,
                _ => demands.has_token |= is_token_field(name),
            }
        }
        demands
    }

    /// Whether the request may identify someone.
    pub fn is_personal(&self) -> bool {
        self.has_authorization || self.has_cookie || self.has_token
    }

    fn apply(&mut self, directive: &[u8]) {
        let (name, argument) = split_at(directive, b'=');
        let seconds = argument.map(unquote).and_then(delta_seconds);
        match &*lower_case(name) {
            b"max-age" => self.max_age = seconds,
            b"min-fresh" => self.min_fresh = seconds,
            b"max-stale" if argument.is_none() => self.max_stale = Some(u32::MAX),
            b"max-stale" => self.max_stale = seconds,
            b"stale-if-error" => self.stale_if_error = seconds,
            b"no-cache" => self.no_cache = true,
            b"no-store" => self.no_store = true,
            b"no-transform" => self.no_transform = true,
            b"only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }

    /// What is left once the origin has been asked for the client's sake.
    pub fn without_reload(self) -> Self {
        Self { no_cache: false, max_age: None, ..self }
    }

    /// What is left where a client has no say in how young a fresh copy must be.
    pub fn content_with_any_fresh(self) -> Self {
        Self { min_fresh: None, ..self.without_reload() }
    }

    /// A reload: the client wants the origin's word, however young the stored copy is.
    pub fn is_reload(&self) -> bool {
        self.no_cache || self.max_age == Some(0)
    }
}
