//! A socket that is read no faster than its lone stream is. What the reader has no use for yet stays with TCP.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::state::State;
use crate::support::stream::Stream;

pub(super) const MOST_READ_AHEAD: usize = 32 << 10;

pub(super) struct Paced {
    pub stream: Stream,
    pub state: Arc<Mutex<State>>,
}

impl AsyncRead for Paced {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { stream, state } = self.get_mut();
        {
            let mut state = state.lock();
            if state.windows.streams() == 1 && state.read_ahead >= MOST_READ_AHEAD {
                // Perhaps none of that was for the reader, who must then ask for more.
                state.readers.iter_mut().filter_map(Option::take).for_each(Waker::wake);
                return Poll::Pending;
            }
        }
        let before = buf.filled().len();
        let read = Pin::new(stream).poll_read(cx, buf);
        let read_ahead = &mut state.lock().read_ahead;
        *read_ahead = read_ahead.saturating_add(buf.filled().len() - before);
        read
    }
}

impl AsyncWrite for Paced {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
