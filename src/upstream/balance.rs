//! The order in which a route's origins are tried, and the health checks that bear on it.
//!
//! An origin that is unwell goes to the back and is never left out, so a wrong check cannot take a site down.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use http::header::{HOST, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request};
use smallvec::SmallVec;

use super::Upstream;
use super::connection::Connector;
use super::origin::Origin;
use crate::access::HostPattern;
use crate::routes::{Balance, OriginHost, Route, Routes};
use crate::semantics::fields::value;
use crate::semantics::target::{Scheme, Url};

const USUAL_INTERVAL: Duration = Duration::from_secs(5);
/// A check has its interval to be answered in, but at least this.
const LEAST_TIME_LIMIT: Duration = Duration::from_secs(2);
/// How many in a row must fail.
const FAILURES: u32 = 2;

/// For each route, a check for each of its origins, or none.
pub(super) struct HealthChecks(Vec<Vec<Check>>);

struct Check {
    url: Url,
    headers: HeaderMap,
    interval: Duration,
    failures: AtomicU32,
}

impl HealthChecks {
    pub fn new(routes: &Routes) -> Self {
        let of = |route: &Route| route.origins.iter().filter_map(|site| Check::new(route, site)).collect();
        Self(routes.all().iter().map(of).collect())
    }

    /// So that a reload sends nothing to an origin that is known to be unwell.
    pub fn carry_over(&self, previous: &Self) {
        let failing: Vec<_> = previous.all().filter(|old| old.failures.load(Relaxed) > 0).collect();
        for check in self.all() {
            if let Some(same) = failing.iter().find(|old| old.url == check.url && old.headers == check.headers) {
                check.failures.store(same.failures.load(Relaxed), Relaxed);
            }
        }
    }

    fn all(&self) -> impl Iterator<Item = &Check> {
        self.0.iter().flatten()
    }
}

impl Check {
    fn new(route: &Route, site: &Url) -> Option<Self> {
        let url = site.with_path(route.health_check.as_ref()?);
        // There is no client's to pass on, so it is one that a client of this route might have sent.
        let public_name = route.hosts.iter().find_map(|host| match host {
            HostPattern::Name(name) => Some(name.as_str()),
            _ => None,
        });
        let host = match &route.origin_host {
            OriginHost::Auto if site.scheme() == Scheme::Https => site.authority(),
            OriginHost::Auto | OriginHost::Client => public_name.unwrap_or(site.authority()),
            OriginHost::Origin => site.authority(),
            OriginHost::Fixed(host) => host,
        };
        let mut headers = HeaderMap::new();
        headers.insert(HOST, value(host.to_owned()));
        headers.insert(USER_AGENT, HeaderValue::from_static("tenure-health-check"));
        route.request_headers.set_in(&mut headers);
        Some(Self { url, headers, interval: route.health_interval.unwrap_or(USUAL_INTERVAL), failures: 0.into() })
    }

    fn is_failing(&self) -> bool {
        self.failures.load(Relaxed) >= FAILURES
    }

    async fn repeat(&self, connector: &Connector) {
        loop {
            let (next, origin) = (tokio::time::sleep(self.interval), self.url.site());
            match self.ask(connector).await {
                Ok(()) if self.failures.swap(0, Relaxed) >= FAILURES => {
                    tracing::info!(origin, "passes its health check again")
                }
                Err(why) if !self.is_failing() && self.failures.fetch_add(1, Relaxed) + 1 == FAILURES => {
                    tracing::warn!(origin, "fails its health check: {why}");
                }
                _ => {}
            }
            next.await;
        }
    }

    async fn ask(&self, connector: &Connector) -> Result<(), String> {
        let mut request = Request::default();
        request.headers_mut().clone_from(&self.headers);
        let asking =
            tokio::time::timeout(self.interval.max(LEAST_TIME_LIMIT), connector.ask_once(&self.url, request, None));
        let status =
            asking.await.map_err(|_| "it did not answer in time")?.map_err(|error| error.to_string())?.status();
        if status.is_success() || status.is_redirection() { Ok(()) } else { Err(format!("it answered {status}")) }
    }
}

impl Upstream {
    /// The origins of `route`, which is at `position` in the table, best first.
    pub fn best_first<'a>(&self, position: usize, route: &'a Route) -> SmallVec<[&'a Url; 2]> {
        let checks = self.health_checks.0.get(position);
        let ranks = route.origins.iter().enumerate().map(|(at, site)| {
            let is_failing = checks.and_then(|checks| checks.get(at)).is_some_and(Check::is_failing);
            let load = match route.balance {
                Balance::Failover => (0, at),
                // Chance settles a tie, or a quiet site would use only its first origin.
                Balance::LeastBusy => (self.busyness(site), fastrand::usize(..)),
            };
            ((is_failing, self.is_down(site), load), site)
        });
        let mut ranks: SmallVec<[_; 4]> = ranks.collect();
        ranks.sort_by_key(|&(rank, _)| rank);
        ranks.into_iter().map(|(_, site)| site).collect()
    }

    /// A request holds the origin from before it queues until its last byte, and otherwise only the table does.
    fn busyness(&self, site: &Url) -> usize {
        let of = |origin: &Arc<Origin>| Arc::strong_count(origin) - 1 + origin.penalty(self.clock.uptime());
        self.origins.get(site.site()).map_or(0, |origin| of(&origin))
    }

    /// Never ends.
    pub async fn run_health_checks(&self) {
        join_all(self.health_checks.all().map(|check| check.repeat(&self.connector))).await;
        std::future::pending().await
    }

    /// The origins that fail a health check or, unless one is passing, have been failing requests.
    pub fn down(&self) -> BTreeSet<String> {
        let now = self.clock.uptime();
        let mut down: BTreeSet<_> = self
            .origins
            .iter()
            .filter(|origin| origin.seems_down(now))
            .map(|origin| origin.site.site().to_owned())
            .collect();
        // A spare that has recovered may get no request by which to show it.
        for check in self.health_checks.all().filter(|check| check.failures.load(Relaxed) == 0) {
            if !self.is_down(&check.url) {
                down.remove(check.url.site());
            }
        }
        down.extend(self.health_checks.all().filter(|check| check.is_failing()).map(|check| check.url.site().into()));
        down
    }

    /// How many checks pass, and how many fail.
    pub fn health(&self) -> (u64, u64) {
        let count = |failing| self.health_checks.all().filter(|check| check.is_failing() == failing).count() as u64;
        (count(false), count(true))
    }
}
