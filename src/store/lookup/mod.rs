//! What the store has for a request.

pub(super) mod disk_copy;
pub(super) mod query;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use dashmap::mapref::entry::Entry;

use self::disk_copy::DiskCopy;
use self::query::Query;
use super::Store;
use super::fill::pending::{FetchOutcome, PendingFetch};
use super::fill::permit::FillPermit;
use super::object::Object;
use crate::semantics::{Demands, NotStored, Variant};

/// How far a request that misses will rely on other requests' fetches.
#[derive(Clone, Copy)]
pub(crate) enum Collapsing<'a> {
    /// It waits for another's answer, and others may wait for its own. `like` is a variant that it
    /// has seen and could not use.
    Wait {
        like: Option<&'a Variant>,
    },
    /// It reads a body that is already arriving, but waits for no head.
    Follow,
    Alone,
}

pub(crate) enum Lookup {
    Fresh(Arc<Object>),
    /// Another request's fetch may serve this one.
    Filling {
        pending: Arc<PendingFetch>,
        stale: Option<Arc<Object>>,
    },
    /// The permit holds the stored object, which needs the origin's word.
    Stale(FillPermit),
    /// It was not storable a moment ago.
    HitForPass(FillPermit),
    Absent {
        permit: FillPermit,
        other_variants: bool,
    },
    /// The request wants only what is stored (RFC 9111 §5.2.1.7).
    NotCached,
}

impl Lookup {
    /// The stored response that it has found, fresh or not.
    pub fn copy(&self) -> Option<&Arc<Object>> {
        match self {
            Self::Fresh(copy) => Some(copy),
            Self::Filling { stale, .. } => stale.as_ref(),
            Self::Stale(permit) => permit.stale(),
            Self::HitForPass(_) | Self::Absent { .. } | Self::NotCached => None,
        }
    }
}

impl Store {
    /// The stored response for a request, fresh or not. This is all that a hit needs.
    pub fn find(&self, query: &Query<'_>) -> Option<Arc<Object>> {
        self.memory.find(query.key, |variants| variants.iter().find(|object| query.can_have(object)).cloned())
    }

    /// Finds a response or a fetch to share, or else registers the caller's own fetch.
    pub fn lookup(
        self: &Arc<Self>,
        query: &Query<'_>,
        collapsing: Collapsing<'_>,
        disk_copy: Option<&DiskCopy>,
    ) -> Lookup {
        // A fetch stores its object before it leaves this table, so one of the two is always seen.
        let entry = self.pending_fetches.entry(query.key);
        let (found, sibling) = self.memory.find(query.key, |variants| {
            let sibling = variants.iter().find(|object| !object.description.variant.suits_all());
            (variants.iter().find(|object| query.can_have(object)).cloned(), sibling.cloned())
        });
        let mut stale = match found.or_else(|| disk_copy?.unless_purged()) {
            Some(object) if query.finds_fresh(&object) => return Lookup::Fresh(object),
            _ if query.demands.only_if_cached => return Lookup::NotCached,
            other => other,
        };
        let mark = self.hit_for_pass.mark(query.key, query.demands);
        // Where members get an answer of their own, the public copy is none of their business once it is stale.
        let hit_for_pass =
            (stale.is_none() || query.demands.is_personal()) && self.hit_for_pass.contains(mark, &self.clock);
        stale.take_if(|_| hit_for_pass);
        let since = query.demands.since;
        let is_shared_check = since.is_some() && stale.as_ref().is_some_and(|it| it.description.may_share_checks());
        // Any other answer that is stale on arrival serves no waiter.
        let never_fresh =
            |stale: &Arc<Object>| stale.freshness().stale_on_arrival && !query.takes_while_revalidating(stale);
        let group = match collapsing {
            Collapsing::Wait { like }
                if !hit_for_pass && (is_shared_check || !stale.as_ref().is_some_and(never_fresh)) =>
            {
                Some(query.group(like.or(sibling.as_ref().map(|object| &object.description.variant))))
            }
            _ => None,
        };

        let is_reload = query.demands.is_reload();
        let has_left_too_early = |pending: &PendingFetch| {
            let sent = 1..since.map_or(u64::MAX, NonZeroU64::get);
            (is_reload || is_shared_check) && sent.contains(&pending.sent.load(SeqCst))
        };
        let serves = |pending: &&Arc<PendingFetch>| match pending.outcome.get() {
            None => group.is_some() && pending.group == group && !has_left_too_early(pending),
            // If it outgrew the store last time, its readers would have to keep in step.
            Some(FetchOutcome::Shared(object)) => {
                // With a validator it can be checked first, and then followed.
                let is_beyond_checking = !object.freshness().has_validator && !is_reload;
                (query.accepts(object) || (is_beyond_checking && query.takes_as_it_arrives(object)))
                    && !pending.is_void_for(&object.description)
                    && !pending.is_stalled(self.clock.uptime())
                    && (!hit_for_pass || object.length().is_some())
            }
            Some(_) => false,
        };
        if let (Entry::Occupied(under_way), Collapsing::Wait { .. } | Collapsing::Follow) = (&entry, collapsing)
            && let Some(pending) = under_way.get().iter().rev().find(serves)
        {
            return Lookup::Filling { pending: pending.clone(), stale };
        }

        let earlier_reload = match &entry {
            Entry::Occupied(under_way) if (is_reload || is_shared_check) && group.is_some() => {
                let is_alike = |pending: &PendingFetch| is_shared_check || pending.demands.is_reload();
                under_way.get().iter().rfind(|pending| is_alike(pending) && pending.group == group).cloned()
            }
            _ => None,
        };
        let pending = self.pending_fetches.register(entry, group, *query.demands);
        let is_stale = stale.is_some();
        let mut permit = FillPermit::new(self.clone(), pending, stale, mark);
        permit.earlier_reload = earlier_reload;
        match (is_stale, hit_for_pass) {
            (true, _) => Lookup::Stale(permit),
            (false, true) => Lookup::HitForPass(permit),
            (false, false) => Lookup::Absent { permit, other_variants: sibling.is_some() },
        }
    }

    /// The present, in the order of fetches. Unlike a clock's reading, it never ties with that of a fetch.
    pub fn moment(&self) -> NonZeroU64 {
        NonZeroU64::new(self.pending_fetches.next_serial()).unwrap_or(NonZeroU64::MAX)
    }

    /// Why the last answer for `key` was not stored, for a guest or else for a visitor with cookies.
    pub fn why_not_stored(&self, key: &str) -> Option<NotStored> {
        let visitors = [Demands::default(), Demands { has_cookie: true, ..Demands::default() }];
        visitors.iter().find_map(|demands| self.hit_for_pass.reason(self.hit_for_pass.mark(key, demands)))
    }

    pub fn has_on_disk(&self, key: &str) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.may_hold(key))
    }

    /// Whether a body for this request is on its way into the store, fresh or not.
    pub fn is_filling(&self, query: &Query<'_>) -> bool {
        self.pending_fetches
            .arriving(query.key, &self.clock)
            .iter()
            .any(|object| query.selects(&object.description) || query.selects_in_any_coding(&object.description))
    }

    pub fn arriving_for(&self, query: &Query<'_>) -> Option<Arc<Object>> {
        let arriving = self.pending_fetches.arriving(query.key, &self.clock);
        arriving.into_iter().rfind(|object| query.selects(&object.description) && !object.description.rests_on_digest)
    }

    /// The right to store an answer to `query`, whatever is stored already. Nobody waits for it.
    pub fn permit_for(self: &Arc<Self>, query: &Query<'_>) -> FillPermit {
        let pending = self.pending_fetches.register(self.pending_fetches.entry(query.key), None, *query.demands);
        FillPermit::new(self.clone(), pending, None, self.hit_for_pass.mark(query.key, query.demands))
    }

    /// Notices the purges of `key` from now on.
    pub(super) fn watch(self: &Arc<Self>, key: &str) -> FillPermit {
        FillPermit::unshared(self, self.pending_fetches.entry(key))
    }

    /// Counts a request that `object`, from `pending`, has answered.
    pub fn count_follower(&self, pending: &PendingFetch, object: &Object, now: Duration) {
        // The cost of a fetch is known only at its end, which then counts its followers.
        if pending.followers.fetch_add(1, Relaxed) >= super::fill::permit::SETTLED {
            let stored = self.memory.find(&pending.key, |all| all.iter().find(|o| o.serial == object.serial).cloned());
            self.count_hit(stored.as_deref().unwrap_or(object), now);
        }
    }
}
