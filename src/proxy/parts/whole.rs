//! Where parts and whole objects meet. Parts that add up become a whole; a whole that is arriving takes the parts
//! that lie in its way; and one that will not be finished leaves parts behind.

use std::ops::Range;
use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::StatusCode;

use super::LOOK_FOR_READERS;
use super::cursor::Cursor;
use super::download::{Download, chunks_of};
use super::mirror::Source;
use crate::semantics::NotStored;
use crate::semantics::caching::version::serves_ranges;
use crate::store::{Description, Fill, FillPermit, LONGEST_UNASKED, PART, Reader, RunPermit, RunReader};
use crate::support::failure::{Cause, Failure};
use crate::upstream::OriginBody;

impl Download {
    /// Stores `outline`, and the bytes of `span` that `body` has as parts.
    pub fn keep(
        &self,
        permit: FillPermit,
        outline: Description,
        span: Range<u64>,
        body: OriginBody,
    ) -> (RunReader, Result<(), NotStored>) {
        let (run, run_permit) = self.parts.lead(span.clone());
        // The whole may have come meanwhile, and is worth more.
        let has_whole =
            self.supplier.store.find(&self.ask.query()).is_some_and(|it| !it.is_outline() && self.is_of(&it));
        let kept = if has_whole { Ok(()) } else { permit.keep_head(outline, body.took()) };
        self.start(run_permit, span, body);
        (run, kept)
    }

    /// Feeds a run from `body`, which has the bytes of `span`.
    pub(super) fn start(&self, run: RunPermit, span: Range<u64>, mut body: OriginBody) {
        self.allow_parallel(span.clone(), &mut body, None);
        self.join_parts_after(run.carry(span, chunks_of(body)));
    }

    fn join_parts_after(&self, carrying: impl Future<Output = ()> + Send + 'static) {
        let download = self.clone();
        tokio::spawn(async move {
            carrying.await;
            download.join_parts().await
        });
    }

    /// Fills a whole object from `body`. If `may_stop`, it does so only while someone reads, or little is left.
    pub async fn fill(self, fill: Fill, mut body: OriginBody, may_stop: bool) {
        if serves_ranges(StatusCode::OK, &self.parts.description.headers()) == Some(true) {
            self.allow_parallel(0..self.parts.version.length, &mut body, Some(&fill));
        }
        self.fill_from(fill, Some(body), may_stop).await;
    }

    async fn join_parts(self) -> Option<()> {
        let (store, query) = (&self.supplier.store, self.ask.query());
        (self.parts.can_be_joined() && !store.is_filling(&query)).then_some(())?;
        let permit = store.permit_for(&query);
        let outline = self.stored().await.filter(|object| object.is_outline())?;
        let description = outline.description.clone().into_whole();
        let digest = self.supplier.storing.digest_for(&self.ask, &description.headers());
        let (mut fill, _) = Fill::start(permit, description, outline.length(), outline.fetch_time()).ok()?;
        fill.expect_digest(digest);
        self.fill_from(fill, None, false).await;
        Some(())
    }

    async fn fill_from(&self, mut fill: Fill, body: Option<OriginBody>, may_stop: bool) {
        let (length, mut position, mut took) = (self.parts.version.length, 0, Duration::ZERO);
        let (mut is_from_origin, may_leave_parts) = (body.is_some(), body.is_some());
        let mut source = match body {
            Some(body) => Source::of_answer(self.clone(), chunks_of(body).boxed()),
            None => Source::of_parts(Cursor::for_whole(self.clone()), 0..length),
        };
        while position < length {
            let next = {
                let mut reading = pin!(source.read());
                loop {
                    if fill.is_unwanted() {
                        return;
                    }
                    if may_stop
                        && length - position > LONGEST_UNASKED
                        && let Some(arrived) = fill.stop_if_unread()
                    {
                        return self.leave_parts(fill, Failure::given_up(), (arrived, position), took);
                    }
                    if let Ok(next) = tokio::time::timeout(LOOK_FOR_READERS, &mut reading).await {
                        break next;
                    }
                }
            };
            let (data, cost) = match next {
                Ok((chunk, false)) => chunk,
                // The head has a validator that these bytes are not known by.
                Ok((chunk, true)) => {
                    fill.abandon(NotStored::Partial);
                    chunk
                }
                // What has come is not worth keeping once the origin has another version.
                Err(failure) => {
                    match fill.read_back().filter(|_| may_leave_parts && failure.cause != Cause::BadResponse) {
                        Some(arrived) => return self.leave_parts(fill, failure, (arrived, position), took),
                        None => return fill.fail(failure),
                    }
                }
            };
            let enters_a_part = (position + data.len() as u64) / PART > position / PART;
            (position, took) = (position + data.len() as u64, took + cost);
            if fill.append(&data, took).await.is_break() {
                return;
            }
            if is_from_origin && enters_a_part && position < length && self.may_turn_to_parts(position) {
                source.turn_to_parts();
                is_from_origin = false;
            }
        }
        // An outline that was asked for later would otherwise win.
        let had_outline = fill.is_being_stored() && self.remove_outline().await;
        fill.finish(took).await;
        if had_outline {
            self.parts.remove_all();
        }
    }

    /// Credentials may have run out by the next gap, so an answer that they were granted is left only if there is none.
    fn may_turn_to_parts(&self, position: u64) -> bool {
        let mut later = (position / PART + 1..self.parts.version.length.div_ceil(PART)).rev();
        self.parts.provides(position)
            && !self.ask.signs_range()
            && (!self.ask.demands.is_personal() || later.all(|number| self.parts.provides(number * PART)))
    }

    /// Ends `fill`, and copies the `arrived` bytes that it has into parts.
    fn leave_parts(&self, fill: Fill, failure: Failure, (mut reader, arrived): (Reader, u64), took: Duration) {
        if arrived == 0 {
            return fill.fail(failure);
        }
        reader.seek(0..arrived);
        let source = stream::poll_fn(move |cx| {
            let with_cost = |data: bytes::Bytes| (data.clone(), took.mul_f64(data.len() as f64 / arrived as f64));
            reader.poll_chunk(cx).map_ok(with_cost)
        });
        // The run is there before the client learns of the failure, so that its retry finds these bytes.
        let copying = self.parts.lead(0..arrived).1.unattended().carry(0..arrived, source);
        fill.fail_leaving(self.parts.outline(), failure);
        self.join_parts_after(copying);
    }
}
