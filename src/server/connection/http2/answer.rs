//! Sends the answer on one stream. The stream is reset if this ends early.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderName, Response};
use hyper::body::Body;
use tokio::sync::oneshot;

use super::tunnel::{Tunnel, poll_capacity};
use super::uploads::Upload;
use crate::semantics::fields::date;
use crate::server::request::record::Recorded;
use crate::server::session::Session;
use crate::support::poll_timeout::PollTimeout;
use crate::support::stream::Stream;

/// How long the stream of a refused upload stays open. A reset may follow at once (RFC 9113 §8.1), but curl 7 then
/// throws the answer away.
const TIME_TO_HEAR: Duration = Duration::from_secs(1);

pub(super) struct Answering {
    pub session: Arc<Session>,
    pub respond: SendResponse<Bytes>,
    pub is_head: bool,
    /// Its request has a body. Once the head is sent, also that it is refused.
    pub is_cut_short: bool,
    /// For a CONNECT: what the client sends, and who is to have the stream if the answer is a success.
    pub tunnel: Option<Box<(Upload, oneshot::Sender<Stream>)>>,
}

impl Answering {
    pub async fn send(mut self, response: impl Future<Output = Result<Response<Recorded>, Infallible>>) -> Option<()> {
        let mut response = pin!(response);
        let (mut stream, mut body) = poll_fn(|cx| match response.as_mut().poll(cx) {
            Poll::Ready(Ok(response)) => Poll::Ready(self.send_head(response)),
            Poll::Pending => self.respond.poll_reset(cx).map(|_| None),
        })
        .await?;
        // The connection's watchdog sees only the socket, which other streams may keep busy.
        let mut for_client = PollTimeout::new(self.session.generation.settings.client_timeout.0);
        loop {
            let frame = poll_fn(|cx| match stream.poll_reset(cx) {
                Poll::Ready(_) => Poll::Ready(None),
                Poll::Pending => Pin::new(&mut body).poll_frame(cx).map(Some),
            });
            let (data, is_last) = match frame.await?.map(|frame| frame.map(|frame| frame.into_data())) {
                Some(Ok(Ok(data))) => (data, body.is_end_stream()),
                Some(Ok(Err(trailers))) => return stream.send_trailers(trailers.into_trailers().ok()?).ok(),
                Some(Err(_)) => {
                    stream.send_reset(Reason::INTERNAL_ERROR);
                    return None;
                }
                None => (Bytes::new(), true),
            };
            if !is_last && !body.may_keep_buffers() {
                stream.send_reset(Reason::ENHANCE_YOUR_CALM);
                return None;
            }
            if !data.is_empty() {
                poll_fn(|cx| poll_turn(&mut stream, &mut for_client, cx)).await?;
            }
            stream.send_data(data, is_last).ok()?;
            if is_last {
                break;
            }
        }
        drop(body);
        if self.is_cut_short {
            let _ = Box::pin(tokio::time::timeout(TIME_TO_HEAR, poll_fn(|cx| stream.poll_reset(cx)))).await;
        }
        Some(())
    }

    /// `None` if no body is to follow.
    fn send_head(&mut self, response: Response<Recorded>) -> Option<(SendStream<Bytes>, Recorded)> {
        let (mut head, body) = response.into_parts();
        while let Some(name) = head.headers.keys().find(|name| is_for_http1(name)).cloned() {
            head.headers.remove(name);
        }
        head.headers.entry(DATE).or_insert_with(|| date::format(self.session.shared.services.clock.date()));
        self.is_cut_short &= head.status.as_u16() >= 400;
        let tunnel = self.tunnel.take().filter(|_| head.status.is_success());
        let is_all = tunnel.is_none() && (self.is_head || body.is_end_stream());
        if let Some(length) = body.size_hint().exact().filter(|_| !body.is_end_stream()) {
            head.headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
        }
        let Ok(stream) = self.respond.send_response(Response::from_parts(head, ()), is_all) else {
            self.respond.send_reset(Reason::INTERNAL_ERROR);
            return None;
        };
        let Some((upload, hand_over)) = tunnel.map(|tunnel| *tunnel) else {
            return (!is_all).then_some((stream, body));
        };
        let _ = hand_over.send(Box::new(Tunnel::new(upload, stream)));
        None
    }
}

/// RFC 9113 §8.2.2
fn is_for_http1(name: &HeaderName) -> bool {
    matches!(*name, CONNECTION | TE | TRANSFER_ENCODING | UPGRADE)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Ready when the stream can take more, or with `None` if its client has reset it or stopped reading.
fn poll_turn(stream: &mut SendStream<Bytes>, for_client: &mut PollTimeout, cx: &mut Context<'_>) -> Poll<Option<()>> {
    // One byte is enough for `h2` to take a whole piece, and keeps none of the connection's window from other streams.
    if let Poll::Ready(capacity) = poll_capacity(stream, 1, cx) {
        for_client.reset();
        return Poll::Ready(capacity.map(drop));
    }
    ready!(for_client.poll_elapsed(cx));
    Poll::Ready(None)
}
