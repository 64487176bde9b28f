//! Ranges that are stored, shared, completed and joined.

use tempfile::TempDir;

use super::host::*;
use crate::kit::*;

const IN_MEMORY: &str = "store_objects{tier=\"memory\"}";
const ON_DISK: &str = "store_objects{tier=\"disk\"}";

#[test]
fn a_range_is_stored_and_only_what_is_missing_is_fetched() {
    let host = Host::of(9 * MIB);
    let proxy = Proxy::before(&host, "");
    assert_eq!(host.read(&proxy, "/a", 1_500_000..3_000_000), "fwd=uri-miss; stored");
    assert_eq!(host.read(&proxy, "/a", 2_000_000..2_900_000), "hit; ttl=60");
    assert_eq!(host.read(&proxy, "/a", 1_000_000..3_500_000), "fwd=partial; stored");
    assert_eq!(host.ranges(), ["bytes=1500000-2999999", "bytes=1000000-1499999", "bytes=3000000-3499999"]);

    let several = proxy.get_with("/a", "range: bytes=3400000-3400009,-10");
    let has = |span: &[u8]| several.body.windows(10).any(|window| window == span);
    assert!(has(&host.body()[3_400_000..3_400_010]) && has(&host.body()[9 * MIB - 10..]));
    assert_eq!(proxy.send("HEAD /a", "").answer().field("content-length"), (9 * MIB).to_string());
    assert_eq!(proxy.get_with("/a", "range: bytes=99999999-").status, 416);
    assert_eq!(proxy.get_with("/a", "if-none-match: \"0\"").status, 304);
    assert_eq!(proxy.get_with("/a", "cache-control: only-if-cached").status, 504);
    assert_eq!(host.ranges(), ["bytes=9437174-"]);
}

#[test]
fn small_reads_that_follow_on_are_read_ahead_to_the_end_of_their_part() {
    let host = Host::of(9 * MIB);
    let proxy = Proxy::before(&host, "");
    (0..64).for_each(|step| drop(host.read(&proxy, "/a", step * 32_768..(step + 1) * 32_768)));
    assert_eq!(host.ranges(), ["bytes=0-32767", "bytes=32768-1048575", "bytes=1048576-2097151"]);
}

#[test]
fn parts_that_add_up_become_one_object_in_either_tier() {
    let (folder, host) = (TempDir::new().unwrap(), Host::of(3 * MIB + 5));
    for (proxy, count) in
        [(Proxy::before(&host, ""), IN_MEMORY), (with_disk(&host, &folder, "memory = '4MiB'"), ON_DISK)]
    {
        host.read(&proxy, "/a", 0..5);
        assert_eq!(host.read_all(&proxy, "/a", ""), "fwd=partial; stored");
        proxy.await_metric(count, 1);
        assert!(host.read_all(&proxy, "/a", "").starts_with("hit"));
        assert_eq!(host.ranges(), ["bytes=0-4", "bytes=5-"]);
    }
}

#[test]
fn clients_that_open_a_file_together_share_one_fetch_however_they_spell_it() {
    let body = pattern(2 * MIB);
    for (fields, span) in [
        ("range: bytes=0-1", 0..2),
        ("range: bytes=0-2097151", 0..2 * MIB),
        ("range: bytes=0-\nif-range: \"0\"", 0..2 * MIB),
        ("range: bytes=1000-2000\nif-range: \"0\"", 1000..2001),
    ] {
        let (origin, proxy) = reverse("");
        let (first, exchange) = (proxy.send("GET /a", fields), origin.next());
        let others = proxy.join(5, "GET /a", fields);
        exchange.reply(206, &part_of(body.len(), &span), &body[span.clone()]);
        assert!(others.into_iter().chain([first]).all(|client| client.answer().body == body[span.clone()]));
        assert_eq!(origin.requests(), 1, "{fields}");
    }
}

#[test]
fn clients_on_one_missing_part_share_its_fetch_and_outlast_its_leader() {
    let ((origin, proxy), body, span) = (reverse(""), pattern(9 * MIB), 4 * MIB..7 * MIB);
    let opener = proxy.send("GET /a", "range: bytes=0-1");
    origin.next().reply(206, &part_of(body.len(), &(0..2)), &body[..2]);
    opener.answer();

    let range = "range: bytes=4194304-7340031";
    let (mut leader, exchange) = (proxy.send("GET /a", range), origin.next());
    let others = proxy.join(3, "GET /a", range);
    assert_eq!(exchange.field("if-range"), "\"0\"");
    let mut exchange = exchange.begin(206, &format!("{}\ncontent-length: {}", part_of(body.len(), &span), span.len()));
    leader.head();
    drop(leader);
    std::thread::scope(|scope| {
        scope.spawn(|| exchange.write(&body[span.clone()]));
        assert!(others.into_iter().all(|client| client.answer().body == body[span.clone()]));
    });
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_player_that_opens_a_long_film_and_leaves_costs_one_part() {
    let ((origin, proxy), length) = (reverse(""), 1000 * MIB);
    let mut player = proxy.send("GET /a", "range: bytes=0-");
    let mut exchange =
        origin.next().begin(206, &format!("{}\ncontent-length: {length}", part_of(length, &(0..length))));
    player.head();
    player.reset_on_close();
    drop(player);
    proxy.await_metric("open_connections", 0);
    exchange.write(pattern(MIB));
    assert!(exchange.closes());
    assert!(proxy.get_with("/a", "range: bytes=0-1048575").is_hit());
}

#[test]
fn a_paused_reader_holds_one_part_of_the_budget() {
    let (folder, host) = (TempDir::new().unwrap(), Host::of(40 * MIB));
    let proxy = with_disk(&host, &folder, "");
    let mut player = proxy.send("GET /a", "range: bytes=0-");
    player.head();
    let is_one_part = || (1.0..1.1).contains(&(proxy.metric("store_bytes{tier=\"memory\"}") / MIB as f64));
    eventually("one part to be held", || is_one_part().then_some(()));
}

#[test]
fn parts_of_a_replaced_file_are_dropped_whether_or_not_the_origin_heeds_if_range() {
    for ignores_conditions in [false, true] {
        let host = Host::of(3 * MIB);
        let proxy = Proxy::before(&host, "");
        host.state().ignores_conditions = ignores_conditions;
        host.read(&proxy, "/a", 0..MIB);
        host.state().publish(1, &pattern(3 * MIB));
        host.read(&proxy, "/a", 5..2 * MIB);
        host.read(&proxy, "/a", 0..5);
        // The client's own copy is of the old version too.
        host.read_all(&proxy, "/b", "range: bytes=5-\nif-range: \"0\"");
    }
}

#[test]
fn a_stale_outline_is_revalidated_and_its_parts_live_on() {
    let host = Host::of(3 * MIB);
    let proxy = Proxy::before(&host, "");
    host.read(&proxy, "/a", 10..20);
    proxy.advance(60);
    assert_eq!(host.read(&proxy, "/a", 12..18), "fwd=stale; fwd-status=304; stored");
    assert_eq!((host.read(&proxy, "/a", 10..20).as_str(), host.state().sent), ("hit; ttl=60", 10));
}

#[test]
fn an_origin_that_serves_only_short_ranges_or_none_is_cached_too() {
    let host = Host::of(3 * MIB);
    let proxy = Proxy::before(&host, "");
    host.state().longest_range = Some(700_000);
    host.read_all(&proxy, "/a", "");
    assert!(host.read_all(&proxy, "/a", "").starts_with("hit") && host.state().sent == 3 * MIB);

    host.read(&proxy, "/b", 0..10);
    host.state().longest_range = None;
    host.state().ignores_ranges = true;
    assert_eq!(host.read(&proxy, "/b", 2 * MIB..3 * MIB), "fwd=partial; fwd-status=200; stored");
    assert!(host.read_all(&proxy, "/b", "").starts_with("hit"));
}

#[test]
fn a_range_without_a_strong_validator_or_that_contradicts_itself_is_only_relayed() {
    let (origin, proxy) = reverse("");
    for fields in ["etag: W/\"0\"\ncontent-range: bytes 4-5/9999999", "etag: \"0\"\ncontent-range: bytes 4-6/9999999"] {
        let client = proxy.send("GET /a", "range: bytes=4-5");
        origin.next().reply(206, &format!("{FRESH}\n{fields}"), "ab");
        assert_eq!(client.answer().summary(), "206 ab [fwd=uri-miss; detail=partial]");
    }
    assert_eq!((origin.requests(), proxy.metric(IN_MEMORY)), (2, 0.0));
}

#[test]
fn a_members_own_bytes_never_join_the_public_parts() {
    let (origin, proxy) = reverse("");
    let guest = proxy.send("GET /a", "range: bytes=0-1");
    origin.next().reply(206, &part_of(4, &(0..2)), "pu");
    guest.answer();
    for own in ["cache-control: private", "vary: cookie"] {
        let member = proxy.send("GET /a", "cookie: id=1\nrange: bytes=1-3");
        origin.next().reply(206, &format!("{}\n{own}", part_of(4, &(2..4))), "NE");
        origin.next().reply(206, &format!("{}\n{own}", part_of(4, &(1..4))), "INE");
        assert_eq!(member.answer().text(), "INE");
    }
    assert_eq!(proxy.get_with("/a", "range: bytes=2-3\ncache-control: only-if-cached").status, 504);
}

#[test]
fn every_kind_of_purge_removes_parts_from_either_tier() {
    let (folder, host) = (TempDir::new().unwrap(), Host::of(9 * MIB));
    host.state().fields += "\nsurrogate-key: films";
    for proxy in [Proxy::before(&host, ""), with_disk(&host, &folder, "")] {
        for purge in ["url=http://site.test/a", "url=/a", "prefix=/a", "tag=films"] {
            assert_eq!(host.read(&proxy, "/a", 5..2 * MIB), "fwd=uri-miss; stored");
            assert_eq!(proxy.ask_admin(&format!("POST /purge?{purge}")).status, 200);
            let page = proxy.ask_admin("GET /metrics").text();
            let mut counts = page.lines().filter(|line| line.starts_with("tenure_store_objects"));
            assert!(counts.all(|line| line.ends_with(" 0")), "{purge}");
        }
    }
}

#[test]
fn a_purge_keeps_a_range_that_is_on_its_way_out_of_the_store() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("GET /a", "range: bytes=0-3");
    let mut exchange = origin.next().begin(206, &format!("{}\ncontent-length: 4", part_of(9, &(0..4))));
    client.head();
    proxy.ask_admin("POST /purge?url=http://site.test/a");
    exchange.write("abcd");
    assert_eq!((client.take(4), proxy.metric(IN_MEMORY)), (b"abcd".into(), 0.0));
}

#[test]
fn a_file_far_larger_than_the_budget_is_read_within_it() {
    let host = Host::of(12 * MIB);
    let proxy = Proxy::before(&host, "memory = '4MiB'");
    host.read(&proxy, "/a", 1..12 * MIB);
    assert_eq!(host.requests(), 1);
    assert!(proxy.metric("store_bytes{tier=\"memory\"}") <= 4.0 * MIB as f64 && proxy.metric("evictions_total") > 0.0);
    host.read_all(&proxy, "/a", "");
}

#[test]
fn parts_outlast_a_kill_and_a_damaged_one_is_fetched_again() {
    let (folder, host) = (TempDir::new().unwrap(), Host::of(9 * MIB));
    let start = || Process::serve(&["--origin", &host.url(""), "--disk", folder.path().to_str().unwrap()]);
    let proxy = start();
    proxy.await_scan();
    host.read(&proxy, "/a", MIB..3 * MIB + 9);
    proxy.await_metric(ON_DISK, 4);
    drop(proxy);

    let shards = std::fs::read_dir(folder.path().join("tenure.objects")).unwrap().flatten();
    let mut files = shards.flat_map(|shard| std::fs::read_dir(shard.path()).unwrap().flatten());
    let full = files.find(|file| file.metadata().unwrap().len() > MIB as u64).unwrap().path();
    let mut bytes = std::fs::read(&full).unwrap();
    bytes[100] ^= 1;
    std::fs::write(full, bytes).unwrap();
    let proxy = start();
    proxy.await_scan();
    host.read(&proxy, "/a", MIB..3 * MIB + 9);
    assert_eq!(host.state().sent, 3 * MIB + 9);
}

#[test]
fn a_whole_download_takes_the_parts_that_another_connection_has_fetched() {
    let ((origin, proxy), body, span) = (reverse(""), pattern(4 * MIB), 2 * MIB..4 * MIB);
    let mut whole = proxy.send("GET /a", "");
    let mut exchange = origin.next().begin(200, &format!("{FRESH}\netag: \"0\"\ncontent-length: {}", body.len()));
    whole.head();
    let segment = proxy.send("GET /a", "range: bytes=2097152-");
    std::thread::scope(|scope| {
        scope.spawn(|| origin.next().reply(206, &part_of(body.len(), &span), &body[span.clone()]));
        segment.answer();
    });
    exchange.write(&body[..2 * MIB]);
    assert!(whole.take(body.len()) == body && exchange.closes() && origin.requests() == 2);
    proxy.await_metric(IN_MEMORY, 1);
}

#[test]
fn no_range_is_added_to_a_request_that_may_have_signed_that_it_has_none() {
    let host = Host::of(1000);
    let proxy = Proxy::before(&host, "");
    host.state().fields = "cache-control: public, max-age=60".into();
    host.read(&proxy, "/a", 0..100);
    host.read_all(&proxy, "/a", "authorization: SharedKey account:signature");
    assert_eq!(host.ranges(), ["bytes=0-99", ""]);
}

#[test]
fn a_whole_body_takes_the_place_of_its_outline_though_that_was_asked_for_later() {
    let ((origin, proxy), body) = (reverse(""), pattern(1000));
    let (whole, first) = (proxy.send("GET /a", ""), origin.next());
    let part = proxy.send("GET /a", "range: bytes=0-9\nauthorization: Bearer a");
    origin.next().reply(206, &format!("cache-control: public\n{}", part_of(1000, &(0..10))), &body[..10]);
    assert_eq!(part.answer().cache(), "fwd=uri-miss; stored");
    first.reply(200, &format!("{FRESH}\netag: \"0\""), &body);
    whole.answer();
    assert!(proxy.get_with("/a", "cache-control: only-if-cached").body == body);
}
