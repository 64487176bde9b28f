//! TLS and HTTP/2 on both sides. A second proxy plays the HTTPS origin.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, ServerConnection, StreamOwned};

use super::http2::acceptor;
use crate::kit::*;

/// An HTTPS site at the returned URL, whose requests arrive at the returned origin.
fn https_origin(authority: &Authority, name: &str) -> (Origin, Proxy, String) {
    let (origin, front) = reverse(&format!("origin_via = true\n{}", authority.listener(&[name])));
    let url = format!("https://localhost:{}", front.server.tls_addresses()[0].port());
    (origin, front, url)
}

#[test]
fn a_listener_picks_its_certificate_by_name_and_speaks_both_versions() {
    let authority = Authority::new();
    let origin = Origin::scripted(|exchange| {
        let seen = ["x-forwarded-proto", "cookie"].map(|name| exchange.field(name)).join(" ");
        exchange.reply(200, FRESH, seen);
    });
    let proxy = Proxy::before(&origin, &authority.listener(&["a.test", "*.b.test"]));
    let to = format!("::{}", proxy.server.tls_addresses()[0]);
    let ask = |version: &str, url: &str| {
        let cookies = ["--header", "cookie: a=1", "--header", "cookie: b=2"];
        curl(
            &[
                &["--cacert", &authority.ca(), "--connect-to", &to, version, "--write-out", " %{http_version}", url],
                &cookies[..],
            ]
            .concat(),
        )
    };
    assert_eq!(ask("--http2", "https://a.test/"), "https a=1; b=2 2");
    assert_eq!(ask("--http1.1", "https://www.b.test/"), "https a=1, b=2 1.1");
    ask("--http1.1", "https://a.test/");
    assert_eq!(origin.requests(), 2);
    assert!(!proxy.holds("http://a.test/"), "the scheme is part of the key");
}

#[test]
fn an_https_origin_is_asked_over_http2_under_its_own_name() {
    let authority = Authority::new();
    let (origin, front, url) = https_origin(&authority, "localhost");
    let proxy = Proxy::start(&format!("origin = '{url}'\norigin_ca = '{}'", authority.ca()));
    let (first, held) = (proxy.send("GET /1", ""), origin.next());
    assert!(held.field("host") == url["https://".len()..] && held.field("via").starts_with("2 tenure-"));
    assert_eq!(fetch(&origin, &proxy, "/2", FRESH, pattern(3 << 20)).body, pattern(3 << 20));
    held.reply(200, FRESH, "one");
    assert!(first.answer().text() == "one" && proxy.holds("/2"));
    assert_eq!(front.metric("connections_total"), 2.0, "one for each client that was waiting");

    let mut client = proxy.send("GET /socket", "connection: upgrade\nupgrade: websocket");
    origin.next().begin(101, "connection: upgrade\nupgrade: websocket").write("hi");
    assert_eq!((client.read().status, client.take(2)), (101, b"hi".to_vec()), "an upgrade takes HTTP/1.1");

    let passing = Proxy::start(&format!("origin = '{url}'\norigin_ca = '{}'\norigin_host = 'client'", authority.ca()));
    let _client = passing.send("GET /3", "");
    assert_eq!(origin.next().field("host"), "site.test");
}

#[test]
fn an_origin_with_an_unknown_issuer_or_the_wrong_name_is_refused() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    for (issuer, name, complaint) in
        [(&stranger, "localhost", "invalid peer certificate"), (&authority, "other.test", "not valid for name")]
    {
        let (origin, _front, url) = https_origin(issuer, name);
        let answer = Proxy::start(&format!("origin = '{url}'\norigin_ca = '{}'", authority.ca())).get("/");
        assert!(answer.text().contains(complaint), "{}", answer.text());
        assert_eq!((answer.summary(), origin.requests()), ("502 [fwd=uri-miss; detail=tls]".into(), 0));
    }
}

#[test]
fn a_forward_proxy_fetches_an_https_url_itself_also_through_a_parent() {
    let authority = Authority::new();
    let (origin, _front, url) = https_origin(&authority, "localhost");
    let parent = Proxy::start("");
    let proxy = Proxy::start(&format!("origin_ca = '{}'\nparent = '{}'", authority.ca(), parent.url("")));
    assert_eq!(fetch(&origin, &proxy, &format!("{url}/a"), FRESH, "secure").text(), "secure");
    assert!(proxy.holds(&format!("{url}/a")) && parent.metric("connections_total") == 1.0);
}

#[test]
fn a_self_signed_origin_is_trusted_if_it_is_listed_current_and_rightly_named() {
    for (name, common_name, years, is_listed, outcome) in [
        (Some("localhost"), "any", (2000, 4000), true, "trusted"),
        (None, "localhost", (2000, 4000), true, "trusted"),
        (Some("localhost"), "any", (2000, 4000), false, "invalid peer certificate"),
        (Some("other.test"), "localhost", (2000, 4000), true, "not valid for name"),
        (None, "other.test", (2000, 4000), true, "not valid for name"),
        (Some("localhost"), "any", (2000, 2001), true, "Expired"),
        (Some("localhost"), "any", (3999, 4000), true, "NotValidYet"),
    ] {
        let mut params = rcgen::CertificateParams::new(Vec::from_iter(name.map(String::from))).unwrap();
        params.distinguished_name.push(rcgen::DnType::CommonName, common_name);
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        [params.not_before, params.not_after] = [years.0, years.1].map(|year| rcgen::date_time_ymd(year, 1, 1));
        let folder = tempfile::TempDir::new().unwrap();
        for file in ["own", "twin"] {
            let key = rcgen::KeyPair::generate().unwrap();
            write(&folder, file, params.self_signed(&key).unwrap().pem() + &key.serialize_pem());
        }
        let [own, listed] = ["own", if is_listed { "own" } else { "twin" }].map(|file| folder.path().join(file));
        let origin = Origin::scripted(|exchange| drop(exchange.reply(200, "", "trusted")));
        let front =
            Proxy::before(&origin, &format!("tls_listen = '127.0.0.1:0'\ntls_cert = {own:?}\ntls_key = {own:?}"));
        let port = front.server.tls_addresses()[0].port();
        let page =
            Proxy::start(&format!("origin = 'https://localhost:{port}'\norigin_ca = {listed:?}")).get("/").text();
        assert!(page.contains(outcome), "{outcome}: {page}");
    }
}

#[test]
fn a_session_is_resumed_after_many_other_visitors_and_a_reload() {
    let (authority, folder) = (Authority::new(), tempfile::TempDir::new().unwrap());
    write(&folder, "t.toml", authority.listener(&["a.test"]));
    let proxy = Process::serve(&["--config", folder.path().join("t.toml").to_str().unwrap()]);
    let address = proxy.await_message("listening on https://");
    let visitor = |version| {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(authority.ca()).unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        Arc::new(
            builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots).with_no_client_auth(),
        )
    };
    let visit = |visitor| {
        let (tls, tcp) = (ClientConnection::new(visitor, "a.test".try_into().unwrap()), TcpStream::connect(&address));
        let mut stream = StreamOwned::new(tls.unwrap(), tcp.unwrap());
        stream.sock.set_nodelay(true).unwrap();
        stream.write_all(head("GET / HTTP/1.1", "host: a.test").as_bytes()).unwrap();
        stream.read_exact(&mut [0; 8]).unwrap();
        stream.conn.handshake_kind() == Some(HandshakeKind::Resumed)
    };
    let regulars = [&rustls::version::TLS12, &rustls::version::TLS13].map(visitor);
    assert_eq!(regulars.clone().map(visit), [false; 2]);
    (0..140).for_each(|_| assert!(!visit(visitor(&rustls::version::TLS13))));
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    assert_eq!(regulars.map(visit), [true; 2]);
}

#[test]
fn a_body_that_ends_with_no_close_notify_is_relayed_but_not_stored_and_one_that_is_short_still_fails() {
    for (framing, notifies, is_whole, is_stored) in [
        ("", false, true, false),
        ("", true, true, true),
        ("content-length: 5", false, true, true),
        ("content-length: 6", false, false, false),
    ] {
        let (authority, listener) = (Authority::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let origin = format!("origin = 'https://{}'\norigin_ca = '{}'", listener.local_addr().unwrap(), authority.ca());
        let (proxy, mut config) = (Proxy::start(&origin), rustls::ServerConfig::clone(acceptor(&authority).config()));
        config.alpn_protocols.clear();
        let mut client = proxy.send("GET /", "");
        let mut stream = StreamOwned::new(ServerConnection::new(config.into()).unwrap(), listener.accept().unwrap().0);
        assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
        stream.write_all((head("HTTP/1.1 200 OK", &format!("{FRESH}\n{framing}")) + "hello").as_bytes()).unwrap();
        notifies.then(|| stream.conn.send_close_notify());
        stream.flush().unwrap();
        drop(stream);
        let answer = client.try_head().and_then(|head| client.try_finish(head));
        assert_eq!(
            (answer.is_ok_and(|answer| answer.body == b"hello"), proxy.holds("/")),
            (is_whole, is_stored),
            "{framing}"
        );
    }
}
