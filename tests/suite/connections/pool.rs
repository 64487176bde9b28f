//! Which connection to an origin a request gets, how long one is kept, and what happens when it has been forgotten.

use std::future::poll_fn;
use std::sync::mpsc;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::{HeaderMap, Request, Response};
use rustls::HandshakeKind;
use socket2::{SockRef, Socket};
use tokio::runtime::Runtime;

use super::http2::{Connection, before_connections, get};
use crate::kit::*;

/// How many requests the connection that brings this one has carried before.
fn reuse(origin: &Origin, proxy: &Endpoint, request: &str, answer_fields: &str) -> usize {
    let (client, exchange) = (proxy.send(request, ""), origin.next());
    let reuse = exchange.reuse;
    exchange.reply(200, answer_fields, "");
    assert_eq!(client.answer().status, 200);
    reuse
}

/// From now on nothing reaches the socket, and nothing says so.
#[cfg(target_os = "linux")]
fn forget(socket: &Socket) {
    const RETURN: u16 = 6;
    socket.attach_filter(&[socket2::SockFilter::new(RETURN, 0, 0, 0)]).unwrap();
}

#[test]
fn an_idle_connection_is_kept_for_as_long_as_the_origin_and_the_operator_allow() {
    for (settings, fields, expected) in [
        ("", "", [0, 1, 2, 3]),
        ("", "keep-alive: max=9, timeout=21", [0, 1, 0, 0]),
        ("origin_connection_age = '30s'", "", [0, 1, 0, 0]),
    ] {
        let (origin, proxy) = reverse(settings);
        let reuse_after = |seconds| {
            proxy.advance(seconds);
            reuse(&origin, &proxy, "GET /", fields)
        };
        assert_eq!([0, 19, 20, 3600].map(reuse_after), expected, "{settings}{fields}");
    }
}

#[test]
fn a_request_that_cannot_be_repeated_is_not_risked_on_a_connection_that_has_been_silent() {
    let (origin, proxy) = reverse("");
    let reuse_after = |seconds| {
        proxy.advance(seconds);
        reuse(&origin, &proxy, "POST /", "")
    };
    assert_eq!([0, 3, 10, 0].map(reuse_after), [0, 1, 0, 1]);
}

#[test]
fn a_connection_that_was_busy_during_a_reload_is_not_used_after_it() {
    let origin = Origin::new();
    let proxy = Process::serve(&["--origin", &origin.url("")]);
    let (client, exchange) = (proxy.send("GET /", ""), origin.next());
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    exchange.reply(200, "", "");
    client.answer();
    assert_eq!([(); 2].map(|()| reuse(&origin, &proxy, "GET /", "")), [0, 1]);
}

/// Leaves `count` connections idle, and returns the origin's ends.
fn leave_idle(origin: &Origin, proxy: &Endpoint, count: usize) -> Vec<Socket> {
    let busy: Vec<_> =
        (0..count).map(|_| (proxy.send(&format!("POST {}", origin.url("/")), ""), origin.next())).collect();
    let finish = |(mut client, exchange): (Client, Exchange)| {
        let socket = SockRef::from(exchange.0.get_ref()).try_clone().unwrap();
        exchange.reply(200, "connection: keep-alive", "");
        client.read();
        socket
    };
    busy.into_iter().map(finish).collect()
}

#[test]
#[cfg(target_os = "linux")]
fn a_forgotten_connection_costs_one_retry_and_those_as_old_go_with_it() {
    let (origin, proxy) = (Origin::new(), Proxy::start(""));
    leave_idle(&origin, &proxy, 3).iter().for_each(forget);
    proxy.advance(10);
    let (first, held) = (proxy.send(&format!("GET {}", origin.url("/a")), ""), origin.next());
    assert_eq!(reuse(&origin, &proxy, &format!("GET {}", origin.url("/b")), ""), 0);
    held.reply(200, "", "");
    assert_eq!((first.answer().status, proxy.metric("origin_retries_total")), (200, 1.0));
}

#[test]
fn a_slow_origin_is_not_taken_for_a_forgotten_connection() {
    let (origin, proxy) = reverse("origin_timeout = '3s'");
    reuse(&origin, &proxy, "GET /", "");
    proxy.advance(10);
    let (client, held) = (proxy.send("GET /slow", ""), origin.next());
    assert_eq!((client.answer().status, held.reuse, origin.requests()), (504, 1, 2));
}

#[test]
fn idle_connections_make_way_when_descriptors_run_out() {
    let (origins, proxy) = ([(); 12].map(|()| Origin::new()), Process::limited("-n 64", &[]));
    for origin in &origins {
        leave_idle(origin, &proxy, 8);
    }
    assert_eq!(proxy.metric("refused_total{cause=\"too-many-connections\"}"), 0.0);
}

/// A request at an HTTP/2 origin.
struct Arrival {
    connection: usize,
    is_resumed: bool,
    socket: Socket,
    request: Request<RecvStream>,
    respond: SendResponse<Bytes>,
}

impl Arrival {
    /// Returns the number of its connection.
    fn reply(mut self) -> usize {
        self.respond.send_response(Response::new(()), true).unwrap();
        self.connection
    }

    fn begin(&mut self, length: usize) -> h2::SendStream<Bytes> {
        let head = Response::builder().header("content-length", length).header("cache-control", "no-store");
        self.respond.send_response(head.body(()).unwrap(), false).unwrap()
    }
}

struct Site {
    proxy: Proxy,
    authority: Authority,
    arrivals: mpsc::Receiver<Arrival>,
    runtime: Runtime,
}

impl Site {
    fn new() -> Self {
        let (authority, (arrived, arrivals)) = (Authority::new(), mpsc::channel());
        let (proxy, runtime) = before_connections(&authority.listener(&["site.test"]), move |connection, stream| {
            let (arrived, (tcp, tls)) = (arrived.clone(), stream.get_ref());
            let is_resumed = tls.handshake_kind() == Some(HandshakeKind::Resumed);
            let socket = SockRef::from(tcp).try_clone().unwrap();
            async move {
                let mut streams = h2::server::handshake(stream).await.unwrap();
                while let Some(Ok((request, respond))) = streams.accept().await {
                    let socket = socket.try_clone().unwrap();
                    let _ = arrived.send(Arrival { connection, is_resumed, socket, request, respond });
                }
            }
        });
        Self { proxy, authority, arrivals, runtime }
    }

    fn next(&self) -> Arrival {
        self.arrivals.recv_timeout(PATIENCE).expect("no request reached the origin")
    }

    /// Returns the number of the connection that carried it.
    fn exchange(&self, request: &str) -> usize {
        let (client, connection) = (self.proxy.send(request, ""), self.next().reply());
        assert_eq!(client.answer().status, 200);
        connection
    }

    fn client(&self) -> Connection {
        Connection::to(&self.proxy, &self.authority)
    }
}

#[test]
fn a_busy_connection_is_shared_by_its_client_and_an_idle_one_by_anybody() {
    let site = Site::new();
    assert_eq!([site.exchange("GET /a"), site.exchange("GET /b")], [0, 0]);
    let clients = [site.client(), site.client()];
    let held = [(0, "/c"), (1, "/d"), (0, "/e")].map(|(at, path)| (clients[at].send(get(path), false), site.next()));
    assert_eq!(held.each_ref().map(|(_, arrival)| arrival.connection), [0, 1, 0]);
    assert!(held[1].1.is_resumed, "the second connection resumes the TLS session of the first");
}

#[test]
fn a_burst_from_one_client_opens_one_connection() {
    let site = Site::new();
    site.exchange("GET /");
    let _busy = (site.proxy.send("GET /busy", ""), site.next());
    let client = site.client();
    let _answers: Vec<_> = (0..20).map(|page| client.send(get(&format!("/{page}")), false)).collect();
    assert_eq!([(); 20].map(|()| site.next()).map(|arrival| arrival.connection), [1; 20]);
}

#[test]
fn a_crowd_shares_connections_to_an_origin_whose_answers_are_small() {
    let site = Site::new();
    (0..64).for_each(|_| _ = site.exchange("POST /"));
    let crowd: Vec<_> = (0..40).map(|_| (site.proxy.send("POST /", ""), site.next())).collect();
    assert_eq!(crowd.iter().map(|(_, arrival)| arrival.connection).max(), Some(31));
}

#[test]
fn a_large_answer_gets_a_wide_window_and_its_connection_to_itself() {
    let site = Site::new();
    let client = site.client();
    let (_answer, mut large) = (client.send(get("/large"), false), site.next());
    let mut body = large.begin(1 << 30);
    // h2 shows no more capacity than it will buffer, which is still thrice the window that a stream begins with.
    body.reserve_capacity(1 << 30);
    eventually("the window to widen", || (body.capacity() > 384 << 10).then_some(()));
    let _small = client.send(get("/small"), false);
    assert_eq!(site.next().connection, 1);
}

#[test]
fn an_answer_that_is_not_read_is_left_with_the_origin() {
    const LENGTH: usize = 100 << 20;
    let site = Site::new();
    let (mut client, mut large) = (site.proxy.send("GET /large", ""), site.next());
    let mut body = large.begin(LENGTH);
    body.send_data(vec![0; LENGTH].into(), true).unwrap();
    client.head();
    large.socket.set_send_buffer_size(1 << 16).unwrap();
    let is_full = || {
        let mut writable = [rustix::event::PollFd::new(&large.socket, rustix::event::PollFlags::OUT)];
        rustix::event::poll(&mut writable, Some(&rustix::event::Timespec { tv_sec: 0, tv_nsec: 500_000_000 })) == Ok(0)
    };
    eventually("the proxy to stop reading", || is_full().then_some(()));
    (0..100).for_each(|_| _ = client.take(1 << 20));
}

#[test]
fn an_answer_that_is_not_read_holds_up_no_other_on_its_connection() {
    const LENGTH: usize = 8 << 20;
    let site = Site::new();
    site.exchange("GET /");
    let client = site.client();
    let [_unread, (answer, _)] = ["/unread", "/read"].map(|path| client.send(get(path), false));
    let mut arrivals = [site.next(), site.next()];
    for arrival in &mut arrivals {
        assert_eq!(arrival.connection, 0);
        arrival.begin(LENGTH).send_data(pattern(LENGTH).into(), true).unwrap();
    }
    let (mut body, mut whole) = (client.wait(answer).unwrap().into_body(), Vec::new());
    while let Some(data) = client.wait(body.data()).transpose().unwrap() {
        body.flow_control().release_capacity(data.len()).unwrap();
        whole.extend(data);
    }
    assert!(whole == pattern(LENGTH));
}

#[test]
fn trailers_pass_both_ways_over_http2() {
    let site = Site::new();
    let (client, trailers) = (site.client(), HeaderMap::from_iter([("x-sum".parse().unwrap(), 7.into())]));
    let (answer, mut upload) = client.send(get("/").method("POST").header("te", "trailers"), true);
    upload.send_data("up".into(), false).unwrap();
    upload.send_trailers(trailers.clone()).unwrap();
    let read = |body: &mut RecvStream| {
        let data = site.runtime.block_on(body.data()).unwrap().unwrap();
        (data, site.runtime.block_on(poll_fn(|cx| body.poll_trailers(cx))).unwrap().unwrap())
    };
    let mut arrival = site.next();
    assert_eq!(read(arrival.request.body_mut()), ("up".into(), trailers.clone()));
    let mut body = arrival.respond.send_response(Response::new(()), false).unwrap();
    body.send_data("down".into(), false).unwrap();
    body.send_trailers(trailers.clone()).unwrap();
    assert_eq!(read(client.wait(answer).unwrap().body_mut()), ("down".into(), trailers));
}

#[test]
#[cfg(target_os = "linux")]
fn any_request_survives_a_forgotten_http2_connection_and_an_unsafe_one_is_sent_only_once() {
    for (request, times_sent) in [("GET /", 2.0), ("POST /", 1.0)] {
        let site = Site::new();
        site.exchange(request);
        site.proxy.advance(10);
        let (client, arrival) = (site.proxy.send(request, ""), site.next());
        let socket = arrival.socket.try_clone().unwrap();
        assert_eq!((arrival.reply(), client.answer().status), (0, 200));
        forget(&socket);
        site.proxy.advance(10);
        assert_eq!(site.exchange(request), 1);
        assert_eq!(site.proxy.metric("origin_requests_total"), 2.0 + times_sent);
    }
}
