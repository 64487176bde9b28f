//! What the origin answers when it is well.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::time::{Duration, UNIX_EPOCH};

use super::ask::{CDN_FIELD, EDITOR, signature, span};
use super::resource::{Access, Content, FIRST_AGE, GUEST, OWNERS, Resource, Validator};
use crate::kit::*;

pub struct Reply {
    pub status: u16,
    pub fields: String,
    pub body: Cow<'static, [u8]>,
}

impl Reply {
    pub fn empty(status: u16, fields: impl Into<String>) -> Self {
        Self { status, fields: fields.into(), body: Cow::Borrowed(&[]) }
    }
}

/// The resource that a target is about, and the content if it is where a hop leads.
pub fn locate(resources: &[Resource], target: &str) -> (usize, Option<Content>) {
    if let Some(stored) = target.strip_prefix("/storage/") {
        let numbers: Vec<usize> = stored.split('/').map(|number| number.parse().unwrap()).collect();
        return (numbers[0], Some(Content { owner: numbers[1], version: numbers[2] }));
    }
    let path = target.split('?').next().unwrap();
    let edited = target.strip_prefix(EDITOR).map(|number| number.parse().unwrap());
    (edited.or_else(|| resources.iter().position(|resource| resource.path == path)).expect(target), None)
}

/// The answer at a resource's own URL, or at the editor's.
pub fn at_front(resource: &Resource, request: &Head, version: usize, mirror: bool) -> Reply {
    if request.word(1).starts_with(EDITOR) {
        return Reply::empty(302, "location: /wp-admin/");
    }
    let credentials = match resource.access {
        Access::SignedUrl => request.word(1).to_owned(),
        _ => request.field("cookie") + &request.field("authorization"),
    };
    let user = OWNERS.iter().position(|name| credentials.ends_with(name)).unwrap_or(GUEST);
    let content = match resource.owner_for(user) {
        Ok(owner) => Content { owner, version },
        Err(status) => return Reply::empty(status, ""),
    };
    let vary = if resource.varies_by_user { "vary: cookie, authorization" } else { "" };
    match (resource.access, resource.hop) {
        (Access::SignedRange, _) if credentials != signature(&request.field("range")) => Reply::empty(403, ""),
        (Access::BehindCdn, _) if request.field(CDN_FIELD).is_empty() => {
            Reply::empty(301, format!("location: {}", resource.path))
        }
        (_, Some(hop)) => {
            Reply::empty(302, format!("location: {}\n{}\n{vary}", resource.location(content), control(hop.0)))
        }
        (_, None) => {
            let mut reply = file(resource, request, content, mirror);
            write!(reply.fields, "\n{vary}").unwrap();
            if request.word(0) == "POST" {
                write!(reply.fields, "\ncontent-location: {}", resource.path).unwrap();
            }
            reply
        }
    }
}

/// As a file server would answer (RFC 9110 §13.2.2).
pub fn file(resource: &Resource, request: &Head, content: Content, mirror: bool) -> Reply {
    let (bytes, name) = (resource.bytes(content), resource.tag(content));
    let strong = match resource.validator {
        Validator::Strong | Validator::Weak => format!("\"{name}\""),
        Validator::Mirrors => format!("\"{name}-mirror{}\"", u8::from(mirror)),
        Validator::Date | Validator::None => String::new(),
    };
    let modified = resource.has_date().then(|| date(modified(content)));
    let is_strongly = |tag: &str| resource.validator != Validator::Weak && tag == strong;
    let [range, if_range, if_match, if_none_match] =
        ["range", "if-range", "if-match", "if-none-match"].map(|name| request.field(name));
    if !if_match.is_empty() && !is_strongly(&if_match) {
        return Reply::empty(412, "");
    }
    let range_holds = if_range.is_empty() || is_strongly(&if_range) || Some(&if_range) == modified.as_ref();
    let range = range.strip_prefix("bytes=").filter(|_| resource.serves_ranges && range_holds);
    let is_gzipped = resource.gzips && range.is_none() && request.field("accept-encoding").contains("gzip");

    let mut fields = control(resource.control.0);
    let mut add = |name: &str, value: &str| write!(fields, "\n{name}: {value}").unwrap();
    if !strong.is_empty() {
        add(
            "etag",
            &format!("{}{strong}", if is_gzipped || resource.validator == Validator::Weak { "W/" } else { "" }),
        );
    }
    modified.iter().for_each(|modified| add("last-modified", modified));
    if resource.gzips {
        add("vary", "accept-encoding");
    }
    let is_held = match if_none_match.as_str() {
        "" => modified == Some(request.field("if-modified-since")),
        tags => tags.split(',').any(|tag| tag.trim().trim_start_matches("W/") == strong),
    };
    if is_held {
        return Reply::empty(304, fields);
    }
    add("content-type", resource.media);
    if resource.serves_ranges {
        add("accept-ranges", "bytes");
    }
    match range.map(|range| span(range, bytes.len())) {
        Some(span) if span.is_empty() => Reply::empty(416, format!("content-range: bytes */{}", bytes.len())),
        Some(span) => {
            add("content-range", &format!("bytes {}-{}/{}", span.start, span.end - 1, bytes.len()));
            Reply { status: 206, fields, body: bytes[span].into() }
        }
        None if is_gzipped => {
            add("content-encoding", "gzip");
            Reply { status: 200, fields, body: gzip(bytes).into() }
        }
        None => Reply { status: 200, fields, body: bytes.into() },
    }
}

pub fn modified(content: Content) -> Duration {
    START - Duration::from_secs(FIRST_AGE - content.version as u64)
}

pub fn date(since_epoch: Duration) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + since_epoch)
}

fn control(value: &str) -> String {
    if value.is_empty() { String::new() } else { format!("cache-control: {value}") }
}

/// As one stored block (RFC 1951 §3.2.4), since setting up a compressor takes longer than a case.
pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let length = u16::try_from(bytes.len()).unwrap();
    let head = [&[0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3, 1][..], &length.to_le_bytes(), &(!length).to_le_bytes()].concat();
    [&head, bytes, &crc32fast::hash(bytes).to_le_bytes(), &u32::from(length).to_le_bytes()].concat()
}
