//! The ways in which requests differ that applications often act on, and seldom name in `Vary`.

use std::sync::LazyLock;

use http::header::{ACCEPT, USER_AGENT};
use http::{HeaderMap, HeaderName};

use super::{members, split_at};

const FRAGMENT_FIELDS: &str = include_str!("../../../config/fragment-fields.txt");

/// A set of flags. A desktop's request for a page has none. They are written to disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestKind(pub u8);

impl RequestKind {
    const PHONE: u8 = 1;
    const TABLET: u8 = 2;
    const FRAGMENT: u8 = 4;
    const DATA: u8 = 8;

    pub fn of(request: &HeaderMap) -> Self {
        let flag = |is_so, flag| if is_so { flag } else { 0 };
        Self(
            device(request)
                | flag(asks_for_fragment(request), Self::FRAGMENT)
                | flag(prefers_data(request), Self::DATA),
        )
    }

    /// Whether it would rather have something other than HTML.
    pub fn prefers_data(self) -> bool {
        self.0 & Self::DATA != 0
    }
}

/// The form in which a client would best be told of an error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wants {
    /// It names HTML, as a browser does for what it will show.
    Page,
    Anything,
    Data,
}

impl Wants {
    pub fn of(request: &HeaderMap) -> Self {
        let is_html = |media_range| split_at(media_range, b';').0.trim_ascii().eq_ignore_ascii_case(b"text/html");
        match () {
            () if prefers_data(request) => Self::Data,
            () if members(request, ACCEPT).any(is_html) => Self::Page,
            () => Self::Anything,
        }
    }
}

fn device(request: &HeaderMap) -> u8 {
    let agent = request.get(USER_AGENT).and_then(|agent| agent.to_str().ok()).unwrap_or_default();
    let says_mobile = || request.get("sec-ch-ua-mobile").is_some_and(|hint| hint == "?1");
    match () {
        () if agent.contains("iPad") => RequestKind::TABLET,
        () if agent.contains("Mobi") || agent.contains("iPhone") || says_mobile() => RequestKind::PHONE,
        () if agent.contains("Android") || agent.contains("Tablet") => RequestKind::TABLET,
        () => 0,
    }
}

pub fn asks_for_fragment(request: &HeaderMap) -> bool {
    type Field = (HeaderName, Option<&'static [u8]>);
    static FIELDS: LazyLock<Vec<Field>> = LazyLock::new(|| {
        let words = FRAGMENT_FIELDS.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace);
        let pairs = words.map(|word| split_at(word.as_bytes(), b':'));
        pairs.filter_map(|(name, value)| Some((HeaderName::from_bytes(name).ok()?, value))).collect()
    });
    FIELDS.iter().any(|(name, value)| {
        request.get(name).is_some_and(|sent| value.is_none_or(|value| value.eq_ignore_ascii_case(sent.as_bytes())))
    })
}

fn prefers_data(request: &HeaderMap) -> bool {
    members(request, ACCEPT).next().is_some_and(|first| {
        let first = split_at(first, b';').0;
        ![&b"text/html"[..], b"application/xhtml+xml", b"*/*"].iter().any(|page| page.eq_ignore_ascii_case(first))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn devices_fragments_and_data_are_told_from_a_desktops_page() {
        for (request, flags) in [
            ("user-agent: Mozilla/5.0 (X11) Firefox\naccept: text/html,*/*;q=0.8", 0),
            ("accept: */*\nx-requested-with: com.example.app", 0),
            ("user-agent: Mozilla/5.0 (Linux; Android 14) Mobile Safari", RequestKind::PHONE),
            ("user-agent: Mozilla/5.0 (iPad) Mobile/15E148", RequestKind::TABLET),
            ("x-requested-with: XMLHttpRequest", RequestKind::FRAGMENT),
            ("hx-request: true\naccept: application/json, */*", RequestKind::FRAGMENT | RequestKind::DATA),
        ] {
            assert_eq!(RequestKind::of(&fields(request)), RequestKind(flags), "{request}");
        }
    }
}
