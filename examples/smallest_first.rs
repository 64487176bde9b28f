//! An eviction policy written outside the crate, in both the simulator and the server.
//!
//! ```sh
//! cargo run --example smallest_first -- simulate generate:zipf --policy smallest-first,lru
//! cargo run --example smallest_first -- serve --policy smallest-first
//! ```
//!
//! To embed instead of taking over the command line, give the same catalog to
//! `tenure::Server::builder(settings).policies(…)` or to `tenure::sim::Trace::replay`.

use std::collections::{BTreeSet, HashMap};
use std::process::ExitCode;
use std::time::Duration;

use tenure::policy::{Catalog, Object, Policy, Shortage, Slot};

/// Keeps small objects, by always evicting the largest.
#[derive(Default)]
struct SmallestFirst {
    by_size: BTreeSet<(u64, Slot)>,
    sizes: HashMap<Slot, u64>,
}

impl Policy for SmallestFirst {
    fn insert(&mut self, slot: Slot, object: &Object, _now: Duration) {
        self.by_size.insert((object.size, slot));
        self.sizes.insert(slot, object.size);
    }

    fn hit(&mut self, _slot: Slot, _now: Duration) {}

    fn remove(&mut self, slot: Slot) {
        if let Some(size) = self.sizes.remove(&slot) {
            self.by_size.remove(&(size, slot));
        }
    }

    fn evict(&mut self, shortage: &Shortage<'_>) -> Option<Slot> {
        let &(_, largest) = self.by_size.iter().rev().find(|&&(_, slot)| !shortage.is_pinned(slot))?;
        self.remove(largest);
        Some(largest)
    }
}

fn main() -> ExitCode {
    tenure::main(Catalog::default().with("smallest-first", |_| SmallestFirst::default()))
}
