//! Everything that is built from the settings and replaced by a reload.
//!
//! A request uses one generation from start to end. Its connection moves to the newest with its next
//! request, so a reload drops nothing.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use tokio_rustls::TlsAcceptor;

use super::connection::protocols;
use super::request::users::Users;
use super::tls::Certificates;
use super::tls::authority::Authority;
use super::tls::review;
use super::{Shared, tls};
use crate::access::{self, Clients};
use crate::acme::Acme;
use crate::admin::Control;
use crate::config::{Settings, Sources};
use crate::proxy::{Proxy, Services};
use crate::routes::Routes;
use crate::support::error::{Context, Error};
use crate::telemetry::{AccessLog, Count};
use crate::upstream::{Connector, Upstream, read_certificates};

pub(super) struct Generation {
    pub settings: Arc<Settings>,
    pub proxy: Arc<Proxy>,
    pub upstream: Arc<Upstream>,
    /// The same in every generation.
    pub acme: Arc<Acme>,
    pub http1: hyper::server::conn::http1::Builder,
    pub clients: Clients,
    pub users: Option<Users>,
    pub certificates: Arc<Certificates>,
    pub acceptor: Option<TlsAcceptor>,
    pub peer_acceptor: Option<TlsAcceptor>,
    pub authority: Option<Authority>,
    pub access_log: Option<AccessLog>,
    pub makes_request_ids: bool,
    /// When each certificate that came from a file ends, by its name.
    pub certificate_ends: Vec<(String, SystemTime)>,
    retired: AtomicBool,
}

impl Generation {
    /// `reserved` are our listeners that are not for clients.
    pub fn new(
        settings: Settings,
        services: &Services,
        reserved: &[SocketAddr],
        previous: Option<&Self>,
    ) -> Result<Self, Error> {
        let connector = Connector::new(&settings, reserved.into())?;
        settings.acme_ca.as_deref().map(read_certificates).transpose()?;
        let users = settings.proxy_users.as_deref().map(Users::load).transpose()?;
        let authority =
            settings.ca_dir.as_deref().filter(|_| !settings.intercept.is_empty()).map(Authority::open).transpose()?;
        let earlier_log = previous.and_then(|previous| previous.access_log.as_ref());
        let access_log =
            AccessLog::open(&settings.access_log, settings.access_log_format, &services.metrics, earlier_log)?;
        let upstream = Upstream::new(&settings, connector, services.clock.clone(), services.metrics.clone())
            .charged_to(services.store.clone());
        let upstream = Arc::new(match previous {
            Some(previous) => upstream.succeeding(&previous.upstream),
            None => upstream,
        });
        let acme =
            previous.map_or_else(|| Arc::new(Acme::new(services.clock.clone())), |previous| previous.acme.clone());
        let certificates = Certificates::load(&settings, Some(acme.clone()))?;
        let generation = Self {
            acceptor: tls::acceptor(&settings, &certificates)?,
            certificates,
            proxy: Arc::new(Proxy::new(&settings, services, upstream.clone())),
            upstream,
            acme,
            http1: protocols::http1(&settings),
            clients: Clients {
                allow: settings.allow_clients.clone(),
                deny: settings.deny_clients.clone(),
                public: settings.is_reverse(),
                gateways: container_gateways(&settings)?,
            },
            users,
            peer_acceptor: tls::peer_acceptor(&settings)?,
            authority,
            makes_request_ids: settings.request_id.0.unwrap_or(settings.is_reverse() && access_log.is_some()),
            certificate_ends: review::ends(&settings),
            access_log,
            retired: AtomicBool::new(false),
            settings: Arc::new(settings),
        };
        // Last, since it changes what the running generation serves.
        generation.acme.load(&generation.settings)?;
        generation.proxy.take_over_refreshes();
        review::warnings(&generation.settings, services.clock.now())
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        Ok(generation)
    }

    /// Loads all that `new` would, without making or opening anything for writing.
    pub fn check(settings: &Settings) -> Result<(), Error> {
        tls::acceptor(settings, &Certificates::load(settings, None)?)?;
        settings.acme_ca.as_deref().map(read_certificates).transpose()?;
        tls::peer_acceptor(settings)?;
        settings.cluster_ca.as_deref().map(read_certificates).transpose()?;
        settings.cluster_credentials.as_deref().map(crate::support::text::read).transpose()?;
        settings.proxy_users.as_deref().map(Users::load).transpose()?;
        settings.ca_dir.as_deref().filter(|folder| Authority::exists(folder)).map(Authority::open).transpose()?;
        container_gateways(settings)?;
        Connector::new(settings, Vec::new()).map(drop)
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }
}

/// Empty unless they decide who is served.
fn container_gateways(settings: &Settings) -> Result<Vec<IpAddr>, Error> {
    if !Sources::is_in_container() || settings.is_reverse() || !settings.allow_clients.is_empty() {
        return Ok(Vec::new());
    }
    let v4 = fs::read_to_string("/proc/net/route")
        .context("allow_clients must be set, since the container's gateway cannot be read from /proc/net/route")?;
    // A kernel without IPv6 has no such table.
    Ok(access::gateways(&v4, &fs::read_to_string("/proc/net/ipv6_route").unwrap_or_default()))
}

impl Shared {
    /// It blocks.
    pub(super) fn reopen_log(&self) {
        if let Some(Err(error)) = self.generation.load_full().access_log.as_ref().map(AccessLog::reopen) {
            tracing::error!("the access log stays in the file that is open: {error}");
        }
    }

    fn replace_generation(&self) -> Result<Vec<&'static str>, Error> {
        let source = self.source.lock();
        let mut settings =
            source.as_ref().ok_or_else(|| Error::new("this server was given its settings by a program"))?()?;
        let running = self.generation.load_full();
        let unchanged = settings.keep_fixed(&running.settings)?;
        self.generation.store(Arc::new(Generation::new(settings, &self.services, &self.reserved, Some(&running))?));
        running.retired.store(true, Relaxed);
        self.reloaded.send_replace(());
        Ok(unchanged)
    }
}

impl Control for Shared {
    fn settings(&self) -> Arc<Settings> {
        self.generation.load().settings.clone()
    }

    fn routes(&self) -> Arc<Routes> {
        self.generation.load().proxy.routes.clone()
    }

    fn upstream(&self) -> Arc<Upstream> {
        self.generation.load().upstream.clone()
    }

    fn acme(&self) -> Arc<Acme> {
        self.generation.load().acme.clone()
    }

    fn certificate_ends(&self) -> Vec<(String, SystemTime)> {
        self.generation.load().certificate_ends.clone()
    }

    fn reload(&self) -> Result<Vec<&'static str>, Error> {
        // One that succeeds has reopened the log. One that fails must not hold up its rotation.
        let outcome = self.replace_generation().inspect_err(|_| self.reopen_log());
        self.services.metrics.add(if outcome.is_ok() { Count::Reloads } else { Count::ReloadsFailed }, 1);
        match &outcome {
            Ok(fixed) if fixed.is_empty() => tracing::info!("reloaded the settings"),
            Ok(fixed) => {
                tracing::warn!("reloaded the settings, but these change only with a restart: {}", fixed.join(", "))
            }
            Err(error) => tracing::error!("the running settings stay in force: {error}"),
        }
        outcome
    }
}
