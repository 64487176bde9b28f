//! The settings. Each has one name, as a flag (`--max-object`), a variable (`TENURE_MAX_OBJECT`)
//! and a key in the file (`max_object`), which outrank each other in that order.

mod cgroup;
mod file;
mod lists;
mod names;
mod pages;
mod presets;
mod route;
mod route_checks;
mod route_values;
mod sources;
mod table;
mod types;
mod value;

pub(crate) use cgroup::resident_bound;
pub(crate) use presets::{PRESETS, Preset};
pub(crate) use route::is_route_key;
pub(crate) use sources::Sources;
pub use table::Settings;
pub(crate) use table::{DISTANCES, SPECS, Spec};
pub(crate) use types::{LogTarget, NatsUrl, Parent, Secret, Share, Size, Timeout};
pub(crate) use value::Scalar;

use crate::access::{Balancers, HostPattern};
use crate::policy::{Catalog, Policy, Segmented, Setup};
use crate::routes::{OriginHost, Route, Routes};
use crate::support::error::{Context, Error};

/// The settings that take a restart to change.
const FIXED: &str = "listen admin tls_listen memory max_object disk disk_size disk_max_object policy cost hit_credit \
    page_parameter max_variants estimates max_connections max_client_connections log_level cluster cluster_name \
    cluster_secret cluster_credentials cluster_ca peer_listen peer_advertise peer_timeout location distances \
    segment_shares acme_directory state_dir limit_resident";
/// In `intercept`, it stands for `default_intercept`.
const DEFAULT_HOSTS: &str = "default";
const SMALLEST_MEMORY: u64 = 64 << 10;

impl Settings {
    /// Reads settings from TOML text. What it does not set has its default; the environment is not consulted.
    pub fn from_toml(text: &str) -> Result<Self, Error> {
        let mut sources = Sources::default();
        sources.add_toml(text, "the settings", None)?;
        sources.settings()
    }

    pub(crate) fn is_reverse(&self) -> bool {
        self.stays_reverse || self.origin.is_some() || self.routes.iter().any(|route| !route.origins.is_empty())
    }

    fn has_fixed_answers(&self) -> bool {
        self.routes.iter().any(|route| route.respond.is_some())
    }

    /// A forward proxy's clients could write the field themselves, inside a tunnel.
    pub(crate) fn balancers(&self) -> Balancers {
        Balancers(if self.forwarded_clients && self.is_reverse() { self.trusted_proxies.clone() } else { Vec::new() })
    }

    /// The hosts of each route that names a preset. An empty list stands for all.
    pub(crate) fn hosts_with_presets(&self) -> Vec<Vec<HostPattern>> {
        self.routes.iter().filter(|route| route.preset.is_some()).map(|route| route.hosts.clone()).collect()
    }

    /// Puts `default_intercept` into `intercept` if that asks for it, or is not given while there is a CA.
    fn add_default_hosts(&mut self, is_intercept_given: bool) {
        let listed = self.intercept.len();
        self.intercept.retain(|host| !matches!(host, HostPattern::Name(name) if name == DEFAULT_HOSTS));
        if self.intercept.len() < listed || (!is_intercept_given && self.ca_dir.is_some() && !self.is_reverse()) {
            self.intercept.extend(self.default_intercept.iter().cloned());
        }
    }

    /// `intercept`, with one word for the default hosts if it has them all.
    pub(crate) fn intercept_in_short(&self) -> Vec<String> {
        let defaults = &self.default_intercept;
        let has_all = !defaults.is_empty() && defaults.iter().all(|host| self.intercept.contains(host));
        let others = self.intercept.iter().filter(|host| !has_all || !defaults.contains(host));
        has_all.then(|| DEFAULT_HOSTS.into()).into_iter().chain(others.map(HostPattern::to_string)).collect()
    }

    pub(crate) fn route_table(&self) -> Routes {
        let origins = self.origin.iter().map(|site| site.0.clone()).collect();
        Routes::new(&self.routes, Route { origins, origin_host: self.origin_host.clone(), ..self.other_rules.clone() })
    }

    /// Puts back the running values of the settings that a reload cannot change, and names those that differed.
    pub(crate) fn keep_fixed(&mut self, running: &Self) -> Result<Vec<&'static str>, Error> {
        let values = SPECS.iter().zip(self.show().into_iter().zip(running.show()));
        let differing =
            values.filter(|(spec, (new, old))| new != old && FIXED.split_whitespace().any(|key| key == spec.key));
        let keys: Vec<_> = differing.map(|(spec, _)| spec.key).collect();
        keys.iter().for_each(|key| self.copy(key, running));
        self.stays_reverse = running.is_reverse() && self.has_fixed_answers();
        self.validate().map(|()| keys).map_err(Error::new)
    }

    pub(crate) fn longest_guess_for_pages(&self) -> std::time::Duration {
        if self.is_reverse() { self.page_heuristic_limit.min(self.heuristic_limit) } else { self.heuristic_limit }
    }

    pub(crate) fn longest_origin_timeout(&self) -> std::time::Duration {
        self.routes.iter().filter_map(|route| route.limits.origin_timeout).fold(self.origin_timeout.0, Ord::max)
    }

    pub(crate) fn refresh_room(&self) -> usize {
        let is_on = self.refresh_ahead.0.unwrap_or(self.is_reverse());
        if is_on { (self.memory.0 / 100).max(64 << 10) as usize } else { 0 }
    }

    pub(crate) fn largest_object(&self) -> u64 {
        self.max_object.map_or(self.memory.0 / 8, |size| size.0)
    }

    pub(crate) fn largest_disk_object(&self) -> u64 {
        self.disk_max_object.map_or(self.disk_size.0 / 4 * 3, |size| size.0)
    }

    /// The chosen policy, for a tier of `capacity` bytes. Its side tables are in memory whatever the tier.
    pub(crate) fn make_policy(&self, policies: &Catalog, capacity: u64) -> Result<Box<dyn Policy>, Error> {
        let setup = Setup {
            capacity,
            seed: fastrand::u64(..),
            hit_credit: self.hit_credit.0,
            ..Setup::new(self.memory.0.min(capacity))
        };
        policies.make(&self.policy, &setup).context("policy")
    }

    /// The same for the memory tier, which in a cluster may be divided among the levels.
    pub(crate) fn make_memory_policy(&self, policies: &Catalog) -> Result<Box<dyn Policy>, Error> {
        let shares: Vec<_> = self.segment_shares.iter().map(|share| share.0).collect();
        Segmented::or_whole(&shares, |share| self.make_policy(policies, (self.memory.0 as f64 * share) as u64))
    }

    /// The rules that involve more than one value's own syntax.
    fn validate(&self) -> Result<(), &'static str> {
        let levels = self.location.clone().unwrap_or_default().top_level() + 1;
        let rules = [
            (self.cluster.is_empty() == self.peer_listen.is_none(), "cluster and peer_listen go together"),
            (
                self.cluster.is_empty() || self.cluster_secret.is_some(),
                "cluster needs a secret in TENURE_CLUSTER_SECRET, the same on every node",
            ),
            (
                self.cluster_name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)),
                "cluster_name can have only letters, digits, - and _",
            ),
            (self.cluster_cert.is_some() == self.cluster_key.is_some(), "cluster_cert and cluster_key go together"),
            (
                !self.distances.is_empty() && self.distances.is_sorted(),
                "distances must go from the nearest to the furthest",
            ),
            (
                [0, levels].contains(&self.segment_shares.len()),
                "segment_shares needs a share for the node, one for each name in location, and one for the cluster",
            ),
            (self.memory.0 >= SMALLEST_MEMORY, "memory must be at least 64KiB; give a unit, as in 256MiB"),
            (self.largest_object() <= self.memory.0, "max_object cannot be larger than memory"),
            (self.disk_size.0 >= 1 << 20, "disk_size must be at least 1MiB; give a unit, as in 10GiB"),
            (self.largest_disk_object() <= self.disk_size.0, "disk_max_object cannot be larger than disk_size"),
            ((8 << 10..=8 << 20).contains(&self.max_head_size.0), "max_head_size must be from 8KiB to 8MiB"),
            ((16..=4096).contains(&self.max_header_fields.get()), "max_header_fields must be from 16 to 4096"),
            (!self.listen.is_empty() || !self.tls_listen.is_empty(), "listen and tls_listen cannot both be off"),
            (self.tls_cert.len() == self.tls_key.len(), "tls_cert and tls_key must name as many files each"),
            (self.acme.is_empty() || self.is_reverse(), "acme is for a reverse proxy, and needs origin"),
            (
                self.acme.is_empty() || !self.listen.is_empty(),
                "acme needs listen, since the authority checks each name over plain HTTP",
            ),
            (
                self.acme.is_empty() || !self.tls_listen.is_empty(),
                "acme needs tls_listen, which only a restart can add",
            ),
            (
                !self.acme.is_empty() || self.tls_listen.is_empty() == self.tls_cert.is_empty(),
                "tls_listen, tls_cert and tls_key go together, unless acme provides the certificates",
            ),
            (
                !self.proxy_protocol || !self.trusted_proxies.is_empty(),
                "proxy_protocol needs trusted_proxies, the addresses that send the header",
            ),
            (self.origin.is_some() || self.origin_host == OriginHost::Auto, "origin_host needs origin"),
            (
                self.intercept.is_empty() || self.ca_dir.is_some(),
                "intercept needs ca_dir, a directory to keep the CA in",
            ),
            (
                self.intercept.is_empty() || !self.is_reverse(),
                "intercept is for forward mode, and cannot go with origin",
            ),
            (
                !self.is_reverse() || self.proxy_users.is_none(),
                "proxy_users is for forward mode, and cannot go with origin",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(rule))
    }
}
