//! What the large downloads from one host share: a finding, a count of bytes, and the right to extra connections.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{StatusCode, response};

use super::pace::Finding;
use crate::semantics::fields::{date, number};
use crate::support::clock::Clock;
use crate::support::expiring::Expiring;

const REMEMBERED: usize = 1024;
const FINDING_HOLDS: Duration = Duration::from_secs(30 * 60);
const LONGEST_RETRY_AFTER: u64 = 86_400;

pub(in crate::proxy) struct Hosts {
    pub(super) clock: Clock,
    findings: Expiring<Finding>,
    /// Hosts that fall on the same one are taken for one host, which errs towards fewer connections.
    traffic: Box<[Traffic]>,
    hasher: RandomState,
}

#[derive(Default)]
struct Traffic {
    bytes: AtomicU64,
    has_extra_connections: AtomicBool,
}

#[derive(Clone)]
pub(super) struct Host {
    hosts: Arc<Hosts>,
    id: u64,
}

/// The right to extra connections to a host, which one download has at a time.
pub(super) struct Turn(Host);

impl Hosts {
    pub fn new(clock: Clock) -> Arc<Self> {
        let traffic = (0..REMEMBERED).map(|_| Traffic::default()).collect();
        Arc::new(Self { clock, findings: Expiring::new(REMEMBERED), traffic, hasher: RandomState::new() })
    }

    pub(super) fn get(self: &Arc<Self>, site: &str) -> Host {
        Host { hosts: self.clone(), id: self.hasher.hash_one(site) }
    }
}

impl Host {
    pub fn finding(&self, now: Duration) -> Option<Finding> {
        self.hosts.findings.get(self.id, now)
    }

    /// A refusal stands until it lapses.
    pub fn remember(&self, finding: Finding, now: Duration) {
        if self.finding(now) != Some(Finding::Refuses) {
            self.hosts.findings.insert(self.id, finding, now + FINDING_HOLDS);
        }
    }

    /// For at least as long as `refusal` asks (RFC 9110 §10.2.3).
    pub fn back_off(&self, refusal: &response::Parts) {
        let (clock, headers) = (&self.hosts.clock, &refusal.headers);
        let until_date = || Some(date::field(headers, RETRY_AFTER)?.millis_since(clock.date()) as u64 / 1000);
        let seconds = headers.get(RETRY_AFTER).and_then(|it| number(it.as_bytes())).or_else(until_date).unwrap_or(0);
        let wait = FINDING_HOLDS.max(Duration::from_secs(seconds.min(LONGEST_RETRY_AFTER)));
        self.hosts.findings.insert(self.id, Finding::Refuses, clock.uptime() + wait);
    }

    /// Adds to the count of bytes received, and returns it.
    pub fn count(&self, bytes: u64) -> u64 {
        self.traffic().bytes.fetch_add(bytes, Relaxed).wrapping_add(bytes)
    }

    pub fn take_turn(&self) -> Option<Turn> {
        (!self.traffic().has_extra_connections.swap(true, Relaxed)).then(|| Turn(self.clone()))
    }

    fn traffic(&self) -> &Traffic {
        &self.hosts.traffic[self.id as usize % REMEMBERED]
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.traffic().has_extra_connections.store(false, Relaxed);
    }
}

pub(super) fn asks_to_slow_down(status: StatusCode) -> bool {
    matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE)
}
