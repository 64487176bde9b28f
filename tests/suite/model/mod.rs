//! The model test: features in combination, judged from outside against what the origin would have said.
//!
//! A seed draws the [settings](setup), the origin's [resources](resource), and a [run] of [requests](ask), faults,
//! changes and steps of the clock. A *case* is one request whose answer is judged. Three things must hold:
//!
//! - Each answer is one that the origin would have given that client ([`oracle`]), at a time that the rules allow
//!   ([`freshness`]), and a stored copy is used where the docs say so ([`copies`]).
//! - The origin sees each write at most once ([`load`]).
//! - It sees no more than a stated multiple of what it would with no proxy ([`load`]).
//!
//! `MODEL_CASES=1000000` runs more cases, and `MODEL_SEED=7` starts from that seed, or alone replays it. A seed fixes
//! all that the test does, but not the order in which the proxy's threads run, so a race may need several tries.
//!
//! To add a feature, draw its setting in `setup`. If it needs something of the origin or of a client, add that to
//! `resource` and `reply`, or to `ask`, and a sequence that seldom comes by chance to `run::scenes`.
//! If it lets an older answer be served, say for how long in `freshness`.

mod ask;
mod client;
mod copies;
mod freshness;
mod history;
mod load;
mod oracle;
mod origin;
mod reply;
mod resource;
mod run;
mod setup;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use fastrand::Rng;

use self::history::Report;

/// Seeds run side by side, so that one's wait for a timer of the proxy's holds up no other.
const THREADS: usize = 3;

#[test]
fn every_client_gets_what_the_origin_would_have_given_it_whatever_the_features() {
    check(8000, None);
}

/// Runs at least that many cases, on two nodes if there is the address of a NATS server.
pub fn check(usual_cases: usize, nats: Option<&str>) {
    let variable = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().expect(name));
    let first = variable("MODEL_SEED");
    let wanted = variable("MODEL_CASES").or(first.and(Some(1))).map_or(usual_cases, |cases| cases as usize);
    let first = first.unwrap_or(0);
    let seeds = first..first + wanted.div_ceil(run::CASES) as u64;
    let (next, cases, hits) = (AtomicU64::new(first), AtomicUsize::new(0), AtomicUsize::new(0));
    let (reports, started) = (Mutex::new(Vec::new()), Instant::now());
    let work = || {
        for seed in std::iter::repeat_with(|| next.fetch_add(1, SeqCst)).take_while(|seed| seeds.contains(seed)) {
            let outcome = std::panic::catch_unwind(|| run::run(seed, nats));
            let outcome = outcome.unwrap_or_else(|_| panic!("replay with MODEL_SEED={seed}"));
            cases.fetch_add(outcome.cases, SeqCst);
            hits.fetch_add(outcome.hits, SeqCst);
            reports.lock().unwrap().extend(outcome.reports);
        }
    };
    std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(work))));
    let (cases, hits, reports) = (cases.into_inner(), hits.into_inner(), reports.into_inner().unwrap());
    println!("{cases} cases, {hits} of them hits, from seeds {seeds:?} in {:.1?}", started.elapsed());
    assert!(reports.is_empty(), "{}", summarise(reports));
    assert!(wanted < usual_cases || hits > cases / 20, "a cache that stores nothing would pass");
}

/// The shortest history for each rule that was broken, and then every seed that broke it.
fn summarise(mut reports: Vec<Report>) -> String {
    reports.sort_by_key(|report| report.seed);
    let mut by_rule = BTreeMap::<_, Vec<_>>::new();
    reports.iter().for_each(|report| by_rule.entry(report.rule).or_default().push(report));
    let (mut histories, mut seeds) = (String::new(), String::new());
    for (rule, reports) in by_rule {
        histories += &reports.iter().min_by_key(|report| report.text.len()).unwrap().text;
        seeds += &format!("{rule}: seeds {:?}\n", reports.iter().map(|report| report.seed).collect::<Vec<_>>());
    }
    histories + "\n" + &seeds
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn one_in(random: &mut Rng, count: u32) -> bool {
    random.u32(..count) == 0
}
