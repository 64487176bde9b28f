//! When an answer past its lifetime may still be served.

use crate::kit::*;

#[test]
fn stale_while_revalidate_answers_at_once_and_refreshes_once() {
    let (origin, proxy) = reverse("");
    let fields = "cache-control: max-age=10, stale-while-revalidate=20";
    fetch(&origin, &proxy, "/a", fields, "one");
    proxy.advance(15);
    for _ in 0..3 {
        assert_eq!(proxy.get("/a").summary(), "200 one [hit; ttl=-5; detail=stale-while-revalidate]");
    }
    origin.next().reply(200, fields, "two");
    eventually("the refresh", || (proxy.get("/a").summary() == "200 two [hit; ttl=10]").then_some(()));
    assert_eq!(origin.requests(), 2);
    proxy.advance(30);
    assert_eq!(fetch(&origin, &proxy, "/a", fields, "three").summary(), "200 three [fwd=stale; stored]");
}

#[test]
fn stale_if_error_covers_errors_for_every_waiter_until_its_time_is_up() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, "");
    fetch(&origin, &proxy, "/a", "cache-control: max-age=10, stale-if-error=20", "good");
    proxy.advance(29);
    let (leader, exchange) = (proxy.send("GET /a", ""), origin.next());
    let waiters = proxy.join(3, "GET /a", "");
    exchange.reply(503, FRESH, "down");
    for client in waiters.into_iter().chain([leader]) {
        assert_eq!(client.answer().summary(), "200 good [fwd=stale; fwd-status=503; ttl=-19; detail=stale-if-error]");
    }
    proxy.advance(1);
    drop(origin);
    assert_eq!(proxy.get("/a").status, 502);
}

#[test]
fn an_unreachable_origin_is_covered_for_a_minute_unless_that_was_forbidden() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, "");
    fetch(&origin, &proxy, "/plain", FRESH, "kept");
    fetch(&origin, &proxy, "/strict", "cache-control: max-age=60, must-revalidate", "kept");
    drop(origin);
    proxy.advance(119);
    assert_eq!(proxy.get("/plain").summary(), "200 kept [fwd=stale; ttl=-59; detail=connection-refused]");
    assert_eq!(proxy.get("/strict").summary(), "502 [fwd=stale; detail=connection-refused]");
    assert_eq!(proxy.get_with("/plain", "cache-control: no-cache").status, 502);
    proxy.advance(1);
    assert_eq!(proxy.get("/plain").status, 502);
}

#[test]
fn an_error_is_passed_on_without_leave_but_does_not_cost_the_stored_copy() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", "cache-control: max-age=60\netag: \"1\"", "good");
    proxy.advance(60);
    for (status, expected) in
        [(500, "500 [fwd=stale; detail=status]"), (304, "200 good [fwd=stale; fwd-status=304; stored]")]
    {
        let client = proxy.send("GET /a", "");
        origin.next().reply(status, "", "");
        assert_eq!(client.answer().summary(), expected);
    }
}

#[test]
fn a_client_may_ask_for_what_is_stale() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", FRESH, "old");
    proxy.advance(70);
    assert_eq!(proxy.get_with("/a", "cache-control: max-stale=11").summary(), "200 old [hit; ttl=-10]");
}

#[test]
fn an_error_for_a_request_that_could_not_have_the_copy_does_not_take_its_place() {
    for other in ["if-match: \"0\"", "x-kind: other"] {
        let (origin, proxy) = reverse("");
        fetch(&origin, &proxy, "/a", "cache-control: max-age=9, stale-if-error=99\netag: \"1\"\nvary: x-kind", "good");
        proxy.advance(10);
        for (fields, body) in [(other, "down"), ("", "good")] {
            let client = proxy.send("GET /a", fields);
            origin.next().reply(503, "cache-control: max-age=60", "down");
            assert_eq!(client.answer().text(), body, "{other}");
        }
    }
}

#[test]
fn a_members_error_does_not_take_the_place_of_the_guests_fresh_copy() {
    let (origin, proxy) = reverse("[[route]]\ndefault_ttl = '1m'");
    fetch(&origin, &proxy, "/a", "", "good");
    let member = proxy.send("GET /a", "cookie: session=1");
    origin.next().reply(503, "cache-control: max-age=60", "down");
    assert_eq!(member.answer().status, 503);
    assert_eq!(proxy.get("/a").text(), "good");
}
