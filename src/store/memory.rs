//! The memory tier: the index that hits read, and behind one lock the policy that bounds it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::budget::{Budget, Charge};
use super::hits::Hits;
use super::{Key, Object};
use crate::clock::{Clock, Timestamp};
use crate::config::Settings;
use crate::policy::{self, CostModel, Handle, Ledger, Page, Policy};
use crate::semantics::Refusal;
use crate::telemetry::{Count, Metrics};

/// Newest first.
type Variants = SmallVec<[Arc<Object>; 1]>;

#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct Usage {
    pub objects: u64,
    /// Includes bodies that are still arriving, or evicted and still being sent.
    pub bytes: u64,
    pub capacity_bytes: u64,
}

pub(super) struct Memory {
    index: DashMap<Key, Variants, foldhash::fast::RandomState>,
    books: Mutex<Books>,
    hits: Hits,
    budget: Arc<Budget>,
    _side_tables: Option<Charge>,
    cost_model: CostModel,
    page_parameter: Option<String>,
    max_variants: usize,
    clock: Clock,
    metrics: Arc<Metrics>,
}

struct Books {
    ledger: Ledger<Arc<Object>>,
    /// When each object that cannot be revalidated stops being of use.
    expiries: BTreeSet<(Timestamp, Handle)>,
    drained_hits: Vec<(Duration, Handle)>,
}

impl Memory {
    pub fn new(settings: &Settings, policy: Box<dyn Policy>, clock: Clock, metrics: Arc<Metrics>) -> Self {
        let budget = Budget::new(settings.memory.0);
        Self {
            index: DashMap::default(),
            _side_tables: budget.try_take(policy.side_table_bytes().min(budget.capacity())),
            books: Mutex::new(Books {
                ledger: Ledger::new(policy),
                expiries: BTreeSet::new(),
                drained_hits: Vec::new(),
            }),
            hits: Hits::default(),
            budget,
            cost_model: settings.cost,
            page_parameter: settings.page_parameter.clone(),
            max_variants: settings.max_variants.get() as usize,
            clock,
            metrics,
        }
    }

    /// Shows `pick` the variants of `key`, newest first.
    pub fn find<R>(&self, key: &str, pick: impl FnOnce(&[Arc<Object>]) -> R) -> R {
        pick(self.index.get(key).as_deref().map_or(&[], |variants| variants))
    }

    pub fn note_hit(&self, object: &Object, now: Duration) {
        if object.handle.is_some_and(|handle| self.hits.note(handle, now))
            && let Some(books) = self.books.try_lock()
        {
            Residents { memory: self, books }.apply_hits();
        }
    }

    /// The policy has heard of every earlier hit by the time this returns.
    pub fn lock(&self) -> Residents<'_> {
        let mut residents = Residents { memory: self, books: self.books.lock() };
        residents.apply_hits();
        residents
    }

    /// An object as the policy sees it.
    pub fn appraise(&self, key: &str, bytes: u64, fetch_time: Duration) -> policy::Object {
        let cost = self.cost_model.cost(fetch_time.as_secs_f64(), bytes);
        let page = self.page_parameter.as_ref().and_then(|parameter| Page::of(key, parameter));
        policy::Object { page, ..policy::Object::new(xxh3_64(key.as_bytes()), bytes, cost) }
    }

    /// Takes room that is free already.
    pub fn take_free(&self, bytes: u64) -> Option<Charge> {
        self.budget.try_take(bytes)
    }

    /// Takes room for `newcomer`, evicting if need be.
    pub fn reserve(&self, bytes: u64, newcomer: &policy::Object) -> Result<Charge, Refusal> {
        self.take_free(bytes).map_or_else(|| self.lock().make_room(bytes, newcomer), Ok)
    }

    pub fn usage(&self) -> Usage {
        let objects = self.books.lock().ledger.len() as u64;
        Usage { objects, bytes: self.budget.used(), capacity_bytes: self.budget.capacity() }
    }
}

/// The right to change what is resident.
pub(super) struct Residents<'a> {
    memory: &'a Memory,
    books: MutexGuard<'a, Books>,
}

impl Residents<'_> {
    /// Stores `object` in place of `replaced` and of the variants that it would hide. `extra_hits`
    /// is how many other requests its fetch has answered.
    pub fn insert(&mut self, mut object: Object, replaced: Option<&Object>, extra_hits: u32) {
        if self.is_outdated(&object) {
            return;
        }
        let variant = &object.description.variant;
        let mut others = self.memory.find(&object.key, |variants| Variants::from(variants));
        others.retain(|other| {
            let hidden = other.description.variant == *variant
                || variant.suits_all()
                || replaced.is_some_and(|replaced| replaced.handle == other.handle);
            if hidden {
                self.unlist(other);
            }
            !hidden
        });
        for oldest in others.drain(others.len().min(self.memory.max_variants - 1)..) {
            self.unlist(&oldest);
        }

        let now = self.memory.clock.uptime();
        let appraisal = self.memory.appraise(&object.key, object.bytes(), object.fetch_time());
        let key = object.key.clone();
        let handle = self.books.ledger.insert_with(&appraisal, now, |handle| {
            object.handle = Some(handle);
            others.insert(0, Arc::new(object));
            others[0].clone()
        });
        self.books.expiries.extend(expiry(&others[0]));
        // One step, so that no reader finds the key empty between the old object and the new.
        self.memory.index.insert(key, others);
        for _ in 0..extra_hits {
            self.books.ledger.hit(handle, now);
        }
    }

    /// Puts `object` in the place of `stale`, whose body it shares. The policy sees no change.
    pub fn refresh(&mut self, mut object: Object, stale: &Object) {
        let current = stale.handle.and_then(|handle| Some((handle, self.books.ledger.get(handle)?.clone())));
        let Some((handle, current)) = current.filter(|(_, current)| current.serial < object.serial) else { return };
        object.handle = Some(handle);
        let object = Arc::new(object);
        self.forget_expiry(&current);
        self.books.expiries.extend(expiry(&object));
        self.books.ledger.replace(handle, object.bytes(), object.clone());
        if let Some(mut variants) = self.memory.index.get_mut(&object.key) {
            variants.retain(|other| other.handle != object.handle);
            variants.insert(0, object);
        }
    }

    pub fn remove(&mut self, object: &Object) {
        if let Some(resident) = self.unlist(object) {
            self.unindex(&resident);
        }
    }

    /// Returns how many variants there were.
    pub fn remove_key(&mut self, key: &str) -> usize {
        let variants = self.memory.index.remove(key).map(|(_, variants)| variants).unwrap_or_default();
        variants.iter().filter_map(|object| self.unlist(object)).count()
    }

    /// Keeps an object while a request waits on it. That request also counts as a hit.
    pub fn pin(&mut self, handle: Handle) {
        self.books.ledger.hit(handle, self.memory.clock.uptime());
        self.books.ledger.pin(handle);
    }

    pub fn unpin(&mut self, handle: Handle) {
        self.books.ledger.unpin(handle);
    }

    fn make_room(&mut self, bytes: u64, newcomer: &policy::Object) -> Result<Charge, Refusal> {
        let Memory { budget, clock, metrics, .. } = self.memory;
        let (now, today) = (clock.uptime(), clock.timestamp());
        let mut admitted = false;
        loop {
            if let Some(charge) = budget.try_take(bytes) {
                while let Some(victim) = self.books.ledger.evict_surplus(newcomer, now) {
                    self.see_out(&victim);
                }
                return Ok(charge);
            }
            // A victim that is still being sent frees nothing yet, so this is asked each time.
            let missing = bytes.saturating_sub(budget.free());
            if missing > self.books.ledger.evictable_bytes() {
                return Err(Refusal::NoRoom);
            }
            if self.remove_one_useless(today) {
                metrics.add(Count::Expirations, 1);
                continue;
            }
            admitted = admitted || self.books.ledger.admits(newcomer, missing, now);
            if !admitted {
                return Err(Refusal::NotAdmitted);
            }
            let victim = self.books.ledger.evict(newcomer, missing, now).ok_or(Refusal::NoRoom)?;
            self.see_out(&victim);
        }
    }

    fn see_out(&mut self, victim: &Object) {
        self.forget_expiry(victim);
        self.unindex(victim);
        self.memory.metrics.add(Count::Evictions, 1);
        self.memory.metrics.add(Count::EvictedBytes, victim.bytes());
    }

    fn remove_one_useless(&mut self, today: Timestamp) -> bool {
        let Books { ledger, expiries, .. } = &*self.books;
        let useless = expiries
            .iter()
            .take_while(|&&(expiry, _)| expiry <= today)
            .find(|&&(_, handle)| !ledger.is_pinned(handle))
            .and_then(|&(_, handle)| ledger.get(handle).cloned());
        useless.map(|object| self.remove(&object)).is_some()
    }

    /// Whether a response that was asked for later has come first.
    fn is_outdated(&self, object: &Object) -> bool {
        let is_newer = |other: &Arc<Object>| {
            other.serial > object.serial && other.description.variant == object.description.variant
        };
        self.memory.find(&object.key, |variants| variants.iter().any(is_newer))
    }

    fn unlist(&mut self, object: &Object) -> Option<Arc<Object>> {
        let resident = self.books.ledger.remove(object.handle?)?;
        self.forget_expiry(&resident);
        Some(resident)
    }

    fn unindex(&self, object: &Object) {
        self.memory.index.remove_if_mut(&object.key, |_, variants| {
            variants.retain(|other| other.handle != object.handle);
            variants.is_empty()
        });
    }

    fn forget_expiry(&mut self, object: &Object) {
        if let Some(expiry) = expiry(object) {
            self.books.expiries.remove(&expiry);
        }
    }

    fn apply_hits(&mut self) {
        let Books { ledger, drained_hits, .. } = &mut *self.books;
        self.memory.hits.drain_into(drained_hits);
        for (time, handle) in drained_hits.drain(..) {
            ledger.hit(handle, time);
        }
    }
}

fn expiry(object: &Object) -> Option<(Timestamp, Handle)> {
    object.freshness().useless_from().zip(object.handle)
}
