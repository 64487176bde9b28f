//! Divides a cluster node's store among the levels, with a policy for each.
//!
//! A segment may use room that the others leave idle. When room is short, the one furthest over its share gives way.

use std::time::Duration;

use super::{Object, Policy, Shortage, Slot, cell};

struct Segment {
    policy: Box<dyn Policy>,
    share: f64,
    bytes: u64,
}

pub(crate) struct Segmented {
    segments: Vec<Segment>,
    /// Each resident's segment and size.
    residents: Vec<(usize, u64)>,
}

impl Segmented {
    /// One policy for all levels if there are no `shares`. `make` is given the part of the store that a policy has.
    pub fn or_whole<E>(shares: &[f64], make: impl Fn(f64) -> Result<Box<dyn Policy>, E>) -> Result<Box<dyn Policy>, E> {
        let total: f64 = shares.iter().sum();
        if total <= 0.0 {
            return make(1.0);
        }
        let segment = |share: f64| Ok(Segment { policy: make(share)?, share, bytes: 0 });
        let segments = shares.iter().map(|share| segment(share / total)).collect::<Result<_, E>>()?;
        Ok(Box::new(Self { segments, residents: Vec::new() }))
    }

    fn release(&mut self, slot: Slot) -> &mut Segment {
        let (level, size) = self.residents[slot.index()];
        self.segments[level].bytes -= size;
        &mut self.segments[level]
    }
}

impl Policy for Segmented {
    fn insert(&mut self, slot: Slot, object: &Object, now: Duration) {
        let level = usize::from(object.level).min(self.segments.len() - 1);
        *cell(&mut self.residents, slot) = (level, object.size);
        self.segments[level].bytes += object.size;
        self.segments[level].policy.insert(slot, object, now);
    }

    fn hit(&mut self, slot: Slot, now: Duration) {
        self.segments[self.residents[slot.index()].0].policy.hit(slot, now);
    }

    fn remove(&mut self, slot: Slot) {
        self.release(slot).policy.remove(slot);
    }

    fn evict(&mut self, shortage: &Shortage<'_>) -> Option<Slot> {
        let fullness = |segment: &Segment| segment.bytes as f64 / segment.share.max(1e-12);
        let mut order: Vec<_> = self.segments.iter_mut().collect();
        order.sort_by(|a, b| fullness(b).total_cmp(&fullness(a)));
        let slot = order.into_iter().find_map(|segment| segment.policy.evict(shortage))?;
        self.release(slot);
        Some(slot)
    }

    fn side_table_bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.policy.side_table_bytes()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{Ledger, Lru};

    #[test]
    fn under_pressure_each_level_keeps_its_share() {
        let policy = Segmented::or_whole(&[1.0, 3.0], |_| Ok::<Box<dyn Policy>, ()>(Box::new(Lru::default())));
        let mut ledger = Ledger::new(policy.unwrap());
        for key in 0..1000 {
            let object = Object { level: (key % 10 == 0).into(), ..Object::new(key, 1, 1.0) };
            ledger.insert(&object, object.level, Duration::ZERO);
            while ledger.bytes() > 40 {
                ledger.evict(&object, 1, Duration::ZERO);
            }
        }
        assert_eq!(ledger.from(0).filter(|&(_, &level)| level == 1).count(), 30);
    }
}
