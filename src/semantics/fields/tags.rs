//! The tags by which an origin groups its answers for purging.

use http::HeaderMap;
use thin_vec::ThinVec;

use super::purging::holds_tags;

pub fn names(response: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    response.iter().filter(|(name, _)| holds_tags(name)).flat_map(|(_, line)| split(line.as_bytes()))
}

/// Tags are parted by spaces or commas. Letter case matters.
pub fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| b" \t,".contains(byte)).filter(|name| !name.is_empty())
}

pub fn hash(name: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name)
}

pub fn hashes(headers: &HeaderMap) -> ThinVec<u64> {
    let mut hashes: Vec<_> = names(headers).map(hash).collect();
    hashes.sort_unstable();
    hashes.dedup();
    hashes.into()
}
