//! One request's way along a body that is held in part. Each stretch comes from the store, from another request's
//! fetch, or from a fetch of its own, which is made with its own credentials.

use std::future::poll_fn;
use std::ops::Range;
use std::time::Duration;

use super::download::{Download, Refusal};
use crate::store::{Chunk, Missed, PART, Reader, RunReader};
use crate::support::failure::{Cause, Failure};

/// How many sources are tried for one byte. Each but the last has lost a race, or been another request's.
const MOST_TRIES: usize = 6;

pub(super) struct Cursor {
    pub download: Download,
    /// The rest of a stored stretch, and its cost until that has been told.
    stored: Option<(Reader, Duration)>,
    run: Option<RunReader>,
    /// The run is read to its end, past any stored bytes, since no other may be granted.
    keeps_to_run: bool,
    /// It feeds the whole object, and so cannot read from that.
    makes_whole: bool,
}

impl Cursor {
    pub fn new(download: Download, run: Option<RunReader>) -> Self {
        Self { download, stored: None, keeps_to_run: run.is_some(), run, makes_whole: false }
    }

    pub fn for_whole(download: Download) -> Self {
        Self { makes_whole: true, ..Self::new(download, None) }
    }

    /// It goes by `reader` for as long as that lasts.
    pub fn after(download: Download, reader: Reader) -> Self {
        Self { stored: Some((reader, Duration::ZERO)), ..Self::new(download, None) }
    }

    /// Starts on the first bytes that are missing. If there are any, tells whether that took a fetch of its own.
    pub async fn prepare(&mut self, wanted: &[Range<u64>], may_fetch: bool) -> Result<Option<bool>, Refusal> {
        if self.keeps_to_run {
            return Ok(None);
        }
        for span in wanted {
            while let Some(gap) = self.download.parts.first_gap(span, true).await {
                if self.download.whole_near(gap.start).await.is_some() {
                    return Ok(None);
                }
                if !may_fetch {
                    return Err(Refusal::Failed(Cause::NotCached.because("only a part of the answer is stored")));
                }
                if self.download.ask.may_sign_range() {
                    return Err(Refusal::Signed);
                }
                if let Some(run) = self.open(gap, span, true, false).await? {
                    return Ok(Some(self.run.insert(run).is_own));
                }
            }
        }
        Ok(None)
    }

    /// Some bytes from the start of `wanted`, which must be where the last read ended until that span is used up.
    pub async fn read(&mut self, wanted: &Range<u64>) -> Result<Chunk, Refusal> {
        let (position, mut is_readable, mut may_follow) = (wanted.start, true, true);
        for _ in 0..MOST_TRIES {
            self.stored.take_if(|(reader, _)| reader.remaining() == Some(0));
            let is_at_hand = |run: &RunReader| run.is_at(position) || (self.keeps_to_run && run.leads_to(position));
            if self.stored.is_none() && is_readable && !self.run.as_ref().is_some_and(is_at_hand) {
                self.stored = self.download.read_stored(wanted, self.makes_whole).await;
            }
            if let Some((reader, cost)) = &mut self.stored {
                match poll_fn(|cx| reader.poll_chunk(cx)).await {
                    Some(Ok(data)) => return Ok((data, std::mem::take(cost))),
                    _ => (self.stored, is_readable) = (None, false),
                }
            }
            let run = match self.run.take().filter(|run| run.leads_to(position)) {
                Some(run) => run,
                None => {
                    let gap = match self.download.parts.first_gap(wanted, false).await {
                        Some(gap) if gap.start == position => gap,
                        // It has been stored since we looked.
                        _ if std::mem::take(&mut is_readable) => {
                            self.stored = self.download.read_stored(wanted, self.makes_whole).await;
                            continue;
                        }
                        _ => position..wanted.end.min(position.saturating_add(PART)),
                    };
                    let Some(run) = self.open(gap, wanted, may_follow, true).await? else {
                        // If what is stored there turns out unreadable, it is fetched after all.
                        (is_readable, may_follow) = (true, false);
                        continue;
                    };
                    run
                }
            };
            let run = self.run.insert(run);
            match run.read(wanted).await {
                Ok(chunk) => return Ok(chunk),
                Err(Missed::Failed(failure)) if run.is_own => return Err(Refusal::Failed(failure)),
                Err(Missed::Passed) => (self.run, is_readable) = (None, true),
                Err(Missed::Failed(_) | Missed::Stalled) => (self.run, may_follow) = (None, false),
            }
        }
        Err(Refusal::Failed(Failure::given_up()))
    }

    /// A run for `gap`. Credentials may not hold for a later gap in `wanted`, so it then takes in those too.
    async fn open(
        &mut self,
        gap: Range<u64>,
        wanted: &Range<u64>,
        may_follow: bool,
        takes_whole: bool,
    ) -> Result<Option<RunReader>, Refusal> {
        let Download { ask, parts, .. } = &self.download;
        let end = if ask.demands.is_personal() { parts.end_of_gaps(wanted).await.max(gap.end) } else { gap.end };
        let run = self.download.open(gap.start..end, may_follow, takes_whole).await?;
        self.keeps_to_run = run.as_ref().is_some_and(|run| run.is_own) && end > gap.end;
        Ok(run)
    }
}
