//! The header by which a load balancer says whose connection this is: the PROXY protocol, versions 1 and 2.
//!
//! Not a byte past it is read, so HTTP or TLS starts on the socket as on any other.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::access::is_loopback;
use crate::semantics::fields::number;

const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const LONGEST_LINE: usize = 107;
/// Ample for the extensions that balancers add.
const LARGEST_BLOCK: usize = 4096;
const SSL_EXTENSION: u8 = 0x20;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Header {
    /// `None` for the balancer's own connections, such as its health checks.
    source: Option<IpAddr>,
    /// The client used TLS, which the balancer has taken off.
    pub had_tls: bool,
}

impl Header {
    /// Another machine's loopback is not ours, so a client there counts as that machine.
    pub fn client(&self, peer: IpAddr) -> IpAddr {
        self.source
            .filter(|&source| !is_loopback(source) || is_loopback(peer))
            .map_or(peer, |source| source.to_canonical())
    }
}

/// `None` if the connection was closed with nothing sent.
pub(super) async fn read(stream: &mut TcpStream) -> io::Result<Option<Header>> {
    if stream.peek(&mut [0]).await? == 0 {
        return Ok(None);
    }
    let mut start = [0; SIGNATURE.len()];
    stream.read_exact(&mut start).await?;
    let header = if start == *SIGNATURE {
        let [command, family, high, low] = stream.read_u32().await?.to_be_bytes();
        let length = usize::from(u16::from_be_bytes([high, low]));
        if length > LARGEST_BLOCK {
            return Err(io::Error::other("it is too long"));
        }
        let mut block = vec![0; length];
        stream.read_exact(&mut block).await?;
        parse_block(command, family, &block)
    } else if start.starts_with(b"PROXY ") {
        parse_line(&read_line(stream, &start).await?)
    } else {
        return Err(io::Error::other("the connection begins with something else"));
    };
    header.map(Some).ok_or_else(|| io::Error::other("it is malformed"))
}

async fn read_line(stream: &mut TcpStream, start: &[u8]) -> io::Result<Vec<u8>> {
    let (mut line, mut buffer) = (start.to_vec(), [0; LONGEST_LINE]);
    while !line.ends_with(b"\n") {
        if line.len() == LONGEST_LINE {
            return Err(io::Error::other("it is too long"));
        }
        let seen = stream.peek(&mut buffer[line.len()..]).await?;
        let length = memchr::memchr(b'\n', &buffer[line.len()..][..seen]).map_or(seen.max(1), |at| at + 1);
        stream.read_exact(&mut buffer[..length]).await?;
        line.extend(&buffer[..length]);
    }
    Ok(line)
}

fn parse_line(line: &[u8]) -> Option<Header> {
    let words: Vec<_> = str::from_utf8(line).ok()?.strip_suffix("\r\n")?.split(' ').collect();
    let is_port = |port: &str| number(port.as_bytes()).is_some_and(|port| port <= 65_535);
    match words[..] {
        [_, "UNKNOWN", ..] => Some(Header::default()),
        [_, family @ ("TCP4" | "TCP6"), source, destination, from, to] if is_port(from) && is_port(to) => {
            let address = |text: &str| text.parse::<IpAddr>().ok().filter(|ip| ip.is_ipv4() == (family == "TCP4"));
            address(destination).and(address(source)).map(|source| Header { source: Some(source), had_tls: false })
        }
        _ => None,
    }
}

fn parse_block(command: u8, family: u8, block: &[u8]) -> Option<Header> {
    let (source, mut extensions) = match (command, family) {
        // LOCAL
        (0x20, _) => return Some(Header::default()),
        (0x21, 0x11) => (Ipv4Addr::from(*block.first_chunk::<4>()?).into(), block.get(12..)?),
        (0x21, 0x21) => (Ipv6Addr::from(*block.first_chunk::<16>()?).into(), block.get(36..)?),
        // Any other family and transport that the specification defines: unknown, Unix sockets, datagrams.
        (0x21, _) if family >> 4 <= 3 && family & 0xf <= 2 => return Some(Header::default()),
        _ => return None,
    };
    let mut had_tls = false;
    while let Some((&[kind, high, low], rest)) = extensions.split_first_chunk() {
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        had_tls |= kind == SSL_EXTENSION && value.first().is_some_and(|flags| flags & 1 == 1);
        extensions = rest;
    }
    Some(Header { source: Some(source), had_tls })
}

#[cfg(fuzzing)]
pub(crate) fn exercise(data: &[u8]) {
    parse_line(&[b"PROXY ", data].concat());
    if let [command, family, block @ ..] = data {
        parse_block(*command, *family, block);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_peer_on_loopback_can_name_a_client_on_loopback() {
        let client = |source: &str, peer: &str| {
            Header { source: source.parse().ok(), had_tls: false }.client(peer.parse().unwrap()).to_string()
        };
        for claimed in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1", "0.0.0.0", "::", "none"] {
            assert_eq!(client(claimed, "10.0.0.5"), "10.0.0.5", "{claimed}");
        }
        assert_eq!(client("127.0.0.9", "::1"), "127.0.0.9");
        assert_eq!(client("::ffff:192.0.2.7", "10.0.0.5"), "192.0.2.7");
    }

    #[test]
    fn a_block_that_is_cut_short_anywhere_in_its_addresses_or_an_extension_is_refused() {
        let block = [&[0; 36][..], &[SSL_EXTENSION, 0, 5, 1, 0, 0, 0, 0]].concat();
        assert!(parse_block(0x21, 0x21, &block).unwrap().had_tls);
        for length in (0..36).chain(39..block.len()) {
            assert_eq!(parse_block(0x21, 0x21, &block[..length]), None, "{length}");
        }
    }
}
