//! Where a route's `redirect_to` sends a request. The request has a say in the path and the query, and never in the site.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Route, as_origins_read};
use crate::semantics::target::Url;

const NOT_IN_PATHS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'?').add(b'\\');

#[derive(Clone, Debug)]
pub(crate) struct Redirect {
    /// `None` for the request's own.
    pub site: Option<Url>,
    /// What takes the place of the part that the route's path matched. `None` keeps the whole path.
    pub path: Option<String>,
}

impl Route {
    pub fn redirect(&self, url: &Url) -> Option<Url> {
        let Redirect { site, path } = self.redirect_to.as_ref()?;
        let path = match (path, self.rest_of(url.path())) {
            (None, _) => url.path().into(),
            (Some(path), rest) if rest.is_empty() => path.clone(),
            (Some(path), rest) if path.ends_with('/') => [path, rest.strip_prefix('/').unwrap_or(&rest)].concat(),
            (Some(path), rest) => [&path[..], &rest].concat(),
        };
        Some(site.as_ref().unwrap_or(url).with_path(&(path + &url.path_and_query()[url.path().len()..])))
    }

    /// Whether `url` is already where the route would send it, and would be sent on for ever. `path` is its path as
    /// origins read it.
    pub(super) fn has_arrived(&self, url: &Url, path: &str) -> bool {
        self.redirect_to.as_ref().is_some_and(|to| {
            let start = to.path.as_deref().map(as_origins_read);
            to.site.as_ref().is_none_or(|site| site.site() == url.site())
                && start.is_none_or(|start| path.starts_with(&*start) && self.covers(&start))
        })
    }

    /// Whether it leaves to later routes some of what it matches.
    pub fn covers_its_destination(&self) -> bool {
        self.redirect_to.as_ref().is_some_and(|to| {
            to.site.as_ref().is_none_or(|site| self.has_host(site))
                && to.path.as_deref().is_none_or(|path| self.covers(&as_origins_read(path)))
        })
    }

    /// What follows the prefix that matched. A pattern for the whole path leaves nothing.
    fn rest_of(&self, path: &str) -> String {
        let read = as_origins_read(path);
        let is_matching_prefix = |pattern: &&String| !pattern.contains('*') && read.starts_with(*pattern);
        let prefix = self.paths.iter().find(is_matching_prefix).map(|prefix| prefix.trim_end_matches('/'));
        let Some(prefix) = prefix.or(self.paths.is_empty().then_some("")) else { return String::new() };
        let encoded = || utf8_percent_encode(&read[prefix.len()..], NOT_IN_PATHS).to_string();
        path.strip_prefix(prefix).map_or_else(encoded, String::from)
    }
}
