//! What the OCI distribution protocol allows beyond HTTP, on routes with `authorise`.
//!
//! Registries count each GET of a manifest as a pull, so a copy is checked by HEAD. A digest names the same bytes in
//! every repository, so one verified copy serves them all, once the registry has told this client that it may have this
//! name. Such a client gets the copy's body and none of its fields. [`public`] has what stands in during an outage, and
//! [`guest`] finds the evidence for it.

mod guest;
mod public;

use std::sync::Arc;

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, ETAG, IF_RANGE, LOCATION, RANGE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

pub(super) use self::guest::GuestChecks;
use super::{Cache, keep};
use crate::proxy::answer::present::{self, FullResponse};
use crate::proxy::answer::{Report, Served};
use crate::proxy::request::Ask;
use crate::semantics::cache_status::Forward;
use crate::semantics::caching::conditional;
use crate::semantics::caching::version::strong_validator;
use crate::semantics::fields::checksums;
use crate::semantics::fields::{range, value};
use crate::semantics::registry::{self, Kind, Name};
use crate::semantics::{Audience, Demands, NotStored, Outage, Variant};
use crate::store::{Object, Query};
use crate::support::failure::Failure;
use crate::telemetry::Outcome;
use crate::upstream::{Answer, Outbound};

impl Cache {
    /// As [`answer`](Self::answer), on a route for downloads.
    pub(super) async fn answer_download(self: &Arc<Self>, ask: &Arc<Ask>) -> Served {
        let Some(name) = self.name_in_registry(ask).filter(|_| !ask.demands.only_if_cached) else {
            return self.answer(ask).await;
        };
        let is_verified = name.kind != Kind::Tag && ask.route(&self.storing.routes).downloads.digest_in_path;
        let (served, is_borrowed) = match ask.method {
            Method::HEAD if ask.authorising.is_some() => {
                (self.pass_on(ask, self.forwarder.forward(ask, None, |_| {}).await).await, false)
            }
            Method::GET if is_verified => Box::pin(self.answer_by_digest(ask, name)).await,
            _ => (Box::pin(self.answer(ask)).await, false),
        };
        self.consider_guest_check(ask, &served, is_borrowed);
        served
    }

    pub(super) fn name_in_registry<'a>(&self, ask: &'a Ask) -> Option<Name<'a>> {
        ask.route(&self.storing.routes).name_in_registry(ask.target())
    }

    /// Also returns whether the body is one that is kept under another key.
    async fn answer_by_digest(self: &Arc<Self>, ask: &Arc<Ask>, name: Name<'_>) -> (Served, bool) {
        if self.store.peek(&ask.query()).await.is_some_and(|own| is_whole_file(&own)) {
            return (self.answer(ask).await, false);
        }
        let copy = self.copy_with_digest(ask, name, name.reference).await;
        if let Some(copy) = &copy
            && let Some(served) = self.borrow(ask, name, copy).await
        {
            return (served, true);
        }
        let served = self.answer(ask).await;
        // Its body is stored only if it turns out to have the digest. Until then the note leads nowhere.
        if copy.is_none() && served.report.outcome == Outcome::Miss && served.response.status().is_success() {
            let (fact, place) = (self.fact(ask, name, name.reference), [(LOCATION, value(ask.key().to_owned()))]);
            self.store
                .record(name.root, &fact, &place.into_iter().collect(), Variant::default(), Audience::EVERYONE)
                .await;
        }
        (served, false)
    }

    /// The verified copy that this registry has given under any name.
    async fn copy_with_digest(&self, ask: &Ask, name: Name<'_>, digest: &str) -> Option<Arc<Object>> {
        let note = self.store.recorded(name.root, &self.fact(ask, name, digest), &ask.query()).await?;
        self.whole_file(ask, note.description.headers().get(LOCATION)?.to_str().ok()?).await
    }

    /// Who may have it is for the caller to show.
    async fn whole_file(&self, ask: &Ask, key: &str) -> Option<Arc<Object>> {
        let query = Query { key, demands: &Demands::default(), ..ask.query() };
        self.store.peek(&query).await.filter(|copy| is_whole_file(copy))
    }

    /// `subject`, in the registry that is behind this name. One root may have several.
    pub(super) fn fact(&self, ask: &Ask, name: Name<'_>, subject: &str) -> Vec<u8> {
        let origin = self.forwarder.destinations(ask).0.first().map_or("", |origin| origin.site());
        [origin, name.namespace, subject].join(" ").into_bytes()
    }

    /// `None` unless the registry says that this client would get the bytes of `copy`, or has failed.
    async fn borrow(self: &Arc<Self>, ask: &Ask, name: Name<'_>, copy: &Object) -> Option<Served> {
        let ask_for_little = |outbound: &mut Outbound| {
            conditional::ask_about(&mut outbound.headers, None);
            outbound.headers.remove(IF_RANGE);
            outbound.headers.insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        };
        let outcome = match name.kind {
            // One who may only push can be allowed a blob's HEAD.
            Kind::Blob => Box::pin(self.forwarder.forward(ask, None, ask_for_little)).await,
            Kind::Manifest | Kind::Tag => self.ask_by_head(ask, ask_for_little).await,
        };
        let mut answer = match outcome {
            Ok(answer) if Outage::of_status(answer.head.status).is_none() => answer,
            failed => return Some(self.pass_on(ask, failed).await),
        };
        let (status, headers) = (answer.head.status, std::mem::take(&mut answer.head.headers));
        keep::set_aside(answer);
        let headers = head_of_whole(status, headers)?;
        registry::describes(&headers, name.reference, copy.length()?).then_some(())?;
        let report = Report { ttl: Some(0), ..Report::new(Outcome::Revalidated, None) };
        self.serve_body(ask, copy, headers, report)
    }

    fn serve_body(&self, ask: &Ask, copy: &Object, headers: HeaderMap, report: Report) -> Option<Served> {
        let report = Report { size: copy.length(), cost: Some(copy.fetch_time()), ..report };
        let served = FullResponse::of(copy, headers)?.serve(ask, report);
        self.store.count_hit(copy, self.clock.uptime());
        Some(served.forwarded(Forward::Stale))
    }

    /// Relays an answer that is not for the store, unless something stands in for it.
    async fn pass_on(self: &Arc<Self>, ask: &Ask, outcome: Result<Box<Answer>, Failure>) -> Served {
        let why = if ask.method == Method::HEAD { NotStored::Head } else { NotStored::Status };
        let served = match outcome {
            Ok(answer) => present::relay(ask, answer, why, true),
            Err(failure) => Served::failure(&failure),
        };
        self.or_stand_in(ask, None, served, Forward::Bypass).await
    }

    pub(super) fn is_checked_by_head(&self, ask: &Ask) -> bool {
        ask.method == Method::GET && self.name_in_registry(ask).is_some_and(|name| name.kind != Kind::Blob)
    }

    /// What a conditional GET about the `stored` manifest would bring. `None` if that takes the GET itself.
    pub(super) async fn check_by_head(
        &self,
        ask: &Ask,
        stored: &HeaderMap,
        adjust: impl Fn(&mut Outbound),
    ) -> Option<Result<Box<Answer>, Failure>> {
        let tag = strong_validator(stored).filter(|_| stored.contains_key(ETAG))?;
        let mut answer = match self.ask_by_head(ask, adjust).await {
            Ok(answer) => answer,
            failed => return Some(failed),
        };
        let head = &mut answer.head;
        if head.status == StatusCode::OK && head.headers.get(ETAG) == Some(tag) {
            head.status = StatusCode::NOT_MODIFIED;
        }
        (head.status == StatusCode::NOT_MODIFIED || Outage::of_status(head.status).is_some()).then_some(Ok(answer))
    }

    /// Sends a GET as a HEAD for the whole. The answer to an outage is left fit to be that of the GET.
    async fn ask_by_head(&self, ask: &Ask, adjust: impl Fn(&mut Outbound)) -> Result<Box<Answer>, Failure> {
        let as_head = |outbound: &mut Outbound| {
            adjust(outbound);
            outbound.method = Method::HEAD;
            [RANGE, IF_RANGE].into_iter().for_each(|name| drop(outbound.headers.remove(name)));
        };
        let mut answer = Box::pin(self.forwarder.forward(ask, None, as_head)).await?;
        if Outage::of_status(answer.head.status).is_some() {
            [CONTENT_LENGTH, CONTENT_ENCODING].into_iter().for_each(|name| drop(answer.head.headers.remove(name)));
        }
        Ok(answer)
    }
}

/// The fields of a 200, from those of one or of a 206.
fn head_of_whole(status: StatusCode, mut headers: HeaderMap) -> Option<HeaderMap> {
    if status == StatusCode::PARTIAL_CONTENT {
        headers.insert(CONTENT_LENGTH, range::carried(&headers)?.1.into());
        headers.remove(CONTENT_RANGE);
        checksums::remove_those_of_the_content(&mut headers);
    }
    matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT).then_some(headers)
}

/// A body in another coding has not been compared with its digest.
fn is_whole_file(copy: &Object) -> bool {
    copy.is_complete()
        && copy.description.status == StatusCode::OK
        && !copy.description.headers().contains_key(CONTENT_ENCODING)
}
