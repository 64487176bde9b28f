//! The answers that routes give by themselves, before the store is looked at: a refusal, or a redirect.

use http::header::LOCATION;
use http::{Method, Response, StatusCode};

use super::Proxy;
use super::answer::body::Body;
use super::answer::{Reason, Reply};
use super::request::Ask;
use crate::semantics::fields::value;
use crate::support::failure::Cause;

impl Proxy {
    pub(super) fn answer_by_route(&self, ask: &Ask) -> Option<Reply> {
        // `purge_clients` says who may send these, and their senders follow no redirect.
        if self.is_purge(&ask.method) {
            return None;
        }
        let mut reply = if self.routes.allows(&ask.url, ask.visitor) {
            self.redirect(ask)?
        } else {
            Reply::failure(&Cause::ClientDenied.because(format_args!("this URL is not served to {}", ask.visitor)))
        };
        reply.report.url = Some(ask.url.clone());
        Some(reply)
    }

    fn redirect(&self, ask: &Ask) -> Option<Reply> {
        let route = &self.routes.all()[ask.routing.origins.filter(|_| ask.method != Method::CONNECT)?];
        let target = route.redirect(ask.target())?;
        let location = match &ask.dropped_query {
            Some(dropped) => [target.as_str(), if target.query().is_some() { "&" } else { "?" }, dropped].concat(),
            None => target.to_string(),
        };
        // RFC 9110 §15.4.2: after a 301, a client may turn a POST into a GET.
        let is_read = matches!(ask.method, Method::GET | Method::HEAD);
        let status = if is_read { StatusCode::MOVED_PERMANENTLY } else { StatusCode::PERMANENT_REDIRECT };
        let mut response = Response::new(Body::EMPTY);
        *response.status_mut() = status;
        response.headers_mut().insert(LOCATION, value(location));
        route.response_headers.apply_to_response(status, response.headers_mut());
        Some(Reply::local(response, Reason::Redirect))
    }
}
