//! Who may use the proxy, and where a forward proxy may go. Pure rules over names and addresses.

mod balancers;
mod destinations;
mod gateways;
mod patterns;

use std::net::{IpAddr, Ipv6Addr};

pub(crate) use balancers::Balancers;
pub(crate) use destinations::Destinations;
pub(crate) use gateways::gateways;
pub(crate) use patterns::{HostPattern, Network, Ports};

/// What counts as one client: an IPv4 address, or the /64 that one IPv6 customer has.
pub(crate) fn as_one_client(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(v6) if !v6.is_loopback() => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64).into(),
        other => other,
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Clients {
    pub allow: Vec<Network>,
    pub deny: Vec<Network>,
    /// Whether an empty `allow` means everyone, as for a web site, or only nearby clients.
    pub public: bool,
    /// A container's gateways. Anyone who reaches a published port may seem to be one, so they are not nearby.
    pub gateways: Vec<IpAddr>,
}

impl Clients {
    /// The error says why the client is refused. `peer` is the client too, or a balancer that speaks for it.
    pub fn check(&self, client: IpAddr, peer: IpAddr) -> Result<(), &'static str> {
        match &self.allow[..] {
            _ if Network::any(&self.deny, client) => Err("it is in deny_clients"),
            _ if peer != client && Network::any(&self.deny, peer) => Err("its proxy is in deny_clients"),
            [] if self.public => Ok(()),
            [] if self.gateways.contains(&client.to_canonical()) => {
                Err("that is the container's gateway, which can stand for anyone who reaches a published port; \
                 if only trusted clients can, set allow_clients (TENURE_ALLOW_CLIENTS=loopback,private)")
            }
            [] if Network::Loopback.contains(client) || Network::Private.contains(client) => Ok(()),
            listed if Network::any(listed, client) => Ok(()),
            _ => Err("it is not in allow_clients"),
        }
    }
}

/// Whether an address leads to this machine without leaving it.
pub(crate) fn is_loopback(address: IpAddr) -> bool {
    match address.to_canonical() {
        // Connecting to "this network" reaches loopback.
        IpAddr::V4(v4) => v4.is_loopback() || v4.octets()[0] == 0,
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unspecified(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admitted(clients: &Clients) -> Vec<&'static str> {
        ["::1", "::ffff:127.0.0.1", "10.1.2.3", "fd12::1", "203.0.113.9", "2001:db8::1"]
            .into_iter()
            .filter(|client| clients.check(client.parse().unwrap(), client.parse().unwrap()).is_ok())
            .collect()
    }

    #[test]
    fn a_forward_proxy_serves_nearby_clients_unless_told_otherwise() {
        let mut clients = Clients { allow: vec![], deny: vec![], public: false, gateways: vec![] };
        assert_eq!(admitted(&clients), ["::1", "::ffff:127.0.0.1", "10.1.2.3", "fd12::1"]);
        clients.allow = vec!["203.0.113.0/24".parse().unwrap(), Network::Private];
        clients.deny = vec!["10.1.2.3".parse().unwrap()];
        assert_eq!(admitted(&clients), ["fd12::1", "203.0.113.9"]);
    }

    #[test]
    fn a_containers_gateway_is_served_only_if_allowed() {
        let gateways = vec!["10.1.2.3".parse().unwrap()];
        let mut clients = Clients { allow: vec![], deny: vec![], public: false, gateways };
        assert_eq!(admitted(&clients), ["::1", "::ffff:127.0.0.1", "fd12::1"]);
        let gateway = "::ffff:10.1.2.3".parse().unwrap();
        assert!(clients.check(gateway, gateway).unwrap_err().contains("set allow_clients"));
        clients.allow = vec![Network::Private];
        assert_eq!(admitted(&clients), ["10.1.2.3", "fd12::1"]);
    }

    #[test]
    fn a_reverse_proxy_serves_everyone_not_denied() {
        let clients =
            Clients { allow: vec![], deny: vec![Network::Loopback, Network::Private], public: true, gateways: vec![] };
        assert_eq!(admitted(&clients), ["203.0.113.9", "2001:db8::1"]);
    }
}
