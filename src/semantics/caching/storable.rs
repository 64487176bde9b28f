//! Whether a shared cache may store a response, and what of it (RFC 9111 §3).

use http::header::{AGE, CACHE_CONTROL, CONTENT_TYPE, EXPIRES, PRAGMA, SET_COOKIE, TRAILER, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::audience::Audience;
use super::demands::Demands;
use super::freshness::{Freshness, Timing, birth, explicit_lifetime, heuristic_lifetime, shared_lifetime};
use super::not_stored::NotStored;
pub use super::rules::{CookieRule, Lifetimes, Overrule, Rules};
use super::validators;
use super::vary::Variant;
use crate::semantics::fields::directives::Directives;
pub use crate::semantics::fields::directives::SURROGATE_CONTROL;
use crate::semantics::fields::media::Media;
use crate::semantics::fields::{cap_seconds, has_member, split_at};
use crate::semantics::{location, signed_url};

const COOKIE_FIELDS: [HeaderName; 2] = [SET_COOKIE, HeaderName::from_static("set-cookie2")];
/// A lifetime of up to an hour is what many hosts give to everything, so it says nothing of one file.
const LONGEST_BLANKET_LIFETIME: u32 = 3600;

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
    pub(super) audience: Audience,
    pub variant: Variant,
    /// The origin gave the lifetime; it is not a guess.
    pub explicit: bool,
    /// Fields for the client whose request was forwarded, and for nobody else.
    pub(super) withheld: Vec<HeaderName>,
}

impl Storable {
    pub fn audience(&self) -> Audience {
        self.audience
    }

    pub fn narrow_audience(&mut self, to: Audience) {
        self.audience = self.audience.narrowed(to);
    }

    /// This field is for the client whose request was forwarded.
    pub fn withhold(&mut self, name: HeaderName) {
        self.withheld.push(name);
    }

    pub fn withholds(&self, name: &HeaderName) -> bool {
        name == AGE || self.withheld.contains(name)
    }
}

/// An answer to a request that may identify someone is stored only if the origin gave it a lifetime. Any other
/// that is stored without one is kept from such requests.
pub fn assess(exchange: &Exchange<'_>, rules: &Rules) -> Result<Storable, NotStored> {
    let (directives, lifetimes) = (Directives::of(exchange.response, rules.surrogate), &rules.lifetimes);
    let is_overruled = lifetimes.overrule.covers(&directives)
        && lifetimes.forced.or(lifetimes.default).is_some()
        && lifetimes.may_prolong(exchange.status)
        && !exchange.demands.is_personal();
    // It is then checked on each use, so the origin still has its say.
    let is_public_file = || {
        Overrule { no_store: true, ..Overrule::NOTHING }.covers(&directives)
            && is_versioned_file(exchange)
            && !exchange.demands.is_personal()
    };
    if !(is_overruled || is_public_file()) {
        return assess_under(directives, exchange, rules);
    }
    // The rest of what it says of its lifetime is for older caches, and means the same.
    let mut response = exchange.response.clone();
    [CACHE_CONTROL, EXPIRES, PRAGMA].into_iter().for_each(|name| drop(response.remove(name)));
    let directives = Directives { withheld: directives.withheld, ..Directives::default() };
    let rules = Rules { cookies: CookieRule::Refuse, ..*rules };
    assess_under(directives, &Exchange { response: &response, ..*exchange }, &rules)
}

pub fn states_lifetime(&Exchange { response, timing, .. }: &Exchange<'_>, surrogate: bool) -> bool {
    shared_lifetime(response, &Directives::of(response, surrogate), timing).is_some()
}

fn assess_under(directives: Directives, exchange: &Exchange<'_>, rules: &Rules) -> Result<Storable, NotStored> {
    let &Exchange { request, demands, status, response, timing } = exchange;
    let media = Media::of(response);
    let refuse = |condition: bool, not_stored: NotStored| if condition { Err(not_stored) } else { Ok(()) };

    refuse(demands.no_store, NotStored::RequestNoStore)?;
    refuse(status == StatusCode::PARTIAL_CONTENT, NotStored::Partial)?;
    refuse(is_about_the_request(status), NotStored::Status)?;
    // §5.2.2.3: `must-understand` overrides `no-store` in a cache that knows the status.
    refuse(directives.must_understand && status.canonical_reason().is_none(), NotStored::Status)?;
    refuse(directives.no_store && !directives.must_understand, NotStored::NoStore)?;
    refuse(directives.private, NotStored::Private)?;
    refuse(media == Media::EventStream, NotStored::EventStream)?;
    let stated = shared_lifetime(response, &directives, timing);
    let is_shared = stated.is_some();
    refuse(demands.has_authorization && !(is_shared && directives.allows_credentials()), NotStored::Authorization)?;
    refuse(response.contains_key(TRAILER), NotStored::Trailers)?;
    // We write that field ourselves, so the client's request does not tell the variants apart.
    refuse(rules.surrogate && has_member(response, VARY, "x-forwarded-for"), NotStored::Vary)?;
    let variant = Variant::of(request, response).ok_or(NotStored::Vary)?;

    let explicit = explicit_lifetime(response, &directives, timing);
    let needs_lifetime = !directives.public && !allows_heuristics(status) && !rules.lifetimes.any_status;
    // A build needs to be told where a file is, and that one is missing, as much as it needs the file.
    let is_for_outages = rules.lifetimes.for_outages
        && !demands.is_personal()
        && (location::is_redirect(status) || matches!(status.as_u16(), 200 | 404 | 410));
    let has_no_lifetime = explicit.is_none() && needs_lifetime;
    refuse(has_no_lifetime && !is_for_outages, NotStored::Status)?;
    let sets_cookie = COOKIE_FIELDS.iter().any(|name| response.contains_key(name));
    // CDNs put their own cookies on files.
    let is_file = rules.lifetimes.for_files && is_for_outages && status == StatusCode::OK && media != Media::Page;
    let may_be_kept = || match rules.cookies {
        CookieRule::Auto => (is_shared || is_file) && !may_depend_on_its_cookie(response, &directives, media),
        CookieRule::Strip => is_shared || is_file,
        CookieRule::Refuse => false,
        CookieRule::Store => true,
    };
    refuse(sets_cookie && !may_be_kept(), NotStored::SetCookie)?;

    // Rules prolong only what is anonymous. A personal answer that the origin does not share is judged as an
    // anonymous one would be, so that it is refused for its cookie only if that is the sole reason.
    let may_prolong = !(sets_cookie || (demands.is_personal() && is_shared));
    let (freshness, audience) = terms(exchange, rules, &directives, media, may_prolong);
    let freshness = match signed_url::seconds_left(status, response, timing.date()) {
        _ if has_no_lifetime => freshness.limited(0, timing.received),
        Some(left) => freshness.within_signature(left, timing.received),
        None => freshness,
    };
    let Lifetimes { revalidate, forced, default, .. } = rules.lifetimes;
    let is_revalidated = revalidate && forced.is_none() && (freshness.has_validator || default.is_none());
    let is_said_to_last = |seconds| directives.immutable || seconds > LONGEST_BLANKET_LIFETIME;
    let freshness = match is_revalidated {
        true if is_versioned_file(exchange) && stated.is_some_and(is_said_to_last) => {
            Freshness { immutable: true, ..freshness }
        }
        true => freshness.waived(timing.received),
        false => freshness,
    };
    let freshness = Freshness { kept_for_outages: is_for_outages, ..freshness };
    refuse(freshness.useless_from().is_some_and(|end| end <= timing.sent.max(freshness.born)), NotStored::NoLifetime)?;
    refuse(demands.has_token && !is_shared, NotStored::Token)?;
    refuse(demands.has_cookie && !is_shared, NotStored::Cookie)?;

    let mut withheld = directives.withheld;
    if sets_cookie && rules.cookies != CookieRule::Store {
        withheld.extend(COOKIE_FIELDS);
    }
    Ok(Storable { freshness, audience, variant, explicit: explicit.is_some(), withheld })
}

/// A page under a file's name is more likely an error or a login form.
fn is_versioned_file(&Exchange { demands, status, response, .. }: &Exchange<'_>) -> bool {
    let is_html = |media: &HeaderValue| split_at(media.as_bytes(), b';').0.eq_ignore_ascii_case(b"text/html");
    demands.is_versioned && status == StatusCode::OK && !response.get(CONTENT_TYPE).is_some_and(is_html)
}

/// A form's token, for one, is useless without the cookie that came with it.
fn may_depend_on_its_cookie(response: &HeaderMap, directives: &Directives, media: Media) -> bool {
    let is_for_shared_caches = directives.public || directives.s_maxage.is_some() || directives.targeted;
    has_member(response, VARY, "cookie") || (media == Media::Page && !is_for_shared_caches)
}

/// For how long it may be used, and for whom.
fn terms(
    exchange: &Exchange<'_>,
    rules: &Rules,
    directives: &Directives,
    media: Media,
    may_prolong: bool,
) -> (Freshness, Audience) {
    let (&Exchange { status, response, timing, .. }, lifetimes) = (exchange, &rules.lifetimes);
    let (explicit, shared) =
        (explicit_lifetime(response, directives, timing), shared_lifetime(response, directives, timing));
    let old_style_no_cache = !response.contains_key(CACHE_CONTROL) && has_member(response, PRAGMA, "no-cache");
    let states_nothing = explicit.is_none() && !directives.no_cache && !old_style_no_cache;
    let may_prolong = may_prolong && lifetimes.may_prolong(status);
    let imposed = lifetimes.forced.or(lifetimes.default.filter(|_| states_nothing)).filter(|_| may_prolong);
    let own_lifetime = match explicit {
        _ if directives.no_cache => 0,
        Some(seconds) => seconds,
        None if old_style_no_cache => 0,
        None if media == Media::Page => heuristic_lifetime(response, timing, rules.page_heuristic_limit),
        None => heuristic_lifetime(response, timing, rules.heuristic_limit),
    };

    // The operator's lifetimes run from the answer's arrival, however slow or old it was.
    let mut born = birth(response, timing);
    let age = cap_seconds(timing.received.millis_since(born) as u64 / 1000);
    let cap = lifetimes.cap.unwrap_or(u32::MAX);
    let lifetime = match imposed {
        Some(seconds) => {
            born = timing.received.plus_seconds(-i64::from(age));
            seconds.min(cap).saturating_add(age)
        }
        None if cap == 0 => 0,
        None => own_lifetime.min(cap.saturating_add(age)),
    };
    let is_imposed_zero = imposed.is_some_and(|seconds| seconds.min(cap) == 0);

    let by_rule = |seconds: Option<u32>| seconds.filter(|_| shared.is_some() || may_prolong);
    let stale_while_revalidate = directives.stale_while_revalidate.max(by_rule(lifetimes.stale_while_revalidate));
    let stale_if_error = directives.stale_if_error.max(by_rule(lifetimes.stale_on_error));
    let has_stale_use = stale_while_revalidate.or(stale_if_error).is_some();
    let audience = Audience::EVERYONE
        .narrowed_if(!directives.allows_credentials(), Audience::WITHOUT_AUTHORIZATION)
        .narrowed_if(shared.is_none() || shared < imposed, Audience::ANONYMOUS);
    let freshness = Freshness {
        born,
        stale_on_arrival: is_imposed_zero || born.plus_seconds(lifetime.into()) <= timing.sent,
        lifetime,
        stale_while_revalidate: stale_while_revalidate.unwrap_or(0),
        stale_if_error: stale_if_error.unwrap_or(0),
        never_stale: (directives.no_cache && imposed.is_none())
            || directives.must_revalidate
            || directives.proxy_revalidate
            || (stale_if_error == Some(0) && stale_while_revalidate.is_none())
            // §5.2.2.10: `s-maxage` implies `proxy-revalidate`. Origins that pair it with a stale
            // directive mean the latter, which §4.2.4 counts as explicit permission.
            || (!has_stale_use && (lifetime == 0 || directives.s_maxage.is_some())),
        immutable: directives.immutable,
        kept_for_outages: false,
        lifetime_waived: false,
        checked: 0,
        has_validator: status == StatusCode::OK && validators::can_be_revalidated(response),
    };
    (freshness, audience)
}

pub fn is_event_stream(response: &HeaderMap) -> bool {
    Media::of(response) == Media::EventStream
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
    use crate::support::clock::Timestamp;
    use crate::support::testing::fields;

    const REVERSE: Rules = Rules {
        surrogate: true,
        cookies: CookieRule::Auto,
        heuristic_limit: 86_400,
        page_heuristic_limit: 86_400,
        lifetimes: Lifetimes::NONE,
    };
    const FORWARD: Rules = Rules { surrogate: false, ..REVERSE };
    const TEN_HOURS_AGO: &str = "last-modified: Mon, 10 Jan 2000 14:00:00 GMT";

    fn lifetime(rules: &Rules, request: &str, status: u16, response: &str) -> Result<u32, NotStored> {
        let (request, now) = (fields(request), Timestamp::from_seconds(947_548_800));
        let exchange = Exchange {
            request: &request,
            demands: &Demands::of(&request),
            status: StatusCode::from_u16(status).unwrap(),
            response: &fields(response),
            timing: Timing::at(now),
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
            ("cache-control: max-age=60, private=\"\"", Err(NotStored::Private)),
            ("cache-control: max-age=60, private=\"content-encoding\"", Err(NotStored::Private)),
            ("cache-control: max-age=60, no-store", Err(NotStored::NoStore)),
            ("cache-control: max-age=60, no-store, must-understand", Ok(60)),
            ("cache-control: max-age=60, no-cache\netag: \"1\"", Ok(0)),
            ("cache-control: private; max-age=0\netag: \"1\"", Err(NotStored::Private)),
            ("cache-control: max-age=60, no-cache; no-store", Err(NotStored::NoStore)),
            ("cache-control: max-age=60, x=\"a; private; b\"", Ok(60)),
            ("cache-control: public; max-age=60", Err(NotStored::NoLifetime)),
            ("cache-control: max-age=soon", Err(NotStored::NoLifetime)),
            ("cache-control: max-age=60\nage: 60", Err(NotStored::NoLifetime)),
            ("cache-control: max-age=60\nvary: accept, *", Err(NotStored::Vary)),
            ("expires: Tue, 11 Jan 2000 00:01:00 GMT", Ok(60)),
            ("expires: 0", Err(NotStored::NoLifetime)),
            ("content-type: text/html", Err(NotStored::NoLifetime)),
        ] {
            assert_eq!(lifetime(&FORWARD, "", 200, response), expected, "{response}");
        }
    }

    #[test]
    fn a_lifetime_is_guessed_only_where_that_is_safe() {
        assert_eq!(lifetime(&FORWARD, "", 200, TEN_HOURS_AGO), Ok(3600));
        assert_eq!(lifetime(&Rules { page_heuristic_limit: 9, ..FORWARD }, "", 404, TEN_HOURS_AGO), Ok(9));
        assert_eq!(lifetime(&FORWARD, "", 302, TEN_HOURS_AGO), Err(NotStored::Status));
        assert_eq!(lifetime(&FORWARD, "", 200, &format!("{TEN_HOURS_AGO}\npragma: no-cache")), Ok(0));
        assert_eq!(
            lifetime(&FORWARD, "", 200, &format!("{TEN_HOURS_AGO}\nset-cookie: a=b")),
            Err(NotStored::SetCookie)
        );
    }

    #[test]
    fn credentials_need_the_origins_leave_and_challenges_are_never_kept() {
        assert_eq!(
            lifetime(&FORWARD, "authorization: x", 200, "cache-control: max-age=9"),
            Err(NotStored::Authorization)
        );
        assert_eq!(lifetime(&FORWARD, "authorization: x", 200, "cache-control: max-age=9, public"), Ok(9));
        assert_eq!(lifetime(&FORWARD, "", 401, "cache-control: max-age=9, public"), Err(NotStored::Status));
    }

    #[test]
    fn targeted_fields_rule_in_reverse_mode_only() {
        for (response, reverse, forward) in [
            ("cdn-cache-control: max-age=60\ncache-control: no-store", Ok(60), Err(NotStored::NoStore)),
            ("cdn-cache-control: private\ncache-control: max-age=5", Err(NotStored::Private), Ok(5)),
            ("cdn-cache-control: max-age=\"60\"\ncache-control: max-age=5", Ok(5), Ok(5)),
            ("surrogate-control: max-age=60+30\ncache-control: max-age=5", Ok(60), Ok(5)),
            ("surrogate-control: max-age=60;other\ncache-control: max-age=5", Ok(5), Ok(5)),
            ("surrogate-control: max-age=60\ncache-control: private", Err(NotStored::Private), Err(NotStored::Private)),
        ] {
            assert_eq!(lifetime(&REVERSE, "", 200, response), reverse, "{response}");
            assert_eq!(lifetime(&FORWARD, "", 200, response), forward, "{response}");
        }
    }
}
