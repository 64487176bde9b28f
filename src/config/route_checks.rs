//! What `check` says of a route that loads, but that earlier ones leave wholly or partly without effect.

use crate::routes::{Route, hidden_by};

/// `earlier` are the routes above it, each with its place in the file.
pub(super) fn why_hidden(route: &Route, has_rules: bool, earlier: &[(Route, String)]) -> Option<String> {
    let hidden = |counts: fn(&Route) -> bool| {
        let others = earlier.iter().map(|(other, _)| other).enumerate().filter(move |(_, other)| counts(other));
        hidden_by(route, others).map(|at| &earlier[at].1)
    };
    let is_restricted = !route.allow_clients.is_empty();
    if let Some(place) = hidden(|other| !other.allow_clients.is_empty()).filter(|_| is_restricted) {
        return Some(format!(
            "its allow_clients has no effect, because an earlier route ({place}) has one and matches first; put the \
             narrower route first"
        ));
    }
    let place = hidden(|other| !other.only_restricts && !other.covers_its_destination())?;
    let hidden_destination = hidden(|other| other.has_destination() && !other.covers_its_destination());
    let hidden_preset = hidden_destination.or(hidden(|other| other.preset.is_some()));
    let gives = [
        (!route.origins.is_empty() && hidden_destination.is_none(), "origin"),
        (route.redirect_to.is_some() && hidden_destination.is_none(), "redirect"),
        (route.preset.is_some() && hidden_preset.is_none(), "preset"),
        (is_restricted, "allow_clients"),
    ];
    let what = match gives.into_iter().find(|&(is_given, _)| is_given) {
        None => "this route is unreachable".into(),
        Some((_, key)) if has_rules && route.redirect_to.is_none() => {
            format!("this route gives its {key}, but its rules are unreachable")
        }
        Some((_, key)) if route.preset.is_some() && hidden_preset.is_some() => {
            format!("this route gives its {key}, but its preset is unreachable")
        }
        Some(_) => return None,
    };
    Some(format!(
        "{what}, because an earlier route ({place}) matches first and rules do not add up; put the narrower route first"
    ))
}
