//! What is in the cache directory, and the bytes of each file.

pub(super) mod directory;
pub(super) mod format;
pub(super) mod journal;
mod record;
pub(super) mod space;
pub(super) mod unfinished;
