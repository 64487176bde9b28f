//! One request's use of a connection, in either version of HTTP.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use hyper::body::Frame;

use super::http2::{self, Multiplexed, Room};
use super::reuse::{CHECKED_AFTER, DOUBTED_AFTER, Facts};
use super::socket::Check;
use super::{Link, Reach, http1};
use crate::config::Settings;
use crate::semantics::fields::letter_case::LetterCase;
use crate::support::clock::Clock;
use crate::support::failure::Failure;
use crate::support::stream::Stream;
use crate::upstream::exchange::attempt::{AttemptError, closed};
use crate::upstream::exchange::outbound::Outbound;
use crate::upstream::exchange::upload::Upload;

pub(in crate::upstream) struct Protocols {
    http1: http1::Limits,
    http2: Arc<http2::Options>,
    /// Greater than that of any made earlier.
    pub generation: u64,
}

impl Protocols {
    pub fn new(settings: &Settings, clock: Clock) -> Self {
        static GENERATIONS: AtomicU64 = AtomicU64::new(0);
        let head_size = settings.max_head_size.0 as usize;
        let http1 = http1::Limits { bytes: head_size, fields: settings.max_header_fields.get() as usize };
        let http2 = http2::Options {
            head_size: head_size as u32,
            // Part of what the process may take beyond the store's budget.
            room: Room::new((8 << 20) + settings.memory.0 / 16),
            origin_timeout: settings.longest_origin_timeout(),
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
            Sender::Http1(Box::new(http1::Connection::new(link.stream, self.http1)))
        };
        let facts = Facts {
            loopback: link.loopback,
            is_vetted: outbound.reach != Reach::Operator,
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
    Http1(Box<http1::Connection>),
    Http2(Box<http2::Stream>),
}

pub(in crate::upstream) struct Connection {
    pub(super) sender: Sender,
    pub facts: Facts,
    pub(super) check: Check,
    /// When its last request ended, if the origin had not been heard from since when this one took it.
    pub quiet_since: Option<Duration>,
}

/// How far an answer's body has been read.
#[derive(Clone, Copy)]
pub(in crate::upstream) struct Received {
    pub remaining: Option<u64>,
    pub has_ended: bool,
    pub may_be_cut: bool,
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

    /// Whether a request's body is still being written to an HTTP/1 connection.
    pub fn is_sending(&self) -> bool {
        matches!(&self.sender, Sender::Http1(connection) if connection.is_sending())
    }

    /// Waits until the last request on an HTTP/1 connection has been written.
    pub async fn ready(&mut self) -> Result<(), Failure> {
        match &mut self.sender {
            Sender::Http1(connection) => poll_fn(|cx| connection.poll_sent(cx)).await,
            Sender::Http2(_) => Ok(()),
        }
    }

    /// Only HTTP/1 has a letter `case`, or tells of `interim` answers.
    pub async fn send(
        &mut self,
        request: Request<Upload>,
        case: &LetterCase,
        interim: impl Fn(StatusCode, &HeaderMap),
    ) -> Result<Response<LetterCase>, (AttemptError, Failure)> {
        match &mut self.sender {
            Sender::Http1(connection) => connection.send(request, case, interim).await,
            Sender::Http2(stream) => {
                let answer = stream.start(request).map_err(|error| (AttemptError::Unsent, closed(&error)))?;
                let head = stream.head(answer).await.map_err(AttemptError::of_http2)?;
                Ok(head.map(|()| LetterCase::default()))
            }
        }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match &mut self.sender {
            Sender::Http1(connection) => connection.poll_frame(cx),
            Sender::Http2(stream) => stream.poll_frame(cx).map_err(|error| closed(&error)),
        }
    }

    pub fn received(&self) -> Received {
        match &self.sender {
            Sender::Http1(it) => {
                Received { remaining: it.remaining(), has_ended: it.has_ended(), may_be_cut: it.may_be_cut() }
            }
            Sender::Http2(it) => Received { remaining: it.remaining(), has_ended: it.has_ended(), may_be_cut: false },
        }
    }

    /// The stream, after `101 Switching Protocols`. HTTP/2 has no such answer.
    pub fn upgrade(&mut self) -> Option<Stream> {
        let Sender::Http1(connection) = &mut self.sender else { return None };
        Some(connection.upgrade())
    }

    /// Whether an idle HTTP/1 connection is still open. `watcher` is woken when that may have changed.
    pub(super) fn watch(&mut self, watcher: &Waker) -> bool {
        let Sender::Http1(connection) = &mut self.sender else { return false };
        connection.watch(&mut Context::from_waker(watcher))
    }
}
