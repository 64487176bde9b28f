//! The writing side of a connection. A write that fails is only noted: an origin that refuses an upload answers and
//! closes, and it is the answer that counts.

use std::future::poll_fn;
use std::io::IoSlice;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use http::HeaderMap;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};
use parking_lot::Mutex;
use tokio::io::AsyncWrite;

use super::request;
use crate::support::failure::Failure;
use crate::support::stream::{Stream, poll_write_pieces};
use crate::upstream::exchange::upload::Upload;

pub(super) struct Socket {
    pub stream: Stream,
    pub write_failed: bool,
}

/// `None` if it failed.
pub(super) async fn write(socket: &Mutex<Socket>, mut bytes: impl Buf) -> Option<()> {
    poll_fn(|cx| {
        let Socket { stream, write_failed } = &mut *socket.lock();
        while bytes.has_remaining() && !*write_failed {
            let mut pieces = [IoSlice::new(&[]); 3];
            let count = bytes.chunks_vectored(&mut pieces);
            match ready!(poll_write_pieces(stream, cx, &pieces[..count])) {
                Ok(written @ 1..) => bytes.advance(written),
                _ => *write_failed = true,
            }
        }
        *write_failed = *write_failed || ready!(Pin::new(stream).poll_flush(cx)).is_err();
        Poll::Ready((!*write_failed).then_some(()))
    })
    .await
}

/// If the client's body breaks off, the origin is shown the end of the stream, so that it does not wait for the rest.
pub(super) async fn send_with_body(
    socket: Arc<Mutex<Socket>>,
    head: Vec<u8>,
    fields: HeaderMap,
    upload: Upload,
) -> Result<(), Failure> {
    let Some(Err(failure)) = copy(&socket, head, &fields, upload).await else { return Ok(()) };
    shut_down(&socket);
    Err(failure)
}

pub(super) fn shut_down(socket: &Mutex<Socket>) {
    let _ = poll_fn(|cx| Pin::new(&mut socket.lock().stream).poll_shutdown(cx)).now_or_never();
}

/// `None` if the origin stops reading.
async fn copy(
    socket: &Mutex<Socket>,
    mut before: Vec<u8>,
    fields: &HeaderMap,
    mut upload: Upload,
) -> Option<Result<(), Failure>> {
    let is_chunked = upload.size_hint().exact().is_none();
    loop {
        // The head goes out with the first piece, if that is at hand.
        let at_hand = if upload.is_end_stream() { Some(None) } else { upload.frame().now_or_never() };
        let frame = match at_hand {
            Some(frame) => frame,
            None => {
                write(socket, &std::mem::take(&mut before)[..]).await?;
                upload.frame().await
            }
        };
        let data: Bytes = match frame.unwrap_or_else(|| Ok(Frame::trailers(HeaderMap::new()))).map(Frame::into_data) {
            Err(failure) => return Some(Err(failure)),
            Ok(Ok(data)) if data.is_empty() => continue,
            Ok(Ok(data)) => data,
            Ok(Err(end)) => {
                if is_chunked {
                    before.extend(request::last_chunk(fields, &end.into_trailers().unwrap_or_default()));
                }
                return write(socket, &before[..]).await.map(Ok);
            }
        };
        if is_chunked {
            before.extend(format!("{:X}\r\n", data.len()).bytes());
        }
        let after: &[u8] = if is_chunked { b"\r\n" } else { b"" };
        write(socket, before[..].chain(data).chain(after)).await?;
        before.clear();
    }
}
