//! Reads the record at the end of an object's file.

use std::fs::File;
use std::io;

use super::format::Record;
use crate::store::body::file::{PRELUDE, Wait};

/// Most records fit in this much.
const FIRST_LOOK: u64 = 2048;
const LARGEST_TAIL: usize = 64 << 20;

/// A file's record, and its size.
pub(super) fn read_record(file: &File, wait: Wait) -> io::Result<(Record, u64)> {
    let damaged = || io::Error::new(io::ErrorKind::InvalidData, "its record is damaged");
    let size = file.metadata()?.len();
    let mut end = wait.read(file, size.saturating_sub(FIRST_LOOK), size.min(FIRST_LOOK) as usize)?;
    let length = Record::tail_length(&end)
        .filter(|&length| length as u64 <= size && length <= LARGEST_TAIL)
        .ok_or_else(damaged)?;
    let has_prelude =
        if size <= FIRST_LOOK { end.starts_with(PRELUDE) } else { wait.read(file, 0, PRELUDE.len())? == PRELUDE };
    if length > end.len() {
        end = wait.read(file, size - length as u64, length)?;
    }
    Ok((Record::decode(&end[end.len() - length..], size).filter(|_| has_prelude).ok_or_else(damaged)?, size))
}
