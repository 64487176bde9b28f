//! A client's connection as hyper sees it. It reports to the watchdog, slips interim answers in
//! between hyper's own, and holds the connection's place in the limits, also as a tunnel.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use socket2::SockRef;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::departure::{Departure, Probe, Stage};
use super::framing::Framing;
use super::input::{Input, Opening};
use super::limits::Permit;
use super::watchdog::Activity;
use crate::proxy::Interim;
use crate::support::stream::{Stream, poll_write_pieces};
use crate::support::yielding;

/// TLS over TCP, or over a tunnel.
pub(in crate::server) type Decrypted = Box<TlsStream<Either<TcpStream, Stream>>>;
pub(super) type Transport = Either<TcpStream, Decrypted>;

pub(super) struct Socket {
    transport: Transport,
    input: Input,
    activity: Arc<Activity>,
    interim: Option<Arc<Interim>>,
    /// An interim answer or a probe, which goes before anything more of hyper's.
    own_output: Bytes,
    departure: Departure,
    /// The first byte of the next status line has been written, or is in `own_output`.
    is_a_byte_ahead: bool,
    /// Something has been read since the last write, so the next begins an answer. HTTP/2 gathers its own writes.
    has_read: bool,
    _permit: Option<Permit>,
}

impl Socket {
    pub fn new(
        transport: Transport,
        activity: Arc<Activity>,
        interim: Option<Arc<Interim>>,
        permit: Option<Permit>,
    ) -> Self {
        let mut input = Input::default();
        if activity.multiplexed {
            input.framing = Framing::opaque();
        } else if let Either::Left(_) = transport {
            input.opening = Opening::Awaited;
        }
        Self {
            transport,
            input,
            activity,
            interim,
            own_output: Bytes::new(),
            departure: Departure::default(),
            is_a_byte_ahead: false,
            has_read: false,
            _permit: permit,
        }
    }

    /// Whether hyper has given up because the client began with HTTP/2.
    pub fn is_for_http2(&self) -> bool {
        self.input.opening == Opening::Http2
    }

    pub fn into_http2(mut self, activity: Arc<Activity>) -> Self {
        (self.input.opening, self.input.framing) = (Opening::Settled, Framing::opaque());
        Self { activity, interim: None, ..self }
    }

    /// Closes in a way that cannot be taken for the end of a body.
    pub fn abort(self) {
        if let Either::Left(tcp) = &self.transport {
            let _ = SockRef::from(tcp).set_linger(Some(std::time::Duration::ZERO));
        }
    }

    /// Ready once there may be something to read, or an end or an error to meet. It takes no buffer.
    pub fn poll_input(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.transport {
            Either::Left(tcp) => tcp.poll_read_ready(cx).map(drop),
            Either::Right(tls) => Pin::new(tls).poll_fill_buf(cx).map(drop),
        }
    }

    /// Call when an answer has to wait, for the origin or for the client.
    fn look_ahead(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.activity.looks_ahead()
            && let Some(upcoming) = self.input.read_ahead(&mut self.transport, cx)?
        {
            self.activity.upcoming.leave(upcoming);
        }
        Ok(())
    }

    /// Ready with an error if the client has left.
    fn poll_departure(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (stage, Some(tcp)) = (self.activity.stage(), tcp_of(&self.transport)) else { return Poll::Ready(Ok(())) };
        // A reset, or keepalive probes that went unanswered.
        if self.activity.take_probe()
            && let Some(error) = tcp.take_error()?
        {
            return Poll::Ready(Err(error));
        }
        let is_cancellable = || self.interim.as_ref().is_some_and(|interim| interim.is_cancellable());
        let stage = if stage == Stage::Unwatched && is_cancellable() { Stage::BeforeHead } else { stage };
        if stage == Stage::Unwatched {
            self.departure = Departure::default();
        } else if let Poll::Ready(probe) = self.departure.poll(tcp, stage, self.activity.progress(), cx) {
            self.own_output = match probe? {
                Probe::StatusLine if std::mem::replace(&mut self.is_a_byte_ahead, true) => Bytes::new(),
                Probe::StatusLine => "H".into(),
                Probe::ChunkSize => {
                    self.activity.end_only_cleanly();
                    "0".into()
                }
            };
            cx.waker().wake_by_ref();
        }
        self.poll_write_own(cx)
    }

    fn write(&mut self, cx: &mut Context<'_>, bufs: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let written = match &self.transport {
            #[cfg(target_os = "linux")]
            Either::Left(tcp) if let Some(written) = super::zero_copy::poll_write(tcp, cx, bufs) => written,
            _ => poll_write_pieces(&mut self.transport, cx, bufs),
        };
        self.activity.wrote(written.is_pending());
        if written.is_pending() {
            self.look_ahead(cx)?;
        }
        written
    }

    fn poll_write_own(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.own_output.is_empty() {
            match ready!(self.write(cx, &[IoSlice::new(&self.own_output.clone())]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.own_output.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

fn tcp_of(transport: &Transport) -> Option<&TcpStream> {
    match transport {
        Either::Left(tcp) => Some(tcp),
        Either::Right(tls) => match tls.get_ref().0 {
            Either::Left(tcp) => Some(tcp),
            Either::Right(_) => None,
        },
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        let Self { transport, input, activity, .. } = &mut *self;
        if let Some(body_framing) = activity.take_body_framing() {
            input.framing.follow(body_framing);
        }
        let read = input.poll_read(transport, cx, buf);
        activity.note_awaiting_request(read.is_pending() && input.is_between_requests());
        ready!(read)?;
        if let Some(letter_case) = input.framing.take_letter_case() {
            activity.letter_case.leave(letter_case);
        }
        activity.read(&buf.filled()[before..]);
        self.has_read = !self.activity.multiplexed;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.has_read) && yielding::poll_if_busy(cx).is_pending() {
            // Or the connection would pass for idle, and a shutdown would close it with its answer unsent.
            self.activity.wrote(true);
            return Poll::Pending;
        }
        ready!(self.poll_write_own(cx))?;
        if std::mem::take(&mut self.is_a_byte_ahead) {
            return Poll::Ready(Ok(1));
        }
        self.write(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes only when its own buffer is empty, so this is a boundary between answers.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_write_own(cx))?;
        if let Some(interim) = self.interim.as_ref().and_then(|interim| interim.take()) {
            self.own_output = interim.slice(usize::from(std::mem::take(&mut self.is_a_byte_ahead))..);
            ready!(self.poll_write_own(cx))?;
        }
        self.look_ahead(cx)?;
        ready!(self.poll_departure(cx))?;
        let flushed = Pin::new(&mut self.transport).poll_flush(cx);
        self.activity.flushed(flushed.is_pending());
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_for_http2() { Poll::Ready(Ok(())) } else { Pin::new(&mut self.transport).poll_shutdown(cx) }
    }
}
