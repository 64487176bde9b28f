//! Spares a build most of its round trips, on routes with `share_checks`.
//!
//! A *visit* is a run of anonymous requests to one site from one run of a client. Its first request proves that the
//! client had started, so any check that is sent later shows all that was published before then, whoever caused it.
//! When a visit asks for something that an earlier one did, what that one asked for next is checked at once.

mod history;

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::header::{ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, USER_AGENT};
use http::{HeaderName, HeaderValue, Request};
use parking_lot::Mutex;

use self::history::History;
use super::answer::{Reason, Report};
use super::request::{Ask, Purpose};
use super::{Client, Proxy};
use crate::config::Settings;
use crate::semantics::secrets;
use crate::semantics::target::Url;
use crate::store::{BufferCharge, Store};
use crate::support::expiring::Expiring;
use crate::telemetry::{Count, Outcome};

/// Over HTTP/1 each takes a connection.
const CHECKS_AT_ONCE: usize = 32;
const MOST_CREDIT: u32 = 2048;
const CREDIT_HOLDS: Duration = Duration::from_secs(30 * 86_400);
/// The history takes this much of the budget at a time.
const CHARGE: usize = 4 << 10;

/// A request that needed a check, less all that could say who made it.
struct Noted {
    url: Url,
    fields: Vec<(HeaderName, HeaderValue)>,
}

pub(super) struct Visits {
    state: Mutex<State>,
    /// Keyed, so that clients cannot make two visits or two URLs collide.
    hasher: RandomState,
    /// The bytes that the history may take.
    room: usize,
}

struct State {
    history: History<Arc<Noted>>,
    charges: Vec<BufferCharge>,
    /// How many checks each site may be sent ahead. A request that needed a check earns one, and another if it was
    /// spared. So no more are wasted than there were requests.
    credit: Expiring<u32>,
}

impl Visits {
    pub fn new(settings: &Settings) -> Self {
        let state = State { history: History::default(), charges: Vec::new(), credit: Expiring::new(1 << 10) };
        Self { state: Mutex::new(state), hasher: RandomState::new(), room: (settings.memory.0 / 100) as usize }
    }

    /// The hashes of its visitor and of its URL.
    fn names(&self, ask: &Ask) -> (u64, u64) {
        let client = ask.visit_name.map(|name| (ask.client, name)).ok_or(ask.connection);
        (self.hasher.hash_one((client, ask.url.site())), self.hasher.hash_one(ask.url.as_str()))
    }

    fn spend_credit(&self, site: &str, now: Duration) -> bool {
        let credit = &self.state.lock().credit;
        let left = credit.get(site, now).and_then(|credit| credit.checked_sub(1));
        left.inspect(|&left| credit.insert(site, left, now + CREDIT_HOLDS)).is_some()
    }
}

impl State {
    /// Charges the history to the budget, and cuts it to what that allows.
    fn settle(&mut self, store: &Store, room: usize) {
        let wanted = self.history.bytes().div_ceil(CHARGE).min(room / CHARGE);
        self.charges.truncate(wanted);
        let more = (self.charges.len()..wanted).map_while(|_| BufferCharge::take(store, CHARGE as u64));
        self.charges.extend(more);
        self.history.shrink_to(self.charges.len() * CHARGE);
    }
}

impl Proxy {
    /// Call with each request for the store, on a route that checks each use.
    pub(super) fn join_visit(self: &Arc<Self>, ask: &mut Ask, now: Duration) {
        let (visits, store, query) = (&self.visits, &self.services.store, ask.query());
        let is_believed = || ask.demands.is_versioned && store.find(&query).is_some_and(|it| query.finds_fresh(&it));
        if !ask.route(&self.routes).downloads.share_checks || ask.demands.is_personal() || is_believed() {
            return;
        }
        let ((visitor, url), mut state) = (visits.names(ask), visits.state.lock());
        let joined = state.history.join(visitor, url, ask.method == http::Method::HEAD, now, || store.moment());
        state.settle(store, visits.room);
        drop(state);
        let Some((since, likely)) = joined else { return };
        ask.demands.since = Some(since);
        if !likely.is_empty() && !ask.demands.only_if_cached {
            tokio::spawn(self.clone().check_together(likely, since, ask.client, ask.connection));
        }
    }

    /// Call with the answer to each request that is part of a visit.
    pub(super) fn learn_from(&self, ask: &Ask, report: &Report) -> Option<()> {
        let (visits, now) = (&self.visits, self.services.clock.uptime());
        let is_spared = report.reason == Some(Reason::Checked) || report.outcome == Outcome::Collapsed;
        // Only what is stored and needs a check for each visit is worth foreseeing.
        report.ttl.map_or(is_spared, |ttl| ttl <= 0).then_some(())?;
        self.services.metrics.add(Count::ChecksSpared, is_spared.into());

        secrets::in_url(ask.url.as_str().as_bytes()).next().is_none().then_some(())?;
        // Any other field may be what lets its sender in.
        let is_harmless =
            |&(name, _): &(&HeaderName, _)| matches!(*name, ACCEPT | ACCEPT_ENCODING | ACCEPT_LANGUAGE | USER_AGENT);
        // A copy, or it would keep the connection's whole buffer.
        let copy = |(name, value): (&HeaderName, &HeaderValue)| Some((name.clone(), value.as_bytes().try_into().ok()?));
        let fields: Vec<(_, HeaderValue)> = ask.headers.iter().filter(is_harmless).filter_map(copy).collect();
        let in_fields = fields.iter().map(|field| size_of_val(field) + field.0.as_str().len() + field.1.len());
        let bytes = size_of::<Noted>() + ask.url.as_str().len() + in_fields.sum::<usize>();

        let ((visitor, url), site, mut state) = (visits.names(ask), ask.url.site(), visits.state.lock());
        state.history.note(visitor, url, Arc::new(Noted { url: ask.url.clone(), fields }), bytes);
        state.settle(&self.services.store, visits.room);
        let credit = state.credit.get(site, now).unwrap_or(0) + 1 + u32::from(is_spared);
        state.credit.insert(site, credit.min(MOST_CREDIT), now + CREDIT_HOLDS);
        Some(())
    }

    /// They go out in order, with the reach of the client that is expected to ask, and on its connection to the origin.
    async fn check_together(self: Arc<Self>, likely: Vec<Arc<Noted>>, since: NonZeroU64, address: IpAddr, id: u64) {
        let (proxy, clock, is_over) = (&self, &self.services.clock, &AtomicBool::new(false));
        let check = |noted: Arc<Noted>| async move {
            let (mut head, ()) = Request::new(()).into_parts();
            head.headers.extend(noted.fields.iter().cloned());
            let client = Client { id, ..Client::new(address, noted.url.scheme()) };
            let like = proxy.reader.read(&client, head, Some(noted.url.clone()), clock.timestamp());
            let Some(mut ask) = like.ok().and_then(|it| it.derive(Purpose::Prefetch, None, &proxy.routes)) else {
                return;
            };
            ask.demands.since = Some(since);
            let may_send = || {
                let has_credit = proxy.visits.spend_credit(noted.url.site(), clock.uptime());
                proxy.services.metrics.add(Count::ChecksAhead, has_credit.into());
                has_credit
            };
            is_over.fetch_or(proxy.cache.check_ahead(&ask, may_send).await.is_break(), Relaxed);
        };
        let wanted = stream::iter(likely).take_while(|_| std::future::ready(!is_over.load(Relaxed)));
        wanted.for_each_concurrent(CHECKS_AT_ONCE, check).await;
    }
}
