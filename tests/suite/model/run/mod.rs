//! One seed's run: rounds of requests that go out together, with changes at the origin and to the clock between them.

mod scenes;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::ask::{Ask, CLIENTS, Handed, Leaving, Method};
use super::client::{self, Connections, Got};
use super::copies::Copies;
use super::history::{Event, Report};
use super::load::{self, Load};
use super::oracle::{Broken, Case};
use super::origin::{Fault, Hold, Site};
use super::resource::Resource;
use super::setup::{Node, Rules, Setup};
use super::{one_in, pick};
use crate::kit::*;

/// Enough to pay for starting a server, and few enough for a history that can be read.
pub const CASES: usize = 400;
const RESOURCES: usize = 8;
/// After this many in a burst, expiries wait in real time.
const PROMPT_EDITS: usize = 20;

#[derive(Default)]
pub struct Outcome {
    pub cases: usize,
    pub hits: usize,
    /// The first breach of each rule.
    pub reports: Vec<Report>,
}

/// What the clients know of one resource.
#[derive(Default)]
struct Known {
    rules: Rules,
    handed: [Option<Handed>; CLIENTS.len()],
    copies: Copies,
    invalid_before: usize,
    /// Such a write may reach the origin, and its answer the store, at any later time.
    has_deserted_write: bool,
    direct: Load,
}

struct Run {
    seed: u64,
    random: Rng,
    setup: Setup,
    site: Arc<Site>,
    /// What goes before a path in a request's target.
    prefix: String,
    known: Vec<Known>,
    connections: Vec<Connections>,
    /// The round in which each was first used, by its own address.
    connected: HashMap<SocketAddr, usize>,
    nodes: Vec<Node>,
    asked: usize,
    edits: usize,
    outcome: Outcome,
}

pub fn run(seed: u64, nats: Option<&str>) -> Outcome {
    // Neighbouring seeds start alike unless they are mixed first.
    let mut random = Rng::with_seed(seed).fork();
    let setup = Setup::draw(&mut random, if nats.is_some() { 2 } else { 1 });
    let (resources, rules): (_, Vec<_>) = (0..RESOURCES).map(|at| Resource::draw(&mut random, at, &setup)).unzip();
    let (site, origin) = Site::start(resources, random.fork());
    let cluster = nats.map_or(String::new(), |nats| {
        format!(
            "cluster = 'nats://{nats}'\ncluster_name = 'seed{seed}'\ncluster_secret = 's3cret'\n\
             peer_listen = '127.0.0.1:0'\npeer_timeout = '5s'"
        )
    });
    let nodes = setup.start(&origin, &cluster);
    let mut run = Run {
        seed,
        random,
        site,
        prefix: if setup.is_forward { origin.url("") } else { String::new() },
        setup,
        known: rules.into_iter().map(|rules| Known { rules, ..Known::default() }).collect(),
        connections: nodes.iter().map(|node| Connections::to(node.proxy.address)).collect(),
        connected: HashMap::new(),
        nodes,
        asked: 0,
        edits: 0,
        outcome: Outcome::default(),
    };
    run.play();
    std::mem::take(&mut run.outcome)
}

impl Run {
    fn play(&mut self) {
        let mut resource = 0;
        let mut refresh_at = (self.setup.refreshes && one_in(&mut self.random, 3)).then(|| self.random.usize(..CASES));
        while self.outcome.cases < CASES {
            // Faults come from what follows what on one URL, so the clients stay with one for a while.
            if one_in(&mut self.random, 6) {
                resource = self.random.usize(..RESOURCES);
            }
            let chosen = &self.site.resources[resource];
            match self.random.u8(..48) {
                _ if refresh_at.take_if(|at| *at <= self.outcome.cases).is_some() => self.earn_refreshes(),
                0..2 => self.outage(resource),
                2..10 if chosen.takes_writes() && chosen.length > 1 << 18 => self.ranges_of_a_write(resource),
                10..13 => self.pipeline(resource),
                _ => self.any_round(resource),
            }
        }
        (0..RESOURCES).for_each(|resource| self.judge_load(resource));
    }

    fn any_round(&mut self, resource: usize) {
        let pause = self.draw_pause();
        self.change(resource);
        self.begin_round(pause);
        let count = pick(&mut self.random, &[1, 1, 1, 1, 2, 3, 4]);
        let mut asks: Vec<_> = (0..count).map(|_| self.draw(resource)).collect();
        // Of two writes at once, either's answer may be stored last.
        let mut has_write = false;
        asks.retain(|ask| !ask.is_write() || !std::mem::replace(&mut has_write, true));
        let is_worth_holding = count > 1 || asks[0].leaves.is_some();
        let hold = pick(&mut self.random, &[None, None, Some(Hold::Head), Some(Hold::Body)]);
        self.exchange(asks, hold.filter(|_| is_worth_holding));
    }

    fn draw(&mut self, resource: usize) -> Ask {
        Ask::draw(&mut self.random, &self.setup, &self.site.resources[resource], &self.known[resource].handed)
    }

    fn draw_pause(&mut self) -> Duration {
        // In a cluster, a step of the clock costs a wait in real time.
        let moves = one_in(&mut self.random, if self.setup.nodes > 1 { 50 } else { 2 });
        Duration::from_secs(if moves { pick(&mut self.random, &[1, 1, 4, 4, 11, 25, 61, 200]) } else { 0 })
    }

    /// Now and then replaces the resource, or has its origin fail or recover.
    fn change(&mut self, resource: usize) {
        let (random, mut state) = (&mut self.random, self.site.state());
        let (round, life) = (state.round(), &mut state.lives[resource]);
        let faults = [Fault::Unavailable, Fault::CacheableError, Fault::RateLimit, Fault::HangsUp, Fault::CutsABody];
        let event = match (random.u8(..40), pick(random, &faults)) {
            (0..3, _) if !self.site.resources[resource].has_digest => {
                life.ended.push(round);
                Event::Replaced(life.version())
            }
            (3..5, fault) => Event::Became(Some(*life.fault.insert(fault))),
            (20.., _) if life.fault.take_if(|fault| *fault != Fault::CutsABody).is_some() => Event::Became(None),
            _ => return,
        };
        state.note(resource, event);
    }

    fn begin_round(&mut self, pause: Duration) {
        let mut state = self.site.state();
        // The origin's clock first, so that no answer is dated before its request.
        let now = state.now() + pause;
        state.times.push(now);
        state.arrivals = 0;
        self.nodes.iter().for_each(|node| node.proxy.clock.advance(pause));
        drop(state);
        // A node leaves its store alone until it has heard from the others again.
        if self.setup.nodes > 1 && !pause.is_zero() {
            self.nodes.iter().for_each(|node| node.proxy.await_metric("cluster_current", 1));
        }
    }

    /// Sends the requests before it reads any answer, and judges them all.
    fn exchange(&mut self, asks: Vec<Ask>, hold: Option<Hold>) {
        self.site.state().hold = hold;
        let (mut waiting, mut deserted) = (Vec::new(), Vec::new());
        for mut ask in asks {
            let client = self.send(&mut ask);
            if hold.is_some() {
                self.let_it_arrive(&client, ask.node);
            }
            if ask.leaves == Some(Leaving::BeforeTheHead) {
                client::leave(client, &ask);
                self.connections[ask.node].ping(&self.prefix);
                deserted.push(ask);
            } else {
                waiting.push((ask, client));
            }
        }
        if hold.is_some() {
            self.site.release();
        }
        let receive = |(ask, client): (Ask, _)| (self.connections[ask.node].receive(client, &ask), ask);
        let answers = waiting.into_iter().map(receive).collect();
        self.judge_round(answers, deserted);
    }

    fn judge_round(&mut self, answers: Vec<(Got, Ask)>, deserted: Vec<Ask>) {
        let round = self.site.state().round();
        for (got, ask) in
            answers.iter().map(|(got, ask)| (Some(got), ask)).chain(deserted.iter().map(|ask| (None, ask)))
        {
            let known = &mut self.known[ask.resource];
            known.copies.allow_for(ask, got, (&self.site.resources[ask.resource], known.rules), round);
        }
        answers.iter().for_each(|(got, ask)| self.judge(ask, got));
        answers.iter().for_each(|(got, ask)| self.learn(ask, got));
        for ask in deserted {
            self.known[ask.resource].direct.add_direct(&ask, &self.site.resources[ask.resource], 0);
            if ask.method == Method::Edit {
                self.await_edit(&ask);
            }
        }
    }

    fn send(&mut self, ask: &mut Ask) -> Client {
        (ask.number, self.asked) = (self.asked, self.asked + 1);
        if ask.method == Method::Edit {
            self.edits += 1;
            self.known.iter_mut().for_each(|known| known.copies.forget(self.site.state().round()));
        }
        self.known[ask.resource].has_deserted_write |= ask.is_write() && ask.leaves.is_some();
        let (line, fields) = ask.written(&self.site.resources[ask.resource], &self.prefix);
        let &mut Ask { number, node, leaves, .. } = ask;
        let event = Event::Asked { number, node, line: line.clone(), fields: fields.clone(), leaves };
        self.site.state().note(ask.resource, event);
        let client = self.connections[node].send(&line, &fields, ask.body());
        let address = client.0.get_ref().local_addr().unwrap();
        ask.connected = *self.connected.entry(address).or_insert(self.site.state().round());
        client
    }

    /// Lets a request get as far as it can, so that the next finds its fetch under way. No rule depends on that.
    fn let_it_arrive(&mut self, client: &Client, node: usize) {
        for _ in 0..20 {
            let has_arrived = self.site.state().arrivals > 0;
            self.connections[node].ping(&self.prefix);
            if has_arrived || client::has_input(client) {
                break;
            }
        }
    }

    fn judge(&mut self, ask: &Ask, got: &Got) {
        let mut state = self.site.state();
        let event =
            Event::Got { number: ask.number, head: got.head.clone(), length: got.body.len(), ending: got.ending };
        state.note(ask.resource, event);
        let (resource, known) = (&self.site.resources[ask.resource], &self.known[ask.resource]);
        let case = Case { ask, got, resource, rules: known.rules, state: &state, invalid_before: known.invalid_before };
        let verdict = case.judge().and_then(|()| known.copies.judge(&case));
        drop(state);
        self.outcome.cases += 1;
        self.outcome.hits += usize::from(got.says("hit"));
        if let Err(rule) = verdict {
            self.report(rule, ask.resource, &format!("#{}", ask.number));
        }
    }

    fn learn(&mut self, ask: &Ask, got: &Got) {
        let (resource, known, state) =
            (&self.site.resources[ask.resource], &mut self.known[ask.resource], self.site.state());
        known.direct.add_direct(ask, resource, got.status);
        let tag = got.field("etag");
        if matches!(got.status, 200 | 206) && !tag.is_empty() {
            known.handed[ask.client] = Some((tag, ask.takes_gzip));
        }
        // Another node hears of a write a moment later, and holds copies of its own.
        if self.setup.nodes > 1 || known.has_deserted_write {
            return known.copies.forget(state.round());
        }
        if ask.is_write() && matches!(got.status, 200 | 302) && self.edits < PROMPT_EDITS {
            known.invalid_before = state.lives[ask.resource].version();
        }
        if self.setup.has_room {
            known.copies.note(&Case { ask, got, resource, rules: known.rules, state: &state, invalid_before: 0 });
        }
    }

    fn judge_load(&mut self, resource: usize) {
        let (state, direct) = (self.site.state(), self.known[resource].direct);
        let life = &state.lives[resource];
        let (verdict, load) = (load::judge(life, &self.site.resources[resource], direct), life.load);
        drop(state);
        if let Err(rule) = verdict {
            self.report(rule, resource, &format!("the end, with {load:?} against {direct:?}"));
        }
    }

    fn report(&mut self, rule: Broken, resource: usize, place: &str) {
        if self.outcome.reports.iter().all(|report| report.rule != rule) {
            let Self { seed, setup: Setup { text, is_forward, has_disk, .. }, site, .. } = &*self;
            let text = format!(
                "\n== {rule}, at {place}. Replay with MODEL_SEED={seed}\n\
                 # forward: {is_forward}, disk: {has_disk}\n{text}{:?}\n{}",
                site.resources[resource],
                site.state().history.of(resource)
            );
            self.outcome.reports.push(Report { seed: *seed, rule, text });
        }
    }
}
