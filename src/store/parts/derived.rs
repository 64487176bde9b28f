//! Stores and finds whole objects under derived keys, which no fetch fills and no request selects.
//!
//! With a disk tier they go straight there and are read from there, so that a pass over a large file neither
//! flushes memory nor outruns the disk's queue.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;

use crate::semantics::{Audience, Demands, Variant};
use crate::store::body::Content;
use crate::store::body::block::footprint;
use crate::store::body::growing::Growing;
use crate::store::budget::Charge;
use crate::store::fill::permit::FillPermit;
use crate::store::lookup::query::Query;
use crate::store::object::{Description, Object};
use crate::store::{Store, key};
use crate::support::clock::Timestamp;

impl Store {
    /// The response for a request in either tier, fresh or not. One on disk stays there.
    pub async fn peek(&self, query: &Query<'_>) -> Option<Arc<Object>> {
        if let Some(resident) = self.find(query) {
            return Some(resident);
        }
        let (record, file) = self.disk.as_ref()?.load(query).await?;
        Some(Arc::new(Object::new(
            query.key,
            record.serial,
            record.description,
            Content::File(file),
            record.fetch_time,
        )))
    }

    /// Removes one response from both tiers.
    pub fn discard(&self, object: &Object) {
        let mut residents = self.memory.lock();
        residents.remove(object);
        self.disk.iter().for_each(|disk| disk.forget(object));
    }

    /// Whether `fact` has been noted of `key`, and not evicted or purged since.
    pub async fn is_noted(&self, key: &str, fact: &[u8]) -> bool {
        self.get_derived(&key::derive(key, fact)).await.is_some()
    }

    pub async fn note(self: &Arc<Self>, key: &str, fact: &[u8]) {
        if !self.is_noted(key, fact).await {
            self.record(key, fact, &HeaderMap::new(), Variant::default(), Audience::EVERYONE).await;
        }
    }

    /// Notes `fields` under `fact`, for the requests that `variant` and `audience` allow.
    pub async fn record(
        self: &Arc<Self>,
        key: &str,
        fact: &[u8],
        fields: &HeaderMap,
        variant: Variant,
        audience: Audience,
    ) {
        let description = Description { variant, audience, ..Description::derived(key, fields) };
        self.put_derived(&self.watch(key), &key::derive(key, fact), description, &[], Duration::from_secs(1)).await;
    }

    /// What has been recorded for a request such as `like`.
    pub async fn recorded(&self, key: &str, fact: &[u8], like: &Query<'_>) -> Option<Arc<Object>> {
        self.peek(&Query { key: &key::derive(key, fact), demands: &Demands::default(), ..*like }).await
    }

    pub(super) async fn get_derived(&self, key: &str) -> Option<Arc<Object>> {
        let (headers, demands) = (&HeaderMap::new(), &Demands::default());
        let (offer, arrived) = (None, Timestamp::default());
        self.peek(&Query { key, headers, demands, loopback_client: true, offer, in_any_coding: false, arrived }).await
    }

    /// `None` if there is no room, or `watch` has seen a purge that covers it.
    pub(super) async fn put_derived(
        &self,
        watch: &FillPermit,
        key: &str,
        description: Description,
        chunks: &[Bytes],
        took: Duration,
    ) -> Option<()> {
        let length = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        let bytes = description.bytes(key) + footprint(length);
        let policy_object = self.policy_input.of(key, &description, bytes, took);
        let blocks = |credit: &mut Charge| {
            let growing = Growing::new(Some(length));
            chunks.iter().for_each(|chunk| growing.append(chunk, credit));
            growing.freeze(credit)
        };
        let serial = self.pending_fetches.next_serial();
        let object = |content| Object::new(key, serial, description.clone(), content, took);
        let lock_unless_purged = || Some(self.memory.lock()).filter(|_| !watch.pending.is_void_for(&description));

        if let Some(Ok(mut fill)) = self.disk.as_ref().map(|disk| disk.disk_fill(Some(length)))
            && fill.append(blocks(&mut self.memory.no_charge()).into_vec(), policy_object).await.is_ok()
        {
            let committing = {
                let mut residents = lock_unless_purged()?;
                let earlier = self.memory.index.find(key, <[_]>::to_vec);
                let is_hidden = |earlier: &&Arc<Object>| description.variant.hides(&earlier.description.variant);
                earlier.iter().filter(is_hidden).for_each(|earlier| residents.remove(earlier));
                fill.commit(object(Content::Small(Bytes::new())))
            };
            committing.await;
            return Some(());
        }
        let mut credit = self.memory.reserve(bytes, &policy_object).ok()?;
        let object = object(Content::of(blocks(&mut credit).into_iter()));
        let mut residents = lock_unless_purged()?;
        let stored = residents.insert(object, credit, &policy_object, None)?;
        self.disk.iter().for_each(|disk| disk.store(stored.clone(), None));
        Some(())
    }
}
