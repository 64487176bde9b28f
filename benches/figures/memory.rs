//! Resident memory against the budget, and what objects and connections cost.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit, setrlimit};

use crate::load::{MIB, Requests, compare_at_once, request_each, wrk};
use crate::programs::{Program, mixed_sizes};

const BUDGET: u32 = 256;
/// What the store charges for each object beyond its key, head and body.
const CHARGED_OVERHEAD: u64 = 400;
const CHURN: Duration = Duration::from_secs(600);

fn tenure(origin: &Program, megabytes: u32) -> Program {
    Program::tenure("0,1", &format!("--origin {} --memory {megabytes}MiB", origin.endpoint.url("")))
}

fn report(case: &str, proxy: &Program) {
    let limit = 1.1 * f64::from(BUDGET) + 32.0;
    println!("{case}: peak resident {:.0} MiB, against a limit of {limit:.0}", proxy.memory("VmHWM") / MIB);
}

pub fn measure() {
    let origin = Program::origin();
    idle_connections(&origin);
    stalled_readers(&origin);
    let proxy = tenure(&origin, BUDGET);
    request_each(&proxy.endpoint, 0..1_000_000, |number| format!("/tiny?{number}"));
    report("a million tiny objects", &proxy);
}

pub fn measure_churn() {
    let origin = Program::origin();
    let (proxy, started) = (tenure(&origin, BUDGET), Instant::now());
    while started.elapsed() < CHURN {
        fetch_a_budget(&proxy, 16..4 << 20);
    }
    report("ten minutes of mixed sizes", &proxy);
}

/// The hardest case for an allocator: what is left of one mix is scattered over the memory that it took.
pub fn measure_shifts() {
    let origin = Program::origin();
    let proxy = tenure(&origin, BUDGET);
    for sizes in [8 << 10..128 << 10, 512..8 << 10, 64 << 10..512 << 10, 16..2 << 10, 256 << 10..4 << 20] {
        fetch_a_budget(&proxy, sizes);
    }
    report("each budget's worth from a different range of sizes", &proxy);
}

/// New objects, with sizes spread evenly over each doubling, whose bodies and heads add up to the budget.
fn fetch_a_budget(proxy: &Program, range: Range<u64>) {
    let sizes: Vec<_> = mixed_sizes().filter(|size| range.contains(size)).collect();
    let mean = sizes.iter().sum::<u64>() / sizes.len() as u64 + CHARGED_OVERHEAD;
    let (count, round) = ((u64::from(BUDGET) << 20) / mean, fastrand::u64(..));
    request_each(&proxy.endpoint, 0..count as usize, |number| {
        format!("/{}?{round}-{number}", sizes[fastrand::usize(..sizes.len())])
    });
}

pub fn measure_many_objects() {
    let origin = Program::origin();
    let [mut few, mut many] =
        [(); 2].map(|()| Program::tenure("0", &format!("--origin {} --memory 2GiB", origin.endpoint.url(""))));
    (few.name, many.name) = ("100,000 objects", "a million");
    let count = |proxy: &Program| if proxy.name == few.name { 100_000 } else { 1_000_000 };
    for proxy in [&few, &many] {
        request_each(&proxy.endpoint, 0..count(proxy), |number| format!("/tiny?{number}"));
    }
    let own = many.endpoint.metric("store_bytes{tier=\"memory\"}") / 1e6 - CHARGED_OVERHEAD as f64;
    println!("overhead for each object: {:.0} bytes", (many.memory("VmRSS") - few.memory("VmRSS")) / 900_000.0 - own);
    compare_at_once("hits", &[&few, &many], |proxy| wrk(proxy, Requests::Among("/tiny", count(proxy))));
}

fn idle_connections(origin: &Program) {
    const COUNT: usize = 10_000;
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, rustix::process::Rlimit { current: limit.maximum, ..limit }).unwrap();
    let proxy = tenure(origin, BUDGET);
    proxy.endpoint.get("/1k");
    let before = proxy.memory("VmRSS");
    let report = |when: &str| {
        std::thread::sleep(Duration::from_secs(2));
        println!("an idle connection, {when}: {:.1} KiB", (proxy.memory("VmRSS") - before) / COUNT as f64 / 1024.0);
    };
    let mut clients: Vec<_> = (0..COUNT).map(|_| proxy.endpoint.connect()).collect();
    assert!(clients.iter_mut().all(|client| client.send("GET /1k", "").read().is_hit()));
    report("after a hit");
    for client in &mut clients {
        client.send("GET /1k", &format!("x-long: {}", "x".repeat(60_000))).read();
    }
    report("after a long request");
}

fn stalled_readers(origin: &Program) {
    let proxy = tenure(origin, BUDGET);
    let mut clients: Vec<_> = (0..100).map(|number| proxy.endpoint.send(&format!("GET /24m?{number}"), "")).collect();
    clients.iter_mut().for_each(|client| drop(client.head()));
    std::thread::sleep(Duration::from_secs(3));
    report("100 stalled readers of 24 MiB each", &proxy);
}
