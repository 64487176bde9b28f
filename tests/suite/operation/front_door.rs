//! The chores of whatever stands first in front of an application: pages of its own, and limits.

use tempfile::TempDir;

use crate::kit::*;

const BROWSER: &str = "accept: text/html,application/xhtml+xml,*/*;q=0.8";
const HTML: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";

fn obliging() -> Origin {
    Origin::scripted(|exchange| drop(exchange.reply(200, "", "ok")))
}

/// With `settings` and the pages beside them, before the origin at `url`.
fn with_pages(url: &str, settings: &str) -> (TempDir, Process) {
    let folder = TempDir::new().unwrap();
    for (name, content) in [("sorry.html", "<h1>Sorry"), ("slow.json", "{}"), ("robots.txt", "Disallow:")] {
        write(&folder, name, content);
    }
    write(&folder, "t.toml", settings);
    let proxy = Process::serve(&["--origin", url, "--config", folder.path().join("t.toml").to_str().unwrap()]);
    (folder, proxy)
}

fn shown(answer: &Answer) -> String {
    format!("{} {} {}", answer.status, answer.field("content-type"), answer.text())
}

#[test]
fn a_browser_is_refused_with_a_page_and_any_other_client_with_text() {
    let dead = Origin::mortal().address;
    let proxy = Proxy::start(&format!(
        "trusted_proxies = 'loopback'\ndeny_clients = '192.0.2.1'\n[[route]]\nhost = 'site.test'\norigin = 'http://{dead}'"
    ));
    for (fields, status) in
        [("", 502), ("host: other.test", 404), ("x-forwarded-for: 192.0.2.1", 403), ("expect: x", 417)]
    {
        for (accept, expected) in
            [(BROWSER, HTML), ("accept: */*", TEXT), ("accept: application/json, text/html", TEXT)]
        {
            let answer = proxy.get_with("/<script>", &format!("{accept}\n{fields}"));
            assert_eq!((answer.status, &*answer.field("content-type")), (status, expected));
            assert_eq!(answer.field("cache-control"), "no-store");
        }
    }
    let page = proxy.get_with("/", BROWSER).text();
    assert!(page.contains("<h1>The site is not answering</h1>") && !page.contains(&dead.ip().to_string()), "{page}");
}

#[test]
fn a_routes_error_page_keeps_the_status_and_leaves_the_origins_errors_alone() {
    let origin = Origin::new();
    let settings = "[[route]]\npath = '/api'\nrate_limit = '1/day'\nerror_page = { 429 = 'slow.json' }\n\
        [[route]]\nerror_page = 'sorry.html'";
    let (_folder, proxy) = with_pages(&origin.url(""), settings);
    let failed = |target: &str, fields| {
        let client = proxy.send(&format!("GET {target}"), fields);
        origin.next().hang_up();
        shown(&client.answer())
    };
    assert_eq!([failed("/", BROWSER), failed("/api", "")], [&format!("502 {HTML} <h1>Sorry")[..]; 2]);
    assert!(failed("/", "accept: application/json").starts_with(&format!("502 {TEXT} 502 ")));
    assert_eq!(shown(&proxy.get_with("/api", "accept: application/json")), "429 application/json {}");
    let client = proxy.send("GET /", BROWSER);
    origin.next().reply(500, "", "its own");
    assert_eq!(client.answer().text(), "its own");
}

#[test]
fn maintenance_begins_and_ends_with_a_reload_and_stored_pages_outlast_it() {
    let origin = Origin::new();
    let robots = "[[route]]\npath = '=/robots.txt'\nrespond = { file = 'robots.txt' }\n";
    let (folder, proxy) = with_pages(&origin.url(""), robots);
    let reload = |more: &str| {
        write(&folder, "t.toml", [robots, more].concat());
        proxy.ask_admin("POST /reload")
    };
    fetch(&origin, &proxy, "/", FRESH, "shop");
    reload("[[route]]\nrespond = { status = 503, file = 'sorry.html' }");
    for request in ["GET /", "POST /"] {
        let closed = proxy.send(request, "").answer();
        assert_eq!(shown(&closed), format!("503 {HTML} <h1>Sorry"));
        assert_eq!(
            [closed.field("retry-after"), closed.field("cache-control"), closed.cache()],
            ["60", "no-store", "detail=respond"]
        );
    }
    assert_eq!(shown(&proxy.get("/robots.txt")), format!("200 {TEXT} Disallow:"));
    assert!(reload("[[route]]\nerror_page = 'lost.html'").text().contains("t.toml, line 5): cannot read"));
    assert_eq!(reload("[[route]]\nrespond = 'off'").status, 200);
    assert!(proxy.get("/").is_hit() && origin.requests() == 1);
}

#[test]
fn a_rate_is_counted_for_each_real_client_however_it_spells_the_path() {
    let origin = obliging();
    let proxy = Proxy::before(
        &origin,
        "trusted_proxies = 'loopback'\n[[route]]\npath = '/login/help'\nrate_limit = 'off'\n\
         [[route]]\npath = '/login'\nrate_limit = '2/min'",
    );
    let ask = |client: &str, path| proxy.get_with(path, &format!("x-forwarded-for: {client}"));
    let spellings = ["/login", "/login?a", "/LOGIN", "//login", "/%6cogin", "/login/help/../"];
    assert_eq!(spellings.map(|path| ask("192.0.2.1", path).status), [200, 200, 429, 429, 429, 429]);
    assert_eq!(["/", "/login/help"].map(|path| ask("192.0.2.1", path).status), [200, 200]);
    let clients = ["192.0.2.2", "2001:db8::1", "2001:db8::2", "2001:db8::3", "2001:db8:0:1::1"];
    assert_eq!(clients.map(|client| ask(client, "/login").status), [200, 200, 200, 429, 200]);

    proxy.advance(10);
    let refusal = ask("192.0.2.1", "/login");
    assert_eq!([refusal.field("retry-after"), refusal.cache()], ["20", "detail=rate-limited"]);
    proxy.advance(20);
    assert_eq!([(); 2].map(|()| ask("192.0.2.1", "/login").status), [200, 429]);
    assert_eq!(origin.requests(), 9);
}

#[test]
fn a_reload_of_the_settings_gives_nobody_a_new_allowance() {
    let (origin, limit) = (obliging(), "[[route]]\nrate_limit = '1/day'");
    let (folder, proxy) = with_pages(&origin.url(""), limit);
    assert_eq!(proxy.get("/").status, 200);
    write(&folder, "t.toml", format!("[[route]]\npath = '/new'\nbypass = true\n{limit}"));
    assert_eq!([proxy.ask_admin("POST /reload").status, proxy.get("/").status], [200, 429]);
}

#[test]
fn a_route_that_only_sets_limits_takes_none_of_the_sites_rules_away() {
    let (origin, proxy) = reverse(
        "[[route]]\npath = '/a'\nrate_limit = '9/s'\nmax_body_size = 1\norigin_timeout = '1h'\n[[route]]\nbypass = true",
    );
    assert_eq!(fetch(&origin, &proxy, "/a", FRESH, "").cache(), "fwd=bypass; detail=rule");
}

#[test]
fn an_upload_over_its_limit_is_refused_whether_or_not_it_states_its_length() {
    let (origin, proxy) = reverse("[[route]]\npath = '/big'\nmax_body_size = 'off'\n[[route]]\nmax_body_size = 4");
    let stated = proxy.send("POST /", "content-length: 5\nexpect: 100-continue").answer();
    assert_eq!((stated.summary(), origin.requests()), ("413 [detail=body-too-large]".into(), 0));

    let mut client = proxy.send("POST /", "transfer-encoding: chunked");
    client.write("3\r\nabc\r\n");
    let mut exchange = origin.next();
    client.write("2\r\nde\r\n0\r\n\r\n");
    assert_eq!(client.answer().status, 413);
    let head = exchange.head.clone();
    assert!(exchange.try_body(&head, false).is_err(), "the origin took a part for the whole");

    for (target, framing, sent, body) in [
        ("/", "content-length: 4", "abcd", "abcd"),
        ("/", "transfer-encoding: chunked", "4\r\nabcd\r\n0\r\n\r\n", "abcd"),
        ("/big", "content-length: 5", "abcde", "abcde"),
    ] {
        let mut client = proxy.send(&format!("POST {target}"), framing);
        client.write(sent);
        let mut exchange = origin.next();
        assert_eq!(exchange.body(), body.as_bytes());
        exchange.reply(204, "", "");
        assert_eq!(client.answer().status, 204);
    }
}

#[test]
fn a_client_in_the_midst_of_a_large_upload_hears_the_refusal_in_either_version_of_http() {
    let origin = Origin::scripted(|mut exchange| {
        let head = exchange.head.clone();
        assert!(exchange.try_body(&head, false).is_err());
        exchange.hang_up();
    });
    let (authority, folder) = (Authority::new(), TempDir::new().unwrap());
    let proxy = Proxy::before(&origin, &(authority.listener(&["127.0.0.1"]) + "\n[[route]]\nmax_body_size = '100KiB'"));
    write(&folder, "large", pattern(8 << 20));
    let (url, file) = (format!("https://{}/", proxy.server.tls_addresses()[0]), folder.path().join("large"));
    for version in ["--http1.1", "--http2"] {
        for framing in ["X-Length: stated", "Transfer-Encoding: chunked"] {
            let upload = [version, "-H", framing, "-H", "Expect:", "-T", file.to_str().unwrap(), &url];
            let said = curl(&[&["--cacert", &authority.ca()], &upload[..]].concat());
            assert!(said.starts_with("413 "), "{version} {framing}: {said}");
        }
    }
}

#[test]
fn a_route_has_its_own_origin_timeout_for_the_head_and_for_the_body() {
    let (origin, proxy) = reverse("origin_timeout = '1h'\n[[route]]\npath = '/quick'\norigin_timeout = '200ms'");
    let (patient, slow) = (proxy.send("GET /report", ""), origin.next());
    let (client, _silent) = (proxy.send("GET /quick", ""), origin.next());
    assert!(client.answer().text().starts_with("504 Gateway Timeout: timed out after 200ms"));
    let (mut client, _stalled) = (proxy.send("GET /quick/2", ""), origin.next().begin(200, "content-length: 1"));
    let head = client.head();
    assert!(client.try_finish(head).is_err());
    slow.reply(200, "", "");
    assert_eq!(patient.answer().status, 200);
}

#[test]
fn a_visitors_reload_stays_away_from_the_origin_under_each_preset_for_a_site() {
    for preset in ["wordpress", "mediawiki", "drupal", "django"] {
        for (rule, fetches) in [("", 1), ("[[route]]\nignore_reloads = false", 5)] {
            let origin =
                Origin::scripted(|it| drop(it.reply(200, &format!("{FRESH}\ncontent-type: text/html"), "page")));
            let proxy = Proxy::before(&origin, &format!("preset = '{preset}'\n{rule}"));
            let controls = ["no-cache", "max-age=0", "min-fresh=999"].map(|it| format!("cache-control: {it}"));
            for fields in ["", "pragma: no-cache"].into_iter().chain(controls.iter().map(|it| &**it)) {
                assert_eq!(proxy.get_with("/", fields).text(), "page");
            }
            assert_eq!(origin.requests(), fetches, "{preset} {rule}");
        }
    }
}

#[test]
fn a_slip_in_a_page_or_a_limit_is_named() {
    for (key, complaint) in [
        ("rate_limit = 5", "such as 5/min"),
        ("rate_limit = '0/min'", "such as 5/min"),
        ("rate_limit = '5/0s'", "such as 5/min"),
        ("respond = 503", "expected a table such as"),
        ("respond = { status = 301 }", "use redirect_to"),
        ("respond = { status = 204, file = 'a' }", "has no body"),
        ("respond = { body = 'a' }", "expected status or file"),
        ("error_page = { 200 = 'a' }", "expected 4xx, 5xx"),
        ("error_page = '/dev/zero'", "larger than 1MiB"),
    ] {
        let error = tenure::Settings::from_toml(&format!("[[route]]\n{key}")).unwrap_err().to_string();
        assert!(error.contains(complaint) && error.contains("line 2"), "{key}: {error}");
    }
}

#[test]
fn an_upload_that_is_too_large_uses_up_no_allowance() {
    let origin = obliging();
    let proxy = Proxy::before(&origin, "[[route]]\nrate_limit = '1/min'\nmax_body_size = '10'");
    let statuses =
        [11, 11, 0, 0].map(|length| proxy.send("POST /", &format!("content-length: {length}")).answer().status);
    assert_eq!(statuses, [413, 413, 200, 429]);
}

#[test]
fn a_refresh_that_was_earned_before_maintenance_is_not_sent_during_it() {
    let origin = Origin::new();
    let (folder, proxy) = with_pages(&origin.url(""), "");
    let targets = ["/closed", "/open"];
    targets.iter().for_each(|target| drop(fetch(&origin, &proxy, target, "cache-control: max-age=6", "shop")));
    // A hit earns a refresh once a quarter of the lifetime has passed.
    eventually("an older copy", || proxy.get("/open").field("age").parse().ok().filter(|age: &u8| *age >= 2));
    assert!(proxy.get("/closed").is_hit());
    write(&folder, "t.toml", "[[route]]\npath = '/closed'\nrespond = { status = 503 }");
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    assert_eq!(origin.next().target(), "/open");
    assert_eq!(origin.requests(), 3);
}
