//! The files by which clients set themselves up to use a forward proxy: `/proxy.pac` and `/ca.pem`.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderValue, Request, Response, StatusCode};

use super::answer::body::Body;
use super::answer::{Reason, Reply};
use super::{Client, Proxy};
use crate::semantics::target::{Scheme, Url};

const NO_CA: Bytes = Bytes::from_static(b"This proxy intercepts no host, so it has no CA to trust.\n");

impl Proxy {
    /// `None` unless the request is for one of those files. `ca` is the certificate in PEM.
    pub fn auto_config<B>(&self, client: &Client, request: &Request<B>, ca: Option<&Bytes>) -> Option<Reply> {
        let is_for_us = !self.is_reverse && client.intercepted.is_none() && request.uri().authority().is_none();
        if !is_for_us || !request.method().is_safe() {
            return None;
        }
        let (status, media_type, text) = match (request.uri().path(), ca) {
            ("/proxy.pac", _) => (StatusCode::OK, "application/x-ns-proxy-autoconfig", script(client, request)?),
            ("/ca.pem", Some(ca)) => (StatusCode::OK, "application/x-pem-file", ca.clone()),
            ("/ca.pem", None) => (StatusCode::NOT_FOUND, "text/plain", NO_CA),
            _ => return None,
        };
        let mut response = Response::new(Body::Text(text));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
        Some(Reply::local(response, Reason::AutoConfig))
    }
}

/// It names the proxy as the browser did.
fn script<B>(client: &Client, request: &Request<B>) -> Option<Bytes> {
    // No character that a host may have can end a JavaScript string.
    let us = Url::new(client.scheme, request.headers().get(HOST)?.to_str().ok()?, "/")?;
    let kind = if client.scheme == Scheme::Https { "HTTPS" } else { "PROXY" };
    Some(
        format!("function FindProxyForURL(url, host) {{\n  return \"{kind} {}:{}\";\n}}\n", us.host(), us.port())
            .into(),
    )
}
