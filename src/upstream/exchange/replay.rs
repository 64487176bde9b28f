//! A request's body that can be read again from its start, for an origin that says it has not acted on it.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::support::request_body::{Broken, RequestBody};

/// An origin gives a stream that it ignores no more than its first window, which is commonly 64 KiB to 1 MiB.
const LARGEST_COPY: usize = 2 << 20;
/// A copy this small is always kept. Larger ones share `ROOM`, which counts bytes.
const SMALL_COPY: usize = 64 << 10;
static ROOM: Semaphore = Semaphore::const_new(64 << 20);

type Piece = Result<Frame<Bytes>, Broken>;

pub(super) struct Replay {
    body: RequestBody,
    has_ended: bool,
    /// To be read before any more of `body`.
    unread: VecDeque<Piece>,
    /// All that has been read. `None` once some of it is lost.
    copy: Option<Kept>,
    is_copying: bool,
}

#[derive(Default)]
struct Kept {
    /// Copied, since hyper's pieces are slices of much larger buffers.
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
    room: Option<SemaphorePermit<'static>>,
}

impl Kept {
    fn with(mut self, frame: &Frame<Bytes>) -> Option<Self> {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        match self.data.len() + data.len() {
            ..=SMALL_COPY => {}
            length if length <= LARGEST_COPY => {
                let more = ROOM.try_acquire_many(data.len() as u32).ok()?;
                match &mut self.room {
                    Some(room) => room.merge(more),
                    None => self.room = Some(more),
                }
            }
            _ => return None,
        }
        self.data.extend_from_slice(data);
        self.trailers = frame.trailers_ref().cloned();
        Some(self)
    }
}

impl Replay {
    pub fn new(body: RequestBody) -> Self {
        Self { body, has_ended: false, unread: VecDeque::new(), copy: Some(Kept::default()), is_copying: true }
    }

    /// Whether all of it has arrived, and is nothing. Some HTTP/2 clients end a request with an empty frame.
    pub fn proves_empty(&mut self) -> bool {
        while self.unread.is_empty() && !self.has_ended {
            match Pin::new(&mut self.body).poll_frame(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Some(Ok(frame))) if frame.data_ref().is_some_and(Bytes::is_empty) => {}
                Poll::Ready(Some(piece)) => self.unread.push_back(piece),
                Poll::Ready(None) => self.has_ended = true,
                Poll::Pending => break,
            }
        }
        self.has_ended
    }

    /// From now on it can be rewound only until it is read.
    pub fn stop_copying(&mut self) {
        self.is_copying = false;
        self.copy.take_if(|copy| !copy.data.is_empty() || copy.trailers.is_some());
    }

    /// `None` if not all that was read has been kept.
    pub fn rewind(&mut self) -> Option<()> {
        let Kept { data, trailers, .. } = std::mem::take(self.copy.as_mut()?);
        let data = (!data.is_empty()).then(|| Frame::data(data.into()));
        trailers.map(Frame::trailers).into_iter().chain(data).for_each(|frame| self.unread.push_front(Ok(frame)));
        self.is_copying = true;
        Some(())
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        let piece = match self.unread.pop_front() {
            None if !self.has_ended => ready!(Pin::new(&mut self.body).poll_frame(cx)),
            piece => piece,
        };
        match &piece {
            Some(Ok(frame)) if self.is_copying => self.copy = self.copy.take().and_then(|copy| copy.with(frame)),
            Some(_) => self.copy = None,
            None => self.has_ended = true,
        }
        // What it is charged goes back now, however long the answer takes.
        if self.body.is_end_stream() && !std::mem::replace(&mut self.has_ended, true) {
            self.body = RequestBody::default();
        }
        Poll::Ready(piece)
    }

    pub fn is_end_stream(&self) -> bool {
        self.unread.is_empty() && (self.has_ended || self.body.is_end_stream())
    }

    pub fn size_hint(&self) -> SizeHint {
        let unread: usize = self.unread.iter().flatten().filter_map(Frame::data_ref).map(Bytes::len).sum();
        self.body.size_hint().exact().map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest + unread as u64))
    }
}
