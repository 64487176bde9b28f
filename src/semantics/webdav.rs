//! What a WebDAV request changes besides its own URL (RFC 4918 §9.3, §9.6, §9.8, §9.9).

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::location;
use super::target::Url;

const DESTINATION: HeaderName = HeaderName::from_static("destination");

#[derive(Debug, Default, PartialEq)]
pub struct Changes {
    pub urls: Vec<Url>,
    /// Each ends in a slash, and stands for all that is below it.
    pub folders: Vec<Url>,
}

/// Where a MOVE or a COPY puts its resource, if that is on the same site.
pub fn destination(method: &Method, url: &Url, request: &HeaderMap) -> Option<Url> {
    matches!(method.as_str(), "MOVE" | "COPY").then_some(())?;
    location::resolve(url, request, DESTINATION).filter(|other| other.authority() == url.authority())
}

/// A server refuses a destination that is not under the name that it is asked by.
pub fn move_destination_to(site: impl FnOnce() -> Option<Url>, method: &Method, url: &Url, request: &mut HeaderMap) {
    if let Some(named) = destination(method, url, request)
        && let Some(site) = site().filter(|site| site.authority() != url.authority())
        && let Ok(moved) = HeaderValue::try_from(site.with_path(named.path_and_query()).as_str())
    {
        request.insert(DESTINATION, moved);
    }
}

/// Whether it may change all that is below a URL.
pub fn may_change_a_folder(method: &Method, url: &Url, request: &HeaderMap) -> bool {
    // §5.2 lets a client leave a folder's slash out. An API's records and most files are told by their names, which
    // spares the store a search for each.
    let is_file_or_record = || url.path().rsplit('/').next().is_some_and(|name| name.contains(is_dot_or_digit));
    match method.as_str() {
        _ if url.query().is_some() => false,
        "MOVE" | "COPY" => true,
        "DELETE" => request.contains_key("depth") || !is_file_or_record(),
        _ => false,
    }
}

fn is_dot_or_digit(letter: char) -> bool {
    letter == '.' || letter.is_ascii_digit()
}

/// Only WebDAV's own statuses count. Some applications answer any method with those too, so a whole site is never
/// taken for a folder: anyone could empty the store.
pub fn changes(method: &Method, url: &Url, request: &HeaderMap, status: StatusCode) -> Changes {
    let mut changes = Changes::default();
    if !matches!(method.as_str(), "MOVE" | "COPY" | "DELETE" | "MKCOL") || !matches!(status.as_u16(), 201 | 204 | 207) {
        return changes;
    }
    // Any other DELETE is as likely to be an API's, whose parent is no listing.
    let is_listed = method != "DELETE" || url.path().ends_with('/') || request.contains_key("depth");
    let source = (method != "COPY").then(|| url.clone());
    for changed in source.into_iter().chain(destination(method, url, request)).filter(|it| it.query().is_none()) {
        let path = changed.path().trim_end_matches('/');
        // The folder that it is in lists it.
        changes.urls.extend(path.rfind('/').filter(|_| is_listed).map(|slash| changed.with_path(&path[..=slash])));
        if !path.is_empty() && may_change_a_folder(method, url, request) {
            changes.folders.push(changed.with_path(&format!("{path}/")));
            changes.urls.extend((path != changed.path()).then(|| changed.with_path(path)));
        }
    }
    changes.urls.dedup();
    changes
}
