//! The disk tier's part of a purge: it takes effect at once, and is written to the journal. The files go later.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::Disk;
use super::queue::Job;
use crate::store::purge::bans::{Ban, Moment};
use crate::store::purge::pace::FEW_OBJECTS;
use crate::store::purge::target::Purge;

/// How long a purge waits for the journal of a stalled disk, and for its files to go if it cannot be recorded.
pub(super) const STALLED_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Durability {
    Journal,
    /// A crash may undo it until its files have gone.
    None,
}

type Recorded = oneshot::Receiver<Result<(), String>>;

pub(in crate::store) struct DiskPurge {
    disk: Disk,
    recording: Option<(Arc<Ban>, Recorded)>,
    /// How many objects it covers, if the index could tell.
    count: Option<u64>,
}

impl Disk {
    /// Takes effect at once, for everything asked for before `serial`. The caller holds the memory tier's lock.
    pub fn purge(&self, purge: &Purge, within: Option<&str>, serial: u64, durability: Durability) -> DiskPurge {
        let (state, url) = (&self.state, purge.target.place());
        let (within, is_scanning) = (url.or(within), state.is_scanning());
        // So a write to a URL that is not stored leaves nothing behind, and any other only a mark in the index.
        let is_settled = url.is_some() && !purge.soft;
        let named = within.map(|place| state.index.lock().count_within(place, is_settled));
        let is_durable = durability == Durability::Journal;
        // Only a pass after the scan can be sure of a URL's parts.
        let within = within.filter(|_| !(is_scanning && is_durable));
        let make_ban = || Ban::new(purge.clone(), Moment::at(serial), state.clock.timestamp(), within);
        let ban = (is_durable || is_scanning || !(is_settled || named == Some(0))).then(make_ban);
        if named > Some(0) && !is_durable {
            state.index.lock().note_invalidation(ban.clone().unwrap_or_else(make_ban));
        }
        if named > Some(0) {
            state.queue.wake();
        }
        if let Some(ban) = &ban {
            state.bans.write().add(ban.clone());
            state.queue.push(Job::Banned(serial));
        }
        // The scan may be long in reaching the file.
        let recording = ban.filter(|_| is_durable || is_scanning).map(|ban| {
            let (reply, recorded) = oneshot::channel();
            let _ = self.handle.recorder.try_send((ban.clone(), reply));
            (ban, recorded)
        });
        DiskPurge { disk: self.clone(), recording, count: named.filter(|_| !is_scanning) }
    }

    pub fn bans(&self) -> usize {
        self.state.bans.read().len()
    }

    /// Whether new purges should give the sweep time to catch up.
    pub fn has_many_bans(&self) -> bool {
        !self.is_stalled() && self.state.bans.read().is_nearly_full()
    }
}

impl DiskPurge {
    /// Waits until it would outlast a crash. Gives the objects that it has covered, and whether more may be found.
    pub async fn outcome(self, patience: Duration) -> Result<(u64, bool), String> {
        let Some((ban, recorded)) = self.recording else { return Ok((0, true)) };
        let (state, watch) = (&self.disk.state, &self.disk.state.directory.watch);
        let given_up = async {
            watch.stalled().await;
            sleep(STALLED_WAIT).await;
        };
        let recorded = tokio::select! {
            recorded = recorded => recorded.unwrap_or_else(|_| Err("too many purges are waiting for it".into())),
            () = given_up => Err("it does not answer".into()),
        };
        if let Err(why) = recorded {
            // A full disk cannot take the journal's line, but it can still delete files.
            state.unrecorded.fetch_max(ban.moment.serial, SeqCst);
            state.queue.wake();
            let deleting = async {
                ban.retired.wait().await;
                let state = state.clone();
                watch.spawn(move || !state.in_doubt.load(SeqCst) && state.directory.flush().is_ok()).await
            };
            if !matches!(watch.unless_stalled(timeout(LONGEST_WAIT, deleting)).await, Some(Ok(Some(true)))) {
                return Err(format!(
                    "purged for now, but it could not be recorded on disk and may not outlast a restart: {why}"
                ));
            }
        } else if !state.is_scanning() && self.disk.usage().objects <= FEW_OBJECTS as u64 {
            watch.unless_stalled(timeout(patience, ban.retired.wait())).await;
        }
        let is_sweeping = self.count.is_none() && !ban.retired.initialized();
        Ok((self.count.unwrap_or_else(|| ban.covered.load(SeqCst)), is_sweeping))
    }
}
