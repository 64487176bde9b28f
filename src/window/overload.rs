//! Tells a burst, which the origin will work off, from more than it can do. Only then is waiting bounded.
//!
//! Either of two signs shows overload: clients leave the queue, or it has stood for seconds and is still growing.
//! A queue that stands and does not grow bounds nobody's wait, but it is no burst either, so a crowd in it may be
//! refused for the sake of a client that it keeps out of the window.

use std::time::Duration;

use super::capacity::Controller;

/// The longest wait under overload, unless the origin is slow at the best of times, or clients leave sooner.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const SHORTEST_BOUND: Duration = Duration::from_millis(200);
/// Overload is over when nobody has had to be refused for this long.
const RECOVERY: Duration = Duration::from_secs(2);
/// Clients are leaving when the running share of those who left the queue unserved passes this.
const LEAVING: f64 = 0.25;
const WEIGHT: f64 = 0.05;
/// Refusing a crowd shortens the queue, so it is known to be no burst for this long afterwards.
const CROWD_RETURNS: Duration = Duration::from_secs(10);

/// A queue in which waits are long, as it was when it was last measured.
#[derive(Clone, Copy, Default)]
struct Standing {
    at: Duration,
    length: usize,
    /// How often in a row it has grown, and how often it has at least not shrunk.
    growths: u32,
    holds: u32,
}

#[derive(Default)]
pub(super) struct Overload {
    /// The longest wait, and when that lapses.
    bound: Option<(Duration, Duration)>,
    standing: Option<Standing>,
    /// Until when the queue is known to be no burst.
    lasts_until: Duration,
    leaving: f64,
    /// How long those who leave have waited.
    leaving_after: Duration,
}

impl Overload {
    pub fn note_served(&mut self) {
        self.leaving *= 1.0 - WEIGHT;
    }

    pub fn note_left(&mut self, waited: Duration) {
        self.leaving += WEIGHT * (1.0 - self.leaving);
        self.leaving_after = (self.leaving_after + waited) / 2;
    }

    /// Whether the oldest of `length` waiting fetches, which has `waited`, is to be refused.
    pub fn refuses(&mut self, waited: Duration, length: usize, controller: &Controller, now: Duration) -> bool {
        let (longest, is_saturated) = (LONGEST_WAIT.max(3 * controller.usual_time()), controller.is_origin_saturated());
        self.bound.take_if(|(_, lapses)| now > *lapses);
        let standing = (waited > longest).then(|| match self.standing {
            Some(Standing { at, length: earlier, growths, holds }) if now >= at + 2 * longest => Standing {
                at: now,
                length,
                growths: if length > earlier + earlier / 10 + 2 { growths + 1 } else { 0 },
                holds: if length + 2 * controller.limit().unwrap_or(0) >= earlier { holds + 1 } else { 0 },
            },
            other => other.unwrap_or(Standing { at: now, length, ..Standing::default() }),
        });
        self.standing = standing;
        if self.bound.is_some() || standing.is_some_and(|standing| standing.holds >= 2) {
            self.lasts_until = now + CROWD_RETURNS;
        }
        if (is_saturated || controller.is_in_doubt())
            && self.leaving > LEAVING
            && self.leaving_after > 2 * SHORTEST_BOUND.max(controller.usual_time())
        {
            // The other half is for the origin.
            (self.bound, self.leaving) = (Some((self.leaving_after / 2, now + RECOVERY)), 0.0);
        } else if is_saturated && waited > 3 * longest && standing.is_some_and(|standing| standing.growths >= 2) {
            self.bound = Some((longest, now + RECOVERY));
        }
        self.bound
            .as_mut()
            .filter(|(longest, _)| waited > *longest)
            .map(|(_, lapses)| *lapses = now + RECOVERY)
            .is_some()
    }

    /// Whether a fetch is to be refused that is one of a crowd, and keeps another client out of the window.
    pub fn refuses_a_crowd(&mut self, now: Duration) -> bool {
        let is_lasting = now < self.lasts_until;
        if is_lasting {
            self.lasts_until = now + CROWD_RETURNS;
        }
        is_lasting
    }
}
