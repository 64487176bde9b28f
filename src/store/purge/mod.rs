//! Purges. Once one has been applied, no later request gets what it covered.
//!
//! That takes three things, done in one short hold of the memory tier's lock: each tier bans what it cannot remove on
//! the spot, and every fetch under way is told. The tiers then sweep up at their own [`pace`].

pub(super) mod bans;
pub(super) mod pace;
pub(super) mod sketch;
pub(super) mod target;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use self::bans::Ban;
use self::pace::FEW_OBJECTS;
use self::target::{Purge, Purged, Target};
use super::Store;
use super::disk::Disk;
use super::disk::purge::{DiskPurge, Durability};
use crate::semantics::target::Url;
use crate::telemetry::Count;

/// How long a purge waits for a small tier to be swept, and for room among the bans.
const PATIENCE: Duration = Duration::from_secs(2);

impl Store {
    /// When this returns `Ok`, the purge also holds after a crash.
    pub async fn purge(self: &Arc<Self>, purge: Purge) -> Result<Purged, String> {
        // A flood is slowed to the pace of the sweeps, or the bans would have to be widened.
        let room = async {
            while self.memory.has_many_bans() || self.disk.as_ref().is_some_and(Disk::has_many_bans) {
                sleep(PATIENCE / 100).await;
            }
        };
        let _ = timeout(PATIENCE, room).await;
        let store = self.clone();
        // To free a large body takes a while.
        let applying = tokio::task::spawn_blocking(move || store.apply(purge, None, Durability::Journal));
        let (memory, disk) = applying.await.map_err(|error| error.to_string())?;
        let mut purged = Purged::default();
        if let Some(disk) = disk {
            (purged.disk, purged.sweeping) = disk.outcome(PATIENCE).await?;
        }
        purged.memory = match memory {
            Ok(count) => count,
            Err(ban) => {
                if self.memory.usage().objects <= FEW_OBJECTS as u64 {
                    let _ = timeout(PATIENCE, ban.retired.wait()).await;
                }
                purged.sweeping |= !ban.retired.initialized();
                ban.covered.load(SeqCst)
            }
        };
        self.metrics.add(Count::Purges, 1);
        Ok(purged)
    }

    /// Removes every variant of `url`, as after an unsafe method, or if `soft` makes them stale. It does not wait for the disk.
    pub fn invalidate(self: &Arc<Self>, url: &Url, soft: bool) {
        self.invalidate_all(Purge { target: Target::of(url), soft });
    }

    /// The same, for all that `purge` covers.
    pub fn invalidate_all(self: &Arc<Self>, purge: Purge) {
        // The files of anything but a URL may be long in going.
        let durability = if purge.target.place().is_some() { Durability::None } else { Durability::Journal };
        let (removed, _) = self.apply(purge, None, durability);
        self.metrics.add(Count::Invalidations, removed.unwrap_or_else(|ban| ban.covered.load(SeqCst)));
    }

    /// How many purges each tier is still carrying out.
    pub fn bans(&self) -> [usize; 2] {
        [self.memory.bans(), self.disk.as_ref().map_or(0, Disk::bans)]
    }

    /// Gives the number of residents that it covered, or else their ban. `within` is the URL, without its scheme, that
    /// all objects with the purge's tag are known to belong to.
    pub(super) fn apply(
        self: &Arc<Self>,
        purge: Purge,
        within: Option<&str>,
        durability: Durability,
    ) -> (Result<u64, Arc<Ban>>, Option<DiskPurge>) {
        let mut residents = self.memory.lock();
        let serial = self.pending_fetches.next_serial();
        // In this order, whoever sets out after being missed by one step finds the others done.
        let (memory, removed) = residents.purge(&purge, serial);
        let disk = self.disk.as_ref().map(|disk| disk.purge(&purge, within, serial, durability));
        self.pending_fetches.void(&purge.target);
        if residents.claim_sweep() {
            let store = self.clone();
            if std::thread::Builder::new().name("memory-sweep".into()).spawn(move || store.memory.sweep()).is_err() {
                // The bans hold meanwhile, and the next purge tries again.
                residents.give_up_sweep();
            }
        }
        drop((residents, removed));
        (memory, disk)
    }
}
