//! Sends a request's body on its stream, before the answer and after it.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, SendStream};
use hyper::body::{Body, Frame};
use tokio::sync::oneshot;

use crate::upstream::exchange::upload::Upload;

/// Resets the stream if `answered` is dropped, or if after it the origin takes nothing for `time_limit`.
pub(super) async fn send_body(
    mut upload: Upload,
    mut stream: SendStream<Bytes>,
    answered: oneshot::Receiver<()>,
    time_limit: Duration,
) {
    let progress = upload.progress();
    let given_up = async {
        if let (Ok(()), Some(progress)) = (answered.await, progress) {
            while let Some(left) = time_limit.checked_sub(progress.origins_silence()) {
                tokio::time::sleep(left).await;
            }
        }
    };
    let sent = tokio::select! {
        sent = copy(&mut upload, &mut stream) => sent,
        () = given_up => None,
    };
    if sent.is_none() {
        stream.send_reset(Reason::CANCEL);
    }
}

/// `None` if either side breaks off. Whoever awaits the answer learns why.
async fn copy(upload: &mut Upload, stream: &mut SendStream<Bytes>) -> Option<()> {
    loop {
        let next = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(None),
            Poll::Pending => Pin::new(&mut *upload).poll_frame(cx).map(|frame| frame.transpose().ok()),
        });
        let mut data = match next.await?.map(Frame::into_data) {
            Some(Ok(data)) => data,
            Some(Err(frame)) => return stream.send_trailers(frame.into_trailers().ok()?).ok(),
            None => return stream.send_data(Bytes::new(), true).ok(),
        };
        while !data.is_empty() {
            stream.reserve_capacity(data.len());
            let piece = data.split_to(poll_fn(|cx| poll_capacity(stream, cx)).await?.min(data.len()));
            let is_last = data.is_empty() && upload.is_end_stream();
            stream.send_data(piece, is_last).ok()?;
            if is_last {
                return Some(());
            }
        }
    }
}

fn poll_capacity(stream: &mut SendStream<Bytes>, cx: &mut Context<'_>) -> Poll<Option<usize>> {
    while stream.capacity() == 0 {
        if !matches!(ready!(stream.poll_capacity(cx)), Some(Ok(_))) {
            return Poll::Ready(None);
        }
    }
    Poll::Ready(Some(stream.capacity()))
}
