//! A table of fixed size whose entries lapse. When a bucket is full, the entry nearest to lapsing makes way,
//! so no traffic can make it grow.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::OnceLock;
use std::time::Duration;

use parking_lot::Mutex;

const WAYS: usize = 4;

#[derive(Clone, Copy)]
struct Entry<V> {
    /// The hash of its key. The hasher is keyed, so clients cannot make two keys collide.
    id: u64,
    /// In seconds of uptime.
    until: u32,
    value: V,
}

type Bucket<V> = Mutex<[Option<Entry<V>>; WAYS]>;

pub(crate) struct Expiring<V> {
    /// Allocated by the first insertion.
    buckets: OnceLock<Box<[Bucket<V>]>>,
    capacity: usize,
    hasher: RandomState,
}

impl<V: Copy> Expiring<V> {
    pub fn new(capacity: usize) -> Self {
        Self { buckets: OnceLock::new(), capacity, hasher: RandomState::new() }
    }

    pub fn get(&self, key: impl Hash, now: Duration) -> Option<V> {
        let buckets = self.buckets.get()?;
        let id = self.hasher.hash_one(key);
        let entry = buckets[id as usize % buckets.len()].lock().into_iter().flatten().find(|entry| entry.id == id)?;
        (now.as_secs() < entry.until.into()).then_some(entry.value)
    }

    pub fn insert(&self, key: impl Hash, value: V, until: Duration) {
        let Ok(()) = self.update(key, |_| Ok::<_, Infallible>((value, until)));
    }

    /// In one step. `change` is shown the last value, which may have lapsed, and gives the next and when that lapses.
    pub fn update<E>(
        &self,
        key: impl Hash,
        change: impl FnOnce(Option<V>) -> Result<(V, Duration), E>,
    ) -> Result<(), E> {
        let buckets =
            self.buckets.get_or_init(|| (0..self.capacity.div_ceil(WAYS)).map(|_| Mutex::new([None; WAYS])).collect());
        let id = self.hasher.hash_one(key);
        let mut bucket = buckets[id as usize % buckets.len()].lock();
        let place =
            bucket.iter_mut().min_by_key(|place| place.map_or((true, 0), |entry| (entry.id != id, entry.until)));
        if let Some(place) = place {
            let (value, until) = change(place.filter(|entry| entry.id == id).map(|entry| entry.value))?;
            *place = Some(Entry { id, until: until.as_secs() as u32, value });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_lapse_and_a_flood_of_brief_ones_leaves_a_lasting_one() {
        let (table, at) = (Expiring::new(8), Duration::from_secs);
        table.insert("lasting", 1, at(50));
        table.insert("lasting", 2, at(100));
        (0..1000).for_each(|key| table.insert(key, 0, at(10)));
        assert_eq!([99, 100].map(|now| table.get("lasting", at(now))), [Some(2), None]);
        assert_eq!((0..1000).filter(|key| table.get(key, at(0)).is_some()).count(), 7);
    }
}
