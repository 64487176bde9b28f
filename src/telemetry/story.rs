//! What is noted of one request on its way, for the access log and for a trace.
//!
//! A request has a story only if one of those wants it, or if it is to be given an ID. Its steps are put into words
//! only while somebody watches.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::header::USER_AGENT;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use parking_lot::{Mutex, MutexGuard};

use crate::semantics::target::Url;
use crate::support::clock::Clock;
use crate::support::failure::{Cause, Failure};

pub(crate) const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const LONGEST_ID: usize = 200;
const MOST_STEPS: usize = 64;
const MOST_FAILOVERS: usize = 8;

pub(crate) struct Story {
    pub method: Method,
    pub target: Uri,
    pub agent: Option<HeaderValue>,
    /// Who has logged in to the proxy.
    pub user: OnceLock<Arc<str>>,
    /// Set unless it was answered at once, since its client may leave before there is a report.
    pub url: OnceLock<Url>,
    pub(super) visitor: IpAddr,
    id: Option<Id>,
    fetch: Mutex<Fetch>,
    /// Later fetches are for more of the same answer.
    is_answered: AtomicBool,
    trace: Option<Box<Trace>>,
}

enum Id {
    Taken(HeaderValue),
    Made([u8; 16]),
}

/// Its dealings with origins, until it was answered.
#[derive(Default)]
pub(super) struct Fetch {
    /// The last that was asked.
    pub origin: Option<Box<str>>,
    pub outcome: Option<Result<StatusCode, Cause>>,
    /// The origins that failed it before that one, and how.
    pub failovers: Vec<String>,
    pub queued: Duration,
}

struct Trace {
    clock: Clock,
    arrived: Duration,
    steps: Mutex<Vec<Step>>,
}

pub(super) struct Step {
    /// Since the request came.
    pub at: Duration,
    pub name: &'static str,
    pub text: String,
}

impl Story {
    /// With `makes_id`, a request that brings no usable ID is given one.
    pub fn new<B>(request: &Request<B>, visitor: IpAddr, makes_id: bool) -> Self {
        let is_usable =
            |id: &&HeaderValue| (1..=LONGEST_ID).contains(&id.len()) && id.as_bytes().iter().all(u8::is_ascii_graphic);
        let made = || {
            let bits = fastrand::u64(..);
            Id::Made(std::array::from_fn(|at| b"0123456789abcdef"[(bits >> (4 * at)) as usize & 15]))
        };
        let taken = request.headers().get(X_REQUEST_ID).filter(is_usable).cloned().map(Id::Taken);
        Self {
            method: request.method().clone(),
            target: request.uri().clone(),
            agent: request.headers().get(USER_AGENT).cloned(),
            user: OnceLock::new(),
            url: OnceLock::new(),
            visitor,
            id: taken.or_else(|| makes_id.then(made)),
            fetch: Mutex::default(),
            is_answered: false.into(),
            trace: None,
        }
    }

    pub fn traced(self, clock: &Clock, arrived: Duration) -> Self {
        Self { trace: Some(Box::new(Trace { clock: clock.clone(), arrived, steps: Mutex::default() })), ..self }
    }

    pub fn id(&self) -> Option<&[u8]> {
        Some(match self.id.as_ref()? {
            Id::Taken(id) => id.as_bytes(),
            Id::Made(id) => id,
        })
    }

    /// One that it came with is there already, unless its route has removed it.
    pub fn add_id_to(&self, request: &mut HeaderMap) {
        if let Some(Id::Made(id)) = &self.id
            && let Ok(id) = HeaderValue::from_bytes(id)
        {
            request.insert(X_REQUEST_ID, id);
        }
    }

    /// `text` must hold no secret.
    pub fn note(&self, name: &'static str, text: impl FnOnce() -> String) {
        let Some(trace) = &self.trace else { return };
        let step = Step { at: trace.clock.uptime().saturating_sub(trace.arrived), name, text: text() };
        let mut steps = trace.steps.lock();
        if steps.len() < MOST_STEPS {
            steps.push(step);
        }
    }

    pub fn note_asking(&self, origin: &str) {
        self.note("ask", || origin.into());
        self.amend(|fetch| {
            let failure = match fetch.outcome.take() {
                Some(Ok(status)) if status.is_server_error() => Some(status.as_str().to_owned()),
                Some(Err(cause)) => Some(cause.label().into()),
                _ => None,
            };
            if let Some((earlier, how)) = fetch.origin.replace(origin.into()).zip(failure)
                && fetch.failovers.len() < MOST_FAILOVERS
            {
                fetch.failovers.push(format!("{earlier}({how})"));
            }
        });
    }

    pub fn note_queueing(&self, waited: Duration) {
        self.note("queue", || format!("waited {:.1} ms for a slot", waited.as_secs_f64() * 1e3));
        self.amend(|fetch| fetch.queued += waited);
    }

    /// `fields` describes the answer's.
    pub fn note_outcome(&self, outcome: Result<StatusCode, &Failure>, fields: impl FnOnce() -> String) {
        self.note("origin", || match outcome {
            Ok(status) => format!("{}; {}", status.as_str(), fields()).trim_end_matches("; ").into(),
            Err(failure) => format!("{}: {failure}", failure.cause.label()),
        });
        self.amend(|fetch| fetch.outcome = Some(outcome.map_err(|failure| failure.cause)));
    }

    pub fn note_answered(&self) {
        self.is_answered.store(true, Relaxed);
    }

    fn amend(&self, change: impl FnOnce(&mut Fetch)) {
        if !self.is_answered.load(Relaxed) {
            change(&mut self.fetch.lock());
        }
    }

    /// `None` if it was answered at once.
    pub(super) fn fetch(&self) -> Option<MutexGuard<'_, Fetch>> {
        self.url.get().map(|_| self.fetch.lock())
    }

    /// `None` unless somebody was watching when it came.
    pub(super) fn take_steps(&self) -> Option<Vec<Step>> {
        Some(std::mem::take(&mut self.trace.as_ref()?.steps.lock()))
    }
}
