//! The objects in memory, by key.
//!
//! A sharded map would have every hit on one hot key take the same shard's lock. So each thread keeps
//! what it found lately under a lock of its own, and a change to a key clears it from them all.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::store::object::Object;

const RECENT_KEYS: usize = 64;
/// Enough that none takes long to grow.
const SHARDS: usize = 256;

/// The objects under one key, newest first. It stands for that key, which spares the map a copy.
#[derive(Clone)]
enum Variants {
    One(Arc<Object>),
    Several(Arc<[Arc<Object>]>),
}

impl Variants {
    fn all(&self) -> &[Arc<Object>] {
        match self {
            Self::One(only) => std::slice::from_ref(only),
            Self::Several(all) => all,
        }
    }

    fn key(&self) -> &str {
        &self.all()[0].key
    }
}

impl Borrow<str> for Variants {
    fn borrow(&self) -> &str {
        self.key()
    }
}

impl Hash for Variants {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key().hash(hasher);
    }
}

impl PartialEq for Variants {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Variants {}

#[repr(align(128))]
struct Recent(Mutex<[Option<Variants>; RECENT_KEYS]>);

pub(in crate::store) struct Index {
    shared: DashMap<Variants, (), RandomState>,
    recent: ThreadLocal<Recent>,
}

impl Default for Index {
    fn default() -> Self {
        Self {
            shared: DashMap::with_hasher_and_shard_amount(RandomState::default(), SHARDS),
            recent: ThreadLocal::new(),
        }
    }
}

impl Index {
    /// Shows `pick` the variants of `key`, newest first. It must not use the index itself.
    pub fn find<R>(&self, key: &str, pick: impl FnOnce(&[Arc<Object>]) -> R) -> R {
        // Held while the map is read, so that a change cannot slip in before the copy is made.
        let mut recent = self.recent.get_or(|| Recent(Mutex::new([const { None }; RECENT_KEYS]))).0.lock();
        let place = &mut recent[self.place_of(key)];
        if place.as_ref().is_none_or(|variants| variants.key() != key) {
            let Some(found) = self.shared.get(key) else { return pick(&[]) };
            *place = Some(found.key().clone());
        }
        pick(place.as_ref().map_or(&[], Variants::all))
    }

    /// Replaces the variants of `key` in one step. Only one thread at a time may do so.
    pub fn set(&self, key: &str, variants: &[Arc<Object>]) {
        let was_known = match variants {
            [] => self.shared.remove(key).is_some(),
            [only] => self.put(Variants::One(only.clone())),
            several => self.put(Variants::Several(several.into())),
        };
        if was_known {
            let place = self.place_of(key);
            for recent in &self.recent {
                recent.0.lock()[place].take_if(|variants| variants.key() == key);
            }
        }
    }

    fn put(&self, variants: Variants) -> bool {
        match self.shared.entry(variants) {
            Entry::Occupied(known) => {
                known.replace_entry(());
                true
            }
            Entry::Vacant(new) => {
                new.insert(());
                false
            }
        }
    }

    fn place_of(&self, key: &str) -> usize {
        self.shared.hasher().hash_one(key) as usize % RECENT_KEYS
    }

    /// Locks the shard of `key` until the result is dropped.
    #[cfg(test)]
    pub fn lock_shard(&self, key: &str) -> impl Sized {
        self.shared.get_mut(key).expect("the key is stored")
    }
}
