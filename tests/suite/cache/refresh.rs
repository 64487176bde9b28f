//! Objects in demand are fetched again just before they expire.

use std::time::Duration;

use crate::kit::*;

const PAGE: &str = "cache-control: max-age=60\netag: \"1\"\nvary: accept-language";

fn near_the_end(proxy: &Proxy, seconds_so_far: u64) {
    proxy.clock.advance(Duration::from_millis(59_950) - Duration::from_secs(seconds_so_far));
}

#[test]
fn a_hit_earns_one_refresh_and_nobody_waits_for_it() {
    let (origin, proxy) = reverse("");
    fetch_as("accept-language: de", &origin, &proxy, "/a", PAGE, "one");
    proxy.advance(30);
    assert!(proxy.get_with("/a", "accept-language: de\nreferer: http://mail.test/inbox").is_hit());
    near_the_end(&proxy, 30);

    let refresh = origin.next();
    assert_eq!(["if-none-match", "accept-language", "referer"].map(|name| refresh.field(name)), ["\"1\"", "de", ""]);
    assert_eq!(proxy.get_with("/a", "accept-language: de").text(), "one");
    refresh.reply(200, PAGE, "two");
    eventually("the new copy", || (proxy.get_with("/a", "accept-language: de").text() == "two").then_some(()));
    assert_eq!(proxy.metric("refreshes_total"), 1.0);
}

/// Whether a hit on `/a` with these fields, after so many seconds, leads to a refresh.
fn is_refreshed(fields: &str, after: u64) -> bool {
    let (origin, proxy) = reverse("");
    for target in ["/a", "/last"] {
        fetch(&origin, &proxy, target, PAGE, "");
    }
    proxy.advance(after);
    assert!(proxy.get_with("/a", fields).is_hit());
    // Its refresh is due at the same time, and was asked for later.
    proxy.advance(30 - after);
    proxy.get("/last");
    near_the_end(&proxy, 30);
    let first = origin.next();
    first.target() == "/a" || (proxy.metric("refreshes_total") > 1.0)
}

#[test]
fn a_personal_request_or_an_early_hit_earns_none() {
    assert!(is_refreshed("", 30));
    assert!(!is_refreshed("cookie: session=1", 30));
    assert!(!is_refreshed("", 1));
}

#[test]
fn a_refresh_waits_for_an_idle_slot() {
    let (origin, proxy) = reverse("origin_connections = 2\nslot_lease = '1h'");
    fetch(&origin, &proxy, "/a", PAGE, "");
    proxy.advance(30);
    proxy.get("/a");
    let (_first, busy) = (proxy.send("GET /busy", ""), origin.next());
    near_the_end(&proxy, 30);
    fetch(&origin, &proxy, "/visitor", FRESH, "");
    assert_eq!(proxy.metric("refreshes_total"), 0.0);
    busy.reply(200, FRESH, "");
    assert_eq!(origin.next().target(), "/a");
}

#[test]
fn it_is_a_setting_that_is_on_in_reverse_mode_only() {
    let origin = Origin::new();
    let with_a_hit = |proxy: Proxy, target: &str| {
        fetch(&origin, &proxy, target, PAGE, "");
        proxy.advance(30);
        assert!(proxy.get(target).is_hit());
        near_the_end(&proxy, 30);
        proxy
    };
    let off = with_a_hit(Proxy::before(&origin, "refresh_ahead = false"), "/off");
    let forward = with_a_hit(Proxy::start(""), &origin.url("/forward"));
    let _on = with_a_hit(Proxy::start("refresh_ahead = true"), &origin.url("/on"));
    assert_eq!(origin.next().target(), "/on");
    assert_eq!([off, forward].map(|proxy| proxy.metric("refreshes_total")), [0.0; 2]);
}

#[test]
fn a_refresh_is_the_request_that_made_the_copy_and_is_dropped_if_it_brings_another_kind_of_answer() {
    let (origin, proxy) = reverse("");
    fetch_as("cdn-proto: https\nx-real-ip: 192.0.2.1", &origin, &proxy, "/a", PAGE, "one");
    proxy.advance(30);
    assert!(proxy.get_with("/a", "x-skin: phone\nx-real-ip: 192.0.2.2").is_hit());
    near_the_end(&proxy, 30);

    let refresh = origin.next().reply(301, "location: /a\ncache-control: max-age=60", "");
    assert_eq!(["cdn-proto", "x-skin", "x-real-ip"].map(|name| refresh.field(name)), ["https", "", ""]);
    proxy.await_metric("origin_duration_seconds_count", 2);
    assert_eq!(proxy.get("/a").text(), "one");
}
