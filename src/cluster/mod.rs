//! Several nodes as one cache: who they are, which of them to ask, and the purges that they share.
//!
//! Invariants:
//! - No request waits on NATS, and none fails for a peer's sake.
//! - A peer answers only once it has applied every purge that the asking node has begun to apply.

mod handover;
mod membership;
mod nats;
mod peers;
mod protocol;
mod purge_log;
mod signature;
mod streams;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use bytes::Bytes;
use dashmap::DashMap;
use futures_util::future::join4;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) use self::peers::{Member, Peer};
pub(crate) use self::protocol::{PeerFetch, PeerRequest, PeerResponse, Position};

use self::purge_log::checkpoint;
use self::purge_log::checkpoint::Logged;
use self::purge_log::outbox::{Announcement, Outbox};
use self::purge_log::sync::PurgeSync;
use self::signature::Signer;
use crate::config::{Settings, Size, Timeout};
use crate::policy::placement::{self, Location, MOST_LEVELS};
use crate::semantics::fields::ADDED_FIELDS;
use crate::store::{Purge, Store};
use crate::support::clock::Clock;
use crate::support::error::Error;
use crate::support::throttle::Throttle;
use crate::telemetry::Metrics;
use crate::upstream::{Connector, Upstream};
use crate::window::Limit;

/// The pace of polls, probes and retries.
const TICK: Duration = Duration::from_millis(500);

pub(crate) struct Cluster {
    name: String,
    /// Tells this process from all others.
    run: u64,
    signer: Signer,
    location: Location,
    distances: Vec<Duration>,
    peer_timeout: Duration,
    /// Known once NATS has been reached.
    own: OnceLock<Member>,
    peers: ArcSwap<Vec<Arc<Peer>>>,
    upstream: Arc<Upstream>,
    purge_sync: PurgeSync,
    checkpoint: Option<PathBuf>,
    /// When the last entry that we have applied was logged.
    last_logged: Mutex<Option<Logged>>,
    outbox: Outbox,
    /// Evicted copies that a home is about to collect.
    handovers: DashMap<u64, Bytes>,
    /// For each level from 1, the requests that a peer there answered from its store.
    pub hits: [AtomicU64; MOST_LEVELS],
    joined: CancellationToken,
    left: CancellationToken,
    stopping: CancellationToken,
    warnings: Throttle,
    store: Arc<Store>,
    clock: Clock,
    metrics: Arc<Metrics>,
}

impl Cluster {
    pub fn new(
        settings: &Settings,
        store: Arc<Store>,
        clock: Clock,
        metrics: Arc<Metrics>,
        stopping: CancellationToken,
    ) -> Result<Self, Error> {
        let towards_peers = Settings {
            parent: None,
            origin_ca: settings.cluster_ca.clone(),
            origin_connections: Limit::Fixed(NonZeroU32::MAX),
            max_header_fields: settings.max_header_fields.saturating_add(ADDED_FIELDS as u32),
            max_head_size: Size(2 * settings.max_head_size.0),
            origin_timeout: Timeout(2 * settings.longest_origin_timeout() + settings.queue_timeout.0),
            ..settings.clone()
        };
        let checkpoint = settings.disk.as_ref().map(|folder| folder.join("tenure.log-position"));
        let (position, last_logged) = checkpoint.as_deref().and_then(checkpoint::read).unzip();
        let purge_sync = PurgeSync::new(position, checkpoint.is_some());
        purge_sync.hear_from_peers(true, &[], clock.uptime());
        Ok(Self {
            name: settings.cluster_name.clone(),
            run: fastrand::u64(..),
            signer: Signer::new(
                &settings.cluster_name,
                settings.cluster_secret.as_ref().map_or("", |secret| secret.reveal()),
            ),
            location: settings.location.clone().unwrap_or_default(),
            distances: settings.distances.clone(),
            peer_timeout: settings.peer_timeout.0,
            own: OnceLock::new(),
            peers: ArcSwap::default(),
            upstream: Arc::new(Upstream::for_peers(
                &towards_peers,
                Connector::new(&towards_peers, Vec::new())?,
                clock.clone(),
            )),
            purge_sync,
            checkpoint,
            last_logged: Mutex::new(last_logged),
            outbox: Outbox::default(),
            handovers: DashMap::new(),
            hits: Default::default(),
            joined: CancellationToken::new(),
            left: CancellationToken::new(),
            stopping,
            warnings: Throttle::default(),
            store,
            clock,
            metrics,
        })
    }

    /// Takes part until `running` is cancelled. It waits a moment for NATS, to spare a start needless misses.
    pub async fn join(self: &Arc<Self>, settings: Arc<Settings>, listener: SocketAddr, running: CancellationToken) {
        let cluster = self.clone();
        tokio::spawn(running.run_until_cancelled_owned(async move {
            join4(
                cluster.stay_in_touch(&settings, listener),
                cluster.watch_peers(),
                cluster.ping_awaited_peers(),
                cluster.hand_over_evictions(),
            )
            .await
        }));
        let _ = tokio::time::timeout(2 * TICK, self.joined.cancelled()).await;
    }

    /// At a stop, gives NATS a moment to hear of that, and `time_limit` to take our last purges.
    pub async fn leave(&self, time_limit: Duration) {
        let (_, logged) = tokio::join!(
            tokio::time::timeout(TICK, self.left.cancelled()),
            tokio::time::timeout(time_limit, self.outbox.emptied())
        );
        if logged.is_err() {
            tracing::warn!("stopping with purges that the other nodes have not been told of");
        }
    }

    pub fn own(&self) -> Option<&Member> {
        self.own.get()
    }

    pub fn peers(&self) -> Vec<Arc<Peer>> {
        self.peers.load().to_vec()
    }

    pub fn top_level(&self) -> usize {
        self.location.top_level()
    }

    /// The counts in `hits`, up to the top level.
    pub fn hits_by_level(&self) -> impl Iterator<Item = u64> {
        self.hits[..self.top_level()].iter().map(|hits| hits.load(Relaxed))
    }

    pub fn distance(&self, peer: &Peer) -> Duration {
        placement::distance(&self.distances, peer.level)
    }

    /// The peers to ask for `key`, nearest first. With none, this node is its home for the whole cluster.
    pub fn homes(&self, key: &str) -> Vec<Arc<Peer>> {
        let (Some(own), peers) = (self.own.get(), self.peers.load()) else { return Vec::new() };
        let working = peers.iter().filter(|peer| !peer.is_avoided()).map(|peer| (peer.level, peer.candidate, peer));
        placement::homes(xxh3_64(key.as_bytes()), own.candidate(), working).into_iter().cloned().collect()
    }

    /// The highest level at which this node is the home of `key`.
    pub fn home_level(&self, key: &str) -> u8 {
        self.homes(key).first().map_or(self.top_level(), |home| home.level - 1) as u8
    }

    /// Whether the store may be used.
    pub fn is_current(&self, now: Duration) -> bool {
        self.purge_sync.is_current(now)
    }

    pub fn is_in_touch(&self) -> bool {
        self.purge_sync.is_in_touch(self.clock.uptime())
    }

    pub fn position(&self) -> Option<Position> {
        self.purge_sync.applied()
    }

    /// How far a peer must have followed the log to be asked for `key`. `None` if none can have.
    pub fn floor(&self, key: &str) -> Option<Position> {
        // A purge is in the position before it leaves the outbox, so they are read in the other order.
        (!self.outbox.may_cover(key)).then(|| self.purge_sync.begun()).flatten()
    }

    /// Whether we may answer a peer's request, after a short wait if need be.
    pub async fn can_answer(&self, floor: Position) -> bool {
        self.purge_sync.reaches(floor, self.clock.uptime()).await && self.is_current(self.clock.uptime())
    }

    /// Call before applying it here, and keep the result until then.
    pub fn announce(&self, purge: Purge) -> Announcement<'_> {
        self.outbox.post(purge)
    }

    /// `None` unless it comes from a member.
    pub fn take_request(&self, headers: &mut HeaderMap) -> Option<PeerRequest> {
        self.signer.verify(headers.remove(protocol::PEER_REQUEST)?.as_bytes(), SystemTime::now())
    }
}
