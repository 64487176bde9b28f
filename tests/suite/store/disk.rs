//! The disk tier: restarts, large objects, its budget, and what goes wrong with disks.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::kit::*;
use crate::operation::command_line::complaint;

const ON_DISK: &str = "store_objects{tier=\"disk\"}";
const TAGGED: &str = "cache-control: max-age=60\netag: \"1\"";

/// A proxy whose scan of `folder` has ended.
pub fn on_disk(origin: &Origin, folder: &TempDir, settings: &str) -> Proxy {
    let proxy = Proxy::before(origin, &format!("disk = {:?}\n{settings}", folder.path()));
    proxy.await_scan();
    proxy
}

pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

pub fn object_files(folder: &TempDir) -> Vec<PathBuf> {
    files_under(&folder.path().join("tenure.objects"))
}

#[test]
fn after_a_restart_answers_keep_their_variants_and_cost_and_have_aged() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    for theme in ["red", "blue"] {
        let (client, exchange) = (proxy.send("GET /a", &format!("theme: {theme}")), origin.next());
        proxy.advance(2);
        exchange.reply(200, "cache-control: public, max-age=60\nvary: theme\nx-kept: yes\nset-cookie: id=1", theme);
        client.answer();
    }
    proxy.stop();

    let proxy = Proxy::before(&origin, &format!("disk = {:?}", folder.path()));
    proxy.advance(50);
    let red = proxy.get_with("/a", "theme: red");
    assert_eq!(red.summary(), "200 red [hit; ttl=10; detail=disk]");
    assert_eq!(["age", "x-kept", "set-cookie"].map(|name| red.field(name)), ["50", "yes", ""]);
    assert_eq!(proxy.get_with("/a", "theme: red").summary(), "200 red [hit; ttl=10]", "it is in memory now");
    assert_eq!(proxy.get_with("/a", "theme: blue").text(), "blue");
    assert_eq!((proxy.metric("cost_saved_seconds_total"), proxy.holds("/a")), (6.0, false));
}

#[test]
fn an_object_far_larger_than_memory_is_followed_stored_ranged_and_revalidated() {
    for framing in ["content-length: 6000000", "transfer-encoding: chunked"] {
        let (origin, folder, body) = (Origin::new(), TempDir::new().unwrap(), pattern(6_000_000));
        let proxy = on_disk(&origin, &folder, "memory = '1MiB'");
        let leader = proxy.send("GET /a", "");
        let mut exchange = origin.next().begin(200, &format!("{TAGGED}\n{framing}"));
        let mut send =
            |piece: &[u8]| if framing.ends_with("chunked") { exchange.chunk(piece) } else { exchange.write(piece) };
        send(&body[..4_000_000]);
        proxy.await_metric("origin_bytes_total", 4_000_000);
        let follower = proxy.join(1, "GET /a", "").remove(0);
        [&body[4_000_000..], &[]].into_iter().for_each(send);
        drop(exchange);
        assert!(follower.answer().body == body && leader.answer().body == body);

        let part = proxy.get_with("/a", "range: bytes=262100-5000000");
        assert!(part.cache() == "hit; ttl=60; detail=disk" && part.body == body[262_100..=5_000_000]);
        proxy.advance(60);
        let client = proxy.send("GET /a", "");
        origin.next().reply(304, &format!("x-long: {}", "x".repeat(5000)), "");
        assert!(client.answer().body == body);
        proxy.stop();
        let proxy = on_disk(&origin, &folder, "memory = '1MiB'");
        proxy.advance(100);
        let renewed = proxy.get("/a");
        assert!(
            renewed.cache() == "hit; ttl=20; detail=disk"
                && renewed.field("x-long").len() == 5000
                && renewed.body == body
        );
    }
}

#[test]
fn the_disk_stays_within_its_budget_under_its_policy_and_shrinks_with_it() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let blocks =
        || files_under(folder.path()).iter().map(|file| fs::metadata(file).unwrap().blocks() * 512).sum::<u64>();
    let proxy = on_disk(&origin, &folder, "memory = '4MiB'\ndisk_size = '2MiB'");
    let (client, exchange) = (proxy.send("GET /slow", ""), origin.next());
    proxy.advance(5);
    exchange.reply(200, FRESH, pattern(10_000));
    client.answer();
    for number in 0..300 {
        fetch(&origin, &proxy, &format!("/{number}"), FRESH, pattern(10_000));
        // A disk that falls far behind skips writes.
        if number % 50 == 49 {
            proxy.await_metric("disk_writes_total", number + 2);
        }
    }
    assert_eq!(fetch(&origin, &proxy, "/huge", FRESH, pattern(2 << 20)).cache(), "fwd=uri-miss; detail=too-large");
    proxy.await_metric("disk_writes_total", 301);
    assert!((1 << 20..=2 << 20).contains(&blocks()) && blocks() as f64 <= proxy.metric("store_bytes{tier=\"disk\"}"));
    proxy.stop();

    let proxy = on_disk(&origin, &folder, "disk_size = '1MiB'");
    assert!(proxy.holds("/slow") && blocks() <= 1 << 20);
    assert_eq!(proxy.metric(ON_DISK), object_files(&folder).len() as f64);
}

#[test]
fn a_download_that_breaks_off_leaves_no_file_and_holds_no_room() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "memory = '1MiB'");
    let (empty, _client) = (proxy.metric("store_bytes{tier=\"disk\"}"), proxy.send("GET /a", ""));
    let mut exchange = origin.next().begin(200, "cache-control: max-age=60\ncontent-length: 5000000");
    exchange.write(pattern(1_000_000));
    eventually("the unfinished file", || object_files(&folder).pop());
    assert!(proxy.metric("store_bytes{tier=\"disk\"}") > 5e6);
    exchange.hang_up();
    proxy.await_metric("store_bytes{tier=\"disk\"}", empty);
    assert_eq!(object_files(&folder), [] as [PathBuf; 0]);
}

#[test]
fn a_damaged_file_is_dropped_counted_and_fetched_again() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [Damage; 7] = [
        |file| file[3] ^= 1,
        |file| file[5000] ^= 1,
        |file| file[10_030] ^= 0x80,
        |file| *file.last_mut().unwrap() ^= 1,
        |file| file.truncate(file.len() / 2),
        |file| file.push(0),
        Vec::clear,
    ];
    for (damage, while_running) in damages.into_iter().flat_map(|damage| [(damage, false), (damage, true)]) {
        let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
        let start = || on_disk(&origin, &folder, "max_object = '1KiB'");
        let mut proxy = start();
        fetch(&origin, &proxy, "/a", FRESH, pattern(10_000));
        let path = object_files(&folder).remove(0);
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        fs::write(&path, bytes).unwrap();
        if !while_running {
            proxy.stop();
            proxy = start();
        }
        assert_eq!(fetch(&origin, &proxy, "/a", FRESH, pattern(10_000)).cache(), "fwd=uri-miss; stored");
        assert!(proxy.get("/a").body == pattern(10_000) && proxy.metric("disk_damaged_files_total") == 1.0);
    }
}

#[test]
fn damage_deep_in_a_large_body_breaks_the_answer_before_a_wrong_byte_is_sent() {
    let (origin, folder, body) = (Origin::new(), TempDir::new().unwrap(), pattern(2_000_000));
    let proxy = on_disk(&origin, &folder, "memory = '1MiB'");
    fetch(&origin, &proxy, "/a", FRESH, &body);
    let file = fs::File::options().write(true).open(&object_files(&folder)[0]).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, b"flaw", 1_500_000).unwrap();
    let mut client = proxy.send("GET /a", "");
    client.head();
    let mut received = Vec::new();
    let _ = std::io::Read::read_to_end(&mut client.0, &mut received);
    assert!(received.len() < 1_500_000 && body.starts_with(&received));
    assert!(fetch(&origin, &proxy, "/a", FRESH, &body).body == body && proxy.metric("disk_damaged_files_total") == 1.0);
}

/// With a disk that takes no more than about 1 MB.
pub fn serves_uncached_when_full(proxy: &Process, origin: &Origin, message: &str) {
    proxy.await_scan();
    assert_eq!(fetch(origin, proxy, "/small", FRESH, "fits").text(), "fits");
    for _ in 0..2 {
        assert!(fetch(origin, proxy, "/large", FRESH, pattern(5_000_000)).body == pattern(5_000_000));
    }
    proxy.await_message(message);
    assert!(proxy.holds("/small") && proxy.ask_admin("POST /purge?all").status == 200 && !proxy.holds("/small"));
}

#[test]
fn a_disk_that_takes_no_more_means_uncached_service_and_a_log_line() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let proxy = Process::limited(
        "-f 2000",
        &["--origin", &origin.url(""), "--memory", "1MiB", "--disk", folder.path().to_str().unwrap()],
    );
    serves_uncached_when_full(&proxy, &origin, "answers go uncached on disk for now");
    assert_eq!(object_files(&folder), [] as [PathBuf; 0]);
}

#[test]
fn a_second_process_or_a_newer_format_is_refused_and_nothing_is_deleted() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let refusal =
        || complaint(&mut Process::command(&["--disk", folder.path().to_str().unwrap(), "--disk-size", "1MiB"]));
    let proxy = on_disk(&origin, &folder, "");
    fetch(&origin, &proxy, "/a", FRESH, pattern(2_000_000));
    assert!(refusal().ends_with("for the disk tier: another Tenure process is using it"));
    proxy.stop();
    fs::write(folder.path().join("tenure.format"), "Tenure cache format 2\n").unwrap();
    assert!(refusal().ends_with("it is in format 2, and this release reads only format 1"));
    assert_eq!(object_files(&folder).len(), 1);
}

#[test]
fn files_that_are_not_ours_are_never_touched() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let strangers =
        ["notes.txt", "tenure.objects/my.part", "tenure.objects/00/0000000000000000-0.bak", "tenure.objects/00/a/b"];
    strangers.iter().for_each(|name| write(&folder, name, "mine"));
    write(&folder, "tenure.objects/0123456789abcdef.part", "left by a crash");
    let proxy = on_disk(&origin, &folder, "");
    fetch(&origin, &proxy, "/a", FRESH, "");
    proxy.ask_admin("POST /purge?all");
    proxy.stop();
    assert!(strangers.iter().all(|name| fs::read(folder.path().join(name)).unwrap() == b"mine"));
    assert_eq!(object_files(&folder).len(), 3);
}

/// Every later release must pass this with the directory as it is.
#[test]
fn the_directory_of_format_1_opens_whole() {
    let folder = fixture("disk-format-1");
    let proxy = on_disk(&Origin::new(), &folder, "");
    proxy.advance(100);
    let plain = proxy.get("/plain");
    assert_eq!(plain.summary(), "200 plain [hit; ttl=500; detail=disk]");
    assert_eq!(["content-type", "etag", "x-custom"].map(|name| plain.field(name)), ["text/plain", "\"1\"", "one, two"]);
    assert_eq!(proxy.metric("cost_saved_seconds_total"), 2.0);
    assert_eq!(proxy.get("/gone").summary(), "410 [hit; ttl=502; detail=disk]");
    assert!(proxy.get("/two-blocks").body == "0123456789".repeat(30_000).as_bytes());
    let variant = |theme| {
        proxy.get_with("/varies", &format!("accept-encoding: gzip\naccept-language: de\ntheme: {theme}")).text()
    };
    assert_eq!(["red", "blue"].map(variant), ["red", "blue"]);
    assert!(!proxy.holds("/withdrawn"), "its purge is still in the journal");
    assert!(proxy.ask_admin("POST /purge?tag=docs").status == 200 && !proxy.holds("/plain"));
    assert_eq!([proxy.metric(ON_DISK), proxy.metric("disk_damaged_files_total")], [4.0, 0.0]);
}

#[test]
fn a_copy_that_an_earlier_release_kept_on_a_guess_or_a_validator_is_listed_but_fetched_anew() {
    let (origin, folder) = (Origin::new(), fixture("disk-format-1-unchecked"));
    let proxy = on_disk(&origin, &folder, "");
    assert_eq!([proxy.metric(ON_DISK), proxy.metric("disk_damaged_files_total")], [3.0, 0.0]);
    assert_eq!(proxy.get("/stated").text(), "member");
    for target in ["/guessed", "/validated"] {
        assert_eq!(proxy.ask_admin(&format!("GET /object?url=http://site.test{target}")).status, 200);
        let client = proxy.send(&format!("GET {target}"), "cache-control: max-stale");
        let asked = origin.next().reply(200, OLD, "guest");
        assert_eq!(asked.field("if-none-match") + &asked.field("if-modified-since"), "");
        assert_eq!([client.answer().text(), proxy.get(target).text()], ["guest", "guest"]);
    }
}

#[test]
fn rare_variants_do_not_push_the_common_one_off_the_disk() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    let store = |theme: u32| {
        fetch_as(&format!("theme: {theme}"), &origin, &proxy, "/a", &format!("{FRESH}\nvary: theme"), "");
        proxy.await_metric("disk_writes_total", theme + 1);
    };
    store(0);
    proxy.get_with("/a", "theme: 0");
    (1..20).for_each(store);
    proxy.stop();
    assert!(on_disk(&origin, &folder, "").get_with("/a", "theme: 0\ncache-control: only-if-cached").is_hit());
}

/// A copy of a directory that a release wrote.
fn fixture(name: &str) -> TempDir {
    let (fixture, folder) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name), TempDir::new().unwrap());
    for file in files_under(&fixture) {
        write(&folder, file.strip_prefix(&fixture).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
    }
    folder
}
