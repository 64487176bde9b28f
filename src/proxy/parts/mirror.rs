//! Finishes an answer from parts when the origin turns out to have the file under another validator.
//!
//! Mirrors behind one name often differ in their tags. Their bytes are never joined on trust: the new source must
//! bring the very bytes that have been sent so far, so the client gets all of its answer from that source's version.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use http::StatusCode;
use http::header::{CONTENT_ENCODING, IF_MATCH, IF_RANGE};
use xxhash_rust::xxh3::Xxh3;

use super::cursor::Cursor;
use super::download::{Download, Refusal, chunks_of};
use crate::semantics::caching::validators::modified;
use crate::semantics::caching::version::span_of;
use crate::store::Chunk;
use crate::support::failure::Failure;
use crate::upstream::{Answer, Outbound};

/// Fewer bytes than this may be the same in a file that has been replaced, which would then go out under the old tag.
const TELLING: u64 = 4 << 10;

/// Where the bytes of one span come from, and a digest of those that have.
pub(super) struct Source {
    download: Download,
    from: From,
    span: Range<u64>,
    position: u64,
    passed: Box<Xxh3>,
}

enum From {
    Parts(Box<Cursor>),
    /// One answer of the origin's.
    Answer(BoxStream<'static, Result<Chunk, Failure>>),
}

impl Source {
    pub fn of_parts(cursor: Cursor, span: Range<u64>) -> Self {
        Self::new(cursor.download.clone(), From::Parts(Box::new(cursor)), span)
    }

    pub fn of_answer(download: Download, chunks: BoxStream<'static, Result<Chunk, Failure>>) -> Self {
        let span = 0..download.parts.version.length;
        Self::new(download, From::Answer(chunks), span)
    }

    fn new(download: Download, from: From, span: Range<u64>) -> Self {
        Self { download, from, position: span.start, span, passed: Box::default() }
    }

    pub fn turn_to_parts(&mut self) {
        self.from = From::Parts(Box::new(Cursor::for_whole(self.download.clone())));
    }

    /// The next bytes, and whether they are the first from a mirror.
    pub async fn read(&mut self) -> Result<(Chunk, bool), Failure> {
        let rest = self.position..self.span.end;
        let (mut chunk, is_mirrors) = match &mut self.from {
            From::Answer(chunks) => (chunks.next().await.ok_or_else(Failure::given_up)??, false),
            From::Parts(cursor) => match cursor.read(&rest).await {
                Ok(chunk) => (chunk, false),
                // Another mirror refuses the `If-Match` that this answer has met.
                Err(Refusal::Answered(_, answer))
                    if self.may_be_mirror(&answer) || answer.head.status == StatusCode::PRECONDITION_FAILED =>
                {
                    (self.turn_to(answer).await?, true)
                }
                Err(refusal) => return Err(refusal.into()),
            },
        };
        chunk.0.truncate((rest.end - rest.start).try_into().unwrap_or(usize::MAX));
        self.passed.update(&chunk.0);
        self.position += chunk.0.len() as u64;
        Ok((chunk, is_mirrors))
    }

    /// A client may join a range to others by its validator, so for a range the date must agree too. So it must for a
    /// client that insists on one version.
    fn may_be_mirror(&self, answer: &Answer) -> bool {
        let (parts, head) = (&self.download.parts, &answer.head);
        let (stored, length) = (parts.description.headers(), parts.version.length);
        let is_any_whole = self.span == (0..length) && !self.download.ask.demands.expects_tag;
        let has_same_date = modified(&stored).is_some_and(|date| modified(&head.headers) == Some(date));
        span_of(head.status, &head.headers, answer.length()).is_some_and(|(_, its_length)| its_length == length)
            && stored.get(CONTENT_ENCODING) == head.headers.get(CONTENT_ENCODING)
            && (has_same_date || (is_any_whole && self.position >= TELLING))
    }

    async fn turn_to(&mut self, mut answer: Box<Answer>) -> Result<Chunk, Failure> {
        let (Download { supplier, ask, parts }, span) = (&self.download, self.span.clone());
        let carried = |answer: &Answer| span_of(answer.head.status, &answer.head.headers, answer.length());
        let has_span =
            |answer: &Answer| carried(answer).is_some_and(|(it, _)| it.start == span.start && it.end >= span.end);
        if !has_span(&answer) {
            drop(answer);
            let from_any_mirror = |outbound: &mut Outbound| {
                parts.version.ask_for(&span, &mut outbound.headers);
                [IF_RANGE, IF_MATCH].into_iter().for_each(|name| drop(outbound.headers.remove(name)));
            };
            answer = supplier.forwarder.forward(ask, None, from_any_mirror).await?;
            (has_span(&answer) && self.may_be_mirror(&answer)).then_some(()).ok_or_else(Failure::changed)?;
            supplier.forwarder.make_resumable(ask, &mut answer);
        }
        let (mut chunks, mut repeated) = (chunks_of(answer.body).boxed(), Box::new(Xxh3::new()));
        let (mut to_skip, mut data) = (self.position - span.start, Bytes::new());
        while data.is_empty() {
            data = chunks.next().await.ok_or_else(Failure::given_up)??.0;
            let skipped = data.split_to(data.len().min(to_skip.try_into().unwrap_or(usize::MAX)));
            repeated.update(&skipped);
            to_skip -= skipped.len() as u64;
        }
        (repeated.digest128() == self.passed.digest128()).then_some(()).ok_or_else(Failure::changed)?;
        self.from = From::Answer(chunks);
        Ok((data, Duration::ZERO))
    }
}

/// The bytes of each span in turn. No chunk has bytes of two.
pub(super) fn supply(cursor: Cursor, wanted: Vec<Range<u64>>) -> impl Stream<Item = Result<Bytes, Failure>> + Send {
    let mut later = VecDeque::from(wanted);
    let (source, is_single) = (Source::of_parts(cursor, later.pop_front().unwrap_or_default()), later.is_empty());
    stream::try_unfold((source, later), move |(mut source, mut later)| async move {
        if source.position == source.span.end {
            let Some(span) = later.pop_front() else { return Ok(None) };
            source = Source::new(source.download, source.from, span);
        }
        match source.read().await? {
            // The other spans would not be of the same version.
            (_, true) if !is_single => Err(Failure::changed()),
            ((data, _), _) => Ok(Some((data, (source, later)))),
        }
    })
}
