//! The disk tier: large objects, and hits.

use std::io::{self, Read};
use std::time::Instant;

use tempfile::TempDir;

use crate::load::{MIB, Requests, compare, request_each, wrk};
use crate::programs::Program;

pub const ON_DISK: &str = "store_objects{tier=\"disk\"}";

pub fn tenure(cores: &str, origin: &Program, folder: &TempDir, memory: &str) -> Program {
    Program::tenure(
        cores,
        &format!("--origin {} --memory {memory} --disk {}", origin.endpoint.url(""), folder.path().display()),
    )
}

/// Returns once all are on disk.
pub fn fill(proxy: &Program, count: usize, target: impl Fn(usize) -> String + Sync + Copy) {
    proxy.endpoint.await_scan();
    for first in (0..count).step_by(5000) {
        let end = count.min(first + 5000);
        request_each(&proxy.endpoint, first..end, target);
        proxy.endpoint.await_metric(ON_DISK, end as f64);
    }
}

pub fn measure() {
    let origin = Program::origin();
    hits(&origin);
    large_object(&origin);
}

fn large_object(origin: &Program) {
    let folder = TempDir::new().unwrap();
    let proxy = tenure("0,1", origin, &folder, "64MiB");
    for _ in 0..2 {
        let (started, mut client) = (Instant::now(), proxy.endpoint.send("GET /2g", ""));
        let status = client.head().field("cache-status");
        assert_eq!(io::copy(&mut (&mut client.0).take(2 << 30), &mut io::sink()).unwrap(), 2 << 30);
        println!("2 GiB ({status}): {:.1?}, peak resident {:.0} MiB", started.elapsed(), proxy.memory("VmHWM") / MIB);
    }
}

fn hits(origin: &Program) {
    const OBJECTS: usize = 4000;
    let (folder, target) = (TempDir::new().unwrap(), |number| format!("/64k?{number}"));
    // Memory holds about one in 200 of them.
    let (ours, nginx) = (tenure("0", origin, &folder, "1MiB"), Program::nginx(origin, 1024, ""));
    ours.endpoint.await_scan();
    // One at a time, so that none is skipped for want of memory to queue it in.
    for number in 0..OBJECTS {
        ours.endpoint.get(&target(number));
        ours.endpoint.await_metric(ON_DISK, number as f64 + 1.0);
    }
    request_each(&nginx.endpoint, 0..OBJECTS, target);
    compare("64 KiB hits from disk", &[&ours, &nginx], |proxy| wrk(proxy, Requests::Among("/64k", OBJECTS)));
    assert!(ours.endpoint.metric("origin_requests_total") < OBJECTS as f64 + 10.0);
}
