//! Several sites in one process: a route's own preset, clients and redirect, and clients behind a balancer.

use tempfile::TempDir;

use crate::kit::*;

const BALANCER: &str = "trusted_proxies = 'loopback'";
const EDITOR: &str = "cookie: wordpress_logged_in_1=a; wikiUserID=1";

/// Its pages state no lifetime, and repeat its name and the request's cookies.
fn application(name: &'static str) -> Origin {
    Origin::scripted(move |exchange| {
        let (status, body) = (if exchange.method() == "POST" { 204 } else { 200 }, exchange.field("cookie"));
        exchange.reply(
            status,
            "content-type: text/html",
            if status == 200 { [name, &body].concat() } else { "".into() },
        );
    })
}

fn check(settings: &str) -> (bool, String, String) {
    let folder = TempDir::new().unwrap();
    write(&folder, "t.toml", settings);
    let output = tenure(&["check", "--config", "t.toml"]).current_dir(&folder).output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    (output.status.success(), out, errors)
}

#[test]
fn the_guides_three_sites_are_served_as_it_says() {
    let guide = include_str!("../../../docs/guides/website.md").split_once("## Several sites").unwrap().1;
    let mut file = guide.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0.to_owned();
    let (is_valid, _, warnings) = check(&file);
    assert!(is_valid && !warnings.contains("line"), "{warnings}");
    let origins = ["blog", "wiki", "git"].map(application);
    for (origin, port) in origins.iter().zip([8001, 8002, 3000]) {
        file = file.replace(&format!("127.0.0.1:{port}\""), &format!("{}\"", origin.address));
    }
    let proxy = Proxy::start(&format!("{BALANCER}\n{}", &file[file.find("[[route]]").unwrap()..]));
    let ask = |host: &str, path, from: &str| {
        proxy.get_with(path, &format!("host: {host}example.com\ncookie: _ga=1\nx-forwarded-for: {from}"))
    };
    for host in ["", "wiki."] {
        assert_eq!([(); 2].map(|()| ask(host, "/a", "10.0.0.1").is_hit()), [false, true], "{host}");
    }
    assert_eq!(ask("git.", "/a", "192.0.2.1").text(), "git_ga=1");
    assert_eq!(ask("www.", "/a?b", "192.0.2.1").field("location"), "https://example.com/a?b");
    assert_eq!(ask("wiki.", "/a", "192.0.2.1").status, 403);
    assert_eq!(["192.0.2.1", "203.0.113.5"].map(|from| ask("", "/wp-login.php", from).status), [403, 200]);
    assert_eq!(ask("other.", "/", "10.0.0.1").status, 404);
}

#[test]
fn a_preset_lies_beneath_the_narrower_routes_of_its_site_and_no_others() {
    let (site, other) = (application("site"), application("other"));
    let routes = format!(
        "[[route]]\npath = '/api'\norigin = '{}'\n[[route]]\npath = '/plain'\npreset = 'off'\n\
         [[route]]\npath = '/shop'\ndrop_query = [{{ list = 'campaigns' }}, 'ref']\n\
         [[route]]\nhost = 'site.test'\npreset = 'wordpress'",
        other.url("")
    );
    let proxy = Proxy::before(&site, &routes);
    // The first request with a parameter to drop goes as it was sent, and the second is stored.
    let is_kept = |target, fields| [(); 3].map(|()| proxy.get_with(target, fields))[2].is_hit();
    assert!(is_kept("/a", "") && is_kept("/shop?ref=1", "") && proxy.holds("/shop?utm_x=1"));
    assert!(!is_kept("/shop", EDITOR) && !is_kept("/api", "") && !is_kept("/plain", ""));
    assert!(!is_kept("/a", "host: b.test") && !is_kept("/shop", "host: b.test"));
}

#[test]
fn an_edit_expires_the_folders_of_its_own_host_and_preset_alone() {
    let origin = application("page");
    let routes = "preset = 'mediawiki'\n[[route]]\npath = '/a/wp-admin'\npreset = 'wordpress'\n\
        [[route]]\npath = '/a/'\npreset = 'wordpress'\n[[route]]\npath = '/b/'\npreset = 'wordpress'";
    let proxy = Proxy::before(&origin, routes);
    let pages = [("/a/1", ""), ("/b/1", ""), ("/1", ""), ("/a/1", "host: b.test")];
    let hits = || pages.map(|(target, fields)| proxy.get_with(target, fields).is_hit());
    assert_eq!([hits(), hits()], [[false; 4], [true; 4]]);
    proxy.send("POST /a/wp-admin/post.php", EDITOR).answer();
    assert_eq!(hits(), [false, false, true, true]);
    proxy.send("POST /index.php", EDITOR).answer();
    assert_eq!(hits(), [true, true, false, true]);
}

#[test]
fn a_routes_clients_hold_for_hits_and_whichever_route_gives_the_rules() {
    let routes = "[[route]]\npath = '*.css'\nmax_ttl = '1h'\n[[route]]\npath = '/admin'\nallow_clients = 'private'\n\
        [[route]]\nfollow_redirects = true\nset_response_headers = { X-Site = 'a' }";
    let (origin, proxy) = reverse(&format!("{BALANCER}\n{routes}"));
    let inside = "x-forwarded-for: 10.0.0.1";
    assert_eq!(fetch_as(inside, &origin, &proxy, "/admin", FRESH, "").field("x-site"), "a");
    assert!(proxy.get_with("/admin", inside).is_hit());
    for target in ["/admin", "/admin/a.css", "//admin", "/x/../%61dmin"] {
        let answer = proxy.get_with(target, "x-forwarded-for: 10.0.0.1, 192.0.2.1");
        assert_eq!(answer.summary(), "403 [detail=client-denied]", "{target}");
    }
    let client = proxy.send("GET /detour", "");
    origin.next().reply(302, "location: /admin", "");
    assert_eq!(client.answer().status, 302);
    assert_eq!(proxy.send("PURGE /admin", "").answer().status, 200);
}

#[test]
fn a_path_may_be_written_as_a_browser_spells_it() {
    let origin = application("a");
    let proxy = Proxy::before(&origin, "[[route]]\npath = '/my%20docs'\nallow_clients = '192.0.2.1'");
    assert_eq!(["/my%20docs/a", "/my"].map(|target| proxy.get(target).status), [403, 200]);
}

#[test]
fn client_rules_see_the_address_that_a_trusted_balancer_reports() {
    let origin = application("");
    for (settings, statuses) in [
        ("trusted_proxies = 'loopback'\ndeny_clients = '192.0.2.1'", [403, 200]),
        ("trusted_proxies = 'loopback'\nallow_clients = '192.0.2.1'", [200, 403]),
        ("trusted_proxies = 'loopback'\ndeny_clients = 'loopback'", [403, 403]),
        ("trusted_proxies = 'private'\nallow_clients = '192.0.2.1'", [403, 403]),
        ("trusted_proxies = 'loopback'\nallow_clients = 'loopback'\nforwarded_clients = false", [200, 200]),
    ] {
        let proxy = Proxy::before(&origin, settings);
        let status = |hops| proxy.get_with("/", &format!("x-forwarded-for: {hops}")).status;
        assert_eq!(["192.0.2.1", "192.0.2.1, 192.0.2.2"].map(status), statuses, "{settings}");
    }
    let proxy = Proxy::before(&origin, &format!("{BALANCER}\npurge_clients = '192.0.2.1'"));
    assert_eq!(proxy.send("PURGE /", "x-forwarded-for: 192.0.2.1").answer().status, 403);
}

#[test]
fn a_redirect_keeps_the_rest_of_the_url_and_no_request_can_choose_its_site() {
    let origin = application("page");
    let routes = "preset = 'wordpress'\n[[route]]\npath = '/old'\nredirect_to = '/'\n\
        [[route]]\npath = '/docs/'\nredirect_to = 'https://docs.test/v2'\n\
        [[route]]\npath = '=/about'\nredirect_to = '/team'\n[[route]]\npath = '/v'\nredirect_to = '/v2'\n\
        [[route]]\npath = '*.css'\nmax_ttl = '1h'\n[[route]]\nhost = '*.b.test'\nredirect_to = 'http://www.b.test'";
    let proxy = Proxy::before(&origin, routes);
    for (host, target, location) in [
        ("a.b.test:81", "/a%20b?utm_x=1&c", "http://www.b.test/a%20b?utm_x=1&c"),
        ("a.b.test", "/wp-content/a.css?v=1", "http://www.b.test/wp-content/a.css?v=1"),
        ("a.b.test", "//evil.test/", "http://www.b.test//evil.test/"),
        ("www.b.test", "/a", ""),
        ("site.test", "/old//evil.test", "http://site.test//evil.test"),
        ("site.test", "/old.evil.test", "http://site.test/.evil.test"),
        ("site.test", "/old@evil.test", "http://site.test/@evil.test"),
        ("site.test", "/docs/a/b?c", "https://docs.test/v2/a/b?c"),
        ("site.test", "/%64ocs/a%0d%0a%3F", "https://docs.test/v2/a%0D%0A%3F"),
        ("site.test", "/about?a", "http://site.test/team?a"),
        ("site.test", "/v/a", "http://site.test/v2/a"),
        ("site.test", "/v2/a", ""),
    ] {
        let answer = proxy.get_with(target, &format!("host: {host}"));
        assert_eq!(
            (answer.status, &*answer.field("location")),
            (if location.is_empty() { 200 } else { 301 }, location)
        );
    }
    assert_eq!(proxy.send("POST /about", "").answer().summary(), "308 [detail=redirect]");
    assert_eq!(origin.requests(), 2);
}

#[test]
fn check_shows_the_keys_and_names_their_mistakes() {
    let (is_valid, shown, warnings) = check(
        "origin = 'http://a'\n[[route]]\npath = '/a'\nallow_clients = 'private'\n[[route]]\npath = '/a/b'\nredirect_to = '/c'\n\
         [[route]]\nbypass_cookies = 'id'\n[[route]]\nhost = 'b'\npreset = 'WordPress'",
    );
    assert!(is_valid && !warnings.contains("line"), "{warnings}");
    for line in ["allow_clients = [\"private\"]", "redirect_to = \"/c\"", "preset = \"wordpress\""] {
        assert!(shown.contains(line), "{line}");
    }
    for (route, is_valid, message) in [
        ("preset = 'joomla'", false, "expected one of wordpress"),
        ("allow_clients = []", false, "at least one network"),
        ("redirect_to = 'example.com'", false, "expected a URL or a path"),
        ("redirect_to = '//example.com'", false, "expected a URL or a path"),
        ("redirect_to = 'https://a/?b'", false, "without a query"),
        ("redirect_to = '/a'\norigin = 'http://a'", false, "cannot go with origin"),
        ("preset = 'registry'", true, "set compress yourself"),
        ("origin = 'http://a'\n[[route]]\npreset = 'django'", true, "this route is unreachable"),
        ("allow_clients = 'all'\n[[route]]\npath = '/a'\nallow_clients = 'private'", true, "has no effect"),
    ] {
        let (passes, _, errors) = check(&format!("[[route]]\n{route}"));
        assert!(passes == is_valid && errors.contains(message), "{route}: {errors}");
    }
    let (.., warnings) = check("origin = 'http://a'\ntrusted_proxies = 'private'\nallow_clients = 'private'");
    assert!(warnings.contains("forwarded_clients"), "{warnings}");
}

#[test]
fn among_thousands_of_sites_each_has_its_own_route_and_a_hidden_one_is_named_by_its_line() {
    let site = |number| format!("[[route]]\nhost = 's{number}.test'\nredirect_to = 'http://to{number}.test'\n");
    let routes: String = (0..2000).chain([1500]).map(site).collect();
    let (_origin, proxy) = reverse(&routes);
    for number in [0, 7, 8, 1999] {
        assert_eq!(
            proxy.get(&format!("http://s{number}.test/a")).field("location"),
            format!("http://to{number}.test/a")
        );
    }
    let folder = tempfile::TempDir::new().unwrap();
    write(&folder, "t.toml", routes);
    let output = tenure(&["check", "--config", "t.toml"]).current_dir(folder.path()).output().unwrap();
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(
        warnings.contains("line 6001: this route is unreachable, because an earlier route (t.toml, line 4501)"),
        "{warnings}"
    );
}
