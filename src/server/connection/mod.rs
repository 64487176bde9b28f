//! One client connection, from accept to close.

pub(super) mod departure;
pub(super) mod framing;
mod http1;
mod http2;
mod input;
pub(super) mod limits;
pub(super) mod protocols;
pub(super) mod proxy_header;
pub(super) mod socket;
pub(super) mod watchdog;
#[cfg(target_os = "linux")]
mod zero_copy;

use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;

use self::http1::Http1;
use self::limits::Permit;
use self::socket::{Decrypted, Socket, Transport};
use self::watchdog::{Activity, Phase, Watchdog};
use super::Shared;
use super::request::pipeline::Pipeline;
use super::request::record::Record;
use super::request::{self, tunnel};
use super::session::Session;
use super::stop::MOMENT;
use crate::access::Network;
use crate::proxy::{Client, Reply, Tunnel};
use crate::semantics::fields;
use crate::semantics::target::Scheme;
use crate::support::failure::{Cause, Failure};
use crate::support::rare::Rare;
use crate::support::stream::Duplex;
use crate::telemetry::Count;

/// A closing connection is read from until it has been quiet this long, and at most `LINGER` in all.
const LINGER_QUIET: Duration = Duration::from_secs(1);
/// The same, once the client is known to be still sending.
const LINGER_PAUSE: Duration = Duration::from_secs(5);
const LINGER: Duration = Duration::from_secs(30);
/// How long an idle HTTP/2 client has to acknowledge that we are going away.
const GOAWAY_GRACE: Duration = Duration::from_millis(200);

enum Ending<E> {
    Closed(Result<(), E>),
    TimedOut(Phase),
}

/// `listener` is the scheme of the port that it came to.
pub(super) fn start(shared: &Arc<Shared>, stream: TcpStream, peer: IpAddr, listener: Scheme) {
    shared.services.metrics.add(Count::Connections, 1);
    let settings = &shared.generation.load().settings;
    if !(settings.proxy_protocol && Network::any(&settings.trusted_proxies, peer)) {
        return admit(shared, stream, Client::new(peer, listener), listener);
    }
    // One that is over the limit is read too, or it could not be told so.
    let (place, time_limit) = match (shared.limits.admit_unnamed(), shared.limits.turn_to_refuse()) {
        (Ok(permit), _) => (Either::Left(permit), settings.head_timeout.0),
        (Err(_), Some(turn)) => (Either::Right(turn), LINGER_QUIET),
        (Err(failure), None) => return shared.services.metrics.failure(failure.cause),
    };
    let (tasks, shared, mut stream) = (&shared.tasks, shared.clone(), stream);
    tasks.spawn(async move {
        let Some(header) = shared.unless_stopped(timeout(time_limit, proxy_header::read(&mut stream))).await else {
            return;
        };
        drop(place);
        match header.unwrap_or_else(|_| Err(std::io::Error::other("it took too long to arrive"))) {
            Ok(Some(header)) => {
                let scheme = if header.had_tls { Scheme::Https } else { listener };
                admit(&shared, stream, Client::new(header.client(peer), scheme), listener);
            }
            Ok(None) => {}
            Err(error) => {
                shared.services.metrics.add(Count::ConnectionErrors, 1);
                if shared.header_warnings.allows(shared.services.clock.uptime()) {
                    tracing::warn!("no PROXY header from {peer}, which is in trusted_proxies: {error}");
                }
            }
        }
    });
}

fn admit(shared: &Arc<Shared>, stream: TcpStream, client: Client, listener: Scheme) {
    let acceptor = (listener == Scheme::Https).then(|| shared.generation.load().acceptor.clone()).flatten();
    match (shared.limits.admit(client.address), acceptor) {
        (Ok(permit), None) => {
            drop(shared.tasks.spawn(serve_http1(shared.clone(), client, Either::Left(stream), Some(permit))))
        }
        (Ok(permit), Some(acceptor)) => {
            drop(shared.tasks.spawn(serve_tls(shared.clone(), client, acceptor, stream, permit)))
        }
        (Err(failure), acceptor) => {
            shared.services.metrics.failure(failure.cause);
            if let Some(turn) = shared.limits.turn_to_refuse() {
                tokio::spawn(timeout(2 * LINGER_QUIET, async move {
                    match acceptor {
                        None => refuse(stream, &failure).await,
                        Some(acceptor) => {
                            refuse(super::tls::http1_only(&acceptor).accept(stream).await.ok()?, &failure).await
                        }
                    }
                    Some(turn)
                }));
            }
        }
    }
}

async fn serve_tls(shared: Arc<Shared>, client: Client, acceptor: TlsAcceptor, stream: TcpStream, permit: Permit) {
    let began = shared.services.clock.uptime();
    let handshake =
        Box::pin(timeout(shared.generation.load().settings.head_timeout.0, acceptor.accept(Either::Left(stream))));
    match Box::pin(shared.unless_stopped(handshake)).await.map(|result| Ok::<_, std::io::Error>(Box::new(result??))) {
        Some(Ok(stream)) => serve_decrypted(shared, client, stream, Some(permit), began).await,
        Some(Err(error)) => note_error(&shared, client.address, &error),
        None => {}
    }
}

/// A tunnel that is intercepted comes back as a connection, which needs no permit of its own.
fn start_tunnel(ends: Tunnel, record: Record) {
    let shared = record.session.shared.clone();
    shared.tasks.clone().spawn(async move {
        let began = shared.services.clock.uptime();
        if let Some((client, stream)) = tunnel::run(ends, record).await {
            serve_decrypted(shared, client, stream, None, began).await;
        }
    });
}

/// `began` is when the TLS handshake did. This is boxed so that a tunnel does not carry the state of a connection.
fn serve_decrypted(
    shared: Arc<Shared>,
    client: Client,
    stream: Decrypted,
    permit: Option<Permit>,
    began: Duration,
) -> BoxFuture<'static, ()> {
    if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
        // That took a round trip or two, all the way to the client. TCP's own measure stops at a balancer.
        let round_trip = shared.services.clock.uptime().saturating_sub(began);
        let (session, socket) = open(shared, client, Either::Right(stream), permit, true);
        Box::pin(serve_http2(session, socket, Some(round_trip)))
    } else {
        Box::pin(serve_http1(shared, client, Either::Right(stream), permit))
    }
}

async fn serve_http1(shared: Arc<Shared>, client: Client, transport: Transport, permit: Option<Permit>) {
    let (session, socket) = open(shared, Client { interim: Some(Arc::default()), ..client }, transport, permit, false);
    let pipeline = Pipeline::default();
    let service = request::pipelined_stack(&session, &pipeline, start_tunnel);
    let mut connection = Http1::new(&session, socket, service);
    let drive = |connection: &mut Http1<_>, cx: &mut Context<'_>| {
        let polled = connection.poll(&session, cx);
        if polled.is_pending() {
            pipeline.drive(&session, cx);
        }
        polled
    };
    let ending = supervise(&session, &mut connection, drive).await;
    let Some(socket) = connection.into_socket() else { return };
    drop(pipeline);
    if socket.is_for_http2() {
        return switch_to_http2(&session, socket);
    }
    match ending {
        Ending::Closed(Ok(())) => Box::pin(close_gently(socket)).await,
        Ending::Closed(Err(error)) if error.is_parse() => {
            note_error(&session.shared, session.client.address, &error);
            Box::pin(close_gently(socket)).await;
        }
        Ending::TimedOut(Phase::ReadingHead) => {
            let failure = Cause::RequestTimeout.because("the request's head took too long to arrive");
            session.shared.services.metrics.failure(failure.cause);
            let _ = Box::pin(timeout(LINGER_QUIET, refuse(socket, &failure))).await;
        }
        Ending::TimedOut(Phase::Stalled) => socket.abort(),
        Ending::Closed(Err(_)) if session.activity.ends_at_close() => socket.abort(),
        Ending::Closed(Err(_)) | Ending::TimedOut(_) => {}
    }
}

/// RFC 9113 §3.3. It has a task of its own, so that HTTP/1 connections do not carry its state.
fn switch_to_http2(session: &Session, socket: Socket) {
    let (activity, client) = (Arc::new(Activity::new(true)), Client { interim: None, ..session.client.clone() });
    let socket = socket.into_http2(activity.clone());
    session.shared.tasks.spawn(serve_http2(Arc::new(Session { client, activity, ..session.renewed() }), socket, None));
}

async fn serve_http2(session: Arc<Session>, socket: Socket, round_trip: Option<Duration>) {
    let service = request::stack(session.clone(), start_tunnel);
    let mut connection = http2::Connection::new(session.clone(), socket, service, round_trip);
    match supervise(&session, &mut connection, http2::Connection::poll).await {
        Ending::Closed(Err(error)) => note_error(&session.shared, session.client.address, &error),
        Ending::TimedOut(Phase::Idle) => {
            connection.wind_down();
            finish_crossing_requests(&session, pin!(poll_fn(|cx| connection.poll(cx)))).await;
        }
        Ending::Closed(Ok(())) | Ending::TimedOut(_) => {}
    }
}

/// A request that crossed our GOAWAY is acted on, so it gets its answer under the usual timeouts.
async fn finish_crossing_requests(session: &Session, mut connection: Pin<&mut impl Future>) {
    let (activity, before) = (&session.activity, session.activity.progress());
    if timeout(GOAWAY_GRACE, &mut connection).await.is_err()
        && (activity.phase() == Phase::Busy || activity.progress() != before)
    {
        let mut watchdog = Watchdog::new(&session.generation.settings);
        poll_fn(|cx| match connection.as_mut().poll(cx) {
            Poll::Ready(_) => Poll::Ready(()),
            Poll::Pending => watchdog.poll_expired(activity, cx).map(drop),
        })
        .await;
    }
}

fn open(
    shared: Arc<Shared>,
    client: Client,
    transport: Transport,
    permit: Option<Permit>,
    multiplexed: bool,
) -> (Arc<Session>, Socket) {
    let activity = Arc::new(Activity::new(multiplexed));
    let socket = Socket::new(transport, activity.clone(), client.interim.clone(), permit);
    (Arc::new(Session { generation: shared.generation.load_full(), shared, client, activity }), socket)
}

/// Drives a connection until it ends or overstays.
///
/// A stop closes no connection that is in use, since its next request may be on the way. That request is answered, and
/// the answer says that it is the last.
async fn supervise<C, E>(
    session: &Session,
    connection: &mut C,
    drive: impl Fn(&mut C, &mut Context<'_>) -> Poll<Result<(), E>>,
) -> Ending<E> {
    let Session { shared, generation, activity, .. } = session;
    let mut watchdog = Watchdog::new(&generation.settings);
    // Polling a token takes its lock.
    let stop = pin!(shared.stopping.cancelled());
    let mut stop = Rare::new(stop);
    poll_fn(|cx| {
        if !activity.is_stopping() && stop.poll(cx).is_ready() {
            watchdog.note_stop(activity, MOMENT);
        }
        if let Poll::Ready(result) = drive(connection, cx) {
            return Poll::Ready(Ending::Closed(result));
        }
        watchdog.poll_expired(activity, cx).map(Ending::TimedOut)
    })
    .await
}

/// Answers outside hyper, on a connection that has no request to answer.
pub(super) async fn refuse(mut stream: impl Duplex, failure: &Failure) {
    let (head, body) = Reply::failure(failure).response.into_parts();
    let body = body.collect().await.unwrap_or_default().to_bytes();
    let mut answer =
        format!("HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n", head.status, body.len()).into_bytes();
    fields::write_lines(&head.headers, &mut answer);
    answer.extend(body);
    if stream.write_all(&answer).await.is_ok() {
        close_gently(stream).await;
    }
}

/// RFC 9112 §9.6: closing with input unread sends a reset, which can destroy our last answer.
async fn close_gently(mut stream: impl Duplex) {
    let draining = async {
        let _ = stream.shutdown().await;
        let (mut scrap, mut time_limit) = (vec![0; 16 << 10], LINGER_QUIET);
        while let Ok(Ok(1..)) = timeout(time_limit, stream.read(&mut scrap)).await {
            time_limit = LINGER_PAUSE;
        }
    };
    let _ = timeout(LINGER, draining).await;
}

fn note_error(shared: &Shared, client: IpAddr, error: &dyn std::error::Error) {
    shared.services.metrics.add(Count::ConnectionErrors, 1);
    tracing::debug!(%client, "connection failed: {error}");
}
