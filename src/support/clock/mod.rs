//! The one source of time. Pure modules take its readings as arguments.

mod steady;
mod system;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use self::system::System;

/// The time by which a server ages its objects and prices its fetches.
///
/// Network timeouts always run on real time.
#[derive(Clone, Debug)]
pub struct Clock(Source);

#[derive(Clone, Debug)]
enum Source {
    System { started: Instant, system: Arc<System> },
    Manual { started: SystemTime, micros: Arc<AtomicU64> },
}

impl Clock {
    /// The operating system's clock.
    pub(crate) fn system() -> Self {
        Self(Source::System { started: Instant::now(), system: Arc::new(System::new()) })
    }

    /// A clock that stands at `started` until [`advance`](Self::advance) moves it.
    pub fn manual(started: SystemTime) -> Self {
        Self(Source::Manual { started, micros: Arc::default() })
    }

    /// Moves a manual clock and all its clones forward. The system clock ignores this.
    pub fn advance(&self, by: Duration) {
        if let Source::Manual { micros, .. } = &self.0 {
            micros.fetch_add(by.as_micros() as u64, Ordering::SeqCst);
        }
    }

    /// The time of day, which can be set back or forward.
    pub(crate) fn now(&self) -> SystemTime {
        match &self.0 {
            Source::System { .. } => SystemTime::now(),
            Source::Manual { started, .. } => *started + self.uptime(),
        }
    }

    /// Time since the clock was made. It never goes back.
    pub(crate) fn uptime(&self) -> Duration {
        match &self.0 {
            Source::System { started, .. } => started.elapsed(),
            Source::Manual { micros, .. } => Duration::from_micros(micros.load(Ordering::SeqCst)),
        }
    }

    /// The time of day, for comparing with the dates that others state.
    pub(crate) fn date(&self) -> Timestamp {
        Timestamp(self.now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64)
    }

    /// Steady time, by which objects age. It runs on while the machine sleeps, and does not move when the clock is set.
    pub(crate) fn timestamp(&self) -> Timestamp {
        self.settable().map_or_else(|| self.date(), |system| Timestamp(system.steady_time()))
    }

    /// The milliseconds by which the time of day was ahead of steady time, when that was last noted.
    pub(crate) fn ahead(&self) -> i64 {
        self.settable().map_or(0, System::clock_ahead)
    }

    /// Notes whether the clock has been set.
    pub(crate) fn note_setting(&self) {
        self.settable().inspect(|system| system.note_clock());
    }

    /// Learns from an answer that came at `now`, whose `date` is read once a second at most. Returns the milliseconds by
    /// which that has moved steady time on.
    pub(crate) fn note_origins_date(&self, now: Timestamp, date: impl FnOnce() -> Option<Timestamp>) -> i64 {
        self.settable().map_or(0, |system| system.note_origins_date(now.0, || Some(date()?.0)))
    }

    /// What lets a later process [`resume`](Self::resume) this steady time.
    pub(crate) fn save(&self) -> Option<String> {
        self.settable()?.save()
    }

    pub(crate) fn resume(&self, saved: &[u8]) {
        self.settable().inspect(|system| system.resume(saved));
    }

    fn settable(&self) -> Option<&System> {
        match &self.0 {
            Source::System { system, .. } => Some(system),
            Source::Manual { .. } => None,
        }
    }
}

/// Milliseconds since 1970. Signed, because an `Age` can reach back further than that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Timestamp(pub i64);

impl Timestamp {
    pub fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    pub fn plus_seconds(self, seconds: i64) -> Self {
        Self(self.0.saturating_add(seconds.saturating_mul(1000)))
    }

    pub fn plus_millis(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    /// Zero if `earlier` is not earlier.
    pub fn millis_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0).max(0)
    }

    pub fn system_time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(self.0.max(0) as u64)
    }
}
