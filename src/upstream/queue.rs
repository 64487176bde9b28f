//! An origin's live window: the pure [`Admission`] with a lock, a timer and tasks to wake.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Load, timed_out};
use crate::config::Settings;
use crate::semantics::target::Url;
use crate::support::clock::Clock;
use crate::support::failure::{Cause, Failure};
use crate::support::waiters::Waiters;
use crate::telemetry::{Count, Distribution, Metrics, Story};
use crate::window::{Admission, Batch, Change, Ending, Grant, Limit, RECLAIM_EVERY, Sender, Ticket, UrlGroups};

#[derive(Clone, Copy, PartialEq)]
pub(super) struct WindowSettings {
    reach: NonZeroU32,
    limit: Limit,
    is_fair: bool,
    pub lease: Duration,
    queue_length: usize,
    queue_timeout: Duration,
}

impl WindowSettings {
    pub fn new(settings: &Settings) -> Self {
        Self {
            reach: settings.window,
            limit: settings.origin_connections,
            is_fair: settings.fair_queue && settings.window.get() > 1,
            lease: settings.slot_lease.0,
            queue_length: settings.queue_length.get() as usize,
            queue_timeout: settings.queue_timeout.0,
        }
    }
}

/// Gives `None` to one that is refused.
type Turn = oneshot::Receiver<Option<Grant>>;

struct Waiting {
    /// `None` for a request that nobody can join.
    waiters: Option<Arc<Waiters>>,
    sender: Sender,
    expected_time: Duration,
    turn: oneshot::Sender<Option<Grant>>,
}

impl Batch for Waiting {
    fn waiters(&self) -> u32 {
        self.waiters.as_ref().map_or(1, |waiters| waiters.count())
    }

    fn expected_time(&self) -> Duration {
        self.expected_time
    }

    fn sender(&self) -> Sender {
        self.sender
    }
}

struct Queue {
    admission: Admission<Waiting>,
    clock: Clock,
    site: Url,
    is_ticking: bool,
    refused: u64,
}

impl Queue {
    fn dispatch(&mut self, now: Duration) {
        while self.admission.waiting() > 0
            && let Some((batch, grant)) = self.admission.next(now)
        {
            // If the waiter has just left, its `Slot` is about to give the lease back.
            let _ = batch.turn.send(grant);
        }
        match self.admission.take_change() {
            Some(Change::Began { limit, times_as_long }) => tracing::info!(
                origin = self.site.site(),
                "limiting fetches to {limit} at once: more took {times_as_long:.1} times as long, and got no more done"
            ),
            Some(Change::Ended(why)) => tracing::info!(origin = self.site.site(), "no longer limiting fetches: {why}"),
            None => {}
        }
    }
}

#[derive(Clone, Copy, serde::Serialize)]
pub(crate) struct QueueReport {
    pub limit: Option<usize>,
    #[serde(flatten)]
    pub load: Load,
    pub refused: u64,
}

pub(super) struct OriginQueue {
    queue: Arc<Mutex<Queue>>,
    settings: WindowSettings,
    clock: Clock,
}

impl OriginQueue {
    pub fn new(site: &Url, settings: WindowSettings, clock: &Clock) -> Self {
        let admission = Admission::new(settings.reach, settings.limit, settings.lease);
        // An automatic limit measures fetches. A fixed one has only its leases, which are timeouts.
        let for_leases = if settings.limit == Limit::Auto { clock.clone() } else { Clock::system() };
        let queue = Queue { admission, clock: for_leases, site: site.root(), is_ticking: false, refused: 0 };
        Self { queue: Arc::new(Mutex::new(queue)), settings, clock: clock.clone() }
    }

    /// Waits for a fetch slot. The expected time is asked for again after a wait, which may have shown it to be long.
    pub async fn enter(
        &self,
        waiters: Option<&Arc<Waiters>>,
        sender: impl FnOnce() -> Sender,
        groups: UrlGroups,
        expected_time: impl Fn() -> Duration,
        metrics: &Metrics,
        story: Option<&Story>,
    ) -> Result<Slot, Failure> {
        let (mut slot, turn) = self.take_place(waiters, sender, groups, expected_time())?;
        let mut waited = Duration::ZERO;
        if let Some(turn) = turn {
            let since = self.clock.uptime();
            let granted = Box::pin(self.await_turn(turn, waiters, metrics)).await;
            waited = self.clock.uptime().saturating_sub(since);
            story.inspect(|story| story.note_queueing(waited));
            slot.grant = Some(granted.inspect_err(|failure| {
                self.queue.lock().refused += u64::from(failure.cause != Cause::Deserted);
                metrics.observe_time(Distribution::WindowWait, waited);
            })?);
            slot.expect(expected_time());
            metrics.add(Count::WindowBatches, 1);
            metrics.observe(Distribution::BatchSize, waiters.map_or(1, |waiters| waiters.count()).into());
        }
        metrics.observe_time(Distribution::WindowWait, waited);
        slot.waiters = waiters.filter(|waiters| waiters.count() > 0).cloned();
        Ok(slot)
    }

    async fn await_turn(
        &self,
        turn: Turn,
        waiters: Option<&Arc<Waiters>>,
        metrics: &Metrics,
    ) -> Result<Grant, Failure> {
        let limit = self.settings.queue_timeout;
        tokio::select! {
            biased;
            // An origin that is behind would otherwise stay busy with what nobody wants.
            Some(()) = OptionFuture::from(waiters.map(|waiters| waiters.deserted())) => {
                // No answer is left to count it.
                metrics.failure(Cause::Deserted);
                Err(Cause::Deserted.because("every client has left the queue"))
            }
            granted = tokio::time::timeout(limit, turn) => {
                let granted = granted.map_err(|_| timed_out(Cause::QueueTimeout, "in the queue for a busy origin", limit))?;
                granted.ok().flatten().ok_or_else(|| Cause::Overload.because("the origin is asked for more than it can do"))
            }
        }
    }

    pub fn has_idle_slot(&self) -> bool {
        self.queue.lock().admission.has_idle_slot()
    }

    /// A slot that nobody has to wait for.
    pub fn enter_if_idle(&self, groups: UrlGroups, expected_time: Duration) -> Option<Slot> {
        let queue = &mut *self.queue.lock();
        queue
            .admission
            .try_start(groups, expected_time, queue.clock.uptime())
            .map(|grant| self.slot(grant.ticket, Some(grant)))
    }

    pub fn count_follower(&self) {
        self.queue.lock().admission.count_follower();
    }

    pub fn report(&self) -> QueueReport {
        let Queue { admission, refused, .. } = &*self.queue.lock();
        let load = Load { waiting: admission.waiting() as u64, fetching: admission.fetching() as u64 };
        QueueReport { limit: admission.limit(), load, refused: *refused }
    }

    fn slot(&self, ticket: Ticket, grant: Option<Grant>) -> Slot {
        Slot { queue: self.queue.clone(), ticket: Some(ticket), grant, waiters: None }
    }

    fn take_place(
        &self,
        waiters: Option<&Arc<Waiters>>,
        sender: impl FnOnce() -> Sender,
        groups: UrlGroups,
        expected_time: Duration,
    ) -> Result<(Slot, Option<Turn>), Failure> {
        let mut queue = self.queue.lock();
        let now = queue.clock.uptime();
        if let Some(grant) = queue.admission.try_start(groups, expected_time, now) {
            return Ok((self.slot(grant.ticket, Some(grant)), None));
        }
        let sender = if self.settings.is_fair { sender() } else { Sender::default() };
        if queue.admission.waiting() >= self.settings.queue_length {
            let Some(heavier) = queue.admission.make_room_for(sender) else {
                queue.refused += 1;
                return Err(Cause::QueueFull.because("the queue for this origin is full"));
            };
            let _ = heavier.turn.send(None);
        }
        let (turn, granted) = oneshot::channel();
        let ticket =
            queue.admission.enqueue(Waiting { waiters: waiters.cloned(), sender, expected_time, turn }, groups, now);
        queue.dispatch(now);
        if !std::mem::replace(&mut queue.is_ticking, true) {
            tokio::spawn(tick_while_anyone_waits(self.queue.clone()));
        }
        Ok((self.slot(ticket, None), Some(granted)))
    }
}

async fn tick_while_anyone_waits(queue: Arc<Mutex<Queue>>) {
    loop {
        tokio::time::sleep(RECLAIM_EVERY).await;
        let mut queue = queue.lock();
        let now = queue.clock.uptime();
        queue.dispatch(now);
        if queue.admission.waiting() == 0 {
            queue.is_ticking = false;
            return;
        }
    }
}

/// A place in the window, and then a fetch slot. Dropping it gives up whichever it is.
pub(super) struct Slot {
    queue: Arc<Mutex<Queue>>,
    /// Until the slot has been given back.
    ticket: Option<Ticket>,
    /// While the head of the answer is awaited.
    grant: Option<Grant>,
    /// A fetch that may be stored goes on for a while without them.
    waiters: Option<Arc<Waiters>>,
}

impl Slot {
    fn expect(&self, time: Duration) {
        if let Some(grant) = self.grant {
            let queue = &mut *self.queue.lock();
            queue.admission.expect(grant.ticket, time, queue.clock.uptime());
        }
    }

    /// The time that a new connection took is no sign of a queue at the origin.
    pub fn connected(&mut self) {
        if let Some(grant) = &mut self.grant {
            grant.restart(self.queue.lock().clock.uptime());
        }
    }

    /// The head of the answer has come, or never will.
    pub fn end(&mut self, mut ending: Ending) {
        let Some(grant) = self.grant.take() else { return };
        let mut queue = self.queue.lock();
        let now = queue.clock.uptime();
        if ending == Ending::Answered && self.waiters.take().is_some_and(|waiters| waiters.count() == 0) {
            ending = Ending::TooLate;
        }
        if !queue.admission.ended(grant, ending, now) {
            self.ticket = None;
        }
        queue.dispatch(now);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.end(Ending::Abandoned);
        if let Some(ticket) = self.ticket {
            let mut queue = self.queue.lock();
            let now = queue.clock.uptime();
            queue.admission.withdraw(ticket, now);
            queue.dispatch(now);
        }
    }
}
