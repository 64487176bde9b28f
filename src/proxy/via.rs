//! Our name in `Via` (RFC 9110 §7.6.3) and `CDN-Loop` (RFC 8586). Each server has its own, so that a chain of proxies is not a loop.

use http::header::VIA;
use http::{HeaderMap, HeaderName, HeaderValue, Version};

use crate::semantics::fields::{append_member, members};

const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");

#[derive(Clone)]
pub(super) struct Pseudonym {
    name: HeaderValue,
    /// For HTTP/1.0, 1.1 and 2. They are leaked, so that threads that use them share no reference count.
    hops: [HeaderValue; 3],
}

impl Pseudonym {
    pub fn new() -> Self {
        let name = format!("tenure-{:08x}", fastrand::u32(..));
        Self {
            hops: ["1.0", "1.1", "2"].map(|version| HeaderValue::from_static(format!("{version} {name}").leak())),
            name: HeaderValue::from_static(name.leak()),
        }
    }

    /// Whether `field` is one that lists proxies, and lists this one.
    pub fn is_in(&self, field: &HeaderName, headers: &HeaderMap) -> bool {
        (field == VIA || field == CDN_LOOP) && members(headers, field).any(|hop| hop.ends_with(self.name.as_bytes()))
    }

    /// Some origins take `Via` for a sign of an old cache, and stop compressing. They ignore this field.
    pub fn add_to_cdn_loop(&self, request: &mut HeaderMap) {
        append_member(request, CDN_LOOP, self.name.clone());
    }

    pub fn add_to(&self, headers: &mut HeaderMap, received: Version) {
        let [http10, http11, http2] = &self.hops;
        let hop = match received {
            Version::HTTP_10 => http10,
            Version::HTTP_2 => http2,
            _ => http11,
        };
        append_member(headers, VIA, hop.clone());
    }
}
