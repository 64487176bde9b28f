//! An experiment: does the origin get as much done under a lower limit?
//!
//! If the fetches above the limit only queued, it does, and each fetch gets shorter. If they did not, its work falls
//! with their number. A sequential probability ratio test (Wald) decides as soon as the answers can tell.

use super::round::{Answer, Round};

/// The logarithms of the odds at which the limit is kept, and undone.
const KEEP: f64 = 4.0;
const UNDO: f64 = -5.0;
/// After this many grains of work at the limit, the odds decide as they stand.
const LONGEST: f64 = 60.0;
/// Until the number under way has fallen to this share, the origin still shows what it could do before.
const STILL_FULL: f64 = 0.65;

pub(super) struct Trial {
    pub before: Round,
    pub first_level: usize,
    is_baseline_fixed: bool,
    pub previous_limit: Option<usize>,
    /// It asks whether the usual times themselves include a queue.
    pub doubts_start: bool,
    /// Answers at the limit that may still be to fetches from before the cut. They can only count against it.
    doubtful: usize,
    log_odds: f64,
    /// Since the odds were last even.
    falling: Round,
    /// The grains of work that were expected at the limit.
    expected: f64,
    /// Whether the origin may be busy with fetches whose answers will never be seen.
    is_missing_answers: bool,
}

pub(super) enum Outcome {
    Keep,
    /// With how many times as long as usual fetches seem to take even without a queue.
    Undo(f64),
}

impl Trial {
    pub fn new(before: Round, first_level: usize, previous_limit: Option<usize>, limit: usize) -> Self {
        let falling = Round::default();
        Self {
            before,
            first_level,
            is_baseline_fixed: first_level == 0,
            previous_limit,
            doubts_start: false,
            doubtful: limit,
            log_odds: 0.0,
            falling,
            expected: 0.0,
            is_missing_answers: false,
        }
    }

    /// The share of its work that the origin would keep at `level` if nothing had been queueing.
    fn share_kept(&self, level: usize) -> f64 {
        (level as f64 / self.before.level()).clamp(0.2, 0.85)
    }

    fn expected_work(&self, limit: usize) -> f64 {
        // Usual times that include a queue make more work than there are fetches.
        if self.doubts_start { self.before.busy_workers() } else { self.before.busy_workers().min(limit as f64) }
    }

    /// From now on answers are missed, so what the origin gets done is partly guessed.
    pub fn fix_baseline(&mut self) {
        self.is_baseline_fixed = true;
    }

    /// A client has left a fetch from before the cut. While the origin works off such fetches it seems to get nothing
    /// done, which must not count against the limit.
    pub fn note_leaving(&mut self) {
        self.is_missing_answers = true;
    }

    /// A fetch that left within the limit has been answered, so the origin is past those that were queued before it.
    pub fn note_answer_within_limit(&mut self) {
        if std::mem::take(&mut self.is_missing_answers) && self.log_odds < 0.0 {
            (self.log_odds, self.falling, self.expected) = (0.0, Round::default(), 0.0);
        }
    }

    pub fn is_still_full(&self, level: usize, limit: usize) -> bool {
        !self.is_baseline_fixed && level > limit && level as f64 > STILL_FULL * self.first_level as f64
    }

    /// Only time at the limit or above counts, since below it the origin could have done more.
    pub fn spend(&mut self, level: usize, limit: usize, seconds: f64, grain: f64) {
        if self.is_still_full(level, limit) {
            self.before.spend(level, seconds);
        }
        let expected = self.expected_work(limit) * seconds / grain;
        self.log_odds -= (1.0 - self.share_kept(level)) * expected;
        self.falling.spend(level, seconds);
        self.expected += if level == limit { expected } else { 0.0 };
    }

    pub fn add(&mut self, answer: Answer, level: usize, limit: usize, grain: f64) {
        if self.is_still_full(level, limit) {
            self.before.add(answer);
        }
        self.log_odds -= self.share_kept(level).ln() * answer.usual / grain;
        self.falling.add(answer);
        if self.doubtful > 0 && self.log_odds > 0.0 {
            (self.log_odds, self.falling) = (0.0, Round::default());
        }
        self.doubtful = self.doubtful.saturating_sub(usize::from(level == limit));
    }

    pub fn outcome(&self, limit: usize) -> Option<Outcome> {
        // Workers that keep in step answer all at once, with a silence between.
        let silence = (1.0 - self.share_kept(limit)) * self.expected_work(limit);
        let is_over = self.expected > LONGEST + 3.0 * limit as f64;
        if self.log_odds > KEEP + silence || (is_over && self.log_odds > 0.0) {
            return Some(Outcome::Keep);
        }
        (!self.is_missing_answers && (self.log_odds < UNDO - silence || is_over))
            .then(|| Outcome::Undo(self.falling.level() / self.falling.busy_workers()))
    }
}
