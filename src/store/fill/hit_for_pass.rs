//! A brief memory of which URLs could not be stored, so that the next burst for one does not wait
//! on a single fetch. The table has a fixed size; a collision only makes one URL forgotten early.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::semantics::Demands;
use crate::support::clock::Clock;

const CELLS: usize = 1 << 13;
const REMEMBER_SECONDS: u64 = 120;

/// A URL, and whether it was asked for with credentials, and in a session.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct Mark(u64);

/// Each cell holds the top half of a mark and the second at which it lapses.
pub(in crate::store) struct HitForPass {
    cells: Box<[AtomicU64]>,
    hasher: foldhash::quality::RandomState,
}

impl Default for HitForPass {
    fn default() -> Self {
        Self { cells: (0..CELLS).map(|_| AtomicU64::new(0)).collect(), hasher: Default::default() }
    }
}

impl HitForPass {
    pub fn mark(&self, key: &str, demands: &Demands) -> Mark {
        Mark(self.hasher.hash_one((key, demands.has_authorization, demands.is_personal())))
    }

    pub fn contains(&self, mark: Mark, clock: &Clock) -> bool {
        let cell = self.cell(mark).load(Relaxed);
        cell >> 32 == mark.0 >> 32 && clock.uptime().as_secs() < u64::from(cell as u32)
    }

    pub fn insert(&self, mark: Mark, now: Duration) {
        self.cell(mark).store(mark.0 >> 32 << 32 | (now.as_secs() + REMEMBER_SECONDS), Relaxed);
    }

    pub fn remove(&self, mark: Mark) {
        if self.cell(mark).load(Relaxed) >> 32 == mark.0 >> 32 {
            self.cell(mark).store(0, Relaxed);
        }
    }

    fn cell(&self, mark: Mark) -> &AtomicU64 {
        &self.cells[mark.0 as usize % CELLS]
    }
}
