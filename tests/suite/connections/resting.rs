//! HTTP/1 connections that have been quiet for long enough to give their buffers back.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::kit::*;

/// It answers with the target and the body that it was sent.
fn echo() -> Origin {
    Origin::scripted(|mut exchange| {
        let body = [exchange.target().to_owned().into_bytes(), exchange.body()].concat();
        exchange.reply(200, "", body);
    })
}

/// Returns once a connection that was opened after all the others has been idle for a second.
fn await_a_lull() {
    assert!(Proxy::start("idle_timeout = '1s'").connect().closes());
}

#[test]
fn a_pause_at_any_point_between_or_within_requests_loses_no_byte() {
    let origin = echo();
    let proxy = Proxy::before(&origin, "");
    let requests = [
        head("PUT /a HTTP/1.1", "host: a\ncontent-length: 2") + "12\r\n",
        head("PUT /b HTTP/1.1", "host: a\ntransfer-encoding: chunked") + "1\r\n3\r\n0\r\n\r\n",
        head("GET /é HTTP/1.1", "host: a"),
    ];
    let input = requests.concat().into_bytes();
    let mut clients: Vec<_> = (0..=input.len()).map(|cut| proxy.send_raw(&input[..cut])).collect();
    await_a_lull();
    for (cut, client) in clients.iter_mut().enumerate() {
        client.write(&input[cut..]);
        assert_eq!([(); 3].map(|()| client.read().text()), ["/a12", "/b3", "/é"], "{cut}");
    }
    await_a_lull();
    drop(clients);
    proxy.await_metric("open_connections", 0);
}

#[test]
fn the_rest_of_an_upload_that_was_answered_early_is_not_taken_for_a_head() {
    let (origin, proxy) = reverse("head_timeout = '500ms'");
    let mut client = proxy.send("PUT /a", "content-length: 2");
    client.write("1");
    let mut exchange = origin.next();
    exchange.write(head("HTTP/1.1 200 OK", "content-length: 0"));
    assert_eq!(client.read().status, 200);
    client.write("2");
    assert_eq!(exchange.body(), b"12");
    await_a_lull();
    assert_eq!(client.send("GET /b", "cache-control: only-if-cached").read().status, 504);
}

#[test]
fn a_rested_connection_goes_on_over_tls_and_can_become_a_tunnel() {
    let (origin, authority, mut roots) = (echo(), Authority::new(), RootCertStore::empty());
    let (reverse, forward) = (Proxy::before(&origin, &authority.listener(&["a.test"])), Proxy::start(""));
    roots.add(CertificateDer::from_pem_file(authority.ca()).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
    let tls = ClientConnection::new(config.with_no_client_auth().into(), "a.test".try_into().unwrap()).unwrap();
    let mut secure = StreamOwned::new(tls, TcpStream::connect(reverse.server.tls_addresses()[0]).unwrap());
    secure.write_all(head("GET /first HTTP/1.1", "host: a.test").as_bytes()).unwrap();
    let mut plain = forward.send(&format!("GET {}", origin.url("/first")), "");
    assert_eq!(plain.read().text(), "/first");

    await_a_lull();
    secure.write_all(head("GET /second HTTP/1.1", "host: a.test\nconnection: close").as_bytes()).unwrap();
    let mut answers = String::new();
    secure.read_to_string(&mut answers).unwrap();
    assert!(answers.contains("/firstHTTP/1.1 200") && answers.ends_with("/second"), "{answers}");
    assert_eq!(plain.send(&format!("CONNECT {}", origin.address), "").head().word(1), "200");
    assert_eq!(plain.send("GET /through", "").read().text(), "/through");
}
