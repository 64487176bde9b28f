//! Reads and writes one object's file. No byte of a body is handed on before its block has been checked.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;

use super::block::{BLOCK, Buffer};
use crate::store::stall::Watch;
use crate::support::failure::{Cause, Failure};

/// What precedes the body in its file: a mark, and the version of the format.
pub(in crate::store) const PRELUDE: &[u8; 16] = b"Tenure obj\n\0\0\0\0\x01";

/// A client that has been sent part of a body has nowhere else to get the rest, so it waits out a stall this long.
const LONGEST_READ: Duration = Duration::from_secs(60);

/// Whether a read may wait for the device. One that may not fails instead, and is safe on the runtime.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Wait {
    CachedOnly,
    Blocking,
}

impl Wait {
    pub fn open(self, path: &Path) -> io::Result<File> {
        match self {
            Self::Blocking => File::open(path),
            #[cfg(target_os = "linux")]
            Self::CachedOnly => {
                use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
                Ok(openat2(CWD, path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED)?.into())
            }
            #[cfg(not(target_os = "linux"))]
            Self::CachedOnly => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    pub fn read(self, file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.read_into(file, offset, &mut bytes).map(|()| bytes)
    }

    fn read_into(self, file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        match self {
            Self::Blocking => file.read_exact_at(bytes, offset),
            #[cfg(target_os = "linux")]
            Self::CachedOnly
                if rustix::io::preadv2(
                    file,
                    &mut [io::IoSliceMut::new(bytes)],
                    offset,
                    rustix::io::ReadWriteFlags::NOWAIT,
                )? == bytes.len() =>
            {
                Ok(())
            }
            Self::CachedOnly => Err(io::ErrorKind::WouldBlock.into()),
        }
    }
}

pub(in crate::store) fn is_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    matches!(error.kind(), InvalidData | UnexpectedEof)
        || rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::IO)
}

/// A body in a file, whole or still being written. It stays readable after the file is removed.
pub(in crate::store) struct BodyFile {
    file: File,
    /// The length so far, and each block's checksum.
    extent: RwLock<(u64, Vec<u32>)>,
    pub watch: Arc<Watch>,
    pub(in crate::store) on_damage: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl std::fmt::Debug for BodyFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.file.fmt(f)
    }
}

impl BodyFile {
    pub(in crate::store) fn new(file: File, length: u64, checksums: Vec<u32>, watch: Arc<Watch>) -> Self {
        Self { file, watch, extent: RwLock::new((length, checksums)), on_damage: OnceLock::new() }
    }

    pub fn create(file: File, watch: Arc<Watch>) -> io::Result<Self> {
        watch.during(|| file.write_all_at(PRELUDE, 0))?;
        Ok(Self::new(file, 0, Vec::new(), watch))
    }

    pub fn length(&self) -> u64 {
        self.extent.read().0
    }

    /// Every block but the body's last must be full.
    pub fn append(&self, blocks: &[Bytes]) -> io::Result<()> {
        for block in blocks.iter().filter(|block| !block.is_empty()) {
            self.write_tail(block)?;
            let (checksum, mut extent) = (crc32fast::hash(block), self.extent.write());
            extent.0 += block.len() as u64;
            extent.1.push(checksum);
        }
        Ok(())
    }

    pub(in crate::store) fn checksums(&self) -> Vec<u32> {
        self.extent.read().1.clone()
    }

    pub(in crate::store) fn write_tail(&self, tail: &[u8]) -> io::Result<()> {
        self.watch.during(|| self.file.write_all_at(tail, PRELUDE.len() as u64 + self.length()))
    }

    /// A block, if the operating system has it in memory.
    pub fn cached_block(&self, number: u64) -> Option<Buffer> {
        self.block(number, Wait::CachedOnly).ok()
    }

    pub async fn read_blocks(self: Arc<Self>, numbers: std::ops::Range<u64>) -> Result<Vec<Buffer>, Failure> {
        let watch = self.watch.clone();
        let reading = watch.spawn(move || {
            let blocks = numbers.map(|number| self.watch.during(|| self.block(number, Wait::Blocking)));
            blocks.collect::<io::Result<_>>().inspect_err(|error| {
                if let Some(report) = self.on_damage.get().filter(|_| is_damage(error)) {
                    report();
                }
            })
        });
        let read = tokio::time::timeout(LONGEST_READ, reading).await.ok().flatten();
        let read = read.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()));
        read.map_err(|error| Cause::Disk.because(format_args!("the stored copy cannot be read: {error}")))
    }

    pub async fn read_all(self: Arc<Self>) -> Result<Vec<Buffer>, Failure> {
        match self.length().div_ceil(BLOCK) {
            1 if let Some(block) = self.cached_block(0) => Ok(vec![block]),
            count => self.read_blocks(0..count).await,
        }
    }

    fn block(&self, number: u64, wait: Wait) -> io::Result<Buffer> {
        let (length, checksum) = {
            let extent = self.extent.read();
            (extent.0.saturating_sub(number * BLOCK).min(BLOCK), extent.1.get(number as usize).copied())
        };
        let offset = PRELUDE.len() as u64 + number * BLOCK;
        let block = Buffer::read(length as usize, |bytes| wait.read_into(&self.file, offset, bytes))?;
        if Some(crc32fast::hash(&block)) == checksum {
            Ok(block)
        } else {
            Err(io::Error::new(io::ErrorKind::InvalidData, "it is damaged"))
        }
    }
}
