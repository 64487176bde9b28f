//! A stored body, whole or still arriving, and a reader of any part of it.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;

use super::growing::{BLOCK, Follower, Growing};
use crate::failure::Failure;

#[derive(Clone, Debug)]
pub(super) enum Content {
    /// At most one block.
    Small(Bytes),
    /// All but the last are [`BLOCK`] bytes long.
    Blocks(Arc<[Bytes]>),
    Growing(Arc<Growing>),
}

impl Content {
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
        }
    }

    pub fn read(&self) -> Option<Reader> {
        let source = match self {
            Self::Small(bytes) => Source::Small(bytes.clone()),
            Self::Blocks(blocks) => Source::Blocks(blocks.clone()),
            Self::Growing(growing) => Source::Growing(growing.follow()?),
        };
        Some(Reader { source, position: 0, end: self.length() })
    }
}

enum Source {
    Small(Bytes),
    Blocks(Arc<[Bytes]>),
    Growing(Follower),
}

pub(crate) struct Reader {
    source: Source,
    position: u64,
    end: Option<u64>,
}

impl Reader {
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

    fn ending(&self) -> Option<Result<(u64, Duration), Failure>> {
        match &self.source {
            Source::Growing(follower) => follower.ending(),
            Source::Small(_) | Source::Blocks(_) => None,
        }
    }

    pub fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Failure>>> {
        let wanted = self.remaining().unwrap_or(BLOCK).min(BLOCK) as usize;
        if wanted == 0 {
            return Poll::Ready(None);
        }
        let offset = (self.position % BLOCK) as usize;
        let mut chunk = match &self.source {
            Source::Small(bytes) => bytes.slice(offset..),
            Source::Blocks(blocks) => blocks[(self.position / BLOCK) as usize].slice(offset..),
            Source::Growing(follower) => match ready!(follower.poll_at(self.position, cx)) {
                Some(Ok(chunk)) => chunk,
                other => return Poll::Ready(other),
            },
        };
        chunk.truncate(wanted);
        self.position += chunk.len() as u64;
        Poll::Ready(Some(Ok(chunk)))
    }
}
