//! The disk tier: one file for each object, under a policy of its own. `docs/disk.md` has the format.
//!
//! One thread, the [`writer`], makes every change to what is stored, in the order in which the
//! changes were asked for. Jobs are queued while the memory tier is locked, so that order is the
//! order of events. Reads go straight to the files, and never block the runtime.

mod bans;
mod files;
pub(super) mod fill;
mod index;
mod job;
mod load;
pub(super) mod purge;
mod writer;

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use self::bans::Bans;
use self::files::directory::{Directory, Name, SHARDS};
#[cfg(fuzzing)]
pub(crate) use self::files::format::exercise_record;
use self::files::journal::Journal;
use self::files::{format, space};
use self::index::Index;
use self::job::Job;
use self::writer::Writer;
use super::budget::Usage;
use super::object::{Description, Object, hash_key};
use super::policy_input::PolicyInput;
use crate::config::Settings;
use crate::policy::Policy;
use crate::semantics::Variant;
use crate::support::clock::Clock;
use crate::support::error::{Context, Error};
use crate::support::throttle::Throttle;
use crate::telemetry::{Count, Metrics};

/// After an error other than being full, the disk is given nothing new to store for this long.
const BACK_OFF: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Disk {
    state: Arc<State>,
    jobs: mpsc::Sender<Job>,
}

struct State {
    directory: Directory,
    index: Mutex<Index>,
    bans: Mutex<Bans>,
    journal: Mutex<Journal>,
    /// Tells this run's serial numbers from earlier runs'.
    run: u64,
    /// The writer is still reading what was there at the start, and has changed nothing since.
    scanning: AtomicBool,
    closing: AtomicBool,
    /// Counts the writer's changes to files, so that a reader can tell if one overlapped its own look.
    changes: [AtomicU64; SHARDS],
    /// The memory held by objects that are waiting to be written, and its limit.
    queued_bytes: AtomicU64,
    most_queued_bytes: u64,
    /// In milliseconds of uptime.
    backing_off_until: AtomicU64,
    full_warnings: Throttle,
    max_object: u64,
    side_table_bytes: u64,
    policy_input: PolicyInput,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl State {
    fn is_backing_off(&self) -> bool {
        (self.clock.uptime().as_millis() as u64) < self.backing_off_until.load(SeqCst)
    }

    fn report(&self, doing: &str, error: &io::Error) {
        self.metrics.add(Count::DiskErrors, 1);
        if space::is_full(error) {
            // The next object may well fit, so there is no back-off, and one line a minute.
            if self.full_warnings.allows(self.clock.uptime() / 60) {
                tracing::warn!("cannot {doing} in {}: {error}", self.directory.path().display());
            }
        } else if !self.is_backing_off() {
            tracing::warn!(
                "cannot {doing} in {}, so answers go uncached on disk for now: {error}",
                self.directory.path().display()
            );
            self.backing_off_until.store((self.clock.uptime() + BACK_OFF).as_millis() as u64, SeqCst);
        }
    }

    /// Takes the record's serial as this run knows it: anything from an earlier run is older than all of ours.
    fn serial_of(&self, record: &format::Record) -> u64 {
        if record.run == self.run { record.serial } else { 0 }
    }
}

impl Disk {
    /// Takes over `path` and returns at once. What it holds is read in the background, and can be served meanwhile.
    pub fn open(
        path: &Path,
        settings: &Settings,
        policy: Box<dyn Policy>,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Error> {
        let doing = format!("cannot use {} for the disk tier", path.display());
        let (directory, lock) = Directory::open(path).context(&doing)?;
        let (journal, bans) = Journal::open(&directory.journal()).context(&doing)?;
        let state = Arc::new(State {
            side_table_bytes: policy.side_table_bytes(),
            index: Mutex::new(Index::new(policy, settings.disk_size.0, &directory, clock.clone())),
            directory,
            bans: Mutex::new(bans.into_iter().collect()),
            journal: Mutex::new(journal),
            run: fastrand::u64(1..),
            scanning: AtomicBool::new(true),
            closing: AtomicBool::new(false),
            changes: [const { AtomicU64::new(0) }; SHARDS],
            queued_bytes: AtomicU64::new(0),
            most_queued_bytes: (settings.memory.0 / 2).max(settings.largest_object()),
            backing_off_until: AtomicU64::new(0),
            full_warnings: Throttle::default(),
            max_object: settings.largest_disk_object(),
            policy_input: PolicyInput::new(settings),
            clock,
            metrics,
        });
        let (jobs, queue) = mpsc::channel();
        let writer = Writer::new(state.clone(), lock);
        std::thread::Builder::new().name("disk-writer".into()).spawn(move || writer.run(&queue)).context(doing)?;
        Ok(Self { state, jobs })
    }

    pub fn side_table_bytes(&self) -> u64 {
        self.state.side_table_bytes
    }

    pub fn is_scanning(&self) -> bool {
        self.state.scanning.load(SeqCst)
    }

    pub fn usage(&self) -> Usage {
        self.state.index.lock().usage()
    }

    pub fn max_object(&self) -> u64 {
        self.state.max_object
    }

    pub fn may_hold(&self, key: &str) -> bool {
        self.is_scanning() || self.state.index.lock().variants(hash_key(key)).next().is_some()
    }

    /// Tells the policy of hits, by key hash and variant.
    pub fn touch<'a>(&self, hits: impl Iterator<Item = (u64, &'a Variant)>) {
        let (mut index, now) = (self.state.index.lock(), self.state.clock.uptime());
        hits.for_each(|(key, variant)| index.touch(key, variant, now));
    }

    /// Writes an object from memory, in place of `replaced`. If the disk is too far behind, it only
    /// forgets what is now out of date.
    pub fn store(&self, object: Arc<Object>, replaced: Option<&Object>) {
        replaced.into_iter().for_each(|replaced| self.forget(replaced));
        let state = &self.state;
        if object.arrived() <= self.max_object()
            && !state.is_backing_off()
            && state.queued_bytes.load(SeqCst) <= state.most_queued_bytes
        {
            state.queued_bytes.fetch_add(object.bytes(), SeqCst);
            self.send(Job::Store(object));
        } else {
            self.state.metrics.add(Count::DiskWritesSkipped, 1);
            self.forget(&object);
        }
    }

    /// Removes the copy of `object`, or an older one of the same variant.
    pub fn forget(&self, object: &Object) {
        self.send(Job::Forget(index::Identity::of(object)));
    }

    pub fn redescribe(&self, object: &Object, description: Description) {
        self.send(Job::Redescribe(index::Identity::of(object), Box::new(description)));
    }

    /// Finishes the jobs that are queued, and gives the directory up.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        self.state.closing.store(true, SeqCst);
        self.send(Job::Stop(done));
        let _ = closed.await;
    }

    /// Once the writer has stopped, a job is dropped, and whoever waits for it learns of that.
    fn send(&self, job: Job) {
        let _ = self.jobs.send(job);
    }

    fn report_damage(&self, name: Name) {
        if self.state.index.lock().mark_damaged(name) {
            self.send(Job::DropDamaged(name));
        }
    }
}
