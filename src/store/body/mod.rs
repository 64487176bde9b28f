//! A stored body, whole or still arriving, and a reader of any part of it.

pub(super) mod block;
pub(super) mod file;
pub(super) mod growing;
mod pages;

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

pub(crate) use self::pages::mapping::lend;

use self::block::{BLOCK, Buffer};
use self::file::BodyFile;
use self::growing::{Follower, Growing, Piece};
use crate::support::failure::Failure;

#[derive(Clone, Debug)]
pub(super) enum Content {
    /// At most one block.
    Small(Bytes),
    /// All but the last are [`BLOCK`] bytes long.
    Blocks(Arc<[Bytes]>),
    Growing(Arc<Growing>),
    File(Arc<BodyFile>),
}

impl Content {
    pub fn of(mut blocks: impl ExactSizeIterator<Item = Bytes>) -> Self {
        if blocks.len() > 1 { Self::Blocks(blocks.collect()) } else { Self::Small(blocks.next().unwrap_or_default()) }
    }

    pub fn is_whole_in_memory(&self) -> bool {
        matches!(self, Self::Small(_) | Self::Blocks(_))
    }

    /// Those of a whole body in memory.
    pub fn blocks(&self) -> &[Bytes] {
        match self {
            Self::Small(bytes) => std::slice::from_ref(bytes),
            Self::Blocks(blocks) => blocks,
            Self::Growing(_) | Self::File(_) => &[],
        }
    }

    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Growing(growing) => growing.length(),
            whole => Some(whole.arrived()),
        }
    }

    pub fn arrived(&self) -> u64 {
        match self {
            Self::Small(bytes) => bytes.len() as u64,
            Self::Blocks(blocks) => {
                blocks.last().map_or(0, |last| (blocks.len() as u64 - 1) * BLOCK + last.len() as u64)
            }
            Self::Growing(growing) => growing.arrived(),
            Self::File(file) => file.length(),
        }
    }

    pub fn read(&self) -> Option<Reader> {
        let source = match self {
            Self::Small(bytes) => Source::Small(bytes.clone()),
            Self::Blocks(blocks) => Source::Blocks(blocks.clone()),
            Self::Growing(growing) => Source::Growing(growing.follow()?),
            Self::File(file) => Source::File(file.clone()),
        };
        Some(Reader { source, position: 0, end: self.length(), reading: None })
    }
}

enum Source {
    Small(Bytes),
    Blocks(Arc<[Bytes]>),
    Growing(Follower),
    File(Arc<BodyFile>),
    Supplied(Option<Supply>),
}

/// The very bytes that a reader will be asked for, in that order. No chunk has bytes of two ranges.
pub(crate) type Supply = BoxStream<'static, Result<Bytes, Failure>>;

type BlockRead = BoxFuture<'static, Result<Vec<Buffer>, Failure>>;

pub(crate) struct Reader {
    source: Source,
    position: u64,
    end: Option<u64>,
    /// The block at `position`, on its way from a file.
    reading: Option<BlockRead>,
}

impl Reader {
    pub(super) fn of(block: Bytes) -> Self {
        Self { position: 0, end: Some(block.len() as u64), source: Source::Small(block), reading: None }
    }

    /// For a body that is held in parts. It fails unless it is given a [`supply`](Self::supply).
    pub fn unsupplied(length: u64) -> Self {
        Self { source: Source::Supplied(None), position: 0, end: Some(length), reading: None }
    }

    pub fn supply(&mut self, bytes: Supply) {
        self.source = Source::Supplied(Some(bytes));
    }

    /// The bytes that it has yet to read, as far as they are known.
    pub fn span(&self) -> Range<u64> {
        self.position..self.end.unwrap_or(self.position)
    }

    /// Reads `part` next. The body's length must be known, and `part` within it.
    pub fn seek(&mut self, part: Range<u64>) {
        (self.position, self.end) = (part.start, Some(part.end));
    }

    pub fn remaining(&self) -> Option<u64> {
        self.end.map(|end| end - self.position)
    }

    /// The length and fetch time of a body that has finished arriving since this reader began.
    pub fn completion(&self) -> Option<(u64, Duration)> {
        self.ending()?.ok()
    }

    /// Why the rest of the body will never come, if that is known already.
    pub fn failure(&self) -> Option<Failure> {
        self.ending()?.err()
    }

    pub fn is_left_behind(&self) -> bool {
        matches!(&self.source, Source::Growing(follower) if follower.is_cut_off())
    }

    fn ending(&self) -> Option<Result<(u64, Duration), Failure>> {
        match &self.source {
            Source::Growing(follower) => follower.ending(),
            Source::Small(_) | Source::Blocks(_) | Source::File(_) | Source::Supplied(_) => None,
        }
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        let mut wanted = self.remaining().unwrap_or(BLOCK).min(BLOCK) as usize;
        if wanted == 0 {
            return Poll::Ready(None);
        }
        let offset = (self.position % BLOCK) as usize;
        let mut chunk = match &mut self.source {
            Source::Small(bytes) => bytes.slice(offset..),
            Source::Blocks(blocks) => blocks[(self.position / BLOCK) as usize].slice(offset..),
            Source::Growing(follower) => match ready!(follower.poll_at(self.position, cx)) {
                Piece::Bytes(chunk) => chunk,
                Piece::InFile(file, visible) => {
                    wanted = wanted.min(visible);
                    ready!(poll_block(&file, self.position, &mut self.reading, cx))?
                }
                Piece::End(failure) => return Poll::Ready(failure.map(Err)),
            },
            Source::File(file) => ready!(poll_block(file, self.position, &mut self.reading, cx))?,
            Source::Supplied(None) => return Poll::Ready(Some(Err(Failure::unreadable()))),
            Source::Supplied(Some(supply)) => {
                wanted = usize::MAX;
                ready!(supply.poll_next_unpin(cx)).unwrap_or_else(|| Err(Failure::unreadable()))?
            }
        };
        chunk.truncate(wanted);
        self.position += chunk.len() as u64;
        Poll::Ready(Some(Ok(chunk)))
    }
}

/// The bytes from `position` to the end of its block.
fn poll_block(
    file: &Arc<BodyFile>,
    position: u64,
    reading: &mut Option<BlockRead>,
    cx: &mut Context<'_>,
) -> Poll<Result<Bytes, Failure>> {
    let number = position / BLOCK;
    let block = match reading.is_none().then(|| file.cached_block(number)).flatten() {
        Some(block) => block,
        None => {
            let read = ready!(
                reading.get_or_insert_with(|| Box::pin(file.clone().read_blocks(number..number + 1))).as_mut().poll(cx)
            );
            *reading = None;
            read?.pop().unwrap_or_default()
        }
    };
    Poll::Ready(Ok(Bytes::from_owner(block).slice((position % BLOCK) as usize..)))
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::task::Waker;

    use super::*;
    use crate::store::budget::Budget;

    #[tokio::test]
    async fn the_last_bytes_are_held_back_also_from_a_reader_of_the_file() {
        let (growing, credit) = (Growing::new(Some(8)), &mut Budget::new(0).nothing());
        let mut reader = Content::Growing(growing.clone()).read().unwrap();
        growing.append(b"first", credit);
        growing.append(b"end", credit);
        let file = BodyFile::create(tempfile::tempfile().unwrap(), Arc::default()).unwrap();
        file.append(&growing.freeze(credit)).unwrap();
        growing.spilled(Arc::new(file), 1);

        assert_eq!(poll_fn(|cx| reader.poll_chunk(cx)).await.unwrap().unwrap(), "first");
        assert!(reader.poll_chunk(&mut Context::from_waker(Waker::noop())).is_pending());
        growing.end(|| Ok(Duration::ZERO));
        assert_eq!(poll_fn(|cx| reader.poll_chunk(cx)).await.unwrap().unwrap(), "end");
    }
}
