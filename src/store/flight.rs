//! The fetches under way, which other requests for the same object can wait on.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use http::StatusCode;
use smallvec::SmallVec;
use tokio::sync::SetOnce;

use super::{Key, Object};
use crate::failure::Failure;

/// What came of a fetch, as far as its waiters are concerned.
#[derive(Debug)]
pub(crate) enum Landing {
    /// A response that the store took. Its body may still be arriving.
    Shared(Arc<Object>),
    /// An answer for the asker alone.
    Unshared,
    /// The origin answered that it is in trouble.
    Outage(StatusCode),
    Failed(Failure),
}

#[derive(Debug)]
pub(crate) struct Flight {
    pub(super) key: Key,
    pub(super) serial: u64,
    /// Requests of the same group may wait for its head. `None` if none should.
    pub(super) group: Option<u64>,
    pub(super) landing: SetOnce<Landing>,
    /// What it fetches was invalidated after it set out.
    voided: AtomicBool,
    /// How many clients wait for its head.
    pub waiters: Arc<AtomicU32>,
    /// How many other requests its body has answered.
    pub(super) followers: AtomicU32,
}

impl Flight {
    pub async fn landing(&self) -> &Landing {
        self.landing.wait().await
    }

    pub(super) fn is_void(&self) -> bool {
        self.voided.load(Relaxed)
    }
}

pub(super) type Airborne = SmallVec<[Arc<Flight>; 1]>;

#[derive(Default)]
pub(super) struct Flights {
    by_key: DashMap<Key, Airborne, foldhash::fast::RandomState>,
    serials: AtomicU64,
}

impl Flights {
    /// While the entry is held, no flight for `key` starts or ends.
    pub fn entry(&self, key: &str) -> Entry<'_, Key, Airborne> {
        self.by_key.entry(key.into())
    }

    pub fn launch(&self, entry: Entry<'_, Key, Airborne>, group: Option<u64>) -> Arc<Flight> {
        let flight = Arc::new(Flight {
            key: entry.key().clone(),
            serial: self.serials.fetch_add(1, Relaxed),
            group,
            landing: SetOnce::new(),
            voided: AtomicBool::new(false),
            waiters: Arc::default(),
            followers: AtomicU32::new(0),
        });
        entry.or_default().push(flight.clone());
        flight
    }

    /// The responses whose bodies are arriving for `key`.
    pub fn arriving(&self, key: &str) -> Vec<Arc<Object>> {
        let shared = |flight: &Arc<Flight>| match flight.landing.get() {
            Some(Landing::Shared(object)) => Some(object.clone()),
            _ => None,
        };
        self.by_key.get(key).map_or(Vec::new(), |airborne| airborne.iter().filter_map(shared).collect())
    }

    pub fn remove(&self, flight: &Arc<Flight>) {
        self.by_key.remove_if_mut(&flight.key, |_, airborne| {
            airborne.retain(|other| !Arc::ptr_eq(other, flight));
            airborne.is_empty()
        });
    }

    /// The caller holds the ledger, as does a flight that checks whether it is void.
    pub fn void(&self, key: &str) {
        for flight in self.by_key.remove(key).into_iter().flat_map(|(_, airborne)| airborne) {
            flight.voided.store(true, Relaxed);
        }
    }
}
