//! How large a window a client's uploads have use for. Pure.
//!
//! What passes in one round trip cannot exceed the path's bandwidth-delay product. So a window that is a small multiple
//! of it grows while it is the limit, and stops when the line or the origin is.

use std::time::Duration;

/// HTTP/2's own, which every stream has without asking.
pub(super) const FIRST: u64 = 65_535;
/// An upload of stated length starts with up to this, which a connection that is warm can send at once.
const HEAD_START: u64 = 512 << 10;
const LARGEST: u64 = 64 << 20;
/// Slow start doubles in the round trip that a new window takes to have effect, and `h2` gives no window back until a
/// third of it is used.
const GAIN: u64 = 3;
/// A window of which less than a quarter was wanted for this long is given up.
const PERIOD: Duration = Duration::from_secs(5);
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);

/// Bytes of all the connection's uploads so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub arrived: u64,
    pub passed_on: u64,
}

pub(super) struct Demand {
    round_trip: Duration,
    /// When it began, and the totals before it.
    round: (Duration, Totals),
    latest: Totals,
    /// When it began, and the most that was wanted in it.
    period: (Duration, u64),
    window: u64,
}

impl Demand {
    pub fn new(round_trip: Duration, now: Duration) -> Self {
        let (round_trip, latest) = (round_trip.min(LONGEST_ROUND_TRIP), Totals::default());
        Self { round_trip, round: (now, latest), latest, period: (now, 0), window: FIRST }
    }

    pub fn set_round_trip(&mut self, round_trip: Duration) {
        self.round_trip = round_trip.min(LONGEST_ROUND_TRIP);
    }

    pub fn window(&self) -> u64 {
        self.window
    }

    pub fn expect(&mut self, length: u64) {
        self.want(length.min(HEAD_START));
    }

    pub fn note(&mut self, totals: Totals, now: Duration) {
        if now.saturating_sub(self.round.0) > self.round_trip {
            self.round = (now, self.latest);
        }
        self.latest = totals;
        // Either alone can come in a burst, as a buffer fills or empties.
        let Totals { arrived, passed_on } = self.round.1;
        self.want(GAIN * totals.arrived.saturating_sub(arrived).min(totals.passed_on - passed_on));
    }

    /// Whether the window has gone back to the first, for lack of use.
    pub fn lapses(&mut self, now: Duration) -> bool {
        if now.saturating_sub(self.period.0) < PERIOD {
            return false;
        }
        let (_, wanted) = std::mem::replace(&mut self.period, (now, 0));
        let lapses = self.window > FIRST && wanted < self.window / 4;
        if lapses {
            (self.window, self.round) = (FIRST, (now, self.latest));
        }
        lapses
    }

    fn want(&mut self, window: u64) {
        self.period.1 = self.period.1.max(window);
        self.window = self.window.max(window.min(LARGEST));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRIP: Duration = Duration::from_millis(100);

    /// A sender in slow start on a line that carries `line` bytes in a round trip. Gives the rounds that the window held
    /// it back in, and the last window.
    fn upload(line: u64, origin_takes: impl Fn(u32) -> u64) -> (u32, u64) {
        let (mut demand, mut totals, mut held_back) = (Demand::new(TRIP, Duration::ZERO), Totals::default(), 0);
        for round in 0..40 {
            let (could_send, window) = (line.min(14_600 << round), demand.window());
            let sent = could_send.min(window - (totals.arrived - totals.passed_on));
            held_back += u32::from(sent < could_send);
            totals.arrived += sent;
            totals.passed_on = totals.arrived.min(totals.passed_on + origin_takes(round));
            demand.note(totals, (TRIP + Duration::from_micros(1)) * round);
        }
        (held_back, demand.window())
    }

    #[test]
    fn it_keeps_ahead_of_slow_start_and_stops_at_a_multiple_of_what_the_line_holds() {
        for line in [100_000, 2_500_000, 20_000_000] {
            assert_eq!(upload(line, |_| 1 << 40), (0, GAIN * line));
        }
        assert_eq!((upload(10_000, |_| 1 << 40).1, upload(1 << 30, |_| 1 << 40).1), (FIRST, LARGEST));
    }

    #[test]
    fn an_origin_that_is_slow_or_reads_in_bursts_earns_no_more() {
        assert_eq!(upload(2_500_000, |_| 0).1, FIRST);
        assert_eq!(upload(2_500_000, |_| 100_000).1, GAIN * 100_000);
        assert!(upload(100_000, |round| if round % 8 == 7 { 1 << 40 } else { 0 }).1 <= GAIN * 100_000);
    }

    #[test]
    fn it_outlasts_a_pause_but_not_a_period_of_little_use() {
        let mut demand = Demand::new(TRIP, Duration::ZERO);
        demand.expect(1 << 30);
        assert!(!demand.lapses(PERIOD) && demand.window() == HEAD_START);
        demand.note(Totals { arrived: 1000, passed_on: 1000 }, PERIOD + TRIP);
        assert!(demand.lapses(2 * PERIOD) && demand.window() == FIRST);
    }
}
