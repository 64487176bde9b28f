//! What has been seen of one path: its requests, their waiting, and the few bodies that it has had.

use std::borrow::Cow;
use std::time::Duration;

use super::body::Body;
use super::effects::Effects;
use super::findings::Findings;
use super::refusals::Refusals;
use super::sample::{Answer, Input, Obstacle, Sample};
use crate::routes::as_origins_read;

const MOST_BODIES: usize = 8;
const MOST_REASONS: usize = 4;

#[derive(Clone, Default)]
pub(in crate::advice) struct Page {
    pub(super) id: u64,
    pub host: Box<str>,
    pub path: Box<str>,
    pub first_seen: Duration,
    pub last_seen: Duration,
    /// With those that were not sampled.
    pub requests: u64,
    /// The requests that could not become hits, and their seconds, by reason.
    pub uncached: Vec<(&'static str, u64, f64)>,
    /// How often a stored copy had to be fetched again, less how often one was confirmed.
    refetched: i64,
    pub compared: u32,
    pub has_been_ok: bool,
    pub is_file: bool,
    pub is_written_to: bool,
    /// A guest has had a body that could not be compared.
    pub(super) is_opaque: bool,
    /// And only a lifetime kept that out of the store.
    pub would_be_stored_unseen: bool,
    /// Too few have had it, though others are about.
    pub lacks_visitors: bool,
    /// By evidence that has since made way.
    pub was_unfit: bool,
    pub ruled_ttl: Option<u32>,
    pub signs: u64,
    pub effects: Effects,
    pub findings: Findings,
    pub(super) refusals: Refusals,
    bodies: Vec<Body>,
}

impl Page {
    pub(super) fn new(sample: &Sample, now: Duration) -> Self {
        let (host, path) = (sample.host.clone(), sample.path.clone());
        Self { id: sample.page, host, path, first_seen: now, last_seen: now, ..Self::default() }
    }

    /// The path as a route sees it, which several spellings may share.
    pub fn route_path(&self) -> Cow<'_, str> {
        as_origins_read(&self.path)
    }

    pub fn span(&self) -> Duration {
        self.last_seen.saturating_sub(self.first_seen)
    }

    pub fn waiting(&self) -> f64 {
        self.uncached.iter().map(|&(.., seconds)| seconds).sum()
    }

    /// Those of `uncached` whose bodies the origin sends each time. A copy that it mostly confirms is cached.
    pub fn unserved(&self) -> impl Iterator<Item = &(&'static str, u64, f64)> {
        self.uncached.iter().filter(|&&(reason, ..)| reason != "revalidated" || self.refetched > 0)
    }

    /// Whether the sample has a body that the page has had before.
    pub(super) fn has_had(&self, sample: &Sample) -> bool {
        sample.answer == Answer::Whole && self.bodies.iter().any(|body| body.is_in(sample))
    }

    /// `counts` says whether a harmless value of an input is evidence.
    pub(super) fn note(&mut self, sample: &Sample, now: Duration, counts: impl Fn(&Input) -> bool) {
        self.last_seen = now;
        self.requests += u64::from(sample.weight);
        self.signs |= sample.signs;
        self.has_been_ok |= sample.is_ok;
        self.is_written_to |= sample.is_write;
        self.refusals.note(sample);
        self.refetched += sample.was_confirmed.map_or(0, |was_confirmed| if was_confirmed { -1 } else { 1 });
        if let Some(reason) = sample.reason {
            let is_full = self.uncached.len() == MOST_REASONS;
            match self.uncached.iter_mut().find(|(known, ..)| *known == reason) {
                Some(sums) => *sums = (reason, sums.1 + u64::from(sample.weight), sums.2 + sample.waiting()),
                None if is_full => {}
                None => self.uncached.push((reason, sample.weight.into(), sample.waiting())),
            }
        }
        match sample.answer {
            Answer::Whole | Answer::Denied | Answer::Absent => self.compare(sample, now, counts),
            Answer::Opaque if !sample.inputs().any(Input::is_login_cookie) => {
                self.is_opaque = true;
                self.would_be_stored_unseen |= sample.obstacle == Obstacle::NoLifetime;
            }
            Answer::Opaque | Answer::Failed | Answer::Other => {}
        }
    }

    fn compare(&mut self, sample: &Sample, now: Duration, counts: impl Fn(&Input) -> bool) {
        self.compared += 1;
        self.is_file |= sample.is_file;
        self.ruled_ttl = sample.ruled_ttl;
        sample.inputs.iter().for_each(|(input, name)| self.effects.count(input, name, sample.address));
        if let Some(body) = self.bodies.iter_mut().find(|body| body.is_in(sample)) {
            body.credit(sample, &mut self.effects, counts);
            body.repeat(sample, self.compared, now);
            return;
        }
        if self.bodies.len() == MOST_BODIES {
            let worth = |body: &Body| (body.count > 1 && body.is_public(), body.turns.1);
            self.forget((0..MOST_BODIES).min_by_key(|&at| worth(&self.bodies[at])).unwrap_or(0));
        }
        self.bodies.push(Body::new(sample, self.compared, now));
    }

    fn forget(&mut self, at: usize) {
        let body = self.bodies.remove(at);
        self.findings.reckon(&body, &self.bodies, &mut self.effects, self.compared);
    }

    /// The page with all of its bodies reckoned.
    pub(super) fn settled(mut self) -> Self {
        while !self.bodies.is_empty() {
            self.forget(0);
        }
        self
    }
}
