//! Brings an object back from disk for a request that memory could not answer.

use std::sync::Arc;

use super::query::Query;
use crate::store::Store;
use crate::store::body::Content;
use crate::store::body::block::{BLOCK, Buffer};
use crate::store::fill::permit::FillPermit;
use crate::store::object::Object;
use crate::telemetry::Count;

/// An object from disk, fresh or not. While this is held, a purge of it will be noticed.
pub(crate) struct DiskCopy {
    pub object: Arc<Object>,
    watch: FillPermit,
}

impl DiskCopy {
    pub(super) fn unless_purged(&self) -> Option<Arc<Object>> {
        (!self.watch.pending.is_void_for(&self.object.description)).then(|| self.object.clone())
    }
}

impl Store {
    /// It becomes resident if the policy will have it. Otherwise its body is read from the file.
    pub async fn read_from_disk(self: &Arc<Self>, query: &Query<'_>) -> Option<DiskCopy> {
        let disk = self.disk.as_ref().filter(|_| self.find(query).is_none())?;
        let entry = self.pending_fetches.entry(query.key);
        // One copy in memory is enough, however many ask at once.
        let is_first = matches!(entry, dashmap::Entry::Vacant(_));
        let watch = FillPermit::unshared(self, entry);
        let (record, file) = disk.load(query).await?;
        let (content, as_of) = (Content::File(file.clone()), watch.pending.serial.into());
        let on_disk =
            Object { as_of, ..Object::new(query.key, record.serial, record.description, content, record.fetch_time) };

        let (length, bytes) = (on_disk.arrived(), on_disk.bytes());
        let policy_object = self.policy_input.of(query.key, &on_disk.description, bytes, record.fetch_time);
        let room =
            (is_first && length <= self.max_object).then(|| self.memory.reserve(bytes, &policy_object).ok()).flatten();
        let object = match room {
            None if length > BLOCK => Arc::new(on_disk),
            room => {
                let (has_room, mut credit) = (room.is_some(), room.unwrap_or_else(|| self.memory.no_charge()));
                let freeze = |block: Buffer| block.freeze(&mut credit);
                let blocks = disk.watch().unless_stalled(file.read_all()).await?.ok()?;
                let whole = Object { content: Content::of(blocks.into_iter().map(freeze)), ..on_disk };
                let mut residents =
                    has_room.then(|| self.memory.lock()).filter(|_| !watch.pending.is_void_for(&whole.description));
                let copy = || whole.with_description(whole.description.clone());
                residents
                    .as_mut()
                    .and_then(|residents| residents.insert(copy(), credit, &policy_object, None))
                    .unwrap_or_else(|| Arc::new(whole))
            }
        };
        self.metrics.add(Count::DiskReads, 1);
        Some(DiskCopy { object, watch })
    }
}
