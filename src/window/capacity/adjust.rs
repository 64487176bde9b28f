//! When the limit begins, falls, rises and ends.

use super::on_time::OnTimeLevel;
use super::round::Round;
use super::trial::{Outcome, Trial};
use super::{Change, Controller, FADE, SLOW, limit_for};

/// A smaller cut than this could not be told from noise.
const LEAST_CUT: f64 = 0.75;
/// A deep cut is undone in steps of this factor.
const RETREAT: f64 = 2.5;
/// While a queue stands here, the limit is raised now and then by this factor, in case the usual times are out of
/// date. If that only makes fetches longer, a trial takes it back. So a probe turns nobody away.
const PROBE: f64 = 1.5;
const MOST_ROUNDS_BETWEEN_PROBES: u32 = 32;
/// Fetches that take less than this many times the usual have met no queue. The limit then rises by each of these
/// factors in turn, and after the last it ends.
const NO_QUEUE: f64 = 1.07;
const RISES: [f64; 2] = [1.35, 2.0];

impl Controller {
    /// Call at the end of each round, unless a trial is under way.
    pub(super) fn adjust(&mut self) {
        let (last, recent) = (self.last, self.recent);
        if recent.is_quicker_than_usual() {
            self.rebase(recent.stretch().max(recent.level() / recent.busy_workers()));
            return;
        }
        // A limit that stands has more behind it than one round.
        let workers = last.busy_workers().max(self.limit.map_or(0.0, |_| recent.busy_workers()));
        let lower = limit_for(workers).max(self.on_time.lowest_limit());
        if last.stretch() >= SLOW
            && last.is_mostly_late()
            && lower as f64 <= LEAST_CUT * last.level().min(self.level.0 as f64)
        {
            return self.begin_trial(last, lower);
        }
        if let Some(lower) = self.start.lower_limit(self.limit, last.level(), &recent)
            && lower as f64 <= LEAST_CUT * self.level.0 as f64
        {
            self.begin_trial(recent.at_level(last.level()), lower);
            return self.trial.iter_mut().for_each(|trial| trial.doubts_start = true);
        }
        let Some(limit) = self.limit.filter(|_| self.full[0].is_complete(self.grain())) else { return };
        let latest = std::mem::take(&mut self.full[0]);
        let full = latest.after(self.full[1], FADE);
        self.full[1] = full;
        // Long polls and failures hold slots too, and are in the level but not in the work.
        let wanted = limit_for(full.busy_workers().max(full.level() / full.stretch()));
        if full.stretch() < NO_QUEUE && wanted > limit {
            self.rises += 1;
            return match RISES.get(self.rises as usize - 1) {
                Some(factor) => self.set_limit(Some(wanted.max((limit as f64 * factor) as usize))),
                None => self.end("the origin keeps up with more"),
            };
        }
        if wanted > limit + limit / 16 {
            self.rises = 0;
            return self.set_limit(Some(wanted));
        }
        self.rises = 0;
        self.standing = if last.level() >= 0.95 * limit as f64 { self.standing + 1 } else { 0 };
        let lower = wanted.max(self.on_time.lowest_limit());
        if lower as f64 <= LEAST_CUT * limit as f64 && full.is_mostly_late() && full.seconds() > 1.5 * latest.seconds()
        {
            self.begin_trial(full, lower);
        } else if self.standing > (self.kept * self.kept).min(MOST_ROUNDS_BETWEEN_PROBES) {
            self.set_limit(Some((limit as f64 * PROBE).ceil() as usize));
        }
    }

    fn begin_trial(&mut self, before: Round, limit: usize) {
        self.trial = Some(Trial::new(before, self.level.0, self.limit, limit));
        (self.last_reached, self.rises) = (self.level.1, 0);
        self.set_limit(Some(limit));
    }

    pub(super) fn judge_trial(&mut self) {
        let Some((outcome, limit)) = self.limit.and_then(|limit| Some((self.trial.as_ref()?.outcome(limit)?, limit)))
        else {
            return;
        };
        let Some(Trial { before, first_level, previous_limit, doubts_start, .. }) = self.trial.take() else { return };
        match outcome {
            Outcome::Keep => {
                // There are no more workers than the limit.
                let share = if doubts_start { limit as f64 / before.busy_workers() } else { 1.0 };
                if doubts_start {
                    self.shorten_usual_times(share);
                }
                let began = Change::Began { limit, times_as_long: before.stretch() / share };
                self.kept = (self.kept + 1).min(MOST_ROUNDS_BETWEEN_PROBES);
                self.change = previous_limit.map_or(Some(began), |_| self.change);
                self.set_limit(Some(limit));
            }
            // Fetches have now been seen without a queue.
            Outcome::Undo(stretch) if doubts_start => {
                self.shorten_usual_times(stretch);
                self.start.is_settled = true;
                self.set_limit(previous_limit);
            }
            // The origin may only have had a bad moment, and all that waits here would swamp it.
            Outcome::Undo(stretch) if first_level as f64 > 1.25 * RETREAT * limit as f64 => {
                let factor = stretch.clamp(1.0, RETREAT);
                self.rebase(factor);
                let higher = limit_for(factor * before.busy_workers()).max(limit);
                self.trial = Some(Trial::new(before.rebased(factor), 0, previous_limit, higher));
                self.set_limit(Some(higher));
            }
            Outcome::Undo(stretch) => {
                let factor = stretch.min(before.level() / before.busy_workers()).max(1.0);
                self.rebase(factor);
                self.set_limit(previous_limit);
                self.kept = 0;
                if previous_limit.is_some() {
                    self.start.doubt_again();
                }
                if factor >= SLOW {
                    self.end("a lower limit costs throughput");
                }
            }
        }
    }

    fn shorten_usual_times(&mut self, share: f64) {
        if share < 1.0 {
            self.rebase(share);
            self.start.is_shortened = true;
            (self.last, self.on_time) = (self.last.rebased(share).all_late(), OnTimeLevel::default());
        }
    }

    /// Takes it that fetches now usually take `factor` times as long.
    fn rebase(&mut self, factor: f64) {
        self.usual.scale_by(factor);
        self.grains = (self.grains.0, self.grains.1 * factor);
        self.recent = self.recent.rebased(factor);
        self.set_limit(self.limit);
    }

    fn set_limit(&mut self, limit: Option<usize>) {
        self.unsettled = self.limit.filter(|&old| limit > Some(old)).unwrap_or(0);
        (self.limit, self.standing) = (limit, 0);
        (self.round, self.full) = Default::default();
    }

    pub(super) fn end(&mut self, why: &'static str) {
        let has_begun = self.trial.take().is_none_or(|trial| trial.previous_limit.is_some());
        if self.limit.is_some() {
            self.set_limit(None);
            (self.change, self.rises, self.kept) = (has_begun.then_some(Change::Ended(why)), 0, 0);
        }
    }
}
