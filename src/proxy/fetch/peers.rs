//! Both ends of a request between nodes: asking a key's homes before the origin, and being asked.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, LAST_MODIFIED};
use http::{Method, Response, StatusCode, request};

use crate::access::is_loopback;
use crate::cluster::{Cluster, Peer, PeerFetch, PeerRequest, PeerResponse};
use crate::policy::placement::MOST_LEVELS;
use crate::proxy::answer::body::Body;
use crate::proxy::answer::present;
use crate::proxy::request::Inbound;
use crate::proxy::{Client, Proxy};
use crate::semantics::caching::conditional;
use crate::semantics::target::{Scheme, Url};
use crate::support::failure::{Cause, Failure};
use crate::telemetry::{Count, Outcome};
use crate::upstream::{Answer, FromPeer, Outbound};

const GREATEST_COST: Duration = Duration::from_secs(3600);

impl Proxy {
    /// `None` if the origin must be asked. `stored` is the head of a copy to revalidate.
    pub(super) async fn ask_homes(
        self: &Arc<Self>,
        cluster: &Arc<Cluster>,
        request: &Inbound,
        stored: Option<&http::HeaderMap>,
    ) -> Option<Result<Box<Answer>, Failure>> {
        let is_shareable = request.method == Method::GET
            && !request.is_ranged()
            && !request.demands.has_authorization
            && request.authorising.is_none();
        if !is_shareable || request.speculative || usize::from(request.hops) >= MOST_LEVELS {
            return None;
        }
        let url = request.url.as_str();
        let floor = cluster.floor(url)?;
        let peer_request =
            PeerRequest::Fetch(PeerFetch { url: url.into(), client: request.client, floor, hops: request.hops + 1 });

        // A home that fails is avoided, so the second try goes to the one that takes its place.
        for _ in 0..2 {
            let home = cluster.homes(url).into_iter().next()?;
            let mut headers = request.headers.clone();
            request.restore_fields(&mut headers);
            conditional::ask_about(&mut headers, stored);
            self.add_own_name(request, &mut headers);
            match cluster.call(&home, &peer_request, headers).await {
                Some((PeerResponse::Answered { cost, ttl, hit, for_loopback }, answer)) => {
                    self.metrics.add(Count::PeerFetches, 1);
                    cluster.hits[home.level - 1].fetch_add(hit.into(), Relaxed);
                    let mut answer = self.received(answer);
                    (answer.loopback_only, answer.from_peer) =
                        (for_loopback, Some(FromPeer { distance: cluster.distance(&home), ttl }));
                    answer.body.took_at_least(cost.min(GREATEST_COST));
                    self.set_fallback(cluster.clone(), home, request, &mut answer);
                    return Some(Ok(answer));
                }
                Some((PeerResponse::OriginTimedOut, _)) => {
                    return Some(Err(
                        Cause::ResponseTimeout.because("a peer timed out waiting for the origin's answer")
                    ));
                }
                Some(_) => return None,
                None => {}
            }
        }
        None
    }

    /// Has the origin finish the body if the peer does not.
    fn set_fallback(self: &Arc<Self>, cluster: Arc<Cluster>, peer: Arc<Peer>, request: &Inbound, answer: &mut Answer) {
        let identity = |answer: &Answer| {
            let fields = [ETAG, LAST_MODIFIED, CONTENT_ENCODING].map(|name| answer.head.headers.get(name).cloned());
            (answer.head.status, fields)
        };
        let (proxy, request) = (self.clone(), Inbound { interim: None, ..request.clone() });
        let (expected, length) = (identity(answer), answer.head.headers.get(CONTENT_LENGTH).cloned());
        let from_origin = async move {
            let unconditional = |outbound: &mut Outbound| conditional::ask_about(&mut outbound.headers, None);
            let second = proxy.forward(&request, None, unconditional).await.ok()?;
            let lengths = length.as_ref().zip(second.head.headers.get(CONTENT_LENGTH));
            (identity(&second) == expected && lengths.is_none_or(|(first, second)| first == second))
                .then_some(second.body)
        };
        answer.body.set_fallback(async move { cluster.falls_silent(&peer).await }.boxed(), from_origin.boxed());
    }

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
                Some(PeerRequest::Holds { url }) => yes_if(self.store.holds(&url)),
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
        let mut request =
            self.read_for(&Client::new(address, Scheme::Http), head, Some(url)).map_err(|_| PeerResponse::No)?;
        if !cluster.can_answer(fetch.floor).await || self.route(&request).bypass || request.is_logged_in {
            return Err(PeerResponse::No);
        }
        // Its head would not show that a soft purge has made an answer stale, so only fresh ones are given.
        (request.hops, request.demands.min_fresh) = (fetch.hops, request.demands.min_fresh.or(Some(0)));
        // The peer needs the origin's own bytes and validators, and makes its own copies.
        request.offer = None;
        let request = Arc::new(request);
        let reply = self.miss(&request).await;
        self.metrics.add(Count::PeerRequests, 1);
        match (reply.report.failed, reply.report.outcome) {
            (Some(Cause::ResponseTimeout), _) => Err(PeerResponse::OriginTimedOut),
            (Some(_), _) | (_, Outcome::Stale) => Err(PeerResponse::No),
            (None, outcome) => {
                let (cost, for_loopback) =
                    (reply.report.cost.unwrap_or_default(), !self.is_reverse && is_loopback(address));
                let copy = self.store.find(&request.query()).filter(|copy| request.query().finds_fresh(copy));
                let ttl = copy.map(|copy| copy.freshness().ttl(self.clock.timestamp()));
                Ok((PeerResponse::Answered { cost, ttl, hit: outcome == Outcome::Hit, for_loopback }, reply.response))
            }
        }
    }
}
