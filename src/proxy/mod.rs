//! One request's way through the proxy: route, look up, fetch, respond.
//!
//! A client's path ([`miss`]) and a fetch ([`fetch`]) are separate machines that meet only in the
//! store, so a fetch outlives the client that started it.

mod body;
mod fetch;
mod forwarding;
mod inbound;
mod interim;
mod miss;
mod multipart;
mod pass;
mod present;
mod purge;
mod reply;

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::{HeaderMap, Method, Request};
use hyper::body::{Body as _, Incoming};

pub(crate) use body::Body;
pub(crate) use interim::Interim;
pub(crate) use reply::{Reply, Report, Tunnel};

use self::inbound::Inbound;
use crate::access::Network;
use crate::clock::Clock;
use crate::config::{OriginHost, Settings};
use crate::semantics::storable::{Rules, SURROGATE_CONTROL};
use crate::semantics::target::{Scheme, Url};
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::upstream::Upstream;

/// The far end of a client connection.
#[derive(Clone)]
pub(crate) struct Client {
    /// No other connection has the same.
    id: u64,
    pub address: IpAddr,
    pub scheme: Scheme,
    /// Where 1xx answers go, on a connection that can carry them.
    pub interim: Option<Arc<Interim>>,
}

impl Client {
    pub fn new(address: IpAddr, scheme: Scheme, interim: Option<Arc<Interim>>) -> Self {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        Self { id: CONNECTIONS.fetch_add(1, Ordering::Relaxed), address, scheme, interim }
    }
}

pub(crate) struct Proxy {
    store: Arc<Store>,
    upstream: Arc<Upstream>,
    /// Set in reverse mode.
    origin: Option<Url>,
    origin_host: OriginHost,
    trusted_proxies: Vec<Network>,
    purge_clients: Vec<Network>,
    rules: Rules,
    /// Seconds of staleness allowed when the origin cannot be reached.
    grace: u32,
    /// How long a request with credentials waits for the head of another's answer.
    personal_patience: Duration,
    /// Our name in `Via`. Each process has its own, so that a chain of proxies is not a loop.
    pseudonym: String,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl Proxy {
    pub fn new(
        settings: &Settings,
        store: Arc<Store>,
        upstream: Arc<Upstream>,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            store,
            upstream,
            origin: settings.origin.as_ref().map(|origin| origin.0.clone()),
            origin_host: settings.origin_host.clone(),
            trusted_proxies: settings.trusted_proxies.clone(),
            purge_clients: settings.purge_clients.clone(),
            rules: Rules {
                surrogate: settings.is_reverse(),
                cookies: settings.set_cookie,
                heuristic_limit: settings.heuristic_limit.as_secs() as u32,
            },
            grace: settings.stale_if_unreachable.as_secs() as u32,
            personal_patience: settings.slot_lease.0,
            pseudonym: format!("tenure-{:08x}", RandomState::new().hash_one(0) as u32),
            clock,
            metrics,
        }
    }

    /// `uptime` is when the request came.
    pub async fn handle(self: &Arc<Self>, client: &Client, request: Request<Incoming>, uptime: Duration) -> Reply {
        let (head, body) = request.into_parts();
        let mut request = match self.read(client, head) {
            Ok(request) => request,
            Err(failure) => return Reply::failure(&failure, None),
        };
        let body = (!body.is_end_stream()).then_some(body);
        let bypass = pass::reason(&request, body.is_some());

        if bypass.is_none()
            && let Some(object) = self.store.find(&request.query()).filter(|object| request.query().finds_fresh(object))
        {
            self.store.count_hit(&object, uptime);
            // Unless they will be looked at again, the request's fields make way for the response's.
            let mut fields = if request.is_plain() { std::mem::take(&mut request.headers) } else { HeaderMap::new() };
            fields.clear();
            return self.finish(present::hit(&request, &object, request.arrived, fields, None), request.url);
        }
        // Boxed, so that a hit does not carry the state of a miss.
        Box::pin(self.handle_slowly(Arc::new(request), body, bypass)).await
    }

    async fn handle_slowly(
        self: &Arc<Self>,
        request: Arc<Inbound>,
        body: Option<Incoming>,
        bypass: Option<pass::Bypass>,
    ) -> Reply {
        let answering = async {
            match bypass.or_else(|| pass::reason_after_miss(&request)) {
                _ if request.method == Method::CONNECT => self.connect(&request).await,
                _ if request.method == "PURGE" => self.purge(&request).await,
                Some(_) if request.demands.only_if_cached && request.method.is_safe() => miss::not_cached(),
                Some(bypass) => self.pass(&request, body, bypass).await,
                None => self.miss(&request).await,
            }
        };
        let reply = match &request.interim {
            Some(exchange) => exchange.alongside(answering).await,
            None => answering.await,
        };
        self.finish(reply, request.url.clone())
    }

    fn finish(&self, mut reply: Reply, url: Url) -> Reply {
        if self.rules.surrogate {
            reply.response.headers_mut().remove(SURROGATE_CONTROL);
        }
        reply.report.url = Some(url);
        reply
    }
}
