//! Tells when a disk has stopped answering, and keeps requests from waiting for it. It does no I/O of its own.
//!
//! Every call that may wait for the device is made [`during`](Watch::during) a watch. Its age is counted in ticks, so
//! neither a step of the clock nor a pause of the whole process passes for a stall.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::{Notify, Semaphore};

pub(super) const TICK: Duration = Duration::from_millis(250);
const CALL_TICKS: u32 = 12;
/// A flush may have to wait for what others have written.
const FLUSH_TICKS: u32 = 40;
/// The most of the runtime's blocking threads that the disk can hold. Names are resolved on the same ones.
const THREADS: usize = 64;

pub(super) struct Watch {
    /// The ticks that each call under way has left.
    calls: Mutex<Slab<u32>>,
    is_stalled: AtomicBool,
    noticed: Notify,
    threads: Arc<Semaphore>,
}

impl Default for Watch {
    fn default() -> Self {
        let threads = Arc::new(Semaphore::new(THREADS));
        Self { calls: Mutex::default(), is_stalled: AtomicBool::new(false), noticed: Notify::new(), threads }
    }
}

impl Watch {
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        self.allowing(CALL_TICKS, call)
    }

    pub fn during_flush<T>(&self, call: impl FnOnce() -> T) -> T {
        self.allowing(FLUSH_TICKS, call)
    }

    fn allowing<T>(&self, ticks: u32, call: impl FnOnce() -> T) -> T {
        let number = self.calls.lock().insert(ticks);
        let outcome = call();
        self.calls.lock().remove(number);
        outcome
    }

    /// Ages the calls under way, and tells whether any is overdue.
    pub fn tick(&self) -> bool {
        let mut calls = self.calls.lock();
        calls.iter_mut().for_each(|(_, left)| *left = left.saturating_sub(1));
        calls.iter().any(|(_, &left)| left == 0)
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled.load(SeqCst)
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        self.is_stalled.store(is_stalled, SeqCst);
        self.noticed.notify_waiters();
    }

    /// Ends once the disk is known to be stalled.
    pub async fn stalled(&self) {
        loop {
            let noticed = self.noticed.notified();
            if self.is_stalled() {
                return;
            }
            noticed.await;
        }
    }

    pub async fn unless_stalled<T>(&self, waiting: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.stalled() => None,
            outcome = waiting => Some(outcome),
        }
    }

    /// Runs `work` on a thread that may block. If this is dropped, `work` or its result may be dropped on the runtime.
    pub async fn spawn<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let thread = self.threads.clone().acquire_owned().await.ok()?;
        tokio::task::spawn_blocking(move || (work(), thread).0).await.ok()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn only_one_long_call_is_overdue_and_not_many_short_ones() {
        let watch = Watch::default();
        assert!((0..100).all(|_| !watch.during(|| watch.tick())));
        assert_eq!(watch.during(|| (1..100).find(|_| watch.tick())), Some(CALL_TICKS));
        assert!(!watch.tick());
    }

    #[test]
    fn whoever_waits_is_let_go_when_the_stall_is_noticed() {
        let watch = Watch::default();
        let mut waiting = Box::pin(watch.unless_stalled(std::future::pending::<()>()));
        assert_eq!((&mut waiting).now_or_never(), None);
        watch.set_stalled(true);
        assert_eq!(waiting.now_or_never(), Some(None));
    }
}
