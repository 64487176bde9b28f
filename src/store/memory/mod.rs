//! The memory tier: an index that hits read, and behind one lock the policy that bounds it.

mod hits;
mod index;
mod purge;
pub(super) mod resident;
pub(super) mod statistics;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};
use smallvec::SmallVec;

use self::hits::Hits;
use self::index::Index;
use self::purge::{MOST_BAN_BYTES, Sweep};
use self::resident::ResidentLimit;
use self::statistics::Statistics;
use super::body::block::footprint;
use super::budget::{Budget, Charge, Usage};
use super::disk::Disk;
use super::handover::{EvictionListener, Handover};
use super::object::coded::Outcome;
use super::object::{Description, Object};
use super::policy_state::{PolicyState, Removal};
use super::purge::bans::Bans;
use crate::config::Settings;
use crate::policy::{self, Handle, Policy};
use crate::semantics::{Coding, NotStored, Variant};
use crate::support::clock::{Clock, Timestamp};
use crate::telemetry::{Count, Metrics};

/// Newest first.
type Variants = SmallVec<[Arc<Object>; 1]>;

pub(super) struct Memory {
    /// It may show what has been purged. [`find`](Self::find) does not.
    pub index: Index,
    bans: RwLock<Bans>,
    /// The serial of the newest ban, or zero if there is none. A hit reads no more than this.
    newest_ban: AtomicU64,
    accounting: Mutex<Accounting>,
    hits: Hits,
    budget: Arc<Budget>,
    _side_tables: Option<Charge>,
    max_variants: usize,
    /// It hears of hits in memory too, or it would evict the hottest objects first.
    disk: Option<Disk>,
    pub eviction_listener: OnceLock<EvictionListener>,
    pub resident_limit: OnceLock<ResidentLimit>,
    /// Held by every `OutsideBudget`.
    pub outside_bytes: AtomicU64,
    clock: Clock,
    metrics: Arc<Metrics>,
}

struct Accounting {
    policy_state: PolicyState<Arc<Object>>,
    /// Covers the residents, all but their bodies, whose blocks carry their own.
    heads: Charge,
    drained_hits: Vec<(Duration, Handle)>,
    statistics: Statistics,
    sweep: Sweep,
}

impl Memory {
    pub fn new(
        settings: &Settings,
        policy: Box<dyn Policy>,
        disk: Option<Disk>,
        statistics: Statistics,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Self {
        let budget = Budget::new(settings.memory.0);
        let side_tables = policy.side_table_bytes() + disk.as_ref().map_or(0, Disk::side_table_bytes);
        Self {
            index: Index::default(),
            bans: RwLock::new(Bans::new(MOST_BAN_BYTES)),
            newest_ban: AtomicU64::new(0),
            _side_tables: budget.try_take(side_tables.min(budget.capacity())),
            accounting: Mutex::new(Accounting {
                policy_state: PolicyState::new(policy, clock.clone()),
                heads: budget.nothing_filled(),
                drained_hits: Vec::new(),
                statistics,
                sweep: Sweep::default(),
            }),
            hits: Hits::default(),
            eviction_listener: OnceLock::new(),
            resident_limit: OnceLock::new(),
            outside_bytes: AtomicU64::new(0),
            budget,
            max_variants: settings.max_variants.get() as usize,
            disk,
            clock,
            metrics,
        }
    }

    pub fn note_hit(&self, object: &Object, now: Duration) {
        match object.handle {
            Some(handle)
                if self.hits.note(handle, now)
                    && let Some(accounting) = self.accounting.try_lock() =>
            {
                Residents { memory: self, accounting }.apply_hits()
            }
            // It is being read from disk, beside which a lock is cheap.
            None => self.lock().observe(object, object.arrived()),
            Some(_) => {}
        }
    }

    /// The policy has heard of every earlier hit by the time this returns.
    pub fn lock(&self) -> Residents<'_> {
        let mut residents = Residents { memory: self, accounting: self.accounting.lock() };
        residents.apply_hits();
        residents
    }

    /// A charge of nothing, to add to.
    pub fn no_charge(&self) -> Charge {
        self.budget.nothing()
    }

    /// Takes room that is free already.
    pub fn take_free(&self, bytes: u64) -> Option<Charge> {
        self.budget.try_take(bytes)
    }

    /// Takes room for `newcomer`, evicting if need be.
    pub fn reserve(&self, bytes: u64, newcomer: &policy::Object) -> Result<Charge, NotStored> {
        if let Some(limit) = self.resident_limit.get() {
            limit.note(bytes, &self.budget, self.outside_bytes.load(Relaxed), self.disk.as_ref());
        }
        self.take_free(bytes).map(Ok).unwrap_or_else(|| {
            let Accounting { policy_state, heads, .. } = &mut *self.lock().accounting;
            policy_state.make_room(&self.budget, bytes, newcomer, |_, removed, why| {
                heads.release(removed.head_bytes());
                self.unindex(&removed);
                if let Some(listener) = self.eviction_listener.get()
                    && why == Removal::Evicted
                    && Handover::is_worth_sending(&removed)
                    && self.ban_on(&removed).is_none()
                {
                    listener(&removed.key, &|| Handover::of(&removed, &self.clock));
                }
                self.metrics.add(if why == Removal::Evicted { Count::Evictions } else { Count::Expirations }, 1);
                self.metrics.add(Count::EvictedBytes, if why == Removal::Evicted { removed.bytes() } else { 0 });
            })
        })
    }

    pub fn usage(&self) -> Usage {
        let objects = self.accounting.lock().policy_state.ledger.len() as u64;
        Usage { objects, bytes: self.budget.used(), capacity_bytes: self.budget.capacity() }
    }

    pub fn capacity(&self) -> u64 {
        self.budget.capacity()
    }

    pub fn withheld(&self) -> u64 {
        self.budget.withheld()
    }

    fn unindex(&self, object: &Object) {
        let mut variants = self.variants(&object.key);
        variants.retain(|other| other.handle != object.handle);
        self.index.set(&object.key, &variants);
    }

    fn variants(&self, key: &str) -> Variants {
        self.index.find(key, |variants| variants.into())
    }
}

/// The right to change what is resident.
pub(super) struct Residents<'a> {
    memory: &'a Memory,
    accounting: MutexGuard<'a, Accounting>,
}

impl Residents<'_> {
    /// Stores `object` in place of `replaced` and of the variants that it would hide. `None` if a
    /// response that was asked for later has come first, or no copy should make way. `room` is for all but its body.
    pub fn insert(
        &mut self,
        mut object: Object,
        room: Charge,
        policy_object: &policy::Object,
        replaced: Option<&Object>,
    ) -> Option<Arc<Object>> {
        self.obey_bans_on(&object.key);
        let variant = &object.description.variant;
        let mut others = self.memory.variants(&object.key);
        let is_replaced = |other: &Object| replaced.is_some_and(|replaced| replaced.handle == other.handle);
        let is_later = |other: &Object| {
            other.serial > object.serial && other.description.variant == *variant && !object.is_whole_of(other)
        };
        let stays = |other: &Object| {
            is_later(other)
                || other.is_of_more_use_than(&object)
                // A request that could not have this copy may have brought an error that suits all.
                || (other.outlasts_error(&object) && variant.hides(&other.description.variant) && !is_replaced(other))
        };
        if others.iter().any(|other| stays(other)) {
            return None;
        }
        let is_hidden = |other: &mut Arc<Object>| variant.hides(&other.description.variant) || is_replaced(other);
        let mut leaving: Variants = others.drain_filter(is_hidden).collect();
        // A new version is as popular as the one that it replaces.
        let earlier = leaving.iter().find(|other| other.description.variant == *variant);
        object.hits = earlier.map_or(0, |earlier| earlier.hits()).into();
        if others.len() >= self.memory.max_variants {
            leaving.push(others.remove(least_wanted(&others, variant, self.memory.clock.timestamp())?));
        }
        leaving.iter().for_each(|other| drop(self.take_out(other)));
        self.accounting.heads.absorb(room);
        self.accounting.policy_state.insert(policy_object, |handle| {
            object.handle = Some(handle);
            others.insert(0, Arc::new(object));
            others[0].clone()
        });
        let stored = others[0].clone();
        // One step, so that no reader finds the key empty between the old object and the new.
        self.memory.index.set(&stored.key, &others);
        Some(stored)
    }

    /// Gives a resident a new description around the same body. The policy sees no change.
    pub fn redescribe(&mut self, resident: &Object, description: Description, as_of: u64, room: Charge) {
        if let Some(earlier_bytes) =
            resident.handle.and_then(|handle| self.get(handle)).map(|current| current.head_bytes())
        {
            self.accounting.heads.absorb(room);
            self.accounting.heads.release(earlier_bytes);
            self.replace(resident.handle, |current| Object {
                as_of: as_of.into(),
                ..current.with_description(description)
            });
        }
    }

    /// Gives a resident a copy in `coding`, or the knowledge that none could be made. The policy sees no change.
    pub fn add_copy(&mut self, handle: Handle, coding: Coding, outcome: Outcome) {
        self.replace(Some(handle), |current| Object {
            copies: current.copies.with(coding, outcome),
            ..current.with_description(current.description.clone())
        });
    }

    pub fn replace(&mut self, handle: Option<Handle>, successor: impl FnOnce(&Object) -> Object) {
        let Some((handle, current)) = handle.and_then(|handle| Some((handle, self.get(handle)?))) else { return };
        let object = Arc::new(Object { handle: Some(handle), ..successor(current) });
        self.accounting.policy_state.replace(handle, object.bytes(), object.clone());
        let mut variants = self.memory.variants(&object.key);
        variants.iter_mut().filter(|other| other.handle == object.handle).for_each(|other| *other = object.clone());
        self.memory.index.set(&object.key, &variants);
    }

    pub fn remove(&mut self, object: &Object) {
        if let Some(resident) = self.take_out(object) {
            self.memory.unindex(&resident);
        }
    }

    fn take_out(&mut self, object: &Object) -> Option<Arc<Object>> {
        self.accounting
            .policy_state
            .remove(object.handle?)
            .inspect(|resident| self.accounting.heads.release(resident.head_bytes()))
    }

    /// The residents from slot number `first` on, each with its own. `None` stands for one that has been purged.
    pub fn starting_at(&self, first: usize) -> impl Iterator<Item = (usize, Option<Arc<Object>>)> {
        let residents = self.accounting.policy_state.ledger.starting_at(first);
        residents.map(|(handle, object)| (handle.index(), self.memory.unless_banned(object)))
    }

    /// The residents that have saved the most, most first.
    pub fn leaders(&self) -> impl Iterator<Item = Arc<Object>> {
        self.statistics().leaders().filter_map(|handle| self.memory.unless_banned(self.get(handle)?))
    }

    /// Tells the shadow caches of a request that was no hit in memory, for a body of `length` bytes.
    pub fn observe(&mut self, object: &Object, length: u64) {
        self.accounting.statistics.request(
            object,
            || object.head_bytes() + footprint(length),
            self.memory.clock.uptime(),
        );
    }

    pub fn statistics(&self) -> &Statistics {
        &self.accounting.statistics
    }

    pub fn get(&self, handle: Handle) -> Option<&Arc<Object>> {
        self.accounting.policy_state.ledger.get(handle)
    }

    pub fn hit(&mut self, handle: Handle) {
        self.accounting.policy_state.ledger.hit(handle, self.memory.clock.uptime());
    }

    /// Keeps an object while a request waits on it.
    pub fn pin(&mut self, handle: Handle) {
        self.accounting.policy_state.ledger.pin(handle);
    }

    pub fn unpin(&mut self, handle: Handle) {
        self.accounting.policy_state.ledger.unpin(handle);
    }

    fn apply_hits(&mut self) {
        let Accounting { policy_state, drained_hits, statistics, .. } = &mut *self.accounting;
        self.memory.hits.drain_into(drained_hits);
        if let Some(disk) = self.memory.disk.as_ref().filter(|_| !drained_hits.is_empty()) {
            let objects = drained_hits.iter().filter_map(|&(_, handle)| policy_state.ledger.get(handle));
            disk.touch(objects.map(|object| (object.key_hash(), &object.description.variant)));
        }
        for (time, handle) in drained_hits.drain(..) {
            policy_state.ledger.hit(handle, time);
            if let Some(object) = policy_state.ledger.get(handle) {
                statistics.hit(object, handle, time, |leader| policy_state.ledger.get(leader).is_some());
            }
        }
    }
}

/// The position of the variant that should make way for `newcomer`: the one with the fewest hits, and among those
/// the oldest. The newest quarter are given time to be hit. One visitor's variant never
/// displaces a public one.
fn least_wanted(variants: &[Arc<Object>], newcomer: &Variant, now: Timestamp) -> Option<usize> {
    // Hits count for half with each such stretch that nobody has had it revalidated.
    const HALF_LIFE: i64 = 600;
    let demand = |object: &Object| object.hits() >> (-object.freshness().ttl(now) / HALF_LIFE).clamp(0, 31);
    let candidates = variants.iter().enumerate().rev();
    candidates
        .filter(|(_, other)| !newcomer.is_personal() || other.description.variant.is_personal())
        .min_by_key(|&(at, other)| (at < variants.len() / 4, demand(other)))
        .map(|(at, _)| at)
}
