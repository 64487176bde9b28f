//! Fetches a large body in several ranges at once, from a host that caps each connection. Whoever reads the body gets
//! its bytes in order, as if from one answer.
//!
//! Invariant: an answer is closed only when others, which are arriving already, cover all the rest of it. So a refusal,
//! an expired signature or a new version of the file costs speed, and never the download.

mod extra;
mod hosts;
mod pace;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::ETAG;

use self::extra::Extra;
pub(in crate::proxy) use self::hosts::Hosts;
use self::hosts::{Host, Turn, asks_to_slow_down};
use self::pace::{Finding, Order, Pace, Sample, Situation};
use super::Supplier;
use crate::proxy::request::{Ask, Purpose};
use crate::semantics::NotStored;
use crate::semantics::caching::version::{Version, serves_ranges};
use crate::store::FetchedAhead;
use crate::telemetry::Count;
use crate::upstream::{Ahead, Answer, OriginBody, ReadAhead};

/// A smaller body is not measured.
const SMALLEST: u64 = 2 << 20;

/// What a body is fetched for.
pub(super) trait Destination: Send + Sync {
    /// How far its fastest client is behind what has been read.
    fn backlog(&self) -> u64 {
        0
    }

    /// Whether some of `rest` is stored already, or other requests are fetching from the same file.
    fn has_other_sources(&self, _rest: &Range<u64>) -> bool {
        false
    }

    /// Whether those who may have the first answer may have this one too.
    fn takes(&self, _answer: &Answer) -> bool {
        true
    }
}

/// One client, at its own pace.
struct Relay;

impl Destination for Relay {}

impl Supplier {
    /// For an answer that is relayed. Only a file that could have been stored is taken to be the same when it is asked
    /// for again.
    pub fn relay_in_parallel(self: &Arc<Self>, ask: &Ask, answer: &mut Answer, why: NotStored) {
        let (status, headers) = (answer.head.status, &answer.head.headers);
        if asks_to_slow_down(status) {
            self.host_of(ask).inspect(|host| host.back_off(&answer.head));
        } else if matches!(why, NotStored::TooLarge | NotStored::NoRoom | NotStored::NotAdmitted)
            && serves_ranges(status, headers) == Some(true)
            && (ask.authorising.is_none() || headers.contains_key(ETAG))
            && let Some((version, span)) = answer.version().filter(|(_, span)| span.end - span.start >= SMALLEST)
            && let Some(ask) = ask.derive(Purpose::Client, None, &self.storing.routes)
        {
            self.read_in_parallel(&Arc::new(ask), &version, span, &mut answer.body, Relay);
        }
    }

    /// `body` has the bytes of `span`, and none has been read.
    pub(super) fn read_in_parallel(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        version: &Version,
        span: Range<u64>,
        body: &mut OriginBody,
        destination: impl Destination + 'static,
    ) {
        let is_possible = span.end - span.start >= SMALLEST && body.is_resumable() && !ask.signs_range();
        let Some(host) = is_possible.then(|| self.host_of(ask)).flatten() else { return };
        let (now, host_bytes) = (self.hosts.clock.uptime(), host.count(0));
        let (supplier, ask, version, destination) = (self.clone(), ask.clone(), version.clone(), Box::new(destination));
        let file = Arc::new(File { supplier, ask, version, host, destination });
        body.set_read_ahead(Box::new(Parallel {
            hosts_requests: file.hosts_requests(),
            has_company: false,
            file,
            pace: Pace::new(body.took()),
            meter: Meter {
                sample: Sample::default(),
                host_bytes,
                last: now,
                waited: Duration::ZERO,
                is_waiting: false,
            },
            position: span.start,
            end: span.end,
            reach: span.end,
            is_open_ended: true,
            due: None,
            extras: VecDeque::new(),
            turn: None,
            should_plan: false,
        }));
    }

    fn host_of(&self, ask: &Ask) -> Option<Host> {
        Some(self.hosts.get(self.forwarder.destinations(ask).0.first()?.site()))
    }
}

/// One version of a file, and the request on whose behalf it is fetched.
struct File {
    supplier: Arc<Supplier>,
    ask: Arc<Ask>,
    version: Version,
    host: Host,
    destination: Box<dyn Destination>,
}

impl File {
    fn hosts_requests(&self) -> u64 {
        let forwarder = &self.supplier.forwarder;
        forwarder.destinations(&self.ask).0.iter().map(|site| forwarder.upstream.requests_to(site)).sum()
    }

    /// `None` unless the origin grants just those bytes.
    fn ask_for(self: Arc<Self>, span: Range<u64>) -> BoxFuture<'static, Option<OriginBody>> {
        async move {
            let Self { supplier, ask, version, host, destination } = &*self;
            supplier.metrics.add(Count::ParallelRanges, 1);
            let answer = supplier.forwarder.ask_ahead(ask, version, &span).await.ok()?;
            if answer.version().is_some_and(|(other, its)| other == *version && its == span) {
                return destination.takes(&answer).then_some(answer.body);
            }
            host.back_off(&answer.head);
            None
        }
        .boxed()
    }
}

struct Parallel {
    file: Arc<File>,
    pace: Pace,
    meter: Meter,
    /// Of the next byte that is due.
    position: u64,
    end: u64,
    /// Where the current answer ends.
    reach: u64,
    /// The current answer is meant to be closed early, so more ranges can be taken from it at no further cost.
    is_open_ended: bool,
    /// What the current answer brought before its turn, and the position of the first byte of that.
    due: Option<(FetchedAhead, u64)>,
    /// In the order of their bytes.
    extras: VecDeque<Extra>,
    turn: Option<Turn>,
    should_plan: bool,
    /// The host's count when the last sample ended. During a trial, that is with the trial's own request.
    hosts_requests: u64,
    has_company: bool,
}

/// A sample that is being taken.
struct Meter {
    sample: Sample,
    /// The host's count at its start.
    host_bytes: u64,
    last: Duration,
    waited: Duration,
    is_waiting: bool,
}

impl ReadAhead for Parallel {
    fn poll(&mut self, remaining: u64, cx: &mut Context<'_>) -> Option<Ahead> {
        let (now, position) = (self.file.supplier.hosts.clock.uptime(), self.end - remaining);
        let read = position - std::mem::replace(&mut self.position, position);
        self.count(read);
        // Until it is waited for, the current answer may have more at hand than the share that it would be left.
        let has_waited = self.meter.is_waiting;
        self.measure(now);
        if has_waited && std::mem::take(&mut self.should_plan) {
            self.plan(now);
        }
        self.give_way();
        self.receive(now, cx);
        self.next_due().map(Ahead::Bytes).or_else(|| self.hand_over(now).map(|body| Ahead::Answer(Box::new(body))))
    }

    fn note_wait(&mut self) {
        self.meter.is_waiting = true;
    }

    fn note_resumption(&mut self) {
        (self.reach, self.is_open_ended) = (self.end, true);
    }
}

impl Parallel {
    fn count(&mut self, bytes: u64) {
        self.meter.sample.bytes += bytes;
        self.file.host.count(bytes);
    }

    fn measure(&mut self, now: Duration) {
        let (Meter { sample, host_bytes, last, waited, is_waiting }, file) = (&mut self.meter, &self.file);
        let time = now.saturating_sub(std::mem::replace(last, now));
        sample.time += time;
        sample.connection_time += time * (1 + self.extras.iter().filter(|it| it.is_being_read()).count() as u32);
        *waited += if std::mem::take(is_waiting) { time } else { Duration::ZERO };
        if sample.time < self.pace.sample_time() {
            return;
        }
        let (mut sample, host_before) = (std::mem::take(sample), std::mem::replace(host_bytes, file.host.count(0)));
        sample.host_bytes = host_bytes.wrapping_sub(host_before);
        sample.is_awaited = std::mem::take(waited) >= sample.time / 2 && file.destination.backlog() <= sample.bytes;
        let has_others = self.extras.iter().any(|extra| extra.left().is_some());
        if let Some(finding) = self.pace.observe(sample, has_others) {
            file.host.remember(finding, now);
        }
        if !self.pace.is_trying() {
            let requests = file.hosts_requests();
            self.has_company = std::mem::replace(&mut self.hosts_requests, requests) != requests;
        }
        self.turn.take_if(|_| !has_others);
        self.should_plan = true;
    }

    fn plan(&mut self, now: Duration) {
        let (file, gap) = (&self.file, self.position..self.extras.front().map_or(self.end, |next| next.span.start));
        let may_divide = self.is_open_ended && !gap.is_empty() && gap.end <= self.reach && self.pace.may_ask();
        let Some(turn) = may_divide.then(|| self.turn.take().or_else(|| file.host.take_turn())).flatten() else {
            return;
        };
        let (store, others) = (&file.supplier.store, self.extras.iter().filter_map(Extra::left).collect::<Vec<_>>());
        let (host, has_company) = (file.host.finding(now), self.has_company);
        let situation = Situation { gap, others: &others, room: store.room_ahead(), host, has_company };
        let orders = self.pace.plan(&situation);
        self.hosts_requests += orders.len() as u64;
        self.turn = (others.len() + orders.len() > 0).then_some(turn);
        if !orders.is_empty() && file.destination.has_other_sources(&situation.gap) {
            return self.pace.stop();
        }
        for Order { span, ahead } in orders {
            let Some(bytes) = store.reserve_ahead(ahead, self.pace.sample_time().as_secs_f64()) else {
                return self.pace.stop();
            };
            let (is_open_ended, asking) = (ahead < span.end - span.start, file.clone().ask_for(span.clone()));
            self.extras.push_front(Extra::new(span, is_open_ended, bytes, asking, now, self.pace.least_rate()));
        }
    }

    /// If the line is full already, a trial makes everyone on it lose packets. So it ends when another request comes.
    fn give_way(&mut self) {
        let is_under_way = self.pace.is_trying() && self.extras.front().is_some_and(|trial| trial.left().is_some());
        if is_under_way && self.file.hosts_requests() > self.hosts_requests {
            self.extras.clear();
            self.pace.stop();
        }
    }

    fn receive(&mut self, now: Duration, cx: &mut Context<'_>) {
        let (mut bytes, mut last_failed) = (0, None);
        for (place, extra) in self.extras.iter_mut().enumerate() {
            match extra.receive(now, cx) {
                Some(0) => {}
                Some(count) => (bytes, self.should_plan) = (bytes + count, self.should_plan || extra.left().is_none()),
                None if extra.span.start < self.reach => last_failed = Some(place),
                // The answer that covered it is closed. When its turn comes it is resumed, as any broken answer is.
                None => self.pace.stop(),
            }
        }
        self.count(bytes);
        last_failed.inspect(|&place| self.fall_back(place, now));
    }

    /// The current answer must now be read past the extra range at `place`, so those before it are of no use either.
    fn fall_back(&mut self, place: usize, now: Duration) {
        self.extras.drain(..=place);
        self.pace.stop();
        self.file.host.remember(Finding::Refuses, now);
    }

    fn next_due(&mut self) -> Option<Bytes> {
        while let Some((bytes, start)) = &mut self.due
            && let Some(mut data) = bytes.pop()
        {
            // The last chunk of the answer before may have reached into these.
            let repeated = (self.position - *start).min(data.len() as u64);
            *start += data.len() as u64;
            data.advance(repeated as usize);
            if !data.is_empty() {
                self.position = *start;
                return Some(data);
            }
        }
        self.should_plan |= self.due.take().is_some();
        None
    }

    /// The answer to go on with, if the current one has come to where the next begins.
    fn hand_over(&mut self, now: Duration) -> Option<OriginBody> {
        while let Some(next) = self.extras.front().filter(|next| next.span.start <= self.position) {
            let lags = |extra: &Extra| extra.span.start < self.reach && !extra.keeps_up(now);
            if let Some(place) = self.extras.iter().rposition(lags) {
                if now.saturating_sub(self.extras[place].asked) >= self.pace.sample_time() {
                    self.fall_back(place, now);
                } else {
                    // It has had no time, so it is the current answer that has become faster.
                    self.extras.drain(..=place);
                    self.pace.measure_again();
                }
            } else if next.arrived < self.position {
                self.extras.pop_front();
            } else {
                let next = self.extras.pop_front()?;
                (self.reach, self.is_open_ended) = (next.span.end, next.is_open_ended);
                self.due = Some((next.bytes, next.span.start));
                return next.body;
            }
        }
        None
    }
}
