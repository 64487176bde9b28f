//! What a response's media type says about how safely it can be reused.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

use super::{lower_case, split_at};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Media {
    /// A picture, a style sheet, a script or a font.
    Asset,
    /// A page, a feed or data: what applications make anew for each request. So is anything of no stated type.
    Page,
    /// It has no end.
    EventStream,
    Other,
}

impl Media {
    pub fn of(response: &HeaderMap) -> Self {
        let Some(field) = response.get(CONTENT_TYPE) else { return Self::Page };
        let media_type = lower_case(split_at(field.as_bytes(), b';').0);
        let (kind, subtype) = split_at(&media_type, b'/');
        match (kind, subtype.unwrap_or_default()) {
            (b"text", b"event-stream") | (b"multipart", b"x-mixed-replace") => Self::EventStream,
            (b"image" | b"font", _) | (b"text", b"css") | (_, b"wasm" | b"vnd.ms-fontobject") => Self::Asset,
            (_, name) if [&b"javascript"[..], b"ecmascript"].iter().any(|end| name.ends_with(end)) => Self::Asset,
            (_, name) if name.starts_with(b"font-") || name.starts_with(b"x-font-") => Self::Asset,
            (b"text", _) => Self::Page,
            (_, name) if [&b"xml"[..], b"json", b"mpegurl"].iter().any(|end| name.ends_with(end)) => Self::Page,
            _ => Self::Other,
        }
    }
}

/// Whether it is text, or one of the few other types that are not compressed already.
pub fn is_compressible(response: &HeaderMap) -> bool {
    const ENDINGS: [&str; 9] = ["xml", "json", "javascript", "ecmascript", "mpegurl", "yaml", "ttf", "otf", "opentype"];
    let Some(field) = response.get(CONTENT_TYPE) else { return false };
    let media_type = lower_case(split_at(field.as_bytes(), b';').0);
    match split_at(&media_type, b'/') {
        (b"text", _) | (_, Some(b"wasm" | b"x-icon" | b"vnd.microsoft.icon" | b"vnd.ms-fontobject" | b"bmp")) => true,
        (_, name) => name.is_some_and(|name| ENDINGS.iter().any(|ending| name.ends_with(ending.as_bytes()))),
    }
}

/// For a request or a response. Such a call may be a stream that is quiet for long, in either direction.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    headers.get(CONTENT_TYPE).is_some_and(|media_type| media_type.as_bytes().starts_with(b"application/grpc"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn feeds_and_data_are_pages_and_a_drawing_in_xml_is_not() {
        for (media, types) in [
            (Media::Asset, "image/svg+xml Text/CSS;charset=x application/x-javascript application/font-woff"),
            (Media::Page, "text/html application/rss+xml application/feed+json text/calendar application/x-mpegURL"),
            (Media::Other, "video/mp4 application/zip nonsense"),
        ] {
            for name in types.split(' ') {
                assert_eq!(Media::of(&fields(&format!("content-type: {name}"))), media, "{name}");
            }
        }
    }
}
