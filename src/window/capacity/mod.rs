//! Finds how many fetches an origin can work on at once, so that the queue forms here and not there.
//!
//! As in BBR, the limit is a little more than throughput multiplied by the time without a queue. But an origin may be
//! slow for its own reasons. So a limit is only ever lowered by a trial, which is undone if it costs throughput. It
//! rises without one.

mod adjust;
mod on_time;
mod round;
mod start;
mod trial;
mod usual;

use std::collections::VecDeque;
use std::time::Duration;

use self::on_time::OnTimeLevel;
use self::round::{Answer, Round};
use self::start::Start;
use self::trial::Trial;
use self::usual::{Company, Queue, UsualTimes};
use super::estimate::UrlGroups;

/// Limiting is tried once fetches take this many times as long as usual.
const SLOW: f64 = 2.0;
/// A limit leaves this much queue at the origin, and one fetch more, so that it is never idle.
const HEADROOM: f64 = 1.15;
/// A limit ends when it has not been reached for this long.
const UNNEEDED: Duration = Duration::from_secs(30);
/// The first answers to come are the quick ones, so at first every fetch is learnt from and none is judged.
const FIRST_ROUNDS: u64 = 2;
/// What a round counts for beside the next.
const FADE: f64 = 0.75;
const MOST_ABANDONED: usize = 1 << 14;

/// A fetch that is under way.
#[derive(Clone, Copy)]
pub(crate) struct Sent {
    pub(super) at: Duration,
    /// How many were under way, with it.
    level: usize,
    groups: UrlGroups,
    /// Whether its time says anything of the origin's queue.
    pub(super) is_telling: bool,
    company: Company,
    /// Whether the origin had been busy, and was now half idle.
    is_in_a_lull: bool,
    queue: Queue,
}

/// How the wait for a fetch's head ended.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Answered,
    /// It was answered after its clients had left.
    TooLate,
    Abandoned,
    /// An error's time says nothing of the origin's capacity.
    Failed,
}

/// For the log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Change {
    Began { limit: usize, times_as_long: f64 },
    Ended(&'static str),
}

#[derive(Default)]
pub(crate) struct Controller {
    limit: Option<usize>,
    trial: Option<Trial>,
    usual: UsualTimes,
    start: Start,
    /// Running sums of usual times and of their squares.
    grains: (f64, f64),
    /// How many fetches have been under way since when.
    level: (usize, Duration),
    round: Round,
    last: Round,
    /// The latest rounds together.
    recent: Round,
    rounds: u64,
    /// The present round at the limit, and those before it at the same limit.
    full: [Round; 2],
    /// When the origin should be done with each fetch whose clients have left.
    abandoned: VecDeque<(Duration, Answer)>,
    /// Answers that may still be to fetches from before the limit rose.
    unsettled: usize,
    rises: u32,
    /// Cuts in a row that have been kept.
    kept: u32,
    /// The most fetches that have been under way at once since answers were last late. It bounds refreshes.
    calm_level: f64,
    on_time: OnTimeLevel,
    /// Rounds for which a queue has stood here, under this limit.
    standing: u32,
    last_reached: Duration,
    /// When the latest of the fetches that have been answered left.
    last_answered: Duration,
    change: Option<Change>,
}

fn limit_for(workers: f64) -> usize {
    ((workers * HEADROOM + 1.0) as usize).max(2)
}

impl Controller {
    pub fn limit(&self) -> Option<usize> {
        self.limit
    }

    /// Whether a queue here is the origin's doing, and not that of a trial that may well fail or of a limit that is still rising.
    pub fn is_origin_saturated(&self) -> bool {
        let is_routine = |trial: &Trial| trial.previous_limit.is_some() && !trial.doubts_start;
        self.limit.is_some() && self.rises < 2 && self.trial.as_ref().is_none_or(is_routine)
    }

    /// Whether a first trial is under way.
    pub fn is_in_doubt(&self) -> bool {
        self.trial.as_ref().is_some_and(|trial| trial.previous_limit.is_none())
    }

    /// What its fetches take when it is not busy, as they are mixed now.
    pub fn usual_time(&self) -> Duration {
        self.last.usual_time()
    }

    /// With fewer than this under way, one more is unlikely to delay any.
    pub fn idle_below(&self) -> usize {
        self.limit.map_or((self.calm_level as usize + 1).max(2), |limit| limit * 2 / 3)
    }

    pub fn take_change(&mut self) -> Option<Change> {
        self.change.take()
    }

    /// False for a path that does not wait in the origin's queue, as files may not beside an application.
    pub fn needs_slot(&self, groups: UrlGroups) -> bool {
        self.limit.is_none() || !self.usual.of(groups).avoids_the_queue
    }

    /// After this long a fetch is a straggler, which should keep no other waiting.
    pub fn lease_for(&self, groups: UrlGroups) -> Option<Duration> {
        let usual = self.limit.and_then(|_| self.usual.of(groups).usual)?;
        Duration::try_from_secs_f64(5.0 * (usual.max(self.grain()) + self.last.delay())).ok()
    }

    /// Whether its path has never been answered, though others that were asked for long after it have.
    pub fn is_long_poll(&mut self, groups: UrlGroups, now: Duration) -> bool {
        let since = self.usual.unanswered_since(groups, now);
        since.is_some_and(|since| self.last_answered > since + 3 * self.usual_time())
    }

    /// A fetch leaves. Unless it `is_telling` of the origin's capacity, its time is only noted for its path.
    pub fn sent(&self, groups: UrlGroups, is_telling: bool, now: Duration) -> Sent {
        let is_in_a_lull = self.rounds >= FIRST_ROUNDS
            && self.limit.is_none_or(|limit| self.level.0 < limit)
            && self.level.0 as f64 <= self.recent.busy_workers() / 2.0;
        Sent {
            at: now,
            level: self.level.0,
            groups,
            is_telling,
            is_in_a_lull,
            company: self.company(),
            queue: self.queue(),
        }
    }

    /// Call whenever the number of slots in use changes, and now and then while anyone waits.
    pub fn note_level(&mut self, level: usize, now: Duration) {
        let (earlier, since) = (self.level.0, std::mem::replace(&mut self.level.1, now));
        let seconds = now.saturating_sub(since).as_secs_f64();
        // An origin that is idle for hours is no slower for it.
        self.round.spend(earlier, if earlier == 0 { seconds.min(1.0) } else { seconds });
        let (Some(limit), grain) = (self.limit, self.grain()) else {
            self.level.0 = level;
            return self.abandoned.clear();
        };
        if earlier >= limit {
            self.full[0].spend(earlier, seconds);
            self.last_reached = now;
            self.trial.iter_mut().for_each(|trial| trial.spend(earlier, limit, seconds, grain));
        }
        while let Some((_, answer)) = self.abandoned.pop_front_if(|(done, _)| *done <= now) {
            self.count(answer);
        }
        self.level.0 = level;
        self.judge_trial();
        if now > self.last_reached + UNNEEDED {
            self.end("the limit is no longer reached");
        }
    }

    /// Returns when the origin is done with the fetch: most work on for a client that has left.
    pub fn ended(&mut self, sent: Sent, ending: Ending, now: Duration) -> Duration {
        self.note_level(self.level.0, now);
        let known = self.usual.of(sent.groups);
        let answer_at = |end: Duration| {
            let usual = known.usual.filter(|_| sent.is_telling && !known.avoids_the_queue)?;
            Some(Answer { took: end.saturating_sub(sent.at).as_secs_f64(), usual })
        };
        let was_late = answer_at(now).is_some_and(Answer::is_late);
        if matches!(ending, Ending::Abandoned | Ending::TooLate) && was_late {
            self.on_time.note_leaving();
        }
        if let (Some(trial), Some(limit)) = (&mut self.trial, self.limit) {
            match ending {
                Ending::Abandoned if sent.level > limit && was_late => trial.note_leaving(),
                Ending::Answered | Ending::TooLate if sent.level <= limit => trial.note_answer_within_limit(),
                _ => {}
            }
        }
        match ending {
            Ending::Answered | Ending::TooLate => {
                let seconds = now.saturating_sub(sent.at).as_secs_f64().max(1e-6);
                // A trial compares amounts of work, so their unit must stand still.
                let is_fixed = self.trial.is_some() || self.start.is_being_corrected();
                let company = if is_fixed { Company::More } else { sent.company };
                self.usual.record(sent.groups, seconds, known.usual, company, self.last.delay());
                if company != Company::More && sent.is_telling {
                    self.start.add(sent.level, seconds);
                }
                self.usual.note_queue(sent.groups, seconds, known, sent.queue);
                let is_late = known.usual.is_some_and(|usual| Answer { took: seconds, usual }.is_late());
                self.start.is_settled |= sent.is_in_a_lull && !is_late;
                self.calm_level = if is_late { 0.9 * self.calm_level } else { self.calm_level.max(sent.level as f64) };
                self.last_answered = self.last_answered.max(sent.at);
                if let Some(answer) = answer_at(now) {
                    self.on_time.note_answer(sent.level, is_late);
                    self.count(answer);
                }
                now
            }
            Ending::Abandoned if let Some(limit) = self.limit.filter(|_| self.abandoned.len() < MOST_ABANDONED) => {
                self.trial.iter_mut().for_each(Trial::fix_baseline);
                let workers = self.trial.as_ref().map_or(limit as f64, |trial| trial.before.busy_workers());
                let turns = HEADROOM * sent.level as f64 / workers;
                let seconds = (turns * self.usual_time().as_secs_f64()).max(known.usual.unwrap_or(0.0));
                let done = now.max(sent.at + Duration::try_from_secs_f64(seconds).unwrap_or_default());
                let place = self.abandoned.partition_point(|&(other, _)| other <= done);
                answer_at(done).into_iter().for_each(|answer| self.abandoned.insert(place, (done, answer)));
                done
            }
            // It would have taken at least this long.
            Ending::Abandoned => {
                answer_at(now)
                    .filter(|answer| answer.took > SLOW * answer.usual)
                    .into_iter()
                    .for_each(|answer| self.count(answer));
                now
            }
            Ending::Failed => now,
        }
    }

    /// The mean number of busy workers cannot be more than there are.
    fn company(&self) -> Company {
        let (level, workers) = (self.level.0 as f64, self.recent.busy_workers());
        if self.rounds < FIRST_ROUNDS || level <= (workers - workers.sqrt()).ceil().max(1.0) {
            Company::Few
        } else if self.limit.is_none() && level <= self.last.level() + 1.0 && !self.last.is_mostly_late() {
            Company::Usual
        } else {
            Company::More
        }
    }

    fn queue(&self) -> Queue {
        let (level, workers) = (self.level.0 as f64, self.recent.busy_workers().max(self.last.busy_workers()));
        let usual = self.recent.usual_time().as_secs_f64();
        let is_long = level >= 1.4 * workers + 2.0 && self.last.delay() > 0.0;
        Queue { wait: (level / workers - 1.0).max(0.0) * usual, usual, is_long }
    }

    fn grain(&self) -> f64 {
        (self.grains.1 / self.grains.0).max(1e-6)
    }

    fn count(&mut self, answer: Answer) {
        self.grains = (0.995 * self.grains.0 + answer.usual, 0.995 * self.grains.1 + answer.usual.powi(2));
        let grain = self.grain();
        self.round.add(answer);
        if let Some(limit) = self.limit.filter(|&limit| self.level.0 >= limit) {
            self.full[0].add(answer);
            if self.unsettled > 0 {
                (self.unsettled, self.full[0]) = (self.unsettled - 1, Round::default());
            }
            if let Some(trial) = &mut self.trial {
                trial.add(answer, self.level.0, limit, grain);
                if trial.previous_limit.is_none() && !trial.doubts_start && trial.is_still_full(self.level.0, limit) {
                    self.limit = Some(limit_for(trial.before.busy_workers()).max(self.on_time.lowest_limit()));
                }
            }
        }
        if self.round.is_complete(grain) {
            self.last = std::mem::take(&mut self.round);
            (self.recent, self.rounds) = (self.last.after(self.recent, FADE), self.rounds + 1);
            if self.trial.is_none() && self.rounds > FIRST_ROUNDS {
                self.adjust();
            }
        }
    }
}
