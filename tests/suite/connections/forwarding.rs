//! What reaches the origin, in each mode.

use crate::kit::*;

#[test]
fn a_forward_proxy_sends_end_to_end_fields_only_both_ways() {
    let (origin, proxy) = (Origin::new(), Proxy::start(""));
    let hop_by_hop = "connection: x-hop\nx-hop: 1\nkeep-alive: timeout=5\nproxy-connection: keep-alive";
    let client = proxy.send(
        &format!("GET {}", origin.url("/a?b")),
        &format!("{hop_by_hop}\nproxy-authorization: Basic eDp5\nSOAPAction: 1"),
    );
    let asked = origin.next().reply(200, &format!("{hop_by_hop}\nvia: 1.1 edge\nX-END: 2"), "");
    assert_eq!(asked.line, "GET /a?b HTTP/1.1");
    assert_eq!(asked.field("host"), origin.address.to_string(), "the target outranks Host");
    assert_eq!(asked.fields.iter().map(|(name, _)| name).collect::<Vec<_>>(), ["host", "SOAPAction", "Via"]);
    let answer = client.answer();
    assert_eq!(answer.field("via"), format!("1.1 edge, {}", asked.field("via")));
    assert!(answer.head.fields.contains(&("X-END".into(), "2".into())));
    assert_eq!(["x-hop", "keep-alive", "proxy-connection"].map(|name| answer.field(name)), ["", "", ""]);
}

#[test]
fn a_reverse_proxy_tells_the_origin_about_the_client_and_believes_no_claim() {
    let claims = "host: Site.Test:80\nx-forwarded-for: 192.0.2.1\nx-forwarded-host: evil.test\nx-forwarded-proto: https\nx_forwarded_port: 1";
    let names = ["host", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x_forwarded_port"];
    for (settings, expected) in [
        ("", ["site.test", "192.0.2.1, 127.0.0.1", "site.test", "http", ""]),
        ("origin_host = 'app.test'", ["app.test", "192.0.2.1, 127.0.0.1", "site.test", "http", ""]),
        ("trusted_proxies = 'loopback'", ["site.test:80", "192.0.2.1, 127.0.0.1", "site.test:80", "https", "1"]),
    ] {
        let (origin, proxy) = reverse(settings);
        let _client = proxy.send("GET /", claims);
        let asked = origin.next();
        assert_eq!(names.map(|name| asked.field(name)), expected, "{settings}");
    }
}

#[test]
fn a_redirect_to_the_name_that_the_origin_was_sent_stays_on_the_public_site() {
    let (origin, proxy) = reverse("origin_host = 'app.test'");
    fetch(&origin, &proxy, "/posts/1", FRESH, "old");
    let client = proxy.send("POST /posts", "");
    origin.next().reply(303, "location: http://app.test/posts/1#top", "");
    assert_eq!(client.answer().field("location"), "http://site.test/posts/1#top");
    assert!(!proxy.holds("/posts/1"));
}

#[test]
fn a_reverse_proxy_is_never_an_open_proxy_and_keeps_sites_apart() {
    let ((origin, proxy), other) = (reverse(""), Origin::new());
    assert_eq!(fetch(&origin, &proxy, &other.url("/a"), FRESH, "ours").text(), "ours");
    assert_eq!(proxy.send(&format!("CONNECT {}", other.address), "").answer().status, 405);
    assert!(!proxy.holds("/a") && other.requests() == 0);
}

#[test]
fn urls_pass_byte_for_byte_and_each_spelling_is_its_own_object() {
    let origin = Origin::scripted(|exchange| {
        let target = exchange.target().to_owned();
        exchange.reply(200, FRESH, target);
    });
    let proxy = Proxy::before(&origin, "");
    let targets =
        ["/a%2fb", "/a%2Fb", "/a/b", "//a//b", "/a/../b", "/g++", "/g%2B%2B", "/x", "/x?", "/x?a|b={c}", "/%zz", "/é"];
    for target in targets.iter().chain(&targets) {
        assert_eq!(proxy.get(target).text(), *target);
    }
    assert_eq!(origin.requests(), targets.len());
}

#[test]
fn every_method_passes_with_its_body_streamed_both_ways() {
    let (origin, proxy) = reverse("");
    for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "GET"] {
        let mut client = proxy.send(&format!("{method} /a"), "transfer-encoding: chunked");
        client.chunk("ping");
        let mut exchange = origin.next().begin(200, "content-length: 8");
        assert_eq!((exchange.method().to_owned(), exchange.take(9)), (method.into(), b"4\r\nping\r\n".to_vec()));
        exchange.write("pong");
        assert_eq!((client.head().word(1), client.take(4)), ("200", b"pong".to_vec()));
        client.chunk("");
        assert_eq!(exchange.take(5), b"0\r\n\r\n");
        exchange.write("done");
        assert_eq!(client.take(4), b"done");
    }
}

#[test]
fn options_for_the_whole_server_pass_and_max_forwards_counts_down() {
    let (origin, proxy) = reverse("");
    let _client = proxy.send("OPTIONS *", "max-forwards: 3");
    let asked = origin.next();
    assert_eq!((asked.target(), asked.field("max-forwards")), ("*", "2".into()));
    assert_eq!(proxy.send("OPTIONS /", "max-forwards: 0").answer().summary(), "200 [detail=max-forwards]");
}

#[test]
fn a_tunnel_keeps_early_bytes_and_passes_on_a_half_close() {
    let (origin, proxy) = (Origin::new(), Proxy::start(""));
    let mut client = proxy.send_raw(format!("CONNECT {} HTTP/1.0\r\n\r\nanything\r\n\r\n", origin.address));
    let head = client.head();
    assert_eq!([head.word(1), &head.field("content-length"), &head.field("transfer-encoding")], ["200", "", ""]);
    client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    let mut far_end = origin.next();
    assert!(far_end.head.line == "anything" && far_end.closes());
    far_end.write("goodbye");
    far_end.hang_up();
    assert!(client.take(7) == b"goodbye" && client.closes());
    proxy.await_metric("response_bytes_total{outcome=\"tunnel\"}", 7);
}

#[test]
fn a_loop_is_one_prompt_error_but_a_chain_of_proxies_is_not_a_loop() {
    let (origin, inner) = reverse("");
    let outer = Proxy::start("");
    assert_eq!(outer.get(&outer.url("/")).status, 508);
    let answer = fetch(&origin, &outer, &inner.url("/"), FRESH, "");
    assert_eq!(answer.field("cache-status"), "tenure; fwd=uri-miss; stored, tenure; fwd=uri-miss; stored");
}

#[test]
fn ipv6_literals_and_names_with_several_addresses_are_reached() {
    let (v4, proxy) = (Origin::new(), Proxy::start(""));
    assert_eq!(fetch(&v4, &proxy, &format!("http://localhost:{}/", v4.address.port()), "", "four").text(), "four");
    // An IPv4-mapped address goes the IPv6 way through the proxy even where the machine has no `::1`.
    let literal = format!("http://[::ffff:127.0.0.1]:{}/", v4.address.port());
    assert_eq!(fetch(&v4, &proxy, &literal, "", "six").text(), "six");
}

#[test]
fn a_parent_proxy_gets_requests_and_tunnels_with_our_credentials_except_for_listed_hosts() {
    let (parent, direct) = (Origin::new(), Origin::new());
    let proxy =
        Proxy::start(&format!("parent = 'http://me:p%40ss@{}'\nparent_exceptions = 'loopback'", parent.address));
    let client = proxy.send("GET http://far.test/a?b", "");
    let asked = parent.next().reply(200, FRESH, "far");
    assert_eq!([asked.word(1), &asked.field("proxy-authorization")], ["http://far.test/a?b", "Basic bWU6cEBzcw=="]);
    assert_eq!(client.answer().text(), "far");

    let mut client = proxy.send("CONNECT far.test:443", "");
    let mut tunnel = parent.next().begin(200, "");
    assert_eq!([tunnel.target(), &tunnel.field("proxy-authorization")], ["far.test:443", "Basic bWU6cEBzcw=="]);
    tunnel.write("hello");
    assert_eq!((client.head().word(1), client.take(5)), ("200", b"hello".to_vec()));

    let client = proxy.send("GET http://far.test/refused", "");
    parent.next().reply(407, "proxy-authenticate: Basic", "");
    assert_eq!(client.answer().summary(), "502 [fwd=uri-miss; detail=parent]");

    let _client = proxy.send(&format!("GET {}", direct.url("/")), "");
    assert_eq!(direct.next().field("proxy-authorization"), "");
}

#[test]
fn a_connection_that_ntlm_has_logged_in_serves_that_client_alone() {
    let (origin, proxy) = reverse("");
    let (mut user, mut stranger) = (proxy.connect(), proxy.connect());
    let reuse = |client: &mut Client, fields| {
        client.send("GET /mail", fields);
        let exchange = origin.next();
        let reuse = exchange.reuse;
        exchange.reply(200, "", "");
        client.read();
        reuse
    };
    assert_eq!([reuse(&mut user, "authorization: NTLM one"), reuse(&mut user, "authorization: NTLM two")], [0, 1]);
    assert_eq!([reuse(&mut stranger, ""), reuse(&mut stranger, "authorization: Negotiate x")], [0, 0]);
}

#[test]
fn a_redirect_names_neither_the_origins_port_nor_its_address() {
    let (origin, proxy) = reverse("");
    let port = origin.address.port();
    for (location, expected) in [
        (format!("http://site.test:{port}/docs/"), "http://site.test/docs/"),
        (origin.url("/docs/"), "http://site.test/docs/"),
        (format!("//localhost:{port}/docs/"), "http://site.test/docs/"),
        ("http://site.test:1/docs/".into(), "http://site.test:1/docs/"),
        ("https://site.test/login".into(), "https://site.test/login"),
    ] {
        let client = proxy.send("GET /docs", "");
        origin.next().reply(302, &format!("location: {location}"), "");
        assert_eq!(client.answer().field("location"), expected);
    }
}

#[test]
fn a_balancers_websocket_schemes_mean_https_and_http() {
    let (origin, proxy) = reverse("trusted_proxies = 'loopback'");
    for (claimed, told) in [("WSS", "https"), ("ws", "http")] {
        let _client = proxy.send("GET /socket", &format!("x-forwarded-proto: {claimed}"));
        assert_eq!(origin.next().field("x-forwarded-proto"), told);
    }
}
