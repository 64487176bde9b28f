//! Moves an answer that is to be kept into the store, and answers the request that fetched it from there.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::CONTENT_RANGE;
use http::{Extensions, HeaderMap, StatusCode};
use http_body_util::BodyExt;

use super::Cache;
use super::attempt::SMALLEST_REFUSED;
use super::fetch::Event;
use crate::proxy::answer::present::FullResponse;
use crate::proxy::answer::{Outlined, Reason, Report, Served};
use crate::proxy::parts::LOOK_FOR_READERS;
use crate::proxy::request::{Ask, is_kept_for_refresh};
use crate::proxy::storing::Head;
use crate::semantics::caching::storable::Storable;
use crate::semantics::caching::version::serves_ranges;
use crate::semantics::fields::checksums;
use crate::semantics::{Coding, Media, NotStored};
use crate::store::{CodedCopies, Description, Fill, FillPermit, Object, PART, Reader};
use crate::telemetry::Outcome;
use crate::upstream::{Answer, OriginBody};

/// A body up to this size has usually come with its head.
const LARGEST_AT_ONCE: u64 = 64 << 10;
const DRAINING: Duration = Duration::from_secs(1);

/// A step that fails gives back what it took, with the reason.
type Kept = Result<Served, (FillPermit, Box<Answer>, Event<'static>)>;

impl Cache {
    pub(super) fn describe(&self, ask: &Ask, head: Head<'_>, storable: &Storable, answer: &Answer) -> Description {
        let mut description = Description::new(head.status, head.headers, storable);
        if self.tags_pages && Media::of(head.headers) == Media::Page {
            description.add_tag(&self.storing.routes.pages_tag(&ask.url));
        }
        if self.refreshes && !storable.freshness.stale_on_arrival {
            description.note_asked_with(ask.headers.iter().filter(|(name, _)| is_kept_for_refresh(name)));
        }
        let is_own = answer.from_peer.is_none_or(|peer| peer.is_own);
        description.made_for = (storable.variant.is_guessed() && is_own).then(|| ask.traits());
        description.level = self.cluster.as_ref().map_or(0, |cluster| cluster.home_level(ask.url.as_str()));
        if let Some(ttl) = answer.from_peer.and_then(|peer| peer.ttl) {
            description.freshness =
                description.freshness.expired(answer.timing.received.plus_seconds(ttl.clamp(0, u32::MAX.into())));
        }
        description.weight = match answer.from_peer {
            // Losing this copy would cost only a transfer from the peer.
            Some(peer) => peer.distance.div_duration_f32(answer.body.took()).min(1.0),
            None => ask.route(&self.storing.routes).cost_multiplier.unwrap_or(1.0),
        };
        description
    }

    pub(super) fn store_whole(
        &self,
        ask: &Ask,
        mut permit: FillPermit,
        mut answer: Box<Answer>,
        storable: &Storable,
    ) -> Kept {
        self.forwarder.make_resumable(ask, &mut answer);
        let is_part = answer.head.status == StatusCode::PARTIAL_CONTENT;
        let content_range = is_part.then(|| answer.head.headers.remove(CONTENT_RANGE)).flatten();
        let head = if is_part { Head::of(&answer).of_whole() } else { Head::of(&answer) };
        let mut description = self.describe(ask, head, storable, &answer);
        let (status, length, coding) = (head.status, head.length, description.coding);

        let digest = self.storing.digest_for(ask, head.headers).filter(|_| status == StatusCode::OK);
        // Parts of it, and readers of it as it arrives, have nothing from its digest.
        let unverified =
            digest.is_some().then(|| Some(self.describe(ask, head, &self.storing.assess(ask, head).ok()?, &answer)));
        let for_parts = unverified.as_ref().map_or(Some(&description), Option::as_ref);
        let large = length.filter(|&length| length > PART && status == StatusCode::OK);
        let download = large.and_then(|length| self.supplier.download(ask, for_parts?, length));
        description.rests_on_digest = for_parts.is_none_or(|it| it.variant != description.variant);
        // A fetch in the background never had a client to lose, but it must not turn a few parts into the whole.
        let may_stop = download.is_some()
            && (permit.pending().waiters.count() > 0 || permit.stale().is_some_and(|stale| stale.is_outline()))
            && serves_ranges(answer.head.status, head.headers) == Some(true);

        let is_small = digest.is_none() && length.is_some_and(|length| length <= LARGEST_AT_ONCE);
        let (arrived, cost) = (is_small.then(|| answer.body.peek_if_complete()).flatten(), answer.body.took());
        let stored = match &arrived {
            Some(body) => Fill::at_once(&mut permit, description, body, cost),
            None => Err(description),
        };
        let reader = match stored {
            Ok(reader) => reader,
            Err(description) => {
                let (mut fill, reader) = match Fill::start(permit, description, length, cost) {
                    Ok(started) => started,
                    Err((permit, why)) => {
                        answer.head.headers.extend(content_range.map(|range| (CONTENT_RANGE, range)));
                        return Err((permit, answer, Event::NoRoom(why)));
                    }
                };
                fill.expect_digest(digest);
                let mut pumping = match download {
                    Some(download) => download.fill(fill, answer.body, may_stop).boxed(),
                    None => pump(answer.body, fill).boxed(),
                };
                if pumping.as_mut().now_or_never().is_none() {
                    tokio::spawn(pumping);
                }
                reader
            }
        };
        let whole = FullResponse { status, headers: answer.head.headers, reader, outline: None };
        let ttl = Ok(storable.freshness.ttl(answer.timing.received));
        let whole = whole.in_coding_for(ask, coding, &CodedCopies::default());
        Ok(first_use(ask, whole, (answer.head.status, Some(answer.head.extensions)), ttl, cost))
    }

    pub(super) fn store_parts(
        &self,
        ask: &Ask,
        permit: FillPermit,
        mut answer: Box<Answer>,
        storable: &Storable,
        (span, length): (Range<u64>, u64),
    ) -> Kept {
        let mut headers = answer.head.headers.clone();
        headers.remove(CONTENT_RANGE);
        checksums::remove_those_of_the_content(&mut headers);
        let description =
            self.describe(ask, Head { headers: &headers, ..Head::of(&answer).of_whole() }, storable, &answer);
        let download = self.supplier.download(ask, &description, length);
        // From here on, it is the parts that notice a purge.
        let Some(download) = download.filter(|_| !permit.pending().is_void_for(&description)) else {
            return Err((permit, answer, Event::NoRoom(NotStored::Invalidated)));
        };
        self.forwarder.make_resumable(ask, &mut answer);
        let (description, cost) = (description.into_outline(length), answer.body.took());
        let (run, kept) = download.keep(permit, description.clone(), span, answer.body);
        let ttl = kept.map(|()| description.freshness.ttl(answer.timing.received));
        let outline = Some(Box::new(Outlined { description, run: Some(run) }));
        let whole = FullResponse { status: StatusCode::OK, headers, reader: Reader::unsupplied(length), outline };
        Ok(first_use(ask, whole, (answer.head.status, Some(answer.head.extensions)), ttl, cost))
    }

    pub(super) fn confirm(
        &self,
        ask: &Ask,
        permit: FillPermit,
        answer: Box<Answer>,
        copy: Option<Arc<Object>>,
        (headers, coding, kept): (HeaderMap, Option<Coding>, Result<Storable, NotStored>),
    ) -> Kept {
        // It may have been still arriving, and have failed since.
        let Some((mut whole, copy)) = copy.and_then(|copy| Some((FullResponse::of(&copy, headers)?, copy))) else {
            return Err((permit, answer, Event::CopyGone));
        };
        let ttl = kept.map(|storable| {
            let head = Head { status: whole.status, headers: &whole.headers, ..Head::of(&answer) };
            let mut description = self.describe(ask, head, &storable, &answer);
            description.made_for = copy.description.made_for;
            if let Some(length) = copy.description.outline_of {
                description = description.into_outline(length.get());
            }
            let ttl = description.freshness.ttl(answer.timing.received);
            permit.refresh(&copy, description, answer.body.took());
            ttl
        });
        whole.reader = self.supplier.with_own_fallback(ask, &copy, whole.reader);
        let origin_status = answer.head.status;
        set_aside(answer);
        Ok(first_use(
            ask,
            whole.in_coding_for(ask, coding, &copy.copies),
            (origin_status, None),
            ttl,
            copy.fetch_time(),
        ))
    }
}

/// Answers the request that made a fetch. There are `extensions` if the body is new: they carry the reason phrase.
fn first_use(
    ask: &Ask,
    whole: FullResponse,
    (origin_status, extensions): (StatusCode, Option<Extensions>),
    ttl: Result<i64, NotStored>,
    cost: Duration,
) -> Served {
    if let Some(failure) = whole.reader.failure() {
        return Served::failure(&failure);
    }
    let outcome = if extensions.is_some() { Outcome::Miss } else { Outcome::Revalidated };
    let mut report = Report::new(outcome, ttl.err().map(Reason::NotStored));
    (report.origin_status, report.ttl) = (Some(origin_status), ttl.ok());
    (report.size, report.cost) = (whole.reader.remaining(), Some(cost));
    let mut served = whole.serve(ask, report);
    if let Some(extensions) = extensions.filter(|_| served.response.status() == origin_status) {
        (*served.response.extensions_mut(), served.report.origin_status) = (extensions, None);
    }
    served
}

/// Reads a short body that is of no use, so that its connection can be used again.
pub(super) fn set_aside(answer: Box<Answer>) {
    if answer.length().is_some_and(|length| (1..SMALLEST_REFUSED).contains(&length)) {
        tokio::spawn(async move { drop(tokio::time::timeout(DRAINING, answer.body.collect()).await) });
    }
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
    if body.may_be_cut() && fill.is_being_stored() {
        fill.abandon(NotStored::UnconfirmedEnd);
    }
    fill.finish(body.took()).await;
}
