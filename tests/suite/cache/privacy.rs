//! Who may be given whose answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::kit::*;

const MEMBER: &str = "cookie: id=1";
const PICTURE: &str = "content-type: image/png\netag: \"1\"\nlast-modified: Wed, 01 Jan 2025 00:00:00 GMT";

#[test]
fn without_a_lifetime_from_the_origin_members_and_guests_never_meet() {
    let (origin, proxy) = reverse("");
    let askers = [(MEMBER, "cookie"), ("x-auth-user: 1", "token"), ("authorization: Basic eDp5", "authorization")];
    let answers = [OLD, "etag: \"1\"", "cache-control: public\netag: \"1\"", "cache-control: s-maxage=0\netag: \"1\""];
    for (number, ((asking, why), fields)) in
        askers.iter().flat_map(|asker| answers.map(|each| (asker, each))).enumerate()
    {
        let ask = |asking| {
            let client = proxy.send(&format!("GET /{number}"), asking);
            let seen = origin.next().reply(200, fields, "");
            assert_eq!(seen.field("if-none-match") + &seen.field("if-modified-since"), "", "{asking} {fields}");
            client.answer().cache()
        };
        let refused = format!("fwd=uri-miss; detail={why}");
        assert_eq!([*asking, "", asking].map(ask), [&refused[..], "fwd=uri-miss; stored", &refused]);
    }
}

#[test]
fn a_304_without_a_lifetime_does_not_give_a_member_the_public_copy() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", &format!("{FRESH}\netag: \"1\""), "guest");
    proxy.advance(60);
    let private = "cache-control: private\netag: \"1\"";
    let client = proxy.send("GET /a", MEMBER);
    origin.next().reply(304, private, "");
    assert_eq!(origin.next().reply(200, private, "mine").field("if-none-match"), "");
    assert_eq!(client.answer().text(), "mine");

    let _again = proxy.send("GET /a", MEMBER);
    assert_eq!(origin.next().field("if-none-match"), "", "the needless question is asked once");
    let guest = proxy.send("GET /a", "");
    origin.next().reply(304, "", "");
    assert_eq!(guest.answer().text(), "guest");
}

#[test]
fn a_members_visit_leaves_the_public_copy_fresh_or_stale() {
    let answers = [
        (200, "cache-control: private"),
        (302, "location: /me"),
        (404, ""),
        (200, "cache-control: max-age=9\nvary: cookie"),
    ];
    for (age, (status, fields)) in [0, 60].into_iter().flat_map(|age| answers.map(|answer| (age, answer))) {
        let (origin, proxy) = reverse("max_variants = 2");
        fetch(&origin, &proxy, "/a", FRESH, "guest");
        proxy.advance(age);
        for member in 0..3 {
            let client = proxy.send("GET /a", &format!("cookie: id={member}\ncache-control: no-cache"));
            origin.next().reply(status, fields, "mine");
            client.answer();
        }
        assert_eq!(proxy.get_with("/a", "cache-control: max-stale, only-if-cached").text(), "guest", "{fields}");
    }
}

#[test]
fn guests_who_waited_for_a_members_fetch_share_the_next() {
    let (origin, proxy) = reverse("");
    let (_member, exchange) = (proxy.send("GET /a", MEMBER), origin.next());
    let guests = proxy.join(4, "GET /a", "");
    exchange.reply(200, OLD, "mine");
    proxy.await_metric("window_followers_total", 4 + 3);
    origin.next().reply(200, OLD, "guest");
    assert!(guests.into_iter().all(|guest| guest.answer().text() == "guest"));
}

#[test]
fn a_page_is_not_parted_from_the_cookie_that_it_was_made_with() {
    for (settings, fields, is_stored) in [
        ("", "cache-control: public, max-age=60\nvary: Cookie", false),
        ("", "cache-control: max-age=60\ncontent-type: text/html", false),
        ("", "cache-control: s-maxage=60\ncontent-type: text/html", true),
        ("", "cache-control: max-age=60\ncontent-type: image/png", true),
        ("set_cookie = 'strip'", "cache-control: max-age=60\nvary: Cookie", true),
    ] {
        let (origin, proxy) = reverse(settings);
        fetch(&origin, &proxy, "/form", &format!("{fields}\nset-cookie: token=1"), "token=1");
        assert_eq!(proxy.holds("/form"), is_stored, "{fields}");
    }
}

#[test]
fn a_reverse_proxy_guesses_a_minute_for_a_feed_and_longer_for_a_picture() {
    for (settings, media, ttl) in [
        ("", "application/rss+xml", 60),
        ("", "image/png", 86_400),
        ("page_heuristic_limit = '1day'", "text/html", 86_400),
    ] {
        let (origin, proxy) = reverse(settings);
        fetch(&origin, &proxy, "/a", &format!("{OLD}\ncontent-type: {media}"), "");
        assert_eq!(proxy.get("/a").cache(), format!("hit; ttl={ttl}"));
    }
}

/// Pictures with one validator for everyone. `/logo` is public until `is_locked`, `/photo` needs the cookie `id`,
/// and `/avatar` shows it.
fn gallery(is_locked: Arc<AtomicBool>) -> Origin {
    Origin::scripted(move |exchange| {
        let cookies = exchange.field("cookie");
        let (status, body) = match (exchange.target(), cookies.split("; ").find_map(|each| each.strip_prefix("id="))) {
            ("/login", _) => return drop(exchange.reply(200, "set-cookie: id=1", "")),
            ("/broken", None) => (500, "trouble"),
            ("/flag", _) => (200, if cookies == "lang=de" { "de" } else { "en" }),
            ("/logo", _) if !is_locked.load(SeqCst) => (200, "logo"),
            ("/avatar", id) => (200, id.unwrap_or("nobody")),
            (_, Some(_)) => (200, "photo"),
            (_, None) => (403, "no"),
        };
        exchange.reply(status, PICTURE, body);
    })
}

#[test]
fn a_public_picture_becomes_a_hit_for_visitors_with_cookies_at_no_extra_request() {
    let origin = gallery(Arc::default());
    let proxy = Proxy::before(&origin, "");
    for visitor in 0..10 {
        let answer = proxy.get_with("/logo", &format!("cookie: _ga={visitor}; _hjSession_1={visitor}; consent=yes"));
        assert_eq!((answer.text().as_str(), answer.is_hit()), ("logo", visitor > 0));
    }
    assert_eq!(proxy.get_with("/logo", "cookie: consent=yes\nrange: bytes=1-2").text(), "og");
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_picture_behind_a_login_stays_there_and_each_member_sees_their_own() {
    let origin = gallery(Arc::default());
    let proxy = Proxy::before(&origin, "");
    for _ in 0..3 {
        for (cookies, expected) in
            [("_ga=1", ["no", "nobody"]), ("_ga=2; id=2", ["photo", "2"]), ("id=3", ["photo", "3"])]
        {
            let asking = format!("cookie: {cookies}");
            assert_eq!(["/photo", "/avatar"].map(|target| proxy.get_with(target, &asking).text()), expected);
        }
        assert_eq!(["/photo", "/avatar"].map(|target| proxy.get(target).text()), ["no", "nobody"]);
    }
}

#[test]
fn a_cookie_that_the_origin_sets_or_that_is_named_like_a_login_is_never_overlooked() {
    let origin = gallery(Arc::default());
    let proxy = Proxy::before(&origin, "");
    proxy.get("/login");
    for asking in ["cookie: id=1", "cookie: PHPSESSID=1"] {
        assert!((0..4).all(|_| !proxy.get_with("/logo", asking).is_hit()));
    }
}

#[test]
fn a_picture_that_goes_behind_a_login_still_reaches_members() {
    let is_locked = Arc::<AtomicBool>::default();
    let origin = gallery(is_locked.clone());
    let proxy = Proxy::before(&origin, "");
    assert_eq!([(); 3].map(|()| proxy.get_with("/logo", MEMBER).is_hit()), [false, true, true]);
    is_locked.store(true, SeqCst);
    proxy.send("PURGE /logo", "").answer();
    assert_eq!([proxy.get_with("/logo", MEMBER).text(), proxy.get("/logo").text()], ["photo", "no"]);
}

#[test]
fn what_one_value_of_a_cookie_gets_says_nothing_of_another() {
    let origin = gallery(Arc::default());
    let proxy = Proxy::before(&origin, "");
    let flags = ["en", "en", "en", "de", "de", "en"];
    assert_eq!(flags.map(|lang| proxy.get_with("/flag", &format!("cookie: lang={lang}")).text()), flags);
    let is_hit = |value| proxy.get_with("/logo", &format!("cookie: theme={value}")).is_hit();
    assert_eq!([1, 2, 3, 4].map(is_hit), [false, false, true, true], "two values that get the same are enough");
}

#[test]
fn a_guests_failure_is_never_a_members_and_a_login_is_tried_without_its_cookie_once() {
    let origin = gallery(Arc::default());
    let proxy = Proxy::before(&origin, "");
    for target in ["/broken", "/photo", "/other"] {
        assert!((0..3).all(|_| proxy.get_with(target, MEMBER).text() == "photo"));
    }
    assert_eq!(origin.requests(), 9 + 2);
}

#[test]
fn a_request_id_that_the_origin_echoes_is_not_shown_to_later_visitors() {
    for (settings, own) in [("request_id = true", ""), ("request_id = false", "x-request-id: mine")] {
        let (origin, proxy) = reverse(settings);
        for status in [200, 304] {
            let (first, exchange) = (proxy.send("GET /a", own), origin.next());
            let id = exchange.field("x-request-id");
            exchange.reply(status, &format!("cache-control: max-age=60\netag: \"1\"\nx-request-id: {id}"), "");
            assert!(first.answer().field("x-request-id") == id && !id.is_empty(), "{status}");
            let later = proxy.get("/a");
            assert!(later.is_hit() && later.field("x-request-id").is_empty(), "{status}");
            proxy.advance(61);
        }
        fetch(&origin, &proxy, "/b", &format!("{FRESH}\nx-request-id: the-origins"), "");
        assert_eq!(proxy.get("/b").field("x-request-id"), "the-origins");
    }
}
