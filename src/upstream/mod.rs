//! The way to an origin: its window, its connections, and one request over them.

mod balance;
mod body;
mod connection;
mod exchange;
mod idle;
mod origin;
mod queue;
mod retries;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;

pub(crate) use body::{Ahead, Interruption, OriginBody, ReadAhead};
#[cfg(fuzzing)]
pub(crate) use connection::http1::comparison::exercise as exercise_answer;
pub(crate) use connection::tls::{Tls, provider, read_certificates};
pub(crate) use connection::{Connector, Reach};
pub(crate) use exchange::outbound::{InterimSink, Outbound};
pub(crate) use exchange::{Answer, FromPeer};
pub(crate) use origin::{OriginReport, Silence};
pub(crate) use retries::RetryBudget;

use self::balance::HealthChecks;
use self::body::buffers::Payer;
use self::connection::protocols::Protocols;
use self::connection::reuse::Terms;
use self::origin::Origin;
use self::queue::WindowSettings;
use crate::config::Settings;
use crate::semantics::target::Url;
use crate::store::Store;
use crate::support::clock::Clock;
use crate::support::failure::{Cause, Failure};
use crate::support::stream::Stream;
use crate::support::throttle::Throttle;
use crate::telemetry::{Count, Metrics};
use crate::window::{FetchTimes, UrlGroups};

pub(crate) struct Upstream {
    health_checks: HealthChecks,
    connector: Connector,
    protocols: Protocols,
    max_connection_age: Option<Duration>,
    most_fields: usize,
    origins: Arc<DashMap<Box<str>, Arc<Origin>, foldhash::fast::RandomState>>,
    fetch_times: Arc<FetchTimes>,
    payer: Option<Arc<Payer>>,
    window: WindowSettings,
    timeouts: Timeouts,
    /// `None` if failures are for the caller to log.
    warnings: Option<Throttle>,
    clock: Clock,
    metrics: Arc<Metrics>,
}

struct Timeouts {
    origin: Duration,
    client: Duration,
    stream: Duration,
}

/// The load on all origins together.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub(crate) struct Load {
    pub waiting: u64,
    pub fetching: u64,
}

impl Upstream {
    pub fn new(settings: &Settings, connector: Connector, clock: Clock, metrics: Arc<Metrics>) -> Self {
        Self {
            health_checks: HealthChecks::new(&settings.route_table()),
            connector: connector.counted_in(metrics.clone()),
            protocols: Protocols::new(settings, clock.clone()),
            max_connection_age: settings.origin_connection_age.as_ref().map(|age| age.0),
            most_fields: settings.max_header_fields.get() as usize,
            origins: Arc::default(),
            fetch_times: Arc::default(),
            payer: None,
            window: WindowSettings::new(settings),
            timeouts: Timeouts {
                origin: settings.origin_timeout.0,
                client: settings.client_timeout.0,
                stream: settings.tunnel_timeout.0,
            },
            warnings: Some(Throttle::default()),
            clock,
            metrics,
        }
    }

    /// One whose traffic and failures are kept out of the figures and the log for origins.
    pub fn for_peers(settings: &Settings, connector: Connector, clock: Clock) -> Self {
        Self { warnings: None, ..Self::new(settings, connector, clock, Arc::default()) }
    }

    /// Charges the buffers of large answers to the budget of `store`.
    pub fn charged_to(self, store: Arc<Store>) -> Self {
        Self { payer: Some(Arc::new(Payer(store))), ..self }
    }

    /// Carries on from the one before a reload. Its connections were vetted by old rules, so they are not kept.
    pub fn succeeding(self, previous: &Self) -> Self {
        previous.origins.iter().for_each(|origin| origin.pool.clear());
        let origins = if self.window == previous.window { previous.origins.clone() } else { self.origins };
        self.health_checks.carry_over(&previous.health_checks);
        let connector = self.connector.succeeding(&previous.connector);
        Self { origins, connector, fetch_times: previous.fetch_times.clone(), payer: previous.payer.clone(), ..self }
    }

    /// Whether it has failed so recently that another origin should be tried first.
    pub fn is_down(&self, site: &Url) -> bool {
        self.origins.get(site.site()).is_some_and(|origin| origin.is_down(self.clock.uptime()))
    }

    pub fn silence(&self, site: &Url, url_groups: UrlGroups) -> Silence {
        self.origins.get(site.site()).map_or(Silence::None, |origin| origin.silence(url_groups, self.clock.uptime()))
    }

    pub fn mark_down(&self, site: &Url) {
        self.origin(site).mark_down(self.clock.uptime());
    }

    /// For one of several origins, which has failed a request or turned it away.
    pub fn count_as_busier(&self, site: &Url) {
        self.origin(site).add_to_penalty(self.clock.uptime());
    }

    pub fn has_idle_slot(&self, site: &Url) -> bool {
        self.origins.get(site.site()).is_none_or(|origin| origin.queue.has_idle_slot())
    }

    pub fn count_refresh(&self, site: &Url) {
        self.origin(site).record_refresh();
        self.metrics.add(Count::Refreshes, 1);
    }

    /// Those that are being limited first, and then the busiest.
    pub fn origin_reports(&self, most: usize) -> Vec<OriginReport> {
        let mut reports: Vec<_> = self.origins.iter().map(|origin| origin.report()).collect();
        reports
            .sort_by_key(|report| std::cmp::Reverse((report.queue.limit.is_some(), report.requests + report.errors)));
        reports.truncate(most);
        reports
    }

    /// Refuses a destination that can be refused by its name alone.
    pub fn check_name(&self, url: &Url) -> Result<(), Failure> {
        self.connector.check_name(url)
    }

    /// A raw connection for CONNECT. It takes no slot.
    pub async fn tunnel(&self, to: &Url, reach: Reach) -> Result<Stream, Failure> {
        self.before_idle(|| self.connector.tunnel(to, reach)).await.inspect_err(|failure| self.report(to, failure))
    }

    /// Gives a request that joined another's fetch its number in the origin's window.
    pub fn count_follower(&self, site: Option<&Url>) {
        if let Some(origin) = site.and_then(|site| self.origins.get(site.site())) {
            origin.queue.count_follower();
        }
        self.metrics.add(Count::WindowFollowers, 1);
    }

    pub fn load(&self) -> Load {
        self.origins.iter().map(|origin| origin.queue.report().load).fold(Load::default(), |sum, load| Load {
            waiting: sum.waiting + load.waiting,
            fetching: sum.fetching + load.fetching,
        })
    }

    fn terms(&self, site: &Url, now: Duration) -> Terms<impl Fn(SocketAddr) -> bool> {
        let has_moved = move |address| self.connector.has_moved(site, address);
        Terms { now, generation: self.protocols.generation, max_age: self.max_connection_age, has_moved }
    }

    fn origin(&self, site: &Url) -> Arc<Origin> {
        if let Some(known) = self.origins.get(site.site()) {
            return known.clone();
        }
        self.origins
            .entry(site.site().into())
            .or_insert_with(|| Arc::new(Origin::new(site, self.window, &self.clock)))
            .clone()
    }

    /// Counts an origin's failure, and logs one a second at most, so an outage cannot flood the log.
    fn report(&self, site: &Url, failure: &Failure) {
        if failure.cause.is_origins() {
            self.metrics.failure(failure.cause);
            self.origin(site).record_failure(failure.cause.is_unconnected(), self.clock.uptime());
            if self.warnings.as_ref().is_some_and(|warnings| warnings.allows(self.clock.uptime())) {
                tracing::warn!(origin = site.site(), "{failure}");
            }
        }
    }
}

fn timed_out(cause: Cause, what: &str, limit: Duration) -> Failure {
    cause.because(format_args!("timed out after {} {what}", humantime::format_duration(limit)))
}
