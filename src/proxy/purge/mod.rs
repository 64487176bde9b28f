//! Purges on the proxy port, as applications and their plug-ins send them to Varnish, Squid, nginx and Fastly.

pub(super) mod order;
pub(super) mod places;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ORIGIN};
use http::{HeaderValue, Response};

use super::answer::body::Body;
use super::answer::{Reason, Served};
use super::request::Ask;
use super::services::{Services, purge_everywhere};
use crate::access::Network;
use crate::config::Settings;
use crate::routes::Routes;
use crate::semantics::fields::{X_FORWARDED_FOR, members};
use crate::store::Purged;
use crate::support::failure::{Cause, Failure};
use crate::telemetry::Outcome;

pub(super) struct Purges {
    services: Services,
    routes: Arc<Routes>,
    clients: Vec<Network>,
    ignored_fields: Vec<String>,
    is_reverse: bool,
}

impl Purges {
    pub fn new(settings: &Settings, services: Services, routes: Arc<Routes>) -> Self {
        let ignored_fields = settings.purge_ignored_fields.iter().map(|name| name.to_ascii_lowercase()).collect();
        Self {
            services,
            routes,
            clients: settings.purge_clients.clone(),
            ignored_fields,
            is_reverse: settings.is_reverse(),
        }
    }

    pub async fn purge(&self, ask: &Ask, has_body: bool) -> Served {
        match self.purge_all_named(ask, has_body).await {
            Ok(purged) => {
                let mut response = Response::new(Body::Text(Bytes::from(format!("{}\n", serde_json::json!(purged)))));
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
                Served::new(response, Outcome::Local, Reason::Purged)
            }
            Err(failure) => Served::failure(&failure),
        }
    }

    async fn purge_all_named(&self, ask: &Ask, has_body: bool) -> Result<Purged, Failure> {
        // A proxy in front passes PURGE on for anyone, so whoever it names must be allowed too.
        let behind = members(&ask.headers, X_FORWARDED_FOR).last().map(|hop| str::from_utf8(hop).ok()?.parse().ok());
        let mut senders = [Some(ask.client)].into_iter().chain(behind);
        if ask.headers.contains_key(ORIGIN)
            || !senders.all(|sender| sender.is_some_and(|ip| Network::any(&self.clients, ip)))
        {
            return Err(Cause::ClientDenied.because("this client may not purge"));
        }
        let refuse = |why: &str| Cause::BadRequest.because(format_args!("nothing was purged: {why}"));
        if has_body {
            return Err(refuse("a purge cannot have a body"));
        }
        let order = order::read(&ask.method, &ask.url, &ask.headers, &self.routes, &self.ignored_fields)
            .map_err(|why| refuse(&why))?;
        // Purges by tag come under the proxy's own address, which need be no site's.
        if order.is_for_its_host && self.is_reverse && ask.routing.origins.is_none() {
            return Err(Cause::NoRoute.because("nothing was purged: no site is served here under that name and path"));
        }
        let mut purged = Purged::default();
        for (targets, soft) in [(order.hard, false), (order.soft, true)] {
            let outcome = purge_everywhere(&self.services.store, self.services.cluster.as_deref(), targets, soft).await;
            purged.include(&outcome.map_err(|why| Cause::Disk.because(why))?);
        }
        purged.refusal(order.doubt).map_or(Ok(purged), |why| Err(Cause::BadRequest.because(why)))
    }
}
