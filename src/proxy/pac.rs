//! `/proxy.pac`, by which browsers configure themselves to use a forward proxy.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderValue, Request, Response};

use super::answer::body::Body;
use super::answer::{Reason, Reply};
use super::{Client, Proxy};
use crate::semantics::target::{Scheme, Url};

impl Proxy {
    /// `None` unless the request is for that file. It names the proxy as the browser did.
    pub fn auto_config<B>(&self, client: &Client, request: &Request<B>) -> Option<Reply> {
        let is_for_us = !self.is_reverse && client.intercepted.is_none() && request.uri().path() == "/proxy.pac";
        let host = request
            .headers()
            .get(HOST)
            .filter(|_| is_for_us && request.uri().authority().is_none() && request.method().is_safe())?;
        // No character that a host may have can end a JavaScript string.
        let us = Url::new(client.scheme, host.to_str().ok()?, "/")?;
        let kind = if client.scheme == Scheme::Https { "HTTPS" } else { "PROXY" };
        let script =
            format!("function FindProxyForURL(url, host) {{\n  return \"{kind} {}:{}\";\n}}\n", us.host(), us.port());
        let mut response = Response::new(Body::Text(Bytes::from(script)));
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-ns-proxy-autoconfig"));
        Some(Reply::local(response, Reason::AutoConfig))
    }
}
