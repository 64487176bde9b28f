//! Fetches an object again shortly before it expires, so that nobody waits for it and nobody gets it stale.
//!
//! Each refresh is earned by a hit on the copy that it replaces. So refreshes stop when interest does, and the origin
//! is never asked more often than it would be with no cache.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{HeaderName, HeaderValue, Request};
use parking_lot::Mutex;

use super::forward::Forwarder;
use super::miss::Cache;
use super::request::read::RequestReader;
use super::request::{Ask, Client, Purpose, is_kept_for_refresh};
use crate::cluster::Cluster;
use crate::routes::Routes;
use crate::semantics::target::Url;
use crate::store::{Object, Store};
use crate::support::clock::{Clock, Timestamp};

const TICK: Duration = Duration::from_millis(50);
/// A hit that is further than this from its object's end says little of who will come after.
const LONGEST_NOTICE: i64 = 600_000;
const ENTRY_BYTES: usize = 192;

/// A request like the one that the copy was made from.
struct Refresh {
    url: Url,
    client: IpAddr,
    fields: Vec<(HeaderName, HeaderValue)>,
    /// These tell the copy.
    born: Timestamp,
    lifetime: u32,
}

impl Refresh {
    fn bytes(&self) -> usize {
        let fields = self.fields.iter().map(|field| size_of_val(field) + field.1.len());
        ENTRY_BYTES + self.url.as_str().len() + fields.sum::<usize>()
    }
}

/// It outlasts a reload.
#[derive(Default)]
pub(super) struct Refreshes(Mutex<Schedule>);

#[derive(Default)]
struct Schedule {
    /// By time, and then in order of entry.
    due: BTreeMap<(Timestamp, u64), Refresh>,
    entered: u64,
    bytes: usize,
    is_ticking: bool,
    /// The one with the newest settings.
    refresher: Weak<Refresher>,
}

impl Schedule {
    fn add(&mut self, at: Timestamp, refresh: Refresh) {
        (self.entered, self.bytes) = (self.entered + 1, self.bytes + refresh.bytes());
        self.due.insert((at, self.entered), refresh);
    }

    fn take_due(&mut self, now: Timestamp) -> Vec<Refresh> {
        let later = self.due.split_off(&(now, u64::MAX));
        let due: Vec<_> = std::mem::replace(&mut self.due, later).into_values().collect();
        self.bytes -= due.iter().map(Refresh::bytes).sum::<usize>();
        due
    }
}

pub(super) struct Refresher {
    pub refreshes: Arc<Refreshes>,
    /// The bytes that their schedule may take. Zero if there are to be none.
    pub room: usize,
    pub reader: Arc<RequestReader>,
    pub routes: Arc<Routes>,
    pub cache: Arc<Cache>,
    pub forwarder: Arc<Forwarder>,
    pub store: Arc<Store>,
    pub cluster: Option<Arc<Cluster>>,
    pub clock: Clock,
}

impl Refresher {
    /// Refreshes are made under this one's settings from now on.
    pub fn take_over(self: &Arc<Self>) {
        self.refreshes.0.lock().refresher = Arc::downgrade(self);
    }

    /// Call with each hit in memory.
    pub fn consider(&self, ask: &Ask, object: &Object) {
        let freshness = object.freshness();
        let (age, lifetime) = (ask.arrived.millis_since(freshness.born), 1000 * i64::from(freshness.lifetime));
        // Hits just after the fetch are often the same visitor's.
        let shows_interest = 4 * age >= lifetime && (1..=LONGEST_NOTICE).contains(&(lifetime - age));
        if self.room > 0 && shows_interest && !ask.demands.is_personal() && object.claim_refresh() {
            self.schedule(ask, object, lifetime);
        }
    }

    #[cold]
    fn schedule(&self, ask: &Ask, object: &Object, lifetime: i64) {
        let (freshness, lead) = (object.freshness(), 2 * (object.fetch_time() + TICK).as_millis() as i64);
        // The other nodes get it from its home.
        let is_home = self.cluster.as_ref().is_none_or(|cluster| cluster.homes(ask.url.as_str()).is_empty());
        if 2 * lead > lifetime || !is_home {
            return;
        }
        // The hit has the usual fields and those that choose the variant. Any others must be as they were.
        let asked_with = object.description.asked_with();
        let is_from_hit = |name: &HeaderName| {
            let mut choosing =
                object.description.variant.names().chain(ask.route(&self.routes).key_headers.iter().cloned());
            asked_with.is_none() || !is_kept_for_refresh(name) || choosing.any(|other| other == name)
        };
        let earlier = asked_with.iter().flatten().filter(|(name, _)| !is_from_hit(name));
        let Some(like) = ask.derive(Purpose::Refresh, None, &self.routes) else { return };
        // A copy, or it would keep the connection's whole buffer.
        let copy = |(name, value): (&HeaderName, &HeaderValue)| Some((name.clone(), value.as_bytes().try_into().ok()?));
        let fields =
            like.headers.iter().filter(|(name, _)| is_from_hit(name)).chain(earlier).filter_map(copy).collect();
        let (url, born) = (ask.url.clone(), freshness.born);
        let refresh = Refresh { url, client: ask.client, fields, born, lifetime: freshness.lifetime };

        let mut schedule = self.refreshes.0.lock();
        if schedule.bytes + refresh.bytes() <= self.room {
            schedule.add(Timestamp(born.0 + lifetime - lead), refresh);
            if !std::mem::replace(&mut schedule.is_ticking, true) {
                tokio::spawn(tick_while_any_is_due(self.refreshes.clone()));
            }
        }
    }

    /// False if it should be tried again, since the origin has no idle slot.
    fn refresh(&self, refresh: &Refresh) -> bool {
        let (mut head, ()) = Request::new(()).into_parts();
        head.headers.extend(refresh.fields.iter().cloned());
        let client = Client::new(refresh.client, refresh.url.scheme());
        let read = self.reader.read(&client, head, Some(refresh.url.clone()), self.clock.timestamp());
        let Some(ask) = read.ok().and_then(|ask| ask.derive(Purpose::Refresh, None, &self.routes)) else { return true };
        let is_still_wanted = |object: &Object| {
            let freshness = object.freshness();
            (freshness.born, freshness.lifetime) == (refresh.born, refresh.lifetime) && freshness.ttl(ask.arrived) > 0
        };
        let is_stored = self.store.find(&ask.query()).is_some_and(|object| is_still_wanted(&object));
        let site = self
            .forwarder
            .destinations(&ask)
            .0
            .first()
            .filter(|_| is_stored && !ask.route(&self.routes).bypass)
            .cloned();
        let Some(site) = site else { return true };
        if !self.forwarder.upstream.has_idle_slot(&site) {
            return false;
        }
        if self.cache.fetch_unattended(ask, None) {
            self.forwarder.upstream.count_refresh(&site);
        }
        true
    }
}

async fn tick_while_any_is_due(refreshes: Arc<Refreshes>) {
    loop {
        tokio::time::sleep(TICK).await;
        let (refresher, due) = {
            let mut schedule = refreshes.0.lock();
            let Some(refresher) = schedule.refresher.upgrade().filter(|_| !schedule.due.is_empty()) else {
                schedule.is_ticking = false;
                return;
            };
            let due = schedule.take_due(refresher.clock.timestamp());
            (refresher, due)
        };
        for refresh in due.into_iter().filter(|_| refresher.room > 0) {
            if refresher.refresh(&refresh) {
                // It takes its slot before the next looks for one.
                tokio::task::yield_now().await;
            } else {
                refreshes.0.lock().add(refresher.clock.timestamp(), refresh);
            }
        }
    }
}
