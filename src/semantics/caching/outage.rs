//! What counts as the origin's failing, for every rule that depends on it.

use http::StatusCode;

use crate::support::failure::Cause;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Outage {
    /// It said that it is in trouble (RFC 5861 §4).
    Answered(StatusCode),
    /// No answer could be had from it, or its queue turned the request away.
    Unanswered(Cause),
    /// It may yet answer, but has kept requests waiting for too long.
    Silent,
}

impl Outage {
    pub fn of_status(status: StatusCode) -> Option<Self> {
        matches!(status.as_u16(), 500 | 502..=504).then_some(Self::Answered(status))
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
            Self::Silent => true,
        }
    }
}
