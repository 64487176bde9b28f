//! One request to an origin, from its place in the window to the head of its answer.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use h2::Reason;
use http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, HOST, PROXY_AUTHORIZATION, TRANSFER_ENCODING, UPGRADE};
use http::{Extensions, HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, Version, response};
use hyper::body::{Body, Incoming};
use hyper_util::rt::TokioIo;

use super::body::{Holdings, OriginBody};
use super::connect::Reach;
use super::origin::Origin;
use super::pool::Connection;
use super::upload::{Progress, Upload};
use super::{Upstream, timed_out};
use crate::failure::{Cause, Failure, root_cause};
use crate::semantics::target::Url;
use crate::semantics::{Timing, hop_by_hop, storable};
use crate::stream::Stream;
use crate::telemetry::Count;
use crate::window::Lineage;

/// A larger upload goes at the client's pace, so it is not worth a slot.
const LARGEST_QUEUED_UPLOAD: u64 = 64 << 10;

/// Told of each 1xx answer other than 100 and 101.
pub(crate) type InterimSink = Arc<dyn Fn(StatusCode, &HeaderMap) + Send + Sync>;

pub(crate) struct Outbound<'a> {
    /// Where to connect. Its path is ignored.
    pub site: &'a Url,
    pub reach: Reach,
    pub method: Method,
    /// A path and query, or `*`.
    pub target: Uri,
    /// They include `Host`.
    pub headers: HeaderMap,
    pub extensions: Extensions,
    pub lineage: Lineage,
    /// How many clients wait for the answer, if that can be other than one.
    pub waiters: Option<Arc<AtomicU32>>,
    pub interim: Option<InterimSink>,
    /// Names the client's connection, if the request authenticates the connection that it is sent on.
    pub owner: Option<u64>,
    /// Nobody has asked for it yet, so it fails rather than wait for a slot.
    pub speculative: bool,
}

impl Outbound<'_> {
    /// Over HTTP/2, hyper would not show us a `100 Continue`.
    pub(super) fn needs_http1(&self) -> bool {
        self.owner.is_some() || self.headers.contains_key(UPGRADE) || self.headers.contains_key(EXPECT)
    }
}

pub(crate) struct Answer {
    pub head: response::Parts,
    pub body: OriginBody,
    pub timing: Timing,
    /// It came from an address that only loopback clients may reach.
    pub loopback_only: bool,
    pub from_peer: Option<FromPeer>,
    /// The connection, after `101 Switching Protocols`.
    pub upgraded: Option<Stream>,
}

/// What is known of an answer that another node gave in the origin's place.
#[derive(Clone, Copy)]
pub(crate) struct FromPeer {
    pub distance: Duration,
    /// Our copy must not outlive the peer's, as it would if a route's lifetime began anew.
    pub ttl: Option<i64>,
}

/// Why an attempt brought no answer.
enum Setback {
    /// Nothing was sent, so any request may be tried again.
    Unsent(Upload, Failure),
    /// An HTTP/2 origin turned the stream away before acting on it (RFC 9113 §8.7).
    Refused(Failure),
    /// It did so because it wants this request over HTTP/1.1.
    WantsHttp1(Failure),
    /// The connection ended without an answer.
    Dropped(Failure),
    Final(Failure),
}

impl Upstream {
    /// `body` is left in place if no connection could be made.
    pub async fn send(
        self: &Arc<Self>,
        outbound: Outbound<'_>,
        body: &mut Option<Incoming>,
    ) -> Result<Answer, Failure> {
        let site = outbound.site;
        self.exchange(outbound, body).await.inspect_err(|failure| self.report(site, failure))
    }

    async fn exchange(
        self: &Arc<Self>,
        outbound: Outbound<'_>,
        body: &mut Option<Incoming>,
    ) -> Result<Answer, Failure> {
        let origin = self.origin(outbound.site);
        let upgrading = outbound.headers.contains_key(UPGRADE);
        let is_brief = |body: &Incoming| body.size_hint().exact().is_some_and(|length| length <= LARGEST_QUEUED_UPLOAD);
        let slot = if outbound.speculative {
            Some(origin.gate.enter_if_idle().ok_or_else(|| Cause::QueueFull.because("no slot is idle"))?)
        } else if !upgrading && body.as_ref().is_none_or(is_brief) {
            Some(
                origin
                    .gate
                    .enter(outbound.waiters.as_ref(), || self.fetch_times.expect(outbound.lineage), &self.metrics)
                    .await?,
            )
        } else {
            None
        };
        let (mut connection, mut reused) = match origin.pool.take(&outbound, self.clock.uptime()) {
            Some(pooled) => (pooled, true),
            None => (Box::pin(self.connect(&origin, &outbound, true)).await?, false),
        };
        let expects_continue = outbound.headers.contains_key(EXPECT);
        let (upload, progress) =
            body.take().map(|body| Upload::new(body, expects_continue, self.timeouts.client)).unzip();
        let mut upload = upload.unwrap_or_default();

        let (mut retried, mut offer_http2) = (false, true);
        let (mut response, started, sent) = loop {
            let (started, sent) = (self.clock.uptime(), self.clock.timestamp());
            // RFC 9112 §9.3.1: the origin may close an idle connection just as we write to it.
            let repeatable = reused && outbound.method.is_idempotent() && progress.is_none();
            upload = match self.attempt(&mut connection, &outbound, upload, progress.as_ref()).await {
                Ok(response) => break (response, started, sent),
                Err(Setback::Unsent(upload, _)) if reused => upload,
                Err(Setback::Dropped(_)) if repeatable => Upload::default(),
                Err(Setback::Refused(_)) if !retried && progress.is_none() => Upload::default(),
                Err(Setback::WantsHttp1(_)) if offer_http2 && progress.is_none() => {
                    offer_http2 = false;
                    Upload::default()
                }
                Err(
                    Setback::Unsent(_, failure)
                    | Setback::Refused(failure)
                    | Setback::WantsHttp1(failure)
                    | Setback::Dropped(failure)
                    | Setback::Final(failure),
                ) => {
                    origin.pool.distrust(&connection);
                    return Err(progress.and_then(|progress| progress.end()?.err()).unwrap_or(failure));
                }
            };
            self.metrics.add(Count::OriginRetries, 1);
            let reconnecting = Box::pin(self.connect(&origin, &outbound, offer_http2));
            (connection, reused, retried) = (reconnecting.await?, false, true);
        };

        let mut took = self.clock.uptime().saturating_sub(started);
        if let Some(progress) = &progress {
            progress.answered(response.status().is_success());
            took = took.min(progress.origins_silence());
        }
        let upgraded = self.vet(&mut response, &outbound).await?;
        let (head, body) = response.into_parts();
        let loopback_only = connection.loopback && outbound.reach != Reach::Operator;
        let holdings =
            Holdings { upstream: self.clone(), origin, connection, slot, upload: progress, lineage: outbound.lineage };
        let body = OriginBody::new(body, holdings, took, storable::is_event_stream(&head.headers));
        Ok(Answer {
            head,
            body,
            timing: Timing { sent, received: self.clock.timestamp() },
            loopback_only,
            from_peer: None,
            upgraded,
        })
    }

    async fn connect(
        &self,
        origin: &Origin,
        outbound: &Outbound<'_>,
        offer_http2: bool,
    ) -> Result<Connection, Failure> {
        let link = self.connector.open(&origin.site, outbound.reach, offer_http2 && !outbound.needs_http1()).await?;
        let mut connection =
            self.protocols.handshake(link, self.clock.uptime()).await.map_err(|error| describe(&error))?;
        connection.owner = outbound.owner;
        origin.pool.offer(&connection);
        Ok(connection)
    }

    async fn attempt(
        &self,
        connection: &mut Connection,
        outbound: &Outbound<'_>,
        upload: Upload,
        progress: Option<&Progress>,
    ) -> Result<Response<Incoming>, Setback> {
        let request = self.request(outbound, connection.is_http2(), upload, progress).map_err(Setback::Final)?;
        let mut answer = pin!(async {
            if let Err(error) = connection.ready().await {
                return Err(Setback::Unsent(request.into_body(), describe(&error)));
            }
            self.metrics.add(Count::OriginRequests, 1);
            connection.send(request).await.map_err(|mut error| match (error.take_message(), describe(error.error())) {
                (Some(request), failure) => Setback::Unsent(request.into_body(), failure),
                (None, failure) if was_reset_for(error.error(), Reason::REFUSED_STREAM) => Setback::Refused(failure),
                (None, failure) if was_reset_for(error.error(), Reason::HTTP_1_1_REQUIRED) => {
                    Setback::WantsHttp1(failure)
                }
                (None, failure) if failure.cause == Cause::ConnectionClosed => Setback::Dropped(failure),
                (None, failure) => Setback::Final(failure),
            })
        });
        let (limit, lease) = (self.timeouts.origin, self.window.lease);
        let mut silence = Duration::ZERO;
        if progress.is_none() && lease < limit {
            // The window must learn of a long poll before its lease is given to the next one.
            silence = lease.mul_f32(0.9);
            match tokio::time::timeout(silence, &mut answer).await {
                Ok(answer) => return answer,
                Err(_) => self.fetch_times.record(outbound.lineage, 2 * lease),
            }
        }
        // An upload that is moving keeps the origin's time from running out.
        while silence < limit {
            match tokio::time::timeout(limit - silence, &mut answer).await {
                Ok(answer) => return answer,
                Err(_) => silence = progress.map_or(limit, Progress::origins_silence),
            }
        }
        Err(Setback::Final(timed_out(Cause::ResponseTimeout, "waiting for the origin's answer", limit)))
    }

    fn request(
        &self,
        outbound: &Outbound<'_>,
        http2: bool,
        upload: Upload,
        progress: Option<&Progress>,
    ) -> Result<Request<Upload>, Failure> {
        let mut headers = outbound.headers.clone();
        let mut target = outbound.target.clone();
        let parent = self.connector.relaying_parent(outbound.site);
        if http2 || parent.is_some() {
            let host = if http2 { headers.remove(HOST) } else { None };
            let authority = host.as_ref().map_or(outbound.site.authority().as_bytes(), HeaderValue::as_bytes);
            let uri = Uri::builder().scheme(outbound.site.scheme().name()).authority(authority);
            target =
                uri.path_and_query(target.to_string()).build().map_err(|error| Cause::BadRequest.because(error))?;
        }
        if let Some(credentials) = parent.and_then(|parent| parent.credentials.clone()) {
            headers.insert(PROXY_AUTHORIZATION, credentials);
        }
        // hyper would also remove the `TE` that this names, which HTTP/2 keeps.
        if http2 {
            headers.remove(CONNECTION);
        }
        // hyper would drop a GET's body of unknown length unless told how to frame it.
        if !http2 && upload.size_hint().exact().is_none() {
            headers.remove(CONTENT_LENGTH);
            headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }

        let mut request = Request::new(upload);
        *request.method_mut() = outbound.method.clone();
        *request.uri_mut() = target;
        *request.version_mut() = if http2 { Version::HTTP_2 } else { Version::HTTP_11 };
        *request.headers_mut() = headers;
        *request.extensions_mut() = outbound.extensions.clone();
        let (interim, progress) = (outbound.interim.clone(), progress.cloned());
        if interim.is_some() || progress.is_some() {
            hyper::ext::on_informational(&mut request, move |response| {
                match (response.status(), &progress, &interim) {
                    (StatusCode::CONTINUE, Some(progress), _) => progress.permit(),
                    (StatusCode::CONTINUE, None, _) | (_, _, None) => {}
                    (status, _, Some(sink)) => sink(status, response.headers()),
                }
            });
        }
        Ok(request)
    }

    /// Refuses an answer that cannot be passed on, and takes over the connection after a 101.
    async fn vet(&self, response: &mut Response<Incoming>, outbound: &Outbound<'_>) -> Result<Option<Stream>, Failure> {
        let bad = |why| Err(Cause::BadResponse.because(why));
        match response.status() {
            StatusCode::SWITCHING_PROTOCOLS if outbound.headers.contains_key(UPGRADE) => {
                let upgraded = hyper::upgrade::on(response).await.map_err(|error| describe(&error))?;
                Ok(Some(Box::new(TokioIo::new(upgraded))))
            }
            status if status.is_informational() => bad("the origin switched protocols unasked"),
            // Passed on, it would have the client send its credentials for us.
            StatusCode::PROXY_AUTHENTICATION_REQUIRED if self.connector.relaying_parent(outbound.site).is_some() => {
                Err(Cause::Parent.because("the parent proxy refused this proxy's credentials"))
            }
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => bad("the origin asked for proxy credentials"),
            // hyper counts them only for HTTP/1.
            _ if response.headers().len() > self.most_fields => bad("the origin's answer has too many fields"),
            _ if hop_by_hop::is_transfer_coded(response.headers()) => {
                bad("the origin used a transfer coding other than chunked")
            }
            _ => Ok(None),
        }
    }
}

fn was_reset_for(error: &hyper::Error, reason: Reason) -> bool {
    root_cause(error).downcast_ref::<h2::Error>().and_then(h2::Error::reason) == Some(reason)
}

pub(super) fn describe(error: &hyper::Error) -> Failure {
    if error.is_parse() {
        Cause::BadResponse.because(format_args!("the origin's answer is malformed: {error}"))
    } else {
        Cause::ConnectionClosed.because(format_args!("the origin closed the connection: {}", root_cause(error)))
    }
}
