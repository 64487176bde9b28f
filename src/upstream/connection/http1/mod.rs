//! An HTTP/1 connection to an origin. It has no task of its own: whoever waits for the answer reads it.
//!
//! hyper's client would pass each request and answer through channels, which costs a sixth of a small miss.

mod answer;
#[cfg(any(test, fuzzing))]
pub(in crate::upstream) mod comparison;
mod request;
mod sending;

use std::future::poll_fn;
use std::io::{self, Cursor};
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Method, Request, Response, StatusCode};
use hyper::body::{Body, Frame};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio_util::task::AbortOnDropHandle;

pub(super) use self::answer::Limits;
use self::answer::{Malformed, Reader};
use self::sending::Socket;
use crate::semantics::fields::letter_case::LetterCase;
use crate::support::failure::{Cause, Failure};
use crate::support::stream::Stream;
use crate::support::yielding;
use crate::upstream::exchange::attempt::{AttemptError, closed};
use crate::upstream::exchange::upload::Upload;

/// Reads go by way of the stack until one brings this much, so a connection that waits holds no buffer.
const SMALL_READ: usize = 8 << 10;
const LARGE_READ: usize = 64 << 10;

pub(super) struct Connection {
    socket: Arc<Mutex<Socket>>,
    reader: Reader,
    /// Only while a large body is being read.
    buffer: Option<BytesMut>,
    /// It goes on while nobody waits for the answer. An error is the client's.
    upload: Option<AbortOnDropHandle<Result<(), Failure>>>,
    /// TLS has ended with no `close_notify`, which anyone on the path can bring about (RFC 9112 §9.8).
    is_cut_off: bool,
}

impl Connection {
    pub fn new(stream: Stream, limits: Limits) -> Self {
        let socket = Arc::new(Mutex::new(Socket { stream, write_failed: false }));
        Self { socket, reader: Reader::new(limits), buffer: None, upload: None, is_cut_off: false }
    }

    /// `interim` is told of each 1xx answer but 101.
    pub async fn send(
        &mut self,
        request: Request<Upload>,
        case: &LetterCase,
        interim: impl Fn(StatusCode, &HeaderMap),
    ) -> Result<Response<LetterCase>, (AttemptError, Failure)> {
        let (is_head, bodiless) = self.start(request, case);
        if let Some(head) = bodiless {
            yielding::if_busy().await;
            // The origin may have answered before it stopped reading.
            let _ = sending::write(&self.socket, &head[..]).await;
        }
        let head = poll_fn(|cx| self.poll_head(cx, is_head, &interim)).await;
        yielding::if_busy().await;
        head
    }

    /// Returns whether it is a HEAD, and the bytes to write if there is no body.
    fn start(&mut self, request: Request<Upload>, case: &LetterCase) -> (bool, Option<Vec<u8>>) {
        let (mut parts, upload) = request.into_parts();
        let (is_head, length) = (parts.method == Method::HEAD, upload.size_hint().exact());
        let head = request::head(&mut parts, length, case);
        if upload.is_end_stream() && length.is_some() {
            return (is_head, Some(head));
        }
        let sending = sending::send_with_body(self.socket.clone(), head, parts.headers, upload);
        self.upload = Some(AbortOnDropHandle::new(tokio::spawn(sending)));
        (is_head, None)
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        is_head: bool,
        interim: impl Fn(StatusCode, &HeaderMap),
    ) -> Poll<Result<Response<LetterCase>, (AttemptError, Failure)>> {
        loop {
            match self.reader.head(is_head).map_err(|why| (AttemptError::Final, malformed(why)))? {
                Some(head) if head.status().is_informational() && head.status() != StatusCode::SWITCHING_PROTOCOLS => {
                    interim(head.status(), head.headers());
                }
                Some(head) => return Poll::Ready(Ok(head)),
                None if ready!(self.poll_more(cx)).map_err(|failure| (AttemptError::Dropped, failure))? => {}
                None => return Poll::Ready(Err((AttemptError::Dropped, cut_short()))),
            }
        }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        loop {
            match self.reader.frame().map_err(malformed)? {
                None if !self.reader.has_ended() => {}
                frame => return Poll::Ready(frame.map(Ok)),
            }
            if !ready!(self.poll_more(cx))? && !self.reader.end_at_close() {
                return Poll::Ready(Some(Err(cut_short())));
            }
        }
    }

    pub fn remaining(&self) -> Option<u64> {
        self.reader.remaining()
    }

    pub fn has_ended(&self) -> bool {
        self.reader.has_ended()
    }

    /// Whether a body that has ended may be only a part. One with framing of its own ends before the close is seen.
    pub fn may_be_cut(&self) -> bool {
        self.is_cut_off
    }

    pub fn is_sending(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| !upload.is_finished())
    }

    /// Ready once the last request has been written, or never will be.
    pub fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let Some(upload) = &mut self.upload else { return Poll::Ready(Ok(())) };
        let sent = ready!(Pin::new(upload).poll(cx)).unwrap_or_else(|_| Err(Failure::given_up()));
        self.upload = None;
        self.socket.lock().write_failed |= sent.is_err();
        Poll::Ready(sent)
    }

    /// Call between requests. Returns whether it can take another, and has the task woken when that may have changed.
    pub fn watch(&mut self, cx: &mut Context<'_>) -> bool {
        let is_open = self.reader.is_reusable() && self.poll_more(cx).is_pending() && !self.socket.lock().write_failed;
        (_, self.buffer) = (self.reader.take_rest(), None);
        is_open
    }

    /// The stream, after `101 Switching Protocols`.
    pub fn upgrade(&mut self) -> Stream {
        let stream = std::mem::replace(&mut self.socket.lock().stream, Box::new(tokio::io::empty()));
        let (from_origin, to_origin) = tokio::io::split(stream);
        Box::new(tokio::io::join(Cursor::new(self.reader.take_rest()).chain(from_origin), to_origin))
    }

    /// Gives the reader what has arrived. False if the origin has closed the connection.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<bool, Failure>> {
        let _ = self.poll_sent(cx)?;
        let Socket { stream, write_failed } = &mut *self.socket.lock();
        let arrived = match &mut self.buffer {
            Some(buffer) => {
                if buffer.capacity() < LARGE_READ / 4 {
                    buffer.reserve(LARGE_READ);
                }
                ready!(pin!(stream.read_buf(buffer)).poll(cx)).map(|_| buffer.split().freeze())
            }
            None => {
                let mut space = [MaybeUninit::uninit(); SMALL_READ];
                let mut space = ReadBuf::uninit(&mut space);
                ready!(Pin::new(stream).poll_read(cx, &mut space)).map(|()| Bytes::copy_from_slice(space.filled()))
            }
        };
        self.is_cut_off |= arrived.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof);
        let arrived = if self.is_cut_off { Bytes::new() } else { arrived.map_err(|error| closed(&error))? };
        // The failed write took the reset for itself. A clean end here would pass a cut body as whole.
        if arrived.is_empty() && *write_failed {
            return Poll::Ready(Err(closed(&io::Error::from(io::ErrorKind::ConnectionReset))));
        }
        if arrived.len() == SMALL_READ {
            self.buffer.get_or_insert_default();
        }
        let is_open = !arrived.is_empty();
        self.reader.push(arrived);
        Poll::Ready(Ok(is_open))
    }
}

/// RFC 9112 §9.8: TLS ends with an alert, if that can be sent at once.
impl Drop for Connection {
    fn drop(&mut self) {
        if !self.is_sending() {
            sending::shut_down(&self.socket);
        }
    }
}

fn malformed(why: Malformed) -> Failure {
    Cause::BadResponse.because(format_args!("the origin's answer is malformed: {why}"))
}

fn cut_short() -> Failure {
    Cause::ConnectionClosed.because("the origin closed the connection before its answer was complete")
}
