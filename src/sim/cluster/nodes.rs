//! The schemes in which each node runs an eviction policy of its own.

use std::time::Duration;

use foldhash::HashMap;

use super::tree::{Homes, Tree};
use super::{Ask, Bill, Scheme};
use crate::policy::{Object, Policy, SparseCache};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cooperation {
    /// No node knows of another.
    Isolated,
    /// Each key has one home in the whole cluster, and no other copy.
    Flat,
    /// What the proxy does.
    Hierarchical,
}

pub(super) struct Nodes<'a> {
    tree: &'a Tree,
    cooperation: Cooperation,
    caches: Vec<SparseCache>,
    homes: Homes,
    /// The copies that have had a hit, by node and object.
    proven: HashMap<(usize, u32), Object>,
}

impl<'a> Nodes<'a> {
    pub fn new(tree: &'a Tree, cooperation: Cooperation, policies: Vec<Box<dyn Policy>>, capacity: u64) -> Self {
        let caches = policies.into_iter().map(|policy| SparseCache::sparse(policy, capacity));
        Self { tree, cooperation, caches: caches.collect(), homes: Homes::default(), proven: HashMap::default() }
    }

    fn next_home(&mut self, key: u64, node: usize) -> Option<(usize, usize)> {
        (self.cooperation == Cooperation::Hierarchical).then(|| self.homes.next(self.tree, key, node)).flatten()
    }

    /// Asks `node`, which asks further homes in turn. `travelled` is the distance that the request has come.
    fn obtain(&mut self, node: usize, ask: &Ask, travelled: f64, bill: &mut Bill) {
        if self.caches[node].hit(ask.number, ask.now) {
            self.proven.insert((node, ask.number), ask.object);
            return bill.found(self.tree.level_between(ask.node, node), travelled);
        }
        let cost = match self.next_home(ask.object.key, node) {
            Some((home, level)) => {
                self.obtain(home, ask, travelled + self.tree.distance(level), bill);
                self.tree.distance(level).min(ask.object.cost)
            }
            None => {
                bill.fetched(ask.object.cost, travelled);
                ask.object.cost
            }
        };
        self.store(node, ask.number, Object { cost, ..ask.object }, ask.now, bill);
    }

    fn store(&mut self, node: usize, number: u32, object: Object, now: Duration, bill: &mut Bill) {
        let level = self.next_home(object.key, node).map_or(self.tree.top(), |(_, level)| level - 1) as u8;
        let mut victims = Vec::new();
        self.caches[node].store_noting(number, &Object { level, ..object }, now, |victim| victims.push(victim));
        for victim in victims {
            // A copy without a hit knows nothing that the homes did not know when they let the object go.
            if let Some(object) = self.proven.remove(&(node, victim))
                && let Some((home, level)) = self.next_home(object.key, node)
                && !self.is_held_from(home, victim, object.key)
            {
                bill.moved(self.tree.distance(level));
                self.store(home, victim, object, now, bill);
            }
        }
    }

    fn is_held_from(&mut self, node: usize, number: u32, key: u64) -> bool {
        self.holds(node, number)
            || self.next_home(key, node).is_some_and(|(home, _)| self.is_held_from(home, number, key))
    }
}

impl Scheme for Nodes<'_> {
    fn serve(&mut self, ask: &Ask, bill: &mut Bill) {
        let first = match self.cooperation {
            Cooperation::Flat => self.homes.of(self.tree, ask.object.key, self.tree.top(), ask.node),
            _ => ask.node,
        };
        self.obtain(first, ask, self.tree.distance(self.tree.level_between(ask.node, first)), bill);
    }

    fn holds(&self, node: usize, number: u32) -> bool {
        self.caches[node].holds(number)
    }

    fn holds_anywhere(&self, number: u32) -> bool {
        self.caches.iter().any(|cache| cache.holds(number))
    }
}
