//! A brief memory of which URLs could not be stored, so that the next burst for one does not wait
//! on a single fetch. The table has a fixed size; a collision only makes one URL forgotten early.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::semantics::{Demands, NotStored};
use crate::support::clock::Clock;

const CELLS: usize = 1 << 13;
const REMEMBER_SECONDS: u64 = 120;
const REASON_AT: u32 = 32;
const MARK_AT: u32 = 38;

/// A URL, and whether it was asked for with credentials, and in a session.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) struct Mark(u64);

impl Mark {
    fn is_in(self, cell: u64) -> bool {
        cell >> MARK_AT == self.0 >> MARK_AT
    }
}

/// Each cell holds the top of a mark, a reason, and the second at which it lapses.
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
        mark.is_in(cell) && clock.uptime().as_secs() < u64::from(cell as u32)
    }

    pub fn insert(&self, mark: Mark, why: NotStored, now: Duration) {
        let until = now.as_secs() + REMEMBER_SECONDS;
        self.cell(mark).store(mark.0 >> MARK_AT << MARK_AT | (why as u64) << REASON_AT | until, Relaxed);
    }

    /// It is known after the mark has lapsed, until the URL is stored or another takes its cell.
    pub fn reason(&self, mark: Mark) -> Option<NotStored> {
        let cell = Some(self.cell(mark).load(Relaxed)).filter(|&cell| mark.is_in(cell))?;
        NotStored::ALL.get(((cell % (1 << MARK_AT)) >> REASON_AT) as usize).copied()
    }

    pub fn remove(&self, mark: Mark) {
        if mark.is_in(self.cell(mark).load(Relaxed)) {
            self.cell(mark).store(0, Relaxed);
        }
    }

    fn cell(&self, mark: Mark) -> &AtomicU64 {
        &self.cells[mark.0 as usize % CELLS]
    }
}
