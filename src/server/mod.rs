//! The server: listeners, TLS, access control, tunnels and shutdown, around a [`Proxy`].

mod connection;
mod layers;
mod limits;
mod listener;
mod record;
mod socket;
mod tls;
mod tunnel;
mod users;
mod watchdog;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

pub(crate) use users::hash_password;

use self::connection::Protocols;
use self::limits::Limits;
use self::listener::Listeners;
use self::users::Users;
use crate::access::Clients;
use crate::admin::Admin;
use crate::clock::Clock;
use crate::config::Settings;
use crate::error::Error;
use crate::policy::Catalog;
use crate::proxy::Proxy;
use crate::store::Store;
use crate::telemetry::{AccessLog, Metrics};
use crate::upstream::{Connector, Upstream};

const LAST_WRITES: Duration = Duration::from_millis(500);
const TIDY_EVERY: Duration = Duration::from_secs(5);

/// A running proxy. Dropping it starts the same stop as [`shutdown`](Self::shutdown), without waiting.
pub struct Server {
    shared: Arc<Shared>,
    addresses: Addresses,
    /// Ends the admin port, which outlives the others so that it can report the stop.
    _running: DropGuard,
}

/// The parts of a [`Server`] that cannot be given in [`Settings`].
pub struct ServerBuilder {
    settings: Settings,
    policies: Catalog,
    clock: Clock,
}

#[derive(Default)]
struct Addresses {
    plain: Vec<SocketAddr>,
    tls: Vec<SocketAddr>,
    admin: Option<SocketAddr>,
}

/// What all connections have in common.
struct Shared {
    settings: Settings,
    proxy: Arc<Proxy>,
    store: Arc<Store>,
    protocols: Protocols,
    clients: Clients,
    users: Option<Users>,
    limits: Limits,
    access_log: Option<AccessLog>,
    metrics: Arc<Metrics>,
    clock: Clock,
    stopping: CancellationToken,
    /// The listeners, connections and tunnels that a stop waits for.
    tasks: TaskTracker,
}

impl Server {
    /// A server with the built-in policies and the system's clock.
    pub fn builder(settings: Settings) -> ServerBuilder {
        ServerBuilder { settings, policies: Catalog::default(), clock: Clock::system() }
    }

    /// Where it takes plain HTTP, with any port 0 replaced by the real one.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses.plain
    }

    /// Where it takes TLS.
    pub fn tls_addresses(&self) -> &[SocketAddr] {
        &self.addresses.tls
    }

    /// Where its admin port is, unless that is off.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        self.addresses.admin
    }

    /// Stops listening, and waits for the answers under way, at most for `shutdown_timeout`.
    pub async fn shutdown(self) {
        let Shared { stopping, tasks, settings, access_log, store, .. } = &*self.shared;
        let started = std::time::Instant::now();
        stopping.cancel();
        tasks.close();
        if tokio::time::timeout(settings.shutdown_timeout, tasks.wait()).await.is_err() {
            tracing::warn!("stopping with {} connections unfinished", tasks.len());
        }
        let flushing_log = futures_util::future::OptionFuture::from(access_log.as_ref().map(AccessLog::flush));
        // The disk gets what is left of the time, and a little even if none is.
        let writing = tokio::time::timeout(
            settings.shutdown_timeout.saturating_sub(started.elapsed()) + LAST_WRITES,
            store.close(),
        );
        let _ = tokio::join!(flushing_log, writing);
    }
}

impl ServerBuilder {
    /// The policies that the `policy` setting can name.
    pub fn policies(self, policies: Catalog) -> Self {
        Self { policies, ..self }
    }

    /// The clock by which objects age and fetches are priced.
    pub fn clock(self, clock: Clock) -> Self {
        Self { clock, ..self }
    }

    /// Loads all that the settings refer to, without listening or writing anything.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let settings = &self.settings;
        settings.make_policy(&self.policies, settings.memory.0)?;
        tls::acceptor(settings)?;
        settings.proxy_users.as_deref().map(Users::load).transpose()?;
        Connector::new(settings, Vec::new()).map(drop)
    }

    /// Listens, and serves on the current tokio runtime until the [`Server`] is stopped or dropped.
    pub async fn start(self) -> Result<Server, Error> {
        let Self { settings, policies, clock } = self;
        let acceptor = tls::acceptor(&settings)?;
        let users = settings.proxy_users.as_deref().map(Users::load).transpose()?;
        let listeners = Listeners::bind(&settings)?;
        let addresses = listeners.addresses();
        let connector = Connector::new(&settings, addresses.admin.into_iter().collect())?;

        let metrics = Arc::<Metrics>::default();
        let store = Arc::new(Store::open(&settings, &policies, clock.clone(), metrics.clone())?);
        let upstream = Arc::new(Upstream::new(&settings, connector, clock.clone(), metrics.clone()));
        let running = CancellationToken::new();
        let shared = Arc::new(Shared {
            proxy: Arc::new(Proxy::new(&settings, store.clone(), upstream.clone(), clock.clone(), metrics.clone())),
            store: store.clone(),
            protocols: Protocols::new(&settings),
            clients: Clients {
                allow: settings.allow_clients.clone(),
                deny: settings.deny_clients.clone(),
                public: settings.is_reverse(),
            },
            users,
            limits: Limits::new(&settings),
            access_log: AccessLog::open(&settings.access_log, settings.access_log_format, &metrics)?,
            metrics: metrics.clone(),
            clock: clock.clone(),
            stopping: running.child_token(),
            tasks: TaskTracker::new(),
            settings,
        });
        let admin = Admin {
            policy: shared.settings.policy.clone(),
            token: shared.settings.admin_token.clone(),
            store,
            upstream: upstream.clone(),
            metrics,
            clock,
            open_connections: shared.limits.open(),
            stopping: shared.stopping.clone(),
        };
        listeners.serve(&shared, acceptor, admin, &running);
        tokio::spawn(running.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(TIDY_EVERY).await;
                upstream.tidy();
            }
        }));
        Ok(Server { shared, addresses, _running: running.drop_guard() })
    }
}
