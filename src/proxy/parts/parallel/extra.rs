//! One range that is being fetched before its turn, on a connection of its own.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::Body;

use crate::store::FetchedAhead;
use crate::upstream::OriginBody;

/// Some hosts send once a second.
const LONGEST_SILENCE: Duration = Duration::from_millis(1500);

pub(super) struct Extra {
    pub span: Range<u64>,
    /// The position of the next byte to come.
    pub arrived: u64,
    /// More was asked for than is read ahead, so that the download can go on from it.
    pub is_open_ended: bool,
    pub bytes: FetchedAhead,
    /// `None` until the range is granted.
    pub body: Option<OriginBody>,
    asking: Option<BoxFuture<'static, Option<OriginBody>>>,
    has_failed: bool,
    last_heard: Duration,
    pub asked: Duration,
    /// In bytes a second.
    least_rate: f64,
}

impl Extra {
    pub fn new(
        span: Range<u64>,
        is_open_ended: bool,
        bytes: FetchedAhead,
        asking: BoxFuture<'static, Option<OriginBody>>,
        asked: Duration,
        least_rate: f64,
    ) -> Self {
        let (arrived, asking, last_heard) = (span.start, Some(asking), Duration::ZERO);
        Self {
            span,
            arrived,
            is_open_ended,
            bytes,
            body: None,
            asking,
            has_failed: false,
            last_heard,
            asked,
            least_rate,
        }
    }

    /// Takes in what has come. Returns how much that was, or `None` if it has just failed.
    pub fn receive(&mut self, now: Duration, cx: &mut Context<'_>) -> Option<u64> {
        if let Some(Poll::Ready(granted)) = self.asking.as_mut().map(|asking| asking.poll_unpin(cx)) {
            (self.asking, self.has_failed) = (None, granted.is_none());
            self.body = Some(granted?);
        }
        let before = self.arrived;
        while self.is_being_read()
            && let Some(Poll::Ready(frame)) = self.body.as_mut().map(|body| Pin::new(body).poll_frame(cx))
        {
            let data = frame.and_then(|frame| frame.ok()?.into_data().ok());
            let data = data.filter(|data| data.len() as u64 <= self.span.end - self.arrived);
            self.has_failed = data.is_none();
            let data = data?;
            (self.arrived, self.last_heard) = (self.arrived + data.len() as u64, now);
            self.bytes.push(data);
        }
        Some(self.arrived - before)
    }

    pub fn is_being_read(&self) -> bool {
        self.body.is_some() && !self.has_failed && !self.bytes.is_full()
    }

    /// How many bytes it has yet to bring, if it still takes up a connection.
    pub fn left(&self) -> Option<u64> {
        Some(self.span.end - self.arrived).filter(|&left| left > 0 && !self.has_failed)
    }

    /// Whether it can be relied on in place of the answer that is being read.
    pub fn keeps_up(&self, now: Duration) -> bool {
        let is_moving = self.is_being_read() && now.saturating_sub(self.last_heard) <= LONGEST_SILENCE;
        let least = self.least_rate * now.saturating_sub(self.asked).as_secs_f64();
        self.bytes.is_full() || (is_moving && (self.arrived - self.span.start) as f64 > least)
    }
}
