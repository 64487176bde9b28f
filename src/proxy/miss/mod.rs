//! A miss's whole life: look again, then wait for another's fetch or lead one, and fall back on a stale copy.
//!
//! This file alone holds the permit and meets the races. What to do is decided without I/O, in [`client`] and
//! [`fetch`]. [`keep`] moves the bytes, and [`offline`] finds what may stand in on routes for downloads, once
//! [`patience`] has run out. [`ahead`] checks a copy that nobody has asked for yet, [`mirrors`] notices origins whose
//! tags mean nothing, and [`registry`] has what is peculiar to images.
//!
//! A client and a fetch meet only in the store, so a fetch can outlive the client that began it.

mod ahead;
mod attempt;
pub(super) mod client;
mod fetch;
mod keep;
mod mirrors;
mod offline;
mod patience;
mod registry;
pub(super) mod steps;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use self::attempt::{Attempt, Conditions, SMALLEST_REFUSED};
use self::client::{MOST_WAITS, Next};
use self::fetch::{Decision, Event, Fate, Step};
use self::mirrors::Mirrors;
use self::offline::Referrals;
use self::patience::Outages;
use self::registry::GuestChecks;
use super::answer::{Reason, Report, Served, present};
use super::forward::Forwarder;
use super::parts::{Refusal, SEEK_AHEAD, Supplier};
use super::request::{Ask, Purpose};
use super::storing::{Head, Storing};
use crate::cluster::Cluster;
use crate::config::Settings;
use crate::semantics::cache_status::Forward;
use crate::semantics::caching::version::serves_ranges;
use crate::semantics::fields::range::{self, Selection};
use crate::semantics::{NotStored, Outage, Variant};
use crate::store::{Collapsing, DiskCopy, FetchOutcome, FillPermit, Lookup, Object, Parts, PendingFetch, Store};
use crate::support::clock::Clock;
use crate::support::expiring::Expiring;
use crate::support::failure::{Cause, Failure};
use crate::support::outlasting::Outlasting;
use crate::telemetry::Outcome;
use crate::upstream::{Answer, Outbound, Silence};

/// A fetch that everyone has left may be a long poll. It goes on this long for a client that tries again, and has as
/// long to itself once one does.
const DESERTED_GRACE: Duration = Duration::from_secs(2);
/// How long a fetch in the background keeps others of its object from starting. It may be stuck on a dead connection.
const BACKGROUND_TURN: Duration = Duration::from_secs(5);

/// RFC 9111 §5.2.1.7
pub(super) fn not_cached() -> Served {
    Served::failure(&Cause::NotCached.because("only a stored answer was asked for, and there is none"))
}

pub(super) struct Cache {
    store: Arc<Store>,
    cluster: Option<Arc<Cluster>>,
    clock: Clock,
    storing: Arc<Storing>,
    forwarder: Arc<Forwarder>,
    supplier: Arc<Supplier>,
    /// How long a request with credentials waits for the head of another's answer.
    longest_personal_wait: Duration,
    /// Set if any route expires pages on a write.
    tags_pages: bool,
    refreshes: bool,
    /// The objects that are being fetched in the background, where the store does not have fetches wait for each other.
    in_background: Expiring<()>,
    outages: Outages,
    guest_checks: GuestChecks,
    referrals: Referrals,
    mirrors: Mirrors,
}

impl Cache {
    pub fn new(settings: &Settings, supplier: Supplier, cluster: Option<Arc<Cluster>>, clock: Clock) -> Self {
        let Supplier { store, storing, forwarder, .. } = supplier.clone();
        Self {
            tags_pages: storing.routes.all().iter().any(|route| !route.expire_on_write.is_empty()),
            store,
            cluster,
            clock,
            storing,
            forwarder,
            supplier: Arc::new(supplier),
            longest_personal_wait: settings.slot_lease.0,
            refreshes: settings.refresh_room() > 0,
            in_background: Expiring::new(1 << 12),
            outages: Outages::default(),
            guest_checks: GuestChecks::default(),
            referrals: Referrals::default(),
            mirrors: Mirrors::default(),
        }
    }

    /// Answers a request for which memory had nothing fresh.
    pub async fn miss(self: &Arc<Self>, ask: &Arc<Ask>) -> Served {
        let downloads = &ask.route(&self.storing.routes).downloads;
        match downloads.offline_after {
            Some(patience) => Box::pin(self.answer_within(ask, patience)).await,
            None if downloads.authorise => Box::pin(self.answer_download(ask)).await,
            None => self.answer(ask).await,
        }
    }

    /// The same, however long the origin takes.
    pub async fn answer(self: &Arc<Self>, ask: &Arc<Ask>) -> Served {
        let served = self.find_or_fetch(ask).await;
        if served.outline.is_some() { Box::pin(self.assemble(ask, served)).await } else { served }
    }

    async fn find_or_fetch(self: &Arc<Self>, ask: &Arc<Ask>) -> Served {
        let query = ask.query();
        let disk_copy =
            if self.store.has_on_disk(query.key) { Box::pin(self.store.read_from_disk(&query)).await } else { None };
        let (mut waits, mut like) = (0, None);
        loop {
            if self.store.may_recode_for(&query) {
                Box::pin(self.store.recode_for(&query, disk_copy.is_some())).await;
            }
            let collapsing = client::collapsing(&self.storing, ask, waits, like.as_ref());
            let noted = |lookup| {
                ask.note("store", || steps::lookup(ask, &lookup, disk_copy.is_some()));
                lookup
            };
            let lookup = noted(self.store.lookup(&query, collapsing, disk_copy.as_ref()));
            let lacks_range =
                |copy: &&Arc<Object>| client::needs_origins_range(ask, copy) && !ask.demands.only_if_cached;
            if let Some(copy) = lookup.copy().filter(lacks_range).cloned() {
                drop(lookup);
                return Box::pin(self.relay_range(ask, copy)).await;
            }
            let (pending, stale) = match lookup {
                Lookup::Fresh(copy) => {
                    self.store.count_hit(&copy, self.clock.uptime());
                    let mut served = present::hit(ask, &copy, self.clock.timestamp(), HeaderMap::new());
                    served.report.reason = served.report.reason.or(disk_copy.map(|_| Reason::Disk));
                    return served;
                }
                Lookup::Filling { pending, stale } => (pending, stale),
                Lookup::Stale(permit) if let Some(served) = self.without_waiting(ask, permit.stale()) => {
                    drop(permit);
                    self.fetch_in_background(ask, Purpose::Background, disk_copy.as_ref());
                    return served;
                }
                Lookup::Stale(permit) => {
                    let is_fresh = permit.stale().is_some_and(|copy| copy.freshness().ttl(ask.arrived) > 0);
                    break self.lead(ask, permit, if is_fresh { Forward::Request } else { Forward::Stale }, false);
                }
                Lookup::HitForPass(permit) => break self.lead(ask, permit, Forward::UriMiss, true),
                Lookup::Absent { permit, other_variants } => {
                    break self.lead(
                        ask,
                        permit,
                        if other_variants { Forward::VaryMiss } else { Forward::UriMiss },
                        false,
                    );
                }
                Lookup::NotCached => return not_cached(),
            };
            match Box::pin(self.wait_or_retry(ask, &pending, stale, waits)).await {
                ControlFlow::Break(served) => return served,
                ControlFlow::Continue(next) => (waits, like) = next,
            }
        }
        .await
    }

    /// A fetch that all have left may be nearly done, or hung. So whoever comes next also asks for itself after a
    /// moment, and takes the first answer.
    async fn wait_or_retry(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        pending: &PendingFetch,
        stale: Stale,
        waits: u32,
    ) -> Waited {
        let is_retry = pending.waiters.is_deserted();
        let retry = async {
            tokio::time::sleep(DESERTED_GRACE).await;
            let served = Box::pin(self.lead(ask, self.store.permit_for(&ask.query()), Forward::UriMiss, false)).await;
            if served.report.failed().is_some() { std::future::pending().await } else { served }
        };
        tokio::select! {
            biased;
            waited = self.wait(ask, pending, stale, waits) => waited,
            served = retry, if is_retry => ControlFlow::Break(served),
        }
    }

    async fn wait(self: &Arc<Self>, ask: &Ask, pending: &PendingFetch, stale: Stale, waits: u32) -> Waited {
        const ALONE: Waited = ControlFlow::Continue((MOST_WAITS, None));
        if let Some(served) = self.without_waiting(ask, stale.as_ref()) {
            return ControlFlow::Break(served);
        }
        let _waiter = pending.waiters.join();
        self.forwarder.count_follower(ask);
        let why = if stale.is_some() { Forward::Stale } else { Forward::UriMiss };
        // It may be a long poll, in which each user is waiting for a different answer.
        let is_personal = stale.is_none() && ask.demands.is_personal();
        let time_limit = if is_personal { self.longest_personal_wait } else { Duration::MAX };
        let Ok(outcome) = tokio::time::timeout(time_limit, pending.outcome()).await else { return ALONE };
        let is_purged = matches!(outcome, FetchOutcome::Shared(object) if pending.is_void_for(&object.description));
        let next = client::after_waiting(ask, &pending.demands, outcome, is_purged, waits == 0);
        ask.note("decision", || steps::after_waiting(&next));
        let served = match next {
            Next::Follow(object) => self.follow(ask, pending, object).map(|served| served.forwarded(why)),
            Next::LookAgain(like) => return ControlFlow::Continue((waits + 1, like.cloned())),
            Next::GoAlone => None,
            Next::RideOut(outage) => self.stand_in(ask, stale, outage, why).await,
            Next::Fail(failure) => Some(self.or_stand_in(ask, stale, Served::failure(failure), why).await),
        };
        served.map_or(ALONE, ControlFlow::Break)
    }

    /// `None` if the part that the client wants has gone by, or is a long way off.
    fn follow(&self, ask: &Ask, pending: &PendingFetch, object: &Object) -> Option<Served> {
        if ask.is_ranged()
            && !object.is_outline()
            && let Selection::Parts(parts) = range::select(&ask.headers, object.length()?)
            && parts.iter().any(|part| part.start > object.arrived() + SEEK_AHEAD)
        {
            return None;
        }
        (!client::needs_origins_range(ask, object)).then_some(())?;
        let report = Report::new(Outcome::Collapsed, None);
        let served = present::from_store(ask, object, self.clock.timestamp(), HeaderMap::new(), report)?;
        self.store.count_follower(pending, object, self.clock.uptime());
        Some(served)
    }

    /// Fetches for this request. A fetch that others may wait for moves to a task of its own only if the client leaves.
    async fn lead(self: &Arc<Self>, ask: &Arc<Ask>, permit: FillPermit, why: Forward, is_hit_for_pass: bool) -> Served {
        let (stale, waiters) = (permit.stale().cloned(), permit.pending().waiters.clone());
        let _waiter = waiters.join();
        let served = if permit.is_shared() {
            // What is fetched for a member is unlikely to serve whoever comes next.
            let grace = if ask.demands.is_personal() { Duration::ZERO } else { DESERTED_GRACE };
            let others = stale.is_none().then(|| waiters.clone());
            let unwanted = async move {
                // A revalidation is known to be worth finishing.
                let Some(waiters) = others else { return std::future::pending().await };
                Box::pin(waiters.deserted_for(grace)).await
            };
            let (cache, ask) = (self.clone(), ask.clone());
            Outlasting::new(async move { cache.fetch(&ask, permit, is_hit_for_pass).await }, unwanted).await
        } else {
            self.fetch(ask, permit, is_hit_for_pass).await
        };
        match served.outage() {
            Some(_) => Box::pin(self.or_stand_in(ask, stale, served, why)).await,
            None => served.forwarded(why),
        }
    }

    async fn fetch(self: &Arc<Self>, ask: &Ask, mut permit: FillPermit, is_hit_for_pass: bool) -> Served {
        permit.gather_reloads().await;
        if !is_hit_for_pass && let Some(arriving) = self.arriving_for(ask) {
            permit.ask_about(arriving);
        }
        let mut attempt = Attempt::first(&self.storing, ask, permit.stale().map(|copy| &**copy), is_hit_for_pass);
        if ask.demands.is_versioned {
            attempt = self.allow_for_mirrors(ask, attempt, &permit);
        }
        let mut may_follow = true;
        loop {
            ask.note("fetch", || steps::attempt(attempt));
            let answer = match self.send(ask, attempt, &permit).await {
                Ok(answer) => answer,
                Err(failure) => {
                    // Whoever has joined at the last moment must not fail for a reason that is not theirs.
                    if !ask.purpose.is_speculative() && failure.cause != Cause::Deserted {
                        permit.publish(FetchOutcome::Failed(failure.clone()));
                    }
                    return Served::failure(&failure);
                }
            };
            if ask.demands.is_versioned {
                self.look_for_mirrors(ask, &permit, Head::of(&answer));
            }
            // Another request's fetch of the same bytes may have begun while this one was on its way.
            let is_large = answer.length().is_some_and(|length| length > SMALLEST_REFUSED);
            let arriving = (may_follow
                && (is_large || attempt.conditions == Conditions::Probe || ask.demands.revalidates))
                .then(|| self.arriving_for(ask).filter(|it| fetch::has_same_bytes(ask, it, Head::of(&answer))));
            let is_arriving = arriving.flatten().map(|arriving| permit.ask_about(arriving)).is_some();
            may_follow &= !is_arriving;
            let (next, unused) = match self.settle(ask, attempt, permit, answer, is_arriving) {
                ControlFlow::Break(served) => return served,
                ControlFlow::Continue(again) => again,
            };
            (attempt, permit) = (next, unused);
        }
    }

    /// Asks the key's homes in a cluster, and else the origin.
    async fn send(&self, ask: &Ask, attempt: Attempt, permit: &FillPermit) -> Result<Box<Answer>, Failure> {
        let stored = permit.stale().filter(|_| attempt.is_about_copy()).map(|copy| copy.description.headers());
        if let Some(cluster) = self.cluster.as_ref().filter(|_| attempt.conditions != Conditions::Clients)
            && let Some(outcome) = Box::pin(self.forwarder.ask_homes(cluster, ask, stored.as_ref())).await
        {
            return outcome;
        }
        let adjust = |outbound: &mut Outbound| {
            outbound.waiters = Some(permit.pending().waiters.clone());
            attempt.amend(ask, stored.as_ref(), &mut outbound.headers);
        };
        if let Some(stored) = stored.as_ref().filter(|_| self.is_checked_by_head(ask))
            && let Some(outcome) = Box::pin(self.check_by_head(ask, stored, adjust)).await
        {
            return outcome;
        }
        self.forwarder.forward(ask, None, adjust).await
    }

    /// Does what is decided about an answer. Gives the permit back if the origin is to be asked again.
    fn settle(
        self: &Arc<Self>,
        ask: &Ask,
        attempt: Attempt,
        mut permit: FillPermit,
        mut answer: Box<Answer>,
        is_arriving: bool,
    ) -> ControlFlow<Served, (Attempt, FillPermit)> {
        // Parts of a version that the origin has replaced would only wait for eviction.
        if let Some(outline) = permit.stale().filter(|copy| fetch::outdates_parts(ask, copy, Head::of(&answer))) {
            let parts = Parts::of(&self.store, ask.key(), &outline.description, outline.length().unwrap_or(0));
            parts.inspect(|parts| parts.remove_all());
        }
        let mut setback = None;
        loop {
            let (copy, head) = (permit.stale().cloned(), Head::of(&answer));
            let event = setback.unwrap_or(if is_arriving { Event::Arriving(head) } else { Event::Head(head) });
            let decision = fetch::decide(&self.storing, ask, attempt, copy.as_deref(), event);
            ask.note("decision", || steps::decision(&decision, copy.is_some()));
            let Decision { step, copy: fate, outage, hit_for_pass, fetches_whole } = decision;
            match fate {
                Fate::Keep => {}
                Fate::Leave => permit.leave_stale(),
                Fate::Expire => permit.expire_stale(),
                Fate::Discard => permit.discard_stale(),
            }
            outage.into_iter().for_each(|outage| permit.publish(FetchOutcome::Outage(outage)));
            hit_for_pass.into_iter().for_each(|why| permit.mark_hit_for_pass(why));

            let outcome = match step {
                Step::Ask(next) => {
                    keep::set_aside(answer);
                    return ControlFlow::Continue((next, permit));
                }
                Step::Confirm { headers, coding, kept } => {
                    self.confirm(ask, permit, answer, copy, (headers, coding, kept))
                }
                Step::Store(storable) => self.store_whole(ask, permit, answer, &storable),
                Step::StoreParts(storable, span, length) => {
                    self.store_parts(ask, permit, answer, &storable, (span, length))
                }
                Step::StoreHead(storable) => {
                    let _ = permit.keep_head(self.describe(ask, head, &storable, &answer), answer.body.took());
                    Ok(present::relay(ask, answer, NotStored::Head, attempt.conditions == Conditions::Clients))
                }
                Step::Relay(why) => {
                    drop(permit);
                    if fetches_whole {
                        self.fetch_in_background(ask, Purpose::Background, None);
                    }
                    self.forwarder.make_resumable(ask, &mut answer);
                    self.supplier.relay_in_parallel(ask, &mut answer, why);
                    Ok(present::relay(ask, answer, why, attempt.conditions == Conditions::Clients))
                }
            };
            (permit, answer, setback) = match outcome {
                Ok(served) => return ControlFlow::Break(served),
                Err((permit, answer, event)) => (permit, answer, Some(event)),
            };
        }
    }

    /// Stores an answer that was fetched without the store's help, if it may be. The request is not sent again.
    pub fn adopt(self: &Arc<Self>, ask: &Ask, permit: FillPermit, answer: Box<Answer>, saw_conditions: bool) -> Served {
        let conditions = if saw_conditions { Conditions::Clients } else { Conditions::None };
        let settled = self.settle(ask, Attempt { conditions, ..Attempt::AS_CLIENT_SENT }, permit, answer, false);
        settled.break_value().unwrap_or_else(|| Served::failure(&Failure::given_up()))
    }

    /// Gives an answer from parts its body, or makes another if the origin will not send the bytes that are missing.
    async fn assemble(self: &Arc<Self>, ask: &Ask, served: Served) -> Served {
        let is_what_it_would_get = |answer: &Answer| {
            let has_ranges = serves_ranges(answer.head.status, &answer.head.headers) == Some(true);
            answer.head.status == StatusCode::OK && !(ask.is_ranged() && has_ranges)
        };
        let served = match self.supplier.supply(ask, served, !ask.demands.only_if_cached).await {
            Ok(served) => return served,
            Err(Refusal::Failed(failure)) => Served::failure(&failure),
            Err(Refusal::Answered(permit, answer)) if is_what_it_would_get(&answer) => {
                self.adopt(ask, permit, answer, false)
            }
            // The client's own request may fare better.
            Err(refusal) => {
                drop(refusal);
                self.fetch(ask, self.store.permit_for(&ask.query()), false).await
            }
        };
        let served = self.supplier.supply(ask, served, true).await;
        served.unwrap_or_else(|refusal| Served::failure(&refusal.into())).forwarded(Forward::Partial)
    }

    /// `copy` can only stand in, whole, if the origin fails.
    async fn relay_range(self: &Arc<Self>, ask: &Ask, copy: Arc<Object>) -> Served {
        let served = match self.forwarder.forward(ask, None, |_| {}).await {
            Ok(answer) => present::relay(ask, answer, NotStored::Partial, true),
            Err(failure) => Served::failure(&failure),
        };
        self.or_stand_in(ask, Some(copy), served, Forward::Partial).await
    }

    /// Fetches what `like` asks for, whole and for the store alone, unless that is being done or seems pointless.
    pub fn fetch_in_background(self: &Arc<Self>, like: &Ask, purpose: Purpose, disk_copy: Option<&DiskCopy>) -> bool {
        like.derive(purpose, None, &self.storing.routes).is_some_and(|ask| self.fetch_unattended(ask, disk_copy))
    }

    /// Returns whether it did set out.
    pub fn fetch_unattended(self: &Arc<Self>, ask: Ask, disk_copy: Option<&DiskCopy>) -> bool {
        if self.store.is_filling(&ask.query()) {
            return false;
        }
        let lookup = self.store.lookup(&ask.query(), Collapsing::Wait { like: None }, disk_copy);
        let (Lookup::Stale(permit) | Lookup::Absent { permit, .. }) = lookup else { return false };
        let turn = permit.stale().filter(|_| !permit.is_shared()).map(|copy| copy.description.variant.clone());
        if let Some(variant) = &turn {
            if self.in_background.get((ask.key(), variant), self.clock.uptime()).is_some() {
                return false;
            }
            self.in_background.insert((ask.key(), variant), (), self.clock.uptime() + BACKGROUND_TURN);
        }
        let cache = self.clone();
        tokio::spawn(async move {
            drop(cache.fetch(&ask, permit, false).await);
            turn.inspect(|variant| cache.in_background.insert((ask.key(), variant), (), Duration::ZERO));
        });
        true
    }

    /// The body that is arriving for another request and could answer this one, given the origin's word.
    fn arriving_for(&self, ask: &Ask) -> Option<Arc<Object>> {
        let may_share = ask.method == Method::GET && !ask.wants_a_part() && ask.trusts_validators();
        let arriving = may_share.then(|| self.store.arriving_for(&ask.query()))??;
        (!client::needs_origins_range(ask, &arriving)).then_some(())?;
        // But for its route, this request would have followed it without asking.
        let is_only_to_check = arriving.freshness().lifetime_waived && arriving.freshness().has_validator;
        let is_large = arriving.length().is_some_and(|length| length > SMALLEST_REFUSED);
        (is_only_to_check || (is_large && arriving.version().is_some())).then_some(arriving)
    }

    fn without_waiting(&self, ask: &Ask, stale: Option<&Arc<Object>>) -> Option<Served> {
        let (copy, is_silent) = (stale?, self.forwarder.silence(ask) != Silence::None);
        let served = self.stale(ask, copy, client::without_waiting(&self.storing, ask, copy, is_silent)?)?;
        self.store.count_hit(copy, self.clock.uptime());
        Some(served)
    }

    async fn or_stand_in(self: &Arc<Self>, ask: &Ask, stale: Stale, served: Served, why: Forward) -> Served {
        let Some(outage) = served.outage() else { return served.forwarded(why) };
        let standing_in = self.stand_in(ask, stale, outage, why).await;
        standing_in.inspect(|_| self.note_pause(ask, served.response.headers())).unwrap_or(served.forwarded(why))
    }

    async fn stand_in(self: &Arc<Self>, ask: &Ask, stale: Stale, outage: Outage, why: Forward) -> Option<Served> {
        let reason = stale.as_ref().and_then(|copy| client::stand_in(&self.storing, ask, copy, outage));
        let mut served = match stale.zip(reason.filter(|&reason| reason != Reason::Offline)) {
            Some((copy, reason)) => {
                self.stale(ask, &copy, reason)?.forwarded(outage.status().map_or(why, |_| Forward::Stale))
            }
            None => self.offline(ask, None).await?,
        };
        served.report.origin_status = outage.status();
        Some(served)
    }

    fn stale(&self, ask: &Ask, copy: &Object, reason: Reason) -> Option<Served> {
        let now = self.clock.timestamp();
        let report = Report { ttl: Some(copy.freshness().ttl(now)), ..Report::new(Outcome::Stale, Some(reason)) };
        present::from_store(ask, copy, now, HeaderMap::new(), report)
    }
}

/// The stored copy that needs the origin's word, if there is one.
type Stale = Option<Arc<Object>>;
/// An answer, or the number of waits so far and the variant that the last one ended in.
type Waited = ControlFlow<Served, (u32, Option<Variant>)>;
