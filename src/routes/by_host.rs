//! Finds the routes that have a host, without going through those of other sites.

use std::net::IpAddr;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::Route;
use crate::access::{HostPattern, Network};
use crate::semantics::target::Url;

/// To try this many patterns is quicker than a look-up.
const FEW: usize = 8;
const ANY_HOST: HostPattern = HostPattern::Network(Network::All);

/// The positions of some of the routes.
#[derive(Clone, Debug, Default)]
pub(super) struct ByHost {
    filed: HashMap<String, Vec<usize>>,
    /// The first few patterns, and those that cannot be filed.
    tried: Vec<(usize, HostPattern)>,
}

impl ByHost {
    pub fn of(routes: &[Route], is_wanted: impl Fn(&Route) -> bool) -> Self {
        let mut all = Self::default();
        for (at, route) in routes.iter().enumerate().filter(|(_, route)| is_wanted(route)) {
            for host in hosts(route) {
                match filed_under(host).filter(|_| all.tried.len() >= FEW) {
                    Some(key) => all.filed.entry(key).or_default().push(at),
                    None => all.tried.push((at, host.clone())),
                }
            }
        }
        all
    }

    pub fn is_empty(&self) -> bool {
        self.tried.is_empty()
    }

    /// Those that have the host of `url`, in order.
    pub fn of_host(&self, url: &Url) -> impl Iterator<Item = usize> + Clone {
        let (host, mut tried, mut filed) = (url.bare_host(), &self.tried[..], SmallVec::<[&[usize]; 4]>::new());
        if !self.filed.is_empty() {
            let host = host.trim_end_matches('.');
            let address = host.parse::<IpAddr>().ok().map(|address| address.to_canonical().to_string());
            filed.extend(keys_for(host).chain(address.as_deref()).filter_map(|key| Some(&self.filed.get(key)?[..])));
        }
        let mut from = 0;
        std::iter::from_fn(move || {
            let next_filed =
                filed.iter().filter_map(|all| all.get(all.partition_point(|&at| at < from))).min().copied();
            while let [(at, pattern), rest @ ..] = tried
                && next_filed.is_none_or(|next| *at < next)
            {
                tried = rest;
                if *at >= from && pattern.matches(host, None) {
                    from = at + 1;
                    return Some(*at);
                }
            }
            next_filed.inspect(|at| from = at + 1)
        })
    }
}

pub(super) fn hosts(route: &Route) -> &[HostPattern] {
    if route.hosts.is_empty() { const { &[ANY_HOST] } } else { &route.hosts }
}

/// A name, a suffix with its dot, or one address.
pub(super) fn filed_under(pattern: &HostPattern) -> Option<String> {
    match pattern {
        HostPattern::Name(text) | HostPattern::Below(text) => Some(text.clone()),
        HostPattern::Network(Network::Block(block)) if block.prefix_len() == block.max_prefix_len() => {
            Some(block.addr().to_string())
        }
        HostPattern::Network(_) => None,
    }
}

/// Where the names and suffixes that match `host` are filed.
pub(super) fn keys_for(host: &str) -> impl Iterator<Item = &str> {
    [host].into_iter().chain(host.match_indices('.').map(|(at, _)| &host[at..]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::testing::seeded;

    const PATTERN: &str = r"(\*\.)?([ab]\.){0,2}[ab]|10\.0\.0\.[12]|10\.0\.0\.0/8|::1|\*";

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn it_finds_what_trying_each_route_would(
            table in prop::collection::vec(prop::collection::vec(PATTERN, 0..4), 0..40),
            host in r"([ab]\.){0,3}[ab]\.?|10\.0\.0\.[123]|\[::1\]|\[::ffff:10\.0\.0\.1\]",
        ) {
            let route = |hosts: &Vec<String>| Route { hosts: hosts.iter().map(|it| it.parse().unwrap()).collect(), ..Route::default() };
            let (routes, url) = (table.iter().map(route).collect::<Vec<_>>(), Url::parse(&format!("http://{host}/")).unwrap());
            let expected: Vec<_> = (0..routes.len()).filter(|&at| routes[at].has_host(&url)).collect();
            prop_assert_eq!(ByHost::of(&routes, |_| true).of_host(&url).collect::<Vec<_>>(), expected);
        }
    }
}
