//! A miss's steps in words, for a trace. Pure.

use super::attempt::{Attempt, Conditions, Ranging};
use super::client::Next;
use super::fetch::{Decision, Fate, Step};
use crate::proxy::request::Ask;
use crate::semantics::caching::storable::Storable;
use crate::store::{Lookup, Object};

pub(in crate::proxy) fn copy(ask: &Ask, copy: &Object) -> String {
    let (freshness, description) = (copy.freshness(), &copy.description);
    let mut text = format!("a {}, {} s old, ", description.status.as_str(), freshness.age(ask.arrived));
    text += &match freshness.ttl(ask.arrived) {
        left @ 1.. => format!("fresh for {left} s more"),
        left => format!("stale for {} s", -left),
    };
    let varies: Vec<_> = description.variant.names().map(|name| name.to_string()).collect();
    if !varies.is_empty() {
        text += &format!(", varying by {}", varies.join(", "));
    }
    text
}

pub(super) fn lookup(ask: &Ask, lookup: &Lookup, is_on_disk: bool) -> String {
    let described = |object: &Object| copy(ask, object) + if is_on_disk { ", on disk" } else { "" };
    match lookup {
        Lookup::Fresh(object) => described(object),
        Lookup::Stale(permit) => {
            permit.stale().map_or("a copy".into(), |object| described(object)) + "; it needs the origin's word"
        }
        Lookup::Filling { stale, .. } => {
            stale.as_deref().map_or("nothing".into(), described) + "; another request is fetching it"
        }
        Lookup::HitForPass(_) => {
            "nothing; its last answer could not be stored, so requests do not wait for each other".into()
        }
        Lookup::Absent { other_variants: true, .. } => "only copies for other kinds of request".into(),
        Lookup::Absent { .. } | Lookup::NotCached => "nothing".into(),
    }
}

pub(super) fn after_waiting(next: &Next<'_>) -> String {
    match next {
        Next::Follow(_) => "share the other request's answer",
        Next::LookAgain(_) => "look again: the other request's answer does not suit this one",
        Next::GoAlone => "ask alone: the other request's answer cannot be shared with this one",
        Next::RideOut(_) => "use a stale copy if one may stand in: the origin failed the other request",
        Next::Fail(_) => "fail as the other request did, unless a stale copy may stand in",
    }
    .into()
}

pub(super) fn attempt(attempt: Attempt) -> String {
    let what = match attempt.conditions {
        Conditions::Clients => "as the client sent it",
        Conditions::None => "whole, with no conditions",
        Conditions::Probe => "one byte, to check the copy",
        _ => "only if it differs from the copy",
    };
    [what, if attempt.range == Ranging::Dropped { ", and without its range" } else { "" }].concat()
}

pub(super) fn decision(Decision { step, copy, hit_for_pass, .. }: &Decision, has_copy: bool) -> String {
    let lifetime = |storable: &Storable| format!("with a lifetime of {} s", storable.freshness.lifetime);
    let step = match step {
        Step::Ask(_) => "ask again".into(),
        Step::Confirm { kept: Ok(storable), .. } => format!("the copy is current; keep it {}", lifetime(storable)),
        Step::Confirm { kept: Err(why), .. } => format!("the copy is current, but is not kept: {}", why.label()),
        Step::Store(storable) => format!("store it {}", lifetime(storable)),
        Step::StoreParts(storable, ..) => format!("store it in parts {}", lifetime(storable)),
        Step::StoreHead(_) => "pass it on, and keep its head for an outage".into(),
        Step::Relay(why) => format!("pass it on, and do not store it: {}", why.label()),
    };
    let copy = match copy {
        _ if !has_copy => "",
        Fate::Keep | Fate::Leave => "",
        Fate::Expire => "; the old copy is made stale",
        Fate::Discard => "; the old copy is removed",
    };
    [&*step, copy, hit_for_pass.map_or("", |_| "; the next requests will not wait for each other")].concat()
}
