//! What a purge covers, and what it found.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::semantics::fields::tags;
use crate::semantics::target::Url;
use crate::store::key;

/// A URL is held without its scheme, so it covers both. One that is just a path covers every host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    Url(String),
    Prefix(String),
    Tag(String),
    All,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Purge {
    pub target: Target,
    /// Makes it stale, and leaves it to be revalidated or to stand in for errors.
    pub soft: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct Purged {
    pub memory: u64,
    pub disk: u64,
    /// A tier is still looking for more, and its count is of what it has found so far. It serves none of it meanwhile.
    pub sweeping: bool,
    /// In a cluster: the log could not be reached, so the other nodes have not been told yet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_only: Option<bool>,
}

impl Purged {
    /// The refusal for a purge that may have meant something else, if nothing shows that it was understood.
    pub fn refusal(&self, doubt: Option<impl std::fmt::Display>) -> Option<String> {
        let doubt = doubt.filter(|_| self.memory + self.disk == 0)?;
        Some(match self.sweeping {
            true => format!("it was taken as it stands, but no such URL has been found yet, and {doubt}"),
            false => format!("nothing was purged: no such URL is stored, and {doubt}"),
        })
    }

    pub fn include(&mut self, other: &Self) {
        self.memory += other.memory;
        self.disk += other.disk;
        self.sweeping |= other.sweeping;
        self.local_only = self.local_only.max(other.local_only);
    }
}

impl Target {
    pub fn of(url: &Url) -> Self {
        Self::Url(url.place().into())
    }

    /// A URL or a path as a person gives it, in the form that `Url` and `Prefix` hold.
    pub fn pattern(text: &str) -> Result<String, String> {
        match Url::parse(text) {
            Some(url) => Ok(url.place().into()),
            None if text.starts_with('/') => Ok(text.into()),
            None => Err(format!("{text:?} is neither an http or https URL nor a path")),
        }
    }

    pub(in crate::store) fn covers(&self, key: &str, tags: &[u64]) -> bool {
        self.covers_key(key) || self.tag().is_some_and(|tag| tags.contains(&tag))
    }

    pub fn covers_key(&self, key: &str) -> bool {
        let place = key::place_of(key);
        let compared = |pattern: &str| if pattern.starts_with('/') { key::path_of(place) } else { place };
        match self {
            Self::Url(pattern) => compared(pattern) == pattern,
            Self::Prefix(pattern) => compared(pattern).starts_with(pattern),
            Self::Tag(_) => false,
            Self::All => true,
        }
    }

    /// The keys that it covers, if they can be named, but for those that [`derived_tag`](Self::derived_tag) finds.
    pub(in crate::store) fn keys(&self) -> Option<[String; 4]> {
        self.place().map(key::keys_of)
    }

    pub(in crate::store) fn derived_tag(&self) -> Option<u64> {
        self.place().map(key::tag_of)
    }

    /// Its URL without the scheme, if it is for one.
    pub(in crate::store) fn place(&self) -> Option<&str> {
        if let Self::Url(place) = self { Some(place.as_str()).filter(|place| !place.starts_with('/')) } else { None }
    }

    pub(in crate::store) fn tag(&self) -> Option<u64> {
        if let Self::Tag(name) = self { Some(tags::hash(name.as_bytes())) } else { None }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A query may hold secrets.
        let without_query = |pattern: &str| pattern.split('?').next().unwrap_or_default().to_owned();
        match self {
            Self::Url(pattern) => write!(f, "{:?}", without_query(pattern)),
            Self::Prefix(pattern) => write!(f, "prefix {:?}", without_query(pattern)),
            Self::Tag(name) => write!(f, "tag {name:?}"),
            Self::All => f.write_str("everything"),
        }
    }
}
