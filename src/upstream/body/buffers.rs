//! Charges the budget for what a large body keeps in buffers between the origin's socket and a client that has stalled.
//!
//! Once the budget has no more for that, further bodies are read in small pieces, and count as connections do.

use std::sync::Arc;

use crate::store::{BufferRoom, OutsideBudget, Store};

/// A body fills its buffers only once this much of it has come.
const LARGE: u64 = 64 << 10;
/// Measured with TLS on both sides.
const BYTES_EACH: u64 = 320 << 10;
const BYTES_IN_SMALL_PIECES: u64 = 128 << 10;
/// The memory bound leaves room beside the budget for this many, so a few downloads evict nothing.
const UNCHARGED: usize = 16;

/// Each large body holds a clone of the `Arc`, which counts them.
pub(in crate::upstream) struct Payer(pub Arc<Store>);

#[derive(Default)]
pub(super) struct Buffers {
    received: u64,
    held: Option<(Arc<Payer>, Cover)>,
}

enum Cover {
    Uncharged,
    Charged { _room: BufferRoom },
    Outside { _bytes: OutsideBudget },
}

impl Buffers {
    /// Returns whether the rest is to be read in small pieces.
    pub fn note(&mut self, bytes: u64, payer: &Arc<Payer>) -> bool {
        self.received += bytes;
        if self.received > LARGE && self.held.is_none() {
            let cover = if Arc::strong_count(payer) > UNCHARGED { Cover::of(&payer.0) } else { Cover::Uncharged };
            self.held = Some((payer.clone(), cover));
        }
        matches!(self.held, Some((_, Cover::Outside { .. })))
    }
}

impl Cover {
    fn of(store: &Arc<Store>) -> Self {
        let mut room = BufferRoom::new(store);
        room.grow_towards(BYTES_EACH);
        match room.bytes() {
            0 => Self::Outside { _bytes: OutsideBudget::new(store, BYTES_IN_SMALL_PIECES) },
            _ => Self::Charged { _room: room },
        }
    }
}
