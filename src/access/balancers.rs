//! Who a request is from, when it has come through proxies that the operator trusts.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::HeaderMap;

use super::{Network, is_loopback};
use crate::semantics::fields::X_FORWARDED_FOR;

/// Stands for a client that a proxy could not name. No rule that is meant for real clients lets it in.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::BROADCAST);

/// The proxies whose `X-Forwarded-For` is believed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Balancers(pub Vec<Network>);

impl Balancers {
    /// Each proxy adds its own peer on the right, so the first from there that is not trusted is the client. All to the
    /// left of that is the client's own text.
    pub fn visitor(&self, peer: IpAddr, request: &HeaderMap) -> IpAddr {
        if !Network::any(&self.0, peer) {
            return peer;
        }
        let lines = request.get_all(X_FORWARDED_FOR).into_iter().rev();
        let hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')).map(<[u8]>::trim_ascii);
        let mut sender = peer;
        for hop in hops.filter(|hop| !hop.is_empty()) {
            match address_in(hop) {
                None => return UNKNOWN,
                // Another machine's loopback is that machine.
                Some(address) if is_loopback(address) && !is_loopback(sender) => {}
                Some(address) if Network::any(&self.0, address) => sender = address,
                Some(address) => return address,
            }
        }
        sender
    }
}

/// Some balancers add the port.
fn address_in(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let with_port = || hop.parse().ok().map(|socket: SocketAddr| socket.ip());
    let address: IpAddr = hop.trim_matches(['[', ']']).parse().ok().or_else(with_port)?;
    Some(address.to_canonical()).filter(|address| !address.is_unspecified())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn the_client_is_the_last_hop_that_is_not_trusted() {
        let balancers = Balancers(vec![Network::Loopback, "10.0.0.0/24".parse().unwrap()]);
        for (peer, hops, visitor) in [
            ("192.0.2.1", "10.0.0.9", "192.0.2.1"),
            ("10.0.0.1", "", "10.0.0.1"),
            ("10.0.0.1", "10.9.9.9, 192.0.2.1, 10.0.0.2", "192.0.2.1"),
            ("10.0.0.1", "10.9.9.9\nx-forwarded-for: \"x,192.0.2.1:4711,", "192.0.2.1"),
            ("::ffff:10.0.0.1", "[2001:db8::1]:443", "2001:db8::1"),
            ("10.0.0.1", "::ffff:192.0.2.1", "192.0.2.1"),
            ("10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
            ("10.0.0.1", "127.0.0.1", "10.0.0.1"),
            ("10.0.0.1", "192.0.2.1, 127.0.0.1", "192.0.2.1"),
            ("127.0.0.1", "::1, 10.0.0.2", "10.0.0.2"),
            ("127.0.0.1", "127.0.0.2", "127.0.0.2"),
            ("127.0.0.1", "10.9.9.9, unknown", "255.255.255.255"),
            ("127.0.0.1", "0.0.0.0", "255.255.255.255"),
        ] {
            let request = fields(&format!("x-forwarded-for: {hops}"));
            assert_eq!(balancers.visitor(peer.parse().unwrap(), &request).to_string(), visitor, "{peer}: {hops}");
        }
    }
}
