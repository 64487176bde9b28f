//! Shows a sample of the origins' answers to the advice. No hit comes here.

use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use http::header::SET_COOKIE;
use hyper::body::Body as _;
use parking_lot::Mutex;

use super::answer::body::Body;
use super::answer::digest::Digest;
use super::answer::{Reason, Served};
use super::request::Ask;
use crate::advice::{
    Advice, Applications, Difference, Differences, Download, Evidence, Exchange, Hasher, Sample, Situation,
};
use crate::config::{PRESETS, Settings};
use crate::routes::Route;
use crate::semantics::cache_status::Forward;
use crate::support::clock::{Clock, Timestamp};
use crate::telemetry::Outcome;

/// Each sample uses up this many milliseconds of an allowance that time refills, and one more for each `BYTES_A_MILLI`
/// of its body. So the work has a bound however heavy the traffic is.
const MILLIS_A_SAMPLE: i64 = 10;
const BYTES_A_MILLI: u64 = 16 << 10;
const ALLOWANCE: i64 = 20_000;
const LARGEST_COMPARED: u64 = 2 << 20;

static APPLICATIONS: LazyLock<Applications> = LazyLock::new(|| {
    let mut applications = Applications::default();
    for preset in PRESETS {
        let routes = || Some(Settings::from_toml(&format!("preset = '{}'", preset.name)).ok()?.route_table());
        applications.add(preset.name, preset.text, routes);
    }
    applications
});

pub(crate) struct Observer {
    evidence: Mutex<Evidence>,
    differences: Mutex<Differences>,
    hasher: Hasher,
    /// When the samples so far will have been paid for, in milliseconds.
    paid_at: AtomicI64,
    /// The answers since the last sample, for which the next one stands.
    passed_over: AtomicU32,
}

impl Default for Observer {
    fn default() -> Self {
        let hasher = Hasher(std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ()));
        Self {
            evidence: Evidence::new(hasher).into(),
            differences: Mutex::default(),
            hasher,
            paid_at: 0.into(),
            passed_over: 0.into(),
        }
    }
}

impl Observer {
    /// It takes some milliseconds, for which it holds no lock.
    pub fn advise(&self, situation: &Situation) -> Advice {
        let evidence = self.evidence.lock().clone();
        Advice::new(&evidence, &APPLICATIONS, situation).with(&self.differences.lock())
    }

    pub(super) fn note_difference(&self, difference: Difference) {
        self.differences.lock().note(difference);
    }

    pub fn note_tunnel(&self, host: &str, bytes: u64) {
        self.evidence.lock().note_tunnel(host, bytes);
    }

    pub(super) fn start_over(self: Arc<Self>) -> Arc<Self> {
        self.evidence.lock().forget_pages();
        *self.differences.lock() = Differences::default();
        self
    }

    /// How many answers this one stands for, if it is to be a sample.
    fn weight(&self, now: Timestamp, bytes: u64) -> Option<u32> {
        let (now, paid_at) = (now.millis_since(Timestamp::from_seconds(0)), self.paid_at.load(Relaxed));
        // Far more than the allowance is owed only if the clock has been set back.
        if (ALLOWANCE..2 * ALLOWANCE).contains(&(paid_at - now)) {
            self.passed_over.fetch_add(1, Relaxed);
            return None;
        }
        let price = MILLIS_A_SAMPLE + (bytes.min(LARGEST_COMPARED) / BYTES_A_MILLI) as i64;
        self.paid_at.store(paid_at.clamp(now, now + ALLOWANCE) + price, Relaxed);
        Some(self.passed_over.swap(0, Relaxed).saturating_add(1))
    }

    pub(super) fn observe(
        self: &Arc<Self>,
        ask: &Ask,
        route: &Route,
        served: &mut Served,
        is_reverse: bool,
        clock: &Clock,
    ) {
        let (report, response) = (&served.report, &mut served.response);
        if !matches!(report.outcome, Outcome::Pass | Outcome::Miss | Outcome::Revalidated) {
            return;
        }
        // A login must not be missed, so this is not sampled.
        if response.headers().contains_key(SET_COOKIE) {
            self.evidence.lock().note_cookies_set(response.headers());
        }
        let length = response.body().size_hint().lower();
        let Some(weight) = self.weight(ask.arrived, length) else { return };
        let exchange = Exchange {
            method: &ask.method,
            url: &ask.url,
            request: &ask.headers,
            demands: &ask.demands,
            client: ask.visitor,
            status: response.status(),
            response: response.headers(),
            reason: report.reason.map(Reason::label).or((report.lifetime() == Some(0)).then_some("revalidated")),
            ruled_ttl: route.lifetimes.default,
            is_restricted: route.bypass
                || route.lifetimes.forced.or(route.lifetimes.cap).is_some()
                || (route.is_keyed() && !route.compares_guests),
            is_reverse,
        };
        let sent = response.body().size_hint().exact().filter(|_| report.outcome != Outcome::Revalidated);
        if let Some(download) =
            sent.and_then(|sent| Download::of(&exchange, sent, &route.downloads.signature, self.hasher))
        {
            self.evidence.lock().note_download(download);
        }
        let mut sample = Sample::of(&exchange, self.hasher, &APPLICATIONS);
        (sample.weight, sample.waited) = (weight, report.cost.unwrap_or_default());
        sample.was_confirmed = match (report.outcome, report.forward) {
            (Outcome::Revalidated, _) => Some(true),
            (Outcome::Miss, Some(Forward::Stale | Forward::Request)) => Some(false),
            _ => None,
        };
        let (is_compared, is_empty) =
            (sample.is_comparable() && length <= LARGEST_COMPARED, response.body().is_end_stream());
        let (observer, clock, started) = (self.clone(), clock.clone(), clock.uptime());
        let note = move |digest| {
            let now = clock.uptime();
            sample.waited += now.saturating_sub(started);
            observer.evidence.lock().note(sample.with_body(digest), now);
        };
        if is_compared && !is_empty {
            let body = std::mem::replace(response.body_mut(), Body::EMPTY);
            *response.body_mut() = Body::Digested(Box::new((body, Digest::new(|digest| note(Some(digest))))));
        } else {
            note(is_compared.then_some(0));
        }
    }
}
