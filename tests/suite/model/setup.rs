//! The settings that a seed draws, and the rules that they give a resource.

use fastrand::Rng;
use tempfile::TempDir;

use super::{one_in, pick};
use crate::kit::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Preset {
    None,
    Wordpress,
    Packages,
    Registry,
}

/// What the oracle needs to know of a route. Times are in seconds, and 0 where the key is not set.
#[derive(Clone, Copy, Default)]
pub struct Rules {
    pub follow_redirects: bool,
    pub authorise: bool,
    pub revalidate: bool,
    pub share_checks: bool,
    pub is_versioned: bool,
    pub offline: bool,
    pub ignores_reloads: bool,
    pub default_ttl: u64,
    pub force_ttl: u64,
    pub stale_on_error: u64,
    pub stale_while_revalidate: u64,
}

pub struct Setup {
    pub preset: Preset,
    pub is_forward: bool,
    pub refreshes: bool,
    /// Nothing is evicted, so a copy that was stored is still there.
    pub has_room: bool,
    pub has_disk: bool,
    pub nodes: usize,
    /// As TOML, less what differs from one run of the seed to the next.
    pub text: String,
    own: Rules,
}

impl Setup {
    pub fn draw(random: &mut Rng, nodes: usize) -> Self {
        let (preset, name) = pick(
            random,
            &[
                (Preset::None, "off"),
                (Preset::None, "off"),
                (Preset::Wordpress, "wordpress"),
                (Preset::Packages, "packages"),
                (Preset::Registry, "registry"),
            ],
        );
        let is_forward = match preset {
            Preset::None => one_in(random, 4),
            Preset::Packages => !one_in(random, 4),
            Preset::Wordpress | Preset::Registry => false,
        };
        let memory = pick(random, &["128MiB", "128MiB", "128MiB", "6MiB", "64KiB"]);
        let [refreshes, store_parts, resume, compress] = [(); 4].map(|()| !one_in(random, 4));
        let (default_ttl, force_ttl) = pick(random, &[(0, 0), (0, 0), (0, 0), (0, 0), (40, 0), (0, 90)]);
        let own = Rules {
            follow_redirects: random.bool(),
            authorise: one_in(random, 4),
            revalidate: one_in(random, 8),
            share_checks: preset == Preset::Registry && memory == "128MiB" && refreshes,
            is_versioned: false,
            ignores_reloads: false,
            offline: one_in(random, 4),
            default_ttl,
            force_ttl,
            stale_on_error: pick(random, &[0, 0, 3600]),
            stale_while_revalidate: pick(random, &[0, 0, 0, 0, 0, 20]),
        };
        let text = format!(
            "preset = '{name}'\nmemory = '{memory}'\nrefresh_ahead = {refreshes}\nstore_parts = {store_parts}\n\
             resume = {resume}\ncompress = {compress}\n[[route]]\n{}",
            own.as_toml()
        );
        Self {
            preset,
            is_forward,
            refreshes,
            has_room: memory == "128MiB",
            has_disk: one_in(random, 5),
            nodes,
            text,
            own,
        }
    }

    /// The drawn route, over the preset's for `path`.
    pub fn rules_for(&self, path: &str) -> Rules {
        let mut rules = self.own;
        match self.preset {
            Preset::None => {}
            Preset::Wordpress => {
                rules.ignores_reloads = true;
                rules.default_ttl = if rules.default_ttl == 0 { 600 } else { rules.default_ttl };
                rules.stale_on_error = if rules.stale_on_error == 0 { 86_400 } else { rules.stale_on_error };
            }
            Preset::Packages => {
                (rules.revalidate, rules.offline, rules.share_checks) = (true, true, true);
                rules.follow_redirects |= path.contains("/blobs/");
                rules.is_versioned = path.ends_with(".whl");
                rules.authorise |= rules.is_versioned || path.ends_with(".bin") || path.contains("/blobs/");
            }
            Preset::Registry => {
                (rules.revalidate, rules.offline, rules.authorise) = (true, true, true);
                rules.follow_redirects |= path.contains("/blobs/");
            }
        }
        rules
    }

    /// `cluster` is the settings that make the nodes one.
    pub fn start(&self, origin: &Origin, cluster: &str) -> Vec<Node> {
        let nodes: Vec<_> = (0..self.nodes).map(|_| self.start_node(origin, cluster)).collect();
        for node in nodes.iter().filter(|_| self.nodes > 1) {
            node.proxy.await_metric("cluster_members{state=\"up\"}", self.nodes as u32);
            node.proxy.await_metric("cluster_current", 1);
        }
        nodes
    }

    fn start_node(&self, origin: &Origin, cluster: &str) -> Node {
        let folder = self.has_disk.then(|| TempDir::new().unwrap());
        let disk = folder.as_ref().map_or(String::new(), |folder| format!("disk = {:?}", folder.path()));
        let settings = format!("{disk}\n{cluster}\n{}", self.text);
        let proxy = if self.is_forward { Proxy::start(&settings) } else { Proxy::before(origin, &settings) };
        if self.has_disk {
            proxy.await_scan();
        }
        Node { proxy, _folder: folder }
    }
}

pub struct Node {
    pub proxy: Proxy,
    _folder: Option<TempDir>,
}

impl Rules {
    fn as_toml(&self) -> String {
        let switches = [
            ("follow_redirects = true\n", self.follow_redirects),
            ("authorise = true\nsignature = 'sig'\n", self.authorise),
            ("revalidate = true\n", self.revalidate),
            ("share_checks = true\n", self.share_checks),
            ("offline_after = '1m'\n", self.offline),
        ];
        let times = [
            ("default_ttl", self.default_ttl),
            ("force_ttl", self.force_ttl),
            ("stale_on_error", self.stale_on_error),
            ("stale_while_revalidate", self.stale_while_revalidate),
        ];
        let switches = switches.into_iter().filter(|&(_, is_on)| is_on).map(|(line, _)| line.to_owned());
        let times = times.into_iter().filter(|&(_, time)| time > 0).map(|(key, time)| format!("{key} = '{time}s'\n"));
        switches.chain(times).collect()
    }
}
