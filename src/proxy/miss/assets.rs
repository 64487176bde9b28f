//! Pictures, styles, scripts and fonts for visitors with cookies, where the origin states no lifetime.
//!
//! The first such visitor's answer is relayed, and its digest noted. The next visitor is fetched for as a guest.
//! If the two bodies are equal, cookies of those names do not matter to that file, and their bearers are guests to
//! it. So a public file costs the origin no extra request, and no answer made for a cookie is ever stored.

use std::sync::Arc;

use http::header::{COOKIE, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE, SET_COOKIE, VARY};
use http::{HeaderName, Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use xxhash_rust::xxh3::Xxh3;

use super::cookie_evidence::Verdict;
use crate::proxy::Proxy;
use crate::proxy::answer::Reply;
use crate::proxy::answer::body::Body;
use crate::proxy::answer::digest::Digest;
use crate::proxy::request::Inbound;
use crate::semantics::fields::has_member;
use crate::semantics::{Demands, Media, NotStored};
use crate::telemetry::Outcome;

/// A visitor waits for the whole of the guest's copy, so only files up to this size are compared.
const LARGEST_COMPARED: u64 = 8 << 20;

impl Proxy {
    pub(in crate::proxy) async fn miss_with_cookies(self: &Arc<Self>, request: &Arc<Inbound>) -> Reply {
        let (evidence, Inbound { url, headers, demands, .. }) = (&self.cookie_evidence, &**request);
        let verdict = || evidence.verdict(url, headers, self.clock.uptime());
        if demands.has_authorization || demands.has_token {
            return self.miss(request).await;
        }
        if verdict() == Verdict::Comparable
            && request.method == Method::GET
            && !demands.only_if_cached
            && evidence.begin_comparing(url, self.clock.uptime())
        {
            let guest = without(request, &[COOKIE, RANGE, IF_RANGE, IF_NONE_MATCH, IF_MODIFIED_SINCE]);
            // The visitor's digest is of the origin's own bytes.
            let reply = self.miss(&Arc::new(Inbound { offer: None, ..Arc::unwrap_or_clone(guest) })).await;
            if has_timed_out(&reply) {
                evidence.note_guests_copy(url, headers, None, self.clock.uptime());
                return reply;
            }
            if matches!(reply.response.status().as_u16(), 300..500) {
                evidence.note_login(url, headers, self.clock.uptime());
            }
            evidence.note_guests_copy(url, headers, digest_of_stored_asset(reply).await, self.clock.uptime());
        }
        match verdict() {
            Verdict::Irrelevant => {
                let reply = self.miss(&without(request, &[COOKIE])).await;
                if is_still_public(&reply) || has_timed_out(&reply) {
                    return reply;
                }
                evidence.note_guests_copy(url, headers, None, self.clock.uptime());
                drop(reply);
                self.miss(request).await
            }
            Verdict::Unknown => self.noting_digest(request, self.miss(request).await),
            Verdict::Comparable | Verdict::Relevant => self.miss(request).await,
        }
    }

    fn noting_digest(&self, request: &Arc<Inbound>, reply: Reply) -> Reply {
        if request.method != Method::GET || reply.report.detail != Some(NotStored::Cookie.label()) || !is_asset(&reply)
        {
            return reply;
        }
        let (evidence, request, now) = (self.cookie_evidence.clone(), request.clone(), self.clock.uptime());
        let digest =
            Digest::new(move |digest| evidence.note_visitors_copy(&request.url, &request.headers, digest, now));
        Reply { response: reply.response.map(|body| Body::Digested(Box::new((body, digest)))), ..reply }
    }
}

fn without(request: &Inbound, fields: &[HeaderName]) -> Arc<Inbound> {
    let mut request = request.clone();
    fields.iter().for_each(|name| drop(request.headers.remove(name)));
    request.demands = Demands { revalidates: request.demands.revalidates, ..Demands::of(&request.headers) };
    Arc::new(request)
}

/// Asking again would only double the wait. A client that wants only what is stored is told the same way.
fn has_timed_out(reply: &Reply) -> bool {
    reply.report.failed.is_some_and(|cause| cause.status() == StatusCode::GATEWAY_TIMEOUT)
}

fn is_asset(reply: &Reply) -> bool {
    let (response, headers) = (&reply.response, reply.response.headers());
    response.status() == StatusCode::OK
        && Media::of(headers) == Media::Asset
        && !has_member(headers, VARY, "cookie")
        && response.body().size_hint().lower() <= LARGEST_COMPARED
}

/// False if the file has gone behind a login since it was compared.
fn is_still_public(reply: &Reply) -> bool {
    let (status, headers) = (reply.response.status(), reply.response.headers());
    let is_marked_private =
        [NotStored::Private, NotStored::NoStore].iter().any(|why| reply.report.detail == Some(why.label()));
    match status {
        _ if is_marked_private || headers.contains_key(SET_COOKIE) => false,
        StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED | StatusCode::RANGE_NOT_SATISFIABLE => true,
        _ => is_asset(reply),
    }
}

async fn digest_of_stored_asset(reply: Reply) -> Option<u64> {
    (is_asset(&reply) && reply.report.outcome != Outcome::Pass).then_some(())?;
    let (mut body, mut hasher, mut room) = (reply.response.into_body(), Box::new(Xxh3::new()), LARGEST_COMPARED);
    while let Some(frame) = body.frame().await {
        let data = frame.ok()?.into_data().unwrap_or_default();
        room = room.checked_sub(data.len() as u64)?;
        hasher.update(&data);
    }
    Some(hasher.digest())
}
