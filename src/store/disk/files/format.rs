//! The bytes of an object's file: a prelude, the body, a record that describes it, and a footer.
//!
//! The record comes last so that it can be written once the body's length is known, and written
//! again after a revalidation without moving the body. Pure: no I/O.

use std::time::Duration;

use bytes::{Buf, BufMut};

use crate::store::body::block::BLOCK;
use crate::store::body::file::PRELUDE;
use crate::store::object::{Description, Object};
use crate::support::codec::{get_text, put_text};

pub(super) const VERSION: u32 = 1;

/// The record's length and its checksum.
pub(super) const FOOTER: usize = 8;

#[derive(Clone, Debug)]
pub(in crate::store) struct Record {
    pub run: u64,
    /// No purge of that run up to this serial covers it.
    pub serial: u64,
    pub fetch_time: Duration,
    pub length: u64,
    pub key: String,
    pub description: Description,
    /// Of each [`BLOCK`] of the body.
    pub checksums: Vec<u32>,
}

impl Record {
    /// `length` and `checksums` are those of the body as written.
    pub(in crate::store::disk) fn of(object: &Object, run: u64, length: u64, checksums: Vec<u32>) -> Self {
        let (key, description) = (object.key.to_string(), object.description.clone());
        Self { run, serial: object.as_of(), fetch_time: object.fetch_time(), length, key, description, checksums }
    }

    /// Where the record starts.
    pub(in crate::store::disk) fn offset(&self) -> u64 {
        PRELUDE.len() as u64 + self.length
    }

    /// The record and the footer, padded to `at_least` bytes so that they cover an earlier pair.
    pub(in crate::store::disk) fn encode(&self, at_least: usize) -> Vec<u8> {
        let mut tail = Vec::with_capacity(1024);
        [self.run, self.serial, self.fetch_time.as_micros() as u64, self.length]
            .into_iter()
            .for_each(|number| tail.put_u64(number));
        put_text(&mut tail, self.key.as_bytes());
        self.description.encode(&mut tail);
        self.checksums.iter().for_each(|&checksum| tail.put_u32(checksum));
        tail.resize(tail.len().max(at_least.saturating_sub(FOOTER)), 0);
        tail.put_u32(tail.len() as u32);
        tail.put_u32(crc32fast::hash(&tail));
        tail
    }

    /// The length of the record and footer, from any bytes that end a file.
    pub(super) fn tail_length(end: &[u8]) -> Option<usize> {
        Some(end.last_chunk::<FOOTER>()?.as_slice().get_u32() as usize + FOOTER)
    }

    /// `tail` is the record and the footer, and ends a file of `file_size` bytes.
    pub(super) fn decode(tail: &[u8], file_size: u64) -> Option<Self> {
        let (checked, checksum) = tail.split_last_chunk()?;
        let mut input =
            checked.split_last_chunk::<4>().filter(|_| crc32fast::hash(checked) == u32::from_be_bytes(*checksum))?.0;
        let [run, serial, micros, length] = [(); 4].map(|()| input.try_get_u64().ok());
        let length =
            length.filter(|&length| Some(length) == file_size.checked_sub((PRELUDE.len() + tail.len()) as u64))?;
        Some(Self {
            run: run?,
            serial: serial?,
            fetch_time: Duration::from_micros(micros?),
            length,
            key: str::from_utf8(get_text(&mut input)?).ok()?.into(),
            description: Description::decode(&mut input)?,
            checksums: (0..length.div_ceil(BLOCK)).map(|_| input.try_get_u32().ok()).collect::<Option<_>>()?,
        })
    }
}

/// Gives `data` a good footer, so that the fuzzer gets past the checksum.
#[cfg(fuzzing)]
pub(crate) fn exercise_record(data: &[u8]) {
    let mut tail = [data, &(data.len() as u32).to_be_bytes()].concat();
    tail.extend(crc32fast::hash(&tail).to_be_bytes());
    Record::tail_length(data);
    let whole = Record::decode(&tail, 16 + tail.len() as u64).map(|record| record.description);
    for description in whole.into_iter().chain(Description::decode(&mut &data[..])) {
        description.variant.matches(&description.headers());
        let now = crate::support::clock::Timestamp::from_seconds(1_800_000_000);
        description.expired(now).freshness.covers_error(&Default::default(), 60, now);
        description.freshness.useless_from();
    }
}
