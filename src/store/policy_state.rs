//! What both tiers keep under their policy: the ledger, and the orders in which residents are sought.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::budget::{Budget, Charge};
use crate::policy::{self, Handle, Ledger, Policy};
use crate::semantics::NotStored;
use crate::support::clock::{Clock, Timestamp};

pub(super) trait Resident {
    /// When it stops being of use, if it cannot be revalidated.
    fn useless_from(&self) -> Option<Timestamp>;

    /// Those by which it can be sought.
    fn tags(&self) -> &[u64] {
        &[]
    }
}

/// Why a resident made way.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Removal {
    Expired,
    Evicted,
}

pub(super) struct PolicyState<T> {
    /// For reading, hits and pins. Residents come and go through this struct's own methods.
    pub ledger: Ledger<T>,
    expiries: BTreeSet<(Timestamp, Handle)>,
    tagged: BTreeSet<(u64, Handle)>,
    clock: Clock,
}

impl<T: Resident> PolicyState<T> {
    pub fn new(policy: Box<dyn Policy>, clock: Clock) -> Self {
        Self { ledger: Ledger::new(policy), expiries: BTreeSet::new(), tagged: BTreeSet::new(), clock }
    }

    pub fn insert(&mut self, policy_object: &policy::Object, value: impl FnOnce(Handle) -> T) -> Handle {
        let handle = self.ledger.insert_with(policy_object, self.clock.uptime(), value);
        self.list(handle);
        handle
    }

    /// The policy sees no change.
    pub fn replace(&mut self, handle: Handle, size: u64, value: T) {
        if let Some(old) = self.ledger.replace(handle, size, value) {
            self.unlist(handle, &old);
            self.list(handle);
        }
    }

    pub fn remove(&mut self, handle: Handle) -> Option<T> {
        self.ledger.remove(handle).inspect(|old| self.unlist(handle, old))
    }

    pub fn tagged(&self, tag: u64) -> impl Iterator<Item = Handle> {
        self.tagged.range((tag, Handle::FIRST)..).take_while(move |entry| entry.0 == tag).map(|entry| entry.1)
    }

    /// Takes `bytes` from `budget`, first from what is past all use and then from the policy's victims.
    /// `on_removal` is to give their room back.
    pub fn make_room(
        &mut self,
        budget: &Arc<Budget>,
        bytes: u64,
        newcomer: &policy::Object,
        mut on_removal: impl FnMut(Handle, T, Removal),
    ) -> Result<Charge, NotStored> {
        let (now, today) = (self.clock.uptime(), self.clock.timestamp());
        let mut admitted = false;
        loop {
            if let Some(charge) = budget.try_take(bytes) {
                while let Some((handle, victim)) = self.ledger.evict_surplus(newcomer, now) {
                    self.unlist(handle, &victim);
                    on_removal(handle, victim, Removal::Evicted);
                }
                return Ok(charge);
            }
            // A victim that is still being sent frees nothing yet, so this is asked each time.
            let missing = bytes.saturating_sub(budget.free());
            if missing > self.ledger.evictable_bytes() {
                return Err(NotStored::NoRoom);
            }
            if let Some((handle, useless)) = self.remove_useless(today) {
                on_removal(handle, useless, Removal::Expired);
                continue;
            }
            admitted = admitted || self.ledger.admits(newcomer, missing, now);
            if !admitted {
                return Err(NotStored::NotAdmitted);
            }
            let (handle, victim) = self.ledger.evict(newcomer, missing, now).ok_or(NotStored::NoRoom)?;
            self.unlist(handle, &victim);
            on_removal(handle, victim, Removal::Evicted);
        }
    }

    fn remove_useless(&mut self, today: Timestamp) -> Option<(Handle, T)> {
        let mut expired = self.expiries.iter().take_while(|entry| entry.0 <= today).map(|entry| entry.1);
        let handle = expired.find(|&handle| !self.ledger.is_pinned(handle))?;
        Some((handle, self.remove(handle)?))
    }

    fn list(&mut self, handle: Handle) {
        if let Some(value) = self.ledger.get(handle) {
            self.expiries.extend(value.useless_from().map(|time| (time, handle)));
            self.tagged.extend(value.tags().iter().map(|&tag| (tag, handle)));
        }
    }

    fn unlist(&mut self, handle: Handle, value: &T) {
        if let Some(time) = value.useless_from() {
            self.expiries.remove(&(time, handle));
        }
        for &tag in value.tags() {
            self.tagged.remove(&(tag, handle));
        }
    }
}
