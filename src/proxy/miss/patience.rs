//! How long a request waits for its origin, on routes with `offline_after`, before [`offline`](super::offline) answers.
//!
//! An origin is waited for once. One host's silence may be the uplink's, so it shortens the wait for the next. A refusal
//! with `Retry-After` may be about one client, so it holds for that client alone.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, StatusCode};

use super::Cache;
use crate::proxy::answer::{Reason, Served};
use crate::proxy::request::{Ask, Purpose};
use crate::semantics::cache_status::Forward;
use crate::semantics::caching::outage::{self, SLOW_FAILURE};
use crate::support::expiring::Expiring;
use crate::support::failure::Cause;
use crate::telemetry::Outcome;
use crate::upstream::Silence;
use crate::window::UrlGroups;

/// How long an origin has to answer a request that asks for no work.
const LONGEST_PROBE: Duration = Duration::from_secs(2);
/// How long one host's silence puts the uplink in doubt, unless another answers.
const DOUBT_HOLDS: Duration = Duration::from_secs(120);

pub(super) struct Outages {
    /// The sites and the URLs that a client has been asked to leave alone.
    pauses: Expiring<()>,
    /// In seconds of uptime.
    uplink_in_doubt_until: AtomicU64,
}

impl Default for Outages {
    fn default() -> Self {
        Self { pauses: Expiring::new(1 << 12), uplink_in_doubt_until: 0.into() }
    }
}

/// `place`, for the one who is asking.
fn pause_of<'a>(ask: &'a Ask, place: &'a str) -> impl Hash + 'a {
    (place, ask.client, ask.headers.get(AUTHORIZATION), ask.headers.get(COOKIE))
}

impl Cache {
    /// Waits for the origin for as long as `patience`, or not at all if it is known to be away.
    pub(super) async fn answer_within(self: &Arc<Self>, ask: &Arc<Ask>, patience: Duration) -> Served {
        let (silence, started) = (self.forwarder.silence(ask), self.clock.uptime());
        if let Some(served) = self.without_asking(ask, silence, started).await {
            return served;
        }
        let (cache, asked, note_silence) = (self.clone(), ask.clone(), self.witness(ask));
        let was_held = self.store.holds(ask.key());
        let mut asking = async move { cache.answer_download(&asked).await }.boxed();
        let giving_up = async {
            self.lose_patience(ask, silence, patience).await;
            match self.offline(ask, Some(patience)).await {
                None if silence == Silence::Unreachable && self.ignores_a_probe(ask, patience).await => {
                    let failure = Cause::ConnectTimeout.because("the origin still cannot be reached");
                    Some(Served::failure(&failure).forwarded(Forward::UriMiss))
                }
                standing_in => standing_in,
            }
        };
        let (served, has_given_up) = tokio::select! {
            biased;
            served = &mut asking => (served, false),
            Some(served) = giving_up => (served, true),
        };
        let (now, report, doubt) = (self.clock.uptime(), &served.report, &self.outages.uplink_in_doubt_until);
        let has_failed =
            report.reason == Some(Reason::Offline) && report.origin_status != Some(StatusCode::TOO_MANY_REQUESTS);
        if has_given_up || (has_failed && now >= started + SLOW_FAILURE) {
            note_silence(Some(UrlGroups::of(ask.url.as_str())));
            doubt.store((now + DOUBT_HOLDS).as_secs(), Relaxed);
        } else if report.forward.is_some() && report.outcome != Outcome::Stale && served.outage().is_none() {
            doubt.store(0, Relaxed);
            if self.is_paused(ask, ask.url.site(), now) {
                self.outages.pauses.insert(pause_of(ask, ask.url.site()), (), Duration::ZERO);
            }
            self.note_access(ask, served.response.status(), was_held).await;
        }
        if has_given_up {
            tokio::spawn(asking.map(drop));
        } else if let Some(evidence) = self.evidence_in(ask, &served) {
            self.store.note(ask.key(), &evidence).await;
        }
        served
    }

    async fn without_asking(self: &Arc<Self>, ask: &Ask, silence: Silence, now: Duration) -> Option<Served> {
        let (is_silent, is_paused) = (silence != Silence::None, self.is_paused(ask, ask.url.as_str(), now));
        let is_away = is_silent || is_paused || self.is_paused(ask, ask.url.site(), now);
        (is_away && !self.is_answerable_ping(ask).await).then_some(())?;
        let served = self.offline(ask, (!is_paused).then_some(Duration::ZERO)).await?;
        if is_silent {
            // Its answer, if one comes, renews the copy and shows that the origin is back.
            self.fetch_in_background(ask, Purpose::Background, self.store.read_from_disk(&ask.query()).await.as_ref());
        }
        Some(served)
    }

    async fn lose_patience(&self, ask: &Ask, silence: Silence, patience: Duration) {
        if silence != Silence::None {
            // A client that is told to do without a token would be refused by a registry that is back.
            let wait = if self.is_answerable_ping(ask).await { patience.min(SLOW_FAILURE) } else { Duration::ZERO };
            return tokio::time::sleep(wait).await;
        }
        let is_cut_off = async {
            tokio::time::sleep(patience / 10).await;
            self.clock.uptime().as_secs() < self.outages.uplink_in_doubt_until.load(Relaxed)
                && self.ignores_a_probe(ask, patience).await
        };
        tokio::select! {
            () = tokio::time::sleep(patience) => {}
            true = is_cut_off => {}
        }
    }

    /// Call with the head of each refusal that a copy has stood in for.
    pub(super) fn note_pause(&self, ask: &Ask, refusal: &HeaderMap) {
        if let Some(pause) =
            ask.route(&self.storing.routes).downloads.offline_after.and_then(|_| outage::pause(refusal))
        {
            // The table drops the fraction of a second.
            let until = self.clock.uptime() + pause + Duration::from_millis(999);
            for place in [ask.url.as_str(), ask.url.site()] {
                self.outages.pauses.insert(pause_of(ask, place), (), until);
            }
        }
    }

    pub(super) fn is_paused(&self, ask: &Ask, place: &str, now: Duration) -> bool {
        self.outages.pauses.get(pause_of(ask, place), now).is_some()
    }

    /// Tells an origin that has fallen silent from one that is holding a long poll.
    pub(super) async fn answers_nothing(&self, ask: &Ask, patience: Duration) -> bool {
        let is_known = || self.forwarder.silence(ask) >= Silence::Total;
        is_known() || (!patience.is_zero() && self.ignores_a_probe(ask, patience).await && is_known())
    }

    /// Asks for no work, by `OPTIONS *` (RFC 9110 §9.3.7).
    async fn ignores_a_probe(&self, ask: &Ask, patience: Duration) -> bool {
        let Some(probe) = ask.derive(Purpose::Probe, None, &self.storing.routes) else { return false };
        let (note_silence, asking) = (self.witness(ask), Box::pin(self.forwarder.forward(&probe, None, |_| {})));
        tokio::time::timeout(patience.min(LONGEST_PROBE), asking).await.inspect_err(|_| note_silence(None)).is_err()
    }

    /// A function that notes the silence of a request's origins from now until it is called.
    fn witness<'a>(&'a self, ask: &'a Ask) -> impl FnOnce(Option<UrlGroups>) + 'a {
        let (upstream, sites) = (&self.forwarder.upstream, self.forwarder.destinations(ask).0);
        let answers: Vec<_> = sites.iter().map(|site| upstream.answers_from(site)).collect();
        move |url_groups| {
            sites.iter().zip(answers).for_each(|(site, answers)| upstream.mark_silent(site, url_groups, answers))
        }
    }
}
