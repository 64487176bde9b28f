//! The `PURGE` method, as plug-ins written for Varnish, Squid, nginx and Fastly send it.

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ORIGIN};
use http::{HeaderValue, Response};

use super::forwarding::X_FORWARDED_FOR;
use super::inbound::Inbound;
use super::{Body, Proxy, Reply, purge_everywhere};
use crate::access::Network;
use crate::failure::{Cause, Failure};
use crate::semantics::cache_status::CacheStatus;
use crate::semantics::fields::{has_member, members};
use crate::semantics::tags;
use crate::store::{Purged, Target};
use crate::telemetry::Outcome;

impl Proxy {
    pub(super) async fn purge(&self, request: &Inbound) -> Reply {
        match self.purge_all_named(request).await {
            Ok(purged) => {
                let mut response = Response::new(Body::Text(Bytes::from(format!("{}\n", serde_json::json!(purged)))));
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
                Reply::new(response, Outcome::Local, CacheStatus { detail: Some("purged"), ..CacheStatus::default() })
            }
            Err(failure) => Reply::failure(&failure, None),
        }
    }

    async fn purge_all_named(&self, request: &Inbound) -> Result<Purged, Failure> {
        // A proxy in front passes PURGE on for anyone, so whoever it names must be allowed too.
        let behind =
            members(&request.headers, X_FORWARDED_FOR).last().map(|hop| str::from_utf8(hop).ok()?.parse().ok());
        let mut senders = [Some(request.client)].into_iter().chain(behind);
        if request.headers.contains_key(ORIGIN)
            || !senders.all(|sender| sender.is_some_and(|ip| Network::any(&self.purge_clients, ip)))
        {
            return Err(Cause::ClientDenied.because("this client may not purge"));
        }
        let soft = ["soft-purge", "fastly-soft-purge"].into_iter().any(|name| has_member(&request.headers, name, "1"));
        purge_everywhere(&self.store, self.cluster.as_deref(), targets(request)?, soft)
            .await
            .map_err(|why| Cause::Disk.because(why))
    }
}

fn targets(request: &Inbound) -> Result<Vec<Target>, Failure> {
    let tags: Vec<_> =
        tags::names(&request.headers).map(|name| Target::Tag(String::from_utf8_lossy(name).into())).collect();
    if !tags.is_empty() {
        return Ok(tags);
    }
    let place = request.url.place();
    let is_regex = has_member(&request.headers, "x-purge-method", "regex");
    match place.strip_suffix(if is_regex { ".*" } else { "*" }) {
        Some(prefix) if !is_regex || !prefix.contains(['*', '+', '(', '[', '|', '\\']) => {
            Ok(vec![Target::Prefix(prefix.into())])
        }
        _ if is_regex => {
            Err(Cause::BadRequest.because("the only regular expression understood is a prefix followed by .*"))
        }
        _ => Ok(vec![Target::of(&request.url)]),
    }
}
