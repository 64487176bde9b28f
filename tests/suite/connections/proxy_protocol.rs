//! Clients named by a load balancer's PROXY header.

use crate::kit::*;

const ON: &str = "proxy_protocol = true\ntrusted_proxies = 'loopback'";

fn echo() -> Origin {
    Origin::scripted(|exchange| {
        let seen = ["x-forwarded-for", "x-forwarded-proto"].map(|name| exchange.field(name)).join(" ");
        exchange.reply(200, "", seen);
    })
}

fn line(source: &str) -> String {
    format!("PROXY TCP4 {source} 192.0.2.1 5000 80\r\n")
}

fn block(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, family], &(rest.len() as u16).to_be_bytes(), rest].concat()
}

#[test]
fn both_versions_name_the_client_whether_they_come_with_the_request_or_byte_by_byte() {
    let origin = echo();
    let proxy = Proxy::before(&origin, ON);
    let v4 = [192, 0, 2, 7, 192, 0, 2, 1, 0, 1, 0, 80];
    let v6 = [&[0x20, 1, 0xd, 0xb8][..], &[0; 32]].concat();
    for (header, seen) in [
        (line("192.0.2.7").into_bytes(), "192.0.2.7 http"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 1 2\r\n".into(), "2001:db8::7 http"),
        (b"PROXY UNKNOWN\r\n".into(), "127.0.0.1 http"),
        (block(0x21, 0x11, &v4), "192.0.2.7 http"),
        (block(0x21, 0x11, &[&v4[..], &[4, 0, 1, 0], &[0x20, 0, 5, 1, 0, 0, 0, 0]].concat()), "192.0.2.7 https"),
        (block(0x21, 0x21, &v6), "2001:db8:: http"),
        (block(0x20, 0x11, &v4), "127.0.0.1 http"),
        (block(0x21, 0x12, &v4), "127.0.0.1 http"),
        (block(0x21, 0x22, &v6), "127.0.0.1 http"),
        (block(0x21, 0x32, &[0; 216]), "127.0.0.1 http"),
        (block(0x21, 0x10, &[]), "127.0.0.1 http"),
    ] {
        let whole = proxy.send_raw([&header[..], b"GET / HTTP/1.1\r\nhost: a\r\n\r\n"].concat());
        assert_eq!(whole.answer().text(), seen);
        let mut client = proxy.connect();
        header.iter().for_each(|&byte| client.write([byte]));
        assert_eq!(client.send("GET /", "").read().text(), seen);
    }
}

#[test]
fn the_named_client_is_the_one_that_rules_limits_and_purges_judge() {
    let origin = echo();
    let proxy = Proxy::before(&origin, &format!("{ON}\ndeny_clients = '192.0.2.9'\nmax_client_connections = 1"));
    let from = |source, request, fields| {
        let mut client = proxy.send_raw(line(source));
        (client.send(request, fields).read(), client)
    };
    let (answer, _open) = from("192.0.2.2", "GET /", "x-forwarded-proto: https");
    assert_eq!(answer.text(), "192.0.2.2 http");
    assert_eq!(from("192.0.2.2", "GET /", "").0.status, 503);
    assert_eq!(from("192.0.2.9", "GET /", "").0.status, 403);
    assert_eq!(from("192.0.2.3", "PURGE /", "").0.status, 403);
    assert_eq!(from("127.0.0.1", "PURGE /", "").0.status, 200);
}

#[test]
fn a_header_that_is_missing_malformed_or_too_long_closes_the_connection() {
    let (origin, proxy) = reverse(&format!("{ON}\nhead_timeout = '1h'"));
    let bad = [
        b"GET / HTTP/1.1\r\nhost: a\r\n\r\n".into(),
        line("2001:db8::1").into_bytes(),
        line("192.0.2.7").replace("5000", "70000").into_bytes(),
        line("192.0.2.7").replace('\r', "").into_bytes(),
        format!("PROXY UNKNOWN {}", "x".repeat(100)).into_bytes(),
        block(0x11, 0x11, &[0; 12]),
        block(0x21, 0x41, &[0; 12]),
        block(0x21, 0x13, &[0; 12]),
        block(0x21, 0x11, &[0; 11]),
        block(0x21, 0x11, &[0; 5000])[..16].into(),
    ];
    bad.iter().for_each(|header: &Vec<u8>| assert!(proxy.send_raw(header).closes(), "{header:?}"));
    assert_eq!((proxy.metric("connection_errors_total"), origin.requests()), (bad.len() as f64, 0));
    assert_eq!(proxy.metric("open_connections"), 0.0);
}

#[test]
fn a_header_that_is_awaited_counts_as_a_connection_and_has_a_time_limit() {
    let (_origin, proxy) = reverse(&format!("{ON}\nmax_connections = 1"));
    let _silent = proxy.connect();
    proxy.await_metric("open_connections", 1);
    assert_eq!(proxy.send_raw(line("192.0.2.7")).send("GET /", "").read().status, 503);

    let (_origin, proxy) = reverse(&format!("{ON}\nhead_timeout = '50ms'"));
    assert!(proxy.send_raw("PROXY TCP4 192.0").closes());
}

#[test]
fn a_peer_that_is_not_trusted_is_served_as_itself_and_cannot_send_a_header() {
    let origin = echo();
    let proxy = Proxy::before(&origin, "proxy_protocol = true\ntrusted_proxies = '192.0.2.1'");
    assert_eq!(proxy.get("/").text(), "127.0.0.1 http");
    assert_eq!(proxy.send_raw(line("192.0.2.7")).answer().status, 400);
}

#[test]
fn the_header_comes_before_tls() {
    let (authority, origin) = (Authority::new(), echo());
    let proxy = Proxy::before(&origin, &format!("{ON}\n{}", authority.listener(&["a.test"])));
    let to = format!("::{}", proxy.server.tls_addresses()[0]);
    let seen = curl(&["--haproxy-protocol", "--cacert", &authority.ca(), "--connect-to", &to, "https://a.test/"]);
    assert_eq!(seen, "127.0.0.1 https");
}
