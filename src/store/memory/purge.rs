//! The memory tier's part of a purge. A few residents that an index names go at once. For anything else there is a
//! ban, which look-ups obey until one pass over the residents has carried out all the bans that it began with.
//!
//! Invariant: the bans change only while the tier is locked.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use parking_lot::MutexGuard;

use super::{Memory, Residents, Variants};
use crate::store::object::Object;
use crate::store::purge::bans::{Ban, Moment};
use crate::store::purge::pace::{FEW_OBJECTS, rest_after};
use crate::store::purge::target::Purge;
use crate::support::clock::Timestamp;

pub(super) const MOST_BAN_BYTES: usize = 4 << 20;
/// The most residents that are looked at, and that are changed, in one hold of the lock.
const MOST_SEEN: usize = 512;
const MOST_CHANGED: usize = 64;

/// What has been taken out. To free it may take a while, so it is dropped after the lock.
type Removed = Vec<Arc<Object>>;

#[derive(Default)]
pub(super) struct Sweep {
    /// Those that the pass under way will have carried out.
    bans: Vec<Arc<Ban>>,
    position: usize,
    has_thread: bool,
}

impl Memory {
    /// Shows `pick` the variants of `key` as the purges so far leave them, newest first.
    pub fn find<R>(&self, key: &str, pick: impl FnOnce(&[Arc<Object>]) -> R) -> R {
        // A sweep cannot get past an object while the index is showing it, so its ban is still there.
        self.index.find(key, |variants| {
            let newest = self.newest_ban.load(SeqCst);
            if newest == 0 || variants.iter().all(|object| object.as_of() >= newest) {
                return pick(variants);
            }
            pick(&variants.iter().filter_map(|object| self.unless_banned(object)).collect::<Variants>())
        })
    }

    pub fn bans(&self) -> usize {
        self.bans.read().len()
    }

    pub fn has_many_bans(&self) -> bool {
        self.bans.read().is_nearly_full()
    }

    /// Carries the bans out, until there are none. It blocks.
    pub fn sweep(&self) {
        loop {
            let (mut residents, began) = (self.lock(), Instant::now());
            let removed = residents.advance_sweep();
            let (is_done, is_crowded) = (self.bans() == 0, self.bans.read().is_crowded());
            let hurries = is_crowded || residents.accounting.policy_state.ledger.len() <= FEW_OBJECTS;
            residents.accounting.sweep.has_thread = !is_done;
            MutexGuard::unlock_fair(residents.accounting);
            let has_found_any = !removed.is_empty();
            drop(removed);
            if is_done {
                return;
            }
            if !hurries {
                std::thread::sleep(rest_after(began.elapsed(), has_found_any));
            }
        }
    }

    /// A resident as the bans leave it.
    pub(super) fn unless_banned(&self, object: &Arc<Object>) -> Option<Arc<Object>> {
        match self.ban_on(object) {
            None => Some(object.clone()),
            Some(ban) => {
                ban.purge.soft.then(|| Arc::new(Object { handle: object.handle, ..expired(object, ban.time) }))
            }
        }
    }

    /// `object` is resident. If it is spared, it will not be judged again before the next ban.
    pub(super) fn ban_on(&self, object: &Object) -> Option<Arc<Ban>> {
        if object.as_of() >= self.newest_ban.load(SeqCst) {
            return None;
        }
        let bans = self.bans.read();
        let ban = bans.judge(&object.key, &object.description.tags, Moment::at(object.as_of())).cloned();
        if ban.is_none() {
            object.as_of.fetch_max(bans.newest(), Relaxed);
        }
        ban
    }
}

impl Residents<'_> {
    /// Gives the number that `purge` covered, or else its ban.
    pub fn purge(&mut self, purge: &Purge, serial: u64) -> (Result<u64, Arc<Ban>>, Removed) {
        let now = self.memory.clock.timestamp();
        if let Some(covered) = self.few_named_by(purge) {
            for object in &covered {
                if purge.soft { self.replace(object.handle, |it| expired(it, now)) } else { self.remove(object) }
            }
            return (Ok(covered.len() as u64), covered);
        }
        let ban = Ban::new(purge.clone(), Moment::at(serial), now, None);
        self.memory.bans.write().add(ban.clone());
        self.memory.newest_ban.store(serial, SeqCst);
        (Err(ban), if self.accounting.sweep.has_thread { Vec::new() } else { self.advance_sweep() })
    }

    /// True if there are bans that no thread is carrying out. The caller is then to start one on [`Memory::sweep`].
    pub fn claim_sweep(&mut self) -> bool {
        self.memory.newest_ban.load(SeqCst) != 0 && !std::mem::replace(&mut self.accounting.sweep.has_thread, true)
    }

    pub fn give_up_sweep(&mut self) {
        self.accounting.sweep.has_thread = false;
    }

    /// Carries out the bans on the variants of `key`.
    pub(super) fn obey_bans_on(&mut self, key: &str) {
        if self.memory.newest_ban.load(SeqCst) != 0 {
            for object in self.memory.variants(key) {
                self.memory.ban_on(&object).inspect(|ban| self.carry_out(ban, &object));
            }
        }
    }

    fn few_named_by(&self, Purge { target, .. }: &Purge) -> Option<Removed> {
        let policy_state = &self.accounting.policy_state;
        let tagged = policy_state.tagged(target.tag().or_else(|| target.derived_tag())?).take(MOST_CHANGED + 1);
        let mut named: Vec<_> = tagged.filter_map(|handle| policy_state.ledger.get(handle).cloned()).collect();
        (named.len() <= MOST_CHANGED).then_some(())?;
        named.extend(target.keys().into_iter().flatten().flat_map(|key| self.memory.variants(&key)));
        Some(named)
    }

    fn advance_sweep(&mut self) -> Removed {
        let (memory, accounting) = (self.memory, &mut *self.accounting);
        let (sweep, ledger) = (&mut accounting.sweep, &accounting.policy_state.ledger);
        if sweep.bans.is_empty() {
            (sweep.bans, sweep.position) = (memory.bans.read().all().cloned().collect(), 0);
        }
        let seen = sweep.position..sweep.position + MOST_SEEN;
        let banned = ledger.within(seen.clone()).filter_map(|(at, it)| Some((at, memory.ban_on(it)?, it.clone())));
        let banned: Vec<_> = banned.take(MOST_CHANGED).collect();
        sweep.position = banned.get(MOST_CHANGED - 1).map_or(seen.end, |(last, ..)| last.index() + 1);
        let finished = if sweep.position >= ledger.slots() { std::mem::take(&mut sweep.bans) } else { Vec::new() };
        banned.iter().for_each(|(_, ban, object)| self.carry_out(ban, object));
        for ban in &finished {
            memory.bans.write().retire(ban);
        }
        if memory.bans() == 0 {
            memory.newest_ban.store(0, SeqCst);
        }
        banned.into_iter().map(|(.., object)| object).collect()
    }

    fn carry_out(&mut self, ban: &Ban, object: &Object) {
        ban.covered.fetch_add(1, SeqCst);
        if ban.purge.soft {
            let as_of = self.memory.newest_ban.load(SeqCst).into();
            self.replace(object.handle, |current| Object { as_of, ..expired(current, ban.time) });
        } else {
            self.remove(object);
        }
    }
}

fn expired(object: &Object, time: Timestamp) -> Object {
    object.with_description(object.description.expired(time))
}
