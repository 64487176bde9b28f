//! One stored response. It never changes: a revalidation makes a new one around the same body.

use std::time::Duration;

use http::header::{CONTENT_LENGTH, ETAG, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};

use super::Key;
use super::budget::Charge;
use super::content::{Content, Reader};
use super::head::PackedHead;
use crate::policy::Handle;
use crate::semantics::storable::Storable;
use crate::semantics::{Freshness, Variant};

/// Memory that an object takes beyond its key, head and body: this struct, its entries in the index
/// and the ledger, the policy's state, and the owner of its first block.
const OVERHEAD: u64 = 384;

/// Everything about a response but its body.
#[derive(Clone, Debug)]
pub(crate) struct Description {
    pub status: StatusCode,
    pub freshness: Freshness,
    pub variant: Variant,
    /// It came from an address that only loopback clients may reach.
    pub loopback_only: bool,
    pub(super) head: PackedHead,
}

impl Description {
    pub fn new(status: StatusCode, headers: &HeaderMap, storable: &Storable, loopback_only: bool) -> Self {
        let shared = headers.iter().filter(|&(name, _)| name != CONTENT_LENGTH && !storable.withholds(name));
        Self {
            status,
            freshness: storable.freshness,
            variant: storable.variant.clone(),
            loopback_only,
            head: PackedHead::new(shared),
        }
    }

    /// Whether, as far as validators tell, both are the same variant with the same content.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        let validators = |description: &Self| {
            let mut headers = HeaderMap::new();
            description.head.unpack_into(&mut headers);
            [ETAG, LAST_MODIFIED].map(|name| headers.remove(name))
        };
        (self.status, &self.variant) == (other.status, &other.variant) && validators(self) == validators(other)
    }

    /// What it takes from the budget under `key`.
    pub(super) fn bytes(&self, key: &str) -> u64 {
        OVERHEAD + (key.len() + self.head.len() + self.variant.heap_bytes()) as u64
    }
}

#[derive(Debug)]
pub(crate) struct Object {
    pub description: Description,
    pub(super) key: Key,
    pub(super) content: Content,
    pub(super) fetch_micros: u32,
    /// Orders responses by when they were asked for.
    pub(super) serial: u64,
    /// Set if it was made to be resident.
    pub(super) handle: Option<Handle>,
    /// Covers all but the body, whose blocks carry their own.
    pub(super) _charge: Option<Charge>,
}

impl Object {
    pub(super) fn new(key: Key, serial: u64, description: Description, content: Content, fetch_time: Duration) -> Self {
        let fetch_micros = fetch_time.as_micros().try_into().unwrap_or(u32::MAX);
        Self { description, key, content, fetch_micros, serial, handle: None, _charge: None }
    }

    pub fn freshness(&self) -> &Freshness {
        &self.description.freshness
    }

    /// Adds the stored fields to `headers`. `Content-Length` and `Age` are not among them.
    pub fn write_headers(&self, headers: &mut HeaderMap) {
        self.description.head.unpack_into(headers);
    }

    pub fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.write_headers(&mut headers);
        headers
    }

    /// `None` while a body of no stated length is arriving.
    pub fn length(&self) -> Option<u64> {
        self.content.length()
    }

    /// How many bytes of the body can be read without waiting for the origin.
    pub fn arrived(&self) -> u64 {
        self.content.arrived()
    }

    /// `None` if the start of the body is no longer held.
    pub fn read(&self) -> Option<Reader> {
        self.content.read()
    }

    /// What the origin took to produce it.
    pub fn fetch_time(&self) -> Duration {
        Duration::from_micros(self.fetch_micros.into())
    }

    /// What it takes from the budget.
    pub(super) fn bytes(&self) -> u64 {
        self.description.bytes(&self.key) + self.content.arrived()
    }
}
