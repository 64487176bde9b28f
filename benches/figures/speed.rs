//! Tenure beside nginx, Varnish, Traffic Server and Squid, each on one core.

use std::io::{self, Read};
use std::time::Instant;

use tempfile::NamedTempFile;

use crate::kit::{Authority, Endpoint};
use crate::load::{MIB, Requests, compare, compare_at_once, number_before, on_core_1, rate, request_each, wrk};
use crate::programs::{Program, free_address};
use crate::quantile;

const CONNECTIONS: u32 = 16;

fn tenure(origin: &Program, flags: &str) -> Program {
    Program::tenure("0", &format!("--origin {} {flags}", origin.endpoint.url("")))
}

pub fn measure() {
    let origin = Program::origin();
    let all = [
        tenure(&origin, ""),
        Program::nginx(&origin, 256, ""),
        Program::varnish(&origin),
        Program::traffic_server(&origin),
    ];
    let all = all.each_ref();
    for (case, path) in [("hit-1k", "/1k"), ("hit-64k", "/64k"), ("hit-1m", "/1m"), ("pass-1k", "/pass/1k")] {
        compare(case, &all, |proxy| wrk(proxy, Requests::Same(path)));
    }
    for (case, path) in [("hit-1k from a browser", "/1k"), ("pass-1k from a browser", "/pass/1k")] {
        compare(case, &all, |proxy| wrk(proxy, Requests::FromBrowser(path)));
    }
    let half_load =
        all.map(|proxy| wrk(proxy, Requests::Same("/1k")).per_second).into_iter().fold(f64::MAX, f64::min) / 2.0;
    for proxy in all {
        let tails = [(); 3].map(|()| tail_latency(proxy, half_load));
        println!("{}: p99 {:.2} ms at {half_load:.0} hits a second", proxy.name, quantile(&tails, 0.5));
    }
    // So that every miss of ours evicts.
    request_each(&all[0].endpoint, 0..200_000, |number| format!("/1k?{number}"));
    assert!(all[0].endpoint.metric("evictions_total") > 0.0);
    compare("miss-1k", &all, |proxy| wrk(proxy, Requests::Unique("/1k")));
}

pub fn measure_floor() {
    let origin = Program::origin();
    let all = [tenure(&origin, ""), Program::floor(&origin), Program::nginx(&origin, 256, "")];
    for (case, path) in [("hit-1k", "/1k"), ("pass-1k", "/pass/1k")] {
        compare(case, &all.each_ref(), |proxy| wrk(proxy, Requests::Same(path)));
    }
}

/// Threads that waited for each other, or fought over a lock, would spend more on each hit than one alone.
pub fn measure_threads() {
    let origin = Program::origin();
    let (mut one, mut two) =
        (tenure(&origin, ""), Program::tenure("0,1", &format!("--origin {}", origin.endpoint.url(""))));
    (one.name, two.name) = ("one thread", "two threads");
    for (case, keys) in [("hits on one key", 1), ("hits on 10,000 keys", 10_000)] {
        [&one, &two]
            .iter()
            .for_each(|proxy| _ = request_each(&proxy.endpoint, 0..keys, |number| format!("/tiny?{number}")));
        compare(case, &[&one, &two], |proxy| wrk(proxy, Requests::Pipelined("/tiny", keys)));
    }
}

/// In milliseconds.
fn tail_latency(proxy: &Program, per_second: f64) -> f64 {
    let log = NamedTempFile::new().unwrap();
    let (each, path) = (per_second / f64::from(CONNECTIONS), log.path().display());
    on_core_1(&format!(
        "h2load --h1 -c{CONNECTIONS} -D2 --rps {each:.0} --log-file {path} {}",
        proxy.endpoint.url("/1k")
    ));
    let lines = std::fs::read_to_string(&log).unwrap();
    let micros: Vec<f64> = lines.lines().map(|line| line.split('\t').nth(2).unwrap().parse().unwrap()).collect();
    quantile(&micros, 0.99) / 1000.0
}

pub fn measure_features() {
    let origin = Program::origin();
    let log = NamedTempFile::new().unwrap();
    let (mut logging, mut plain) =
        (tenure(&origin, &format!("--access-log {}", log.path().display())), tenure(&origin, "--estimates false"));
    (logging.name, plain.name) = ("with the access log", "without estimates");
    compare_at_once("hit-1k", &[&tenure(&origin, ""), &logging, &plain], |proxy| {
        wrk(proxy, Requests::Among("/1k", 1000))
    });
    encrypted(&origin);
    for proxy in [Program::tenure("0", ""), Program::squid()] {
        let speeds = [(); 3].map(|()| tunnel(&proxy.endpoint, &origin.endpoint));
        println!("tunnel: {} {:.0} MiB/s", proxy.name, quantile(&speeds, 0.5));
    }
}

fn encrypted(origin: &Program) {
    let (authority, ours, theirs) = (Authority::new(), free_address(), free_address());
    let (certificate, key) = authority.issue("127.0.0.1");
    let tenure = tenure(origin, &format!("--tls-listen {ours} --tls-cert {certificate} --tls-key {key}"));
    let listener = format!(
        "listen {theirs} ssl http2; ssl_protocols TLSv1.3; ssl_certificate {certificate}; ssl_certificate_key {key};"
    );
    let nginx = Program::nginx(origin, 256, &listener);
    for (protocol, options) in [("TLS", "--h1 -c64"), ("HTTP/2", "-c8 -m8")] {
        for (case, path) in [("hit-1k", "/1k"), ("pass-1k", "/pass/1k")] {
            compare(&format!("{case} over {protocol}"), &[&tenure, &nginx], |proxy| {
                let address = if proxy.name == tenure.name { ours } else { theirs };
                let line = format!("h2load {options} -D1 https://{address}{path}");
                rate(proxy, || number_before(&on_core_1(&line), "succeeded"))
            });
        }
    }
}

/// In MiB a second.
fn tunnel(proxy: &Endpoint, origin: &Endpoint) -> f64 {
    const LENGTH: u64 = 1 << 30;
    let mut client = proxy.send(&format!("CONNECT {}", origin.address), "");
    assert_eq!(client.head().word(1), "200");
    client.send("GET /2g", "").head();
    let started = Instant::now();
    assert_eq!(io::copy(&mut (&mut client.0).take(LENGTH), &mut io::sink()).unwrap(), LENGTH);
    LENGTH as f64 / MIB / started.elapsed().as_secs_f64()
}
