//! A *run* is one answer's bytes on their way into parts, which any number of requests follow.
//!
//! It holds one part at a time, stores it, and begins the next only when a follower asks for that. So it reads ahead
//! by less than a part, its fastest follower never depends on the store, and the slower ones read what it has stored.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use futures_util::{Stream, StreamExt};
use tokio::sync::{Mutex, MutexGuard, watch};

use super::{PART, Parts};
use crate::store::body::block::BLOCK;
use crate::store::budget::Charge;
use crate::store::object::hash_key;
use crate::support::failure::{Cause, Failure};

/// A request waits for bytes that are this far past the part that is arriving. For any further, it fetches its own.
const NEAR: u64 = BLOCK;
/// Bounds the bookkeeping for an origin that sends a byte at a time.
const MOST_CHUNKS: usize = 4096;
/// How long a request waits for another's run to move. It is longer than it takes for a stall to be resumed.
const PATIENCE: Duration = Duration::from_secs(3);

/// Some bytes, and what they cost to fetch.
pub(crate) type Chunk = (Bytes, Duration);

/// The runs under way, by the prefix of their parts.
pub(in crate::store) struct Runs {
    by_prefix: DashMap<String, Vec<Arc<Run>>>,
    turns: [Mutex<()>; 64],
    /// The room that is reserved for bytes fetched before their turn.
    pub(super) bytes_ahead: AtomicU64,
}

impl Default for Runs {
    fn default() -> Self {
        Self { by_prefix: DashMap::new(), turns: [const { Mutex::const_new(()) }; _], bytes_ahead: AtomicU64::new(0) }
    }
}

impl Runs {
    /// The right to change the part with this key.
    pub(super) async fn turn_at(&self, key: &str) -> MutexGuard<'_, ()> {
        self.turns[hash_key(key) as usize % self.turns.len()].lock().await
    }
}

struct Run {
    parts: Arc<Parts>,
    progress: watch::Sender<Progress>,
    /// The furthest position that has been asked for.
    wanted: watch::Sender<u64>,
}

#[derive(Default)]
struct Progress {
    /// The bytes that it holds or is receiving.
    current: Range<u64>,
    /// Those that have come, each with its position.
    chunks: Vec<(u64, Chunk)>,
    arrived: u64,
    end: u64,
    has_begun: bool,
    failure: Option<Failure>,
    room: Option<Charge>,
}

impl Run {
    fn comes_soon_to(&self, position: u64) -> bool {
        let (wanted, progress) = (*self.wanted.borrow(), self.progress.borrow());
        // One that copies within the store is wanted to its end, and gets there soon.
        let reach = if wanted == u64::MAX { wanted } else { progress.current.end.saturating_add(NEAR) };
        (progress.current.start..progress.end.min(reach)).contains(&position)
            && !self.parts.watch.pending.is_void_for(&self.parts.description)
    }
}

impl Parts {
    /// Follows a run that will soon have the start of `span`, or else is given the duty to fetch it.
    pub fn follow_or_lead(self: &Arc<Self>, span: Range<u64>) -> (RunReader, Option<RunPermit>) {
        let mut runs = self.store().runs.by_prefix.entry(self.prefix.clone()).or_default();
        match runs.iter().rfind(|run| run.comes_soon_to(span.start)) {
            Some(run) => (RunReader::of(run, false), None),
            None => {
                let (reader, permit) = self.register(&mut runs, span);
                (reader, Some(permit))
            }
        }
    }

    pub fn lead(self: &Arc<Self>, span: Range<u64>) -> (RunReader, RunPermit) {
        self.register(&mut self.store().runs.by_prefix.entry(self.prefix.clone()).or_default(), span)
    }

    fn register(self: &Arc<Self>, runs: &mut Vec<Arc<Run>>, span: Range<u64>) -> (RunReader, RunPermit) {
        let current = span.start..self.bounds(span.start / PART).end.min(span.end);
        let progress = Progress { current, arrived: span.start, end: span.end, ..Progress::default() };
        let run =
            Arc::new(Run { parts: self.clone(), progress: watch::Sender::new(progress), wanted: Default::default() });
        runs.push(run.clone());
        (RunReader::of(&run, true), RunPermit(run))
    }

    pub fn runs_under_way(&self) -> usize {
        self.store().runs.by_prefix.get(&self.prefix).map_or(0, |runs| runs.len())
    }

    pub(super) fn is_being_fetched(&self, position: u64) -> bool {
        let runs = self.store().runs.by_prefix.get(&self.prefix);
        runs.is_some_and(|runs| runs.iter().any(|run| run.comes_soon_to(position)))
    }

    /// Where the nearest run past `position` stands.
    pub(super) fn next_run(&self, position: u64) -> Option<u64> {
        let runs = self.store().runs.by_prefix.get(&self.prefix)?;
        runs.iter().map(|run| run.progress.borrow().current.start).filter(|&start| start > position).min()
    }

    /// Room to hold `bytes` while they arrive, and again while they are stored.
    pub(super) fn room_for(&self, bytes: u64) -> Option<Charge> {
        let newcomer = self.store().policy_input.of(&self.prefix, &self.description, bytes, Duration::from_secs(1));
        self.store().memory.reserve(2 * bytes, &newcomer).ok()
    }
}

/// The duty to feed a run. Dropping it releases the followers.
pub(crate) struct RunPermit(Arc<Run>);

impl RunPermit {
    /// Has it go to its end whether or not anyone follows.
    pub fn unattended(self) -> Self {
        self.0.wanted.send_replace(u64::MAX);
        self
    }

    /// `source` has the bytes of `span`, which need not be the span that was claimed.
    pub fn carry(
        self,
        span: Range<u64>,
        source: impl Stream<Item = Result<Chunk, Failure>>,
    ) -> impl Future<Output = ()> {
        self.0.progress.send_modify(|progress| {
            let current = span.start..self.0.parts.bounds(span.start / PART).end.min(span.end);
            *progress = Progress { current, arrived: span.start, end: span.end, has_begun: true, ..Progress::default() }
        });
        async move {
            if let Err(failure) = self.fill_parts(span, source).await {
                self.0.progress.send_modify(|progress| progress.failure = Some(failure));
            }
        }
    }

    async fn fill_parts(
        &self,
        mut rest: Range<u64>,
        source: impl Stream<Item = Result<Chunk, Failure>>,
    ) -> Result<(), Failure> {
        let (Run { parts, progress, wanted }, mut source) = (&*self.0, pin!(source));
        let (mut wanted, mut spare) = (wanted.subscribe(), Chunk::default());
        loop {
            let (start, end) = (rest.start, parts.bounds(rest.start / PART).end.min(rest.end));
            progress.send_modify(|it| (it.current, it.chunks, it.room) = (start..end, Vec::new(), None));
            // Without room it goes on with a buffer of the size that any large transfer has.
            let room = parts.room_for(end - start);
            let end = if room.is_some() { end } else { end.min(start.saturating_add(BLOCK)) };
            progress.send_modify(|it| (it.current.end, it.room) = (end, room));

            let (mut chunks, mut took) = (Vec::new(), Duration::ZERO);
            loop {
                while spare.0.is_empty() {
                    let cut_short =
                        || Err(Cause::BadResponse.because("the origin sent less than the range that it named"));
                    spare = match source.next().await.unwrap_or_else(cut_short) {
                        Ok(chunk) => chunk,
                        Err(failure) if chunks.is_empty() => return Err(failure),
                        Err(failure) => {
                            parts.add(start, chunks, took).await;
                            return Err(failure);
                        }
                    };
                }
                // A copy, since the original keeps a larger buffer alive.
                let data = Bytes::copy_from_slice(&spare.0.split_to(spare.0.len().min((end - rest.start) as usize)));
                let (position, cost) = (rest.start, std::mem::take(&mut spare.1));
                (rest.start, took) = (position + data.len() as u64, took + cost);
                chunks.push(data.clone());
                let is_last = rest.start == end || chunks.len() == MOST_CHUNKS;
                // The last bytes are shown once they are stored, so that a client who has them finds them there.
                if is_last {
                    parts.add(start, std::mem::take(&mut chunks), took).await;
                }
                progress.send_modify(|it| {
                    it.chunks.push((position, (data, cost)));
                    it.arrived = rest.start;
                    // A paused reader holds one copy, and not two.
                    it.room.iter_mut().filter(|_| is_last).for_each(|room| room.release(end - start));
                });
                if is_last {
                    break;
                }
            }
            tokio::select! {
                biased;
                () = std::future::ready(()), if rest.is_empty() => return Ok(()),
                _ = wanted.wait_for(|&wanted| wanted >= rest.start) => {}
                () = progress.closed() => return Ok(()),
            }
        }
    }
}

impl Drop for RunPermit {
    fn drop(&mut self) {
        let Run { parts, progress, .. } = &*self.0;
        parts.store().runs.by_prefix.remove_if_mut(&parts.prefix, |_, runs| {
            runs.retain(|run| !Arc::ptr_eq(run, &self.0));
            runs.is_empty()
        });
        progress.send_modify(|it| (it.end, it.current.end) = (it.arrived, it.arrived));
    }
}

/// Why a run has no bytes for a follower.
pub(crate) enum Missed {
    /// It has gone on from there, or ended short of it.
    Passed,
    Stalled,
    Failed(Failure),
}

/// Keeps a run going, and reads from it.
#[derive(Clone)]
pub(crate) struct RunReader {
    run: Arc<Run>,
    progress: watch::Receiver<Progress>,
    /// The run was started for this request.
    pub is_own: bool,
}

impl RunReader {
    fn of(run: &Arc<Run>, is_own: bool) -> Self {
        Self { run: run.clone(), progress: run.progress.subscribe(), is_own }
    }

    /// Whether `position` is in the part that the run is on.
    pub fn is_at(&self, position: u64) -> bool {
        self.progress.borrow().current.contains(&position)
    }

    /// Whether to wait for `position` here. A failure there counts, since it is the answer.
    pub fn leads_to(&self, position: u64) -> bool {
        let is_ahead = |it: &Progress| position >= it.current.start && (position < it.end || it.failure.is_some());
        if self.is_own { is_ahead(&self.progress.borrow()) } else { self.run.comes_soon_to(position) }
    }

    /// Waits for the head of the run's answer. False if that was of no use.
    pub async fn begins(&mut self) -> bool {
        let settled = self.progress.wait_for(|it| it.has_begun || it.current.is_empty());
        matches!(tokio::time::timeout(PATIENCE, settled).await, Ok(Ok(progress)) if progress.has_begun)
    }

    /// Some bytes from the start of `wanted`.
    pub async fn read(&mut self, wanted: &Range<u64>) -> Result<Chunk, Missed> {
        self.run
            .wanted
            .send_if_modified(|furthest| std::mem::replace(furthest, wanted.start.max(*furthest)) < wanted.start);
        loop {
            if let Some(outcome) = self.progress.borrow_and_update().at(wanted) {
                return outcome;
            }
            let patience = if self.is_own { Duration::MAX } else { PATIENCE };
            let _ = tokio::time::timeout(patience, self.progress.changed()).await.map_err(|_| Missed::Stalled)?;
        }
    }
}

impl Progress {
    /// `None` if the start of `wanted` is yet to come.
    fn at(&self, wanted: &Range<u64>) -> Option<Result<Chunk, Missed>> {
        if wanted.start >= self.arrived {
            let missed =
                self.failure.clone().map(Missed::Failed).or((wanted.start >= self.end).then_some(Missed::Passed));
            return missed.map(Err);
        }
        let earlier = &self.chunks[..self.chunks.partition_point(|&(position, _)| position <= wanted.start)];
        let Some((position, (data, cost))) = earlier.last() else { return Some(Err(Missed::Passed)) };
        let (from, to) = (wanted.start - position, (wanted.end - position).min(data.len() as u64));
        Some(Ok((data.slice(from as usize..to as usize), *cost)))
    }
}
