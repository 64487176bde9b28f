//! The timeouts of a client connection: idle, in the middle of a head, or not reading its answer.
//!
//! The socket and the requests note what happens in an [`Activity`]. One timer for the connection
//! looks at it, and is moved on account of requests only when they end a lull.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep, sleep};

use super::departure::Stage;
use super::framing::BodyFraming;
use crate::config::Settings;
use crate::semantics::fields::letter_case::LetterCase;

/// How long an HTTP/1 connection is idle before it gives its buffers back.
const REST: Duration = Duration::from_millis(500);
/// After a longer read than this it does so at once, and the next upload can have them.
const LARGE_READ: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::server) enum Phase {
    Idle,
    ReadingHead,
    /// The wait is for an origin or an upload, which have timeouts of their own.
    Busy,
    /// The client is not taking what we have for it.
    Stalled,
}

#[derive(Default)]
pub(in crate::server) struct Activity {
    /// HTTP/2, where mere pings must not keep an idle connection open.
    pub multiplexed: bool,
    open_requests: AtomicU32,
    progress: AtomicU32,
    head_begun: AtomicBool,
    write_blocked: AtomicBool,
    is_stopping: AtomicBool,
    /// Set now and then while busy, when nothing else would notice that the client has gone.
    wants_probe: AtomicBool,
    /// hyper has dealt with all that has arrived, and has asked for the next head.
    awaits_request: AtomicBool,
    /// It has been idle for a while, or its buffers have grown.
    may_rest: AtomicBool,
    /// The client would take a clean close for the end of the body.
    ends_at_close: AtomicBool,
    /// A [`BodyFraming`] for the socket to take, or 0.
    body_framing: AtomicU64,
    stage: AtomicU8,
    /// The requests behind the one that is being answered may begin.
    looks_ahead: AtomicBool,
    /// The input that follows that one, for the pipeline.
    pub upcoming: Mailbox<Bytes>,
    /// Of the head that hyper is about to hand over.
    pub letter_case: Mailbox<LetterCase>,
}

/// What the socket leaves for a request to take. The flag spares most of them the lock.
#[derive(Default)]
pub(in crate::server) struct Mailbox<T>(AtomicBool, Mutex<T>);

impl<T: Default> Mailbox<T> {
    pub fn leave(&self, value: T) {
        *self.1.lock() = value;
        self.0.store(true, Relaxed);
    }

    pub fn take(&self) -> Option<T> {
        (self.0.load(Relaxed) && self.0.swap(false, Relaxed)).then(|| std::mem::take(&mut *self.1.lock()))
    }
}

impl Activity {
    pub fn new(multiplexed: bool) -> Self {
        Self { multiplexed, ..Self::default() }
    }

    pub fn read(&self, bytes: &[u8]) {
        self.may_rest.store(self.may_rest.load(Relaxed) || bytes.len() > LARGE_READ, Relaxed);
        // RFC 9112 §2.2: some clients send an empty line after a body.
        if !self.multiplexed && self.open_requests.load(Relaxed) == 0 && !bytes.trim_ascii_start().is_empty() {
            self.head_begun.store(true, Relaxed);
        }
    }

    pub fn wrote(&self, blocked: bool) {
        self.write_blocked.store(blocked, Relaxed);
        if !blocked && (!self.multiplexed || self.open_requests.load(Relaxed) > 0) {
            self.advance();
        }
    }

    pub fn flushed(&self, blocked: bool) {
        self.write_blocked.store(blocked, Relaxed);
    }

    pub fn open_request(&self, ends_at_close: bool) {
        self.open_requests.fetch_add(1, Relaxed);
        self.head_begun.store(false, Relaxed);
        self.ends_at_close.store(ends_at_close, Relaxed);
    }

    pub fn close_request(&self) {
        self.open_requests.fetch_sub(1, Relaxed);
        self.note_stage(Stage::Unwatched);
        self.advance();
    }

    /// HTTP/2 clients say when they leave.
    pub fn note_stage(&self, stage: Stage) {
        self.stage.store(if self.multiplexed { Stage::Unwatched } else { stage } as u8, Relaxed);
    }

    pub fn stage(&self) -> Stage {
        Stage::ALL[usize::from(self.stage.load(Relaxed))]
    }

    /// From here on, a clean close could be taken for the end of the body.
    pub fn end_only_cleanly(&self) {
        self.ends_at_close.store(true, Relaxed);
    }

    pub fn note_body_framing(&self, body_framing: BodyFraming) {
        let code = match body_framing {
            BodyFraming::Tunnel => 1,
            BodyFraming::Chunked => 2,
            BodyFraming::Length(length) => length.saturating_add(3),
        };
        self.body_framing.store(code, Relaxed);
    }

    /// Over HTTP/1 the task that reads the socket also notes these, so none is lost between the load and the store.
    pub fn take_body_framing(&self) -> Option<BodyFraming> {
        let body_framing = match self.body_framing.load(Relaxed) {
            0 => return None,
            1 => BodyFraming::Tunnel,
            2 => BodyFraming::Chunked,
            code => BodyFraming::Length(code - 3),
        };
        self.body_framing.store(0, Relaxed);
        Some(body_framing)
    }

    /// Call for each HTTP/1 request. Input that was shown before it no longer begins in the right place.
    pub fn look_ahead(&self, is_allowed: bool) {
        self.upcoming.take();
        self.looks_ahead.store(is_allowed, Relaxed);
    }

    /// Whether a request that may be overtaken is still being answered, and hyper has read nothing past its head.
    pub fn looks_ahead(&self) -> bool {
        self.open_requests.load(Relaxed) > 0 && self.looks_ahead.load(Relaxed) && self.body_framing.load(Relaxed) != 0
    }

    /// Changes whenever a request gets on or ends.
    pub fn progress(&self) -> u32 {
        self.progress.load(Relaxed)
    }

    /// Whether the server is stopping, so that the next answer is to be the last.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub fn note_awaiting_request(&self, is_awaiting: bool) {
        self.awaits_request.store(is_awaiting, Relaxed);
        if is_awaiting {
            // What came after an early answer was the rest of a body.
            self.head_begun.store(false, Relaxed);
        }
    }

    /// Whether hyper holds nothing of any request or answer, and its buffers are worth giving back.
    pub fn take_leave_to_rest(&self) -> bool {
        let is_idle = || self.awaits_request.load(Relaxed) && self.phase() == Phase::Idle;
        self.may_rest.load(Relaxed) && is_idle() && self.may_rest.swap(false, Relaxed)
    }

    pub fn take_probe(&self) -> bool {
        self.wants_probe.load(Relaxed) && self.wants_probe.swap(false, Relaxed)
    }

    pub fn ends_at_close(&self) -> bool {
        self.ends_at_close.load(Relaxed)
    }

    pub fn phase(&self) -> Phase {
        if self.write_blocked.load(Relaxed) {
            Phase::Stalled
        } else if self.open_requests.load(Relaxed) > 0 {
            Phase::Busy
        } else if self.head_begun.load(Relaxed) {
            Phase::ReadingHead
        } else {
            Phase::Idle
        }
    }

    /// Only a change matters, so a count lost to a race does not.
    fn advance(&self) {
        self.progress.store(self.progress.load(Relaxed).wrapping_add(1), Relaxed);
    }
}

pub(super) struct Watchdog {
    idle: Duration,
    head: Duration,
    stall: Duration,
    seen: (Phase, u32),
    since: Instant,
    /// Never set further off than the shortest limit, so that no change of phase outruns it.
    timer: Pin<Box<Sleep>>,
    /// The timer has been polled since it was last set, so it will wake the connection's task.
    is_armed: bool,
}

impl Watchdog {
    pub fn new(settings: &Settings) -> Self {
        let (idle, head, stall) = (settings.idle_timeout.0, settings.head_timeout.0, settings.client_timeout.0);
        Self {
            idle,
            head,
            stall,
            seen: (Phase::Idle, 0),
            since: Instant::now(),
            timer: Box::pin(sleep(idle.min(head).min(stall).min(REST))),
            is_armed: false,
        }
    }

    /// From now on, a connection with nothing under way may be `quiet` only so long.
    pub fn note_stop(&mut self, activity: &Activity, quiet: Duration) {
        activity.is_stopping.store(true, Relaxed);
        (self.idle, self.head) = (self.idle.min(quiet), self.head.min(quiet));
        self.set_timer(Instant::now());
    }

    fn set_timer(&mut self, deadline: Instant) {
        self.timer.as_mut().reset(deadline);
        self.is_armed = false;
    }

    /// Call each time the connection has been polled. Ready with the phase that lasted too long.
    pub fn poll_expired(&mut self, activity: &Activity, cx: &mut Context<'_>) -> Poll<Phase> {
        let seen = (activity.phase(), activity.progress());
        // There is no limit on being busy, so the clock need not be read for that.
        if std::mem::replace(&mut self.seen, seen) != seen && seen.0 != Phase::Busy {
            self.since = Instant::now();
            if seen.0 == Phase::Idle && !activity.multiplexed && self.timer.deadline() > self.since + REST {
                self.set_timer(self.since + REST);
            }
        }
        loop {
            if std::mem::replace(&mut self.is_armed, true) && !self.timer.is_elapsed() {
                return Poll::Pending;
            }
            // Or a task that has used up its turn would be told to wait, with the timer not armed.
            ready!(Pin::new(&mut unconstrained(self.timer.as_mut())).poll(cx));
            let lasted = self.since.elapsed();
            let limit = match seen.0 {
                Phase::Idle if activity.multiplexed => self.idle,
                Phase::Idle if lasted < REST => self.idle.min(REST),
                Phase::Idle => {
                    activity.may_rest.store(true, Relaxed);
                    cx.waker().wake_by_ref();
                    self.idle
                }
                Phase::ReadingHead => self.head,
                Phase::Stalled => self.stall,
                Phase::Busy => {
                    activity.wants_probe.store(true, Relaxed);
                    cx.waker().wake_by_ref();
                    Duration::MAX
                }
            };
            let left = limit.saturating_sub(lasted);
            if left.is_zero() {
                return Poll::Ready(seen.0);
            }
            self.set_timer(Instant::now() + left.min(self.idle).min(self.head).min(self.stall));
        }
    }
}
