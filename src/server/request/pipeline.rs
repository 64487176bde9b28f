//! Requests that an HTTP/1.1 client has written behind one that is still being answered (RFC 9112 §9.3.2).
//!
//! hyper takes one request at a time. While that one waits, the socket shows the input that follows it, and the
//! requests in it are begun here. When hyper comes to each, it is given the answer that is already on its way.
//!
//! Invariant: the queue holds the very requests that hyper will read next, in order. Each is a head alone, parsed by
//! hyper under the connection's own settings, so the two readings cannot differ.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{MaybeDone, maybe_done};
use http::header::{CONNECTION, UPGRADE};
use http::{Response, Version};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use super::record::Record;
use super::{Asked, Call, admit, without_empty_body};
use crate::proxy::{Body, Interim, Reply, Replying, authenticates_connection};
use crate::semantics::fields::has_member;
use crate::semantics::fields::letter_case::LetterCase;
use crate::server::connection::framing::first_head;
use crate::server::session::Session;
use crate::support::failure::Cause;

/// Each may take a connection to an origin, and that connection's buffer.
const MOST_AHEAD: usize = 32;

/// One for each HTTP/1 connection. The lock is taken only once its client pipelines.
#[derive(Default)]
pub(in crate::server) struct Pipeline {
    is_in_use: AtomicBool,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    requests: VecDeque<Early>,
    /// Nothing more may begin until hyper has gone past these.
    is_barred: bool,
}

/// A request that was begun before its turn.
pub(super) struct Early {
    /// Of its head, as it came.
    length: usize,
    pub record: Box<Record>,
    pub answer: Box<EarlyAnswer>,
}

pub(super) struct EarlyAnswer {
    /// Its 1xx answers wait here.
    interim: Arc<Interim>,
    reply: MaybeDone<Replying>,
}

impl Pipeline {
    /// Call as hyper hands a request over.
    pub(super) fn take_next(&self) -> Option<Early> {
        if !self.is_in_use.load(Relaxed) {
            return None;
        }
        let mut queue = self.queue.lock();
        let next = queue.requests.pop_front();
        if next.is_none() {
            *queue = Queue::default();
            self.is_in_use.store(false, Relaxed);
        }
        next
    }

    /// Call each time the connection has been polled.
    pub fn drive(&self, session: &Session, cx: &mut Context<'_>) {
        if let Some(upcoming) = session.activity.upcoming.take()
            && !session.shared.stopping.is_cancelled()
        {
            self.is_in_use.store(true, Relaxed);
            self.queue.lock().extend(session, &upcoming);
        }
        if self.is_in_use.load(Relaxed) {
            self.queue.lock().requests.iter_mut().for_each(|early| early.answer.drive(cx));
        }
    }
}

impl Queue {
    /// `upcoming` is all the input that has come after the request that is being answered.
    fn extend(&mut self, session: &Session, upcoming: &[u8]) {
        let mut begun: usize = self.requests.iter().map(|early| early.length).sum();
        while !self.is_barred
            && self.requests.len() < MOST_AHEAD
            && let Some((length, head)) = upcoming.get(begun..).and_then(first_head)
        {
            let request = parse(&session.generation.http1, head.into()).filter(may_run_early);
            self.is_barred = !request.as_ref().is_some_and(may_be_overtaken);
            self.requests.extend(request.map(|request| Early::begin(session, request, length)));
            begun += length;
        }
    }
}

/// Whether the requests behind this one may begin before it has been answered.
pub(super) fn may_be_overtaken(request: &Asked) -> bool {
    is_plain_read(request) && !has_member(request.headers(), CONNECTION, "close")
}

/// A login of the origin's connection needs that connection, which the request before may still be using.
fn may_run_early(request: &Asked) -> bool {
    is_plain_read(request) && !authenticates_connection(request.headers())
}

fn is_plain_read(request: &Asked) -> bool {
    request.method().is_safe()
        && request.version() == Version::HTTP_11
        && request.body().is_none()
        && !request.headers().contains_key(UPGRADE)
}

/// hyper has no parser to call, so it is made to serve a connection that consists of `head`.
fn parse(protocol: &http1::Builder, head: Bytes) -> Option<Asked> {
    let parsed = std::cell::Cell::new(None);
    let service = hyper::service::service_fn(|mut request: http::Request<_>| {
        request.extensions_mut().insert(LetterCase(head.clone()));
        parsed.set(Some(without_empty_body(request)));
        pending::<Result<Response<Body>, Infallible>>()
    });
    let mut connection = protocol.serve_connection(TokioIo::new(tokio::io::join(&head[..], Vec::new())), service);
    let _ = connection.poll_unpin(&mut Context::from_waker(Waker::noop()));
    parsed.take()
}

impl Early {
    fn begin(session: &Session, request: Asked, length: usize) -> Self {
        let (mut session, interim) = (session.renewed(), Arc::<Interim>::default());
        session.client.interim = Some(interim.clone());
        let mut call = Call::new(request, Arc::new(session));
        let record = call.take_record();
        Self { length, record, answer: Box::new(EarlyAnswer { interim, reply: maybe_done(admit(call)) }) }
    }
}

impl EarlyAnswer {
    fn drive(&mut self, cx: &mut Context<'_>) {
        if matches!(self.reply, MaybeDone::Future(_))
            && self.reply.poll_unpin(cx).is_ready()
            && let Some(reply) = Pin::new(&mut self.reply).output_mut()
            && let Body::Relayed(body) = reply.response.body_mut()
        {
            // If all of it has come, this frees the origin's slot and connection for the others.
            body.peek_if_complete();
        }
    }

    /// `call` is the same request, now that its turn has come.
    pub(super) async fn take_turn(self, call: Call) -> Reply {
        let Self { interim, mut reply } = self;
        match &call.session.client.interim {
            Some(clients) => clients.pass_on(&interim, &mut reply).await,
            None => (&mut reply).await,
        }
        match Pin::new(&mut reply).take_output().filter(|reply| !is_spoilt_by_being_early(reply)) {
            Some(reply) => reply,
            None => admit(call).await,
        }
    }
}

/// It was turned away from a queue that the requests before it may have filled, or others have read on in a shared
/// body that is not being kept.
fn is_spoilt_by_being_early(reply: &Reply) -> bool {
    matches!(reply.report.failed(), Some(Cause::QueueFull | Cause::QueueTimeout | Cause::Overload))
        || reply.response.body().is_left_behind()
}
