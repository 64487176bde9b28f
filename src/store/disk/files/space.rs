//! Room on the filesystem, which may have less than the budget, and is shared with others.
//!
//! It is asked before each write and nothing is remembered, so space that comes back is used at once.

use std::io;

use crate::semantics::NotStored;
use crate::store::disk::State;

/// The most that is left free for the journal, for folders, and for writes that overlap.
const SPARE_BYTES: u64 = 1 << 20;
/// For a file, and the two folders above it.
const SPARE_INODES: u64 = 3;
const TRIES: usize = 4;

/// What to evict before a write.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::store::disk) struct Shortage {
    pub bytes: u64,
    pub files: u64,
}

pub(in crate::store::disk) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// These block.
impl State {
    /// The bytes and inodes that are free. A filesystem that does not count them has no end of them.
    fn free_space(&self) -> (u64, u64) {
        let Ok(stat) = self.directory.watch.during(|| rustix::fs::statvfs(self.directory.path())) else {
            return (u64::MAX, u64::MAX);
        };
        (
            if stat.f_blocks == 0 { u64::MAX } else { stat.f_bavail.saturating_mul(stat.f_frsize) },
            if stat.f_files == 0 { u64::MAX } else { stat.f_favail },
        )
    }

    /// What would be free with every object evicted.
    pub fn attainable_bytes(&self) -> u64 {
        self.free_space().0.saturating_add(self.index.lock().policy_state.ledger.evictable_bytes())
    }

    /// Nothing is evicted for the sake of what could never fit.
    pub fn check_fit(&self, bytes: u64) -> Result<(), NotStored> {
        if bytes <= self.attainable_bytes() {
            return Ok(());
        }
        self.report("fit a file", &io::ErrorKind::StorageFull.into());
        Err(NotStored::NoRoom)
    }

    /// Runs `write`, which adds about `bytes` and can be repeated, with `evict` making room for it.
    pub fn write_with_room<T>(
        &self,
        bytes: u64,
        mut evict: impl FnMut(Shortage) -> Result<(), NotStored>,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> Result<T, NotStored> {
        let (free_bytes, free_inodes) = self.free_space();
        let (bytes, held) = {
            let index = self.index.lock();
            (index.footprint(bytes), index.usage().bytes)
        };
        let spare = SPARE_BYTES.min(free_bytes.saturating_add(held) / 16);
        let mut shortage = Shortage {
            // Some filesystems are slow to show what has been freed, so the spare is won back in steps.
            bytes: (bytes + spare).saturating_sub(free_bytes).min(2 * bytes),
            files: SPARE_INODES.saturating_sub(free_inodes),
        };
        for tries in 1..=TRIES {
            if shortage != Shortage::default() {
                evict(shortage)?;
            }
            match write() {
                Ok(written) => return Ok(written),
                // A quota does not show in the figures, and someone else may have been quicker.
                Err(error) if is_full(&error) && tries < TRIES => shortage = Shortage { bytes, files: 1 },
                Err(error) => {
                    self.report("write a file", &error);
                    break;
                }
            }
        }
        Err(NotStored::Disk)
    }
}
