//! An origin's response body. It keeps the fetch's clock, and at its end frees the slot and the
//! connection.
//!
//! Only time spent waiting for the origin is cost: while a slow client leaves the body unread,
//! the clock stands still.

pub(super) mod buffers;
mod fallback;
mod resumption;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::response;
use hyper::body::{Body, Frame, SizeHint};

use self::buffers::Buffers;
use self::fallback::Fallback;
pub(crate) use self::resumption::{Ahead, Interruption, ReadAhead};
use self::resumption::{Rest, Resumption};
use super::connection::protocols::{Connection, Received};
use super::exchange::upload::Progress;
use super::origin::Origin;
use super::queue::Slot;
use super::{Upstream, timed_out};
use crate::semantics::Outage;
use crate::semantics::caching::storable;
use crate::semantics::fields::media;
use crate::support::failure::{Cause, Failure};
use crate::support::poll_timeout::PollTimeout;
use crate::telemetry::{Count, Distribution, Phase};
use crate::window::{Ending, UrlGroups};

/// What a fetch holds until its last byte.
pub(super) struct Resources {
    pub upstream: Arc<Upstream>,
    pub origin: Arc<Origin>,
    pub connection: Connection,
    pub slot: Option<Slot>,
    pub upload: Option<Progress>,
    pub url_groups: UrlGroups,
}

pub(crate) struct OriginBody {
    received: Received,
    buffers: Buffers,
    /// Taken from the origin already, and next to be read.
    peeked: Option<Result<Frame<Bytes>, Failure>>,
    resources: Option<Resources>,
    time_limit: PollTimeout,
    took: Duration,
    head_took: Duration,
    waiting_since: Option<Duration>,
    /// An event stream or a gRPC call: its silences are not the origin's work.
    endless: bool,
    fallback: Option<Box<Fallback>>,
    resumption: Option<Box<Resumption>>,
}

impl OriginBody {
    /// `took` is the time that the head took.
    pub(super) fn new(mut resources: Resources, took: Duration, head: &response::Parts, time_limit: Duration) -> Self {
        let endless = storable::is_event_stream(&head.headers) || media::is_grpc(&head.headers);
        let ending = if Outage::is_server_error(head.status) { Ending::Failed } else { Ending::Answered };
        let time_limit = PollTimeout::new(if endless { resources.upstream.timeouts.stream } else { time_limit });
        let mut slot = resources.slot.take();
        let mut this = Self {
            received: resources.connection.received(),
            buffers: Buffers::default(),
            peeked: None,
            resources: Some(resources),
            time_limit,
            took,
            head_took: took,
            waiting_since: None,
            endless,
            fallback: None,
            resumption: None,
        };
        if this.received.has_ended {
            this.conclude(true);
        }
        // After that, so that the fetch which gets the slot finds the connection.
        slot.iter_mut().for_each(|slot| slot.end(ending));
        if let Some(resources) = this.resources.as_mut().filter(|_| !endless) {
            resources.slot = slot;
        }
        this
    }

    /// What the origin has taken so far.
    pub fn took(&self) -> Duration {
        self.took
    }

    /// Whether it has large buffers that the budget had no room for.
    pub fn is_outside_budget(&self) -> bool {
        self.buffers.are_outside_budget()
    }

    /// Whether nothing shows that the end which it has reached is the one that the origin meant.
    pub fn may_be_cut(&self) -> bool {
        self.received.may_be_cut
    }

    /// All of it, if all has come. It can still be read.
    pub fn peek_if_complete(&mut self) -> Option<Bytes> {
        let length = self.size_hint().exact().filter(|_| self.peeked.is_none())?;
        match Pin::new(&mut *self).poll_frame(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(frame)) => {
                let data = self.peeked.insert(frame).as_ref().ok()?.data_ref()?;
                (data.len() as u64 == length).then(|| data.clone())
            }
            Poll::Ready(None) => (length == 0).then(Bytes::new),
            Poll::Pending => None,
        }
    }

    /// For an answer that took a peer longer to get than it took us.
    pub fn took_at_least(&mut self, time: Duration) {
        self.took = self.took.max(time);
    }

    /// If this body fails, or `alarm` ends while it is awaited, the rest is taken from `second`.
    pub fn set_fallback(&mut self, alarm: BoxFuture<'static, ()>, second: BoxFuture<'static, Option<Self>>) {
        self.fallback = Some(Box::new(Fallback::new(alarm, second)));
    }

    /// If this body of `length` bytes breaks off or stalls, `ask` is told how many remain and which it was, and
    /// brings them.
    pub fn set_resumption(&mut self, length: u64, ask: impl Fn(u64, Interruption) -> Rest + Send + Sync + 'static) {
        self.resumption = Some(Box::new(Resumption::new(length, Box::new(ask))));
    }

    pub fn is_resumable(&self) -> bool {
        self.resumption.is_some()
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Some(Resources { upstream, origin, connection, .. }) = &mut self.resources else {
            return Poll::Ready(None);
        };
        let frame = match connection.poll_frame(cx) {
            Poll::Ready(frame) => frame,
            Poll::Pending => {
                self.waiting_since.get_or_insert_with(|| upstream.clock.uptime());
                let limit = ready!(self.time_limit.poll_elapsed(cx));
                Some(Err(timed_out(Cause::ResponseTimeout, "waiting for the rest of the origin's answer", limit)))
            }
        };
        self.received = connection.received();
        self.time_limit.reset();
        if let Some(since) = self.waiting_since.take().filter(|_| !self.endless) {
            self.took += upstream.clock.uptime().saturating_sub(since);
        }
        match &frame {
            Some(Ok(frame)) => {
                let bytes = frame.data_ref().map_or(0, |data| data.len() as u64);
                upstream.metrics.add(Count::OriginBytes, bytes);
                upstream.payer.iter().for_each(|payer| self.buffers.note(bytes, payer));
                if frame.is_trailers() || self.received.has_ended {
                    self.conclude(true);
                }
            }
            Some(Err(failure)) => {
                upstream.report(&origin.site, failure);
                self.conclude(false);
            }
            None => self.conclude(true),
        }
        Poll::Ready(frame)
    }

    fn conclude(&mut self, complete: bool) {
        let Some(Resources { upstream, origin, connection, slot, upload, url_groups }) = self.resources.take() else {
            return;
        };
        upstream.metrics.add_time(Count::CostPaid, self.took);
        upstream.metrics.phase(Phase::FirstByte, self.head_took);
        upstream.metrics.phase(Phase::Transfer, self.took.saturating_sub(self.head_took));
        upstream.metrics.observe_time(Distribution::OriginTime, self.took);
        upstream.fetch_times.record(url_groups, self.took);
        let now = upstream.clock.uptime();
        origin.record_fetch(self.took, now);
        match upload {
            // Its upload goes on by itself.
            _ if connection.is_http2() => origin.pool.put(connection, now),
            _ if !complete => {}
            None => origin.pool.put(connection, now),
            Some(upload) if upload.may_be_unread() => {}
            Some(upload) => match upload.end() {
                Some(Ok(())) if !connection.is_sending() => origin.pool.put(connection, now),
                Some(Err(_)) => {}
                None if upload.is_refused() => {}
                _ => drop(tokio::spawn(finish_upload(upstream, origin, connection, upload))),
            },
        }
        // Last, so that the fetch which gets the slot finds the connection.
        drop(slot);
    }
}

/// Keeps a connection open for an origin that has accepted an upload before reading all of it.
async fn finish_upload(upstream: Arc<Upstream>, origin: Arc<Origin>, mut connection: Connection, upload: Progress) {
    let time_limit = upstream.timeouts.origin;
    while upload.origins_silence() < time_limit {
        if tokio::time::timeout(time_limit, connection.ready()).await.is_ok() {
            return origin.pool.put(connection, upstream.clock.uptime());
        }
    }
}

impl Body for OriginBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        if this.peeked.is_some() {
            return Poll::Ready(this.peeked.take());
        }
        if let Some(mut resumption) = this.resumption.take() {
            let polled = resumption.poll(this, cx);
            this.resumption = Some(resumption);
            return polled;
        }
        let Some(mut fallback) = this.fallback.take() else { return this.poll_source(cx) };
        if !fallback.has_taken_over() {
            let polled = this.poll_source(cx);
            let has_failed = match &polled {
                Poll::Ready(Some(Ok(frame))) => {
                    fallback.note(frame.data_ref().map_or(&[], |data| data));
                    false
                }
                Poll::Ready(end) => end.is_some(),
                Poll::Pending => fallback.is_alarmed(cx),
            };
            if !has_failed {
                this.fallback = Some(fallback);
                return polled;
            }
        }
        match fallback.poll_take_over(cx) {
            Poll::Pending => {
                this.fallback = Some(fallback);
                Poll::Pending
            }
            Poll::Ready(Some((data, rest))) => {
                *this = rest;
                Poll::Ready(Some(Ok(Frame::data(data))))
            }
            Poll::Ready(None) => Poll::Ready(Some(Err(
                Cause::ConnectionClosed.because("a peer broke off an answer that the origin could not finish")
            ))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.peeked.is_none()
            && self.resumption.as_ref().map_or_else(|| self.received.has_ended, |rest| rest.remaining == 0)
    }

    fn size_hint(&self) -> SizeHint {
        let peeked = self.peeked.iter().flatten().find_map(Frame::data_ref).map_or(0, |data| data.len() as u64);
        let rest = self.resumption.as_ref().map_or_else(|| self.received.remaining, |rest| Some(rest.remaining));
        rest.map_or_else(SizeHint::new, |rest| SizeHint::with_exact(peeked + rest))
    }
}

impl Drop for OriginBody {
    fn drop(&mut self) {
        self.conclude(false);
    }
}
