//! Turns a body from one coding into another. It takes its time, and a bounded amount of memory.

use std::io::{self, Read, Write};

use bytes::Bytes;

use crate::semantics::Coding;

/// Each copy is made once, but its first client waits for it. These do some tens of megabytes a second.
const ZSTD_LEVEL: i32 = 9;
const BROTLI_QUALITY: u32 = 5;
const GZIP_LEVEL: u32 = 6;

/// RFC 9659: HTTP allows no window over 8 MiB.
const ZSTD_LARGEST_WINDOW_LOG: u32 = 23;
const BROTLI_WINDOW_LOG: u32 = 20;
/// The first seven bits of a stream that asks for more than RFC 7932's 16 MiB.
const BROTLI_LARGE_WINDOW: u8 = 0x11;
const BUFFER: usize = 16 << 10;

/// Fails if the body is damaged, or decodes to more than `limit` bytes.
pub(super) fn convert(blocks: &[Bytes], from: Coding, to: Coding, limit: u64) -> io::Result<Vec<u8>> {
    encode(decode(blocks.concat(), from, limit)?, to)
}

pub(crate) fn decode(coded: Vec<u8>, coding: Coding, limit: u64) -> io::Result<Vec<u8>> {
    let decoder: Box<dyn Read> = match coding {
        Coding::Identity => return Ok(coded),
        Coding::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(&coded[..])),
        Coding::Brotli if coded.first().is_some_and(|first| first & 0x7f == BROTLI_LARGE_WINDOW) => {
            return Err(io::Error::other("its window is too large"));
        }
        Coding::Brotli => Box::new(brotli::Decompressor::new(&coded[..], BUFFER)),
        Coding::Zstd => {
            let mut decoder = zstd::Decoder::with_buffer(&coded[..])?;
            decoder.window_log_max(ZSTD_LARGEST_WINDOW_LOG)?;
            Box::new(decoder)
        }
    };
    let mut plain = Vec::new();
    if decoder.take(limit + 1).read_to_end(&mut plain)? as u64 > limit {
        return Err(io::Error::other(format!("it decodes to more than {limit} bytes")));
    }
    Ok(plain)
}

fn encode(plain: Vec<u8>, coding: Coding) -> io::Result<Vec<u8>> {
    match coding {
        Coding::Identity => Ok(plain),
        Coding::Zstd => zstd::bulk::compress(&plain, ZSTD_LEVEL),
        Coding::Brotli => {
            let mut encoder = brotli::CompressorWriter::new(Vec::new(), BUFFER, BROTLI_QUALITY, BROTLI_WINDOW_LOG);
            encoder.write_all(&plain)?;
            Ok(encoder.into_inner())
        }
        Coding::Gzip => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(GZIP_LEVEL));
            encoder.write_all(&plain)?;
            encoder.finish()
        }
    }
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
