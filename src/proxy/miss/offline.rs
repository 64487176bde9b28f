//! On routes with `offline_after`, what anyone could have fetched stands in for an origin that is away, whatever the
//! directives of either side.
//!
//! A file behind a signature counts as that only on evidence: some URL gave an anonymous client a signature, which the
//! file's origin then accepted for these very bytes. It stands in only for clients who come by way of that URL.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use http::header::{CONTENT_DISPOSITION, ETAG, LOCATION};
use http::{HeaderMap, Method, StatusCode};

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

/// A signature with fewer seconds left than this is not given out.
const TIME_TO_FOLLOW: u64 = 30;
/// How long it is remembered where a signature came from.
const REFERRAL_HOLDS: Duration = Duration::from_secs(600);

const CLOSED: &[u8] = b" is closed to guests";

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
    /// What stands in on such a route. `patience` is set while the origin may yet answer.
    pub(super) async fn offline(&self, ask: &Ask, patience: Option<Duration>) -> Option<Served> {
        ask.route(&self.storing.routes).downloads.offline_after?;
        match self.offline_copy(ask, patience).await {
            None => Box::pin(self.offline_for_registry(ask)).await,
            served => served,
        }
    }

    async fn offline_copy(&self, ask: &Ask, patience: Option<Duration>) -> Option<Served> {
        if ask.authorising.is_some() {
            return self.offline_for_signed(ask, &self.referrer_of(ask)?).await;
        }
        let copy = self.store.peek(&ask.query()).await.filter(|copy| copy.freshness().kept_for_outages)?;
        client::stand_in(&self.storing, ask, &copy, Outage::Silent)?;
        let (headers, freshness, status) = (copy.description.headers(), copy.freshness(), copy.description.status);
        (status.is_client_error() || self.closure(ask).await.is_none()).then_some(())?;
        if let Some(patience) = patience {
            (!ask.query().finds_fresh(&copy)).then_some(())?;
            // What the origin gave no sign of wanting reused may be slow by nature, as a long poll is.
            let has_lifetime = freshness.lifetime > 0 || freshness.lifetime_waived;
            let is_file = freshness.has_validator || has_lifetime || status != StatusCode::OK;
            // So may the first fetch of what was missing, from a mirror that has yet to get it.
            let is_file = is_file && !status.is_client_error();
            (is_file || self.answers_nothing(ask, patience).await).then_some(())?;
        }
        if signed_url::seconds_left(status, &headers, self.clock.date()).is_some_and(|left| left < TIME_TO_FOLLOW) {
            // The signature is of no more use, so the file itself is the answer.
            let target = location::resolve(&ask.url, &headers, LOCATION)?;
            self.forwarder.upstream.check_name(&target).ok()?;
            self.storing.routes.allows(&target, ask.visitor).then_some(())?;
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

    /// Call with the origin's answer to each request. A refusal removes only the variant that was asked for, so a note
    /// keeps the others from standing in, and the rest of an image's repository, until a guest is served again.
    pub(super) async fn note_access(&self, ask: &Ask, status: StatusCode, was_held: bool) {
        let is_refusal = match status.as_u16() {
            _ if ask.demands.is_personal() || ask.authorising.is_some() => return,
            ..=399 => false,
            401 => true,
            // Some hosts refuse every HEAD.
            403 | 451 if ask.method == Method::GET => true,
            _ => return,
        };
        if is_refusal && was_held {
            self.note_closure(ask).await;
        } else if !is_refusal && let Some(note) = self.closure(ask).await {
            self.store.discard(&note);
        }
    }

    pub(super) async fn note_closure(&self, ask: &Ask) {
        let (key, fact) = self.closing(ask);
        self.store.note(key, &fact).await;
    }

    async fn closure(&self, ask: &Ask) -> Option<Arc<Object>> {
        let (key, fact) = self.closing(ask);
        self.store.recorded(key, &fact, &ask.query()).await
    }

    /// The key and the fact of the note that guests have been refused.
    fn closing<'a>(&self, ask: &'a Ask) -> (&'a str, Vec<u8>) {
        match self.name_in_registry(ask) {
            Some(name) => (name.root, [&self.fact(ask, name, name.repository), CLOSED].concat()),
            None => (ask.key(), CLOSED.into()),
        }
    }

    /// What to note of a signed file that an anonymous client has been given. Its body has yet to be verified, and may
    /// be a login page in the file's place. So its head must name it.
    pub(super) fn evidence_in(&self, ask: &Ask, served: &Served) -> Option<Vec<u8>> {
        let referrer = &self.referrer_of(ask)?;
        let (headers, now) = (served.response.headers(), self.clock.timestamp());
        let is_accepted = served.response.status().is_success()
            && matches!(served.report.outcome, Outcome::Miss | Outcome::Revalidated | Outcome::Collapsed);
        is_accepted.then_some(())?;
        let (timing, reach) = (Timing { clock_ahead: self.clock.ahead(), ..Timing::at(now) }, Audience::EVERYONE);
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
