//! Reads the file's `[[route]]` tables.

use toml::de::DeTable;

use super::file::{Document, Entry};
use super::lists::Lists;
use super::names::OriginUrl;
use super::route_values::{Multiplier, PathPattern, Reader, Target};
use super::table::SPECS;
use super::types::Timeout;
use crate::routes::{Route, Versioned, hidden_by};
use crate::support::error::{Context, Error};

type Setter = fn(&mut Route, &mut Reader<'_>) -> Result<(), Error>;

/// Every key of a route, and where its value goes.
const KEYS: &[(&str, Setter)] = &[
    ("host", |route, key| key.value().map(|hosts| route.hosts = hosts)),
    ("path", |route, key| key.list(|path: PathPattern| path.0).map(|paths| route.paths = paths)),
    ("origin", |route, key| key.list(|site: OriginUrl| site.0).map(|origins| route.origins = origins)),
    ("origin_host", |route, key| key.value().map(|host| route.origin_host = host)),
    ("balance", |route, key| key.value().map(|balance| route.balance = balance)),
    ("health_check", |route, key| key.value().map(|path: Option<Target>| route.health_check = path.map(|path| path.0))),
    ("health_interval", |route, key| key.value().map(|Timeout(time)| route.health_interval = Some(time))),
    ("default_ttl", |route, key| key.seconds().map(|ttl| route.lifetimes.default = ttl)),
    ("max_ttl", |route, key| key.seconds().map(|ttl| route.lifetimes.cap = ttl)),
    ("force_ttl", |route, key| key.seconds().map(|ttl| route.lifetimes.forced = ttl)),
    ("stale_on_error", |route, key| key.seconds().map(|time| route.lifetimes.stale_on_error = time)),
    ("stale_while_revalidate", |route, key| key.seconds().map(|time| route.lifetimes.stale_while_revalidate = time)),
    ("status_ttl", |route, key| key.status_seconds().map(|times| route.status_ttl = times)),
    ("overrule", |route, key| key.overrule().map(|directives| route.lifetimes.overrule = directives)),
    ("overrule_if", |route, key| key.table("{ X-Name = \"value\" }").map(|fields| route.overrule_if = fields)),
    ("bypass", |route, key| key.value().map(|bypass| route.bypass = bypass)),
    ("bypass_query", |route, key| key.value().map(|parameters| route.bypass_query = parameters)),
    ("compare_guests", |route, key| key.value().map(|compare| route.compares_guests = compare)),
    ("static_files", |route, key| key.value().map(|has_files| route.has_static_files = has_files)),
    ("drop_query", |route, key| key.value().map(|names| route.drop_query = names)),
    ("sort_query", |route, key| key.value().map(|sort| route.sort_query = sort)),
    ("ignore_cookies", |route, key| key.cookies(&mut route.cookies.ignore)),
    ("bypass_cookies", |route, key| key.cookies(&mut route.cookies.bypass)),
    ("keep_cookies", |route, key| key.cookies(route.cookies.keep.get_or_insert_default())),
    ("key_cookies", |route, key| key.cookies(&mut route.cookies.key)),
    ("unkeyed_cookies", |route, key| key.cookies(&mut route.cookies.unkeyed)),
    ("strip_set_cookies", |route, key| key.cookies(&mut route.cookies.strip_set)),
    ("key_headers", |route, key| key.key_headers().map(|names| route.key_headers = names)),
    ("expire_on_write", |route, key| {
        route.expire_on_write.0.clear();
        key.cookies(&mut route.expire_on_write)
    }),
    ("expire_unless_set", |route, key| {
        route.expire_unless_set.0.clear();
        key.cookies(&mut route.expire_unless_set)
    }),
    ("expire_if", |route, key| key.value().map(|parameters| route.expire_if = parameters)),
    ("expire_on_get", |route, key| key.value().map(|parameters| route.expire_on_get = parameters)),
    ("refetch_pages", |route, key| key.value().map(|refetch| route.refetches_pages = refetch)),
    ("set_request_headers", |route, key| key.fields(true).map(|fields| route.request_headers.set = fields)),
    ("remove_request_headers", |route, key| key.value().map(|names| route.request_headers.remove = names)),
    ("set_response_headers", |route, key| key.fields(false).map(|fields| route.response_headers.set = fields)),
    ("remove_response_headers", |route, key| key.value().map(|names| route.response_headers.remove = names)),
    ("cost_multiplier", |route, key| key.value().map(|Multiplier(factor)| route.cost_multiplier = Some(factor))),
    ("authorise", |route, key| key.value().map(|authorise| route.downloads.authorise = authorise)),
    ("signature", |route, key| key.value().map(|names| route.downloads.signature = names)),
    ("signature_terms", |route, key| key.value().map(|names| route.downloads.signature_terms = names)),
    ("digest_in_path", |route, key| key.value().map(|is_named| route.downloads.digest_in_path = is_named)),
    ("revalidate", |route, key| key.value().map(|revalidate| route.downloads.revalidate = revalidate)),
    ("versioned", |route, key| {
        key.value().map(|names: Vec<String>| route.downloads.versioned = Versioned::new(&names))
    }),
    ("share_checks", |route, key| key.value().map(|share| route.downloads.share_checks = share)),
    ("visit_header", |route, key| key.value().map(|name| route.downloads.visit_header = name)),
    ("offline_after", |route, key| {
        key.value().map(|time: Option<Timeout>| route.downloads.offline_after = time.map(|time| time.0))
    }),
    ("follow_redirects", |route, key| key.value().map(|follow| route.downloads.follow_redirects = follow)),
    ("paginated", |route, key| key.value().map(|parameter| route.paginated = parameter)),
];

/// The keys that are no rules: they say what a route matches, and where it sends that.
const NOT_RULES: [&str; 7] = ["host", "path", "origin", "origin_host", "balance", "health_check", "health_interval"];

pub(crate) fn is_route_key(name: &str) -> bool {
    KEYS.iter().any(|&(key, _)| key == name)
}

/// For a key that is about cookies, and does not say what to do with them.
pub(super) fn cookie_hint(name: &str) -> Option<String> {
    matches!(name, "cookie" | "cookies").then(|| {
        format!(
            "{name} is not a key; a route has bypass_cookies (these mean logged in), keep_cookies (remove all others), \
             ignore_cookies (remove these) and key_cookies (a copy for each value)"
        )
    })
}

fn is_setting(name: &str) -> bool {
    SPECS.iter().any(|spec| spec.key == name)
}

fn hint(name: &str) -> Option<String> {
    (is_setting(name) || name == "lists")
        .then(|| format!("{name} is not a key of a route; put it above the first [[route]]"))
        .or_else(|| cookie_hint(name))
}

/// Each route's table, and where it starts.
fn tables<'a>(document: Document<'_>, top: &'a DeTable<'a>) -> Result<Vec<(&'a DeTable<'a>, usize)>, Error> {
    let Some((key, routes)) = top.get_key_value("route") else { return Ok(Vec::new()) };
    let tables = routes.get_ref().as_array().and_then(|array| {
        array.iter().map(|table| Some((table.get_ref().as_table()?, table.span().start))).collect::<Option<Vec<_>>>()
    });
    tables.ok_or("write each route as [[route]], with two brackets").context(document.place(key.span().start))
}

/// The lists for the operator's routes, and those for the preset's, which the operator's do not change.
fn lists(own: Document<'_>, preset: Option<Document<'_>>) -> Result<(Lists, Lists), Error> {
    let is_key = |name: &str| is_setting(name) || is_route_key(name);
    let of_preset = preset.map_or(Ok(Lists::default()), |preset| Lists::read(preset, &Lists::default(), is_key))?;
    Ok((Lists::read(own, &of_preset, is_key)?, of_preset))
}

/// The operator's routes, and the rules for what they do not match. `default_ttl` is the setting, which outranks a
/// preset's and yields to a route's.
pub(super) fn read_all(
    own: Document<'_>,
    preset: Option<Document<'_>>,
    default_ttl: Option<u32>,
) -> Result<(Vec<Route>, Route), Error> {
    let (own_lists, preset_lists) = lists(own, preset)?;
    let with_default = |mut route: Route| {
        route.lifetimes.default = default_ttl.or(route.lifetimes.default);
        route
    };
    let alone = |entries: &[Entry<'_>]| apply(entries, &preset_lists, Route::default());
    let with_preset: Vec<_> =
        preset.map_or(Ok(Vec::new()), |preset| each(preset, alone))?.into_iter().map(with_default).collect();
    let other_rules = Route { with_preset, ..with_default(Route::default()) };
    let routes = each(own, |entries| {
        let mut route = apply(entries, &own_lists, other_rules.clone())?;
        for base in &mut route.with_preset {
            *base = apply(entries.iter().filter(|entry| !NOT_RULES.contains(&entry.key)), &own_lists, base.clone())?;
        }
        Ok(route)
    })?;
    Ok((routes, other_rules))
}

fn each(document: Document<'_>, read: impl Fn(&[Entry<'_>]) -> Result<Route, Error>) -> Result<Vec<Route>, Error> {
    let top = document.parse()?;
    tables(document, &top)?.into_iter().map(|(table, _)| read(&entries(document, table)?)).collect()
}

fn entries<'a>(document: Document<'a>, table: &'a DeTable<'a>) -> Result<Vec<Entry<'a>>, Error> {
    document.entries(table, &KEYS.iter().map(|&(name, _)| name).collect::<Vec<_>>(), hint)
}

fn apply<'a>(
    entries: impl IntoIterator<Item = &'a Entry<'a>>,
    lists: &Lists,
    mut route: Route,
) -> Result<Route, Error> {
    entries.into_iter().try_for_each(|entry| set(&mut route, entry, lists, &mut String::new())).map(|()| route)
}

fn set(route: &mut Route, entry: &Entry<'_>, lists: &Lists, shown: &mut String) -> Result<(), Error> {
    KEYS.iter()
        .filter(|(name, _)| *name == entry.key)
        .try_for_each(|(_, set)| set(route, &mut Reader { entry, lists, shown }))
}

#[derive(Default)]
pub(super) struct Checked {
    /// The routes as `check` shows them, with their lists written out.
    pub shown: String,
    /// Of routes that earlier ones hide, and lists that nothing uses.
    pub warnings: Vec<String>,
}

pub(super) fn check_all(document: Document<'_>, preset: Option<Document<'_>>) -> Result<Checked, Error> {
    let (top, (lists, _)) = (document.parse()?, lists(document, preset)?);
    let tables = tables(document, &top)?;
    let (mut routes, mut warnings) = (Vec::<(Route, String)>::new(), Vec::new());
    for &(table, start) in &tables {
        let (route, shown) = check(document, table, &lists)?;
        let earlier = || routes.iter().map(|(route, _)| route).enumerate();
        if let Some(other) = hidden_by(&route, earlier()) {
            let gives_origins = !route.origins.is_empty()
                && hidden_by(&route, earlier().filter(|(_, route)| !route.origins.is_empty())).is_none();
            let has_rules = table.keys().any(|key| !NOT_RULES.contains(&&*key.get_ref().replace('-', "_")));
            if has_rules || !gives_origins {
                warnings.push(format!(
                    "{}: {}, because an earlier route ({}) matches first and rules do not add up; put the narrower route first",
                    document.place(start),
                    if gives_origins { "this route gives its origin, but its rules are unreachable" } else { "this route is unreachable" },
                    document.place(tables[other].1),
                ));
            }
        }
        routes.push((route, shown));
    }
    warnings.extend(lists.unused());
    Ok(Checked { shown: routes.into_iter().map(|(_, shown)| shown).collect(), warnings })
}

fn check(document: Document<'_>, table: &DeTable<'_>, lists: &Lists) -> Result<(Route, String), Error> {
    let (mut route, mut shown) = (Route::default(), String::from("\n[[route]]\n"));
    let entries = entries(document, table)?;
    for entry in &entries {
        set(&mut route, entry, lists, &mut shown)?;
        let lifetimes = &route.lifetimes;
        if lifetimes.forced.is_some() && lifetimes.default.or(lifetimes.cap).is_some() {
            return Err("force_ttl cannot go with default_ttl or max_ttl").context(&entry.place);
        }
    }
    for entry in &entries {
        let needed = match entry.key {
            "balance" | "health_check" if route.origins.is_empty() => "origin",
            "health_interval" if route.health_check.is_none() => "health_check",
            "signature_terms" if route.downloads.signature.is_empty() => "signature",
            "expire_if" | "expire_on_get" | "expire_unless_set" if route.expire_on_write.is_empty() => {
                "expire_on_write"
            }
            "expire_on_get" if !route.bypass && route.cookies.bypass.is_empty() => "bypass or bypass_cookies",
            "overrule_if" if !entries.iter().any(|other| other.key == "overrule") => "overrule",
            _ => continue,
        };
        return Err(format!("{} needs {needed} in the same route", entry.key)).context(&entry.place);
    }
    Ok((route, shown))
}
