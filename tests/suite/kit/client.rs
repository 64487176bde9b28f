//! A client that sends exactly what it is told to.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::ops::{Deref, DerefMut};

use super::wire::{Head, Wire, head};

pub struct Client {
    wire: Wire,
    asked_for_head: bool,
}

#[derive(Debug)]
pub struct Answer {
    pub head: Head,
    pub status: u16,
    pub body: Vec<u8>,
    pub trailers: Head,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        Self { wire: Wire::new(TcpStream::connect(address).unwrap()), asked_for_head: false }
    }

    /// `request` is a method and a target. `Host` is `site.test` unless `fields` has one.
    pub fn send(&mut self, request: &str, fields: &str) -> &mut Self {
        self.try_send(request, fields).unwrap();
        self
    }

    /// One exchange with a server that may die at any moment.
    pub fn try_ask(address: SocketAddr, request: &str, fields: &str) -> io::Result<Answer> {
        let mut client = Self { wire: Wire::new(TcpStream::connect(address)?), asked_for_head: false };
        client.try_send(request, fields)?;
        let head = client.try_head()?;
        client.try_finish(head)
    }

    pub fn try_send(&mut self, request: &str, fields: &str) -> io::Result<()> {
        let host = if fields.lines().any(|line| line.starts_with("host:")) { "" } else { "host: site.test" };
        self.asked_for_head = request.starts_with("HEAD");
        self.try_write(head(&format!("{request} HTTP/1.1"), &format!("{host}\n{fields}")))
    }

    pub fn head(&mut self) -> Head {
        self.try_head().expect("no answer came")
    }

    /// Reads what follows a head. An error means that the body was cut short.
    pub fn try_finish(&mut self, head: Head) -> io::Result<Answer> {
        let status = head.word(1).parse().unwrap();
        let bodiless = self.asked_for_head || matches!(status, ..200 | 204 | 304);
        let (body, trailers) = if bodiless { Default::default() } else { self.try_body(&head, true)? };
        Ok(Answer { head, status, body, trailers })
    }

    /// The next answer, which may be an interim one.
    pub fn read(&mut self) -> Answer {
        let head = self.head();
        self.try_finish(head).expect("the body was cut short")
    }

    pub fn answer(mut self) -> Answer {
        self.read()
    }
}

impl Deref for Client {
    type Target = Wire;

    fn deref(&self) -> &Wire {
        &self.wire
    }
}

impl DerefMut for Client {
    fn deref_mut(&mut self) -> &mut Wire {
        &mut self.wire
    }
}

impl Answer {
    pub fn field(&self, name: &str) -> String {
        self.head.field(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// What the nearest cache says in `Cache-Status`, without its name.
    pub fn cache(&self) -> String {
        self.field("cache-status").rsplit("tenure; ").next().unwrap().to_owned()
    }

    pub fn is_hit(&self) -> bool {
        self.cache().starts_with("hit")
    }

    /// Such as `200 hello [hit; ttl=60]`. The proxy's own error pages are left out.
    pub fn summary(&self) -> String {
        let text = self.text();
        let is_error_page = text.starts_with(&format!("{} ", self.status));
        let body = if text.is_empty() || is_error_page { String::new() } else { text + " " };
        format!("{} {body}[{}]", self.status, self.cache())
    }
}
