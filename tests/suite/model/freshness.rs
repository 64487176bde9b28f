//! For how long the docs let a version be served after the origin has replaced it.
//!
//! A copy is at least as old as the time since then, so these are upper bounds.

use super::oracle::{Case, LAG};
use super::resource::{Access, Control, FIRST_AGE, GUEST, Validator};

/// The default of `stale_if_unreachable`.
const UNREACHABLE: u64 = 60;
const LONGEST_VISIT: u64 = 10;
/// A versioned file is believed if its lifetime is longer.
const HOUR: u64 = 3600;

pub fn allows(case: &Case<'_>, version: usize) -> bool {
    let &Case { ask, resource, rules, state, .. } = case;
    let Some(&ended) = case.life().ended.get(version).filter(|&&ended| ended < state.round()) else { return true };
    // What a hop leads to never changes, so it is the hop that has become wrong.
    let control = resource.hop.unwrap_or(resource.control);
    let is_member = ask.user() != GUEST || resource.access == Access::SignedRange;
    let is_overruled = rules.is_versioned && control.0 == "no-store";
    if (control.forbids_storing() && !is_overruled)
        || (is_member && rules.authorise && resource.access != Access::SignedUrl && !case.gets_a_public_image())
    {
        return false;
    }
    let has_failed = case.origin_has_failed();
    if has_failed && rules.offline {
        return true;
    }
    // Its visit may have begun, and the copy have been checked, before the change.
    if rules.share_checks && !is_member && ask.connected <= ended && state.since(ended).as_secs() < LONGEST_VISIT {
        return true;
    }
    // Only the origin's own lifetime covers those whom it may know.
    let stated = control.lifetime();
    if is_member && stated == 0 && resource.access != Access::SignedUrl {
        return false;
    }
    let imposed = imposed(case, control);
    let (lifetime, age) = match imposed {
        // It runs from the answer's arrival.
        Some(imposed) => (imposed.max(stated), state.since(ended + LAG).as_secs()),
        None => (stated.max(guessed(case, control)), state.since(ended).as_secs()),
    };
    let may_be_stale = !control.forbids_stale_use() || imposed.is_some();
    let is_stale_within = |seconds| may_be_stale && seconds > 0 && age < lifetime + seconds;
    let on_error = control.seconds("stale-if-error").max(rules.stale_on_error).max(UNREACHABLE);
    if has_failed && (age < lifetime || is_stale_within(on_error)) {
        return true;
    }
    let meanwhile = control.seconds("stale-while-revalidate").max(rules.stale_while_revalidate);
    // Only a forced reload asks about what is believed.
    let is_believed = rules.is_versioned && stated > HOUR;
    (ask.reload.is_none() || rules.ignores_reloads || (is_believed && ask.reload != Some("no-cache")))
        && (is_believed || !is_checked_on_each_use(case))
        && ((age < lifetime && version >= case.invalid_before) || is_stale_within(meanwhile))
}

fn imposed(case: &Case<'_>, control: Control) -> Option<u64> {
    let by_default = if control.states_nothing() { case.rules.default_ttl } else { 0 };
    [case.rules.force_ttl, by_default].into_iter().find(|&seconds| seconds > 0)
}

/// RFC 9111 §4.2.2
fn guessed(case: &Case<'_>, control: Control) -> u64 {
    let may_guess = control.states_nothing() && case.resource.has_date() && case.resource.hop.is_none();
    if may_guess { (FIRST_AGE + case.state.now().as_secs()) / 10 } else { 0 }
}

/// Those who ask together still share one fetch.
fn is_checked_on_each_use(case: &Case<'_>) -> bool {
    let &Case { got, resource, rules, .. } = case;
    let has_validator = resource.validator != Validator::None && got.status != 302;
    rules.revalidate && rules.force_ttl == 0 && (has_validator || rules.default_ttl == 0) && !got.says("collapsed")
}
