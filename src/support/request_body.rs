//! What a client sends after a request's head, in any version of HTTP.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use hyper::body::{Body, Frame};

use super::failure::{Cause, Failure};

pub(crate) type Broken = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type RequestBody = BoxBody<Bytes, Broken>;

pub(crate) fn of(body: impl Body<Data = Bytes, Error: Into<Broken>> + Send + Sync + 'static) -> RequestBody {
    body.map_err(Into::into).boxed()
}

/// Refuses a body that is stated to be over `most` bytes. One of unknown length ends in that [`Failure`] if it grows so.
pub(crate) fn at_most(most: u64, body: RequestBody) -> Result<RequestBody, Failure> {
    match body.size_hint().exact() {
        Some(length) if length > most => Err(too_large(most)),
        Some(_) => Ok(body),
        None => Ok(Bounded { body, most, so_far: 0 }.boxed()),
    }
}

fn too_large(most: u64) -> Failure {
    Cause::BodyTooLarge.because(format_args!("a request's body may have at most {most} bytes here"))
}

/// `http_body_util::Limited` would state a length of 0 for a limit of 0, and so pass a body off as empty.
struct Bounded {
    body: RequestBody,
    most: u64,
    so_far: u64,
}

impl Body for Bounded {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        self.so_far += frame.iter().flatten().find_map(Frame::data_ref).map_or(0, |data| data.len() as u64);
        Poll::Ready(if self.so_far > self.most { Some(Err(too_large(self.most).into())) } else { frame })
    }

    fn is_end_stream(&self) -> bool {
        self.so_far <= self.most && self.body.is_end_stream()
    }
}
