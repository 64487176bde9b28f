//! Metrics, statistics and the access log.

use std::process::Stdio;

use serde_json::Value;

use crate::kit::*;

pub fn log_lines(path: &std::path::Path, count: usize) -> Vec<String> {
    let lines = || std::fs::read_to_string(path).unwrap().lines().map(String::from).collect::<Vec<_>>();
    eventually("log lines", || Some(lines()).filter(|lines| lines.len() == count))
}

#[test]
fn cost_paid_and_saved_add_up_over_misses_waiters_hits_and_revalidations() {
    let (origin, proxy) = reverse("");
    let (leader, exchange) = (proxy.send("GET /a", ""), origin.next());
    let waiters = proxy.join(2, "GET /a", "");
    proxy.advance(4);
    exchange.reply(200, "cache-control: max-age=60\netag: \"1\"", "12345");
    waiters.into_iter().chain([leader]).for_each(|client| drop(client.answer()));
    proxy.get("/a");
    let (client, exchange) = (proxy.send("GET /a", "cache-control: no-cache"), origin.next());
    proxy.advance(1);
    exchange.reply(304, "", "");
    client.answer();

    for (outcome, count) in [("miss", 1), ("collapsed", 2), ("hit", 1), ("revalidated", 1)] {
        proxy.await_metric(&format!("requests_total{{outcome=\"{outcome}\"}}"), count);
        proxy.await_metric(&format!("response_bytes_total{{outcome=\"{outcome}\"}}"), count * 5);
    }
    let names =
        ["cost_paid_seconds_total", "cost_saved_seconds_total", "window_wait_seconds_count", "origin_bytes_total"];
    assert_eq!(names.map(|name| proxy.metric(name)), [5.0, 15.0, 2.0, 5.0]);
    assert_eq!(proxy.metric("request_duration_seconds_bucket{le=\"+Inf\",outcome=\"miss\"}"), 1.0);
    let stats: Value = serde_json::from_slice(&proxy.ask_admin("GET /stats").body).unwrap();
    assert_eq!([&stats["hit_ratio"], &stats["cost_saved_ratio"]], [0.8, 0.75]);
    assert_eq!(stats["store"]["memory"]["objects"], 1);
}

#[test]
fn origin_time_is_divided_into_phases_and_a_reused_connection_has_only_the_last_two() {
    let (origin, proxy) = reverse("");
    for fetches in 1..=2 {
        let (mut client, exchange) = (proxy.send("GET /a", ""), origin.next());
        proxy.advance(3);
        let mut exchange = exchange.begin(200, "content-length: 2");
        client.head();
        proxy.advance(2);
        exchange.write("ok");
        drop(exchange);
        proxy.await_metric("origin_duration_seconds_count", fetches);
    }
    let stats: Value = serde_json::from_slice(&proxy.ask_admin("GET /stats").body).unwrap();
    for (phase, count) in [("lookup", 1.0), ("connect", 1.0), ("tls", 0.0), ("first-byte", 2.0), ("transfer", 2.0)] {
        assert_eq!(proxy.metric(&format!("origin_phase_seconds_count{{phase=\"{phase}\"}}")), count, "{phase}");
        assert_eq!(stats["origin_phases"][phase]["count"], count);
    }
    let seconds = |phase: &str| stats["origin_phases"][phase]["seconds"].as_f64().unwrap();
    assert_eq!(["first-byte", "transfer"].map(seconds), [6.0, proxy.metric("cost_paid_seconds_total") - 6.0]);
}

#[test]
fn time_that_a_slow_client_holds_a_body_back_is_not_cost() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("GET /a", "");
    let mut exchange = origin.next().begin(200, "content-length: 9999999999");
    client.head();
    exchange.0.get_ref().set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let mut taken = 0.0;
    eventually("the body to be held back", || {
        while exchange.try_write([0; 1 << 16]).is_ok() {}
        let before = std::mem::replace(&mut taken, proxy.metric("origin_bytes_total"));
        (taken > 0.0 && taken == before).then_some(())
    });
    proxy.advance(30);
    drop(client);
    proxy.await_metric("origin_duration_seconds_count", 1);
    assert_eq!(proxy.metric("cost_paid_seconds_total"), 0.0);
}

#[test]
fn every_metric_is_documented() {
    let (page, manual) =
        (Proxy::start("").ask_admin("GET /metrics").text(), include_str!("../../../docs/monitoring.md"));
    let names: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert!(names.len() > 20);
    assert_eq!(names.iter().filter(|name| !manual.contains(&format!("`{name}"))).collect::<Vec<_>>(), [&""; 0]);
}

#[test]
fn the_text_log_has_one_line_for_each_request() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let (origin, proxy) = reverse(&format!("access_log = {:?}", log.path()));
    let (client, exchange) = (proxy.send("GET /a?b=1", "user-agent: probe/1 (test)\nx-request-id: 7"), origin.next());
    proxy.advance(2);
    exchange.reply(200, FRESH, "hello");
    client.answer();
    let expected = "time=2026-01-01T00:00:02.000Z client=127.0.0.1 method=GET url=http://site.test/a?b=1 status=200 bytes=5 \
        outcome=miss ms=2000.000 cost_ms=2000.000 size=5 ttl=58 origin=ORIGIN origin_status=200 request_id=7 agent=\"probe/1 (test)\"";
    assert_eq!(log_lines(log.path(), 1), [expected.replace("ORIGIN", &origin.url(""))]);
}

#[test]
fn the_json_log_keeps_a_clients_text_in_its_place_and_its_secrets_out() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let (origin, proxy) = reverse(&format!("access_log = {:?}\naccess_log_format = 'json'", log.path()));
    let client = proxy
        .send("GET /a\"\\é?x=1&access_token=hunter2", "user-agent: \",\"status\":1\t\nauthorization: Bearer hunter2");
    origin.next().reply(200, "", "");
    client.answer();
    let entry: Value = serde_json::from_str(&log_lines(log.path(), 1)[0]).unwrap();
    assert!(entry["url"].as_str().unwrap().starts_with("http://site.test/a%22%5C%C3%A9?x=1&access_token=~"));
    assert!(entry["status"] == 200 && entry["agent"] == "%22,%22status%22:1" && entry["detail"] == "authorization");
    proxy.get("http://me:hunter2@site.test/");
    assert!(!log_lines(log.path(), 2).concat().contains("hunter2"));
}

#[test]
fn the_dashboard_masks_what_the_log_does() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/feed?api_key=hunter2", FRESH, "news");
    proxy.get("/feed?api_key=hunter2");
    let url = eventually("a valuable object", || Some(proxy.stats()["most_valuable"][0]["url"].as_str()?.to_owned()));
    assert!(url.starts_with("http://site.test/feed?api_key=~") && !url.contains("hunter2"), "{url}");
}

#[test]
fn a_signature_stays_out_of_the_log_when_its_client_leaves_or_is_refused() {
    for (settings, fields, status) in [("", "", 499), ("deny_clients = 'all'", "", 403), ("", "expect: more", 417)] {
        let log = tempfile::NamedTempFile::new().unwrap();
        let route = "[[route]]\nsignature = ['pass']";
        let (origin, proxy) = reverse(&format!("access_log = {:?}\n{settings}\n{route}", log.path()));
        let client = proxy.send("GET /a.zip?pass=hunter2", fields);
        let _held = (status == 499).then(|| (origin.next(), client.reset_on_close()));
        if status == 499 {
            drop(client)
        } else {
            drop(client.answer())
        }
        let line = log_lines(log.path(), 1).concat();
        assert!(line.contains(&format!("/a.zip status={status}")) && !line.contains("hunter2"), "{line}");
    }
}

#[test]
fn a_log_that_nobody_reads_drops_lines_and_blocks_neither_serving_nor_stopping() {
    let mut proxy = Process::start(Process::command(&[]).stdout(Stdio::piped()));
    let (mut client, request) = (proxy.connect(), format!("GET /{}", "a".repeat(4000)));
    eventually("lines to be dropped", || {
        assert!((0..200).all(|_| client.send(&request, "").read().status == 400));
        (proxy.metric("access_log_dropped_lines_total") > 0.0).then_some(())
    });
    proxy.signal(rustix::process::Signal::TERM);
    assert!(proxy.await_exit().success());
}

#[test]
fn reloads_leave_no_thread_behind_a_log_that_nobody_reads() {
    let proxy = Process::start(Process::command(&[]).stdout(Stdio::piped()));
    for _ in 0..5 {
        // More than a pipe holds.
        (0..20).for_each(|_| drop(proxy.get(&format!("/{}", "a".repeat(4000)))));
        assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    }
    let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.child.id())).unwrap();
    let names = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("comm")).ok());
    assert_eq!(names.filter(|name| name == "access-log\n").count(), 1);
}

#[test]
fn messages_that_nobody_reads_are_dropped_and_block_neither_serving_nor_stopping() {
    let mut proxy = Process::serve(&["--log-level", "debug"]);
    let unread = proxy.stop_reading_messages();
    eventually("messages to be dropped", || {
        // Each of these earns a message.
        assert!((0..200).all(|_| proxy.send_raw("\0\r\n\r\n").read().status == 400));
        (proxy.metric("log_dropped_lines_total") > 0.0).then_some(())
    });
    proxy.signal(rustix::process::Signal::TERM);
    assert!(proxy.await_exit().success());
    drop(unread);
}
