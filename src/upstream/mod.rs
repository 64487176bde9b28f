//! The way to an origin: its window, its connections, and one request over them.

mod body;
mod connect;
mod exchange;
mod gate;
mod origin;
mod pool;
mod tls;
mod upload;
mod write_guard;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use dashmap::DashMap;

pub(crate) use body::OriginBody;
pub(crate) use connect::{Connector, Reach};
pub(crate) use exchange::{Answer, InterimSink, Outbound};
pub(crate) use tls::{provider, read_certificates};

use self::gate::WindowSettings;
use self::origin::Origin;
use self::pool::Protocols;
use crate::clock::Clock;
use crate::config::Settings;
use crate::failure::{Cause, Failure};
use crate::semantics::target::Url;
use crate::stream::Stream;
use crate::telemetry::{Count, Metrics};
use crate::window::FetchTimes;

pub(crate) struct Upstream {
    connector: Connector,
    protocols: Protocols,
    origins: DashMap<Box<str>, Arc<Origin>, foldhash::fast::RandomState>,
    fetch_times: FetchTimes,
    window: WindowSettings,
    timeouts: Timeouts,
    /// The second of uptime at which a failure may next be logged.
    next_warning: AtomicU64,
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
            connector,
            protocols: Protocols::new(settings),
            origins: DashMap::default(),
            fetch_times: FetchTimes::default(),
            window: WindowSettings::new(settings),
            timeouts: Timeouts {
                origin: settings.origin_timeout.0,
                client: settings.client_timeout.0,
                stream: settings.tunnel_timeout.0,
            },
            next_warning: AtomicU64::new(0),
            clock,
            metrics,
        }
    }

    /// Refuses a destination that can be refused by its name alone.
    pub fn check_name(&self, url: &Url) -> Result<(), Failure> {
        self.connector.check_name(url)
    }

    /// A raw connection for CONNECT. It takes no slot.
    pub async fn tunnel(&self, to: &Url, reach: Reach) -> Result<Stream, Failure> {
        self.connector.tunnel(to, reach).await.inspect_err(|failure| self.report(to, failure))
    }

    /// Gives a request that joined another's fetch its number in the origin's window.
    pub fn count_follower(&self, site: &Url) {
        self.metrics.add(Count::WindowFollowers, 1);
        if let Some(origin) = self.origins.get(site.site()) {
            origin.gate.count_follower();
        }
    }

    pub fn load(&self) -> Load {
        self.origins.iter().map(|origin| origin.gate.load()).fold(Load::default(), |sum, load| Load {
            waiting: sum.waiting + load.waiting,
            fetching: sum.fetching + load.fetching,
        })
    }

    /// Closes old connections and forgets the origins that nobody is using.
    pub fn tidy(&self) {
        let now = self.clock.uptime();
        self.origins.retain(|_, origin| origin.pool.retain_usable(now) || Arc::strong_count(origin) > 1);
    }

    fn origin(&self, site: &Url) -> Arc<Origin> {
        if let Some(known) = self.origins.get(site.site()) {
            return known.clone();
        }
        self.origins.entry(site.site().into()).or_insert_with(|| Arc::new(Origin::new(site, self.window))).clone()
    }

    /// Counts an origin's failure, and logs one a second at most, so an outage cannot flood the log.
    fn report(&self, site: &Url, failure: &Failure) {
        if failure.cause.is_origins() {
            self.metrics.failure(failure.cause);
            let second = self.clock.uptime().as_secs();
            if self.next_warning.fetch_max(second + 1, Relaxed) <= second {
                tracing::warn!(origin = site.site(), "{failure}");
            }
        }
    }
}

fn timed_out(cause: Cause, what: &str, limit: Duration) -> Failure {
    cause.because(format_args!("timed out after {} {what}", humantime::format_duration(limit)))
}
