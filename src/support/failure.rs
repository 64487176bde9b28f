//! The ways in which one request can fail. The proxy turns each into an answer in one place.

use std::fmt;
use std::sync::Arc;

use http::StatusCode;

use super::labels::labels;

labels! {
    pub(crate) enum Cause {
        BadRequest = "bad-request",
        RequestTimeout = "request-timeout",
        TooManyFields = "too-many-fields",
        BodyTooLarge = "body-too-large",
        RateLimited = "rate-limited",
        MethodNotAllowed = "method-not-allowed",
        ExpectationFailed = "expectation-failed",
        UnsupportedCoding = "unsupported-coding",
        ClientDenied = "client-denied",
        DestinationDenied = "destination-denied",
        CredentialsNeeded = "credentials-needed",
        Loop = "loop",
        NoRoute = "no-route",
        Misdirected = "misdirected",
        NotCached = "not-cached",
        TooManyConnections = "too-many-connections",
        QueueFull = "queue-full",
        QueueTimeout = "queue-timeout",
        Overload = "overload",
        Deserted = "deserted",
        Disk = "disk",
        Dns = "dns",
        ConnectionRefused = "connection-refused",
        Unreachable = "unreachable",
        ConnectTimeout = "connect-timeout",
        Tls = "tls",
        Parent = "parent",
        ResponseTimeout = "response-timeout",
        ConnectionClosed = "connection-closed",
        BadResponse = "bad-response",
        Stopping = "stopping",
    }
}

impl Cause {
    pub fn status(self) -> StatusCode {
        use Cause::*;
        match self {
            BadRequest => StatusCode::BAD_REQUEST,
            RequestTimeout => StatusCode::REQUEST_TIMEOUT,
            TooManyFields => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            RateLimited => StatusCode::TOO_MANY_REQUESTS,
            MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            ExpectationFailed => StatusCode::EXPECTATION_FAILED,
            UnsupportedCoding => StatusCode::NOT_IMPLEMENTED,
            ClientDenied | DestinationDenied => StatusCode::FORBIDDEN,
            CredentialsNeeded => StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            Loop => StatusCode::LOOP_DETECTED,
            NoRoute => StatusCode::NOT_FOUND,
            Misdirected => StatusCode::MISDIRECTED_REQUEST,
            Disk => StatusCode::INTERNAL_SERVER_ERROR,
            TooManyConnections | QueueFull | QueueTimeout | Overload | Deserted | Stopping => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            NotCached | ConnectTimeout | ResponseTimeout => StatusCode::GATEWAY_TIMEOUT,
            Dns | ConnectionRefused | Unreachable | Tls | Parent | ConnectionClosed | BadResponse => {
                StatusCode::BAD_GATEWAY
            }
        }
    }

    /// Whether the origin, or the way to it, is at fault.
    pub fn is_origins(self) -> bool {
        self != Self::NotCached && matches!(self.status(), StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT)
    }

    /// Whether no connection was made, so that nothing was sent.
    pub fn is_unconnected(self) -> bool {
        matches!(self, Self::Dns | Self::ConnectionRefused | Self::Unreachable | Self::ConnectTimeout | Self::Tls)
    }

    /// `message` is shown to the client, so it must hold no secret.
    pub fn because(self, message: impl fmt::Display) -> Failure {
        Failure { cause: self, message: message.to_string().into() }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Failure {
    pub cause: Cause,
    message: Arc<str>,
}

impl Failure {
    pub fn given_up() -> Self {
        Cause::ConnectionClosed.because("the fetch was given up")
    }

    pub fn changed() -> Self {
        Cause::BadResponse.because("the file changed at the origin while it was being sent")
    }

    pub fn unreadable() -> Self {
        Cause::NotCached.because("the stored answer can no longer be read")
    }
}

/// The innermost source of an error, which is the one that says what happened.
pub(crate) fn root_cause<'a>(error: &'a (dyn std::error::Error + 'static)) -> &'a (dyn std::error::Error + 'static) {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error)
}
