//! How a request was answered. `Cache-Status`, the log, the metrics and the advice are all written from this.

use std::time::Duration;

use http::StatusCode;

use crate::semantics::NotStored;
use crate::semantics::cache_status::{CacheStatus, Forward};
use crate::semantics::target::Url;
use crate::support::failure::Cause;
use crate::telemetry::Outcome;

pub(crate) struct Report {
    pub outcome: Outcome,
    pub reason: Option<Reason>,
    pub url: Option<Url>,
    /// Why it went on towards the origin, if it did.
    pub forward: Option<Forward>,
    /// The origin's status, where the client gets another.
    pub origin_status: Option<StatusCode>,
    /// Seconds of freshness that the answer has left, if it is stored.
    pub ttl: Option<i64>,
    /// What the origin took to produce the answer, now or earlier.
    pub cost: Option<Duration>,
    /// The length of the whole body, if it is one that a cache may keep.
    pub size: Option<u64>,
}

/// What there is to say beside the outcome.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    NotStored(NotStored),
    /// The answer is an error, or a stale copy in its place.
    Failed(Cause),
    Disk,
    /// The origin was asked about the copy after the client's visit began.
    Checked,
    StaleWhileRevalidate,
    StaleIfError,
    OriginSilent,
    Offline,
    Tunnel,
    MaxForwards,
    Purged,
    AutoConfig,
    AcmeChallenge,
    ToHttps,
    Redirect,
    Respond,
    ClientLeft,
}

impl Reason {
    pub fn label(self) -> &'static str {
        match self {
            Self::NotStored(why) => why.label(),
            Self::Failed(cause) => cause.label(),
            Self::Disk => "disk",
            Self::Checked => "checked",
            Self::StaleWhileRevalidate => "stale-while-revalidate",
            Self::StaleIfError => "stale-if-error",
            Self::OriginSilent => "origin-silent",
            Self::Offline => "offline",
            Self::Tunnel => "tunnel",
            Self::MaxForwards => "max-forwards",
            Self::Purged => "purged",
            Self::AutoConfig => "auto-config",
            Self::AcmeChallenge => "acme-challenge",
            Self::ToHttps => "to-https",
            Self::Redirect => "redirect",
            Self::Respond => "respond",
            Self::ClientLeft => "client-left",
        }
    }
}

impl Report {
    pub fn new(outcome: Outcome, reason: Option<Reason>) -> Self {
        Self { outcome, reason, url: None, forward: None, origin_status: None, ttl: None, cost: None, size: None }
    }

    /// Set if the answer is our own report of a failure.
    pub fn failed(&self) -> Option<Cause> {
        if let (Outcome::Error, Some(Reason::Failed(cause))) = (self.outcome, self.reason) { Some(cause) } else { None }
    }

    pub fn not_stored(&self) -> Option<NotStored> {
        if let Some(Reason::NotStored(why)) = self.reason { Some(why) } else { None }
    }

    /// For how many seconds an answer that has just been stored or confirmed is fresh.
    pub fn lifetime(&self) -> Option<u32> {
        self.ttl.filter(|_| self.is_new()).map(|ttl| ttl.clamp(0, u32::MAX.into()) as u32)
    }

    /// For a trace.
    pub fn in_words(&self, status: StatusCode) -> String {
        let how = match self.outcome {
            Outcome::Hit => "from the store",
            Outcome::Stale => "from the store, past its lifetime",
            Outcome::Revalidated => "from the store, as the origin confirmed",
            Outcome::Collapsed => "from another request's fetch",
            Outcome::Miss => "from the origin, and being stored",
            Outcome::Pass => "from the origin, and not stored",
            Outcome::Tunnel => "and a tunnel is opened",
            Outcome::Local | Outcome::Error => "from Tenure itself",
        };
        let why = self.not_stored().map(NotStored::meaning).or(self.reason.map(Reason::label));
        format!("{} {how}{}{}", status.as_str(), why.map_or("", |_| ": "), why.unwrap_or_default())
    }

    pub(super) fn cache_status(&self) -> CacheStatus {
        CacheStatus {
            hit: self.forward.is_none() && matches!(self.outcome, Outcome::Hit | Outcome::Stale),
            forward: self.forward,
            forward_status: self.origin_status,
            stored: self.is_new() && self.not_stored().is_none(),
            collapsed: self.outcome == Outcome::Collapsed,
            ttl: self.ttl.filter(|_| !self.is_new()),
            detail: self.reason.map(Reason::label),
        }
    }

    fn is_new(&self) -> bool {
        matches!(self.outcome, Outcome::Miss | Outcome::Revalidated)
    }
}
