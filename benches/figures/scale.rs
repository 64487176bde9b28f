//! What grows with the number of objects on disk, and what must not: hits, purges, the start and memory.
//!
//! `SCALE_OBJECTS=2000,20000` sets the sizes.

use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::disk::{ON_DISK, fill, tenure};
use crate::kit::Endpoint;
use crate::load::MIB;
use crate::programs::Program;
use crate::quantile;

const MEMORY: &str = "64MiB";
/// The first objects, which are asked for again and again. They have the tags that no purge names.
const HOT: usize = 100;
const PURGES: usize = 20;

/// Each has ten tags: one of its own, one that half of them have, and eight that all have.
fn target(number: usize) -> String {
    let half = if number < HOT { 0 } else { number % 2 };
    format!("/tiny?n={number}&tag=node{number},half{half},a,b,c,d,e,f,g,h")
}

pub fn measure() {
    let sizes = std::env::var("SCALE_OBJECTS").unwrap_or("100000,1000000".into());
    let origin = Program::origin();
    sizes.split(',').for_each(|size| measure_with(&origin, size.parse().expect("SCALE_OBJECTS lists numbers")));
}

fn measure_with(origin: &Program, objects: usize) {
    println!("{objects} objects on disk");
    let folder = TempDir::new().unwrap();
    let empty = tenure("0,1", origin, &folder, MEMORY);
    let baseline = empty.memory("VmRSS");
    fill(&empty, objects, target);
    println!("  resident once filled, with --memory {MEMORY}: {:.0} MiB", empty.memory("VmRSS") / MIB);
    drop(empty);
    // Or the journal's flush would also wait for all that has just been written.
    rustix::fs::sync();

    let started = Instant::now();
    let proxy = tenure("0,1", origin, &folder, MEMORY);
    assert!(proxy.endpoint.holds(&target(objects - 1)));
    println!("  first hit after a start: {:.0?}", started.elapsed());
    (0..HOT).for_each(|number| assert!(proxy.endpoint.holds(&target(number))));
    report_hits("during the scan", &proxy.endpoint, || wait_for(|| proxy.endpoint.stats()["disk_scanning"] == false));
    println!("  all indexed after {:.1?}", started.elapsed());
    report_hits("at rest", &proxy.endpoint, || std::thread::sleep(Duration::from_secs(3)));
    println!("  memory for each object: {:.0} bytes", (proxy.memory("VmRSS") - baseline) / objects as f64);

    let purge = |query: String| {
        let started = Instant::now();
        assert_eq!(proxy.endpoint.ask_admin(&format!("POST /purge?{query}")).status, 200);
        started.elapsed().as_secs_f64() * 1000.0
    };
    let is_swept = || proxy.endpoint.stats()["purges_under_way"]["disk"] == 0;
    for (name, query) in [("a tag of one object", "tag=node10"), ("a prefix of none", "prefix=/none/")] {
        let times: Vec<_> = (0..PURGES).map(|number| purge(format!("{query}{number}"))).collect();
        println!("  purge of {name}: median {:.1} ms, worst {:.1} ms", quantile(&times, 0.5), quantile(&times, 1.0));
        wait_for(is_swept);
    }
    report_hits("during that sweep", &proxy.endpoint, || {
        let (started, took) = (Instant::now(), purge("tag=half1".into()));
        wait_for(is_swept);
        println!("  purge of half: {took:.1} ms, and swept after {:.1?}", started.elapsed());
    });
    assert!(!proxy.endpoint.holds(&target(HOT + 1)) && proxy.endpoint.metric(ON_DISK) <= (objects / 2 + HOT) as f64);
}

/// Unlike the kit's, it has no time limit.
fn wait_for(is_done: impl Fn() -> bool) {
    while !is_done() {
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Times one client's hits in memory, one after another, while `work` lasts.
fn report_hits(when: &str, proxy: &Endpoint, work: impl FnOnce() + Send) {
    let times = std::thread::scope(|scope| {
        let (working, mut client, mut times) = (scope.spawn(work), proxy.connect(), Vec::new());
        while times.is_empty() || !working.is_finished() {
            let (request, started) = (format!("GET {}", target(times.len() % HOT)), Instant::now());
            assert!(client.send(&request, "").read().is_hit());
            times.push(started.elapsed().as_secs_f64() * 1000.0);
        }
        times
    });
    let [median, p99, worst] = [0.5, 0.99, 1.0].map(|share| quantile(&times, share));
    println!("  {} hits {when}: median {median:.2} ms, p99 {p99:.2} ms, worst {worst:.1} ms", times.len());
}
