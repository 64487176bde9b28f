//! Files behind logins and signatures: each request is put to the origin, and the bytes come once.

use tempfile::TempDir;

use super::host::*;
use crate::kit::*;

fn guarded(length: usize) -> Host {
    let host = Host::of(length);
    host.state().password = "good";
    host
}

#[test]
fn a_stored_file_needs_a_login_each_time_and_crosses_once() {
    let (folder, host) = (TempDir::new().unwrap(), guarded(2 * MIB));
    host.state().fields = "cache-control: public, max-age=600, stale-if-error=600".into();
    let proxy = with_disk(&host, &folder, PACKAGES);
    assert_eq!(host.read_all(&proxy, "/a.whl", ALICE), "fwd=uri-miss; stored");
    for refused in ["", "authorization: Bearer old", "cookie: id=1", "authorization: x\ncache-control: max-stale"] {
        assert_eq!(proxy.get_with("/a.whl", refused).status, 403, "{refused}");
    }
    assert_eq!(proxy.get_with("/a.whl", &format!("{ALICE}\ncache-control: only-if-cached")).status, 504);
    assert_eq!(host.read_all(&proxy, "/a.whl", BOB), "fwd=stale; fwd-status=304; stored");
    proxy.stop();

    let proxy = with_disk(&host, &folder, PACKAGES);
    host.read_all(&proxy, "/a.whl", BOB);
    assert_eq!(host.state().sent, 2 * MIB);
    proxy.ask_admin("POST /purge?url=http://site.test/a.whl");
    assert_eq!(host.read_all(&proxy, "/a.whl", BOB), "fwd=uri-miss; stored");
    drop(host);
    assert_eq!(proxy.get_with("/a.whl", BOB).status, 502);
}

#[test]
fn a_signature_is_sent_as_it_came_and_kept_out_of_the_key_and_the_log() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let log = folder.path().join("log");
    let proxy = Proxy::before(&origin, &format!("{PACKAGES}\naccess_log = {log:?}"));
    let ask = |target: &str, status, body: &str| {
        let client = proxy.send(&format!("GET {target}"), "");
        let asked = origin.next().reply(status, "etag: \"1\"", body);
        assert_eq!(asked.word(1), target);
        (asked.field("if-none-match"), client.answer().text())
    };
    ask("/a?Expires=1&v=1&Signature=s3cret", 200, "one");
    assert_eq!(ask("/a?v=1&Signature=s3cret2&Expires=2", 304, ""), ("\"1\"".into(), "one".into()));
    assert_eq!(ask("/a?v=1&Signature=s3cret&Expires=1", 410, "expired").1, "expired");
    for other in ["/a?v=2&Signature=s3cret", "/a?v=1", "/a?v=1&Expires=1"] {
        assert_eq!(ask(other, 200, "other").0, "", "{other}");
    }
    assert!(!proxy.ask_admin("GET /objects").text().contains("s3cret"));
    proxy.stop();
    assert!(!std::fs::read_to_string(log).unwrap().contains("s3cret"));
}

#[test]
fn an_origin_that_ignores_conditions_is_asked_for_one_byte() {
    let host = guarded(2 * MIB);
    let proxy = Proxy::before(&host, PACKAGES);
    host.state().ignores_conditions = true;
    [ALICE, BOB].iter().for_each(|login| drop(host.read_all(&proxy, "/a.jar", login)));
    assert_eq!(host.state().sent, 2 * MIB + 1);
    host.state().publish(1, &pattern(2 * MIB));
    host.read_all(&proxy, "/a.jar", BOB);
}

#[test]
fn twelve_builds_at_once_are_each_authorised_and_pull_the_file_once() {
    let ((origin, proxy), body) = (reverse(PACKAGES), pattern(2 * MIB));
    let (first, exchange) = (proxy.send("GET /a.tar", ALICE), origin.next());
    let mut others = proxy.join(10, "GET /a.tar", BOB);
    let stranger = proxy.join(1, "GET /a.tar", "authorization: none").remove(0);
    let mut exchange = exchange.begin(200, &format!("etag: \"1\"\ncontent-length: {}", body.len()));
    for check in (0..11).map(|_| origin.next()) {
        let status = if check.field("authorization") == "none" { 401 } else { 304 };
        assert_eq!(check.reply(status, "", "").field("if-none-match"), "\"1\"");
    }
    exchange.write(&body);
    others.push(first);
    assert!(others.into_iter().all(|client| client.answer().body == body));
    assert_eq!((stranger.answer().status, origin.requests()), (401, 12));
}

#[test]
fn parts_of_a_signed_file_need_a_signature_too() {
    let host = guarded(9 * MIB);
    let proxy = Proxy::before(&host, PACKAGES);
    host.read(&proxy, "/a?sig=good1", 0..2 * MIB);
    host.read(&proxy, "/a?sig=good2", MIB..3 * MIB);
    assert_eq!(host.state().sent, 3 * MIB);
    assert!(["/a?sig=bad", "/a"].iter().all(|target| proxy.get_with(target, "range: bytes=0-9").status == 403));
}

#[test]
fn what_may_be_one_clients_own_is_not_stored() {
    let (origin, proxy) = reverse(PACKAGES);
    for (target, fields) in [
        ("/a.zip", "etag: W/\"1\""),
        ("/b.zip", OLD),
        ("/c.zip", "etag: \"1\"\ncache-control: private"),
        ("/d.zip", "etag: \"1\"\ncache-control: no-store"),
        ("/e.zip", "etag: \"1\"\ncontent-type: text/html; charset=utf-8"),
        ("/f.zip", "etag: \"1\"\nvary: authorization"),
        ("/simple/index", "etag: \"1\""),
    ] {
        assert!(fetch_as(ALICE, &origin, &proxy, target, fields, "alice").cache().contains("detail="), "{fields}");
    }
    assert_eq!(proxy.metric("store_objects{tier=\"memory\"}"), 0.0);
}

#[test]
fn the_next_client_gets_none_of_the_first_ones_fields() {
    let (origin, proxy) = reverse(PACKAGES);
    let own = "x-account: alice\nset-cookie: id=alice\ncontent-type: application/zip";
    assert_eq!(
        fetch_as(ALICE, &origin, &proxy, "/a.zip", &format!("etag: \"1\"\n{own}"), "zip").field("x-account"),
        "alice"
    );
    let client = proxy.send("GET /a.zip", BOB);
    origin.next().reply(304, "", "");
    let answer = client.answer();
    assert_eq!(["x-account", "set-cookie", "content-type"].map(|name| answer.field(name)), ["", "", "application/zip"]);
}

#[test]
fn no_spelling_of_a_url_reaches_an_authorised_copy() {
    let host = guarded(1000);
    let proxy = Proxy::before(&host, PACKAGES);
    host.read_all(&proxy, "/a.whl", ALICE);
    for target in ["/a.whl#authorised", "/a.whl%23authorised", "http://site.test/a.whl#authorised"] {
        assert_eq!(proxy.get_with(target, "cache-control: max-stale").status, 403, "{target}");
    }
    assert_eq!(host.read_all(&proxy, "/a.whl", BOB), "fwd=stale; fwd-status=304; stored");
}

#[test]
fn a_stored_redirect_ends_well_before_the_signature_in_it() {
    let (origin, proxy) = reverse("");
    let expires = START.as_secs() + 100;
    let dated = format!("Expires={expires}&Signature=1");
    for (target, status, query, seconds) in
        [("/a", 302, &*dated, 50), ("/b", 302, "token=1", 0), ("/c", 301, "sig=1", 0)]
    {
        let client = proxy.send(&format!("GET {target}"), "");
        origin.next().reply(
            status,
            &format!("cache-control: max-age=9999, stale-if-error=9999\nlocation: /file?{query}"),
            "",
        );
        assert_eq!((client.answer().status, proxy.holds(target)), (status, seconds > 0));
        proxy.advance(seconds);
        assert!(!proxy.get_with(target, "cache-control: only-if-cached, max-stale").is_hit());
    }
}

#[test]
fn a_mirror_follows_a_layer_to_its_storage_and_tells_that_no_secret() {
    let storage = Origin::new();
    let (registry, proxy) =
        reverse("preset = 'registry'\n[[route]]\noffline_after = 'off'\nset_request_headers = { X-Mirror = 's3cret' }");
    for (login, status, body) in [(ALICE, 200, "abc"), (BOB, 304, "")] {
        let client = proxy.send(&format!("GET {LAYER}"), &format!("{login}\ncookie: s3cret"));
        let location = format!("location: http://localhost:{}/data?sig=1", storage.address.port());
        assert!(login.ends_with(&registry.next().reply(307, &location, "").field("authorization")));
        let asked = storage.next().reply(status, "etag: \"1\"", body);
        assert!(
            asked.word(1) == "/data?sig=1"
                && !format!("{asked:?}").contains("s3cret")
                && asked.field("authorization").is_empty()
        );
        assert_eq!(client.answer().text(), "abc");
    }
    let stranger = proxy.send(&format!("GET {LAYER}"), "");
    (0..2).for_each(|_| drop(registry.next().reply(401, "", "")));
    assert_eq!(stranger.answer().status, 401);
}

#[test]
fn a_redirect_to_a_destination_that_is_denied_or_that_loops_is_left_to_the_client() {
    let storage = Origin::new();
    let denied = format!("http://localhost:{}/data", storage.address.port());
    for location in [denied.as_str(), LAYER] {
        let fields = format!("location: {location}");
        let registry = Origin::scripted(move |exchange| drop(exchange.reply(307, &fields, "")));
        let proxy = Proxy::before(&registry, "preset = 'registry'\ndeny_destinations = 'localhost'");
        assert_eq!(proxy.get_with(LAYER, ALICE).field("location"), location);
    }
    assert_eq!(storage.requests(), 0);
}

#[test]
fn a_signature_is_known_in_either_case() {
    let host = guarded(1000);
    let proxy = Proxy::before(&host, PACKAGES);
    for query in ["expires=1&signature=good1", "SIGNATURE=good2", "x-amz-date=1&akamai_signature=exp=1~hmac=good"] {
        host.read_all(&proxy, &format!("/data?{query}&version=2"), "");
    }
    assert_eq!(host.state().sent, 1000);
    host.state().password = "newer";
    assert_eq!(proxy.get("/data?expires=1&signature=good1&version=2").status, 403);
}

#[test]
fn each_client_is_told_its_own_name_for_a_file() {
    let host = guarded(1000);
    let proxy = Proxy::before(&host, PACKAGES);
    for (login, name) in [(ALICE, "alice"), (&format!("{BOB}\nrange: bytes=5-"), "bob"), (BOB, "")] {
        host.state().fields = if name.is_empty() { String::new() } else { format!("content-disposition: {name}") };
        let answer = proxy.get_with("/a.zip", login);
        assert!(answer.body.len() >= 995 && host.body().ends_with(&answer.body));
        assert_eq!(answer.field("content-disposition"), name);
    }
    assert_eq!(host.ranges(), ["", "bytes=0-0", "bytes=0-0"]);
}

#[test]
fn only_the_clients_own_request_is_refused() {
    let (origin, proxy) = reverse(PACKAGES);
    fetch_as(ALICE, &origin, &proxy, "/a.zip", "etag: \"1\"", pattern(MIB));
    for (own, status) in [("", 403), ("\"0\"", 304), ("", 200)] {
        let condition = if own.is_empty() { String::new() } else { format!("if-none-match: {own}") };
        let client = proxy.send("GET /a.zip", &format!("{BOB}\n{condition}"));
        assert_eq!(origin.next().reply(403, "", "").field("range"), "bytes=0-0");
        let asked = origin.next().reply(status, "", "");
        assert_eq!([asked.field("range"), asked.field("if-none-match")], ["", own]);
        assert_eq!(client.answer().status, status);
    }
}

#[test]
fn a_follower_goes_on_with_its_own_signature_when_the_leaders_has_run_out() {
    let ((origin, proxy), body, cut) = (reverse(PACKAGES), pattern(2 * MIB), 1000);
    let mut leader = proxy.send("GET /a?sig=1", "");
    let mut broken = origin.next().begin(200, &format!("etag: \"0\"\ncontent-length: {}", body.len()));
    broken.write(&body[..cut]);
    leader.head();
    let mut follower = proxy.send("GET /a?sig=2", "");
    origin.next().reply(304, "", "");
    follower.head();
    follower.take(cut);
    broken.hang_up();
    assert_eq!(origin.next().reply(403, "", "").word(1), "/a?sig=1");
    std::thread::scope(|scope| {
        let rest = scope.spawn(|| follower.take(body.len() - cut));
        let asked = origin.next().reply(206, &part_of(body.len(), &(cut..body.len())), &body[cut..]);
        assert_eq!([asked.word(1), &asked.field("range")], ["/a?sig=2", "bytes=1000-"]);
        assert!(rest.join().unwrap() == body[cut..]);
    });
}

#[test]
fn a_signature_need_not_outlast_the_head_of_the_answer_whatever_parts_are_stored() {
    for (ignores_ranges, expected) in [(false, &["bytes=0-0", "bytes=0-8388607"][..]), (true, &["bytes=0-0"])] {
        let host = guarded(9 * MIB);
        let proxy = Proxy::before(&host, PACKAGES);
        [2 * MIB..4 * MIB, 8 * MIB..9 * MIB].into_iter().for_each(|span| drop(host.read(&proxy, "/a?sig=good1", span)));
        host.state().ignores_ranges = ignores_ranges;
        host.state().ignores_conditions = ignores_ranges;
        host.ranges();
        host.read_all(&proxy, "/a?sig=good2", "");
        assert_eq!(host.ranges(), expected);
    }
}

#[test]
fn a_hosts_own_parameters_leave_the_key_only_where_they_cannot_choose_the_content() {
    let digest = BLOB.rsplit_once(':').unwrap().1;
    for (path, crossings) in
        [(format!("/sha256/ba/{digest}"), 1), ("/xorbs/default/1".into(), 1), ("/avatar".into(), 2)]
    {
        let host = guarded(0);
        host.state().publish(0, b"abc");
        let proxy = Proxy::before(&host, PACKAGES);
        (0..2).for_each(|user| drop(host.read_all(&proxy, &format!("{path}?user_id={user}&Signature=good"), "")));
        assert_eq!(host.state().sent, 3 * crossings, "{path}");
        assert_eq!(proxy.get(&format!("{path}?user_id=0&Signature=bad")).status, 403);
    }
}

#[test]
fn the_advice_for_a_signature_of_unknown_name_spares_the_file_and_still_needs_the_signature() {
    let host = guarded(MIB);
    let download = |proxy: &Proxy| {
        let before = host.state().sent;
        (0..3).for_each(|run| drop(host.read_all(proxy, &format!("/files/a?v=1&pass=good{run}&until={run}"), "")));
        (host.state().sent - before) / MIB
    };
    let proxy = Proxy::before(&host, PACKAGES);
    assert_eq!(download(&proxy), 3);
    let advice = proxy.ask_admin("GET /advice").text();
    assert!(advice.contains("path = \"/files/\"") && !advice.contains("good") && !advice.contains("\"v\""), "{advice}");

    let proxy = Proxy::before(&host, &format!("{PACKAGES}\n{advice}"));
    assert_eq!(download(&proxy), 1, "{advice}");
    assert_eq!(proxy.get("/files/a?v=1&pass=bad&until=1").status, 403);
}

#[test]
fn a_parameter_that_has_changed_the_bytes_is_advised_only_in_a_comment() {
    let host = Host::of(MIB);
    let proxy = Proxy::before(&host, PACKAGES);
    for (id, version) in [0, 0, 0, 1].into_iter().enumerate() {
        host.state().publish(version, &pattern(MIB));
        host.read_all(&proxy, &format!("/get?id={id}"), "");
    }
    assert!(proxy.ask_admin("GET /advice").text().contains("\n# [[route]]"));
}
