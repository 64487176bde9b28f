//! A body that is held only in part.
//!
//! Its URL has an *outline*: a response like any other, but with a length in place of a body. The outline decides who
//! may be answered, and for how long. The bytes are in *parts*, one for each aligned [`PART`] that any are known of.
//! A part is an object of its own, so the budget, the policy, purges and the disk treat it as they do the rest.
//!
//! Invariant: a part's key is derived from the outline's key, variant and [`Version`], so only an outline leads to
//! it, and bytes of two versions cannot meet.

pub(super) mod ahead;
mod derived;
pub(super) mod run;
mod spans;

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use self::spans::Spans;
use super::body::Reader;
use super::disk::purge::Durability;
use super::fill::permit::FillPermit;
use super::listing::Tier;
use super::object::{Description, Object};
use super::purge::target::{Purge, Target};
use super::{Store, key};
use crate::semantics::Audience;
use crate::semantics::caching::version::Version;
use crate::semantics::fields::tags;
use crate::telemetry::Count;

pub(crate) const PART: u64 = 1 << 20;
/// As much as this is fetched though nobody has asked for it, if that completes a body.
pub(crate) const LONGEST_UNASKED: u64 = 4 * PART;
/// Fewer stored bytes than this between two gaps are not worth a second request.
const SMALLEST_ISLAND: u64 = 64 << 10;
/// A gap is looked along for this far, and a longer one takes a further request.
const LONGEST_GAP: u64 = 4096 * PART;

/// The parts of one version, as one request reads and adds to them.
pub(crate) struct Parts {
    pub version: Version,
    /// That of the response, as an outline or whole.
    pub description: Description,
    /// Once it has seen a purge, nothing more is stored.
    watch: FillPermit,
    /// What the key of each part starts with, and the name of a tag that each has.
    prefix: String,
}

struct Part {
    spans: Spans,
    object: Arc<Object>,
}

impl Parts {
    /// `None` unless `description` has a strong validator.
    pub fn of(store: &Arc<Store>, key: &str, description: &Description, length: u64) -> Option<Arc<Self>> {
        let version = Version::of(&description.headers(), length)?;
        let mut facts = version.encode();
        description.variant.encode(&mut facts);
        facts.push(description.audience.is_within(Audience::LOOPBACK).into());
        let description = description.clone();
        Some(Arc::new(Self { version, description, watch: store.watch(key), prefix: key::derive(key, &facts) }))
    }

    /// What stands for them under their URL.
    pub fn outline(&self) -> Description {
        self.description.clone().into_outline(self.version.length)
    }

    /// A reader of as much of the start of `wanted` as one part holds, and what those bytes cost to fetch.
    pub async fn read(&self, wanted: &Range<u64>) -> Option<(Reader, Duration)> {
        let Part { spans, object } = self.load(wanted.start / PART).await?;
        let (offset, end) = (spans.held_before(wanted.start), spans.around(wanted.start)?.end.min(wanted.end));
        let mut reader = object.read()?;
        reader.seek(offset..offset + end - wanted.start);
        let cost = object.fetch_time().mul_f64((end - wanted.start) as f64 / object.arrived() as f64);
        self.store().memory.note_hit(&object, self.store().clock.uptime());
        self.store().metrics.add(Count::PartReads, 1);
        Some((reader, cost))
    }

    /// The first stretch of `wanted` that is not stored, as far as one request should go for it.
    /// `may_read_ahead` is for a range as a client asked for it, and not for what is left of one.
    pub async fn first_gap(&self, wanted: &Range<u64>, may_read_ahead: bool) -> Option<Range<u64>> {
        let mut start = wanted.start;
        while start < wanted.end
            && let Some(held) = self.spans(start / PART).await.around(start)
        {
            start = held.end;
        }
        (start < wanted.end).then_some(())?;
        // One who reads a little from just where the stored bytes end is likely to go on.
        let reads_on = may_read_ahead && wanted.end - wanted.start < PART && start > 0 && self.holds(start - 1).await;
        let end = if reads_on { self.bounds((wanted.end - 1) / PART).end } else { wanted.end };
        let end = self.next_run(start).unwrap_or(end).min(end).min(start.saturating_add(LONGEST_GAP));
        for number in start / PART..=(end - 1) / PART {
            let ends_gap = |span: &&Range<u64>| {
                let is_worth_it =
                    span.end - span.start >= SMALLEST_ISLAND || span.end >= end || span.end.is_multiple_of(PART);
                span.start > start && is_worth_it
            };
            if let Some(held) = self.spans(number).await.0.iter().find(ends_gap) {
                return Some(start..held.start.min(end));
            }
        }
        Some(start..end)
    }

    /// The position from which all the rest of `wanted` is stored.
    pub async fn end_of_gaps(&self, wanted: &Range<u64>) -> u64 {
        let mut end = wanted.end;
        while end > wanted.start
            && let Some(held) = self.spans((end - 1) / PART).await.around(end - 1)
        {
            end = held.start;
        }
        end
    }

    /// Whether the byte at `position` is stored.
    pub async fn holds(&self, position: u64) -> bool {
        self.spans(position / PART).await.around(position).is_some()
    }

    /// Whether the part that has `position` is stored or on its way.
    pub fn provides(&self, position: u64) -> bool {
        self.is_full(position / PART) || self.is_being_fetched(position)
    }

    /// Whether any part that lies wholly within `span` is stored.
    pub fn has_any_within(&self, span: &Range<u64>) -> bool {
        (span.start.div_ceil(PART)..span.end / PART).take((LONGEST_GAP / PART) as usize).any(|it| self.is_full(it))
    }

    /// Whether they add up to the whole, and there is room for a second copy while that is made.
    pub fn can_be_joined(&self) -> bool {
        let (store, length) = (self.store(), self.version.length);
        let tier = if store.disk.is_some() && length > store.max_object { Tier::Disk } else { Tier::Memory };
        let has_room = || {
            let mut usage = store.usage().into_iter().filter(|&(other, _)| other == tier);
            usage.any(|(_, usage)| length <= (usage.capacity_bytes - usage.bytes).max(usage.capacity_bytes / 8))
        };
        length <= store.largest_whole()
            && (0..length.div_ceil(PART)).rev().all(|number| self.is_full(number))
            && has_room()
    }

    pub fn remove_all(&self) {
        let purge = Purge { target: Target::Tag(self.prefix.clone()), soft: false };
        let _ = self.store().apply(purge, Some(key::place_of(&self.prefix)), Durability::None);
    }

    /// Adds `chunks`, which are the bytes from `start` on and lie within one part.
    async fn add(&self, start: u64, mut chunks: Vec<Bytes>, mut took: Duration) -> Option<()> {
        let span = start..start + chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        let (store, number) = (self.store(), start / PART);
        // Or of two additions to one part, the first would be lost.
        let _turn = store.runs.turn_at(&self.key(number, true)).await;
        let (earlier, mut spans) = (self.load(number).await, Spans::only(span.clone()));
        // What is on disk already passes through memory to be written again.
        let _room = match earlier.as_ref().filter(|earlier| !earlier.object.content.is_whole_in_memory()) {
            Some(earlier) => Some(self.room_for(earlier.object.arrived())?),
            None => None,
        };
        if let Some(Part { spans: held, object }) = &earlier {
            spans = Some(held.with(span.clone())).filter(|spans| spans != held)?;
            let before = read_out(object, 0..held.held_before(span.start)).await?;
            let after = read_out(object, held.held_before(span.end)..object.arrived()).await?;
            (chunks, took) = ([before, chunks, after].concat(), took + object.fetch_time());
        }
        let is_full = spans == Spans::only(self.bounds(number));
        let description = self.describe(&spans.write()?);
        store.put_derived(&self.watch, &self.key(number, is_full), description, &chunks, took).await?;
        earlier.into_iter().filter(|_| is_full).for_each(|earlier| store.discard(&earlier.object));
        store.metrics.add(Count::PartWrites, 1);
        Some(())
    }

    fn describe(&self, fields: &http::HeaderMap) -> Description {
        let mut part = Description { weight: self.description.weight, ..Description::derived(&self.prefix, fields) };
        part.tags.extend(self.description.tags.iter().copied().chain([tags::hash(self.prefix.as_bytes())]));
        part.tags.sort_unstable();
        part
    }

    async fn load(&self, number: u64) -> Option<Part> {
        // The full one is stored before the other is removed.
        for is_full in [true, false, true] {
            if let Some(object) = self.store().get_derived(&self.key(number, is_full)).await {
                let spans = Spans::read(&object.description.headers())?;
                return (spans.held_before(u64::MAX) == object.arrived()).then_some(Part { spans, object });
            }
        }
        None
    }

    async fn spans(&self, number: u64) -> Spans {
        if self.is_full(number) {
            return Spans::only(self.bounds(number));
        }
        self.load(number).await.map(|part| part.spans).unwrap_or_default()
    }

    /// It reads no file, and so errs towards no while the disk is being scanned or swept.
    fn is_full(&self, number: u64) -> bool {
        let (Store { memory, disk, .. }, key) = (&**self.store(), self.key(number, true));
        memory.find(&key, |variants| !variants.is_empty()) || disk.as_ref().is_some_and(|disk| disk.surely_holds(&key))
    }

    /// The key tells whether a part is full, so that the index alone can say what is missing.
    fn key(&self, number: u64, is_full: bool) -> String {
        format!("{}/{number}{}", self.prefix, if is_full { "" } else { "-some" })
    }

    fn bounds(&self, number: u64) -> Range<u64> {
        number * PART..(number * PART).saturating_add(PART).min(self.version.length)
    }

    fn store(&self) -> &Arc<Store> {
        &self.watch.store
    }
}

async fn read_out(object: &Object, span: Range<u64>) -> Option<Vec<Bytes>> {
    let (mut reader, mut chunks) = (object.read()?, Vec::new());
    reader.seek(span);
    while let Some(chunk) = poll_fn(|cx| reader.poll_chunk(cx)).await {
        chunks.push(chunk.ok()?);
    }
    Some(chunks)
}
