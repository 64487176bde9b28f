//! A body on its way into the store. Only a complete one is committed.
//!
//! One of stated length has its room reserved at the start. Any other takes room as it grows; if it
//! outgrows what it may have, it is only relayed from then on, at its readers' pace.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use super::budget::Charge;
use super::content::Content;
use super::growing::{BLOCK, Growing, footprint};
use super::{Claim, Description, Landing, Object, Reader};
use crate::failure::{Cause, Failure};
use crate::semantics::Refusal;

/// A body of no stated length may be endless, so it is given up when nobody has read it for this long.
const UNWANTED: Duration = Duration::from_secs(30);
/// Readers of a relayed body who hold the others back for longer than this are cut off.
const MOST_HELD_BACK: Duration = Duration::from_secs(2);

pub(crate) struct Fill {
    claim: Claim,
    object: Arc<Object>,
    growing: Arc<Growing>,
    /// Room that has been reserved and not yet handed to a block.
    credit: Charge,
    written: u64,
    /// This fill's part of the store's `unsized_bytes`.
    unsized_bytes: u64,
    abandoned: bool,
    /// The fetch time at which it last had a reader.
    last_wanted: Duration,
    /// How long its slowest readers have kept the fastest waiting.
    held_back: Duration,
}

impl Fill {
    /// Reserves room and shows the response to the waiters. `took` is the fetch time so far.
    /// The reader is the first, so none of the body is let go before it has been read.
    pub fn start(
        mut claim: Claim,
        description: Description,
        length: Option<u64>,
        took: Duration,
    ) -> Result<(Self, Reader), (Claim, Refusal)> {
        claim.unpin();
        let (store, flight) = (&claim.store, &claim.flight);
        let bytes = description.bytes(&flight.key).saturating_add(length.unwrap_or(0));
        // Many clients that each insist on their own fetch must not each take room for it.
        let is_duplicate =
            || store.flights.arriving(&flight.key).iter().any(|other| other.description.is_same_as(&description));
        let reserved = match length {
            _ if flight.is_void() => Err(Refusal::Invalidated),
            Some(length) if !store.could_hold(length) => Err(Refusal::TooLarge),
            _ if length.is_none_or(|length| length > BLOCK) && is_duplicate() => Err(Refusal::Duplicate),
            _ => store.memory.reserve(bytes, &store.memory.appraise(&flight.key, bytes, took)),
        };
        let credit = match reserved {
            Ok(credit) => credit,
            Err(refusal) => return Err((claim, refusal)),
        };
        let growing = Growing::new(length);
        let content = Content::Growing(growing.clone());
        let object = Arc::new(Object::new(flight.key.clone(), flight.serial, description, content, took));
        let Some(reader) = object.read() else { return Err((claim, Refusal::NoRoom)) };
        claim.land(Landing::Shared(object.clone()));
        Ok((
            Self {
                claim,
                object,
                growing,
                credit,
                written: 0,
                unsized_bytes: 0,
                abandoned: false,
                last_wanted: took,
                held_back: Duration::ZERO,
            },
            reader,
        ))
    }

    /// Breaks when the body will not be stored and nobody is reading it.
    pub async fn append(&mut self, data: &[u8], took: Duration) -> ControlFlow<()> {
        let written = self.written + data.len() as u64;
        if self.growing.length().is_none()
            && !self.abandoned
            && let Err(refusal) = self.grow_to(written, took)
        {
            self.abandon(refusal);
        }
        if self.abandoned {
            // Free room lets a fast reader run ahead of a slow one. Without it they go in step.
            let store = &self.claim.store;
            let room = store.memory.take_free(data.len() as u64);
            let lag = room.map_or(0, |room| {
                self.credit.absorb(room);
                store.max_object
            });
            self.wait_for_readers(lag).await?;
        } else if self.growing.length().is_some() || self.growing.is_followed() {
            self.last_wanted = took;
        } else if took.saturating_sub(self.last_wanted) > UNWANTED {
            return ControlFlow::Break(());
        }
        self.growing.append(data, &mut self.credit);
        self.written = written;
        ControlFlow::Continue(())
    }

    /// The body has ended, and the whole fetch took `took`.
    pub fn finish(mut self, took: Duration) {
        if self.growing.length().is_some_and(|length| length != self.written) {
            return self.fail(Cause::BadResponse.because("the origin's body is not of the length that it stated"));
        }
        if self.abandoned {
            self.claim.settle(took);
        } else {
            let Object { key, serial, description, .. } = &*self.object;
            let content = self.growing.seal(&mut self.credit);
            let _charge = Some(self.credit.split(description.bytes(key)));
            self.claim
                .commit(Object { _charge, ..Object::new(key.clone(), *serial, description.clone(), content, took) });
        }
        self.end(|| Ok(took));
    }

    pub fn fail(self, failure: Failure) {
        self.end(|| Err(failure));
    }

    /// The flight goes first, so that a reader who has seen the end does not join it again.
    fn end(&self, ending: impl FnOnce() -> Result<Duration, Failure>) {
        self.claim.store.flights.remove(&self.claim.flight);
        self.growing.end(ending);
    }

    async fn wait_for_readers(&mut self, lag: u64) -> ControlFlow<()> {
        if !poll_fn(|cx| self.growing.poll_demand(u64::MAX, cx)).await {
            return ControlFlow::Break(());
        }
        let (since, patience) = (Instant::now(), MOST_HELD_BACK.saturating_sub(self.held_back));
        let mut all_near = pin!(poll_fn(|cx| self.growing.poll_demand(lag, cx)));
        if (&mut all_near).now_or_never().is_none() {
            let caught_up = tokio::time::timeout(patience, all_near).await.is_ok();
            self.held_back = if caught_up { self.held_back + since.elapsed() } else { Duration::ZERO };
            if !caught_up {
                self.growing.cut_off_slowest();
            }
        }
        ControlFlow::Continue(())
    }

    fn grow_to(&mut self, written: u64, took: Duration) -> Result<(), Refusal> {
        let store = &self.claim.store;
        if !store.could_hold(written) {
            return Err(Refusal::TooLarge);
        }
        let more = footprint(written).saturating_sub(self.unsized_bytes);
        if more == 0 {
            return Ok(());
        }
        self.unsized_bytes += more;
        // Any of these may turn out too large, so together they may evict one largest object's worth.
        let may_evict = store.unsized_bytes.fetch_add(more, Relaxed) + more <= store.max_object || written <= BLOCK;
        let charge = if may_evict {
            let bytes = self.object.description.bytes(&self.object.key) + written;
            store.memory.reserve(more, &store.memory.appraise(&self.object.key, bytes, took))?
        } else {
            store.memory.take_free(more).ok_or(Refusal::NoRoom)?
        };
        self.credit.absorb(charge);
        Ok(())
    }

    fn abandon(&mut self, refusal: Refusal) {
        self.abandoned = true;
        self.release_unsized();
        self.claim.remember(refusal);
        self.claim.discard_stale();
        self.claim.store.flights.remove(&self.claim.flight);
        self.claim.store.metrics.refusal(refusal);
    }

    fn release_unsized(&mut self) {
        self.claim.store.unsized_bytes.fetch_sub(std::mem::take(&mut self.unsized_bytes), Relaxed);
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.release_unsized();
        self.growing.end(|| Err(Cause::ConnectionClosed.because("the fetch was given up")));
    }
}
