//! The ways to name a set of addresses, hosts or ports in the settings.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use super::is_loopback;

#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Network {
    All,
    Loopback,
    /// RFC 1918 and RFC 4193.
    Private,
    Block(IpNet),
}

impl Network {
    pub fn contains(self, address: IpAddr) -> bool {
        match (self, address.to_canonical()) {
            (Self::All, _) => true,
            (Self::Loopback, address) => is_loopback(address),
            (Self::Private, IpAddr::V4(v4)) => v4.is_private(),
            (Self::Private, IpAddr::V6(v6)) => v6.is_unique_local(),
            (Self::Block(block), address) => block.contains(&address),
        }
    }

    pub fn any(networks: &[Self], address: IpAddr) -> bool {
        networks.iter().any(|network| network.contains(address))
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match &text.to_ascii_lowercase()[..] {
            "all" => Ok(Self::All),
            "loopback" => Ok(Self::Loopback),
            "private" => Ok(Self::Private),
            _ => (text.parse().ok())
                .or_else(|| text.parse::<IpAddr>().ok().map(|address| address.to_canonical().into()))
                .map(Self::Block)
                .ok_or("expected an address, a block such as 10.0.0.0/8, or loopback, private or all"),
        }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Loopback => f.write_str("loopback"),
            Self::Private => f.write_str("private"),
            Self::Block(block) => block.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub(crate) enum HostPattern {
    Name(String),
    /// `*.example.com`, kept as `.example.com`. It does not match `example.com` itself.
    Below(String),
    Network(Network),
}

impl HostPattern {
    /// `host` is in lower case, without brackets. `address` is what it resolved to, if known.
    pub fn matches(&self, host: &str, address: Option<IpAddr>) -> bool {
        let host = host.trim_end_matches('.');
        match self {
            Self::Name(name) => host == name,
            Self::Below(suffix) => host.ends_with(suffix),
            Self::Network(Network::All) => true,
            Self::Network(network) => address.or_else(|| host.parse().ok()).is_some_and(|ip| network.contains(ip)),
        }
    }

    pub fn any(patterns: &[Self], host: &str, address: Option<IpAddr>) -> bool {
        patterns.iter().any(|pattern| pattern.matches(host, address))
    }
}

impl FromStr for HostPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(network) = if text == "*" { "all" } else { text }.parse() {
            return Ok(Self::Network(network));
        }
        let text = text.trim_end_matches('.').to_ascii_lowercase();
        let name = text.strip_prefix("*.").unwrap_or(&text);
        let is_label =
            |label: &str| !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        match name.split('.').all(is_label) {
            true if name == text => Ok(Self::Name(text)),
            true => Ok(Self::Below(format!(".{name}"))),
            false => Err("expected a name, *.name, an address or a block such as 10.0.0.0/8"),
        }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Below(suffix) => write!(f, "*{suffix}"),
            Self::Network(network) => network.fmt(f),
        }
    }
}

/// One port, or a range such as `8000-8999`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Ports(u16, u16);

impl Ports {
    pub fn contains(self, port: u16) -> bool {
        (self.0..=self.1).contains(&port)
    }
}

impl FromStr for Ports {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first, last)),
            _ => Err("expected a port, or a range such as 8000-8999"),
        }
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == self.1 { self.0.fmt(f) } else { write!(f, "{}-{}", self.0, self.1) }
    }
}
