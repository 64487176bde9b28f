//! Reads the file's `[[route]]` tables.

use toml::de::DeTable;

use super::file::{Document, Entry};
use super::lists::Lists;
use super::names::OriginUrl;
use super::presets::Preset;
use super::route_checks::{Earlier, regular_expressions, why_hidden};
use super::route_values::{Multiplier, PathPattern, Reader, Target};
use super::table::SPECS;
use super::types::{Size, Timeout};
use crate::routes::{Route, Versioned};
use crate::support::error::{Context, Error};

type Setter = fn(&mut Route, &mut Reader<'_>) -> Result<(), Error>;

/// Every key of a route, and where its value goes.
const KEYS: &[(&str, Setter)] = &[
    ("host", |route, key| key.value().map(|hosts| route.hosts = hosts)),
    ("path", |route, key| key.list(PathPattern::decoded).map(|paths| route.paths = paths)),
    ("origin", |route, key| key.list(|site: OriginUrl| site.0).map(|origins| route.origins = origins)),
    ("redirect_to", |route, key| key.value().map(|target| route.redirect_to = target)),
    ("respond", |route, key| key.fixed_answer().map(|answer| route.respond = answer)),
    ("preset", |route, key| key.value().map(|it: Option<Preset>| route.preset = Some(it.map_or("off", |it| it.name)))),
    ("allow_clients", |route, key| key.networks().map(|networks| route.allow_clients = networks)),
    ("rate_limit", |route, key| key.value().map(|rate| route.limits.rate = Some(rate))),
    ("max_body_size", |route, key| {
        key.value().map(|it: Option<Size>| route.limits.body_size = Some(it.map(|it| it.0)))
    }),
    ("origin_timeout", |route, key| key.value().map(|Timeout(time)| route.limits.origin_timeout = Some(time))),
    ("error_page", |route, key| key.error_pages().map(|pages| route.error_pages = pages)),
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
    ("ignore_reloads", |route, key| key.value().map(|ignore| route.ignores_reloads = ignore)),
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

/// The keys that come from the first route that matches and has them, whichever gives the rules.
const APART: [&str; 5] = ["allow_clients", "rate_limit", "max_body_size", "origin_timeout", "error_page"];
/// The other keys that are no rules: they say what a route matches, where it sends that, and what lies beneath its rules.
const NOT_RULES: [&str; 10] = [
    "host",
    "path",
    "respond",
    "origin",
    "origin_host",
    "balance",
    "health_check",
    "health_interval",
    "redirect_to",
    "preset",
];

fn is_rule(key: &str) -> bool {
    !APART.contains(&key) && !NOT_RULES.contains(&key)
}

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

/// Those that the file's routes name, each with the place where it is first named.
fn presets_of_routes(document: Document<'_>) -> Result<Vec<(Preset, String)>, Error> {
    let named = each(document, |entries| {
        let Some(entry) = entries.iter().find(|entry| entry.key == "preset") else { return Ok(None) };
        let preset: Option<Preset> = Reader { entry, lists: &Lists::default(), shown: &mut String::new() }.value()?;
        Ok(preset.map(|preset| (preset, entry.place.clone())))
    })?;
    let mut presets: Vec<_> = named.into_iter().flatten().collect();
    presets.sort_by_key(|(preset, _)| preset.name);
    presets.dedup_by_key(|(preset, _)| preset.name);
    Ok(presets)
}

/// The setting's, and then the others that routes name.
fn presets(document: Document<'_>, setting: Option<Preset>) -> Result<Vec<Preset>, Error> {
    let of_routes = presets_of_routes(document)?.into_iter().map(|(preset, _)| preset);
    Ok(setting.into_iter().chain(of_routes.filter(|preset| setting.is_none_or(|it| it.name != preset.name))).collect())
}

/// A file's lists, over those of its presets.
fn lists(document: Document<'_>, presets: &[Preset]) -> Result<Lists, Error> {
    let inherited =
        presets.iter().try_fold(Lists::default(), |all, it| lists(it.document(), &[]).map(|it| all.or(it)))?;
    Lists::read(document, &inherited, |name| is_setting(name) || is_route_key(name))
}

/// The operator's routes, and the rules for what they do not match. `default_ttl` is the setting, which outranks a
/// preset's and yields to a route's.
pub(super) fn read_all(
    own: Document<'_>,
    setting: Option<Preset>,
    default_ttl: Option<u32>,
) -> Result<(Vec<Route>, Route), Error> {
    let presets = presets(own, setting)?;
    let with_default = |mut route: Route| {
        route.lifetimes.default = default_ttl.or(route.lifetimes.default);
        route
    };
    let mut of_presets = Vec::new();
    for preset in &presets {
        let (lists, base) = (lists(preset.document(), &[])?, Route { preset: Some(preset.name), ..Route::default() });
        of_presets.extend(each(preset.document(), |entries| apply(entries, &lists, base.clone()).map(with_default))?);
    }
    let (lists, setting, base) = (lists(own, &presets)?, setting.map(|it| it.name), with_default(Route::default()));
    let routes = each(own, |entries| {
        let mut route = apply(entries, &lists, Route { only_restricts: only_restricts(entries), ..base.clone() })?;
        let may_apply = |form: &&Route| match route.preset {
            _ if route.only_restricts || route.redirect_to.is_some() => false,
            None if route.origins.is_empty() => true,
            own => form.preset == own.or(setting),
        };
        let rules = entries.iter().filter(|entry| is_rule(entry.key));
        let forms = of_presets.iter().filter(may_apply).map(|form| apply(rules.clone(), &lists, form.clone()));
        route.with_preset = forms.collect::<Result<_, _>>()?;
        route.place = entries.first().map(|entry| entry.place.as_str().into());
        route.with_preset.iter_mut().for_each(|form| form.place.clone_from(&route.place));
        Ok(route)
    })?;
    of_presets.retain(|route| route.preset == setting);
    Ok((routes, Route { preset: setting, with_preset: of_presets, ..base }))
}

fn each<T>(document: Document<'_>, read: impl Fn(&[Entry<'_>]) -> Result<T, Error>) -> Result<Vec<T>, Error> {
    let top = document.parse()?;
    tables(document, &top)?.into_iter().map(|(table, _)| read(&entries(document, table)?)).collect()
}

fn only_restricts(entries: &[Entry<'_>]) -> bool {
    let mut keys = entries.iter().map(|entry| entry.key).filter(|key| !matches!(*key, "host" | "path")).peekable();
    keys.peek().is_some() && keys.all(|key| APART.contains(&key))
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

/// `is_given` knows the settings that have been given a value.
pub(super) fn check_all(
    document: Document<'_>,
    setting: Option<Preset>,
    is_given: impl Fn(&str) -> bool,
) -> Result<Checked, Error> {
    let (top, lists) = (document.parse()?, lists(document, &presets(document, setting)?)?);
    let (mut earlier, mut checked) = (Earlier::default(), Checked::default());
    for (table, start) in tables(document, &top)? {
        let (route, place) = (check(document, table, &lists, &mut checked.shown)?, document.place(start));
        let has_rules = table.keys().any(|key| is_rule(&key.get_ref().replace('-', "_")));
        checked.warnings.extend(why_hidden(&route, has_rules, &earlier).map(|why| format!("{place}: {why}")));
        checked.warnings.extend(regular_expressions(&route).map(|why| format!("{place}: {why}")));
        earlier.add(route, place);
    }
    for (preset, place) in presets_of_routes(document)? {
        let is_in_force = |key: &str| is_given(key) || setting.is_some_and(|it| it.name == preset.name);
        for key in preset.document().parse()?.keys().map(|key| key.get_ref()) {
            if is_setting(key) && !is_in_force(key) {
                checked.warnings.push(format!(
                    "{place}: a route takes only a preset's rules; set {key} yourself, as `tenure preset {}` shows it",
                    preset.name
                ));
            }
        }
    }
    checked.warnings.extend(lists.unused());
    Ok(checked)
}

fn check(document: Document<'_>, table: &DeTable<'_>, lists: &Lists, shown: &mut String) -> Result<Route, Error> {
    let entries = entries(document, table)?;
    let mut route = Route { only_restricts: only_restricts(&entries), ..Route::default() };
    *shown += "\n[[route]]\n";
    for entry in &entries {
        set(&mut route, entry, lists, shown)?;
        let lifetimes = &route.lifetimes;
        if lifetimes.forced.is_some() && lifetimes.default.or(lifetimes.cap).is_some() {
            return Err("force_ttl cannot go with default_ttl or max_ttl").context(&entry.place);
        }
        if route.redirect_to.is_some() && (!route.origins.is_empty() || route.preset.is_some()) {
            return Err("redirect_to cannot go with origin or preset").context(&entry.place);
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
    Ok(route)
}
