//! The kinds of outage, and who waits for an origin that is in one.

use super::host::*;
use crate::kit::*;

const TAGGED: &str = "etag: \"1\"";

fn refused(origin: &Origin, proxy: &Proxy, (target, login): (&str, &str), status: u16, fields: &str) -> Answer {
    let client = proxy.send(&format!("GET {target}"), login);
    origin.next().reply(status, fields, "");
    client.answer()
}

#[test]
fn a_rate_limit_and_a_cdns_errors_are_outages() {
    let (origin, proxy) = reverse(PACKAGES);
    fetch(&origin, &proxy, "/index", TAGGED, "old");
    for status in [429, 520, 522, 524, 530] {
        assert_eq!(refused(&origin, &proxy, ("/index", ""), status, "").text(), "old", "{status}");
        assert_eq!(refused(&origin, &proxy, ("/new", ""), status, "").status, status);
    }
}

#[test]
fn a_websites_rate_limit_reaches_its_client_and_moves_nobody_to_another_origin() {
    let (first, second) = (Origin::new(), Origin::new());
    let proxy = Proxy::start(&format!("[[route]]\norigin = ['{}', '{}']", first.url(""), second.url("")));
    fetch(&first, &proxy, "/", "cache-control: max-age=1, stale-if-error=99", "old");
    proxy.advance(2);
    assert_eq!(refused(&first, &proxy, ("/", ""), 429, "retry-after: 30").status, 429);
    assert_eq!((fetch(&first, &proxy, "/", "", "new").text(), second.requests()), ("new".into(), 0));
}

#[test]
fn retry_after_is_obeyed_for_a_bounded_time() {
    for (status, retry_after, seconds) in [(429, 30, 30), (503, 86_400, 60)] {
        let (origin, proxy) = reverse(PACKAGES);
        ["/a", "/b"].iter().for_each(|target| drop(fetch(&origin, &proxy, target, TAGGED, "old")));
        refused(&origin, &proxy, ("/a", ""), status, &format!("retry-after: {retry_after}"));
        proxy.advance(seconds - 1);
        assert_eq!((["/a", "/b"].map(|target| proxy.get(target).status), origin.requests()), ([200; 2], 3));
        proxy.advance(2);
        assert_eq!(fetch(&origin, &proxy, "/a", "", "new").text(), "new");
    }
}

#[test]
fn one_clients_rate_limit_keeps_nothing_new_from_the_others() {
    let (origin, proxy) = reverse(&format!("{PACKAGES}\nproxy_protocol = true\ntrusted_proxies = 'loopback'"));
    let send = |address: u8| {
        let mut client = proxy.send_raw(format!("PROXY TCP4 127.0.0.{address} 127.0.0.1 1 1\r\n"));
        client.send("GET /a", "");
        client
    };
    for (address, status, body, expected) in [(5, 200, "old", "old"), (5, 429, "", "old"), (6, 200, "new", "new")] {
        let client = send(address);
        origin.next().reply(status, &format!("etag: \"{body}\"\nretry-after: 30"), body);
        assert_eq!(client.answer().text(), expected);
    }
}

#[test]
fn a_good_answer_ends_the_pause_for_all_but_the_url_that_was_refused() {
    let (origin, proxy) = reverse(PACKAGES);
    ["/a", "/b"].iter().for_each(|target| drop(fetch(&origin, &proxy, target, TAGGED, "old")));
    refused(&origin, &proxy, ("/a", ""), 429, "retry-after: 30");
    for target in ["/unstored", "/b"] {
        assert_eq!(fetch(&origin, &proxy, target, "", "new").text(), "new");
    }
    assert_eq!(proxy.get("/a").text(), "old");
}

#[test]
fn an_origin_that_is_slow_to_fail_is_waited_for_once() {
    let (origin, proxy) = reverse(&format!("{PACKAGES}\n[[route]]\noffline_after = '1h'"));
    let targets = ["/a", "/b", "/c"];
    targets.iter().for_each(|target| drop(fetch(&origin, &proxy, target, TAGGED, "old")));
    let fail_slowly = |count: u32| {
        let exchange = origin.next();
        proxy.advance(3);
        exchange.reply(522, "", "");
        proxy.await_metric("origin_duration_seconds_count", 3 + count);
    };
    let first = proxy.send("GET /a", "");
    fail_slowly(1);
    assert_eq!([first.answer().text(), proxy.get("/b").text()], ["old"; 2]);
    fail_slowly(2);
    assert_eq!(proxy.get("/c").text(), "old");
}

#[test]
fn one_hosts_silence_has_the_next_probed_and_given_up_only_if_it_ignores_that_too() {
    let proxy = Proxy::start(&format!(
        "{PACKAGES}\n[[route]]\npath = '/first'\noffline_after = '50ms'\n[[route]]\noffline_after = '15s'"
    ));
    let [first, dead, slow] = [(); 3].map(|()| Origin::new());
    for (origin, path) in [(&first, "/first"), (&dead, "/a"), (&slow, "/a")] {
        fetch(origin, &proxy, &origin.url(path), TAGGED, "old");
    }
    assert_eq!([first.url("/first"), dead.url("/a")].map(|url| proxy.get(&url).text()), ["old"; 2]);
    assert_eq!([dead.next().method(), dead.next().method()], ["GET", "OPTIONS"]);

    let (client, request) = (proxy.send(&format!("GET {}", slow.url("/a")), ""), slow.next());
    assert_eq!(slow.next().reply(400, "", "").word(0), "OPTIONS");
    request.reply(200, "", "new");
    assert_eq!(client.answer().text(), "new");
}

#[test]
fn a_cdns_cookie_is_no_login_though_any_other_may_be() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, PACKAGES);
    let cases = [("/a.conda", "cookie: __cf_bm=1", 200), ("/b.conda", "cookie: __cf_bm=1; id=alice", 502)];
    cases.iter().for_each(|(target, cookie, _)| drop(fetch_as(cookie, &origin, &proxy, target, TAGGED, "file")));
    drop(origin);
    cases.iter().for_each(|(target, _, status)| assert_eq!(proxy.get(target).status, *status, "{target}"));
}

#[test]
fn a_file_that_only_a_head_has_found_missing_is_still_missing_in_an_outage() {
    let (origin, proxy) = reverse(PACKAGES);
    let mut client = proxy.connect();
    for (method, status, body) in [("HEAD", 404, ""), ("HEAD", 429, ""), ("GET", 404, "missing")] {
        client.send(&format!("{method} /shards.zst"), "");
        origin.next().reply(status, "", "missing");
        let answer = client.read();
        assert_eq!((answer.status, answer.text()), (404, body.into()));
    }
}

#[test]
fn a_client_that_waited_for_anothers_429_or_comes_after_a_slow_one_asks_for_itself() {
    let (origin, proxy) = reverse(&format!("{PACKAGES}\n[[route]]\noffline_after = '1h'"));
    fetch(&origin, &proxy, "/a", TAGGED, "old");
    let mut waiting = proxy.send("GET /first", "");
    origin.next().reply(200, "", "");
    waiting.read();
    let (limited, check) = (proxy.send("GET /a", ""), origin.next());
    waiting.send("GET /a", "");
    proxy.await_metric("window_followers_total", 1);
    check.reply(429, "", "");
    assert_eq!(limited.answer().summary(), "200 old [fwd=stale; fwd-status=429; ttl=0; detail=offline]");
    origin.next().reply(200, "etag: \"2\"", "new");
    assert_eq!(waiting.read().text(), "new");

    let (limited, check) = (proxy.send("GET /a", ""), origin.next());
    proxy.advance(3);
    check.reply(429, "", "");
    limited.answer();
    assert_eq!(fetch(&origin, &proxy, "/a", "", "newer").text(), "newer");
}

#[test]
fn a_stored_404_does_not_stand_in_for_an_origin_that_is_slow_with_that_url_alone() {
    let (origin, proxy) = reverse(&format!("{PACKAGES}\n[[route]]\noffline_after = '500ms'"));
    refused(&origin, &proxy, ("/v2.info", ""), 404, "");
    let (client, request) = (proxy.send("GET /v2.info", ""), origin.next());
    assert_eq!(origin.next().reply(400, "", "").word(0), "OPTIONS");
    request.reply(200, "", "published");
    assert_eq!(client.answer().text(), "published");
}

#[test]
fn a_guests_refusal_ends_the_standing_in_of_other_variants_and_tags_until_a_guest_is_served_again() {
    let (one, other) = ("accept: text/one", "accept: text/other");
    for (refusing, kept) in [(("/a", one), ("/a", other)), (("/v2/app/manifests/1", ""), ("/v2/app/manifests/2", ""))] {
        let (origin, proxy) = reverse(PACKAGES);
        let serve = |(target, asking)| fetch_as(asking, &origin, &proxy, target, "etag: \"1\"\nvary: accept", "old");
        [refusing, kept].into_iter().for_each(|request| drop(serve(request)));
        let client = proxy.send(&format!("GET {}", refusing.0), refusing.1);
        // A manifest is checked by HEAD first.
        while origin.next().reply(401, "", "").word(0) == "HEAD" {}
        assert_eq!(client.answer().status, 401);
        assert_eq!(refused(&origin, &proxy, kept, 503, "").status, 503);
        serve(refusing);
        assert_eq!(refused(&origin, &proxy, kept, 503, "").text(), "old");
    }
}
