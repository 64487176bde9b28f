//! A two-way byte stream of any kind: TCP, TLS, or a connection that HTTP has handed over.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use arrayvec::ArrayVec;
use tokio::io::{AsyncRead, AsyncWrite};

const SMALL_WRITE: usize = 4096;

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(crate) type Stream = Box<dyn Duplex>;

/// Small pieces are joined first: `send` goes straight to the socket, where `writev` goes through the file layer.
pub(crate) fn poll_write_pieces(
    stream: &mut (impl AsyncWrite + Unpin),
    cx: &mut Context<'_>,
    pieces: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    match pieces {
        [only] => Pin::new(stream).poll_write(cx, only),
        _ if pieces.iter().map(|piece| piece.len()).sum::<usize>() <= SMALL_WRITE => {
            let mut joined = ArrayVec::<u8, SMALL_WRITE>::new();
            pieces.iter().for_each(|piece| _ = joined.try_extend_from_slice(piece));
            Pin::new(stream).poll_write(cx, &joined)
        }
        _ => Pin::new(stream).poll_write_vectored(cx, pieces),
    }
}
