//! One request to an origin, from its place in the window to the head of its answer.

pub(super) mod attempt;
pub(super) mod outbound;
mod replay;
pub(super) mod upload;

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{EXPECT, UPGRADE};
use http::{HeaderMap, Response, StatusCode, response};
use hyper::body::Body;

use self::attempt::AttemptError;
use self::outbound::Outbound;
use self::upload::{Progress, Upload};
use super::Upstream;
use super::body::{OriginBody, Resources};
use super::connection::Reach;
use super::connection::pool::Turn;
use super::connection::protocols::Connection;
use super::origin::Origin;
use super::queue::Slot;
use crate::semantics::caching::outage::SLOW_FAILURE;
use crate::semantics::caching::version::Version;
use crate::semantics::fields::date;
use crate::semantics::fields::letter_case::LetterCase;
use crate::semantics::fields::media;
use crate::semantics::target::Url;
use crate::semantics::{Outage, Timing, hop_by_hop};
use crate::support::clock::Timestamp;
use crate::support::failure::{Cause, Failure};
use crate::support::request_body::RequestBody;
use crate::support::stream::Stream;
use crate::telemetry::{Count, telling_fields};
use crate::window::{Ending, UrlGroups};

/// A larger upload goes at the client's pace, so it is not worth a slot.
const LARGEST_QUEUED_UPLOAD: u64 = 64 << 10;
const SILENCE_HOLDS: Duration = Duration::from_secs(60);
/// How often a request is sent again that an HTTP/2 origin has turned away.
const MOST_REFUSALS: u32 = 3;
/// For a connection that another request is making. If that one fails, it has not cost everybody a whole timeout.
const LONGEST_WAIT_TO_SHARE: Duration = Duration::from_secs(2);
/// Connections that went idle this soon after one that has died are taken for dead too.
const AS_OLD: Duration = Duration::from_secs(1);

pub(crate) struct Answer {
    pub head: response::Parts,
    pub letter_case: LetterCase,
    pub body: OriginBody,
    pub timing: Timing,
    /// It came from an address that only loopback clients may reach.
    pub loopback_only: bool,
    pub from_peer: Option<FromPeer>,
    /// The connection, after `101 Switching Protocols`.
    pub upgraded: Option<Stream>,
}

impl Answer {
    /// Of the body that is yet to be read.
    pub fn length(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    /// The version that its body is of, and which bytes of that it has. Call before any of it is read.
    pub fn version(&self) -> Option<(Version, Range<u64>)> {
        Version::carried(self.head.status, &self.head.headers, self.length())
    }
}

/// What is known of an answer that another node gave in the origin's place.
#[derive(Clone, Copy)]
pub(crate) struct FromPeer {
    pub distance: Duration,
    /// Our copy must not outlive the peer's, as it would if a route's lifetime began anew.
    pub ttl: Option<i64>,
    /// It is a guessed page that the origin made for this very request.
    pub is_own: bool,
}

impl Upstream {
    /// `compose` makes the request, anew for each attempt. `body` is left in place if no connection could be made.
    pub async fn send(
        self: &Arc<Self>,
        site: &Url,
        compose: impl Fn() -> Result<Outbound, Failure>,
        body: &mut Option<RequestBody>,
    ) -> Result<Box<Answer>, Failure> {
        let (origin, outbound) = (self.origin(site), compose()?);
        let (url_groups, answers) = (outbound.url_groups, origin.record_request());
        let (mut slot, story) = (None, outbound.story.clone());
        story.iter().for_each(|story| story.note_asking(site.site()));
        let outcome = self.exchange(&origin, outbound, compose, body, &mut slot).await;
        slot.iter_mut().for_each(|slot| slot.end(Ending::Failed));
        if let Some(story) = story {
            let head = outcome.as_ref().map(|answer| &answer.head);
            let fields = || head.map(|head| telling_fields(&head.headers)).unwrap_or_default();
            story.note_outcome(head.map(|head| head.status), fields);
        }
        match &outcome {
            Ok(answer) if Outage::is_server_error(answer.head.status) && answer.body.took() >= SLOW_FAILURE => {
                origin.prolong_silence(false, self.clock.uptime(), self.end_of_silence());
            }
            Ok(_) => origin.record_answer(url_groups),
            Err(failure) => {
                if matches!(failure.cause, Cause::ResponseTimeout | Cause::ConnectTimeout) {
                    self.mark_silent(site, Some(url_groups), answers);
                }
                if matches!(failure.cause, Cause::ConnectTimeout | Cause::Dns | Cause::Unreachable) {
                    origin.prolong_silence(true, self.clock.uptime(), self.end_of_silence());
                }
                self.report(site, failure);
            }
        }
        outcome
    }

    /// How many requests have set out for an origin.
    pub fn requests_to(&self, site: &Url) -> u64 {
        self.origins.get(site.site()).map_or(0, |origin| origin.sent())
    }

    /// How many answers an origin has begun.
    pub fn answers_from(&self, site: &Url) -> u64 {
        self.origins.get(site.site()).map_or(0, |origin| origin.answers())
    }

    /// Notes a request that was waited for in vain. It has no `url_groups` if it was about the server as a whole.
    /// `answers` is the count from when it set out.
    pub fn mark_silent(&self, site: &Url, url_groups: Option<UrlGroups>, answers: u64) {
        self.origin(site).record_timeout(url_groups, answers, self.end_of_silence());
    }

    /// Late enough for the next attempt to time out too, and so renew it.
    fn end_of_silence(&self) -> Duration {
        self.clock.uptime() + self.timeouts.origin + SILENCE_HOLDS
    }

    async fn exchange(
        self: &Arc<Self>,
        origin: &Arc<Origin>,
        mut outbound: Outbound,
        compose: impl Fn() -> Result<Outbound, Failure>,
        body: &mut Option<RequestBody>,
        slot: &mut Option<Slot>,
    ) -> Result<Box<Answer>, Failure> {
        let (site, parent) = (&origin.site, self.connector.relaying_parent(&origin.site));
        let upgrading = outbound.headers.contains_key(UPGRADE);
        let is_brief =
            |body: &RequestBody| body.size_hint().exact().is_some_and(|length| length <= LARGEST_QUEUED_UPLOAD);
        if !upgrading && body.as_ref().is_none_or(is_brief) {
            *slot = Some(self.queue(origin, &outbound).await?);
        }
        let mut started = self.clock.uptime();
        let is_repeatable = body.is_none() && outbound.method.is_safe();
        let (mut connection, mut reused) = match self.pooled(origin, &outbound, is_repeatable, started) {
            Some(pooled) => (pooled, true),
            None => Box::pin(self.share_or_connect(origin, &outbound, is_repeatable)).await?,
        };
        // A gRPC call has its client's deadline, and until then either side may have nothing to say.
        let (for_client, for_origin) = match connection.is_http2() && media::is_grpc(&outbound.headers) {
            true => (self.timeouts.stream, self.timeouts.stream),
            false => (self.timeouts.client, self.timeouts.origin),
        };
        let upload_of =
            |body| Upload::new(body, outbound.headers.contains_key(EXPECT), for_client, outbound.upload_sink.clone());
        let mut upload = body.take().map(upload_of).unwrap_or_default();
        let progress = upload.progress();
        let is_repeatable = progress.is_none() && outbound.method.is_safe();

        let (mut refusals, mut offer_http2) = (0, true);
        let time_limit = outbound.time_limit.unwrap_or(for_origin);
        let (response, sent) = loop {
            // An HTTP/2 connection may be one that this request has waited for another to make.
            if !reused || connection.is_http2() {
                started = self.clock.uptime();
                slot.iter_mut().for_each(Slot::connected);
            }
            let (sent, url_groups) = (self.clock.timestamp(), outbound.url_groups);
            if !connection.is_http2() {
                upload.stop_copying();
            }
            let outcome = {
                let answer = pin!(async {
                    if connection.needs_check(started) {
                        let guarding = Box::pin(connection.guard(is_repeatable, started));
                        guarding.await.map_err(|failure| (AttemptError::Unsent, failure))?;
                    }
                    connection.ready().await.map_err(|failure| (AttemptError::Unsent, failure))?;
                    let request = outbound.take_request(site, parent, connection.is_http2(), upload.clone());
                    let request = request.map_err(|failure| (AttemptError::Final, failure))?;
                    self.metrics.add(Count::OriginRequests, 1);
                    if let Some(sink) = outbound.upload_sink.as_ref().filter(|_| progress.is_none()) {
                        sink(&[], true);
                    }
                    let interim = |status, headers: &HeaderMap| match status {
                        StatusCode::CONTINUE => progress.iter().for_each(Progress::permit),
                        _ => outbound.interim.iter().for_each(|(sink, number)| sink.send(*number, status, headers)),
                    };
                    connection.send(request, &outbound.letter_case, interim).await
                });
                self.await_head(answer, (url_groups, time_limit), progress.as_ref()).await
            };
            let (error, failure) = match outcome {
                Ok(response) => break (response, sent),
                Err(failed) => failed,
            };
            origin.pool.distrust(&connection);
            if let (AttemptError::Unsent | AttemptError::Dropped, Some(since)) = (&error, connection.quiet_since)
                && connection.needs_check(started)
            {
                origin.pool.close_idle(since + AS_OLD);
            }
            let is_refused = connection.is_http2() && matches!(error, AttemptError::Unsent | AttemptError::Refused);
            refusals += u32::from(is_refused);
            let may_retry = match error {
                _ if is_refused => refusals <= MOST_REFUSALS,
                AttemptError::Unsent => reused,
                // RFC 9112 §9.3.1: the origin may close an idle connection just as we write to it.
                AttemptError::Dropped => reused && is_repeatable,
                AttemptError::WantsHttp1 => std::mem::take(&mut offer_http2),
                AttemptError::Refused | AttemptError::Final => false,
            };
            if !(may_retry && upload.rewind()) {
                return Err(progress.and_then(|progress| progress.end()?.err()).unwrap_or(failure));
            }
            self.metrics.add(Count::OriginRetries, 1);
            outbound = compose()?;
            // Another connection may be about to retire too, so only the first retry risks one.
            let may_share = is_refused && refusals == 1;
            let pooled = may_share.then(|| self.pooled(origin, &outbound, is_repeatable, self.clock.uptime()));
            (connection, reused) = match pooled.flatten() {
                Some(pooled) => (pooled, true),
                None => (Box::pin(self.connect(origin, &outbound, offer_http2)).await?, false),
            };
        };
        upload.stop_copying();
        drop(upload);
        if !reused {
            connection.facts.hear(response.headers());
        }

        let mut took = self.clock.uptime().saturating_sub(started);
        if let Some(progress) = &progress {
            progress.answered(response.status().is_success());
            took = took.min(progress.origins_silence());
        }
        let upgraded = if upgrading && response.status() == StatusCode::SWITCHING_PROTOCOLS {
            connection.upgrade()
        } else {
            self.vet(&response, parent.is_some())?;
            None
        };
        let (head, letter_case) = response.into_parts();
        let loopback_only = connection.facts.loopback && outbound.reach != Reach::Operator;
        let resources = Resources {
            upstream: self.clone(),
            origin: origin.clone(),
            connection,
            slot: slot.take(),
            upload: progress,
            url_groups: outbound.url_groups,
        };
        let body = OriginBody::new(resources, took, &head, time_limit);
        let timing = self.timing(sent, &head.headers);
        Ok(Box::new(Answer { head, letter_case, body, timing, loopback_only, from_peer: None, upgraded }))
    }

    fn timing(&self, sent: Timestamp, response: &HeaderMap) -> Timing {
        // A cache's answer has an earlier date.
        let date = || date::field(response, http::header::DATE).filter(|_| !response.contains_key(http::header::AGE));
        let received = self.clock.timestamp();
        let missed = self.clock.note_origins_date(received, date);
        Timing {
            sent: sent.plus_millis(missed),
            received: received.plus_millis(missed),
            clock_ahead: self.clock.ahead(),
        }
    }

    async fn queue(&self, origin: &Origin, outbound: &Outbound) -> Result<Slot, Failure> {
        let (groups, expected_time) = (outbound.url_groups, || self.fetch_times.expect(outbound.url_groups));
        if outbound.speculative {
            let slot = origin.queue.enter_if_idle(groups, expected_time());
            return slot.ok_or_else(|| Cause::QueueFull.because("no slot is idle"));
        }
        let (waiters, story) = (outbound.waiters.as_ref(), outbound.story.as_deref());
        origin.queue.enter(waiters, || outbound.sender(), groups, expected_time, &self.metrics, story).await
    }

    fn pooled(&self, origin: &Origin, outbound: &Outbound, is_repeatable: bool, now: Duration) -> Option<Connection> {
        origin.pool.take(outbound, is_repeatable, &self.terms(&origin.site, now))
    }

    /// Also returns whether it was made for another request.
    async fn share_or_connect(
        &self,
        origin: &Origin,
        outbound: &Outbound,
        is_repeatable: bool,
    ) -> Result<(Connection, bool), Failure> {
        let turn = if outbound.needs_http1() { Turn::Connect(None) } else { origin.pool.turn(outbound) };
        let _awaited = match turn {
            Turn::Connect(awaited) => awaited,
            Turn::Wait(done) => {
                let _ = tokio::time::timeout(LONGEST_WAIT_TO_SHARE, done.cancelled()).await;
                if let Some(shared) = self.pooled(origin, outbound, is_repeatable, self.clock.uptime()) {
                    return Ok((shared, true));
                }
                None
            }
        };
        Ok((self.connect(origin, outbound, true).await?, false))
    }

    async fn connect(&self, origin: &Origin, outbound: &Outbound, offer_http2: bool) -> Result<Connection, Failure> {
        let offer_http2 = offer_http2 && !outbound.needs_http1();
        let link = self.before_idle(|| self.connector.open(&origin.site, outbound.reach, offer_http2)).await?;
        let stream_limit = origin.pool.stream_limit.clone();
        let connection = self.protocols.handshake(link, outbound, stream_limit, self.clock.uptime()).await?;
        if offer_http2 {
            origin.pool.offer(&connection);
        }
        Ok(connection)
    }

    /// Refuses an answer that cannot be passed on.
    fn vet(&self, response: &Response<LetterCase>, is_from_parent: bool) -> Result<(), Failure> {
        let bad = |why| Err(Cause::BadResponse.because(why));
        match response.status() {
            status if status.is_informational() => bad("the origin switched protocols unasked"),
            // Passed on, it would have the client send its credentials for us.
            StatusCode::PROXY_AUTHENTICATION_REQUIRED if is_from_parent => {
                Err(Cause::Parent.because("the parent proxy refused this proxy's credentials"))
            }
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => bad("the origin asked for proxy credentials"),
            // h2 does not count them.
            _ if response.headers().len() > self.most_fields => bad("the origin's answer has too many fields"),
            _ if hop_by_hop::is_transfer_coded(response.headers()) => {
                bad("the origin used a transfer coding other than chunked")
            }
            _ => Ok(()),
        }
    }
}
