//! A future that a busy task waits for on the side.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

/// Polls its future only when that has asked to be. It must stay with the task that first polls it.
pub(crate) struct Rare<'a, F> {
    future: Pin<&'a mut F>,
    alarm: Option<Arc<Alarm>>,
}

struct Alarm {
    has_rung: AtomicBool,
    task: Waker,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, SeqCst);
        self.task.wake_by_ref();
    }
}

impl<'a, F: Future> Rare<'a, F> {
    pub fn new(future: Pin<&'a mut F>) -> Self {
        Self { future, alarm: None }
    }

    pub fn poll(&mut self, cx: &Context<'_>) -> Poll<F::Output> {
        let alarm =
            self.alarm.get_or_insert_with(|| Arc::new(Alarm { has_rung: true.into(), task: cx.waker().clone() }));
        if !(alarm.has_rung.load(SeqCst) && alarm.has_rung.swap(false, SeqCst)) {
            return Poll::Pending;
        }
        self.future.as_mut().poll(&mut Context::from_waker(&alarm.clone().into()))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::poll_fn;
    use std::pin::pin;

    use super::*;

    #[test]
    fn it_is_polled_at_first_and_then_only_when_it_has_been_woken() {
        let (polls, waker) = (Cell::new(0), Cell::new(None));
        let future = pin!(poll_fn(|cx| {
            polls.set(polls.get() + 1);
            waker.set(Some(cx.waker().clone()));
            Poll::<()>::Pending
        }));
        let (mut rare, cx) = (Rare::new(future), Context::from_waker(Waker::noop()));
        for expected in [1, 2] {
            assert!((0..3).all(|_| rare.poll(&cx).is_pending()) && polls.get() == expected);
            waker.take().unwrap().wake();
        }
    }
}
