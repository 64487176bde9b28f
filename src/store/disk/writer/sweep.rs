//! The writer's work of carrying out bans: finding the files that they cover, and removing them or making them stale.
//!
//! One pass over the index serves all the bans that it began with, and reads only the files whose sketch fits one of
//! them. A soft ban frees no room, so on a large disk it is left standing until the bans are crowded.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::Writer;
use crate::policy::Handle;
use crate::store::disk::files::directory::Name;
use crate::store::disk::files::format::Record;
use crate::store::disk::index::{Entry, key_hashes};
use crate::store::purge::bans::{Ban, Kind, Moment};
use crate::store::purge::pace::{FEW_OBJECTS, rest_after};
use crate::store::purge::sketch::Probe;

/// The most entries that are looked at in one hold of the index's lock, and the most comparisons made there.
const MOST_SEEN: usize = 1024;
const MOST_COMPARED: usize = 32_768;
/// With more bans than this, to read a file is quicker than to try them all on its sketch.
const MOST_PROBES: usize = 8192;

/// Bans, and the search for what they cover.
#[derive(Default)]
struct Search {
    bans: Vec<Arc<Ban>>,
    suspects: Vec<Handle>,
    /// With the serial from which each spares an object. Empty once there is no more to look at.
    probes: Vec<(u64, Probe)>,
    position: usize,
}

#[derive(Default)]
pub(super) struct Sweeps {
    narrow: Option<Search>,
    pass: Option<Search>,
    /// When the pass is to go on.
    rests_until: Option<Instant>,
    /// No queued job is older than the bans up to this serial.
    pub settled: u64,
}

impl Writer {
    /// When there will be sweeping to do, if any is in sight.
    pub(super) fn plan_sweeps(&mut self) -> Option<Instant> {
        if self.sweeps.narrow.is_none() {
            self.sweeps.narrow = self.begin_narrow();
        }
        if self.sweeps.pass.is_none() && !self.state.is_scanning() {
            self.sweeps.pass = self.begin_pass();
        }
        if self.sweeps.narrow.is_some() {
            return Some(Instant::now());
        }
        self.sweeps.pass.as_ref().map(|_| self.sweeps.rests_until.unwrap_or_else(Instant::now))
    }

    pub(super) fn advance_sweeps(&mut self, until: Instant) {
        while let Some(search) = self.sweeps.narrow.take() {
            self.sweeps.narrow = self.advance(search, until).0.or_else(|| self.begin_narrow());
            if Instant::now() >= until {
                break;
            }
        }
        let began = Instant::now();
        if let Some(pass) = self.sweeps.pass.take_if(|_| self.sweeps.rests_until <= Some(began)) {
            let (pass, has_found_any) = self.advance(pass, until);
            let rest = (!self.hurries()).then(|| Instant::now() + rest_after(began.elapsed(), has_found_any));
            (self.sweeps.pass, self.sweeps.rests_until) = (pass, rest);
        }
    }

    /// Carries out the bans on a file that is in the index. True if any covered it.
    pub(super) fn obey_bans(&mut self, name: Name, mut record: Record, size: u64) -> bool {
        let Some(ban) = self.state.apply_bans(&mut record) else { return false };
        ban.covered.fetch_add(1, SeqCst);
        if ban.purge.soft {
            self.rewrite(name, &record, size);
            self.state.directory.note_rewrite();
        } else {
            self.remove(name);
        }
        true
    }

    fn begin_narrow(&mut self) -> Option<Search> {
        let bans = self.state.bans.read();
        // Only the scan can find a URL's parts. Those that are left are of use only under the same strong validator.
        (!self.state.is_scanning() || bans.is_crowded()).then_some(())?;
        let ban = bans.between(&[Kind::Narrow], Moment::START, Moment::at(self.sweeps.settled)).next()?.clone();
        drop(bans);
        let place = ban.within.as_deref()?;
        key_hashes(place).into_iter().for_each(|key| self.learn(key));
        let suspects = self.state.index.lock().within(place);
        Some(Search { bans: vec![ban], suspects, ..Search::default() })
    }

    fn begin_pass(&self) -> Option<Search> {
        (self.state.bans.read().len() > 0).then_some(())?;
        let kinds: &[_] = if self.hurries() { &[Kind::Hard, Kind::Soft] } else { &[Kind::Hard] };
        let settled = Moment::at(self.sweeps.settled);
        let bans: Vec<_> = self.state.bans.read().between(kinds, Moment::START, settled).cloned().collect();
        let probes = match bans.len() {
            0 => return None,
            1..=MOST_PROBES => bans.iter().map(|ban| (ban.moment.serial, ban.probe)).collect(),
            _ => vec![(settled.serial, Probe::default())],
        };
        Some(Search { bans, probes, ..Search::default() })
    }

    fn hurries(&self) -> bool {
        let is_small = self.state.index.lock().policy_state.ledger.len() <= FEW_OBJECTS;
        let (bans, unrecorded) = (self.state.bans.read(), Moment::at(self.state.unrecorded.load(SeqCst)));
        is_small || bans.is_crowded() || bans.between(Kind::ALL, Moment::START, unrecorded).next().is_some()
    }

    /// Gives what is left of the search, and whether it has found anything.
    fn advance(&mut self, mut search: Search, until: Instant) -> (Option<Search>, bool) {
        let mut has_found_any = false;
        loop {
            if let Some(handle) = search.suspects.pop() {
                has_found_any |= self.visit(handle);
            } else if !search.probes.is_empty() {
                self.look_further(&mut search);
            } else if let Some(ban) = search.bans.pop() {
                // A file that would not go is out of the index, so only the journal need remember its ban.
                self.state.bans.write().retire(&ban);
            } else {
                return (None, has_found_any);
            }
            if Instant::now() >= until {
                return (Some(search), has_found_any);
            }
        }
    }

    fn look_further(&self, Search { suspects, probes, position, .. }: &mut Search) {
        let seen = *position..*position + MOST_SEEN.min(MOST_COMPARED / probes.len());
        let index = self.state.index.lock();
        let is_suspect =
            |entry: &Entry| probes.iter().any(|(serial, probe)| entry.serial < *serial && probe.fits(&entry.sketch));
        let entries = index.policy_state.ledger.within(seen.clone());
        suspects.extend(entries.filter(|(_, entry)| is_suspect(entry)).map(|(handle, _)| handle));
        *position = seen.end;
        if seen.end >= index.policy_state.ledger.slots() {
            probes.clear();
        }
    }

    fn visit(&mut self, handle: Handle) -> bool {
        let found = self.state.index.lock().policy_state.ledger.get(handle).map(|it| (it.name(), it.is_gone()));
        match found {
            Some((name, true)) => {
                self.remove(name);
                true
            }
            Some((name, false)) => self.read(name).is_some_and(|(record, size)| self.obey_bans(name, record, size)),
            None => false,
        }
    }
}
