//! What one HTTP/2 connection can do that many HTTP/1 ones cannot, with a client and an origin made from `h2`.

use std::sync::Arc;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Request, Response, request};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::kit::*;

pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub(super) const DATA: u8 = 0;
pub(super) const HEADERS: u8 = 1;
pub(super) const RST_STREAM: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const GOAWAY: u8 = 7;

async fn dial(proxy: &Proxy, authority: &Authority) -> tokio_rustls::client::TlsStream<TcpStream> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(authority.ca()).unwrap()).unwrap();
    let mut tls = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"h2".into()];
    let tcp = TcpStream::connect(proxy.server.tls_addresses()[0]).await.unwrap();
    TlsConnector::from(Arc::new(tls)).connect("site.test".try_into().unwrap(), tcp).await.unwrap()
}

pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    runtime: Runtime,
}

impl Connection {
    pub(super) fn to(proxy: &Proxy, authority: &Authority) -> Self {
        let runtime = Runtime::new().unwrap();
        Self::over(runtime.block_on(dial(proxy, authority)), runtime)
    }

    pub(super) fn in_plain_text(proxy: &Proxy) -> Self {
        let runtime = Runtime::new().unwrap();
        Self::over(runtime.block_on(TcpStream::connect(proxy.address)).unwrap(), runtime)
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, runtime: Runtime) -> Self {
        let sender = runtime.block_on(async {
            let mut builder = h2::client::Builder::new();
            let (sender, driver) = builder.initial_connection_window_size(1 << 24).handshake(stream).await.unwrap();
            tokio::spawn(driver);
            sender
        });
        Self { sender, runtime }
    }

    pub(super) fn send(&self, request: request::Builder, has_body: bool) -> (ResponseFuture, SendStream<Bytes>) {
        self.wait(self.sender.clone().ready()).unwrap().send_request(request.body(()).unwrap(), !has_body).unwrap()
    }

    fn ask(&self, request: request::Builder) -> Response<RecvStream> {
        self.wait(self.send(request, false).0).unwrap()
    }

    pub(super) fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, future).await.unwrap() })
    }
}

fn site(settings: &str) -> (Origin, Proxy, Connection) {
    let authority = Authority::new();
    let (origin, proxy) = reverse(&format!("{settings}\n{}", authority.listener(&["site.test"])));
    let connection = Connection::to(&proxy, &authority);
    (origin, proxy, connection)
}

pub(super) fn get(path: &str) -> request::Builder {
    Request::get(format!("https://site.test{path}"))
}

#[test]
fn our_own_error_has_no_body_when_it_answers_head() {
    let (origin, _proxy, connection) = site("");
    let answer = connection.send(get("/").method("HEAD"), false).0;
    origin.next().hang_up();
    let answer = connection.wait(answer).unwrap();
    assert_eq!((answer.status().as_u16(), answer.body().is_end_stream()), (502, true));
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

/// What each large upload is charged beside its window.
const IN_TRANSIT: usize = 384 << 10;

/// Begins an upload, and gives the origin's end of it.
fn begin_upload(
    connection: &Connection,
    origin: &Origin,
    length: usize,
) -> (ResponseFuture, SendStream<Bytes>, Exchange) {
    let (answer, stream) = connection.send(get("/").method("PUT").header("content-length", length), true);
    (answer, stream, origin.next())
}

#[test]
fn an_uploads_window_grows_within_the_budget_and_is_given_back_after_a_while() {
    let (origin, proxy, connection) = site("memory = '16MiB'");
    let at_rest = proxy.metric("store_bytes{tier=\"memory\"}");
    let charged = || (proxy.metric("store_bytes{tier=\"memory\"}") - at_rest) as usize;
    // With the clock standing still, all that is sent counts as one round trip's.
    let (answer, mut stream, mut exchange) = begin_upload(&connection, &origin, 9 << 20);
    stream.send_data(pattern(8 << 20).into(), false).unwrap();
    assert!(exchange.take(8 << 20) == pattern(8 << 20));
    assert_eq!(charged(), (4 << 20) + IN_TRANSIT);
    let (_answer, mut other, _exchange) = begin_upload(&connection, &origin, 1 << 30);
    other.reserve_capacity(1 << 30);
    eventually("a wide window", || (other.capacity() > 256 << 10).then_some(()));
    other.reserve_capacity(0);

    eventually("the room to be given back", || {
        proxy.advance(5);
        (charged() == IN_TRANSIT).then_some(())
    });
    other.reserve_capacity(1 << 30);
    assert_eq!(other.capacity(), 65_535);
    other.reserve_capacity(0);
    stream.send_data(pattern(1 << 20).into(), true).unwrap();
    assert!(exchange.take(1 << 20) == pattern(1 << 20));
    exchange.reply(204, "", "");
    assert_eq!(connection.wait(answer).unwrap().status(), 204);
}

#[test]
fn the_windows_of_unread_uploads_take_a_quarter_of_the_budget_and_hold_up_no_other_client() {
    let authority = Authority::new();
    let (origin, proxy) = reverse(&format!("memory = '8MiB'\n{}", authority.listener(&["site.test"])));
    let at_rest = proxy.metric("store_bytes{tier=\"memory\"}");
    let body = Bytes::from(pattern(32 << 20));
    let stuck = [(); 6].map(|()| {
        let connection = Connection::to(&proxy, &authority);
        let mut upload = begin_upload(&connection, &origin, body.len());
        upload.1.send_data(body.clone(), true).unwrap();
        (upload, connection)
    });
    let connection = Connection::to(&proxy, &authority);
    let (_answer, mut stream, mut exchange) = begin_upload(&connection, &origin, 4 << 20);
    stream.send_data(body.slice(..4 << 20), true).unwrap();
    assert!(exchange.body() == body[..4 << 20]);
    proxy.await_metric("store_bytes{tier=\"memory\"}", at_rest + ((2 << 20) + stuck.len() * IN_TRANSIT) as f64);

    let beside = &stuck[0].1;
    let answer = beside.send(get("/page"), false).0;
    origin.next().reply(200, "", "");
    assert_eq!(beside.wait(answer).unwrap().status(), 200);
    drop((stuck, connection));
    proxy.await_metric("store_bytes{tier=\"memory\"}", at_rest);
}

#[test]
fn an_upload_of_no_stated_length_keeps_its_trailers_and_one_that_is_reset_does_not_pass_for_whole() {
    let (origin, _proxy, connection) = site("");
    let begin = || {
        let (answer, mut stream) = connection.send(get("/").method("POST").header("trailer", "x-sum"), true);
        stream.send_data(pattern(100_000).into(), false).unwrap();
        let exchange = origin.next();
        (answer, stream, exchange.head.clone(), exchange)
    };
    let (_answer, mut stream, head, mut exchange) = begin();
    stream.send_trailers(HeaderMap::from_iter([("x-sum".parse().unwrap(), 7.into())])).unwrap();
    let (body, trailers) = exchange.try_body(&head, false).unwrap();
    assert!(body == pattern(100_000) && trailers.field("x-sum") == "7");

    let (_answer, mut stream, head, mut exchange) = begin();
    stream.send_reset(Reason::CANCEL);
    assert_ne!(exchange.try_body(&head, false).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_tunnel_carries_more_than_a_window_each_way_and_passes_on_each_end() {
    let (authority, origin) = (Authority::new(), Origin::new());
    let proxy = Proxy::start(&authority.listener(&["site.test"]));
    let connection = Connection::to(&proxy, &authority);
    let (answer, mut stream) = connection.send(Request::connect(origin.address.to_string()), true);
    let mut input = connection.wait(answer).unwrap().into_body();
    stream.send_data([&b"hello\r\n\r\n"[..], &pattern(2 << 20)].concat().into(), true).unwrap();
    let mut far_end = origin.next();
    assert!(far_end.take(2 << 20) == pattern(2 << 20) && far_end.closes());
    std::thread::spawn(move || {
        far_end.write(pattern(2 << 20));
        far_end.hang_up();
    });
    let mut received = Vec::new();
    while let Some(data) = connection.wait(input.data()).transpose().unwrap() {
        input.flow_control().release_capacity(data.len()).unwrap();
        received.extend(data);
    }
    assert!(received == pattern(2 << 20));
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

#[test]
fn each_relayed_answer_that_the_budget_has_no_room_for_counts_as_a_connection() {
    let (origin, _proxy, connection) = site("memory = '1MiB'\nmax_client_connections = 3\norigin_connections = 50");
    let relay = |number| {
        let answer = connection.send(get(&format!("/{number}")), false).0;
        let mut exchange = origin.next().begin(200, "cache-control: private\ncontent-length: 1000000");
        let (mut body, mut left) = (connection.wait(answer).unwrap().into_body(), 70_000);
        exchange.write(pattern(left));
        while left > 0 {
            let length = connection.wait(body.data())?.ok()?.len();
            body.flow_control().release_capacity(length).unwrap();
            left -= length;
        }
        Some((exchange, body))
    };
    // Sixteen need no room, and the connection itself is the first of three.
    let mut held: Vec<_> = (0..20).map_while(relay).collect();
    assert_eq!(held.len(), 16 + 2);
    held.pop();
    held.push(eventually("its place to be free", || relay(20)));
}

pub(super) fn acceptor(authority: &Authority) -> TlsAcceptor {
    let (certificate, key) = authority.issue("127.0.0.1");
    let (chain, key) =
        (CertificateDer::from_pem_file(certificate).unwrap(), PrivateKeyDer::from_pem_file(key).unwrap());
    let mut tls = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![chain], key)
        .unwrap();
    tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    TlsAcceptor::from(Arc::new(tls))
}

/// A proxy before an origin that gives its HTTP/2 streams to `script`, and its HTTP/1 requests to the one returned.
fn before_http2_origin(script: fn(h2::server::SendResponse<Bytes>)) -> (Origin, Proxy, Runtime) {
    let (authority, origin, runtime) = (Authority::new(), Origin::new(), Runtime::new().unwrap());
    let plain = origin.address;
    let (acceptor, listener) = (acceptor(&authority), runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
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

#[test]
fn an_empty_upload_reaches_an_http1_origin_with_a_length() {
    let (origin, _proxy, connection) = site("");
    for (method, length) in [("POST", "0"), ("PUT", "0"), ("PATCH", "0"), ("GET", "")] {
        let _answer = connection.send(get("/").method(method), false);
        assert_eq!(origin.next().reply(200, "", "").field("content-length"), length, "{method}");
    }
}

/// A proxy before an HTTP/2 origin whose connections, numbered from 0, are run by `serve`.
pub(super) fn before_connections<F: Future<Output = ()> + Send + 'static>(
    settings: &str,
    serve: impl Fn(usize, TlsStream<TcpStream>) -> F + Send + 'static,
) -> (Proxy, Runtime) {
    let (authority, runtime) = (Authority::new(), Runtime::new().unwrap());
    let (acceptor, listener) = (acceptor(&authority), runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap());
    let origin = format!("origin = 'https://{}'\norigin_ca = '{}'", listener.local_addr().unwrap(), authority.ca());
    runtime.spawn(async move {
        for number in 0.. {
            let stream = acceptor.accept(listener.accept().await.unwrap().0).await.unwrap();
            tokio::spawn(serve(number, stream));
        }
    });
    (Proxy::start(&format!("{origin}\n{settings}")), runtime)
}

pub(super) fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Reads up to a frame of this kind, and returns its payload.
async fn await_frame(stream: &mut (impl AsyncRead + Unpin), kind: u8) -> Vec<u8> {
    loop {
        let mut head = [0; 9];
        stream.read_exact(&mut head).await.unwrap();
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        stream.read_exact(&mut payload).await.unwrap();
        if head[3] == kind {
            return payload;
        }
    }
}

async fn echo(stream: TlsStream<TcpStream>) {
    let mut connection = h2::server::handshake(stream).await.unwrap();
    while let Some(Ok((request, mut respond))) = connection.accept().await {
        tokio::spawn(async move {
            let (mut body, mut whole) = (request.into_body(), Vec::new());
            while let Some(Ok(data)) = body.data().await {
                body.flow_control().release_capacity(data.len()).unwrap();
                whole.extend(data);
            }
            respond.send_response(Response::new(()), false).unwrap().send_data(whole.into(), true).unwrap();
        });
    }
}

#[test]
fn an_upload_is_sent_again_only_if_the_origin_says_that_it_did_not_act_on_it() {
    let go_away = |last: u8| frame(GOAWAY, 0, 0, &[0, 0, 0, last, 0, 0, 0, 0]);
    let reset = |reason: Reason| frame(RST_STREAM, 0, 1, &u32::from(reason).to_be_bytes());
    for (farewell, times, length, status) in [
        (go_away(0), 1, 5, 200),
        (go_away(0), 3, 3 << 20, 200),
        (reset(Reason::REFUSED_STREAM), 2, 100_000, 200),
        (reset(Reason::REFUSED_STREAM), 4, 5, 502),
        (go_away(1), 1, 5, 502),
        (reset(Reason::INTERNAL_ERROR), 1, 5, 502),
    ] {
        let (proxy, _runtime) = before_connections("", move |number, mut stream| {
            let farewell = farewell.clone();
            async move {
                if number >= times {
                    return echo(stream).await;
                }
                stream.read_exact(&mut [0; PREFACE.len()]).await.unwrap();
                stream.write_all(&frame(SETTINGS, 0, 0, &[])).await.unwrap();
                await_frame(&mut stream, DATA).await;
                stream.write_all(&farewell).await.unwrap();
                stream.shutdown().await.unwrap();
                let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
            }
        });
        let mut client = proxy.send("POST /", &format!("content-length: {length}"));
        client.write(pattern(length));
        let answer = client.answer();
        assert_eq!((answer.status, answer.body == pattern(length)), (status, status == 200), "{times} {length}");
    }
}

#[test]
fn an_upload_that_the_origin_accepts_and_never_reads_is_given_up() {
    let (closed, closing) = std::sync::mpsc::channel();
    let (proxy, _runtime) = before_connections("origin_timeout = '1s'", move |_, stream| {
        let closed = closed.clone();
        async move {
            let mut connection = h2::server::handshake(stream).await.unwrap();
            let (_unread, mut respond) = connection.accept().await.unwrap().unwrap();
            let mut answer = respond.send_response(Response::new(()), true).unwrap();
            tokio::spawn(async move { connection.accept().await.map(drop) });
            closed.send(std::future::poll_fn(|cx| answer.poll_reset(cx)).await.unwrap()).unwrap();
        }
    });
    let mut client = proxy.send("POST /", "content-length: 1000000");
    client.write(pattern(200_000));
    assert_eq!(client.read().status, 200);
    assert_eq!(closing.recv_timeout(PATIENCE), Ok(Reason::CANCEL));
}

#[test]
fn a_request_that_crosses_an_idle_close_gets_its_answer() {
    let authority = Authority::new();
    let settings = format!("idle_timeout = '1s'\norigin_timeout = '1s'\n{}", authority.listener(&["site.test"]));
    let (origin, proxy) = reverse(&settings);
    Runtime::new().unwrap().block_on(async {
        let mut stream = dial(&proxy, &authority).await;
        stream.write_all(&[PREFACE, &frame(SETTINGS, 0, 0, &[])].concat()).await.unwrap();
        await_frame(&mut stream, GOAWAY).await;
        // GET https://site.test/, which the origin leaves unanswered for longer than the grace.
        stream.write_all(&frame(HEADERS, 5, 1, b"\x82\x87\x84\x01\x09site.test")).await.unwrap();
        let _held = origin.next();
        assert!(await_frame(&mut stream, DATA).await.starts_with(b"504"));
    });
}

#[test]
fn no_request_waits_behind_an_origins_limit_on_streams() {
    let (arrived, arrivals) = std::sync::mpsc::channel();
    let (proxy, _runtime) = before_connections("", move |_, stream| {
        let arrived = arrived.clone();
        async move {
            let handshake = h2::server::Builder::new().max_concurrent_streams(2).handshake::<_, Bytes>(stream);
            let mut connection = handshake.await.unwrap();
            while let Some(Ok((_, mut respond))) = connection.accept().await {
                arrived.send(respond.send_response(Response::new(()), false).unwrap()).unwrap();
            }
        }
    });
    let endless = [(); 6].map(|()| {
        let mut client = proxy.send("POST /", "");
        assert_eq!(client.head().word(1), "200");
        client
    });
    assert_eq!(arrivals.iter().take(endless.len()).count(), 6);
}

#[test]
fn an_edit_expires_pages_though_its_author_has_cancelled_it() {
    let (origin, proxy, connection) = site("route = [{ expire_on_write = 'editor' }]");
    fetch(&origin, &proxy, "/post", "cache-control: max-age=60\ncontent-type: text/html", "old");
    let (answer, mut upload) = connection.send(get("/save").method("POST").header("cookie", "editor=1"), false);
    let saving = origin.next();
    upload.send_reset(Reason::CANCEL);
    drop((answer, upload));
    proxy.await_metric("requests_total{outcome=\"error\"}", 1);
    saving.reply(302, "location: /post", "");
    eventually("the page to expire", || (!proxy.holds("/post")).then_some(()));
}
