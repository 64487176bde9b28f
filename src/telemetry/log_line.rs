//! The two forms of an access log line. Whatever a client sent stays inside its own field.

use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use super::log_format::LogFormat;
use super::metrics::Outcome;
use super::story::Story;
use crate::semantics::secrets;

/// Longer URLs and user agents are cut.
const LONGEST_TEXT: usize = 4096;

pub(crate) struct Entry<'a> {
    pub time: SystemTime,
    pub story: &'a Story,
    /// The far end of its connection.
    pub peer: IpAddr,
    pub url: &'a str,
    pub status: u16,
    /// Of the body, as sent to the client.
    pub bytes: u64,
    pub outcome: Outcome,
    pub took: Duration,
    /// What the origin took, now or when the object was fetched.
    pub cost: Option<Duration>,
    /// The length of the whole object, if it is one that a cache may keep.
    pub size: Option<u64>,
    pub lifetime: Option<u32>,
    pub detail: Option<&'static str>,
}

pub(super) struct Formatter {
    format: LogFormat,
    masks: RandomState,
}

impl Formatter {
    pub fn new(format: LogFormat) -> Self {
        Self { format, masks: RandomState::new() }
    }

    pub fn write(&self, entry: &Entry<'_>, out: &mut Vec<u8>) {
        let mut line = Line { out, json: self.format == LogFormat::Json, separator: "" };
        line.display("time", humantime::format_rfc3339_millis(entry.time));
        let story = entry.story;
        line.display("client", story.visitor);
        line.text("method", |out| escape(story.method.as_str().as_bytes(), b"", out));
        line.text("url", |out| self.write_url(entry.url, out));
        line.number("status", entry.status.into());
        line.number("bytes", entry.bytes);
        line.text("outcome", |out| out.extend(entry.outcome.label().as_bytes()));
        line.millis("ms", entry.took);
        if let Some(cost) = entry.cost {
            line.millis("cost_ms", cost);
        }
        if let Some(size) = entry.size {
            line.number("size", size);
        }
        if let Some(lifetime) = entry.lifetime {
            line.number("ttl", lifetime.into());
        }
        if let Some(detail) = entry.detail {
            line.text("detail", |out| out.extend(detail.as_bytes()));
        }
        if let Some(fetch) = story.fetch() {
            if let Some(origin) = &fetch.origin {
                line.text("origin", |out| escape(origin.as_bytes(), b"", out));
            }
            if let Some(Ok(status)) = fetch.outcome {
                line.number("origin_status", status.as_u16().into());
            }
            if !fetch.failovers.is_empty() {
                line.text("failover", |out| escape(fetch.failovers.join(",").as_bytes(), b"", out));
            }
            if !fetch.queued.is_zero() {
                line.millis("queue_ms", fetch.queued);
            }
        }
        if entry.peer != story.visitor {
            line.display("peer", entry.peer);
        }
        if let Some(user) = story.user.get() {
            line.text("user", |out| escape(user.as_bytes(), b"", out));
        }
        if let Some(id) = story.id() {
            line.text("request_id", |out| escape(id, b"", out));
        }
        if let Some(agent) = &story.agent {
            line.quoted("agent", |out| escape(agent.as_bytes(), b" ", out));
        }
        line.out.extend(if line.json { &b"}\n"[..] } else { b"\n" });
    }

    /// Secrets become keyed hashes, so that different URLs still read as different.
    pub fn write_url(&self, url: &str, out: &mut Vec<u8>) {
        let (url, mut written) = (&url.as_bytes()[..url.len().min(LONGEST_TEXT)], 0);
        for secret in secrets::in_url(url) {
            escape(&url[written..secret.start], b"", out);
            written = secret.end;
            let _ = write!(out, "~{:08x}", self.masks.hash_one(&url[secret]) as u32);
        }
        escape(&url[written..], b"", out);
    }
}

/// Percent-encodes all but visible ASCII and `also_plain`, and the two bytes that could end a string.
pub(super) fn escape(text: &[u8], also_plain: &[u8], out: &mut Vec<u8>) {
    for &byte in text.iter().take(LONGEST_TEXT) {
        if (byte.is_ascii_graphic() && byte != b'"' && byte != b'\\') || also_plain.contains(&byte) {
            out.push(byte);
        } else {
            let _ = write!(out, "%{byte:02X}");
        }
    }
}

/// Writes `name=value` pairs, or the members of a JSON object.
struct Line<'a> {
    out: &'a mut Vec<u8>,
    json: bool,
    separator: &'static str,
}

impl Line<'_> {
    fn name(&mut self, name: &str) {
        let parts = match (self.json, self.separator) {
            (true, "") => ["{\"", name, "\":"],
            (true, _) => [",\"", name, "\":"],
            (false, separator) => [separator, name, "="],
        };
        parts.iter().for_each(|part| self.out.extend(part.as_bytes()));
        self.separator = " ";
    }

    fn quoted(&mut self, name: &str, value: impl FnOnce(&mut Vec<u8>)) {
        self.name(name);
        self.out.push(b'"');
        value(self.out);
        self.out.push(b'"');
    }

    fn text(&mut self, name: &str, value: impl FnOnce(&mut Vec<u8>)) {
        if self.json {
            return self.quoted(name, value);
        }
        self.name(name);
        value(self.out);
    }

    fn display(&mut self, name: &str, value: impl std::fmt::Display) {
        self.text(name, |out| drop(write!(out, "{value}")));
    }

    fn number(&mut self, name: &str, value: u64) {
        self.name(name);
        self.out.extend(itoa::Buffer::new().format(value).as_bytes());
    }

    fn millis(&mut self, name: &str, time: Duration) {
        self.number(name, time.as_millis() as u64);
        let micros = time.subsec_micros() % 1000;
        self.out.push(b'.');
        self.out.extend([micros / 100, micros / 10 % 10, micros % 10].map(|digit| b'0' + digit as u8));
    }
}
