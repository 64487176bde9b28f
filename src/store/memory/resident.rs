//! Keeps the whole process near the budget, by withholding from the store what the allocator wastes.
//!
//! Heads and small bodies are on the heap, where one survivor keeps a page resident. How much that
//! wastes depends on the order of evictions, so it is measured rather than foreseen.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::config::resident_bound;
use crate::store::budget::Budget;
use crate::store::disk::Disk;

const MIB: u64 = 1 << 20;
/// The process is measured this many times while a budget's worth is stored.
const SAMPLES: u64 = 256;
/// These are outside the budget. If they counted, a crowd of clients would empty the store.
const CONNECTION_BYTES: u64 = 32 << 10;

pub(in crate::store) struct ResidentLimit {
    statm: File,
    connections: Arc<AtomicU64>,
    taken_since_sample: AtomicU64,
}

impl ResidentLimit {
    /// `None` where the system does not tell what is resident.
    pub fn new(connections: Arc<AtomicU64>) -> Option<Self> {
        Some(Self { statm: File::open("/proc/self/statm").ok()?, connections, taken_since_sample: AtomicU64::new(0) })
    }

    /// Call before `bytes` are taken from `budget`. `buffers` are outside it too.
    pub(super) fn note(&self, bytes: u64, budget: &Budget, buffers: u64, disk: Option<&Disk>) {
        if self.taken_since_sample.fetch_add(bytes, Relaxed) + bytes < (budget.capacity() / SAMPLES).max(MIB / 4) {
            return;
        }
        self.taken_since_sample.store(0, Relaxed);
        let outside = self.connections.load(Relaxed) * CONNECTION_BYTES + buffers + disk.map_or(0, Disk::memory_bytes);
        if let Some(resident) = self.resident() {
            // What is evicted for the newcomer may give back no page.
            let overhead = (resident + bytes).saturating_sub(budget.filled() + outside);
            budget.withhold(to_withhold(budget.capacity(), overhead));
        }
    }

    fn resident(&self) -> Option<u64> {
        let mut text = [0; 128];
        let length = self.statm.read_at(&mut text, 0).ok()?;
        let pages: u64 = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?.parse().ok()?;
        Some(pages * rustix::param::page_size() as u64)
    }
}

/// `overhead` is what is resident and charged to nothing.
fn to_withhold(capacity: u64, overhead: u64) -> u64 {
    // For what is allocated between two samples, such as large bodies or a table that doubles, and what is freed but not yet returned.
    let margin = 6 * MIB + capacity / 15;
    let allowed = resident_bound(capacity) - capacity - margin;
    // A few small survivors can hold most pages, so the store may have to shrink a long way before any come back.
    // Emptying it would not help if something else takes the memory, nor would shrinking a tiny one.
    overhead.saturating_sub(allowed).min(capacity.saturating_sub(8 * MIB) / 32 * 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_would_pass_the_bound_is_withheld_and_never_all() {
        let capacity = 256 * MIB;
        assert_eq!(to_withhold(capacity, 34 * MIB), 0);
        for overhead in (50..200).map(|mib| mib * MIB) {
            let resident = capacity - to_withhold(capacity, overhead) + overhead;
            assert!((resident_bound(capacity) - 24 * MIB..resident_bound(capacity)).contains(&resident));
        }
        assert_eq!((to_withhold(capacity, u64::MAX), to_withhold(8 * MIB, u64::MAX)), (248 * MIB / 32 * 31, 0));
    }
}
