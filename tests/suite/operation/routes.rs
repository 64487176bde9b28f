//! Routes and their rules, and the examples that ship.

use std::fs;
use std::path::Path;

use crate::kit::*;

fn routed(rules: &str) -> (Origin, Proxy) {
    reverse(&format!("[[route]]\n{rules}"))
}

/// An example from `config/`, with each of its origins replaced by `origin`.
fn example(name: &str, origin: &Origin) -> Proxy {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("config").join(name)).unwrap();
    let is_local = |line: &&str| ["listen", "disk", "ca_dir", "intercept"].iter().any(|key| line.starts_with(key));
    let text = text.lines().filter(|line| !is_local(line)).collect::<Vec<_>>().join("\n");
    let address = origin.address.to_string();
    Proxy::start(
        &["app1", "app2", "search"].iter().fold(text, |text, name| text.replace(&format!("{name}:8000"), &address)),
    )
}

#[test]
fn each_site_has_its_own_origin_and_an_unknown_one_has_none() {
    let (shop, blog) = (Origin::new(), Origin::new());
    let route = |host, origin: &Origin| format!("[[route]]\nhost = '{host}'\norigin = '{}'\n", origin.url(""));
    let proxy = Proxy::start(&[route("shop.test", &shop), route("*.blog.test", &blog)].concat());
    assert_eq!(fetch(&shop, &proxy, "http://shop.test/", FRESH, "shop").text(), "shop");
    assert_eq!(fetch(&blog, &proxy, "http://my.blog.test/", FRESH, "blog").text(), "blog");
    assert_eq!(proxy.get("http://other.test/").summary(), "404 [detail=no-route]");
}

#[test]
fn an_origin_that_is_down_is_passed_over_and_tried_again_later() {
    let (first, second) = (Origin::mortal(), Origin::new());
    let proxy = Proxy::start(&format!("[[route]]\norigin = ['{}', '{}']", first.url(""), second.url("")));
    let address = first.address;
    drop(first);
    assert_eq!(fetch(&second, &proxy, "/1", FRESH, "second").text(), "second");
    let first = Origin::at(address);
    fetch(&second, &proxy, "/2", FRESH, "");
    assert_eq!(proxy.metric("origin_failovers_total"), 1.0);
    proxy.advance(11);
    assert_eq!(fetch(&first, &proxy, "/3", FRESH, "first").text(), "first");
}

#[test]
fn lifetimes_can_be_supplied_capped_or_forced() {
    for (rule, fields, ttl) in [
        ("default_ttl = '5m'", "", 300),
        ("default_ttl = '5m'", FRESH, 60),
        ("max_ttl = '10s'", FRESH, 10),
        ("max_ttl = '10m'", FRESH, 60),
        ("force_ttl = '5m'", FRESH, 300),
        ("force_ttl = '5m'", "cache-control: no-cache", 300),
    ] {
        let (origin, proxy) = routed(rule);
        fetch(&origin, &proxy, "/", fields, "");
        assert_eq!(proxy.get("/").cache(), format!("hit; ttl={ttl}"), "{rule} with {fields}");
    }
}

#[test]
fn a_forced_lifetime_never_shares_what_may_be_personal() {
    let (origin, proxy) = routed("force_ttl = '1h'");
    let cases = [
        ("", 200, "cache-control: private"),
        ("", 200, "cache-control: no-store"),
        ("", 200, "set-cookie: id=1"),
        ("", 500, ""),
        ("cookie: id=1", 200, ""),
        ("authorization: Bearer 1", 200, ""),
        ("private-token: 1", 200, "cache-control: no-cache"),
        ("x-api-key: 1", 200, ""),
    ];
    for (number, (request, status, response)) in cases.into_iter().enumerate() {
        let client = proxy.send(&format!("GET /{number}"), request);
        origin.next().reply(status, response, "personal");
        client.answer();
        assert!(!proxy.holds(&format!("/{number}")), "{request} {status} {response}");
    }
    fetch(&origin, &proxy, "/home", "", "for anyone");
    let client = proxy.send("GET /home", "cookie: id=1");
    origin.next().reply(200, "", "for one");
    assert_eq!([client.answer().text(), proxy.get("/home").text()], ["for one", "for anyone"]);
}

#[test]
fn only_what_anyone_may_see_is_kept_for_an_outage() {
    for (request, response, is_kept) in [
        ("cookie: id=1", "", false),
        ("cookie: id=1", "cache-control: max-age=0\netag: \"1\"", false),
        ("cookie: id=1", "last-modified: Thu, 01 Jan 1998 00:00:00 GMT", false),
        ("cookie: id=1", FRESH, true),
        ("", "", true),
    ] {
        let (origin, proxy) = routed("stale_on_error = '7days'");
        let client = proxy.send("GET /account", request);
        origin.next().reply(200, response, "page");
        client.answer();
        proxy.advance(2 * 86_400);
        let other = proxy.send("GET /account", "");
        origin.next().reply(503, "", "");
        assert_eq!(other.answer().status, if is_kept { 200 } else { 503 }, "{request} {response}");
    }
}

#[test]
fn a_users_visit_neither_replaces_the_copy_kept_for_an_outage_nor_is_given_it() {
    for rules in ["stale_on_error = '1day'", "stale_on_error = '1day'\ndefault_ttl = '1m'"] {
        let (origin, proxy) = routed(rules);
        fetch(&origin, &proxy, "/", "", "signed out");
        proxy.advance(120);
        for (request, status, body, expected) in
            [("cookie: id=1", 200, "mine", "mine"), ("cookie: id=1", 503, "down", "down"), ("", 503, "", "signed out")]
        {
            let client = proxy.send("GET /", request);
            origin.next().reply(status, "etag: \"1\"", body);
            assert_eq!(client.answer().text(), expected, "{rules}");
        }
    }
}

#[test]
fn a_monitors_head_does_not_cost_the_copy_kept_for_an_outage() {
    for status in [200, 405, 404] {
        let (origin, proxy) = routed("default_ttl = '1m'\nstale_on_error = '1day'");
        fetch(&origin, &proxy, "/", "", "page");
        proxy.advance(120);
        for (request, answered, expected) in [("HEAD /", status, status), ("GET /", 503, 200)] {
            let client = proxy.send(request, "");
            origin.next().reply(answered, "", "");
            assert_eq!(client.answer().status, expected, "{request} after {status}");
        }
    }
}

#[test]
fn a_lifetime_for_browsers_is_not_set_on_an_error_or_a_detour_but_a_ban_is() {
    for (rule, status, expected) in [
        ("max-age=9999", 200, "max-age=9999"),
        ("max-age=9999", 302, "max-age=5"),
        ("max-age=9999", 404, "max-age=5"),
        ("max-age=9999", 503, "max-age=5"),
        ("no-store", 404, "no-store"),
    ] {
        let (origin, proxy) =
            routed(&format!("set_response_headers = {{ Cache-Control = '{rule}', X-Frame-Options = 'DENY' }}"));
        let client = proxy.send("GET /app.js", "");
        origin.next().reply(status, "cache-control: max-age=5", "");
        let answer = client.answer();
        assert_eq!([answer.field("cache-control"), answer.field("x-frame-options")], [expected, "DENY"]);
    }
}

#[test]
fn fields_are_set_and_removed_both_ways() {
    let (origin, proxy) = routed(
        "set_request_headers = { X-Key = 'k' }\nremove_request_headers = ['X-Debug', 'Via']\n\
         set_response_headers = { X-Frame-Options = 'DENY' }\nremove_response_headers = 'Server'",
    );
    let client = proxy.send("GET /", "x-key: forged\nx-debug: 1");
    let seen = origin.next().reply(200, &format!("{FRESH}\nserver: app"), "");
    assert_eq!(["x-key", "x-debug", "via"].map(|name| seen.field(name)), ["k", "", ""]);
    for answer in [client.answer(), proxy.get("/")] {
        assert_eq!([answer.field("x-frame-options"), answer.field("server")], ["DENY", ""]);
    }
}

#[test]
fn a_cost_multiplier_decides_what_is_kept() {
    let (origin, proxy) =
        reverse("memory = '1MiB'\ncost = 'requests'\n[[route]]\npath = '/paid'\ncost_multiplier = 100");
    for target in ["/paid".into(), "/free".into()].into_iter().chain((0..40).map(|number| format!("/{number}"))) {
        fetch(&origin, &proxy, &target, FRESH, pattern(100_000));
    }
    assert_eq!([proxy.holds("/paid"), proxy.holds("/free")], [true, false]);
}

#[test]
fn the_website_example_does_what_it_says() {
    let origin = Origin::new();
    let proxy = example("website.toml", &origin);
    let url = |path| format!("http://example.com{path}");
    assert_eq!(fetch(&origin, &proxy, &url("/admin?tab=1"), FRESH, "").cache(), "fwd=bypass; detail=rule");

    let client = proxy.send(&format!("GET {}", url("/news?utm_source=x&id=1")), "cookie: _ga=1; _gid=2");
    let seen = origin.next().reply(200, "server: app", "news");
    assert_eq!([seen.word(1), &seen.field("cookie"), &client.answer().field("server")], ["/news?id=1", "", ""]);
    assert!(proxy.holds(&url("/news?id=1&fbclid=2")));
    proxy.advance(3600);
    let client = proxy.send(&format!("GET {}", url("/news?id=1")), "");
    (0..2).for_each(|_| drop(origin.next().reply(503, "", "")));
    assert_eq!(client.answer().text(), "news");

    fetch(&origin, &proxy, &url("/assets/a.css"), "", "");
    assert_eq!(proxy.get_with(&url("/assets/a.css"), "cookie: id=1").cache(), "hit; ttl=2592000");
}

#[test]
fn the_package_cache_example_keeps_unchecked_only_what_is_named_by_its_content() {
    let origin = Origin::new();
    let proxy = example("package-cache.toml", &origin);
    let by_hash = "/dists/s/by-hash/SHA256/e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";
    let urls = [by_hash, "/pool/a.deb", "/Packages"].map(|path| origin.url(path));
    urls.iter().for_each(|url| drop(fetch(&origin, &proxy, url, &format!("{FRESH}\n{OLD}"), "")));
    assert_eq!(urls.each_ref().map(|url| proxy.holds(url)), [true, false, false]);
    proxy.advance(86_400);
    assert!(proxy.holds(&urls[0]));
}

#[test]
fn the_search_example_prefetches_once_readers_go_on_and_without_their_credentials() {
    let origin = Origin::scripted(|exchange| {
        let seen = format!("{} {}", exchange.target(), exchange.field("cookie"));
        exchange.reply(200, FRESH, seen);
    });
    let proxy = example("search.toml", &origin);
    (0..30).for_each(|topic| drop(proxy.get(&format!("/search?q=once{topic}"))));
    assert_eq!(proxy.metric("prefetches_total"), 0.0, "nobody has asked for a second page");
    for topic in 0..30 {
        proxy.get(&format!("/search?q={topic}"));
        proxy.get(&format!("/search?q={topic}&page=2"));
    }
    let used = proxy.metric("prefetches_used_total");
    proxy.get_with("/search?q=new", "cookie: id=1");
    let next = proxy.get("/search?q=new&page=2");
    assert_eq!((next.text().as_str(), proxy.metric("prefetches_used_total")), ("/search?page=2&q=new ", used + 1.0));
}

#[test]
fn the_alerts_and_the_grafana_dashboard_use_only_metrics_that_exist() {
    let not_nats = Origin::new();
    let node = format!("cluster = 'nats://{}'\ncluster_secret = 's'\npeer_listen = '127.0.0.1:0'", not_nats.address);
    let state = tempfile::TempDir::new().unwrap();
    let site = format!(
        "acme = 'site.test'\nacme_directory = 'https://{0}/'\ntls_listen = '127.0.0.1:0'\nstate_dir = {1:?}\n\
         [[route]]\norigin = 'http://{0}'\nhealth_check = '/'",
        Origin::mortal().address,
        state.path()
    );
    let scrape = |settings: String| {
        let proxy = Proxy::start(&settings);
        // A site has no series until it has had an answer.
        proxy.get("/");
        let page = || Some(proxy.ask_admin("GET /metrics").text());
        eventually("a site", || page().filter(|page| page.contains("site_responses")))
    };
    let authority = Authority::new();
    let page = [node, site, authority.listener(&["site.test"])].map(scrape).concat();
    for text in [
        include_str!("../../../config/monitoring/alerts.yaml"),
        include_str!("../../../config/monitoring/grafana.json"),
    ] {
        let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
        let names: Vec<_> = words.filter(|word| word.starts_with("tenure_")).collect();
        assert!(names.len() > 5);
        for name in names {
            assert!(page.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
        }
    }
}

#[test]
fn an_imposed_lifetime_starts_when_the_answer_arrives() {
    for (rule, fields) in [("force_ttl", "age: 50"), ("default_ttl", ""), ("max_ttl", FRESH)] {
        let (origin, proxy) = routed(&format!("{rule} = '2s'"));
        let (client, exchange) = (proxy.send("GET /slow", ""), origin.next());
        proxy.advance(5);
        exchange.reply(200, fields, "");
        client.answer();
        assert_eq!(proxy.get_with("/slow", "cache-control: only-if-cached").cache(), "hit; ttl=2", "{rule}");
    }
}

#[test]
fn a_stored_redirect_gives_each_client_back_the_parameters_that_a_rule_dropped() {
    let (origin, proxy) = routed("path = '/shop'\ndrop_query = 'utm_*'");
    for (target, location, expected) in [
        ("/shop?id=1&", "/shop/?id=1#top", "/shop/?id=1&utm_source=SOURCE#top"),
        ("/shop/a?", "https://www.site.test/shop/a", "https://www.site.test/shop/a?utm_source=SOURCE"),
        ("/shop/b?", "/files/b?version=1", "/files/b?version=1"),
        ("/shop/c?", "https://pay.test/", "https://pay.test/"),
    ] {
        let client = proxy.send(&format!("GET {target}utm_source=mail"), "");
        origin.next().reply(301, &format!("{FRESH}\nlocation: {location}"), "");
        assert_eq!(client.answer().field("location"), expected.replace("SOURCE", "mail"));
        assert_eq!(proxy.get(&format!("{target}utm_source=ad")).field("location"), expected.replace("SOURCE", "ad"));
    }
}
