//! Answers the other nodes of a cluster.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, Response, StatusCode, request};

use super::answer::body::Body;
use super::answer::present;
use super::{Client, Proxy};
use crate::access::is_loopback;
use crate::cluster::{Cluster, PeerFetch, PeerRequest, PeerResponse};
use crate::semantics::target::{Scheme, Url};
use crate::support::failure::Cause;
use crate::telemetry::{Count, Outcome};

impl Proxy {
    /// Answers a request on the peer listener, from `sender`.
    pub async fn serve_peer(
        self: &Arc<Self>,
        cluster: &Cluster,
        sender: IpAddr,
        mut head: request::Parts,
    ) -> Response<Body> {
        let brief = |report, body| (report, Response::new(Body::Text(body)));
        let yes_if = |it_is_so| brief(if it_is_so { PeerResponse::Yes } else { PeerResponse::No }, "".into());
        let (report, mut response) =
            match cluster.take_request(&mut head.headers).filter(|_| head.method == Method::GET) {
                None => {
                    return present::response(
                        StatusCode::FORBIDDEN,
                        http::HeaderMap::new(),
                        Body::Text("this port is for the cluster's members\n".into()),
                    );
                }
                Some(PeerRequest::Ping) => brief(PeerResponse::Alive(cluster.position()), "".into()),
                Some(PeerRequest::Fetch(fetch)) => {
                    self.fetch_for(cluster, sender, fetch, head).await.unwrap_or_else(|report| brief(report, "".into()))
                }
                Some(PeerRequest::Holds { url }) => yes_if(self.services.store.holds(&url)),
                Some(PeerRequest::Collect { handover }) => {
                    brief(PeerResponse::Yes, cluster.handover(handover).unwrap_or_default())
                }
                Some(PeerRequest::Adopt { url, from, handover, evicted_at }) => {
                    let weight = Url::parse(&url)
                        .and_then(|url| self.routes.all()[self.routes.find(&url).rules].cost_multiplier);
                    yes_if(cluster.adopt(&url, &from, handover, evicted_at, weight.unwrap_or(1.0)).await.is_some())
                }
            };
        report.put_in(response.headers_mut());
        response
    }

    async fn fetch_for(
        self: &Arc<Self>,
        cluster: &Cluster,
        sender: IpAddr,
        fetch: PeerFetch,
        head: request::Parts,
    ) -> Result<(PeerResponse, Response<Body>), PeerResponse> {
        // The sender's loopback is not ours, unless it is on this machine.
        let address = if is_loopback(fetch.client) { sender } else { fetch.client };
        let url = Url::parse(&fetch.url).ok_or(PeerResponse::No)?;
        let visitor = self.balancers.visitor(fetch.client, &head.headers);
        let mut ask = self
            .reader
            .read(&Client::new(address, Scheme::Http), head, Some(url), self.services.clock.timestamp())
            .map_err(|_| PeerResponse::No)?;
        if !cluster.can_answer(fetch.floor).await || ask.route(&self.routes).bypass || ask.is_logged_in {
            return Err(PeerResponse::No);
        }
        // Its head would not show that a soft purge has made an answer stale, so only fresh ones are given.
        (ask.hops, ask.demands.min_fresh) = (fetch.hops, ask.demands.min_fresh.or(Some(0)));
        // The peer needs the origin's own bytes and validators, and makes its own copies.
        ask.offer = None;
        ask.visitor = visitor;
        let ask = Arc::new(ask);
        let reply = self.render(self.cache.answer(&ask).await);
        self.services.metrics.add(Count::PeerRequests, 1);
        match (reply.report.failed(), reply.report.outcome) {
            (Some(Cause::ResponseTimeout), _) => Err(PeerResponse::OriginTimedOut),
            (Some(_), _) | (_, Outcome::Stale) => Err(PeerResponse::No),
            (None, outcome) => {
                let (cost, for_loopback) =
                    (reply.report.cost.unwrap_or_default(), !self.is_reverse && is_loopback(address));
                let copy = self.services.store.find(&ask.query()).filter(|copy| ask.query().finds_fresh(copy));
                let is_own =
                    outcome == Outcome::Miss && copy.as_ref().is_some_and(|it| it.description.made_for.is_some());
                let ttl = copy.map(|copy| copy.freshness().ttl(self.services.clock.timestamp()));
                Ok((
                    PeerResponse::Answered { cost, ttl, hit: outcome == Outcome::Hit, is_own, for_loopback },
                    reply.response,
                ))
            }
        }
    }
}
