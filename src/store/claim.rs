//! One fetch's standing with the store: the right to store what it gets, and the duty to tell
//! its waiters. Dropping a claim releases them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::uncacheable::Mark;
use super::{Description, Flight, Landing, Object, Store};
use crate::policy::Handle;
use crate::semantics::Refusal;
use crate::telemetry::Count;

/// Added to a flight's count of followers once they have been credited.
pub(super) const SETTLED: u32 = 1 << 31;

pub(crate) struct Claim {
    pub(super) store: Arc<Store>,
    pub(super) flight: Arc<Flight>,
    stale: Option<Arc<Object>>,
    pinned: Option<Handle>,
    mark: Mark,
}

impl Claim {
    pub(super) fn new(store: Arc<Store>, flight: Arc<Flight>, stale: Option<Arc<Object>>, mark: Mark) -> Self {
        let pinned = stale.as_ref().and_then(|stale| stale.handle);
        if let Some(handle) = pinned {
            store.memory.lock().pin(handle);
        }
        Self { store, flight, stale, pinned, mark }
    }

    pub fn flight(&self) -> &Flight {
        &self.flight
    }

    /// Whether other requests may come to wait for this fetch.
    pub fn is_shared(&self) -> bool {
        self.flight.group.is_some()
    }

    /// The stored response that this fetch would confirm or replace.
    pub fn stale(&self) -> Option<&Arc<Object>> {
        self.stale.as_ref()
    }

    /// The origin has something else now.
    pub fn discard_stale(&mut self) {
        if let Some(stale) = self.stale.take() {
            self.store.memory.lock().remove(&stale);
        }
    }

    /// Has the next requests for this URL go to the origin without waiting for each other.
    pub fn remember(&self, refusal: Refusal) {
        if refusal.is_lasting() {
            self.store.uncacheable.insert(self.mark, self.store.clock.uptime());
        }
    }

    /// Tells the waiters. Only the first landing counts.
    pub fn land(&self, landing: Landing) {
        let _ = self.flight.landing.set(landing);
    }

    /// The origin took `took` to confirm `stale`, which `description` now describes.
    /// The object keeps the cost of its full fetch.
    pub fn refresh(self, stale: &Object, description: Description, took: Duration) {
        let Store { memory, metrics, .. } = &*self.store;
        let Flight { key, serial, .. } = &*self.flight;
        let object =
            |description| Object::new(key.clone(), *serial, description, stale.content.clone(), stale.fetch_time());
        let appraisal = memory.appraise(key, stale.bytes(), stale.fetch_time());
        if let Ok(charge) = memory.reserve(description.bytes(key), &appraisal) {
            let mut residents = memory.lock();
            if !self.flight.is_void() {
                residents.refresh(Object { _charge: Some(charge), ..object(description.clone()) }, stale);
            }
        }
        metrics.add_time(Count::CostSaved, stale.fetch_time().saturating_sub(took));
        self.settle(stale.fetch_time());
        self.land(Landing::Shared(Arc::new(object(description))));
    }

    /// Stores a complete object, unless it was invalidated on its way.
    pub(super) fn commit(&self, object: Object) {
        let mut residents = self.store.memory.lock();
        let followers = self.settle(object.fetch_time());
        if !self.flight.is_void() {
            self.store.uncacheable.remove(self.mark);
            residents.insert(object, self.stale.as_deref(), followers);
        }
    }

    /// Credits the followers so far with the fetch that each was spared, and returns their number.
    pub(super) fn settle(&self, fetch_time: Duration) -> u32 {
        let followers = self.flight.followers.swap(SETTLED, Relaxed);
        self.store.metrics.add_time(Count::CostSaved, fetch_time * followers);
        followers
    }

    pub(super) fn unpin(&mut self) {
        if let Some(handle) = self.pinned.take() {
            self.store.memory.lock().unpin(handle);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.store.flights.remove(&self.flight);
        self.land(Landing::Unshared);
        self.unpin();
    }
}
