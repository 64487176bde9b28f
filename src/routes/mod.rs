//! Routes: which origins and rules apply to a request, by its host and path. Pure.

mod by_host;
mod clients;
mod cookies;
mod downloads;
pub(crate) mod edits;
mod lifetimes;
mod limits;
mod overlap;
mod pages;
mod redirect;
mod rewrite;
mod versioned;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, StatusCode};

pub(crate) use cookies::{CookieNames, CookieRules, SetAside};
pub(crate) use limits::Rate;
pub(crate) use overlap::Overlaps;
pub(crate) use pages::{ErrorPage, FixedAnswer, Page};
pub(crate) use redirect::Redirect;
pub(crate) use rewrite::HeaderEdits;
pub(crate) use versioned::Versioned;

use self::by_host::ByHost;
use self::limits::{Having, Limits};
use self::rewrite::parameter_name;
use crate::access::{HostPattern, Network};
use crate::semantics::caching::storable::Lifetimes;
use crate::semantics::target::{Url, without_dot_segments};
use crate::support::wildcard;

/// The `Host` that an origin is sent.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum OriginHost {
    #[default]
    Auto,
    Client,
    Origin,
    Fixed(String),
}

/// Which of a route's origins is tried first.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub(crate) enum Balance {
    #[default]
    Failover,
    LeastBusy,
}

/// The default matches every request and changes nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Route {
    /// Where the operator's file has it.
    pub place: Option<Arc<str>>,
    /// Empty for any.
    pub hosts: Vec<HostPattern>,
    /// Each is a prefix, or with a `*` or after `=` a pattern for the whole path. Empty for any.
    pub paths: Vec<String>,
    /// In order of preference. If empty, those of the next route that matches and has some.
    pub origins: Vec<Url>,
    /// It takes the place of origins.
    pub redirect_to: Option<Redirect>,
    /// It outranks both.
    pub respond: Option<FixedAnswer>,
    /// A preset's name, or a word that names none. If not set, that of the next route that matches and has one, up to
    /// the route that gives the origins, or else the setting's.
    pub preset: Option<&'static str>,
    /// If empty, those of the next route that matches and has some.
    pub allow_clients: Vec<Network>,
    pub limits: Limits,
    pub error_pages: Vec<ErrorPage>,
    /// It has nothing but those three, and leaves the rules to later routes.
    pub only_restricts: bool,
    pub origin_host: OriginHost,
    pub balance: Balance,
    /// The path at which each origin is asked whether it is well.
    pub health_check: Option<String>,
    pub health_interval: Option<Duration>,
    pub lifetimes: Lifetimes,
    pub status_ttl: Vec<(StatusCode, u32)>,
    /// Fields of which an answer must have one of the values each, to be overruled.
    pub overrule_if: Vec<(HeaderName, Vec<String>)>,
    pub bypass: bool,
    /// A client cannot have a fresh copy checked by asking.
    pub ignores_reloads: bool,
    /// The parameters with which a request leaves the store out.
    pub bypass_query: Vec<String>,
    /// Its lifetimes and its `keep_cookies` are guesses, which are checked against the origin's answers.
    pub compares_guests: bool,
    /// A file that a guest is given is for everyone, and nothing else has its `default_ttl`.
    pub has_static_files: bool,
    pub downloads: downloads::Downloads,
    pub drop_query: Vec<String>,
    pub sort_query: bool,
    pub cookies: CookieRules,
    pub key_headers: Vec<HeaderName>,
    /// The cookies of those whose writes expire the site's pages.
    pub expire_on_write: CookieNames,
    /// A write whose answer sets one of these has changed only its own visitor's session.
    pub expire_unless_set: CookieNames,
    /// If there are any, a write counts only with one of these parameters.
    pub expire_if: Vec<String>,
    /// The parameters that make a GET a write.
    pub expire_on_get: Vec<String>,
    /// The origin's validators can outlive a change to a page, so a stale page is fetched whole.
    pub refetches_pages: bool,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    /// What the policy multiplies the cost of its objects by, if not 1.
    pub cost_multiplier: Option<f32>,
    /// The query parameter that numbers its pages, if the next one is to be prefetched.
    pub paginated: Option<String>,
    /// The routes of the presets that it may be used with, each with this one's rules laid over it.
    pub with_preset: Vec<Route>,
}

/// Positions in [`Routes`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Routing {
    pub rules: usize,
    /// The route that has its origins or answers it, if any does.
    pub origins: Option<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Routes {
    /// The operator's, ending with one that matches everything. Then, for each of those, its forms with presets.
    all: Vec<Route>,
    /// Where each of the operator's has its forms.
    forms: Vec<Range<usize>>,
    /// Those of the operator's that may give rules or a destination.
    ruling: ByHost,
    having: Having,
    /// Whether any preset is for only some of a host's paths.
    has_sites_in_folders: bool,
}

impl Routes {
    pub fn new(routes: &[Route], fallback: Route) -> Self {
        let mut all: Vec<_> = routes.iter().cloned().chain([fallback]).collect();
        let (ruling, having) = (ByHost::of(&all, |route| !route.only_restricts), Having::among(&all));
        let has_sites_in_folders = all.iter().any(|route| route.preset.is_some() && !route.paths.is_empty());
        let forms = (0..all.len()).map(|at| {
            let (start, forms) = (all.len(), std::mem::take(&mut all[at].with_preset));
            all.extend(forms);
            start..all.len()
        });
        Self { forms: forms.collect(), all, ruling, having, has_sites_in_folders }
    }

    pub fn all(&self) -> &[Route] {
        &self.all
    }

    pub fn find(&self, url: &Url) -> Routing {
        let path = if self.all.len() > 1 { as_origins_read(url.path()) } else { Cow::Borrowed("") };
        let (mut first, mut preset, mut origins) = (None, None, None);
        for (at, route) in self.matching(url, &path) {
            (first, preset) = (first.or(Some(at)), preset.or(route.preset));
            if route.has_destination() {
                origins = Some(at);
                break;
            }
        }
        let (first, preset) = (first.unwrap_or(0), preset.or(self.all[self.forms.len() - 1].preset));
        let form = self.forms[first].clone().find(|&at| self.all[at].preset == preset && self.all[at].covers(&path));
        Routing { rules: form.unwrap_or(first), origins }
    }

    fn matching(&self, url: &Url, path: &str) -> impl Iterator<Item = (usize, &Route)> {
        let of_host = self.ruling.of_host(url).map(|at| (at, &self.all[at]));
        of_host.filter(move |(_, route)| route.covers(path) && !route.has_arrived(url, path))
    }

    /// The name or the pattern by which a route knows the host of `url`. A pattern lacks its `*`.
    pub fn site_pattern(&self, url: &Url) -> Option<&str> {
        let path = as_origins_read(url.path());
        let mut patterns = self.matching(url, &path).flat_map(|(_, route)| &route.hosts);
        patterns.find_map(|pattern| match pattern {
            HostPattern::Name(text) | HostPattern::Below(text) if pattern.matches(url.bare_host(), None) => {
                Some(&**text)
            }
            _ => None,
        })
    }

    /// The tag of all the pages of the site that `url` belongs to. No origin's tag has a space.
    ///
    /// A site is a host, or those of its paths that have the same preset. One application often has several folders.
    pub fn pages_tag(&self, url: &Url) -> String {
        match self.has_sites_in_folders.then(|| self.all[self.find(url).rules].preset).flatten() {
            Some(preset) => format!("pages of {} by {preset}", url.authority()),
            None => format!("pages of {}", url.authority()),
        }
    }

    /// The URL under which answers to `url` are stored.
    pub fn key_for(&self, url: Url) -> Url {
        self.all[self.find(&url).rules].rewrite_url(url)
    }

    /// A redirect's `location` with the `dropped` parameters of the request for `key` put back, as the origin would
    /// have passed them on. `None` if it leads somewhere that they might disturb, such as a signed URL.
    pub fn restore_query(&self, key: &Url, dropped: &str, location: &str) -> Option<String> {
        let target = key.join(location)?;
        let has =
            |name| target.query().is_some_and(|query| query.split('&').any(|other| parameter_name(other) == name));
        let missing: Vec<_> = dropped.split('&').filter(|parameter| !has(parameter_name(parameter))).collect();
        let (base, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
        let restored = [base, if base.contains('?') { "&" } else { "?" }, &missing.join("&"), fragment].concat();

        let is_same_site = target.host().trim_start_matches("www.") == key.host().trim_start_matches("www.");
        let is_same_page = target.path().trim_end_matches('/') == key.path().trim_end_matches('/');
        let passes_query_on = (is_same_site || is_same_page) && target.query() == key.query();
        let is_dropped_again = is_same_site && self.key_for(key.join(&restored)?) == self.key_for(target.clone());
        (!missing.is_empty() && (passes_query_on || is_dropped_again)).then_some(restored)
    }

    /// The key for a URL. A bare path stands for every host, and so has a form for each route that it may take.
    pub fn stored_forms(&self, url_or_path: &str) -> Vec<String> {
        if let Some(url) = Url::parse(url_or_path) {
            return vec![self.key_for(url).to_string()];
        }
        let path = as_origins_read(url_or_path.split('?').next().unwrap_or_default());
        let routes = self.all.iter().filter(|route| route.covers(&path));
        routes.map(|route| route.rewrite_query(url_or_path).unwrap_or_else(|| url_or_path.into())).collect()
    }
}

impl Route {
    /// Whether it keeps a copy for each value of some fields or cookies.
    pub fn is_keyed(&self) -> bool {
        !self.cookies.key.is_empty() || !self.key_headers.is_empty()
    }

    /// Whether it says where its requests go.
    pub fn has_destination(&self) -> bool {
        !self.origins.is_empty() || self.redirect_to.is_some() || self.respond.is_some()
    }

    fn has_host(&self, url: &Url) -> bool {
        self.hosts.is_empty() || HostPattern::any(&self.hosts, url.bare_host(), None)
    }

    fn covers(&self, path: &str) -> bool {
        self.paths.is_empty() || self.paths.iter().any(|pattern| fits(pattern, path))
    }
}

fn fits(pattern: &str, path: &str) -> bool {
    match pattern.strip_prefix('=') {
        Some(whole) => wildcard::matches(whole, path),
        None if pattern.contains('*') => wildcard::matches(pattern, path),
        None => path.starts_with(pattern),
    }
}

/// Decoded and resolved, so that `/static/../%61dmin` cannot take the rules of `/static/` for `/admin`.
pub(crate) fn as_origins_read(path: &str) -> Cow<'_, str> {
    let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    if !decoded.contains("/.") && !decoded.contains("//") {
        return decoded;
    }
    let mut bytes = decoded.into_owned().into_bytes();
    bytes.dedup_by(|next, last| *next == b'/' && *last == b'/');
    without_dot_segments(&String::from_utf8_lossy(&bytes)).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_match_gives_the_rules_and_the_first_with_origins_gives_those() {
        let route = |host: &str, path: &str, origin: Option<&str>| Route {
            hosts: vec![host.parse().unwrap()],
            paths: vec![path.into()],
            origins: origin.and_then(Url::parse).into_iter().collect(),
            ..Route::default()
        };
        let table = [
            route("*", "/admin", None),
            route("a.test", "*.css", None),
            route("*.a.test", "/", Some("http://one")),
            route("a.test", "/", Some("http://two")),
        ];
        let routes = Routes::new(&table, Route::default());
        for (url, rules, origins) in [
            ("http://a.test/x.css?v=1", 1, Some(3)),
            ("http://a.test/x.css/y", 3, Some(3)),
            ("http://www.a.test:8080/admin/x.css", 0, Some(2)),
            ("http://a.test//static/..%2F%61dmin/x.css", 0, Some(3)),
            ("http://b.test/", 4, None),
        ] {
            assert_eq!(routes.find(&Url::parse(url).unwrap()), Routing { rules, origins }, "{url}");
        }
    }
}
