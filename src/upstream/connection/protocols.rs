//! One request's use of a connection, in either version of HTTP.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::UPGRADE;
use http::{Request, Response};
use hyper::body::{Body, Frame, Incoming};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;

use super::Link;
use super::driver::Driver;
use super::http2::{self, Multiplexed, Room};
use super::reuse::{CHECKED_AFTER, DOUBTED_AFTER, Facts};
use super::socket::Check;
use super::write_guard::WriteGuard;
use crate::config::Settings;
use crate::support::clock::Clock;
use crate::support::failure::Failure;
use crate::support::yielding;
use crate::upstream::exchange::attempt::{AttemptError, closed, describe};
use crate::upstream::exchange::outbound::Outbound;
use crate::upstream::exchange::upload::Upload;

pub(in crate::upstream) struct Protocols {
    http1: http1::Builder,
    http2: Arc<http2::Options>,
    /// Greater than that of any made earlier.
    pub generation: u64,
}

impl Protocols {
    pub fn new(settings: &Settings, clock: Clock) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(0);
        let head_size = settings.max_head_size.0 as usize;
        let mut http1 = http1::Builder::new();
        http1
            .max_headers(settings.max_header_fields.get() as usize)
            .max_header_size(head_size)
            .max_buf_size(head_size.max(64 << 10))
            .title_case_headers(true)
            .preserve_header_case(true)
            // RFC 9112 §5.1 and §5.2 have a proxy repair these in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true);
        let http2 = http2::Options {
            head_size: head_size as u32,
            // Part of what the process may take beyond the store's budget.
            room: Room::new((8 << 20) + settings.memory.0 / 16),
            origin_timeout: settings.origin_timeout.0,
            clock,
        };
        Self { http1, http2: Arc::new(http2), generation: GENERATIONS.fetch_add(1, Relaxed) }
    }

    pub async fn handshake(
        &self,
        link: Link,
        outbound: &Outbound,
        stream_limit: Arc<AtomicUsize>,
        now: Duration,
    ) -> Result<Connection, Failure> {
        let sender = if link.http2 {
            let connection = Multiplexed::handshake(link.stream, &self.http2, stream_limit).await;
            let opened = connection.map_err(|error| closed(&error))?.open(outbound.affinity);
            Sender::Http2(Box::new(opened.ok_or_else(Failure::given_up)?.0))
        } else {
            let handshake = self.http1.handshake(TokioIo::new(WriteGuard::new(link.stream)));
            let (sender, driver) = handshake.await.map_err(|error| describe(&error))?;
            Sender::Http1 { sender, driver: Driver::new(driver.with_upgrades().map(drop)) }
        };
        let facts = Facts {
            loopback: link.loopback,
            owner: outbound.owner,
            address: link.address,
            generation: self.generation,
            opened: now,
            name_checked: now,
            idle_limit: None,
        };
        Ok(Connection { sender, facts, check: link.check, quiet_since: None })
    }
}

pub(super) enum Sender {
    Http1 { sender: http1::SendRequest<Upload>, driver: Driver },
    Http2(Box<http2::Stream>),
}

pub(in crate::upstream) struct Connection {
    pub(super) sender: Sender,
    pub facts: Facts,
    pub(super) check: Check,
    /// When its last request ended, if the origin had not been heard from since when this one took it.
    pub quiet_since: Option<Duration>,
}

/// An answer's body, which is read through its connection.
pub(in crate::upstream) enum Received {
    Http1(Incoming),
    /// The stream is the connection's, so that it ends with the fetch.
    Http2 {
        remaining: Option<u64>,
        has_ended: bool,
    },
}

impl Received {
    fn of(stream: &http2::Stream) -> Self {
        Self::Http2 { remaining: stream.remaining(), has_ended: stream.has_ended() }
    }

    pub fn remaining(&self) -> Option<u64> {
        match self {
            Self::Http1(body) => body.size_hint().exact(),
            Self::Http2 { remaining, .. } => *remaining,
        }
    }

    pub fn has_ended(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Http2 { has_ended, .. } => *has_ended,
        }
    }
}

impl Connection {
    pub fn is_http2(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    /// Whether it has been silent for so long that the path may have forgotten it.
    pub fn needs_check(&self, now: Duration) -> bool {
        self.is_quiet_for(CHECKED_AFTER, now)
    }

    pub(super) fn is_doubted(&self, now: Duration) -> bool {
        self.is_quiet_for(DOUBTED_AFTER, now)
    }

    fn is_quiet_for(&self, time: Duration, now: Duration) -> bool {
        self.quiet_since.is_some_and(|since| now >= since + time)
    }

    /// Sees to it that a forgotten connection soon fails: after a request that can be sent again, or before any other.
    pub async fn guard(&mut self, is_repeatable: bool, now: Duration) -> Result<(), Failure> {
        if is_repeatable {
            self.check.ask();
        } else if let (true, Sender::Http2(stream)) = (self.is_doubted(now), &self.sender) {
            self.check.ask();
            stream.prove_alive().await.map_err(|error| closed(&error))?;
        }
        Ok(())
    }

    /// Waits until an HTTP/1 connection can take a request.
    pub async fn ready(&mut self) -> hyper::Result<()> {
        match &mut self.sender {
            Sender::Http1 { sender, driver } => poll_fn(|cx| driver.poll(cx, |cx| sender.poll_ready(cx))).await,
            Sender::Http2(_) => Ok(()),
        }
    }

    pub async fn send(&mut self, request: Request<Upload>) -> Result<Response<Received>, (AttemptError, Failure)> {
        match &mut self.sender {
            Sender::Http1 { sender, driver } => {
                if !request.body().is_end_stream() || request.headers().contains_key(UPGRADE) {
                    driver.spawn();
                }
                let mut answer = pin!(sender.try_send_request(request));
                yielding::if_busy().await;
                let answer = poll_fn(|cx| driver.poll(cx, |cx| answer.as_mut().poll(cx))).await;
                yielding::if_busy().await;
                Ok(answer.map_err(AttemptError::of_http1)?.map(Received::Http1))
            }
            Sender::Http2(stream) => {
                let answer = stream.start(request).map_err(|error| (AttemptError::Unsent, closed(&error)))?;
                let head = stream.head(answer).await.map_err(AttemptError::of_http2)?;
                Ok(head.map(|()| Received::of(stream)))
            }
        }
    }

    pub fn poll_frame(
        &mut self,
        body: &mut Received,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match (&mut self.sender, body) {
            (Sender::Http1 { driver, .. }, Received::Http1(body)) => {
                driver.poll(cx, |cx| Pin::new(&mut *body).poll_frame(cx)).map_err(|error| describe(&error))
            }
            (Sender::Http2(stream), body) => {
                let frame = stream.poll_frame(cx).map_err(|error| closed(&error));
                *body = Received::of(stream);
                frame
            }
            (Sender::Http1 { .. }, Received::Http2 { .. }) => Poll::Ready(Some(Err(Failure::given_up()))),
        }
    }

    /// Takes in what has happened on an idle HTTP/1 connection, and has `watcher` woken when more does. Returns whether
    /// it is still open.
    pub(super) fn watch(&mut self, watcher: &Waker) -> bool {
        let Sender::Http1 { sender, driver } = &mut self.sender else { return false };
        let _ = driver.poll(&mut Context::from_waker(watcher), |_| Poll::<()>::Pending);
        !sender.is_closed()
    }
}
