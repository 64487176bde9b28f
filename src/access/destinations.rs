//! Where a forward proxy may connect.
//!
//! A name is checked before the store is consulted, and each address that it resolves to is checked
//! again before connecting, since a name can point anywhere.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::is_loopback;
use super::patterns::{HostPattern, Ports};

/// The cloud metadata service's IPv6 address, which unlike its IPv4 one is not link-local.
const METADATA_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

#[derive(Clone, Debug)]
pub(crate) struct Destinations {
    /// Empty for anywhere.
    pub allow: Vec<HostPattern>,
    pub deny: Vec<HostPattern>,
    pub ports: Vec<Ports>,
    /// Our own listeners that are not for clients.
    pub reserved: Vec<SocketAddr>,
}

/// An `Err` says why not.
type Permission = Result<(), &'static str>;

impl Destinations {
    /// Refuses what can be refused without resolving `host`.
    pub fn check_name(&self, host: &str, port: u16) -> Permission {
        if !self.ports.iter().any(|ports| ports.contains(port)) {
            return Err("its port is not allowed");
        }
        let depends_on_address = self.allow.iter().any(|pattern| matches!(pattern, HostPattern::Network(_)));
        self.check_lists(host, None, depends_on_address)
    }

    /// `is_own` tells whether an address belongs to this machine.
    pub fn check_address(
        &self,
        host: &str,
        address: SocketAddr,
        loopback_client: bool,
        is_own: impl Fn(IpAddr) -> bool,
    ) -> Permission {
        let ip = address.ip().to_canonical();
        let reaches = |listener: &SocketAddr| {
            listener.port() == address.port()
                && (is_loopback(ip)
                    || listener.ip().to_canonical() == ip
                    || (listener.ip().is_unspecified() && is_own(ip)))
        };
        let link_local = match ip {
            IpAddr::V4(v4) => v4.is_link_local() || v4.is_broadcast(),
            IpAddr::V6(v6) => v6.is_unicast_link_local() || v6 == METADATA_V6,
        };
        if link_local || ip.is_multicast() {
            Err("it is a link-local or multicast address")
        } else if self.reserved.iter().any(reaches) {
            Err("it is one of this proxy's own service ports")
        } else if is_loopback(ip) && !loopback_client {
            Err("only clients on the proxy's own machine may reach its loopback addresses")
        } else {
            self.check_lists(host, Some(ip), false)
        }
    }

    /// For a name that a parent proxy will resolve: judges what the name alone gives away.
    pub fn check_unresolved(&self, host: &str, port: u16, loopback_client: bool) -> Permission {
        let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
        let address = match host.parse() {
            Ok(address) => address,
            Err(_) if last_label == "localhost" => IpAddr::from([127, 0, 0, 1]),
            // Resolvers read `2130706433` and `0x7f.1` as addresses.
            Err(_) if last_label.starts_with("0x") || last_label.bytes().all(|byte| byte.is_ascii_digit()) => {
                return Err("it is an address in an unusual notation");
            }
            Err(_) => return self.check_lists(host, None, false),
        };
        self.check_address(host, SocketAddr::new(address, port), loopback_client, |_| false)
    }

    fn check_lists(&self, host: &str, address: Option<IpAddr>, may_be_allowed_later: bool) -> Permission {
        if HostPattern::any(&self.deny, host, address) {
            Err("it is on the deny list")
        } else if self.allow.is_empty() || may_be_allowed_later || HostPattern::any(&self.allow, host, address) {
            Ok(())
        } else {
            Err("it is not on the allow list")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(allow: &[&str], deny: &[&str]) -> Destinations {
        let patterns = |list: &[&str]| list.iter().map(|pattern| pattern.parse().unwrap()).collect();
        Destinations {
            allow: patterns(allow),
            deny: patterns(deny),
            ports: vec!["80".parse().unwrap(), "9000-9999".parse().unwrap()],
            reserved: vec!["0.0.0.0:9128".parse().unwrap()],
        }
    }

    fn reaches(rules: &Destinations, host: &str, address: &str, loopback_client: bool) -> bool {
        let address: SocketAddr = address.parse().unwrap();
        let is_own = |ip: IpAddr| ip == IpAddr::from([192, 0, 2, 1]);
        rules.check_name(host, address.port()).and(rules.check_address(host, address, loopback_client, is_own)).is_ok()
    }

    #[test]
    fn link_local_addresses_and_the_admin_port_are_closed_to_everyone() {
        let open = rules(&["all"], &[]);
        for address in [
            "169.254.169.254:80",
            "[::ffff:169.254.169.254]:80",
            "[fe80::1]:80",
            "[fd00:ec2::254]:80",
            "224.0.0.1:80",
            "127.0.0.1:9128",
            "[::]:9128",
            "192.0.2.1:9128",
            "192.0.2.2:25",
        ] {
            assert!(!reaches(&open, "a", address, true), "{address}");
        }
        assert!(reaches(&open, "a", "192.0.2.2:9128", true), "that port of another machine");
    }

    #[test]
    fn loopback_is_for_loopback_clients_however_it_is_written() {
        let open = rules(&[], &[]);
        for address in ["127.9.9.9:80", "0.0.0.0:80", "[::1]:80", "[::]:80", "[::ffff:127.0.0.1]:80"] {
            assert!(reaches(&open, "a", address, true) && !reaches(&open, "a", address, false), "{address}");
        }
        for host in ["localhost", "app.localhost.", "127.0.0.1", "::1", "2130706433", "127.1", "0x7f000001"] {
            assert!(open.check_unresolved(host, 80, false).is_err(), "{host}");
        }
        assert!(open.check_unresolved("example.com", 80, false).is_ok());
    }

    #[test]
    fn deny_outranks_allow_by_name_or_by_address() {
        let lists = rules(&["*.example.com", "198.51.100.0/24"], &["Bad.example.com", "private"]);
        for (host, address, allowed) in [
            ("www.example.com", "203.0.113.1:80", true),
            ("other.test", "198.51.100.7:80", true),
            ("example.com", "203.0.113.1:80", false),
            ("notexample.com", "203.0.113.1:80", false),
            ("bad.example.com.", "198.51.100.7:80", false),
            ("www.example.com", "10.0.0.1:80", false),
        ] {
            assert_eq!(reaches(&lists, host, address, false), allowed, "{host} at {address}");
        }
    }
}
