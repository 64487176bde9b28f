//! The changes that a route makes. What is left out of the key is also kept from the origin, or one
//! client could shape an answer that is stored for all. A signature is the exception: its answers serve nobody unchecked.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::Route;
use crate::semantics::fields::{lower_case, split_list};
use crate::semantics::target::Url;
use crate::support::wildcard;

#[derive(Clone, Debug, Default)]
pub(crate) struct HeaderEdits {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

impl HeaderEdits {
    pub fn is_empty(&self) -> bool {
        self.set.is_empty() && self.remove.is_empty()
    }

    pub fn remove_from(&self, headers: &mut HeaderMap) {
        self.remove.iter().for_each(|name| drop(headers.remove(name)));
    }

    pub fn set_in(&self, headers: &mut HeaderMap) {
        self.set.iter().for_each(|(name, value)| drop(headers.insert(name, value.clone())));
    }

    /// A lifetime meant for content would have browsers keep an error or a detour, where no purge can reach it.
    pub fn apply_to_response(&self, status: StatusCode, headers: &mut HeaderMap) {
        self.remove_from(headers);
        let is_passing = matches!(status.as_u16(), 302 | 303 | 307 | 400..);
        for (name, value) in self.set.iter().filter(|(name, value)| !(is_passing && grants_lifetime(name, value))) {
            headers.insert(name, value.clone());
        }
    }
}

fn grants_lifetime(name: &HeaderName, value: &HeaderValue) -> bool {
    let forbids = |member| matches!(&*lower_case(member), b"no-store" | b"no-cache" | b"private");
    matches!(name.as_str(), "cache-control" | "cdn-cache-control" | "surrogate-control" | "expires")
        && !split_list(value.as_bytes()).any(forbids)
}

pub(super) fn is_listed(patterns: &[String], name: &str) -> bool {
    patterns.iter().any(|pattern| wildcard::matches(pattern, name))
}

pub(super) fn parameter_name(parameter: &str) -> &str {
    parameter.split('=').next().unwrap_or_default()
}

impl Route {
    fn drops(&self, parameter: &str) -> bool {
        is_listed(&self.drop_query, parameter_name(parameter))
    }

    /// Whether `url` has one of the parameters in `bypass_query`, however it is spelled.
    pub fn bypasses_query(&self, url: &Url) -> bool {
        let is_bypassed = |parameter: &str| {
            let decoded = percent_encoding::percent_decode_str(parameter).decode_utf8_lossy();
            let pair = [&*decoded, if decoded.contains('=') { "" } else { "=" }].concat();
            is_listed(&self.bypass_query, &pair)
        };
        !self.bypass_query.is_empty() && url.query().is_some_and(|query| query.split('&').any(is_bypassed))
    }

    /// The parameters that [`rewrite_url`](Self::rewrite_url) removes, if there are any.
    pub fn dropped_from(&self, url: &Url) -> Option<String> {
        let query = (!self.drop_query.is_empty()).then(|| url.query()).flatten()?;
        let dropped: Vec<_> = query.split('&').filter(|parameter| self.drops(parameter)).collect();
        (!dropped.is_empty()).then(|| dropped.join("&"))
    }
    pub fn rewrite_url(&self, url: Url) -> Url {
        match self.rewrite_query(url.path_and_query()) {
            Some(rewritten) => url.with_path(&rewritten),
            None => url,
        }
    }

    /// `None` if there is no query, or no rule for it.
    pub(super) fn rewrite_query(&self, path_and_query: &str) -> Option<String> {
        let is_signed = self.downloads.is_signed(path_and_query);
        let wanted = is_signed || self.sort_query || !self.drop_query.is_empty();
        let (path, query) = wanted.then(|| path_and_query.split_once('?')).flatten()?;

        // Nothing in the query can choose the content, so all of it goes with the signature.
        if is_signed && self.digest_in(path).is_some() {
            return Some(path.into());
        }
        let mut parameters: Vec<_> = query.split('&').filter(|&parameter| !self.drops(parameter)).collect();
        parameters.retain(|parameter| !(is_signed && self.downloads.is_of_the_signature(parameter)));
        if self.sort_query {
            // Stable, since the order of one name's values may matter.
            parameters.sort_by_key(|&parameter| parameter_name(parameter));
        }
        let query = parameters.join("&");
        Some([path, if query.is_empty() { "" } else { "?" }, &query].concat())
    }

    /// Removes what neither the cache nor the origin is to see.
    pub fn trim_request(&self, headers: &mut HeaderMap) {
        self.request_headers.remove_from(headers);
        self.cookies.ignore.remove_from(headers);
    }
}
