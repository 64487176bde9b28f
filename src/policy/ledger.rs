//! A policy's accounting: who is resident, in which slot, how large, and who is pinned.
//!
//! The ledger upholds the contract of [`Policy`], so a late hit or a second removal never reaches one.

use std::num::NonZeroU32;
use std::ops::Range;
use std::time::Duration;

use super::{Object, Policy, Shortage, Slot};

/// Names one stay of one object. It matches nothing once that object has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Handle {
    slot: Slot,
    generation: NonZeroU32,
}

impl Handle {
    /// No handle sorts before it.
    pub const FIRST: Self = Self { slot: Slot(0), generation: NonZeroU32::MIN };

    pub fn index(self) -> usize {
        self.slot.index()
    }
}

struct Entry<T> {
    generation: NonZeroU32,
    pins: u32,
    size: u64,
    value: Option<T>,
}

pub(crate) struct Ledger<T, P: ?Sized = dyn Policy> {
    policy: Box<P>,
    entries: Vec<Entry<T>>,
    vacant: Vec<Slot>,
    bytes: u64,
    pinned_bytes: u64,
}

impl<T, P: Policy + ?Sized> Ledger<T, P> {
    pub fn new(policy: Box<P>) -> Self {
        Self { policy, entries: Vec::new(), vacant: Vec::new(), bytes: 0, pinned_bytes: 0 }
    }

    /// Sets addresses aside for this many residents, if it can, so that they need not be moved as they grow in number.
    pub fn expect(&mut self, residents: usize) {
        let _ = self.entries.try_reserve_exact(residents);
    }

    /// For what a policy can be told or asked beyond the comings and goings of residents.
    pub fn policy(&mut self) -> &mut P {
        &mut self.policy
    }

    pub fn len(&self) -> usize {
        self.entries.len() - self.vacant.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn evictable_bytes(&self) -> u64 {
        self.bytes - self.pinned_bytes
    }

    pub fn insert(&mut self, object: &Object, value: T, now: Duration) -> Handle {
        self.insert_with(object, now, |_| value)
    }

    /// Inserts a value that needs to know its own handle.
    pub fn insert_with(&mut self, object: &Object, now: Duration, value: impl FnOnce(Handle) -> T) -> Handle {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(Entry { generation: NonZeroU32::MIN, pins: 0, size: 0, value: None });
            Slot(self.entries.len() as u32 - 1)
        });
        let entry = &mut self.entries[slot.index()];
        let handle = Handle { slot, generation: entry.generation };
        entry.size = object.size;
        entry.value = Some(value(handle));
        self.bytes += object.size;
        self.policy.insert(slot, object, now);
        handle
    }

    /// Swaps a resident's value and size, keeping all that the policy has learned about it.
    pub fn replace(&mut self, handle: Handle, size: u64, value: T) -> Option<T> {
        let entry = self.entry(handle)?;
        let (old_size, pinned) = (std::mem::replace(&mut entry.size, size), entry.pins > 0);
        let old = entry.value.replace(value);
        self.bytes = self.bytes - old_size + size;
        if pinned {
            self.pinned_bytes = self.pinned_bytes - old_size + size;
        }
        old
    }

    pub fn get(&self, handle: Handle) -> Option<&T> {
        let entry = self.entries.get(handle.slot.index())?;
        entry.value.as_ref().filter(|_| entry.generation == handle.generation)
    }

    /// The residents in slot order, from slot number `first` on.
    pub fn starting_at(&self, first: usize) -> impl Iterator<Item = (Handle, &T)> {
        self.within(first..self.slots())
    }

    /// How many slots there are, taken or not.
    pub fn slots(&self) -> usize {
        self.entries.len()
    }

    pub fn within(&self, slots: Range<usize>) -> impl Iterator<Item = (Handle, &T)> {
        self.entries.iter().enumerate().take(slots.end).skip(slots.start).filter_map(|(at, entry)| {
            Some((Handle { slot: Slot(at as u32), generation: entry.generation }, entry.value.as_ref()?))
        })
    }

    /// Returns whether the object is still resident.
    pub fn hit(&mut self, handle: Handle, now: Duration) -> bool {
        let resident = self.get(handle).is_some();
        if resident {
            self.policy.hit(handle.slot, now);
        }
        resident
    }

    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        self.get(handle)?;
        self.policy.remove(handle.slot);
        Some(self.vacate(handle.slot)?.1)
    }

    pub fn pin(&mut self, handle: Handle) {
        if let Some(entry) = self.entry(handle) {
            entry.pins += 1;
            self.pinned_bytes += if entry.pins == 1 { entry.size } else { 0 };
        }
    }

    pub fn unpin(&mut self, handle: Handle) {
        if let Some(entry) = self.entry(handle) {
            entry.pins -= 1;
            self.pinned_bytes -= if entry.pins == 0 { entry.size } else { 0 };
        }
    }

    pub fn is_pinned(&self, handle: Handle) -> bool {
        self.get(handle).is_some() && self.entries[handle.slot.index()].pins > 0
    }

    pub fn admits(&mut self, newcomer: &Object, bytes: u64, now: Duration) -> bool {
        self.ask(newcomer, bytes, now, |policy, shortage| policy.admits(shortage))
    }

    /// Evicts one object towards finding `bytes` for `newcomer`.
    pub fn evict(&mut self, newcomer: &Object, bytes: u64, now: Duration) -> Option<(Handle, T)> {
        let slot = self.ask(newcomer, bytes, now, |policy, shortage| policy.evict(shortage))?;
        self.vacate(slot)
    }

    /// The next victim of a policy that evicts more than was needed.
    pub fn evict_surplus(&mut self, newcomer: &Object, now: Duration) -> Option<(Handle, T)> {
        self.policy.has_more_victims().then(|| self.evict(newcomer, 0, now)).flatten()
    }

    fn ask<R>(
        &mut self,
        newcomer: &Object,
        bytes: u64,
        now: Duration,
        question: impl FnOnce(&mut P, &Shortage<'_>) -> R,
    ) -> R {
        let pinned = |slot: Slot| self.entries.get(slot.index()).is_some_and(|entry| entry.pins > 0);
        question(&mut *self.policy, &Shortage { newcomer, bytes, now, pinned: &pinned })
    }

    fn entry(&mut self, handle: Handle) -> Option<&mut Entry<T>> {
        self.get(handle)?;
        self.entries.get_mut(handle.slot.index())
    }

    fn vacate(&mut self, slot: Slot) -> Option<(Handle, T)> {
        let entry = self.entries.get_mut(slot.index())?;
        let leaver = (Handle { slot, generation: entry.generation }, entry.value.take()?);
        entry.generation = entry.generation.checked_add(1).unwrap_or(NonZeroU32::MIN);
        if std::mem::take(&mut entry.pins) > 0 {
            self.pinned_bytes -= entry.size;
        }
        self.bytes -= entry.size;
        self.vacant.push(slot);
        Some(leaver)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::policy::catalog::Catalog;
    use crate::policy::setup::Setup;
    use crate::support::testing::seeded;

    proptest! {
        #![proptest_config(seeded(60))]

        #[test]
        fn every_policy_evicts_each_unpinned_resident_once_and_no_pinned_one(
            steps in prop::collection::vec((0..6_u8, 0..24_u64, 1..50_u64), 1..300),
        ) {
            let catalog = Catalog::default();
            for name in catalog.names() {
                let mut ledger = Ledger::new(catalog.make(name, &Setup::new(600)).unwrap());
                let mut residents = BTreeMap::<u64, (Handle, u64, bool)>::new();
                for (tick, &(action, key, size)) in steps.iter().enumerate() {
                    let now = Duration::from_secs(tick as u64);
                    let object = Object::new(key, size, (key % 7) as f64);
                    match (action, residents.get_mut(&key)) {
                        (0, _) => match ledger.evict(&object, size, now) {
                            Some((_, victim)) => prop_assert!(!residents.remove(&victim).unwrap().2, "{name} evicted a pin"),
                            None => prop_assert!(residents.values().all(|r| r.2), "{name} found no victim"),
                        },
                        (_, None) => drop(residents.insert(key, (ledger.insert(&object, key, now), size, false))),
                        (1, Some(&mut (handle, ..))) => {
                            residents.remove(&key);
                            prop_assert_eq!(ledger.remove(handle), Some(key));
                            prop_assert!(!ledger.hit(handle, now));
                        }
                        (2, Some((handle, _, pinned))) => {
                            if *pinned { ledger.unpin(*handle) } else { ledger.pin(*handle) }
                            *pinned = !*pinned;
                        }
                        (_, Some((handle, ..))) => prop_assert!(ledger.hit(*handle, now)),
                    }
                    let evictable = residents.values().filter(|r| !r.2).map(|r| r.1).sum::<u64>();
                    prop_assert_eq!((ledger.len(), ledger.evictable_bytes()), (residents.len(), evictable));
                }
            }
        }
    }
}
