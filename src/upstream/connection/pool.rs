//! The connections to one origin, and which of them a request gets.
//!
//! They mirror the clients' own. An idle connection is anybody's, and a busy HTTP/2 one takes more requests from the
//! same client connection. So nobody waits behind another's transfer or shares its losses. Different clients share only
//! once there are many connections, and then only those that carry nothing known to be large.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Reach;
use super::http2::{Fit, MOST_STREAMS, Multiplexed};
use super::protocols::{Connection, Sender};
use super::reuse::{Facts, IdleBound, Terms};
use super::socket::Check;
use crate::upstream::exchange::outbound::Outbound;

const MOST_IDLE: usize = 1024;
/// What is left of a burst. Some origins keep a worker for each.
const LONG_IDLE: IdleBound = IdleBound { most: 32, grace: Duration::from_secs(30) };
/// From this many HTTP/2 connections on, different clients share them, if most answers are small.
const MANY: usize = 32;
/// And from this many, whatever the answers have been.
const TOO_MANY: usize = 256;

pub(in crate::upstream) struct Pool {
    connections: Arc<Mutex<Connections>>,
    watcher: Waker,
    /// The last that the origin stated, or 0 if it is not known to speak HTTP/2.
    pub stream_limit: Arc<AtomicUsize>,
}

#[derive(Default)]
struct Connections {
    /// HTTP/1, most recently used last.
    idle: Vec<Connection>,
    /// HTTP/2, busy or not.
    shared: Vec<Shared>,
    opening: Vec<Opening>,
    /// One bit for each of the latest answers over HTTP/2, set if it was small.
    small_answers: u64,
}

struct Shared {
    connection: Arc<Multiplexed>,
    facts: Facts,
    check: Check,
}

/// An HTTP/2 connection that is being made.
struct Opening {
    client: u64,
    requests: usize,
    done: CancellationToken,
}

/// What a request does that has found no connection.
pub(in crate::upstream) enum Turn {
    /// Others may wait for it until this is dropped.
    Connect(Option<DropGuard>),
    /// For a connection that it could share.
    Wait(CancellationToken),
}

impl Default for Pool {
    fn default() -> Self {
        let connections = Arc::default();
        Self {
            watcher: Arc::new(Watcher(Arc::downgrade(&connections))).into(),
            connections,
            stream_limit: Arc::default(),
        }
    }
}

/// Closes our end of an idle connection when the origin closes its own, for which some origins keep a worker waiting.
struct Watcher(Weak<Mutex<Connections>>);

impl Wake for Watcher {
    fn wake(self: Arc<Self>) {
        let (Some(connections), Ok(runtime)) = (self.0.upgrade(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        runtime.spawn(async move {
            let watcher = self.into();
            connections.lock().idle.retain_mut(|connection| connection.watch(&watcher));
        });
    }
}

impl Connections {
    fn is_crowded(&mut self) -> bool {
        self.opening.retain(|opening| !opening.done.is_cancelled());
        let are_most_small = self.small_answers.count_ones() >= u64::BITS / 4 * 3;
        self.shared.len() + self.opening.len() >= if are_most_small { MANY } else { TOO_MANY }
    }

    fn retain_shared(&mut self, terms: &Terms<impl Fn(SocketAddr) -> bool>) {
        self.shared.retain_mut(|Shared { connection, facts, .. }| !connection.is_retired() && facts.meet(terms, None));
    }

    fn share(&mut self, outbound: &Outbound) -> Option<Connection> {
        let is_crowded = self.is_crowded();
        let allowed = self.shared.iter().filter(|shared| is_allowed(&shared.facts, outbound));
        let mut fitting: Vec<_> = allowed
            .filter_map(|shared| Some((shared.connection.fit(outbound.affinity)?, shared)))
            .filter(|(fit, _)| is_crowded || !matches!(fit, Fit::Others(_)))
            .collect();
        fitting.sort_by_key(|&(fit, _)| fit);
        fitting.into_iter().filter(|(_, shared)| !shared.connection.is_going_away()).find_map(
            |(_, Shared { connection, facts, check })| {
                let (stream, quiet_since) = connection.open(outbound.affinity)?;
                Some(Connection {
                    sender: Sender::Http2(Box::new(stream)),
                    facts: *facts,
                    check: check.clone(),
                    quiet_since,
                })
            },
        )
    }

    fn idle_since(&self) -> impl Iterator<Item = Duration> {
        let shared = self.shared.iter().filter_map(|shared| shared.connection.idle_since());
        self.idle.iter().filter_map(|connection| connection.quiet_since).chain(shared)
    }
}

fn is_allowed(facts: &Facts, outbound: &Outbound) -> bool {
    facts.owner == outbound.owner
        && match outbound.reach {
            Reach::Operator => true,
            Reach::LoopbackClient => facts.is_vetted,
            Reach::RemoteClient => facts.is_vetted && !facts.loopback,
        }
}

impl Pool {
    /// A request `is_repeatable` if it may be sent again without the origin's word that it has not acted on it.
    pub fn take(
        &self,
        outbound: &Outbound,
        is_repeatable: bool,
        terms: &Terms<impl Fn(SocketAddr) -> bool>,
    ) -> Option<Connection> {
        let mut pooled = self.connections.lock();
        while let Some(at) = pooled.idle.iter().rposition(|connection| is_allowed(&connection.facts, outbound)) {
            let mut connection = pooled.idle.remove(at);
            if connection.watch(&self.watcher) && connection.facts.meet(terms, connection.quiet_since) {
                // HTTP/1 has no way to ask whether it is alive, so a new one takes its place. A login cannot be moved.
                if is_repeatable || !connection.is_doubted(terms.now) || outbound.owner.is_some() {
                    return Some(connection);
                }
                break;
            }
        }
        if pooled.shared.is_empty() || outbound.needs_http1() {
            return None;
        }
        pooled.retain_shared(terms);
        pooled.share(outbound)
    }

    /// For a request that may use HTTP/2. With it, a page's many requests make one connection and not one each.
    pub fn turn(&self, outbound: &Outbound) -> Turn {
        let limit = self.stream_limit.load(Relaxed).min(MOST_STREAMS);
        let Some(client) = outbound.affinity.filter(|_| limit > 1) else { return Turn::Connect(None) };
        let mut pooled = self.connections.lock();
        let is_crowded = pooled.is_crowded();
        let fits = |opening: &&mut Opening| opening.requests < limit && (is_crowded || opening.client == client);
        if let Some(opening) = pooled.opening.iter_mut().find(fits) {
            opening.requests += 1;
            return Turn::Wait(opening.done.clone());
        }
        let done = CancellationToken::new();
        pooled.opening.push(Opening { client, requests: 1, done: done.clone() });
        Turn::Connect(Some(done.drop_guard()))
    }

    /// Lets other requests share a new connection, on which HTTP/2 was offered, if the origin chose that.
    pub fn offer(&self, Connection { sender, facts, check, .. }: &Connection) {
        let Sender::Http2(stream) = sender else { return self.stream_limit.store(0, Relaxed) };
        let shared = Shared { connection: stream.connection.clone(), facts: *facts, check: check.clone() };
        self.connections.lock().shared.push(shared);
    }

    /// Takes back a connection whose exchange has ended cleanly.
    pub fn put(&self, mut connection: Connection, now: Duration) {
        connection.quiet_since = Some(now);
        let is_open = connection.watch(&self.watcher);
        let mut pooled = self.connections.lock();
        if let Sender::Http2(stream) = &connection.sender {
            pooled.small_answers = pooled.small_answers << 1 | u64::from(!stream.is_large());
        } else if is_open && pooled.idle.len() < MOST_IDLE {
            pooled.idle.push(connection);
        }
    }

    /// Stops handing out the HTTP/2 connection under `connection`, which may have gone silent.
    pub fn distrust(&self, connection: &Connection) {
        if let Sender::Http2(stream) = &connection.sender {
            self.connections.lock().shared.retain(|shared| !Arc::ptr_eq(&shared.connection, &stream.connection));
        }
    }

    pub fn clear(&self) {
        *self.connections.lock() = Connections::default();
    }

    /// Closes those that have been idle since `cutoff` or longer.
    pub fn close_idle(&self, cutoff: Duration) {
        let is_spared = |since: Option<Duration>| since.is_none_or(|since| since > cutoff);
        let mut pooled = self.connections.lock();
        pooled.idle.retain(|connection| is_spared(connection.quiet_since));
        pooled.shared.retain(|shared| is_spared(shared.connection.idle_since()));
    }

    /// Closes what cannot be used or is not needed, and adds to `idle_since` for each connection that is left idle.
    /// Returns whether any is left at all.
    pub fn tidy(&self, terms: &Terms<impl Fn(SocketAddr) -> bool>, idle_since: &mut Vec<Duration>) -> bool {
        let mut own: Vec<_> = {
            let mut pooled = self.connections.lock();
            pooled.idle.retain_mut(|connection| connection.facts.meet(terms, connection.quiet_since));
            pooled.retain_shared(terms);
            pooled.idle_since().collect()
        };
        if let Some(cutoff) = LONG_IDLE.cutoff(&mut own, terms.now) {
            self.close_idle(cutoff);
        }
        let pooled = self.connections.lock();
        idle_since.extend(pooled.idle_since());
        !(pooled.idle.is_empty() && pooled.shared.is_empty())
    }
}
