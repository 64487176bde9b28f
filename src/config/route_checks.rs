//! What `check` says of a route that loads, but will not do what it seems to.

use super::presets::Preset;
use super::table::Settings;
use super::value::Scalar;
use crate::access::HostPattern;
use crate::routes::{Overlaps, Route};

type Has = fn(&Route) -> bool;

/// The keys that only the same key in an earlier route can hide.
const APART: [(&str, Has); 5] = [
    ("allow_clients", |route| !route.allow_clients.is_empty()),
    ("rate_limit", |route| route.limits.rate.is_some()),
    ("max_body_size", |route| route.limits.body_size.is_some()),
    ("origin_timeout", |route| route.limits.origin_timeout.is_some()),
    ("error_page", |route| route.error_pages.iter().any(|page| page.statuses.is_empty())),
];

/// The routes so far, each with its place in the file.
#[derive(Default)]
pub(super) struct Earlier {
    routes: Vec<(Route, String)>,
    overlaps: Overlaps,
}

impl Earlier {
    pub fn add(&mut self, route: Route, place: String) {
        self.overlaps.add(self.routes.len(), &route);
        self.routes.push((route, place));
    }
}

pub(super) fn why_hidden(route: &Route, has_rules: bool, Earlier { routes, overlaps }: &Earlier) -> Option<String> {
    let hidden = |counts: Has| overlaps.hidden_by(route, |at| counts(&routes[at].0)).map(|at| &routes[at].1);
    let mut apart = APART.into_iter().filter(|(_, has)| has(route));
    if let Some((key, place)) = apart.clone().find_map(|(key, has)| Some((key, hidden(has)?))) {
        return Some(format!(
            "its {key} has no effect, because an earlier route ({place}) has one and matches first; put the narrower \
             route first"
        ));
    }
    let apart = apart.next().map(|(key, _)| key).or((!route.error_pages.is_empty()).then_some("error_page"));
    let place = hidden(|other| !other.only_restricts && !other.covers_its_destination())?;
    let hidden_destination = hidden(|other| other.has_destination() && !other.covers_its_destination());
    let hidden_preset = hidden_destination.or(hidden(|other| other.preset.is_some()));
    let gives = [
        (!route.origins.is_empty() && hidden_destination.is_none(), "origin"),
        (route.redirect_to.is_some() && hidden_destination.is_none(), "redirect"),
        (route.preset.is_some() && hidden_preset.is_none(), "preset"),
        (route.respond.is_some() && hidden_destination.is_none(), "answer"),
        (apart.is_some(), apart.unwrap_or_default()),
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

pub(super) fn regular_expressions(route: &Route) -> impl Iterator<Item = String> {
    let has_signs = |path: &&String| {
        path.ends_with('$')
            || path.contains(['\\', '|', '^', '['])
            || ["/.*", ".+", ".*/", "(.*", "{"].iter().any(|sign| path.contains(sign))
    };
    route.paths.iter().filter(has_signs).map(|path| {
        format!("the path {path:?} looks like a regular expression, but only * is special in a path, and stands for any text")
    })
}

pub(super) fn respond_without_origin(settings: &Settings) -> Option<String> {
    (settings.has_fixed_answers() && !settings.is_reverse()).then(|| {
        "a route has respond, but there is no origin, so these settings start a forward proxy; to close a site, keep \
         its origin beside respond"
            .into()
    })
}

/// Each preset for a website that has no origin to stand before.
pub(super) fn presets_without_origin(settings: &Settings) -> Vec<String> {
    let is_for_sites = |name: &&str| Preset::parse(name).is_ok_and(Preset::is_for_sites);
    let of_setting =
        settings.preset.map(|preset| preset.name).filter(|name| is_for_sites(name) && !settings.is_reverse());
    let of_setting = of_setting
        .map(|name| format!("the preset {name} is for a site, but there is no origin, so this is a forward proxy"));
    let may_share_a_host = |one: &Route, other: &Route| {
        let covers = |wide: &Route, narrow: &Route| {
            let is_covered = |host: &HostPattern| {
                wide.hosts.contains(host) || HostPattern::any(&wide.hosts, &host.to_string(), None)
            };
            wide.hosts.is_empty() || narrow.hosts.iter().any(is_covered)
        };
        covers(one, other) || covers(other, one)
    };
    let of_routes =
        settings.routes.iter().enumerate().filter(|_| settings.origin.is_none()).filter_map(|(at, route)| {
            let (name, place) = (route.preset.filter(is_for_sites)?, route.place.as_ref()?);
            let has_origin = settings.routes[at..].iter().any(|it| it.has_destination() && may_share_a_host(route, it));
            (!has_origin).then(|| {
                format!("{place}: the preset {name} is for a site, but this route and later ones give it no origin")
            })
        });
    of_setting.into_iter().chain(of_routes).collect()
}
