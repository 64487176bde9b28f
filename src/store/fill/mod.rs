//! A body on its way into the store. Only a complete one is committed.
//!
//! It goes to memory if there is room, and else to disk. One of stated length has its room reserved
//! at the start; any other takes room as it grows, and moves on when it outgrows a tier. With nowhere
//! left to go, it is only relayed, at its readers' pace.

pub(super) mod hit_for_pass;
pub(super) mod pending;
pub(super) mod permit;

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use self::pending::FetchOutcome;
use self::permit::FillPermit;
use super::body::block::{BLOCK, Buffer, footprint};
use super::body::growing::{Growing, footprint_so_far};
use super::body::{Content, Reader};
use super::budget::Charge;
use super::disk::fill::DiskFill;
use super::object::{Description, Object};
use crate::policy;
use crate::semantics::NotStored;
use crate::semantics::digest::NamedDigest;
use crate::support::failure::{Cause, Failure};

/// A body of no stated length may be endless, so it is given up when nobody has read it for this long.
const UNWANTED: Duration = Duration::from_secs(30);
/// Readers of a relayed body who hold the others back for longer than this are cut off.
const MOST_HELD_BACK: Duration = Duration::from_secs(2);

enum Destination {
    Memory,
    Disk(Box<DiskFill>),
    Nowhere,
}

pub(crate) struct Fill {
    permit: FillPermit,
    object: Arc<Object>,
    growing: Arc<Growing>,
    destination: Destination,
    /// Memory that has been reserved and not yet handed to a block.
    credit: Charge,
    written: u64,
    /// This fill's part of the store's `unsized_bytes`.
    unsized_bytes: u64,
    /// The fetch time at which it last had a reader.
    last_wanted: Duration,
    /// How long its slowest readers have kept the fastest waiting.
    held_back: Duration,
    digest: Option<Box<NamedDigest>>,
}

impl Fill {
    /// Reserves room and shows the response to the waiters. `took` is the fetch time so far.
    /// The reader is the first, so none of the body is let go before it has been read.
    pub fn start(
        mut permit: FillPermit,
        mut description: Description,
        length: Option<u64>,
        took: Duration,
    ) -> Result<(Self, Reader), (FillPermit, NotStored)> {
        permit.mark_checked(&mut description);
        permit.unpin();
        let (destination, credit) = match place(&permit, &description, length, took) {
            Ok(placed) => placed,
            Err(not_stored) => {
                if let (NotStored::NotAdmitted, Some(length)) = (not_stored, length) {
                    let declined =
                        Object::new(&permit.pending.key, 0, description, Content::Small(bytes::Bytes::new()), took);
                    permit.store.memory.lock().observe(&declined, length);
                }
                return Err((permit, not_stored));
            }
        };
        let growing = Growing::new(length);
        let content = Content::Growing(growing.clone());
        let object = Arc::new(Object::new(&permit.pending.key, permit.pending.serial, description, content, took));
        let Some(reader) = object.read() else { return Err((permit, NotStored::NoRoom)) };
        permit.pending.note_growth(permit.store.clock.uptime());
        permit.publish(FetchOutcome::Shared(object.clone()));
        let (written, unsized_bytes, held_back) = (0, 0, Duration::ZERO);
        Ok((
            Self {
                permit,
                object,
                growing,
                destination,
                credit,
                written,
                unsized_bytes,
                last_wanted: took,
                held_back,
                digest: None,
            },
            reader,
        ))
    }

    /// Stores a `body` that has all come, in one step. Gives the description back if it needs a fill after all.
    pub fn at_once(
        permit: &mut FillPermit,
        mut description: Description,
        body: &[u8],
        took: Duration,
    ) -> Result<Reader, Description> {
        permit.mark_checked(&mut description);
        permit.unpin();
        let (store, key, length) = (&permit.store, &permit.pending.key, body.len() as u64);
        let head_bytes = description.bytes(key);
        let bytes = head_bytes + footprint(length);
        let fits = length <= BLOCK.min(store.max_object) && !permit.pending.is_void_for(&description);
        let reserve = || store.memory.reserve(bytes, &store.policy_input.of(key, &description, bytes, took)).ok();
        let Some(mut room) = fits.then(reserve).flatten() else { return Err(description) };
        let block = Buffer::copy_of(body).freeze(&mut room);
        let object = Object::new(key, permit.pending.serial, description, Content::Small(block.clone()), took);
        if let Some(stored) = permit.commit(object, room) {
            permit.publish(FetchOutcome::Shared(stored));
        }
        Ok(Reader::of(block))
    }

    /// The body is stored only if it has this digest.
    pub fn expect_digest(&mut self, digest: Option<NamedDigest>) {
        self.digest = digest.map(Box::new);
    }

    /// Breaks when the body will not be stored and nobody is reading it.
    pub async fn append(&mut self, data: &[u8], took: Duration) -> ControlFlow<()> {
        let (written, is_unsized) = (self.written + data.len() as u64, self.growing.length().is_none());
        if let Destination::Memory = self.destination
            && is_unsized
            && let Err(not_stored) = self.grow_to(written, took)
        {
            self.release_unsized();
            match self.permit.store.disk_fill(None, not_stored) {
                Ok(disk_fill) => self.destination = Destination::Disk(disk_fill),
                Err(not_stored) => self.abandon(not_stored),
            }
        }
        if let Destination::Nowhere = self.destination {
            self.wait_for_readers(data.len() as u64).await?;
        } else if !is_unsized || self.growing.is_followed() {
            self.last_wanted = took;
        } else if took.saturating_sub(self.last_wanted) > if self.is_unwanted() { UNWANTED / 30 } else { UNWANTED } {
            return ControlFlow::Break(());
        }
        self.growing.append(data, &mut self.credit);
        self.digest.iter_mut().for_each(|digest| digest.update(data));
        self.permit.pending.note_growth(self.permit.store.clock.uptime());
        self.written = written;
        if matches!(self.destination, Destination::Disk(_)) && self.growing.has_full_block() {
            self.spill(took).await;
        }
        ControlFlow::Continue(())
    }

    /// Whether nobody reads it, and it either will not be stored, or may be endless and could serve nobody unchecked.
    pub fn is_unwanted(&self) -> bool {
        let is_of_little_use = self.growing.length().is_none() && self.object.freshness().stale_on_arrival;
        (is_of_little_use || matches!(self.destination, Destination::Nowhere)) && !self.growing.is_followed()
    }

    /// If nobody is reading it, lets nobody begin to, and returns a reader of what has arrived.
    pub fn stop_if_unread(&self) -> Option<Reader> {
        (!self.growing.is_followed()).then(|| self.read_back())?.filter(|_| self.growing.give_up_if_alone())
    }

    /// Tells how far its fastest reader is behind, if it has any.
    pub fn backlog(&self) -> impl Fn() -> Option<u64> + use<> {
        let growing = self.growing.clone();
        move || growing.backlog()
    }

    pub fn is_being_stored(&self) -> bool {
        !matches!(self.destination, Destination::Nowhere)
    }

    /// A reader of all that has arrived, which outlasts a failure.
    pub fn read_back(&self) -> Option<Reader> {
        self.object.read().filter(|_| self.is_being_stored())
    }

    /// Fails, and stores `outline` in the body's place.
    pub fn fail_leaving(self, outline: Description, failure: Failure) {
        let _ = self.permit.keep_head(outline, self.object.fetch_time());
        self.fail(failure);
    }

    /// The body has ended, and the whole fetch took `took`.
    pub async fn finish(mut self, took: Duration) {
        if self.growing.length().is_some_and(|length| length != self.written) {
            return self.fail(Cause::BadResponse.because("the origin's body is not of the length that it stated"));
        }
        // Its readers still get it, as they would from the origin, and can judge for themselves.
        if self.digest.take().is_some_and(|digest| !digest.matches()) && self.is_being_stored() {
            self.abandon(NotStored::Digest);
        }
        let content = Content::of(self.growing.freeze(&mut self.credit).into_iter());
        self.spill(took).await;
        let Object { key, serial, description, .. } = &*self.object;
        let object = Object::new(key, *serial, description.clone(), content, took);
        match std::mem::replace(&mut self.destination, Destination::Nowhere) {
            Destination::Memory => drop(self.permit.commit(object, self.credit.split(description.bytes(key)))),
            Destination::Disk(disk_fill) => self.permit.commit_to_disk(object, self.written, *disk_fill).await,
            Destination::Nowhere => _ = self.permit.settle(took),
        }
        self.end(|| Ok(took));
    }

    pub fn fail(self, failure: Failure) {
        self.end(|| Err(failure));
    }

    /// The pending fetch is removed first, so that a reader who has seen the end does not join it again.
    fn end(&self, ending: impl FnOnce() -> Result<Duration, Failure>) {
        self.permit.store.pending_fetches.remove(&self.permit.pending);
        self.growing.end(ending);
    }

    fn policy_object(&self, length: u64, took: Duration) -> policy::Object {
        let Object { key, description, .. } = &*self.object;
        self.permit.store.policy_input.of(key, description, description.bytes(key) + footprint(length), took)
    }

    fn grow_to(&mut self, written: u64, took: Duration) -> Result<(), NotStored> {
        let store = &self.permit.store;
        if written > store.max_object {
            return Err(NotStored::TooLarge);
        }
        let more = footprint_so_far(written).saturating_sub(self.unsized_bytes);
        if more == 0 {
            return Ok(());
        }
        self.unsized_bytes += more;
        // Any of these may turn out too large, so together they may evict one largest object's worth.
        let may_evict = store.unsized_bytes.fetch_add(more, Relaxed) + more <= store.max_object || written <= BLOCK;
        let charge = if may_evict {
            store.memory.reserve(more, &self.policy_object(written, took))?
        } else {
            store.memory.take_free(more).ok_or(NotStored::NoRoom)?
        };
        self.credit.absorb(charge);
        Ok(())
    }

    /// Moves the finished blocks to the file, if it is going to disk.
    async fn spill(&mut self, took: Duration) {
        if !matches!(self.destination, Destination::Disk(_)) {
            return;
        }
        let (blocks, policy_object) =
            (self.growing.blocks(), self.policy_object(self.growing.length().unwrap_or(self.written), took));
        let (count, Destination::Disk(disk_fill)) = (blocks.len(), &mut self.destination) else { return };
        match Box::pin(disk_fill.append(blocks, policy_object)).await {
            Ok(file) => self.growing.spilled(file, count),
            Err(not_stored) => self.abandon(not_stored),
        }
    }

    async fn wait_for_readers(&mut self, bytes: u64) -> ControlFlow<()> {
        if !poll_fn(|cx| self.growing.poll_demand(u64::MAX, cx)).await {
            return ControlFlow::Break(());
        }
        // Free room lets a fast reader run ahead of a slow one. Without it they go in step.
        let store = &self.permit.store;
        let lag = store.memory.take_free(bytes).map_or(0, |room| {
            self.credit.absorb(room);
            store.max_object
        });
        let (since, time_limit) = (Instant::now(), MOST_HELD_BACK.saturating_sub(self.held_back));
        let mut all_near = pin!(poll_fn(|cx| self.growing.poll_demand(lag, cx)));
        if (&mut all_near).now_or_never().is_none() {
            let caught_up = tokio::time::timeout(time_limit, all_near).await.is_ok();
            self.held_back = if caught_up { self.held_back + since.elapsed() } else { Duration::ZERO };
            if !caught_up {
                self.growing.cut_off_slowest();
            }
        }
        ControlFlow::Continue(())
    }

    /// From here on it is only relayed.
    pub fn abandon(&mut self, not_stored: NotStored) {
        self.destination = Destination::Nowhere;
        self.permit.mark_hit_for_pass(not_stored);
        self.permit.discard_stale();
        self.permit.store.pending_fetches.remove(&self.permit.pending);
        self.permit.store.metrics.not_stored(not_stored);
    }

    fn release_unsized(&mut self) {
        self.permit.store.unsized_bytes.fetch_sub(std::mem::take(&mut self.unsized_bytes), Relaxed);
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.release_unsized();
        self.growing.end(|| Err(Failure::given_up()));
    }
}

/// Where a body starts out, and the memory reserved for it.
fn place(
    permit: &FillPermit,
    description: &Description,
    length: Option<u64>,
    took: Duration,
) -> Result<(Destination, Charge), NotStored> {
    let (store, key) = (&permit.store, &permit.pending.key);
    if permit.pending.is_void_for(description) {
        return Err(NotStored::Invalidated);
    }
    // Many clients that each insist on their own fetch must not each take room for it.
    let is_duplicate = || {
        store.pending_fetches.arriving(key, &store.clock).iter().any(|other| other.description.is_same_as(description))
    };
    if length.is_none_or(|length| length > BLOCK) && is_duplicate() {
        return Err(NotStored::Duplicate);
    }
    let in_memory = match length.unwrap_or(0) {
        length if length > store.max_object => Err(NotStored::TooLarge),
        length => {
            let bytes = description.bytes(key) + footprint(length);
            store.memory.reserve(bytes, &store.policy_input.of(key, description, bytes, took))
        }
    };
    match in_memory {
        Ok(credit) => Ok((Destination::Memory, credit)),
        Err(not_stored) => Ok((Destination::Disk(store.disk_fill(length, not_stored)?), store.memory.no_charge())),
    }
}
