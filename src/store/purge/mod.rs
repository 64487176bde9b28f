//! Purges. Once one has been applied, no later request gets what it covered.
//!
//! That takes three things, done in one hold of the memory tier's lock: the residents go, every
//! fetch under way is told, and the disk tier bans what it has until it has deleted it.

pub(super) mod target;

use std::sync::Arc;

use self::target::{Purge, Purged, Target};
use super::Store;
use super::disk::purge::Sweep;
use crate::semantics::target::Url;
use crate::telemetry::Count;

impl Store {
    /// When this returns `Ok`, the purge also holds after a crash.
    pub async fn purge(self: &Arc<Self>, purge: Purge) -> Result<Purged, String> {
        let store = self.clone();
        // A prefix means looking at every resident, and the journal means waiting for the disk.
        let applying = tokio::task::spawn_blocking(move || {
            let (memory, sweep) = store.apply(purge);
            (memory, sweep.map(Sweep::journal))
        });
        let (memory, sweep) = applying.await.map_err(|error| error.to_string())?;
        let disk = match sweep {
            Some(sweep) => sweep.outcome().await?,
            None => Some(0),
        };
        self.metrics.add(Count::Purges, 1);
        Ok(Purged { memory, disk: disk.unwrap_or(0), sweeping: disk.is_none(), local_only: None })
    }

    /// Removes every variant of `url`, as after an unsafe method, or if `soft` makes them stale. It does not wait for the disk.
    pub fn invalidate(&self, url: &Url, soft: bool) {
        self.invalidate_all(Purge { target: Target::of(url), soft });
    }

    /// The same, for all that `purge` covers.
    pub fn invalidate_all(&self, purge: Purge) {
        let (removed, _) = self.apply(purge);
        self.metrics.add(Count::Invalidations, removed);
    }

    pub(super) fn apply(&self, purge: Purge) -> (u64, Option<Sweep>) {
        let mut residents = self.memory.lock();
        // In this order, whoever sets out after being missed by one step finds the others done.
        let removed = residents.purge(&purge);
        let target = purge.target.clone();
        let sweep = self.disk.as_ref().map(|disk| disk.ban(purge, self.pending_fetches.next_serial()));
        self.pending_fetches.void(&target);
        (removed, sweep)
    }
}
