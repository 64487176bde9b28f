//! How many connections one download should have, and which bytes each should fetch. Pure.
//!
//! A download's rate on one connection is measured first. If it is steady and much is left, a second connection fetches
//! the end of the file as a trial. More follow only if the two together are clearly faster.

use std::ops::{Add, Range};
use std::time::Duration;

/// The first is one of them.
const MOST_CONNECTIONS: usize = 5;
/// A sample lasts this many times as long as the head took, so that slow start shows as growth from one to the next.
const ROUND_TRIPS: u32 = 4;
const SHORTEST_SAMPLE: Duration = Duration::from_millis(250);
const LONGEST_SAMPLE: Duration = Duration::from_secs(4);
/// Two rates within this factor count as the same.
const TOLERANCE: f64 = 1.25;
/// Two connections must be this many times as fast as one.
const LEAST_GAIN: f64 = 1.5;
/// Connections are given up when each has less than this share of the rate that one had alone.
const LEAST_YIELD: f64 = 0.6;
/// In samples.
const SHORTEST_TRIAL: f64 = 2.0;

// Lengths of ranges, in what one connection brings during a sample.
/// A shorter one would spend much of its time on handshakes.
const SHORTEST_RANGE: f64 = 2.0;
const TRIAL_RANGE: f64 = 4.0;
const LONGEST_RANGE: f64 = 32.0;
/// With less to go, a trial could save too little.
const WORTH_A_TRIAL: f64 = 12.0;
/// However slow the host, a request is not worth fewer bytes.
const FEWEST_BYTES: u64 = 64 << 10;

/// What a download did in a stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sample {
    pub time: Duration,
    /// Over all its connections.
    pub bytes: u64,
    /// Those of all large downloads from its host.
    pub host_bytes: u64,
    /// The time for which each connection was being read, summed.
    pub connection_time: Duration,
    /// The client would have taken more.
    pub is_awaited: bool,
}

impl Sample {
    fn rate(self) -> f64 {
        self.bytes as f64 / self.time.as_secs_f64()
    }

    fn host_rate(self) -> f64 {
        self.host_bytes as f64 / self.time.as_secs_f64()
    }

    fn connections(self) -> f64 {
        self.connection_time.div_duration_f64(self.time)
    }
}

impl Add for Sample {
    type Output = Self;

    fn add(self, later: Self) -> Self {
        Self {
            time: self.time + later.time,
            bytes: self.bytes + later.bytes,
            host_bytes: self.host_bytes + later.host_bytes,
            connection_time: self.connection_time + later.connection_time,
            is_awaited: self.is_awaited && later.is_awaited,
        }
    }
}

/// What is known of a host. Each rate is that of one connection alone, in bytes a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Finding {
    CapsConnections(f64),
    NoGain(f64),
    Refuses,
}

/// Where a download stands.
pub(super) struct Situation<'a> {
    /// The bytes that are left to the answer which is being read.
    pub gap: Range<u64>,
    /// For each other connection, how many bytes it has yet to bring.
    pub others: &'a [u64],
    /// How many bytes may be held before their turn.
    pub room: u64,
    pub host: Option<Finding>,
    /// Other requests have just gone to that host.
    pub has_company: bool,
}

/// One request to make.
#[derive(Debug, PartialEq)]
pub(super) struct Order {
    pub span: Range<u64>,
    /// How much of it is read before its turn.
    pub ahead: u64,
}

pub(super) struct Pace {
    sample_time: Duration,
    last: Option<Sample>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Measuring { steady: Option<Sample>, falls: u32 },
    Trying { alone: Sample, both: Option<Sample> },
    Parallel { alone: f64, connections: usize, seen: Sample },
    Single,
}

impl Pace {
    pub fn new(head_took: Duration) -> Self {
        let sample_time = (head_took * ROUND_TRIPS).clamp(SHORTEST_SAMPLE, LONGEST_SAMPLE);
        Self { sample_time, last: None, state: State::Measuring { steady: None, falls: 0 } }
    }

    pub fn sample_time(&self) -> Duration {
        self.sample_time
    }

    pub fn is_trying(&self) -> bool {
        matches!(self.state, State::Trying { .. })
    }

    /// Nothing more is asked for.
    pub fn stop(&mut self) {
        self.state = State::Single;
    }

    /// For when the rate on one connection is no longer what it was.
    pub fn measure_again(&mut self) {
        if !matches!(self.state, State::Single) {
            (self.state, self.last) = (State::Measuring { steady: None, falls: 0 }, None);
        }
    }

    /// An extra connection that brings fewer bytes a second is worse than none.
    pub fn least_rate(&self) -> f64 {
        let alone = match self.state {
            State::Trying { alone, .. } => alone.rate(),
            State::Parallel { alone, .. } => alone,
            State::Measuring { .. } | State::Single => 0.0,
        };
        alone / (MOST_CONNECTIONS + 1) as f64
    }

    /// `has_others` says whether any other connection is still at work.
    pub fn observe(&mut self, sample: Sample, has_others: bool) -> Option<Finding> {
        let previous = self.last.replace(sample);
        match &mut self.state {
            State::Measuring { steady, falls } => {
                *steady = None;
                let previous = previous.filter(|it| it.is_awaited && sample.is_awaited && it.bytes > 0)?;
                let change = sample.rate() / previous.rate();
                *steady = (1.0 / TOLERANCE..=TOLERANCE).contains(&change).then(|| previous + sample);
                // A host that sends in bursts looks steady only over longer times.
                *falls += u32::from(change < 1.0 / TOLERANCE);
                if *falls == 2 {
                    (self.sample_time, *falls) = (LONGEST_SAMPLE.min(self.sample_time * 2), 0);
                }
                None
            }
            State::Trying { alone, both } => {
                // The trial begins when the second connection does, and is judged as a whole: the bytes that a lost
                // packet held up would make any later stretch of it look fast.
                let has_begun = both.is_some() || sample.connections() >= TOLERANCE || !has_others;
                let both = *has_begun.then(|| both.insert(both.map_or(sample, |earlier| earlier + sample)))?;
                (both.time >= self.sample_time.mul_f64(SHORTEST_TRIAL) || !has_others).then_some(())?;
                // What it takes from other downloads on the same line is no gain.
                let is_added = both.host_rate() - alone.host_rate() >= (both.rate() - alone.rate()) / 2.0;
                let alone = alone.rate();
                if both.rate() >= LEAST_GAIN * alone && is_added {
                    self.state = State::parallel(alone);
                    return Some(Finding::CapsConnections(alone));
                }
                (!has_others).then(|| self.stop())?;
                both.is_awaited.then_some(Finding::NoGain(alone))
            }
            State::Parallel { alone, connections, seen } => {
                (sample.is_awaited && sample.connections() >= LEAST_GAIN).then(|| *seen = *seen + sample)?;
                let seen = (seen.time >= 4 * self.sample_time).then(|| std::mem::take(seen))?;
                let (alone, gain) = (*alone, seen.rate() / *alone);
                if gain < TOLERANCE {
                    self.stop();
                    return Some(Finding::NoGain(alone));
                }
                if gain < LEAST_YIELD * seen.connections() {
                    *connections = (*connections).min(gain.ceil() as usize);
                }
                None
            }
            State::Single => None,
        }
    }

    /// Whether [`plan`](Self::plan) might have anything to say.
    pub fn may_ask(&self) -> bool {
        matches!(self.state, State::Measuring { steady: Some(_), .. } | State::Parallel { .. })
            && self.last.is_some_and(|last| last.is_awaited)
    }

    /// The requests to make now, from the end of the gap backwards. They leave no byte out between them.
    pub fn plan(&mut self, situation: &Situation<'_>) -> Vec<Order> {
        match (self.state, situation.host) {
            (_, Some(Finding::Refuses)) => Vec::new(),
            _ if !self.may_ask() => Vec::new(),
            (State::Parallel { alone, connections, .. }, _) => self.divide(alone, connections, situation),
            (State::Measuring { steady: Some(alone), .. }, known) => self.begin(alone, known, situation),
            _ => Vec::new(),
        }
    }

    /// A host may cap only some of its files, so a finding holds only near the rate at which it was made.
    fn begin(&mut self, alone: Sample, known: Option<Finding>, situation: &Situation<'_>) -> Vec<Order> {
        let (rate, sample_time) = (alone.rate(), (alone.time / 2).clamp(self.sample_time, LONGEST_SAMPLE));
        let (Situation { gap, room, .. }, unit) = (situation, rate * sample_time.as_secs_f64());
        let ahead = length(unit, TRIAL_RANGE);
        match known {
            Some(Finding::NoGain(then)) if rate >= then / 2.0 => Vec::new(),
            Some(Finding::CapsConnections(cap)) if (cap / LEAST_GAIN..=cap * LEAST_GAIN).contains(&rate) => {
                (self.state, self.sample_time) = (State::parallel(rate), sample_time);
                self.divide(rate, MOST_CONNECTIONS, situation)
            }
            _ if situation.has_company => Vec::new(),
            _ if gap.end - gap.start < length(unit, WORTH_A_TRIAL).max(2 * ahead) || ahead > room / 2 => Vec::new(),
            // At the end of the file, so that the first connection runs on undisturbed if nothing is gained.
            _ => {
                (self.state, self.sample_time) = (State::Trying { alone, both: None }, sample_time);
                vec![Order { span: gap.end - ahead..gap.end, ahead }]
            }
        }
    }

    /// Shares out as much of the gap as there is room for. The furthest range takes in all that lies beyond.
    fn divide(&self, rate: f64, connections: usize, situation: &Situation<'_>) -> Vec<Order> {
        let (Situation { gap, others, room, .. }, unit) = (situation, rate * self.sample_time.as_secs_f64());
        let (shortest, left) = (length(unit, SHORTEST_RANGE), gap.end - gap.start);
        let free = connections.saturating_sub(1 + others.len()) as u64;
        let count = free.min(room / shortest).min((left / shortest).saturating_sub(1));
        if count == 0 {
            return Vec::new();
        }
        // The answer that is being read keeps a share for each connection that is about to be free, if enough of that
        // will be left by then.
        let all = 1 + count + others.iter().filter(|&&left| left < 2 * shortest).count() as u64;
        let shares = if left.min(*room) / all >= 2 * shortest { all } else { 1 + count };
        let longest = length(unit, LONGEST_RANGE).min(room / (shares - 1));
        let rounds = left.div_ceil(longest * shares);
        let ahead = left / (rounds * shares);
        let furthest = if rounds == 1 { gap.end - ahead } else { gap.start + (shares - 1) * ahead };
        let nearer = (1..count).map(|place| furthest - place * ahead).map(|start| start..start + ahead);
        std::iter::once(furthest..gap.end).chain(nearer).map(|span| Order { span, ahead }).collect()
    }
}

impl State {
    fn parallel(alone: f64) -> Self {
        Self::Parallel { alone, connections: MOST_CONNECTIONS, seen: Sample::default() }
    }
}

fn length(bytes_in_a_sample: f64, samples: f64) -> u64 {
    ((bytes_in_a_sample * samples) as u64).clamp(FEWEST_BYTES, 1 << 40)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const MIB: u64 = 1 << 20;
    const RATE: f64 = (4 * MIB) as f64;

    /// A quarter of a second at `times` the rate.
    fn sample(times: f64, connections: u32) -> Sample {
        let (time, bytes) = (SHORTEST_SAMPLE, (times * MIB as f64) as u64);
        Sample { time, bytes, host_bytes: bytes, connection_time: time * connections, is_awaited: true }
    }

    fn after(samples: &[Sample]) -> Pace {
        let mut pace = Pace::new(Duration::from_millis(10));
        samples.iter().for_each(|&sample| assert_eq!(pace.observe(sample, false), None));
        pace
    }

    fn with(left: u64, host: Option<Finding>) -> Situation<'static> {
        Situation { gap: 0..left, others: &[], room: 64 * MIB, host, has_company: false }
    }

    fn trying(alone: Sample) -> Pace {
        let mut pace = after(&[alone; 2]);
        assert_eq!(pace.plan(&with(100 * MIB, None)), [Order { span: 96 * MIB..100 * MIB, ahead: 4 * MIB }]);
        pace
    }

    fn parallel() -> Pace {
        let mut pace = trying(sample(1.0, 1));
        let findings = [1.3, 2.0].map(|times| pace.observe(sample(times, 2), true));
        assert_eq!(findings, [None, Some(Finding::CapsConnections(RATE))]);
        pace
    }

    #[test]
    fn nothing_is_tried_in_slow_start_for_a_slow_client_near_the_end_in_company_or_without_room() {
        let (steady, unawaited) = (sample(1.0, 1), Sample { is_awaited: false, ..sample(1.0, 1) });
        for (samples, situation) in [
            (&[steady][..], with(100 * MIB, None)),
            (&[steady, sample(2.0, 1), sample(4.0, 1)], with(100 * MIB, None)),
            (&[steady, steady, unawaited], with(100 * MIB, None)),
            (&[sample(0.0, 1); 3], with(100 * MIB, None)),
            (&[steady; 2], with(11 * MIB, None)),
            (&[steady; 2], Situation { has_company: true, ..with(100 * MIB, None) }),
            (&[steady; 2], Situation { room: 7 * MIB, ..with(100 * MIB, None) }),
        ] {
            assert_eq!(after(samples).plan(&situation), [], "{samples:?}");
        }
    }

    #[test]
    fn a_trial_that_gains_brings_the_other_connections() {
        let orders = parallel().plan(&with(50 * MIB, None));
        let spans: Vec<_> = orders.iter().map(|order| order.span.start / MIB..order.span.end / MIB).collect();
        assert_eq!(spans, [40..50, 30..40, 20..30, 10..20]);
    }

    #[test]
    fn a_trial_that_gains_nothing_or_only_what_others_lose_is_the_last() {
        let among_eight = |times, connections| Sample { host_bytes: 8 * MIB, ..sample(times, connections) };
        for (alone, both) in [(sample(1.0, 1), sample(1.2, 2)), (among_eight(1.0, 1), among_eight(1.8, 2))] {
            let mut pace = trying(alone);
            let findings = [true, true, false].map(|has_others| pace.observe(both, has_others));
            assert_eq!(findings, [None, None, Some(Finding::NoGain(RATE))]);
            assert_eq!(pace.plan(&with(90 * MIB, None)), []);
        }
    }

    #[test]
    fn a_burst_after_a_lost_packet_is_no_gain() {
        let mut pace = trying(sample(1.0, 1));
        assert_eq!([0.1, 0.1, 2.8, 1.0].map(|times| pace.observe(sample(times, 2), true)), [None; 4]);
    }

    #[test]
    fn a_trial_that_the_client_held_back_says_nothing_of_the_host() {
        assert_eq!(trying(sample(1.0, 1)).observe(Sample { is_awaited: false, ..sample(1.0, 2) }, false), None);
    }

    #[test]
    fn a_finding_spares_the_trial_only_near_its_own_rate() {
        for (host, requests) in [
            (Finding::CapsConnections(RATE), 4),
            (Finding::CapsConnections(RATE / 4.0), 1),
            (Finding::NoGain(RATE), 0),
            (Finding::NoGain(RATE * 4.0), 1),
            (Finding::Refuses, 0),
        ] {
            assert_eq!(after(&[sample(1.0, 1); 2]).plan(&with(100 * MIB, Some(host))).len(), requests, "{host:?}");
        }
    }

    #[test]
    fn connections_that_the_line_cannot_feed_are_given_up() {
        for (times, requests) in [(4.6, 4), (2.5, 2), (1.1, 0)] {
            let mut pace = parallel();
            (0..4).for_each(|_| _ = pace.observe(sample(times, 5), true));
            assert_eq!(pace.plan(&with(50 * MIB, None)).len(), requests);
        }
    }

    #[test]
    fn bursts_lengthen_the_samples() {
        let pace = after(&[3.0, 0.2, 3.0, 0.2].map(|times| sample(times, 1)));
        assert_eq!(pace.sample_time(), 2 * SHORTEST_SAMPLE);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn ranges_join_up_to_the_end_within_the_room_and_the_connections(
            (start, left, room) in (0..MIB << 20, 0..400 * MIB, 0..80 * MIB),
            others in prop::collection::vec(0..8 * MIB, 0..5),
        ) {
            let orders = parallel().plan(&Situation { gap: start..start + left, others: &others, room, ..with(0, None) });
            let mut end = start + left;
            for Order { span, ahead } in &orders {
                prop_assert!(span.end == end && span.start > start && (1..=span.end - span.start).contains(ahead));
                end = span.start;
            }
            prop_assert!(orders.iter().map(|order| order.ahead).sum::<u64>() <= room);
            prop_assert!(1 + others.len() + orders.len() <= MOST_CONNECTIONS);
        }
    }
}
