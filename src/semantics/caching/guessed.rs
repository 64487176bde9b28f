//! Which answers a site-wide lifetime may cover, when the application has said nothing of each, and what such an answer
//! might depend on.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::num::NonZeroU16;

use http::header::{ACCEPT, ACCEPT_LANGUAGE, CONTENT_DISPOSITION, CONTENT_TYPE, ETAG, LAST_MODIFIED, USER_AGENT};
use http::{HeaderMap, HeaderValue, StatusCode};
use xxhash_rust::xxh3::Xxh3Default;

use crate::semantics::fields::media::Media;
use crate::semantics::fields::request_kind::asks_for_fragment;
use crate::semantics::fields::{X_FORWARDED_FOR, lower_case, split_at};

/// Short hashes of what a page might show of a guest. They are written to disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traits {
    address: NonZeroU16,
    browser: u8,
    languages: u8,
}

impl Traits {
    /// `visitor` is whom the request is from, and `peer` is who passed it on.
    pub fn of(visitor: IpAddr, peer: IpAddr, request: &HeaderMap) -> Self {
        let field = |name| request.get(name).map(HeaderValue::as_bytes);
        // Behind a balancer that is not trusted, only this tells guests apart.
        let claimed = field(X_FORWARDED_FOR).filter(|_| visitor == peer);
        Self {
            address: NonZeroU16::new(hash((visitor, claimed)) as u16).unwrap_or(NonZeroU16::MAX),
            browser: hash([USER_AGENT, ACCEPT].map(field)) as u8,
            languages: hash(field(ACCEPT_LANGUAGE)) as u8,
        }
    }

    /// In address, in browser and in languages.
    pub fn differences(self, other: Self) -> [bool; 3] {
        [self.address != other.address, self.browser != other.browser, self.languages != other.languages]
    }

    pub fn encode(traits: Option<Self>) -> u32 {
        traits.map_or(0, |it| u32::from(it.address.get()) << 16 | u32::from(it.browser) << 8 | u32::from(it.languages))
    }

    pub fn decode(code: u32) -> Option<Self> {
        Some(Self { address: NonZeroU16::new((code >> 16) as u16)?, browser: (code >> 8) as u8, languages: code as u8 })
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn is_of_type(response: &HeaderMap, endings: &[&str]) -> bool {
    response.get(CONTENT_TYPE).is_some_and(|field| {
        let media_type = lower_case(split_at(field.as_bytes(), b';').0);
        endings.iter().any(|ending| media_type.trim_ascii().ends_with(ending.as_bytes()))
    })
}

pub fn is_html(response: &HeaderMap) -> bool {
    is_of_type(response, &["/html", "/xhtml+xml"])
}

/// Whether it is a static file. Text counts only with a validator, which web servers give to what they read from disk.
pub fn is_file(status: StatusCode, response: &HeaderMap) -> bool {
    let has_validator = || response.contains_key(ETAG) || response.contains_key(LAST_MODIFIED);
    matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT)
        && (Media::of(response) != Media::Page || (has_validator() && !is_html(response)))
}

/// Whether it is something that people read: a page, a feed, or a document with an address of its own. JSON, a
/// download and any other answer to a query are likely to be the result of a call, which must be made each time.
pub fn is_for_reading(request: &HeaderMap, has_query: bool, status: StatusCode, response: &HeaderMap) -> bool {
    let is_download =
        response.get(CONTENT_DISPOSITION).is_some_and(|it| lower_case(it.as_bytes()).starts_with(b"attachment"));
    let is_page = is_html(response) || is_of_type(response, &["/rss+xml", "/atom+xml"]);
    !(asks_for_fragment(request) || is_download || status == StatusCode::NO_CONTENT)
        && (is_page || !(has_query || is_of_type(response, &["json"])))
}
