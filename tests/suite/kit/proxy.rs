//! A server in this process, whose clock stands still until the test moves it.

use std::net::SocketAddr;
use std::ops::Deref;
use std::time::{Duration, UNIX_EPOCH};

use tenure::policy::Catalog;
use tenure::{Clock, Server, Settings};
use tokio::runtime::Runtime;

use super::{Answer, Client, Origin, eventually};

/// Thursday, 1 January 2026, 00:00:00 GMT
pub const START: Duration = Duration::from_secs(1_767_225_600);

/// A running proxy, as seen from outside.
pub struct Endpoint {
    pub address: SocketAddr,
    pub admin: SocketAddr,
}

pub struct Proxy {
    endpoint: Endpoint,
    pub server: Server,
    pub clock: Clock,
    runtime: Runtime,
}

impl Proxy {
    pub fn start(settings: &str) -> Self {
        Self::with_policies(settings, Catalog::default())
    }

    pub fn with_policies(settings: &str, policies: Catalog) -> Self {
        let log = if settings.contains("access_log =") { "" } else { "access_log = 'off'" };
        let settings = format!("listen = '127.0.0.1:0'\nadmin = '127.0.0.1:0'\n{log}\n{settings}");
        let clock = Clock::manual(UNIX_EPOCH + START);
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        let builder = Server::builder(Settings::from_toml(&settings).unwrap()).clock(clock.clone()).policies(policies);
        let server = runtime.block_on(builder.start()).unwrap();
        let endpoint = Endpoint { address: server.addresses()[0], admin: server.admin_address().unwrap() };
        Self { endpoint, server, clock, runtime }
    }

    pub fn before(origin: &Origin, settings: &str) -> Self {
        Self::start(&format!("origin = '{}'\n{settings}", origin.url("")))
    }

    /// As on SIGTERM.
    pub fn stop(self) {
        self.runtime.block_on(self.server.shutdown());
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.advance(Duration::from_secs(seconds));
    }
}

impl Deref for Proxy {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl Endpoint {
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.address)
    }

    /// Sends a request on a new connection, without waiting for the answer.
    pub fn send(&self, request: &str, fields: &str) -> Client {
        let mut client = self.connect();
        client.send(request, fields);
        client
    }

    pub fn send_raw(&self, bytes: impl AsRef<[u8]>) -> Client {
        let mut client = self.connect();
        client.write(bytes);
        client
    }

    pub fn get(&self, target: &str) -> Answer {
        self.get_with(target, "")
    }

    pub fn get_with(&self, target: &str, fields: &str) -> Answer {
        self.send(&format!("GET {target}"), fields).answer()
    }

    /// Whether a GET would be a hit. It counts as one if so.
    pub fn holds(&self, target: &str) -> bool {
        self.get_with(target, "cache-control: only-if-cached").is_hit()
    }

    pub fn ask_admin(&self, request: &str) -> Answer {
        Client::connect(self.admin).send(request, &format!("host: {}", self.admin)).read()
    }

    /// `name` is as `/metrics` has it, with its labels and without `tenure_`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let page = self.ask_admin("GET /metrics").text();
        let value = page.lines().find_map(|line| line.strip_prefix(&format!("tenure_{name} ")));
        value.unwrap_or_else(|| panic!("no metric {name}")).parse().unwrap()
    }

    #[track_caller]
    pub fn await_metric(&self, name: &str, value: impl Into<f64>) {
        let value = value.into();
        eventually(&format!("{name} to be {value}"), || (self.metric(name) == value).then_some(()));
    }

    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_slice(&self.ask_admin("GET /stats").body).unwrap()
    }

    pub fn await_scan(&self) {
        eventually("the scan of the disk", || (self.stats()["disk_scanning"] == false).then_some(()));
    }

    /// Sends `count` equal requests, and returns once all are waiting for a fetch that is under way.
    pub fn join(&self, count: u32, request: &str, fields: &str) -> Vec<Client> {
        let before = self.metric("window_followers_total");
        let clients = (0..count).map(|_| self.send(request, fields)).collect();
        self.await_metric("window_followers_total", before + f64::from(count));
        clients
    }
}
