//! A client's request body on its way to the origin.
//!
//! hyper tells a client `100 Continue` when its body is first polled. So under `Expect`, the body is
//! left alone until the origin has agreed, or has been silent for a moment (RFC 9110 §10.1.1).

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::replay::Replay;
use crate::support::failure::{Cause, Failure, root_cause};
use crate::support::poll_timeout::PollTimeout;
use crate::support::request_body::{Broken, RequestBody};
use crate::upstream::timed_out;

const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);
/// Servers discard a body this small even when they refuse it.
const READ_WITH_THE_HEAD: usize = 64 << 10;

/// Told of each piece of a request's body as it is sent, and whether that is the last.
pub(crate) type UploadSink = Arc<dyn Fn(&[u8], bool) + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
enum Permission {
    Awaited,
    Given,
    Refused,
}

struct State {
    permission: Permission,
    begun: bool,
    bytes: usize,
    waker: Option<Waker>,
    /// When the origin last took a piece. `None` while it is the client that we wait for.
    origins_turn_since: Option<Instant>,
    end: Option<Result<(), Failure>>,
}

/// How an upload is going, seen from outside the connection that carries it.
#[derive(Clone)]
pub(in crate::upstream) struct Progress(Arc<Mutex<State>>);

impl Progress {
    /// The origin has sent `100 Continue`.
    pub fn permit(&self) {
        let mut state = self.0.lock();
        if state.permission == Permission::Awaited {
            state.permission = Permission::Given;
            state.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// RFC 9112 §9.5: after an error, the origin does not want the rest.
    pub fn answered(&self, success: bool) {
        if success { self.permit() } else { self.0.lock().permission = Permission::Refused }
    }

    pub fn is_refused(&self) -> bool {
        self.0.lock().permission == Permission::Refused
    }

    /// Whether the origin may have left some of it in the connection, where the next request would come behind it.
    pub fn may_be_unread(&self) -> bool {
        let state = self.0.lock();
        state.permission == Permission::Refused && state.bytes > READ_WITH_THE_HEAD
    }

    /// How long it has been the origin's turn to act.
    pub fn origins_silence(&self) -> Duration {
        self.0.lock().origins_turn_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// `None` while it is unfinished. An error is the client's fault.
    pub fn end(&self) -> Option<Result<(), Failure>> {
        self.0.lock().end.clone()
    }
}

/// The body for one attempt, with that attempt's number. The default is no body.
#[derive(Clone, Default)]
pub(in crate::upstream) struct Upload(Option<(Arc<Mutex<Flow>>, u32)>);

struct Flow {
    body: Replay,
    /// The only one that may read.
    attempt: u32,
    progress: Progress,
    sink: Option<UploadSink>,
    for_permission: PollTimeout,
    for_client: PollTimeout,
}

impl Upload {
    pub fn new(body: RequestBody, expects_continue: bool, client_timeout: Duration, sink: Option<UploadSink>) -> Self {
        let mut body = Replay::new(body);
        if !expects_continue && body.size_hint().exact().is_none() && body.proves_empty() {
            return Self::default();
        }
        let permission = if expects_continue { Permission::Awaited } else { Permission::Given };
        let state = State {
            permission,
            begun: false,
            bytes: 0,
            waker: None,
            origins_turn_since: Some(Instant::now()),
            end: None,
        };
        let progress = Progress(Arc::new(Mutex::new(state)));
        let (for_permission, for_client) = (PollTimeout::new(CONTINUE_TIMEOUT), PollTimeout::new(client_timeout));
        Self(Some((Arc::new(Mutex::new(Flow { body, attempt: 0, progress, sink, for_permission, for_client })), 0)))
    }

    pub fn progress(&self) -> Option<Progress> {
        self.flow().map(|flow| flow.progress.clone())
    }

    /// Call when what is sent from now on will not be asked for again.
    pub fn stop_copying(&self) {
        if let Some(mut flow) = self.flow() {
            flow.body.stop_copying();
        }
    }

    /// Takes the body away from the last attempt, to be sent from its start. False if too much of it is gone.
    pub fn rewind(&mut self) -> bool {
        let Some((flow, attempt)) = &mut self.0 else { return true };
        let mut flow = flow.lock();
        if flow.body.rewind().is_none() {
            return false;
        }
        *attempt += 1;
        flow.attempt = *attempt;
        let mut state = flow.progress.0.lock();
        (state.end, state.origins_turn_since) = (None, Some(Instant::now()));
        true
    }

    fn flow(&self) -> Option<MutexGuard<'_, Flow>> {
        self.0.as_ref().map(|(flow, _)| flow.lock())
    }
}

impl Flow {
    fn poll_permission(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.progress.0.lock();
        match state.permission {
            Permission::Given => {}
            // An error would take the origin's answer down with it. The connection is dropped afterwards.
            Permission::Refused if !state.begun => return Poll::Pending,
            Permission::Refused => {}
            Permission::Awaited => {
                state.waker = Some(cx.waker().clone());
                ready!(self.for_permission.poll_elapsed(cx));
                state.permission = Permission::Given;
            }
        }
        (state.begun, state.origins_turn_since) = (true, None);
        Poll::Ready(())
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Some((flow, attempt)) = &self.0 else { return Poll::Ready(None) };
        let flow = &mut *flow.lock();
        if flow.attempt != *attempt {
            return Poll::Ready(Some(Err(Failure::given_up())));
        }
        ready!(flow.poll_permission(cx));
        let broken = |error: Broken| match error.downcast::<Failure>() {
            Ok(refusal) => *refusal,
            Err(error) => {
                Cause::BadRequest.because(format_args!("the request's body broke off: {}", root_cause(&*error)))
            }
        };
        let frame = match flow.body.poll_frame(cx) {
            Poll::Ready(frame) => frame.map(|frame| frame.map_err(broken)),
            Poll::Pending => {
                let limit = ready!(flow.for_client.poll_elapsed(cx));
                Some(Err(timed_out(Cause::RequestTimeout, "waiting for the request's body", limit)))
            }
        };
        flow.for_client.reset();
        let mut state = flow.progress.0.lock();
        state.origins_turn_since = Some(Instant::now());
        state.end = match &frame {
            Some(Err(failure)) => Some(Err(failure.clone())),
            Some(Ok(frame)) if frame.is_data() && !flow.body.is_end_stream() => None,
            _ => Some(Ok(())),
        };
        let data = frame.iter().flatten().find_map(Frame::data_ref).map_or(&[][..], |data| data);
        state.bytes = state.bytes.saturating_add(data.len());
        if let Some(sink) = &flow.sink {
            sink(data, matches!(state.end, Some(Ok(()))));
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|(flow, attempt)| {
            let flow = flow.lock();
            flow.attempt == *attempt && flow.body.is_end_stream()
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.flow().map_or(SizeHint::with_exact(0), |flow| flow.body.size_hint())
    }
}
