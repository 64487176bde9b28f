//! The decisions on a fetch's side of a miss: what an answer does to the store, to the copy that is there, and to those
//! who wait. Pure.

use std::ops::Range;

use http::header::{CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_LENGTH, ETAG};
use http::{HeaderMap, Method, StatusCode};

use super::attempt::{Attempt, Conditions, Ranging, SMALLEST_REFUSED};
use super::client;
use crate::proxy::request::Ask;
use crate::proxy::storing::{Head, Storing};
use crate::semantics::caching::storable::{self, Storable};
use crate::semantics::caching::version::span_of;
use crate::semantics::caching::{conditional, recoding, update};
use crate::semantics::fields::range::{self, Selection};
use crate::semantics::fields::{ADDED_FIELDS, number};
use crate::semantics::{Audience, Coding, NotStored, Outage, location};
use crate::store::{LONGEST_UNASKED, Object, PART};

/// The largest body that is fetched for the sake of a HEAD.
const LONGEST_AFTER_HEAD: u64 = 64 << 10;
/// A player asks for everything from the first byte, and may then pause or seek. So a larger range is fetched only as
/// fast as it is read, even if it is the whole.
const LARGEST_TAKEN_WHOLE: u64 = 16 * PART;

#[derive(Clone, Copy)]
pub(super) enum Event<'a> {
    Head(Head<'a>),
    /// The head names the very bytes of the copy, which another request is fetching.
    Arriving(Head<'a>),
    /// The copy that was confirmed can no longer be read.
    CopyGone,
    /// The store would not take the answer after all.
    NoRoom(NotStored),
}

#[derive(Debug)]
pub(super) struct Decision {
    pub step: Step,
    pub copy: Fate,
    /// For the waiters. They are otherwise shown what is stored, or let go.
    pub outage: Option<Outage>,
    /// Set if the next requests for the URL should not wait for each other.
    pub hit_for_pass: Option<NotStored>,
    /// The whole object is worth a fetch of its own.
    pub fetches_whole: bool,
}

#[derive(Debug)]
pub(super) enum Step {
    Ask(Attempt),
    /// RFC 9111 §4.3.4: the copy's body answers under these fields, and is kept under them if it may be.
    Confirm {
        headers: HeaderMap,
        coding: Option<Coding>,
        kept: Result<Storable, NotStored>,
    },
    Store(Storable),
    /// The head becomes an outline, and the body the parts that hold this span of so many bytes.
    StoreParts(Storable, Range<u64>, u64),
    /// The answer to a HEAD is relayed, and kept with no body.
    StoreHead(Storable),
    Relay(NotStored),
}

/// What becomes of the stored copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fate {
    /// It stays, unless the answer is stored in its place.
    Keep,
    /// It stays for others, and this fetch goes on as if there were none.
    Leave,
    Expire,
    Discard,
}

impl Step {
    fn and(self, copy: Fate) -> Decision {
        Decision { step: self, copy, outage: None, hit_for_pass: None, fetches_whole: false }
    }
}

/// `copy` is the stored response that the request would be given, if it were fresh.
pub(super) fn decide(
    storing: &Storing,
    ask: &Ask,
    attempt: Attempt,
    copy: Option<&Object>,
    event: Event<'_>,
) -> Decision {
    let fetch = Fetch { storing, ask, attempt, copy };
    match (event, copy) {
        (Event::Arriving(head), Some(copy)) => fetch.confirm(copy, head),
        (Event::Head(head) | Event::Arriving(head), _) => fetch.judge(head),
        (Event::CopyGone, _) => Step::Ask(attempt.without_copy()).and(Fate::Leave),
        (Event::NoRoom(why), _) => Decision { hit_for_pass: Some(why), ..Step::Relay(why).and(Fate::Discard) },
    }
}

struct Fetch<'a> {
    storing: &'a Storing,
    ask: &'a Ask,
    attempt: Attempt,
    copy: Option<&'a Object>,
}

impl Fetch<'_> {
    fn judge(&self, head: Head<'_>) -> Decision {
        let &Self { ask, attempt, copy, .. } = self;
        let is_signed = || ask.authorising.is_some() || ask.signs_range();
        let is_ruled_out =
            || attempt.range == Ranging::Unconditional && !conditional::allows_range(&ask.headers, head.headers);
        let again = |range| Step::Ask(Attempt { range, ..attempt }).and(Fate::Keep);
        let expected = copy.map_or(StatusCode::OK, |copy| copy.description.status);
        match head.status.as_u16() {
            // A signature may cover the fields that we changed, so only the client's own request can be refused.
            403 if attempt.amends(ask) && is_signed() && attempt.conditions != Conditions::Clients => {
                Step::Ask(Attempt::AS_CLIENT_SENT).and(Fate::Leave)
            }
            _ if let Some(copy) = copy.filter(|copy| attempt.is_about_copy() && self.is_confirmed(copy, head)) => {
                self.confirm(copy, head)
            }
            // It is about some other copy.
            304 if attempt.is_about_copy() => Step::Ask(attempt.without_copy()).and(self.superseded()),
            206 | 400 | 416 | 501 if attempt.conditions == Conditions::Probe => {
                Step::Ask(attempt.without_copy()).and(self.superseded())
            }
            // No client made this request, so it may lack something that the origin needs.
            _ if ask.purpose.is_speculative() && head.status != expected => {
                Step::Relay(NotStored::Status).and(Fate::Keep)
            }
            206 if is_ruled_out() => again(Ranging::Dropped),
            // It need not name the version, so the origin must judge after all.
            416 if is_ruled_out() => again(Ranging::AsSent),
            206 if let Some(step) = self.as_parts(head) => step.and(self.replaced()),
            _ => self.as_whole(head),
        }
    }

    /// Whether `head` says that `copy` is what this request would be sent.
    fn is_confirmed(&self, copy: &Object, head: Head<'_>) -> bool {
        let (&Self { ask, storing, .. }, stored) = (self, copy.description.headers());
        let (is_authorised, is_part) = (ask.authorising.is_some(), head.status == StatusCode::PARTIAL_CONTENT);
        match head.status {
            // A date shows only that the client's file is no newer.
            StatusCode::NOT_MODIFIED if is_authorised && !stored.contains_key(ETAG) => false,
            StatusCode::NOT_MODIFIED if self.attempt.conditions == Conditions::Dated => {
                update::confirms_date(&stored, head.headers)
            }
            StatusCode::NOT_MODIFIED => update::confirms(&stored, head.headers),
            StatusCode::OK if ask.method == Method::HEAD => {
                update::describes(&stored, copy.length().unwrap_or(0), head.headers)
            }
            // An origin that sends the whole in spite of our conditions may mean it.
            StatusCode::OK if !is_authorised => false,
            // An outline has use for the bytes.
            _ if copy.is_outline() && !(self.attempt.conditions == Conditions::Probe && is_part) => false,
            _ => span_of(head.status, head.headers, head.length).is_some_and(|(_, length)| {
                let has_its_digest = || {
                    copy.length() == Some(length)
                        && copy.is_complete()
                        && storing.digest_for(ask, head.headers).is_some()
                };
                (is_part || length > SMALLEST_REFUSED)
                    && ask.trusts_validators()
                    && (has_same_bytes(ask, copy, head) || has_its_digest())
            }),
        }
    }

    fn confirm(&self, copy: &Object, head: Head<'_>) -> Decision {
        let (&Self { ask, storing, .. }, stored) = (self, &copy.description);
        let (mut headers, unconfirmed) = (stored.headers(), Step::Ask(self.attempt.without_copy()).and(Fate::Leave));
        // The name under which a file is saved may be one client's own.
        if ask.authorising.is_some() {
            headers.remove(CONTENT_DISPOSITION);
        }
        let varies_more = update::merge(&mut headers, head.headers);
        let coding = recoding::source(stored.status, &headers, &stored.variant);
        // This request had a claim only to a copy in another coding, and the new head may not allow for that.
        if (varies_more || coding.is_none()) && !stored.variant.matches(&ask.headers) {
            return unconfirmed;
        }
        let reach = head.reach.narrowed_if(stored.audience().is_within(Audience::LOOPBACK), Audience::LOOPBACK);
        let merged = Head { status: stored.status, headers: &headers, reach, ..head };
        let kept = match storing.assess_body(ask, merged, copy.is_complete()) {
            // Origins give everyone the same validator for pages that differ, so it shows nothing about a member's.
            Err(why) if ask.demands.is_personal() => {
                return Decision { hit_for_pass: ask.authorising.is_none().then_some(why), ..unconfirmed };
            }
            Ok(new) if varies_more && new.variant.is_personal() && !stored.variant.is_personal() => return unconfirmed,
            // Each 304 may bring new names.
            Ok(_) if headers.len() > storing.most_fields + ADDED_FIELDS => Err(NotStored::TooLarge),
            Ok(mut new) if !varies_more => {
                new.variant = stored.variant.clone();
                // It is still the body that a guest was given.
                new.freshness.kept_for_outages |= stored.freshness.kept_for_outages && ask.demands.is_personal();
                Ok(new)
            }
            other => other,
        };
        let fate = if kept.is_ok() { Fate::Keep } else { Fate::Discard };
        Step::Confirm { headers, coding, kept }.and(fate)
    }

    /// `None` unless `head` is that of a part which may be stored, and begins what the client asked for.
    fn as_parts(&self, head: Head<'_>) -> Option<Step> {
        let &Self { ask, storing, attempt, .. } = self;
        (storing.may_join(ask, head.headers) && ask.method == Method::GET && !attempt.sends_if_range(ask))
            .then_some(())?;
        let (version, span) = head.version()?;
        let first = match range::select(&ask.headers, version.length) {
            _ if attempt.range == Ranging::Dropped => 0,
            Selection::Whole => 0,
            Selection::Parts(wanted) => wanted.first()?.start,
            Selection::Unsatisfiable => return None,
        };
        let can_be_whole =
            head.length == Some(version.length) && version.length <= LARGEST_TAKEN_WHOLE.min(storing.largest_whole);
        (span.contains(&first) && !can_be_whole && Some(version.length) <= storing.largest_in_parts).then_some(())?;
        Some(Step::StoreParts(storing.assess(ask, head.of_whole()).ok()?, span, version.length))
    }

    fn as_whole(&self, head: Head<'_>) -> Decision {
        let (&Self { ask, storing, .. }, is_head) = (self, self.ask.method == Method::HEAD);
        let part = (head.status == StatusCode::PARTIAL_CONTENT).then(|| range::carried(head.headers)).flatten();
        let assessment = storing.assess_body(ask, if part.is_some() { head.of_whole() } else { head }, true);
        let (why, fetches_whole) = match (assessment, part) {
            (Err(why), _) => (why, false),
            (Ok(_), _) if self.is_passing_error(head.status) => (NotStored::Status, false),
            (Ok(storable), _) if is_head && self.is_head_for_outages(head, &storable) => {
                return Step::StoreHead(storable).and(Fate::Keep);
            }
            (Ok(Storable { freshness, .. }), _) if is_head => {
                // A client that learns a tag's digest with a HEAD never fetches the tag, but needs it in an outage.
                let length = head.headers.get(CONTENT_LENGTH).and_then(|it| number(it.as_bytes()));
                let is_needed = ask.route(&storing.routes).downloads.authorise && freshness.kept_for_outages;
                (
                    NotStored::Head,
                    is_needed && freshness.has_validator && length.is_some_and(|it| it <= LONGEST_AFTER_HEAD),
                )
            }
            // A crash may leave one, so the copy that is there stays.
            (Ok(storable), _)
                if storable.variant.is_guessed() && head.status == StatusCode::OK && head.length == Some(0) =>
            {
                return Step::Relay(NotStored::Blank).and(Fate::Keep);
            }
            (Ok(_), Some((_, length))) if length > storing.largest_whole => (NotStored::TooLarge, false),
            // Players open with `bytes=0-`. After `If-Range`, a 206 may lack fields (RFC 9110 §15.3.7).
            (Ok(storable), Some((part, length)))
                if part != (0..length) || head.length != Some(length) || self.attempt.sends_if_range(ask) =>
            {
                // A whole that needs the origin's word on each use may never repay its fetch.
                let is_small = storing.largest_in_parts.is_none() || length <= LONGEST_UNASKED;
                (NotStored::Partial, is_small && !storable.freshness.stale_on_arrival && !ask.signs_range())
            }
            (Ok(storable), _) => return Step::Store(storable).and(self.replaced()),
        };
        let (fate, is_hit_for_pass) = self.after_unstored(head.status);
        let (outage, hit_for_pass) = (Outage::of_status(head.status), is_hit_for_pass.then_some(why));
        Decision { outage, hit_for_pass, fetches_whole, ..Step::Relay(why).and(fate) }
    }

    /// What an answer that is not stored says of the copy, and whether the next is likely to be of the same kind.
    fn after_unstored(&self, status: StatusCode) -> (Fate, bool) {
        let &Self { ask, copy, .. } = self;
        let is_kept_for_anyone = copy.is_some_and(|copy| copy.freshness().kept_for_outages);
        match status.as_u16() {
            _ if Outage::of_status(status).is_some() || self.is_passing_error(status) => (Fate::Keep, false),
            // What one client is told says nothing of the next, and the copy serves nobody unchecked.
            _ if ask.authorising.is_some() => (Fate::Keep, false),
            // It has gone behind a login, and would otherwise be given to anyone at the next outage.
            401 if is_kept_for_anyone && !ask.demands.is_personal() => (Fate::Discard, false),
            304 | 401 => (Fate::Keep, copy.is_none()),
            _ if storable::is_about_the_request(status) || !ask.method.is_safe() => (Fate::Keep, false),
            405 | 501 if ask.method == Method::HEAD && copy.is_some() => (Fate::Keep, false),
            // A HEAD (RFC 9111 §4.3.5) or a part brings nothing to put in the copy's place for an outage.
            code if (ask.method == Method::HEAD || code == 206) && self.superseded() == Fate::Discard => {
                (Fate::Expire, copy.is_none())
            }
            _ => (self.superseded(), true),
        }
    }

    /// Whether `status` says nothing of the content, and would take the place of a copy that is kept for errors.
    fn is_passing_error(&self, status: StatusCode) -> bool {
        let &Self { ask, storing, copy, .. } = self;
        let is_better = |copy| {
            client::stand_in(storing, ask, copy, Outage::Answered(status)).is_some()
                || ask.query().takes_while_revalidating(copy)
        };
        // The guests' copy is hidden from a member, but would be replaced all the same.
        let may_hide_one = || {
            let route = ask.route(&storing.routes);
            route.downloads.offline_after.is_some()
                || (ask.demands.is_personal() && route.lifetimes.stale_on_error.is_some())
        };
        match status.as_u16() {
            ..400 | 401 | 403 | 404 | 410 | 451 => false,
            // A copy with another tag is hidden from this request.
            _ if ask.demands.expects_tag => true,
            400..500 => copy.is_some_and(|copy| is_better(copy) && !ask.query().takes_while_revalidating(copy)),
            _ => copy.is_some_and(is_better) || may_hide_one(),
        }
    }

    /// Some clients only ever learn where a file is, or that it is missing, with a HEAD. The body of such an answer does
    /// not matter, so that is enough to stand in, though not in place of a file.
    fn is_head_for_outages(&self, head: Head<'_>, storable: &Storable) -> bool {
        (location::is_redirect(head.status) || matches!(head.status, StatusCode::NOT_FOUND | StatusCode::GONE))
            && storable.freshness.kept_for_outages
            && storable.freshness.stale_on_arrival
            && !head.headers.contains_key(CONTENT_ENCODING)
            && self.copy.is_none_or(|copy| copy.description.status != StatusCode::OK)
    }

    /// A member's answer still replaces the public copy if it is the same variant.
    fn replaced(&self) -> Fate {
        if self.ask.trusts_validators() { Fate::Keep } else { Fate::Leave }
    }

    /// The origin has given this request something else. That says nothing of what it gives others, if the request
    /// may identify someone.
    fn superseded(&self) -> Fate {
        let is_others = self.copy.is_some_and(|copy| !copy.description.variant.is_personal());
        if is_others && !self.ask.trusts_validators() { Fate::Leave } else { Fate::Discard }
    }
}

/// For a request that is authorised, a date does not show that: a file that is stamped for each customer keeps its own.
pub(super) fn has_same_bytes(ask: &Ask, copy: &Object, head: Head<'_>) -> bool {
    is_same_version(copy, head) && (ask.authorising.is_none() || head.headers.contains_key(ETAG))
}

/// Whether `copy` is the outline of a version that the origin has replaced.
pub(super) fn outdates_parts(ask: &Ask, copy: &Object, head: Head<'_>) -> bool {
    copy.is_outline()
        && matches!(head.status, StatusCode::OK | StatusCode::PARTIAL_CONTENT)
        && ask.method == Method::GET
        && ask.trusts_validators()
        && !is_same_version(copy, head)
}

fn is_same_version(copy: &Object, head: Head<'_>) -> bool {
    head.version().is_some_and(|(version, _)| copy.version() == Some(version))
}
