//! How many connections to one host are worth having ready, judged from the tunnels that it has had.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// As many as a browser opens to one host.
const MOST_PER_HOST: usize = 6;
/// How long a tunnel counts as recent.
const INTEREST: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Demand {
    /// The latest first.
    tunnels: VecDeque<Instant>,
    /// When each number of tunnels, from one up, was last wanted at once.
    peaks: [Option<Instant>; MOST_PER_HOST],
}

impl Demand {
    /// Tunnels are wanted at once if they come too close together for one connection to be replaced in between.
    pub fn note(&mut self, round_trip: Duration, now: Instant) {
        self.tunnels.truncate(MOST_PER_HOST - 1);
        self.tunnels.push_front(now);
        let at_once = self.tunnels.iter().take_while(|&&then| now <= then + 2 * round_trip).count();
        self.peaks[..at_once].fill(Some(now));
    }

    pub fn is_recent(&self, now: Instant) -> bool {
        self.tunnels.front().is_some_and(|&last| now < last + INTEREST)
    }

    /// None for a host that has had only one tunnel.
    pub fn wanted(&self, now: Instant) -> usize {
        let peak = self.peaks.iter().flatten().filter(|&&then| now < then + INTEREST).count();
        if self.tunnels.len() > 1 { peak } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn as_many_are_wanted_as_were_lately_needed_at_once() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        for (tunnels, now, wanted) in [
            (&[0][..], 0, 0),
            (&[0, 500, 1000], 1000, 1),
            (&[0, 10, 20, 5000], 5000, 3),
            (&[0; 50], 0, MOST_PER_HOST),
            (&[0, 10, 20, 50_000], 70_000, 1),
            (&[0, 10, 20], 70_000, 0),
        ] {
            let mut demand = Demand::default();
            tunnels.iter().for_each(|&millis| demand.note(Duration::from_millis(80), at(millis)));
            assert_eq!(demand.wanted(at(now)), wanted, "{tunnels:?} at {now}");
        }
    }
}
