//! Finds the file that answers a request.

use std::cmp::Reverse;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Disk;
use super::bans::Fate;
use super::files::directory::{Name, PLACES};
use super::files::format::Record;
use super::files::record::read_record;
use super::job::Job;
use crate::store::body::file::{BodyFile, Wait, is_damage};
use crate::store::listing::{Listing, Tier};
use crate::store::lookup::query::Query;
use crate::store::object::hash_key;

/// A look that keeps overlapping the writer's changes is given up after this many tries, as a miss.
const TRIES: usize = 8;

impl Disk {
    /// The newest copy that the request selects, with its serial as this run counts.
    pub async fn load(&self, query: &Query<'_>) -> Option<(Record, Arc<BodyFile>)> {
        for name in self.names_of(query.key) {
            let found = match self.look(name, Wait::CachedOnly) {
                Ok(found) => found,
                Err(_) => {
                    let disk = self.clone();
                    tokio::task::spawn_blocking(move || disk.look_with_retries(name)).await.ok()?
                }
            };
            if let Some((mut record, file)) =
                found.filter(|(record, _)| record.key == query.key && query.selects(&record.description))
            {
                let body = BodyFile::new(file, record.length, std::mem::take(&mut record.checksums));
                let disk = self.clone();
                body.on_damage.get_or_init(|| Box::new(move || disk.report_damage(name)));
                self.touch([(name.key, &record.description.variant)].into_iter());
                return Some((Record { serial: self.state.serial_of(&record), ..record }, Arc::new(body)));
            }
        }
        None
    }

    /// The files that may hold a variant of `key`, newest first.
    pub fn names_of(&self, key: &str) -> Vec<Name> {
        let (key, scanning, index) = (hash_key(key), self.is_scanning(), self.state.index.lock());
        if scanning {
            let names = (0..PLACES).map(|place| Name { key, place });
            return names.filter(|&name| index.find(name).is_none_or(|(_, entry)| !entry.is_damaged)).collect();
        }
        let mut entries: Vec<_> =
            index.variants(key).map(|(_, entry)| entry).filter(|entry| !entry.is_damaged).collect();
        entries.sort_by_key(|entry| Reverse(entry.serial));
        entries.into_iter().map(|entry| entry.name()).collect()
    }

    /// Up to `count` files from position `first` on, each with its own.
    pub fn names_from(&self, first: usize, count: usize) -> Vec<(usize, Name)> {
        self.state
            .index
            .lock()
            .policy_state
            .ledger
            .starting_at(first)
            .take(count)
            .map(|(handle, entry)| (handle.index(), entry.name()))
            .collect()
    }

    /// It blocks.
    pub fn describe(&self, name: Name) -> Option<Listing> {
        let (Record { key, length, fetch_time, description, .. }, _) = self.look_with_retries(name)?;
        Some(Listing { key, tier: Tier::Disk, length, fetch_time, description, hits: 0 })
    }

    fn look_with_retries(&self, name: Name) -> Option<(Record, File)> {
        let outcome = (0..TRIES)
            .map(|_| self.look(name, Wait::Blocking))
            .find(|outcome| !outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock));
        outcome?.unwrap_or_else(|error| {
            if is_damage(&error) || (error.kind() == io::ErrorKind::NotFound && !self.is_scanning()) {
                self.send(Job::Verify(name));
            } else if error.kind() != io::ErrorKind::NotFound {
                self.state.report("read a file", &error);
            }
            None
        })
    }

    /// A file's record as the bans leave it. `None` if it is banned outright.
    fn look(&self, name: Name, wait: Wait) -> io::Result<Option<(Record, File)>> {
        let changes = &self.state.changes[name.shard()];
        let before = changes.load(SeqCst);
        let file = wait.open(&self.state.directory.object(name))?;
        let (mut record, _) = read_record(&file, wait)?;
        let fate = self.state.bans.lock().judge(&mut record);
        // A ban may have been carried out and retired since the record was read.
        if changes.load(SeqCst) != before {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok((fate != Fate::Gone).then_some((record, file)))
    }
}
