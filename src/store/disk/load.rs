//! Finds the file that answers a request.

use std::cmp::Reverse;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::files::directory::{Name, PLACES};
use super::files::format::Record;
use super::index::Entry;
use super::queue::Job;
use super::{Disk, State};
use crate::policy::Handle;
use crate::store::body::file::{BodyFile, Wait, is_damage};
use crate::store::listing::{Listing, Tier};
use crate::store::lookup::query::Query;
use crate::store::object::hash_key;

/// A look that keeps overlapping the writer's changes is given up after this many tries, as a miss.
const TRIES: usize = 8;

/// A file that may be there.
#[derive(Clone, Copy)]
pub(in crate::store) struct Candidate {
    name: Name,
    /// Its entry and that one's serial, unless the scan has yet to reach it.
    entry: Option<(Handle, u64)>,
}

impl Disk {
    /// The newest copy that the request selects, with the serial of its response.
    pub async fn load(&self, query: &Query<'_>) -> Option<(Record, Arc<BodyFile>)> {
        let mut left = self.candidates(query.key).into_iter();
        while let Some(candidate) = left.next() {
            let found = match self.look(candidate, Wait::CachedOnly) {
                Ok(found) => found.map(|found| (candidate, found)),
                Err(_) => {
                    let disk = self.clone();
                    let looking = self.watch().spawn(move || {
                        let mut all = [candidate].into_iter().chain(&mut left);
                        (all.find_map(|candidate| Some((candidate, disk.look_with_retries(candidate)?))), left)
                    });
                    let found;
                    (found, left) = self.watch().unless_stalled(looking).await??;
                    found
                }
            };
            if let Some((candidate, (mut record, file))) =
                found.filter(|(_, (record, _))| record.key == query.key && query.selects(&record.description))
            {
                let (state, checksums) = (self.state.clone(), std::mem::take(&mut record.checksums));
                let body = BodyFile::new(file, record.length, checksums, state.directory.watch.clone());
                let report = move || _ = state.take_away(candidate).then(|| state.report_damage(candidate.name));
                body.on_damage.get_or_init(|| Box::new(report));
                self.touch([(candidate.name.key, &record.description.variant)].into_iter());
                let serial = candidate.entry.map_or(0, |(_, serial)| serial);
                return Some((Record { serial, ..record }, Arc::new(body)));
            }
        }
        None
    }

    /// The files that may hold a variant of `key`, newest first.
    pub fn candidates(&self, key: &str) -> Vec<Candidate> {
        if self.is_stalled() {
            return Vec::new();
        }
        let key = hash_key(key);
        let (is_known, index) = (self.state.knows(key), self.state.index.lock());
        let mut found: Vec<_> = index.variants(key).filter_map(Candidate::of).collect();
        found.sort_by_key(|candidate| Reverse(candidate.entry.map(|(_, serial)| serial)));
        if !is_known {
            let unread = (0..PLACES).map(|place| Name { key, place }).filter(|&name| index.find(name).is_none());
            found.extend(unread.map(|name| Candidate { name, entry: None }));
        }
        found
    }

    /// Up to `count` files from position `first` on, each with its own.
    pub fn candidates_from(&self, first: usize, count: usize) -> Vec<(usize, Candidate)> {
        let index = self.state.index.lock();
        let entries = index.policy_state.ledger.starting_at(first);
        entries.filter_map(|found| Some((found.0.index(), Candidate::of(found)?))).take(count).collect()
    }

    /// It blocks.
    pub fn describe(&self, candidate: Candidate) -> Option<Listing> {
        (!self.is_stalled()).then_some(())?;
        let (Record { key, length, fetch_time, description, .. }, _) = self.look_with_retries(candidate)?;
        Some(Listing { key, tier: Tier::Disk, length, fetch_time, description, hits: 0 })
    }

    fn look_with_retries(&self, candidate: Candidate) -> Option<(Record, File)> {
        let outcome = (0..TRIES)
            .map(|_| self.look(candidate, Wait::Blocking))
            .find(|outcome| !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock));
        outcome?.unwrap_or_else(|error| {
            if is_damage(&error) || (error.kind() == io::ErrorKind::NotFound && candidate.entry.is_some()) {
                self.state.queue.push(Job::Verify(candidate.name));
            } else if error.kind() != io::ErrorKind::NotFound {
                self.state.report("read a file", &error);
            }
            None
        })
    }

    /// A file's record as the bans leave it. `None` if it is banned outright.
    fn look(&self, candidate: Candidate, wait: Wait) -> io::Result<Option<(Record, File)>> {
        let changes = &self.state.changes[candidate.name.shard()];
        let before = changes.load(SeqCst);
        let (mut record, _, file) = self.state.directory.read(candidate.name, wait)?;
        let ban = self.state.apply_bans(&mut record);
        // A ban may have been carried out and retired since the record was read.
        if changes.load(SeqCst) != before {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let Some(ban) = ban.filter(|ban| !ban.purge.soft) else { return Ok(Some((record, file))) };
        ban.covered.fetch_add(self.state.take_away(candidate).into(), SeqCst);
        Ok(None)
    }
}

impl Candidate {
    fn of((handle, entry): (Handle, &Entry)) -> Option<Self> {
        (!entry.is_gone()).then(|| Self { name: entry.name(), entry: Some((handle, entry.serial)) })
    }
}

impl State {
    /// Has the writer remove a file. False if that is known already, or it is not in the index.
    fn take_away(&self, candidate: Candidate) -> bool {
        let is_news = candidate.entry.is_some_and(|(handle, _)| self.index.lock().mark_gone(handle));
        self.queue.wake();
        is_news
    }
}
