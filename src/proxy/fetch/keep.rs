//! What a full answer does to the store: it is kept, or it says something of the copy that is there.

use std::sync::Arc;

use futures_util::FutureExt;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, IF_RANGE};
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use super::{Fetched, Stored, supersede_stale};
use crate::proxy::Proxy;
use crate::proxy::answer::present::FullResponse;
use crate::proxy::parts::whole::{Download, LONGEST_UNASKED, LOOK_FOR_READERS};
use crate::proxy::request::Inbound;
use crate::semantics::caching::storable::{self, Storable};
use crate::semantics::caching::version::serves_ranges;
use crate::semantics::fields::{number, range};
use crate::semantics::{NotStored, location};
use crate::store::{CodedCopies, FetchOutcome, Fill, FillPermit, Object, PART};
use crate::upstream::{Answer, OriginBody};

/// The largest body that is fetched for the sake of a HEAD.
const LONGEST_AFTER_HEAD: u64 = 64 << 10;

impl Proxy {
    /// Stores a full answer if it may be, and otherwise lets the waiters go.
    pub(in crate::proxy) fn keep(
        self: &Arc<Self>,
        request: &Inbound,
        mut permit: FillPermit,
        answer: Box<Answer>,
    ) -> Fetched {
        let (status, headers) = (answer.head.status, &answer.head.headers);
        let part = (status == StatusCode::PARTIAL_CONTENT).then(|| range::carried(headers)).flatten();
        // Players open with `bytes=0-`. After `If-Range`, a 206 may lack fields (RFC 9110 §15.3.7).
        let is_whole = part.as_ref().is_some_and(|(part, length)| {
            *part == (0..*length)
                && answer.body.size_hint().exact() == Some(*length)
                && !request.headers.contains_key(IF_RANGE)
        });
        let status_of_whole = if part.is_some() { StatusCode::OK } else { status };
        let stale_is_better = storable::is_outage(status)
            && permit.stale().is_some_and(|stale| {
                stale.freshness().covers_error(&request.demands, 0, request.arrived)
                    || request.query().takes_while_revalidating(stale)
            });

        let assessment = self.assess_body(request, status_of_whole, headers, answer.timing, true);
        // A whole that needs the origin's word on each use may never repay its fetch.
        let is_worth_completing = assessment.as_ref().is_ok_and(|storable| !storable.freshness.stale_on_arrival)
            && part.as_ref().is_some_and(|&(_, length)| !self.stores_parts || length <= LONGEST_UNASKED);
        // A client that learns a tag's digest with a HEAD never fetches the tag, but needs it in an outage.
        let is_needed_offline = self.route(request).downloads.authorise
            && assessment.as_ref().is_ok_and(|it| it.freshness.kept_for_outages && it.freshness.has_validator)
            && headers
                .get(CONTENT_LENGTH)
                .and_then(|it| number(it.as_bytes()))
                .is_some_and(|it| it <= LONGEST_AFTER_HEAD);
        let not_stored = match assessment {
            Err(not_stored) => not_stored,
            Ok(_) if stale_is_better => NotStored::Status,
            Ok(storable) if request.method == Method::HEAD && is_redirect_for_outages(&answer, &storable, &permit) => {
                let _ =
                    permit.keep_head(self.describe(request, status, headers, &storable, &answer), answer.body.took());
                return Fetched::Unstored(answer, NotStored::Head);
            }
            Ok(_) if request.method == Method::HEAD => NotStored::Head,
            Ok(_) if part.as_ref().is_some_and(|&(_, length)| !self.store.could_hold(length)) => NotStored::TooLarge,
            Ok(_) if part.is_some() && !is_whole => NotStored::Partial,
            Ok(storable) => {
                // It still replaces the public copy if it is the same variant.
                if !request.trusts_validators() {
                    permit.leave_stale();
                }
                return self.fill(request, permit, answer, status_of_whole, &storable);
            }
        };

        if storable::is_outage(status) {
            permit.publish(FetchOutcome::Outage(status));
        } else if request.authorising.is_some() {
            // What one client is told says nothing of the next, and the copy serves nobody unchecked.
        } else if permit.stale().is_some_and(|stale| is_inconclusive_head(request, stale, status, not_stored)) {
            // A monitor's probes must not cost the copy that is kept for an outage.
        } else if permit.stale().is_some_and(|stale| has_gone_behind_a_login(request, stale, status)) {
            permit.discard_stale();
        } else if !storable::is_about_the_request(status) && request.method != Method::POST {
            supersede_stale(request, &mut permit);
            permit.mark_hit_for_pass(not_stored);
        } else if matches!(status, StatusCode::NOT_MODIFIED | StatusCode::UNAUTHORIZED) && permit.stale().is_none() {
            permit.mark_hit_for_pass(not_stored);
        }
        drop(permit);
        if (not_stored == NotStored::Partial && is_worth_completing)
            || (not_stored == NotStored::Head && is_needed_offline)
        {
            self.fetch_in_background(request, None);
        }
        Fetched::Unstored(answer, not_stored)
    }

    fn fill(
        self: &Arc<Self>,
        request: &Inbound,
        permit: FillPermit,
        mut answer: Box<Answer>,
        status: StatusCode,
        storable: &Storable,
    ) -> Fetched {
        let part = (status != answer.head.status).then(|| answer.head.headers.remove(CONTENT_RANGE)).flatten();
        let headers = &answer.head.headers;
        let mut description = self.describe(request, status, headers, storable, &answer);
        let digest = self.digest_for(request, headers).filter(|_| status == StatusCode::OK);
        // Parts of it, and readers of it as it arrives, have nothing from its digest.
        let unverified = digest.is_some().then(|| {
            let storable = self.assess(request, status, headers, answer.timing).ok()?;
            Some(self.describe(request, status, headers, &storable, &answer))
        });
        let for_parts = unverified.as_ref().map_or(Some(&description), Option::as_ref);
        let rests_on_digest = for_parts.is_none_or(|it| it.variant != description.variant);
        let (cost, coding) = (answer.body.took(), description.coding);
        let large = answer.length().filter(|&length| length > PART && status == StatusCode::OK);
        let parts = large.and_then(|length| self.parts_for(request, for_parts?, length));
        description.rests_on_digest = rests_on_digest;
        // A fetch in the background never had a client to lose, but it must not turn a few parts into the whole.
        let may_stop = parts.is_some()
            && (permit.pending().waiters.count() > 0 || permit.stale().is_some_and(|stale| stale.is_outline()))
            && serves_ranges(answer.head.status, &answer.head.headers) == Some(true);
        match Fill::start(permit, description, answer.length(), cost) {
            Ok((mut fill, reader)) => {
                fill.expect_digest(digest);
                let mut pumping = match parts {
                    Some(parts) => Download::new(self, request, parts).fill(fill, answer.body, may_stop).boxed(),
                    None => pump(answer.body, fill).boxed(),
                };
                // A small body has usually come with its head, and then needs no task.
                if pumping.as_mut().now_or_never().is_none() {
                    tokio::spawn(pumping);
                }
                let whole = FullResponse { status, headers: answer.head.headers, reader, outline: None }.in_coding_for(
                    request,
                    coding,
                    &CodedCopies::default(),
                );
                Fetched::Stored(Stored {
                    whole,
                    origin_status: answer.head.status,
                    extensions: answer.head.extensions,
                    confirmed: false,
                    not_stored: None,
                    ttl: Some(storable.freshness.ttl(answer.timing.received)),
                    cost,
                })
            }
            Err((mut permit, not_stored)) => {
                permit.discard_stale();
                permit.mark_hit_for_pass(not_stored);
                answer.head.headers.extend(part.map(|part| (CONTENT_RANGE, part)));
                Fetched::Unstored(answer, not_stored)
            }
        }
    }
}

/// Some clients only ever learn where a file is with a HEAD. A redirect's body does not matter, so that is enough to
/// stand in, though not in place of a file.
fn is_redirect_for_outages(answer: &Answer, storable: &Storable, permit: &FillPermit) -> bool {
    location::is_redirect(answer.head.status)
        && storable.freshness.kept_for_outages
        && storable.freshness.stale_on_arrival
        && !answer.head.headers.contains_key(CONTENT_ENCODING)
        && permit.stale().is_none_or(|stale| stale.description.status != StatusCode::OK)
}

/// Such a copy would otherwise be given to anyone at the next outage.
fn has_gone_behind_a_login(request: &Inbound, stored: &Object, status: StatusCode) -> bool {
    status == StatusCode::UNAUTHORIZED && stored.freshness().kept_for_outages && !request.demands.is_personal()
}

/// Whether the answer to a HEAD says nothing of `stored`, or only that it is stale, as it is already (RFC 9111 §4.3.5).
fn is_inconclusive_head(request: &Inbound, stored: &Object, status: StatusCode, not_stored: NotStored) -> bool {
    let freshness = stored.freshness();
    let is_unsupported = matches!(status, StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED);
    let cannot_compare =
        not_stored == NotStored::Head && status == stored.description.status && !freshness.has_validator;
    request.method == Method::HEAD && (is_unsupported || (cannot_compare && freshness.ttl(request.arrived) <= 0))
}

async fn pump(mut body: OriginBody, mut fill: Fill) {
    loop {
        // Nothing else would notice, while the origin is silent, that the last reader has gone.
        let Ok(frame) = tokio::time::timeout(LOOK_FOR_READERS, body.frame()).await else {
            if fill.is_unwanted() { return } else { continue }
        };
        let Some(frame) = frame else { break };
        match frame.map(|frame| frame.into_data()) {
            Ok(Ok(data)) if fill.append(&data, body.took()).await.is_break() => return,
            // RFC 9111 §3.1 lets a cache discard trailers.
            Ok(_) => {}
            Err(failure) => return fill.fail(failure),
        }
    }
    fill.finish(body.took()).await;
}
