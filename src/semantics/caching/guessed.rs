//! Which answers a site-wide lifetime may cover, when the application has said nothing of each.

use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};

use crate::semantics::fields::media::Media;
use crate::semantics::fields::request_kind::asks_for_fragment;
use crate::semantics::fields::{lower_case, split_at};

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
