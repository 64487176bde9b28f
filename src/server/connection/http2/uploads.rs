//! Flow control for what a client sends on one connection: request bodies and tunnels.
//!
//! A window is a promise to buffer. All that is promised beyond each stream's first window and [`SPARE`] is charged to
//! the store's budget before it is announced, and stays charged until the client has acknowledged its withdrawal.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{FlowControl, RecvStream};
use http::HeaderMap;
use parking_lot::Mutex;
use slab::Slab;
use tokio::time::{Sleep, sleep};

use super::Streams;
use super::demand::{Demand, FIRST, Totals};
use crate::proxy::Services;
use crate::store::{BufferCharge, BufferRoom, Store};
use crate::support::clock::Clock;

/// Of the connection's window, for uploads that begin before we know of them.
pub(super) const SPARE: u32 = 1 << 20;
/// HTTP/2 has no window of 2 GiB.
const MOST_ROOM: u64 = 1 << 30;
/// How often a quiet connection that has room looks whether to give it back.
const LOOK_AGAIN: Duration = Duration::from_secs(1);
/// What the buffers along a large upload's way hold when its origin stops reading, as measured. It includes the first
/// window.
const IN_TRANSIT: u64 = 384 << 10;

struct Open {
    store: Arc<Store>,
    streams: Mutex<Slab<FlowControl>>,
    passed_on: AtomicU64,
}

/// The steps by which a grown window is taken back.
#[derive(Clone, Copy, PartialEq)]
enum Withdrawal {
    Due,
    Announced,
}

pub(super) struct Uploads {
    open: Arc<Open>,
    demand: Demand,
    room: BufferRoom,
    /// As last announced. A setting is the only way to change a stream's, so all have the same.
    stream_window: u64,
    connection_window: u64,
    withdrawal: Option<Withdrawal>,
    clock: Clock,
    timer: Option<Pin<Box<Sleep>>>,
}

impl Uploads {
    pub fn new(services: &Services, round_trip: Duration) -> Self {
        Self {
            open: Arc::new(Open { store: services.store.clone(), streams: Mutex::default(), passed_on: 0.into() }),
            demand: Demand::new(round_trip, services.clock.uptime()),
            room: BufferRoom::new(&services.store),
            stream_window: FIRST,
            connection_window: SPARE.into(),
            withdrawal: None,
            clock: services.clock.clone(),
            timer: None,
        }
    }

    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.demand.set_round_trip(round_trip);
    }

    pub fn open(&mut self, mut stream: RecvStream, length: Option<u64>) -> Upload {
        self.demand.expect(length.unwrap_or(0));
        let place = self.open.streams.lock().insert(stream.flow_control().clone());
        Upload { stream, open: self.open.clone(), place, passed_on: 0, _in_transit: None }
    }

    /// Call when the connection has done all that it can. True if it now has something to announce.
    pub fn adjust_windows(&mut self, streams: &mut Streams, cx: &mut Context<'_>) -> bool {
        let (mut count, mut unread, mut unread_past_first) = (0, 0, 0);
        let passed_on = self.open.passed_on.load(Relaxed);
        for held in self.open.streams.lock().iter().map(|(_, stream)| stream.used_capacity() as u64) {
            (count, unread, unread_past_first) =
                (count + 1, unread + held, unread_past_first + held.saturating_sub(FIRST));
        }
        let now = self.clock.uptime();
        self.demand.note(Totals { arrived: passed_on + unread, passed_on }, now);
        if self.demand.lapses(now) && self.stream_window > FIRST {
            self.withdrawal.get_or_insert(Withdrawal::Due);
        }
        let has_setting = match self.withdrawal {
            Some(step) => self.withdraw(step, streams),
            // What one upload leaves unread must not come out of another's window.
            None => self.grow(if count > 1 { unread_past_first } else { 0 }, streams),
        };
        if self.stream_window == FIRST && self.withdrawal.is_none() {
            self.room.shrink_to(unread_past_first + self.demand.window() - FIRST);
        }
        self.look_again(cx);
        let window = u64::from(SPARE) + count * FIRST + self.room.bytes();
        let has_changed = std::mem::replace(&mut self.connection_window, window) != window;
        if has_changed {
            streams.set_target_window_size(window as u32);
        }
        has_changed || has_setting
    }

    fn grow(&mut self, set_aside: u64, streams: &mut Streams) -> bool {
        let wanted = self.demand.window() - FIRST;
        self.room.grow_towards((wanted + set_aside).min(MOST_ROOM));
        let window = FIRST + wanted.min(self.room.bytes());
        // Only one setting can be on its way, so it is not spent on a small step.
        window > self.stream_window + self.stream_window / 4 && self.announce(window, streams)
    }

    /// `h2` refuses a setting until the one before has been acknowledged, which is the only way to learn that it has.
    fn withdraw(&mut self, step: Withdrawal, streams: &mut Streams) -> bool {
        let is_announced = self.announce(FIRST, streams);
        if is_announced {
            self.withdrawal = (step == Withdrawal::Due).then_some(Withdrawal::Announced);
        }
        is_announced
    }

    fn announce(&mut self, window: u64, streams: &mut Streams) -> bool {
        streams.set_initial_window_size(window as u32).map(|()| self.stream_window = window).is_ok()
    }

    fn look_again(&mut self, cx: &mut Context<'_>) {
        while self.room.bytes() > 0
            && self.timer.get_or_insert_with(|| Box::pin(sleep(LOOK_AGAIN))).as_mut().poll(cx).is_ready()
        {
            self.timer = None;
        }
    }
}

/// What the client sends on one stream.
pub(super) struct Upload {
    stream: RecvStream,
    open: Arc<Open>,
    place: usize,
    passed_on: u64,
    /// Taken once it has proved large.
    _in_transit: Option<BufferCharge>,
}

impl Upload {
    pub fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, h2::Error>>> {
        let data = ready!(self.stream.poll_data(cx));
        if let Some(Ok(data)) = &data {
            let _ = self.stream.flow_control().release_capacity(data.len());
            self.open.passed_on.fetch_add(data.len() as u64, Relaxed);
            let was_small = self.passed_on <= FIRST;
            self.passed_on += data.len() as u64;
            if was_small && self.passed_on > FIRST {
                self._in_transit = BufferCharge::take(&self.open.store, IN_TRANSIT);
            }
        }
        Poll::Ready(data)
    }

    /// Call after the last data.
    pub fn poll_trailers(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<HeaderMap>, h2::Error>> {
        self.stream.poll_trailers(cx)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.open.streams.lock().remove(self.place);
    }
}
