//! Which clients a URL is kept to.
//!
//! Origins differ in how they read a path, and a stranger would choose the spelling that suits. So a client must be
//! allowed under every reading.

use std::borrow::Cow;
use std::net::IpAddr;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::by_host::ByHost;
use super::{Route, Routes, fits};
use crate::access::Network;
use crate::semantics::target::Url;

/// How many of a path's segments are tried as the name of a script.
const MOST_SCRIPTS: usize = 8;

impl Routes {
    pub fn allows(&self, url: &Url, client: IpAddr) -> bool {
        let holders = &self.having.allow_clients;
        holders.is_empty()
            || self.restrictions(holders, url).into_iter().all(|at| Network::any(&self.all[at].allow_clients, client))
    }

    /// Whether all who may ask for `from` may have the answer to `to`.
    pub fn may_lead(&self, from: &Url, to: &Url) -> bool {
        let holders = &self.having.allow_clients;
        let passed = self.restrictions(holders, from);
        let is_open = |at: usize| self.all[at].allow_clients.contains(&Network::All);
        self.restrictions(holders, to).into_iter().all(|at| passed.contains(&at) || is_open(at))
    }

    /// For each reading of the path, the first of `holders` that matches.
    pub(super) fn restrictions(&self, holders: &ByHost, url: &Url) -> SmallVec<[usize; 4]> {
        let of_host = holders.of_host(url);
        if of_host.clone().next().is_none() {
            return SmallVec::new();
        }
        let decoded = percent_decode_str(url.path()).decode_utf8_lossy();
        let spellings = spellings(&decoded);
        // Browsers send none, and where they lead depends on the order in which an origin takes its steps.
        if spellings.iter().flat_map(|path| path.split('/')).any(|segment| matches!(segment, "." | "..")) {
            return of_host.collect();
        }
        // Each reading stands alone, so that an exception which fits one does not hide a restriction from another.
        let mut found = SmallVec::new();
        let mut read = |covers: &dyn Fn(&Route) -> bool| {
            let first = of_host.clone().find(|&at| covers(&self.all[at]));
            found.extend(first.filter(|at| !found.contains(at)));
        };
        for path in &spellings {
            read(&|route| route.covers(path));
            for ignores_case in [false, true] {
                let path = if ignores_case { in_lower_case(path) } else { Cow::from(&**path) };
                for name in scripts_in(&path).chain([&*path]) {
                    read(&|route| route.covers_loosely(name, &path, ignores_case));
                }
            }
        }
        // To some, an encoded slash is no slash, and then nothing that follows can make an exception.
        if let Some(at) = url.path().as_bytes().windows(3).position(|text| text.eq_ignore_ascii_case(b"%2f")) {
            let before_it = percent_decode_str(&url.path()[..at]).decode_utf8_lossy() + "%";
            read(&|route| route.covers(&before_it));
        }
        found
    }
}

impl Route {
    /// With or without a last slash. `name` is all of `path`, or the script in it.
    fn covers_loosely(&self, name: &str, path: &str, ignores_case: bool) -> bool {
        let bare = name.trim_end_matches('/');
        // As `/index.php/share` does.
        let looks_past_it = |pattern: &str| {
            let last = name.rfind('/').and_then(|slash| path.get(slash..=name.len()));
            last.is_some_and(|last| pattern.contains(last)) && fits(pattern, path)
        };
        let covers = |pattern: &String| {
            let pattern = if ignores_case { in_lower_case(pattern) } else { pattern.into() };
            let is_the_folder = pattern.trim_start_matches('=').trim_end_matches('*').strip_suffix('/') == Some(bare);
            is_the_folder || fits(&pattern, name) || fits(&pattern, bare) || looks_past_it(&pattern)
        };
        self.paths.is_empty() || self.paths.iter().any(covers)
    }
}

/// An origin may or may not take `\` for `/`, ignore `;parameters`, and merge slashes.
fn spellings(decoded: &str) -> SmallVec<[Cow<'_, str>; 1]> {
    type Change = fn(&str) -> String;
    let changes: [(&str, Change); 3] = [
        ("\\", |path| path.replace('\\', "/")),
        (";", |path| Vec::from_iter(path.split('/').filter_map(|segment| segment.split(';').next())).join("/")),
        ("//", |path| path.char_indices().filter(|&(at, _)| !path[at..].starts_with("//")).map(|it| it.1).collect()),
    ];
    let mut all = SmallVec::from_buf([Cow::from(decoded)]);
    for (sign, change) in changes {
        let changed = Vec::from_iter(all.iter().filter(|path| path.contains(sign)).map(|path| change(path).into()));
        all.extend(changed);
    }
    all
}

/// The starts of `path` that an origin may run, such as `/login.php` in `/login.php/x`, but not `/v1.2`.
fn scripts_in(path: &str) -> impl Iterator<Item = &str> {
    let is_script = |start: &&str| {
        let name = start.rsplit('/').next().and_then(|name| name.rsplit_once('.'));
        name.is_some_and(|(stem, ending)| !stem.is_empty() && ending.starts_with(char::is_alphabetic))
    };
    path.match_indices('/').map(|(at, _)| &path[..at]).filter(is_script).take(MOST_SCRIPTS)
}

fn in_lower_case(text: &str) -> Cow<'_, str> {
    if text.chars().any(char::is_uppercase) { text.to_lowercase().into() } else { text.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_path_lets_a_stranger_in() {
        let route = |paths: &str, allowed| Route {
            hosts: vec!["a.test".parse().unwrap()],
            paths: paths.split(' ').map(String::from).collect(),
            allow_clients: vec![allowed],
            ..Route::default()
        };
        let table = [
            route("/admin/open *.css /admin/app.php/share", Network::All),
            route("/admin /Staff/ =/login.php =/keys", Network::Private),
        ];
        let routes = Routes::new(&table, Route::default());
        let allows = |url: String, client: [u8; 4]| routes.allows(&Url::parse(&url).unwrap(), client.into());
        let kept = "/admin //admin /%61dmin /ADMIN /x/../admin /admin/../x /a%2Fb/%2e%2e/admin /x/..;/admin /;x/admin \
            /%5Cadmin /admin/open/../x /admin/OPEN /admin%2fopen /staff /staff;x/y /login.php/x /keys/ /keys?x \
            /login.php/x.css /admin/app.php/x.css /admin/x.php/share.css //admin/OPEN //admin/;x/open /admin%5Copen";
        for path in kept.split(' ') {
            assert!(!allows(format!("http://A.test.:81{path}"), [192, 0, 2, 1]), "{path}");
            assert!(allows(format!("http://a.test{path}"), [10, 0, 0, 1]), "{path}");
            assert!(allows(format!("http://b.test{path}"), [192, 0, 2, 1]), "{path}");
        }
        let open = "/ /x/admin /admin/open/a%2Fb /staffroom /keys/x /.well-known/x /x?/../admin /a//b;c \
            /admin/v1.2/a.css /admin/.cache/a.css /admin/app.php/share/1 /admin/open/a.php/b";
        for path in open.split(' ') {
            assert!(allows(format!("http://a.test{path}"), [192, 0, 2, 1]), "{path}");
        }
    }
}
