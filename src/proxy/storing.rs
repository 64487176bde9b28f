//! The settings' say on what may be stored of an answer, for whom and for how long. Pure.

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, ETAG, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::request::Ask;
use crate::config::Settings;
use crate::routes::{Route, Routes};
use crate::semantics::caching::storable::{self, CookieRule, Exchange, Lifetimes, Rules, Storable};
use crate::semantics::caching::version::Version;
use crate::semantics::caching::{authorised, guessed};
use crate::semantics::digest::NamedDigest;
use crate::semantics::{Audience, Media, NotStored, Timing};
use crate::telemetry::X_REQUEST_ID;
use crate::upstream::Answer;

/// What is named by its content cannot go out of date.
const LIFETIME_BY_DIGEST: u32 = 365 * 86_400;

/// All that is known of an answer before its body is read.
#[derive(Clone, Copy)]
pub(super) struct Head<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub length: Option<u64>,
    pub timing: Timing,
    /// Those who could have reached the server that it came from.
    pub reach: Audience,
}

impl<'a> Head<'a> {
    pub fn of(answer: &'a Answer) -> Self {
        let reach = Audience::EVERYONE.narrowed_if(answer.loopback_only, Audience::LOOPBACK);
        Self {
            status: answer.head.status,
            headers: &answer.head.headers,
            length: answer.length(),
            timing: answer.timing,
            reach,
        }
    }

    /// As the head of the whole body that it is a part of.
    pub fn of_whole(self) -> Self {
        Self { status: StatusCode::OK, ..self }
    }

    /// The version that its body is of, and which bytes of that it has.
    pub fn version(&self) -> Option<(Version, std::ops::Range<u64>)> {
        Version::carried(self.status, self.headers, self.length)
    }
}

pub(super) struct Storing {
    pub routes: Arc<Routes>,
    rules: Rules,
    /// Seconds of staleness allowed when the origin cannot be reached.
    pub grace: u32,
    pub most_fields: usize,
    pub largest_whole: u64,
    /// `None` if no parts are stored.
    pub largest_in_parts: Option<u64>,
}

impl Storing {
    pub fn new(settings: &Settings, routes: Arc<Routes>, largest_whole: u64, largest_in_parts: u64) -> Self {
        Self {
            routes,
            rules: Rules {
                surrogate: settings.is_reverse(),
                cookies: settings.set_cookie,
                heuristic_limit: settings.heuristic_limit.as_secs() as u32,
                page_heuristic_limit: settings.longest_guess_for_pages().as_secs() as u32,
                lifetimes: Lifetimes::NONE,
            },
            grace: settings.stale_if_unreachable.as_secs() as u32,
            most_fields: settings.max_header_fields.get() as usize,
            largest_whole,
            largest_in_parts: settings.store_parts.then_some(largest_in_parts),
        }
    }

    /// By its head alone. That is all there is to go by for a part, or for a body that is still arriving.
    pub fn assess(&self, ask: &Ask, head: Head<'_>) -> Result<Storable, NotStored> {
        self.assess_body(ask, head, false)
    }

    /// `is_verified` says that the result is only for a whole body that has passed any check of its digest.
    pub fn assess_body(&self, ask: &Ask, head: Head<'_>, is_verified: bool) -> Result<Storable, NotStored> {
        let (route, Head { status, headers: response, timing, reach, .. }) = (ask.route(&self.routes), head);
        if route.cookies.strips_all_set_by(response) {
            let mut headers = response.clone();
            headers.remove(SET_COOKIE);
            let mut storable = self.assess_body(ask, Head { headers: &headers, ..head }, is_verified)?;
            storable.withhold(SET_COOKIE);
            return Ok(storable);
        }
        // Only a cookie that is set again shows that an answer was made with one of those.
        let cookies = if route.cookies.unkeyed.is_empty() { self.rules.cookies } else { CookieRule::Refuse };
        let exchange = Exchange { request: &ask.headers, demands: &ask.demands, status, response, timing };
        let has_digest = is_verified && status == StatusCode::OK && self.digest_for(ask, response).is_some();
        let mut storable = if ask.authorising.is_some() {
            authorised::assess(&exchange, self.rules.surrogate, has_digest)?
        } else {
            let mut lifetimes = route.lifetimes_for(status, response);
            if !lifetimes.any_status && lifetimes.forced.is_none() && !may_guess(route, ask, head) {
                lifetimes.default = None;
                // It would keep such an answer for outages. One with a lifetime of its own may still stand in.
                lifetimes.stale_on_error.take_if(|_| !storable::states_lifetime(&exchange, self.rules.surrogate));
            }
            let is_lasting = has_digest && !may_hold_a_signature(ask.url.query());
            lifetimes.forced = lifetimes.forced.or(is_lasting.then_some(LIFETIME_BY_DIGEST));
            let mut storable = storable::assess(&exchange, &Rules { lifetimes, cookies, ..self.rules })?;
            storable.freshness.immutable |= is_lasting;
            let is_guessed = route.compares_guests && storable.audience().is_within(Audience::ANONYMOUS);
            if is_guessed && !route.has_static_files && Media::of(response) == Media::Page {
                storable.variant.narrow_for_a_guess(&ask.headers, response);
            }
            storable
        };
        storable.narrow_audience(reach);
        if echoes_request_id(ask, response) {
            storable.withhold(X_REQUEST_ID);
        }
        if ask.demands.revalidates {
            storable.variant.add_kind(&ask.headers, status, response);
        }
        Ok(storable)
    }

    /// The digest that the body of `response` must have, if its route says that its URL names one.
    pub fn digest_for(&self, ask: &Ask, response: &HeaderMap) -> Option<NamedDigest> {
        ask.route(&self.routes).digest_in(ask.url.path()).filter(|_| !response.contains_key(CONTENT_ENCODING))
    }

    /// Whether other bytes that have the validator of `response` would belong with its own. A digest in the URL says
    /// nothing of a part, and a date does not tell one client's bytes from another's.
    pub fn may_join(&self, ask: &Ask, response: &HeaderMap) -> bool {
        self.largest_in_parts.is_some() && (ask.authorising.is_none() || response.contains_key(ETAG))
    }
}

fn echoes_request_id(ask: &Ask, response: &HeaderMap) -> bool {
    let sent = || ask.story.as_ref().and_then(|story| story.id()).or(ask.headers.get(X_REQUEST_ID).map(AsRef::as_ref));
    response.get_all(X_REQUEST_ID).iter().any(|id| sent() == Some(id.as_bytes()))
}

/// Whether the route's `default_ttl` is meant for an answer of this kind.
fn may_guess(route: &Route, ask: &Ask, Head { status, headers, .. }: Head<'_>) -> bool {
    match (route.compares_guests, route.has_static_files) {
        (false, _) => true,
        (true, true) => guessed::is_file(status, headers),
        (true, false) => guessed::is_for_reading(&ask.headers, ask.url.query().is_some(), status, headers),
    }
}

/// A route cannot list every name that a signature has. `ns` is how containerd tells a mirror which registry it means.
fn may_hold_a_signature(query: Option<&str>) -> bool {
    query.is_some_and(|query| query.split('&').any(|parameter| !parameter.starts_with("ns=")))
}
