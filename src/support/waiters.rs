//! The clients that wait for one fetch's head. The store counts them, and the window weighs them.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Notify;

#[derive(Debug, Default)]
pub(crate) struct Waiters {
    count: AtomicU32,
    has_been_joined: AtomicBool,
    last_left: Notify,
}

/// Counts until it is dropped, as it is when its client goes away.
pub(crate) struct Waiter<'a>(&'a Waiters);

impl Waiters {
    pub fn join(&self) -> Waiter<'_> {
        self.count.fetch_add(1, SeqCst);
        self.has_been_joined.store(true, SeqCst);
        Waiter(self)
    }

    pub fn count(&self) -> u32 {
        self.count.load(SeqCst)
    }

    /// Whether all who waited have left.
    pub fn is_deserted(&self) -> bool {
        self.has_been_joined.load(SeqCst) && self.count() == 0
    }

    /// Ends when all have left, and nobody has come for `grace`.
    pub async fn deserted_for(&self, grace: Duration) {
        loop {
            self.deserted().await;
            Box::pin(tokio::time::sleep(grace)).await;
            if self.count() == 0 {
                return;
            }
        }
    }

    /// Ends when all have left. A background fetch that nobody has joined is not deserted.
    pub async fn deserted(&self) {
        loop {
            let last_left = self.last_left.notified();
            if self.is_deserted() {
                return;
            }
            last_left.await;
        }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if self.0.count.fetch_sub(1, SeqCst) == 1 {
            self.0.last_left.notify_waiters();
        }
    }
}
