//! The questions of an incident: which site fails, who sends the load, and why did this request go to the origin?

use std::process::{Child, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use super::telemetry::log_lines;
use crate::kit::*;

fn stats(proxy: &Endpoint) -> Value {
    serde_json::from_slice(&proxy.ask_admin("GET /stats").body).unwrap()
}

fn answers(site: &str, status: &str) -> String {
    format!("site_responses_total{{site=\"{site}\",status=\"{status}\"}}")
}

fn await_requests(proxy: &Endpoint, count: u64) -> Value {
    let all =
        |stats: &Value| stats["sites"].as_array().unwrap().iter().filter_map(|it| it["requests"].as_u64()).sum::<u64>();
    eventually("the requests to be counted", || Some(stats(proxy)).filter(|stats| all(stats) == count))
}

fn with_json_log(settings: &str) -> (NamedTempFile, Proxy) {
    let log = NamedTempFile::new().unwrap();
    let proxy = Proxy::start(&format!("access_log = {:?}\naccess_log_format = 'json'\n{settings}", log.path()));
    (log, proxy)
}

fn entry(log: &NamedTempFile, number: usize) -> Value {
    serde_json::from_str(&log_lines(log.path(), number)[number - 1]).unwrap()
}

#[test]
fn answers_are_counted_by_site_and_client_and_the_failing_site_comes_first() {
    let origin = Origin::scripted(|it| {
        let status = if it.field("host") == "shop.test" { 500 } else { 200 };
        it.reply(status, if status == 200 { FRESH } else { "" }, "12345");
    });
    let proxy = Proxy::start(&format!(
        "trusted_proxies = 'loopback'\n[[route]]\nhost = ['shop.test', '*.blog.test']\norigin = '{}'",
        origin.url("")
    ));
    for host in ["a.blog.test", "a.blog.test", "b.blog.test:81", "shop.test", "made-up.test"] {
        let client = if host == "shop.test" { "192.0.2.1" } else { "2001:db8::7" };
        proxy.get_with("/", &format!("host: {host}\nx-forwarded-for: {client}"));
    }
    let figures = await_requests(&proxy, 5);
    let series = [("shop.test", "5xx"), ("*.blog.test", "2xx"), ("*.blog.test", "5xx"), ("(other)", "4xx")];
    assert_eq!(series.map(|(site, status)| proxy.metric(&answers(site, status))), [1.0, 3.0, 0.0, 1.0]);
    let (sites, busiest) = (&figures["sites"], &figures["clients"][0]);
    assert_eq!(json!([sites[0]["name"], sites[1]["saved_bytes"]]), json!(["shop.test", 5]));
    assert_eq!(json!([busiest["name"], busiest["requests"], busiest["fetched"]]), json!(["2001:db8::/64", 4, 2]));

    proxy.advance(300);
    assert_eq!(stats(&proxy)["sites"], json!([]));
    assert_eq!(proxy.metric(&answers("shop.test", "5xx")), 1.0);
}

#[test]
fn the_hosts_that_clients_name_make_a_bounded_number_of_series() {
    let origin = Origin::scripted(|it| drop(it.reply(200, "", "")));
    let proxy = Proxy::before(&origin, "[[route]]\nhost = 'real.test'\nbypass = true");
    let mut client = proxy.connect();
    for host in (0..300).map(|number| format!("{number}.test")).chain(["real.test".into()]) {
        client.send("GET /", &format!("host: {host}")).read();
    }
    let count = || proxy.ask_admin("GET /metrics").text().matches("status=\"2xx\"").count();
    eventually("the named site", || proxy.ask_admin("GET /metrics").text().contains("real.test").then_some(()));
    assert_eq!((count(), proxy.metric(&answers("(other)", "2xx"))), (102, 200.0));
}

#[test]
fn a_client_that_gives_up_counts_for_its_site_and_the_log_names_the_origin_that_kept_it_waiting() {
    let origin = Origin::new();
    let (log, proxy) = with_json_log(&format!("origin = '{}'", origin.url("")));
    let (client, _silent) = (proxy.send("GET /slow", ""), origin.next());
    socket2::SockRef::from(client.0.get_ref()).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(client);
    let entry = entry(&log, 1);
    assert_eq!(
        json!([entry["status"], entry["url"], entry["origin"]]),
        json!([499, "http://site.test/slow", origin.url("")])
    );
    assert_eq!(await_requests(&proxy, 1)["sites"][0]["statuses"]["499"], 1);
}

#[test]
fn an_origin_is_down_from_a_failed_connection_until_it_answers_again() {
    let origin = Origin::mortal();
    let (address, url, proxy) = (origin.address, origin.url(""), Proxy::before(&origin, ""));
    let is_up = || proxy.metric(&format!("origin_up{{origin=\"{url}\"}}"));
    assert_eq!(is_up(), 1.0);
    drop(origin);
    assert_eq!((proxy.get("/").status, is_up()), (502, 0.0));
    assert_eq!(stats(&proxy)["origins_down"], json!([url]));
    fetch(&Origin::at(address), &proxy, "/", "", "");
    assert_eq!(is_up(), 1.0);
}

#[test]
fn each_certificates_end_is_a_metric() {
    let authority = Authority::new();
    let (old, key) = authority.issue_ending_in("old.test", 2020);
    let (new, new_key) = authority.issue_ending_in("new.test", 2030);
    let proxy = Proxy::start(&format!(
        "tls_listen = '127.0.0.1:0'\ntls_cert = {:?}\ntls_key = {:?}",
        [old, new],
        [key, new_key]
    ));
    let end = |name| proxy.metric(&format!("certificate_expiry_timestamp_seconds{{name=\"{name}\",source=\"file\"}}"));
    assert_eq!(["old.test", "new.test"].map(end), [1_577_836_800.0, 1_893_456_000.0]);
}

#[test]
fn the_log_tells_of_the_client_the_failover_and_the_queue_and_the_origin_gets_the_same_id() {
    let (dead, origin) = (format!("http://{}", Origin::mortal().address), Origin::new());
    let (log, proxy) = with_json_log(&format!(
        "trusted_proxies = 'loopback'\norigin_connections = 1\nslot_lease = '1h'\n[[route]]\norigin = {:?}",
        [&dead, &origin.url("")]
    ));
    let (first, holder) = (proxy.send("GET /1", "x-forwarded-for: 192.0.2.9\nx-request-id: req-1"), origin.next());
    let second = proxy.send("GET /2", "x-request-id: not usable");
    proxy.await_metric("window_waiting", 1);
    proxy.advance(3);
    assert_eq!(holder.reply(404, "", "").field("x-request-id"), "req-1");
    first.answer();
    let told = |entry: Value, names: &str| Value::from_iter(names.split(' ').map(|name| entry[name].clone()));
    assert_eq!(
        told(entry(&log, 1), "client peer request_id origin origin_status failover queue_ms"),
        json!(["192.0.2.9", "127.0.0.1", "req-1", origin.url(""), 404, format!("{dead}(connection-refused)"), null])
    );
    let made = origin.next().reply(200, FRESH, "").field("x-request-id");
    second.answer();
    assert_eq!(told(entry(&log, 2), "peer request_id failover queue_ms"), json!([null, made, null, 3000.0]));
    proxy.get("/2");
    let hit = entry(&log, 3);
    assert!(made.len() == 16 && hit["request_id"] != made && hit["origin"].is_null(), "{hit}");
}

#[test]
fn an_id_is_made_only_where_the_setting_says() {
    let origin = Origin::scripted(|it| {
        let id = it.field("x-request-id");
        it.reply(200, "", id);
    });
    let (reverse, log) = (format!("origin = '{}'", origin.url("")), "access_log = '/dev/null'");
    for (settings, is_made) in [
        ([log, "", ""], false),
        ([&reverse, "", ""], false),
        ([&reverse, "request_id = true", ""], true),
        ([&reverse, log, "request_id = false"], false),
    ] {
        assert_eq!(!Proxy::start(&settings.join("\n")).get(&origin.url("/")).body.is_empty(), is_made, "{settings:?}");
    }
}

#[test]
fn a_logins_first_407_is_no_error_and_the_log_names_the_user() {
    let (users, origin) = (NamedTempFile::new().unwrap(), Origin::scripted(|it| drop(it.reply(200, "", ""))));
    std::fs::write(&users, format!("ann:{}", bcrypt::hash("secret", 4).unwrap())).unwrap();
    let (log, proxy) = with_json_log(&format!("proxy_users = {:?}", users.path()));
    for (number, credentials, expected) in [
        (1, "", json!([407, "local", null])),
        (2, "proxy-authorization: Basic YW5uOndyb25n", json!([407, "error", null])),
        (3, "proxy-authorization: Basic YW5uOnNlY3JldA==", json!([200, "pass", "ann"])),
    ] {
        proxy.get_with(&origin.url("/"), credentials);
        let entry = entry(&log, number);
        assert_eq!(json!([entry["status"], entry["outcome"], entry["user"]]), expected);
    }
    assert_eq!(proxy.metric("refused_total{cause=\"credentials-needed\"}"), 1.0);
}

#[test]
fn either_signal_reopens_the_log_even_with_a_slip_in_the_settings() {
    for signal in [Signal::USR1, Signal::HUP] {
        let folder = TempDir::new().unwrap();
        let path = |name| folder.path().join(name);
        write(&folder, "t.toml", "access_log = 'log'");
        let proxy = Process::serve(&["--config", path("t.toml").to_str().unwrap()]);
        write(&folder, "t.toml", "memroy = 1");
        std::fs::rename(path("log"), path("log.1")).unwrap();
        proxy.signal(signal);
        eventually("a line in the new log", || {
            proxy.get("/after");
            std::fs::read_to_string(path("log")).ok().filter(|lines| lines.contains("/after"))
        });
    }
}

fn trace(proxy: &Endpoint, arguments: &str) -> Child {
    let (watchers, admin) = (proxy.metric("trace_watchers"), proxy.admin.to_string());
    let mut command = tenure(&["trace", "--admin", &admin]);
    let child = command.args(arguments.split(' ')).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    proxy.await_metric("trace_watchers", watchers + 1.0);
    child
}

fn output(mut child: Child) -> String {
    assert!(eventually("the trace to end", || child.try_wait().unwrap()).success());
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn a_trace_gives_each_step_with_its_reason_and_its_time() {
    let (origin, proxy) = reverse("[[route]]\ndrop_query = 'utm_*'");
    fetch(&origin, &proxy, "/a", "cache-control: max-age=60\netag: \"1\"", "hello");
    proxy.advance(65);
    let watcher = trace(&proxy, "-n 1");
    let (client, exchange) = (proxy.send("GET /a?utm_x=1", ""), origin.next());
    proxy.advance(2);
    exchange.reply(200, "cache-control: private", "mine");
    client.answer();
    let expected = "\
2026-01-01T00:01:07.000Z GET http://site.test/a from 127.0.0.1
       0.0 ms  route    rules at the settings, line 6; origin ORIGIN
       0.0 ms  key      http://site.test/a (without utm_x)
       0.0 ms  request  anonymous, with no conditions
       0.0 ms  store    a 200, 65 s old, stale for 5 s; it needs the origin's word
       0.0 ms  fetch    only if it differs from the copy
       0.0 ms  ask      ORIGIN
    2000.0 ms  origin   200; content-length: 4; cache-control: private
    2000.0 ms  decision pass it on, and do not store it: private; the old copy is removed; the next requests will not wait for each other
    2000.0 ms  answer   200 from the origin, and not stored: the origin says private
    2000.0 ms  end      200, pass (private), 4 bytes sent

";
    assert_eq!(output(watcher).replace(&origin.url(""), "ORIGIN"), expected);
    proxy.await_metric("trace_watchers", 0);
}

#[test]
fn a_trace_shows_only_what_passes_its_filter_and_no_secret() {
    let origin = Origin::scripted(|it| {
        let status = if it.target() == "/broken" { 503 } else { 200 };
        it.reply(status, "set-cookie: sid=hunter2; Path=/\nlocation: /?x=hunter2\nvary: \u{9b}2J", "");
    });
    let proxy = Proxy::before(&origin, "trusted_proxies = 'loopback'");
    let filters = ["--url /cart/*?", "--client 192.0.2.0/24", "--status 5xx"];
    let watchers = filters.map(|filter| trace(&proxy, &format!("-n 1 {filter}")));
    let guesser = trace(&proxy, "-n 1 --url token=h");
    let secrets = "cookie: sid=hunter2; hunter2\nauthorization: Bearer hunter2\nx-api-key: hunter2\nx-other: hunter2";
    for (target, fields) in [
        ("/", ""),
        ("/cart/1?token=hunter2", secrets),
        ("/hers", "x-forwarded-for: 192.0.2.7"),
        ("/broken", ""),
        ("/token=h", ""),
    ] {
        proxy.get_with(target, fields);
    }
    let [by_url, by_client, by_status] = watchers.map(output);
    assert!(by_url.contains("/cart/1?token=~") && by_url.contains("cookies: sid, (no name)"), "{by_url}");
    assert!(by_url.contains("sets the cookie sid") && by_url.is_ascii() && !by_url.contains("hunter2"), "{by_url}");
    assert!(by_client.contains("/hers from 192.0.2.7") && by_status.contains("/broken from"), "{by_client}{by_status}");
    assert!(output(guesser).contains("test/token=h from"));
    assert_eq!(proxy.ask_admin("GET /trace?status=often").status, 400);
}
