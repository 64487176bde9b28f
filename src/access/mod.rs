//! Who may use the proxy, and where a forward proxy may go. Pure rules over names and addresses.

mod destinations;
mod patterns;

use std::net::IpAddr;

pub(crate) use destinations::Destinations;
pub(crate) use patterns::{HostPattern, Network, Ports};

#[derive(Clone, Debug)]
pub(crate) struct Clients {
    pub allow: Vec<Network>,
    pub deny: Vec<Network>,
    /// Whether an empty `allow` means everyone, as for a web site, or only nearby clients.
    pub public: bool,
}

impl Clients {
    pub fn admit(&self, client: IpAddr) -> bool {
        let allowed = match &self.allow[..] {
            [] => self.public || Network::Loopback.contains(client) || Network::Private.contains(client),
            listed => Network::any(listed, client),
        };
        allowed && !Network::any(&self.deny, client)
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
            .filter(|client| clients.admit(client.parse().unwrap()))
            .collect()
    }

    #[test]
    fn a_forward_proxy_serves_nearby_clients_unless_told_otherwise() {
        let mut clients = Clients { allow: vec![], deny: vec![], public: false };
        assert_eq!(admitted(&clients), ["::1", "::ffff:127.0.0.1", "10.1.2.3", "fd12::1"]);
        clients.allow = vec!["203.0.113.0/24".parse().unwrap(), Network::Private];
        clients.deny = vec!["10.1.2.3".parse().unwrap()];
        assert_eq!(admitted(&clients), ["fd12::1", "203.0.113.9"]);
    }

    #[test]
    fn a_reverse_proxy_serves_everyone_not_denied() {
        let clients = Clients { allow: vec![], deny: vec![Network::Loopback, Network::Private], public: true };
        assert_eq!(admitted(&clients), ["203.0.113.9", "2001:db8::1"]);
    }
}
