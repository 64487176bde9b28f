//! Finishes a body from a second source when the first fails part of the way through.

use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use xxhash_rust::xxh3::Xxh3;

use super::OriginBody;

/// The second source's body from where the first ended: some bytes, and then the rest.
type Rest = Option<(Bytes, OriginBody)>;

/// The futures are behind locks only so that a body can be shared.
pub(super) struct Fallback {
    passed: Xxh3,
    length: usize,
    /// Ends if the first source is known to be gone.
    alarm: Mutex<BoxFuture<'static, ()>>,
    second: Mutex<Option<BoxFuture<'static, Option<OriginBody>>>>,
    taking_over: Mutex<Option<BoxFuture<'static, Rest>>>,
}

impl Fallback {
    pub fn new(alarm: BoxFuture<'static, ()>, second: BoxFuture<'static, Option<OriginBody>>) -> Self {
        Self {
            passed: Xxh3::new(),
            length: 0,
            alarm: alarm.into(),
            second: Some(second).into(),
            taking_over: None.into(),
        }
    }

    pub fn note(&mut self, data: &[u8]) {
        self.passed.update(data);
        self.length += data.len();
    }

    pub fn is_alarmed(&mut self, cx: &mut Context<'_>) -> bool {
        self.alarm.get_mut().poll_unpin(cx).is_ready()
    }

    pub fn has_taken_over(&mut self) -> bool {
        self.taking_over.get_mut().is_some()
    }

    pub fn poll_take_over(&mut self, cx: &mut Context<'_>) -> Poll<Rest> {
        let start = || take_over(self.second.get_mut().take(), self.length, self.passed.digest128()).boxed();
        self.taking_over.get_mut().get_or_insert_with(start).poll_unpin(cx)
    }
}

/// `None` unless the second body starts with the very bytes that have been passed on.
async fn take_over(second: Option<BoxFuture<'static, Option<OriginBody>>>, mut length: usize, digest: u128) -> Rest {
    let (mut body, mut skipped, mut data) = (second?.await?, Box::new(Xxh3::new()), Bytes::new());
    while length > 0 {
        data = body.frame().await?.ok()?.into_data().ok()?;
        let part = data.split_to(length.min(data.len()));
        skipped.update(&part);
        length -= part.len();
    }
    (skipped.digest128() == digest).then_some((data, body))
}
