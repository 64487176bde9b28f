//! The one thread that changes what is on disk. It first reads what is there, and then takes jobs in order.

mod sweep;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use self::sweep::SweepProgress;
use super::State;
use super::bans::Fate;
use super::files::directory::{Name, SHARDS};
use super::files::format::Record;
use super::files::record::read_record;
use super::files::space::Shortage;
use super::files::unfinished::Unfinished;
use super::index::{Entry, Identity};
use super::job::Job;
use crate::policy;
use crate::semantics::NotStored;
use crate::store::body::file::{Wait, is_damage};
use crate::store::budget::Charge;
use crate::store::object::Object;
use crate::telemetry::Count;

/// How often the journal is emptied, if it can be. That costs a flush for each folder that has changed.
const TIDY_EVERY: Duration = Duration::from_secs(1);

/// A stop cuts a scan short only after this long, so that a brief run still writes what it fetched.
const SCAN_GRACE: Duration = Duration::from_millis(300);

pub(super) struct Writer {
    pub state: Arc<State>,
    /// Those that have to look at every file, a few files between jobs.
    pub sweeps: VecDeque<SweepProgress>,
    /// A bit for each folder with removals that may not have reached the device.
    unsynced: u64,
    /// Something that may be banned could not be read or removed, so the bans must stay.
    pub in_doubt: bool,
    lock: File,
}

/// Closing the file is not enough: a child process that is just starting holds a copy of it.
impl Drop for Writer {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

impl Writer {
    pub fn new(state: Arc<State>, lock: File) -> Self {
        Self { state, sweeps: VecDeque::new(), unsynced: 0, in_doubt: false, lock }
    }

    pub fn run(mut self, queue: &mpsc::Receiver<Job>) {
        let scanned = self.scan();
        let mut tidied = Instant::now();
        let stopped = loop {
            match queue.recv_timeout(if self.sweeps.is_empty() { TIDY_EVERY } else { Duration::ZERO }) {
                Ok(Job::Stop(done)) => break Some(done),
                Ok(job) if scanned => self.work(job),
                // With the scan unfinished, nothing can be changed safely. The journal passes the bans on.
                Ok(Job::Sweep(ban, _)) => drop(self.state.journal.lock().append(&ban)),
                Ok(_) | Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => break None,
            }
            self.advance_sweep();
            if scanned && tidied.elapsed() >= TIDY_EVERY {
                self.empty_journal();
                tidied = Instant::now();
            }
        };
        drop(self);
        stopped.into_iter().for_each(|done| _ = done.send(()));
    }

    /// Indexes every file, and carries out the journal's bans. False if a stop cut it short.
    fn scan(&mut self) -> bool {
        let (state, started) = (self.state.clone(), Instant::now());
        self.check("remove unfinished files", state.directory.remove_unfinished());
        for shard in 0..SHARDS {
            let names = self.check("list a folder", state.directory.names(shard));
            self.in_doubt |= names.is_none();
            for name in names.unwrap_or_default() {
                if state.closing.load(SeqCst) && started.elapsed() > SCAN_GRACE {
                    return false;
                }
                self.index_file(name);
            }
        }
        if !self.in_doubt {
            state.bans.lock().retire_other_runs(state.run);
        }
        self.empty_journal();
        state.scanning.store(false, SeqCst);
        let usage = state.index.lock().usage();
        tracing::info!("the disk tier holds {} objects in {}", usage.objects, bytesize::ByteSize(usage.bytes));
        true
    }

    fn index_file(&mut self, name: Name) {
        let Some((mut record, size)) = self.read(name) else { return };
        let fate = self.state.bans.lock().judge(&mut record);
        let bytes = self.state.index.lock().footprint(size);
        let policy_object = self.state.policy_input.of(&record.key, &record.description, bytes, record.fetch_time);
        // The budget may be smaller than it was.
        let Some(room) = (fate != Fate::Gone).then(|| self.reserve(bytes, &policy_object).ok()).flatten() else {
            return self.remove(name);
        };
        self.state.index.lock().insert(Entry::new(name, &record, 0, bytes), &policy_object, room);
        if fate == Fate::Stale {
            self.rewrite(name, &record, size, true);
        }
    }

    fn work(&mut self, job: Job) {
        match job {
            Job::Store(object) => {
                self.store(&object);
                self.state.queued_bytes.fetch_sub(object.bytes(), SeqCst);
            }
            Job::Adopt { object, file, room, done } => {
                self.adopt(&object, file, room);
                let _ = done.send(());
            }
            Job::Discard(file, room) => drop((file, room)),
            Job::Reserve { bytes, newcomer, reply } => drop(reply.send(self.reserve(bytes, &newcomer))),
            Job::Evict(shortage, newcomer, reply) => drop(reply.send(self.evict(shortage, &newcomer))),
            Job::Redescribe(identity, description) => {
                for name in self
                    .copies(identity.key, |entry| entry.variant == identity.variant && entry.serial == identity.serial)
                {
                    if let Some((record, size)) = self.read(name) {
                        self.rewrite(name, &Record { description: (*description).clone(), ..record }, size, false);
                    }
                }
            }
            Job::Forget(Identity { key, variant, serial }) => {
                self.copies(key, |entry| entry.variant == variant && entry.serial <= serial)
                    .into_iter()
                    .for_each(|name| self.remove(name));
            }
            Job::Verify(name) => drop(self.read(name)),
            Job::DropDamaged(name) if self.copies(name.key, |entry| entry.is_damaged).contains(&name) => {
                self.drop_damaged(name)
            }
            Job::Sweep(ban, done) => self.start_sweep(ban, done),
            Job::Sync(done) => drop(done.send(self.sync())),
            Job::DropDamaged(_) | Job::Stop(_) => {}
        }
    }

    fn store(&mut self, object: &Object) -> Option<()> {
        self.make_way_for(object).then_some(())?;
        let (state, mut file) = (self.state.clone(), None);
        let bytes = state.index.lock().footprint(object.bytes());
        let policy_object = state.policy_input.of(&object.key, &object.description, bytes, object.fetch_time());
        let room = state.check_fit(bytes).and_then(|()| self.reserve(bytes, &policy_object)).ok()?;
        let write = || Unfinished::extend(&mut file, &state, 0, object.content.blocks());
        state.write_with_room(object.bytes(), |shortage| self.evict(shortage, &policy_object), write).ok()?;
        self.adopt(object, file?, room)
    }

    /// Ends a body's file with its record, and gives it its name.
    fn adopt(&mut self, object: &Object, mut file: Unfinished, mut room: Charge) -> Option<()> {
        self.make_way_for(object).then_some(())?;
        let record = Record::of(object, self.state.run, file.body.length(), file.body.checksums());
        let tail = record.encode(0);
        let bytes = self.state.index.lock().footprint(record.offset() + tail.len() as u64);
        let policy_object = self.state.policy_input.of(&object.key, &object.description, bytes, object.fetch_time());
        room.absorb(self.reserve(bytes.saturating_sub(room.bytes()), &policy_object).ok()?);

        let state = self.state.clone();
        let finish = || {
            file.body.write_tail(&tail)?;
            let name = state.index.lock().place_for(Identity::of(object).key);
            state.directory.finish(&file.path, name).map(|()| name)
        };
        let name =
            state.write_with_room(tail.len() as u64, |shortage| self.evict(shortage, &policy_object), finish).ok()?;
        file.path.clear();
        let mut index = self.state.index.lock();
        index.remove(name);
        index.insert(Entry::new(name, &record, object.serial, bytes), &policy_object, room);
        self.state.metrics.add(Count::DiskWrites, 1);
        Some(())
    }

    /// Removes the copies that `object` would hide. False if one of them is newer than it is.
    fn make_way_for(&mut self, object: &Object) -> bool {
        let Identity { key, variant, serial } = Identity::of(object);
        let is_newest = self.copies(key, |entry| entry.variant == variant && entry.serial > serial).is_empty();
        let is_hidden =
            |entry: &Entry| is_newest && (entry.variant == variant || object.description.variant.suits_all());
        self.copies(key, is_hidden).into_iter().for_each(|name| self.remove(name));
        is_newest
    }

    fn reserve(&mut self, bytes: u64, newcomer: &policy::Object) -> Result<Charge, NotStored> {
        let mut victims = Vec::new();
        let room = self.state.index.lock().reserve(bytes, newcomer, &mut victims);
        self.state.metrics.add(Count::DiskEvictions, victims.len() as u64);
        victims.into_iter().for_each(|name| self.remove(name));
        room
    }

    /// Makes room on the filesystem, as `reserve` does in the budget.
    fn evict(&mut self, shortage: Shortage, newcomer: &policy::Object) -> Result<(), NotStored> {
        let mut victims = Vec::new();
        let mut index = self.state.index.lock();
        let mut outcome = index.evict(shortage.bytes, newcomer, &mut victims);
        for _ in victims.len() as u64..shortage.files {
            outcome = outcome.and_then(|()| index.evict(1, newcomer, &mut victims));
        }
        drop(index);
        self.state.metrics.add(Count::DiskEvictions, victims.len() as u64);
        for name in victims {
            self.remove(name);
            if shortage.files > 0 {
                // An empty folder takes an inode too. One that is not empty stays.
                let _ = fs::remove_dir(self.state.directory.shard(name.shard()));
            }
        }
        outcome
    }

    pub fn copies(&self, key: u64, wanted: impl Fn(&Entry) -> bool) -> Vec<Name> {
        self.state
            .index
            .lock()
            .variants(key)
            .filter(|(_, entry)| wanted(entry))
            .map(|(_, entry)| entry.name())
            .collect()
    }

    /// A file's record and size. A file that cannot be read is removed.
    pub fn read(&mut self, name: Name) -> Option<(Record, u64)> {
        match File::open(self.state.directory.object(name)).and_then(|file| read_record(&file, Wait::Blocking)) {
            Ok(read) => return Some(read),
            Err(error) if is_damage(&error) => self.drop_damaged(name),
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.remove(name),
            Err(error) => {
                self.state.report("read a file", &error);
                self.remove(name);
            }
        }
        None
    }

    /// Puts a new record over a file's old one. If that fails, the file is removed.
    pub fn rewrite(&mut self, name: Name, record: &Record, size: u64, durably: bool) {
        let tail = record.encode((size - record.offset()) as usize);
        let mut index = self.state.index.lock();
        let entry = Entry::new(
            name,
            record,
            self.state.serial_of(record),
            index.footprint(record.offset() + tail.len() as u64),
        );
        let fits = index.update(entry);
        drop(index);
        let write = || {
            let file = File::options().write(true).open(self.state.directory.object(name))?;
            file.write_all_at(&tail, record.offset())?;
            if durably { file.sync_data() } else { Ok(()) }
        };
        if !fits || self.check("update a file", write()).is_none() {
            self.remove(name);
        }
        self.state.changes[name.shard()].fetch_add(1, SeqCst);
    }

    pub fn remove(&mut self, name: Name) {
        match fs::remove_file(self.state.directory.object(name)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                self.state.report("remove a file", &error);
                self.in_doubt = true;
            }
            _ => self.unsynced |= 1 << name.shard(),
        }
        self.state.index.lock().remove(name);
        self.state.changes[name.shard()].fetch_add(1, SeqCst);
    }

    fn drop_damaged(&mut self, name: Name) {
        tracing::warn!("{} is damaged, and is dropped", self.state.directory.object(name).display());
        self.remove(name);
        self.state.metrics.add(Count::DiskDamaged, 1);
    }

    fn sync(&mut self) -> io::Result<()> {
        for shard in (0..SHARDS).filter(|shard| self.unsynced >> shard & 1 == 1) {
            self.state.directory.sync(shard)?;
        }
        self.unsynced = 0;
        Ok(())
    }

    /// A ban is active before it is in the journal. So with none active, all in it have been carried out.
    fn empty_journal(&mut self) {
        let state = self.state.clone();
        let can_be_emptied =
            |journal: &super::files::journal::Journal| !journal.is_empty() && state.bans.lock().is_empty();
        if self.in_doubt || !can_be_emptied(&state.journal.lock()) {
            return;
        }
        // The journal is free meanwhile, so that a purge does not wait for this flush.
        let synced = self.sync();
        let mut journal = state.journal.lock();
        if self.check("flush a folder", synced).is_some() && can_be_emptied(&journal) {
            self.check("empty the purge journal", journal.clear());
        }
    }

    fn check<T>(&self, doing: &str, result: io::Result<T>) -> Option<T> {
        result.inspect_err(|error| self.state.report(doing, error)).ok()
    }
}
