//! What changes in a request on its way to the origin, and in the answer on its way back. It knows nothing of
//! the store.

mod peers;
mod redirect;
pub(super) mod resume;

use std::net::IpAddr;
use std::sync::Arc;

use arrayvec::ArrayString;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, DATE, EXPECT, FORWARDED, HOST, RANGE, TE, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Uri, Version};
use hyper::body::Body as _;
use smallvec::SmallVec;

use super::interim::Exchange;
use super::request::Ask;
use super::via::Pseudonym;
use crate::access::{Network, is_loopback};
use crate::config::Settings;
use crate::routes::{OriginHost, Routes};
use crate::semantics::caching::{recoding, redirected};
use crate::semantics::fields::{X_FORWARDED_FOR, X_FORWARDED_PROTO, append_member, date, split_at, value};
use crate::semantics::target::{Scheme, Url};
use crate::semantics::{Outage, hop_by_hop, location, registry, webdav};
use crate::support::failure::{Cause, Failure};
use crate::support::request_body::RequestBody;
use crate::telemetry::{Count, Metrics};
use crate::upstream::{Answer, Outbound, Reach, RetryBudget, Silence, Upstream};
use crate::window::UrlGroups;

const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const SURROGATE_CAPABILITY: HeaderName = HeaderName::from_static("surrogate-capability");

pub(super) struct Forwarder {
    pub upstream: Arc<Upstream>,
    routes: Arc<Routes>,
    /// One for each route.
    retries: Vec<RetryBudget>,
    pseudonym: Pseudonym,
    is_reverse: bool,
    sends_via: bool,
    resumes: bool,
    trusted_proxies: Vec<Network>,
    metrics: Arc<Metrics>,
}

impl Forwarder {
    pub fn new(
        settings: &Settings,
        routes: Arc<Routes>,
        upstream: Arc<Upstream>,
        pseudonym: Pseudonym,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            upstream,
            retries: routes.all().iter().map(|_| RetryBudget::default()).collect(),
            routes,
            pseudonym,
            is_reverse: settings.is_reverse(),
            sends_via: settings.origin_via || !settings.is_reverse(),
            resumes: settings.resume,
            trusted_proxies: settings.trusted_proxies.clone(),
            metrics,
        }
    }

    /// The least silence of the origins that a request may be sent to.
    pub fn silence(&self, ask: &Ask) -> Silence {
        let (sites, url_groups) = (self.destinations(ask).0, UrlGroups::of(ask.url.as_str()));
        sites.iter().map(|site| self.upstream.silence(site, url_groups)).min().unwrap_or(Silence::None)
    }

    /// Gives a request that has joined another's fetch its number in the origin's window.
    pub fn count_follower(&self, ask: &Ask) {
        self.upstream.count_follower(self.destinations(ask).0.first());
    }

    /// Where a request may be sent, and on whose say.
    pub fn destinations<'a>(&'a self, ask: &'a Ask) -> (&'a [Url], Reach) {
        match ask.routing.origins {
            // It is closed to Tenure's own requests too.
            Some(route) if self.routes.all()[route].respond.is_some() => (&[], Reach::Operator),
            Some(route) => (&self.routes.all()[route].origins, Reach::Operator),
            None => (std::slice::from_ref(&ask.url), reach_of(ask.client)),
        }
    }

    /// Sends a request, as `adjust` leaves it, to the best of its origins that is in working order.
    pub async fn forward(
        &self,
        ask: &Ask,
        mut body: Option<RequestBody>,
        adjust: impl Fn(&mut Outbound),
    ) -> Result<Box<Answer>, Failure> {
        let (sites, reach) = self.destinations(ask);
        let several = ask.routing.origins.filter(|_| sites.len() > 1);
        let order: SmallVec<[_; 2]> = match several {
            Some(route) => self.upstream.best_first(route, &self.routes.all()[route]),
            None => sites.iter().collect(),
        };
        let budget = several.map(|route| &self.retries[route]).inspect(|budget| budget.note_request());
        let (had_body, mut order, mut timeouts) = (body.is_some(), order.into_iter().peekable(), 0);
        let route = ask.route(&self.routes);
        let follows_redirects = route.downloads.follow_redirects;
        while let Some(site) = order.next() {
            let compose = || {
                let mut outbound = self.outbound(ask, site, reach)?;
                adjust(&mut outbound);
                if follows_redirects {
                    redirected::drop_foreign_date(&mut outbound.headers);
                }
                Ok(outbound)
            };
            let outcome = self.upstream.send(site, &compose, &mut body).await;
            let (outage, is_unsent) = match &outcome {
                Ok(answer) => (Outage::of_status(answer.head.status), false),
                Err(failure) => {
                    (Outage::of_cause(failure.cause), failure.cause.is_unconnected() && body.is_some() == had_body)
                }
            };
            let (has_failed, is_safe) =
                (outage.is_some_and(Outage::is_of_one_server), ask.method.is_safe() && !had_body);
            if several.is_some() && outage.is_some() {
                self.upstream.count_as_busier(site);
                has_failed.then(|| self.upstream.mark_down(site));
            }
            // One that times out twice is slow in itself, and one that is failing too needs no more work.
            let has_timed_out = outage == Some(Outage::Unanswered(Cause::ResponseTimeout));
            timeouts += u32::from(has_timed_out);
            let may_run_again = |next| {
                let is_next_down = self.upstream.is_down(next);
                let is_hopeless = has_timed_out && (timeouts > 1 || is_next_down);
                // One that is well takes over all that another has dropped.
                let may_overload = has_timed_out || is_next_down;
                is_safe && !is_hopeless && (!may_overload || budget.is_some_and(RetryBudget::take_retry))
            };
            if !(has_failed && order.peek().is_some_and(|next| is_unsent || may_run_again(next))) {
                let mut answer = self.under_public_name(ask, site, outcome?);
                if follows_redirects && is_safe {
                    answer = Box::pin(self.follow_redirects(ask, site, compose, answer)).await;
                }
                if answer.head.status == StatusCode::OK
                    && route.name_in_registry(ask.target()).is_some_and(|name| name.kind != registry::Kind::Blob)
                {
                    registry::tag_by_digest(&mut answer.head.headers);
                }
                return Ok(self.received(answer));
            }
            self.metrics.add(Count::Failovers, 1);
        }
        Err(Cause::NoRoute.because("the route has no origin"))
    }

    fn outbound(&self, ask: &Ask, site: &Url, reach: Reach) -> Result<Outbound, Failure> {
        let mut headers = HeaderMap::with_capacity(ask.headers.len() + 8);
        headers.insert(HOST, host_value(ask, self.host_for(ask, site)));
        for (name, value) in ask.headers.iter().filter(|&(name, _)| name != HOST) {
            headers.append(name, value.clone());
        }
        ask.restore_fields(&mut headers);
        self.add_own_name(ask, &mut headers);
        if self.is_reverse {
            self.describe_client(ask, &mut headers);
            let as_asked = || Url::new(site.scheme(), self.host_for(ask, site), "/");
            webdav::move_destination_to(as_asked, &ask.method, &ask.url, &mut headers);
            if ask.demands.expects_tag || !ask.method.is_safe() {
                // Its range counts the bytes of a copy that the origin does not have.
                if ask.is_ranged() && recoding::named(&headers).is_some() && !ask.signs_range() {
                    headers.remove(RANGE);
                }
                recoding::restore_tags(&mut headers, !ask.method.is_safe());
            }
        }
        // The client's own have gone already. This is for the fields that we add.
        let edits = &ask.route(&self.routes).request_headers;
        edits.remove_from(&mut headers);
        edits.set_in(&mut headers);
        if let Some(protocol) = &ask.upgrade {
            headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
            headers.insert(UPGRADE, protocol.clone());
        } else if ask.takes_trailers {
            headers.insert(CONNECTION, HeaderValue::from_static("te"));
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
        // RFC 9110 §10.1.1. It would be sent over HTTP/1.1, which an origin marked for HTTP/2 need not speak.
        if ask.version == Version::HTTP_10 || site.is_h2c() {
            headers.remove(EXPECT);
        }

        let target = if ask.about_the_server { "*" } else { ask.target().path_and_query() };
        Ok(Outbound {
            reach,
            method: ask.method.clone(),
            target: Uri::try_from(target).map_err(|error| Cause::BadRequest.because(error))?,
            headers,
            letter_case: ask.extensions.get().cloned().unwrap_or_default(),
            url_groups: UrlGroups::of(ask.url.as_str()),
            visitor: Some(ask.visitor),
            waiters: None,
            upload_sink: None,
            speculative: ask.purpose.is_speculative(),
            story: ask.story.clone(),
            time_limit: self.routes.origin_timeout(&ask.url),
            owner: (ask.demands.has_authorization && authenticates_connection(&ask.headers)).then_some(ask.connection),
            affinity: Some(ask.connection),
            interim: ask.interim.as_ref().map(Exchange::sink),
        })
    }

    /// So that a request which comes round again is known.
    fn add_own_name(&self, ask: &Ask, headers: &mut HeaderMap) {
        if self.sends_via {
            self.pseudonym.add_to(headers, ask.version);
        } else {
            self.pseudonym.add_to_cdn_loop(headers);
        }
    }

    /// Leaves an answer with end-to-end fields only.
    fn received(&self, mut answer: Box<Answer>) -> Box<Answer> {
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
            headers.insert(DATE, date::format(answer.timing.date()));
        }
        self.pseudonym.add_to(headers, answer.head.version);
        answer
    }

    /// Or a redirect would send the client past us, to a name that it may not even be able to reach.
    fn under_public_name(&self, ask: &Ask, site: &Url, mut answer: Box<Answer>) -> Box<Answer> {
        if self.is_reverse {
            location::make_public(&mut answer.head, (site, self.host_for(ask, site)), (&ask.method, &ask.url));
        }
        answer
    }

    fn host_for<'a>(&'a self, ask: &'a Ask, site: &'a Url) -> &'a str {
        match &self.routes.all()[ask.routing.origins.unwrap_or(ask.routing.rules)].origin_host {
            _ if !self.is_reverse => ask.url.authority(),
            OriginHost::Auto if site.scheme() == Scheme::Https => site.authority(),
            OriginHost::Auto | OriginHost::Client => ask.url.authority(),
            OriginHost::Origin => site.authority(),
            OriginHost::Fixed(host) => host,
        }
    }

    /// Origins build links from these fields, and we store the result for everyone. So they are
    /// written from the cache key, and a client's own claims are dropped.
    fn describe_client(&self, ask: &Ask, headers: &mut HeaderMap) {
        if !Network::any(&self.trusted_proxies, ask.client) {
            let is_claim = |name: &&HeaderName| {
                // CGI-style origins read `_` as `-`.
                let start = name.as_str().bytes().take(12).map(|byte| if byte == b'_' { b'-' } else { byte });
                *name == FORWARDED || (start.eq(*b"x-forwarded-") && *name != X_FORWARDED_FOR)
            };
            for name in ask.headers.keys().filter(is_claim) {
                headers.remove(name);
            }
        }
        append_member(headers, X_FORWARDED_FOR, address_value(ask.client));
        headers.insert(X_FORWARDED_HOST, host_value(ask, ask.url.authority()));
        headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(ask.url.scheme().name()));
        append_member(headers, SURROGATE_CAPABILITY, HeaderValue::from_static("tenure=\"Surrogate/1.0\""));
    }
}

/// The client has usually sent the same, which spares a copy.
fn host_value(ask: &Ask, host: &str) -> HeaderValue {
    ask.headers.get(HOST).filter(|&sent| sent == host).cloned().unwrap_or_else(|| value(host.to_owned()))
}

fn address_value(address: IpAddr) -> HeaderValue {
    let IpAddr::V4(v4) = address else { return value(address.to_string()) };
    // The usual case, at a fraction of the cost of `Display`.
    let mut text = ArrayString::<16>::new();
    for octet in v4.octets() {
        text.push_str(itoa::Buffer::new().format(octet));
        text.push('.');
    }
    value(Bytes::copy_from_slice(&text.as_bytes()[..text.len() - 1]))
}

/// NTLM and Negotiate log the connection in, not the request (RFC 4559 §6).
pub(crate) fn authenticates_connection(request: &HeaderMap) -> bool {
    let mut schemes = request.get_all(AUTHORIZATION).into_iter().map(|value| split_at(value.as_bytes(), b' ').0);
    schemes.any(|scheme| scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate"))
}

pub(super) fn reach_of(client: IpAddr) -> Reach {
    if is_loopback(client) { Reach::LoopbackClient } else { Reach::RemoteClient }
}
