//! Pictures, styles, scripts and fonts for visitors with cookies, where the origin states no lifetime.
//!
//! The first such visitor's answer is relayed, and its digest noted. The next visitor is fetched for as a guest.
//! If the two bodies are equal, cookies of those names do not matter to that file, and their bearers are guests to
//! it. So a public file costs the origin no extra request, and no answer made for a cookie is ever stored.
//!
//! On a route with `compare_guests`, [`guard`] does the like for pages too.

pub(super) mod evidence;
pub(super) mod guard;
mod likeness;
mod trust;

use std::sync::Arc;

use http::header::{SET_COOKIE, VARY};
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use xxhash_rust::xxh3::Xxh3;

use self::evidence::{CookieEvidence, Relevance};
use super::answer::Served;
use super::answer::body::Body;
use super::answer::digest::Digest;
use super::miss::Cache;
use super::request::{Ask, Purpose};
use crate::routes::Routes;
use crate::semantics::fields::has_member;
use crate::semantics::{Media, NotStored};
use crate::support::clock::Clock;
use crate::telemetry::Outcome;

/// A visitor waits for the whole of the guest's copy, so only files up to this size are compared.
const LARGEST_COMPARED: u64 = 8 << 20;

pub(super) struct Guests<'a> {
    pub cache: &'a Arc<Cache>,
    pub evidence: &'a Arc<CookieEvidence>,
    pub routes: &'a Routes,
    pub clock: &'a Clock,
}

impl Guests<'_> {
    /// Answers a request with cookies, as a guest's if they do not matter to its file.
    pub async fn miss(&self, ask: &Arc<Ask>) -> Served {
        let (evidence, Ask { url, headers, demands, .. }) = (self.evidence, &**ask);
        let relevance = || evidence.relevance(url, headers, self.clock.uptime());
        if demands.has_authorization || demands.has_token {
            return self.cache.miss(ask).await;
        }
        if relevance() == Relevance::Comparable
            && ask.method == Method::GET
            && !demands.only_if_cached
            && evidence.begin_comparing(url, self.clock.uptime())
            && let Some(guest) = ask.derive(Purpose::GuestCopy, None, self.routes)
        {
            let served = self.cache.miss(&Arc::new(guest)).await;
            if has_timed_out(&served) {
                evidence.note_guests_copy(url, headers, None, self.clock.uptime());
                return served;
            }
            if matches!(served.response.status().as_u16(), 300..500) {
                evidence.note_login(url, headers, self.clock.uptime());
            }
            evidence.note_guests_copy(url, headers, digest_of_stored_asset(served).await, self.clock.uptime());
        }
        match relevance() {
            Relevance::Irrelevant if let Some(guest) = ask.derive(Purpose::AsGuest, None, self.routes) => {
                let served = self.cache.miss(&Arc::new(guest)).await;
                if is_still_public(&served) || has_timed_out(&served) {
                    return served;
                }
                evidence.note_guests_copy(url, headers, None, self.clock.uptime());
                drop(served);
                self.cache.miss(ask).await
            }
            Relevance::Unknown => self.noting_digest(ask, self.cache.miss(ask).await),
            _ => self.cache.miss(ask).await,
        }
    }

    fn noting_digest(&self, ask: &Arc<Ask>, served: Served) -> Served {
        if ask.method != Method::GET || served.report.not_stored() != Some(NotStored::Cookie) || !is_asset(&served) {
            return served;
        }
        let (evidence, ask, now) = (self.evidence.clone(), ask.clone(), self.clock.uptime());
        let digest = Digest::new(move |digest| evidence.note_visitors_copy(&ask.url, &ask.headers, digest, now));
        Served { response: served.response.map(|body| Body::Digested(Box::new((body, digest)))), ..served }
    }
}

/// Asking again would only double the wait. A client that wants only what is stored is told the same way.
fn has_timed_out(served: &Served) -> bool {
    served.report.failed().is_some_and(|cause| cause.status() == StatusCode::GATEWAY_TIMEOUT)
}

fn is_asset(served: &Served) -> bool {
    let (response, headers) = (&served.response, served.response.headers());
    response.status() == StatusCode::OK
        && Media::of(headers) == Media::Asset
        && !has_member(headers, VARY, "cookie")
        && response.body().size_hint().lower() <= LARGEST_COMPARED
}

/// False if the file has gone behind a login since it was compared.
fn is_still_public(served: &Served) -> bool {
    let (status, headers) = (served.response.status(), served.response.headers());
    let is_marked_private = matches!(served.report.not_stored(), Some(NotStored::Private | NotStored::NoStore));
    match status {
        _ if is_marked_private || headers.contains_key(SET_COOKIE) => false,
        StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED | StatusCode::RANGE_NOT_SATISFIABLE => true,
        _ => is_asset(served),
    }
}

async fn digest_of_stored_asset(served: Served) -> Option<u64> {
    (is_asset(&served) && served.report.outcome != Outcome::Pass).then_some(())?;
    let (mut body, mut hasher, mut room) = (served.response.into_body(), Box::new(Xxh3::new()), LARGEST_COMPARED);
    while let Some(frame) = body.frame().await {
        let data = frame.ok()?.into_data().unwrap_or_default();
        room = room.checked_sub(data.len() as u64)?;
        hasher.update(&data);
    }
    Some(hasher.digest())
}
