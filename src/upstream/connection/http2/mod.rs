//! An HTTP/2 connection to an origin, and the streams on it. It uses h2 itself, since hyper cannot change a window.

mod paced;
mod sending;
mod state;
mod windows;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Ping, PingPong, RecvStream};
use http::header::CONTENT_LENGTH;
use http::{Method, Request, Response};
use hyper::body::{Body, Frame};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use self::paced::{MOST_READ_AHEAD, Paced};
use self::state::State;
use self::windows::NARROW;
pub(super) use self::windows::Room;
use crate::semantics::fields::number;
use crate::support::clock::Clock;
use crate::support::stream;
use crate::upstream::exchange::upload::Upload;

/// Below the 100 that servers commonly allow.
pub(super) const MOST_STREAMS: usize = 64;
/// It is never the limit, so stalled streams cannot starve the rest.
const CONNECTION_WINDOW: u32 = 1 << 30;
/// For h2's bookkeeping of tiny frames that are yet to be read. Its default grows with the connection's window.
const FRAME_BUDGET: usize = 32 << 20;

pub(super) struct Options {
    pub head_size: u32,
    pub room: Room,
    pub origin_timeout: Duration,
    pub clock: Clock,
}

/// The connection closes once this and its streams have been dropped.
pub(super) struct Multiplexed {
    sender: SendRequest<Bytes>,
    pings: tokio::sync::Mutex<Option<PingPong>>,
    state: Arc<Mutex<State>>,
    options: Arc<Options>,
    _held: oneshot::Sender<()>,
}

/// How a connection suits a request, best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    /// It is busy for the same client, which would have used one connection with no proxy too.
    SameClient,
    /// Since when. The latest has the widest congestion window.
    Idle(std::cmp::Reverse<Option<Duration>>),
    /// It has this many requests of others, and none is known to be large.
    Others(usize),
}

impl Multiplexed {
    /// `stream_limit` is what the origin stated last, on any connection. It is assumed until it states it on this one.
    pub async fn handshake(
        stream: stream::Stream,
        options: &Arc<Options>,
        stream_limit: Arc<AtomicUsize>,
    ) -> Result<Arc<Self>, h2::Error> {
        let state = Arc::new(Mutex::new(State::new(options.room.clone())));
        let (sender, mut connection) = h2::client::Builder::new()
            .enable_push(false)
            .max_header_list_size(options.head_size)
            .initial_max_send_streams(stream_limit.load(Relaxed).max(1))
            .initial_window_size(NARROW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .data_frame_budget(FRAME_BUDGET)
            .handshake(Paced { stream, state: state.clone() })
            .await?;
        let (pings, (_held, released)) = (connection.ping_pong().into(), oneshot::channel());
        let (for_task, time_limit) = (state.clone(), options.origin_timeout);
        tokio::spawn(async move {
            let work = poll_fn(|cx| {
                for_task.lock().set_task(cx.waker());
                while Pin::new(&mut connection).poll(cx).is_pending() {
                    stream_limit.store(connection.max_concurrent_send_streams(), Relaxed);
                    // h2 refuses a change until the last is acknowledged, which wakes this task again.
                    if !for_task.lock().windows.adjust(|size| connection.set_initial_window_size(size).is_ok()) {
                        return Poll::Pending;
                    }
                }
                Poll::Ready(())
            });
            // h2 would wait for ever to say goodbye to an origin that does not read.
            let lingering = async {
                let _ = released.await;
                tokio::time::sleep(time_limit).await;
            };
            tokio::select! {
                () = work => {}
                () = lingering => {}
            }
            for_task.lock().is_retired = true;
        });
        Ok(Arc::new(Self { sender, pings, state, options: options.clone(), _held }))
    }

    pub fn is_retired(&self) -> bool {
        self.state.lock().is_retired
    }

    /// Retires it if the origin has sent GOAWAY, which h2 tells only those who ask.
    pub fn is_going_away(&self) -> bool {
        let ready = self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop()));
        let is_going = matches!(ready, Poll::Ready(Err(_)));
        self.state.lock().is_retired |= is_going;
        is_going
    }

    pub fn idle_since(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.quiet_since.filter(|_| state.requests() == 0)
    }

    /// `None` if it should not have the request. `client` is the request's affinity.
    pub fn fit(&self, client: Option<u64>) -> Option<Fit> {
        let limit = self.sender.current_max_send_streams().min(MOST_STREAMS);
        let state = self.state.lock();
        match state.requests() {
            requests if requests >= limit => None,
            0 => Some(Fit::Idle(std::cmp::Reverse(state.quiet_since))),
            _ if client.is_none() || state.is_exclusive => None,
            _ if client == state.client => Some(Fit::SameClient),
            _ if state.uploads > 0 || state.windows.has_large_stream() => None,
            requests => Some(Fit::Others(requests)),
        }
    }

    /// Also returns since when the connection has been quiet. `None` if its windows are too wide to share.
    pub fn open(self: &Arc<Self>, client: Option<u64>) -> Option<(Stream, Option<Duration>)> {
        let mut state = self.state.lock();
        let is_first = state.requests() == 0;
        let key = state.windows.open()?;
        state.client = client.filter(|_| is_first || client == state.client);
        state.is_exclusive = client.is_none();
        if state.readers.len() <= key {
            state.readers.resize(key + 1, None);
        }
        let stream = Stream { connection: self.clone(), key, body: None, length: None, received: 0, answered: None };
        Some((stream, state.quiet_since))
    }

    fn end_request(&self, state: &mut State) {
        if state.requests() == 0 {
            state.quiet_since.get_or_insert_with(|| self.options.clock.uptime());
        }
    }
}

/// One request's place on a connection. Dropping it cancels an answer that has not ended.
pub(super) struct Stream {
    pub connection: Arc<Multiplexed>,
    key: usize,
    body: Option<RecvStream>,
    length: Option<u64>,
    received: u64,
    /// Tells the upload that it may go on by itself.
    answered: Option<oneshot::Sender<()>>,
}

impl Stream {
    /// Waits until the origin has been heard from, with a PING if need be.
    pub async fn prove_alive(&self) -> Result<(), h2::Error> {
        let mut pings = self.connection.pings.lock().await;
        let is_quiet = self.connection.state.lock().quiet_since.is_some();
        if let Some(pings) = pings.as_mut().filter(|_| is_quiet) {
            // It fails if a request that has left sent one, whose answer will do.
            let _ = pings.send_ping(Ping::opaque());
            poll_fn(|cx| self.paced(cx, |cx| pings.poll_pong(cx))).await?;
            self.connection.state.lock().quiet_since = None;
        }
        Ok(())
    }

    /// After an error, nothing has been sent.
    pub fn start(&mut self, request: Request<Upload>) -> Result<h2::client::ResponseFuture, h2::Error> {
        let (head, upload) = request.into_parts();
        let is_whole = upload.is_end_stream();
        self.length = (head.method == Method::HEAD).then_some(0);
        let (answer, stream) = self.connection.sender.clone().send_request(Request::from_parts(head, ()), is_whole)?;
        if !is_whole {
            let (connection, (answered, told)) = (self.connection.clone(), oneshot::channel());
            self.answered = Some(answered);
            connection.state.lock().uploads += 1;
            tokio::spawn(async move {
                sending::send_body(upload, stream, told, connection.options.origin_timeout).await;
                let mut state = connection.state.lock();
                state.uploads -= 1;
                connection.end_request(&mut state);
            });
        }
        Ok(answer)
    }

    pub async fn head(&mut self, mut answer: h2::client::ResponseFuture) -> Result<Response<()>, h2::Error> {
        let (head, body) = poll_fn(|cx| self.paced(cx, |cx| Pin::new(&mut answer).poll(cx))).await?.into_parts();
        // h2 holds the body to this length.
        let stated = || number(head.headers.get(CONTENT_LENGTH)?.as_bytes());
        self.length = if body.is_end_stream() { Some(0) } else { self.length.or_else(stated) };
        self.body = Some(body);
        self.connection.state.lock().quiet_since = None;
        self.widen_from(NARROW);
        Ok(Response::from_parts(head, ()))
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let (window, mut body) = (self.wanted_window(), self.body.take());
        let frame = body.as_mut().map_or(Poll::Ready(None), |body| self.paced(cx, |cx| poll_frame(body, cx)));
        self.body = body;
        if let Poll::Ready(Some(Ok(frame))) = &frame {
            self.received += frame.data_ref().map_or(0, |data| data.len() as u64);
            self.widen_from(window);
        }
        frame
    }

    pub fn remaining(&self) -> Option<u64> {
        self.length.map(|length| length.saturating_sub(self.received))
    }

    pub fn has_ended(&self) -> bool {
        self.body.as_ref().is_some_and(RecvStream::is_end_stream)
    }

    /// Whether its answer is known to need more than the window that all streams have.
    pub fn is_large(&self) -> bool {
        self.wanted_window() > NARROW
    }

    /// Whatever is awaited of the origin must be polled through this, or the socket may not be read.
    fn paced<T>(&self, cx: &mut Context<'_>, awaited: impl FnOnce(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
        let polled = awaited(cx);
        if polled.is_pending() {
            let mut state = self.connection.state.lock();
            state.readers[self.key] = Some(cx.waker().clone());
            state.windows.drained();
            if std::mem::take(&mut state.read_ahead) >= MOST_READ_AHEAD {
                state.wake_task();
            }
        }
        polled
    }

    fn wanted_window(&self) -> u32 {
        windows::wanted(self.length, self.received)
    }

    fn widen_from(&self, window: u32) {
        if self.wanted_window() > window {
            let mut state = self.connection.state.lock();
            state.windows.want(self.key, self.wanted_window());
            state.wake_task();
        }
    }
}

fn poll_frame(body: &mut RecvStream, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
    let Some(data) = ready!(body.poll_data(cx)?) else {
        return body.poll_trailers(cx).map(|trailers| Some(trailers.transpose()?.map(Frame::trailers)));
    };
    let _ = body.flow_control().release_capacity(data.len());
    Poll::Ready(Some(Ok(Frame::data(data))))
}

impl Drop for Stream {
    fn drop(&mut self) {
        let is_complete = self.body.is_some() && (self.has_ended() || self.remaining() == Some(0));
        if let Some(answered) = self.answered.take().filter(|_| is_complete) {
            let _ = answered.send(());
        }
        self.body = None;
        let mut state = self.connection.state.lock();
        // Much of it may be on its way, and the next request would wait behind that.
        state.is_retired |= self.is_large() && !is_complete;
        state.readers[self.key] = None;
        state.windows.close(self.key);
        self.connection.end_request(&mut state);
        state.wake_task();
    }
}
