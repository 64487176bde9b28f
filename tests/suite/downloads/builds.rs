//! Under the preset for packages, a warm build waits for few round trips, and sees all that was published before it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::host::*;
use crate::kit::*;

const CHECKED: &str = "fwd=stale; fwd-status=304; stored";
const SPARED: &str = "hit; ttl=0; detail=checked";
const TAG: &str = "etag: \"1\"";
const YEAR: &str = "cache-control: max-age=31536000";

fn get(client: &mut Client, target: &str, fields: &str) -> Answer {
    client.send(&format!("GET {target}"), fields).read()
}

/// A first build, on one connection, whose requests the origin answers so.
fn cold_build(origin: &Origin, proxy: &Proxy, asking: &str, answers: &[(&str, u16, &str)]) {
    let mut client = proxy.connect();
    for (target, status, fields) in answers {
        client.send(&format!("GET {target}"), asking);
        origin.next().reply(*status, fields, "old");
        client.read();
    }
}

/// So many requests, none of which has been answered yet, by their targets.
fn together(origin: &Origin, count: usize) -> BTreeMap<String, Exchange> {
    (0..count).map(|_| origin.next()).map(|exchange| (exchange.target().to_owned(), exchange)).collect()
}

#[test]
fn only_a_file_with_a_version_in_its_name_is_believed_and_only_if_it_is_said_to_last() {
    let host = Host::of(100);
    let proxy = Proxy::before(&host, PACKAGES);
    for (target, fields, is_believed) in [
        ("/pool/less_590-2.1%7edeb12u2_amd64.deb", YEAR, true),
        ("/six-1.16.0-py3-none-any.whl", "cache-control: max-age=60, immutable", true),
        ("/a/-/a-10.2.0.tgz", YEAR, true),
        ("/crates/serde/1.0.1/download", YEAR, true),
        ("/m/@v/v1.0.0.zip", "cache-control: max-age=10800", true),
        ("/org/a/1.0/a-1.0.jar", YEAR, true),
        ("/pool/a_1_all.deb", "cache-control: max-age=3600", false),
        ("/pool/b_1_all.deb", "cache-control: max-age=31536000, no-cache", false),
        ("/pool/c_1_all.deb", OLD, false),
        ("/pool/d_1_all.deb", "cache-control: max-age=31536000\ncontent-type: text/html", false),
        ("/org/a/1.0-SNAPSHOT/a-1.0-SNAPSHOT.jar", YEAR, false),
        ("/alpine-3.19/x86_64/APKINDEX.tar.gz", YEAR, false),
        ("/m/@v/master.info", YEAR, false),
        ("/tool-latest.tgz", "cache-control: max-age=31536000, immutable", false),
    ] {
        host.state().fields = fields.into();
        host.read_all(&proxy, target, "");
        assert_eq!(host.read_all(&proxy, target, "").starts_with("hit"), is_believed, "{target}");
        assert!(host.read_all(&proxy, target, "pragma: no-cache").contains("fwd-status=304"), "{target}");
    }
}

#[test]
fn only_a_forced_reload_asks_about_a_file_that_has_the_digest_in_its_name() {
    let (origin, proxy) = reverse(PACKAGES);
    fetch(&origin, &proxy, BLOB, TAG, "abc");
    assert!(proxy.get_with(BLOB, "cache-control: max-age=0").is_hit());
    assert!(!fetch_as("cache-control: no-cache", &origin, &proxy, BLOB, TAG, "abc").is_hit());
}

#[test]
fn a_route_brings_back_the_check_on_every_use_even_of_what_was_believed() {
    let (folder, host) = (tempfile::TempDir::new().unwrap(), Host::of(100));
    let proxy = with_disk(&host, &folder, PACKAGES);
    host.state().fields = YEAR.into();
    host.read_all(&proxy, "/a-1.whl", "");
    proxy.stop();
    let proxy = with_disk(&host, &folder, &format!("{PACKAGES}\n[[route]]\nversioned = []\nshare_checks = false"));
    host.read_all(&proxy, "/index", "");
    for mut client in [proxy.connect(), proxy.connect()] {
        assert_eq!(["/a-1.whl", "/index"].map(|target| get(&mut client, target, "").is_hit()), [false; 2]);
    }
    assert_eq!(host.requests(), 6);
}

#[test]
fn no_store_is_overruled_only_on_a_public_file_with_a_version_and_that_is_checked() {
    let host = Host::of(100);
    let proxy = Proxy::before(&host, PACKAGES);
    for (target, asking, directives, is_stored) in [
        ("/a-1.whl", "", "no-store, max-age=31536000, immutable", true),
        ("/b-1.whl", "", "no-store, private", false),
        ("/c-1.whl", ALICE, "no-store", false),
        ("/report.zip", "", "no-store", false),
    ] {
        host.state().fields = format!("cache-control: {directives}");
        host.read_all(&proxy, target, asking);
        assert_eq!(host.read_all(&proxy, target, asking) == CHECKED, is_stored, "{target}");
    }
}

#[test]
fn tags_are_set_aside_only_once_mirrors_have_sent_the_same_bytes_under_two() {
    for mirrors_agree in [true, false] {
        let turn = Arc::new(AtomicUsize::new(0));
        let origin = Origin::scripted(move |exchange| {
            let mirror = turn.fetch_add(1, SeqCst);
            let is_by_date =
                exchange.field("if-none-match").is_empty() && !exchange.field("if-modified-since").is_empty();
            let body = format!("{:09}", if mirrors_agree { 0 } else { mirror });
            exchange.reply(
                if is_by_date { 304 } else { 200 },
                &format!("{OLD}\netag: \"{mirror}\""),
                if is_by_date { "" } else { &body },
            );
        });
        let proxy = Proxy::before(&origin, PACKAGES);
        if mirrors_agree {
            eventually("a check by date", || (proxy.get("/a_1_all.deb").cache() == CHECKED).then_some(()));
            assert_eq!([0; 2].map(|_| proxy.get("/b_1_all.deb").cache() == CHECKED), [false, true]);
            assert_eq!([0; 2].map(|_| proxy.get("/index").cache() == CHECKED), [false, false]);
        } else {
            (0..20).for_each(|mirror| assert_eq!(proxy.get("/a_1_all.deb").text(), format!("{mirror:09}")));
        }
    }
}

#[test]
fn a_builds_first_request_has_all_that_followed_it_checked_together() {
    let (origin, proxy) = reverse(PACKAGES);
    let unchecked = [("/token", 200, ""), ("/c?api_key=1", 200, TAG), ("/moved", 302, "location: /a")];
    let checked = [("/a", 200, TAG), ("/b", 200, TAG), ("/missing", 404, ""), ("/list", 200, FRESH)];
    let answers = [&[("/first", 200, TAG)][..], &unchecked, &checked].concat();
    cold_build(&origin, &proxy, "accept: text/x\nx-access-code: 7", &answers);

    let mut client = proxy.send("GET /first", "");
    let mut asked = together(&origin, 5);
    let mut reply = |target: &str, status, fields, body| asked.remove(target).unwrap().reply(status, fields, body);
    let check = reply("/a", 304, "", "");
    assert_eq!(["if-none-match", "accept", "x-access-code"].map(|name| check.field(name)), ["\"1\"", "text/x", ""]);
    reply("/first", 304, "", "");
    reply("/missing", 404, "", "");
    reply("/list", 200, FRESH, "new");
    client.read();

    client.send("GET /b", "cache-control: max-age=0");
    proxy.await_metric("window_followers_total", 1);
    reply("/b", 200, "etag: \"2\"", "new");
    assert_eq!(client.read().text(), "new");
    let got = ["/a", "/missing", "/list"].map(|target| get(&mut client, target, "pragma: no-cache"));
    assert_eq!(
        got.map(|answer| (answer.status, answer.text())),
        [(200, "old".into()), (404, "".into()), (200, "new".into())]
    );
    assert_eq!(
        (origin.requests(), proxy.metric("checks_ahead_total"), proxy.metric("checks_spared_total")),
        (13, 4.0, 4.0)
    );
}

#[test]
fn what_was_missing_and_has_been_published_is_seen() {
    let (origin, proxy) = reverse(PACKAGES);
    cold_build(&origin, &proxy, "", &[("/first", 200, TAG), ("/new", 404, "")]);
    let mut client = proxy.send("GET /first", "");
    together(&origin, 2).into_values().for_each(|exchange| drop(exchange.reply(200, TAG, "published")));
    client.read();
    client.send("GET /new", "");
    origin.next().reply(200, TAG, "published");
    assert_eq!(client.read().text(), "published");
}

#[test]
fn anothers_check_answers_a_visit_only_if_it_was_sent_during_that_visit() {
    let host = Host::of(100);
    let proxy = Proxy::before(&host, PACKAGES);
    let mut numbers = 0..;
    // Begins a visit, and has someone else check a URL that it has never asked for.
    let mut begin = |fields: &str| {
        let (mut client, number) = (proxy.connect(), numbers.next().unwrap());
        get(&mut client, &format!("/first{number}"), fields);
        host.read_all(&proxy, &format!("/index{number}"), "");
        (client, format!("/index{number}"))
    };
    let (mut client, index) = begin("");
    assert_eq!([0; 2].map(|_| get(&mut client, &index, "").cache()), [SPARED, CHECKED], "asking again");

    let (_client, index) = begin("npm-session: 1");
    assert_eq!([1, 2].map(|run| proxy.get_with(&index, &format!("npm-session: {run}")).cache()), [SPARED, CHECKED]);

    let (mut client, index) = begin("");
    assert!(!get(&mut client, &index, "cookie: id=1").is_hit(), "a member");

    let (mut client, index) = begin("");
    assert_eq!(proxy.send(&format!("SOFTPURGE {index}"), "").answer().status, 200);
    assert_eq!(get(&mut client, &index, "").cache(), CHECKED, "a purge");

    let (mut client, index) = begin("");
    proxy.advance(2);
    assert_eq!(get(&mut client, &index, "").cache(), CHECKED, "a pause");

    let (mut client, index) = begin("");
    for second in 0..10 {
        proxy.advance(1);
        get(&mut client, &format!("/busy{second}"), "");
    }
    assert_eq!(get(&mut client, &index, "").cache(), CHECKED, "a long visit");
}

#[test]
fn builds_that_start_during_a_check_share_the_next() {
    let (origin, proxy) = reverse(PACKAGES);
    fetch(&origin, &proxy, "/index", TAG, "old");
    let (first, early_check) = (proxy.send("GET /index", ""), origin.next());
    let later = [proxy.send("GET /index", ""), proxy.send("GET /index", "")];
    proxy.await_metric("window_followers_total", 1);
    early_check.reply(304, "", "");
    origin.next().reply(200, "etag: \"2\"", "new");
    assert_eq!(
        (first.answer().text(), later.map(|it| it.answer().text())),
        ("old".into(), ["new".into(), "new".into()])
    );
    assert_eq!(origin.requests(), 3);
}

#[test]
fn nothing_is_learnt_from_a_login_or_from_connections_that_ask_once() {
    let host = Host::of(100);
    let proxy = Proxy::before(&host, PACKAGES);
    for _ in 0..2 {
        let mut member = proxy.connect();
        for target in ["/a.whl", "/b.whl", "/c.whl"] {
            get(&mut member, target, ALICE);
            proxy.get(target);
        }
    }
    assert_eq!((host.requests(), proxy.metric("checks_ahead_total")), (12, 0.0));
}

#[test]
fn no_more_checks_are_wasted_than_clients_have_made_requests() {
    let host = Host::of(100);
    let proxy = Proxy::before(&host, PACKAGES);
    let mut client = proxy.connect();
    (0..40).for_each(|number| drop(get(&mut client, &format!("/{number}"), "")));
    // Each of these would have all the later ones checked.
    (0..20).for_each(|number| drop(proxy.get(&format!("/{number}"))));
    eventually("checks ahead", || (proxy.metric("checks_ahead_total") >= 39.0).then_some(()));
    assert!(host.requests() <= 2 * 60, "{}", host.requests());
}
