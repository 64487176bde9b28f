//! Our name in `Via` (RFC 9110 §7.6.3). Each server has its own, so that a chain of proxies is not a loop.

use http::header::VIA;
use http::{HeaderMap, HeaderValue, Version};

use crate::semantics::fields::{append_member, members};

#[derive(Clone)]
pub(super) struct Pseudonym {
    name: String,
    /// For HTTP/1.0, 1.1 and 2. They are leaked, so that threads that use them share no reference count.
    hops: [HeaderValue; 3],
}

impl Pseudonym {
    pub fn new() -> Self {
        let name = format!("tenure-{:08x}", fastrand::u32(..));
        Self {
            hops: ["1.0", "1.1", "2"].map(|version| HeaderValue::from_static(format!("{version} {name}").leak())),
            name,
        }
    }

    pub fn is_in(&self, headers: &HeaderMap) -> bool {
        members(headers, VIA).any(|hop| hop.ends_with(self.name.as_bytes()))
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
