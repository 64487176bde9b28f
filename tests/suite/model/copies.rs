//! What a stored copy must go on doing: answer while it is fresh, and stand in for an origin that is away.
//!
//! Only a guest's copy of a resource that has not changed is followed, since much else may rightly be dropped.

use std::time::Duration;

use super::ask::{Ask, Condition, Method};
use super::client::{Ending, Got};
use super::oracle::{Broken, Case, LAG};
use super::resource::{Access, Content, GUEST, Resource, Validator};
use super::setup::Rules;

/// What the proxy has said that it holds of one resource.
#[derive(Default)]
pub struct Copies {
    /// For a client that takes no coding, and one that takes gzip.
    held: [Option<Held>; 2],
    /// The last round in which something may rightly have taken their place.
    displaced: Option<usize>,
    /// The last round in which something may rightly have made them stale.
    expired: Option<usize>,
    has_met_a_member: bool,
}

#[derive(Clone, Copy)]
struct Held {
    version: usize,
    seen: Duration,
    fresh_until: Duration,
    /// Only what a guest has fetched is known to be something that anyone could have.
    is_guests_own: bool,
}

impl Copies {
    pub fn judge(&self, case: &Case<'_>) -> Result<(), Broken> {
        let &Case { ask, got, resource, rules, state, .. } = case;
        let held = self.held[usize::from(ask.takes_gzip)].filter(|held| held.version == case.life().version());
        let is_reload = ask.reload.is_some() && !rules.ignores_reloads;
        let Some(held) = held.filter(|_| is_followed(case) && !is_reload) else { return Ok(()) };
        let control = resource.control;
        let may_be_stale = (control.lifetime() > 0 || rules.force_ttl > 0) && !control.forbids_stale_use();
        let covers_errors =
            may_be_stale && !rules.revalidate && (state.now() - held.seen).as_secs() < rules.stale_on_error;
        let is_kept = rules.offline && held.is_guests_own;
        let is_covered = if got.status == 429 { is_kept } else { got.status >= 500 && (is_kept || covers_errors) };
        if is_covered && ask.condition.is_none() {
            return Err("a copy that was kept for outages did not stand in");
        }
        // A condition that fails, or a weak copy, is left to the origin.
        let is_pinned = ask.tag_in(Condition::Match).is_some_and(|tag| tag == got.field("etag")) && !resource.gzips;
        match state.now() < held.fresh_until && !got.says("hit") {
            true if ask.condition.is_none() => Err("a fresh copy was not used"),
            true if is_pinned => Err("a fresh copy was not used for If-Match"),
            _ => Ok(()),
        }
    }

    /// Call after the whole round is judged, since its other requests may have come first.
    pub fn note(&mut self, case: &Case<'_>) {
        let &Case { ask, got, state, .. } = case;
        // An invalidation, or another's answer, may yet be on its way.
        let disturbed = case.life().ended.last().copied().max(self.displaced);
        let is_settled = disturbed.is_none_or(|round| round + LAG < state.round());
        let version = case.life().version();
        let is_current = got.body == case.resource.bytes(Content { owner: GUEST, version });
        let is_stored = got.says("hit") || got.says("stored");
        let is_whole = got.status == 200 && got.ending == Ending::Whole;
        if is_followed(case) && is_settled && is_current && is_stored && is_whole && !case.origin_has_failed() {
            let status = got.field("cache-status");
            let ttl = status.split("; ").find_map(|word| word.strip_prefix("ttl=")).map_or(Ok(1), str::parse::<u64>);
            // The lifetime that is left is rounded up, and is below zero for a stale copy.
            if let Ok(ttl @ 1..) = ttl {
                // A reload may bring the route's lifetime in place of a longer one.
                let ttl = if case.rules.force_ttl > 0 { ttl.min(case.rules.force_ttl) } else { ttl };
                let stays_fresh = got.says("hit") && self.expired.is_none_or(|round| round + LAG < state.round());
                let fresh_until = state.now() + Duration::from_secs(if stays_fresh { ttl - 1 } else { 0 });
                let is_guests_own = !self.may_be_a_members(case);
                self.held[usize::from(ask.takes_gzip)] =
                    Some(Held { version, seen: state.now(), fresh_until, is_guests_own });
            }
        }
    }

    /// Whether the copy that has just answered a guest may be one that a member fetched.
    fn may_be_a_members(&self, case: &Case<'_>) -> bool {
        let &Case { ask, got, resource, rules, .. } = case;
        let is_known = |held: Held| held.is_guests_own && held.version == case.life().version();
        self.has_met_a_member
            && if rules.authorise {
                // Members' copies are kept apart, but a layer's body is lent.
                resource.has_digest && got.says("fwd=stale") && !got.says("fwd-status=304")
            } else {
                resource.control.lifetime() > 0
                    && (got.says("hit") || got.says("fwd=partial"))
                    && !self.held[usize::from(ask.takes_gzip)].is_some_and(is_known)
            }
    }

    /// A personal request's answer takes the public copy's place if it may itself be shared.
    pub fn allow_for(&mut self, ask: &Ask, got: Option<&Got>, (resource, rules): (&Resource, Rules), round: usize) {
        let brought_nothing = |got: &Got| {
            matches!(got.status, 429 | 500..) || (got.says("hit") && !got.field("cache-status").contains("detail"))
        };
        self.has_met_a_member |= ask.client != 0;
        if ask.client != 0 && resource.control.lifetime() > 0 && !got.is_some_and(brought_nothing) {
            self.forget(round);
        }
        // RFC 9111 §4.3.5 lets a HEAD that cannot confirm a copy make it stale, and a range says no more. An image's
        // HEAD always goes to the registry.
        let cannot_confirm = resource.validator == Validator::None;
        let may_expire = match ask.method {
            Method::Head => ask.reload.is_some() || (cannot_confirm && resource.is_image(rules)),
            _ => ask.reload.is_some() && cannot_confirm && ask.range.is_some(),
        };
        if may_expire {
            self.expired = Some(round);
            self.held.iter_mut().flatten().for_each(|held| held.fresh_until = Duration::ZERO);
        }
    }

    pub fn forget(&mut self, round: usize) {
        (self.held, self.displaced) = ([None; 2], Some(round));
    }
}

fn is_followed(&Case { ask, resource, .. }: &Case<'_>) -> bool {
    matches!(resource.access, Access::Everyone | Access::PerUser | Access::BehindCdn)
        && resource.hop.is_none()
        // Another mirror's tag looks like a change.
        && resource.validator != Validator::Mirrors
        && (ask.client, ask.method, &ask.range) == (0, Method::Get, &None)
}
