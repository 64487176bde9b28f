//! The body of an answer to a client, wherever it comes from.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Frame, SizeHint};

use super::digest::Digest;
use super::multipart::Multipart;
use crate::store::{Reader, Supply};
use crate::support::failure::Failure;
use crate::upstream::OriginBody;

pub(crate) enum Body {
    /// Made here. Empty once sent.
    Text(Bytes),
    Stored(Reader),
    Parts(Box<Multipart>),
    Relayed(Box<OriginBody>),
    Digested(Box<(Self, Digest)>),
}

impl Body {
    pub const EMPTY: Self = Self::Text(Bytes::new());

    /// The ranges of a stored body that it sends, in order.
    pub(in crate::proxy) fn wanted(&self) -> Vec<Range<u64>> {
        match self {
            Self::Stored(reader) => vec![reader.span()],
            Self::Parts(parts) => parts.ranges().collect(),
            _ => Vec::new(),
        }
    }

    /// Gives it the bytes of those ranges.
    pub(in crate::proxy) fn supply(&mut self, bytes: Supply) {
        match self {
            Self::Stored(reader) => reader.supply(bytes),
            Self::Parts(parts) => parts.reader.supply(bytes),
            _ => {}
        }
    }

    /// Whether it shares a download that has gone on without it.
    pub fn is_left_behind(&self) -> bool {
        match self {
            Self::Stored(reader) => reader.is_left_behind(),
            Self::Parts(parts) => parts.reader.is_left_behind(),
            Self::Digested(digested) => digested.0.is_left_behind(),
            Self::Text(_) | Self::Relayed(_) => false,
        }
    }

    /// Whether it is relayed through buffers that the budget had no room for.
    pub fn is_outside_budget(&self) -> bool {
        match self {
            Self::Relayed(body) => body.is_outside_budget(),
            Self::Digested(digested) => digested.0.is_outside_budget(),
            Self::Text(_) | Self::Stored(_) | Self::Parts(_) => false,
        }
    }

    /// The object's length and its fetch time, where they were not yet known when the head was sent.
    pub fn late_facts(&self) -> (Option<u64>, Option<Duration>) {
        match self {
            Self::Stored(reader) => reader.completion().unzip(),
            Self::Relayed(body) => (None, Some(body.took())),
            Self::Digested(digested) => digested.0.late_facts(),
            Self::Text(_) | Self::Parts(_) => (None, None),
        }
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.get_mut() {
            Self::Text(text) => Poll::Ready((!text.is_empty()).then(|| Ok(Frame::data(std::mem::take(text))))),
            Self::Stored(reader) => reader.poll_chunk(cx).map_ok(Frame::data),
            Self::Parts(parts) => parts.poll_chunk(cx).map_ok(Frame::data),
            Self::Relayed(body) => Pin::new(&mut **body).poll_frame(cx),
            Self::Digested(digested) => {
                let (body, digest) = &mut **digested;
                let frame = ready!(Pin::new(&mut *body).poll_frame(cx));
                match &frame {
                    Some(Ok(frame)) => digest.update(frame.data_ref().map_or(&[], |data| data), body.is_end_stream()),
                    Some(Err(_)) => {}
                    None => digest.update(&[], true),
                }
                Poll::Ready(frame)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            // Trailers may follow the last byte.
            Self::Relayed(body) => body.is_end_stream(),
            Self::Digested(digested) => digested.0.is_end_stream(),
            _ => self.size_hint().exact() == Some(0),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Text(text) => SizeHint::with_exact(text.len() as u64),
            Self::Stored(reader) => reader.remaining().map_or_else(SizeHint::new, SizeHint::with_exact),
            Self::Parts(parts) => SizeHint::with_exact(parts.remaining()),
            Self::Relayed(body) => body.size_hint(),
            Self::Digested(digested) => digested.0.size_hint(),
        }
    }
}
