//! A client's HTTP/2 connection. It is made of `h2` and not of hyper, which cannot change a window once it is serving.

mod answer;
mod body;
mod demand;
mod tunnel;
mod uploads;

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::server::{self, Handshake, SendResponse};
use h2::{Ping, PingPong, Reason, RecvStream};
use http::header::{CONTENT_LENGTH, TRAILER};
use http::{Method, Request, Response};
use tower::Service;

use self::answer::Answering;
use self::body::UploadBody;
use self::uploads::{SPARE, Uploads};
use super::socket::Socket;
use crate::proxy::ClientEnd;
use crate::semantics::fields::number;
use crate::server::request::Asked;
use crate::server::request::record::Recorded;
use crate::server::session::Session;
use crate::support::request_body;

const MOST_STREAMS: u32 = 200;
/// Streams that are cancelled before we have looked at them. A map that is dragged cancels all its tiles at once.
const MOST_CANCELLED: usize = 2 * MOST_STREAMS as usize;
/// For each stream.
const SEND_BUFFER: usize = 64 << 10;

type Streams = server::Connection<Socket, Bytes>;

enum State {
    Opening(Box<Handshake<Socket, Bytes>>),
    Open(Box<Streams>),
}

pub(super) struct Connection<S> {
    state: State,
    /// A GOAWAY is due as soon as it is open.
    is_to_close: bool,
    /// Until then a stop sends no GOAWAY, or a client that has just connected could ask nothing.
    has_had_request: bool,
    session: Arc<Session>,
    service: S,
    round_trip: Option<Duration>,
    /// While a PING measures that: what brings its answer, and when it was sent.
    timing: Option<(PingPong, Duration)>,
    /// Made for the first request with a body.
    uploads: Option<Box<Uploads>>,
}

impl<S> Connection<S>
where
    S: Service<Asked, Response = Response<Recorded>, Error = Infallible, Future: Send + 'static>,
{
    /// `round_trip` may be an overestimate, which makes windows that much larger. With none, it is measured.
    pub fn new(session: Arc<Session>, socket: Socket, service: S, round_trip: Option<Duration>) -> Self {
        let handshake = server::Builder::new()
            .max_concurrent_streams(MOST_STREAMS)
            .max_pending_accept_reset_streams(MOST_CANCELLED)
            .max_header_list_size(session.generation.settings.max_head_size.0 as u32)
            .max_send_buffer_size(SEND_BUFFER)
            .initial_connection_window_size(SPARE)
            .handshake(socket);
        let state = State::Opening(Box::new(handshake));
        Self {
            state,
            is_to_close: false,
            has_had_request: false,
            session,
            service,
            round_trip,
            timing: None,
            uploads: None,
        }
    }

    /// Takes no new streams, and ends when the others have.
    pub fn wind_down(&mut self) {
        self.is_to_close = true;
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        loop {
            self.finish_timing(cx);
            let streams = match &mut self.state {
                State::Open(streams) => streams,
                State::Opening(handshake) => {
                    let mut streams = Box::new(ready!(Pin::new(&mut **handshake).poll(cx))?);
                    self.begin_timing(&mut streams)?;
                    self.state = State::Open(streams);
                    continue;
                }
            };
            if std::mem::take(&mut self.is_to_close) || (self.has_had_request && self.session.activity.is_stopping()) {
                streams.graceful_shutdown();
            }
            match streams.poll_accept(cx)? {
                Poll::Ready(Some((request, respond))) => self.start(request, respond),
                Poll::Ready(None) => return Poll::Ready(Ok(())),
                Poll::Pending if self.uploads.as_mut().is_some_and(|uploads| uploads.adjust_windows(streams, cx)) => {}
                Poll::Pending => return Poll::Pending,
            }
        }
    }

    fn begin_timing(&mut self, streams: &mut Streams) -> Result<(), h2::Error> {
        if self.round_trip.is_none()
            && let Some(mut pings) = streams.ping_pong()
        {
            pings.send_ping(Ping::opaque())?;
            self.timing = Some((pings, self.session.shared.services.clock.uptime()));
        }
        Ok(())
    }

    fn finish_timing(&mut self, cx: &mut Context<'_>) {
        if let Some((_, sent)) = self.timing.take_if(|(pings, _)| pings.poll_pong(cx).is_ready()) {
            let round_trip = *self.round_trip.insert(self.session.shared.services.clock.uptime().saturating_sub(sent));
            self.uploads.iter_mut().for_each(|uploads| uploads.set_round_trip(round_trip));
        }
    }

    fn start(&mut self, request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
        self.has_had_request = true;
        let (mut head, stream) = request.into_parts();
        let stated_length = || number(head.headers.get(CONTENT_LENGTH)?.as_bytes());
        let mut open_upload = |stream, length| {
            let uploads = || Box::new(Uploads::new(&self.session.shared.services, self.round_trip.unwrap_or_default()));
            self.uploads.get_or_insert_with(uploads).open(stream, length)
        };
        let (mut body, mut tunnel) = (None, None);
        if head.method == Method::CONNECT {
            // RFC 9110 §9.3.6
            if stated_length().is_some_and(|length| length > 0) {
                return respond.send_reset(Reason::PROTOCOL_ERROR);
            }
            let (hand_over, client_end) = ClientEnd::awaited();
            head.extensions.insert(client_end);
            tunnel = Some(Box::new((open_upload(stream, None), hand_over)));
        } else if !stream.is_end_stream() && stated_length() != Some(0) {
            let length = stated_length();
            // Trailers can be passed on only after chunks.
            let remaining = length.filter(|_| !head.headers.contains_key(TRAILER));
            body = Some(request_body::of(UploadBody { upload: open_upload(stream, length), remaining }));
        }
        let (is_head, is_cut_short) = (head.method == Method::HEAD, body.is_some());
        let response = self.service.call(Request::from_parts(head, body));
        tokio::spawn(
            Answering { session: self.session.clone(), respond, is_head, is_cut_short, tunnel }.send(response),
        );
    }
}
