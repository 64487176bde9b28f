//! Puts load on a proxy.

use std::process::Command;
use std::thread;

use tempfile::NamedTempFile;

use crate::kit::{BROWSER, Endpoint, run};
use crate::programs::Program;
use crate::quantile;

pub const MIB: f64 = (1 << 20) as f64;

const ROUNDS: usize = 11;

/// What wrk asks for.
#[derive(Clone, Copy)]
pub enum Requests<'a> {
    Same(&'a str),
    /// The same, with the fields that a browser sends.
    FromBrowser(&'a str),
    /// The path, with `?` and a random number below the one given.
    Among(&'a str, usize),
    /// The path, with a query that is new each time.
    Unique(&'a str),
    /// As `Among`, pipelined, so that making the load takes little of a core.
    Pipelined(&'a str, usize),
}

#[derive(Clone, Copy)]
pub struct Rate {
    pub per_cpu_second: f64,
    pub per_second: f64,
}

impl std::fmt::Display for Rate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.0}/cpu-s ({:.0}/s)", self.per_cpu_second, self.per_second)
    }
}

pub fn on_core_1(line: &str) -> String {
    run(Command::new("taskset").args(["-c", "1"]).args(line.split_whitespace()))
}

/// The number just before `words`.
pub fn number_before(text: &str, words: &str) -> f64 {
    text.split_once(words)
        .unwrap_or_else(|| panic!("no {words:?} in {text}"))
        .0
        .split_whitespace()
        .last()
        .unwrap()
        .parse()
        .unwrap()
}

/// `work` returns how many requests it made.
pub fn rate(proxy: &Program, work: impl FnOnce() -> f64) -> Rate {
    let (cpu, started) = (proxy.cpu_seconds(), std::time::Instant::now());
    let requests = work();
    Rate {
        per_cpu_second: requests / (proxy.cpu_seconds() - cpu),
        per_second: requests / started.elapsed().as_secs_f64(),
    }
}

/// A second of wrk on 64 connections.
pub fn wrk(proxy: &Program, requests: Requests<'_>) -> Rate {
    let ask = |target: String| format!("n = 0; function request() n = n + 1; return wrk.format('GET', {target}) end");
    let (path, lua) = match requests {
        Requests::Same(path) => (path, String::new()),
        Requests::FromBrowser(path) => {
            let fields = BROWSER.lines().filter_map(|line| line.split_once(": "));
            (path, fields.map(|(name, value)| format!("wrk.headers['{name}'] = '{value}'\n")).collect())
        }
        Requests::Among(path, count) => (path, ask(format!("'{path}?' .. math.random(0, {})", count - 1))),
        Requests::Unique(path) => (path, ask(format!("'{path}?{}-' .. n", fastrand::u32(..)))),
        Requests::Pipelined(path, count) => {
            let one = format!("wrk.format('GET', '{path}?' .. math.random(0, {}))", count - 1);
            let batches =
                format!("b = {{}}; for i = 1, 500 do b[i] = ''; for _ = 1, 32 do b[i] = b[i] .. {one} end end");
            (path, format!("function init() {batches} end; function request() return b[math.random(500)] end"))
        }
    };
    let script = NamedTempFile::new().unwrap();
    std::fs::write(&script, format!("wrk.headers.Host = 'site.test'; math.randomseed({}); {lua}", fastrand::u16(..)))
        .unwrap();
    (0..3).for_each(|_| drop(proxy.endpoint.get(path)));
    rate(proxy, || {
        let report =
            on_core_1(&format!("wrk -t1 -c64 -d1s -s {} {}", script.path().display(), proxy.endpoint.url(path)));
        assert!(!report.contains("Non-2xx"), "{}: {report}", proxy.name);
        number_before(&report, "requests in")
    })
}

/// Each proxy's median over rounds in which they take turns, so that a noisy moment is shared.
pub fn side_by_side(proxies: &[&Program], measure: impl Fn(&Program) -> Rate) -> Vec<Rate> {
    let rounds: Vec<Vec<_>> = (0..ROUNDS).map(|_| proxies.iter().map(|proxy| measure(proxy)).collect()).collect();
    let median = |at: usize, pick: fn(&Rate) -> f64| {
        quantile(&rounds.iter().map(|round| pick(&round[at])).collect::<Vec<_>>(), 0.5)
    };
    (0..proxies.len())
        .map(|at| Rate {
            per_cpu_second: median(at, |rate| rate.per_cpu_second),
            per_second: median(at, |rate| rate.per_second),
        })
        .collect()
}

/// The same under load at the same moment, which shows smaller differences. Only the CPU figures mean anything.
pub fn compare_at_once(case: &str, proxies: &[&Program], measure: impl Fn(&Program) -> Rate + Sync) {
    let round = || {
        thread::scope(|scope| {
            let runs: Vec<_> = proxies.iter().map(|proxy| scope.spawn(|| measure(proxy).per_cpu_second)).collect();
            runs.into_iter().map(|run| run.join().unwrap()).collect::<Vec<_>>()
        })
    };
    let rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    for (at, proxy) in proxies.iter().enumerate().skip(1) {
        let ratios: Vec<_> = rounds.iter().map(|rates| rates[at] / rates[0]).collect();
        let [low, median, high] = [0.25, 0.5, 0.75].map(|share| quantile(&ratios, share));
        println!(
            "{case}, {}: {median:.3} times the requests per CPU-second (quartiles {low:.3} to {high:.3})",
            proxy.name
        );
    }
}

pub fn compare(case: &str, proxies: &[&Program], measure: impl Fn(&Program) -> Rate) {
    let results =
        proxies.iter().zip(side_by_side(proxies, measure)).map(|(proxy, rate)| format!("{} {rate}", proxy.name));
    println!("{case}: {}", results.collect::<Vec<_>>().join(", "));
}

/// Asks for each target once, on pipelined connections, and returns how many were hits.
pub fn request_each(
    proxy: &Endpoint,
    numbers: std::ops::Range<usize>,
    target: impl Fn(usize) -> String + Sync,
) -> usize {
    const CONNECTIONS: usize = 32;
    let converse = |first: usize| {
        let (mut client, mine) =
            (proxy.connect(), numbers.clone().skip(first).step_by(CONNECTIONS).collect::<Vec<_>>());
        let hits = mine.chunks(32).map(|batch| {
            client.write(
                batch
                    .iter()
                    .map(|&number| format!("GET {} HTTP/1.1\r\nhost: site.test\r\n\r\n", target(number)))
                    .collect::<String>(),
            );
            batch
                .iter()
                .map(|_| client.read())
                .inspect(|answer| assert_eq!(answer.status, 200))
                .filter(|answer| answer.is_hit())
                .count()
        });
        hits.sum::<usize>()
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..CONNECTIONS).map(|first| scope.spawn(move || converse(first))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    })
}
