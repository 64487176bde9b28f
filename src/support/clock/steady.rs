//! The time by which objects age, and how it stands to a time of day that can be set. It is told the clocks' readings.
//!
//! Steady time begins as the time of day, and then follows the time since boot. Setting the clock leaves it alone.
//! But a virtual machine that was paused has missed time, and sees only that its clock is set forward. So a step
//! forward counts after all, as far as the origins' dates turn out to have moved with it.

use serde::{Deserialize, Serialize};

/// Less than this may be a pause between the two readings.
const SMALLEST_STEP: i64 = 250;
/// Dates have whole seconds, and take time to arrive.
const DATE_ERROR: i64 = 2000;

/// In milliseconds, as all times here.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Reading {
    pub since_boot: i64,
    pub time_of_day: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Steady {
    /// Steady time at boot.
    pub at_boot: i64,
    /// How far the time of day is ahead of it.
    pub clock_ahead: i64,
    /// How far the last date from an origin was.
    origins_ahead: i64,
    /// Steps forward that may yet prove to be time that has passed.
    in_doubt: i64,
}

impl Steady {
    pub fn new(now: Reading) -> Self {
        Self { at_boot: now.time_of_day - now.since_boot, clock_ahead: 0, origins_ahead: 0, in_doubt: 0 }
    }

    pub fn note_clock(&mut self, now: Reading) {
        let step = now.time_of_day - self.time(now) - self.clock_ahead;
        if step.abs() >= SMALLEST_STEP {
            self.clock_ahead += step;
            self.in_doubt = (self.in_doubt + step).max(0);
        }
    }

    /// Returns how much time has turned out to have been missed.
    pub fn note_origins_date(&mut self, date: i64, now: Reading) -> i64 {
        let missed = (date - self.time(now) - self.origins_ahead).min(self.in_doubt);
        let missed = if missed > DATE_ERROR { missed } else { 0 };
        (self.at_boot, self.clock_ahead) = (self.at_boot + missed, self.clock_ahead - missed);
        (self.in_doubt, self.origins_ahead) = (self.in_doubt - missed, date - self.time(now));
        missed
    }

    /// Goes on from a process that was running `then`. Nobody watched the clock meanwhile, so the longest that can
    /// have passed counts. `None` if the figures are beyond any clock's.
    pub fn resumed(self, then: Reading, now: Reading, is_same_boot: bool) -> Option<Self> {
        let all =
            [self.at_boot, self.clock_ahead, self.origins_ahead, self.in_doubt, then.since_boot, then.time_of_day];
        all.iter().all(|figure| figure.unsigned_abs() < 1 << 50).then_some(())?;
        let at_least = now.since_boot - if is_same_boot { then.since_boot } else { 0 };
        let time = (self.time(then) + at_least).max(now.time_of_day - self.clock_ahead);
        Some(Self { at_boot: time - now.since_boot, clock_ahead: now.time_of_day - time, ..self })
    }

    fn time(&self, now: Reading) -> i64 {
        self.at_boot + now.since_boot
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;
    const NOON: i64 = 500_000 * HOUR;

    fn reading(since_boot: i64, past_noon: i64) -> Reading {
        Reading { since_boot, time_of_day: NOON + past_noon }
    }

    /// The time that has passed, after a step and then a date. The origin was `wrong_by` all along.
    fn passed(step: i64, wrong_by: i64, missed: i64) -> i64 {
        let (start, later) = (reading(0, 0), reading(5000, 5000 + step));
        let mut steady = Steady::new(start);
        steady.note_origins_date(NOON + wrong_by, start);
        steady.note_clock(later);
        assert_eq!((steady.time(later) - NOON, steady.clock_ahead), (5000, step));
        (0..2).for_each(|_| _ = steady.note_origins_date(NOON + wrong_by + 5000 + missed, later));
        assert_eq!(steady.time(later) + steady.clock_ahead, later.time_of_day);
        steady.time(later) - NOON
    }

    #[test]
    fn a_step_counts_only_as_far_as_the_origins_have_moved_with_it() {
        assert_eq!(passed(-HOUR, 0, 0), 5000);
        assert_eq!(passed(-HOUR, 0, -HOUR), 5000, "an origin on the same machine");
        assert_eq!(passed(HOUR, 0, 0), 5000);
        assert_eq!(passed(HOUR, HOUR, 0), 5000, "our clock was put right");
        assert_eq!(passed(HOUR, 0, HOUR), 5000 + HOUR, "the machine was paused");
        assert_eq!(passed(HOUR, 0, 99 * HOUR), 5000 + HOUR);
        assert_eq!(passed(0, 0, 99 * HOUR), 5000, "an origin alone moves nothing");
    }

    #[test]
    fn a_restart_loses_no_time_whatever_became_of_the_clock() {
        let (mut steady, then) = (Steady::new(reading(HOUR, 0)), reading(2 * HOUR, 0));
        steady.note_clock(then);
        let passed = |now, is_same_boot| steady.resumed(then, now, is_same_boot).unwrap().time(now) - NOON - HOUR;
        assert_eq!(passed(reading(2 * HOUR + 900, 900), true), 900);
        assert_eq!(passed(reading(2 * HOUR + 900, -9 * HOUR), true), 900);
        assert_eq!(passed(reading(2 * HOUR + 900, HOUR), true), HOUR);
        assert_eq!(passed(reading(300, 900), false), 900);
        assert_eq!(passed(reading(300, -9 * HOUR), false), 300);
        assert_eq!(steady.resumed(reading(i64::MAX, 0), then, true), None);
    }
}
