//! The bounded reordering window (Feder et al., "Combining Request Scheduling with Web Caching").
//!
//! Requests are numbered as they arrive. With a reach of `r`, request `j` never leaves before a
//! waiting request `i` when `j - i >= r`, so fewer than `r` requests ever overtake any one.
//! Within that bound, clients get fair [`shares`].
//! Everything here is pure: time is an argument.

mod admission;
mod capacity;
mod estimate;
mod overload;
mod scheduler;
mod shares;

#[cfg(test)]
mod crawlers;
#[cfg(test)]
mod model;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::num::NonZeroU32;

pub(crate) use admission::{Admission, Grant, Limit, RECLAIM_EVERY};
pub(crate) use capacity::{Change, Ending};
pub(crate) use estimate::{FetchTimes, UrlGroups};
pub(crate) use scheduler::Batch;
pub(crate) use shares::Sender;

/// A request's number in order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(pub u64);

impl Ticket {
    /// That of a request which never enters the window.
    const NONE: Self = Self(u64::MAX);
}

pub(crate) struct Window<T> {
    reach: u64,
    arrivals: u64,
    waiting: BTreeMap<Ticket, T>,
}

impl<T> Window<T> {
    pub fn new(reach: NonZeroU32) -> Self {
        Self { reach: reach.get().into(), arrivals: 0, waiting: BTreeMap::new() }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    pub fn push(&mut self, request: T) -> Ticket {
        let ticket = self.number();
        self.waiting.insert(ticket, request);
        ticket
    }

    /// Numbers an arrival without queueing it.
    pub fn number(&mut self) -> Ticket {
        self.arrivals += 1;
        Ticket(self.arrivals - 1)
    }

    /// The requests that may leave now, oldest first.
    pub fn eligible(&self) -> impl Iterator<Item = (Ticket, &T)> {
        self.eligible_from(Ticket(0))
    }

    pub fn eligible_from(&self, first: Ticket) -> impl Iterator<Item = (Ticket, &T)> {
        let end = self.end();
        self.waiting.range(first.min(end)..end).map(|(&ticket, request)| (ticket, request))
    }

    /// The requests that would become eligible if the oldest left.
    pub fn blocked_by_oldest(&self) -> impl Iterator<Item = &T> {
        let new_end = self.waiting.keys().nth(1).map_or(self.end(), |next| Ticket(next.0 + self.reach));
        self.waiting.range(self.end()..new_end).map(|(_, request)| request)
    }

    /// A waiting request, unless it is eligible.
    pub fn beyond_reach(&self, ticket: Ticket) -> Option<&T> {
        self.waiting.get(&ticket).filter(|_| ticket >= self.end())
    }

    /// Whether the next arrival would be eligible at once.
    pub fn has_room(&self) -> bool {
        self.arrivals < self.end().0
    }

    pub fn take(&mut self, ticket: Ticket) -> Option<T> {
        self.waiting.remove(&ticket)
    }

    fn end(&self) -> Ticket {
        Ticket(self.waiting.keys().next().map_or(self.arrivals, |oldest| oldest.0) + self.reach)
    }
}
