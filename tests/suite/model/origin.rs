//! The origin over time: its versions, its faults, the answers that it holds back, and what it has been asked.

use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;

use super::history::{Event, History};
use super::load::Load;
use super::reply::{self, Reply};
use super::resource::Resource;
use crate::kit::*;

/// The lifetime of a cacheable error, in seconds.
pub const ERROR_LIFETIME: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Unavailable,
    CacheableError,
    RateLimit,
    /// After it has carried out the request.
    HangsUp,
    /// Only the next, since the proxy pauses in real time before it resumes again.
    CutsABody,
}

/// Where answers stop until the round's requests have all been sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hold {
    Head,
    Body,
}

/// The present of one resource, and its past.
#[derive(Default)]
pub struct Life {
    /// For each version but the current one, the last round in which it was given.
    pub ended: Vec<usize>,
    pub fault: Option<Fault>,
    /// The last round in which a request met a fault.
    pub failed: Option<usize>,
    /// The last round in which that was a cacheable error.
    pub gave_cacheable_error: Option<usize>,
    /// The number of each write that has come, and the version that it made, if any.
    pub writes: Vec<(usize, Option<usize>)>,
    pub load: Load,
}

impl Life {
    pub fn version(&self) -> usize {
        self.ended.len()
    }
}

pub struct State {
    /// What the clock read in each round, from the start of the run. It stands still during one.
    pub times: Vec<Duration>,
    pub lives: Vec<Life>,
    pub hold: Option<Hold>,
    /// How many requests have come in this round.
    pub arrivals: usize,
    pub history: History,
    mirrors: Rng,
}

impl State {
    pub fn round(&self) -> usize {
        self.times.len() - 1
    }

    pub fn now(&self) -> Duration {
        self.times[self.round()]
    }

    pub fn since(&self, round: usize) -> Duration {
        self.now() - self.times[round.min(self.round())]
    }

    pub fn note(&mut self, resource: usize, event: Event) {
        self.history.push(self.round(), self.now(), resource, event);
    }
}

pub struct Site {
    pub resources: Vec<Resource>,
    state: Mutex<State>,
    changed: Condvar,
}

impl Site {
    pub fn start(resources: Vec<Resource>, mirrors: Rng) -> (Arc<Self>, Origin) {
        let (times, lives) = (vec![Duration::ZERO], resources.iter().map(|_| Life::default()).collect());
        let state = Mutex::new(State { times, lives, hold: None, arrivals: 0, history: History::default(), mirrors });
        let site = Arc::new(Self { resources, state, changed: Condvar::new() });
        (site.clone(), Origin::scripted(move |exchange| site.serve(exchange)))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn release(&self) {
        self.state().hold = None;
        self.changed.notify_all();
    }

    /// Returns once a request has come in this round, or after `longest`.
    pub fn await_arrival(&self, longest: Duration) {
        drop(self.changed.wait_timeout_while(self.state(), longest, |state| state.arrivals == 0));
    }

    fn serve(&self, mut exchange: Exchange) {
        let request = std::mem::take(&mut exchange.head);
        if exchange.try_body(&request, false).is_err() {
            return exchange.hang_up();
        }
        let (reply, fault, number, hold) = self.decide(&request);
        let length = if reply.status == 304 { String::new() } else { format!("content-length: {}", reply.body.len()) };
        let head = head(&format!("HTTP/1.1 {} Status", reply.status), &format!("{length}\n{}", reply.fields));
        let body = if request.word(0) == "HEAD" { &[] } else { &reply.body[..] };
        let is_parted = hold == Some(Hold::Body) || fault == Some(Fault::CutsABody) || body.len() > 1 << 16;
        let (first, rest) = body.split_at(if is_parted { body.len().min(1 << 17) / 2 } else { body.len() });

        let wait_at = |point| {
            if hold == Some(point) {
                drop(self.changed.wait_while(self.state(), |state| state.hold.is_some()));
            }
        };
        wait_at(Hold::Head);
        let has_begun = fault != Some(Fault::HangsUp) && exchange.try_write([head.as_bytes(), first].concat()).is_ok();
        wait_at(Hold::Body);
        if !has_begun || fault == Some(Fault::CutsABody) || exchange.try_write(rest).is_err() {
            exchange.hang_up();
        }
        // This thread may have been kept waiting into a later round, whose clients then met the fault.
        if fault.is_some() {
            let mut state = self.state();
            state.lives[number].failed = Some(state.round());
        }
    }

    fn decide(&self, request: &Head) -> (Reply, Option<Fault>, usize, Option<Hold>) {
        let (number, stored) = reply::locate(&self.resources, request.word(1));
        let (resource, mut state) = (&self.resources[number], self.state());
        let (round, now, mirror) = (state.round(), state.now(), state.mirrors.bool());
        let life = &mut state.lives[number];
        let is_down = matches!(life.fault, Some(Fault::Unavailable | Fault::CacheableError | Fault::RateLimit));
        if request.word(0) == "POST" {
            life.ended.extend((!is_down).then_some(round));
            life.writes.push((request.field("x-write").parse().unwrap(), (!is_down).then_some(life.version())));
        }
        let mut reply = match (life.fault, stored) {
            (Some(Fault::Unavailable), _) => Reply::empty(503, ""),
            (Some(Fault::RateLimit), _) => Reply::empty(429, ""),
            (Some(Fault::CacheableError), _) => {
                life.gave_cacheable_error = Some(round);
                Reply::empty(503, format!("cache-control: max-age={ERROR_LIFETIME}"))
            }
            (_, Some(content)) => reply::file(resource, request, content, mirror),
            (_, None) => reply::at_front(resource, request, life.version(), mirror),
        };
        reply.fields += &format!("\ndate: {}", reply::date(START + now));
        let bytes = if request.word(0) == "HEAD" { 0 } else { reply.body.len() };
        let fault = match life.fault {
            Some(Fault::CutsABody) => life.fault.take_if(|_| bytes > 0),
            fault => fault,
        };
        life.failed = fault.map(|_| round).or(life.failed);
        life.load.add(1, if fault == Some(Fault::HangsUp) { 0 } else { bytes });
        state.note(number, Event::Served(request.clone(), reply.status, reply.fields.clone(), fault));
        state.arrivals += 1;
        self.changed.notify_all();
        (reply, fault, number, state.hold)
    }
}
