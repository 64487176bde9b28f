//! The answers that routes give by themselves, before the store is looked at: a refusal, a redirect or a page.

use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, RETRY_AFTER};
use http::{HeaderValue, Method, Response, StatusCode};

use super::Proxy;
use super::answer::body::Body;
use super::answer::{Reason, Reply};
use super::request::Ask;
use crate::access::as_one_client;
use crate::routes::{FixedAnswer, Route};
use crate::semantics::fields::value;
use crate::support::failure::Cause;
use crate::support::request_body::{self, RequestBody};

/// So that crawlers come back, and do not take a page that says "closed" for the site's content.
const CLOSED_FOR_SECONDS: u32 = 60;

impl Proxy {
    /// If the request is to go on, its `body` is left bounded by its route's limit.
    pub(super) fn answer_by_route(&self, ask: &Ask, body: &mut Option<RequestBody>, uptime: Duration) -> Option<Reply> {
        // `purge_clients` says who may send these, and their senders follow no redirect.
        if self.is_purge(&ask.method) {
            return None;
        }
        if !self.routes.allows(&ask.url, ask.visitor) {
            let failure = Cause::ClientDenied.because(format_args!("this URL is not served to {}", ask.visitor));
            return Some(self.refuse(ask, &failure));
        }
        if let Some(most) = body.as_ref().and_then(|_| self.routes.largest_body(&ask.url)) {
            match request_body::at_most(most, body.take()?) {
                Ok(bounded) => *body = Some(bounded),
                Err(failure) => return Some(self.refuse(ask, &failure)),
            }
        }
        if self.routes.limits_rates()
            && let Err(early) = self.count_towards_rates(ask, uptime)
        {
            let seconds = early.as_secs_f64().ceil() as u64;
            let mut reply = self.refuse(ask, &Cause::RateLimited.because(format_args!("try again in {seconds} s")));
            reply.response.headers_mut().insert(RETRY_AFTER, seconds.into());
            return Some(reply);
        }
        self.answer_in_place_of_origin(ask)
    }

    /// The error says how long the client must wait. A refused request does not count.
    fn count_towards_rates(&self, ask: &Ask, now: Duration) -> Result<(), Duration> {
        self.routes.rate_limits(&ask.url).try_for_each(|(route, rate)| {
            // A route's position would not outlast a reload.
            let key = (as_one_client(ask.visitor), rate, &route.hosts, &route.paths);
            self.services.rates.update(key, |full| rate.take(full.unwrap_or_default(), now).map(|full| (full, full)))
        })
    }

    fn answer_in_place_of_origin(&self, ask: &Ask) -> Option<Reply> {
        let route = &self.routes.all()[ask.routing.origins.filter(|_| ask.method != Method::CONNECT)?];
        let (mut response, reason) = match &route.respond {
            Some(answer) => (respond(answer), Reason::Respond),
            None => (redirect(route, ask)?, Reason::Redirect),
        };
        route.response_headers.apply_to_response(response.status(), response.headers_mut());
        let mut reply = Reply::local(response, reason);
        reply.report.url = Some(ask.url.clone());
        Some(reply)
    }
}

fn respond(FixedAnswer { status, page }: &FixedAnswer) -> Response<Body> {
    let mut response = Response::new(page.as_ref().map_or(Body::EMPTY, |page| Body::Text(page.content.clone())));
    *response.status_mut() = *status;
    let headers = response.headers_mut();
    headers.extend(page.as_ref().map(|page| (CONTENT_TYPE, value(page.content_type.clone()))));
    if !status.is_success() {
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    if *status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, CLOSED_FOR_SECONDS.into());
    }
    response
}

fn redirect(route: &Route, ask: &Ask) -> Option<Response<Body>> {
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
    Some(response)
}
