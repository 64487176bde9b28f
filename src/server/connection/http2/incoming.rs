//! An upload as hyper's `Incoming`, which is the only body that a request to an origin can have.
//!
//! hyper makes one only for a connection of its own. So the upload is written out as an HTTP/1 request, and read back.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::mpsc;
use std::task::{Context, Poll, Waker, ready};

use bytes::buf::Chain;
use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, ReadBuf};

use super::uploads::Upload;
use crate::semantics::fields::write_lines;

/// The largest frame that a client may send.
const BUFFER: usize = 16 << 10;

pub(super) fn from_upload(upload: Upload, length: Option<u64>) -> Option<Incoming> {
    let framing = length.map_or("transfer-encoding: chunked".into(), |length| format!("content-length: {length}"));
    let head = Bytes::from(format!("POST / HTTP/1.1\r\nconnection: close\r\n{framing}\r\n\r\n"));
    let request =
        Written { upload: Some(upload), is_chunked: length.is_none(), unread: framed(head, Bytes::new(), "") };
    let (give, body) = mpsc::sync_channel(1);
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let _ = give.try_send(request.into_body());
        std::future::ready(Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new())))
    });
    let mut reading = http1::Builder::new()
        .half_close(true)
        .header_read_timeout(None)
        .max_buf_size(BUFFER)
        .serve_connection(TokioIo::new(tokio::io::join(request, Vec::new())), service);
    // It ends with the body, or when that is dropped.
    if reading.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending() {
        tokio::spawn(reading);
    }
    body.try_recv().ok()
}

type Framed = Chain<Chain<Bytes, Bytes>, &'static [u8]>;

fn framed(before: Bytes, data: Bytes, after: &'static str) -> Framed {
    before.chain(data).chain(after.as_bytes())
}

struct Written {
    /// Until it has ended.
    upload: Option<Upload>,
    is_chunked: bool,
    unread: Framed,
}

impl AsyncRead for Written {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { upload, is_chunked, unread } = self.get_mut();
        while !unread.has_remaining()
            && let Some(rest) = upload
        {
            *unread = match ready!(rest.poll_data(cx)).transpose().map_err(io::Error::other)? {
                Some(data) if data.is_empty() || !*is_chunked => framed(Bytes::new(), data, ""),
                Some(data) => framed(format!("{:x}\r\n", data.len()).into(), data, "\r\n"),
                None if !*is_chunked => break,
                None => {
                    let mut end = b"0\r\n".to_vec();
                    write_lines(
                        &ready!(rest.poll_trailers(cx)).map_err(io::Error::other)?.unwrap_or_default(),
                        &mut end,
                    );
                    *upload = None;
                    framed(end.into(), Bytes::new(), "")
                }
            };
        }
        while let length @ 1.. = unread.chunk().len().min(buf.remaining()) {
            buf.put_slice(&unread.chunk()[..length]);
            unread.advance(length);
        }
        Poll::Ready(Ok(()))
    }
}
