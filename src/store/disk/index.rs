//! What is on disk or on its way there, at the same few bytes of memory for each object. It holds no keys and no
//! tags, only a hash and a sketch: a file's own record settles whether it is the one that was wanted.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use hashbrown::HashTable;
use smallvec::SmallVec;

use super::files::directory::{Directory, Name, PLACES, SHARDS};
use super::files::format::Record;
use crate::policy::{self, Handle, Policy};
use crate::semantics::{NotStored, Variant};
use crate::store::budget::{Budget, Charge, Usage};
use crate::store::key;
use crate::store::object::{Object, hash_key};
use crate::store::policy_state::{PolicyState, Resident};
use crate::store::purge::bans::Ban;
use crate::store::purge::sketch::Sketch;
use crate::support::clock::{Clock, Timestamp};

/// What a name takes in its folder, with the slack that folders keep.
const DIRECTORY_ENTRY: u64 = 64;
const SECTOR: u64 = 512;
/// Its sectors can be counted in 32 bits.
pub(super) const LARGEST_BODY: u64 = 1 << 40;
const MOST_INVALIDATIONS: usize = 1024;
/// To move this many entries would hold the lock for most of a second. Their addresses take no memory until they are used.
const MOST_EXPECTED: u64 = 1 << 24;
/// An entry with its share of the tables and the policy, and what a derived key adds to that.
const OBJECT_BYTES: usize = 200;
const DERIVED_BYTES: usize = 70;
const NEVER: u32 = u32::MAX;
/// The keys are spread over this many tables, so that none takes long to grow.
const TABLES: usize = 256;

/// Which copy of which variant.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Identity {
    /// The hash of its URL without the scheme.
    place: u64,
    pub key: u64,
    pub variant: u32,
    pub serial: u64,
}

impl Identity {
    pub fn of(object: &Object) -> Self {
        let (place, variant) = (hash_key(key::place_of(&object.key)), fingerprint(&object.description.variant));
        Self { place, key: object.key_hash(), variant, serial: object.serial }
    }
}

/// Those of a URL's keys that are not derived.
pub(super) fn key_hashes(place: &str) -> [u64; 4] {
    key::keys_of(place).map(|key| hash_key(&key))
}

pub(super) fn fingerprint(variant: &Variant) -> u32 {
    let mut bytes = Vec::new();
    variant.encode(&mut bytes);
    crc32fast::hash(&bytes)
}

pub(super) struct Entry {
    key: u64,
    /// That of its response, or zero if an earlier run stored it.
    pub serial: u64,
    pub sketch: Sketch,
    sectors: u32,
    /// In seconds since 1970.
    useless_from: u32,
    pub variant: u32,
    place: u8,
    /// It is no longer served, and waits for the writer to remove its file.
    is_gone: Cell<bool>,
    is_personal: bool,
    /// It has been hit during this run.
    is_reused: Cell<bool>,
}

impl Entry {
    /// `bytes` is its [`footprint`](Index::footprint).
    pub fn new(name: Name, record: &Record, serial: u64, bytes: u64) -> Self {
        let description = &record.description;
        let in_seconds = |time: Timestamp| u32::try_from((time.0.max(0) as u64).div_ceil(1000)).ok();
        Self {
            key: name.key,
            serial,
            sketch: Sketch::of(&record.key, &description.tags),
            sectors: (bytes / SECTOR).try_into().unwrap_or(u32::MAX),
            useless_from: description.freshness.useless_from().and_then(in_seconds).unwrap_or(NEVER),
            variant: fingerprint(&description.variant),
            place: name.place,
            is_gone: Cell::new(false),
            is_personal: description.variant.is_personal(),
            is_reused: Cell::new(false),
        }
    }

    pub fn name(&self) -> Name {
        Name { key: self.key, place: self.place }
    }

    pub fn is_gone(&self) -> bool {
        self.is_gone.get()
    }

    /// What it takes from the budget.
    fn bytes(&self) -> u64 {
        u64::from(self.sectors) * SECTOR + DIRECTORY_ENTRY
    }
}

impl Resident for Entry {
    fn useless_from(&self) -> Option<Timestamp> {
        (self.useless_from != NEVER).then(|| Timestamp::from_seconds(self.useless_from.into()))
    }
}

/// The ways to an entry.
struct Tables {
    by_key: Box<[HashTable<Handle>]>,
    /// The entries with derived keys, by the hash of their URL without the scheme, and the other way round.
    derived: BTreeSet<(u64, Handle)>,
    places: BTreeSet<(Handle, u64)>,
}

pub(super) struct Index {
    pub policy_state: PolicyState<Entry>,
    tables: Tables,
    /// The writes that are queued and still wanted, by the hash of their URL without the scheme.
    expected: HashMap<u64, SmallVec<[Identity; 1]>>,
    /// The entries whose files are to be removed.
    gone: Vec<Handle>,
    /// The invalidations since there last were none. If the disk stalls, the journal is to have them.
    pub invalidations: Vec<Arc<Ban>>,
    budget: Arc<Budget>,
    /// The room of all residents together, and of the folders.
    held: Charge,
    block_size: u64,
}

impl Index {
    pub fn new(policy: Box<dyn Policy>, capacity: u64, directory: &Directory, clock: Clock) -> Self {
        let (budget, block_size) = (Budget::new(capacity), directory.block_size().next_multiple_of(SECTOR));
        // A block for each folder, the marker and the journal.
        let fixed = ((SHARDS as u64 + 4) * block_size.min(4096)).min(capacity);
        let held = budget.try_take(fixed).unwrap_or_else(|| budget.nothing());
        let by_key = (0..TABLES).map(|_| HashTable::new()).collect();
        let mut policy_state = PolicyState::new(policy, clock);
        policy_state.ledger.expect((capacity / block_size).min(MOST_EXPECTED) as usize);
        Self {
            policy_state,
            tables: Tables { by_key, derived: BTreeSet::new(), places: BTreeSet::new() },
            expected: HashMap::default(),
            gone: Vec::new(),
            invalidations: Vec::new(),
            budget,
            held,
            block_size,
        }
    }

    /// What a file of `size` bytes takes from the budget.
    pub fn footprint(&self, size: u64) -> u64 {
        size.next_multiple_of(self.block_size) + DIRECTORY_ENTRY
    }

    pub fn usage(&self) -> Usage {
        Usage {
            objects: self.policy_state.ledger.len() as u64,
            bytes: self.budget.used(),
            capacity_bytes: self.budget.capacity(),
        }
    }

    /// The memory that it may take. That of an object which has left is kept for the next.
    pub fn memory_bytes(&self) -> u64 {
        (self.policy_state.ledger.slots() * OBJECT_BYTES + self.tables.derived.len() * DERIVED_BYTES) as u64
    }

    pub fn variants(&self, key: u64) -> impl Iterator<Item = (Handle, &Entry)> {
        let handles = self.tables.by_key[table_of(key)].iter_hash(key);
        let entries = handles.filter_map(|&handle| Some((handle, self.policy_state.ledger.get(handle)?)));
        entries.filter(move |(_, entry)| entry.key == key)
    }

    /// The variants that may be served.
    pub fn copies(&self, key: u64) -> impl Iterator<Item = &Entry> {
        self.variants(key).map(|(_, entry)| entry).filter(|entry| !entry.is_gone())
    }

    /// All that belongs to the URL `place`, which has no scheme.
    pub fn within(&self, place: &str) -> Vec<Handle> {
        let (hash, keys) = (hash_key(place), key_hashes(place).into_iter());
        let derived = self.tables.derived.range((hash, Handle::FIRST)..).take_while(|entry| entry.0 == hash);
        keys.flat_map(|key| self.variants(key)).map(|(handle, _)| handle).chain(derived.map(|entry| entry.1)).collect()
    }

    /// How many objects of that URL are stored or on their way. With `forget`, none of them is from now on.
    pub fn count_within(&mut self, place: &str, forget: bool) -> u64 {
        let (hash, mut stored) = (hash_key(place), self.within(place));
        stored.retain(|&handle| self.policy_state.ledger.get(handle).is_some_and(|entry| !entry.is_gone()));
        let count = stored.len() + self.expected.get(&hash).map_or(0, SmallVec::len);
        if forget {
            self.expected.remove(&hash);
            stored.into_iter().for_each(|handle| _ = self.mark_gone(handle));
        }
        count as u64
    }

    pub fn find(&self, name: Name) -> Option<(Handle, &Entry)> {
        self.variants(name.key).find(|(_, entry)| entry.place == name.place)
    }

    /// A free place among a key's variants. Failing that, the oldest one's, but one visitor's variants go before
    /// public ones, and those without a hit before the rest.
    pub fn place_for(&self, key: u64) -> Name {
        let worth = |&place: &u8| {
            let (_, entry) = self.find(Name { key, place })?;
            Some((!entry.is_gone(), !entry.is_personal, entry.is_reused.get(), entry.serial))
        };
        let is_first = self.variants(key).next().is_none();
        Name { key, place: if is_first { 0 } else { (0..PLACES).min_by_key(worth).unwrap_or(0) } }
    }

    pub fn touch(&mut self, key: u64, variant: &Variant, now: Duration) {
        let wanted = (!variant.suits_all()).then(|| fingerprint(variant));
        let found = self.variants(key).find(|(_, entry)| wanted.is_none_or(|wanted| entry.variant == wanted));
        if let Some((handle, entry)) = found {
            entry.is_reused.set(true);
            self.policy_state.ledger.hit(handle, now);
        }
    }

    /// Call before a write is queued. It is made only if nothing has taken the object away since.
    pub fn expect(&mut self, identity: Identity) {
        self.expected.entry(identity.place).or_default().push(identity);
    }

    pub fn is_expected(&self, identity: Identity) -> bool {
        self.expected.get(&identity.place).is_some_and(|all| all.contains(&identity))
    }

    /// Call when a write has ended, in whatever way.
    pub fn stop_expecting(&mut self, identity: Identity) {
        self.cancel(identity.place, |other| *other == identity);
    }

    /// Takes away that copy, and any older one of its variant. True if that leaves a file to remove.
    pub fn forget(&mut self, Identity { place, key, variant, serial }: Identity) -> bool {
        self.cancel(place, |other| (other.key, other.variant) == (key, variant) && other.serial <= serial);
        let older = self.variants(key).filter(|(_, entry)| entry.variant == variant && entry.serial <= serial);
        let older: SmallVec<[_; 1]> = older.map(|(handle, _)| handle).collect();
        older.into_iter().filter(|&handle| self.mark_gone(handle)).count() > 0
    }

    /// Keeps an entry's file from being read again. False if that has been done.
    pub fn mark_gone(&mut self, handle: Handle) -> bool {
        let is_news = self.policy_state.ledger.get(handle).is_some_and(|entry| !entry.is_gone.replace(true));
        self.gone.extend(is_news.then_some(handle));
        is_news
    }

    pub fn has_gone(&self) -> bool {
        !self.gone.is_empty()
    }

    pub fn note_invalidation(&mut self, ban: Arc<Ban>) {
        self.invalidations.extend((self.invalidations.len() < MOST_INVALIDATIONS).then_some(ban));
    }

    /// The next file that is to be removed.
    pub fn next_gone(&mut self) -> Option<Name> {
        let next = std::iter::from_fn(|| self.gone.pop()).find_map(|handle| self.policy_state.ledger.get(handle));
        next.map(Entry::name).or_else(|| {
            self.gone.shrink_to(1024);
            self.invalidations.clear();
            None
        })
    }

    fn cancel(&mut self, place: u64, is_unwanted: impl Fn(&Identity) -> bool) {
        if let Some(mut all) = self.expected.remove(&place) {
            all.retain(|identity| !is_unwanted(identity));
            self.expected.extend((!all.is_empty()).then_some((place, all)));
        }
    }

    pub fn no_charge(&self) -> Charge {
        self.budget.nothing()
    }

    pub fn take_free(&self, bytes: u64) -> Option<Charge> {
        self.budget.try_take(bytes)
    }

    /// The files named in `victims` must be removed before the room is used.
    pub fn reserve(
        &mut self,
        bytes: u64,
        newcomer: &policy::Object,
        victims: &mut Vec<Name>,
    ) -> Result<Charge, NotStored> {
        let Self { policy_state, tables, budget, held, .. } = self;
        policy_state.make_room(budget, bytes, newcomer, |handle, victim, _| {
            victims.push(victim.name());
            tables.remove(handle, &victim);
            held.release(victim.bytes());
        })
    }

    /// Picks victims of `bytes` together, or all that there are, however much of the budget is free.
    pub fn evict(&mut self, bytes: u64, newcomer: &policy::Object, victims: &mut Vec<Name>) -> Result<(), NotStored> {
        let _free = self.take_free(self.budget.free());
        self.reserve(bytes.min(self.policy_state.ledger.evictable_bytes()), newcomer, victims).map(drop)
    }

    /// `room` covers the entry's bytes. Any more is given back.
    pub fn insert(&mut self, entry: Entry, key: &str, policy_object: &policy::Object, mut room: Charge) -> Handle {
        let (hash, size) = (entry.key, entry.bytes());
        self.held.absorb(room.split(size));
        let handle = self.policy_state.insert(&policy::Object { size, ..*policy_object }, |_| entry);
        let hash_of = |&other: &Handle| self.policy_state.ledger.get(other).map_or(0, |entry| entry.key);
        self.tables.by_key[table_of(hash)].insert_unique(hash, handle, hash_of);
        if key::is_derived(key) {
            let place = hash_key(key::place_of(key));
            self.tables.derived.insert((place, handle));
            self.tables.places.insert((handle, place));
        }
        handle
    }

    /// Notes a file's new record, which is no shorter than the old. False if there is no room for it.
    pub fn update(&mut self, entry: Entry) -> bool {
        let Some((handle, old)) = self.find(entry.name()) else { return false };
        let Some(more) = self.take_free(entry.bytes().saturating_sub(old.bytes())) else { return false };
        let entry =
            Entry { serial: old.serial, is_gone: old.is_gone.clone(), is_reused: old.is_reused.clone(), ..entry };
        self.held.absorb(more);
        self.policy_state.replace(handle, entry.bytes(), entry);
        true
    }

    pub fn remove(&mut self, name: Name) {
        if let Some(handle) = self.find(name).map(|(handle, _)| handle)
            && let Some(entry) = self.policy_state.remove(handle)
        {
            self.tables.remove(handle, &entry);
            self.held.release(entry.bytes());
        }
    }
}

impl Tables {
    fn remove(&mut self, handle: Handle, entry: &Entry) {
        if let Ok(found) = self.by_key[table_of(entry.key)].find_entry(entry.key, |&other| other == handle) {
            found.remove();
        }
        if let Some(&(_, place)) = self.places.range((handle, 0)..=(handle, u64::MAX)).next() {
            self.places.remove(&(handle, place));
            self.derived.remove(&(place, handle));
        }
    }
}

/// By bits that a table does not use itself.
fn table_of(key: u64) -> usize {
    (key >> 40) as usize % TABLES
}

const _: () = assert!(size_of::<Option<Entry>>() <= 64, "the figure for each object on disk rests on this");
