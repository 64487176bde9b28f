//! Header fields packed into one exact-size buffer.
//!
//! A `HeaderMap` spends about a hundred bytes on each field, and its values keep a connection's
//! whole read buffer alive.

use bytes::{Buf, Bytes};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

/// Names that are stored as their place in this table. Any other is spelled out after `SPELLED`.
/// It is part of the disk format.
static COMMON: [HeaderName; 16] = [
    header::DATE,
    header::CONTENT_TYPE,
    header::CACHE_CONTROL,
    header::ETAG,
    header::LAST_MODIFIED,
    header::SERVER,
    header::VIA,
    header::ACCEPT_RANGES,
    header::VARY,
    header::EXPIRES,
    header::CONTENT_ENCODING,
    header::ACCESS_CONTROL_ALLOW_ORIGIN,
    header::STRICT_TRANSPORT_SECURITY,
    header::X_CONTENT_TYPE_OPTIONS,
    header::CONTENT_SECURITY_POLICY,
    header::X_FRAME_OPTIONS,
];
const SPELLED: u8 = u8::MAX;
/// Above what the settings allow, and below what makes a `HeaderMap` panic.
const MOST_FIELDS: usize = 16_000;

#[derive(Clone, Debug)]
pub(in crate::store) struct PackedHead(Box<[u8]>);

impl PackedHead {
    pub fn new<'a>(fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let (mut placed, mut length) = (SmallVec::<[_; 32]>::new(), 0);
        for (name, value) in fields {
            let place = COMMON.iter().position(|common| common == name);
            let spelled = place.is_none().then(|| name.as_str().as_bytes());
            length += 1 + spelled.map_or(0, |name| 3 + name.len()) + 3 + value.len();
            placed.push((place.map_or(SPELLED, |place| place as u8), spelled, value.as_bytes()));
        }
        let mut packed = Vec::with_capacity(length);
        let write = |packed: &mut Vec<u8>, text: &[u8]| {
            packed.extend_from_slice(&(text.len() as u32).to_be_bytes()[1..]);
            packed.extend_from_slice(text);
        };
        for &(place, spelled, value) in &placed {
            packed.push(place);
            spelled.inspect(|name| write(&mut packed, name));
            write(&mut packed, value);
        }
        Self(packed.into())
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// `None` unless every length in it is sound, so that unpacking cannot run past the end.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (mut rest, mut fields) = (bytes, 0);
        while let Ok(place) = rest.try_get_u8() {
            for _ in 0..if usize::from(place) < COMMON.len() { 1 } else { 2 } {
                let length = rest.try_get_uint(3).ok()?;
                rest.split_off(..length as usize)?;
            }
            fields += 1;
        }
        (fields <= MOST_FIELDS).then(|| Self(bytes.into()))
    }

    pub fn unpack(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.unpack_into(&mut headers);
        headers
    }

    pub fn unpack_into(&self, headers: &mut HeaderMap) {
        // The values share a copy, so that threads serving one object share no reference count.
        let (packed, mut at) = (&self.0, 0);
        let copy = Bytes::copy_from_slice(packed);
        let text = |at: &mut usize| {
            let start = *at + 3;
            *at = start + u32::from_be_bytes([0, packed[*at], packed[*at + 1], packed[*at + 2]]) as usize;
            start..*at
        };
        while let Some(&place) = packed.get(at) {
            at += 1;
            let name = match COMMON.get(usize::from(place)) {
                Some(common) => Ok(common.clone()),
                None => HeaderName::from_lowercase(&packed[text(&mut at)]),
            };
            if let (Ok(name), Ok(value)) = (name, HeaderValue::from_maybe_shared(copy.slice(text(&mut at)))) {
                headers.append(name, value);
            }
        }
    }
}
