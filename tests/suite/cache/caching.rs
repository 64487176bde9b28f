//! What is stored, for whom, and for how long.

use crate::kit::*;

const TAGGED: &str = "cache-control: max-age=60\netag: \"v1\"";

#[test]
fn an_answer_is_reused_while_fresh_and_its_age_counts_up() {
    let (origin, proxy) = reverse("");
    let first = fetch(&origin, &proxy, "/a", "cache-control: max-age=60\nage: 10", "one");
    assert_eq!(first.summary(), "200 one [fwd=uri-miss; stored]");
    proxy.advance(49);
    let later = proxy.get("/a");
    assert_eq!((later.summary(), later.field("age")), ("200 one [hit; ttl=1]".into(), "59".into()));
    assert_eq!(later.field("date"), first.field("date"));
    proxy.advance(1);
    assert_eq!(fetch(&origin, &proxy, "/a", FRESH, "two").summary(), "200 two [fwd=stale; stored]");
}

#[test]
fn an_answer_that_is_not_stored_says_why() {
    let (origin, proxy) = reverse("max_object = '3B'");
    for (fields, why) in [
        ("cache-control: no-store", "no-store"),
        ("cache-control: private, max-age=60", "private"),
        ("cache-control: max-age=60\nvary: *", "vary"),
        ("etag: \"1\"\nset-cookie: a=b", "set-cookie"),
        ("", "no-lifetime"),
        (FRESH, "too-large"),
    ] {
        assert_eq!(fetch(&origin, &proxy, "/a", fields, "body").cache(), format!("fwd=uri-miss; detail={why}"));
        assert_eq!(proxy.metric(&format!("not_stored_total{{reason=\"{why}\"}}")), 1.0);
    }
}

#[test]
fn a_lifetime_is_guessed_from_last_modified() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", "last-modified: Wednesday, 31-Dec-25 23:00:00 GMT\ncontent-type: image/png", "old");
    assert_eq!(proxy.get("/a").summary(), "200 old [hit; ttl=360]");
}

#[test]
fn a_304_renews_the_stored_answer_and_cannot_damage_it() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", &format!("{TAGGED}\ncontent-type: image/png\nx-kept: 1\nx-changed: 1"), "body");
    proxy.advance(60);
    let client = proxy.send("GET /a", "");
    let update =
        "cache-control: max-age=5\nx-changed: 2\ncontent-length: 1\ncontent-type: text/html\ncontent-encoding: gzip";
    assert_eq!(origin.next().reply(304, update, "").field("if-none-match"), "\"v1\"");
    assert_eq!(client.answer().summary(), "200 body [fwd=stale; fwd-status=304; stored]");
    let hit = proxy.get("/a");
    assert_eq!(hit.summary(), "200 body [hit; ttl=5]");
    assert_eq!(
        ["x-kept", "x-changed", "content-type", "content-encoding"].map(|name| hit.field(name)),
        ["1", "2", "image/png", ""]
    );
}

#[test]
fn a_304_can_add_to_what_a_copy_varies_by_but_not_take_from_it() {
    for (stored, confirmed) in [("theme, cookie", "theme"), ("cookie", "theme"), ("theme", "Theme, cookie")] {
        let (origin, proxy) = reverse("");
        for (status, vary, body) in [(200, stored, "mine"), (304, confirmed, "")] {
            proxy.advance(60);
            let client = proxy.send("GET /a", "cookie: id=1");
            origin.next().reply(status, &format!("{TAGGED}\nvary: {vary}"), body);
            // A validator does not show that the public copy is also this member's.
            if status == 304 && !stored.contains("cookie") {
                origin.next().reply(200, &format!("{TAGGED}\nvary: {vary}"), "mine");
            }
            assert_eq!(client.answer().text(), "mine");
        }
        let held_for =
            |cookie| proxy.get_with("/a", &format!("cookie: {cookie}\ncache-control: only-if-cached")).status;
        assert_eq!(["id=1", "id=2"].map(held_for), [200, 504], "{stored}, then {confirmed}");
    }
}

#[test]
fn a_304_about_another_copy_is_followed_by_a_plain_fetch() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", TAGGED, "one");
    let client = proxy.send("GET /a", "cache-control: no-cache");
    origin.next().reply(304, "etag: \"v2\"", "");
    assert_eq!(origin.next().reply(200, FRESH, "two").field("if-none-match"), "");
    assert_eq!(client.answer().summary(), "200 two [fwd=request; stored]");
}

#[test]
fn a_304_that_turns_private_serves_its_client_and_empties_the_store() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", TAGGED, "one");
    let client = proxy.send("GET /a", "cache-control: max-age=0");
    origin.next().reply(304, "cache-control: private", "");
    assert_eq!(client.answer().summary(), "200 one [fwd=request; fwd-status=304; detail=private]");
    assert!(!proxy.holds("/a"));
}

#[test]
fn a_conditional_miss_fills_the_store_and_later_conditions_are_answered_from_it() {
    let (origin, proxy) = reverse("");
    let client = proxy.send("GET /a", "if-none-match: \"v1\"");
    assert_eq!(origin.next().reply(200, TAGGED, "body").field("if-none-match"), "");
    assert_eq!(client.answer().summary(), "304 [fwd=uri-miss; fwd-status=200; stored]");
    eventually("the body to be stored", || proxy.holds("/a").then_some(()));
    let unchanged = proxy.get_with("/a", "if-none-match: W/\"v1\"");
    assert_eq!((unchanged.summary(), unchanged.field("etag")), ("304 [hit; ttl=60]".into(), "\"v1\"".into()));
    assert_eq!(proxy.get_with("/a", "if-none-match: \"v0\"").summary(), "200 body [hit; ttl=60]");
}

#[test]
fn conditions_on_what_cannot_be_stored_go_to_the_origin() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", "cache-control: private\netag: \"v1\"", "mine");
    let client = proxy.send("GET /a", "if-none-match: \"v1\"");
    assert_eq!(origin.next().reply(304, "", "").field("if-none-match"), "\"v1\"");
    assert_eq!(client.answer().status, 304);
}

#[test]
fn a_200_stands_if_the_origin_has_seen_the_conditions() {
    let (origin, proxy) = reverse("");
    let date = "Thu, 01 Jan 1998 00:00:00 GMT";
    // The first time, they are left out in the hope of filling the store.
    for (seen, status) in [("", 304), (date, 200)] {
        let client = proxy.send("GET /a", &format!("if-modified-since: {date}"));
        let asked = origin.next().reply(200, &format!("cache-control: private\nlast-modified: {date}"), "new");
        assert_eq!((asked.field("if-modified-since").as_str(), client.answer().status), (seen, status));
    }
}

#[test]
fn head_stays_head_and_renews_or_expires_what_is_stored() {
    let (origin, proxy) = reverse("");
    let head = |fields: &str| {
        let client = proxy.send("HEAD /a", "");
        assert_eq!(origin.next().reply(200, fields, "body").word(0), "HEAD");
        let answer = client.answer();
        assert_eq!(answer.field("content-length"), "4");
        answer.cache()
    };
    assert_eq!(head(TAGGED), "fwd=uri-miss; detail=head");
    assert_eq!(fetch(&origin, &proxy, "/a", TAGGED, "body").text(), "body");
    assert_eq!(proxy.send("HEAD /a", "").answer().field("content-length"), "4");
    proxy.advance(60);
    assert_eq!(head(TAGGED), "fwd=stale; fwd-status=200; stored");
    assert_eq!(proxy.get("/a").summary(), "200 body [hit; ttl=60]");
    let reload = proxy.send("HEAD /a", "cache-control: no-cache");
    origin.next().reply(200, "cache-control: max-age=60\netag: \"v2\"", "body");
    assert_eq!(reload.answer().cache(), "fwd=request; detail=head");
    assert!(!proxy.holds("/a"));
    assert_eq!(proxy.metric("store_objects{tier=\"memory\"}"), 1.0);
}

#[test]
fn credentials_neither_fill_nor_read_the_store_unless_the_answer_is_public() {
    let (origin, proxy) = reverse("");
    let as_user = |fields: &str, body: &str| {
        let client = proxy.send("GET /a", "authorization: Bearer 1");
        origin.next().reply(200, fields, body);
        client.answer().summary()
    };
    fetch(&origin, &proxy, "/a", FRESH, "anonymous");
    assert_eq!(as_user(FRESH, "mine"), "200 mine [fwd=uri-miss; detail=authorization]");
    assert_eq!(proxy.get("/a").text(), "anonymous");
    assert_eq!(as_user("cache-control: public, max-age=60", "ours"), "200 ours [fwd=uri-miss; stored]");
    assert_eq!(proxy.get_with("/a", "authorization: Bearer 2").summary(), "200 ours [hit; ttl=60]");
}

#[test]
fn a_cookie_goes_only_to_the_client_it_was_set_for() {
    let (origin, proxy) = reverse("");
    let first = fetch(&origin, &proxy, "/a", &format!("{TAGGED}\ncache-control: public\nset-cookie: id=1"), "page");
    assert_eq!([first.field("set-cookie"), proxy.get("/a").field("set-cookie")], ["id=1", ""]);
    proxy.advance(60);
    let client = proxy.send("GET /a", "");
    origin.next().reply(304, "set-cookie: id=2", "");
    assert_eq!([client.answer().field("set-cookie"), proxy.get("/a").field("set-cookie")], ["id=2", ""]);
}

#[test]
fn the_cookie_rule_can_be_made_stricter_or_literal() {
    let with_cookie = "cache-control: max-age=60\nset-cookie: id=1";
    let (origin, proxy) = reverse("set_cookie = 'refuse'");
    assert_eq!(fetch(&origin, &proxy, "/a", with_cookie, "").cache(), "fwd=uri-miss; detail=set-cookie");
    let (origin, proxy) = reverse("set_cookie = 'store'");
    fetch(&origin, &proxy, "/a", with_cookie, "");
    assert_eq!(proxy.get("/a").field("set-cookie"), "id=1");
}

#[test]
fn fields_named_as_private_are_left_out_of_the_stored_copy() {
    let (origin, proxy) = reverse("");
    let first = fetch(&origin, &proxy, "/a", "cache-control: max-age=60, private=\"X-User\"\nx-user: 7", "");
    assert_eq!([first.field("x-user"), proxy.get("/a").field("x-user")], ["7", ""]);
}

#[test]
fn variants_are_kept_apart_up_to_the_cap() {
    let (origin, proxy) = reverse("max_variants = 2");
    for theme in ["red", "green", "blue"] {
        let client = proxy.send("GET /a", &format!("theme: {theme}"));
        origin.next().reply(200, "cache-control: max-age=60\nvary: Theme", theme);
        assert_eq!(client.answer().text(), theme);
    }
    let stored = |theme| proxy.get_with("/a", &format!("theme: {theme}\ncache-control: only-if-cached")).summary();
    assert_eq!(
        ["red", "green", "blue"].map(stored),
        ["504 [detail=not-cached]", "200 green [hit; ttl=60]", "200 blue [hit; ttl=60]"]
    );
}

#[test]
fn browsers_share_a_compressed_copy_and_other_clients_do_not_get_it() {
    let (origin, proxy) = reverse("");
    let client = proxy.send("GET /a", "accept-encoding: gzip, deflate, br, zstd");
    origin.next().reply(200, "cache-control: max-age=60\nvary: accept-encoding\ncontent-encoding: br", "packed");
    client.answer();
    assert_eq!(proxy.get_with("/a", "accept-encoding: br,gzip").summary(), "200 packed [hit; ttl=60]");
    assert_eq!(fetch(&origin, &proxy, "/a", "vary: accept-encoding", "plain").text(), "plain");
}

#[test]
fn a_successful_unsafe_method_invalidates_its_url_and_those_it_names_on_the_same_site() {
    let (origin, proxy) = reverse("");
    let elsewhere = "http://other.test/c";
    for target in ["/a", "/b", elsewhere] {
        fetch(&origin, &proxy, target, FRESH, "old");
    }
    let held_after_post = |status| {
        let client = proxy.send("POST /a", "");
        origin.next().reply(status, &format!("location: b\ncontent-location: {elsewhere}"), "");
        assert_eq!(client.answer().cache(), "fwd=method; detail=method");
        ["/a", "/b", elsewhere].map(|target| proxy.holds(target))
    };
    assert_eq!(held_after_post(500), [true, true, true]);
    assert_eq!(held_after_post(303), [false, false, true]);
}

#[test]
fn a_fetch_overtaken_by_an_invalidation_is_not_stored() {
    let (origin, proxy) = reverse("");
    let reader = proxy.send("GET /a", "");
    let mut fetch = origin.next().begin(200, "cache-control: max-age=60\ncontent-length: 3");
    let writer = proxy.send("DELETE /a", "");
    origin.next().reply(204, "", "");
    writer.answer();
    fetch.write("old");
    assert_eq!(reader.answer().text(), "old");
    assert!(!proxy.holds("/a"));
}

#[test]
fn an_older_answer_that_arrives_later_does_not_replace_a_newer_one() {
    let (origin, proxy) = reverse("");
    let (early_client, early) = (proxy.send("GET /a", ""), origin.next());
    let late_client = proxy.send("GET /a", "cache-control: no-cache");
    origin.next().reply(200, FRESH, "new");
    late_client.answer();
    early.reply(200, FRESH, "old");
    early_client.answer();
    assert_eq!(proxy.get("/a").text(), "new");
}

#[test]
fn a_post_answer_serves_gets_only_if_the_origin_says_it_is_the_resource() {
    let (origin, proxy) = reverse("");
    for (fields, stored) in [(FRESH, false), ("cache-control: max-age=60\ncontent-location: /a", true)] {
        let client = proxy.send("POST /a", "");
        origin.next().reply(200, fields, "made");
        assert_eq!(client.answer().text(), "made");
        assert_eq!(proxy.holds("/a"), stored);
    }
}

#[test]
fn requests_that_the_key_does_not_describe_bypass_the_store() {
    let (origin, proxy) = reverse("");
    for (fields, why) in [
        ("content-length: 1", "fwd=bypass; detail=request-body"),
        ("if-unmodified-since: Wed, 01 Jan 2025 00:00:00 GMT", "fwd=request; detail=precondition"),
        ("cache-control: no-store", "fwd=request; detail=request-no-store"),
    ] {
        let client = proxy.send("GET /a", fields);
        origin.next().reply(200, FRESH, "special");
        assert_eq!(client.answer().cache(), why);
        assert!(!proxy.holds("/a"));
    }
}

#[test]
fn surrogate_control_is_obeyed_and_consumed() {
    let (origin, proxy) = reverse("");
    let first = fetch(&origin, &proxy, "/a", "surrogate-control: max-age=600\ncache-control: no-cache", "page");
    let hit = proxy.get("/a");
    assert_eq!((hit.cache(), hit.field("cache-control")), ("hit; ttl=600".into(), "no-cache".into()));
    assert_eq!([first.field("surrogate-control"), hit.field("surrogate-control")], ["", ""]);
}
