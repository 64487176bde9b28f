//! Landlord (Young, "On-Line File Caching", Figure 1).
//!
//! The paper gives each object credit equal to its cost, and charges all objects rent by the byte
//! until one runs out. Here the rent charged so far is one number, and each object has a deadline:
//! the rent at which its credit, `(deadline - rent) * size`, reaches zero. Evicting the earliest
//! deadline and raising the rent to it is the same algorithm, without touching every object.

use std::time::Duration;

use super::heap::Heap;
use super::{Object, Policy, Shortage, Slot, cell};

#[derive(Default)]
pub(crate) struct Landlord {
    rent: f64,
    deadlines: Heap,
    densities: Vec<f64>,
}

impl Policy for Landlord {
    fn insert(&mut self, slot: Slot, object: &Object, _: Duration) {
        *cell(&mut self.densities, slot) = object.density();
        self.deadlines.insert(slot, self.rent + object.density());
    }

    fn hit(&mut self, slot: Slot, _: Duration) {
        self.deadlines.raise(slot, self.rent + self.densities[slot.index()]);
    }

    fn remove(&mut self, slot: Slot) {
        self.deadlines.remove(slot);
    }

    fn evict(&mut self, shortage: &Shortage<'_>) -> Option<Slot> {
        let (slot, deadline) = self.deadlines.pop(shortage)?;
        // An object that was pinned may have outstayed its deadline.
        self.rent = self.rent.max(deadline);
        Some(slot)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::{Handle, Ledger};
    use crate::testing::seeded;

    /// Figure 1, line by line, in whole numbers. Of the files with no credit left, line 5 evicts the
    /// least recently used. Costs are scaled by `SCALE`, so that every division is exact.
    #[derive(Default)]
    struct FigureOne {
        /// Least recently used first.
        cache: Vec<File>,
    }

    struct File {
        name: usize,
        size: u64,
        credit: u64,
    }

    /// The least common multiple of 1 to 16.
    const SCALE: u64 = 720_720;

    impl FigureOne {
        fn request(&mut self, g: usize, size: u64, cost: u64, k: u64) -> Vec<usize> {
            let mut evicted = Vec::new();
            if let Some(at) = self.cache.iter().position(|f| f.name == g) {
                self.cache.remove(at);
            }
            while self.cache.iter().map(|f| f.size).sum::<u64>() + size > k {
                let delta = self.cache.iter().map(|f| f.credit / f.size).min().unwrap();
                self.cache.iter_mut().for_each(|f| f.credit -= delta * f.size);
                let broke = self.cache.iter().position(|f| f.credit == 0).unwrap();
                evicted.push(self.cache.remove(broke).name);
            }
            self.cache.push(File { name: g, size, credit: cost * SCALE });
            evicted
        }
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn evicts_exactly_as_figure_one_does(
            files in prop::collection::vec((1..=16_u64, 0..40_u64), 2..60),
            requests in prop::collection::vec(any::<prop::sample::Index>(), 1..400),
            capacity in 16..200_u64,
        ) {
            let mut paper = FigureOne::default();
            let mut ledger = Ledger::new(Box::new(Landlord::default()));
            let mut handles: Vec<Option<Handle>> = vec![None; files.len()];
            for request in requests {
                let name = request.index(files.len());
                let (size, cost) = files[name];
                let mut evicted = Vec::new();
                if !handles[name].is_some_and(|handle| ledger.hit(handle, Duration::ZERO)) {
                    let object = Object::new(name as u64, size, (cost * SCALE) as f64);
                    while ledger.bytes() + size > capacity {
                        evicted.push(ledger.evict(&object, 1, Duration::ZERO).unwrap());
                    }
                    handles[name] = Some(ledger.insert(&object, name, Duration::ZERO));
                }
                prop_assert_eq!(evicted, paper.request(name, size, cost, capacity));
            }
        }
    }
}
