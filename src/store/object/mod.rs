//! One stored response. It never changes: a revalidation makes a new one around the same body.

pub(super) mod coded;
mod head;

use std::collections::BTreeSet;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Buf, BufMut};
use http::header::{CONTENT_LENGTH, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use thin_vec::ThinVec;
use xxhash_rust::xxh3::xxh3_64;

use self::coded::CodedCopies;
use self::head::PackedHead;
use super::body::block::footprint;
use super::body::{Content, Reader};
use super::key;
use super::policy_state::Resident;
use crate::policy::Handle;
use crate::semantics::caching::guessed::Traits;
use crate::semantics::caching::recoding;
use crate::semantics::caching::storable::Storable;
use crate::semantics::caching::version::Version;
use crate::semantics::fields::tags;
use crate::semantics::{Audience, Coding, Freshness, Variant, signed_url};
use crate::support::clock::Timestamp;
use crate::support::codec::{get_text, put_text};

/// Memory that an object takes beyond its key, head and body: this struct, its entries in the index
/// and the ledger, the policy's state, and the owner of its first block.
const OVERHEAD: u64 = 400;

/// A tag in this list, and in the index of tags.
const TAG_OVERHEAD: usize = 40;

/// Marks an outline's status on disk. A release that knows of no outlines finds no such status, and drops the file.
const OUTLINE: u16 = 1 << 15;

/// The same in every run and on every machine: it names files.
pub(super) fn hash_key(key: &str) -> u64 {
    xxh3_64(key.as_bytes())
}

/// Everything about a response but its body.
#[derive(Clone, Debug)]
pub(crate) struct Description {
    pub status: StatusCode,
    pub freshness: Freshness,
    pub variant: Variant,
    pub(super) audience: Audience,
    /// What the policy multiplies its cost by.
    pub weight: f32,
    /// The highest level of the cluster at which this node is its home. It is not kept on disk.
    pub level: u8,
    /// The length of its body, if that is held in [parts](super::parts) and this is only its outline.
    pub outline_of: Option<NonZeroU64>,
    /// Only its digest lets other requests have it, so none may while it is arriving. It is not kept on disk.
    pub rests_on_digest: bool,
    /// The coding of its body, if it may be sent in others. It follows from the rest, and is not kept on disk.
    pub coding: Option<Coding>,
    /// The guest whom the origin made it for, if its lifetime is a guess. A peer's older copy names none.
    pub made_for: Option<Traits>,
    /// Hashed, and sorted.
    pub(super) tags: ThinVec<u64>,
    pub(super) head: PackedHead,
    /// What a refresh must repeat of the request that it was made from. It is not kept on disk.
    pub(super) asked_with: Option<PackedHead>,
}

impl Description {
    pub fn new(status: StatusCode, headers: &HeaderMap, storable: &Storable) -> Self {
        let shared = headers.iter().filter(|&(name, _)| name != CONTENT_LENGTH && !storable.withholds(name));
        Self {
            status,
            freshness: storable.freshness,
            variant: storable.variant.clone(),
            audience: storable.audience(),
            weight: 1.0,
            level: 0,
            rests_on_digest: false,
            outline_of: None,
            coding: recoding::source(status, headers, &storable.variant),
            tags: tags::hashes(headers),
            head: PackedHead::new(shared),
            asked_with: None,
            made_for: None,
        }
    }

    /// For something that belongs to `key` and answers no request by itself.
    pub(super) fn derived(key: &str, fields: &HeaderMap) -> Self {
        Self {
            status: StatusCode::PARTIAL_CONTENT,
            freshness: Freshness { has_validator: true, never_stale: true, ..Freshness::default() },
            variant: Variant::default(),
            audience: Audience::EVERYONE,
            weight: 1.0,
            level: 0,
            rests_on_digest: false,
            outline_of: None,
            coding: None,
            tags: [key::tag_of(key::place_of(key))].into(),
            head: PackedHead::new(fields.iter()),
            asked_with: None,
            made_for: None,
        }
    }

    /// As the outline of a body of `length` bytes. Parts are sent only as they are.
    pub fn into_outline(self, length: u64) -> Self {
        Self { outline_of: NonZeroU64::new(length), coding: None, ..self }
    }

    pub fn into_whole(self) -> Self {
        Self { outline_of: None, coding: recoding::source(self.status, &self.headers(), &self.variant), ..self }
    }

    pub fn audience(&self) -> Audience {
        self.audience
    }

    /// Whether one check of it can answer several clients. What has neither a validator nor a lifetime may be made anew
    /// for each, as a token is, and so may a redirect.
    pub fn may_share_checks(&self) -> bool {
        match self.status {
            StatusCode::OK => self.freshness.has_validator || self.freshness.lifetime_waived,
            status => matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE),
        }
    }

    pub fn note_asked_with<'a>(&mut self, fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) {
        self.asked_with = Some(PackedHead::new(fields));
    }

    /// `None` if they have not been noted.
    pub fn asked_with(&self) -> Option<HeaderMap> {
        self.asked_with.as_ref().map(PackedHead::unpack)
    }

    pub fn add_tag(&mut self, name: &str) {
        let tag = tags::hash(name.as_bytes());
        if let Err(at) = self.tags.binary_search(&tag) {
            self.tags.reserve_exact(1);
            self.tags.insert(at, tag);
        }
    }

    /// `Content-Length` and `Age` are not among them.
    pub fn headers(&self) -> HeaderMap {
        self.head.unpack()
    }

    pub(super) fn expired(&self, now: Timestamp) -> Self {
        Self { freshness: self.freshness.expired(now), ..self.clone() }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u16(self.status.as_u16() | self.outline_of.map_or(0, |_| OUTLINE));
        out.put_u8(self.audience.is_within(Audience::LOOPBACK).into());
        self.freshness.encode(self.audience, out);
        self.variant.encode(out);
        out.put_u32(self.tags.len() as u32);
        self.tags.iter().for_each(|&tag| out.put_u64(tag));
        put_text(out, self.head.as_bytes());
        out.put_f32(self.weight);
        self.outline_of.into_iter().for_each(|length| out.put_u64(length.get()));
        if self.variant.is_guessed() {
            out.put_u32(Traits::encode(self.made_for));
        }
    }

    pub(super) fn decode(input: &mut &[u8]) -> Option<Self> {
        let (status, loopback_only) = (input.try_get_u16().ok()?, input.try_get_u8().ok()? != 0);
        let (freshness, audience, identity_checked) = Freshness::decode(input)?;
        let mut description = Self {
            status: StatusCode::from_u16(status & !OUTLINE).ok()?,
            audience: audience.narrowed_if(loopback_only, Audience::LOOPBACK),
            asked_with: None,
            made_for: None,
            freshness,
            variant: Variant::decode(input)?,
            tags: (0..input.try_get_u32().ok()?).map(|_| input.try_get_u64().ok()).collect::<Option<_>>()?,
            head: PackedHead::from_bytes(get_text(input)?)?,
            weight: input.try_get_f32().ok()?,
            outline_of: if status & OUTLINE == 0 { None } else { Some(NonZeroU64::new(input.try_get_u64().ok()?)?) },
            level: 0,
            rests_on_digest: false,
            coding: None,
        };
        if description.variant.is_guessed() {
            description.made_for = Traits::decode(input.try_get_u32().ok()?);
        }
        let headers = description.headers();
        description.coding =
            recoding::source(description.status, &headers, &description.variant).filter(|_| status & OUTLINE == 0);
        if !identity_checked {
            (description.freshness, description.audience) =
                freshness.of_unknown_identity(description.audience, &headers);
            // The release that wrote it did not look for a signature in a redirect.
            if let Some(left) = signed_url::seconds_left(description.status, &headers, freshness.born) {
                description.freshness = description.freshness.within_signature(left, freshness.born);
            }
            // It also knew fewer of the fields that hold tags.
            let tags: BTreeSet<_> = description.tags.iter().copied().chain(tags::hashes(&headers)).collect();
            description.tags = tags.into_iter().collect();
        }
        Some(description)
    }

    /// Whether, as far as validators tell, both are the same variant with the same content.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let validators = |description: &Self| {
            let mut headers = description.headers();
            [ETAG, LAST_MODIFIED].map(|name| headers.remove(name))
        };
        (self.status, &self.variant) == (other.status, &other.variant) && validators(self) == validators(other)
    }

    /// What it takes from the budget under `key`.
    pub(super) fn bytes(&self, key: &str) -> u64 {
        let heads: usize = self.asked_with.iter().chain([&self.head]).map(|head| head.as_bytes().len()).sum();
        OVERHEAD + (key.len() + heads + self.variant.heap_bytes() + TAG_OVERHEAD * self.tags.len()) as u64
    }
}

#[derive(Debug)]
pub(crate) struct Object {
    pub description: Description,
    pub copies: CodedCopies,
    pub(super) key: Box<str>,
    /// Counted when the policy hears of them.
    pub(super) hits: AtomicU32,
    pub(super) refresh_claimed: AtomicBool,
    pub(super) content: Content,
    pub(super) fetch_micros: u32,
    /// Orders responses by when they were asked for.
    pub(super) serial: u64,
    /// No purge up to this serial has anything left to do to it.
    pub(super) as_of: AtomicU64,
    /// Set if it was made to be resident.
    pub(super) handle: Option<Handle>,
}

impl Object {
    pub(super) fn new(
        key: &str,
        serial: u64,
        description: Description,
        content: Content,
        fetch_time: Duration,
    ) -> Self {
        let fetch_micros = fetch_time.as_micros().try_into().unwrap_or(u32::MAX);
        let (hits, copies) = (AtomicU32::new(0), CodedCopies::default());
        Self {
            description,
            copies,
            hits,
            refresh_claimed: false.into(),
            key: key.into(),
            content,
            fetch_micros,
            serial,
            as_of: serial.into(),
            handle: None,
        }
    }

    /// Whether it has the body that `other` is only the outline of.
    pub(super) fn is_whole_of(&self, other: &Self) -> bool {
        other.is_outline() && !self.is_outline() && self.version().is_some_and(|it| other.version() == Some(it))
    }

    /// Whether `other` is no newer, and could not stand in as this can: it is an outline, or was fetched for a member.
    pub(super) fn is_of_more_use_than(&self, other: &Self) -> bool {
        (self.freshness().kept_for_outages && self.freshness().has_validator && !self.is_outline())
            && (!other.freshness().kept_for_outages || self.is_whole_of(other))
            && self.description.is_same_as(&other.description)
    }

    /// Whether `other` is an error, and this is kept to stand in for one or was fresh when that came.
    pub(super) fn outlasts_error(&self, other: &Self) -> bool {
        let freshness = self.freshness();
        other.description.status.is_server_error()
            && !self.description.status.is_server_error()
            && (freshness.kept_for_outages || freshness.stale_if_error > 0 || freshness.ttl(other.freshness().born) > 0)
    }

    #[cfg(test)]
    pub fn with_body(description: Description, body: &'static [u8]) -> Self {
        Self::new("", 0, description, Content::Small(body.into()), Duration::ZERO)
    }

    /// The same body and identity, and not resident.
    pub(super) fn with_description(&self, description: Description) -> Self {
        let copy = Self::new(&self.key, self.serial, description, self.content.clone(), self.fetch_time());
        Self { hits: self.hits().into(), copies: self.copies.clone(), as_of: self.as_of().into(), ..copy }
    }

    pub(super) fn as_of(&self) -> u64 {
        self.as_of.load(Relaxed)
    }

    pub(super) fn key_hash(&self) -> u64 {
        hash_key(&self.key)
    }

    pub(super) fn hits(&self) -> u32 {
        self.hits.load(Relaxed)
    }

    /// Only with the memory tier locked. Returns the new count.
    pub(super) fn count_hit(&self) -> u32 {
        self.hits.store(self.hits().saturating_add(1), Relaxed);
        self.hits()
    }

    /// True for the first to ask. The others only read, so that hits share no write.
    pub fn claim_refresh(&self) -> bool {
        !self.refresh_claimed.load(Relaxed) && !self.refresh_claimed.swap(true, Relaxed)
    }

    pub fn freshness(&self) -> &Freshness {
        &self.description.freshness
    }

    /// Adds the stored fields to `headers`. `Content-Length` and `Age` are not among them.
    pub fn write_headers(&self, headers: &mut HeaderMap) {
        self.description.head.unpack_into(headers);
    }

    /// `None` while a body of no stated length is arriving.
    pub fn length(&self) -> Option<u64> {
        self.description.outline_of.map(NonZeroU64::get).or_else(|| self.content.length())
    }

    pub fn is_outline(&self) -> bool {
        self.description.outline_of.is_some()
    }

    /// Whether all of its body is stored, and so has passed any check of its digest.
    pub fn is_complete(&self) -> bool {
        !self.is_outline() && !matches!(self.content, Content::Growing(_))
    }

    /// `None` unless other bytes can be known to belong with its body.
    pub fn version(&self) -> Option<Version> {
        Version::of(&self.description.headers(), self.length().filter(|_| self.description.status == StatusCode::OK)?)
    }

    /// How many bytes of the body can be read without waiting for the origin.
    pub fn arrived(&self) -> u64 {
        self.content.arrived()
    }

    /// `None` if the start of the body is no longer held.
    pub fn read(&self) -> Option<Reader> {
        self.description.outline_of.map(|length| Reader::unsupplied(length.get())).or_else(|| self.content.read())
    }

    /// What the origin took to produce it.
    pub fn fetch_time(&self) -> Duration {
        Duration::from_micros(self.fetch_micros.into())
    }

    /// What it takes from the budget.
    pub(super) fn bytes(&self) -> u64 {
        self.head_bytes() + footprint(self.content.arrived()) + self.copies.bytes()
    }

    /// The part of that which is not the body.
    pub(super) fn head_bytes(&self) -> u64 {
        self.description.bytes(&self.key)
    }
}

impl Resident for Arc<Object> {
    fn useless_from(&self) -> Option<Timestamp> {
        self.freshness().useless_from()
    }

    fn tags(&self) -> &[u64] {
        &self.description.tags
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn a_record_of_the_first_release_gains_the_tags_that_it_did_not_know() {
        /// After the status, `loopback_only`, the birth and three lifetimes.
        const FRESHNESS_FLAGS: usize = 2 + 1 + 8 + 12;
        let description = Description {
            status: StatusCode::OK,
            freshness: Freshness::default(),
            variant: Variant::default(),
            audience: Audience::EVERYONE,
            asked_with: None,
            made_for: None,
            weight: 1.0,
            level: 0,
            rests_on_digest: false,
            outline_of: None,
            coding: None,
            tags: ThinVec::new(),
            head: PackedHead::new(fields("cache-tags: node:1").iter()),
        };
        let mut record = Vec::new();
        description.encode(&mut record);
        record[FRESHNESS_FLAGS] = 0;
        assert_eq!(Description::decode(&mut &record[..]).unwrap().tags[..], [tags::hash(b"node:1")]);
    }
}
