//! Which object a line is about.

use std::net::IpAddr;

use foldhash::HashMap;
use memchr::memchr;

use super::{Problem, Skip, Values};
use crate::sim::read::meaning::Role;

const MOST_SERVICES: usize = 4096;

/// The method, if it is logged, and the target.
pub(super) fn request<'a>(values: &Values<'a>) -> Result<(Option<&'a [u8]>, &'a [u8]), Problem> {
    let (method, target) = values.text(Role::Request).and_then(request_line).unzip();
    let target = values.text(Role::Key).or(target).or(values.text(Role::Path)).or(values.text(Role::Id));
    match target {
        Some(target) if target.starts_with(b"data:") || target.starts_with(b"blob:") => {
            Err(Problem::Skip(Skip::NotRequest))
        }
        Some(target) => Ok((values.text(Role::Method).or(method.flatten()), target)),
        // Servers also log what was not a request at all.
        None if values.get(Role::Status).is_some() && values.text(Role::Status) != Some(b"200") => {
            Err(Problem::Skip(Skip::NotRequest))
        }
        None => Err(Problem::Bad("the key is missing")),
    }
}

/// `GET /path HTTP/1.1`, or the path alone.
fn request_line(line: &[u8]) -> Option<(Option<&[u8]>, &[u8])> {
    let word = line.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let (method, rest) = match line.split_at(word) {
        (method, [b' ', rest @ ..]) => (Some(method), rest.trim_ascii_start()),
        _ => (None, line),
    };
    let target = &rest[..memchr(b' ', rest).unwrap_or(rest.len())];
    (method.is_some() || target.contains(&b'/')).then_some((method, target))
}

/// Puts keys together, for all files.
#[derive(Default)]
pub struct KeyMaker {
    room: Vec<u8>,
    /// HAProxy logs a URL for HTTP/2, and only a path for HTTP/1.1. So that both make one key, a service stands for
    /// the first host that is seen with it.
    first_hosts: HashMap<Box<[u8]>, Box<[u8]>>,
    has_shared_service: bool,
    has_bare_service: bool,
    skips_ranges: bool,
    part_room: Vec<u8>,
    /// The requests for parts that only a size told apart.
    pub parts_by_size: usize,
}

impl KeyMaker {
    pub fn new(skips_ranges: bool) -> Self {
        Self { skips_ranges, ..Self::default() }
    }

    /// Each range of a URL is an object of its own. Where the log does not name it, its size stands for it.
    pub(super) fn key_of_part(&mut self, values: &Values<'_>, target: &[u8]) -> Result<&[u8], Problem> {
        if self.skips_ranges {
            return Err(Problem::Skip(Skip::Partial));
        }
        let mut key = std::mem::take(&mut self.part_room);
        key.clear();
        key.extend(self.key(values, target));
        match values.text(Role::Range).map(span) {
            // That is all of it.
            Some(b"0-") => {}
            Some(span) => key.extend(b" bytes=".iter().chain(span)),
            None => {
                self.parts_by_size += 1;
                key.extend(b" size=".iter().chain(values.text(Role::Size).unwrap_or_default()));
            }
        }
        self.part_room = key;
        Ok(&self.part_room)
    }

    /// The host, the path and the query. The scheme and its usual port make no other object.
    pub(super) fn key<'a>(&'a mut self, values: &Values<'a>, target: &'a [u8]) -> &'a [u8] {
        let logged =
            || values.text(Role::Host).or_else(|| values.text(Role::NamedHost).filter(|host| !is_address(host)));
        let (host, path) = match target.strip_prefix(b"https://").or_else(|| target.strip_prefix(b"http://")) {
            Some(rest) => {
                let (host, path) = rest.split_at(memchr(b'/', rest).unwrap_or(rest.len()));
                let service =
                    values.text(Role::Service).filter(|service| logged().is_none() && self.stands_for(service, host));
                (service.or(Some(host)), path)
            }
            None => (logged().or_else(|| values.text(Role::Service).inspect(|_| self.has_bare_service = true)), target),
        };
        let query = values.text(Role::Query).filter(|_| !path.contains(&b'?'));
        if host.is_none() && query.is_none() {
            return path;
        }
        let room = &mut self.room;
        room.clear();
        if let Some(host) = host {
            room.extend(b"http://");
            room.extend(without_usual_port(host));
            room.make_ascii_lowercase();
            room.extend(path.first().filter(|&&first| first != b'/').map(|_| b'/'));
        }
        room.extend(path);
        if let Some(query) = query {
            room.push(b'?');
            room.extend(query.strip_prefix(b"?").unwrap_or(query));
        }
        room
    }

    fn stands_for(&mut self, service: &[u8], host: &[u8]) -> bool {
        let host = without_usual_port(host);
        if let Some(first) = self.first_hosts.get(service) {
            let is_first = first.eq_ignore_ascii_case(host);
            self.has_shared_service |= !is_first;
            return is_first;
        }
        // Scanners ask by address.
        let is_kept = self.first_hosts.len() < MOST_SERVICES && !is_address(host);
        if is_kept {
            self.first_hosts.insert(service.into(), host.into());
        }
        is_kept
    }

    /// Whether some paths may have been given to the wrong one of a service's hosts.
    pub fn has_guessed_hosts(&self) -> bool {
        self.has_shared_service && self.has_bare_service
    }
}

/// The `0-99` of `bytes=0-99` or `bytes 0-99/1000`.
fn span(range: &[u8]) -> &[u8] {
    let start = range.iter().position(|byte| byte.is_ascii_digit() || *byte == b'-').unwrap_or(0);
    range[start..].split(|byte| b"/\"]".contains(byte)).next().unwrap_or_default()
}

fn without_usual_port(host: &[u8]) -> &[u8] {
    host.strip_suffix(b":443").or(host.strip_suffix(b":80")).unwrap_or(host)
}

fn is_address(host: &[u8]) -> bool {
    str::from_utf8(host).is_ok_and(|host| host.parse::<IpAddr>().is_ok())
}

/// Like `example.org` or `localhost:8080`, and unlike an address or `TLSv1.3`.
pub fn looks_like_host(text: &[u8]) -> bool {
    let name = text.split(|&byte| byte == b':').next().unwrap_or_default();
    let has_top_label = |dot: usize| matches!(&name[dot + 1..], [first, _, ..] if first.is_ascii_alphabetic());
    (name == b"localhost" || name.iter().rposition(|&byte| byte == b'.').is_some_and(has_top_label))
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:".contains(byte))
}
