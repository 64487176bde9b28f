//! What hyper reads from a client: the bytes that arrive, as [`Framing`] lets them pass.

use std::io;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use percent_encoding::percent_encode_byte;
use tokio::io::{AsyncRead, ReadBuf};

use super::framing::{Framing, Step};

/// Reading ahead of hyper stops once this much is held.
const MOST_READ_AHEAD: usize = 32 << 10;

/// How HTTP/2's connection preface begins (RFC 9113 §3.4). No HTTP/1 request can.
const PREFACE: &[u8] = b"PRI * HTTP/2";

/// What a connection's first bytes have shown, where only they can tell the version of HTTP.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Opening {
    Awaited,
    /// Reading has failed, so that hyper lets go. All that has arrived is still held.
    Http2,
    #[default]
    Settled,
}

#[derive(Default)]
pub(super) struct Input {
    pub opening: Opening,
    pub framing: Framing,
    /// Passed, but not yet read.
    passed: Bytes,
    /// What follows that. Both are empty unless requests come back to back, or need work.
    held: Bytes,
    /// All that is held has been reported by `read_ahead`.
    is_reported: bool,
}

impl Input {
    /// Takes in what has arrived while hyper is not reading. Gives all that hyper has yet to read, if that is news.
    pub fn read_ahead(
        &mut self,
        transport: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> io::Result<Option<Bytes>> {
        let mut space = [MaybeUninit::uninit(); 4 << 10];
        let mut buf = ReadBuf::uninit(&mut space);
        while self.held.len() < MOST_READ_AHEAD
            && let Poll::Ready(outcome) = Pin::new(&mut *transport).poll_read(cx, &mut buf)
        {
            match outcome {
                Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
                // The client may only have finished sending. hyper will meet that end again.
                _ if buf.filled().is_empty() => break,
                _ => (self.held, self.is_reported) = ([&self.held[..], buf.filled()].concat().into(), false),
            }
            buf.clear();
        }
        Ok((!self.held.is_empty() && !std::mem::replace(&mut self.is_reported, true)).then(|| self.held.clone()))
    }

    /// Whether all that has arrived is whole requests, and hyper has read them.
    pub fn is_between_requests(&self) -> bool {
        self.framing.is_between_requests() && self.held.is_empty() && self.passed.is_empty()
    }

    pub fn poll_read(
        &mut self,
        transport: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.is_reported = false;
        // Until the opening is settled, what is held may be the start of a preface.
        let (before, mut needs_more) = (buf.filled().len(), self.held.is_empty() || self.opening == Opening::Awaited);
        while self.passed.is_empty() {
            let step = if needs_more {
                ready!(Pin::new(&mut *transport).poll_read(cx, buf))?;
                let arrived = &buf.filled()[before..];
                if arrived.is_empty() {
                    break;
                }
                if self.opening == Opening::Awaited {
                    let is_like_preface = self.held.iter().chain(arrived).zip(PREFACE).all(|(one, other)| one == other);
                    if is_like_preface {
                        self.held = [&self.held[..], arrived].concat().into();
                        buf.set_filled(before);
                        if self.held.len() < PREFACE.len() {
                            continue;
                        }
                        self.opening = Opening::Http2;
                        return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
                    }
                    self.opening = Opening::Settled;
                }
                let step = self.held.is_empty().then(|| self.framing.step(arrived));
                if step == Some(Step::Pass(arrived.len())) {
                    return Poll::Ready(Ok(()));
                }
                self.held = [&self.held[..], arrived].concat().into();
                buf.set_filled(before);
                step
            } else {
                None
            };
            needs_more = false;
            match step.unwrap_or_else(|| self.framing.step(&self.held)) {
                Step::Pass(length) => self.passed = self.held.split_to(length),
                Step::Encode => self.passed = percent_encode_byte(self.held.get_u8()).into(),
                Step::ReadMore => needs_more = true,
            }
        }
        buf.put_slice(&self.passed.split_to(self.passed.len().min(buf.remaining())));
        if self.held.is_empty() {
            // An idle connection keeps no buffer.
            self.held = Bytes::new();
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use futures_util::FutureExt;
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[test]
    fn a_preface_with_pauses_in_it_is_not_taken_for_http1() {
        let (mut client, mut server) = tokio::io::duplex(64);
        let mut input = Input { opening: Opening::Awaited, ..Input::default() };
        for &byte in PREFACE {
            client.write_all(&[byte]).now_or_never().unwrap().unwrap();
            let mut space = [0; 64];
            let mut buf = ReadBuf::new(&mut space);
            let _ = input.poll_read(&mut server, &mut Context::from_waker(Waker::noop()), &mut buf);
            assert_eq!(buf.filled(), b"");
        }
        assert!(input.opening == Opening::Http2);
    }
}
