//! Requests that a client writes without waiting for the answers to those before.

use std::io::{Read, Write};
use std::sync::{Arc, Barrier};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::intercept::Interception;
use crate::kit::*;

const UNSTORABLE: &str = "cache-control: no-store";

fn get(target: &str) -> String {
    head(&format!("GET {target} HTTP/1.1"), "Host: site.test")
}

fn gets<const N: usize>(targets: [&str; N]) -> String {
    targets.map(get).concat()
}

/// The next requests to reach the origin, in the order of their targets.
fn arrivals<const N: usize>(origin: &Origin) -> [Exchange; N] {
    let mut exchanges = [(); N].map(|()| origin.next());
    exchanges.sort_by_key(|exchange| exchange.target().to_owned());
    exchanges
}

/// Anything that the proxy had begun would have reached the origin before this request does.
#[track_caller]
fn assert_nothing_more_is_asked(origin: &Origin, proxy: &Proxy) {
    let client = proxy.send("GET /marker", "");
    assert_eq!(origin.next().reply(200, UNSTORABLE, "").word(1), "/marker");
    client.answer();
}

#[test]
fn they_are_fetched_at_once_answered_in_order_and_each_is_sent_and_counted_once() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/stored", FRESH, "hit");
    let last = head("GET /d< HTTP/1.1", "host: site.test\nx-odd-CASE: 1\nconnection: close");
    let mut client = proxy.send_raw(gets(["/a", "/stored", "/b", "/c"]) + "\r\n" + &last);
    let [a, b, c, d] = arrivals(&origin);
    assert!(d.target() == "/d%3C" && d.head.fields.iter().any(|(name, _)| name == "x-odd-CASE"));
    d.reply(404, "", "d");
    c.reply(200, UNSTORABLE, "c");
    b.reply(200, FRESH, "b");
    a.reply(200, FRESH, "a");
    assert_eq!([(); 5].map(|()| client.read().text()), ["a", "hit", "b", "c", "d"]);
    assert!(client.closes());
    proxy.await_metric("requests_total{outcome=\"hit\"}", 1);
    let count = |outcome| proxy.metric(&format!("requests_total{{outcome=\"{outcome}\"}}"));
    assert_eq!(count("miss") + count("pass"), 5.0);
    assert_eq!((origin.requests(), count("error")), (5, 0.0));
}

#[test]
fn one_that_is_written_later_begins_while_an_answer_waits_for_the_origin_or_the_client() {
    let (origin, proxy) = reverse("");
    let (mut client, first) = (proxy.send("GET /first", ""), origin.next());
    client.write("GET /second HTTP/1.1\r\nHo");
    assert_nothing_more_is_asked(&origin, &proxy);
    client.write("st: site.test\r\n\r\n");
    origin.next().reply(200, UNSTORABLE, "second");
    first.reply(200, FRESH, pattern(8 << 20));
    eventually("the large one to be stored", || proxy.holds("/first").then_some(()));
    client.send("GET /third", "");
    origin.next().reply(200, FRESH, "third");
    assert!(client.read().body == pattern(8 << 20));
    assert_eq!([(); 2].map(|()| client.read().text()), ["second", "third"]);
}

#[test]
fn nothing_begins_past_a_request_that_is_not_a_plain_read() {
    let with = |line: &str, fields: &str| head(line, &format!("host: site.test\n{fields}"));
    for barrier in [
        with("DELETE /b HTTP/1.1", ""),
        with("GET /b HTTP/1.1", &format!("content-length: {}", get("/body").len())) + &get("/body"),
        with("GET /b HTTP/1.1", "transfer-encoding: chunked") + "0\r\n\r\n",
        with("GET /b HTTP/1.1", "connection: upgrade\nupgrade: websocket"),
        with("GET /b HTTP/1.0", "connection: keep-alive"),
    ] {
        let (origin, proxy) = reverse("");
        let mut client = proxy.send_raw(get("/a") + &barrier + &gets(["/c", "/d"]));
        for target in ["/a", "/b"] {
            let mut exchange = origin.next();
            exchange.body();
            assert_nothing_more_is_asked(&origin, &proxy);
            assert_eq!(exchange.reply(200, "", target).word(1), target, "{barrier}");
            assert_eq!(client.read().text(), target);
        }
        assert_eq!(arrivals(&origin).map(|exchange| exchange.target().to_owned()), ["/c", "/d"]);
    }
}

#[test]
fn nothing_begins_past_a_close_a_connect_or_a_malformed_head() {
    for (barrier, status) in [
        ("OPTIONS / HTTP/1.1\r\nHost: a\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n", 200),
        ("CONNECT site.test:443 HTTP/1.1\r\nConnection: close\r\n\r\n", 405),
        ("GET / HTTP/1.1\r\nno colon\r\n\r\n", 400),
    ] {
        let (origin, proxy) = reverse("");
        let (mut client, first) = (proxy.send_raw(get("/a") + barrier + &get("/never")), origin.next());
        assert_nothing_more_is_asked(&origin, &proxy);
        first.reply(200, "", "");
        assert_eq!([(); 2].map(|()| client.read().status), [200, status]);
        assert!(client.closes() && origin.requests() == 2);
    }
}

#[test]
fn a_login_of_the_origins_connection_waits_for_that_connection() {
    let (origin, proxy) = reverse("");
    let step = |token| head("GET / HTTP/1.1", &format!("host: site.test\nauthorization: NTLM {token}"));
    let (_client, first) = (proxy.send_raw(step("one") + &step("two")), origin.next());
    assert_nothing_more_is_asked(&origin, &proxy);
    first.reply(401, "", "");
    assert_eq!(origin.next().field("authorization"), "NTLM two");
}

#[test]
fn only_so_many_are_ahead_and_each_answer_lets_another_begin() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send_raw((100..200).map(|number| get(&format!("/{number}"))).collect::<String>());
    let [first, _ahead @ ..] = arrivals::<33>(&origin);
    assert_nothing_more_is_asked(&origin, &proxy);
    first.reply(200, "", "");
    client.read();
    assert_eq!(origin.next().target(), "/133");
}

#[test]
fn each_needs_its_own_login_and_an_allowed_destination() {
    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, format!("ci:{}\n", bcrypt::hash("s3cret", 4).unwrap())).unwrap();
    let (origin, proxy) = (Origin::new(), Proxy::start(&format!("proxy_users = {:?}", users.path())));
    let (login, mut client) = ("proxy-authorization: Basic Y2k6czNjcmV0", proxy.connect());
    client.send(&format!("GET {}", origin.url("/a")), login).send(&format!("GET {}", origin.url("/b")), "");
    client.send(&format!("GET http://{}/stats", proxy.admin), login).send(&format!("GET {}", origin.url("/c")), login);
    assert_eq!(arrivals(&origin).map(|exchange| exchange.reply(200, "", "").word(1).to_owned()), ["/a", "/c"]);
    assert_eq!(([(); 4].map(|()| client.read().status), origin.requests()), ([200, 407, 403, 200], 2));
}

#[test]
fn all_are_cancelled_when_the_client_leaves() {
    let (origin, proxy) = reverse("route = [{ bypass = true }]");
    let client = proxy.send_raw(gets(["/a", "/b", "/c"]));
    let [mut a, mut b, c] = arrivals(&origin);
    let mut c = c.begin(200, "content-length: 100");
    drop(client);
    assert!(a.closes() && b.closes() && c.closes());
    proxy.await_metric("requests_total{outcome=\"error\"}", 3);
}

#[test]
fn a_client_that_has_only_finished_sending_gets_them_all() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send_raw(gets(["/a", "/b"]));
    client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    let [a, b] = arrivals(&origin);
    b.reply(200, "", "b");
    a.reply(200, "", "a");
    assert_eq!([(); 2].map(|()| client.read().text()), ["a", "b"]);
}

#[test]
fn interim_answers_wait_for_their_requests_turn() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send_raw(gets(["/a", "/b", "/c"]));
    let [a, b, c] = arrivals(&origin);
    b.begin(103, "link: </b.css>").reply(200, "link: b", "");
    assert_nothing_more_is_asked(&origin, &proxy);
    a.begin(103, "link: </a.css>").reply(200, "link: a", "");
    assert_eq!([(); 4].map(|()| client.read().field("link")), ["</a.css>", "a", "</b.css>", "b"]);
    let _unfinished = c.begin(103, "link: </c.css>");
    assert_eq!(client.read().field("link"), "</c.css>");
}

#[test]
fn one_slot_and_a_short_queue_fail_none_of_them() {
    let origin = Origin::scripted(|exchange| {
        let body = exchange.target().repeat(if exchange.target() == "/2" { 1 << 20 } else { 1 });
        exchange.reply(200, UNSTORABLE, body);
    });
    let proxy = Proxy::before(&origin, "origin_connections = 1\nslot_lease = '1h'\nqueue_length = 2");
    let targets = ["/0", "/1", "/2", "/3", "/4", "/5"];
    let mut client = proxy.send_raw(gets(targets));
    for target in targets {
        assert!(client.read().text().starts_with(target), "{target}");
    }
    assert_eq!(origin.requests(), targets.len());
}

#[test]
fn one_that_a_shared_download_has_left_behind_is_fetched_again() {
    let (origin, proxy) = reverse("max_object = '256KiB'");
    let (mut client, [first, large]) = (proxy.send_raw(gets(["/a", "/large"])), arrivals(&origin));
    let mut other = proxy.join(1, "GET /large", "").remove(0);
    let mut large = large.begin(200, &format!("{FRESH}\ntransfer-encoding: chunked"));
    let head = other.head();
    std::thread::scope(|scope| {
        scope.spawn(|| [&pattern(4 << 20)[..], b""].map(|data| large.chunk(data)));
        assert!(other.try_finish(head).unwrap().body == pattern(4 << 20));
    });
    drop(large);
    first.reply(200, "", "a");
    origin.next().reply(200, FRESH, "again");
    assert_eq!([(); 2].map(|()| client.read().text()), ["a", "again"]);
}

#[test]
fn they_are_fetched_at_once_in_an_intercepted_tunnel() {
    let both = Barrier::new(2);
    let origin = Origin::scripted(move |exchange| {
        both.wait();
        let body = format!("<{}>", exchange.target());
        exchange.reply(200, UNSTORABLE, body);
    });
    let site = Interception::of(&origin);
    let authority = site.url.trim_start_matches("https://");
    let mut client = site.proxy.send(&format!("CONNECT {authority}"), "");
    assert_eq!(client.head().word(1), "200");
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(site.ca()).unwrap()).unwrap();
    let tls = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls = ClientConnection::new(Arc::new(tls), "localhost".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(tls, client.0.get_ref());
    let ask = |line, more| head(line, &format!("host: {authority}\n{more}"));
    stream.write_all((ask("GET /a HTTP/1.1", "") + &ask("GET /b HTTP/1.1", "connection: close")).as_bytes()).unwrap();
    let mut answers = String::new();
    stream.read_to_string(&mut answers).unwrap();
    assert!(answers.contains("</a>HTTP/1.1 200") && answers.ends_with("</b>"), "{answers}");
}
