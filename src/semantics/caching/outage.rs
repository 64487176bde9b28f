//! What counts as the origin's failing, for every rule that depends on it.

use std::time::Duration;

use http::header::{DATE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};

use crate::semantics::fields::{date, number};
use crate::support::failure::Cause;

/// An origin that takes this long to fail keeps its clients waiting as a silent one does.
pub(crate) const SLOW_FAILURE: Duration = Duration::from_secs(1);
/// An origin may name any time, and be well long before it.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outage {
    /// It said that it is in trouble (RFC 5861 §4), or the CDN in front of it did.
    Answered(StatusCode),
    /// It is well, but turns this client away for now (RFC 6585 §4). That says nothing of what others get.
    Throttled,
    /// No answer could be had from it, or its queue turned the request away.
    Unanswered(Cause),
    /// It may yet answer, but has kept requests waiting for too long.
    Silent,
}

impl Outage {
    pub fn of_status(status: StatusCode) -> Option<Self> {
        match status.as_u16() {
            429 => Some(Self::Throttled),
            500 | 502..=504 | 520..=530 => Some(Self::Answered(status)),
            _ => None,
        }
    }

    /// Whether `status` tells of the server's trouble, and not of one client's.
    pub fn is_server_error(status: StatusCode) -> bool {
        matches!(Self::of_status(status), Some(Self::Answered(_)))
    }

    /// The origin's own, if it answered.
    pub fn status(self) -> Option<StatusCode> {
        match self {
            Self::Answered(status) => Some(status),
            Self::Throttled => Some(StatusCode::TOO_MANY_REQUESTS),
            Self::Unanswered(_) | Self::Silent => None,
        }
    }

    pub fn of_cause(cause: Cause) -> Option<Self> {
        let is_shed = matches!(cause, Cause::QueueFull | Cause::QueueTimeout | Cause::Overload);
        (cause.is_origins() || is_shed).then_some(Self::Unanswered(cause))
    }

    /// Whether another of the route's origins is likely to do better. They run the same code, so not after a 500.
    pub fn is_of_one_server(self) -> bool {
        match self {
            Self::Answered(status) => status != StatusCode::INTERNAL_SERVER_ERROR,
            Self::Unanswered(cause) => cause.is_origins(),
            Self::Throttled => false,
            Self::Silent => true,
        }
    }
}

/// For how long an origin that has failed is left alone, if it asks for that (RFC 9110 §10.2.3).
pub fn pause(response: &HeaderMap) -> Option<Duration> {
    retry_after(response).map(|asked| asked.min(LONGEST_PAUSE))
}

/// The time that it asks for, with no bound.
pub fn retry_after(response: &HeaderMap) -> Option<Duration> {
    let until_date =
        || Some(date::field(response, RETRY_AFTER)?.millis_since(date::field(response, DATE)?) as u64 / 1000);
    let seconds = number(response.get(RETRY_AFTER)?.as_bytes()).or_else(until_date)?;
    (seconds > 0).then(|| Duration::from_secs(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn a_pause_is_given_in_seconds_or_by_a_date_and_is_bounded() {
        for (retry_after, seconds) in [
            ("30", Some(30)),
            ("99999999999999999999999", Some(60)),
            ("Thu, 01 Jan 2026 00:00:20 GMT", Some(20)),
            ("Wed, 31 Dec 2025 00:00:00 GMT", None),
            ("0", None),
            ("soon", None),
        ] {
            let response = fields(&format!("date: Thu, 01 Jan 2026 00:00:00 GMT\nretry-after: {retry_after}"));
            assert_eq!(pause(&response), seconds.map(Duration::from_secs), "{retry_after}");
        }
    }
}
