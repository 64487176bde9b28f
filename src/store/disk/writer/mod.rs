//! The one thread that changes what is on disk. It takes jobs and its own work in short turns, so that no request
//! waits behind a scan or a sweep.

mod scan;
mod sweep;

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use self::scan::Scan;
use self::sweep::Sweeps;
use super::State;
use super::files::directory::Name;
use super::files::format::Record;
use super::files::space::Shortage;
use super::files::unfinished::Unfinished;
use super::index::{Entry, Identity};
use super::queue::Job;
use crate::policy;
use crate::semantics::NotStored;
use crate::store::body::file::{Wait, is_damage};
use crate::store::budget::Charge;
use crate::store::object::{Description, Object};
use crate::telemetry::Count;

const TURN: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const MOST_UNREMOVED: usize = 1 << 16;

pub(super) struct Writer {
    state: Arc<State>,
    scan: Scan,
    sweeps: Sweeps,
    /// The files that would not go. `None` if they are too many to remember, or a folder could not be listed.
    unremoved: Option<Vec<Name>>,
    lock: File,
}

/// Closing the file is not enough: a child process that is just starting holds a copy of it.
impl Drop for Writer {
    fn drop(&mut self) {
        self.state.queue.close();
        self.state.journal.lock().take();
        let _ = self.lock.unlock();
    }
}

impl Writer {
    pub fn new(state: Arc<State>, lock: File) -> Self {
        Self { state, scan: Scan::default(), sweeps: Sweeps::default(), unremoved: Some(Vec::new()), lock }
    }

    /// `unfinished` are the files that a crash has left.
    pub fn run(mut self, unfinished: io::Result<Vec<PathBuf>>) {
        let remove = |path| self.state.directory.watch.during(|| fs::remove_file(path));
        self.check("remove unfinished files", unfinished.and_then(|paths| paths.into_iter().try_for_each(remove)));
        let stopped = 'turns: loop {
            let mut deadline = self.take_own_turn();
            let mut turn_ends = None;
            while let Some(job) = self.state.queue.pop(deadline) {
                let until = *turn_ends.get_or_insert_with(|| Instant::now() + TURN);
                match job {
                    Job::Stop(done) => break 'turns done,
                    job => self.work(job),
                }
                deadline = Instant::now();
                if deadline >= until {
                    break;
                }
            }
        };
        self.state.record_invalidations(true);
        while self.remove_next_gone() {}
        drop(self);
        stopped.into_iter().for_each(|done| _ = done.send(()));
    }

    /// Returns when there is next something to do, if no job comes first.
    fn take_own_turn(&mut self) -> Instant {
        let until = Instant::now() + TURN;
        while self.remove_next_gone() && Instant::now() < until {}
        self.retry_removals(until);
        self.advance_scan(until);
        self.advance_sweeps(until);
        let (now, next_sweep) = (Instant::now(), self.plan_sweeps());
        if now >= until || self.state.is_scanning() { now } else { next_sweep.unwrap_or(now + LONGEST_SLEEP) }
    }

    fn remove_next_gone(&mut self) -> bool {
        let name = self.state.index.lock().next_gone();
        name.map(|name| self.remove(name)).is_some()
    }

    fn work(&mut self, job: Job) {
        match job {
            Job::Store(object) => {
                let identity = Identity::of(&object);
                self.store(&object, identity);
                self.state.index.lock().stop_expecting(identity);
            }
            Job::Adopt { object, file, room, done } => {
                let identity = Identity::of(&object);
                self.make_way_for(&object, identity).and_then(|()| self.adopt(&object, identity, file, room));
                self.state.index.lock().stop_expecting(identity);
                let _ = done.send(());
            }
            Job::Discard(file, room) => drop((file, room)),
            Job::Reserve { bytes, newcomer, reply } => drop(reply.send(self.reserve(bytes, &newcomer))),
            Job::Evict(shortage, newcomer, reply) => drop(reply.send(self.evict(shortage, &newcomer))),
            Job::Redescribe(identity, description, as_of) => drop(self.redescribe(identity, *description, as_of)),
            Job::Forget(identity) => {
                self.learn(identity.key);
                self.state.index.lock().forget(identity);
            }
            Job::Verify(name) => drop(self.read(name)),
            Job::Banned(serial) => self.sweeps.settled = serial,
            Job::Stop(_) => {}
        }
    }

    fn redescribe(&mut self, identity: Identity, description: Description, as_of: u64) -> Option<()> {
        self.learn(identity.key);
        let is_it = |entry: &Entry| (entry.variant, entry.serial) == (identity.variant, identity.serial);
        let name = self.names(identity.key, |entry| is_it(entry) && !entry.is_gone()).pop()?;
        let (record, size) = self.read(name)?;
        let mut record = Record { description, run: self.state.runs.current, serial: as_of, ..record };
        match self.state.apply_bans(&mut record) {
            Some(ban) if !ban.purge.soft => self.remove(name),
            ban => {
                self.rewrite(name, &record, size);
                ban.inspect(|_| self.state.directory.note_rewrite());
            }
        }
        Some(())
    }

    fn store(&mut self, object: &Object, identity: Identity) -> Option<()> {
        self.make_way_for(object, identity)?;
        let (state, mut file) = (self.state.clone(), None);
        let bytes = state.index.lock().footprint(object.bytes());
        let policy_object = state.policy_input.of(&object.key, &object.description, bytes, object.fetch_time());
        let room = state.check_fit(bytes).and_then(|()| self.reserve(bytes, &policy_object)).ok()?;
        let write = || Unfinished::extend(&mut file, &state, 0, object.content.blocks());
        state.write_with_room(object.bytes(), |shortage| self.evict(shortage, &policy_object), write).ok()?;
        self.adopt(object, identity, file?, room)
    }

    /// Ends a body's file with its record, and gives it its name.
    fn adopt(&mut self, object: &Object, identity: Identity, mut file: Unfinished, mut room: Charge) -> Option<()> {
        let mut record = Record::of(object, self.state.runs.current, file.body.length(), file.body.checksums());
        if let Some(ban) = self.state.apply_bans(&mut record) {
            ban.covered.fetch_add(1, SeqCst);
            ban.purge.soft.then_some(())?;
            self.state.directory.note_rewrite();
        }
        let tail = record.encode(0);
        let bytes = self.state.index.lock().footprint(record.offset() + tail.len() as u64);
        let policy_object = self.state.policy_input.of(&object.key, &object.description, bytes, object.fetch_time());
        room.absorb(self.reserve(bytes.saturating_sub(room.bytes()), &policy_object).ok()?);
        if self.exceeds_trust(bytes) {
            let _ = self.evict(Shortage { bytes, files: 0 }, &policy_object);
        }

        let state = self.state.clone();
        let finish = || {
            file.body.write_tail(&tail)?;
            let name = state.index.lock().place_for(identity.key);
            state.directory.finish(&file.path, name).map(|()| name)
        };
        let name =
            state.write_with_room(tail.len() as u64, |shortage| self.evict(shortage, &policy_object), finish).ok()?;
        file.path.clear();
        let (entry, mut index) = (Entry::new(name, &record, object.serial, bytes), state.index.lock());
        index.remove(name);
        let handle = index.insert(entry, &object.key, &policy_object, room);
        if !index.is_expected(identity) {
            index.mark_gone(handle);
        }
        index.stop_expecting(identity);
        state.changes[name.shard()].fetch_add(1, SeqCst);
        state.metrics.add(Count::DiskWrites, 1);
        Some(())
    }

    /// Removes the copies that `object` would hide. `None` if one of them is newer, or it is no longer wanted itself.
    fn make_way_for(&mut self, object: &Object, identity: Identity) -> Option<()> {
        let Identity { key, variant, serial, .. } = identity;
        self.learn(key);
        let is_newer = |entry: &Entry| entry.variant == variant && entry.serial > serial;
        let is_wanted = self.state.index.lock().is_expected(identity) && self.names(key, is_newer).is_empty();
        is_wanted.then_some(())?;
        let hides_all = object.description.variant.suits_all();
        let is_hidden = |entry: &Entry| entry.variant == variant || (hides_all && entry.serial <= serial);
        self.names(key, is_hidden).into_iter().for_each(|name| self.remove(name));
        Some(())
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
                self.state.directory.remove_if_empty(name.shard());
            }
        }
        outcome
    }

    fn names(&self, key: u64, wanted: impl Fn(&Entry) -> bool) -> Vec<Name> {
        let index = self.state.index.lock();
        index.variants(key).filter(|(_, entry)| wanted(entry)).map(|(_, entry)| entry.name()).collect()
    }

    /// A file's record and size. A file that cannot be read is removed.
    fn read(&mut self, name: Name) -> Option<(Record, u64)> {
        match self.state.directory.outlasting_shortage(|directory| directory.read(name, Wait::Blocking)) {
            Ok((record, size, _)) => return Some((record, size)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => self.state.index.lock().remove(name),
            Err(error) => {
                self.remove(name);
                if is_damage(&error) {
                    self.state.report_damage(name)
                } else {
                    self.state.report("read a file", &error)
                }
            }
        }
        None
    }

    /// Puts a new record over a file's old one. If that fails, the file is removed.
    fn rewrite(&mut self, name: Name, record: &Record, size: u64) {
        let tail = record.encode((size - record.offset()) as usize);
        let bytes = self.state.index.lock().footprint(record.offset() + tail.len() as u64);
        let entry = Entry::new(name, record, 0, bytes);
        let fits = self.state.index.lock().update(entry);
        if !fits || self.check("update a file", self.state.directory.overwrite(name, record.offset(), &tail)).is_none()
        {
            self.remove(name);
        }
        self.state.changes[name.shard()].fetch_add(1, SeqCst);
    }

    fn remove(&mut self, name: Name) {
        if self.check("remove a file", self.state.directory.remove(name)).is_none() {
            self.state.in_doubt.store(true, SeqCst);
            self.unremoved = self.unremoved.take().filter(|names| names.len() < MOST_UNREMOVED);
            self.unremoved.iter_mut().for_each(|names| names.push(name));
        }
        self.state.index.lock().remove(name);
        self.state.changes[name.shard()].fetch_add(1, SeqCst);
    }

    /// The journal keeps all its lines until these have gone. One that is in the index again has been replaced.
    fn retry_removals(&mut self, until: Instant) {
        let State { index, directory, in_doubt, .. } = &*self.state;
        let has_gone = |name: &mut Name| index.lock().find(*name).is_some() || directory.remove(*name).is_ok();
        while let Some(names) = self.unremoved.as_mut().filter(|_| Instant::now() < until)
            && names.pop_if(has_gone).is_some()
        {
            in_doubt.store(!names.is_empty(), SeqCst);
        }
    }

    fn check<T>(&self, doing: &str, result: io::Result<T>) -> Option<T> {
        result.inspect_err(|error| self.state.report(doing, error)).ok()
    }
}
