//! Lifetimes while the machine's clock is set back and forward.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::kit::*;

const HOUR: i64 = 3600;

/// `/SECONDS/…` has that lifetime. The origin's clock is ahead by what this returns.
fn dating_origin() -> (Origin, Arc<AtomicI64>) {
    let ahead = Arc::<AtomicI64>::default();
    let own = ahead.clone();
    let origin = Origin::scripted(move |exchange| {
        let date = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(own.load(SeqCst) as u64));
        let fields = format!("date: {date}\ncache-control: max-age={}", exchange.target().split('/').nth(1).unwrap());
        exchange.reply(200, &fields, "page");
    });
    (origin, ahead)
}

fn start(origin: &Origin, clock: &TimeOfDay, disk: &TempDir) -> Process {
    let mut serve = Process::command(&["--origin", &origin.url(""), "--refresh-ahead", "false", "--disk"]);
    let proxy = Process::start(clock.give_to(serve.arg(disk.path()).stdout(Stdio::null())));
    proxy.await_scan();
    proxy
}

fn set_and_await_notice(clock: &TimeOfDay, seconds_ahead: i64, disk: &TempDir) {
    clock.set(seconds_ahead);
    eventually("the step to be noted", || {
        let note: serde_json::Value =
            serde_json::from_slice(&std::fs::read(disk.path().join("tenure.clock")).ok()?).ok()?;
        ((note["steady"]["clock_ahead"].as_i64()? - 1000 * seconds_ahead).abs() < 1000).then_some(())
    });
}

fn stop(mut proxy: Process) {
    proxy.signal(Signal::TERM);
    assert!(proxy.await_exit().success());
}

#[test]
fn a_clock_set_back_prolongs_no_lifetime_even_over_a_restart() {
    let ((origin, _), clock, disk) = (dating_origin(), TimeOfDay::new(), TempDir::new().unwrap());
    let proxy = start(&origin, &clock, &disk);
    ["/2/a", "/600/a"].into_iter().for_each(|target| drop(proxy.get(target)));
    set_and_await_notice(&clock, -HOUR, &disk);
    eventually("the lifetime to end", || (!proxy.holds("/2/a")).then_some(()));
    proxy.get("/2/b");
    stop(proxy);

    clock.set(-2 * HOUR);
    let proxy = start(&origin, &clock, &disk);
    eventually("the lifetime on disk to end", || (!proxy.holds("/2/b")).then_some(()));
    assert!(proxy.holds("/600/a") && !proxy.holds("/2/a"));
}

#[test]
fn a_clock_set_forward_ends_no_lifetime_unless_the_origins_has_moved_too() {
    let ((origin, origins_clock), clock, disk) = (dating_origin(), TimeOfDay::new(), TempDir::new().unwrap());
    let proxy = start(&origin, &clock, &disk);
    proxy.get("/600/before");
    set_and_await_notice(&clock, HOUR, &disk);
    proxy.get("/600/after");
    assert!(proxy.holds("/600/before") && proxy.holds("/600/after"));
    stop(proxy);
    let proxy = start(&origin, &clock, &disk);
    assert!(proxy.holds("/600/before") && proxy.holds("/600/after"));

    // So it was no mistake: the machine had been paused.
    origins_clock.store(HOUR, SeqCst);
    proxy.get("/600/latest");
    assert!(proxy.holds("/600/latest") && !proxy.holds("/600/before"));
}
