//! What a response tells a shared cache: `Cache-Control` (RFC 9111 §5.2.2, RFC 5861, RFC 8246), or
//! in its place a field aimed at the origin's own caches (RFC 9213, Edge Architecture 1.0).

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::{cap_seconds, delta_seconds, joined, lower_case, members, split_at, split_list, unquote};

pub const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
pub const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

#[derive(Debug, Default)]
pub struct Directives {
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub immutable: bool,
    /// The fields named by `private="…"` and `no-cache="…"`.
    pub withheld: Vec<HeaderName>,
    /// From a targeted field, which also overrides `Expires`.
    pub targeted: bool,
}

impl Directives {
    /// `surrogate` says that this cache acts for the origin.
    pub fn of(headers: &HeaderMap, surrogate: bool) -> Self {
        let mut general = Self::default();
        for member in members(headers, CACHE_CONTROL) {
            let (name, argument) = split_at(member, b'=');
            general.apply(name, argument.map(unquote));
            if member.contains(&b';') && !member.contains(&b'"') {
                general.apply_mistyped(member);
            }
        }
        let targeted = || Self::for_cdns(headers).or_else(|| Self::for_surrogates(headers, general.private));
        surrogate.then(targeted).flatten().unwrap_or(general)
    }

    /// RFC 9111 §3.5: whether the answer may be used for requests with `Authorization`.
    pub fn allows_credentials(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// RFC 9213 §2.1: an empty or malformed field is ignored whole.
    fn for_cdns(headers: &HeaderMap) -> Option<Self> {
        headers.get(CDN_CACHE_CONTROL)?;
        let dictionary: Dictionary = Parser::new(&joined(headers, CDN_CACHE_CONTROL, b",")).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, entry) in &dictionary {
            let ListEntry::Item(item) = entry else { continue };
            let name = name.as_str().as_bytes();
            match (directives.seconds_named(name), &item.bare_item) {
                (Some(seconds), BareItem::Integer(number)) => {
                    *seconds = Some(cap_seconds(i64::from(*number).try_into().unwrap_or(0)));
                }
                (Some(_), _) => return None,
                (None, BareItem::Boolean(false)) => {}
                (None, BareItem::String(fields)) => directives.apply(name, Some(fields.as_str().as_bytes())),
                (None, _) => directives.apply(name, None),
            }
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    /// `private` still holds beside this field: frameworks add it to personal pages without
    /// knowing of a `Surrogate-Control` set for the whole site.
    fn for_surrogates(headers: &HeaderMap, private: bool) -> Option<Self> {
        let mut directives = Self { targeted: true, private, ..Self::default() };
        for member in members(headers, SURROGATE_CONTROL) {
            let (directive, device) = split_at(member, b';');
            if device.is_some_and(|device| !device.eq_ignore_ascii_case(b"tenure")) {
                continue;
            }
            let (name, argument) = split_at(directive, b'=');
            // `max-age=60+30` allows 30 seconds of staleness.
            let (argument, grace) = argument.map(|argument| split_at(unquote(argument), b'+')).unzip();
            directives.apply(name, argument);
            if let Some(grace) = grace.flatten() {
                directives.apply(b"stale-while-revalidate", Some(grace));
            }
        }
        (directives.max_age.is_some() || directives.no_store).then_some(directives)
    }

    fn apply(&mut self, name: &[u8], argument: Option<&[u8]>) {
        let name = lower_case(name);
        if let Some(seconds) = self.seconds_named(&name) {
            // RFC 9111 §4.2.1: a malformed lifetime is none, and of two the shorter holds.
            let given = argument.and_then(delta_seconds).unwrap_or(0);
            *seconds = Some(seconds.map_or(given, |earlier| earlier.min(given)));
            return;
        }
        match &name[..] {
            b"private" => self.private |= !self.withhold(argument),
            b"no-cache" => self.no_cache |= !self.withhold(argument),
            b"no-store" => self.no_store = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"immutable" => self.immutable = true,
            _ => {}
        }
    }

    /// Of directives parted by semicolons, those are believed that it would be unsafe to ignore.
    fn apply_mistyped(&mut self, member: &[u8]) {
        for piece in member.split(|&byte| byte == b';').map(|piece| lower_case(piece.trim_ascii())) {
            if matches!(&piece[..], b"private" | b"no-store" | b"no-cache") {
                self.apply(&piece, None);
            }
        }
    }

    fn seconds_named(&mut self, name: &[u8]) -> Option<&mut Option<u32>> {
        match name {
            b"max-age" => Some(&mut self.max_age),
            b"s-maxage" => Some(&mut self.s_maxage),
            b"stale-while-revalidate" => Some(&mut self.stale_while_revalidate),
            b"stale-if-error" => Some(&mut self.stale_if_error),
            _ => None,
        }
    }

    /// Returns whether `argument` confines its directive to some fields that can be left out.
    fn withhold(&mut self, argument: Option<&[u8]>) -> bool {
        let separable = |name: &HeaderName| !name.as_str().starts_with("content-") && name != "vary";
        let names: Option<Vec<_>> = split_list(argument.unwrap_or_default())
            .map(|name| HeaderName::from_bytes(name).ok().filter(separable))
            .collect();
        let names = names.unwrap_or_default();
        self.withheld.extend_from_slice(&names);
        !names.is_empty()
    }
}
