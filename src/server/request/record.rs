//! A request's entry in the log and the metrics.
//!
//! It is made when the record is dropped: hyper does not poll a body to its end, and a client may
//! leave at any point.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, StatusCode, Version};
use hyper::body::{Frame, SizeHint};

use crate::proxy::{Body, Reason, Report, Services};
use crate::server::connection::limits::Permit;
use crate::server::session::Session;
use crate::support::failure::Failure;
use crate::telemetry::{CLIENT_LEFT, Entry, Outcome, Story, Tally};

pub(in crate::server) struct Record {
    pub session: Arc<Session>,
    arrived: Duration,
    visitor: IpAddr,
    pub story: Option<Arc<Story>>,
    /// The connection is busy with it. A pipelined request may end before that.
    has_turn: bool,
    status: u16,
    report: Report,
    pub bytes: u64,
    /// For a tunnel, or an answer outside the budget, that shares its connection.
    pub permit: Option<Permit>,
}

impl Record {
    pub fn new<B>(session: Arc<Session>, request: &Request<B>, visitor: IpAddr, arrived: Duration) -> Self {
        let Session { shared, generation, client, .. } = &*session;
        let is_watched = shared.services.tracer.is_watched();
        let story = (is_watched || generation.makes_request_ids || generation.access_log.is_some()).then(|| {
            let story = Story::new(request, visitor, generation.makes_request_ids);
            let _ = client.user.clone().map(|user| story.user.set(user));
            Arc::new(if is_watched { story.traced(&shared.services.clock, arrived) } else { story })
        });
        Self {
            story,
            visitor,
            session,
            arrived,
            has_turn: false,
            status: CLIENT_LEFT,
            report: Report::new(Outcome::Error, Some(Reason::ClientLeft)),
            bytes: 0,
            permit: None,
        }
    }

    pub fn take_turn(&mut self, version: Version) {
        self.session.activity.open_request(version == Version::HTTP_10);
        self.has_turn = true;
    }

    /// Tells the advice what came through a tunnel that might have been opened.
    pub fn note_tunnel(&self) {
        let Session { shared, generation, .. } = &*self.session;
        if let Some(url) = self.report.url.as_ref().filter(|_| self.status == 200 && generation.settings.advice) {
            shared.services.observer.note_tunnel(url.bare_host(), self.bytes);
        }
    }

    pub fn answered(&mut self, status: StatusCode, report: Report) {
        // An origin's failure has been counted once, however many requests it failed.
        if let Some(cause) = report.failed().filter(|cause| !cause.is_origins()) {
            self.session.shared.services.metrics.failure(cause);
        }
        if let Some(story) = &self.story {
            story.note_answered();
            story.note("answer", || report.in_words(status));
        }
        (self.status, self.report) = (status.as_u16(), report);
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let Session { shared, generation, client, activity } = &*self.session;
        let Services { clock, metrics, tracer, .. } = &shared.services;
        if self.has_turn {
            activity.close_request();
        }
        let took = clock.uptime().saturating_sub(self.arrived);
        metrics.request(self.report.outcome, self.bytes, took);
        // Only the proxy knows which site an unanswered request was for, and it has counted that.
        if self.status != CLIENT_LEFT {
            let tally = Tally::of(self.status, self.report.outcome, self.bytes, took, self.report.cost);
            generation.proxy.count_traffic(self.report.url.as_ref(), self.visitor, tally);
        }
        let Some(story @ Story { method, target, .. }) = self.story.as_deref() else { return };
        let unresolved;
        let url = match self.report.url.as_ref().or(story.url.get()) {
            Some(url) if method != Method::CONNECT => url.as_str(),
            _ => {
                // What precedes an `@` may be a password.
                let host = target.authority().and_then(|authority| authority.as_str().rsplit('@').next());
                unresolved = [host.unwrap_or(""), target.path_and_query().map_or("", |path| path.as_str())].concat();
                generation.proxy.without_signature(&unresolved)
            }
        };
        let entry = Entry {
            time: clock.now(),
            story,
            peer: client.address,
            url,
            status: self.status,
            bytes: self.bytes,
            outcome: self.report.outcome,
            took,
            cost: self.report.cost,
            size: self.report.size,
            lifetime: self.report.lifetime(),
            detail: self.report.reason.map(Reason::label),
        };
        generation.access_log.iter().for_each(|log| log.record(&entry));
        tracer.publish(&entry);
    }
}

/// A response body that keeps its request's record up to date.
pub(in crate::server) struct Recorded {
    body: Body,
    record: Option<Box<Record>>,
    /// Held back for one turn, so that hyper sends what it has: on an error it closes without flushing.
    failure: Option<Failure>,
}

impl Recorded {
    /// For one of a connection's many streams. Buffers outside the budget make it count as a connection itself, or
    /// nothing would bound them. False if the limits allow no more.
    pub fn may_keep_buffers(&mut self) -> bool {
        let needs_permit = |record: &&mut Box<Record>| record.permit.is_none() && self.body.is_outside_budget();
        let Some(record) = self.record.as_mut().filter(needs_permit) else { return true };
        let Session { shared, client, .. } = &*record.session;
        let permit = shared.limits.admit(client.address);
        record.permit = permit.inspect_err(|failure| shared.services.metrics.failure(failure.cause)).ok();
        record.permit.is_some()
    }

    pub fn new(body: Body, record: Option<Box<Record>>) -> Self {
        Self { body, record, failure: None }
    }
}

impl hyper::body::Body for Recorded {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let this = self.get_mut();
        if let Some(failure) = this.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        let frame = ready!(Pin::new(&mut this.body).poll_frame(cx));
        match (&frame, &mut this.record) {
            (Some(Ok(frame)), Some(record)) => {
                record.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            }
            (Some(Err(failure)), Some(record)) => {
                record.report.reason = Some(Reason::Failed(failure.cause));
                this.failure = Some(failure.clone());
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            _ => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Recorded {
    fn drop(&mut self) {
        if let Some(Record { report, story: Some(_), .. }) = self.record.as_deref_mut() {
            let (size, cost) = self.body.late_facts();
            (report.size, report.cost) = (size.or(report.size), cost.or(report.cost));
        }
    }
}
