//! How long a stopping server goes on taking connections and writes.
//!
//! Its successor cannot start until it has gone, so a port that is closed early is closed for nothing. It is closed
//! when the rest will soon be over.

use std::time::{Duration, Instant};

use super::Shared;

/// A connection that has been open this long is not expected to end at once, and one that has been quiet this long is
/// not expected to send a request.
pub(super) const MOMENT: Duration = Duration::from_millis(500);
/// What a TLS handshake or a PROXY header is given.
const OPENING: Duration = Duration::from_secs(1);
/// Few writes take longer than this.
const LONG_WRITE: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(10);

impl Shared {
    /// Returns when it is time to stop accepting.
    pub(super) async fn keep_accepting(&self, time_limit: Duration, are_ports_held: bool) {
        let started = Instant::now();
        while is_worth_accepting(self.limits.longest_open(), started.elapsed(), time_limit, are_ports_held) {
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    /// A write that is cut off may have been carried out, so its client cannot safely send it again.
    pub(super) fn is_too_late_for_writes(&self) -> bool {
        self.time_for_writes.get().is_some_and(|(started, time)| started.elapsed() >= *time)
    }

    /// Runs what comes before a connection's first request. `None` if it would hold up a stop.
    pub(super) async fn unless_stopped<T>(&self, opening: impl Future<Output = T>) -> Option<T> {
        let stopped = async {
            self.stopping.cancelled().await;
            tokio::time::sleep(OPENING).await;
        };
        tokio::select! {
            biased;
            outcome = opening => Some(outcome),
            () = stopped => None,
        }
    }
}

pub(super) fn time_for_writes(time_limit: Duration) -> Duration {
    time_limit - (time_limit / 3).min(LONG_WRITE)
}

fn is_worth_accepting(longest_open: Duration, passed: Duration, time_limit: Duration, are_ports_held: bool) -> bool {
    let left = time_limit.saturating_sub(passed);
    // Where newcomers can wait for the next process, the last requests of this one get more time.
    let reserve = if are_ports_held { time_limit / 3 } else { MOMENT };
    // If every answer is slow, a quiet moment never comes. They must be let run out while there is time.
    let soon_over = if passed < left { MOMENT } else { (left / 2).max(MOMENT) };
    left > reserve && longest_open > soon_over
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In milliseconds after the signal.
    fn closes_at(are_ports_held: bool, longest_open: impl Fn(u64) -> u64) -> u64 {
        let (time, limit) = (Duration::from_millis, Duration::from_secs(9));
        (0..).find(|&now| !is_worth_accepting(time(longest_open(now)), time(now), limit, are_ports_held)).unwrap()
    }

    #[test]
    fn ports_close_when_the_rest_will_soon_be_over() {
        let until = |end, then| move |now| if now < end { u64::MAX } else { then };
        assert_eq!(closes_at(false, |_| 0), 0);
        assert_eq!(closes_at(false, until(3000, 20)), 3000, "a download, beside quick answers");
        assert_eq!(closes_at(false, until(2000, 2000)), 4500, "answers that all take two seconds");
        assert_eq!([false, true].map(|are_held| closes_at(are_held, |_| u64::MAX)), [8500, 6000], "a stream");
        assert_eq!(closes_at(false, |now| if now < 2000 { u64::MAX } else { now - 1000 }), 8500, "a later stream");
    }
}
