//! What an origin got done over a stretch of time.
//!
//! Work is counted in usual seconds: each answer adds what its path takes when the origin is not busy. So work
//! per second is the number of workers that were kept busy, however quick and slow paths are mixed.

use std::time::Duration;

const SHORTEST: f64 = 0.25;
const FEWEST_ANSWERS: f64 = 16.0;
/// A round must also hold this many grains of work, so that one slow answer more or less does not decide it.
const FEWEST_GRAINS: f64 = 12.0;
/// Less delay than this is within a busy machine's own jitter.
pub(super) const LEAST_DELAY: f64 = 0.005;

/// In seconds.
#[derive(Clone, Copy)]
pub(super) struct Answer {
    pub took: f64,
    pub usual: f64,
}

impl Answer {
    pub fn is_late(self) -> bool {
        self.took > 1.5 * self.usual + LEAST_DELAY
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Round {
    seconds: f64,
    /// Each moment multiplied by the fetches under way in it.
    fetch_seconds: f64,
    answers: f64,
    late_answers: f64,
    took: f64,
    usual: f64,
    squared_errors: f64,
}

impl Round {
    pub fn spend(&mut self, level: usize, seconds: f64) {
        self.seconds += seconds;
        self.fetch_seconds += seconds * level as f64;
    }

    pub fn add(&mut self, answer @ Answer { took, usual }: Answer) {
        self.answers += 1.0;
        self.late_answers += f64::from(answer.is_late());
        self.took += took;
        self.usual += usual;
        self.squared_errors += (took - usual).powi(2);
    }

    /// This one with `earlier`, which counts for `share` of what it did.
    pub fn after(self, earlier: Self, share: f64) -> Self {
        Self {
            seconds: self.seconds + share * earlier.seconds,
            fetch_seconds: self.fetch_seconds + share * earlier.fetch_seconds,
            answers: self.answers + share * earlier.answers,
            late_answers: self.late_answers + share * earlier.late_answers,
            took: self.took + share * earlier.took,
            usual: self.usual + share * earlier.usual,
            squared_errors: self.squared_errors + share * earlier.squared_errors,
        }
    }

    /// As it would be, had the usual times been `factor` times as long.
    pub fn rebased(self, factor: f64) -> Self {
        Self { usual: self.usual * factor, ..self }
    }

    pub fn at_level(self, level: f64) -> Self {
        Self { fetch_seconds: level * self.seconds, ..self }
    }

    pub fn all_late(self) -> Self {
        Self { late_answers: self.answers, ..self }
    }

    /// `grain` is the usual time of the fetch that a typical moment of the origin's work goes to.
    pub fn is_complete(&self, grain: f64) -> bool {
        self.seconds >= SHORTEST.max(grain) && self.answers >= FEWEST_ANSWERS && self.usual >= FEWEST_GRAINS * grain
    }

    pub fn seconds(&self) -> f64 {
        self.seconds
    }

    /// The mean number of fetches under way.
    pub fn level(&self) -> f64 {
        self.fetch_seconds / self.seconds
    }

    pub fn busy_workers(&self) -> f64 {
        self.usual / self.seconds
    }

    /// How many times as long as usual the answers took.
    pub fn stretch(&self) -> f64 {
        self.took / self.usual
    }

    pub fn usual_time(&self) -> Duration {
        Duration::from_secs_f64(self.usual / self.answers.max(1.0))
    }

    /// The mean seconds beyond the usual, if that is more than noise.
    pub fn delay(&self) -> f64 {
        let delay = (self.took - self.usual) / self.answers.max(1.0);
        if delay >= LEAST_DELAY { delay } else { 0.0 }
    }

    /// A queue delays most fetches. A heavy tail, or one slow path, delays a few.
    pub fn is_mostly_late(&self) -> bool {
        self.late_answers >= 0.4 * self.answers + self.answers.sqrt() / 2.0
    }

    pub fn is_quicker_than_usual(&self) -> bool {
        self.usual - self.took > 2.5 * self.squared_errors.sqrt() && self.usual > self.fetch_seconds
    }
}
