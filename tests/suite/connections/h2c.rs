//! HTTP/2 in plain text, from clients and to origins, as gRPC uses it.

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, HeaderName, Request, Response};
use tempfile::TempDir;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::runtime::Runtime;

use super::http2::{Connection, DATA, GOAWAY, HEADERS, PREFACE, RST_STREAM, SETTINGS, frame};
use crate::kit::*;

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<()> {
    let mut connection = h2::server::handshake(stream).await.ok()?;
    loop {
        let (request, respond) = connection.accept().await?.ok()?;
        tokio::spawn(echo(request, respond));
    }
}

/// Sends each piece back as it comes, and then trailers that it has not announced. A GET gets its own URL.
async fn echo(mut request: Request<RecvStream>, mut respond: SendResponse<Bytes>) -> Option<()> {
    if request.method() == "GET" {
        let head = Response::builder().header("cache-control", "max-age=60").body(()).unwrap();
        return respond.send_response(head, false).ok()?.send_data(request.uri().to_string().into(), true).ok();
    }
    let head = Response::builder().header("content-type", "application/grpc");
    if request.uri().path() == "/missing" {
        return respond.send_response(head.header("grpc-status", "12").body(()).unwrap(), true).ok().map(drop);
    }
    let mut piece = request.body_mut().data().await;
    let mut stream = respond.send_response(head.body(()).unwrap(), false).ok()?;
    while let Some(data) = piece {
        stream.send_data(data.ok()?, false).ok()?;
        piece = request.body_mut().data().await;
    }
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", 0.into());
    trailers.extend(request.headers().get("te").map(|te| (HeaderName::from_static("grpc-message"), te.clone())));
    stream.send_trailers(trailers).ok()
}

/// The URL of an origin that speaks nothing but HTTP/2.
fn h2c_origin(runtime: &Runtime) -> String {
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("h2c://{}", listener.local_addr().unwrap());
    runtime.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream));
        }
    });
    url
}

fn call(path: &str) -> http::request::Builder {
    let request = Request::post(format!("http://site.test{path}"));
    request.header("content-type", "application/grpc").header("te", "trailers")
}

#[test]
fn a_grpc_call_streams_both_ways_outlasts_the_timeouts_and_ends_with_its_trailers() {
    let (runtime, silent) = (Runtime::new().unwrap(), Origin::new());
    let routes = format!("[[route]]\npath = '/silent'\norigin = '{}'", silent.url(""));
    let timeouts = "origin_timeout = '300ms'\nclient_timeout = '300ms'";
    let proxy = Proxy::start(&format!("origin = '{}'\n{timeouts}\n{routes}", h2c_origin(&runtime)));
    let connection = Connection::in_plain_text(&proxy);
    let outlast_the_timeouts = || (0..2).for_each(|_| assert_eq!(proxy.get("/silent").status, 504));
    let (answer, mut upload) = connection.send(call("/chat"), true);
    outlast_the_timeouts();
    upload.send_data("one".into(), false).unwrap();
    let mut body = connection.wait(answer).unwrap().into_body();
    assert_eq!(connection.wait(body.data()).unwrap().unwrap(), "one");
    outlast_the_timeouts();
    upload.send_data("two".into(), true).unwrap();
    assert_eq!(connection.wait(body.data()).unwrap().unwrap(), "two");
    assert!(connection.wait(body.data()).is_none());
    let trailers = connection.wait(body.trailers()).unwrap().unwrap();
    assert_eq!([&trailers["grpc-status"], &trailers["grpc-message"]], ["0", "trailers"]);

    let (answer, _upload) = connection.send(call("/missing"), true);
    let answer = connection.wait(answer).unwrap();
    assert!(answer.headers()["grpc-status"] == "12" && answer.body().is_end_stream());
}

#[test]
fn an_origin_that_is_marked_is_cached_and_sent_uploads_over_http2_also_through_a_parent() {
    let (runtime, parent) = (Runtime::new().unwrap(), Proxy::start(""));
    for settings in [String::new(), format!("parent = '{}'", parent.url(""))] {
        let proxy = Proxy::start(&format!("origin = '{}'\n{settings}", h2c_origin(&runtime)));
        assert_eq!(proxy.get("/a").summary(), "200 http://site.test/a [fwd=uri-miss; stored]");
        let mut client = proxy.send("PUT /b", "expect: 100-continue\ncontent-length: 2");
        assert_eq!(client.read().status, 100);
        client.write("hi");
        assert_eq!(client.read().text(), "hi");
    }
    assert_eq!(parent.metric("connections_total"), 1.0);
}

#[test]
fn an_origin_on_a_socket_can_be_marked_and_passes_its_health_check() {
    let (runtime, folder) = (Runtime::new().unwrap(), TempDir::new().unwrap());
    let (socket, check) = (folder.path().join("app.sock"), "health_check = '/up'\nhealth_interval = '10ms'");
    write(&folder, "t.toml", format!("[[route]]\norigin = 'h2c+unix:{}'\n{check}", socket.display()));
    let proxy = Process::serve(&["--config", folder.path().join("t.toml").to_str().unwrap()]);
    proxy.await_message("fails its health check");
    let listener = runtime.block_on(async { UnixListener::bind(socket) }).unwrap();
    runtime.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream));
        }
    });
    proxy.await_message("passes its health check again");
    assert_eq!(proxy.get("/a").text(), "http://site.test/a");
}

/// A GET for `path` at `site.test`.
fn ask(stream: u32, path: &str) -> Vec<u8> {
    frame(HEADERS, 5, stream, &[b"\x82\x86\x01\x09site.test\x04", &[path.len() as u8][..], path.as_bytes()].concat())
}

fn first_data(client: &mut Client) -> Vec<u8> {
    loop {
        let head = client.take(9);
        let payload = client.take(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize);
        assert_ne!(head[3], GOAWAY, "{payload:?}");
        if head[3] == DATA {
            return payload;
        }
    }
}

#[test]
fn the_first_bytes_choose_the_version_even_if_they_come_one_by_one() {
    let origin = Origin::scripted(|exchange| drop(exchange.reply(200, "", "page")));
    let proxy = Proxy::before(&origin, "");
    let trickle = |bytes: &[u8]| {
        let mut client = proxy.connect();
        bytes.iter().for_each(|&byte| client.write([byte]));
        client
    };
    assert_eq!(first_data(&mut trickle(&[PREFACE, &frame(SETTINGS, 0, 0, &[]), &ask(1, "/")].concat())), b"page");
    let mut client = trickle(head("PROPFIND / HTTP/1.1", "host: a").as_bytes());
    assert_eq!(client.read().text(), "page");
    client.write(PREFACE);
    assert!(client.closes(), "it is too late after a request");
    assert_eq!(curl(&["--http2-prior-knowledge", "--write-out", " %{http_version}", &proxy.url("/")]), "page 2");
}

#[test]
fn a_client_that_cancels_all_its_other_streams_at_once_keeps_its_connection() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send_raw([PREFACE, &frame(SETTINGS, 0, 0, &[]), &ask(1, "/slow")].concat());
    let slow = origin.next();
    let tiles = (3..400).step_by(2);
    let cancelling = tiles.clone().map(|stream| frame(RST_STREAM, 0, stream, &8_u32.to_be_bytes()));
    client.write(tiles.map(|stream| ask(stream, "/tile")).chain(cancelling).collect::<Vec<_>>().concat());
    proxy.await_metric("requests_total{outcome=\"error\"}", 199);
    slow.reply(200, "", "slow");
    assert_eq!(first_data(&mut client), b"slow");
}
