//! 32 bytes that tell which purges cannot cover an object, however long its URL and however many its tags. Pure.
//!
//! A sketch errs only one way: an object that a purge covers always fits that purge's [`Probe`].

use xxhash_rust::xxh3::xxh3_64;

use super::target::Target;
use crate::store::key;

const HOST_BITS: u64 = 0xfff;
/// The beginnings of a path that are hashed, by their length. Each takes four bits above the host's.
const LENGTHS: [usize; 13] = [2, 3, 4, 6, 8, 10, 12, 15, 19, 24, 31, 42, 60];

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::store) struct Sketch {
    place: u64,
    /// A Bloom filter: each tag sets one bit in each word.
    tags: [u64; 3],
}

/// What the sketch of anything that a purge covers must have.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::store) struct Probe {
    wanted: Sketch,
    /// The bits of the place that the purge settles.
    known: u64,
}

impl Sketch {
    pub fn of(key: &str, tags: &[u64]) -> Self {
        let (place, mut words) = (key::place_of(key), [0; 3]);
        for tag in tags {
            words.iter_mut().zip([0, 6, 12]).for_each(|(word, shift)| *word |= 1 << (tag >> shift & 63));
        }
        let path = key::path_of(place).as_bytes();
        let host = xxh3_64(&place.as_bytes()[..place.len() - path.len()]) & HOST_BITS;
        let beginnings = fields().map(|(length, bits)| xxh3_64(&path[..length.min(path.len())]) & bits);
        Self { place: beginnings.fold(host, |all, bits| all | bits), tags: words }
    }
}

impl Probe {
    pub fn of(target: &Target) -> Self {
        let (pattern, is_whole) = match target {
            Target::Url(pattern) => (pattern, true),
            Target::Prefix(pattern) if pattern.contains('/') => (pattern, false),
            _ => return Self { wanted: Sketch::of("", target.tag().as_slice()), known: 0 },
        };
        let settled = fields().filter(|&(length, _)| is_whole || length <= key::path_of(pattern).len());
        let host = if pattern.starts_with('/') { 0 } else { HOST_BITS };
        Self {
            wanted: Sketch::of(&["://", pattern].concat(), &[]),
            known: settled.fold(host, |all, (_, bits)| all | bits),
        }
    }

    pub fn fits(&self, sketch: &Sketch) -> bool {
        let ([a, b, c], [has_a, has_b, has_c]) = (self.wanted.tags, sketch.tags);
        ((self.wanted.place ^ sketch.place) & self.known) | (a & !has_a) | (b & !has_b) | (c & !has_c) == 0
    }
}

/// Each length, with its bits.
fn fields() -> impl Iterator<Item = (usize, u64)> {
    LENGTHS.into_iter().zip((12..).step_by(4)).map(|(length, shift)| (length, 0xf << shift))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::semantics::fields::tags;
    use crate::support::testing::seeded;

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn whatever_a_purge_covers_fits_its_probe(
            host in "[ab]{1,3}",
            path in "/(://|[a/é?]){0,70}",
            names in prop::collection::vec("[a-z]{1,4}", 0..70),
        ) {
            let place = format!("{host}{path}");
            let hashes: Vec<_> = names.iter().map(|name| tags::hash(name.as_bytes())).collect();
            let sketch = Sketch::of(&format!("https://{place}#part"), &hashes);
            let prefixes = [&place, &path].into_iter().flat_map(|text| (1..=text.len()).filter_map(|end| text.get(..end)));
            let whole = [Target::Url(place.clone()), Target::Url(path.clone()), Target::All];
            for target in prefixes.map(|it| Target::Prefix(it.into())).chain(whole).chain(names.into_iter().map(Target::Tag)) {
                prop_assert!(Probe::of(&target).fits(&sketch), "{target:?}");
            }
        }
    }

    #[test]
    fn few_objects_fit_a_purge_that_covers_none() {
        let sketch = |n: u32| {
            let names = [format!("node:{n}"), format!("user:{}", n % 50), "pages".into()];
            Sketch::of(&format!("http://a.test/news/{n}"), &names.map(|name| tags::hash(name.as_bytes())))
        };
        let sketches: Vec<_> = (0..5000).map(sketch).collect();
        let prefixes = ["a.test/none/", "b.test/", "/news/archive/"].map(|prefix| Target::Prefix(prefix.into()));
        for target in prefixes.into_iter().chain([Target::Url("/news/x".into()), Target::Tag("node:x".into())]) {
            let probe = Probe::of(&target);
            assert!(sketches.iter().filter(|sketch| probe.fits(sketch)).count() < 25, "{target:?}");
        }
    }
}
