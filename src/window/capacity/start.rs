//! Doubts an origin's first usual times. If Tenure starts in the middle of an overload they are learnt from fetches that
//! have queued, and the queue then passes for workers. So the limit is halved, by trials, until that costs throughput.

use super::round::Round;

/// With up to this many under way, a fetch is taken to have met no queue.
const FEW: usize = 3;
/// By then the usual times are no longer young.
const MOST_ANSWERS: f64 = 160.0;
/// How many standard errors make a sign of queueing: in the rise of time with company, and in the step up from little.
const CLEAR_RISE: f64 = 5.0;
const CLEAR_STEP: f64 = 3.5;
/// The rounds in a row for which the origin must be busy before a trial, with a sign of queueing and without. A trial
/// that is undone leaves a backlog, which an origin that is only nearly full would have been spared.
const ROUNDS_WITH_A_SIGN: u32 = 4;
const ROUNDS_WITHOUT: u32 = 24;
/// A limit below twice this has too little to gain.
const LOWEST: f64 = 3.0;

/// Sums over the first answers that were learnt from. A level is the number of fetches under way when one left.
#[derive(Default)]
pub(super) struct Start {
    answers: f64,
    levels: (f64, f64),
    seconds: (f64, f64),
    products: f64,
    /// The number and the seconds of those that had little company.
    calm: (f64, f64),
    busy_rounds: u32,
    /// The usual times have since been lengthened on the word of one trial.
    is_lengthened: bool,
    /// A trial has shortened them.
    pub is_shortened: bool,
    pub is_settled: bool,
}

impl Start {
    pub fn add(&mut self, level: usize, seconds: f64) {
        if self.answers >= MOST_ANSWERS {
            return;
        }
        if level <= FEW {
            self.calm = (self.calm.0 + 1.0, self.calm.1 + seconds);
        }
        let level = level as f64;
        self.answers += 1.0;
        self.levels = (self.levels.0 + level, self.levels.1 + level * level);
        self.seconds = (self.seconds.0 + seconds, self.seconds.1 + seconds * seconds);
        self.products += level * seconds;
    }

    /// Whether the origin's answers would only put its queue back into the usual times.
    pub fn is_being_corrected(&self) -> bool {
        self.is_shortened && !self.is_settled
    }

    /// While an overload lasts, nothing else would correct a trial that was undone by chance.
    pub fn doubt_again(&mut self) {
        (self.is_settled, self.is_lengthened) = (false, true);
    }

    /// Call at the end of each round, with its mean level. Returns a limit to try.
    pub fn lower_limit(&mut self, limit: Option<usize>, level: f64, recent: &Round) -> Option<usize> {
        let (first_level, workers) = (self.levels.0 / self.answers, recent.busy_workers());
        let has_a_sign = self.shows_a_queue(recent.usual_time().as_secs_f64());
        let is_busy = match limit {
            Some(limit) => level >= 0.95 * limit as f64,
            None => level >= first_level && has_a_sign,
        };
        self.busy_rounds = if is_busy { self.busy_rounds + 1 } else { 0 };
        let half = level.min(workers) / 2.0;
        // With workers to spare, the first fetches had no need to queue.
        let may_have_queued = first_level >= 0.75 * workers || self.is_lengthened;
        let is_due = (self.busy_rounds >= ROUNDS_WITH_A_SIGN && has_a_sign)
            || (self.busy_rounds >= ROUNDS_WITHOUT && may_have_queued);
        (!self.is_settled && is_due && half >= LOWEST).then_some(half as usize)
    }

    /// Whether the fetches with little company took far less than all, and than what is now `usual`, and not by chance.
    fn shows_a_queue(&self, usual: f64) -> bool {
        let deviation = |(sum, squares): (f64, f64)| (self.answers * squares - sum * sum).sqrt() / self.answers;
        let (mean, calm) = (self.seconds.0 / self.answers, self.calm.1 / self.calm.0);
        let covariance = (self.products - self.levels.0 * mean) / self.answers;
        let rise = covariance / deviation(self.levels) * self.answers.sqrt();
        let step = (mean - calm) * self.calm.0.sqrt();
        calm < (mean / 2.0).min(usual / 1.5) && (rise / CLEAR_RISE).max(step / CLEAR_STEP) > deviation(self.seconds)
    }
}
