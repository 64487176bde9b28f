//! The byte-bounded store: what is held, what is on its way, and who may have which.
//!
//! Invariants:
//! - Every stored or arriving byte is covered by a [`budget::Charge`] until its last reader is done.
//! - The index changes only while the ledger is locked, so the two always agree.
//! - Locks are taken in the order ledger, flights, index. A hit takes only an index shard, to read.

mod budget;
mod claim;
mod content;
mod fill;
mod flight;
mod growing;
mod head;
mod hits;
mod lookup;
mod memory;
mod object;
mod uncacheable;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub(crate) use claim::Claim;
pub(crate) use content::Reader;
pub(crate) use fill::Fill;
pub(crate) use flight::{Flight, Landing};
pub(crate) use lookup::{Company, Lookup, Query};
pub(crate) use memory::Usage;
pub(crate) use object::{Description, Object};

use self::flight::Flights;
use self::memory::Memory;
use self::uncacheable::Uncacheable;
use crate::clock::Clock;
use crate::config::Settings;
use crate::policy::Policy;
use crate::telemetry::{Count, Metrics};

type Key = Arc<str>;

pub(crate) struct Store {
    memory: Memory,
    flights: Flights,
    uncacheable: Uncacheable,
    max_object: u64,
    /// Held by bodies that are arriving with no stated length.
    unsized_bytes: AtomicU64,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl Store {
    pub fn new(settings: &Settings, policy: Box<dyn Policy>, clock: Clock, metrics: Arc<Metrics>) -> Self {
        Self {
            memory: Memory::new(settings, policy, clock.clone(), metrics.clone()),
            flights: Flights::default(),
            uncacheable: Uncacheable::default(),
            max_object: settings.largest_object(),
            unsized_bytes: AtomicU64::new(0),
            clock,
            metrics,
        }
    }

    /// Whether a body of this length is small enough to be stored.
    pub fn could_hold(&self, length: u64) -> bool {
        length <= self.max_object
    }

    /// Tells the policy and the metrics that `object` spared a fetch.
    pub fn count_hit(&self, object: &Object, now: std::time::Duration) {
        self.memory.note_hit(object, now);
        self.metrics.add_time(Count::CostSaved, object.fetch_time());
    }

    /// Removes every variant of `key`. No fetch of it that is under way will be stored or joined.
    pub fn invalidate(&self, key: &str) {
        let mut residents = self.memory.lock();
        let removed = residents.remove_key(key);
        self.flights.void(key);
        self.metrics.add(Count::Invalidations, removed as u64);
    }

    pub fn usage(&self) -> Usage {
        self.memory.usage()
    }
}
