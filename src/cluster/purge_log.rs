//! The purge log, a JetStream stream: we append our purges, and apply everyone else's.

use std::path::Path;
use std::time::Duration;

use async_nats::jetstream::Context;
use async_nats::jetstream::stream::{Config, RawMessageErrorKind, Stream};
use futures_util::{FutureExt, StreamExt, TryStreamExt, future, stream};
use serde::{Deserialize, Serialize};

use super::nats::Trouble;
use super::protocol::Position;
use super::{Cluster, TICK};
use crate::store::{Purge, Target};
use crate::telemetry::Count;

const KEPT_FOR: Duration = Duration::from_secs(7 * 86_400);
const MOST_BYTES: i64 = 256 << 20;
const AT_ONCE: usize = 64;
const STALE: Purge = Purge { target: Target::All, soft: true };

#[derive(Serialize, Deserialize)]
struct Entry {
    /// The process that made it, which has applied it already.
    run: u64,
    purge: Purge,
}

pub(super) fn read_checkpoint(path: &Path) -> Option<Position> {
    serde_json::from_slice(&std::fs::read(path).ok()?).ok()
}

impl Cluster {
    pub(super) async fn keep_log(&self, jetstream: &Context) -> Result<(), Trouble> {
        let config = Config {
            name: format!("{}-purges", self.name),
            // Entries are numbered from 1 again in a new log, so each log has a name of its own.
            description: Some(fastrand::u64(..).to_string()),
            subjects: vec![self.subject("purges")],
            max_age: KEPT_FOR,
            max_bytes: MOST_BYTES,
            ..Config::default()
        };
        let stream = jetstream.get_or_create_stream(config).await?;
        let log = identity(&stream.cached_info().config);
        tokio::try_join!(self.follow(jetstream, &stream, log), self.append(jetstream, log)).map(drop)
    }

    fn subject(&self, topic: &str) -> String {
        format!("{}.{topic}", self.name)
    }

    async fn append(&self, jetstream: &Context, log: u64) -> Result<(), Trouble> {
        loop {
            let publish = async |(number, purge)| {
                let mut entry = serde_json::to_vec(&Entry { run: self.run, purge })?;
                if entry.len() > jetstream.client().server_info().max_payload {
                    entry = serde_json::to_vec(&Entry { run: self.run, purge: STALE })?;
                }
                let entry = jetstream.publish(self.subject("purges"), entry.into()).await?.await?.sequence;
                self.currency.begin(Position { log, entry });
                self.outbox.delivered(number);
                Ok::<_, Trouble>(())
            };
            future::try_join_all(self.outbox.ready(AT_ONCE).await.into_iter().map(publish)).await?;
            jetstream.client().publish(self.subject("news"), "".into()).await?;
        }
    }

    /// Reads the log whenever a node says that there is news, and on every tick in case that word was lost.
    async fn follow(&self, jetstream: &Context, stream: &Stream, log: u64) -> Result<(), Trouble> {
        let (mut news, mut has_caught_up) = (jetstream.client().subscribe(self.subject("news")).await?, false);
        loop {
            let asked_at = self.clock.uptime();
            let info = stream.get_info().await?;
            if identity(&info.config) != log {
                return Err("the purge log has been replaced".into());
            }
            let end = Position { log, entry: info.state.last_sequence };
            if self.currency.applied() != Some(end) {
                self.catch_up(stream, info.state.first_sequence, end).await?;
            }
            self.currency.confirm(asked_at);
            if !std::mem::replace(&mut has_caught_up, true) {
                tracing::info!("following the purge log, as {}", self.own().map_or("", |own| &own.url));
                self.joined.cancel();
            }
            let _ = tokio::time::timeout(TICK, news.next()).await;
            while let Some(Some(_)) = news.next().now_or_never() {}
        }
    }

    async fn catch_up(&self, stream: &Stream, first: u64, end: Position) -> Result<(), Trouble> {
        self.currency.begin(end);
        match self.currency.applied() {
            Some(applied) if end.has_reached(applied) && applied.entry + 1 >= first => {
                let entries = stream::iter(applied.entry + 1..=end.entry).map(Ok);
                entries.try_for_each_concurrent(AT_ONCE, |number| self.apply_entry(stream, number)).await?;
            }
            None if end.entry == 0 && self.checkpoint.is_none() => {}
            applied => {
                if applied.is_some() {
                    self.currency.start_over(end);
                    tracing::warn!(
                        "the purge log does not reach back to where this node was, so its store is now stale"
                    );
                }
                self.store.purge(STALE).await?;
            }
        }
        self.currency.finish(end);
        if let Some(path) = &self.checkpoint {
            // If this is lost or torn, the next start replays more of the log, or marks the store stale.
            let _ = tokio::fs::write(path, serde_json::to_vec(&end)?).await;
        }
        Ok(())
    }

    async fn apply_entry(&self, stream: &Stream, number: u64) -> Result<(), Trouble> {
        let entry = match stream.get_raw_message(number).await {
            Err(error) if error.kind() == RawMessageErrorKind::NoMessageFound => None,
            message => serde_json::from_slice::<Entry>(&message?.payload).ok(),
        };
        if entry.as_ref().is_none_or(|entry| entry.run != self.run) {
            // Of one that is lost or unreadable, we cannot know what it covers.
            self.store.purge(entry.map_or(STALE, |entry| entry.purge)).await?;
            self.metrics.add(Count::LogPurges, 1);
        }
        Ok(())
    }
}

fn identity(config: &Config) -> u64 {
    config.description.as_ref().and_then(|text| text.parse().ok()).unwrap_or(0)
}
