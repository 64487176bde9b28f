//! The routes with `compare_guests`, where a lifetime is Tenure's guess and so is which cookies matter.
//!
//! A request arrives here as a guest's, with its unknown cookies and its tracking parameters withheld. It stays one only
//! if a copy may answer it, or its answer is likely to be stored. Any other goes to the origin as it was sent, and that
//! answer is never stored. So what is compared with a copy is an answer that its client was waiting for anyway.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{ACCEPT_LANGUAGE, COOKIE, LOCATION};
use http::{HeaderMap, Method, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::evidence::CookieEvidence;
use super::likeness::are_alike;
use super::trust::{Blame, Cookies, Guest, MOST_COOKIES, Prospect, SharedCopy, Trust};
use crate::advice::Difference;
use crate::proxy::answer::body::Body;
use crate::proxy::answer::digest::Digest;
use crate::proxy::answer::{Reason, Served};
use crate::proxy::miss::not_cached;
use crate::proxy::pass::Bypass;
use crate::proxy::request::{Ask, Purpose};
use crate::proxy::storing::Head;
use crate::proxy::{Proxy, Services};
use crate::routes::Route;
use crate::semantics::cache_status::Forward;
use crate::semantics::caching::guessed::is_file;
use crate::semantics::fields::identity::cookie_name;
use crate::semantics::fields::request_kind::RequestKind;
use crate::semantics::fields::split_at;
use crate::semantics::{Audience, Coding, NotStored, Outage, Timing};
use crate::store::{Description, Object, decode};
use crate::telemetry::Outcome;

const LARGEST_COMPARED: u64 = 1 << 20;
/// Each holds a body until it has all come.
const MOST_COMPARISONS: usize = 8;
/// As many again may wait this long for a copy to be compared with, if they are small.
const LONGEST_WAIT_MILLIS: i64 = 60_000;
const LARGEST_WAITING: usize = 256 << 10;
/// What gzip makes of nothing.
const LONGEST_CODED_BLANK: u64 = 20;

pub(in crate::proxy) struct Guard {
    trust: Trust,
    comparisons: Arc<Semaphore>,
    /// Answers that came before there was a copy.
    waiting: Mutex<VecDeque<OwnAnswer>>,
}

impl Default for Guard {
    fn default() -> Self {
        let comparisons = Arc::new(Semaphore::new(MOST_COMPARISONS));
        Self { trust: Trust::default(), comparisons, waiting: Mutex::default() }
    }
}

/// What one guest was given for a request as it was sent.
struct OwnAnswer {
    ask: Ask,
    head: Response<()>,
    /// `None` if it was too large to keep.
    body: Option<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Plan {
    AsGuest,
    /// As it was sent, and its answer is compared with the guests' copy.
    Compare,
    AsSent(NotStored),
}

impl Guard {
    /// A login may change nothing on one page and everything on the next, so no comparison clears it.
    fn cookies(&self, guest: &Guest<'_>, evidence: &CookieEvidence, now: Duration) -> Cookies {
        let has_login = guest.cookies.iter().any(|cookie| evidence.may_be_login(guest.url, cookie_name(cookie), now));
        if has_login || guest.cookies.len() > MOST_COOKIES { Cookies::Matter } else { self.trust.cookies(guest, now) }
    }
}

fn guest<'a>(ask: &'a Ask, route: &'a Route) -> Guest<'a> {
    let cookies = route.cookies.unknown_in(ask.withheld_cookies()).take(MOST_COOKIES + 1).collect();
    Guest { url: &ask.url, kind: RequestKind::of(&ask.headers), traits: ask.traits(), cookies }
}

fn shared(copy: &Object) -> SharedCopy {
    let Description { made_for, variant, freshness, .. } = &copy.description;
    let id = || foldhash::fast::FixedState::default().hash_one((variant, freshness.born.0)) as u32;
    let varies_by_language = variant.names().any(|name| name == ACCEPT_LANGUAGE);
    SharedCopy { made_for: *made_for, id: made_for.map_or_else(id, |_| 0), varies_by_language }
}

impl Proxy {
    /// Whether a fresh copy may answer a request on a route that compares guests.
    pub(in crate::proxy) fn guard_allows(&self, ask: &Ask, copy: &Object, now: Duration) -> bool {
        !is_blank(copy) && self.plan_with(ask, copy, now) == Plan::AsGuest
    }

    fn plan_with(&self, ask: &Ask, copy: &Object, now: Duration) -> Plan {
        let (route, guard, description) = (ask.route(&self.routes), &self.services.guard, &copy.description);
        let has_cookies = || route.cookies.unknown_in(ask.withheld_cookies()).next().is_some();
        let is_guessed_page = description.variant.is_guessed();
        if route.has_static_files {
            let is_for_anyone = !has_cookies() || is_file(description.status, &description.headers());
            return if is_for_anyone { Plan::AsGuest } else { Plan::AsSent(NotStored::Cookie) };
        }
        let is_for_guests = || {
            description.audience().is_within(Audience::ANONYMOUS) || description.variant.names().any(|it| it == COOKIE)
        };
        if !(is_guessed_page || (is_for_guests() && has_cookies())) {
            return Plan::AsGuest;
        }
        let guest = guest(ask, route);
        let has_text = ask.method == Method::GET && copy.length().is_some_and(|length| length <= LARGEST_COMPARED);
        match guard.cookies(&guest, &self.services.cookie_evidence, now) {
            _ if guard.trust.is_unshared(&guest, now) => Plan::AsSent(NotStored::Differs),
            Cookies::Harmless if !(has_text && guard.trust.is_due(&guest, shared(copy), now)) => Plan::AsGuest,
            Cookies::Harmless if ask.is_ranged() => Plan::AsSent(NotStored::AsSent),
            Cookies::Harmless => Plan::Compare,
            Cookies::Untested if has_text && is_comparable(ask) => Plan::Compare,
            Cookies::Untested | Cookies::Matter => Plan::AsSent(NotStored::Cookie),
        }
    }

    /// For when there is no fresh copy. A first request is not risked without its cookies or its query: to ask again with
    /// them would use up a link that works once.
    fn plan_without(&self, ask: &Ask, guest: &Guest<'_>, has_been_stored: bool, now: Duration) -> Plan {
        let guard = &self.services.guard;
        let prospect = guard.trust.prospect(guest, now).or(has_been_stored.then_some(Prospect::Storable));
        let cookies = match ask.route(&self.routes).has_static_files {
            true => Cookies::Harmless,
            false => guard.cookies(guest, &self.services.cookie_evidence, now),
        };
        match (cookies, prospect) {
            _ if guard.trust.is_unshared(guest, now) => Plan::AsSent(NotStored::Differs),
            _ if ask.withheld.is_none() => Plan::AsGuest,
            _ if ask.demands.is_personal() || ask.demands.no_store => Plan::AsSent(NotStored::AsSent),
            _ if ask.method == Method::HEAD && !has_been_stored => Plan::AsSent(NotStored::AsSent),
            (Cookies::Harmless, Some(Prospect::Storable)) => Plan::AsGuest,
            (Cookies::Harmless, None) if !may_have_lost_something(ask, guest) => Plan::AsGuest,
            (Cookies::Harmless, None)
                if ask.dropped_query.is_none() && guard.trust.has_storable_neighbours(guest, now) =>
            {
                Plan::AsGuest
            }
            (Cookies::Harmless, _) => Plan::AsSent(NotStored::AsSent),
            (Cookies::Untested, Some(Prospect::Storable)) if is_comparable(ask) => Plan::Compare,
            (Cookies::Untested | Cookies::Matter, _) => Plan::AsSent(NotStored::Cookie),
        }
    }

    /// Answers a request that memory has not. `as_sent` is given the request that the origin saw, if that was another.
    pub(in crate::proxy) async fn guarded_miss(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        as_sent: &OnceLock<Arc<Ask>>,
    ) -> Served {
        let (store, trust, now) = (&self.services.store, &self.services.guard.trust, self.services.clock.uptime());
        let (route, query) = (ask.route(&self.routes), ask.query());
        let (guest, mut copy) = (guest(ask, route), store.find(&query));
        if !guest.cookies.is_empty() {
            let waiting = std::mem::take(&mut *self.services.guard.waiting.lock());
            let is_recent = |answer: &OwnAnswer| ask.arrived.millis_since(answer.ask.arrived) < LONGEST_WAIT_MILLIS;
            waiting.into_iter().filter(is_recent).for_each(|answer| self.conclude(answer));
        }
        if copy.take_if(|copy| is_blank(copy)).is_some() {
            store.invalidate(&ask.url, false);
        }
        let has_been_stored = copy.is_some() || store.has_on_disk(query.key);
        let fresh = copy.filter(|copy| query.finds_fresh(copy));
        let mut plan = match &fresh {
            Some(copy) => self.plan_with(ask, copy, now),
            None => self.plan_without(ask, &guest, has_been_stored, now),
        };
        let mut has_copy = fresh.is_some();
        if plan == Plan::AsGuest {
            let Some(served) = self.ask_as_guest(ask, &guest, now).await else {
                return self.ask_for_own(ask, Plan::AsSent(NotStored::AsSent), has_been_stored, as_sent).await;
            };
            let unchecked = self.unchecked_copy(ask, &served).filter(|_| !has_copy);
            (plan, has_copy) = (unchecked.map_or(plan, |copy| self.plan_with(ask, &copy, now)), true);
            if plan == Plan::AsGuest {
                return served;
            }
        }
        if plan == Plan::Compare && !ask.demands.only_if_cached {
            trust.begin_comparing(&guest, now);
            if !has_copy && self.cache.fetch_in_background(ask, Purpose::Background, None) {
                // Until a copy shows otherwise, or each request would be sent twice.
                trust.note_prospect(&guest, Prospect::UnstorableForGuests, now);
            }
        }
        self.ask_for_own(ask, plan, has_been_stored || has_copy, as_sent).await
    }

    /// The copy that `served` is from, if that came from the disk, from a peer or out of date, and may be another guest's.
    fn unchecked_copy(&self, ask: &Ask, served: &Served) -> Option<Arc<Object>> {
        let (store, report) = (&self.services.store, &served.report);
        let is_from_copy = matches!(report.outcome, Outcome::Hit | Outcome::Revalidated | Outcome::Miss)
            || report.reason == Some(Reason::StaleWhileRevalidate);
        let copy = is_from_copy.then(|| store.find(&ask.query()).or_else(|| store.arriving_for(&ask.query())))??;
        let is_its_own = report.outcome == Outcome::Miss && copy.description.made_for.is_some();
        (copy.description.variant.is_guessed() && !is_its_own).then_some(copy)
    }

    /// Has the origin answer this guest alone.
    async fn ask_for_own(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        plan: Plan,
        has_been_stored: bool,
        as_sent: &OnceLock<Arc<Ask>>,
    ) -> Served {
        let Services { guard, cookie_evidence, clock, .. } = &self.services;
        let (guest, trust, now) = (guest(ask, ask.route(&self.routes)), &guard.trust, clock.uptime());
        let (why, sent) = match plan {
            _ if ask.demands.only_if_cached => return not_cached(),
            Plan::AsSent(why) => (why, ask.as_sent(&self.routes)),
            Plan::Compare | Plan::AsGuest => (NotStored::Compared, ask.for_comparison(&self.routes)),
        };
        let Some(sent) = sent.map(Arc::new) else { return self.cache.miss(ask).await };
        let served = self.pass(&sent, None, Bypass(Forward::Bypass, why)).await;
        let cookies = guard.cookies(&guest, cookie_evidence, now);
        // Nothing can be compared during an outage, so only what is known to differ is kept from the stale copy.
        if served.outage().is_some() && has_been_stored && why != NotStored::Differs && cookies != Cookies::Matter {
            if plan == Plan::Compare {
                trust.note_prospect(&guest, Prospect::Storable, now);
            }
            let standing_in = self.cache.miss(ask).await;
            // The origin may be failing for this guest's cookies alone.
            let is_copy = matches!(standing_in.report.outcome, Outcome::Hit | Outcome::Stale);
            return if is_copy || plan == Plan::Compare { standing_in } else { served };
        }
        let _ = as_sent.set(sent);
        self.note_prospect(ask, &guest, &served, now);
        let is_first_sight = plan == Plan::AsSent(NotStored::Cookie)
            && !has_been_stored
            && is_comparable(ask)
            && trust.prospect(&guest, now) == Some(Prospect::Storable)
            && cookies == Cookies::Untested;
        if plan == Plan::Compare || is_first_sight { self.comparing(ask, served) } else { served }
    }

    /// `None` if the answer shows that the request should have gone as it was sent.
    async fn ask_as_guest(&self, ask: &Arc<Ask>, guest: &Guest<'_>, now: Duration) -> Option<Served> {
        let (served, trust) = (self.cache.miss(ask).await, &self.services.guard.trust);
        let (status, headers) = (served.response.status(), served.response.headers());
        let is_no_file = ask.route(&self.routes).has_static_files
            && !guest.cookies.is_empty()
            && !matches!(status, StatusCode::NOT_MODIFIED | StatusCode::RANGE_NOT_SATISFIABLE)
            && !is_file(status, headers);
        let is_refused = served.report.not_stored().is_some_and(|why| why.is_lasting() && why != NotStored::TooLarge);
        if served.outage().is_some() || ask.demands.is_personal() {
            return Some(served);
        }
        if is_no_file || is_refused {
            trust.note_prospect(guest, Prospect::UnstorableForGuests, now);
            return (!may_have_lost_something(ask, guest)).then_some(served);
        }
        if matches!(served.report.outcome, Outcome::Miss | Outcome::Revalidated) {
            trust.note_prospect(guest, Prospect::Storable, now);
        }
        Some(served)
    }

    /// Notes whether such an answer would be stored, if a guest were given it.
    fn note_prospect(&self, ask: &Ask, guest: &Guest<'_>, served: &Served, now: Duration) {
        let (trust, headers) = (&self.services.guard.trust, served.response.headers());
        let status = match served.response.status() {
            _ if served.outage().is_some() || ask.demands.is_personal() || ask.demands.no_store => return,
            _ if trust.prospect(guest, now) == Some(Prospect::UnstorableForGuests) => return,
            StatusCode::NOT_MODIFIED => return,
            StatusCode::PARTIAL_CONTENT => StatusCode::OK,
            status => status,
        };
        let is_storable = self.would_store(ask, status, headers)
            && (!ask.route(&self.routes).has_static_files || is_file(status, headers));
        trust.note_prospect(guest, if is_storable { Prospect::Storable } else { Prospect::Unstorable }, now);
    }

    fn would_store(&self, ask: &Ask, status: StatusCode, headers: &HeaderMap) -> bool {
        let clock = &self.services.clock;
        let timing = Timing { sent: ask.arrived, received: clock.timestamp(), clock_ahead: clock.ahead() };
        self.storing.assess(ask, Head { status, headers, length: None, timing, reach: Audience::EVERYONE }).is_ok()
    }

    /// Has the answer compared with the guests' copy, just before its last bytes are sent.
    fn comparing(self: &Arc<Self>, ask: &Arc<Ask>, served: Served) -> Served {
        let (guard, response) = (&self.services.guard, &served.response);
        let says_nothing = Outage::of_status(response.status()).is_some()
            || matches!(response.status().as_u16(), 304 | 408 | 412 | 429 | 500..);
        let Some(turn) = guard.comparisons.clone().try_acquire_owned().ok().filter(|_| !says_nothing) else {
            guard.trust.end_comparing(&guest(ask, ask.route(&self.routes)), self.services.clock.uptime());
            return served;
        };
        let mut head = Response::new(());
        (*head.status_mut(), *head.headers_mut()) = (response.status(), response.headers().clone());
        let Some(mut ask) = ask.derive(Purpose::Client, None, &self.routes) else { return served };
        // They would hold on to the client's connection.
        ask.extensions.clear();
        let proxy = self.clone();
        let conclude = move |body| {
            proxy.conclude(OwnAnswer { ask, head, body });
            drop(turn);
        };
        if response.body().is_end_stream() {
            conclude(Some(Vec::new()));
            return served;
        }
        let digest = Digest::keeping(LARGEST_COMPARED as usize, conclude);
        Served { response: served.response.map(|body| Body::Digested(Box::new((body, digest)))), ..served }
    }

    fn conclude(&self, answer: OwnAnswer) {
        if !self.compare(&answer) && answer.body.as_ref().is_some_and(|body| body.len() <= LARGEST_WAITING) {
            let mut waiting = self.services.guard.waiting.lock();
            waiting.push_front(answer);
            waiting.truncate(MOST_COMPARISONS);
        }
    }

    /// False if there is no copy to compare it with yet.
    fn compare(&self, OwnAnswer { ask, head, body }: &OwnAnswer) -> bool {
        let (store, trust, now) = (&self.services.store, &self.services.guard.trust, self.services.clock.uptime());
        let (guest, query) = (guest(ask, ask.route(&self.routes)), ask.query());
        trust.end_comparing(&guest, now);
        let Some(copy) = store.find(&query) else { return false };
        let is_current = copy.freshness().ttl(ask.arrived) > 0;
        if is_current {
            trust.note_prospect(&guest, Prospect::Storable, now);
        }
        let Some(guests) = text_of(&copy) else { return false };
        let visitors = body.clone().and_then(|body| decode(body, Coding::of(head.headers())?, LARGEST_COMPARED).ok());
        let values = guest.cookies.iter().filter_map(|cookie| split_at(cookie, b'=').1);
        // An origin that keeps the page private for these cookies has said that they matter.
        if (guest.cookies.is_empty() || self.would_store(ask, head.status(), head.headers()))
            && head.status() == copy.description.status
            && head.headers().get(LOCATION) == copy.description.headers().get(LOCATION)
            && visitors.is_some_and(|visitors| are_alike(&guests, &visitors, values))
        {
            trust.note_alike(&guest, shared(&copy), now);
            return true;
        }
        if !is_current {
            return false;
        }
        let blame = trust.note_unlike(&guest, shared(&copy), now);
        if !matches!(blame, Blame::Cookies(_)) {
            store.invalidate(&ask.url, false);
        }
        let difference = match blame {
            Blame::Cookies(names) => Difference::new(&ask.url, &names),
            Blame::Guests => Difference::new(&ask.url, &[]),
            Blame::Perhaps => return true,
        };
        self.observer.iter().for_each(|observer| observer.note_difference(difference.clone()));
        true
    }
}

/// Whether it can be compared just as it was sent, as one must be whose cookies are untested.
fn is_comparable(ask: &Ask) -> bool {
    ask.method == Method::GET && !ask.is_ranged() && ask.dropped_query.is_none() && !ask.demands.only_if_cached
}

fn may_have_lost_something(ask: &Ask, guest: &Guest<'_>) -> bool {
    !guest.cookies.is_empty() || ask.dropped_query.is_some()
}

/// A crash often leaves an empty 200. One that does not state its length is found out only when it has been stored.
fn is_blank(copy: &Object) -> bool {
    let is_coded = || Coding::of(&copy.description.headers()) != Some(Coding::Identity);
    copy.length().is_some_and(|length| length <= LONGEST_CODED_BLANK)
        && copy.description.variant.is_guessed()
        && copy.description.status == StatusCode::OK
        && (copy.length() == Some(0) || (is_coded() && text_of(copy).is_some_and(|text| text.is_empty())))
}

/// `None` unless all of it is at hand, and small enough.
fn text_of(copy: &Object) -> Option<Vec<u8>> {
    copy.length().filter(|&length| length <= LARGEST_COMPARED && !copy.is_outline())?;
    let coded = Body::Stored(copy.read()?).collect().now_or_never()?.ok()?.to_bytes();
    decode(coded.into(), Coding::of(&copy.description.headers())?, LARGEST_COMPARED).ok()
}
