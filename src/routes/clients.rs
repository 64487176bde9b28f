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
        let loose = loosely_read(&decoded);
        // Browsers send none, and where they lead depends on the order in which an origin takes its steps.
        if loose.split('/').any(|segment| matches!(segment, "." | "..")) {
            return of_host.collect();
        }
        let first = |covers: &dyn Fn(&Route) -> bool| of_host.clone().find(|&at| covers(&self.all[at]));
        // To some, an encoded slash is no slash, and then nothing that follows can make an exception.
        let encoded_slash = url.path().as_bytes().windows(3).position(|text| text.eq_ignore_ascii_case(b"%2f"));
        let before_it = encoded_slash.map(|at| percent_decode_str(&url.path()[..at]).decode_utf8_lossy() + "%");
        let readings = [
            first(&|route| route.covers(&decoded)),
            first(&|route| route.covers_loosely(&loose)),
            before_it.and_then(|path| first(&|route| route.covers(&path))),
        ];
        readings.into_iter().flatten().collect()
    }
}

impl Route {
    /// With or without a last slash, and with anything after a script's name, as in `/login.php/x`.
    fn covers_loosely(&self, path: &str) -> bool {
        let ends = path.match_indices('/').map(|(at, _)| &path[..at]);
        let scripts = ends.filter(|start| start.rsplit('/').next().is_some_and(|name| name.contains('.')));
        let bare = path.trim_end_matches('/');
        let covers = |pattern: &String| {
            let pattern = in_lower_case(pattern);
            let is_the_folder = pattern.trim_start_matches('=').trim_end_matches('*').strip_suffix('/') == Some(bare);
            is_the_folder || scripts.clone().take(MOST_SCRIPTS).chain([path, bare]).any(|path| fits(&pattern, path))
        };
        self.paths.is_empty() || self.paths.iter().any(covers)
    }
}

/// As by an origin that ignores case, repeated slashes and `;parameters`, and takes `\` for `/`.
fn loosely_read(decoded: &str) -> Cow<'_, str> {
    if !decoded.contains([';', '\\']) && !decoded.contains("//") {
        return in_lower_case(decoded);
    }
    let names = decoded.split(['/', '\\']).filter_map(|segment| segment.split(';').next());
    let path: String = names.filter(|name| !name.is_empty()).flat_map(|name| ["/", name]).collect();
    (path.to_lowercase() + if path.is_empty() || decoded.ends_with(['/', '\\']) { "/" } else { "" }).into()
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
        let table = [route("/admin/open", Network::All), route("/admin /Staff/ =/login.php =/keys", Network::Private)];
        let routes = Routes::new(&table, Route::default());
        let allows = |url: String, client: [u8; 4]| routes.allows(&Url::parse(&url).unwrap(), client.into());
        let kept = "/admin //admin /%61dmin /ADMIN /x/../admin /admin/../x /a%2Fb/%2e%2e/admin /x/..;/admin /;x/admin \
            /%5Cadmin /admin/open/../x /admin/OPEN /admin%2fopen /staff /staff;x/y /login.php/x /keys/ /keys?x";
        for path in kept.split(' ') {
            assert!(!allows(format!("http://A.test.:81{path}"), [192, 0, 2, 1]), "{path}");
            assert!(allows(format!("http://a.test{path}"), [10, 0, 0, 1]), "{path}");
            assert!(allows(format!("http://b.test{path}"), [192, 0, 2, 1]), "{path}");
        }
        for path in "/ /x/admin /admin/open/a%2Fb /staffroom /keys/x /.well-known/x /x?/../admin /a//b;c".split(' ') {
            assert!(allows(format!("http://a.test{path}"), [192, 0, 2, 1]), "{path}");
        }
    }
}
