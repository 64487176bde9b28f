//! A disk that stops answering, or is slow enough that its scan and its sweeps can be watched.

use std::process::Stdio;

use rustix::process::Signal;

use crate::kit::*;
use crate::store::disk::object_files;
use crate::store::sweeps::{LASTING, ON_DISK, stock};

/// It answers a write with a 204, and anything else with its target, or with 2 MB under `/large`.
fn site() -> Origin {
    Origin::scripted(|exchange| {
        let target = exchange.target().to_owned();
        let body = if target.starts_with("/large") { pattern(2_000_000) } else { target.clone().into() };
        match exchange.field("x-write").is_empty() {
            true => drop(exchange.reply(200, &format!("{LASTING}\nsurrogate-key: all tag{target}"), body)),
            false => drop(exchange.reply(204, "", "")),
        }
    })
}

fn serve(origin: &Origin, disk: &StallingDisk) -> Process {
    let mut command = Process::command(&["--origin", &origin.url(""), "--memory", "8MiB"]);
    Process::start(disk.under(&mut command).stdout(Stdio::null()))
}

fn stocked(origin: &Origin, disk: &StallingDisk, count: usize) -> Process {
    let proxy = serve(origin, disk);
    proxy.await_scan();
    stock(&proxy, count);
    proxy
}

fn write_to(proxy: &Endpoint, target: &str) {
    assert_eq!(proxy.send(&format!("PUT {target}"), "x-write: 1").answer().status, 204);
}

fn held(proxy: &Endpoint) -> [bool; 4] {
    [0, 1, 2, 3].map(|number| proxy.holds(&format!("/{number}")))
}

#[test]
fn a_stalled_disk_is_noticed_once_and_left_out_until_it_answers() {
    let (origin, disk) = (site(), StallingDisk::new());
    let proxy = stocked(&origin, &disk, 1);
    disk.stall();
    assert!(proxy.get("/large1").body == pattern(2_000_000));
    proxy.await_message("does not answer");
    let later = proxy.get("/large2");
    assert!(later.cache() == "fwd=uri-miss; detail=disk" && later.body == pattern(2_000_000));
    assert_eq!([proxy.get("/small").text(), proxy.get("/0").text()], ["/small", "/0"]);
    assert_eq!([proxy.metric("disk_errors_total"), proxy.metric("disk_skipped_writes_total")], [1.0, 1.0]);
    assert_eq!(proxy.stats()["disk_stalled"], true);

    disk.recover();
    proxy.await_message("answers again");
    proxy.get("/large3");
    assert!(proxy.get("/large3").is_hit());
    eventually("the unfinished file to go", || (object_files(&disk.folder).len() == 2).then_some(()));
}

#[test]
fn no_purge_or_invalidation_during_a_stall_is_lost_whether_it_ends_in_recovery_or_a_crash() {
    let (origin, disk) = (site(), StallingDisk::new());
    for crashes in [false, true] {
        let mut proxy = stocked(&origin, &disk, 4);
        disk.stall();
        write_to(&proxy, "/0");
        proxy.await_message("does not answer");
        (0..200).for_each(|number| write_to(&proxy, &format!("/never-stored/{number}")));
        assert_eq!(proxy.stats()["purges_under_way"]["disk"], 0);
        for query in ["url=http://site.test/1", "tag=tag/2"] {
            assert_eq!(proxy.ask_admin(&format!("POST /purge?{query}")).status, 200);
        }
        if crashes {
            let journal = || std::fs::read_to_string(disk.folder.path().join("tenure.purges")).unwrap();
            eventually("the invalidation to be recorded", || journal().contains("site.test/0").then_some(()));
        } else {
            disk.recover();
            proxy.await_message("answers again");
            assert_eq!(held(&proxy), [false, false, false, true]);
            proxy.await_metric(ON_DISK, 1);
        }
        proxy.signal(Signal::KILL);
        proxy.await_exit();
        disk.recover();
        let proxy = serve(&origin, &disk);
        assert_eq!(held(&proxy), [false, false, false, true]);
        proxy.ask_admin("POST /purge?all");
    }
}

#[test]
fn a_purge_that_cannot_be_recorded_says_so_and_holds_all_the_same() {
    let (origin, disk) = (site(), StallingDisk::new());
    let proxy = stocked(&origin, &disk, 4);
    disk.stall();
    disk.stall_journal();
    let answer = proxy.ask_admin("POST /purge?tag=tag/1");
    assert!(answer.status == 500 && answer.text().contains("does not answer"), "{}", answer.text());
    disk.recover();
    proxy.await_message("answers again");
    assert_eq!(held(&proxy), [true, false, true, true]);
}

#[test]
fn a_large_miss_is_stored_during_a_scan_and_a_sweep_and_an_earlier_runs_purge_spares_it() {
    let (origin, disk) = (site(), StallingDisk::new());
    let proxy = stocked(&origin, &disk, 1100);
    disk.slow_down();
    assert!(proxy.ask_admin("POST /purge?tag=all").text().contains("\"sweeping\": true"));
    proxy.get("/large1");
    assert!(proxy.holds("/large1") && proxy.stats()["purges_under_way"]["disk"] == 1);
    drop(proxy);

    let proxy = serve(&origin, &disk);
    proxy.get("/large2");
    assert!(proxy.holds("/large2") && held(&proxy) == [false; 4] && proxy.stats()["disk_scanning"] == true);
    drop(proxy);

    disk.recover();
    let proxy = serve(&origin, &disk);
    proxy.await_scan();
    assert!(proxy.holds("/large1") && proxy.holds("/large2"));
    assert_eq!(object_files(&disk.folder).len(), 2);
}

#[test]
fn a_write_during_the_scan_invalidates_a_file_that_has_not_been_reached_also_past_a_crash() {
    let (origin, disk) = (site(), StallingDisk::new());
    drop(stocked(&origin, &disk, 1100));
    disk.slow_down();
    let mut proxy = serve(&origin, &disk);
    ["/0", "/1", "/2"].into_iter().for_each(|target| write_to(&proxy, target));
    assert!(held(&proxy) == [false, false, false, true] && proxy.stats()["disk_scanning"] == true);
    let journal = || std::fs::read_to_string(disk.folder.path().join("tenure.purges")).unwrap();
    eventually("the journal's lines", || journal().contains("site.test/2").then_some(()));
    proxy.signal(Signal::KILL);
    proxy.await_exit();
    disk.recover();
    assert_eq!(held(&serve(&origin, &disk)), [false, false, false, true]);
}

#[test]
fn a_scan_that_runs_out_of_descriptors_waits_and_deletes_nothing() {
    let (origin, disk) = (site(), StallingDisk::new());
    drop(stocked(&origin, &disk, 100));
    disk.run_short();
    let proxy = serve(&origin, &disk);
    proxy.await_message("does not answer");
    disk.recover();
    proxy.await_metric(ON_DISK, 100);
    assert_eq!(object_files(&disk.folder).len(), 100);
}
