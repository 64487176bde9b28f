//! Reads what a purge asks for, from its method, its fields and its path.
//!
//! Whatever might widen a purge must be understood, or the sender would believe in a purge that never was.

use std::collections::BTreeSet;

use http::{HeaderMap, HeaderName, Method};

use super::places::{self, Places};
use crate::routes::Routes;
use crate::semantics::fields::pattern;
use crate::semantics::fields::purging::Role;
use crate::semantics::fields::tags;
use crate::semantics::target::Url;
use crate::store::Target;
use crate::support::wildcard;

#[derive(Default)]
pub(super) struct Order {
    pub hard: Vec<Target>,
    pub soft: Vec<Target>,
    /// What it covers is on the request's host.
    pub is_for_its_host: bool,
    /// Why the sender may have meant something else. That is likely, if it covers nothing.
    pub doubt: Option<String>,
}

/// What the fields of a purge say.
#[derive(Default)]
struct Selectors {
    hard_tags: BTreeSet<String>,
    soft_tags: BTreeSet<String>,
    everything: bool,
    is_soft: bool,
    needs_tags: bool,
    places: Places,
    unknown: Option<HeaderName>,
}

/// `ignored` has patterns for the names of fields that select nothing.
pub(super) fn read(
    method: &Method,
    url: &Url,
    headers: &HeaderMap,
    routes: &Routes,
    ignored: &[String],
) -> Result<Order, String> {
    let mut selectors = Selectors { is_soft: method == "SOFTPURGE", ..Selectors::default() };
    for (name, value) in headers {
        let role = Role::of(name);
        let is_ignored = || ignored.iter().any(|pattern| wildcard::matches(pattern, name.as_str()));
        if !(matches!(role, Role::UnknownSelector | Role::Unknown) && is_ignored()) {
            let value = String::from_utf8_lossy(value.as_bytes());
            selectors.add(method, name, role, &value).map_err(|why| not_understood(name, why))?;
        }
    }
    let Selectors { hard_tags, soft_tags, everything, is_soft, needs_tags, places, unknown } = selectors;
    let unknown = unknown.map(|name| not_understood(&name, IF_HARMLESS));
    let mut order = Order { soft: soft_tags.into_iter().map(Target::Tag).collect(), ..Order::default() };
    if everything {
        order.hard = vec![Target::All];
    } else if !hard_tags.is_empty() || !order.soft.is_empty() {
        order.hard = hard_tags.into_iter().map(Target::Tag).collect();
    } else if needs_tags || matches!(method.as_str(), "PURGEKEYS" | "PURGETAGS") {
        return Err(unknown.unwrap_or_else(|| format!("{method} needs a field that lists tags")));
    } else if places.paths.is_empty() && url.path_and_query() == "/" && (unknown.is_some() || method == "BAN") {
        // That is where purges are sent whose meaning is all in their fields.
        return Err(
            unknown.unwrap_or_else(|| "BAN / names nothing: send PURGE / for a page, or BAN /.* for a site".into())
        );
    } else {
        order.is_for_its_host = places.paths.is_empty() && places.hosts.is_none();
        order.doubt = unknown.or_else(|| places::doubt(url).filter(|_| places.paths.is_empty()));
        order.hard = places.targets(method, url, routes)?;
    }
    if is_soft {
        order.soft.append(&mut order.hard);
    }
    Ok(order)
}

const IF_HARMLESS: &str = "if it selects nothing, list it in purge_ignored_fields";

fn not_understood(name: &HeaderName, why: &str) -> String {
    format!("the field {name} is not understood: {why}")
}

impl Selectors {
    fn add(&mut self, method: &Method, name: &HeaderName, role: Role, value: &str) -> Result<(), &'static str> {
        let is_yes = || !matches!(&*value.to_ascii_lowercase(), "0" | "false" | "no" | "off");
        match role {
            Role::Tags | Role::TagPattern if pattern::matches_everything(value) => self.everything = true,
            Role::Tags => self.hard_tags.extend(listed(value, method == "BAN")?),
            Role::SoftTags => self.soft_tags.extend(listed(value, false)?),
            Role::TagPattern => self.hard_tags.extend(not_empty(pattern::tags(value, true)?)?),
            Role::UrlPattern => self.places.paths.extend(pattern::paths(value)?),
            Role::HostPattern if pattern::matches_everything(value) => self.places.hosts = Some(vec![String::new()]),
            Role::HostPattern => self.places.hosts.get_or_insert_default().extend(pattern::hosts(value)?),
            Role::TypePattern if pattern::matches_everything(value) => {}
            Role::TypePattern => return Err("a purge cannot go by media type"),
            Role::Everything if is_yes() => self.everything = true,
            Role::Everything => return Err("it can only be true"),
            Role::Soft => self.is_soft |= is_yes(),
            Role::PathSyntax => match &*value.to_ascii_lowercase() {
                "default" | "exact" | "" => {}
                "regex" => self.places.is_regex = true,
                "tags" => self.needs_tags = true,
                _ => return Err("X-Purge-Method can be default, exact, regex or tags"),
            },
            Role::Ordinary => {}
            Role::UnknownSelector => return Err(IF_HARMLESS),
            Role::Unknown => self.unknown = Some(name.clone()),
        }
        Ok(())
    }
}

/// The tags in a field that is a plain list, unless it is known to be a pattern or starts like one.
fn listed(value: &str, is_pattern: bool) -> Result<Vec<String>, &'static str> {
    if is_pattern || value.trim_start_matches('(').starts_with('^') || value.starts_with('(') && value.contains('|') {
        return not_empty(pattern::tags(value, false)?);
    }
    if value.contains('*') {
        return Err("a tag cannot have a wildcard");
    }
    // A bar may part two tags, or be part of one.
    let words = tags::split(value.as_bytes()).map(String::from_utf8_lossy);
    let readings = |word: &str| word.split('|').chain([word]).filter(|tag| !tag.is_empty()).map(String::from).collect();
    not_empty(words.flat_map(|word| -> Vec<_> { readings(&word) }).collect())
}

fn not_empty(tags: Vec<String>) -> Result<Vec<String>, &'static str> {
    if tags.is_empty() { Err("the list of tags is empty") } else { Ok(tags) }
}

#[cfg(fuzzing)]
pub(crate) fn exercise(method: &Method, url: &Url, headers: &HeaderMap, routes: &Routes) {
    if let Ok(order) = read(method, url, headers, routes, &[]) {
        assert!(!order.hard.is_empty() || !order.soft.is_empty(), "a purge that is accepted must purge something");
    }
}
