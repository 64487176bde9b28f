//! The operator's own pages: what a route answers in place of an origin, and shows in place of Tenure's errors.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use http::StatusCode;

use super::{Route, Routes, as_origins_read};
use crate::semantics::target::Url;

const HTML: &str = "text/html";
const PLAIN: &str = "text/plain";
const MEDIA_TYPES: [(&str, &str); 15] = [
    ("html", HTML),
    ("htm", HTML),
    ("txt", PLAIN),
    ("css", "text/css"),
    ("js", "text/javascript"),
    ("json", "application/json"),
    ("xml", "application/xml"),
    ("pdf", "application/pdf"),
    ("svg", "image/svg+xml"),
    ("ico", "image/x-icon"),
    ("png", "image/png"),
    ("gif", "image/gif"),
    ("jpg", "image/jpeg"),
    ("jpeg", "image/jpeg"),
    ("webp", "image/webp"),
];

/// A file, as it was when the settings were read.
#[derive(Clone, Debug, Default)]
pub(crate) struct Page {
    pub file: PathBuf,
    /// Where the settings name it.
    pub named_at: String,
    pub content: Bytes,
    pub content_type: String,
}

impl Page {
    pub fn fill(&mut self, content: Bytes) {
        let media_type = media_type(&self.file, &content);
        // Text in any other encoding is left to say so itself.
        let is_utf8 = media_type.starts_with("text/") && str::from_utf8(&content).is_ok();
        (self.content_type, self.content) =
            ([media_type, if is_utf8 { "; charset=utf-8" } else { "" }].concat(), content);
    }

    pub fn is_html(&self) -> bool {
        self.content_type.starts_with(HTML)
    }
}

fn media_type(file: &Path, content: &[u8]) -> &'static str {
    let ending = file.extension().unwrap_or_default();
    match MEDIA_TYPES.into_iter().find(|(known, _)| ending.eq_ignore_ascii_case(known)) {
        Some((_, media_type)) => media_type,
        None if content.trim_ascii_start().starts_with(b"<") => HTML,
        None if str::from_utf8(content).is_ok() => PLAIN,
        None => "application/octet-stream",
    }
}

/// A route's `respond`.
#[derive(Clone, Debug)]
pub(crate) struct FixedAnswer {
    pub status: StatusCode,
    pub page: Option<Page>,
}

/// One of a route's `error_page`.
#[derive(Clone, Debug)]
pub(crate) struct ErrorPage {
    /// The digits that its statuses begin with.
    pub statuses: String,
    pub page: Page,
}

impl Route {
    pub fn pages_mut(&mut self) -> impl Iterator<Item = &mut Page> {
        let fixed = self.respond.iter_mut().flat_map(|answer| &mut answer.page);
        fixed.chain(self.error_pages.iter_mut().map(|it| &mut it.page))
    }

    fn error_page(&self, status: StatusCode) -> Option<&Page> {
        let fitting = self.error_pages.iter().filter(|it| status.as_str().starts_with(&it.statuses));
        fitting.max_by_key(|it| it.statuses.len()).map(|it| &it.page)
    }
}

impl Routes {
    /// That of the first route that matches and has one for `status`.
    pub fn error_page(&self, url: &Url, status: StatusCode) -> Option<&Page> {
        let routes = self.having.error_page.of_host(url).map(|at| &self.all[at]);
        routes.filter(|route| route.covers(&as_origins_read(url.path()))).find_map(|route| route.error_page(status))
    }
}
