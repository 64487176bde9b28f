//! Room in the memory budget for bytes that only pass through, such as those that a flow-control window lets in.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::budget::Charge;
use crate::policy;

/// Every [`BufferRoom`] together is at most one part in this many of the budget, so that it cannot empty the store.
const SHARE: u64 = 4;
/// In seconds. It is more than any stored answer is worth, so the policy makes way.
const COST: f64 = 1e6;

/// For buffers that exist whether or not the budget agrees, so it counts towards no share.
pub(crate) struct BufferCharge {
    charge: Charge,
}

impl BufferCharge {
    /// Evicts if need be.
    pub fn take(store: &Store, bytes: u64) -> Option<Self> {
        Some(Self { charge: store.memory.reserve(bytes, &policy::Object::new(0, bytes, COST)).ok()?.split(bytes) })
    }
}

/// For buffers that are allowed only if there is room. It goes back to the budget when this is dropped.
pub(crate) struct BufferRoom {
    store: Arc<Store>,
    charge: Charge,
}

impl BufferRoom {
    pub fn new(store: &Arc<Store>) -> Self {
        Self { store: store.clone(), charge: store.memory.no_charge().split(0) }
    }

    pub fn bytes(&self) -> u64 {
        self.charge.bytes()
    }

    /// It may get less than `bytes`, or nothing.
    pub fn grow_towards(&mut self, bytes: u64) {
        let (Store { memory, buffer_bytes, .. }, mut more) = (&*self.store, 0);
        let _ = buffer_bytes.fetch_update(Relaxed, Relaxed, |taken| {
            more = bytes.saturating_sub(self.bytes()).min((memory.capacity() / SHARE).saturating_sub(taken));
            (more > 0).then_some(taken + more)
        });
        if more > 0 {
            match BufferCharge::take(&self.store, more) {
                Some(taken) => self.charge.absorb(taken.charge),
                None => drop(buffer_bytes.fetch_sub(more, Relaxed)),
            }
        }
    }

    pub fn shrink_to(&mut self, bytes: u64) {
        if let Some(less @ 1..) = self.bytes().checked_sub(bytes) {
            self.charge.release(less);
            self.store.buffer_bytes.fetch_sub(less, Relaxed);
        }
    }
}

impl Drop for BufferRoom {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Buffers that got no room. The store does not shrink for them, or enough slow clients would empty it.
pub(crate) struct OutsideBudget {
    store: Arc<Store>,
    bytes: u64,
}

impl OutsideBudget {
    pub fn new(store: &Arc<Store>, bytes: u64) -> Self {
        store.memory.outside_bytes.fetch_add(bytes, Relaxed);
        Self { store: store.clone(), bytes }
    }
}

impl Drop for OutsideBudget {
    fn drop(&mut self) {
        self.store.memory.outside_bytes.fetch_sub(self.bytes, Relaxed);
    }
}
