//! A body that is written to disk as it arrives. Unless it is committed, its file is removed.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::oneshot;

use super::Disk;
use super::files::unfinished::Unfinished;
use super::job::Job;
use crate::policy;
use crate::semantics::NotStored;
use crate::store::body::file::BodyFile;
use crate::store::budget::Charge;
use crate::store::object::Object;

/// A disk that keeps a fetch waiting for longer than this is done without.
const TIME_LIMIT: Duration = Duration::from_secs(5);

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
            _ if self.state.is_backing_off() => Err(NotStored::Disk),
            _ => Ok(DiskFill { disk: self.clone(), length, file: None, room: None }),
        }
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
        self.reserve(needed, policy_object).await?;
        let (disk, mut file, is_unsized) = (self.disk.clone(), self.file.take(), self.length.is_none());
        let writing = tokio::task::spawn_blocking(move || {
            let state = &disk.state;
            let evict = |shortage| {
                // As with the budget, what may yet turn out too large must not flush the disk.
                if is_unsized && needed > state.attainable_bytes().saturating_add(written) / 8 {
                    return Err(NotStored::NoRoom);
                }
                let (reply, evicted) = mpsc::channel();
                disk.send(Job::Evict(shortage, policy_object, reply));
                evicted.recv_timeout(TIME_LIMIT).unwrap_or(Err(NotStored::Disk))
            };
            state.check_fit(needed.saturating_sub(written))?;
            state.write_with_room(adding, evict, || Unfinished::extend(&mut file, state, written, &blocks))?;
            file.ok_or(NotStored::Disk)
        });
        let file =
            tokio::time::timeout(TIME_LIMIT, writing).await.ok().and_then(Result::ok).ok_or(NotStored::Disk)??;
        Ok(self.file.insert(file).body.clone())
    }

    /// Queues the finished body for its place. The future ends once it can be found there.
    pub fn commit(mut self, object: Object) -> impl Future<Output = ()> {
        let (done, committed) = oneshot::channel();
        if let (Some(file), Some(room)) = (self.file.take(), self.room.take()) {
            self.disk.send(Job::Adopt { object: Box::new(object), file, room, done });
        }
        async { drop(tokio::time::timeout(TIME_LIMIT, committed).await) }
    }

    async fn reserve(&mut self, length: u64, newcomer: policy::Object) -> Result<(), NotStored> {
        let (needed, capacity) = {
            let index = self.disk.state.index.lock();
            self.room.get_or_insert_with(|| index.no_charge());
            (index.footprint(length), index.usage().capacity_bytes)
        };
        let bytes = needed.saturating_sub(self.room.as_ref().map_or(0, Charge::bytes));
        if bytes == 0 {
            return Ok(());
        }
        // Until the scan has ended, it is not known how much is free.
        let free = (!self.disk.is_scanning()).then(|| self.disk.state.index.lock().take_free(bytes)).flatten();
        let more = match free {
            Some(free) => free,
            // It may yet turn out too large, so it must not flush the disk on its way through.
            None if self.length.is_none() && needed > capacity / 8 && !self.disk.is_scanning() => {
                return Err(NotStored::NoRoom);
            }
            None => {
                let (reply, reserved) = oneshot::channel();
                self.disk.send(Job::Reserve { bytes, newcomer, reply });
                tokio::time::timeout(TIME_LIMIT, reserved).await.ok().and_then(Result::ok).ok_or(NotStored::Disk)??
            }
        };
        self.room.iter_mut().zip([more]).for_each(|(room, more)| room.absorb(more));
        Ok(())
    }
}

impl Drop for DiskFill {
    fn drop(&mut self) {
        if let Some(file) = self.file.take() {
            self.disk.send(Job::Discard(file, self.room.take()));
        }
    }
}
