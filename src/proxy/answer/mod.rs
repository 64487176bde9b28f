//! What the proxy hands back to the server, and the one place where failures become answers.

pub(super) mod body;
mod case_map;
mod client_end;
mod coding;
pub(super) mod digest;
mod multipart;
pub(super) mod present;
mod report;

use bytes::Bytes;
use futures_util::future::{BoxFuture, Either, Ready, ready};
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, PROXY_AUTHENTICATE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};

use self::body::Body;
pub(crate) use self::client_end::ClientEnd;
pub(crate) use self::report::{Reason, Report};
use crate::semantics::Outage;
use crate::semantics::cache_status::Forward;
use crate::semantics::target::Url;
use crate::store::{Description, RunReader};
use crate::support::failure::{Cause, Failure};
use crate::support::stream::Stream;
use crate::telemetry::Outcome;

/// An answer on its way through the proxy. Until it is [rendered](Self::render), its report may change.
pub(super) struct Served {
    pub response: Response<Body>,
    pub report: Report,
    pub tunnel: Option<Box<Tunnel>>,
    pub outline: Option<Box<Outlined>>,
}

/// Goes with a response whose body is held in parts, and has yet to be supplied.
pub(super) struct Outlined {
    pub description: Description,
    /// The answer to this very request, if that is being stored.
    pub run: Option<RunReader>,
}

pub(crate) struct Reply {
    pub response: Response<Body>,
    pub report: Report,
    /// Starts once the response has been sent.
    pub tunnel: Option<Box<Tunnel>>,
}

/// A hit is ready at once. Anything else is boxed, so that a hit does not carry the state of a miss.
pub(crate) type Replying = Either<Ready<Reply>, BoxFuture<'static, Reply>>;

pub(crate) struct Tunnel {
    pub client: ClientEnd,
    pub far_end: FarEnd,
}

pub(crate) enum FarEnd {
    Origin(Stream),
    /// The server is to stand in for this site.
    Intercepted(Url),
}

impl Reply {
    /// An answer of the proxy's own.
    pub fn local(response: Response<Body>, reason: Reason) -> Self {
        Served::new(response, Outcome::Local, reason).render()
    }

    pub fn failure(failure: &Failure) -> Self {
        Served::failure(failure).render()
    }

    pub fn at_once(self) -> Replying {
        Either::Left(ready(self))
    }
}

impl Served {
    pub fn new(response: Response<Body>, outcome: Outcome, reason: Reason) -> Self {
        Self { response, report: Report::new(outcome, Some(reason)), tunnel: None, outline: None }
    }

    pub fn forwarded(mut self, why: Forward) -> Self {
        self.report.forward = Some(why);
        self
    }

    /// Set if it tells the client that the origin has failed.
    pub fn outage(&self) -> Option<Outage> {
        match self.report.failed() {
            Some(cause) => Outage::of_cause(cause),
            None => Outage::of_status(self.response.status()),
        }
    }

    pub fn render(self) -> Reply {
        let Self { mut response, report, tunnel, .. } = self;
        report.cache_status().append_to(response.headers_mut());
        Reply { response, report, tunnel }
    }

    /// A plain-text answer that names the cause.
    pub fn failure(failure: &Failure) -> Self {
        let status = failure.cause.status();
        let mut response = Response::new(Body::Text(Bytes::from(format!("{status}: {failure}\n"))));
        *response.status_mut() = status;
        let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(CONTENT_TYPE, "text/plain; charset=utf-8");
        set(X_CONTENT_TYPE_OPTIONS, "nosniff");
        set(CACHE_CONTROL, "no-store");
        match failure.cause {
            Cause::CredentialsNeeded => set(PROXY_AUTHENTICATE, "Basic realm=\"Tenure\", charset=\"UTF-8\""),
            Cause::MethodNotAllowed => set(ALLOW, "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"),
            _ if status == StatusCode::SERVICE_UNAVAILABLE => set(RETRY_AFTER, "1"),
            _ => None,
        };
        Self::new(response, Outcome::Error, Reason::Failed(failure.cause))
    }
}
