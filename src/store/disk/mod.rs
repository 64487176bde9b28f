//! The disk tier: one file for each object, under a policy of its own. `docs/disk.md` has the format.
//!
//! One thread, the [`writer`], makes every change to the files. Whatever takes an object away changes only the index
//! or the bans, at once and while the memory tier is locked, and so needs no place in the writer's bounded queue.
//! Reads go straight to the files, and never block the runtime.

mod files;
pub(super) mod fill;
mod index;
mod load;
mod monitor;
pub(super) mod purge;
mod queue;
mod recorder;
mod writer;

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

pub(crate) use self::files::directory::check_disk;
use self::files::directory::{Directory, Name, SHARDS};
use self::files::format::Record;
#[cfg(fuzzing)]
pub(crate) use self::files::format::exercise_record;
use self::files::journal::{Journal, Runs};
use self::files::space;
use self::index::{Identity, Index};
use self::queue::{Job, Queue};
use self::writer::Writer;
use super::budget::Usage;
use super::object::{Description, Object, hash_key};
use super::policy_input::PolicyInput;
use super::purge::bans::{Ban, Bans, Kind, Moment};
use super::stall::Watch;
use crate::config::Settings;
use crate::policy::Policy;
use crate::semantics::Variant;
use crate::support::clock::Clock;
use crate::support::error::{Context, Error};
use crate::support::throttle::Throttle;
use crate::telemetry::{Count, Metrics};

/// After an error other than being full, the disk is given nothing new to store for this long.
const BACK_OFF: Duration = Duration::from_secs(5);

/// An object is tried against at most this many bans before it is taken for one that may be covered.
const MOST_PROBES: usize = 64;

#[derive(Clone)]
pub(super) struct Disk {
    state: Arc<State>,
    handle: Arc<Handle>,
}

/// The threads end when it is dropped.
struct Handle {
    state: Arc<State>,
    recorder: mpsc::SyncSender<recorder::Request>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.state.queue.push(Job::Stop(None));
    }
}

struct State {
    directory: Directory,
    index: Mutex<Index>,
    queue: Queue,
    bans: RwLock<Bans>,
    /// `None` once the directory has been given up.
    journal: Mutex<Option<Journal>>,
    runs: Runs,
    /// The serial of the last ban that the journal could not take.
    unrecorded: AtomicU64,
    /// Something that may be banned could not be read or removed, so the journal must stay.
    in_doubt: AtomicBool,
    /// How many folders the writer has indexed since the start.
    scanned: AtomicUsize,
    /// Counts the writer's changes to files, so that a reader can tell if one overlapped its own look.
    changes: [AtomicU64; SHARDS],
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
    fn is_scanning(&self) -> bool {
        self.scanned.load(SeqCst) < SHARDS
    }

    fn is_at_last_folder(&self) -> bool {
        self.scanned.load(SeqCst) == SHARDS - 1
    }

    /// Whether the index has every file of the key with this hash.
    fn knows(&self, key: u64) -> bool {
        Name { key, place: 0 }.shard() < self.scanned.load(SeqCst)
    }

    fn takes_writes(&self) -> bool {
        !self.directory.watch.is_stalled() && !self.is_backing_off()
    }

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

    fn report_damage(&self, name: Name) {
        tracing::warn!("{} is damaged, and is dropped", self.directory.object(name).display());
        self.metrics.add(Count::DiskDamaged, 1);
    }

    /// The ban that decides a record's fate, and the serial of the newest that it was tried against.
    fn ban_on(&self, record: &Record) -> Option<(Arc<Ban>, u64)> {
        let (as_of, bans) = (self.runs.moment(record.run, record.serial), self.bans.read());
        Some((bans.judge(&record.key, &record.description.tags, as_of)?.clone(), bans.newest()))
    }

    /// Gives the ban that decides a record's fate. If that is soft, the record is changed to what it leaves.
    fn apply_bans(&self, record: &mut Record) -> Option<Arc<Ban>> {
        let (ban, newest) = self.ban_on(record)?;
        if ban.purge.soft {
            (record.run, record.serial) = (self.runs.current, newest);
            record.description = record.description.expired(ban.time);
        }
        Some(ban)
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
        let unfinished = directory.unfinished();
        // A larger disk takes longer to sweep, so more purges come meanwhile.
        let mut bans = Bans::new((settings.disk_size.0 / 4096).clamp(4 << 20, 64 << 20) as usize);
        let (journal, runs) = Journal::open(&directory, |ban| bans.add(ban)).context(&doing)?;
        let state = Arc::new(State {
            side_table_bytes: policy.side_table_bytes(),
            index: Mutex::new(Index::new(policy, settings.disk_size.0, &directory, clock.clone())),
            directory,
            queue: Queue::new((settings.memory.0 / 2).max(settings.largest_object())),
            bans: RwLock::new(bans),
            journal: Mutex::new(Some(journal)),
            runs,
            unrecorded: AtomicU64::new(0),
            in_doubt: AtomicBool::new(false),
            scanned: AtomicUsize::new(0),
            changes: [const { AtomicU64::new(0) }; SHARDS],
            backing_off_until: AtomicU64::new(0),
            full_warnings: Throttle::default(),
            max_object: settings.largest_disk_object().min(index::LARGEST_BODY),
            policy_input: PolicyInput::new(settings),
            clock,
            metrics,
        });
        let (recorder, requests) = mpsc::sync_channel(recorder::MOST_WAITING);
        let disk = Self { handle: Arc::new(Handle { state: state.clone(), recorder }), state };
        disk.spawn("disk-writer", move |state| Writer::new(state, lock).run(unfinished)).context(&doing)?;
        disk.spawn("disk-journal", move |state| state.record(&requests)).context(&doing)?;
        disk.spawn("disk-tidy", |state| state.keep_journal_short()).context(&doing)?;
        disk.spawn("disk-monitor", |state| state.monitor()).context(doing)?;
        Ok(disk)
    }

    fn spawn(&self, name: &str, work: impl FnOnce(Arc<State>) + Send + 'static) -> io::Result<()> {
        let state = self.state.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || work(state)).map(drop)
    }

    pub fn side_table_bytes(&self) -> u64 {
        self.state.side_table_bytes
    }

    pub fn is_scanning(&self) -> bool {
        self.state.is_scanning()
    }

    pub fn is_stalled(&self) -> bool {
        self.watch().is_stalled()
    }

    pub fn watch(&self) -> &Watch {
        &self.state.directory.watch
    }

    pub fn usage(&self) -> Usage {
        self.state.index.lock().usage()
    }

    /// What its index and its bans take, outside the memory budget.
    pub fn memory_bytes(&self) -> u64 {
        let bans = self.state.bans.read().bytes_in_use() as u64;
        bans + self.state.index.lock().memory_bytes()
    }

    pub fn max_object(&self) -> u64 {
        self.state.max_object
    }

    pub fn may_hold(&self, key: &str) -> bool {
        let key = hash_key(key);
        !self.is_stalled() && (!self.state.knows(key) || self.state.index.lock().copies(key).next().is_some())
    }

    /// It reads no file, and so errs towards no for what has not been indexed or may have been purged.
    pub fn surely_holds(&self, key: &str) -> bool {
        let found = self.state.index.lock().copies(hash_key(key)).next().map(|entry| (entry.serial, entry.sketch));
        found.filter(|_| !self.is_stalled()).is_some_and(|(serial, sketch)| {
            let bans = self.state.bans.read();
            let mut later = bans.between(&[Kind::Narrow, Kind::Hard], Moment::at(serial), Moment::END).enumerate();
            !later.any(|(tried, ban)| tried == MOST_PROBES || (!ban.purge.soft && ban.probe.fits(&sketch)))
        })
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
        let (state, identity) = (&self.state, Identity::of(&object));
        if object.arrived() <= self.max_object() && state.takes_writes() {
            state.index.lock().expect(identity);
            if state.queue.push(Job::Store(object)) {
                return;
            }
        }
        state.metrics.add(Count::DiskWritesSkipped, 1);
        self.forget_up_to(identity);
    }

    /// Removes the copy of `object`, or an older one of the same variant.
    pub fn forget(&self, object: &Object) {
        self.forget_up_to(Identity::of(object));
    }

    /// `description` takes account of the purges up to the serial `as_of`. If it cannot be queued, the copy goes.
    pub fn redescribe(&self, object: &Object, description: Description, as_of: u64) {
        let identity = Identity::of(object);
        if !self.state.queue.push(Job::Redescribe(identity, Box::new(description), as_of)) {
            self.forget_up_to(identity);
        }
    }

    /// Finishes the jobs that are queued, and gives the directory up.
    pub async fn close(&self) {
        let (done, closed) = oneshot::channel();
        self.state.queue.push(Job::Stop(Some(done)));
        if self.watch().unless_stalled(closed).await.is_none() {
            let state = self.state.clone();
            let recording = tokio::task::spawn_blocking(move || state.record_invalidations(true));
            let _ = tokio::time::timeout(purge::STALLED_WAIT, recording).await;
        }
    }

    fn forget_up_to(&self, identity: Identity) {
        let is_known = self.state.knows(identity.key);
        if self.state.index.lock().forget(identity) {
            self.state.queue.wake();
        }
        if !is_known {
            self.state.queue.push(Job::Forget(identity));
        }
    }
}
