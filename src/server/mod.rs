//! The server: listeners, TLS, access control, tunnels and shutdown, around a [`Proxy`].

mod connection;
mod generation;
mod listener;
mod peer;
mod rehearsal;
mod request;
mod session;
mod sockets;
mod stop;
mod timekeeping;
mod tls;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

#[cfg(fuzzing)]
pub(crate) use connection::{framing::exercise as exercise_framing, proxy_header::exercise as exercise_proxy_header};
pub(crate) use request::users::hash_password;
pub(crate) use sockets::Inherited;
pub(crate) use tls::authority::Authority;
pub(crate) use tls::review::certificate_for;

use self::connection::limits::Limits;
use self::generation::Generation;
use self::sockets::{Addresses, Listeners};
use crate::acme::Renewals;
use crate::admin::{Admin, Control, SAMPLE_EVERY};
use crate::cluster::Cluster;
use crate::config::Settings;
use crate::policy::Catalog;
use crate::proxy::Services;
use crate::store::Store;
use crate::support::clock::Clock;
use crate::support::error::Error;
use crate::support::throttle::Throttle;
use crate::telemetry::{AccessLog, Metrics};

/// What the disk tier and the purge log are given at a stop, beyond what is left of `shutdown_timeout`.
const LAST_WRITES: Duration = Duration::from_millis(500);
/// How often the clock is read to see whether a certificate is due. A timer would stand still while the machine sleeps.
const RENEWAL_TICK: Duration = Duration::from_secs(1);

/// Reads the settings anew.
type Source = Box<dyn Fn() -> Result<Settings, Error> + Send>;

/// A running proxy. Dropping it closes its ports and starts the same stop as [`shutdown`](Self::shutdown), without waiting.
pub struct Server {
    shared: Arc<Shared>,
    addresses: Addresses,
    are_ports_held: bool,
    /// Ends the admin port, which outlives the others so that it can report the stop.
    _running: DropGuard,
}

/// The parts of a [`Server`] that cannot be given in [`Settings`].
pub struct ServerBuilder {
    settings: Settings,
    policies: Catalog,
    clock: Clock,
    source: Option<Source>,
    inherited: Inherited,
}

/// What all connections have in common.
struct Shared {
    services: Services,
    generation: ArcSwap<Generation>,
    /// Locked for the length of a reload.
    source: Mutex<Option<Source>>,
    reloaded: watch::Sender<()>,
    /// The port of the first TLS listener.
    tls_port: Option<u16>,
    /// Our listeners that are not for clients.
    reserved: Vec<SocketAddr>,
    limits: Limits,
    distrust_warnings: Throttle,
    header_warnings: Throttle,
    stopping: CancellationToken,
    /// The part of a stop in which no client is accepted.
    closing: CancellationToken,
    /// When a stop began, and for how long after that it takes writes.
    time_for_writes: OnceLock<(Instant, Duration)>,
    /// The listeners, connections and tunnels that a stop waits for.
    tasks: TaskTracker,
}

impl Server {
    /// A server with the built-in policies and the system's clock.
    pub fn builder(settings: Settings) -> ServerBuilder {
        ServerBuilder {
            settings,
            policies: Catalog::default(),
            clock: Clock::system(),
            source: None,
            inherited: Inherited::default(),
        }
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

    /// Waits for the answers under way, at most for `shutdown_timeout`, and stops listening shortly before they end.
    pub async fn shutdown(self) {
        let (Shared { stopping, closing, limits, tasks, services, .. }, started) = (&*self.shared, Instant::now());
        let generation = self.shared.generation.load_full();
        let time_limit = generation.settings.shutdown_timeout;
        limits.note_stop();
        // Held ports stop accepting early enough, and their late writes wait for the next process.
        if !self.are_ports_held {
            self.shared.time_for_writes.get_or_init(|| (started, stop::time_for_writes(time_limit)));
        }
        stopping.cancel();
        if generation.settings.listen_while_stopping {
            self.shared.keep_accepting(time_limit, self.are_ports_held).await;
        }
        closing.cancel();
        tasks.close();
        if tokio::time::timeout(time_limit.saturating_sub(started.elapsed()), tasks.wait()).await.is_err() {
            tracing::warn!("stopping with {} connections unfinished", tasks.len());
        }
        let time_left = time_limit.saturating_sub(started.elapsed()) + LAST_WRITES;
        let writing = tokio::time::timeout(time_left, services.store.close());
        let leaving = OptionFuture::from(services.cluster.as_deref().map(|cluster| cluster.leave(time_left)));
        let _ =
            tokio::join!(leaving, OptionFuture::from(generation.access_log.as_ref().map(AccessLog::flush)), writing);
    }

    /// For a process that is nothing but this server: in any other, the store would pay for the rest.
    pub(crate) fn limit_resident(&self) {
        self.shared.services.store.limit_resident(self.shared.limits.open());
    }

    pub(crate) fn metrics(&self) -> Arc<Metrics> {
        self.shared.services.metrics.clone()
    }

    /// Until this is over, the disk tier writes nothing new.
    pub(crate) fn is_scanning_disk(&self) -> bool {
        self.shared.services.store.is_scanning()
    }

    /// For after the access log has been renamed.
    pub(crate) fn reopen_log(&self) {
        let shared = self.shared.clone();
        tokio::task::spawn_blocking(move || shared.reopen_log());
    }

    /// Starts a reload. The log says what came of it.
    pub(crate) fn reload(&self) {
        let shared = self.shared.clone();
        tokio::task::spawn_blocking(move || drop(shared.reload()));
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

    /// Where a reload gets the settings from.
    pub(crate) fn reloading_from(self, source: impl Fn() -> Result<Settings, Error> + Send + 'static) -> Self {
        Self { source: Some(Box::new(source)), ..self }
    }

    /// Refuses what [`start`](Self::start) would, and leaves nothing behind. Returns warnings.
    pub(crate) fn rehearse(&self) -> Result<Vec<String>, Error> {
        self.check()?;
        Ok([rehearsal::rehearse(&self.settings)?, tls::review::warnings(&self.settings, self.clock.now())].concat())
    }

    pub(crate) fn inheriting(self, inherited: Inherited) -> Self {
        Self { inherited, ..self }
    }

    /// Loads all that the settings refer to, without listening or writing anything.
    fn check(&self) -> Result<(), Error> {
        self.settings.make_policy(&self.policies, 0)?;
        Generation::check(&self.settings)
    }

    /// Listens, and serves on the current tokio runtime until the [`Server`] is stopped or dropped.
    pub async fn start(self) -> Result<Server, Error> {
        self.check()?;
        let Self { settings, policies, clock, source, inherited } = self;
        let listeners = Listeners::open(&settings, inherited)?;
        let (addresses, are_ports_held) = (listeners.addresses(), listeners.are_held());
        let reserved: Vec<_> = addresses.admin.into_iter().chain(addresses.peer).collect();
        let metrics = Arc::<Metrics>::default();
        timekeeping::resume(&clock, settings.disk.as_deref());
        let store = Arc::new(Store::open(&settings, &policies, clock.clone(), metrics.clone())?);
        let running = CancellationToken::new();
        let stopping = running.child_token();
        let cluster = addresses
            .peer
            .map(|_| Cluster::new(&settings, store.clone(), clock.clone(), metrics.clone(), stopping.clone()));
        let services = Services::new(store, cluster.transpose()?.map(Arc::new), clock, metrics);
        let shared = Arc::new(Shared {
            limits: Limits::new(&settings),
            generation: ArcSwap::from_pointee(Generation::new(settings, &services, &reserved, None)?),
            services,
            source: Mutex::new(source),
            reloaded: watch::Sender::new(()),
            tls_port: addresses.tls.first().map(SocketAddr::port),
            reserved,
            distrust_warnings: Throttle::default(),
            header_warnings: Throttle::default(),
            stopping,
            closing: running.child_token(),
            time_for_writes: OnceLock::new(),
            tasks: TaskTracker::new(),
        });
        let admin =
            Arc::new(Admin::new(shared.clone(), &shared.services, shared.limits.open(), shared.stopping.clone()));
        if let Some((cluster, address)) = shared.services.cluster.as_ref().zip(addresses.peer) {
            cluster.join(shared.settings(), address, running.clone()).await;
        }
        listeners.serve(&shared, admin.clone(), &running);
        let timekeeping = timekeeping::watch(shared.services.clock.clone(), shared.settings().disk.clone());
        tokio::spawn(running.clone().run_until_cancelled_owned(timekeeping));
        tokio::spawn(running.clone().run_until_cancelled_owned(run_periodic_tasks(shared.clone(), admin)));
        tokio::spawn(shared.closing.clone().run_until_cancelled_owned(run_health_checks(shared.clone())));
        tokio::spawn(shared.stopping.clone().run_until_cancelled_owned(renew_certificates(shared.clone())));
        Ok(Server { shared, addresses, are_ports_held, _running: running.drop_guard() })
    }
}

async fn run_periodic_tasks(shared: Arc<Shared>, admin: Arc<Admin>) {
    loop {
        admin.take_sample();
        shared.upstream().tidy();
        tokio::time::sleep(SAMPLE_EVERY).await;
    }
}

async fn run_health_checks(shared: Arc<Shared>) {
    let mut reloads = shared.reloaded.subscribe();
    loop {
        let upstream = shared.upstream();
        tokio::select! {
            () = upstream.run_health_checks() => {}
            _ = reloads.changed() => {}
        }
    }
}

/// A reload does not interrupt an order.
async fn renew_certificates(shared: Arc<Shared>) {
    let (mut reloads, acme) = (shared.reloaded.subscribe(), shared.acme());
    let mut renewals = Renewals::new();
    loop {
        let settings = shared.settings();
        acme.renew(&settings, &mut renewals);
        tokio::select! {
            () = tokio::time::sleep(RENEWAL_TICK), if !settings.acme.is_empty() => {}
            _ = reloads.changed() => {}
        }
    }
}
