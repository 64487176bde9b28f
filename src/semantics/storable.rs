//! Whether a shared cache may store a response, and what of it (RFC 9111 §3).

use http::header::{AGE, CACHE_CONTROL, CONTENT_TYPE, ETAG, LAST_MODIFIED, PRAGMA, SET_COOKIE, TRAILER, VARY};
use http::{HeaderMap, HeaderName, StatusCode};

use super::directives::Directives;
pub use super::directives::SURROGATE_CONTROL;
use super::fields::{has_member, split_at};
use super::freshness::{birth, explicit_lifetime, heuristic_lifetime};
use super::{Demands, Freshness, Refusal, Timing, Variant};

const COOKIE_FIELDS: [HeaderName; 2] = [SET_COOKIE, HeaderName::from_static("set-cookie2")];

/// What to do with an answer that sets a cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum CookieRule {
    /// Store it without the cookie, if the origin gave it a lifetime.
    Strip,
    /// Do not store it.
    Refuse,
    /// Store it with the cookie, as RFC 9111 allows.
    Store,
}

/// The operator's say on lifetimes, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lifetimes {
    /// For an answer that states none.
    pub default: Option<u32>,
    /// Whatever the answer states, short of `private` and `no-store`.
    pub forced: Option<u32>,
    pub cap: Option<u32>,
    pub stale_on_error: Option<u32>,
}

impl Lifetimes {
    pub const NONE: Self = Self { default: None, forced: None, cap: None, stale_on_error: None };

    /// Whether they can make an answer last longer than its origin said.
    fn prolong(&self) -> bool {
        self.default.or(self.forced).or(self.stale_on_error).is_some()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    /// This cache acts for the origin, so fields aimed at CDNs are aimed at it.
    pub surrogate: bool,
    pub cookies: CookieRule,
    pub heuristic_limit: u32,
    pub lifetimes: Lifetimes,
}

/// A request and the head of its answer.
pub struct Exchange<'a> {
    pub request: &'a HeaderMap,
    pub demands: &'a Demands,
    pub status: StatusCode,
    pub response: &'a HeaderMap,
    pub timing: Timing,
}

#[derive(Debug)]
pub struct Storable {
    pub freshness: Freshness,
    pub variant: Variant,
    /// The origin gave the lifetime; it is not a guess.
    pub explicit: bool,
    /// Fields for the client whose request was forwarded, and for nobody else.
    withheld: Vec<HeaderName>,
}

impl Storable {
    pub fn withholds(&self, name: &HeaderName) -> bool {
        name == AGE || self.withheld.contains(name)
    }
}

pub fn assess(exchange: &Exchange<'_>, rules: &Rules) -> Result<Storable, Refusal> {
    let &Exchange { request, demands, status, response, timing } = exchange;
    let mut directives = Directives::of(response, rules.surrogate);
    let shareable = directives.public || directives.must_revalidate || directives.s_maxage.is_some();
    let has_cookie_field = COOKIE_FIELDS.iter().any(|name| response.contains_key(name));
    let sets_cookie = has_cookie_field && rules.cookies != CookieRule::Store;
    let refuse = |condition: bool, refusal: Refusal| if condition { Err(refusal) } else { Ok(()) };

    refuse(demands.no_store, Refusal::RequestNoStore)?;
    refuse(status == StatusCode::PARTIAL_CONTENT, Refusal::Partial)?;
    refuse(is_about_the_request(status), Refusal::Status)?;
    // §5.2.2.3: `must-understand` overrides `no-store` in a cache that knows the status.
    refuse(directives.must_understand && status.canonical_reason().is_none(), Refusal::Status)?;
    refuse(directives.no_store && !directives.must_understand, Refusal::NoStore)?;
    refuse(directives.private, Refusal::Private)?;
    refuse(demands.authorized && !shareable, Refusal::Authorization)?;
    refuse(is_event_stream(response), Refusal::EventStream)?;
    refuse(response.contains_key(TRAILER), Refusal::Trailers)?;
    // We write that field ourselves, so the client's request does not tell the variants apart.
    refuse(rules.surrogate && has_member(response, VARY, "x-forwarded-for"), Refusal::Vary)?;
    let variant = Variant::of(request, response).ok_or(Refusal::Vary)?;

    let explicit = explicit_lifetime(response, &directives, timing);
    refuse(explicit.is_none() && !directives.public && !allows_heuristics(status), Refusal::Status)?;
    // A page that starts a session is likely personal, unless the origin says that it keeps.
    let keeps = !directives.no_cache && explicit.is_some_and(|seconds| seconds > 0);
    refuse(sets_cookie && (rules.cookies == CookieRule::Refuse || !keeps), Refusal::SetCookie)?;

    // It would take the place of the copy that the rules keep for everyone else.
    refuse(demands.is_personal() && !keeps && rules.lifetimes.prolong(), Refusal::NoLifetime)?;

    let old_style_no_cache = !response.contains_key(CACHE_CONTROL) && has_member(response, PRAGMA, "no-cache");
    let born = birth(response, timing);
    // The origin has not said that this may be shared, so it is only if nothing about it is personal.
    let is_impersonal =
        !demands.is_personal() && !has_cookie_field && matches!(status.as_u16(), 200 | 203 | 204 | 301 | 308);
    let states_nothing = explicit.is_none() && !directives.no_cache && !old_style_no_cache;
    let imposed =
        rules.lifetimes.forced.or(rules.lifetimes.default.filter(|_| states_nothing)).filter(|_| is_impersonal);
    let said_no_cache = directives.no_cache;
    directives.no_cache &= imposed.is_none();
    let outage_cover = rules.lifetimes.stale_on_error.filter(|_| keeps || is_impersonal);
    directives.stale_if_error = directives.stale_if_error.max(outage_cover);
    let lifetime = match explicit {
        _ if let Some(seconds) = imposed => seconds.saturating_add((timing.sent.millis_since(born) / 1000) as u32),
        _ if directives.no_cache => 0,
        Some(seconds) => seconds,
        None if old_style_no_cache => 0,
        None => heuristic_lifetime(response, timing, rules.heuristic_limit),
    };
    let lifetime = lifetime.min(rules.lifetimes.cap.unwrap_or(u32::MAX));
    let states_longer = !said_no_cache && explicit >= imposed;
    let (stale_while_revalidate, stale_if_error) = (directives.stale_while_revalidate, directives.stale_if_error);
    // §5.2.2.10: `s-maxage` implies `proxy-revalidate`. Origins that pair it with a stale
    // directive mean the latter, which §4.2.4 counts as explicit permission.
    let implied_revalidate = directives.s_maxage.is_some() && stale_while_revalidate.or(stale_if_error).is_none();
    let freshness = Freshness {
        born,
        stale_on_arrival: born.plus_seconds(lifetime.into()) <= timing.sent,
        lifetime,
        stale_while_revalidate: stale_while_revalidate.unwrap_or(0),
        stale_if_error: stale_if_error.unwrap_or(0),
        never_stale: directives.no_cache
            || directives.must_revalidate
            || directives.proxy_revalidate
            || implied_revalidate
            || (stale_if_error == Some(0) && stale_while_revalidate.is_none())
            || (lifetime == 0 && stale_while_revalidate.or(stale_if_error).is_none()),
        immutable: directives.immutable,
        anonymous_only: (imposed.is_some() && !states_longer) || (outage_cover.is_some() && !keeps),
        shareable,
        has_validator: status == StatusCode::OK
            && (response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED)),
    };
    refuse(freshness.useless_from().is_some_and(|end| end <= timing.sent.max(freshness.born)), Refusal::NoLifetime)?;

    let mut withheld = directives.withheld;
    if sets_cookie {
        withheld.extend(COOKIE_FIELDS);
    }
    Ok(Storable { freshness, variant, explicit: explicit.is_some(), withheld })
}

pub fn is_event_stream(response: &HeaderMap) -> bool {
    response.get(CONTENT_TYPE).is_some_and(|value| {
        let (media_type, _) = split_at(value.as_bytes(), b';');
        media_type.eq_ignore_ascii_case(b"text/event-stream")
            || media_type.eq_ignore_ascii_case(b"multipart/x-mixed-replace")
    })
}

/// The errors for which a stale answer may stand in (RFC 5861 §4).
pub fn is_outage(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502 | 503 | 504)
}

/// RFC 9110 §15.1
fn allows_heuristics(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 451 | 501)
}

/// These answer one client's credentials, conditions, range or pace (see also RFC 6585).
pub fn is_about_the_request(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..200 | 304 | 401 | 407 | 408 | 411..=413 | 416 | 417 | 421 | 425 | 426)
        || matches!(status.as_u16(), 428 | 429 | 431 | 511)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Timestamp;
    use crate::testing::fields;

    const REVERSE: Rules =
        Rules { surrogate: true, cookies: CookieRule::Strip, heuristic_limit: 86_400, lifetimes: Lifetimes::NONE };
    const FORWARD: Rules = Rules { surrogate: false, ..REVERSE };
    const TEN_HOURS_AGO: &str = "last-modified: Sat, 10 Jan 1970 14:00:00 GMT";

    fn lifetime(rules: &Rules, request: &str, status: u16, response: &str) -> Result<u32, Refusal> {
        let (request, now) = (fields(request), Timestamp::from_seconds(10 * 86_400));
        let exchange = Exchange {
            request: &request,
            demands: &Demands::of(&request),
            status: StatusCode::from_u16(status).unwrap(),
            response: &fields(response),
            timing: Timing { sent: now, received: now },
        };
        assess(&exchange, rules).map(|storable| storable.freshness.lifetime)
    }

    #[test]
    fn the_origins_directives_decide_the_lifetime() {
        for (response, expected) in [
            ("cache-control: MAX-AGE=60", Ok(60)),
            ("cache-control: max-age=\"60\", x=\"max-age=5\"", Ok(60)),
            ("cache-control: max-age=60, max-age=5", Ok(5)),
            ("cache-control: max-age=5, s-maxage=60", Ok(60)),
            ("cache-control: max-age=60, private=\"x-user\"", Ok(60)),
            ("cache-control: max-age=60, private=\"\"", Err(Refusal::Private)),
            ("cache-control: max-age=60, private=\"content-encoding\"", Err(Refusal::Private)),
            ("cache-control: max-age=60, no-store", Err(Refusal::NoStore)),
            ("cache-control: max-age=60, no-store, must-understand", Ok(60)),
            ("cache-control: max-age=60, no-cache\netag: \"1\"", Ok(0)),
            ("cache-control: private; max-age=0\netag: \"1\"", Err(Refusal::Private)),
            ("cache-control: max-age=60, no-cache; no-store", Err(Refusal::NoStore)),
            ("cache-control: max-age=60, x=\"a; private; b\"", Ok(60)),
            ("cache-control: public; max-age=60", Err(Refusal::NoLifetime)),
            ("cache-control: max-age=soon", Err(Refusal::NoLifetime)),
            ("cache-control: max-age=60\nage: 60", Err(Refusal::NoLifetime)),
            ("cache-control: max-age=60\nvary: accept, *", Err(Refusal::Vary)),
            ("expires: Sun, 11 Jan 1970 00:01:00 GMT", Ok(60)),
            ("expires: 0", Err(Refusal::NoLifetime)),
            ("content-type: text/html", Err(Refusal::NoLifetime)),
        ] {
            assert_eq!(lifetime(&FORWARD, "", 200, response), expected, "{response}");
        }
    }

    #[test]
    fn a_lifetime_is_guessed_only_where_that_is_safe() {
        assert_eq!(lifetime(&FORWARD, "", 200, TEN_HOURS_AGO), Ok(3600));
        assert_eq!(lifetime(&Rules { heuristic_limit: 9, ..FORWARD }, "", 404, TEN_HOURS_AGO), Ok(9));
        assert_eq!(lifetime(&FORWARD, "", 302, TEN_HOURS_AGO), Err(Refusal::Status));
        assert_eq!(lifetime(&FORWARD, "", 200, &format!("{TEN_HOURS_AGO}\npragma: no-cache")), Ok(0));
        assert_eq!(lifetime(&FORWARD, "", 200, &format!("{TEN_HOURS_AGO}\nset-cookie: a=b")), Err(Refusal::SetCookie));
    }

    #[test]
    fn credentials_need_the_origins_leave_and_challenges_are_never_kept() {
        assert_eq!(
            lifetime(&FORWARD, "authorization: x", 200, "cache-control: max-age=9"),
            Err(Refusal::Authorization)
        );
        assert_eq!(lifetime(&FORWARD, "authorization: x", 200, "cache-control: max-age=9, public"), Ok(9));
        assert_eq!(lifetime(&FORWARD, "", 401, "cache-control: max-age=9, public"), Err(Refusal::Status));
    }

    #[test]
    fn targeted_fields_rule_in_reverse_mode_only() {
        for (response, reverse, forward) in [
            ("cdn-cache-control: max-age=60\ncache-control: no-store", Ok(60), Err(Refusal::NoStore)),
            ("cdn-cache-control: private\ncache-control: max-age=5", Err(Refusal::Private), Ok(5)),
            ("cdn-cache-control: max-age=\"60\"\ncache-control: max-age=5", Ok(5), Ok(5)),
            ("surrogate-control: max-age=60+30\ncache-control: max-age=5", Ok(60), Ok(5)),
            ("surrogate-control: max-age=60;other\ncache-control: max-age=5", Ok(5), Ok(5)),
            ("surrogate-control: max-age=60\ncache-control: private", Err(Refusal::Private), Err(Refusal::Private)),
        ] {
            assert_eq!(lifetime(&REVERSE, "", 200, response), reverse, "{response}");
            assert_eq!(lifetime(&FORWARD, "", 200, response), forward, "{response}");
        }
    }
}
