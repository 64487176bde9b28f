//! What outlasts a reload, and the purges that must reach all of it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use super::guests::evidence::CookieEvidence;
use super::guests::guard::Guard;
use super::observe::Observer;
use super::refresh::Refreshes;
use super::via::Pseudonym;
use crate::cluster::Cluster;
use crate::routes::edits::EditPace;
use crate::store::{Purge, Purged, Store, Target};
use crate::support::clock::Clock;
use crate::support::expiring::Expiring;
use crate::telemetry::{Metrics, Tracer, Traffic};

/// How long a purge waits for the cluster's log before it is reported as local only.
const LOGGING: Duration = Duration::from_secs(1);
/// A purge may list hundreds of tags, and each may wait for the disk.
const MOST_AT_ONCE: usize = 16;
/// Pairs of a client and a `rate_limit`. Past that, those that have used the least of theirs are forgotten.
const MOST_RATES: usize = 1 << 16;

#[derive(Clone)]
pub(crate) struct Services {
    pub store: Arc<Store>,
    pub cluster: Option<Arc<Cluster>>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub traffic: Arc<Traffic>,
    pub tracer: Arc<Tracer>,
    pub observer: Arc<Observer>,
    pub(super) pseudonym: Pseudonym,
    pub(super) cookie_evidence: Arc<CookieEvidence>,
    pub(super) guard: Arc<Guard>,
    pub(super) refreshes: Arc<Refreshes>,
    pub(super) edit_pace: Arc<Mutex<EditPace>>,
    /// When each client will have all of each `rate_limit` to use again.
    pub(super) rates: Arc<Expiring<Duration>>,
}

impl Services {
    pub fn new(store: Arc<Store>, cluster: Option<Arc<Cluster>>, clock: Clock, metrics: Arc<Metrics>) -> Self {
        Self {
            store,
            cluster,
            clock,
            metrics,
            traffic: Arc::default(),
            tracer: Arc::new(Tracer::new()),
            observer: Arc::default(),
            pseudonym: Pseudonym::new(),
            cookie_evidence: Arc::default(),
            guard: Arc::default(),
            refreshes: Arc::default(),
            edit_pace: Arc::default(),
            rates: Arc::new(Expiring::new(MOST_RATES)),
        }
    }
}

/// Purges here, and through the log on every other node.
pub(crate) async fn purge_everywhere(
    store: &Arc<Store>,
    cluster: Option<&Cluster>,
    targets: Vec<Target>,
    soft: bool,
) -> Result<Purged, String> {
    let purges: Vec<_> = targets.into_iter().map(|target| Purge { target, soft }).collect();
    let announce = |cluster| purges.iter().map(move |purge| Cluster::announce(cluster, purge.clone()));
    let announcements: Vec<_> = cluster.into_iter().flat_map(announce).collect();
    let apply = |purge: Purge| {
        tracing::info!("purging {}{}", purge.target, if soft { ", softly" } else { "" });
        store.purge(purge)
    };
    // One that cannot be recorded on disk does not keep the others from being carried out.
    let outcomes: Vec<_> = stream::iter(purges).map(apply).buffer_unordered(MOST_AT_ONCE).collect().await;
    let mut total = Purged::default();
    for outcome in outcomes {
        total.include(&outcome?);
    }
    if !announcements.is_empty() {
        let logging = join_all(announcements.into_iter().map(|announcement| announcement.logged()));
        total.local_only = Some(tokio::time::timeout(LOGGING, logging).await.is_err());
    }
    Ok(total)
}
