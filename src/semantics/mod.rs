//! The rules of HTTP and HTTP caching: may it be stored, is it fresh, which variant, which range.
//!
//! Everything here is a pure function of header fields and a time. No input makes one panic.

pub(crate) mod cache_status;
pub(crate) mod caching;
pub(crate) mod digest;
pub(crate) mod fields;
pub(crate) mod hop_by_hop;
#[cfg(any(test, fuzzing))]
pub(crate) mod hostile_input;
pub(crate) mod location;
pub(crate) mod registry;
pub(crate) mod secrets;
pub(crate) mod signed_url;
pub(crate) mod spellings;
pub(crate) mod target;
pub(crate) mod webdav;

pub(crate) use caching::audience::Audience;
pub(crate) use caching::demands::Demands;
pub(crate) use caching::freshness::{Freshness, Timing};
pub(crate) use caching::not_stored::NotStored;
pub(crate) use caching::outage::Outage;
pub(crate) use caching::vary::Variant;
pub(crate) use fields::media::Media;
pub(crate) use fields::offer::{Coding, Offer};
