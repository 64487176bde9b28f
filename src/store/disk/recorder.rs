//! Keeps the journal: one thread adds the bans that must outlast a crash, and another drops those that have been
//! carried out. Neither waits for the writer, and the writer waits for no flush.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;

use super::State;
use crate::store::purge::bans::{Ban, Kind, Moment};

/// The most purges that can wait for the journal.
pub(super) const MOST_WAITING: usize = 4096;
const TIDY_EVERY: Duration = Duration::from_secs(1);
/// A journal that cannot be emptied is not written anew for the sake of fewer lines than this.
const FEW_LINES: usize = 1000;

pub(super) type Request = (Arc<Ban>, oneshot::Sender<Result<(), String>>);

impl State {
    /// The purges that come during one flush share the next.
    pub(super) fn record(&self, requests: &mpsc::Receiver<Request>) {
        while let Ok(first) = requests.recv() {
            let waiting = [first].into_iter().chain(requests.try_iter().take(MOST_WAITING));
            let (bans, replies): (Vec<_>, Vec<_>) = waiting.unzip();
            let outcome = self.append(&bans).map_err(|error| error.to_string());
            replies.into_iter().for_each(|reply| drop(reply.send(outcome.clone())));
        }
    }

    /// Records the invalidations whose files have yet to be removed. With `is_stopping`, also every ban that
    /// still stands, since the journal may not have them all.
    pub(super) fn record_invalidations(&self, is_stopping: bool) {
        let mut bans = std::mem::take(&mut self.index.lock().invalidations);
        if is_stopping {
            bans.extend(self.bans.read().between(Kind::ALL, Moment::START, Moment::END).cloned());
        }
        if !bans.is_empty() {
            let _ = self.append(&bans);
        }
    }

    fn append(&self, bans: &[Arc<Ban>]) -> io::Result<()> {
        let mut journal = self.journal.lock();
        let journal = journal.as_mut().ok_or(io::Error::other("the disk tier has stopped"))?;
        let appended = self.directory.watch.during_flush(|| journal.append(bans));
        appended.inspect_err(|error| self.report("write to the purge journal", error))
    }

    pub(super) fn keep_journal_short(&self) {
        while !self.queue.is_closed() {
            if let Err(error) = self.tidy() {
                self.report("shorten the purge journal", &error);
            }
            std::thread::sleep(TIDY_EVERY);
        }
    }

    /// A ban is active before it is in the journal. So any line up to `end` whose ban is not active has been carried out.
    fn tidy(&self) -> io::Result<()> {
        let Some(end) = self.journal.lock().as_ref().map(|journal| journal.end()) else { return Ok(()) };
        let active = self.bans.read().len();
        let is_worth_it = end.lines > if active == 0 { 0 } else { 2 * active + FEW_LINES };
        if !is_worth_it || self.is_scanning() || self.directory.watch.is_stalled() {
            return Ok(());
        }
        let active: Vec<_> = self.bans.read().all().cloned().collect();
        if self.in_doubt.load(SeqCst) || self.index.lock().has_gone() {
            return Ok(());
        }
        // The journal is free meanwhile, so that a purge does not wait for this.
        self.directory.flush()?;
        let mut journal = self.journal.lock();
        self.directory.watch.during_flush(|| match &mut *journal {
            Some(journal) if active.is_empty() && journal.end() == end => journal.clear(),
            Some(journal) if end.lines > FEW_LINES => journal.replace_up_to(end, &active, &self.directory),
            _ => Ok(()),
        })
    }
}
