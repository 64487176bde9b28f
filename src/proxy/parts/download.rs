//! One version of a file, as one request finds and fetches stretches of it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use http::StatusCode;
use http_body_util::BodyExt;

use super::parallel::Destination;
use super::{SEEK_AHEAD, Supplier};
use crate::proxy::forward::resume::refused;
use crate::proxy::request::Ask;
use crate::proxy::storing::Head;
use crate::semantics::Audience;
use crate::store::{Chunk, Fill, FillPermit, Object, Parts, Reader, RunPermit, RunReader};
use crate::support::failure::Failure;
use crate::telemetry::Count;
use crate::upstream::{Answer, OriginBody};

/// Why the bytes that are missing cannot be had.
pub(in crate::proxy) enum Refusal {
    Failed(Failure),
    /// With something else, which the permit allows to be stored.
    Answered(FillPermit, Box<Answer>),
    /// Only what the client has signed may be asked for.
    Signed,
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Failed(failure) => failure,
            Refusal::Signed => Self::unreadable(),
            Refusal::Answered(_, answer) if answer.head.status.is_success() => Self::changed(),
            Refusal::Answered(_, answer) => refused(&answer),
        }
    }
}

/// The parts of one version, and the request on whose behalf more of it is fetched.
#[derive(Clone)]
pub(in crate::proxy) struct Download {
    pub(super) supplier: Arc<Supplier>,
    pub(super) ask: Arc<Ask>,
    pub(super) parts: Arc<Parts>,
}

impl Download {
    /// This version as a whole object, if it is stored or has nearly arrived at `position`.
    pub(super) async fn whole_near(&self, position: u64) -> Option<Arc<Object>> {
        let is_near = |it: &Arc<Object>| self.is_of(it) && position <= it.arrived().saturating_add(SEEK_AHEAD);
        match self.supplier.store.arriving_for(&self.ask.query()).filter(is_near) {
            None => self.stored().await.filter(|object| !object.is_outline()),
            arriving => arriving,
        }
    }

    /// Returns whether there was one.
    pub(super) async fn remove_outline(&self) -> bool {
        self.stored()
            .await
            .filter(|it| it.is_outline())
            .inspect(|outline| self.supplier.store.discard(outline))
            .is_some()
    }

    pub(super) async fn stored(&self) -> Option<Arc<Object>> {
        self.supplier.store.peek(&self.ask.query()).await.filter(|object| self.is_of(object))
    }

    pub(super) fn is_of(&self, object: &Object) -> bool {
        object.version().as_ref() == Some(&self.parts.version)
    }

    /// A reader of as much of the start of `wanted` as one object holds, and what those bytes cost to fetch.
    pub(super) async fn read_stored(&self, wanted: &Range<u64>, only_parts: bool) -> Option<(Reader, Duration)> {
        match self.parts.read(wanted).await {
            Some((reader, cost)) => {
                self.supplier.metrics.add_time(Count::CostSaved, if only_parts { Duration::ZERO } else { cost });
                Some((reader, cost))
            }
            None if only_parts => None,
            None => {
                let mut reader = self.whole_near(wanted.start).await?.read()?;
                reader.seek(wanted.clone());
                Some((reader, Duration::ZERO))
            }
        }
    }

    /// A run that has begun, and will bring the start of `gap`. `None` if one that it might have followed has just
    /// stored that.
    pub(super) async fn open(
        &self,
        gap: Range<u64>,
        may_follow: bool,
        takes_whole: bool,
    ) -> Result<Option<RunReader>, Refusal> {
        let (run, permit) = match may_follow.then(|| self.parts.follow_or_lead(gap.clone())) {
            Some((run, Some(permit))) => (run, permit),
            Some((mut run, None)) => {
                self.supplier.forwarder.count_follower(&self.ask);
                if run.begins().await {
                    return Ok(Some(run));
                }
                self.parts.lead(gap.clone())
            }
            None => self.parts.lead(gap.clone()),
        };
        // A run stores its bytes before it ends, so one of the two is always seen.
        if may_follow && self.parts.holds(gap.start).await {
            return Ok(None);
        }
        self.fetch(gap, permit, takes_whole).await.map(|()| Some(run))
    }

    /// `takes_whole` says whether a 200 will do, though the bytes before the gap must then be waited for.
    async fn fetch(&self, gap: Range<u64>, run: RunPermit, takes_whole: bool) -> Result<(), Refusal> {
        let (Self { ask, parts, .. }, Supplier { store, forwarder, .. }) = (self, &*self.supplier);
        let permit = store.permit_for(&ask.query());
        let mut answer = forwarder.ask_for_span(ask, &parts.version, &gap).await.map_err(Refusal::Failed)?;
        forwarder.make_resumable(ask, &mut answer);
        let status = answer.head.status;
        // Some origins ignore `If-Range`, and some give one validator to what differs between their users.
        let span = answer.version().filter(|(version, _)| *version == parts.version).map(|(_, span)| span);
        let is_for_all = self.is_for_all(&answer);
        match span {
            Some(span) if is_for_all && span.contains(&gap.start) && (takes_whole || status != StatusCode::OK) => {
                self.start(run, span, answer.body);
                return Ok(());
            }
            Some(_) if is_for_all => {}
            _ if ask.trusts_validators() && (status.is_success() || status == StatusCode::RANGE_NOT_SATISFIABLE) => {
                self.remove_outline().await;
                parts.remove_all();
            }
            _ => {}
        }
        Err(Refusal::Answered(permit, answer))
    }

    /// Whether `answer` may be given to all who may have the parts.
    fn is_for_all(&self, answer: &Answer) -> bool {
        let description = &self.parts.description;
        self.supplier.storing.assess(&self.ask, Head::of(answer).of_whole()).is_ok_and(|it| {
            (description.audience().is_within(Audience::LOOPBACK) || !answer.loopback_only)
                && it.variant.names().all(|name| description.variant.names().any(|known| known == name))
        })
    }

    /// Lets `body`, which has the bytes of `span`, come over several connections. It feeds `fill`, or else a run.
    pub(super) fn allow_parallel(&self, span: Range<u64>, body: &mut OriginBody, fill: Option<&Fill>) {
        let destination = ToStore { download: self.clone(), backlog: fill.map(Fill::backlog) };
        self.supplier.read_in_parallel(&self.ask, &self.parts.version, span, body, destination);
    }
}

struct ToStore<B> {
    download: Download,
    /// A run has none, since it reads only what its followers ask for.
    backlog: Option<B>,
}

impl<B: Fn() -> Option<u64> + Send + Sync> Destination for ToStore<B> {
    fn backlog(&self) -> u64 {
        self.backlog.as_ref().map_or(0, |backlog| backlog().unwrap_or(u64::MAX))
    }

    fn has_other_sources(&self, rest: &Range<u64>) -> bool {
        let (parts, own_runs) = (&self.download.parts, usize::from(self.backlog.is_none()));
        parts.runs_under_way() > own_runs || parts.has_any_within(rest)
    }

    fn takes(&self, answer: &Answer) -> bool {
        self.download.is_for_all(answer)
    }
}

pub(super) fn chunks_of(body: OriginBody) -> impl Stream<Item = Result<Chunk, Failure>> + Send {
    stream::unfold((body, Duration::ZERO), |(mut body, told)| async move {
        let data = body.frame().await?.map(|frame| frame.into_data().unwrap_or_default());
        let took = body.took();
        Some((data.map(|data| (data, took.saturating_sub(told))), (body, took)))
    })
}
