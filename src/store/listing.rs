//! Lists and describes what is stored, for the admin API.

use std::sync::Arc;
use std::time::Duration;

use super::Store;
use super::budget::Usage;
use super::object::{Description, Object};
use super::purge::target::Target;
use crate::policy::Differences;

/// A page ends after looking at this many objects, even if few of them matched.
const MOST_EXAMINED: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Tier {
    Memory,
    Disk,
}

impl Tier {
    pub fn label(self) -> &'static str {
        if self == Self::Memory { "memory" } else { "disk" }
    }
}

/// An object without its body.
pub(crate) struct Listing {
    pub key: String,
    pub tier: Tier,
    pub length: u64,
    pub fetch_time: Duration,
    pub description: Description,
    /// Since it came into memory.
    pub hits: u32,
}

impl Listing {
    fn of(object: &Arc<Object>) -> Self {
        let (key, length, description) = (object.key.to_string(), object.arrived(), object.description.clone());
        Self { key, tier: Tier::Memory, length, fetch_time: object.fetch_time(), description, hits: object.hits() }
    }
}

impl Store {
    pub fn usage(&self) -> Vec<(Tier, Usage)> {
        [(Tier::Memory, self.memory.usage())]
            .into_iter()
            .chain(self.disk.iter().map(|disk| (Tier::Disk, disk.usage())))
            .collect()
    }

    /// The objects in memory that have saved the most, most first.
    pub fn most_valuable(&self) -> Vec<Listing> {
        self.memory.lock().leaders().map(|object| Listing::of(&object)).collect()
    }

    /// What other policies or sizes would have saved, and the tier that this is about.
    pub fn estimates(&self) -> Option<(Tier, Differences)> {
        self.memory.lock().statistics().estimates()
    }

    /// Whether the disk tier has yet to read all that it held at the start.
    pub fn is_scanning(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_scanning())
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_stalled())
    }

    /// Up to `limit` objects that `target` covers, from position `first`, and where the next page starts.
    /// It blocks on the disk.
    pub fn list(&self, tier: Tier, target: &Target, first: usize, limit: usize) -> (Vec<Listing>, Option<usize>) {
        let wanted = |listing: &Listing| target.covers(&listing.key, &listing.description.tags);
        match (tier, &self.disk) {
            (Tier::Memory, _) => {
                let batch: Vec<_> = self.memory.lock().starting_at(first).take(MOST_EXAMINED + 1).collect();
                paginate(batch, limit, |object| Some(Listing::of(&object?)).filter(wanted))
            }
            (Tier::Disk, Some(disk)) => paginate(disk.candidates_from(first, MOST_EXAMINED + 1), limit, |name| {
                disk.describe(name).filter(wanted)
            }),
            (Tier::Disk, None) => (Vec::new(), None),
        }
    }

    /// Every variant of one URL in each tier. It blocks on the disk.
    pub fn inspect(&self, key: &str) -> Vec<Listing> {
        let mut found = self.memory.find(key, |variants| variants.iter().map(Listing::of).collect::<Vec<_>>());
        if let Some(disk) = &self.disk {
            found.extend(
                disk.candidates(key)
                    .into_iter()
                    .filter_map(|name| disk.describe(name))
                    .filter(|listing| listing.key == key),
            );
        }
        found
    }
}

fn paginate<T>(
    batch: Vec<(usize, T)>,
    limit: usize,
    pick: impl Fn(T) -> Option<Listing>,
) -> (Vec<Listing>, Option<usize>) {
    let mut page = Vec::new();
    for (examined, (position, candidate)) in batch.into_iter().enumerate() {
        if page.len() == limit || examined == MOST_EXAMINED {
            return (page, Some(position));
        }
        page.extend(pick(candidate));
    }
    (page, None)
}
