//! Makes a resident's copy in the coding that a client wants: once, when it is first asked for, and on a thread that
//! serves no hits.
//!
//! Nothing depends on its success. Without the copy, a client gets the body as it is stored if the origin would have
//! sent that, and otherwise it has a miss.

pub(super) mod codec;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::timeout;

use super::body::Content;
use super::body::block::{BLOCK, Buffer, footprint};
use super::lookup::query::Query;
use super::object::Object;
use super::object::coded::{COPY_OVERHEAD, Outcome};
use super::{BufferRoom, Store};
use crate::policy::Handle;
use crate::semantics::Coding;
use crate::semantics::caching::recoding;
use crate::telemetry::Count;

/// Past this many waiting to be made, no more are taken on.
const MOST_JOBS: usize = 64;
/// How long a client waits for its copy if the stored body would do, and if it would cost a fetch.
const PATIENCE: Duration = Duration::from_millis(500);
const PATIENCE_BEFORE_A_MISS: Duration = Duration::from_secs(2);
/// Seconds until a copy for which there was no room is tried again.
const RETRY_AFTER: i64 = 60;
/// The memory bound leaves each thread this much beside the budget, so that an ordinary page evicts nothing.
const UNCHARGED: u64 = 1 << 20;

pub(super) struct Recoder {
    /// Each one's sender is dropped when it is done.
    jobs: Mutex<BTreeMap<(Handle, Coding), watch::Receiver<()>>>,
    threads: Semaphore,
}

impl Default for Recoder {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { jobs: Mutex::default(), threads: Semaphore::new((cores / 2).clamp(1, 4)) }
    }
}

/// A copy as it is written.
#[derive(Default)]
struct Blocks {
    buffers: Vec<Buffer>,
    length: u64,
}

impl Write for Blocks {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let (number, room) = ((self.length / BLOCK) as usize, BLOCK - self.length % BLOCK);
        let data = &data[..data.len().min(room as usize)];
        if !data.is_empty() {
            self.buffers.resize_with(number + 1, Buffer::default);
            self.buffers[number].extend(data, BLOCK as usize);
            self.length += data.len() as u64;
        }
        Ok(data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// What a thread frees stays resident until it allocates again or ends. In a pool, each would hold a compressor's worth.
async fn on_own_thread(work: impl FnOnce() + Send + 'static) -> Option<()> {
    let ((done, outcome), runtime) = (oneshot::channel(), tokio::runtime::Handle::current());
    let run = move || {
        let _runtime = runtime.enter();
        work();
        let _ = done.send(());
    };
    std::thread::Builder::new().name("recode".into()).spawn(run).ok()?;
    outcome.await.ok()
}

impl Store {
    /// Whether [`recode_for`](Self::recode_for) may have something to do. It mostly has not.
    pub fn may_recode_for(&self, query: &Query<'_>) -> bool {
        query.offer.is_some()
            && (self.find_in_any_coding(query).is_some()
                || self.has_on_disk(query.key)
                || self.arriving_in_another_coding(query).is_some())
    }

    /// Sees to it, if it can in good time, that what is stored for a request is there in the coding that it wants.
    /// `disk_has_one` says that the disk has been found to have something that will do as it is.
    pub async fn recode_for(self: &Arc<Self>, query: &Query<'_>, disk_has_one: bool) {
        if let Some(mut reader) = self.arriving_in_another_coding(query).and_then(|object| object.read()) {
            let to_the_end = async { while let Some(Ok(_)) = poll_fn(|cx| reader.poll_chunk(cx)).await {} };
            let _ = timeout(PATIENCE, to_the_end).await;
        }
        if !disk_has_one && self.has_on_disk(query.key) {
            self.read_from_disk(&Query { in_any_coding: true, ..*query }).await;
        }
        let Some(object) = self.find_in_any_coding(query) else { return };
        let is_of_use = object.freshness().useless_from().is_none_or(|end| query.arrived < end);
        let Some(coding) = query.missing_copy(&object).filter(|_| is_of_use) else { return };
        let patience = if query.selects(&object.description) { PATIENCE } else { PATIENCE_BEFORE_A_MISS };
        if let Some(mut job) = self.job_for(object, coding) {
            let _ = timeout(patience, job.changed()).await;
        }
    }

    fn find_in_any_coding(&self, query: &Query<'_>) -> Option<Arc<Object>> {
        self.memory.find(query.key, |variants| {
            let in_any_coding = || variants.iter().find(|object| query.selects_in_any_coding(&object.description));
            variants.iter().find(|object| query.can_have(object)).or_else(in_any_coding).cloned()
        })
    }

    /// A body on its way here that the request cannot share, but could be given a copy of.
    fn arriving_in_another_coding(&self, query: &Query<'_>) -> Option<Arc<Object>> {
        self.pending_fetches.arriving(query.key, &self.clock).into_iter().find(|object| {
            query.selects_in_any_coding(&object.description)
                && query.wanted_coding(object).is_some()
                && query.finds_fresh(object)
                && !query.can_have(object)
                && self.find(query).is_none_or(|stored| !query.finds_fresh(&stored))
        })
    }

    fn job_for(self: &Arc<Self>, object: Arc<Object>, coding: Coding) -> Option<watch::Receiver<()>> {
        let (name, mut jobs) = ((object.handle?, coding), self.recoder.jobs.lock());
        if jobs.len() < MOST_JOBS && !jobs.contains_key(&name) {
            let (store, (done, job)) = (self.clone(), watch::channel(()));
            jobs.insert(name, job);
            tokio::spawn(async move {
                let _thread = store.recoder.threads.acquire().await;
                let maker = store.clone();
                if on_own_thread(move || maker.make_copy(name.0, coding)).await.is_none() {
                    store.memory.lock().add_copy(name.0, coding, Outcome::Failed { retry_from: None });
                }
                store.recoder.jobs.lock().remove(&name);
                drop(done);
            });
        }
        jobs.get(&name).cloned()
    }

    /// It blocks.
    fn make_copy(self: &Arc<Self>, handle: Handle, coding: Coding) {
        // It may have gone, or been given the copy, since it was found.
        let (resident, now) = (self.memory.lock().get(handle).cloned(), self.clock.timestamp());
        let Some(object) = resident.filter(|object| object.copies.is_worth_making(coding, now)) else { return };
        let Some(stored) = object.description.coding else { return };
        let (limit, mut body) = (recoding::LARGEST.min(self.max_object), Blocks::default());
        // The object must not make way for its own copy.
        self.memory.lock().pin(handle);
        let mut working = BufferRoom::new(self);
        working.grow_towards(codec::working_bytes(object.arrived(), stored, coding, limit).saturating_sub(UNCHARGED));
        self.memory.lock().unpin(handle);
        let converted = codec::convert(object.content.blocks(), stored, coding, limit, &mut body);
        drop(working);
        let outcome = match converted {
            Ok(()) if stored == Coding::Identity && body.length >= object.arrived() => {
                Outcome::Failed { retry_from: None }
            }
            Ok(()) => self
                .place_copy(&object, handle, body)
                .unwrap_or(Outcome::Failed { retry_from: Some(now.plus_seconds(RETRY_AFTER)) }),
            Err(error) => {
                tracing::debug!("a body in {} cannot be decoded: {error}", stored.name());
                Outcome::Failed { retry_from: None }
            }
        };
        let is_made = matches!(outcome, Outcome::Made { .. });
        self.metrics.add(if is_made { Count::CodedCopies } else { Count::CodedCopiesFailed }, 1);
        self.memory.lock().add_copy(handle, coding, outcome);
    }

    fn place_copy(&self, object: &Object, handle: Handle, body: Blocks) -> Option<Outcome> {
        let bytes = COPY_OVERHEAD + footprint(body.length);
        let grown = self.policy_input.of(&object.key, &object.description, object.bytes() + bytes, object.fetch_time());
        self.memory.lock().pin(handle);
        let room = self.memory.reserve(bytes, &grown);
        self.memory.lock().unpin(handle);
        let mut room = room.ok()?;
        // The last block moves to a place of its own size.
        let fitted = |block: Buffer| if block.len() as u64 == BLOCK { block } else { Buffer::copy_of(&block) };
        let content = Content::of(body.buffers.into_iter().map(|block| fitted(block).freeze(&mut room)));
        Some(Outcome::Made { content, _overhead: room })
    }
}
