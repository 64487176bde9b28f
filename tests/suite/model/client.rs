//! The clients' connections, which are kept alive, and what came on them.

use std::io::{ErrorKind, Read};
use std::net::SocketAddr;

use super::ask::{Ask, Leaving, Method};
use crate::kit::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Whole,
    Left,
    Broken,
    Hung,
}

pub struct Got {
    pub head: Head,
    /// 0 if no head came.
    pub status: u16,
    pub body: Vec<u8>,
    pub ending: Ending,
}

impl Got {
    pub fn field(&self, name: &str) -> String {
        self.head.field(name)
    }

    pub fn leaves_connection_open(&self) -> bool {
        self.ending == Ending::Whole && self.field("connection") != "close"
    }

    /// Whether `Cache-Status` has this word.
    pub fn says(&self, word: &str) -> bool {
        self.field("cache-status").split("; ").any(|other| other == word)
    }
}

/// The idle connections to one node.
pub struct Connections {
    address: SocketAddr,
    idle: Vec<Client>,
}

impl Connections {
    pub fn to(address: SocketAddr) -> Self {
        Self { address, idle: Vec::new() }
    }

    pub fn send(&mut self, line: &str, fields: &str, body: &str) -> Client {
        let mut client = self.idle.pop().unwrap_or_else(|| Client::connect(self.address));
        // An earlier answer in a pipeline may have broken off already. Reading this one then shows that.
        let _ = client.try_send(line, fields).and_then(|()| client.try_write(body));
        client
    }

    /// A round trip that the proxy answers itself, which gives it time for what was sent before.
    pub fn ping(&mut self, site: &str) {
        let mut client = self.send(&format!("OPTIONS {site}/"), "max-forwards: 0", "");
        client.read();
        self.idle.push(client);
    }

    /// The next request goes on this connection too.
    pub fn keep(&mut self, client: Client) {
        self.idle.push(client);
    }

    /// From the connection that was kept last.
    pub fn receive_next(&mut self, ask: &Ask) -> Got {
        let client = self.idle.pop().unwrap();
        self.receive(client, ask)
    }

    pub fn receive(&mut self, mut client: Client, ask: &Ask) -> Got {
        let mut got = Got { head: Head::default(), status: 0, body: Vec::new(), ending: Ending::Whole };
        got.ending = read(&mut client, ask, &mut got).unwrap_or_else(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Ending::Hung,
            _ => Ending::Broken,
        });
        if got.leaves_connection_open() {
            self.idle.push(client);
        } else {
            leave(client, ask);
        }
        got
    }
}

/// A reset leaves no port waiting, of which a long run would have too many.
impl Drop for Connections {
    fn drop(&mut self) {
        self.idle.iter().for_each(|client| client.reset_on_close());
    }
}

/// The proxy tells a reset at once, and a close only by trying to write.
pub fn leave(client: Client, ask: &Ask) {
    if !ask.number.is_multiple_of(3) {
        client.reset_on_close();
    }
}

pub fn has_input(client: &Client) -> bool {
    let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
    rustix::net::recv(client.0.get_ref(), &mut [0_u8][..], flags).is_ok()
}

fn read(client: &mut Client, ask: &Ask, got: &mut Got) -> std::io::Result<Ending> {
    got.head = client.try_head()?;
    got.status = got.head.word(1).parse().unwrap();
    if ask.method == Method::Head || got.status == 304 {
        return Ok(Ending::Whole);
    }
    let Ok(length) = got.field("content-length").parse::<usize>() else {
        got.body = client.try_body(&got.head, true)?.0;
        return Ok(Ending::Whole);
    };
    let wanted = if ask.leaves == Some(Leaving::InTheBody) { length / 8 } else { length };
    got.body.reserve_exact(wanted);
    Ok(match Read::take(&mut client.0, wanted as u64).read_to_end(&mut got.body)? {
        count if count == length => Ending::Whole,
        count if count == wanted => Ending::Left,
        _ => Ending::Broken,
    })
}
