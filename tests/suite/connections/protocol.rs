//! The corners of HTTP/1 that real clients and origins live in.

use std::net::Shutdown;

use crate::kit::*;

#[test]
fn an_http_1_0_client_gets_no_chunks_no_interim_answer_and_may_half_close() {
    let (origin, proxy) = reverse("");
    let client = proxy.send_raw("GET /a HTTP/1.0\r\n\r\n");
    client.0.get_ref().shutdown(Shutdown::Write).unwrap();
    let mut exchange = origin.next().begin(103, "link: </a.css>").begin(200, "transfer-encoding: chunked");
    assert_eq!(exchange.field("host"), origin.address.to_string());
    ["one ", "two", ""].into_iter().for_each(|piece| exchange.chunk(piece));
    let answer = client.answer();
    assert_eq!(
        (answer.status, answer.text(), answer.field("transfer-encoding")),
        (200, "one two".into(), String::new())
    );
}

#[test]
fn an_http_1_0_origin_does_not_end_the_clients_keep_alive() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("GET /a", "");
    let mut exchange = origin.next();
    exchange.write("HTTP/1.0 200 OK\r\ncache-control: max-age=60\r\n\r\nto the end");
    exchange.hang_up();
    let answer = client.read();
    assert_eq!((answer.head.word(0), answer.text()), ("HTTP/1.1", "to the end".into()));
    assert_eq!(client.send("GET /a", "").read().summary(), "200 to the end [hit; ttl=60]");
}

#[test]
fn interim_answers_are_forwarded_as_they_come_and_never_stored() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("GET /a", "");
    let exchange = origin.next().begin(103, "link: </a.css>\nconnection: x-hop\nx-hop: 1");
    let hints = client.read();
    assert_eq!((hints.status, &hints.head.fields[..]), (103, &[("link".into(), "</a.css>".into())][..]));
    exchange.begin(102, "").reply(200, FRESH, "page");
    assert_eq!([client.read().status, client.read().status], [102, 200]);
    let hit = client.send("GET /a", "").read();
    assert_eq!((hit.status, hit.field("link")), (200, String::new()));
}

#[test]
fn continue_is_sent_when_the_origin_agrees_or_stays_silent() {
    let (origin, proxy) = reverse("");
    for origin_agrees in [true, false] {
        let mut client = proxy.send("PUT /a", "expect: 100-continue\ncontent-length: 4");
        let mut exchange = if origin_agrees { origin.next().begin(100, "") } else { origin.next() };
        assert_eq!(client.read().status, 100);
        client.write("data");
        assert_eq!(exchange.body(), b"data");
        exchange.reply(201, "", "");
        assert_eq!(client.read().status, 201);
    }
}

#[test]
fn an_upload_that_the_origin_refuses_is_never_asked_for() {
    let (origin, proxy) = reverse("");
    let client = proxy.send("PUT /a", "expect: 100-continue\ncontent-length: 99999999");
    origin.next().reply(401, "", "who?");
    assert_eq!(client.answer().summary(), "401 who? [fwd=method; detail=method]");
    assert_eq!(fetch(&origin, &proxy, "/next", "", "clean").text(), "clean");
    assert_eq!(proxy.send("PUT /a", "expect: miracles").answer().status, 417);
}

#[test]
fn an_early_refusal_reaches_a_client_that_is_still_uploading() {
    let origin = Origin::scripted(|exchange| {
        let mut exchange = exchange.begin(413, "content-length: 7\nconnection: close");
        exchange.write("too big");
        exchange.hang_up();
    });
    let proxy = Proxy::before(&origin, "");
    for _ in 0..10 {
        let mut client = proxy.send("POST /a", "content-length: 20000000");
        client.write(vec![0; 20_000_000]);
        assert_eq!(client.answer().summary(), "413 too big [fwd=method; detail=method]");
    }
}

#[test]
fn trailers_pass_both_ways() {
    let (origin, proxy) = reverse("");
    let announced = "transfer-encoding: chunked\ntrailer: checksum";
    let mut client = proxy.send("POST /a", &format!("{announced}\nte: trailers"));
    client.write("2\r\nup\r\n0\r\nchecksum: 1\r\n\r\n");
    let mut exchange = origin.next();
    let asked = exchange.head.clone();
    assert_eq!([asked.field("te"), exchange.try_body(&asked, false).unwrap().1.field("checksum")], ["trailers", "1"]);
    exchange.begin(200, announced).write("4\r\ndown\r\n0\r\nchecksum: 2\r\n\r\n");
    let answer = client.answer();
    assert_eq!([answer.text(), answer.trailers.field("checksum")], ["down", "2"]);
}

#[test]
fn a_websocket_needs_no_setting_even_at_a_stored_url() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", FRESH, "page");
    let upgrade = "connection: keep-alive, Upgrade\nupgrade: websocket";
    let mut client = proxy.send("GET /a", upgrade);
    let mut socket = origin.next().begin(101, upgrade);
    assert_eq!([socket.field("connection"), socket.field("upgrade")], ["upgrade", "websocket"]);
    socket.write("hello");
    assert_eq!((client.read().field("upgrade"), client.take(5)), ("websocket".into(), b"hello".to_vec()));
    client.write("ping");
    assert_eq!(socket.take(4), b"ping");

    assert!(proxy.get_with("/a", "connection: upgrade\nupgrade: h2c").is_hit(), "cleartext HTTP/2 is declined");
}

#[test]
fn events_arrive_at_once_and_outlast_the_origin_timeout() {
    let (origin, proxy) = reverse("origin_timeout = '1s'");
    let mut client = proxy.send("GET /events", "");
    let mut events = origin
        .next()
        .begin(200, "content-type: text/event-stream\ncache-control: max-age=60\ntransfer-encoding: chunked");
    assert_eq!(client.head().field("cache-status"), "tenure; fwd=uri-miss; detail=event-stream");
    assert_eq!(proxy.get("/never-answered").status, 504);
    events.chunk("data: 1\n\n");
    assert_eq!(client.take(14), b"9\r\ndata: 1\n\n\r\n");
}

#[test]
fn ambiguous_requests_never_reach_the_origin() {
    let (origin, proxy) = reverse("");
    for (request, status) in [
        ("GET / HTTP/1.1", 400),
        ("GET / HTTP/1.1\r\nhost: a\r\nhost: b", 400),
        ("GET / HTTP/1.1\r\nhost: a, b", 400),
        ("GET /c HTTP/1.1\r\nhost: a/b", 400),
        ("GET http://user@a/ HTTP/1.1\r\nhost: a", 400),
        ("GET * HTTP/1.1\r\nhost: a", 400),
        ("GET / HTTP/1.1\r\nhost : a", 400),
        ("GET / HTTP/1.1\r\nhost: a\r\nx: 1\r\n folded", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\ncontent-length: 2", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: +1", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: chunked, identity", 400),
        ("POST / HTTP/1.0\r\nhost: a\r\ntransfer-encoding: chunked", 400),
        ("POST / HTTP/1.1\r\nhost: a\r\ntransfer-encoding: gzip, chunked", 501),
    ] {
        assert_eq!(proxy.send_raw(format!("{request}\r\n\r\n")).answer().status, status, "{request:?}");
    }
    assert_eq!(origin.requests(), 0);
}

#[test]
fn a_request_with_two_framings_is_sent_on_with_one_and_ends_its_connection() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("POST /a", "content-length: 40\ntransfer-encoding: chunked\nconnection: host");
    client.write("1\r\nx\r\n0\r\n\r\nGET /smuggled HTTP/1.1\r\nhost: a\r\n\r\n");
    let mut exchange = origin.next();
    assert_eq!(
        (exchange.field("host"), exchange.field("content-length"), exchange.body()),
        ("site.test".into(), String::new(), b"x".to_vec())
    );
    exchange.reply(200, "", "");
    assert!(client.read().status == 200 && client.closes() && origin.requests() == 1);
}

#[test]
fn an_upload_that_is_accepted_early_still_arrives_whole() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("POST /a", "content-length: 100000");
    client.write([1; 1000]);
    let mut exchange = origin.next().begin(202, "content-length: 0");
    assert_eq!(client.read().status, 202);
    client.write([1; 99_000]);
    assert_eq!(exchange.body(), [1; 100_000]);
}

#[test]
fn an_accepted_upload_arrives_whole_wherever_the_sockets_fill_up() {
    use std::io::{BufRead, BufReader, Read, Write};
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    // A Unix socket holds about 200 KiB, and always the same.
    let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
    let proxy = Proxy::start(&format!("origin = 'unix:{}'", path.display()));
    for length in (180_000..340_000).step_by(20_000) {
        let mut client = proxy.send("POST /a", &format!("content-length: {length}"));
        let mut origin = BufReader::new(listener.accept().unwrap().0);
        origin.by_ref().lines().find(|line| line.as_ref().unwrap().is_empty());
        client.write(vec![1; length]);
        origin.get_mut().write_all(b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\nconnection: close\r\n\r\n").unwrap();
        assert_eq!(client.read().status, 202);
        assert_eq!(origin.read_to_end(&mut Vec::new()).unwrap(), length);
    }
}

#[test]
fn no_request_is_sent_behind_a_large_upload_that_was_refused() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("POST /a", "content-length: 100000");
    client.write([1; 100_000]);
    let mut refusing = origin.next();
    refusing.body();
    let mut refusing = refusing.begin(413, "content-length: 0");
    assert_eq!(client.read().status, 413);
    let mut next = proxy.send("GET /b", "");
    refusing.write("HTTP/1.1 408 Request Timeout\r\ncontent-length: 0\r\n\r\n");
    origin.next().reply(200, "", "");
    assert_eq!(next.read().status, 200);
}

#[test]
fn unencoded_targets_pass_in_a_pipeline_and_bodies_stay_as_they_are() {
    let origin = Origin::scripted(|mut exchange| {
        let echo = [exchange.target().to_owned().into_bytes(), exchange.body()].concat();
        exchange.reply(200, "", echo);
    });
    let decoy = "\r\n\r\nGET /<> HTTP/1.1\r\n\r\n";
    for (proxy, site) in [(Proxy::before(&origin, ""), String::new()), (Proxy::start(""), origin.url(""))] {
        let request = |target: &[u8], rest: &str| {
            [b"POST ", site.as_bytes(), target, b" HTTP/1.1\r\nHost: a\r\n", rest.as_bytes()].concat()
        };
        let requests = [
            request(b"/plain", &format!("Content-Length: 24\r\n\r\n{decoy}")),
            request(b"/`?a=[\"x\"]", &format!("Transfer-Encoding: chunked\r\n\r\n18\r\n{decoy}\r\n0\r\n\r\n")),
            request(b"/caf\xe9?<\xc3\xa9>", "Connection: upgrade\r\nUpgrade: h2c\r\n\r\n"),
            request(b"/>", "\r\n"),
        ];
        let mut client = proxy.send_raw(requests.concat());
        assert_eq!(
            [(); 4].map(|()| client.read().text()),
            [&format!("/plain{decoy}"), &format!("/%60?a=[%22x%22]{decoy}"), "/caf%E9?%3Cé%3E", "/%3E"]
        );
        client.write(request(b"/<", "\r\n"));
        assert_eq!(client.read().text(), "/%3C");
    }
}

#[test]
fn what_follows_a_connect_is_not_taken_for_a_request() {
    let (origin, proxy) = (Origin::new(), Proxy::start(""));
    let _client =
        proxy.send_raw(format!("CONNECT {} HTTP/1.1\r\n\r\nGET /<> HTTP/1.1\r\na: 1\r\n\r\n", origin.address));
    assert_eq!(origin.next().target(), "/<>");
}

#[test]
fn relayed_names_keep_their_case_also_behind_a_request_in_title_case() {
    let (origin, proxy) = reverse("");
    let has = |fields: &[(String, String)], name: &str| fields.iter().any(|(other, _)| other == name);
    fetch(&origin, &proxy, "/large", FRESH, pattern(8 << 20));
    let mut client = proxy.send_raw(
        "GET /large HTTP/1.1\r\nHost: site.test\r\n\r\nPOST / HTTP/1.1\r\nHost: a\r\nSOAPAction: 1\r\nx-low: 1\r\n\r\n",
    );
    assert!(client.read().body == pattern(8 << 20));
    let asked = origin.next().reply(200, "X-reQuestID: 1", "");
    assert!(has(&asked.fields, "SOAPAction") && has(&asked.fields, "x-low"), "{asked:?}");
    assert!(has(&client.read().head.fields, "X-reQuestID"));
}
