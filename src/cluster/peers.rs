//! The other nodes, and calls to them.
//!
//! A peer may be slow because its origin is, so a call has no short deadline. Instead a peer that keeps
//! us waiting is pinged, and one that does not answer that is avoided until it does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use futures_util::future::join_all;
use http::header::HOST;
use http::{HeaderMap, Method, Uri};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::protocol::{PEER_REQUEST, PeerRequest, PeerResponse, Position};
use super::{Cluster, TICK};
use crate::policy::placement::{Candidate, Location};
use crate::semantics::fields::value;
use crate::semantics::target::Url;
use crate::telemetry::Count;
use crate::upstream::{Answer, Outbound, Reach};
use crate::window::UrlGroups;

/// How many peers are asked whether we have missed a purge, while NATS cannot say.
const PEERS_ASKED: usize = 8;

/// A node as it announces itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    /// Of its peer listener. It is also its name.
    pub url: String,
    pub location: Location,
    pub capacity: u64,
}

impl Member {
    pub(super) fn candidate(&self) -> Candidate {
        Candidate { id: xxh3_64(self.url.as_bytes()), weight: self.capacity as f64 }
    }
}

pub(crate) struct Peer {
    pub member: Member,
    pub level: usize,
    pub(super) candidate: Candidate,
    pub(super) site: Url,
    avoided: AtomicBool,
    /// A call has been kept waiting since the last ping.
    awaited: AtomicBool,
    pinging: AtomicBool,
}

impl Peer {
    pub(super) fn new(member: Member, here: &Location) -> Option<Self> {
        Some(Self {
            level: here.level_of(&member.location),
            candidate: member.candidate(),
            site: Url::parse(&member.url)?,
            member,
            avoided: AtomicBool::new(false),
            awaited: AtomicBool::new(false),
            pinging: AtomicBool::new(false),
        })
    }

    pub fn is_avoided(&self) -> bool {
        self.avoided.load(Relaxed)
    }
}

impl Cluster {
    /// `None` if the peer has failed, and is now avoided.
    pub async fn call(
        &self,
        peer: &Peer,
        peer_request: &PeerRequest,
        headers: HeaderMap,
    ) -> Option<(PeerResponse, Box<Answer>)> {
        tokio::select! {
            outcome = self.exchange(peer, peer_request, headers) => outcome.inspect_err(|why| self.avoid(peer, why)).ok(),
            () = self.falls_silent(peer) => None,
        }
    }

    /// Ends if the peer stops answering pings. It holds nothing, so it may be left unpolled.
    pub async fn falls_silent(&self, peer: &Peer) {
        while !peer.is_avoided() {
            tokio::time::sleep(self.peer_timeout / 4).await;
            peer.awaited.store(true, Relaxed);
        }
    }

    pub(super) async fn ping_awaited_peers(self: &Arc<Self>) {
        loop {
            tokio::time::sleep(self.peer_timeout / 4).await;
            for peer in self
                .peers()
                .into_iter()
                .filter(|peer| peer.awaited.swap(false, Relaxed) && !peer.pinging.swap(true, Relaxed))
            {
                let cluster = self.clone();
                tokio::spawn(async move {
                    cluster.ping(&peer).await;
                    peer.pinging.store(false, Relaxed);
                });
            }
        }
    }

    /// Takes back the peers that have recovered, and has peers vouch for us while NATS is away.
    pub(super) async fn watch_peers(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            self.upstream.tidy();
            let (mut peers, asked_at) = (self.peers(), self.clock.uptime());
            let needs_peers = !self.purge_sync.is_in_touch(asked_at);
            fastrand::shuffle(&mut peers);
            let is_wanted = |&(at, peer): &(usize, &Arc<Peer>)| peer.is_avoided() || (needs_peers && at < PEERS_ASKED);
            let positions = join_all(peers.iter().enumerate().filter(is_wanted).map(|(_, peer)| self.ping(peer))).await;
            if needs_peers {
                self.purge_sync.hear_from_peers(
                    peers.is_empty(),
                    &positions.into_iter().flatten().collect::<Vec<_>>(),
                    asked_at,
                );
            }
        }
    }

    async fn ping(&self, peer: &Peer) -> Option<Position> {
        let pinging =
            tokio::time::timeout(self.peer_timeout, self.exchange(peer, &PeerRequest::Ping, HeaderMap::new()));
        match pinging.await.unwrap_or_else(|_| Err("it did not answer in time".into())) {
            Ok((response, _)) => {
                if peer.avoided.swap(false, Relaxed) {
                    tracing::info!("the peer {} answers again", peer.member.url);
                }
                if let PeerResponse::Alive(position) = response { position } else { None }
            }
            Err(why) => {
                self.avoid(peer, &why);
                None
            }
        }
    }

    fn avoid(&self, peer: &Peer, why: &str) {
        if !peer.avoided.swap(true, Relaxed) {
            self.metrics.add(Count::PeerFailures, 1);
            tracing::warn!("avoiding the peer {}: {why}", peer.member.url);
        }
    }

    async fn exchange(
        &self,
        peer: &Peer,
        peer_request: &PeerRequest,
        mut headers: HeaderMap,
    ) -> Result<(PeerResponse, Box<Answer>), String> {
        headers.insert(HOST, value(peer.site.authority().to_owned()));
        headers.insert(PEER_REQUEST, value(self.signer.sign(peer_request, SystemTime::now())));
        let compose = || {
            Ok(Outbound {
                reach: Reach::Operator,
                method: Method::GET,
                target: Uri::from_static("/"),
                headers: headers.clone(),
                letter_case: Default::default(),
                url_groups: UrlGroups::of(peer.site.as_str()),
                visitor: None,
                waiters: None,
                upload_sink: None,
                interim: None,
                owner: None,
                affinity: None,
                speculative: false,
                time_limit: None,
                story: None,
            })
        };
        let mut answer =
            self.upstream.send(&peer.site, compose, &mut None).await.map_err(|failure| failure.to_string())?;
        match PeerResponse::take_from(&mut answer.head.headers) {
            Some(response) => Ok((response, answer)),
            // The client's own fields were too much for it, which is no fault of the peer.
            None if answer.head.status.as_u16() == 431 => Ok((PeerResponse::No, answer)),
            None => Err(format!("it answered {}", answer.head.status)),
        }
    }
}
