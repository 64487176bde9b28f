//! Moves an evicted copy up a level, if none of its homes has another.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::{BodyExt, Limited};
use tokio::sync::{Semaphore, mpsc};

use super::Cluster;
use super::protocol::{PeerRequest, PeerResponse, Position};
use crate::store::{Handover, LARGEST_HANDOVER};
use crate::telemetry::Count;

const AT_ONCE: usize = 8;

impl Cluster {
    /// Has the store tell us of its evictions, and offers each to its homes.
    pub(super) async fn hand_over_evictions(self: &Arc<Self>) {
        let ((sender, mut evicted), cluster) = (mpsc::channel(4 * AT_ONCE), Arc::downgrade(self));
        self.store.on_eviction(Box::new(move |key, pack| {
            // Whatever is purged after this point, the new home will know from the position.
            if let Some(cluster) = cluster.upgrade().filter(|cluster| cluster.is_current(cluster.clock.uptime()))
                && let Ok(place) = sender.try_reserve()
                && !cluster.homes(key).is_empty()
                && !cluster.outbox.may_cover(key)
                && let Some(position) = cluster.purge_sync.applied()
            {
                place.send((key.to_owned(), pack(), position));
            }
        }));
        let turns = Arc::new(Semaphore::new(AT_ONCE));
        while let (Ok(turn), Some((url, handover, position))) =
            (turns.clone().acquire_owned().await, evicted.recv().await)
        {
            let cluster = self.clone();
            tokio::spawn(async move { (cluster.offer(url, handover, position).await, turn) });
        }
    }

    async fn offer(&self, url: String, handover: Handover, evicted_at: Position) -> Option<()> {
        let homes = self.homes(&url);
        for home in homes.iter().skip(1) {
            let (response, _) = self.call(home, &PeerRequest::Holds { url: url.clone() }, HeaderMap::new()).await?;
            (response == PeerResponse::No).then_some(())?;
        }
        let (home, from, number) = (homes.first()?, self.own.get()?.url.clone(), fastrand::u64(..));
        self.handovers.insert(number, handover.0);
        self.call(home, &PeerRequest::Adopt { url, from, handover: number, evicted_at }, HeaderMap::new()).await;
        self.handovers.remove(&number).map(drop)
    }

    pub fn handover(&self, number: u64) -> Option<Bytes> {
        Some(self.handovers.remove(&number)?.1)
    }

    /// Fetches a copy that the peer at `from` is giving up, and stores it with its cost multiplied by `weight`.
    pub async fn adopt(&self, url: &str, from: &str, handover: u64, evicted_at: Position, weight: f32) -> Option<()> {
        // From here on the store notices purges. Any that came earlier show in the position.
        let permit = self.store.permit_if_absent(url)?;
        (self.floor(url)? == evicted_at).then_some(())?;
        let peer = self.peers().into_iter().find(|peer| peer.member.url == from)?;
        let (_, answer) = self.call(&peer, &PeerRequest::Collect { handover }, HeaderMap::new()).await?;
        let bytes = tokio::select! {
            body = Limited::new(answer.body, LARGEST_HANDOVER).collect() => body.ok()?.to_bytes(),
            () = self.falls_silent(&peer) => return None,
        };
        Handover(bytes).unpack(permit, self.home_level(url), weight, &self.clock).await?;
        self.metrics.add(Count::Adoptions, 1);
        Some(())
    }
}
