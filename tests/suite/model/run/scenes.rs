//! Sequences that chance alone would seldom put together. Their answers are judged as all others are.

use std::time::{Duration, Instant};

use super::{PROMPT_EDITS, Run};
use crate::kit::*;
use crate::model::ask::{Ask, Leaving, Method};
use crate::model::client::Ending;
use crate::model::history::Event;
use crate::model::oracle::LAG;
use crate::model::origin::{Fault, Hold};
use crate::model::pick;
use crate::model::resource::{Access, Content, GUEST, Resource};

/// The proxy looks for refreshes that are due every 50 ms of real time.
const REFRESH_WAIT: Duration = Duration::from_millis(150);

impl Run {
    /// A guest's copy is stored, someone else comes by, and then the origin fails.
    pub(super) fn outage(&mut self, resource: usize) {
        let guest = Ask::plain(resource);
        let head = Ask { method: Method::Head, reload: Some("no-cache"), ..guest.clone() };
        let visitors = [head, self.draw(resource), self.draw(resource)];
        let fault =
            pick(&mut self.random, &[Fault::Unavailable, Fault::CacheableError, Fault::RateLimit, Fault::HangsUp]);
        self.set_fault(resource, None);
        (0..=LAG).for_each(|_| self.begin_round(Duration::ZERO));
        let (before, during) = (visitors[self.random.usize(..2)].clone(), visitors[2].clone());
        for (fault, ask) in [(None, guest.clone()), (None, before), (Some(fault), during), (Some(fault), guest)] {
            self.set_fault(resource, fault);
            let pause = self.draw_pause();
            self.begin_round(pause);
            self.exchange(vec![ask], None);
        }
    }

    /// While a large answer to a POST is arriving, others ask for bytes that are far from having come.
    pub(super) fn ranges_of_a_write(&mut self, resource: usize) {
        let (length, guest) = (self.site.resources[resource].length, Ask::plain(resource));
        let far = Ask { range: Some(format!("{}-", length - 1 - self.random.usize(..length / 8))), ..guest.clone() };
        // A whole part that lies in the answer's way, with a gap behind it.
        let part = Ask { range: Some(format!("{}-{}", 1 << 20, (2 << 20) - 1)), ..guest.clone() };
        let asks = vec![Ask { method: Method::Post, ..guest }, if length > 2 << 20 { part } else { far }];
        self.begin_round(Duration::ZERO);
        self.exchange(asks, Some(Hold::Body));
    }

    /// Reads are written back to back on one connection. Those behind an answer that breaks off get none.
    pub(super) fn pipeline(&mut self, resource: usize) {
        let pause = self.draw_pause();
        self.change(resource);
        self.begin_round(pause);
        let mut asks: Vec<_> = (0..4).map(|_| Ask { node: 0, leaves: None, ..self.draw(resource) }).collect();
        asks.retain(|ask| !ask.is_write());
        for ask in &mut asks {
            let client = self.send(ask);
            self.connections[0].keep(client);
        }
        let (mut answers, mut unanswered, mut is_open) = (Vec::new(), Vec::new(), true);
        for ask in asks {
            if is_open {
                let got = self.connections[0].receive_next(&ask);
                is_open = got.leaves_connection_open();
                answers.push((got, ask));
            } else {
                unanswered.push(Ask { leaves: Some(Leaving::BeforeTheHead), ..ask });
            }
        }
        self.judge_round(answers, unanswered);
    }

    /// A refresh is due only in the last moments of a lifetime, which steps of whole seconds would pass over.
    pub(super) fn earn_refreshes(&mut self) {
        let is_for_a_minute = |resource: &&Resource| resource.control.lifetime() == 60 && resource.hop.is_none();
        let resources: Vec<_> = self.site.resources.iter().filter(is_for_a_minute).map(|it| it.number).collect();
        let mut is_earned = false;
        for (pause, reload) in [(0, Some("no-cache")), (30, None)] {
            self.begin_round(Duration::from_secs(pause));
            let hits = self.outcome.hits;
            self.exchange(resources.iter().map(|&resource| Ask { reload, ..Ask::plain(resource) }).collect(), None);
            is_earned = self.outcome.hits > hits;
        }
        self.begin_round(Duration::from_millis(29_950));
        if is_earned {
            self.site.await_arrival(REFRESH_WAIT);
        }
        for pause in [0, 50] {
            self.begin_round(Duration::from_millis(pause));
            self.exchange(resources.iter().map(|&resource| Ask::plain(resource)).collect(), None);
        }
    }

    /// Nothing tells when the proxy has seen to an edit whose author has left, so a guest asks until it shows.
    pub(super) fn await_edit(&mut self, edit: &Ask) {
        let (site, deadline) = (self.site.clone(), Instant::now() + PATIENCE);
        let (resource, state) = (&site.resources[edit.resource], site.state());
        let life = &state.lives[edit.resource];
        let made = life.writes.iter().find(|write| write.0 == edit.number).and_then(|write| write.1);
        let is_due = life.fault.is_none() && self.edits < PROMPT_EDITS && resource.access == Access::Everyone;
        let Some(version) = made.filter(|_| is_due) else { return };
        drop(state);
        let ask = Ask::plain(edit.resource);
        let (line, fields) = ask.written(resource, &self.prefix);
        while Instant::now() < deadline {
            let client = self.connections[0].send(&line, &fields, "");
            let got = self.connections[0].receive(client, &ask);
            if !got.says("hit") {
                self.known[ask.resource].direct.add_direct(&ask, resource, got.status);
            }
            let is_old = |version| got.body == resource.bytes(Content { owner: GUEST, version });
            if got.ending != Ending::Whole || !(0..version).any(is_old) {
                return;
            }
        }
        self.report("an edit whose author had left was never shown", edit.resource, &format!("#{}", edit.number));
    }

    fn set_fault(&mut self, resource: usize, fault: Option<Fault>) {
        let mut state = self.site.state();
        if std::mem::replace(&mut state.lives[resource].fault, fault) != fault {
            state.note(resource, Event::Became(fault));
        }
    }
}
