//! An HTTP/1 connection that has hyper's buffers only while it is in use.
//!
//! hyper never shrinks them, so a connection that has been idle for a moment is taken from it, and given back with the
//! next byte.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1::UpgradeableConnection;
use hyper::service::Service;
use hyper_util::rt::TokioIo;

use super::socket::Socket;
use crate::server::request::record::Recorded;
use crate::server::session::Session;

pub(super) trait Answering:
    Service<Request<Incoming>, Response = Response<Recorded>, Error = Infallible> + Unpin
{
}

impl<S: Service<Request<Incoming>, Response = Response<Recorded>, Error = Infallible> + Unpin> Answering for S {}

/// At most one is set.
pub(super) struct Http1<S: Answering> {
    in_use: Option<UpgradeableConnection<TokioIo<Socket>, S>>,
    resting: Option<Box<(Socket, S)>>,
}

impl<S: Answering> Http1<S> {
    pub fn new(session: &Session, socket: Socket, service: S) -> Self {
        let connection = session.generation.http1.serve_connection(TokioIo::new(socket), service);
        Self { in_use: Some(connection.with_upgrades()), resting: None }
    }

    pub fn poll(&mut self, session: &Session, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        if let Some(resting) = &mut self.resting {
            ready!(resting.0.poll_input(cx));
            if let Some((socket, service)) = self.resting.take().map(|resting| *resting) {
                *self = Self::new(session, socket, service);
            }
        }
        let polled = self.in_use.as_mut().map_or(Poll::Ready(Ok(())), |connection| Pin::new(connection).poll(cx));
        if polled.is_pending() && session.activity.take_leave_to_rest() {
            // All that hyper can have read of the next request is empty lines. Its last read will wake this task.
            let parts = self.in_use.take().and_then(UpgradeableConnection::into_parts);
            self.resting = parts.map(|parts| Box::new((parts.io.into_inner(), parts.service)));
        }
        polled
    }

    /// `None` if a tunnel has taken it.
    pub fn into_socket(self) -> Option<Socket> {
        let in_use = self.in_use.and_then(UpgradeableConnection::into_parts).map(|parts| parts.io.into_inner());
        in_use.or(self.resting.map(|resting| resting.0))
    }
}
