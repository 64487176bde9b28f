//! A request for an origin, and its spelling in each version of HTTP.

use std::mem::take;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, HOST, PROXY_AUTHORIZATION, TE, TRANSFER_ENCODING, UPGRADE, USER_AGENT,
};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri, Version};
use hyper::body::Body;

use super::upload::{Upload, UploadSink};
use crate::config::Parent;
use crate::semantics::fields::letter_case::LetterCase;
use crate::semantics::target::Url;
use crate::support::failure::{Cause, Failure};
use crate::support::waiters::Waiters;
use crate::telemetry::Story;
use crate::upstream::connection::Reach;
use crate::window::{Sender, UrlGroups};

/// A client's connection, which is told of each 1xx answer other than 100 and 101.
pub(crate) trait InterimSink: Send + Sync {
    fn send(&self, request: u64, status: StatusCode, headers: &HeaderMap);
}

pub(crate) struct Outbound {
    pub reach: Reach,
    pub method: Method,
    /// A path and query, or `*`.
    pub target: Uri,
    /// They include `Host`.
    pub headers: HeaderMap,
    pub letter_case: LetterCase,
    pub url_groups: UrlGroups,
    /// The client whose share of a busy origin it counts towards.
    pub visitor: Option<IpAddr>,
    /// The clients that wait for the answer, if they can be other than the one that asks.
    pub waiters: Option<Arc<Waiters>>,
    /// With the number by which that knows this request.
    pub interim: Option<(Arc<dyn InterimSink>, u64)>,
    pub upload_sink: Option<UploadSink>,
    /// Names the client's connection, if the request authenticates the connection that it is sent on.
    pub owner: Option<u64>,
    /// Names the client's connection, whose requests may share an HTTP/2 connection to the origin. With `None` it
    /// has a TCP connection to itself.
    pub affinity: Option<u64>,
    /// Nobody has asked for it yet, so it fails rather than wait for a slot.
    pub speculative: bool,
    /// In place of the `origin_timeout` setting.
    pub time_limit: Option<Duration>,
    pub story: Option<Arc<Story>>,
}

impl Outbound {
    pub(super) fn sender(&self) -> Sender {
        let agent = self.headers.get(USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
        self.visitor.map(|address| Sender::new(address, agent)).unwrap_or_default()
    }

    /// Only HTTP/1 connections pass a `100 Continue` on.
    pub(in crate::upstream) fn needs_http1(&self) -> bool {
        self.owner.is_some() || self.headers.contains_key(UPGRADE) || self.headers.contains_key(EXPECT)
    }

    /// Moves the target and the fields out. `parent` is the proxy that is to relay it to `site`.
    pub(super) fn take_request(
        &mut self,
        site: &Url,
        parent: Option<&Parent>,
        http2: bool,
        upload: Upload,
    ) -> Result<Request<Upload>, Failure> {
        let (mut headers, mut target) = (take(&mut self.headers), take(&mut self.target));
        if http2 || parent.is_some() {
            let host = if http2 { headers.remove(HOST) } else { None };
            let authority = host.as_ref().map_or(site.authority().as_bytes(), HeaderValue::as_bytes);
            let uri = Uri::builder().scheme(site.scheme().name()).authority(authority);
            target =
                uri.path_and_query(target.to_string()).build().map_err(|error| Cause::BadRequest.because(error))?;
        }
        if let Some(credentials) = parent.and_then(|parent| parent.credentials.clone()) {
            headers.insert(PROXY_AUTHORIZATION, credentials);
        }
        if http2 {
            // RFC 9113 §8.2.2. A route may have set any of these.
            for name in [CONNECTION.as_str(), TRANSFER_ENCODING.as_str(), "keep-alive", "proxy-connection"] {
                headers.remove(name);
            }
            if headers.get(TE).is_some_and(|codings| codings != "trailers") {
                headers.remove(TE);
            }
            if let Some(length @ 1..) = upload.size_hint().exact() {
                headers.entry(CONTENT_LENGTH).or_insert(length.into());
            }
        }
        // RFC 9110 §8.6. An HTTP/2 client need not state it, but HTTP/1 origins answer 411 without it.
        if upload.size_hint().exact() == Some(0) && matches!(self.method, Method::POST | Method::PUT | Method::PATCH) {
            headers.entry(CONTENT_LENGTH).or_insert(HeaderValue::from_static("0"));
        }

        let mut request = Request::new(upload);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = target;
        *request.version_mut() = if http2 { Version::HTTP_2 } else { Version::HTTP_11 };
        *request.headers_mut() = headers;
        Ok(request)
    }
}
