//! Charges the budget for what a large body keeps in buffers between the origin's socket and a client that has stalled.

use std::sync::Arc;

use crate::store::{BufferRoom, Store};

/// A body fills its buffers only once this much of it has come.
const LARGE: u64 = 64 << 10;
/// Measured with TLS on both sides.
const BYTES_EACH: u64 = 320 << 10;
/// The memory bound leaves room beside the budget for this many, so a few downloads evict nothing.
const UNCHARGED: usize = 16;

/// Each large body holds a clone of the `Arc`, which counts them.
pub(in crate::upstream) struct Payer(pub Arc<Store>);

#[derive(Default)]
pub(super) struct Buffers {
    received: u64,
    held: Option<(Arc<Payer>, Option<BufferRoom>)>,
}

impl Buffers {
    pub fn note(&mut self, bytes: u64, payer: &Arc<Payer>) {
        self.received += bytes;
        if self.received > LARGE && self.held.is_none() {
            let mut room = (Arc::strong_count(payer) > UNCHARGED).then(|| BufferRoom::new(&payer.0));
            room.iter_mut().for_each(|room| room.grow_towards(BYTES_EACH));
            self.held = Some((payer.clone(), room));
        }
    }
}
