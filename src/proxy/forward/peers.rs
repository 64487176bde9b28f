//! Asks a key's homes in the cluster before the origin.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use http::Method;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, LAST_MODIFIED};

use super::Forwarder;
use crate::cluster::{Cluster, Peer, PeerFetch, PeerRequest, PeerResponse};
use crate::policy::placement::MOST_LEVELS;
use crate::proxy::request::{Ask, Purpose};
use crate::semantics::caching::conditional;
use crate::support::failure::{Cause, Failure};
use crate::telemetry::Count;
use crate::upstream::{Answer, FromPeer, Outbound};

const GREATEST_COST: Duration = Duration::from_secs(3600);

impl Forwarder {
    /// `None` if the origin must be asked. `stored` is the head of a copy to revalidate.
    pub async fn ask_homes(
        self: &Arc<Self>,
        cluster: &Arc<Cluster>,
        ask: &Ask,
        stored: Option<&http::HeaderMap>,
    ) -> Option<Result<Box<Answer>, Failure>> {
        let is_shareable = ask.method == Method::GET
            && !ask.is_ranged()
            && !ask.demands.has_authorization
            && !ask.demands.expects_tag
            && ask.authorising.is_none();
        if !is_shareable || ask.purpose.is_speculative() || usize::from(ask.hops) >= MOST_LEVELS {
            return None;
        }
        let url = ask.url.as_str();
        let floor = cluster.floor(url)?;
        let peer_request =
            PeerRequest::Fetch(PeerFetch { url: url.into(), client: ask.client, floor, hops: ask.hops + 1 });

        // A home that fails is avoided, so the second try goes to the one that takes its place.
        for _ in 0..2 {
            let home = cluster.homes(url).into_iter().next()?;
            let mut headers = ask.headers.clone();
            ask.restore_fields(&mut headers);
            conditional::ask_about(&mut headers, stored);
            self.add_own_name(ask, &mut headers);
            ask.story.iter().for_each(|story| story.note_asking(&home.member.url));
            match cluster.call(&home, &peer_request, headers).await {
                Some((PeerResponse::Answered { cost, ttl, hit, is_own, for_loopback }, answer)) => {
                    self.metrics.add(Count::PeerFetches, 1);
                    ask.story.iter().for_each(|story| story.note_outcome(Ok(answer.head.status), || "a peer".into()));
                    cluster.hits[home.level - 1].fetch_add(hit.into(), Relaxed);
                    let mut answer = self.received(answer);
                    (answer.loopback_only, answer.from_peer) =
                        (for_loopback, Some(FromPeer { distance: cluster.distance(&home), ttl, is_own }));
                    answer.body.took_at_least(cost.min(GREATEST_COST));
                    self.set_fallback(cluster.clone(), home, ask, &mut answer);
                    return Some(Ok(answer));
                }
                Some((PeerResponse::OriginTimedOut, _)) => {
                    return Some(Err(
                        Cause::ResponseTimeout.because("a peer timed out waiting for the origin's answer")
                    ));
                }
                Some(_) => return None,
                None => {}
            }
        }
        None
    }

    /// Has the origin finish the body if the peer does not.
    fn set_fallback(self: &Arc<Self>, cluster: Arc<Cluster>, peer: Arc<Peer>, ask: &Ask, answer: &mut Answer) {
        let identity = |answer: &Answer| {
            let fields = [ETAG, LAST_MODIFIED, CONTENT_ENCODING].map(|name| answer.head.headers.get(name).cloned());
            (answer.head.status, fields)
        };
        let (forwarder, ask) = (self.clone(), ask.derive(Purpose::Client, None, &self.routes));
        let (expected, length) = (identity(answer), answer.head.headers.get(CONTENT_LENGTH).cloned());
        let from_origin = async move {
            let unconditional = |outbound: &mut Outbound| conditional::ask_about(&mut outbound.headers, None);
            let second = forwarder.forward(&ask?, None, unconditional).await.ok()?;
            let lengths = length.as_ref().zip(second.head.headers.get(CONTENT_LENGTH));
            (identity(&second) == expected && lengths.is_none_or(|(first, second)| first == second))
                .then_some(second.body)
        };
        answer.body.set_fallback(async move { cluster.falls_silent(&peer).await }.boxed(), from_origin.boxed());
    }
}
