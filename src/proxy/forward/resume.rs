//! Asks the origin for the rest of a download that has broken off or stalled.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{RETRY_AFTER, TRAILER};
use http::{Method, StatusCode};
use http_body_util::BodyExt;

use super::Forwarder;
use crate::proxy::request::{Ask, Purpose};
use crate::semantics::Outage;
use crate::semantics::caching::version::{Version, serves_ranges};
use crate::semantics::fields::number;
use crate::support::failure::{Cause, Failure};
use crate::telemetry::Count;
use crate::upstream::{Answer, Interruption, OriginBody, Outbound};

/// A client loses little by asking for a smaller body again, and most misses are spared the preparation.
const SMALLEST_RESUMED: u64 = 64 << 10;
/// The pause before each attempt. Any new byte starts them afresh.
const PAUSES: [Duration; 4] =
    [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(3)];
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(10);

impl Forwarder {
    /// Has the body of `answer` go on by itself after a break or a stall, if its bytes can be asked for by name.
    pub fn make_resumable(self: &Arc<Self>, ask: &Ask, answer: &mut Answer) {
        let (status, headers) = (answer.head.status, &answer.head.headers);
        if self.resumes
            && ask.method == Method::GET
            && !answer.body.is_resumable()
            && answer.length().is_none_or(|length| length >= SMALLEST_RESUMED)
            && let Some((version, span)) =
                answer.version().filter(|(_, span)| span.end - span.start >= SMALLEST_RESUMED)
            && serves_ranges(status, headers) != Some(false)
            && !headers.contains_key(TRAILER)
            && answer.from_peer.is_none()
            && let Some(ask) = ask.derive(Purpose::Client, None, &self.routes)
        {
            let forwarder = self.clone();
            let resuming =
                Arc::new(Resuming { forwarder, ask, version, repeats: false.into(), has_restarted: false.into() });
            answer.body.set_resumption(span.end - span.start, move |remaining, after| {
                let (resuming, rest) = (resuming.clone(), span.end - remaining..span.end);
                async move { resuming.resume(rest, after).await }.boxed()
            });
        }
    }

    pub async fn ask_for_span(&self, ask: &Ask, version: &Version, span: &Range<u64>) -> Result<Box<Answer>, Failure> {
        self.forward(ask, None, |outbound: &mut Outbound| version.ask_for(span, &mut outbound.headers)).await
    }

    /// For bytes that are not due yet: on a connection of its own, and only if the origin has a slot idle.
    pub async fn ask_ahead(&self, ask: &Ask, version: &Version, span: &Range<u64>) -> Result<Box<Answer>, Failure> {
        let adjust = |outbound: &mut Outbound| {
            version.ask_for(span, &mut outbound.headers);
            (outbound.affinity, outbound.speculative) = (None, true);
        };
        self.forward(ask, None, adjust).await
    }
}

/// What one body's attempts share.
struct Resuming {
    forwarder: Arc<Forwarder>,
    ask: Ask,
    version: Version,
    /// The origin has sent bytes again when it was asked for the rest.
    repeats: AtomicBool,
    has_restarted: AtomicBool,
}

impl Resuming {
    /// Fails with [`Cause::BadResponse`] if the origin now has another version.
    async fn resume(&self, rest: Range<u64>, after: Interruption) -> Result<(Bytes, OriginBody), Failure> {
        // One new start after a break costs what the client's own retry would. Any other costs more than no proxy.
        let may_restart = || after == Interruption::Break && !self.has_restarted.load(Relaxed);
        let no_ranges = || Cause::ConnectionClosed.because("the origin cannot go on from where its answer stopped");
        let (mut failure, mut asked_to_wait) = (Failure::given_up(), Duration::ZERO);
        for pause in PAUSES {
            if self.repeats.load(Relaxed) && !may_restart() {
                return Err(no_ranges());
            }
            tokio::time::sleep(pause.max(std::mem::take(&mut asked_to_wait))).await;
            failure = match self.forwarder.ask_for_span(&self.ask, &self.version, &rest).await {
                Ok(answer) if let Some(wait) = time_to_retry(&answer) => {
                    asked_to_wait = wait;
                    refused(&answer)
                }
                Ok(answer) if !answer.head.status.is_success() => return Err(refused(&answer)),
                Ok(answer) => {
                    let carried =
                        answer.version().filter(|(other, span)| *other == self.version && span.contains(&rest.start));
                    let repeated = rest.start - carried.ok_or_else(Failure::changed)?.1.start;
                    if repeated > SMALLEST_RESUMED {
                        self.repeats.store(true, Relaxed);
                        may_restart().then(|| self.has_restarted.store(true, Relaxed)).ok_or_else(no_ranges)?;
                    }
                    match skip(answer.body, repeated).await {
                        Err(failure) => failure,
                        resumed => {
                            self.forwarder.metrics.add(Count::Resumptions, 1);
                            return resumed;
                        }
                    }
                }
                Err(failure) => failure,
            };
            // The client has waited long enough already.
            if matches!(failure.cause, Cause::ResponseTimeout | Cause::ConnectTimeout) {
                break;
            }
        }
        Err(failure)
    }
}

/// How long to wait at least, if `answer` is a refusal that will soon pass (RFC 9110 §10.2.3).
fn time_to_retry(answer: &Answer) -> Option<Duration> {
    let status = answer.head.status;
    let is_passing = Outage::of_status(status).is_some()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    let seconds = answer.head.headers.get(RETRY_AFTER).and_then(|it| number(it.as_bytes())).unwrap_or(0);
    Some(Duration::from_secs(seconds)).filter(|&wait| is_passing && wait <= LONGEST_RETRY_AFTER)
}

pub(in crate::proxy) fn refused(answer: &Answer) -> Failure {
    Cause::ConnectionClosed.because(format_args!("the origin answered {} when asked for the rest", answer.head.status))
}

/// The first bytes after `count`, and the body that has the others. An origin may send more than it was asked for.
async fn skip(mut body: OriginBody, mut count: u64) -> Result<(Bytes, OriginBody), Failure> {
    loop {
        let data = body.frame().await.ok_or_else(Failure::given_up)??.into_data().unwrap_or_default();
        match count.checked_sub(data.len() as u64) {
            Some(left) => count = left,
            None => return Ok((data.slice(count as usize..), body)),
        }
    }
}
