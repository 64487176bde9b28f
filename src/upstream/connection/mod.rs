//! Opens connections to origins: directly, through a parent proxy or by a Unix socket, and with TLS where it is due.

mod answers;
mod dial;
pub(super) mod http1;
mod http2;
mod names;
pub(super) mod pool;
pub(super) mod protocols;
mod resolver;
pub(super) mod reuse;
mod single;
mod socket;
pub(super) mod tls;
mod tunnel;
mod verifier;

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderValue, Request};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use tokio::net::UnixStream;

pub(crate) use self::dial::Reach;
use self::dial::{Dialed, Dialer, denied, refused};
use self::socket::{Check, Socket};
use self::tls::Tls;
use self::tunnel::Ready;
use crate::access::{Destinations, HostPattern, is_loopback};
use crate::config::{Parent, Settings};
use crate::semantics::target::{Scheme, Url};
use crate::support::error::Error;
use crate::support::failure::{Cause, Failure};
use crate::support::stream::Stream;
use crate::telemetry::{Metrics, Phase};

const BACKLOG_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Link {
    pub stream: Stream,
    pub http2: bool,
    /// It leads to this machine's loopback interface.
    pub loopback: bool,
    /// Of the origin, or of the parent proxy. A Unix socket has none.
    pub address: Option<SocketAddr>,
    pub check: Check,
}

pub(crate) struct Connector {
    dialer: Dialer,
    ready: Arc<Ready>,
    metrics: Arc<Metrics>,
    parent: Option<Parent>,
    parent_exceptions: Vec<HostPattern>,
    tls: Tls,
}

impl Connector {
    /// `reserved` are our own listeners, which no client may reach through us.
    pub fn new(settings: &Settings, reserved: Vec<SocketAddr>) -> Result<Self, Error> {
        let destinations = Destinations {
            allow: settings.allow_destinations.clone(),
            deny: settings.deny_destinations.clone(),
            ports: settings.allow_ports.clone(),
            reserved,
        };
        let dialer =
            Dialer { destinations: Arc::new(destinations), names: Arc::default(), timeout: settings.connect_timeout.0 };
        Ok(Self {
            ready: Arc::new(Ready::new(dialer.clone(), Arc::default())),
            dialer,
            metrics: Arc::default(),
            parent: settings.parent.clone(),
            parent_exceptions: settings.parent_exceptions.clone(),
            tls: Tls::new(settings.origin_ca.as_deref())?,
        })
    }

    /// One that trusts the certificates in `ca`, in place of `origin_ca`.
    pub fn trusting(settings: &Settings, ca: Option<&Path>) -> Result<Self, Error> {
        Ok(Self { tls: Tls::new(ca)?, ..Self::new(settings, Vec::new())? })
    }

    pub(super) fn counted_in(self, metrics: Arc<Metrics>) -> Self {
        Self { ready: Arc::new(Ready::new(self.dialer.clone(), metrics.clone())), metrics, ..self }
    }

    /// Keeps the names that `previous` knew. Its ready connections were opened under old rules, so they are closed.
    pub(super) fn succeeding(mut self, previous: &Self) -> Self {
        previous.close_ready();
        self.dialer.names = previous.dialer.names.clone();
        let metrics = self.metrics.clone();
        self.counted_in(metrics)
    }

    /// To be called every few seconds.
    pub(super) fn tidy(&self) {
        self.ready.tidy();
    }

    /// Closes the connections that wait for a tunnel. Returns whether there were any.
    pub(super) fn close_ready(&self) -> bool {
        self.ready.clear()
    }

    pub(super) fn check_name(&self, url: &Url) -> Result<(), Failure> {
        self.dialer.destinations.check_name(url.bare_host(), url.port()).map_err(|why| denied(url, why))
    }

    /// The parent proxy that requests for `site` are handed to as they are, without a tunnel.
    pub(super) fn relaying_parent(&self, site: &Url) -> Option<&Parent> {
        self.parent_for(site).filter(|_| is_plain_http1(site))
    }

    /// A connection that is ready for HTTP requests to `site`.
    pub(super) async fn open(&self, site: &Url, reach: Reach, offer_http2: bool) -> Result<Link, Failure> {
        self.open_counted(site, reach, offer_http2, Some(&self.metrics)).await
    }

    async fn open_counted(
        &self,
        site: &Url,
        reach: Reach,
        offer_http2: bool,
        metrics: Option<&Metrics>,
    ) -> Result<Link, Failure> {
        self.dialer
            .in_time(async {
                let mut link = self.route(site, reach, !is_plain_http1(site), metrics).await?;
                link.http2 = offer_http2 && site.is_h2c();
                if site.scheme() == Scheme::Https {
                    let started = Instant::now();
                    (link.stream, link.http2) = self.tls.handshake(site.bare_host(), link.stream, offer_http2).await?;
                    metrics.inspect(|metrics| metrics.phase(Phase::Tls, started.elapsed()));
                }
                Ok(link)
            })
            .await
    }

    pub(super) async fn tunnel(&self, to: &Url, reach: Reach) -> Result<Stream, Failure> {
        if self.parent_for(to).is_some() {
            return Ok(self.dialer.in_time(self.route(to, reach, true, Some(&self.metrics))).await?.stream);
        }
        if let Some(tunnel) = self.ready.tunnel(to, reach) {
            return Ok(tunnel);
        }
        let dialed = self.dialer.in_time(self.dial_tcp(to, reach, Some(&self.metrics))).await?;
        Ok(self.ready.tunnel_on(dialed, to, reach))
    }

    /// Whether a connection for `site` to `address` is known to be one that its name no longer leads to. Asking keeps
    /// the name renewed, so the answer is at its best if it is asked for every few seconds.
    pub(super) fn has_moved(&self, site: &Url, address: SocketAddr) -> bool {
        self.dialer.has_moved(self.parent_for(site).map_or(site, |parent| &parent.url), address)
    }

    fn parent_for(&self, site: &Url) -> Option<&Parent> {
        let is_direct =
            || site.socket_path().is_some() || HostPattern::any(&self.parent_exceptions, site.bare_host(), None);
        self.parent.as_ref().filter(|_| !is_direct())
    }

    async fn route(
        &self,
        site: &Url,
        reach: Reach,
        end_to_end: bool,
        metrics: Option<&Metrics>,
    ) -> Result<Link, Failure> {
        let Some(parent) = self.parent_for(site) else { return self.dial(site, reach, metrics).await };
        let check =
            |loopback_client| self.dialer.destinations.check_unresolved(site.bare_host(), site.port(), loopback_client);
        if reach != Reach::Operator {
            check(reach == Reach::LoopbackClient).map_err(|why| denied(site, why))?;
        }
        let unreachable =
            |failure| Cause::Parent.because(format_args!("the parent proxy cannot be reached: {failure}"));
        let mut link = self.dial(&parent.url, Reach::Operator, metrics).await.map_err(unreachable)?;
        if end_to_end {
            link.stream = connect_through(link.stream, parent.credentials.as_ref(), site).await?;
        }
        Ok(Link { loopback: check(false).is_err(), ..link })
    }

    async fn dial(&self, site: &Url, reach: Reach, metrics: Option<&Metrics>) -> Result<Link, Failure> {
        if let Some(path) = site.socket_path() {
            return Ok(Link {
                stream: Box::new(connect_to_socket(path).await?),
                http2: false,
                loopback: true,
                address: None,
                check: Check::default(),
            });
        }
        let Dialed { stream, address, .. } = self.dial_tcp(site, reach, metrics).await?;
        let (stream, check) = Socket::new(stream).map_err(refused)?;
        Ok(Link {
            stream: Box::new(stream),
            http2: false,
            loopback: is_loopback(address.ip()),
            address: Some(address),
            check,
        })
    }

    async fn dial_tcp(&self, site: &Url, reach: Reach, metrics: Option<&Metrics>) -> Result<Dialed, Failure> {
        let dialed = self.dialer.dial(site, reach).await?;
        self.ready.give_way_to(&dialed);
        if let Some(metrics) = metrics {
            metrics.phase(Phase::LookUp, dialed.look_up);
            metrics.phase(Phase::Connect, dialed.connect);
        }
        Ok(dialed)
    }
}

/// A parent proxy can relay nothing else.
fn is_plain_http1(site: &Url) -> bool {
    site.scheme() == Scheme::Http && !site.is_h2c()
}

async fn connect_to_socket(path: &str) -> Result<UnixStream, Failure> {
    loop {
        match UnixStream::connect(path).await {
            // Its backlog is full. TCP would wait and try again by itself.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => tokio::time::sleep(BACKLOG_PAUSE).await,
            outcome => return outcome.map_err(refused),
        }
    }
}

/// Asks a parent proxy for a tunnel to `site`.
async fn connect_through(parent: Stream, credentials: Option<&HeaderValue>, site: &Url) -> Result<Stream, Failure> {
    let failed =
        |why: &dyn std::fmt::Display| Cause::Parent.because(format_args!("the parent proxy opened no tunnel: {why}"));
    let authority = format!("{}:{}", site.host(), site.port());
    let mut request = Request::connect(&authority).header(HOST, &authority);
    if let Some(credentials) = credentials {
        request = request.header(PROXY_AUTHORIZATION, credentials);
    }
    let request = request.body(Empty::<bytes::Bytes>::new()).map_err(|error| failed(&error))?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(parent)).await.map_err(|error| failed(&error))?;
    // It ends when it has handed the stream over, or when `sender` is dropped.
    tokio::spawn(connection.with_upgrades());
    let response = sender.send_request(request).await.map_err(|error| failed(&error))?;
    if !response.status().is_success() {
        return Err(failed(&format_args!("it answered {}", response.status())));
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(|error| failed(&error))?)))
}
