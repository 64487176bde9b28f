//! What nodes say to each other: a signed [`PeerRequest`] in a field of a GET, and a [`PeerResponse`] in one of its answer.

use std::net::IpAddr;
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

use crate::semantics::fields::value;

pub(super) const PEER_REQUEST: HeaderName = HeaderName::from_static("tenure-errand");
const PEER_RESPONSE: HeaderName = HeaderName::from_static("tenure-report");

/// How far a node has followed the purge log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    /// Differs if NATS has lost the log and it has been made anew.
    pub log: u64,
    pub entry: u64,
}

impl Position {
    pub(super) fn has_reached(self, other: Self) -> bool {
        self.log == other.log && self.entry >= other.entry
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PeerRequest {
    Ping,
    /// Answer the request that carries this, as if `client` had sent it.
    Fetch(PeerFetch),
    /// Have you a copy?
    Holds {
        url: String,
    },
    /// Collect the last copy of this from me.
    Adopt {
        url: String,
        from: String,
        #[serde(rename = "parcel")]
        handover: u64,
        evicted_at: Position,
    },
    Collect {
        #[serde(rename = "parcel")]
        handover: u64,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PeerFetch {
    pub url: String,
    pub client: IpAddr,
    /// The answer must not be one that the log has purged by here.
    pub floor: Position,
    /// How many nodes the request has been through.
    pub hops: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum PeerResponse {
    Alive(Option<Position>),
    /// The rest of this answer is the one for the client.
    Answered {
        /// What the origin took.
        cost: Duration,
        /// How many more seconds the peer's own copy is fresh, if it has one.
        ttl: Option<i64>,
        hit: bool,
        /// It is a guessed page that the origin made for this very request.
        #[serde(default)]
        is_own: bool,
        /// It was fetched with a loopback client's rights.
        for_loopback: bool,
    },
    /// Asking the origin again would only double the wait.
    OriginTimedOut,
    Yes,
    No,
}

impl PeerResponse {
    pub fn put_in(self, headers: &mut HeaderMap) {
        headers.insert(PEER_RESPONSE, value(serde_json::json!(self).to_string()));
    }

    pub(super) fn take_from(headers: &mut HeaderMap) -> Option<Self> {
        serde_json::from_slice(headers.remove(PEER_RESPONSE)?.as_bytes()).ok()
    }
}
