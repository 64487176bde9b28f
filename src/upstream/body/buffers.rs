//! Charges the budget for what a large body keeps in buffers between the origin's socket and a client that has stalled.
//!
//! Once the budget has no more for that, the buffers of further bodies are outside it, as connections are, and
//! the limits on connections bound them.

use std::sync::Arc;

use crate::store::{BufferRoom, OutsideBudget, Store};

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
    held: Option<(Arc<Payer>, Option<Cover>)>,
}

type Cover = (BufferRoom, Option<OutsideBudget>);

impl Buffers {
    pub fn note(&mut self, bytes: u64, payer: &Arc<Payer>) {
        self.received += bytes;
        if self.received > LARGE && self.held.is_none() {
            let cover = (Arc::strong_count(payer) > UNCHARGED).then(|| cover(&payer.0));
            self.held = Some((payer.clone(), cover));
        }
    }

    pub fn are_outside_budget(&self) -> bool {
        matches!(self.held, Some((_, Some((_, Some(_))))))
    }
}

fn cover(store: &Arc<Store>) -> Cover {
    let mut room = BufferRoom::new(store);
    room.grow_towards(BYTES_EACH);
    let rest = BYTES_EACH - room.bytes();
    (room, (rest > 0).then(|| OutsideBudget::new(store, rest)))
}
