//! What a client asks for, and how that is written.

use std::fmt::Write as _;
use std::ops::Range;

use fastrand::Rng;

use super::resource::{Access, GUEST, HTML, OWNERS, Resource};
use super::setup::{Preset, Setup};
use super::{one_in, pick};

pub const CDN_FIELD: &str = "cloudfront-forwarded-proto";
pub const EDITOR: &str = "/wp-admin/post.php?post=";

/// Who the origin takes each client for, and what it sends. The cookie is a login with or without a preset.
pub const CLIENTS: [(usize, &str); 5] = [
    (GUEST, ""),
    (GUEST, "cookie: _ga=1"),
    (1, "cookie: wordpress_logged_in_1=ann"),
    (2, "cookie: _ga=2; wordpress_logged_in_1=bob"),
    (3, "authorization: Bearer cy"),
];
const ANN: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Get,
    Head,
    /// It makes a new version, and is answered with that and a `Content-Location`.
    Post,
    /// It makes a new version through WordPress's editor, which is at another URL.
    Edit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    Match,
    NoneMatch,
    Range,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Leaving {
    BeforeTheHead,
    InTheBody,
}

/// A tag that a client was given, and whether it had offered gzip.
pub type Handed = (String, bool);

#[derive(Clone, Debug)]
pub struct Ask {
    pub number: usize,
    pub resource: usize,
    pub client: usize,
    pub node: usize,
    /// The round in which its connection was first used.
    pub connected: usize,
    pub method: Method,
    /// What follows `bytes=`.
    pub range: Option<String>,
    pub condition: Option<(Condition, String)>,
    pub reload: Option<&'static str>,
    pub takes_gzip: bool,
    pub leaves: Option<Leaving>,
}

impl Ask {
    /// A guest's GET, with nothing more.
    pub fn plain(resource: usize) -> Self {
        Self {
            number: 0,
            resource,
            client: 0,
            node: 0,
            connected: 0,
            method: Method::Get,
            range: None,
            condition: None,
            reload: None,
            takes_gzip: false,
            leaves: None,
        }
    }

    pub fn draw(random: &mut Rng, setup: &Setup, resource: &Resource, handed: &[Option<Handed>]) -> Self {
        let mut ask = Self {
            client: if random.bool() { 0 } else { random.usize(..CLIENTS.len()) },
            node: random.usize(..setup.nodes),
            takes_gzip: one_in(random, 3),
            leaves: one_in(random, 24).then(|| pick(random, &[Leaving::BeforeTheHead, Leaving::InTheBody])),
            ..Self::plain(resource.number)
        };
        if one_in(random, 24) && resource.takes_writes() {
            let is_edit = setup.preset == Preset::Wordpress && resource.media == HTML && random.bool();
            (ask.method, ask.client) = if is_edit { (Method::Edit, ANN) } else { (Method::Post, ask.client) };
            return ask;
        }
        ask.reload = one_in(random, 8).then(|| pick(random, &["no-cache", "max-age=0"]));
        if one_in(random, 12) {
            ask.method = Method::Head;
        } else if one_in(random, if resource.length > 1 << 16 { 2 } else { 4 }) {
            ask.range = Some(draw_range(random, resource.length));
        }
        // What is drawn must not depend on what was answered, or a seed could not be replayed.
        let for_a_range = if ask.range.is_some() { Condition::Range } else { Condition::NoneMatch };
        let condition = one_in(random, 3).then(|| pick(random, &[Condition::Match, for_a_range, for_a_range]));
        if let Some((condition, (tag, took_gzip))) = condition.zip(handed[ask.client].clone())
            && (condition == Condition::NoneMatch || !tag.starts_with("W/"))
        {
            (ask.condition, ask.takes_gzip) = (Some((condition, tag)), took_gzip);
        }
        ask
    }

    pub fn user(&self) -> usize {
        CLIENTS[self.client].0
    }

    pub fn is_write(&self) -> bool {
        matches!(self.method, Method::Post | Method::Edit)
    }

    pub fn tag_in(&self, wanted: Condition) -> Option<&str> {
        self.condition.as_ref().filter(|(condition, _)| *condition == wanted).map(|(_, tag)| tag.as_str())
    }

    /// The method and target, and the fields. `site` is the scheme and host, for a forward proxy.
    pub fn written(&self, resource: &Resource, site: &str) -> (String, String) {
        let path = &resource.path;
        let mut line = match self.method {
            Method::Get => format!("GET {site}{path}"),
            Method::Head => format!("HEAD {site}{path}"),
            Method::Post => format!("POST {site}{path}"),
            Method::Edit => format!("POST {site}{EDITOR}{}", resource.number),
        };
        let signs_range = resource.access == Access::SignedRange;
        let mut fields = if signs_range { String::new() } else { CLIENTS[self.client].1.to_owned() };
        let mut add = |name: &str, value: &str| write!(fields, "\n{name}: {value}").unwrap();
        let range = self.range.as_ref().map(|range| format!("bytes={range}"));
        match resource.access {
            Access::SignedUrl => line += &format!("?sig={}", OWNERS[self.user()]),
            Access::SignedRange => add("authorization", &signature(range.as_deref().unwrap_or_default())),
            Access::BehindCdn => add(CDN_FIELD, "https"),
            Access::Everyone | Access::PerUser | Access::Members => {}
        }
        range.iter().for_each(|range| add("range", range));
        self.reload.iter().for_each(|reload| add("cache-control", reload));
        match &self.condition {
            Some((Condition::Match, tag)) => add("if-match", tag),
            Some((Condition::NoneMatch, tag)) => add("if-none-match", tag),
            Some((Condition::Range, tag)) => add("if-range", tag),
            None => {}
        }
        if self.takes_gzip {
            add("accept-encoding", "gzip");
        }
        if self.is_write() {
            add("x-write", &self.number.to_string());
            add("content-length", &self.body().len().to_string());
        }
        (line, fields)
    }

    /// A write with no body is the easier one to send again by mistake.
    pub fn body(&self) -> &'static str {
        if self.is_write() && self.number.is_multiple_of(2) { "save" } else { "" }
    }
}

pub fn signature(range: &str) -> String {
    format!("Signed ({range})")
}

fn draw_range(random: &mut Rng, length: usize) -> String {
    let anywhere = random.usize(..length);
    let first = pick(random, &[0, anywhere, anywhere, anywhere >> 20 << 20]);
    match random.u8(..16) {
        0 => format!("{}-", length + 10),
        1 => format!("-{}", 1 + anywhere),
        2..6 => format!("{first}-"),
        _ => format!("{first}-{}", first + pick(random, &[0, 99, length / 4, length / 2])),
    }
}

/// The bytes that one range names in a body of `length`. It is empty if there are none.
pub fn span(range: &str, length: usize) -> Range<usize> {
    let (first, last) = range.split_once('-').unwrap();
    match (first.parse::<usize>(), last.parse::<usize>()) {
        (Ok(first), last) => first.min(length)..last.map_or(length, |last| length.min(last + 1)),
        (Err(_), suffix) => length.saturating_sub(suffix.unwrap())..length,
    }
}
