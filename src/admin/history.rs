//! The last hour's totals, so that a dashboard has its charts as soon as it opens.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::telemetry::{Count, Metrics, Outcome};

pub(crate) const SAMPLE_EVERY: Duration = Duration::from_secs(2);
const SAMPLES: usize = 1800;
const POINTS: usize = 90;

/// The outcomes for which a body was fetched.
const FETCHED: [Outcome; 2] = [Outcome::Miss, Outcome::Pass];

/// What was spared and what was fetched, since the start.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Sample {
    seconds: f64,
    pub requests: [f64; 2],
    pub bytes: [f64; 2],
    pub cost: [f64; 2],
}

impl Sample {
    pub fn take(metrics: &Metrics, uptime: Duration) -> Self {
        let totals = metrics.totals();
        let split = |of: &dyn Fn(Outcome) -> u64| {
            [&Outcome::SPARED[..], &FETCHED].map(|outcomes| outcomes.iter().map(|&outcome| of(outcome) as f64).sum())
        };
        Self {
            seconds: uptime.as_secs_f64(),
            requests: split(&|outcome| totals.requests(outcome)),
            bytes: split(&|outcome| totals.bytes(outcome)),
            cost: [totals.seconds(Count::CostSaved), totals.seconds(Count::CostPaid)],
        }
    }
}

/// The body bytes that clients got without an origin sending them.
pub(super) fn saved_bytes(metrics: &Metrics) -> u64 {
    Outcome::SPARED.into_iter().map(|outcome| metrics.totals().bytes(outcome)).sum()
}

#[derive(Default)]
pub(crate) struct History(Mutex<VecDeque<Sample>>);

impl History {
    pub(super) fn push(&self, sample: Sample) {
        let mut samples = self.0.lock();
        if samples.len() == SAMPLES {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    /// Evenly spaced, and few enough to draw.
    pub(super) fn points(&self) -> Vec<Sample> {
        let samples = self.0.lock();
        samples.iter().step_by(samples.len() / POINTS + 1).copied().collect()
    }
}
