//! How much of an origin each client has asked for and had, while a queue stands.
//!
//! Clients form a tree, from wide networks down to one program at one address. Two are compared where their branches
//! part, so more addresses in one network, or more names at one address, gain nothing against anyone outside it.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The turns that are remembered, and for how long.
const MOST_TURNS: usize = 256;
const MEMORY: Duration = Duration::from_secs(30);
/// So many past turns weigh as much as one waiting fetch. A visitor's few then weigh nothing.
const TURNS_FOR_ONE: u32 = 4;
/// How many of a sender's groups are made of addresses alone.
const BY_ADDRESS: usize = 3;

/// Who a fetch is for: the ever narrower groups that its client belongs to. The default is one client for all.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Sender([u64; BY_ADDRESS + 1]);

impl Sender {
    /// `agent` tells apart the clients that share an address.
    pub fn new(address: IpAddr, agent: &[u8]) -> Self {
        let (bits, host_bits) = match address.to_canonical() {
            IpAddr::V4(v4) => (v4.to_ipv6_mapped().to_bits(), [16, 8, 0]),
            // One subscriber has a whole /64.
            IpAddr::V6(v6) => (v6.to_bits(), [96, 80, 64]),
        };
        let block = |host_bits: u64| xxh3_64_with_seed(&(bits >> host_bits).to_le_bytes(), host_bits);
        let [wide, narrow, subscriber] = host_bits.map(block);
        Self([wide, narrow, subscriber, xxh3_64_with_seed(agent, block(0))])
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Share {
    waiting: u32,
    turns: u32,
}

/// It has a few entries for each waiting fetch and each remembered turn, and no others.
#[derive(Default)]
pub(super) struct Shares {
    groups: HashMap<u64, Share>,
    turns: VecDeque<(Duration, Sender)>,
}

impl Shares {
    pub fn note_waiting(&mut self, sender: Sender) {
        self.change(sender, |share| share.waiting += 1);
    }

    pub fn note_left(&mut self, sender: Sender) {
        self.change(sender, |share| share.waiting -= 1);
    }

    pub fn note_turn(&mut self, sender: Sender, now: Duration) {
        self.change(sender, |share| *share = Share { waiting: share.waiting - 1, turns: share.turns + 1 });
        self.turns.push_back((now, sender));
    }

    pub fn forget_old_turns(&mut self, now: Duration) {
        while let Some(&(at, sender)) = self.turns.front()
            && (self.turns.len() > MOST_TURNS || now > at.saturating_add(MEMORY))
        {
            self.turns.pop_front();
            self.change(sender, |share| share.turns -= 1);
        }
    }

    /// How many times as much `one` has of the origin as `other`. Both are waiting.
    pub fn ratio(&self, one: Sender, other: Sender) -> f64 {
        let weight = |share: Share| f64::from(share.waiting.max(share.turns / TURNS_FOR_ONE).max(1));
        self.where_they_part(&one.0, &other.0).map_or(1.0, |[one, other]| weight(one) / weight(other))
    }

    /// How many fetches are waiting for each, unless they share an address. Many people may have the same browser, so
    /// its name is no ground for refusing anyone.
    pub fn waiting(&self, one: Sender, other: Sender) -> Option<[u32; 2]> {
        Some(self.where_they_part(&one.0[..BY_ADDRESS], &other.0)?.map(|share| share.waiting))
    }

    fn where_they_part(&self, one: &[u64], other: &[u64]) -> Option<[Share; 2]> {
        let (one, other) = one.iter().zip(other).find(|(one, other)| one != other)?;
        Some([one, other].map(|group| self.groups.get(group).copied().unwrap_or_default()))
    }

    fn change(&mut self, sender: Sender, change: impl Fn(&mut Share)) {
        for group in sender.0 {
            let mut entry = match self.groups.entry(group) {
                Entry::Occupied(entry) => entry,
                Entry::Vacant(entry) => entry.insert_entry(Share::default()),
            };
            change(entry.get_mut());
            if *entry.get() == Share::default() {
                entry.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_addresses_leave_nothing_behind() {
        let mut shares = Shares::default();
        for number in 0..10_000_u32 {
            let sender = Sender::new(IpAddr::V4((number << 16).into()), b"");
            shares.note_waiting(sender);
            shares.forget_old_turns(Duration::ZERO);
            if number % 2 == 0 { shares.note_turn(sender, Duration::ZERO) } else { shares.note_left(sender) }
        }
        assert_eq!(shares.groups.len(), 4 * MOST_TURNS);
        shares.forget_old_turns(2 * MEMORY);
        assert!(shares.groups.is_empty());
    }
}
