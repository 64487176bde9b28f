//! Waiting times at a saturated origin, first come first served and reordered.
//!
//! Requests arrive on a fixed random schedule, whatever the proxy does. None can be stored, so the
//! order alone makes the difference.

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::kit::{Origin, Process};
use crate::quantile;

const SLOTS: usize = 4;
const REQUESTS: usize = 3000;

/// Pareto with shape 1.1, from 5 ms to 1 s.
fn fetch_millis(page: u64) -> f64 {
    (5.0 / (1.0 - Rng::with_seed(page).f64()).powf(1.0 / 1.1)).min(1000.0)
}

pub fn measure() {
    let origin = Origin::scripted(|exchange| {
        let page = exchange.target().rsplit('/').next().unwrap().parse().unwrap();
        thread::sleep(Duration::from_secs_f64(fetch_millis(page) / 1000.0));
        exchange.reply(200, "cache-control: no-store", "page");
    });
    for (scenario, pages, load) in [
        ("300 URLs that recur", 300, 0.9),
        ("300 URLs that recur", 300, 1.05),
        ("URLs that never recur", u64::MAX, 0.9),
    ] {
        let mut random = Rng::with_seed(1);
        let pages: Vec<_> = (0..REQUESTS).map(|_| random.u64(..pages)).collect();
        // At a load of 1, work arrives exactly as fast as the slots can do it.
        let mean_gap = pages.iter().map(|&page| fetch_millis(page)).sum::<f64>() / (REQUESTS * SLOTS) as f64 / 1000.0;
        let gaps: Vec<_> =
            pages.iter().map(|_| Duration::from_secs_f64(-mean_gap / load * (1.0 - random.f64()).ln())).collect();
        for window in ["1", "64"] {
            let proxy = Process::serve(&[
                "--origin",
                &origin.url(""),
                "--origin-connections",
                &SLOTS.to_string(),
                "--window",
                window,
            ]);
            let waits = play(&proxy, &pages, &gaps);
            let mean = waits.iter().sum::<f64>() / waits.len() as f64;
            println!(
                "{scenario}, load {load}, window {window}: mean wait {mean:.0} ms, p99 {:.0} ms",
                quantile(&waits, 0.99)
            );
        }
    }
}

/// Each request's time from when it was due to its answer, in milliseconds.
fn play(proxy: &Process, pages: &[u64], gaps: &[Duration]) -> Vec<f64> {
    let mut due = Instant::now();
    thread::scope(|scope| {
        let ask = |(&page, &gap)| {
            due += gap;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            scope.spawn(move || {
                assert_eq!(proxy.get(&format!("/page/{page}")).status, 200);
                due.elapsed().as_secs_f64() * 1000.0
            })
        };
        let clients: Vec<_> = pages.iter().zip(gaps).map(ask).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    })
}
