//! One fetch's permit from the store: the right to store what it gets, and the duty to tell
//! its waiters. Dropping a permit releases them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use bytes::Bytes;
use dashmap::Entry;

use super::hit_for_pass::Mark;
use super::pending::{FetchOutcome, Key, PendingFetch, UnderWay};
use crate::policy::Handle;
use crate::semantics::{Demands, NotStored};
use crate::store::Store;
use crate::store::body::Content;
use crate::store::budget::Charge;
use crate::store::disk::fill::DiskFill;
use crate::store::object::{Description, Object};
use crate::telemetry::Count;

/// Added to a fetch's count of followers once they have been credited.
pub(in crate::store) const SETTLED: u32 = 1 << 31;
const LONGEST_GATHERING: Duration = Duration::from_millis(500);

pub(crate) struct FillPermit {
    pub(in crate::store) store: Arc<Store>,
    pub(in crate::store) pending: Arc<PendingFetch>,
    stale: Option<Arc<Object>>,
    pinned: Option<Handle>,
    mark: Mark,
    /// The fetch for a reload that this one, for a later reload, lets go first.
    pub(in crate::store) earlier_reload: Option<Arc<PendingFetch>>,
}

impl FillPermit {
    pub(in crate::store) fn new(
        store: Arc<Store>,
        pending: Arc<PendingFetch>,
        stale: Option<Arc<Object>>,
        mark: Mark,
    ) -> Self {
        let pinned = stale.as_ref().and_then(|stale| stale.handle);
        if let Some(handle) = pinned {
            let mut residents = store.memory.lock();
            residents.hit(handle);
            residents.pin(handle);
            residents.get(handle).map(|resident| resident.count_hit());
        }
        Self { store, pending, stale, pinned, mark, earlier_reload: None }
    }

    /// For an object that comes from somewhere other than a fetch. Nobody waits for it, but purges reach it.
    pub(in crate::store) fn unshared(store: &Arc<Store>, entry: Entry<'_, Key, UnderWay>) -> Self {
        let mark = store.hit_for_pass.mark(entry.key(), &Demands::default());
        Self::new(store.clone(), store.pending_fetches.register(entry, None, Demands::default()), None, mark)
    }

    pub fn pending(&self) -> &Arc<PendingFetch> {
        &self.pending
    }

    /// Whether other requests may come to wait for this fetch.
    pub fn is_shared(&self) -> bool {
        self.pending.group.is_some()
    }

    /// The stored response that this fetch would confirm or replace.
    pub fn stale(&self) -> Option<&Arc<Object>> {
        self.stale.as_ref()
    }

    /// Call before asking the origin. A reload must not be answered by a fetch that left before it came, so the
    /// reloads that come during one fetch gather for the next. So do the checks for visits that begin during one.
    pub async fn gather_reloads(&mut self) {
        if let Some(earlier) = self.earlier_reload.take() {
            let _ = Box::pin(tokio::time::timeout(LONGEST_GATHERING, earlier.outcome())).await;
        }
        let PendingFetch { demands, serial, sent, .. } = &*self.pending;
        sent.store(demands.since.map_or(*serial, |_| self.store.pending_fetches.next_serial()), SeqCst);
    }

    /// Notes in `description` which visits this fetch was sent late enough to answer.
    pub(super) fn mark_checked(&self, description: &mut Description) {
        if self.pending.demands.since.is_some() && description.may_share_checks() {
            description.freshness.checked = self.pending.sent.load(SeqCst);
        }
    }

    /// Goes on as if nothing were stored, and leaves the stored response to others.
    pub fn leave_stale(&mut self) {
        self.stale = None;
        self.unpin();
    }

    /// Has this fetch ask about a response that is still arriving, in place of any that is stored.
    pub fn ask_about(&mut self, arriving: Arc<Object>) {
        self.unpin();
        self.stale = Some(arriving);
    }

    /// The origin has something else now.
    pub fn discard_stale(&mut self) {
        if let Some(stale) = self.stale.take() {
            let mut residents = self.store.memory.lock();
            residents.remove(&stale);
            self.store.disk.iter().for_each(|disk| disk.forget(&stale));
        }
    }

    /// The origin may have something else now. The stored response is kept for what a stale one may do.
    pub fn expire_stale(&mut self) {
        if let Some(stale) = self.stale.take() {
            let mut residents = self.store.memory.lock();
            let description = stale.description.expired(self.store.clock.timestamp());
            self.store.disk.iter().for_each(|disk| disk.redescribe(&stale, description.clone(), stale.as_of()));
            residents.replace(stale.handle, |current| current.with_description(description));
        }
    }

    /// Hit-for-pass: has the next requests for this URL go to the origin without waiting for each other.
    pub fn mark_hit_for_pass(&self, not_stored: NotStored) {
        if not_stored.is_lasting() {
            self.store.hit_for_pass.insert(self.mark, not_stored, self.store.clock.uptime());
        }
    }

    /// Tells the waiters. Only the first outcome counts.
    pub fn publish(&self, outcome: FetchOutcome) {
        let _ = self.pending.outcome.set(outcome);
    }

    /// The origin took `took` to confirm `stale`, which `description` now describes.
    /// The object keeps the cost of its full fetch.
    pub fn refresh(self, stale: &Object, mut description: Description, took: Duration) {
        self.mark_checked(&mut description);
        let Store { memory, disk, policy_input, metrics, .. } = &*self.store;
        let policy_object = policy_input.of(&stale.key, &description, stale.bytes(), stale.fetch_time());
        let charge = stale.handle.and_then(|_| memory.reserve(description.bytes(&stale.key), &policy_object).ok());
        metrics.add_time(Count::CostSaved, stale.fetch_time().saturating_sub(took));
        self.settle(stale.fetch_time());

        let mut residents = memory.lock();
        // A waiter may have come after the purge.
        if self.pending.is_void_for(&stale.description) || self.pending.is_void_for(&description) {
            return;
        }
        // What needs revalidating on every use gains nothing from a write on every use.
        let (old, new) = (stale.freshness(), description.freshness);
        let is_as_before = old.stale_on_arrival && new.stale_on_arrival && old.kept_for_outages == new.kept_for_outages;
        if let Some(disk) = disk.as_ref().filter(|_| !is_as_before) {
            disk.redescribe(stale, description.clone(), self.pending.serial);
        }
        if let Some(room) = charge {
            residents.redescribe(stale, description.clone(), self.pending.serial, room);
        }
        self.publish(FetchOutcome::Shared(Arc::new(Object {
            as_of: self.pending.serial.into(),
            ..stale.with_description(description)
        })));
    }

    /// Stores a response with no body, such as an outline, and shows it to the waiters.
    pub fn keep_head(&self, description: Description, took: Duration) -> Result<(), NotStored> {
        let PendingFetch { key, serial, .. } = &*self.pending;
        let head = || Object::new(key, *serial, description.clone(), Content::Small(Bytes::new()), took);
        let bytes = description.bytes(key);
        let room = self.store.memory.reserve(bytes, &self.store.policy_input.of(key, &description, bytes, took))?;
        self.commit(head(), room);
        self.publish(FetchOutcome::Shared(Arc::new(head())));
        Ok(())
    }

    /// Stores a complete object, unless it was purged on its way. `room` is for all but its body.
    pub(in crate::store) fn commit(&self, object: Object, room: Charge) -> Option<Arc<Object>> {
        let Store { memory, disk, policy_input, hit_for_pass, .. } = &*self.store;
        let policy_object = policy_input.of(&object.key, &object.description, object.bytes(), object.fetch_time());
        let mut residents = memory.lock();
        let followers = self.settle(object.fetch_time());
        if self.pending.is_void_for(&object.description) {
            return None;
        }
        hit_for_pass.remove(self.mark);
        // A changed object would have been fetched under any policy.
        if self.stale.is_none() {
            residents.observe(&object, object.arrived());
        }
        let stored = residents.insert(object, room, &policy_object, self.stale.as_deref())?;
        stored.handle.into_iter().cycle().take(followers as usize).for_each(|handle| residents.hit(handle));
        if let Some(disk) = disk {
            disk.store(stored.clone(), self.stale.as_deref());
        }
        Some(stored)
    }

    /// The same, for an object whose body has been written to `disk_fill`.
    pub(super) async fn commit_to_disk(&mut self, object: Object, length: u64, disk_fill: DiskFill) {
        self.discard_stale();
        self.settle(object.fetch_time());
        let committing = {
            let mut residents = self.store.memory.lock();
            residents.observe(&object, length);
            if self.pending.is_void_for(&object.description) {
                return;
            }
            self.store.hit_for_pass.remove(self.mark);
            disk_fill.commit(object)
        };
        committing.await;
    }

    /// Credits the followers so far with the fetch that each was spared, and returns their number.
    pub(super) fn settle(&self, fetch_time: Duration) -> u32 {
        let followers = self.pending.followers.swap(SETTLED, Relaxed);
        self.store.metrics.add_time(Count::CostSaved, fetch_time * followers);
        followers
    }

    pub(in crate::store) fn unpin(&mut self) {
        if let Some(handle) = self.pinned.take() {
            self.store.memory.lock().unpin(handle);
        }
    }
}

impl Drop for FillPermit {
    fn drop(&mut self) {
        self.store.pending_fetches.remove(&self.pending);
        self.publish(FetchOutcome::Unshared);
        self.unpin();
    }
}
