//! A route's rules for files: who must be authorised, what names them, and what is done when the origin is away.

use std::time::Duration;

use http::HeaderName;

use super::Route;
use super::rewrite::parameter_name;
use super::versioned::Versioned;
use crate::semantics::registry::Name;
use crate::semantics::target::Url;
use crate::support::wildcard;

#[derive(Clone, Debug, Default)]
pub(crate) struct Downloads {
    /// A request with credentials is always put to the origin, and its body then taken from the store.
    pub authorise: bool,
    /// The query parameters that are signatures. A request with one is authorised in the same way.
    pub signature: Vec<String>,
    /// Those that come with a signature, such as when it expires.
    pub signature_terms: Vec<String>,
    pub digest_in_path: bool,
    /// The origin is asked on each use.
    pub revalidate: bool,
    /// The files that are spared that, if the origin says that they last.
    pub versioned: Versioned,
    /// A check that was sent after a client's visit began answers that client too.
    pub share_checks: bool,
    /// The field whose value tells which connections belong to one visit.
    pub visit_header: Option<HeaderName>,
    /// How long the origin is waited for before any public copy stands in for it.
    pub offline_after: Option<Duration>,
    pub follow_redirects: bool,
}

impl Downloads {
    pub fn is_signed(&self, path_and_query: &str) -> bool {
        let query = (!self.signature.is_empty()).then(|| path_and_query.split_once('?')).flatten();
        query.is_some_and(|(_, query)| query.split('&').any(|it| is_named_in(&self.signature, it)))
    }

    /// For a parameter of a signed URL.
    pub(super) fn is_of_the_signature(&self, parameter: &str) -> bool {
        [&self.signature, &self.signature_terms].into_iter().any(|names| is_named_in(names, parameter))
    }
}

impl Route {
    /// What `url` names in a registry, if the route takes its files to be the same for all who may have them.
    pub fn name_in_registry<'a>(&self, url: &'a Url) -> Option<Name<'a>> {
        (self.downloads.authorise && !self.is_keyed()).then(|| Name::of(url))?
    }
}

/// Providers spell the same names in either case.
fn is_named_in(patterns: &[String], parameter: &str) -> bool {
    let name = parameter_name(parameter).to_ascii_lowercase();
    patterns.iter().any(|pattern| wildcard::matches(&pattern.to_ascii_lowercase(), &name))
}
