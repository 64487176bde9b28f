//! Who is in the cluster: each node keeps a signed record of itself in a key-value bucket, where it expires.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use async_nats::jetstream::{Context, kv, stream};
use futures_util::{FutureExt, StreamExt};

use super::nats::NatsError;
use super::peers::{Member, Peer};
use super::{Cluster, streams};

const ANNOUNCE_EVERY: Duration = Duration::from_secs(3);
const EXPIRY: Duration = Duration::from_secs(10);
/// An account may require a size. This one holds thousands of nodes.
const MOST_BYTES: i64 = 1 << 20;

fn key_of(member: &Member) -> String {
    format!("{:016x}", member.candidate().id)
}

impl Cluster {
    fn bucket(&self) -> String {
        format!("{}-members", self.name)
    }

    pub(super) async fn open_members(&self, jetstream: &Context) -> Result<stream::Stream, NatsError> {
        let bucket = self.bucket();
        // The client's own way to make a bucket first asks about the account, and cannot read NATS 2.9's answer.
        let config = stream::Config {
            name: format!("KV_{bucket}"),
            subjects: vec![format!("$KV.{bucket}.>")],
            max_messages_per_subject: 1,
            max_age: EXPIRY,
            max_bytes: MOST_BYTES,
            allow_rollup: true,
            ..stream::Config::default()
        };
        streams::open(jetstream, config).await
    }

    pub(super) async fn keep_membership(
        &self,
        jetstream: &Context,
        stream: &stream::Stream,
        own: &Member,
    ) -> Result<(), NatsError> {
        let bucket = jetstream.get_key_value(self.bucket()).await?;
        tokio::try_join!(self.watch_members(&bucket, own), streams::replicate(jetstream, stream).map(Ok)).map(drop)
    }

    async fn watch_members(&self, bucket: &kv::Store, own: &Member) -> Result<(), NatsError> {
        let mut changes = bucket.watch_with_history(">").await?;
        // Time without NATS is held against nobody.
        let mut known: BTreeMap<_, _> =
            self.peers().into_iter().map(|peer| (key_of(&peer.member), (peer, Instant::now()))).collect();
        let (own_key, mut own_echo, mut announcing) =
            (key_of(own), Instant::now(), tokio::time::interval(ANNOUNCE_EVERY));
        loop {
            tokio::select! {
                () = self.stopping.cancelled() => {
                    bucket.delete(&own_key).await?;
                    self.left.cancel();
                    // The purge log is still needed for the requests under way.
                    return std::future::pending().await;
                }
                _ = announcing.tick() => {
                    if own_echo.elapsed() > 2 * ANNOUNCE_EVERY {
                        return Err("the list of members has stopped coming".into());
                    }
                    bucket.put(&own_key, self.signer.sign(own, SystemTime::now()).into()).await?;
                    known.retain(|_, (_, heard)| heard.elapsed() < EXPIRY);
                }
                change = changes.next() => {
                    let kv::Entry { key, value, .. } = change.ok_or("the list of members has ended")??;
                    let member = self.signer.verify::<Member>(&value, SystemTime::now());
                    if key == own_key {
                        own_echo = Instant::now();
                        continue;
                    }
                    if let Some((peer, heard)) = known.get_mut(&key)
                        && Some(&peer.member) == member.as_ref()
                    {
                        *heard = Instant::now();
                        continue;
                    }
                    if member.is_none() && !value.is_empty() && self.warnings.allows(self.clock.uptime()) {
                        tracing::warn!(
                            "ignoring a node whose cluster_secret differs from ours, or whose clock is far off"
                        );
                    }
                    known.remove(&key);
                    let peer = member.and_then(|member| Peer::new(member, &self.location));
                    known.extend(peer.map(|peer| (key, (Arc::new(peer), Instant::now()))));
                }
            }
            self.peers.store(Arc::new(known.values().map(|(peer, _)| peer.clone()).collect()));
        }
    }
}
