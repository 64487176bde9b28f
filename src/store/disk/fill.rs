//! A body that is written to disk as it arrives. Unless it is committed, its file is removed.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Disk;
use super::files::unfinished::Unfinished;
use super::index::Identity;
use super::queue::Job;
use crate::policy;
use crate::semantics::NotStored;
use crate::store::body::file::BodyFile;
use crate::store::budget::Charge;
use crate::store::object::Object;

/// A disk that keeps a fetch waiting for longer than this is done without.
const TIME_LIMIT: Duration = Duration::from_secs(5);
/// Evictions for a long body are made this much at a time as it arrives, so that none of them takes long.
const MOST_EVICTED: u64 = 16 << 20;

pub(in crate::store) struct DiskFill {
    disk: Disk,
    length: Option<u64>,
    file: Option<Unfinished>,
    room: Option<Charge>,
}

impl Disk {
    pub fn disk_fill(&self, length: Option<u64>) -> Result<DiskFill, NotStored> {
        match length {
            Some(length) if length > self.max_object() => Err(NotStored::TooLarge),
            _ if !self.state.takes_writes() => Err(NotStored::Disk),
            _ => Ok(DiskFill { disk: self.clone(), length, file: None, room: None }),
        }
    }

    async fn in_time<T>(&self, waiting: impl Future<Output = T>) -> Option<T> {
        self.watch().unless_stalled(tokio::time::timeout(TIME_LIMIT, waiting)).await?.ok()
    }
}

impl DiskFill {
    /// Writes blocks, taking room as needed, and returns the file that they can now be read from.
    pub async fn append(
        &mut self,
        blocks: Vec<Bytes>,
        policy_object: policy::Object,
    ) -> Result<Arc<BodyFile>, NotStored> {
        let written = self.file.as_ref().map_or(0, |file| file.body.length());
        let adding = blocks.iter().map(|block| block.len() as u64).sum::<u64>();
        let needed = self.length.unwrap_or(written + adding);
        if needed > self.disk.max_object() {
            return Err(NotStored::TooLarge);
        }
        self.reserve(written + adding, needed, policy_object).await?;
        // The file travels in a fill of its own, whose drop does not block wherever it happens.
        let mut moved = Self { disk: self.disk.clone(), file: self.file.take(), room: self.room.take(), ..*self };
        let writing = self.disk.watch().spawn(move || {
            let (state, is_unsized, file) = (&moved.disk.state, moved.length.is_none(), &mut moved.file);
            let evict = |shortage| {
                // As with the budget, what may yet turn out too large must not flush the disk.
                if is_unsized && needed > state.attainable_bytes().saturating_add(written) / 8 {
                    return Err(NotStored::NoRoom);
                }
                let (reply, evicted) = mpsc::channel();
                state.queue.push(Job::Evict(shortage, policy_object, reply));
                evicted.recv_timeout(TIME_LIMIT).unwrap_or(Err(NotStored::Disk))
            };
            state.check_fit(needed.saturating_sub(written))?;
            state.write_with_room(adding, evict, || Unfinished::extend(file, state, written, &blocks))?;
            Ok(moved)
        });
        *self = self.disk.in_time(writing).await.flatten().ok_or(NotStored::Disk)??;
        self.file.as_ref().map(|file| file.body.clone()).ok_or(NotStored::Disk)
    }

    /// Queues the finished body for its place. The future ends once it can be found there.
    pub fn commit(mut self, object: Object) -> impl Future<Output = ()> {
        let (done, committed) = oneshot::channel();
        if let (Some(file), Some(room)) = (self.file.take(), self.room.take()) {
            self.disk.state.index.lock().expect(Identity::of(&object));
            self.disk.state.queue.push(Job::Adopt { object: Box::new(object), file, room, done });
        }
        async move { _ = self.disk.in_time(committed).await }
    }

    /// Takes room for at least `length` bytes of a body that is known to need `whole`.
    async fn reserve(&mut self, length: u64, whole: u64, newcomer: policy::Object) -> Result<(), NotStored> {
        let bytes = {
            let index = self.disk.state.index.lock();
            let room = self.room.get_or_insert_with(|| index.no_charge());
            if index.footprint(length) <= room.bytes() {
                return Ok(());
            }
            let (missing, usage) = (index.footprint(whole) - room.bytes(), index.usage());
            if let Some(free) = index.take_free(missing) {
                room.absorb(free);
                return Ok(());
            }
            let attainable = usage.capacity_bytes - usage.bytes + index.policy_state.ledger.evictable_bytes();
            // One of no stated length may yet turn out too large, so it must not flush the disk on its way through.
            if missing > attainable || (self.length.is_none() && index.footprint(whole) > usage.capacity_bytes / 8) {
                return Err(NotStored::NoRoom);
            }
            missing.min(index.footprint(length) - room.bytes() + MOST_EVICTED)
        };
        let (reply, reserved) = oneshot::channel();
        self.disk.state.queue.push(Job::Reserve { bytes, newcomer, reply });
        let more = self.disk.in_time(reserved).await.and_then(Result::ok).ok_or(NotStored::Disk)??;
        self.room.iter_mut().zip([more]).for_each(|(room, more)| room.absorb(more));
        Ok(())
    }
}

impl Drop for DiskFill {
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            self.disk.state.queue.push(Job::Discard(file, self.room.take()));
        }
    }
}
