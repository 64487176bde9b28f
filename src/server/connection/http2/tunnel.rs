//! The stream of a CONNECT, as bytes both ways (RFC 9113 §8.5).

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::uploads::Upload;

pub(super) struct Tunnel {
    input: Upload,
    unread: Bytes,
    output: SendStream<Bytes>,
}

impl Tunnel {
    pub fn new(input: Upload, output: SendStream<Bytes>) -> Self {
        Self { input, unread: Bytes::new(), output }
    }
}

/// Ready once some of `wanted` bytes may be sent, with how many. `None` if the stream has ended.
pub(super) fn poll_capacity(
    stream: &mut SendStream<Bytes>,
    wanted: usize,
    cx: &mut Context<'_>,
) -> Poll<Option<usize>> {
    stream.reserve_capacity(wanted);
    loop {
        match stream.capacity() {
            0 if matches!(ready!(stream.poll_capacity(cx)), Some(Ok(_))) => {}
            capacity => return Poll::Ready((capacity > 0).then(|| capacity.min(wanted))),
        }
    }
}

impl AsyncRead for Tunnel {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.input.poll_data(cx)) {
                Some(Ok(data)) => self.unread = data,
                Some(Err(error)) if !matches!(error.reason(), Some(Reason::NO_ERROR | Reason::CANCEL)) => {
                    return Poll::Ready(Err(io::Error::other(error)));
                }
                Some(Err(_)) | None => break,
            }
        }
        let length = self.unread.len().min(buf.remaining());
        buf.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tunnel {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        if buf.is_empty() {
            return Poll::Ready(Ok(0));
        }
        let length = ready!(poll_capacity(&mut self.output, buf.len(), cx)).ok_or(io::ErrorKind::BrokenPipe)?;
        self.output.send_data(Bytes::copy_from_slice(&buf[..length]), false).map_err(io::Error::other)?;
        Poll::Ready(Ok(length))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.output.send_data(Bytes::new(), true).map_err(io::Error::other))
    }
}

/// A reset would discard what has been written and not yet sent.
impl Drop for Tunnel {
    fn drop(&mut self) {
        let _ = self.output.send_data(Bytes::new(), true);
    }
}
