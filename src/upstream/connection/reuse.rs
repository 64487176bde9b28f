//! Whether a connection may be used again, and which idle ones are too many. It does no I/O.

use std::net::SocketAddr;
use std::time::Duration;

use http::HeaderMap;

use crate::semantics::fields::{members, number, split_at};

/// After this long in silence, a connection is checked as it is used.
pub(super) const CHECKED_AFTER: Duration = Duration::from_secs(1);
/// After this long, it is not trusted with a request that cannot be sent again. That costs a round trip or two, so it
/// is longer, but less than the 5 s at which many origins close an idle connection.
pub(super) const DOUBTED_AFTER: Duration = Duration::from_secs(4);
/// How often the name is asked about, for a connection in use.
const NAME_HOLDS: Duration = Duration::from_secs(1);
/// Only one client connection can use a connection that it has logged in, and that has probably closed by now.
const OWNED_IDLE: Duration = Duration::from_secs(120);

/// What a connection must meet to be used now.
pub(in crate::upstream) struct Terms<F> {
    pub now: Duration,
    pub generation: u64,
    pub max_age: Option<Duration>,
    /// Whether the origin's name no longer leads to an address.
    pub has_moved: F,
}

/// What decides who may use a connection, and until when.
#[derive(Clone, Copy)]
pub(in crate::upstream) struct Facts {
    pub loopback: bool,
    /// Its address has passed the destination rules, which the operator's own origins are spared.
    pub is_vetted: bool,
    /// The client connection whose credentials have authenticated this one. No other may use it.
    pub owner: Option<u64>,
    pub address: Option<SocketAddr>,
    /// Of the settings whose rules vetted it.
    pub generation: u64,
    pub opened: Duration,
    pub name_checked: Duration,
    pub idle_limit: Option<Duration>,
}

impl Facts {
    pub(super) fn meet(&mut self, terms: &Terms<impl Fn(SocketAddr) -> bool>, idle_since: Option<Duration>) -> bool {
        let since = |then: Duration| terms.now.saturating_sub(then);
        if since(self.name_checked) >= NAME_HOLDS {
            if self.address.is_some_and(&terms.has_moved) {
                return false;
            }
            self.name_checked = terms.now;
        }
        let idle_limit = self.idle_limit.or(self.owner.map(|_| OWNED_IDLE));
        self.generation >= terms.generation
            && terms.max_age.is_none_or(|age| since(self.opened) < age)
            && idle_limit.zip(idle_since).is_none_or(|(limit, idle)| since(idle) < limit)
    }

    /// Takes the origin's `Keep-Alive: timeout`, less a margin so that no request crosses its close.
    pub fn hear(&mut self, answer: &HeaderMap) {
        let timeout = members(answer, "keep-alive").find_map(|member| match split_at(member, b'=') {
            (name, Some(seconds)) if name.eq_ignore_ascii_case(b"timeout") => number(seconds),
            _ => None,
        });
        self.idle_limit =
            timeout.map(Duration::from_secs).map(|stated| stated - Duration::from_secs(1).min(stated / 2));
    }
}

/// A bound on idle connections. It spares those that were used within `grace`.
#[derive(Clone, Copy)]
pub(in crate::upstream) struct IdleBound {
    pub most: usize,
    pub grace: Duration,
}

impl IdleBound {
    /// Given since when each is idle: those idle since the time returned, or longer, must close.
    pub fn cutoff(self, idle_since: &mut [Duration], now: Duration) -> Option<Duration> {
        idle_since.sort_unstable_by(|a, b| b.cmp(a));
        Some(now.checked_sub(self.grace)?.min(*idle_since.get(self.most)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_oldest_beyond_a_bound_are_closed_and_none_within_its_grace() {
        let cutoff = |most, grace| {
            let bound = IdleBound { most, grace: Duration::from_secs(grace) };
            bound.cutoff(&mut [10, 90, 50].map(Duration::from_secs), Duration::from_secs(100)).map(|at| at.as_secs())
        };
        assert_eq!([cutoff(3, 0), cutoff(1, 0), cutoff(0, 30), cutoff(0, 101)], [None, Some(50), Some(70), None]);
    }

    #[test]
    fn a_connection_is_retired_a_second_after_its_name_has_moved_and_not_for_its_age() {
        let (address, opened) = (Some(([192, 0, 2, 1], 80).into()), Duration::ZERO);
        let mut facts = Facts {
            loopback: false,
            is_vetted: true,
            owner: None,
            address,
            generation: 0,
            opened,
            name_checked: opened,
            idle_limit: None,
        };
        let verdicts = [(9_000_000, false), (9_000_500, true), (9_001_000, true)].map(|(millis, moved)| {
            let terms =
                Terms { now: Duration::from_millis(millis), generation: 0, max_age: None, has_moved: |_| moved };
            facts.meet(&terms, Some(opened))
        });
        assert_eq!(verdicts, [true, true, false]);
    }
}
