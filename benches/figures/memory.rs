//! Resident memory against the budget, and what objects and connections cost.

use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit, setrlimit};

use crate::load::{MIB, Requests, compare_at_once, request_each, wrk};
use crate::programs::Program;

const BUDGET: u32 = 256;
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
    let mixes = [["tiny", "1k", "8k"], ["1k", "64k", "300k"], ["tiny", "300k", "1m"], ["8k", "64k", "4m"]];
    for round in (0..).take_while(|_| started.elapsed() < CHURN) {
        let sizes = mixes[round / 4 % mixes.len()];
        request_each(&proxy.endpoint, 0..3000, |number| format!("/{}?{round}-{number}", sizes[number % 3]));
    }
    report("ten minutes of mixed sizes", &proxy);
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
    // The budget is charged for each key, head and body, and a fixed sum.
    let own = many.endpoint.metric("store_bytes{tier=\"memory\"}") / 1e6 - 544.0;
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
    let mut clients: Vec<_> = (0..COUNT).map(|_| proxy.endpoint.send("GET /1k", "")).collect();
    assert!(clients.iter_mut().all(|client| client.read().is_hit()));
    println!("an idle connection: {:.1} KiB", (proxy.memory("VmRSS") - before) / COUNT as f64 / 1024.0);
}

fn stalled_readers(origin: &Program) {
    let proxy = tenure(origin, BUDGET);
    let mut clients: Vec<_> = (0..100).map(|number| proxy.endpoint.send(&format!("GET /24m?{number}"), "")).collect();
    clients.iter_mut().for_each(|client| drop(client.head()));
    std::thread::sleep(Duration::from_secs(3));
    report("100 stalled readers of 24 MiB each", &proxy);
}
