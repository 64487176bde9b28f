//! One try at getting the head of an answer over one connection, and what may be done if it fails.

use std::error::Error;
use std::pin::Pin;
use std::time::Duration;

use h2::Reason;
use http::Response;

use super::upload::Progress;
use crate::support::failure::{Cause, Failure, root_cause};
use crate::upstream::{Upstream, timed_out};
use crate::window::UrlGroups;

type Outcome<B> = Result<Response<B>, (AttemptError, Failure)>;

/// Why an attempt brought no answer.
pub(in crate::upstream) enum AttemptError {
    /// Nothing was sent, so any request may be tried again.
    Unsent,
    /// An HTTP/2 origin turned the stream away before acting on it (RFC 9113 §8.7).
    Refused,
    /// It did so because it wants this request over HTTP/1.1.
    WantsHttp1,
    /// The connection ended without an answer.
    Dropped,
    Final,
}

impl AttemptError {
    pub fn of_http2(error: h2::Error) -> (Self, Failure) {
        let kind = match error.reason().filter(|_| error.is_remote()) {
            Some(Reason::HTTP_1_1_REQUIRED) => Self::WantsHttp1,
            Some(Reason::REFUSED_STREAM) => Self::Refused,
            // h2 gives this error only to the streams after the last that the GOAWAY names.
            Some(_) if error.is_go_away() => Self::Refused,
            _ => Self::Dropped,
        };
        (kind, closed(&error))
    }
}

impl Upstream {
    /// Gives up on `answer` once the origin has been silent for `limit`.
    pub(super) async fn await_head<B>(
        &self,
        mut answer: Pin<&mut impl Future<Output = Outcome<B>>>,
        (url_groups, limit): (UrlGroups, Duration),
        upload: Option<&Progress>,
    ) -> Outcome<B> {
        let lease = self.window.lease;
        // The window must learn of a long poll before its lease is given to the next one.
        let mut time_limit = if upload.is_none() { limit.min(lease - lease / 10) } else { limit };
        let mut silence = Duration::ZERO;
        loop {
            if let Ok(outcome) = tokio::time::timeout(time_limit, &mut answer).await {
                return outcome;
            }
            // An upload that is moving keeps the origin's time from running out.
            silence = upload.map_or(silence + time_limit, Progress::origins_silence);
            if silence >= limit {
                return Err((
                    AttemptError::Final,
                    timed_out(Cause::ResponseTimeout, "waiting for the origin's answer", limit),
                ));
            }
            if upload.is_none() {
                self.fetch_times.record(url_groups, 2 * lease);
            }
            time_limit = limit - silence;
        }
    }
}

pub(in crate::upstream) fn closed(error: &(dyn Error + 'static)) -> Failure {
    Cause::ConnectionClosed.because(format_args!("the origin closed the connection: {}", root_cause(error)))
}
