//! Hands one origin's fetch slots to the batches waiting in its window.
//!
//! A batch is all the requests for one object. It holds the place of its first request; the later
//! ones share that fetch, so they delay nobody. A slot is leased, not given: one held past its term
//! is taken back, so long polls and endless answers cannot use the slots up.

use std::num::NonZeroU32;
use std::time::Duration;

use foldhash::HashMap;

use super::shares::{Sender, Shares};
use super::{Ticket, Window};

/// A batch overtakes another only if it is this many times as urgent. Estimates of like fetches differ by chance, and
/// following them would lengthen the longest waits for no gain. At exactly 1.5, rounding would decide between three
/// waiters and two.
const CLEARLY: f64 = 1.499;
/// A client crowds another out if it has this many fetches waiting, and this many times as many as the other.
const CROWD: u32 = 32;
const FAR_MORE: u32 = 8;

pub(crate) trait Batch {
    /// How many requests its fetch would answer.
    fn waiters(&self) -> u32;
    fn expected_time(&self) -> Duration;

    /// That of its first request.
    fn sender(&self) -> Sender {
        Sender::default()
    }
}

#[derive(Clone, Copy)]
struct Work {
    waiters: f64,
    seconds: f64,
}

impl Work {
    fn of(batch: &impl Batch) -> Self {
        Self { waiters: batch.waiters().into(), seconds: batch.expected_time().as_secs_f64().max(1e-6) }
    }

    fn urgency(self) -> f64 {
        self.waiters / self.seconds
    }
}

pub(crate) struct Scheduler<B> {
    window: Window<B>,
    shares: Shares,
    slots: usize,
    term: Duration,
    /// When the lease of each fetch under way runs out.
    expiries: HashMap<Ticket, Duration>,
}

impl<B: Batch> Scheduler<B> {
    pub fn new(reach: NonZeroU32, slots: NonZeroU32, term: Duration) -> Self {
        let (window, shares) = (Window::new(reach), Shares::default());
        Self { window, shares, slots: slots.get() as usize, term, expiries: HashMap::default() }
    }

    pub fn waiting(&self) -> usize {
        self.window.len()
    }

    pub fn fetching(&self) -> usize {
        self.expiries.len()
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    /// Leases beyond a lower number run on.
    pub fn set_slots(&mut self, slots: usize) {
        self.slots = slots;
    }

    pub fn oldest(&self) -> Option<(Ticket, &B)> {
        self.window.eligible().next()
    }

    /// A slot for a new arrival, if one is free and nobody is waiting for it.
    pub fn try_lease(&mut self, now: Duration) -> Option<Ticket> {
        if self.waiting() > 0 || self.fetching() >= self.slots {
            return None;
        }
        let ticket = self.window.number();
        Some(self.lease(ticket, now))
    }

    pub fn enqueue(&mut self, batch: B) -> Ticket {
        self.shares.note_waiting(batch.sender());
        self.window.push(batch)
    }

    /// Whether the bound holds a batch back, and the oldest is one of a crowd from another client.
    pub fn is_crowded_out(&self, ticket: Ticket) -> bool {
        let both = self.oldest().zip(self.window.beyond_reach(ticket));
        let waiting = both.and_then(|((_, oldest), batch)| self.shares.waiting(oldest.sender(), batch.sender()));
        waiting.is_some_and(|[crowd, own]| crowd >= CROWD.max(FAR_MORE * own))
    }

    /// A batch of the client with the most waiting, if that would still have as many as `newcomer` after an exchange.
    pub fn heaviest_beside(&self, newcomer: Sender) -> Option<Ticket> {
        let excess = |(ticket, batch): (Ticket, &B)| {
            let [theirs, own] = self.shares.waiting(batch.sender(), newcomer)?;
            Some((theirs.checked_sub(own + 2)?, ticket))
        };
        self.window.eligible().filter_map(excess).max().map(|(_, ticket)| ticket)
    }

    /// Counts a request that joined a batch, so that the bound is over requests, as in the paper.
    pub fn count_follower(&mut self) {
        self.window.number();
    }

    /// Forgets a batch, or ends its lease. A lease that has already expired frees nothing.
    pub fn withdraw(&mut self, ticket: Ticket) -> Option<B> {
        self.expiries.remove(&ticket);
        self.window.take(ticket).inspect(|batch| self.shares.note_left(batch.sender()))
    }

    /// Gives a free slot to the eligible batch that ends the most waiting per unit of fetch time
    /// (Smith's rule). Among near equals the oldest goes first. The oldest also holds the window still,
    /// so it is credited with the quick batches that its leaving would let in. Between two clients, each one's
    /// urgency is divided by its share, which evens out the time that they get.
    pub fn dispatch(&mut self, now: Duration) -> Option<(B, Ticket)> {
        if self.fetching() >= self.slots {
            return None;
        }
        self.shares.forget_old_turns(now);
        let eligible =
            self.window.eligible().map(|(ticket, batch)| (ticket, Work::of(batch).urgency(), batch.sender()));
        let (best, urgency, sender) =
            eligible.reduce(
                |best, next| {
                    if next.1 > CLEARLY * best.1 * self.shares.ratio(next.2, best.2) { next } else { best }
                },
            )?;
        let (oldest, blocker) = self.window.eligible().next()?;
        let moves_on = || self.urgency_of_moving_on(blocker) > urgency * self.shares.ratio(blocker.sender(), sender);
        let ticket = if best != oldest && moves_on() { oldest } else { best };
        let batch = self.window.take(ticket)?;
        self.shares.note_turn(batch.sender(), now);
        Some((batch, self.lease(ticket, now)))
    }

    pub fn shorten(&mut self, ticket: Ticket, until: Duration) {
        if let Some(expiry) = self.expiries.get_mut(&ticket) {
            *expiry = until.min(*expiry);
        }
    }

    pub fn reclaim_expired(&mut self, now: Duration) {
        self.expiries.retain(|_, expiry| *expiry > now);
    }

    fn urgency_of_moving_on(&self, oldest: &B) -> f64 {
        let mut unblocked: Vec<_> = self.window.blocked_by_oldest().map(Work::of).collect();
        unblocked.sort_by(|a, b| b.urgency().total_cmp(&a.urgency()));
        let add_if_it_helps = |sum: Work, next: Work| {
            if next.urgency() > sum.urgency() {
                Work { waiters: sum.waiters + next.waiters, seconds: sum.seconds + next.seconds }
            } else {
                sum
            }
        };
        unblocked.into_iter().fold(Work::of(oldest), add_if_it_helps).urgency()
    }

    fn lease(&mut self, ticket: Ticket, now: Duration) -> Ticket {
        self.expiries.insert(ticket, now.saturating_add(self.term));
        ticket
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::support::testing::seeded;

    const TERM: Duration = Duration::from_secs(5);
    const START: Duration = Duration::ZERO;

    #[derive(Debug)]
    struct Job {
        number: u64,
        waiters: u32,
        millis: u64,
        client: u8,
    }

    impl Batch for Job {
        fn waiters(&self) -> u32 {
            self.waiters
        }

        fn expected_time(&self) -> Duration {
            Duration::from_millis(self.millis)
        }

        fn sender(&self) -> Sender {
            Sender::new([192, 0, self.client / 2, self.client].into(), b"")
        }
    }

    fn scheduler(reach: u32, slots: u32) -> Scheduler<Job> {
        Scheduler::new(reach.try_into().unwrap(), slots.try_into().unwrap(), TERM)
    }

    fn order(reach: u32, jobs: &[(u32, u64)]) -> Vec<u64> {
        let mut scheduler = scheduler(reach, 1);
        for (number, &(waiters, millis)) in (0..).zip(jobs) {
            scheduler.enqueue(Job { number, waiters, millis, client: 0 });
        }
        std::iter::from_fn(|| {
            let (job, lease) = scheduler.dispatch(START)?;
            scheduler.withdraw(lease);
            Some(job.number)
        })
        .collect()
    }

    #[test]
    fn a_slot_goes_to_the_most_waiting_ended_per_unit_of_time() {
        let jobs = [(1, 100), (1, 10), (30, 100), (1, 100)];
        assert_eq!(order(64, &jobs), [2, 1, 0, 3]);
        assert_eq!(order(2, &jobs), [0, 2, 1, 3], "the oldest makes way for the crowd");
        assert_eq!(order(1, &jobs), [0, 1, 2, 3]);
    }

    #[test]
    fn a_slow_batch_goes_early_if_quick_ones_are_stuck_behind_it() {
        assert_eq!(order(3, &[(1, 100), (1, 90), (1, 80), (1, 1)]), [0, 3, 1, 2]);
    }

    #[test]
    fn batches_that_are_nearly_alike_keep_their_order() {
        assert_eq!(order(64, &[(1, 100), (1, 90), (1, 80), (1, 40)]), [3, 0, 1, 2]);
    }

    #[test]
    fn three_waiters_overtake_two_whatever_time_both_take() {
        for millis in 1..500 {
            assert_eq!(order(64, &[(2, millis), (3, millis)]), [1, 0], "{millis} ms");
        }
    }

    #[test]
    fn an_expired_lease_frees_its_slot_once() {
        let mut scheduler = scheduler(4, 1);
        let long_poll = scheduler.try_lease(START).unwrap();
        scheduler.reclaim_expired(TERM / 2);
        assert!(scheduler.try_lease(TERM / 2).is_none());
        scheduler.reclaim_expired(TERM);
        assert!(scheduler.try_lease(TERM).is_some());
        scheduler.withdraw(long_poll);
        assert!(scheduler.try_lease(TERM).is_none());
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn never_breaks_its_bound_starves_or_loses_a_request(
            reach in 1..12_u32,
            slots in 1..4_u32,
            steps in prop::collection::vec((0..8_u8, 0..9_u32, 0..500_u64, 0..4_u8), 1..300),
        ) {
            let mut scheduler = scheduler(reach, slots);
            let (mut arrivals, mut leases) = (0, Vec::new());
            // Each waiting request's number, and how often it has been overtaken.
            let mut waiting = std::collections::BTreeMap::<u64, u32>::new();
            let mut unserved = BTreeSet::new();
            let drain = std::iter::repeat_n((7, 0, 0, 0), steps.len());
            for (action, waiters, millis, client) in steps.into_iter().chain(drain) {
                match action {
                    0..=3 => {
                        match scheduler.try_lease(START) {
                            Some(lease) => {
                                prop_assert!(waiting.is_empty());
                                leases.push(lease);
                            }
                            None => {
                                scheduler.enqueue(Job { number: arrivals, waiters, millis, client });
                                waiting.insert(arrivals, 0);
                                unserved.insert(arrivals);
                            }
                        }
                        arrivals += 1;
                    }
                    4 => {
                        scheduler.count_follower();
                        arrivals += 1;
                    }
                    5 => if let Some(&removed) = waiting.keys().nth(waiters as usize) {
                        scheduler.withdraw(Ticket(removed));
                        waiting.remove(&removed);
                        unserved.remove(&removed);
                    },
                    _ if leases.is_empty() => {}
                    _ => drop(scheduler.withdraw(leases.swap_remove(millis as usize % leases.len()))),
                }
                while let Some((job, lease)) = scheduler.dispatch(START) {
                    prop_assert!(unserved.remove(&job.number), "dispatched twice");
                    waiting.remove(&job.number);
                    for (&earlier, overtaken) in waiting.range_mut(..job.number) {
                        *overtaken += 1;
                        prop_assert!(job.number - earlier < reach.into() && *overtaken < reach);
                    }
                    leases.push(lease);
                }
                prop_assert!(leases.len() <= slots as usize);
                prop_assert!(waiting.is_empty() || leases.len() == slots as usize, "a slot idles");
            }
            prop_assert!(unserved.is_empty(), "lost {unserved:?}");
        }
    }
}
