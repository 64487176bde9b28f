//! The writer's first work: indexing the files that were there at the start, and carrying out the journal's bans on them.
//!
//! It goes on between jobs. A job that needs to know a key's files has them read out of turn.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::Writer;
use crate::store::disk::files::directory::{Name, Names, PLACES};
use crate::store::disk::index::Entry;
use crate::store::purge::bans::{Kind, Moment};

#[derive(Default)]
pub(super) struct Scan {
    /// What is left of the folder that is being read.
    names: Option<Names>,
    /// What has been stored since the start.
    new_bytes: u64,
}

impl Writer {
    pub(super) fn advance_scan(&mut self, until: Instant) {
        let state = self.state.clone();
        while state.is_scanning() {
            let (shard, names) = (state.scanned.load(SeqCst), &mut self.scan.names);
            match state.directory.outlasting_shortage(|directory| directory.next_name(shard, names)) {
                Ok(Some(name)) => self.index_file(name),
                ended => {
                    if self.check("list a folder", ended).is_none() {
                        state.in_doubt.store(true, SeqCst);
                        self.unremoved = None;
                    }
                    self.end_folder();
                }
            }
            if Instant::now() >= until {
                return;
            }
        }
    }

    /// Sees to it that the index has all the files of `key`.
    pub(super) fn learn(&mut self, key: u64) {
        if !self.state.knows(key) {
            (0..PLACES).for_each(|place| self.index_file(Name { key, place }));
        }
    }

    /// Until the scan has ended it is not known how much is free, so only an eighth of the budget is taken on trust.
    pub(super) fn exceeds_trust(&mut self, bytes: u64) -> bool {
        self.scan.new_bytes += bytes;
        self.state.is_scanning() && self.scan.new_bytes > self.state.index.lock().usage().capacity_bytes / 8
    }

    fn end_folder(&mut self) {
        let state = &self.state;
        self.scan.names = None;
        if state.is_at_last_folder() {
            let before_this_run = Moment { run: Moment::START.run - 1, serial: u64::MAX };
            let inherited: Vec<_> =
                state.bans.read().between(Kind::ALL, Moment::default(), before_this_run).cloned().collect();
            inherited.iter().for_each(|ban| state.bans.write().retire(ban));
            let usage = state.index.lock().usage();
            tracing::info!("the disk tier holds {} objects in {}", usage.objects, bytesize::ByteSize(usage.bytes));
        }
        state.scanned.fetch_add(1, SeqCst);
    }

    fn index_file(&mut self, name: Name) {
        if self.state.index.lock().find(name).is_some() {
            return;
        }
        let Some((record, size)) = self.read(name) else { return };
        let bytes = self.state.index.lock().footprint(size);
        let policy_object = self.state.policy_input.of(&record.key, &record.description, bytes, record.fetch_time);
        let is_gone = self.state.ban_on(&record).is_some_and(|(ban, _)| !ban.purge.soft);
        // The budget may be smaller than it was.
        let Some(room) = (!is_gone).then(|| self.reserve(bytes, &policy_object).ok()).flatten() else {
            return self.remove(name);
        };
        let entry = Entry::new(name, &record, 0, bytes);
        self.state.index.lock().insert(entry, &record.key, &policy_object, room);
        self.obey_bans(name, record, size);
    }
}
