//! All that decides when one origin's fetches leave: the scheduler, and under an automatic limit the capacity
//! controller and the bound on waiting. The proxy and the simulator both drive this.

use std::num::NonZeroU32;
use std::time::Duration;

use super::Ticket;
use super::capacity::{Change, Controller, Ending, Sent};
use super::estimate::UrlGroups;
use super::overload::Overload;
use super::scheduler::{Batch, Scheduler};
use super::shares::Sender;

/// How often expired leases are looked for.
pub(crate) const RECLAIM_EVERY: Duration = Duration::from_millis(50);
/// How long a body may hold one of a fixed number of slots once its head has come.
const BODY_LEASE: Duration = Duration::from_secs(1);
/// The lease of a fetch that is expected to outlast an ordinary one, and so is likely a long poll.
const LONG_POLL_LEASE: Duration = Duration::from_millis(50);

/// How many fetches an origin may have under way.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Limit {
    Auto,
    Fixed(NonZeroU32),
}

/// The right to send one fetch.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub ticket: Ticket,
    sent: Option<Sent>,
    arrived: Duration,
}

impl Grant {
    /// Times the fetch from `now`.
    pub fn restart(&mut self, now: Duration) {
        self.sent.iter_mut().for_each(|sent| sent.at = now);
    }
}

struct Waiting<B> {
    batch: B,
    groups: UrlGroups,
    since: Duration,
}

impl<B: Batch> Batch for Waiting<B> {
    fn waiters(&self) -> u32 {
        self.batch.waiters()
    }

    fn expected_time(&self) -> Duration {
        self.batch.expected_time()
    }

    fn sender(&self) -> Sender {
        self.batch.sender()
    }
}

#[derive(Default)]
struct Auto {
    controller: Controller,
    overload: Overload,
    /// The latest batch that another client's crowd has kept out of the window.
    crowded_out: Option<Ticket>,
}

pub(crate) struct Admission<B> {
    scheduler: Scheduler<Waiting<B>>,
    auto: Option<Box<Auto>>,
    lease: Duration,
    next_reclaim: Duration,
}

impl<B: Batch> Admission<B> {
    pub fn new(reach: NonZeroU32, limit: Limit, lease: Duration) -> Self {
        let (slots, auto) = match limit {
            Limit::Auto => (NonZeroU32::MAX, Some(Box::default())),
            Limit::Fixed(slots) => (slots, None),
        };
        Self { scheduler: Scheduler::new(reach, slots, lease), auto, lease, next_reclaim: Duration::ZERO }
    }

    pub fn waiting(&self) -> usize {
        self.scheduler.waiting()
    }

    pub fn fetching(&self) -> usize {
        self.scheduler.fetching()
    }

    pub fn limit(&self) -> Option<usize> {
        self.auto.as_ref().map_or(Some(self.scheduler.slots()), |auto| auto.controller.limit())
    }

    /// Whether a fetch that nobody has asked for would delay nobody.
    pub fn has_idle_slot(&self) -> bool {
        let most = self.auto.as_ref().map_or(self.scheduler.slots().div_ceil(2), |auto| auto.controller.idle_below());
        self.waiting() == 0 && self.fetching() < most
    }

    pub fn take_change(&mut self) -> Option<Change> {
        self.auto.as_mut()?.controller.take_change()
    }

    /// For a new arrival that need not wait.
    pub fn try_start(&mut self, groups: UrlGroups, expected_time: Duration, now: Duration) -> Option<Grant> {
        self.update(now);
        let needs_slot = self.auto.as_ref().is_none_or(|auto| auto.controller.needs_slot(groups));
        let ticket = if needs_slot { self.scheduler.try_lease(now)? } else { Ticket::NONE };
        Some(self.grant(ticket, groups, expected_time, now))
    }

    pub fn enqueue(&mut self, batch: B, groups: UrlGroups, now: Duration) -> Ticket {
        let ticket = self.scheduler.enqueue(Waiting { batch, groups, since: now });
        if let Some(auto) = self.auto.as_mut().filter(|_| self.scheduler.is_crowded_out(ticket)) {
            auto.crowded_out = Some(ticket);
        }
        ticket
    }

    /// For a full queue. Returns a batch that is to be refused in the place of one from `newcomer`.
    pub fn make_room_for(&mut self, newcomer: Sender) -> Option<B> {
        Some(self.scheduler.withdraw(self.scheduler.heaviest_beside(newcomer)?)?.batch)
    }

    pub fn count_follower(&mut self) {
        self.scheduler.count_follower();
    }

    /// The next batch to leave the queue: with a grant, or without one if it is refused. Call until `None`
    /// after every other change, and now and then while anyone waits.
    pub fn next(&mut self, now: Duration) -> Option<(B, Option<Grant>)> {
        self.update(now);
        let (oldest, waited) =
            self.scheduler.oldest().map(|(ticket, first)| (ticket, now.saturating_sub(first.since)))?;
        if let Some(Auto { controller, overload, crowded_out }) = self.auto.as_deref_mut()
            && controller.limit().is_some()
            && (overload.refuses(waited, self.scheduler.waiting(), controller, now)
                || (crowded_out.is_some_and(|ticket| self.scheduler.is_crowded_out(ticket))
                    && overload.refuses_a_crowd(now)))
        {
            return Some((self.scheduler.withdraw(oldest)?.batch, None));
        }
        let (Waiting { batch, groups, since }, ticket) = self.scheduler.dispatch(now)?;
        let grant = self.grant(ticket, groups, batch.expected_time(), now);
        Some((batch, Some(Grant { arrived: since, ..grant })))
    }

    fn grant(&mut self, ticket: Ticket, groups: UrlGroups, expected_time: Duration, now: Duration) -> Grant {
        let is_long_poll = expected_time >= self.lease
            || self.auto.as_mut().is_some_and(|auto| auto.controller.is_long_poll(groups, now));
        let own_lease = || self.auto.as_ref()?.controller.lease_for(groups);
        if let Some(lease) = is_long_poll.then_some(LONG_POLL_LEASE).or_else(own_lease) {
            self.scheduler.shorten(ticket, now.saturating_add(lease));
        }
        self.update(now);
        Grant {
            ticket,
            arrived: now,
            sent: self.auto.as_ref().map(|auto| auto.controller.sent(groups, !is_long_poll, now)),
        }
    }

    /// Takes a newer estimate for a fetch that has just been granted.
    pub fn expect(&mut self, ticket: Ticket, time: Duration, now: Duration) {
        if time >= self.lease {
            self.shorten(ticket, now + LONG_POLL_LEASE, now);
        }
    }

    /// The head of the answer has come, or never will. Returns whether its slot is to be [`withdrawn`](Self::withdraw)
    /// at the end of the body. An automatic limit does not count bodies, whose pace the network or a client may set.
    pub fn ended(&mut self, grant: Grant, ending: Ending, now: Duration) -> bool {
        let (Some(auto), Some(sent)) = (&mut self.auto, grant.sent) else {
            self.shorten(grant.ticket, now + BODY_LEASE, now);
            return true;
        };
        match ending {
            _ if grant.ticket == Ticket::NONE || !sent.is_telling => {}
            Ending::Abandoned | Ending::TooLate => auto.overload.note_left(now.saturating_sub(grant.arrived)),
            Ending::Answered | Ending::Failed => auto.overload.note_served(),
        }
        let done = auto.controller.ended(sent, ending, now);
        self.shorten(grant.ticket, done, now);
        self.update(now);
        false
    }

    fn shorten(&mut self, ticket: Ticket, until: Duration, now: Duration) {
        if until > now { self.scheduler.shorten(ticket, until) } else { drop(self.scheduler.withdraw(ticket)) }
    }

    /// Ends a lease, or forgets a batch whose clients have left.
    pub fn withdraw(&mut self, ticket: Ticket, now: Duration) {
        if let (Some(left), Some(auto)) = (self.scheduler.withdraw(ticket), &mut self.auto) {
            auto.overload.note_left(now.saturating_sub(left.since));
        }
    }

    fn update(&mut self, now: Duration) {
        if now >= self.next_reclaim {
            self.scheduler.reclaim_expired(now);
            self.next_reclaim = now + RECLAIM_EVERY;
        }
        if let Some(auto) = &mut self.auto {
            auto.controller.note_level(self.scheduler.fetching(), now);
            self.scheduler.set_slots(auto.controller.limit().unwrap_or(usize::MAX));
        }
    }
}
