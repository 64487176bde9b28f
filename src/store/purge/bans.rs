//! The purges that a tier obeys already and has not finished carrying out, as Varnish keeps its bans. Pure.
//!
//! The time to judge an object grows with its tags, and not with the number of bans. Their memory is bounded: at the
//! limit, many give way to one that covers everything.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::HashMap;
use smallvec::SmallVec;
use tokio::sync::SetOnce;
use xxhash_rust::xxh3::xxh3_64;

use super::sketch::Probe;
use super::target::{Purge, Target};
use crate::store::key;
use crate::support::clock::Timestamp;

/// What a ban takes beyond its text.
const OVERHEAD: usize = 320;

/// A place in the order of events, which goes on across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Moment {
    /// Higher for a later run of the process.
    pub run: u32,
    pub serial: u64,
}

impl Moment {
    pub const START: Self = Self::at(0);
    pub const END: Self = Self::at(u64::MAX);

    /// In this run.
    pub const fn at(serial: u64) -> Self {
        Self { run: u32::MAX, serial }
    }
}

/// How a ban is carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) enum Kind {
    /// The index can name all that it may cover.
    Narrow,
    Hard,
    Soft,
}

impl Kind {
    pub const ALL: &[Self] = &[Self::Narrow, Self::Hard, Self::Soft];
}

/// It covers what was asked for, or last confirmed, before its moment.
#[derive(Debug)]
pub(in crate::store) struct Ban {
    pub purge: Purge,
    pub moment: Moment,
    pub time: Timestamp,
    /// The URL, without its scheme, to which all that it covers belongs.
    pub within: Option<Box<str>>,
    pub probe: Probe,
    /// How many objects it has been carried out on.
    pub covered: AtomicU64,
    pub retired: SetOnce<()>,
}

impl Ban {
    pub fn new(purge: Purge, moment: Moment, time: Timestamp, within: Option<&str>) -> Arc<Self> {
        let (probe, within) = (Probe::of(&purge.target), within.map(Box::from));
        Arc::new(Self { purge, moment, time, within, probe, covered: AtomicU64::new(0), retired: SetOnce::new() })
    }

    fn position(&self) -> (Kind, Moment) {
        let wide = if self.purge.soft { Kind::Soft } else { Kind::Hard };
        (if self.within.is_some() { Kind::Narrow } else { wide }, self.moment)
    }

    fn text(&self) -> &str {
        match &self.purge.target {
            Target::Url(text) | Target::Prefix(text) | Target::Tag(text) => text,
            Target::All => "",
        }
    }

    /// A tag's hash is also the one that objects carry.
    fn filed_under(&self) -> (u64, bool) {
        (xxh3_64(self.text().as_bytes()), self.purge.soft)
    }

    fn prefix_length(&self) -> Option<usize> {
        matches!(self.purge.target, Target::Prefix(_) | Target::All).then(|| self.text().len())
    }

    /// Those of earlier runs were within the limit then, and go as soon as the disk has been read.
    fn bytes(&self) -> usize {
        let texts = self.text().len() + self.within.as_deref().map_or(0, str::len);
        if self.moment < Moment::START { 0 } else { OVERHEAD + texts }
    }
}

pub(in crate::store) struct Bans {
    in_order: BTreeMap<(Kind, Moment), Arc<Ban>>,
    /// Oldest first.
    by_text: HashMap<(u64, bool), SmallVec<[Arc<Ban>; 1]>>,
    /// How many prefixes there are of each length.
    prefix_lengths: BTreeMap<usize, usize>,
    newest: Moment,
    bytes: usize,
    most_bytes: usize,
}

impl Bans {
    pub fn new(most_bytes: usize) -> Self {
        let (in_order, by_text, prefix_lengths) = Default::default();
        Self { in_order, by_text, prefix_lengths, newest: Moment::START, bytes: 0, most_bytes }
    }

    pub fn len(&self) -> usize {
        self.in_order.len()
    }

    pub fn bytes_in_use(&self) -> usize {
        self.bytes
    }

    /// The serial of the last that was added in this run.
    pub fn newest(&self) -> u64 {
        self.newest.serial
    }

    /// Whether sweeping should no longer be put off.
    pub fn is_crowded(&self) -> bool {
        self.bytes > self.most_bytes / 4
    }

    /// Whether new purges should be held back.
    pub fn is_nearly_full(&self) -> bool {
        self.bytes > self.most_bytes / 4 * 3
    }

    /// Those of the `kinds` from moment `first` to `last`.
    pub fn between(&self, kinds: &[Kind], first: Moment, last: Moment) -> impl Iterator<Item = &Arc<Ban>> {
        kinds.iter().flat_map(move |&kind| self.in_order.range((kind, first)..=(kind, last))).map(|(_, ban)| ban)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Ban>> {
        self.in_order.values()
    }

    pub fn add(&mut self, ban: Arc<Ban>) {
        // A soft one cannot stand for an earlier, whose objects went stale sooner.
        let same = self.by_text.get(&ban.filed_under()).and_then(|all| all.last()).filter(|last| {
            let is_held_only_here = Arc::strong_count(last) == 2;
            !ban.purge.soft
                && (&last.purge, &last.within) == (&ban.purge, &ban.within)
                && last.moment < ban.moment
                && is_held_only_here
        });
        same.cloned().inspect(|same| self.remove(same));
        self.insert(ban);
        if self.bytes > self.most_bytes {
            self.widen();
        }
    }

    /// Call once nothing that it covers is left.
    pub fn retire(&mut self, ban: &Arc<Ban>) {
        self.remove(ban);
        let _ = ban.retired.set(());
        if self.in_order.is_empty() {
            self.by_text.shrink_to(64);
        }
    }

    /// The ban that decides the fate of an object: any hard one that covers it, or else the first soft one.
    pub fn judge(&self, key: &str, tags: &[u64], as_of: Moment) -> Option<&Arc<Ban>> {
        if self.in_order.is_empty() || as_of >= self.newest {
            return None;
        }
        let place = key::place_of(key);
        let of_text = |text: &str| {
            let lengths = self.prefix_lengths.range(..text.len()).map(|(&length, _)| length);
            lengths.chain([text.len()]).map(|length| xxh3_64(&text.as_bytes()[..length])).collect::<SmallVec<[_; 8]>>()
        };
        let hashes = [of_text(place), of_text(key::path_of(place))];
        [false, true].into_iter().find_map(|soft| {
            let filed = hashes.iter().flatten().chain(tags).filter_map(|&hash| self.by_text.get(&(hash, soft)));
            let covering = filed.filter_map(|all| {
                let later = &all[all.partition_point(|ban| ban.moment <= as_of)..];
                later.iter().find(|ban| ban.purge.target.covers(key, tags))
            });
            covering.min_by_key(|ban| ban.time)
        })
    }

    fn insert(&mut self, ban: Arc<Ban>) {
        // A journal may have a line twice.
        if self.in_order.contains_key(&ban.position()) {
            return;
        }
        (self.bytes, self.newest) = (self.bytes + ban.bytes(), self.newest.max(ban.moment));
        ban.prefix_length().inspect(|&length| *self.prefix_lengths.entry(length).or_default() += 1);
        let filed = self.by_text.entry(ban.filed_under()).or_default();
        filed.insert(filed.partition_point(|other| other.moment < ban.moment), ban.clone());
        self.in_order.insert(ban.position(), ban);
    }

    fn remove(&mut self, ban: &Arc<Ban>) {
        if !self.in_order.get(&ban.position()).is_some_and(|there| Arc::ptr_eq(there, ban)) {
            return;
        }
        self.in_order.remove(&ban.position());
        self.bytes -= ban.bytes();
        if let Some(length) = ban.prefix_length()
            && let Some(count @ 2..) = self.prefix_lengths.remove(&length)
        {
            self.prefix_lengths.insert(length, count - 1);
        }
        if let Some(mut filed) = self.by_text.remove(&ban.filed_under()) {
            filed.retain(|other| !Arc::ptr_eq(other, ban));
            self.by_text.extend((!filed.is_empty()).then(|| (ban.filed_under(), filed)));
        }
    }

    /// Replaces the hard ones or the soft ones, whichever take more room, by one for everything.
    fn widen(&mut self) {
        let soft = self.all().filter(|ban| ban.purge.soft).map(|ban| ban.bytes()).sum::<usize>() > self.bytes / 2;
        let (many, others): (Vec<_>, Vec<_>) = self.all().cloned().partition(|ban| ban.purge.soft == soft);
        let (last, first) = (many.iter().map(|ban| ban.moment).max(), many.iter().map(|ban| ban.time).min());
        let Some((moment, time)) = last.zip(first) else { return };
        let fate = if soft { "made stale" } else { "purged" };
        tracing::warn!("{} purges have yet to be carried out, so all that is older is {fate}", many.len());
        *self = Self { newest: self.newest, ..Self::new(self.most_bytes) };
        let one = Ban::new(Purge { target: Target::All, soft }, moment, time, None);
        others.into_iter().chain([one]).for_each(|ban| self.insert(ban));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::fields::tags;
    use crate::support::testing::seeded;

    fn ban(target: Target, soft: bool, serial: u64) -> Arc<Ban> {
        Ban::new(Purge { target, soft }, Moment::at(serial), Timestamp(serial as i64), None)
    }

    fn target() -> impl Strategy<Value = Target> {
        prop_oneof![
            10 => "[ab]?/[ab/]{0,2}".prop_map(Target::Url),
            10 => "[ab]?/[ab/]{0,3}".prop_map(Target::Prefix),
            10 => "[ab/]{1,2}".prop_map(Target::Tag),
            1 => Just(Target::All),
        ]
    }

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn an_object_fares_as_if_each_purge_were_tried_and_never_better_past_the_limit(
            purges in prop::collection::vec((target(), any::<bool>()), 0..30),
            key in "http://[ab]/[ab/]{0,3}(#part)?",
            tag in "[ab/]{1,2}",
            as_of in 0..30_u64,
            is_limited: bool,
        ) {
            let (mut bans, tags) = (Bans::new(if is_limited { 3000 } else { usize::MAX }), [tags::hash(tag.as_bytes())]);
            let numbered = || (1..).zip(purges.iter().cloned());
            numbered().for_each(|(serial, (target, soft))| bans.add(ban(target, soft, serial)));
            // The lower, the worse for the object.
            let fate = |soft, time| if soft { time } else { 0 };
            let covering = numbered().filter(|(serial, (target, _))| *serial > as_of && target.covers(&key, &tags));
            let expected = covering.map(|(serial, (_, soft))| fate(soft, serial as i64)).min().unwrap_or(i64::MAX);
            let found = bans.judge(&key, &tags, Moment::at(as_of)).map_or(i64::MAX, |ban| fate(ban.purge.soft, ban.time.0));
            prop_assert!(found == expected || (is_limited && found < expected), "{found} against {expected}");
            prop_assert!(bans.bytes <= bans.most_bytes);
            bans.all().cloned().collect::<Vec<_>>().iter().for_each(|ban| bans.retire(ban));
            prop_assert_eq!((bans.bytes, bans.by_text.len(), bans.prefix_lengths.len()), (0, 0, 0));
        }
    }

    #[test]
    fn a_purge_that_is_repeated_takes_one_record() {
        let mut bans = Bans::new(3000);
        (1..1000).for_each(|serial| bans.add(ban(Target::Tag("news".into()), false, serial)));
        assert!(bans.len() == 1 && bans.judge("http://a/", &[], Moment::START).is_none());
    }
}
