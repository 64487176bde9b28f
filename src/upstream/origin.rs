//! All that is kept for one scheme, host and port.

use std::time::Duration;

use parking_lot::Mutex;

use super::connection::pool::Pool;
use super::queue::{OriginQueue, QueueReport, WindowSettings};
use crate::semantics::target::Url;
use crate::support::clock::Clock;
use crate::window::UrlGroups;

/// How long a failed origin is passed over, if its route has another.
const DOWN_TIME: Duration = Duration::from_secs(10);
/// The time in which a failure's weight halves.
const PENALTY_HALF_LIFE: Duration = Duration::from_secs(2);
/// How long the figures of an origin that is not being used are kept.
const MEMORY: Duration = Duration::from_secs(600);
/// About how many recent fetches its mean time reflects.
const HORIZON: u64 = 100;
/// With so many failures and no answer between them, it is reported as down. A connection that fails counts as all.
const FAILURES_WHEN_DOWN: u32 = 3;
const MOST_SILENT_URLS: usize = 32;

pub(super) struct Origin {
    pub site: Url,
    pub queue: OriginQueue,
    pub pool: Pool,
    health: Mutex<Health>,
}

#[derive(Default)]
struct Health {
    requests: u64,
    errors: u64,
    failures_in_a_row: u32,
    refreshes: u64,
    mean_seconds: f64,
    last_used: Duration,
    down_until: Duration,
    /// Its recent failures, each weighted by its age, and when that was worked out.
    penalty: (f64, Duration),
    /// How many requests have set out for it.
    sent: u64,
    /// How many answers it has begun.
    answers: u64,
    /// Set when a request timed out with no answer to any other meanwhile.
    silent_until: Duration,
    /// One of those was a request that asks for no work.
    answers_nothing: bool,
    /// No connection could be made to it since.
    is_unreachable: bool,
    /// The latest URLs to time out, each with when that is forgotten.
    silent_urls: Vec<(UrlGroups, Duration)>,
}

impl Health {
    fn penalty(&self, now: Duration) -> f64 {
        let (penalty, since) = self.penalty;
        penalty * (-now.saturating_sub(since).div_duration_f64(PENALTY_HALF_LIFE)).exp2()
    }
}

/// How far an origin has lately kept requests waiting in vain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Silence {
    None,
    /// For this URL, or for another with no answer to any since. That may have been a long poll.
    Suspected,
    /// It does not even answer a request that asks for no work.
    Total,
    /// It cannot even be connected to.
    Unreachable,
}

#[derive(serde::Serialize)]
pub(crate) struct OriginReport {
    pub origin: String,
    pub requests: u64,
    pub errors: u64,
    pub refreshes: u64,
    #[serde(flatten)]
    pub queue: QueueReport,
    mean_seconds: f64,
}

impl Origin {
    pub fn new(url: &Url, window: WindowSettings, clock: &Clock) -> Self {
        Self {
            site: url.root(),
            queue: OriginQueue::new(url, window, clock),
            pool: Pool::default(),
            health: Mutex::default(),
        }
    }

    pub fn record_fetch(&self, took: Duration, now: Duration) {
        let mut health = self.health.lock();
        (health.requests, health.last_used) = (health.requests + 1, now);
        health.mean_seconds += (took.as_secs_f64() - health.mean_seconds) / health.requests.min(HORIZON) as f64;
    }

    pub fn record_failure(&self, is_unconnected: bool, now: Duration) {
        let mut health = self.health.lock();
        health.failures_in_a_row =
            if is_unconnected { FAILURES_WHEN_DOWN } else { health.failures_in_a_row.saturating_add(1) };
        (health.errors, health.last_used) = (health.errors + 1, now);
    }

    pub fn record_refresh(&self) {
        self.health.lock().refreshes += 1;
    }

    /// Returns its [`answers`](Self::answers) so far.
    pub fn record_request(&self) -> u64 {
        let mut health = self.health.lock();
        health.sent += 1;
        health.answers
    }

    pub fn sent(&self) -> u64 {
        self.health.lock().sent
    }

    pub fn answers(&self) -> u64 {
        self.health.lock().answers
    }

    pub fn record_answer(&self, url_groups: UrlGroups) {
        let mut health = self.health.lock();
        (health.answers, health.silent_until, health.answers_nothing) = (health.answers + 1, Duration::ZERO, false);
        (health.is_unreachable, health.failures_in_a_row) = (false, 0);
        health.silent_urls.retain(|&(other, _)| other != url_groups);
    }

    /// Notes a failure that begins no silence, but shows that one goes on.
    pub fn prolong_silence(&self, is_unreachable: bool, now: Duration, until: Duration) {
        let mut health = self.health.lock();
        if now < health.silent_until {
            (health.silent_until, health.is_unreachable) = (until, is_unreachable);
        }
    }

    /// `answers` is the count from when the request set out.
    pub fn record_timeout(&self, url_groups: Option<UrlGroups>, answers: u64, until: Duration) {
        let mut health = self.health.lock();
        if health.answers == answers {
            health.silent_until = until;
            health.answers_nothing |= url_groups.is_none();
        }
        let Some(url_groups) = url_groups else { return };
        health.silent_urls.retain(|&(other, _)| other != url_groups);
        health.silent_urls.insert(0, (url_groups, until));
        health.silent_urls.truncate(MOST_SILENT_URLS);
    }

    pub fn silence(&self, url_groups: UrlGroups, now: Duration) -> Silence {
        let health = self.health.lock();
        let has_timed_out = |&(other, until): &(UrlGroups, Duration)| other == url_groups && now < until;
        match now < health.silent_until {
            true if health.is_unreachable => Silence::Unreachable,
            true if health.answers_nothing => Silence::Total,
            false if !health.silent_urls.iter().any(has_timed_out) => Silence::None,
            _ => Silence::Suspected,
        }
    }

    pub fn mark_down(&self, now: Duration) {
        self.health.lock().down_until = now + DOWN_TIME;
    }

    pub fn add_to_penalty(&self, now: Duration) {
        let mut health = self.health.lock();
        health.penalty = (health.penalty(now) + 1.0, now);
    }

    /// How many of its failures still count as requests under way. Or one that fails at once would always look idle.
    pub fn penalty(&self, now: Duration) -> usize {
        self.health.lock().penalty(now).round() as usize
    }

    pub fn is_down(&self, now: Duration) -> bool {
        now < self.health.lock().down_until
    }

    /// For the operator. It has no bearing on where requests go.
    pub fn seems_down(&self, now: Duration) -> bool {
        self.is_down(now) || self.health.lock().failures_in_a_row >= FAILURES_WHEN_DOWN
    }

    pub fn is_recent(&self, now: Duration) -> bool {
        now < self.health.lock().last_used + MEMORY
    }

    pub fn report(&self) -> OriginReport {
        let Health { requests, errors, refreshes, mean_seconds, .. } = *self.health.lock();
        OriginReport {
            origin: self.site.site().into(),
            requests,
            errors,
            refreshes,
            queue: self.queue.report(),
            mean_seconds,
        }
    }
}
