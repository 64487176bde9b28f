//! 1xx answers on their way to an HTTP/1.1 client (RFC 9110 §15.2).
//!
//! hyper cannot send them, so they wait here, as bytes, until the client's socket finds hyper with
//! nothing left to write. The final answer is held back until they have been taken. The socket also learns here when a
//! write may be given up.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Poll, Waker};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use crate::semantics::{fields, hop_by_hop};
use crate::upstream::InterimSink;

/// Further ones are dropped while this much is waiting.
const MOST_BYTES: usize = 64 << 10;

/// One for each client connection.
#[derive(Default)]
pub(crate) struct Interim {
    /// The number of the exchange that may send.
    current: AtomicU64,
    /// One more than the number of the last exchange that ends when its client leaves.
    cancellable: AtomicU64,
    is_waiting: AtomicBool,
    waiting: Mutex<(Vec<u8>, Option<Waker>)>,
}

impl Interim {
    pub fn is_cancellable(&self) -> bool {
        self.cancellable.load(SeqCst) == self.current.load(SeqCst) + 1
    }

    /// Whoever takes the bytes must write them before anything else.
    pub fn take(&self) -> Option<Bytes> {
        if !self.is_waiting.load(SeqCst) {
            return None;
        }
        let (bytes, task) = &mut *self.waiting.lock();
        self.is_waiting.store(false, SeqCst);
        task.iter().for_each(Waker::wake_by_ref);
        Some(std::mem::take(bytes).into())
    }

    /// Finishes `answering`, which was begun before its turn and so sends its interim answers to `early`.
    pub async fn pass_on<T>(self: &Arc<Self>, early: &Self, mut answering: impl Future<Output = T> + Unpin) -> T {
        let exchange = Exchange::begin(self);
        let passing = poll_fn(|cx| {
            let answer = Pin::new(&mut answering).poll(cx);
            early.take().inspect(|interim| self.queue(exchange.number, |bytes| bytes.extend_from_slice(interim)));
            answer
        });
        exchange.alongside(pin!(passing)).await
    }

    fn queue(&self, exchange: u64, write: impl FnOnce(&mut Vec<u8>)) {
        let (bytes, task) = &mut *self.waiting.lock();
        if self.current.load(SeqCst) != exchange || bytes.len() > MOST_BYTES {
            return;
        }
        write(bytes);
        self.is_waiting.store(true, SeqCst);
        task.iter().for_each(Waker::wake_by_ref);
    }
}

impl InterimSink for Interim {
    fn send(&self, exchange: u64, status: StatusCode, headers: &HeaderMap) {
        let mut headers = headers.clone();
        hop_by_hop::strip(&mut headers);
        headers.remove(CONTENT_LENGTH);
        self.queue(exchange, |bytes| {
            let reason = status.canonical_reason().unwrap_or("");
            bytes.extend(format!("HTTP/1.1 {} {reason}\r\n", status.as_str()).bytes());
            fields::write_lines(&headers, bytes);
        });
    }
}

/// One request's right to send interim answers. It lapses with the final one.
#[derive(Clone)]
pub(super) struct Exchange {
    interim: Arc<Interim>,
    number: u64,
}

impl Exchange {
    pub fn begin(interim: &Arc<Interim>) -> Self {
        Self { interim: interim.clone(), number: interim.current.load(SeqCst) }
    }

    pub fn allow_cancelling(&self) {
        self.interim.cancellable.store(self.number + 1, SeqCst);
    }

    pub fn sink(&self) -> (Arc<dyn InterimSink>, u64) {
        (self.interim.clone(), self.number)
    }

    /// Runs `answering`, and yields its answer once every interim one is ahead of it.
    pub async fn alongside<T>(&self, mut answering: Pin<&mut impl Future<Output = T>>) -> T {
        let answer = poll_fn(|cx| {
            self.interim.waiting.lock().1.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
            answering.as_mut().poll(cx)
        })
        .await;
        self.interim.current.fetch_add(1, SeqCst);
        poll_fn(|_| {
            let (bytes, task) = &mut *self.interim.waiting.lock();
            task.take_if(|_| bytes.is_empty());
            if bytes.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        answer
    }
}
