//! A digest of a body, or a copy of it, taken as it passes.

use xxhash_rust::xxh3::Xxh3;

type WhenComplete<T> = Option<Box<dyn FnOnce(T) + Send + Sync>>;

/// Nothing is called for a body that breaks off or is abandoned.
pub(crate) enum Digest {
    Hash(Box<Xxh3>, WhenComplete<u64>),
    Bytes { kept: Option<Vec<u8>>, limit: usize, when_complete: WhenComplete<Option<Vec<u8>>> },
}

impl Digest {
    pub fn new(when_complete: impl FnOnce(u64) + Send + Sync + 'static) -> Self {
        Self::Hash(Box::default(), Some(Box::new(when_complete)))
    }

    /// `when_complete` is given the body itself, unless that is longer than `limit`.
    pub fn keeping(limit: usize, when_complete: impl FnOnce(Option<Vec<u8>>) + Send + Sync + 'static) -> Self {
        Self::Bytes { kept: Some(Vec::new()), limit, when_complete: Some(Box::new(when_complete)) }
    }

    pub fn update(&mut self, data: &[u8], is_last: bool) {
        match self {
            Self::Hash(hasher, when_complete) => {
                hasher.update(data);
                if let Some(when_complete) = when_complete.take_if(|_| is_last) {
                    when_complete(hasher.digest());
                }
            }
            Self::Bytes { kept, limit, when_complete } => {
                kept.take_if(|kept| kept.len() + data.len() > *limit);
                kept.iter_mut().for_each(|kept| kept.extend_from_slice(data));
                if let Some(when_complete) = when_complete.take_if(|_| is_last) {
                    when_complete(kept.take());
                }
            }
        }
    }
}
