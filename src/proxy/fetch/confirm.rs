//! What a 304 does to the stored copy.

use std::ops::ControlFlow;
use std::sync::Arc;

use http::Extensions;
use http::HeaderMap;
use http::header::CONTENT_DISPOSITION;

use super::{Fetched, Stored};
use crate::proxy::Proxy;
use crate::proxy::answer::present::{FullResponse, Outlined};
use crate::proxy::request::Inbound;
use crate::semantics::NotStored;
use crate::semantics::caching::{recoding, update};
use crate::semantics::fields::ADDED_FIELDS;
use crate::store::{FillPermit, Object};
use crate::upstream::Answer;

impl Proxy {
    /// RFC 9111 §4.3.4: the stored body lives on under the head as the origin has now updated it.
    /// Gives the permit back if the origin must be asked for the body after all.
    pub(super) fn confirm(
        self: &Arc<Self>,
        request: &Inbound,
        mut permit: FillPermit,
        stale: &Object,
        mut headers: HeaderMap,
        answer: &Answer,
    ) -> ControlFlow<Fetched, FillPermit> {
        // It may have been still arriving, and have failed since.
        let Some(reader) = stale.read() else {
            permit.leave_stale();
            return ControlFlow::Continue(permit);
        };
        // The name under which a file is saved may be one client's own.
        if request.authorising.is_some() {
            headers.remove(CONTENT_DISPOSITION);
        }
        let varies_more = update::merge(&mut headers, &answer.head.headers);
        let status = stale.description.status;
        let coding = recoding::source(status, &headers, &stale.description.variant);
        // This request had a claim only to a copy in another coding, and the new head may not allow for that.
        if (varies_more || coding.is_none()) && !stale.description.variant.matches(&request.headers) {
            permit.leave_stale();
            return ControlFlow::Continue(permit);
        }
        let mut ttl = None;
        let not_stored = match self.assess_body(request, status, &headers, answer.timing, stale.is_complete()) {
            // Origins give everyone the same validator for pages that differ, so it shows nothing about a member's.
            Err(not_stored) if request.demands.is_personal() => {
                permit.leave_stale();
                if request.authorising.is_none() {
                    permit.mark_hit_for_pass(not_stored);
                }
                return ControlFlow::Continue(permit);
            }
            Ok(storable)
                if varies_more && storable.variant.is_personal() && !stale.description.variant.is_personal() =>
            {
                permit.leave_stale();
                return ControlFlow::Continue(permit);
            }
            // Each 304 may bring new names.
            Ok(_) if headers.len() > self.most_fields + ADDED_FIELDS => {
                permit.discard_stale();
                Some(NotStored::TooLarge)
            }
            Ok(mut storable) => {
                if !varies_more {
                    storable.variant = stale.description.variant.clone();
                }
                let mut description = self.describe(request, status, &headers, &storable, answer);
                description.loopback_only |= stale.description.loopback_only;
                if let Some(length) = stale.description.outline_of {
                    description = description.into_outline(length.get());
                }
                ttl = Some(description.freshness.ttl(answer.timing.received));
                permit.refresh(stale, description, answer.body.took());
                None
            }
            Err(not_stored) => {
                permit.discard_stale();
                Some(not_stored)
            }
        };
        let reader = self.with_own_fallback(request, stale, reader);
        ControlFlow::Break(Fetched::Stored(Stored {
            whole: FullResponse { status, headers, reader, outline: Outlined::of(stale) }.in_coding_for(
                request,
                coding,
                &stale.copies,
            ),
            origin_status: answer.head.status,
            extensions: Extensions::new(),
            confirmed: true,
            not_stored,
            ttl,
            cost: stale.fetch_time(),
        }))
    }
}
