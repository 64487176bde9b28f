//! Every setting: its name, type, default and help. Flags, variables and keys all come from here.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use super::names::{DomainName, Email, HttpsUrl, OriginUrl};
use super::presets::Preset;
use super::types::{LogTarget, NatsUrl, Parent, Secret, Share, Site, Size, Switch, Timeout};
use super::value::{Value, ValueSource};
use crate::access::{HostPattern, Network, Ports};
use crate::policy::CostModel;
use crate::policy::placement::Location;
use crate::routes::{OriginHost, Route};
use crate::semantics::caching::storable::CookieRule;
use crate::support::error::Error;
use crate::telemetry::LogFormat;
use crate::window::Limit;

/// The default for the proxy and for the simulator.
pub(crate) const DISTANCES: &str = "1ms,5ms,25ms,100ms";

pub(crate) struct Spec {
    pub key: &'static str,
    pub section: &'static str,
    pub placeholder: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    pub is_list: bool,
}

impl Spec {
    pub fn flag(&self) -> String {
        self.key.replace('_', "-")
    }

    pub fn variable(&self) -> String {
        format!("TENURE_{}", self.key.to_ascii_uppercase())
    }
}

macro_rules! settings {
    ($($section:literal { $(#[doc = $help:literal] $key:ident: $type:ty = $default:expr, $placeholder:literal;)+ })+) => {
        /// A server's settings, checked. `docs/settings.md` describes each.
        #[derive(Clone, Debug)]
        pub struct Settings {
            $($(#[doc = $help] pub(crate) $key: $type,)+)+
            pub(crate) routes: Vec<Route>,
            /// The rules for what none of those matches.
            pub(crate) other_rules: Route,
            /// They are reloaded into a reverse proxy, and have `respond` where it may have had its last origin.
            pub(crate) stays_reverse: bool,
        }

        pub(crate) const SPECS: &[Spec] = &[$($(Spec {
            key: stringify!($key),
            section: $section,
            placeholder: $placeholder,
            default: $default,
            help: $help.trim_ascii(),
            is_list: <$type>::IS_LIST,
        },)+)+];

        impl Settings {
            pub(super) fn read(sources: &impl ValueSource) -> Result<Self, Error> {
                Ok(Self { $($($key: sources.value(stringify!($key), $default)?,)+)+ routes: Vec::new(), other_rules: Route::default(), stays_reverse: false })
            }

            /// Takes one setting from `other`.
            pub(super) fn copy(&mut self, key: &str, other: &Self) {
                $($(if key == stringify!($key) {
                    self.$key.clone_from(&other.$key);
                })+)+
            }

            /// Each value as the file would hold it, in the order of [`SPECS`].
            pub(super) fn show(&self) -> Vec<toml::Value> {
                vec![$($(Value::show(&self.$key),)+)+]
            }
        }
    };
}

settings! {
    "Listening" {
        /// Where to take plain HTTP, or off
        listen: Vec<SocketAddr> = "127.0.0.1:3128", "ADDR";
        /// Where to serve metrics, health and the admin API, or off
        admin: Option<SocketAddr> = "127.0.0.1:9128", "ADDR";
        /// Where to take TLS, with HTTP/2
        tls_listen: Vec<SocketAddr> = "", "ADDR";
        /// Certificate chains in PEM; the first that covers the name asked for is used
        tls_cert: Vec<PathBuf> = "", "FILE";
        /// Their private keys in PEM, in the same order
        tls_key: Vec<PathBuf> = "", "FILE";
        /// Whether connections from trusted_proxies begin with a PROXY header, version 1 or 2
        proxy_protocol: bool = "false", "BOOL";
    }
    "Certificates" {
        /// Obtain and renew certificates for these names, agreeing to the authority's terms; listens on 80 and 443
        acme: Vec<DomainName> = "", "NAME";
        /// The authority's ACME directory
        acme_directory: HttpsUrl = "https://acme-v02.api.letsencrypt.org/directory", "URL";
        /// CA certificates in PEM to trust for that URL, beside the system's
        acme_ca: Option<PathBuf> = "", "FILE";
        /// An email address at which the authority can reach you
        acme_contact: Option<Email> = "", "EMAIL";
        /// Whether plain HTTP for those names is redirected to HTTPS
        acme_redirect: bool = "true", "BOOL";
        /// Where the certificates and their keys are kept; ~/.local/state/tenure for an ordinary user
        state_dir: PathBuf = "/var/lib/tenure", "DIR";
    }
    "HTTPS caching" {
        /// Hosts whose HTTPS a forward proxy opens up and caches; the word default stands for default_intercept
        intercept: Vec<HostPattern> = "", "HOST";
        /// The hosts for that if ca_dir is set and intercept is not; a preset may have some
        default_intercept: Vec<HostPattern> = "", "HOST";
        /// Where the CA for that is kept; clients must trust DIR/ca.pem
        ca_dir: Option<PathBuf> = "", "DIR";
    }
    "Origins" {
        /// Be a reverse proxy for this origin, not a forward proxy; a URL, or unix:PATH
        origin: Option<OriginUrl> = "", "URL";
        /// Built-in rules for an application or a job; `tenure preset` lists them
        preset: Option<Preset> = "", "NAME";
        /// The Host sent to it: client, origin, a name, or auto (the client's, but an HTTPS origin's own)
        origin_host: OriginHost = "auto", "HOST";
        /// CA certificates in PEM to trust for origins, beside the system's
        origin_ca: Option<PathBuf> = "", "FILE";
        /// Whether a reverse proxy adds Via to requests, which stops some origins from compressing
        origin_via: bool = "false", "BOOL";
        /// Whether a download that breaks off or stalls is carried on with a range request
        resume: bool = "true", "BOOL";
        /// Proxies in front of this one whose X-Forwarded-* fields are believed
        trusted_proxies: Vec<Network> = "", "NET";
        /// Whether a reverse proxy's client rules and queues go by the address that those report
        forwarded_clients: bool = "true", "BOOL";
        /// Reach origins through this proxy: `http://[user:password@]host:port`
        parent: Option<Parent> = "", "URL";
        /// Hosts to reach directly all the same
        parent_exceptions: Vec<HostPattern> = "", "HOST";
    }
    "Caching" {
        /// The memory budget; by default less in a container that is too small for it
        memory: Size = "256MiB", "SIZE";
        /// Whether the store shrinks when the process would pass 1.1 times that, plus 32MiB
        limit_resident: bool = "true", "BOOL";
        /// The largest body kept in memory; an eighth of the budget if not set
        max_object: Option<Size> = "", "SIZE";
        /// A directory for a second tier, which outlasts restarts
        disk: Option<PathBuf> = "", "DIR";
        /// Its budget
        disk_size: Size = "10GiB", "SIZE";
        /// The largest body kept on disk; three quarters of that if not set
        disk_max_object: Option<Size> = "", "SIZE";
        /// Whether ranges are stored; if not, the first has the whole fetched behind it
        store_parts: bool = "true", "BOOL";
        /// The eviction policy
        policy: String = "landlord", "NAME";
        /// What a miss costs: latency, requests or bytes
        cost: CostModel = "latency", "COST";
        /// The share of lost credit that a hit restores under landlord: 1 is like LRU, 0 like FIFO
        hit_credit: Share = "1", "SHARE";
        /// The query parameter that numbers pages of results, for search-pages
        page_parameter: Option<String> = "", "NAME";
        /// The most variants kept for one URL
        max_variants: NonZeroU32 = "16", "N";
        /// Whether a reverse proxy serves stored text in the coding that each client takes
        compress: bool = "true", "BOOL";
        /// For answers that set a cookie: strip (store without it), auto (strip, but refuse pages), refuse, or store
        set_cookie: CookieRule = "auto", "RULE";
        /// The lifetime of an anonymous answer that states none, where no route of yours gives one
        default_ttl: Option<Duration> = "", "TIME";
        /// The longest lifetime guessed from Last-Modified; 0 never guesses
        heuristic_limit: Duration = "1day", "TIME";
        /// The same for a reverse proxy's pages, feeds and data
        page_heuristic_limit: Duration = "1m", "TIME";
        /// Whether to fetch an object that is in demand again just before it expires; auto does in reverse mode
        refresh_ahead: Switch = "auto", "BOOL";
        /// How stale an answer may be when its origin cannot be reached, unless the origin has said
        stale_if_unreachable: Duration = "1m", "TIME";
    }
    "The window" {
        /// How far misses may be reordered; 1 is first come, first served
        window: NonZeroU32 = "64", "N";
        /// Whether a busy origin is shared fairly between clients, and between networks
        fair_queue: bool = "true", "BOOL";
        /// Fetches under way at once for each origin, or auto to find what it can take
        origin_connections: Limit = "auto", "N";
        /// How long a fetch counts towards that limit
        slot_lease: Timeout = "5s", "TIME";
        /// Fetches that may wait for each origin
        queue_length: NonZeroU32 = "4096", "N";
        /// How long one may wait
        queue_timeout: Timeout = "30s", "TIME";
    }
    "Cluster" {
        /// NATS servers with JetStream, as nats://HOST:PORT or tls://HOST:PORT; makes this a node of a cluster
        cluster: Vec<NatsUrl> = "", "URL";
        /// Tells clusters on one NATS apart
        cluster_name: String = "tenure", "NAME";
        /// What nodes prove to each other; prefer the variable to the flag
        cluster_secret: Option<Secret> = "", "SECRET";
        /// A NATS credentials file
        cluster_credentials: Option<PathBuf> = "", "FILE";
        /// PEM certificates to trust for NATS and for peers, beside the system's
        cluster_ca: Option<PathBuf> = "", "FILE";
        /// This node's PEM certificate chain; turns on TLS for the peer listener
        cluster_cert: Option<PathBuf> = "", "FILE";
        /// Its PEM private key
        cluster_key: Option<PathBuf> = "", "FILE";
        /// The address for other nodes' requests
        peer_listen: Option<SocketAddr> = "", "ADDR";
        /// The URL at which they reach it, if that is not evident
        peer_advertise: Option<Site> = "", "URL";
        /// How long a peer has to answer a ping
        peer_timeout: Timeout = "500ms", "TIME";
        /// The groups that this node is in, widest first, as in eu/fra/rack1
        location: Option<Location> = "", "PATH";
        /// What a transfer from a peer costs at each level, nearest first
        distances: Vec<Duration> = DISTANCES, "TIME";
        /// Each level's share of memory, from the node's own copies up; if not set, they compete for all of it
        segment_shares: Vec<Share> = "", "SHARE";
    }
    "Access" {
        /// The clients served; if not set, loopback and private ones (forward) or all (reverse)
        allow_clients: Vec<Network> = "", "NET";
        /// Clients refused even so
        deny_clients: Vec<Network> = "", "NET";
        /// Where a forward proxy may go; anywhere if not set
        allow_destinations: Vec<HostPattern> = "", "HOST";
        /// Where it may not, even so
        deny_destinations: Vec<HostPattern> = "", "HOST";
        /// The ports it may connect to
        allow_ports: Vec<Ports> = "1-24,26-65535", "PORTS";
        /// Ask clients for a name and password from this file
        proxy_users: Option<PathBuf> = "", "FILE";
        /// The clients that may send purges to the proxy port
        purge_clients: Vec<Network> = "loopback", "NET";
        /// Whether a reverse proxy takes BAN, URIBAN, PURGEKEYS, PURGETAGS and SOFTPURGE for purges
        other_purge_methods: bool = "true", "BOOL";
        /// Fields that a purge may have though they are not understood; * is a wildcard
        purge_ignored_fields: Vec<String> = "", "NAME";
        /// What other machines must present to use the admin API
        admin_token: Option<Secret> = "", "TOKEN";
    }
    "Limits" {
        /// Client connections open at once
        max_connections: NonZeroU32 = "32768", "N";
        /// Those from one address
        max_client_connections: NonZeroU32 = "16384", "N";
        /// The largest head of a request or an answer
        max_head_size: Size = "128KiB", "SIZE";
        /// The most fields in one
        max_header_fields: NonZeroU32 = "256", "N";
        /// For a client connection with no request under way
        idle_timeout: Timeout = "75s", "TIME";
        /// For a client to send a whole head, or finish a TLS handshake
        head_timeout: Timeout = "20s", "TIME";
        /// For a client to send or take the next piece of a body
        client_timeout: Timeout = "1m", "TIME";
        /// For resolving, connecting and the TLS handshake with an origin
        connect_timeout: Timeout = "10s", "TIME";
        /// For an origin to send its head, or the next piece of a body
        origin_timeout: Timeout = "1m", "TIME";
        /// After which a connection to an origin takes no more requests; never if not set
        origin_connection_age: Option<Timeout> = "", "TIME";
        /// For a silent tunnel, WebSocket or event stream
        tunnel_timeout: Timeout = "15m", "TIME";
        /// For answers under way when the proxy is told to stop
        shutdown_timeout: Duration = "9s", "TIME";
        /// Whether new clients are served while long answers hold up a stop
        listen_while_stopping: bool = "true", "BOOL";
    }
    "Monitoring" {
        /// Whether to estimate what LRU and other sizes would have saved
        estimates: bool = "true", "BOOL";
        /// Whether to collect evidence for `tenure advise` and the dashboard
        advice: bool = "true", "BOOL";
        /// Where to write a line for each request: stdout, off or a file
        access_log: LogTarget = "stdout", "PATH";
        /// The form of those lines: text or json
        access_log_format: LogFormat = "text", "FORMAT";
        /// Whether a request with no X-Request-ID is given one; auto does in a reverse proxy with an access log
        request_id: Switch = "auto", "BOOL";
        /// The least important message written to standard error: error, warn, info or debug
        log_level: tracing::Level = "info", "LEVEL";
    }
}
