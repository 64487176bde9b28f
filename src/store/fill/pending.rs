//! The fetches under way, which other requests for the same object can wait on.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool, AtomicU32, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::entry::Entry;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::SetOnce;

use crate::semantics::{Demands, Outage};
use crate::store::object::{Description, Object};
use crate::store::purge::target::Target;
use crate::support::clock::Clock;
use crate::support::failure::Failure;
use crate::support::waiters::Waiters;

/// A body that has not grown for this long takes no new followers, so that a retry is not trapped behind it.
const STALL: Duration = Duration::from_secs(2);

/// A fetch that outlasts more purges of tags than this is taken to be covered by one.
const MOST_PURGED_TAGS: usize = 4096;

pub(super) type Key = Arc<str>;

/// What came of a fetch, as far as its waiters are concerned.
#[derive(Debug)]
pub(crate) enum FetchOutcome {
    /// A response that the store took. Its body may still be arriving.
    Shared(Arc<Object>),
    /// An answer for the asker alone.
    Unshared,
    /// The origin answered that it is in trouble.
    Outage(Outage),
    Failed(Failure),
}

#[derive(Debug)]
pub(crate) struct PendingFetch {
    pub(in crate::store) key: Key,
    pub(in crate::store) serial: u64,
    /// Requests of the same group may wait for its head. `None` if none should.
    pub(in crate::store) group: Option<u64>,
    /// Those of the request that started it.
    pub demands: Demands,
    /// When its request left, in the order of the serials. Zero until then.
    pub(in crate::store) sent: AtomicU64,
    pub(in crate::store) outcome: SetOnce<FetchOutcome>,
    /// What it fetches was invalidated after it set out.
    voided: AtomicBool,
    /// The tags that have been purged since it set out. Its own are not known until its head comes.
    purged_tags: Mutex<Vec<u64>>,
    pub waiters: Arc<Waiters>,
    /// How many other requests its body has answered.
    pub(in crate::store) followers: AtomicU32,
    /// When its body last grew, in milliseconds of uptime.
    grew_at: AtomicU64,
}

impl PendingFetch {
    pub async fn outcome(&self) -> &FetchOutcome {
        self.outcome.wait().await
    }

    pub(super) fn note_growth(&self, now: Duration) {
        self.grew_at.store(now.as_millis() as u64, Relaxed);
    }

    pub(in crate::store) fn is_stalled(&self, now: Duration) -> bool {
        now.saturating_sub(Duration::from_millis(self.grew_at.load(Relaxed))) > STALL
    }

    fn note_purged(&self, tag: Option<u64>) {
        match &mut *self.purged_tags.lock() {
            tags if tags.len() < MOST_PURGED_TAGS => tags.extend(tag),
            _ => self.voided.store(true, SeqCst),
        }
    }

    /// Whether a purge has covered this response since the fetch set out.
    pub fn is_void_for(&self, description: &Description) -> bool {
        self.voided.load(SeqCst) || self.purged_tags.lock().iter().any(|tag| description.tags.contains(tag))
    }
}

pub(super) type UnderWay = SmallVec<[Arc<PendingFetch>; 1]>;

#[derive(Default)]
pub(in crate::store) struct PendingFetches {
    by_key: DashMap<Key, UnderWay, foldhash::fast::RandomState>,
    serials: AtomicU64,
}

impl PendingFetches {
    /// While the entry is held, no fetch for `key` starts or ends.
    pub fn entry(&self, key: &str) -> Entry<'_, Key, UnderWay> {
        self.by_key.entry(key.into())
    }

    /// From 1.
    pub fn next_serial(&self) -> u64 {
        self.serials.fetch_add(1, SeqCst) + 1
    }

    pub fn register(&self, entry: Entry<'_, Key, UnderWay>, group: Option<u64>, demands: Demands) -> Arc<PendingFetch> {
        let pending = Arc::new(PendingFetch {
            key: entry.key().clone(),
            serial: self.next_serial(),
            group,
            demands,
            sent: AtomicU64::new(0),
            outcome: SetOnce::new(),
            voided: AtomicBool::new(false),
            purged_tags: Mutex::default(),
            waiters: Arc::default(),
            followers: AtomicU32::new(0),
            grew_at: AtomicU64::new(u64::MAX),
        });
        entry.or_default().push(pending.clone());
        pending
    }

    /// The responses whose bodies are arriving for `key`.
    pub fn arriving(&self, key: &str, clock: &Clock) -> Vec<Arc<Object>> {
        let shared = |pending: &Arc<PendingFetch>| match pending.outcome.get() {
            _ if pending.is_stalled(clock.uptime()) => None,
            Some(FetchOutcome::Shared(object)) if !pending.is_void_for(&object.description) && !object.is_outline() => {
                Some(object.clone())
            }
            _ => None,
        };
        self.by_key.get(key).map_or(Vec::new(), |under_way| under_way.iter().filter_map(shared).collect())
    }

    pub fn remove(&self, pending: &Arc<PendingFetch>) {
        self.by_key.remove_if_mut(&pending.key, |_, under_way| {
            under_way.retain(|other| !Arc::ptr_eq(other, pending));
            under_way.is_empty()
        });
    }

    /// The caller holds the memory tier's lock, as does a fetch that is about to store something.
    pub fn void(&self, target: &Target) {
        let tag = target.tag();
        let tell = |key: &Key, under_way: &mut UnderWay| {
            under_way.iter().for_each(|pending| pending.note_purged(tag));
            let covered = target.covers_key(key);
            under_way.iter().filter(|_| covered).for_each(|pending| pending.voided.store(true, SeqCst));
            covered
        };
        match target.keys() {
            Some(keys) => keys.iter().for_each(|key| drop(self.by_key.remove_if_mut(&key[..], tell))),
            None => self.by_key.retain(|key, under_way| !tell(key, under_way)),
        }
    }
}
