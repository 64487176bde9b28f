//! A route's say on lifetimes, where that depends on the answer.

use http::{HeaderMap, HeaderName, StatusCode};

use super::{Route, as_origins_read};
use crate::semantics::caching::storable::{Lifetimes, Overrule};
use crate::semantics::digest::NamedDigest;

impl Route {
    /// Whether a copy of `path` that has a validator is checked on each use, whatever lifetime it was stored with.
    pub fn revalidates(&self, path: &str) -> bool {
        self.downloads.revalidate && self.lifetimes.forced.is_none() && self.digest_in(path).is_none()
    }

    /// Whether `path` names one version of a file, on a route that would otherwise check it on each use.
    pub fn is_versioned(&self, path: &str) -> bool {
        self.downloads.revalidate && self.downloads.versioned.covers(&as_origins_read(path))
    }

    /// The digest by which `path` names its content, if the route says that paths do.
    pub fn digest_in(&self, path: &str) -> Option<NamedDigest> {
        self.downloads.digest_in_path.then(|| NamedDigest::in_path(path))?
    }

    pub fn lifetimes_for(&self, status: StatusCode, response: &HeaderMap) -> Lifetimes {
        let has = |(name, values): &(HeaderName, Vec<String>)| {
            let is_listed = |field: &[u8]| values.iter().any(|value| value.as_bytes().eq_ignore_ascii_case(field));
            response.get(name).is_some_and(|field| is_listed(field.as_bytes()))
        };
        let (revalidate, for_outages) = (self.downloads.revalidate, self.downloads.offline_after.is_some());
        let mut lifetimes =
            Lifetimes { revalidate, for_outages, for_files: self.downloads.authorise, ..self.lifetimes };
        if !self.overrule_if.iter().all(has) {
            lifetimes.overrule = Overrule::NOTHING;
        }
        if let Some(&(_, seconds)) = self.status_ttl.iter().find(|&&(listed, _)| listed == status) {
            let forced = lifetimes.forced.and(Some(seconds));
            lifetimes = Lifetimes { default: Some(seconds), forced, any_status: true, ..lifetimes };
        }
        lifetimes
    }
}
