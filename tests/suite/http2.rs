//! What one HTTP/2 connection can do that many HTTP/1 ones cannot, with a client and an origin made from `h2`.

use std::sync::Arc;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::{Request, Response, request};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::kit::*;

struct Connection {
    sender: SendRequest<Bytes>,
    runtime: Runtime,
}

impl Connection {
    fn to(proxy: &Proxy, authority: &Authority) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(authority.ca()).unwrap()).unwrap();
        let mut tls = ClientConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".into()];
        let runtime = Runtime::new().unwrap();
        let sender = runtime.block_on(async {
            let tcp = TcpStream::connect(proxy.server.tls_addresses()[0]).await.unwrap();
            let stream = TlsConnector::from(Arc::new(tls)).connect("site.test".try_into().unwrap(), tcp).await.unwrap();
            let mut builder = h2::client::Builder::new();
            let (sender, driver) = builder.initial_connection_window_size(1 << 24).handshake(stream).await.unwrap();
            tokio::spawn(driver);
            sender
        });
        Self { sender, runtime }
    }

    fn send(&self, request: request::Builder, has_body: bool) -> (ResponseFuture, SendStream<Bytes>) {
        self.wait(self.sender.clone().ready()).unwrap().send_request(request.body(()).unwrap(), !has_body).unwrap()
    }

    fn ask(&self, request: request::Builder) -> Response<RecvStream> {
        self.wait(self.send(request, false).0).unwrap()
    }

    fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await.unwrap() })
    }
}

fn site(settings: &str) -> (Origin, Proxy, Connection) {
    let authority = Authority::new();
    let (origin, proxy) = reverse(&format!("{settings}\n{}", authority.listener(&["site.test"])));
    let connection = Connection::to(&proxy, &authority);
    (origin, proxy, connection)
}

fn get(path: &str) -> request::Builder {
    Request::get(format!("https://site.test{path}"))
}

#[test]
fn the_limit_on_fields_holds_but_a_cookie_in_crumbs_is_one_field() {
    let (origin, _proxy, connection) = site("");
    let with_300 = |name| (0..300).fold(get("/"), |request, _| request.header(name, "a=1"));
    assert_eq!(connection.ask(with_300("x-more")).status(), 431);
    let _answer = connection.send(with_300("cookie"), false);
    assert_eq!(origin.next().field("cookie"), ["a=1"; 300].join("; "));
}

#[test]
fn a_stream_that_is_not_read_is_reset_while_the_others_go_on() {
    let (origin, _proxy, connection) = site("client_timeout = '1s'");
    let (awaited, held) = (connection.send(get("/slow"), false).0, origin.next());
    let _unread = connection.send(get("/large"), false);
    let mut large = origin.next().begin(200, "cache-control: no-store\ncontent-length: 1000000000");
    let refusal = (0..).find_map(|_| large.try_write([0; 1 << 16]).err()).unwrap();
    assert_ne!(refusal.kind(), std::io::ErrorKind::WouldBlock, "the origin's connection is let go");
    held.reply(200, FRESH, "");
    assert_eq!(connection.wait(awaited).unwrap().status(), 200);
}

#[test]
fn a_queued_fetch_is_withdrawn_when_its_last_client_leaves_but_one_under_way_is_not() {
    let (origin, proxy, connection) = site("origin_connections = 1\nslot_lease = '1h'");
    let send = |path, metric, count| {
        let stream = connection.send(get(path), false);
        proxy.await_metric(metric, count);
        stream
    };
    let (under_way, holder) = (connection.send(get("/under-way"), false), origin.next());
    let deserted = [send("/deserted", "window_waiting", 1.0), send("/deserted", "window_followers_total", 1.0)];
    let (leader, follower) = (send("/wanted", "window_waiting", 2.0), send("/wanted", "window_followers_total", 2.0));
    drop((under_way, leader, deserted));
    proxy.await_metric("refused_total{cause=\"deserted\"}", 1.0);

    holder.reply(200, FRESH, "");
    assert_eq!(origin.next().reply(200, FRESH, "").word(1), "/wanted");
    assert_eq!(connection.wait(follower.0).unwrap().status(), 200);
    assert_eq!(connection.ask(get("/under-way")).status(), 200);
    assert_eq!((origin.requests(), proxy.metric("window_waiting")), (2, 0.0));
}

#[test]
fn an_upload_that_its_origin_does_not_read_holds_up_no_other() {
    let (origin, _proxy, connection) = site("");
    let upload = |body: Vec<u8>| {
        let (answer, mut stream) =
            connection.send(Request::post("https://site.test/").header("content-length", body.len()), true);
        stream.send_data(body.into(), true).unwrap();
        (answer, stream, origin.next())
    };
    let _stuck = upload(vec![0; 64 << 20]);
    // It is more than the sockets hold, so the first has taken all its window before this ends.
    let (_answer, _stream, mut second) = upload(pattern(32 << 20));
    assert!(second.body() == pattern(32 << 20));
}

#[test]
fn each_tunnel_counts_as_a_connection() {
    let (authority, origin) = (Authority::new(), Origin::new());
    let proxy = Proxy::start(&format!("max_client_connections = 3\n{}", authority.listener(&["site.test"])));
    let connection = Connection::to(&proxy, &authority);
    let tunnels = [(); 3].map(|()| {
        let (answer, stream) = connection.send(Request::connect(origin.address.to_string()), true);
        (connection.wait(answer).unwrap(), stream)
    });
    assert_eq!(tunnels.each_ref().map(|(answer, _)| answer.status().as_u16()), [200, 200, 503]);
}

/// A proxy before an origin that gives its HTTP/2 streams to `script`, and its HTTP/1 requests to the one returned.
fn before_http2_origin(script: fn(h2::server::SendResponse<Bytes>)) -> (Origin, Proxy, Runtime) {
    let (authority, origin, runtime) = (Authority::new(), Origin::new(), Runtime::new().unwrap());
    let ((certificate, key), plain) = (authority.issue("127.0.0.1"), origin.address);
    let (chain, key) =
        (CertificateDer::from_pem_file(certificate).unwrap(), PrivateKeyDer::from_pem_file(key).unwrap());
    let mut tls = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![chain], key)
        .unwrap();
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    let (acceptor, listener) =
        (TlsAcceptor::from(Arc::new(tls)), runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
    let settings = format!("origin = 'https://{}'\norigin_ca = '{}'", listener.local_addr().unwrap(), authority.ca());
    runtime.spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let mut stream = acceptor.accept(tcp).await.unwrap();
            tokio::spawn(async move {
                if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
                    return drop(
                        tokio::io::copy_bidirectional(&mut stream, &mut TcpStream::connect(plain).await.unwrap()).await,
                    );
                }
                let mut connection = h2::server::handshake(stream).await.unwrap();
                while let Some(Ok((_, respond))) = connection.accept().await {
                    script(respond);
                }
            });
        }
    });
    (origin, Proxy::start(&settings), runtime)
}

#[test]
fn an_origin_is_asked_over_http1_if_it_insists_or_is_to_agree_to_an_upload() {
    let (origin, proxy, _runtime) = before_http2_origin(|mut stream| stream.send_reset(Reason::HTTP_1_1_REQUIRED));
    assert_eq!(fetch(&origin, &proxy, "/", FRESH, "over 1.1").text(), "over 1.1");
    let _client = proxy.send("PUT /", "expect: 100-continue\ncontent-length: 5");
    assert_eq!(origin.next().field("expect"), "100-continue");
}

#[test]
fn an_answer_with_too_many_fields_is_a_502() {
    let (_origin, proxy, _runtime) = before_http2_origin(|mut stream| {
        let answer = (0..300).fold(Response::builder(), |answer, _| answer.header("x-more", "1"));
        stream.send_response(answer.body(()).unwrap(), true).unwrap();
    });
    assert_eq!(proxy.get("/").summary(), "502 [fwd=uri-miss; detail=bad-response]");
}
