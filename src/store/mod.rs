//! The byte-bounded store: what is held, what is on its way, and who may have which.
//!
//! Invariants:
//! - Every stored or arriving byte is covered by a [`budget::Charge`], a body's until its last reader is done.
//! - The index changes only while the ledger is locked, so the two always agree.
//! - Locks are taken in the order ledger, pending fetches, index, and the disk tier's last. A hit in memory
//!   waits for none of them but the index's, and reads the bans once after each that is added.

mod body;
mod budget;
mod buffer_room;
mod disk;
mod fill;
mod handover;
mod key;
mod listing;
mod lookup;
mod memory;
mod object;
mod parts;
mod policy_input;
mod policy_state;
mod purge;
mod recode;
mod stall;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

#[cfg(target_os = "linux")]
pub(crate) use body::lend;
pub(crate) use body::{Reader, Supply};
pub(crate) use buffer_room::{BufferCharge, BufferRoom, OutsideBudget};
pub(crate) use disk::check_disk;
pub(crate) use fill::Fill;
pub(crate) use fill::pending::{FetchOutcome, PendingFetch};
pub(crate) use fill::permit::FillPermit;
pub(crate) use handover::{Handover, LARGEST_HANDOVER};
pub(crate) use key::authorised_key;
pub(crate) use listing::{Listing, Tier};
pub(crate) use lookup::disk_copy::DiskCopy;
pub(crate) use lookup::query::Query;
pub(crate) use lookup::{Collapsing, Lookup};
pub(crate) use object::coded::CodedCopies;
pub(crate) use object::{Description, Object};
pub(crate) use parts::ahead::FetchedAhead;
pub(crate) use parts::run::{Chunk, Missed, RunPermit, RunReader};
pub(crate) use parts::{LONGEST_UNASKED, PART, Parts};
pub(crate) use purge::target::{Purge, Purged, Target};
pub(crate) use recode::codec::decode;
#[cfg(fuzzing)]
pub(crate) use {disk::exercise_record, recode::codec::exercise as exercise_codec};

use self::disk::Disk;
use self::disk::fill::DiskFill;
use self::fill::hit_for_pass::HitForPass;
use self::fill::pending::PendingFetches;
use self::memory::Memory;
use self::memory::resident::ResidentLimit;
use self::memory::statistics::Statistics;
use self::parts::run::Runs;
use self::policy_input::PolicyInput;
use self::recode::Recoder;
use crate::config::Settings;
use crate::policy::{Catalog, Shadows};
use crate::semantics::NotStored;
use crate::support::clock::Clock;
use crate::support::error::Error;
use crate::telemetry::{Count, Metrics};

pub(crate) struct Store {
    memory: Memory,
    disk: Option<Disk>,
    pending_fetches: PendingFetches,
    runs: Runs,
    hit_for_pass: HitForPass,
    policy_input: PolicyInput,
    recoder: Recoder,
    /// The largest body in memory.
    max_object: u64,
    /// The largest body of which parts are kept. Only the operator limits it, since each part is evicted on its own.
    max_in_parts: Option<u64>,
    /// Held by bodies that are arriving with no stated length.
    unsized_bytes: AtomicU64,
    /// Held by every [`BufferRoom`].
    buffer_bytes: AtomicU64,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl Store {
    pub fn open(settings: &Settings, policies: &Catalog, clock: Clock, metrics: Arc<Metrics>) -> Result<Self, Error> {
        let policy = |capacity| settings.make_policy(policies, capacity);
        let open_disk =
            |path| Disk::open(path, settings, policy(settings.disk_size.0)?, clock.clone(), metrics.clone());
        let disk = settings.disk.as_deref().map(open_disk).transpose()?;
        let (tier, capacity) =
            if disk.is_some() { (Tier::Disk, settings.disk_size.0) } else { (Tier::Memory, settings.memory.0) };
        let shadows = settings.estimates.then(|| Shadows::new(capacity, policy)).transpose()?;
        let statistics = Statistics::new(shadows.map(|shadows| (tier, shadows)), PolicyInput::new(settings));
        Ok(Self {
            memory: Memory::new(
                settings,
                settings.make_memory_policy(policies)?,
                disk.clone(),
                statistics,
                clock.clone(),
                metrics.clone(),
            ),
            max_in_parts: if disk.is_some() { settings.disk_max_object } else { settings.max_object }
                .map(|size| size.0),
            disk,
            runs: Runs::default(),
            pending_fetches: PendingFetches::default(),
            hit_for_pass: HitForPass::default(),
            policy_input: PolicyInput::new(settings),
            recoder: Recoder::default(),
            max_object: settings.largest_object(),
            unsized_bytes: AtomicU64::new(0),
            buffer_bytes: AtomicU64::new(0),
            clock,
            metrics,
        })
    }

    /// Makes the store give way whenever the whole process takes too much. `connections` counts those open.
    pub fn limit_resident(&self, connections: Arc<AtomicU64>) {
        if let Some(limit) = ResidentLimit::new(connections) {
            self.memory.resident_limit.get_or_init(|| limit);
        }
    }

    /// How much of the memory budget is left unused for that.
    pub fn withheld_bytes(&self) -> u64 {
        self.memory.withheld()
    }

    /// Writes what is still waiting to be written.
    pub async fn close(&self) {
        if let Some(disk) = &self.disk {
            disk.close().await;
        }
    }

    /// The longest body that either tier can hold.
    pub fn largest_whole(&self) -> u64 {
        self.max_object.max(self.disk.as_ref().map_or(0, Disk::max_object))
    }

    pub fn largest_in_parts(&self) -> u64 {
        self.max_in_parts.unwrap_or(u64::MAX).max(self.largest_whole())
    }

    /// Tells the policy and the metrics that `object` spared a fetch.
    pub fn count_hit(&self, object: &Object, now: std::time::Duration) {
        self.memory.note_hit(object, now);
        self.metrics.add_time(Count::CostSaved, object.fetch_time());
    }

    /// A place on disk for a body that memory has refused for the reason given.
    fn disk_fill(&self, length: Option<u64>, not_stored: NotStored) -> Result<Box<DiskFill>, NotStored> {
        self.disk.as_ref().ok_or(not_stored)?.disk_fill(length).map(Box::new)
    }
}
