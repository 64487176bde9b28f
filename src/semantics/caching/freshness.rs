//! How old a response is, and until when it may answer which request (RFC 9111 §4.2, RFC 5861).

use bytes::{Buf, BufMut};
use http::HeaderMap;
use http::header::{AGE, DATE, EXPIRES};

use super::audience::Audience;
use super::demands::Demands;
use super::validators;
use crate::semantics::fields::directives::Directives;
use crate::semantics::fields::{cap_seconds, date, delta_seconds, members};
use crate::support::clock::Timestamp;

/// When a request left and when the head of its answer came.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timing {
    pub sent: Timestamp,
    pub received: Timestamp,
    /// The milliseconds by which the time of day was ahead of those. It is zero unless the clock has been set.
    pub clock_ahead: i64,
}

impl Timing {
    pub fn at(now: Timestamp) -> Self {
        Self { sent: now, received: now, clock_ahead: 0 }
    }

    /// The time of day at which it was received.
    pub fn date(self) -> Timestamp {
        self.received.plus_millis(self.clock_ahead)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Freshness {
    /// When its age was zero.
    pub born: Timestamp,
    pub lifetime: u32,
    pub stale_while_revalidate: u32,
    pub stale_if_error: u32,
    /// The origin forbids any use of it once stale.
    pub never_stale: bool,
    pub immutable: bool,
    pub has_validator: bool,
    /// It was stale already when it was asked for, so no fetch of it can serve a waiter.
    pub stale_on_arrival: bool,
    /// It was made for an anonymous request, on a route where that may stand in for an origin that is away.
    pub kept_for_outages: bool,
    /// It would have been fresh on arrival, but its route checks each use. It is not kept on disk.
    pub lifetime_waived: bool,
    /// When the request that last brought or confirmed it was sent, in the order of the store's fetches. Zero unless
    /// that was part of a visit. It is not kept on disk.
    pub checked: u64,
}

impl Freshness {
    pub fn age(&self, now: Timestamp) -> u32 {
        cap_seconds(now.millis_since(self.born) as u64 / 1000)
    }

    /// Seconds of freshness left. It is stale at zero and below.
    pub fn ttl(&self, now: Timestamp) -> i64 {
        i64::from(self.lifetime) - i64::from(self.age(now))
    }

    /// Whether it answers the request with no word from the origin.
    pub fn satisfies(&self, demands: &Demands, now: Timestamp) -> bool {
        let ttl = self.ttl(now);
        // RFC 8246 §2: a reload does not revalidate what is immutable, though a forced one does.
        let young_enough = self.is_young_enough(demands, now) || (self.immutable && ttl > 0);
        let fresh_enough = match demands.min_fresh {
            Some(margin) => ttl > 0 && ttl >= margin.into(),
            None => ttl > 0 || self.is_stale_within(demands.max_stale.unwrap_or(0), now),
        };
        (!demands.no_cache && young_enough && fresh_enough && !self.is_checked_for(demands))
            || self.is_current_for(demands)
    }

    /// Whether the origin has been asked since the client's visit began. That answers even a reload.
    pub fn is_current_for(&self, demands: &Demands) -> bool {
        demands.since.is_some_and(|since| self.checked > since.get())
    }

    /// Whether it may be served at once while it is revalidated (RFC 5861 §3).
    pub fn serves_while_revalidating(&self, demands: &Demands, now: Timestamp) -> bool {
        let wants_fresh = demands.no_cache || demands.max_age.is_some() || demands.min_fresh.is_some();
        !wants_fresh && !self.is_checked_for(demands) && self.is_stale_within(self.stale_while_revalidate, now)
    }

    /// Whether it may stand in for an error (RFC 5861 §4). `grace` is the staleness allowed by the
    /// operator. It yields to a limit from the origin, and to a client that wants the origin's word.
    /// A copy that is still fresh always may.
    pub fn covers_error(&self, demands: &Demands, grace: u32, now: Timestamp) -> bool {
        let granted = self.stale_if_error.max(demands.stale_if_error.unwrap_or(0));
        let allowed = if demands.is_reload() || self.stale_if_error > 0 { granted } else { granted.max(grace) };
        self.ttl(now) > 0 || (allowed > 0 && self.is_stale_within(allowed, now))
    }

    /// When it stops being of use, if it cannot be revalidated.
    pub fn useless_from(&self) -> Option<Timestamp> {
        let stale_use = if self.never_stale { 0 } else { self.stale_while_revalidate.max(self.stale_if_error) };
        (!self.has_validator && !self.kept_for_outages)
            .then(|| self.born.plus_seconds(i64::from(self.lifetime) + i64::from(stale_use)))
    }

    /// As it would be had its lifetime ended at `now`, at the latest.
    pub fn expired(self, now: Timestamp) -> Self {
        Self { lifetime: self.lifetime.min(self.age(now)), checked: 0, ..self }
    }

    /// As it is for a redirect whose signature holds for `seconds` from `received`. Whoever is sent there last needs
    /// time to use it.
    pub fn within_signature(self, seconds: u64, received: Timestamp) -> Self {
        self.limited(cap_seconds(seconds / 2), received)
    }

    /// As it is on a route that checks each use.
    pub(super) fn waived(self, received: Timestamp) -> Self {
        Self { lifetime_waived: !self.stale_on_arrival, ..self.limited(0, received) }
    }

    /// As it is if it may be used for no more than `seconds` after `received`, stale or not.
    pub(super) fn limited(self, seconds: u32, received: Timestamp) -> Self {
        let lifetime = if seconds == 0 { 0 } else { self.lifetime.min(self.age(received).saturating_add(seconds)) };
        Self { lifetime, never_stale: true, stale_on_arrival: self.stale_on_arrival || lifetime == 0, ..self }
    }

    /// Two of the flags on disk are those of the `audience`.
    pub fn encode(&self, audience: Audience, out: &mut Vec<u8>) {
        out.put_i64(self.born.0);
        [self.lifetime, self.stale_while_revalidate, self.stale_if_error]
            .into_iter()
            .for_each(|seconds| out.put_u32(seconds));
        let flags = [
            self.never_stale,
            self.immutable,
            !audience.is_within(Audience::WITHOUT_AUTHORIZATION),
            self.has_validator,
            self.stale_on_arrival,
            audience.is_within(Audience::ANONYMOUS),
            // It has been checked for identity.
            true,
            self.kept_for_outages,
        ];
        out.put_u8(flags.into_iter().rev().fold(0, |bits, flag| bits << 1 | u8::from(flag)));
    }

    /// Also returns whether the copy was checked for whom it was made. If not, it may be one person's answer, kept on a
    /// guess or a validator.
    pub fn decode(input: &mut &[u8]) -> Option<(Self, Audience, bool)> {
        let mut fields = input.split_off(..21)?;
        let (born, [lifetime, stale_while_revalidate, stale_if_error]) =
            (Timestamp(fields.get_i64()), [(); 3].map(|()| fields.get_u32()));
        let [
            never_stale,
            immutable,
            shareable,
            has_validator,
            stale_on_arrival,
            anonymous_only,
            is_checked,
            kept_for_outages,
        ] = std::array::from_fn(|bit| fields[0] >> bit & 1 == 1);
        let freshness = Self {
            born,
            lifetime,
            stale_while_revalidate,
            stale_if_error,
            never_stale,
            immutable,
            has_validator,
            stale_on_arrival,
            kept_for_outages,
            lifetime_waived: false,
            checked: 0,
        };
        let audience = Audience::EVERYONE.narrowed_if(!shareable, Audience::WITHOUT_AUTHORIZATION);
        Some((freshness, audience.narrowed_if(anonymous_only, Audience::ANONYMOUS), is_checked))
    }

    /// For a copy that may have been made for anyone. Unless the origin or a rule gave it a lifetime, neither
    /// a guess nor a 304 can make it servable: only a full answer replaces it.
    pub fn of_unknown_identity(self, audience: Audience, headers: &HeaderMap) -> (Self, Audience) {
        let timing = Timing::at(self.born);
        let stated = |surrogate| shared_lifetime(headers, &Directives::of(headers, surrogate), timing);
        if audience.is_within(Audience::ANONYMOUS) || stated(false).is_some() || stated(true) == Some(self.lifetime) {
            return (self, audience);
        }
        (Self { born: self.born, never_stale: true, ..Self::default() }, audience.narrowed(Audience::ANONYMOUS))
    }

    fn is_checked_for(&self, demands: &Demands) -> bool {
        demands.revalidates && self.has_validator && !(demands.is_versioned && self.immutable)
    }

    fn is_young_enough(&self, demands: &Demands, now: Timestamp) -> bool {
        demands.max_age.is_none_or(|most| most > 0 && self.age(now) <= most)
    }

    fn is_stale_within(&self, seconds: u32, now: Timestamp) -> bool {
        !self.never_stale && -self.ttl(now) < seconds.into()
    }
}

/// RFC 9111 §4.2.3
pub(super) fn birth(headers: &HeaderMap, timing: Timing) -> Timestamp {
    let age = members(headers, AGE).next().and_then(delta_seconds).unwrap_or(0);
    // Whole seconds on both sides, or a date's lost fraction would count as age.
    let date = origin_date(headers, timing).seconds();
    // A clock that has been set was wrong either before or after. The origin's says which.
    let ages = [timing.received, timing.date()].map(|now| now.seconds() - date);
    let apparent_age = std::cmp::min_by_key(ages[0], ages[1], |age| age.abs()).max(0);
    timing.sent.plus_seconds(-i64::from(age)).min(timing.received.plus_seconds(-apparent_age))
}

/// RFC 9111 §4.2.1
pub(super) fn explicit_lifetime(headers: &HeaderMap, directives: &Directives, timing: Timing) -> Option<u32> {
    directives.s_maxage.or(directives.max_age).or_else(|| {
        headers.get(EXPIRES).filter(|_| !directives.targeted)?;
        // §5.3: a malformed date, such as "0", is in the past.
        let expires = date::field(headers, EXPIRES).unwrap_or_default();
        Some(cap_seconds(expires.millis_since(origin_date(headers, timing)) as u64 / 1000))
    })
}

/// The origin's word that an answer may be reused without asking it, and for how long.
pub(super) fn shared_lifetime(headers: &HeaderMap, directives: &Directives, timing: Timing) -> Option<u32> {
    explicit_lifetime(headers, directives, timing).filter(|&seconds| seconds > 0 && !directives.no_cache)
}

/// RFC 9111 §4.2.2: a tenth of the time for which it has not changed.
pub(super) fn heuristic_lifetime(headers: &HeaderMap, timing: Timing, limit: u32) -> u32 {
    validators::modified(headers)
        .map_or(0, |modified| cap_seconds(origin_date(headers, timing).millis_since(modified) as u64 / 10_000))
        .min(limit)
}

fn origin_date(headers: &HeaderMap, timing: Timing) -> Timestamp {
    date::field(headers, DATE).unwrap_or(timing.date())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    fn at(seconds: i64) -> Timestamp {
        Timestamp::from_seconds(seconds)
    }

    fn asking(directives: &str) -> Demands {
        Demands::of(&fields(&format!("cache-control: {directives}")))
    }

    #[test]
    fn age_counts_the_age_field_and_the_delay_or_else_the_date() {
        let timing = Timing { sent: at(100), received: at(103), clock_ahead: 0 };
        assert_eq!(birth(&fields("age: 10"), timing), at(90));
        assert_eq!(birth(&fields("age: 10\ndate: Thu, 01 Jan 1970 00:00:30 GMT"), timing), at(30));
        assert_eq!(birth(&fields("age: -5\ndate: Thu, 01 Jan 1970 01:00:00 GMT"), timing), at(100));
        for (clock_ahead, date) in [(3_600_000, "00:01:30"), (3_600_000, "01:01:30"), (-60_000, "00:00:30")] {
            let response = fields(&format!("date: Thu, 01 Jan 1970 {date} GMT"));
            assert_eq!(birth(&response, Timing { clock_ahead, ..timing }), at(90), "{date}");
        }
    }

    #[test]
    fn request_directives_narrow_and_widen_what_is_acceptable() {
        let minute = Freshness { lifetime: 60, ..Freshness::default() };
        for (directives, age, acceptable) in [
            ("", 59, true),
            ("", 60, false),
            ("no-cache", 0, false),
            ("max-age=0", 0, false),
            ("max-age=10", 10, true),
            ("max-age=10", 11, false),
            ("min-fresh=20", 40, true),
            ("min-fresh=20", 41, false),
            ("max-stale=10", 69, true),
            ("max-stale=10", 70, false),
            ("max-stale", 9999, true),
            ("max-stale, max-age=100", 101, false),
        ] {
            assert_eq!(minute.satisfies(&asking(directives), at(age)), acceptable, "{directives} at {age}");
        }
        assert!(!Freshness { never_stale: true, ..minute }.satisfies(&asking("max-stale"), at(60)));
    }

    #[test]
    fn immutable_ignores_a_reload_but_not_a_forced_one() {
        let immutable = Freshness { lifetime: 60, immutable: true, ..Freshness::default() };
        assert!(immutable.satisfies(&asking("max-age=0"), at(30)));
        assert!(!immutable.satisfies(&asking("max-age=0"), at(60)));
        assert!(!immutable.satisfies(&asking("no-cache"), at(30)));
    }
}
