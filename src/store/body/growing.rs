//! A body that one writer appends to while any number of followers read it at their own pace.
//!
//! Bytes are copied into exact-size blocks, each of which carries its charge for as long as anyone
//! holds a slice of it. Followers share full blocks and copy from the unfinished one. Blocks that
//! have been written to disk are let go, and followers that lag read them from there.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use slab::Slab;
use smallvec::SmallVec;

use super::block::{BLOCK, Buffer};
use super::file::BodyFile;
use crate::store::budget::Charge;
use crate::support::failure::{Cause, Failure};

pub(in crate::store) enum Piece {
    /// As far as one block goes.
    Bytes(Bytes),
    /// With how much of the block may be read.
    InFile(Arc<BodyFile>, usize),
    /// With the reason, if it has come too soon.
    End(Option<Failure>),
}

#[derive(Debug)]
pub(in crate::store) struct Growing {
    length: Option<u64>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    blocks: VecDeque<Bytes>,
    /// How many blocks have been let go from the front.
    discarded: u64,
    /// The file that holds the first of them, and how many.
    spill: Option<(Arc<BodyFile>, u64)>,
    tail: Buffer,
    written: u64,
    /// What followers may read. The last bytes are held back until the body is in the store, so
    /// that a client who has them all finds it there.
    visible: u64,
    /// The fetch time, or why the rest will never come.
    end: Option<Result<Duration, Failure>>,
    followers: Slab<Place>,
    writer: Option<Waker>,
}

#[derive(Debug, Default)]
struct Place {
    position: u64,
    cut_off: bool,
    waker: Option<Waker>,
}

impl State {
    fn reveal(&mut self) {
        self.visible = self.written;
        self.followers.iter_mut().filter_map(|(_, place)| place.waker.take()).for_each(Waker::wake);
    }

    fn wake_writer(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.wake();
        }
    }

    fn freeze_tail(&mut self, credit: &mut Charge) {
        self.blocks.push_back(std::mem::take(&mut self.tail).freeze(credit));
    }
}

/// The memory that a body of no stated length takes once `written` bytes have come.
pub(in crate::store) fn footprint_so_far(written: u64) -> u64 {
    match written % BLOCK {
        0 => written,
        tail => written - tail + tail.next_power_of_two(),
    }
}

impl Growing {
    pub fn new(length: Option<u64>) -> Arc<Self> {
        Arc::new(Self { length, state: Mutex::default() })
    }

    pub fn length(&self) -> Option<u64> {
        self.length
    }

    pub fn arrived(&self) -> u64 {
        self.state.lock().written
    }

    pub fn follow(self: &Arc<Self>) -> Option<Follower> {
        let mut state = self.state.lock();
        let intact =
            state.discarded == state.spill.as_ref().map_or(0, |spill| spill.1) && !matches!(state.end, Some(Err(_)));
        intact.then(|| Follower { growing: self.clone(), place: state.followers.insert(Place::default()) })
    }

    /// Each block that this fills takes its charge from `credit`.
    pub fn append(&self, mut data: &[u8], credit: &mut Charge) {
        let mut state = self.state.lock();
        while !data.is_empty() {
            let held = state.tail.len();
            let (piece, rest) = data.split_at(data.len().min(BLOCK as usize - held));
            let filled = held + piece.len();
            let capacity = match self.length {
                Some(length) => length.saturating_sub(state.written - held as u64).min(BLOCK) as usize,
                None => filled.next_power_of_two(),
            };
            state.tail.extend(piece, capacity);
            state.written += piece.len() as u64;
            if filled as u64 == BLOCK {
                state.freeze_tail(credit);
            }
            data = rest;
        }
        if Some(state.written) != self.length {
            state.reveal();
        }
    }

    /// The whole body, once all of it has been appended and none discarded.
    pub fn freeze(&self, credit: &mut Charge) -> SmallVec<[Bytes; 1]> {
        let mut state = self.state.lock();
        if !state.tail.is_empty() {
            state.freeze_tail(credit);
        }
        state.blocks.iter().cloned().collect()
    }

    pub fn has_full_block(&self) -> bool {
        !self.state.lock().blocks.is_empty()
    }

    /// The finished blocks that are still in memory.
    pub fn blocks(&self) -> Vec<Bytes> {
        self.state.lock().blocks.iter().cloned().collect()
    }

    /// Lets go of the first `count` of them, which can now be read from `file`.
    pub fn spilled(&self, file: Arc<BodyFile>, count: usize) {
        let mut state = self.state.lock();
        state.blocks.drain(..count);
        state.discarded += count as u64;
        state.spill = Some((file, state.discarded));
    }

    pub fn is_followed(&self) -> bool {
        !self.state.lock().followers.is_empty()
    }

    /// How much the fastest follower has yet to read of what has arrived.
    pub fn backlog(&self) -> Option<u64> {
        let state = self.state.lock();
        state.followers.iter().map(|(_, place)| state.written.saturating_sub(place.position)).min()
    }

    /// Stops holding blocks for the follower that is furthest behind, unless it is the only one.
    pub fn cut_off_slowest(&self) {
        let mut state = self.state.lock();
        let mut reading: Vec<_> =
            state.followers.iter_mut().map(|(_, place)| place).filter(|place| !place.cut_off).collect();
        reading.sort_by_key(|place| place.position);
        if let [slowest, _, ..] = &mut reading[..] {
            slowest.cut_off = true;
        }
    }

    /// Only the first ending counts.
    pub fn end(&self, ending: impl FnOnce() -> Result<Duration, Failure>) {
        let mut state = self.state.lock();
        if state.end.is_none() {
            state.end = Some(ending());
            state.reveal();
        }
    }

    /// Fails it, unless it has more than one follower. None can join between the two.
    pub fn give_up_if_alone(&self) -> bool {
        let mut state = self.state.lock();
        let is_alone = state.followers.len() <= 1;
        if is_alone {
            state.end = Some(Err(Failure::given_up()));
            state.reveal();
        }
        is_alone
    }

    /// For a body that will not be stored: lets go of what every follower has read, then waits until
    /// the fastest wants more and the slowest is within `lag` bytes. False if all have left.
    pub fn poll_demand(&self, lag: u64, cx: &mut Context<'_>) -> Poll<bool> {
        let mut state = self.state.lock();
        let positions = || state.followers.iter().filter(|(_, place)| !place.cut_off).map(|(_, place)| place.position);
        let (Some(slowest), Some(fastest)) = (positions().min(), positions().max()) else {
            return Poll::Ready(false);
        };
        while state.discarded < slowest / BLOCK && state.blocks.pop_front().is_some() {
            state.discarded += 1;
        }
        if state.written.saturating_sub(fastest) <= BLOCK && state.written.saturating_sub(slowest) <= lag.max(BLOCK) {
            return Poll::Ready(true);
        }
        state.writer = Some(cx.waker().clone());
        Poll::Pending
    }
}

pub(in crate::store) struct Follower {
    growing: Arc<Growing>,
    place: usize,
}

impl Follower {
    pub fn poll_at(&self, position: u64, cx: &mut Context<'_>) -> Poll<Piece> {
        let mut state = self.growing.state.lock();
        let (number, offset) = (position / BLOCK, (position % BLOCK) as usize);
        let end = (offset as u64 + state.visible.saturating_sub(position)).min(BLOCK) as usize;
        state.followers[self.place].position = position + (end - offset) as u64;
        state.wake_writer();
        Poll::Ready(match (number.checked_sub(state.discarded), &state.spill, &state.end) {
            (_, _, Some(ending)) if end == offset => Piece::End(ending.clone().err()),
            _ if end == offset => {
                state.followers[self.place].waker = Some(cx.waker().clone());
                return Poll::Pending;
            }
            (None, Some((file, spilled)), _) if number < *spilled => Piece::InFile(file.clone(), end - offset),
            (Some(held), ..) => Piece::Bytes(match state.blocks.get(held as usize) {
                Some(block) => block.slice(offset..end),
                None => Bytes::copy_from_slice(&state.tail[offset..end]),
            }),
            (None, ..) => Piece::End(Some(
                Cause::RequestTimeout.because("this client fell too far behind others on a shared download"),
            )),
        })
    }

    pub fn is_cut_off(&self) -> bool {
        self.growing.state.lock().followers[self.place].cut_off
    }

    /// The body's length and fetch time, or its failure, once it has ended.
    pub fn ending(&self) -> Option<Result<(u64, Duration), Failure>> {
        let state = self.growing.state.lock();
        Some(state.end.clone()?.map(|took| (state.written, took)))
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut state = self.growing.state.lock();
        state.followers.remove(self.place);
        state.wake_writer();
    }
}
