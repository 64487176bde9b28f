//! The decisions on a client's side of a miss: which copy may answer it, and what to make of another's fetch. Pure.

use http::Method;

use crate::proxy::answer::Reason;
use crate::proxy::request::Ask;
use crate::proxy::storing::Storing;
use crate::semantics::caching::{conditional, recoding};
use crate::semantics::{Audience, Coding, Demands, Outage, Variant};
use crate::store::{Collapsing, FetchOutcome, Object, Query};
use crate::support::failure::{Cause, Failure};

/// How many other fetches a request waits for in vain before it goes on its own.
pub(super) const MOST_WAITS: u32 = 2;

/// What to do when the fetch that was waited for has its head.
#[derive(Debug)]
pub(super) enum Next<'a> {
    Follow(&'a Object),
    /// The answer was this other variant, or too old, or never came. Others may be in the same position.
    LookAgain(Option<&'a Variant>),
    GoAlone,
    /// With a stale copy if one may, and else alone.
    RideOut(Outage),
    Fail(&'a Failure),
}

/// How far a request relies on others' fetches, when it has waited for `waits` of them and last saw `like`.
pub(super) fn collapsing<'a>(storing: &Storing, ask: &Ask, waits: u32, like: Option<&'a Variant>) -> Collapsing<'a> {
    match waits {
        MOST_WAITS.. => Collapsing::Alone,
        _ if ask.method == Method::HEAD || (ask.wants_a_part() && storing.largest_in_parts.is_none()) => {
            Collapsing::Follow
        }
        _ => Collapsing::Wait { like },
    }
}

/// Whether this request's range is of other bytes than `copy` is known to have, so that the origin must be asked.
pub(in crate::proxy) fn needs_origins_range(ask: &Ask, copy: &Object) -> bool {
    let is_sent_as_stored = || ask.query().wanted_coding(copy).is_none_or(|it| Some(it) == copy.description.coding);
    if !ask.is_ranged() || copy.is_outline() || copy.description.coding == Some(Coding::Identity) {
        return false;
    }
    let stored = copy.description.headers();
    if is_sent_as_stored() {
        !conditional::has_ranges(&ask.headers, &stored)
    } else {
        recoding::may_continue_another_coding(&ask.headers, &stored)
    }
}

/// Why a copy that needs the origin's word may be served before the origin is asked.
pub(super) fn without_waiting(storing: &Storing, ask: &Ask, copy: &Object, is_silent: bool) -> Option<Reason> {
    if ask.query().takes_while_revalidating(copy) {
        return Some(Reason::StaleWhileRevalidate);
    }
    stand_in(storing, ask, copy, Outage::Silent).filter(|&reason| is_silent && reason != Reason::Offline)
}

/// Why `copy` may be served in place of an origin that has failed (RFC 9111 §4.2.4, RFC 5861 §4).
pub(super) fn stand_in(storing: &Storing, ask: &Ask, copy: &Object, outage: Outage) -> Option<Reason> {
    let is_kept = copy.freshness().kept_for_outages && ask.route(&storing.routes).downloads.offline_after.is_some();
    let (grace, reason) = match outage {
        // It is not among the errors of `stale-if-error`.
        Outage::Throttled => return is_kept.then_some(Reason::Offline),
        Outage::Answered(_) => (0, Reason::StaleIfError),
        Outage::Unanswered(cause) => (storing.grace, Reason::Failed(cause)),
        Outage::Silent => (storing.grace, Reason::OriginSilent),
    };
    let is_allowed = copy.freshness().covers_error(&ask.demands, grace, ask.arrived);
    is_allowed.then_some(reason).or(is_kept.then_some(Reason::Offline))
}

/// `leader` has the demands of the request that fetched. `is_purged` says that its answer has been purged since,
/// perhaps before this request came.
pub(super) fn after_waiting<'a>(
    ask: &Ask,
    leader: &Demands,
    outcome: &'a FetchOutcome,
    is_purged: bool,
    is_first_wait: bool,
) -> Next<'a> {
    // A reload waits only for a fetch that left after it came.
    let demands = &ask.demands.without_reload();
    let query = Query { demands, ..ask.query() };
    match outcome {
        FetchOutcome::Shared(object) => {
            let (freshness, description) = (object.freshness(), &object.description);
            if (query.accepts(object) || query.takes_as_it_arrives(object)) && !is_purged {
                Next::Follow(object)
            } else if (description.audience().is_within(Audience::ANONYMOUS) && demands.is_personal())
                || (freshness.stale_on_arrival && !freshness.lifetime_waived)
            {
                Next::GoAlone
            } else {
                Next::LookAgain(Some(&description.variant))
            }
        }
        // That it was one member's says nothing of what guests get.
        FetchOutcome::Unshared if leader.is_personal() && !demands.is_personal() => Next::LookAgain(None),
        // Nor does a range that could not be stored say that the whole cannot.
        FetchOutcome::Unshared if leader.has_range && !ask.wants_a_part() => Next::LookAgain(None),
        FetchOutcome::Unshared => Next::GoAlone,
        // The limit may be the other client's alone.
        FetchOutcome::Outage(Outage::Throttled) => Next::GoAlone,
        &FetchOutcome::Outage(outage) => Next::RideOut(outage),
        // That may have been the fault of the one request.
        FetchOutcome::Failed(failure)
            if is_first_wait && matches!(failure.cause, Cause::ConnectionClosed | Cause::BadResponse) =>
        {
            Next::LookAgain(None)
        }
        FetchOutcome::Failed(failure) => Next::Fail(failure),
    }
}
