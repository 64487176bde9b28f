//! Carries a body of known length on from further answers, when the one that brings it breaks off or stalls.
//!
//! A stall does not end the first answer: the rest is asked for beside it, and whichever sends first is kept.
//! A [`ReadAhead`] may also have asked for later bytes already, and its answers then take over in their turn.

use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::Frame;
use parking_lot::Mutex;

use super::OriginBody;
use crate::support::failure::{Cause, Failure};
use crate::support::poll_timeout::PollTimeout;

/// It doubles with each stall that the origin ends by itself, which may just be its pace, and with each refusal.
const FIRST_STALL: Duration = Duration::from_secs(2);

/// At least one byte from where the body stopped, and the answer that has those after it.
pub(crate) type Rest = BoxFuture<'static, Result<(Bytes, OriginBody), Failure>>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Interruption {
    /// The first answer may yet go on.
    Stall,
    Break,
}

/// Fetches later bytes of a body while the earlier ones are read.
pub(crate) trait ReadAhead: Send {
    /// Called before each read. `None` if the next of the `remaining` bytes are the current answer's to bring.
    fn poll(&mut self, remaining: u64, cx: &mut Context<'_>) -> Option<Ahead>;

    /// The reader has to wait for the origin.
    fn note_wait(&mut self);

    /// The current answer is a new one, for all that remains.
    fn note_resumption(&mut self);
}

pub(crate) enum Ahead {
    Bytes(Bytes),
    /// It takes the place of the current answer.
    Answer(Box<OriginBody>),
}

type Ask = Box<dyn Fn(u64, Interruption) -> Rest + Send + Sync>;

pub(super) struct Resumption {
    pub remaining: u64,
    /// Is told how many bytes remain.
    ask: Ask,
    /// Behind a lock only so that a body can be shared.
    asking: Mutex<Option<(Rest, Interruption)>>,
    /// Why the rest cannot be had from another answer.
    refusal: Option<Failure>,
    is_broken: bool,
    stall: PollTimeout,
    stall_limit: Duration,
    read_ahead: Mutex<Option<Box<dyn ReadAhead>>>,
}

impl OriginBody {
    /// Does nothing unless the body is resumable.
    pub fn set_read_ahead(&mut self, read_ahead: Box<dyn ReadAhead>) {
        if let Some(resumption) = &mut self.resumption {
            *resumption.read_ahead.get_mut() = Some(read_ahead);
        }
    }
}

impl Resumption {
    pub fn new(remaining: u64, ask: Ask) -> Self {
        let (stall, stall_limit) = (PollTimeout::new(FIRST_STALL), FIRST_STALL);
        let (asking, read_ahead) = (None.into(), None.into());
        Self { remaining, ask, asking, refusal: None, is_broken: false, stall, stall_limit, read_ahead }
    }

    pub fn poll(&mut self, body: &mut OriginBody, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if self.remaining == 0 {
            return Poll::Ready(None);
        }
        while let Some(ahead) = self.read_ahead.get_mut().as_mut().and_then(|it| it.poll(self.remaining, cx)) {
            match ahead {
                Ahead::Bytes(data) => return self.pass(data),
                Ahead::Answer(mut next) => {
                    // Its time so far was spent beside that of the current one.
                    (next.took, next.waiting_since) = (body.took, None);
                    (*body, *self.asking.get_mut(), self.refusal, self.is_broken) = (*next, None, None, false);
                }
            }
        }
        let polled = self.poll_answers(body, cx);
        if polled.is_pending() {
            self.read_ahead.get_mut().iter_mut().for_each(|it| it.note_wait());
        }
        polled
    }

    fn poll_answers(
        &mut self,
        body: &mut OriginBody,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        while !self.is_broken
            && let Poll::Ready(frame) = body.poll_source(cx)
        {
            match frame.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) if data.is_empty() => {}
                Some(Ok(Ok(data))) => {
                    if self.asking.get_mut().take().is_some() | self.refusal.take().is_some() {
                        self.wait_longer();
                    }
                    return self.pass(data);
                }
                _ => self.is_broken = true,
            }
        }
        while self.refusal.is_none() && (self.is_broken || self.stall.poll_elapsed(cx).is_ready()) {
            let now = if self.is_broken { Interruption::Break } else { Interruption::Stall };
            let (asking, then) = self.asking.get_mut().get_or_insert_with(|| ((self.ask)(self.remaining, now), now));
            let (outcome, then) = (std::task::ready!(asking.poll_unpin(cx)), *then);
            *self.asking.get_mut() = None;
            match outcome {
                Ok((data, mut rest)) => {
                    (rest.took, self.is_broken) = (rest.took + body.took, false);
                    *body = rest;
                    self.read_ahead.get_mut().iter_mut().for_each(|it| it.note_resumption());
                    return self.pass(data);
                }
                Err(failure) => match failure.cause {
                    Cause::BadResponse => self.refusal = Some(failure),
                    Cause::ResponseTimeout | Cause::ConnectTimeout if self.is_broken => self.refusal = Some(failure),
                    _ if then == Interruption::Break => self.refusal = Some(failure),
                    // What was refused during a stall may be granted later, or after a break.
                    _ => self.wait_longer(),
                },
            }
        }
        match &self.refusal {
            Some(failure) if self.is_broken => Poll::Ready(Some(Err(failure.clone()))),
            _ => Poll::Pending,
        }
    }

    fn wait_longer(&mut self) {
        self.stall_limit *= 2;
        self.stall = PollTimeout::new(self.stall_limit);
    }

    fn pass(&mut self, mut data: Bytes) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        data.truncate(self.remaining.try_into().unwrap_or(usize::MAX));
        self.remaining -= data.len() as u64;
        self.stall.reset();
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}
