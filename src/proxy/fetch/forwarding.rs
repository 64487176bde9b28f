//! What changes in a request on its way to the origin, and in the answer on its way back.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, DATE, EXPECT, FORWARDED, HOST, TE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Uri, Version};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;
use smallvec::SmallVec;

use crate::access::{Network, is_loopback};
use crate::proxy::Proxy;
use crate::proxy::request::Inbound;
use crate::routes::OriginHost;
use crate::semantics::caching::recoding;
use crate::semantics::fields::{X_FORWARDED_FOR, X_FORWARDED_PROTO, append_member, date, split_at, value};
use crate::semantics::target::{Scheme, Url};
use crate::semantics::{hop_by_hop, location};
use crate::support::failure::{Cause, Failure};
use crate::telemetry::Count;
use crate::upstream::{Answer, InterimSink, Outbound, Reach};
use crate::window::UrlGroups;

const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const SURROGATE_CAPABILITY: HeaderName = HeaderName::from_static("surrogate-capability");

impl Proxy {
    /// Where a request may be sent, and on whose say.
    pub(in crate::proxy) fn destinations<'a>(&'a self, request: &'a Inbound) -> (&'a [Url], Reach) {
        match request.routing.origins {
            Some(route) => (&self.routes.all()[route].origins, Reach::Operator),
            None => (std::slice::from_ref(&request.url), reach_of(request.client)),
        }
    }

    /// Sends a request, as `adjust` leaves it, to the best of its origins that is in working order.
    pub(in crate::proxy) async fn forward(
        &self,
        request: &Inbound,
        mut body: Option<Incoming>,
        adjust: impl Fn(&mut Outbound),
    ) -> Result<Box<Answer>, Failure> {
        let (sites, reach) = self.destinations(request);
        let order: SmallVec<[_; 2]> = match request.routing.origins {
            Some(route) if sites.len() > 1 => self.upstream.best_first(route, &self.routes.all()[route]),
            _ => sites.iter().collect(),
        };
        let (had_body, mut order) = (body.is_some(), order.into_iter().peekable());
        while let Some(site) = order.next() {
            let compose = || {
                let mut outbound = self.outbound(request, site, reach)?;
                adjust(&mut outbound);
                Ok(outbound)
            };
            let outcome = self.upstream.send(site, &compose, &mut body).await;
            let (has_failed, is_unsent) = match &outcome {
                Ok(answer) => (matches!(answer.head.status.as_u16(), 502..=504), false),
                Err(failure) => {
                    (failure.cause.is_origins(), failure.cause.is_unconnected() && body.is_some() == had_body)
                }
            };
            if has_failed && sites.len() > 1 {
                self.upstream.mark_down(site);
            }
            if !(has_failed && order.peek().is_some() && (is_unsent || (request.method.is_idempotent() && !had_body))) {
                let mut answer = self.under_public_name(request, site, outcome?);
                if self.route(request).downloads.follow_redirects && request.method.is_safe() && !had_body {
                    answer = Box::pin(self.follow_redirects(request, site, compose, answer)).await;
                }
                return Ok(self.received(answer));
            }
            self.metrics.add(Count::Failovers, 1);
        }
        Err(Cause::NoRoute.because("the route has no origin"))
    }

    fn outbound(&self, request: &Inbound, site: &Url, reach: Reach) -> Result<Outbound, Failure> {
        let mut headers = HeaderMap::with_capacity(request.headers.len() + 8);
        headers.insert(HOST, value(self.host_for(request, site).to_owned()));
        for (name, value) in request.headers.iter().filter(|&(name, _)| name != HOST) {
            headers.append(name, value.clone());
        }
        request.restore_fields(&mut headers);
        self.add_own_name(request, &mut headers);
        if self.is_reverse {
            self.describe_client(request, &mut headers);
            if !request.method.is_safe() {
                recoding::restore_tags(&mut headers);
            }
        }
        // The client's own have gone already. This is for the fields that we add.
        let edits = &self.route(request).request_headers;
        edits.remove_from(&mut headers);
        edits.set_in(&mut headers);
        if let Some(protocol) = &request.upgrade {
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(UPGRADE, protocol.clone());
        } else if request.takes_trailers {
            headers.insert(CONNECTION, HeaderValue::from_static("te"));
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        // RFC 9110 §10.1.1
        if request.version == Version::HTTP_10 {
            headers.remove(EXPECT);
        }

        // These carry the letter case of the field names.
        let mut extensions = request.extensions.clone();
        extensions.remove::<OnUpgrade>();
        let target = if request.about_the_server { "*" } else { request.target() };
        Ok(Outbound {
            reach,
            method: request.method.clone(),
            target: Uri::try_from(target).map_err(|error| Cause::BadRequest.because(error))?,
            headers,
            extensions,
            url_groups: UrlGroups::of(request.url.as_str()),
            waiters: None,
            upload_sink: None,
            speculative: request.speculative,
            owner: (request.demands.has_authorization && authenticates_connection(&request.headers))
                .then_some(request.connection),
            interim: request
                .interim
                .clone()
                .map(|exchange| -> InterimSink { Arc::new(move |status, headers| exchange.send(status, headers)) }),
        })
    }

    /// So that a request which comes round again is known.
    pub(super) fn add_own_name(&self, request: &Inbound, headers: &mut HeaderMap) {
        if self.sends_via {
            self.pseudonym.add_to(headers, request.version);
        } else {
            self.pseudonym.add_to_cdn_loop(headers);
        }
    }

    /// Leaves an answer with end-to-end fields only.
    pub(super) fn received(&self, mut answer: Box<Answer>) -> Box<Answer> {
        let headers = &mut answer.head.headers;
        let protocol = answer.upgraded.as_ref().and_then(|_| headers.get(UPGRADE).cloned());
        hop_by_hop::strip(headers);
        if let Some(protocol) = protocol {
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(UPGRADE, protocol);
        }
        // The length that was framed is the one to state, however the origin spelled it.
        match answer.body.size_hint().exact() {
            Some(0) => {}
            Some(length) if headers.get_all(CONTENT_LENGTH).iter().eq([&itoa::Buffer::new().format(length)]) => {}
            Some(length) => drop(headers.insert(CONTENT_LENGTH, length.into())),
            None => drop(headers.remove(CONTENT_LENGTH)),
        }
        // RFC 9110 §6.6.1
        if date::field(headers, DATE).is_none() {
            headers.insert(DATE, date::format(answer.timing.received));
        }
        self.pseudonym.add_to(headers, answer.head.version);
        answer
    }

    /// Or a redirect would send the client past us, to a name that it may not even be able to reach.
    pub(super) fn under_public_name(&self, request: &Inbound, site: &Url, mut answer: Box<Answer>) -> Box<Answer> {
        if self.is_reverse {
            location::make_public(
                &mut answer.head,
                (site, self.host_for(request, site)),
                (&request.method, &request.url),
            );
        }
        answer
    }

    fn host_for<'a>(&'a self, request: &'a Inbound, site: &'a Url) -> &'a str {
        match &self.routes.all()[request.routing.origins.unwrap_or(request.routing.rules)].origin_host {
            _ if !self.is_reverse => request.url.authority(),
            OriginHost::Auto if site.scheme() == Scheme::Https => site.authority(),
            OriginHost::Auto | OriginHost::Client => request.url.authority(),
            OriginHost::Origin => site.authority(),
            OriginHost::Fixed(host) => host,
        }
    }

    /// Origins build links from these fields, and we store the result for everyone. So they are
    /// written from the cache key, and a client's own claims are dropped.
    fn describe_client(&self, request: &Inbound, headers: &mut HeaderMap) {
        if !Network::any(&self.trusted_proxies, request.client) {
            let is_claim = |name: &&HeaderName| {
                // CGI-style origins read `_` as `-`.
                let start = name.as_str().bytes().take(12).map(|byte| if byte == b'_' { b'-' } else { byte });
                *name == FORWARDED || (start.eq(*b"x-forwarded-") && *name != X_FORWARDED_FOR)
            };
            for name in request.headers.keys().filter(is_claim) {
                headers.remove(name);
            }
        }
        append_member(headers, X_FORWARDED_FOR, value(address_text(request.client)));
        headers.insert(X_FORWARDED_HOST, value(request.url.authority().to_owned()));
        headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(request.url.scheme().name()));
        append_member(headers, SURROGATE_CAPABILITY, HeaderValue::from_static("tenure=\"Surrogate/1.0\""));
    }
}

fn address_text(address: IpAddr) -> String {
    let IpAddr::V4(v4) = address else { return address.to_string() };
    // The usual case, at a fraction of the cost of `Display`.
    let mut text = String::with_capacity(16);
    v4.octets().into_iter().for_each(|octet| text.extend([itoa::Buffer::new().format(octet), "."]));
    text.pop();
    text
}

/// NTLM and Negotiate log the connection in, not the request (RFC 4559 §6).
fn authenticates_connection(request: &HeaderMap) -> bool {
    let mut schemes = request.get_all(AUTHORIZATION).into_iter().map(|value| split_at(value.as_bytes(), b' ').0);
    schemes.any(|scheme| scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate"))
}

pub(in crate::proxy) fn reach_of(client: IpAddr) -> Reach {
    if is_loopback(client) { Reach::LoopbackClient } else { Reach::RemoteClient }
}
