//! How much an origin may send on the streams of one connection, and what that can cost in memory. It does no I/O.
//!
//! A lone stream's window costs nothing, since its socket is read only as fast as its answer is, and TCP fits itself
//! to the path. A shared socket must be read for each stream's sake, so the others may buffer their whole windows. Any
//! part of those beyond [`NARROW`] is taken from a [`Room`] first.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slab::Slab;

/// Every stream has this much. It covers the first three round trips of a new connection.
pub(super) const NARROW: u32 = 128 << 10;
/// More than TCP's own window is likely to reach.
const WIDEST: u32 = 128 << 20;
/// A body of unknown length may grow its window this many times in a round trip, which keeps ahead of slow start.
const GROWTH: u64 = 16;

/// The window that would not hold back a body of which `received` bytes have come.
pub(super) fn wanted(length: Option<u64>, received: u64) -> u32 {
    let guess = if received < u64::from(NARROW / 2) { 0 } else { received.saturating_mul(GROWTH) };
    length.unwrap_or(guess).clamp(NARROW.into(), WIDEST.into()).next_power_of_two() as u32
}

/// The bytes that all shared connections together may still add to their windows.
#[derive(Clone)]
pub(in crate::upstream) struct Room(Arc<AtomicU64>);

impl Room {
    pub fn new(bytes: u64) -> Self {
        Self(Arc::new(bytes.into()))
    }
}

pub(super) struct Windows {
    /// What each open stream wants.
    streams: Slab<u32>,
    /// What each has: h2 can only set one size for all.
    size: u32,
    /// Streams have shared it, or tried to, since it was last narrowed.
    is_contended: bool,
    room: Room,
    taken: u64,
}

impl Windows {
    pub fn new(room: Room) -> Self {
        Self { streams: Slab::new(), size: NARROW, is_contended: false, room, taken: 0 }
    }

    pub fn streams(&self) -> usize {
        self.streams.len()
    }

    pub fn has_large_stream(&self) -> bool {
        self.streams.iter().any(|(_, &wanted)| wanted > NARROW)
    }

    /// The new stream's key. `None` if the windows are too wide to share.
    pub fn open(&mut self) -> Option<usize> {
        if !self.streams.is_empty() {
            self.is_contended = true;
            self.take(cost(self.streams() + 1, self.size)).then_some(())?;
        }
        Some(self.streams.insert(NARROW))
    }

    pub fn want(&mut self, key: usize, size: u32) {
        self.streams[key] = size;
    }

    pub fn close(&mut self, key: usize) {
        self.streams.remove(key);
        self.keep(cost(self.streams(), self.size));
    }

    /// Call when a stream's reader has had all that was buffered.
    pub fn drained(&mut self) {
        if self.streams() == 1 {
            self.keep(0);
        }
    }

    /// Calls `announce` if the size should change, and returns whether that has agreed to tell the origin.
    ///
    /// Windows shrink only with no stream open, since what is on its way cannot be called back. They stay wide from
    /// one lone stream to the next, which saves each a round trip.
    pub fn adjust(&mut self, announce: impl FnOnce(u32) -> bool) -> bool {
        let wanted = self.streams.iter().map(|(_, &wanted)| wanted).max().unwrap_or(NARROW);
        let size = match self.streams() {
            0 if self.is_contended => NARROW,
            0 | 1 => wanted.max(self.size),
            streams => {
                let size = u64::from(wanted).min(u64::from(NARROW) + self.share() / streams as u64) as u32;
                let is_worth_a_frame = size > self.size && (size == wanted || size >= self.size / 2 * 3);
                if is_worth_a_frame && self.take(cost(streams, size)) { size } else { self.size }
            }
        };
        let has_changed = size != self.size && announce(size);
        if has_changed {
            self.size = size;
        }
        self.is_contended &= self.streams() > 0 || self.size > NARROW;
        has_changed
    }

    /// The most that one connection may take: half of what the others have left, so that the next gets some too.
    fn share(&self) -> u64 {
        (self.room.0.load(Relaxed) + self.taken) / 2
    }

    fn take(&mut self, total: u64) -> bool {
        let more = total.saturating_sub(self.taken);
        let fits = more == 0
            || (total <= self.share()
                && self.room.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(more)).is_ok());
        self.taken += if fits { more } else { 0 };
        fits
    }

    fn keep(&mut self, most: u64) {
        if self.taken > most {
            self.room.0.fetch_add(std::mem::replace(&mut self.taken, most) - most, Relaxed);
        }
    }
}

fn cost(streams: usize, size: u32) -> u64 {
    streams as u64 * u64::from(size - NARROW)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u32 = 1 << 20;

    fn settled(windows: &mut Windows) -> u32 {
        windows.adjust(|_| true);
        windows.size
    }

    #[test]
    fn a_window_is_wanted_for_all_of_a_stated_length_and_ahead_of_an_unknown_one() {
        assert_eq!([0, 3 << 20, u64::MAX].map(|length| wanted(Some(length), 0)), [NARROW, 4 * MIB, WIDEST]);
        assert_eq!([1000, 64 << 10, u64::MAX].map(|received| wanted(None, received)), [NARROW, MIB, WIDEST]);
    }

    #[test]
    fn a_lone_stream_is_wide_for_nothing_until_another_has_tried_to_join() {
        let mut windows = Windows::new(Room::new(0));
        let first = windows.open().unwrap();
        windows.want(first, WIDEST);
        assert_eq!(settled(&mut windows), WIDEST);
        windows.close(first);
        assert_eq!(settled(&mut windows), WIDEST);
        let second = windows.open().unwrap();
        assert_eq!((windows.open(), settled(&mut windows)), (None, WIDEST));
        windows.close(second);
        assert_eq!(settled(&mut windows), NARROW);
    }

    #[test]
    fn shared_windows_never_outgrow_the_room_and_give_it_all_back() {
        let (mut random, room) = (fastrand::Rng::with_seed(1), Room::new(u64::from(16 * MIB)));
        let mut connections = [(); 8].map(|()| (Windows::new(room.clone()), Vec::new()));
        let mut most = 0;
        for _ in 0..20_000 {
            let (windows, keys) = &mut connections[random.usize(..8)];
            match random.u8(..5) {
                0 => keys.extend(windows.open()),
                1 if !keys.is_empty() => windows.close(keys.swap_remove(random.usize(..keys.len()))),
                2 if !keys.is_empty() => windows.want(keys[0], wanted(Some(1 << random.u8(..30)), 0)),
                3 => windows.drained(),
                _ => _ = windows.adjust(|_| random.bool()),
            }
            let shared = connections.iter().filter(|(windows, _)| windows.streams() > 1);
            most = most.max(shared.map(|(windows, _)| cost(windows.streams(), windows.size)).sum());
        }
        assert!((8 * MIB..=16 * MIB).contains(&(most as u32)), "{most}");
        for (windows, keys) in &mut connections {
            keys.iter().for_each(|&key| windows.close(key));
        }
        assert_eq!(room.0.load(Relaxed), u64::from(16 * MIB));
    }
}
