//! Clients that ask again as soon as they are answered, in simulated time: how they share an origin, and what limit
//! is found when they are there from the start.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::num::NonZeroU32;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::{Admission, Batch, Ending, Grant, Limit, Sender, UrlGroups};

const WORK: Duration = Duration::from_millis(100);
const SCORED_FROM: Duration = Duration::from_secs(25);
const END: Duration = Duration::from_secs(50);
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Connection {
    sender: Sender,
    begins: Duration,
    /// Between an answer and the next request.
    pause: Duration,
}

fn visitor(address: &str, agent: &str) -> Connection {
    Connection {
        sender: Sender::new(address.parse().unwrap(), agent.as_bytes()),
        begins: Duration::ZERO,
        pause: 5 * WORK,
    }
}

/// `{}` in the address stands for each connection's number. They open one by one within `seconds`.
fn crawler(connections: u32, address: &str, seconds: Range<u64>) -> Vec<Connection> {
    let connection = |number: u32| Connection {
        begins: Duration::from_secs(seconds.start)
            + Duration::from_secs(seconds.end - seconds.start) * number / connections,
        pause: Duration::ZERO,
        ..visitor(&address.replace("{}", &number.to_string()), "crawler")
    };
    (0..connections).map(connection).collect()
}

struct Queued(usize, Sender);

impl Batch for Queued {
    fn waiters(&self) -> u32 {
        1
    }

    fn expected_time(&self) -> Duration {
        WORK
    }

    fn sender(&self) -> Sender {
        self.1
    }
}

#[derive(Default)]
struct Outcome {
    /// For each connection, the seconds that its answers took.
    waits: Vec<Vec<f64>>,
    refused: Vec<usize>,
    /// The share of the origin's time that was used.
    used: f64,
    mean_limit: f64,
}

/// The origin's workers take fetches in turn. With a seed, their times are exponential.
fn play(workers: usize, connections: &[Connection], seed: Option<u64>) -> Outcome {
    let mut admission = Admission::new(NonZeroU32::new(64).unwrap(), Limit::Auto, Duration::from_secs(5));
    let (groups, mut random) = (UrlGroups::of("http://a/page"), seed.map(Rng::with_seed));
    let mut events: BinaryHeap<_> = connections.iter().zip(0..).map(|(it, at)| Reverse((it.begins, at))).collect();
    let (mut asked, mut grants) = (vec![Duration::ZERO; connections.len()], vec![None::<Grant>; connections.len()]);
    let mut outcome = Outcome { waits: vec![Vec::new(); connections.len()], ..Outcome::default() };
    let (mut backlog, mut idle, mut limits) = (VecDeque::new(), workers, Vec::new());
    while let Some(Reverse((now, at))) = events.pop().filter(|next| next.0.0 < END) {
        if let Some(grant) = grants[at].take() {
            admission.ended(grant, Ending::Answered, now);
            idle += 1;
            events.push(Reverse((now + connections[at].pause, at)));
            if now > SCORED_FROM {
                outcome.waits[at].push((now - asked[at]).as_secs_f64());
                limits.push(admission.limit().unwrap_or(connections.len()));
            }
        } else {
            (asked[at], grants[at]) = (now, admission.try_start(groups, WORK, now));
            match grants[at] {
                Some(_) => backlog.push_back(at),
                None => drop(admission.enqueue(Queued(at, connections[at].sender), groups, now)),
            }
        }
        while let Some((Queued(at, _), grant)) = admission.next(now) {
            grants[at] = grant;
            if grant.is_some() {
                backlog.push_back(at);
            } else {
                outcome.refused.push(at);
                events.push(Reverse((now + RETRY_AFTER, at)));
            }
        }
        while let Some(at) = backlog.pop_front_if(|_| idle > 0) {
            idle -= 1;
            let spread = random.as_mut().map_or(1.0, |random| -(1.0 - random.f64()).ln());
            events.push(Reverse((now + WORK.mul_f64(spread), at)));
        }
    }
    outcome.used = limits.len() as f64 * WORK.div_duration_f64(END - SCORED_FROM) / workers as f64;
    outcome.mean_limit = limits.iter().sum::<usize>() as f64 / limits.len() as f64;
    outcome
}

fn mean(waits: &[f64]) -> f64 {
    waits.iter().sum::<f64>() / waits.len() as f64
}

#[test]
fn a_visitor_hardly_waits_beside_a_crawler_of_any_shape_and_the_origin_stays_busy() {
    for (connections, crawler_at, visitor_at) in [
        (60, "192.0.2.66", "192.0.2.7"),
        (60, "192.0.2.7", "192.0.2.7"),
        (60, "192.0.2.{}", "192.0.3.7"),
        (60, "198.18.{}.1", "192.0.2.7"),
        (60, "2001:db8:0:1::{}", "2001:db8:0:2::1"),
        (60, "2001:db8:1:{}::1", "2001:db8:2::1"),
        (250, "192.0.2.{}", "192.0.3.7"),
        (400, "192.0.2.66", "192.0.2.7"),
    ] {
        for begins in [0, 5] {
            let all =
                [vec![visitor(visitor_at, "browser")], crawler(connections, crawler_at, begins..begins + 5)].concat();
            let Outcome { waits, refused, used, .. } = play(3, &all, None);
            let wait = mean(&waits[0]);
            assert!(wait < 0.3 && used > 0.97, "{connections} at {crawler_at} from {begins} s: {wait:.2} s, {used:.2}");
            assert!(connections > 60 || refused.is_empty(), "one that fits in the window is not refused");
        }
    }
}

#[test]
fn two_crawlers_get_like_shares_however_many_connections_each_has() {
    let all = [crawler(6, "192.0.2.1", 0..0), crawler(24, "198.51.100.{}", 0..0)].concat();
    let answers: Vec<_> = play(3, &all, None).waits.iter().map(Vec::len).collect();
    let share = answers[..6].iter().sum::<usize>() as f64 / answers.iter().sum::<usize>() as f64;
    assert!((0.38..0.62).contains(&share), "{share}");
}

#[test]
fn a_crowd_at_one_address_is_not_refused_while_it_keeps_nobody_else_out() {
    let all = [vec![visitor("192.0.2.7", "rare browser")], crawler(80, "192.0.2.7", 5..10)].concat();
    assert!(play(3, &all, None).refused.is_empty());
}

#[test]
fn a_limit_that_is_begun_in_overload_settles_near_the_number_of_workers() {
    for (workers, connections, ramp) in [(3, 20, 0), (3, 60, 0), (3, 60, 6), (8, 200, 3), (30, 300, 0)] {
        for seed in [None, Some(0), Some(1)] {
            let Outcome { mean_limit, used, .. } = play(workers, &crawler(connections, "192.0.2.1", 0..ramp), seed);
            // The mean takes in the probes, which are half as high again.
            let is_near = mean_limit < 2.6 * workers as f64 + 2.0;
            assert!(is_near && used > 0.9, "{workers} of {connections}, {seed:?}: {mean_limit:.1}, {used:.2}");
        }
    }
}
