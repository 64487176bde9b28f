//! Requests that the store cannot answer: unsafe methods, uploads, upgrades and tunnels.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{CONTENT_LOCATION, MAX_FORWARDS};
use http::{Method, Response, StatusCode, Version};

use super::Proxy;
use super::answer::body::Body;
use super::answer::{ClientEnd, FarEnd, Reason, Served, Tunnel, present};
use super::forward::reach_of;
use super::request::Ask;
use super::storing::Head;
use crate::access::HostPattern;
use crate::routes::Route;
use crate::semantics::cache_status::Forward;
use crate::semantics::fields::number;
use crate::semantics::target::Url;
use crate::semantics::{NotStored, location, registry};
use crate::store::{Collapsing, Lookup};
use crate::support::failure::Failure;
use crate::support::request_body::RequestBody;
use crate::support::stream::Stream;
use crate::telemetry::Outcome;
use crate::upstream::{Answer, Outbound};

#[derive(Clone, Copy)]
pub(super) struct Bypass(pub Forward, pub NotStored);

/// Why the store is not even consulted.
pub(super) fn reason(ask: &Ask, route: &Route, has_body: bool, is_current: bool) -> Option<Bypass> {
    Some(match ask.method {
        Method::GET | Method::HEAD if ask.upgrade.is_some() => Bypass(Forward::Bypass, NotStored::Upgrade),
        // The body is not in the key, and the origin may act on it.
        Method::GET | Method::HEAD if has_body => Bypass(Forward::Bypass, NotStored::RequestBody),
        Method::GET | Method::HEAD if ask.demands.expects_date => Bypass(Forward::Request, NotStored::Precondition),
        Method::GET | Method::HEAD if ask.demands.has_foreign_range => Bypass(Forward::Request, NotStored::Partial),
        Method::GET | Method::HEAD if route.bypass || route.bypasses_query(&ask.url) => {
            Bypass(Forward::Bypass, NotStored::Rule)
        }
        Method::GET | Method::HEAD if ask.is_logged_in => Bypass(Forward::Bypass, NotStored::BypassCookie),
        Method::GET | Method::HEAD if !is_current => Bypass(Forward::Bypass, NotStored::OutOfTouch),
        Method::HEAD if is_only_for_the_origin(ask, route) => Bypass(Forward::Bypass, NotStored::Head),
        Method::GET | Method::HEAD => return None,
        _ => Bypass(Forward::Method, NotStored::Method),
    })
}

/// For a HEAD. A push skips a layer that is said to be there, so nothing may stand in for that.
fn is_only_for_the_origin(ask: &Ask, route: &Route) -> bool {
    route.name_in_registry(ask.target()).map_or(ask.authorising.is_some(), |name| name.kind == registry::Kind::Blob)
}

/// Why a request that could have been a hit leaves the store alone when it is not.
pub(super) fn reason_after_miss(ask: &Ask) -> Option<Bypass> {
    ask.demands.no_store.then_some(Bypass(Forward::Request, NotStored::RequestNoStore))
}

impl Proxy {
    pub(super) async fn pass(
        &self,
        ask: &Arc<Ask>,
        body: Option<RequestBody>,
        Bypass(why, not_stored): Bypass,
    ) -> Served {
        // RFC 9110 §7.6.2
        let hops_left = matches!(ask.method, Method::OPTIONS | Method::TRACE)
            .then(|| number(ask.headers.get(MAX_FORWARDS)?.as_bytes()))
            .flatten();
        if hops_left == Some(0) {
            return Served::new(Response::new(Body::EMPTY), Outcome::Local, Reason::MaxForwards);
        }
        let count_hop = |outbound: &mut Outbound| {
            if let Some(hops) = hops_left {
                outbound.headers.insert(MAX_FORWARDS, (hops - 1).into());
            }
        };
        let is_write = self.writes.is_write(ask);
        let is_download = body.is_none() && !matches!(not_stored, NotStored::Rule | NotStored::Partial) && !is_write;
        let outcome = match is_write {
            true => Box::pin(self.writes.forward(ask, body)).await,
            false => self.forwarder.forward(ask, body, count_hop).await,
        };
        let mut answer = match outcome {
            Ok(answer) => answer,
            Err(failure) => return Served::failure(&failure).forwarded(why),
        };
        if is_download {
            self.forwarder.make_resumable(ask, &mut answer);
        }
        if let Some(origin) = answer.upgraded.take() {
            answer.head.version = Version::HTTP_11;
            return tunnel(ask, Response::from_parts(answer.head, Body::EMPTY), FarEnd::Origin(origin));
        }
        if self.answers_later_gets(ask, &answer)
            && let Lookup::Absent { permit, .. } = self.services.store.lookup(&ask.query(), Collapsing::Alone, None)
        {
            return self.cache.adopt(ask, permit, answer, true).forwarded(why);
        }
        present::relay(ask, answer, not_stored, true).forwarded(why)
    }

    pub(super) async fn connect(&self, ask: &Ask) -> Served {
        // It is answered before any origin is asked, so what is stored can be had while that is away.
        if HostPattern::any(&self.intercept, ask.url.bare_host(), None) {
            return tunnel(ask, Response::new(Body::EMPTY), FarEnd::Intercepted(ask.url.clone()));
        }
        match self.dial(&ask.url, ask.client).await {
            Ok(origin) => tunnel(ask, Response::new(Body::EMPTY), FarEnd::Origin(origin)),
            Err(failure) => Served::failure(&failure).forwarded(Forward::Method),
        }
    }

    /// A raw connection on behalf of `client`.
    pub async fn dial(&self, to: &Url, client: IpAddr) -> Result<Stream, Failure> {
        self.forwarder.upstream.tunnel(to, reach_of(client)).await
    }

    /// RFC 9110 §9.3.3: the origin says that its answer to a POST is the resource itself, and for how long.
    fn answers_later_gets(&self, ask: &Ask, answer: &Answer) -> bool {
        let (head, route) = (&answer.head, ask.route(&self.routes));
        ask.method == Method::POST
            && !ask.is_logged_in
            && ask.authorising.is_none()
            && !route.bypass
            && !route.compares_guests
            && !route.is_keyed()
            && head.status == StatusCode::OK
            && !ask.demands.has_copy
            && location::resolve(&ask.url, &head.headers, CONTENT_LOCATION).as_ref() == Some(&ask.url)
            && self.storing.assess(ask, Head::of(answer)).is_ok_and(|storable| storable.explicit)
    }
}

fn tunnel(ask: &Ask, response: Response<Body>, far_end: FarEnd) -> Served {
    let why = if ask.method == Method::CONNECT { Forward::Method } else { Forward::Bypass };
    let mut served = Served::new(response, Outcome::Tunnel, Reason::Tunnel).forwarded(why);
    served.tunnel = ClientEnd::of(&ask.extensions).map(|client| Box::new(Tunnel { client, far_end }));
    served
}
