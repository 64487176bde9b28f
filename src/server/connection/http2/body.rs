//! An upload as the body of a request.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use super::uploads::Upload;

pub(super) struct UploadBody {
    pub upload: Upload,
    /// If its length was stated, which h2 holds the client to.
    pub remaining: Option<u64>,
}

impl Body for UploadBody {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Some(data) = ready!(self.upload.poll_data(cx)?) else {
            return self.upload.poll_trailers(cx).map(|trailers| Some(trailers.transpose()?.map(Frame::trailers)));
        };
        self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(data.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
