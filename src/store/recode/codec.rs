//! Turns a body from one coding into another. It takes its time, and a bounded amount of memory.

use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;
use zstd::zstd_safe::CParameter;

use crate::semantics::Coding;

/// Each copy is made once, but its first client waits for it. These do some tens of megabytes a second.
const ZSTD_LEVEL: i32 = 9;
const BROTLI_QUALITY: u32 = 5;
const GZIP_LEVEL: u32 = 6;
const WINDOW_LOG: u32 = 20;
/// The level's own table would take 10 MiB.
const ZSTD_HASH_LOG: u32 = 19;
/// With that window and table.
const LARGEST_ENCODER: u64 = 6 << 20;
/// How much larger text is than its coded form.
const USUAL_RATIO: u64 = 6;

/// RFC 9659: HTTP allows no window over 8 MiB.
const ZSTD_LARGEST_WINDOW_LOG: u32 = 23;
/// The first seven bits of a stream that asks for more than RFC 7932's 16 MiB.
const BROTLI_LARGE_WINDOW: u8 = 0x11;
const BUFFER: usize = 16 << 10;

/// About the most memory that [`convert`] takes for a body of `length` bytes, its output included.
pub(super) fn working_bytes(length: u64, from: Coding, to: Coding, limit: u64) -> u64 {
    let plain = if from == Coding::Identity { length } else { length.saturating_mul(USUAL_RATIO).min(limit) };
    let window = if matches!(from, Coding::Zstd | Coding::Brotli) { plain } else { 0 };
    window + if to == Coding::Identity { plain } else { plain / 2 + (8 * plain).min(LARGEST_ENCODER) }
}

/// Fails if the body is damaged, or decodes to more than `limit` bytes.
pub(super) fn convert(blocks: &[Bytes], from: Coding, to: Coding, limit: u64, mut out: impl Write) -> io::Result<()> {
    let length = (from == Coding::Identity).then(|| blocks.iter().map(|block| block.len() as u64).sum());
    match to {
        Coding::Identity => decode_to(blocks, from, limit, &mut out),
        Coding::Zstd => {
            let mut encoder = zstd::Encoder::new(out, ZSTD_LEVEL)?;
            encoder.set_pledged_src_size(length)?;
            encoder.window_log(WINDOW_LOG)?;
            encoder.set_parameter(CParameter::HashLog(ZSTD_HASH_LOG))?;
            decode_to(blocks, from, limit, &mut encoder)?;
            encoder.finish().map(drop)
        }
        // It is finished when it is dropped.
        Coding::Brotli => {
            decode_to(blocks, from, limit, &mut brotli::CompressorWriter::new(out, BUFFER, BROTLI_QUALITY, WINDOW_LOG))
        }
        Coding::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(out, flate2::Compression::new(GZIP_LEVEL));
            decode_to(blocks, from, limit, &mut encoder)?;
            encoder.finish().map(drop)
        }
    }
}

pub(crate) fn decode(coded: Vec<u8>, coding: Coding, limit: u64) -> io::Result<Vec<u8>> {
    if coding == Coding::Identity {
        return Ok(coded);
    }
    let mut plain = Vec::new();
    decode_to(&[coded.into()], coding, limit, &mut plain).map(|()| plain)
}

fn decode_to(blocks: &[Bytes], coding: Coding, limit: u64, out: &mut dyn Write) -> io::Result<()> {
    let first = blocks.iter().find_map(|block| block.first());
    let coded =
        blocks.iter().fold(Box::new(io::empty()) as Box<dyn BufRead>, |all, block| Box::new(all.chain(&block[..])));
    let decoder: Box<dyn Read> = match coding {
        Coding::Identity => return blocks.iter().try_for_each(|block| out.write_all(block)),
        Coding::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(coded)),
        Coding::Brotli if first.is_some_and(|first| first & 0x7f == BROTLI_LARGE_WINDOW) => {
            return Err(io::Error::other("its window is too large"));
        }
        Coding::Brotli => Box::new(brotli::Decompressor::new(coded, BUFFER)),
        Coding::Zstd => {
            let mut decoder = zstd::Decoder::with_buffer(coded)?;
            decoder.window_log_max(ZSTD_LARGEST_WINDOW_LOG)?;
            Box::new(decoder)
        }
    };
    if io::copy(&mut decoder.take(limit + 1), out)? > limit {
        return Err(io::Error::other(format!("it decodes to more than {limit} bytes")));
    }
    Ok(())
}

#[cfg(any(test, fuzzing))]
fn encode(plain: Vec<u8>, coding: Coding) -> io::Result<Vec<u8>> {
    let mut coded = Vec::new();
    convert(&[plain.into()], Coding::Identity, coding, u64::MAX, &mut coded).map(|()| coded)
}

/// The first byte picks a coding. The rest is decoded as it is, and now and then makes the slow round trip.
#[cfg(fuzzing)]
pub(crate) fn exercise(data: &[u8]) {
    const LIMIT: u64 = 1 << 16;
    let Some((&choice, body)) = data.split_first().filter(|_| data.len() as u64 <= LIMIT) else { return };
    let coding = Coding::ALL[usize::from(choice) % Coding::ALL.len()];
    if let Ok(plain) = decode(body.into(), coding, LIMIT) {
        assert!(plain.len() as u64 <= LIMIT);
    }
    if choice > 250 {
        assert_eq!(decode(encode(body.into(), coding).unwrap(), coding, LIMIT).unwrap(), body);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_in_many_blocks_goes_from_any_coding_to_any_other() {
        let text: Vec<_> = (0..5000).flat_map(|number| format!("line {number}\n").into_bytes()).collect();
        for (from, to) in Coding::ALL.into_iter().flat_map(|from| Coding::ALL.map(|to| (from, to))) {
            let blocks: Vec<_> = encode(text.clone(), from).unwrap().chunks(999).map(Bytes::copy_from_slice).collect();
            let mut coded = Vec::new();
            convert(&blocks, from, to, 1 << 20, &mut coded).unwrap();
            assert!(decode(coded, to, 1 << 20).unwrap() == text, "{from:?} to {to:?}");
        }
    }

    #[test]
    fn a_body_decodes_whole_and_within_the_limit_or_not_at_all() {
        let text: Vec<_> = (0..2000).flat_map(|number| format!("line {number}\n").into_bytes()).collect();
        let length = text.len() as u64;
        for coding in [Coding::Zstd, Coding::Brotli, Coding::Gzip] {
            let coded = encode(text.clone(), coding).unwrap();
            assert_eq!(decode(coded.clone(), coding, length).unwrap(), text);
            assert!(decode(coded.clone(), coding, length - 1).is_err(), "{coding:?}");
            for end in [0, 1, coded.len() / 2, coded.len() - 1] {
                assert!(decode(coded[..end].into(), coding, length).is_err(), "{coding:?} cut at {end}");
            }
        }
    }
}
