//! Finds the routes that no request can reach. It may miss one, but never names one that can be reached.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::Route;
use super::by_host::{filed_under, hosts, keys_for};
use crate::access::{HostPattern, Network};
use crate::support::wildcard;

/// A part of a path that has no `*`.
#[derive(Hash)]
enum Literal<'a> {
    Start(&'a [u8]),
    End(&'a [u8]),
}

/// Each host and path of the routes so far, filed so that a route is compared only with those that may hide it.
#[derive(Default)]
pub(crate) struct Overlaps(HashMap<u64, Vec<(usize, HostPattern, String)>>);

impl Overlaps {
    /// The numbers must rise.
    pub fn add(&mut self, number: usize, route: &Route) {
        for (host, path) in pairs(route) {
            let (start, end) =
                (path.split('*').next().unwrap_or_default(), path.rsplit('*').next().unwrap_or_default());
            let longer =
                if end.len() > start.len() { Literal::End(end.as_bytes()) } else { Literal::Start(start.as_bytes()) };
            let longer = if path == "/*" { Literal::Start(b"") } else { longer };
            let key = self.key(&filed_under(host).unwrap_or_default(), &longer);
            self.0.entry(key).or_default().push((number, host.clone(), path));
        }
    }

    /// If the routes whose number `counts` between them match all that `route` does, the last that it takes for that.
    pub fn hidden_by(&self, route: &Route, counts: impl Fn(usize) -> bool) -> Option<usize> {
        let first_over = |host: &HostPattern, path: &str| {
            let (name, bytes) = (filed_under(host).unwrap_or_default(), path.as_bytes());
            let literals =
                || (0..=bytes.len()).flat_map(|at| [Literal::Start(&bytes[..at]), Literal::End(&bytes[at..])]);
            let keys = keys_for(&name).chain([""]).flat_map(|name| literals().map(move |it| self.key(name, &it)));
            let covers = |(number, wide_host, wide_path): &&(usize, HostPattern, String)| {
                counts(*number) && covers_host(wide_host, host) && covers_path(wide_path, path)
            };
            keys.filter_map(|key| Some(self.0.get(&key)?.iter().find(covers)?.0)).min()
        };
        pairs(route).try_fold(0, |last, (host, path)| Some(last.max(first_over(host, &path)?)))
    }

    fn key(&self, host: &str, literal: &Literal<'_>) -> u64 {
        self.0.hasher().hash_one((host, literal))
    }
}

fn pairs(route: &Route) -> impl Iterator<Item = (&HostPattern, String)> {
    hosts(route).iter().flat_map(|host| paths(route).into_iter().map(move |path| (host, path)))
}

/// Each as a pattern for the whole path.
fn paths(route: &Route) -> Vec<String> {
    let whole = |path: &String| {
        if path.contains('*') || path.starts_with('=') {
            path.trim_start_matches('=').into()
        } else {
            format!("{path}*")
        }
    };
    if route.paths.is_empty() { vec!["/*".into()] } else { route.paths.iter().map(whole).collect() }
}

fn covers_host(wide: &HostPattern, narrow: &HostPattern) -> bool {
    match (wide, narrow) {
        (_, HostPattern::Name(name)) => wide.matches(name, None),
        (HostPattern::Below(wide), HostPattern::Below(narrow)) => narrow.ends_with(wide),
        _ => *wide == HostPattern::Network(Network::All) || wide == narrow,
    }
}

/// Taken as text, a `*` in `narrow` can be matched only by a `*` in `wide`, which would match whatever it stands for.
fn covers_path(wide: &str, narrow: &str) -> bool {
    wide == "/*" || wildcard::matches(wide, narrow)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::testing::seeded;

    fn route() -> impl Strategy<Value = Route> {
        let hosts = prop::collection::vec(r"(\*\.)?(a\.)?[ab]|10\.0\.0\.1|private|\*", 0..3);
        (hosts, prop::collection::vec(r"=?[/*][ab/*]{0,3}", 0..3)).prop_map(|(hosts, paths)| Route {
            hosts: hosts.iter().map(|host| host.parse().unwrap()).collect(),
            paths,
            ..Route::default()
        })
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn filing_finds_what_comparing_with_every_earlier_route_would(earlier in prop::collection::vec(route(), 0..20), route in route()) {
            let mut overlaps = Overlaps::default();
            earlier.iter().enumerate().for_each(|(number, other)| overlaps.add(number, other));
            let first_over = |(host, path): (&HostPattern, String)| {
                earlier.iter().position(|other| pairs(other).any(|wide| covers_host(wide.0, host) && covers_path(&wide.1, &path)))
            };
            let expected = pairs(&route).map(first_over).collect::<Option<Vec<_>>>().and_then(|all| all.into_iter().max());
            prop_assert_eq!(overlaps.hidden_by(&route, |_| true), expected);
        }
    }
}
