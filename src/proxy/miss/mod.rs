//! The client's side of a miss: wait for another request's fetch if that may serve, or start one.

mod assets;
pub(super) mod cookie_evidence;
pub(super) mod offline;
pub(super) mod prefetch;
pub(super) mod refresh;
pub(super) mod silence;
mod stale;
mod wait;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method};

use self::wait::Waited;
use super::Proxy;
use super::answer::Reply;
use super::answer::present::{self, Outlined};
use super::fetch::{FetchMode, Fetched};
use super::request::Inbound;
use crate::semantics::cache_status::Forward;
use crate::store::{Collapsing, DiskCopy, FillPermit, Lookup, Object, Query};
use crate::support::failure::{Cause, Failure};

/// How many other fetches a request waits for in vain before it goes on its own.
const MOST_WAITS: u32 = 2;
/// A fetch that everyone has left may be a long poll. It goes on this long, for a client that tries again.
const DESERTED_GRACE: Duration = Duration::from_secs(2);
/// RFC 9111 §5.2.1.7
pub(super) fn not_cached() -> Reply {
    Reply::failure(&Cause::NotCached.because("only a stored answer was asked for, and there is none"), None)
}

impl Proxy {
    /// As [`miss`](Self::miss), but a request whose cookies do not matter to a file may be taken for a guest's.
    pub(super) async fn miss_as_whoever(self: &Arc<Self>, request: &Arc<Inbound>) -> Reply {
        if request.demands.has_cookie {
            Box::pin(self.miss_with_cookies(request)).await
        } else {
            self.miss(request).await
        }
    }

    pub(super) async fn miss(self: &Arc<Self>, request: &Arc<Inbound>) -> Reply {
        let reply = self.find_or_fetch(request).await;
        let is_outlined = reply.response.extensions().get::<Outlined>().is_some();
        if is_outlined { Box::pin(self.assemble(request, reply)).await } else { reply }
    }

    async fn find_or_fetch(self: &Arc<Self>, request: &Arc<Inbound>) -> Reply {
        let query = request.query();
        let disk_copy =
            if self.store.has_on_disk(query.key) { Box::pin(self.store.read_from_disk(&query)).await } else { None };
        let recoded = self.recoded(&query, disk_copy.is_some()).await;
        let from_disk = disk_copy.as_ref().map(|disk_copy| &disk_copy.object);
        if let Some(object) = recoded.iter().chain(from_disk).find(|object| query.finds_fresh(object)) {
            self.store.count_hit(object, self.clock.uptime());
            return present::hit(request, object, self.clock.timestamp(), HeaderMap::new(), from_disk.map(|_| "disk"));
        }
        drop(recoded);
        if request.demands.only_if_cached {
            return not_cached();
        }
        let (mut waits, mut seen) = (0, None);
        loop {
            let collapsing = match waits {
                MOST_WAITS.. => Collapsing::Alone,
                _ if request.method == Method::HEAD || (request.wants_a_part() && !self.stores_parts) => {
                    Collapsing::Follow
                }
                _ => Collapsing::Wait { like: seen.as_ref() },
            };
            let (pending, stale) = match self.store.lookup(&query, collapsing, disk_copy.as_ref()) {
                Lookup::Fresh(object) => {
                    self.consider_refresh(request, &object);
                    self.store.count_hit(&object, self.clock.uptime());
                    return present::hit(request, &object, self.clock.timestamp(), HeaderMap::new(), None);
                }
                Lookup::Filling { pending, stale } => (pending, stale),
                Lookup::Stale(permit) => return Box::pin(self.revalidate(request, permit, disk_copy.as_ref())).await,
                Lookup::Uncacheable(permit) => {
                    return self.lead(request, permit, Forward::UriMiss, FetchMode::Relay).await;
                }
                Lookup::Absent { permit, other_variants } => {
                    let why = if other_variants { Forward::VaryMiss } else { Forward::UriMiss };
                    // What is fetched for a member can rarely be stored, so a chance of a 304 is worth more.
                    let is_unlikely = (request.demands.has_authorization && request.authorising.is_none())
                        || (request.demands.is_personal() && request.demands.has_copy);
                    let mode = if is_unlikely { FetchMode::Relay } else { FetchMode::Fill };
                    return self.lead(request, permit, why, mode).await;
                }
            };
            match Box::pin(self.wait_or_retry(request, &pending, stale.as_deref(), waits == 0)).await {
                Waited::Answered(reply) => return *reply,
                Waited::TryAgain(variant) => (waits, seen) = (waits + 1, variant),
                Waited::GoAlone => waits = MOST_WAITS,
            }
            self.recoded(&query, disk_copy.is_some()).await;
        }
    }

    /// What is in memory for a request, once its copy in the coding that the client wants has been seen to.
    async fn recoded(&self, query: &Query<'_>, disk_has_one: bool) -> Option<Arc<Object>> {
        self.store.may_recode_for(query).then_some(())?;
        Box::pin(self.store.recode_for(query, disk_has_one)).await;
        self.store.find(query)
    }

    async fn revalidate(
        self: &Arc<Self>,
        request: &Arc<Inbound>,
        permit: FillPermit,
        disk_copy: Option<&DiskCopy>,
    ) -> Reply {
        let stale = permit.stale().cloned();
        match stale.as_deref() {
            Some(stale) if let Some(reply) = self.without_waiting(request, stale) => {
                drop(permit);
                self.fetch_in_background(request, disk_copy);
                reply
            }
            Some(stale) if stale.freshness().ttl(request.arrived) > 0 => {
                self.lead(request, permit, Forward::Request, FetchMode::Fill).await
            }
            _ => self.lead(request, permit, Forward::Stale, FetchMode::Fill).await,
        }
    }

    /// Fetches for this request.
    async fn lead(
        self: &Arc<Self>,
        request: &Arc<Inbound>,
        permit: FillPermit,
        why: Forward,
        mode: FetchMode,
    ) -> Reply {
        let stale = permit.stale().cloned();
        let waiters = permit.pending().waiters.clone();
        let _waiter = waiters.join();
        let fetched = if permit.is_shared() {
            let (proxy, request) = (self.clone(), request.clone());
            // What is fetched for a member is unlikely to serve whoever comes next.
            let grace = if request.demands.is_personal() { Duration::ZERO } else { DESERTED_GRACE };
            let (waiters, is_known_to_be_storable) = (waiters.clone(), stale.is_some());
            let task = tokio::spawn(Box::pin(async move {
                tokio::select! {
                    biased;
                    fetched = proxy.fetch(&request, permit, mode) => fetched,
                    () = waiters.deserted_for(grace), if !is_known_to_be_storable => Err(Failure::given_up()),
                }
            }));
            task.await.unwrap_or_else(|_| Err(Failure::given_up()))
        } else {
            self.fetch(request, permit, mode).await
        };
        match fetched {
            Err(failure) => self.after_failure(request, stale.as_deref(), &failure, why),
            Ok(Fetched::Unstored(answer, not_stored)) => self
                .instead_of_outage(request, stale.as_deref(), answer.head.status)
                .unwrap_or_else(|| self.relay(request, answer, why, not_stored, mode)),
            Ok(Fetched::Stored(stored)) => self.first_use(request, stored, why),
        }
    }
}
