//! This cache's member of the `Cache-Status` field (RFC 9211).

use arrayvec::ArrayString;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode};

use super::fields::{append_member, value};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why a request went on to the origin (§2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CacheStatus {
    pub hit: bool,
    pub forward: Option<Forward>,
    /// The origin's status, where the client gets another.
    pub forward_status: Option<StatusCode>,
    pub stored: bool,
    pub collapsed: bool,
    pub ttl: Option<i64>,
    pub detail: Option<&'static str>,
}

impl CacheStatus {
    /// Adds this member after those of the caches nearer to the origin.
    pub fn append_to(&self, response: &mut HeaderMap) {
        // Twice the longest that there is.
        let mut text = ArrayString::<256>::new();
        let mut add = |name: &str, value: &str| _ = text.try_push_str(name).and(text.try_push_str(value));
        add("tenure", if self.hit { "; hit" } else { "" });
        if let Some(forward) = self.forward {
            add("; fwd=", forward.token());
        }
        if let Some(status) = self.forward_status {
            add("; fwd-status=", status.as_str());
        }
        add(if self.stored { "; stored" } else { "" }, if self.collapsed { "; collapsed" } else { "" });
        if let Some(ttl) = self.ttl {
            add("; ttl=", itoa::Buffer::new().format(ttl));
        }
        if let Some(detail) = self.detail {
            add("; detail=", detail);
        }
        append_member(response, CACHE_STATUS, value(Bytes::copy_from_slice(text.as_bytes())));
    }
}

impl Forward {
    fn token(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::Partial => "partial",
        }
    }
}
