//! Several origins for one route, their health checks, and origins on Unix sockets.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use tempfile::TempDir;

use crate::kit::*;

fn route(origins: [&Origin; 2], keys: &str) -> String {
    format!("[[route]]\norigin = {:?}\n{keys}", origins.map(|origin| origin.url("")))
}

fn named(name: &'static str) -> Origin {
    Origin::scripted(move |exchange| drop(exchange.reply(200, "", name)))
}

#[test]
fn least_busy_passes_over_an_origin_until_its_answer_has_ended() {
    let (slow, quick) = (Origin::new(), named("quick"));
    let proxy = Proxy::start(&route([&slow, &quick], "balance = 'least-busy'"));
    let mut waiting = eventually("a request to go to the slow origin", || {
        let before = quick.requests();
        let client = proxy.send("POST /", "");
        eventually("it to arrive", || (quick.requests() + slow.requests() > before).then_some(()));
        if slow.requests() == 1 {
            return Some(client);
        }
        assert_eq!(client.answer().text(), "quick");
        None
    });
    let all_go_to_quick = || (0..20).for_each(|_| assert_eq!(proxy.send("POST /", "").answer().text(), "quick"));
    all_go_to_quick();
    let _unfinished = slow.next().begin(200, "content-length: 1");
    waiting.head();
    all_go_to_quick();
}

#[test]
fn idle_origins_share_the_requests_only_if_they_are_balanced() {
    for (keys, is_shared) in [("balance = 'least-busy'", true), ("", false)] {
        let (first, second) = (named("first"), named("second"));
        let proxy = Proxy::start(&route([&first, &second], keys));
        (0..40).for_each(|page| assert_eq!(proxy.get(&format!("/{page}")).status, 200));
        assert_eq!((first.requests() > 0, second.requests() > 0), (true, is_shared));
    }
}

#[test]
fn an_origin_goes_to_the_back_after_two_failed_checks_and_returns_after_one_that_passes() {
    let (first, second) = (Origin::new(), named("second"));
    let keys = "host = 'site.test'\nhealth_check = '/up?deep'\nhealth_interval = '10ms'";
    let proxy = Proxy::start(&route([&first, &second], keys));
    let failing = "health_checks{state=\"failing\"}";
    let check = first.next().reply(500, "", "");
    assert_eq!((check.word(1), check.field("host")), ("/up?deep", "site.test".into()));
    let check = first.next();
    assert_eq!(proxy.metric(failing), 0.0);
    check.reply(404, "", "");
    let check = first.next();
    assert_eq!((proxy.metric(failing), proxy.get("/a").text()), (1.0, "second".into()));
    check.reply(200, "", "");
    let _held = first.next();
    assert_eq!(proxy.metric(failing), 0.0);
    let client = proxy.send("GET /b", "");
    std::iter::repeat_with(|| first.next()).find(|exchange| exchange.target() == "/b").unwrap().reply(200, "", "first");
    assert_eq!(client.answer().text(), "first");
}

#[test]
fn a_reload_keeps_the_verdicts_and_origins_that_all_fail_their_checks_are_still_used() {
    let unwell = || {
        Origin::scripted(|exchange| {
            let status = if exchange.target() == "/up" { 500 } else { 200 };
            exchange.reply(status, "", "");
        })
    };
    let (first, second, folder) = (unwell(), unwell(), TempDir::new().unwrap());
    let settings =
        |interval| route([&first, &second], &format!("health_check = '/up'\nhealth_interval = '{interval}'"));
    write(&folder, "t.toml", settings("10ms"));
    let proxy = Process::serve(&["--config", folder.path().join("t.toml").to_str().unwrap()]);
    proxy.await_metric("health_checks{state=\"failing\"}", 2);
    proxy.await_message("fails its health check: it answered 500");
    write(&folder, "t.toml", settings("1h"));
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    assert_eq!((proxy.metric("health_checks{state=\"failing\"}"), proxy.get("/").status), (2.0, 200));
}

#[test]
fn an_origin_on_a_socket_beside_the_settings_file_is_cached_and_its_path_is_not_shown() {
    let (folder, parent) = (TempDir::new().unwrap(), Origin::new());
    write(&folder, "t.toml", format!("origin = 'unix:App.sock'\nparent = '{}'", parent.url("")));
    let proxy = Process::serve(&["--config", folder.path().join("t.toml").to_str().unwrap()]);
    let absent = proxy.get("/a");
    assert!(absent.status == 502 && !absent.text().contains("App.sock"), "{}", absent.text());

    let listener = UnixListener::bind(folder.path().join("App.sock")).unwrap();
    let origin = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let head: Vec<_> =
            BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        write!(stream, "HTTP/1.1 200 OK\r\n{FRESH}\r\ncontent-length: 2\r\n\r\nok").unwrap();
        head
    });
    assert_eq!(proxy.get("/b").summary(), "200 ok [fwd=uri-miss; stored]");
    assert_eq!(origin.join().unwrap()[..2], ["GET /b HTTP/1.1", "host: site.test"]);
    assert!(proxy.holds("/b"));
}

#[test]
fn https_for_an_origin_that_speaks_plain_http_is_pointed_out() {
    let plain = Proxy::before(&Origin::new(), "");
    let answer = Proxy::start(&format!("origin = 'https://{}'", plain.address)).get("/");
    assert!(answer.status == 502 && answer.text().contains("write http:// in place of https://"), "{}", answer.text());
}

#[test]
fn an_origin_that_fails_at_once_counts_as_busy_for_a_while() {
    for status in [500, 429] {
        let (good, bad) = (named("good"), Origin::scripted(move |exchange| drop(exchange.reply(status, "", ""))));
        let proxy = Proxy::start(&route([&good, &bad], "balance = 'least-busy'"));
        let ask = || (0..40).for_each(|_| drop(proxy.send("POST /", "").answer()));
        ask();
        assert!(bad.requests() <= 2, "{}", bad.requests());
        let before = bad.requests();
        proxy.advance(10);
        ask();
        assert!(bad.requests() > before);
    }
}

#[test]
fn a_request_that_times_out_is_run_at_most_twice_and_not_again_on_an_origin_that_is_failing() {
    let origins = [(); 3].map(|()| Origin::new());
    let urls = origins.each_ref().map(|origin| origin.url(""));
    let proxy = Proxy::start(&format!("origin_timeout = '200ms'\n[[route]]\norigin = {urls:?}"));
    for (path, runs) in [("/a", [1, 1, 0]), ("/b", [1, 1, 1])] {
        assert_eq!(proxy.get(path).status, 504);
        eventually("the runs", || (origins.each_ref().map(Origin::requests) == runs).then_some(()));
    }
    assert_eq!(proxy.metric("origin_failovers_total"), 1.0);
}

#[test]
fn retries_have_a_budget_unless_nothing_was_sent() {
    let unwell = || Origin::scripted(|exchange| drop(exchange.reply(503, "", "")));
    let (first, second) = (unwell(), unwell());
    let proxy = Proxy::start(&route([&first, &second], ""));
    (0..50).for_each(|page| assert_eq!(proxy.get(&format!("/{page}")).status, 503));
    // The first is free, since the second origin has not failed yet.
    assert_eq!(first.requests() + second.requests(), 50 + 1 + 10 + 50 / 5);

    let (dead, good) = (Origin::mortal(), named("good"));
    let proxy = Proxy::start(&route([&dead, &good], ""));
    drop(dead);
    for page in 0..50 {
        proxy.advance(11);
        assert_eq!(proxy.get(&format!("/{page}")).text(), "good");
    }
}

#[test]
fn an_origin_that_is_well_answers_all_that_another_drops() {
    let (dying, good) = (Origin::new(), named("good"));
    let proxy = Proxy::start(&format!("origin_connections = 200\n{}", route([&dying, &good], "")));
    let under_way: Vec<_> = (0..40).map(|page| (proxy.send(&format!("GET /{page}"), ""), dying.next())).collect();
    for (client, exchange) in under_way {
        exchange.hang_up();
        assert_eq!(client.answer().text(), "good");
    }
}
