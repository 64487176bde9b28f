//! Purges of a store that is too large to be swept before they are answered.

use std::fs;

use tempfile::TempDir;

use crate::kit::*;
use crate::store::disk::{object_files, on_disk};

pub const LASTING: &str = "cache-control: max-age=6000\netag: \"1\"";
pub const ON_DISK: &str = "store_objects{tier=\"disk\"}";
const PAGES: usize = 1200;

/// Stores `/0`, `/1` and so on, and returns once they are on disk.
pub fn stock(proxy: &Endpoint, count: usize) {
    let mut client = proxy.connect();
    (0..count).for_each(|number| drop(client.send(&format!("GET /{number}"), "").read()));
    proxy.await_metric(ON_DISK, count as f64);
}

/// Its pages are tagged `all`, and `rest0` or `rest1` by their number.
fn site() -> Origin {
    Origin::scripted(|exchange| {
        let fields =
            format!("{LASTING}\nsurrogate-key: all rest{}", exchange.target()[1..].parse::<u32>().unwrap() % 2);
        let status = if exchange.field("if-none-match").is_empty() { 200 } else { 304 };
        exchange.reply(status, &fields, "");
    })
}

fn await_sweeps(proxy: &Endpoint) {
    let none = serde_json::json!({ "memory": 0, "disk": 0 });
    eventually("the sweeps", || (proxy.stats()["purges_under_way"] == none).then_some(()));
}

#[test]
fn a_purge_holds_before_its_sweep_which_then_frees_only_what_it_covers() {
    let (origin, folder) = (site(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    stock(&proxy, PAGES);
    let mut left: Vec<_> = (0..PAGES).collect();
    type Covers = fn(&usize) -> bool;
    let purges: [(_, Covers); 3] = [
        ("tag=rest1", |number| number % 2 == 1),
        ("prefix=http://site.test/11", |number| number.to_string().starts_with("11")),
        ("url=/1098", |&number| number == 1098),
    ];
    for (query, covers) in purges {
        let covered: Vec<_> = left.extract_if(.., |number| covers(number)).collect();
        assert_eq!(proxy.ask_admin(&format!("POST /purge?{query}")).status, 200);
        let last = covered[covered.len() - 1];
        assert_eq!(proxy.get(&format!("/{last}")).cache(), "fwd=uri-miss; stored", "{query}");
        left.push(last);
        left.sort_unstable();
        await_sweeps(&proxy);
        ["store_objects{tier=\"memory\"}", ON_DISK].iter().for_each(|name| proxy.await_metric(name, left.len() as f64));
    }
    assert_eq!(object_files(&folder).len(), left.len());
    eventually("an empty journal", || fs::read(folder.path().join("tenure.purges")).unwrap().is_empty().then_some(()));
}

#[test]
fn a_soft_purge_rewrites_no_file_and_spares_what_is_revalidated_after_it_also_past_a_restart() {
    for memory in ["", "max_object = '0B'\nmemory = '64KiB'"] {
        let (origin, folder) = (site(), TempDir::new().unwrap());
        let proxy = on_disk(&origin, &folder, "");
        stock(&proxy, PAGES);
        proxy.stop();
        let contents = || object_files(&folder).iter().map(|file| fs::read(file).unwrap()).collect::<Vec<_>>();
        let (proxy, before) = (on_disk(&origin, &folder, memory), contents());
        (0..100).for_each(|number| assert!(proxy.holds(&format!("/{number}"))));
        proxy.advance(10);
        proxy.ask_admin("POST /purge?tag=all&soft");
        assert!(contents() == before && !proxy.holds("/99") && !proxy.holds("/999"));
        for target in ["/99", "/999"] {
            assert_eq!(proxy.get(target).cache(), "fwd=stale; fwd-status=304; stored");
            eventually("the renewed copy", || proxy.holds(target).then_some(()));
        }
        proxy.stop();

        let proxy = on_disk(&origin, &folder, "");
        proxy.advance(20);
        assert_eq!(["/98", "/99", "/998", "/999"].map(|target| proxy.holds(target)), [false, true, false, true]);
        assert_eq!(proxy.metric(ON_DISK), PAGES as f64);
    }
}

#[test]
fn a_purge_of_nothing_reads_no_file() {
    let (origin, folder) = (site(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    stock(&proxy, 50);
    // Any file that is read is now found damaged.
    object_files(&folder).iter().for_each(|file| fs::write(file, "damaged").unwrap());
    for query in ["prefix=http://site.test/none/", "prefix=http://other.test/", "url=/none", "tag=none"] {
        assert!(proxy.ask_admin(&format!("POST /purge?{query}")).text().contains("\"sweeping\": false"));
    }
    assert_eq!(proxy.metric("disk_damaged_files_total"), 0.0);
    proxy.ask_admin("POST /purge?tag=all");
    assert_eq!(proxy.metric("disk_damaged_files_total"), 50.0);
}

#[test]
fn the_journal_is_shortened_around_a_purge_that_still_stands() {
    let (origin, folder) = (site(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    stock(&proxy, PAGES);
    proxy.ask_admin("POST /purge?tag=rest1&soft");
    let tags: Vec<_> = (0..1100).map(|number| format!("none{number}")).collect();
    for tags in tags.chunks(100) {
        assert_eq!(proxy.send("PURGE /", &format!("xkey: {}", tags.join(" "))).answer().status, 200);
    }
    let lines = || fs::read_to_string(folder.path().join("tenure.purges")).unwrap().lines().count();
    eventually("a shorter journal", || (lines() < 200).then_some(()));
    proxy.stop();
    let proxy = on_disk(&origin, &folder, "");
    assert_eq!(["/0", "/1"].map(|target| proxy.holds(target)), [true, false]);
}

#[test]
fn the_journal_keeps_its_lines_only_until_a_file_that_would_not_go_has_gone() {
    let (origin, folder) = (site(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    stock(&proxy, 1);
    let file = object_files(&folder).remove(0);
    fs::remove_file(&file).and_then(|()| fs::create_dir(&file)).unwrap();
    proxy.ask_admin("POST /purge?url=/0");
    eventually("the failure", || (proxy.metric("disk_errors_total") > 0.0).then_some(()));
    fs::remove_dir(&file).unwrap();
    proxy.ask_admin("POST /purge?tag=none");
    eventually("an empty journal", || fs::read(folder.path().join("tenure.purges")).unwrap().is_empty().then_some(()));
}
