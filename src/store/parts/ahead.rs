//! Bytes of a body that have been fetched before their turn. They are charged to the memory budget, and all of them
//! together have only a share of it, since they evict what is stored.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};

use crate::policy;
use crate::store::Store;
use crate::store::body::block::{BLOCK, Buffer, footprint};
use crate::store::budget::Charge;

/// The budget is this many times what they may take.
const SHARE: u64 = 4;

/// A queue of bytes with room for a fixed number.
pub(crate) struct FetchedAhead {
    store: Arc<Store>,
    capacity: u64,
    free: u64,
    credit: Charge,
    blocks: VecDeque<Bytes>,
    tail: Buffer,
    /// The end of the last chunk, if that did not fit. It is still in its connection's buffer.
    excess: Bytes,
}

impl Store {
    /// How many more bytes may be fetched ahead.
    pub fn room_ahead(&self) -> u64 {
        self.most_ahead().saturating_sub(self.runs.bytes_ahead.load(Relaxed))
    }

    /// `cost` is the time that the room will save, in seconds.
    pub fn reserve_ahead(self: &Arc<Self>, capacity: u64, cost: f64) -> Option<FetchedAhead> {
        let most = self.most_ahead();
        let fits = |held: u64| held.checked_add(capacity).filter(|&total| total <= most);
        self.runs.bytes_ahead.fetch_update(Relaxed, Relaxed, fits).ok()?;
        let mut ahead = FetchedAhead {
            store: self.clone(),
            capacity,
            free: capacity,
            credit: self.memory.no_charge(),
            blocks: VecDeque::new(),
            tail: Buffer::default(),
            excess: Bytes::new(),
        };
        let bytes = footprint(capacity);
        ahead.credit.absorb(self.memory.reserve(bytes, &policy::Object::new(0, bytes, cost)).ok()?);
        Some(ahead)
    }

    fn most_ahead(&self) -> u64 {
        self.memory.usage().capacity_bytes / SHARE
    }
}

impl FetchedAhead {
    pub fn is_full(&self) -> bool {
        self.free == 0
    }

    /// Call only while it is not full, and before any [`pop`](Self::pop).
    pub fn push(&mut self, mut data: Bytes) {
        while !data.is_empty() && !self.is_full() {
            let held = self.tail.len() as u64;
            let block = BLOCK.min(held + self.free);
            let length = data.len().min((block - held) as usize);
            self.tail.extend(&data[..length], block as usize);
            data.advance(length);
            self.free -= length as u64;
            if self.tail.len() as u64 == block {
                self.freeze_tail();
            }
        }
        if !data.is_empty() {
            self.excess = data;
        }
    }

    pub fn pop(&mut self) -> Option<Bytes> {
        if !self.tail.is_empty() {
            self.freeze_tail();
        }
        self.blocks.pop_front().or_else(|| Some(std::mem::take(&mut self.excess)).filter(|data| !data.is_empty()))
    }

    fn freeze_tail(&mut self) {
        self.blocks.push_back(std::mem::take(&mut self.tail).freeze(&mut self.credit));
    }
}

impl Drop for FetchedAhead {
    fn drop(&mut self) {
        self.store.runs.bytes_ahead.fetch_sub(self.capacity, Relaxed);
    }
}
