//! An evicted object on its way to another node's store.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};

use super::fill::Fill;
use super::fill::permit::FillPermit;
use super::object::{Description, Object};
use super::{Store, key};
use crate::semantics::Audience;
use crate::support::clock::Clock;

/// Handovers are outside the budget, so only small objects are sent.
pub(crate) const LARGEST_HANDOVER: usize = 1 << 20;

/// Told the key of each evicted object that is worth saving, and how to pack it. The memory tier is locked.
pub(crate) type EvictionListener = Box<dyn Fn(&str, &dyn Fn() -> Handover) + Send + Sync>;

/// The fetch time, the description and the body. Its age counts from a time of day, as steady time is each node's own.
pub(crate) struct Handover(pub Bytes);

impl Handover {
    /// One without a hit knows nothing that its homes did not know when they let it go.
    pub(super) fn is_worth_sending(object: &Object) -> bool {
        // A part is of no use without the rest, and what needs authorising stays where it was authorised.
        let stands_alone = !object.is_outline() && key::url_of(&object.key) == &*object.key;
        stands_alone
            && object.hits() > 0
            && !object.description.audience.is_within(Audience::LOOPBACK)
            && object.bytes() <= LARGEST_HANDOVER as u64
    }

    pub(super) fn of(object: &Object, clock: &Clock) -> Self {
        let mut out = Vec::with_capacity(object.bytes() as usize);
        out.put_u32(object.fetch_micros);
        let mut description = object.description.clone();
        description.freshness.born = description.freshness.born.plus_millis(clock.ahead());
        description.encode(&mut out);
        object.content.blocks().iter().for_each(|block| out.put_slice(block));
        Self(out.into())
    }

    pub async fn unpack(self, permit: FillPermit, level: u8, weight: f32, clock: &Clock) -> Option<()> {
        let mut rest = &self.0[..];
        let took = Duration::from_micros(rest.try_get_u32().ok()?.into());
        let mut description = Description { level, weight, ..Description::decode(&mut rest)? };
        description.freshness.born = description.freshness.born.plus_millis(-clock.ahead());
        let (mut fill, _) = Fill::start(permit, description, Some(rest.len() as u64), took).ok()?;
        fill.append(rest, took).await.continue_value()?;
        fill.finish(took).await;
        Some(())
    }
}

impl Store {
    /// A node with a disk tier keeps what it evicts from memory, so it has nothing to tell.
    pub fn on_eviction(&self, listener: EvictionListener) {
        if self.disk.is_none() {
            let _ = self.memory.eviction_listener.set(listener);
        }
    }

    pub fn holds(&self, key: &str) -> bool {
        self.memory.find(key, |variants| !variants.is_empty()) || self.has_on_disk(key)
    }

    /// The right to store `key`, unless a copy is here or on its way.
    pub fn permit_if_absent(self: &Arc<Self>, key: &str) -> Option<FillPermit> {
        let entry = self.pending_fetches.entry(key);
        let is_absent = matches!(entry, dashmap::Entry::Vacant(_)) && !self.holds(key);
        is_absent.then(|| FillPermit::unshared(self, entry))
    }
}
