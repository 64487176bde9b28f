//! The origin's end of a CONNECT tunnel.

mod demand;
mod ready;
#[cfg(test)]
mod tests;
mod trial;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::net::TcpStream;

pub(super) use self::ready::Ready;
use super::dial::{Dialed, Reach};
use crate::semantics::target::Url;
use crate::support::stream::Stream;
use crate::telemetry::Count;

const PIPE_BYTES: usize = 16 << 10;

/// It must be read while it is written to, since reading is what moves a trial on.
struct OriginEnd {
    state: State,
    /// Until the first bytes have gone one way or the other.
    lesson: Option<Box<Lesson>>,
}

enum State {
    /// What is written goes by `pipe` to `settling`, which ends with a connection that can be relied on.
    OnTrial {
        pipe: DuplexStream,
        settling: BoxFuture<'static, io::Result<TcpStream>>,
    },
    Open(TcpStream),
    Failed,
}

/// What `Ready` is told of a tunnel, once it is known whether that carries TLS.
struct Lesson {
    ready: Arc<Ready>,
    site: Url,
    reach: Reach,
    round_trip: Duration,
}

impl Ready {
    /// A tunnel that needs no waiting for, if there is a connection for it.
    pub fn tunnel(self: &Arc<Self>, site: &Url, reach: Reach) -> Option<Stream> {
        let Dialed { stream, connect, .. } = self.take(site, reach)?;
        self.metrics.add(Count::ReadyUsed, 1);
        let (ready, to) = (self.clone(), site.clone());
        let dial = async move {
            ready.metrics.add(Count::ReadyReplaced, 1);
            let dialed = ready.dialer.in_time(ready.dialer.dial(&to, reach)).await;
            dialed.map(|dialed| dialed.stream).map_err(io::Error::other)
        };
        let (pipe, client) = tokio::io::duplex(PIPE_BYTES);
        let settling = Box::pin(trial::settle(stream, connect, client, dial));
        Some(self.end(State::OnTrial { pipe, settling }, site, reach, connect))
    }

    /// A tunnel on a connection that was opened for it.
    pub fn tunnel_on(self: &Arc<Self>, dialed: Dialed, site: &Url, reach: Reach) -> Stream {
        self.end(State::Open(dialed.stream), site, reach, dialed.connect)
    }

    fn end(self: &Arc<Self>, state: State, site: &Url, reach: Reach, round_trip: Duration) -> Stream {
        let lesson = Lesson { ready: self.clone(), site: site.clone(), reach, round_trip };
        Box::new(OriginEnd { state, lesson: Some(Box::new(lesson)) })
    }
}

impl OriginEnd {
    fn teach(&mut self, is_tls: bool) {
        if let Some(lesson) = self.lesson.take() {
            lesson.ready.note(&lesson.site, lesson.reach, lesson.round_trip, is_tls);
        }
    }

    fn writer(&mut self) -> io::Result<Pin<&mut (dyn AsyncWrite + Unpin)>> {
        match &mut self.state {
            State::OnTrial { pipe, .. } => Ok(Pin::new(pipe)),
            State::Open(stream) => Ok(Pin::new(stream)),
            State::Failed => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

impl AsyncRead for OriginEnd {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if let State::OnTrial { settling, .. } = &mut self.state {
            let settled = ready!(settling.as_mut().poll(cx));
            self.state = State::Failed;
            self.state = State::Open(settled?);
        }
        let State::Open(stream) = &mut self.state else { return Poll::Ready(Err(io::ErrorKind::NotConnected.into())) };
        let read = ready!(Pin::new(stream).poll_read(cx, buffer));
        // If the client has not spoken yet, this is a server that speaks first.
        self.teach(false);
        Poll::Ready(read)
    }
}

impl AsyncWrite for OriginEnd {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.teach(trial::is_tls(bytes));
        self.writer()?.poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer()?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer()?.poll_shutdown(cx)
    }
}
