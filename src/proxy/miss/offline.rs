//! On routes with `offline_after`, what anyone could have fetched stands in for an origin that is away, whatever the
//! directives of either side.
//!
//! A file behind a signature counts as that only on evidence: some URL gave an anonymous client a signature, which the
//! file's origin then accepted for these very bytes. It stands in only for clients who come by way of that URL.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::FutureExt;
use http::header::{CONTENT_DISPOSITION, ETAG, LOCATION};
use http::{HeaderMap, StatusCode};

use super::{Cache, client};
use crate::proxy::answer::{Reason, Served};
use crate::proxy::request::{Ask, Purpose};
use crate::proxy::storing::Head;
use crate::semantics::cache_status::Forward;
use crate::semantics::caching::version::Version;
use crate::semantics::fields::joined;
use crate::semantics::{Audience, Outage, Timing, location, signed_url};
use crate::store::Object;
use crate::support::expiring::Expiring;
use crate::telemetry::Outcome;
use crate::upstream::Silence;
use crate::window::UrlGroups;

/// How long an origin has to answer a request that asks for no work.
const LONGEST_PROBE: Duration = Duration::from_secs(2);
/// A signature with fewer seconds left than this is not given out.
const TIME_TO_FOLLOW: u64 = 30;
/// How long it is remembered where a signature came from.
const REFERRAL_HOLDS: Duration = Duration::from_secs(600);

/// The hash of a URL that redirects anonymous clients.
type Referrer = [u8; 32];

/// Which URL lately gave out each signed one.
pub(super) struct Referrals(Expiring<Referrer>);

impl Default for Referrals {
    fn default() -> Self {
        Self(Expiring::new(1 << 12))
    }
}

impl Cache {
    /// Waits for the origin for as long as `patience`, or not at all if it is known to be silent.
    pub(super) async fn answer_within(self: &Arc<Self>, ask: &Arc<Ask>, patience: Duration) -> Served {
        let is_silent = self.forwarder.silence(ask) != Silence::None;
        if is_silent && let Some(served) = self.offline(ask, Some(Duration::ZERO)).await {
            // Its answer, if one comes, renews the copy and shows that the origin is back.
            self.fetch_in_background(ask, Purpose::Background, self.store.read_from_disk(&ask.query()).await.as_ref());
            return served;
        }
        let (cache, asked, note_silence) = (self.clone(), ask.clone(), self.witness(ask));
        let mut asking = async move { cache.answer(&asked).await }.boxed();
        let standing_in = async {
            tokio::time::sleep(if is_silent { Duration::ZERO } else { patience }).await;
            self.offline(ask, Some(patience)).await
        };
        let served = tokio::select! {
            biased;
            served = &mut asking => served,
            Some(served) = standing_in => {
                note_silence(Some(UrlGroups::of(ask.url.as_str())));
                tokio::spawn(asking.map(drop));
                return served;
            }
        };
        if let Some(referrer) = self.referrer_of(ask)
            && let Some(evidence) = self.evidence_in(ask, &served, &referrer)
        {
            self.store.note(ask.key(), &evidence).await;
        }
        served
    }

    /// What stands in on such a route. `patience` is set while the origin may yet answer.
    pub(super) async fn offline(&self, ask: &Ask, patience: Option<Duration>) -> Option<Served> {
        ask.route(&self.storing.routes).downloads.offline_after?;
        if ask.authorising.is_some() {
            return self.offline_for_signed(ask, &self.referrer_of(ask)?).await;
        }
        let copy = self.store.peek(&ask.query()).await.filter(|copy| copy.freshness().kept_for_outages)?;
        client::stand_in(&self.storing, ask, &copy, Outage::Silent)?;
        let (headers, freshness) = (copy.description.headers(), copy.freshness());
        if let Some(patience) = patience {
            (!ask.query().finds_fresh(&copy)).then_some(())?;
            // What the origin gave no sign of wanting reused may be slow by nature, as a long poll is.
            let has_lifetime = freshness.lifetime > 0 || freshness.lifetime_waived;
            let is_file = freshness.has_validator || has_lifetime || copy.description.status != StatusCode::OK;
            (is_file || self.answers_nothing(ask, patience).await).then_some(())?;
        }
        if signed_url::seconds_left(copy.description.status, &headers, self.clock.timestamp())
            .is_some_and(|left| left < TIME_TO_FOLLOW)
        {
            // The signature is of no more use, so the file itself is the answer.
            let target = location::resolve(&ask.url, &headers, LOCATION)?;
            self.forwarder.upstream.check_name(&target).ok()?;
            let redirected = ask.derive(Purpose::Client, Some(target), &self.storing.routes)?;
            return self.offline_for_signed(&redirected, &referrer(ask)).await;
        }
        self.serve_offline(ask, &copy).await
    }

    async fn offline_for_signed(&self, ask: &Ask, referrer: &Referrer) -> Option<Served> {
        let copy = self.store.peek(&ask.query()).await?;
        let evidence = evidence(referrer, &copy.description.headers(), copy.length()?)?;
        self.store.is_noted(ask.key(), &evidence).await.then_some(())?;
        self.serve_offline(ask, &copy).await
    }

    async fn serve_offline(&self, ask: &Ask, copy: &Object) -> Option<Served> {
        let served = self.stale(ask, copy, Reason::Offline)?.forwarded(Forward::Stale);
        self.supplier.supply(ask, served, false).await.ok().inspect(|_| self.store.count_hit(copy, self.clock.uptime()))
    }

    /// Tells an origin that has fallen silent from one that is holding a long poll, by `OPTIONS *` (RFC 9110 §9.3.7).
    async fn answers_nothing(&self, ask: &Ask, patience: Duration) -> bool {
        let is_known = || self.forwarder.silence(ask) == Silence::Total;
        if !is_known()
            && !patience.is_zero()
            && let Some(probe) = ask.derive(Purpose::Probe, None, &self.storing.routes)
        {
            let (note_silence, asking) = (self.witness(ask), self.forwarder.forward(&probe, None, |_| {}));
            if tokio::time::timeout(patience.min(LONGEST_PROBE), asking).await.is_err() {
                note_silence(None);
            }
        }
        is_known()
    }

    /// A function that notes the silence of a request's origins from now until it is called.
    fn witness<'a>(&'a self, ask: &'a Ask) -> impl FnOnce(Option<UrlGroups>) + 'a {
        let (upstream, sites) = (&self.forwarder.upstream, self.forwarder.destinations(ask).0);
        let answers: Vec<_> = sites.iter().map(|site| upstream.answers_from(site)).collect();
        move |url_groups| {
            sites.iter().zip(answers).for_each(|(site, answers)| upstream.mark_silent(site, url_groups, answers))
        }
    }

    /// Its body has yet to be verified, and may be a login page in the file's place. So its head must name it.
    fn evidence_in(&self, ask: &Ask, served: &Served, referrer: &Referrer) -> Option<Vec<u8>> {
        let (headers, now) = (served.response.headers(), self.clock.timestamp());
        let is_accepted = served.response.status().is_success()
            && matches!(served.report.outcome, Outcome::Miss | Outcome::Revalidated | Outcome::Collapsed);
        is_accepted.then_some(())?;
        let (timing, reach) = (Timing { sent: now, received: now }, Audience::EVERYONE);
        self.storing.assess(ask, Head { status: StatusCode::OK, headers, length: None, timing, reach }).ok()?;
        evidence(referrer, headers, served.report.size?)
    }

    /// Call with each redirect that a client is given.
    pub fn note_referral(&self, ask: &Ask, response: &HeaderMap) {
        if let Some(target) = location::resolve(&ask.url, response, LOCATION)
            && !ask.demands.is_personal()
            && target.query().is_some()
        {
            self.referrals.0.insert(target.as_str(), referrer(ask), self.clock.uptime() + REFERRAL_HOLDS);
        }
    }

    fn referrer_of(&self, ask: &Ask) -> Option<Referrer> {
        ask.authorising.as_ref().filter(|it| !it.has_credentials)?;
        self.referrals.0.get(ask.signed()?.as_str(), self.clock.uptime())
    }
}

fn referrer(ask: &Ask) -> Referrer {
    digest(&SHA256, ask.url.as_str().as_bytes()).as_ref().try_into().unwrap_or_default()
}

/// That `referrer` led to this version of a file, under this name. `None` without a strong entity tag.
fn evidence(referrer: &Referrer, response: &HeaderMap, length: u64) -> Option<Vec<u8>> {
    let version = Version::of(response, length).filter(|_| response.contains_key(ETAG))?;
    Some([&b"public"[..], referrer, &version.encode(), &joined(response, CONTENT_DISPOSITION, b",")].concat())
}
