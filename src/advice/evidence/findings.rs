//! What a page's bodies show beside each other.
//!
//! A body is reckoned when it is forgotten or advice is asked for, so that blame rests on all that is known by then.
//! A difference that no cookie or parameter explains is the page's own.

use std::time::Duration;

use super::body::Body;
use super::effects::Effects;
use super::sample::{Kind, Obstacle, Repute};

/// Sums over the bodies that have been reckoned.
#[derive(Clone, Default)]
pub(in crate::advice) struct Findings {
    /// Of what guests got.
    pub answers: u32,
    pub repeats: u32,
    pub repeated_waiting: f64,
    pub changes: u32,
    pub digest: u64,
    pub obstacle: Option<Obstacle>,
    /// Requests that differed in their visitors or cookies had one body.
    pub is_shared: bool,
    /// About the most that had one body.
    pub visitors: u32,
    pub addresses: u32,
    /// The first and last of the answers that could have shown a change.
    times: Option<(Duration, Duration)>,
    /// Whether guests have had it over HTTP, and over HTTPS.
    pub(super) is_served: [bool; 2],
    pub(super) is_refused_to_some: bool,
    /// Its bodies differ in a way that does not look like an edit.
    pub(super) is_by_visitor: bool,
    /// When one edit could have made all of its changes.
    pub(super) edit: Option<Edit>,
    /// Its latest body has come only once, so it may be one visitor's and no edit.
    pub(super) is_unconfirmed: bool,
    pub(super) has_members_body: bool,
    /// It has a body that only came with a secret in the query.
    pub(super) has_secret_body: bool,
}

/// A span of time, which is empty if no one edit will do.
#[derive(Clone, Copy)]
pub(super) struct Edit {
    after: Duration,
    before: Duration,
    /// Several visitors had the body before it, and several the one after.
    pub is_attested: bool,
}

impl Edit {
    fn between(one: &Body, other: &Body) -> Self {
        let (old, new) = if one.turns.0 < other.turns.0 { (one, other) } else { (other, one) };
        let after = if old.turns.1 < new.turns.0 { old.times.1 } else { Duration::MAX };
        Self { after, before: new.times.0, is_attested: old.visitor.is_none() && new.visitor.is_none() }
    }

    fn and(self, other: Option<Self>) -> Self {
        let Self { after, before, is_attested } = other.unwrap_or(self);
        let is_attested = is_attested || self.is_attested;
        Self { after: after.max(self.after), before: before.min(self.before), is_attested }
    }

    pub fn may_be(self, other: Self) -> bool {
        self.after.max(other.after) <= self.before.min(other.before)
    }
}

impl Findings {
    /// For a page that changed only when the whole site did, which says nothing about the page.
    pub(super) fn overlook_changes(&mut self) {
        (self.changes, self.is_by_visitor, self.is_unconfirmed) = (0, false, false);
    }

    /// `turn` is the page's count of comparisons.
    pub(super) fn reckon(&mut self, body: &Body, others: &[Body], effects: &mut Effects, turn: u32) {
        let mut has_changed = false;
        for other in others.iter().filter(|other| body.contradicts(other)) {
            let differences: Vec<_> = body.beyond(other).chain(other.beyond(body)).collect();
            let is_explained = effects.blame(&differences);
            if body.is_ok != other.is_ok {
                let (page, refusal) = if body.is_ok { (body, other) } else { (other, body) };
                self.is_refused_to_some |= is_refused_to_some(page, refusal);
            } else if !is_explained && !body.has_login() && !other.has_login() {
                // A member's page may have a new token each time, which says nothing of a guest's.
                self.is_by_visitor |= is_no_edit(body, other);
                self.is_unconfirmed |= body.turns.0 == turn || other.turns.0 == turn;
                self.edit = Some(Edit::between(body, other).and(self.edit));
                self.watch(body);
                self.watch(other);
                has_changed = true;
            }
        }
        self.changes += u32::from(has_changed);
        self.is_shared |= body.is_shared;
        if body.is_public() {
            self.add_public(body);
        } else if body.is_ok {
            self.has_members_body = true;
            self.has_secret_body |=
                body.common.iter().any(|input| (input.kind, input.repute) == (Kind::Parameter, Repute::Login));
        }
    }

    fn add_public(&mut self, body: &Body) {
        self.answers += body.count;
        self.repeats += body.count - 1;
        self.repeated_waiting += body.repeated_waiting;
        self.digest = body.digest;
        self.visitors = self.visitors.max(body.visitors.count_ones());
        self.addresses = self.addresses.max(body.addresses.count_ones());
        self.obstacle = self.obstacle.max(Some(body.obstacle));
        self.is_served[usize::from(body.is_https)] = true;
        self.watch(body);
    }

    fn watch(&mut self, body: &Body) {
        let (first, last) = self.times.unwrap_or(body.times);
        self.times = Some((first.min(body.times.0), last.max(body.times.1)));
    }

    /// For how long a change would have been seen.
    pub fn watched(&self) -> Duration {
        self.times.map_or(Duration::ZERO, |(first, last)| last.saturating_sub(first))
    }

    /// How long a body lasts, if one has been seen to change.
    pub fn life(&self) -> Option<Duration> {
        self.watched().checked_div(self.changes)
    }
}

/// An edit is final, and reaches some of those who had the page before it.
fn is_no_edit(one: &Body, other: &Body) -> bool {
    let take_turns = one.turns.0 < other.turns.1 && other.turns.0 < one.turns.1;
    let is_ones_own = |body: &Body| body.count > 1 && body.visitor.is_some();
    take_turns
        || (one.visitor != other.visitor && (is_ones_own(one) || is_ones_own(other)))
        || (one.count > 1 && other.count > 1 && one.addresses & other.addresses == 0)
}

/// Whichever came first: the staff may just have been earlier than the outsiders. And an outsider may have any cookie.
fn is_refused_to_some(page: &Body, refusal: &Body) -> bool {
    !page.has_login()
        && page.beyond(refusal).all(|input| input.repute == Repute::Tracking)
        && !refusal.beyond(page).any(|input| input.may_earn_a_refusal())
}
