//! Routes that compare guests: what a preset shares of a site that it does not fully know.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::kit::*;

const HTML: &str = "content-type: text/html";

/// A site behind the preset `wordpress`, and the number of requests that it has had.
fn site(
    routes: &str,
    page: impl Fn(&Exchange, u32) -> (u16, &'static str, String) + Send + Sync + 'static,
) -> (Origin, Proxy, Arc<AtomicU32>) {
    let count = Arc::new(AtomicU32::new(0));
    let counting = count.clone();
    let origin = Origin::scripted(move |exchange| {
        let (status, fields, body) = page(&exchange, counting.fetch_add(1, SeqCst));
        exchange.reply(status, fields, body);
    });
    let proxy = Proxy::before(&origin, &format!("preset = 'wordpress'\ntrusted_proxies = 'loopback'\n{routes}"));
    (origin, proxy, count)
}

fn from(guest: u32) -> String {
    format!("x-forwarded-for: 192.0.2.{guest}")
}

fn echo(exchange: &Exchange) -> String {
    format!("{} {}", exchange.target(), exchange.field("cookie"))
}

#[test]
fn a_request_whose_answer_is_not_stored_arrives_once_and_as_it_was_sent() {
    let (_origin, proxy, count) = site("", |exchange, _| (200, "cache-control: private", echo(exchange)));
    for cookies in ["pref=1; pll_language=de; _ga=2", "_ga=2", "wordpress_logged_in_1=a; _ga=2"].repeat(2) {
        let answer = proxy.get_with("/form?utm_source=a&b=1", &format!("cookie: {cookies}"));
        assert_eq!(answer.text(), format!("/form?utm_source=a&b=1 {cookies}"));
    }
    assert_eq!(proxy.send("POST /form?utm_source=a", "cookie: a=1").answer().text(), "/form?utm_source=a a=1");
    assert_eq!(count.load(SeqCst), 7);
}

#[test]
fn what_was_made_with_a_campaign_is_not_stored_but_the_next_campaign_fetches_for_all() {
    let (_origin, proxy, _) = site("", |exchange, _| (200, HTML, echo(exchange)));
    let answers = ["a", "b", "c"].map(|source| proxy.get(&format!("/?utm_source={source}")));
    assert_eq!(answers.each_ref().map(Answer::text), ["/?utm_source=a ", "/ ", "/ "]);
    assert!(answers[2].is_hit());
}

#[test]
fn a_cookie_that_changes_a_page_always_reaches_the_site_and_the_advice_names_it() {
    let (_origin, proxy, count) = site("", |exchange, _| (200, HTML, echo(exchange)));
    for cookies in ["", "theme=dark", "theme=dark", "", "theme=light"] {
        let fields = if cookies.is_empty() { String::new() } else { format!("cookie: {cookies}") };
        assert_eq!(proxy.get_with("/", &fields).text(), format!("/ {cookies}"));
    }
    assert_eq!(count.load(SeqCst), 4);
    assert!(proxy.ask_admin("GET /advice").text().contains("# key_cookies = \"theme\""));
}

#[test]
fn a_cookie_that_has_changed_none_of_three_pages_is_left_out_unless_it_may_be_a_login() {
    let (_origin, proxy, _) = site("", |_, count| (200, HTML, format!("<p nonce=\"n{count}\">at 12:00:{count:02}")));
    let hits = |name: &str| {
        [1, 2, 3, 4].map(|n| {
            proxy.get(&format!("/{n}"));
            proxy.get_with(&format!("/{n}"), &format!("cookie: {name}={n}")).is_hit()
        })
    };
    assert_eq!(hits("consent"), [false, false, false, true]);
    assert_eq!(hits("club_session"), [false; 4]);
}

#[test]
fn a_page_that_is_private_among_public_ones_is_asked_for_again_with_its_cookies_only_once() {
    let (_origin, proxy, count) = site("", |exchange, _| match exchange.target() {
        "/form" => (200, "cache-control: private", echo(exchange)),
        _ => (200, HTML, "same".into()),
    });
    let visit = |path| proxy.get_with(path, "cookie: consent=yes");
    ["/1", "/2", "/3"].into_iter().for_each(|path| drop((proxy.get(path), visit(path))));
    assert_eq!(visit("/4").cache(), "fwd=uri-miss; stored");
    count.store(0, SeqCst);
    assert_eq!([(); 3].map(|()| visit("/form").text()), ["/form consent=yes"; 3]);
    assert_eq!(count.load(SeqCst), 4);
}

#[test]
fn an_answer_that_came_before_the_guests_copy_is_compared_with_it_later() {
    let (_origin, proxy, count) = site("", |_, _| (200, HTML, "same".into()));
    let hits = ["cookie: consent=yes", "", "cookie: consent=yes"].map(|fields| proxy.get_with("/", fields).is_hit());
    assert_eq!((hits, count.load(SeqCst)), ([false, false, true], 2));
}

#[test]
fn a_trusted_cookie_that_changes_one_page_is_found_out() {
    let (_origin, proxy, _) =
        site("", |exchange, _| (200, HTML, if exchange.target() == "/bar" { echo(exchange) } else { "same".into() }));
    for path in ["/1", "/2", "/3", "/bar"] {
        proxy.get(path);
        proxy.get_with(path, "cookie: adult=yes");
    }
    let pages: Vec<_> = (0..20).map(|_| proxy.get_with("/bar", "cookie: adult=yes").text()).collect();
    assert_eq!(pages[16..], ["/bar adult=yes"; 4]);
}

#[test]
fn a_page_that_shows_the_address_is_never_shown_to_the_next_guest() {
    let (_origin, proxy, count) = site("", |exchange, _| (200, HTML, exchange.field("x-forwarded-for")));
    for guest in 1..=9 {
        assert!(proxy.get_with("/me", &from(guest)).text().starts_with(&format!("192.0.2.{guest},")));
    }
    assert_eq!((count.load(SeqCst), proxy.get("/me").cache().as_str()), (9, "fwd=bypass; detail=differs"));
    assert!(proxy.ask_admin("GET /advice").text().contains("# path = \"=/me\""));
}

fn shows_address(exchange: &Exchange, _: u32) -> (u16, &'static str, String) {
    (200, HTML, exchange.field("x-forwarded-for"))
}

#[track_caller]
fn assert_each_sees_their_own(proxy: &Proxy, target: &str, guests: impl IntoIterator<Item = u32>) {
    for guest in guests {
        let answer = proxy.get_with(target, &from(guest));
        assert!(answer.text().starts_with(&format!("192.0.2.{guest},")), "{guest}: {}", answer.summary());
    }
}

#[test]
fn guests_who_all_come_by_a_campaign_are_compared_too() {
    let (_origin, proxy, _) = site("", shows_address);
    assert_each_sees_their_own(&proxy, "/?utm_source=news", 1..=9);
    let (_origin, proxy, count) = site("", |exchange, _| (200, HTML, echo(exchange)));
    (1..=9).for_each(|guest| drop(proxy.get_with("/?utm_source=news", &from(guest))));
    assert_eq!(count.load(SeqCst), 3);
}

#[test]
fn a_guest_who_gets_their_own_copy_again_proves_nothing_for_others() {
    let (_origin, proxy, _) = site("", shows_address);
    proxy.get_with("/", &from(1));
    proxy.get_with("/", &format!("{}\ncookie: pll_language=de", from(2)));
    assert_each_sees_their_own(&proxy, "/", 1..=9);
}

#[test]
fn a_copy_from_the_disk_is_compared_before_another_guest_has_it() {
    let disk = tempfile::TempDir::new().unwrap();
    let settings = format!("disk = '{}'", disk.path().display());
    let (origin, proxy, _) = site(&settings, shows_address);
    ["/a", "/b"].iter().for_each(|target| assert_each_sees_their_own(&proxy, target, [1]));
    proxy.stop();
    let proxy = Proxy::before(&origin, &format!("preset = 'wordpress'\ntrusted_proxies = 'loopback'\n{settings}"));
    eventually("the disk's copy", || proxy.get_with("/a", &from(1)).is_hit().then_some(()));
    ["/a", "/b"].iter().for_each(|target| assert_each_sees_their_own(&proxy, target, 2..=9));
}

#[test]
fn a_304_does_not_make_one_guests_page_anothers() {
    let (_origin, proxy, _) = site("[[route]]\nrefetch_pages = false", |exchange, _| {
        let is_new = exchange.field("if-none-match").is_empty();
        let (status, body) = if is_new { (200, exchange.field("x-forwarded-for")) } else { (304, String::new()) };
        (status, "content-type: text/html\netag: \"1\"", body)
    });
    for guest in 1..=4 {
        assert_each_sees_their_own(&proxy, "/", [guest]);
        proxy.advance(700);
    }
}

#[test]
fn an_untested_cookie_keeps_nobody_from_the_stale_copy_in_an_outage() {
    let (_origin, proxy, _) = site("", |_, count| (if count == 0 { 200 } else { 503 }, HTML, count.to_string()));
    proxy.get("/");
    proxy.advance(700);
    for (target, cookie) in [("/", "consent=yes"), ("/", "consent=yes"), ("/", "_ga=1"), ("/?utm_source=a", "a=1")] {
        assert_eq!(proxy.get_with(target, &format!("cookie: {cookie}")).text(), "0", "{target} {cookie}");
    }
}

#[test]
fn a_cookie_for_which_the_site_keeps_its_pages_private_is_never_left_out() {
    let (_origin, proxy, _) = site("", |exchange, _| match exchange.field("cookie").is_empty() {
        true => (200, HTML, "same".into()),
        false => (200, "content-type: text/html\ncache-control: no-store", "same".into()),
    });
    for path in ["/1", "/2", "/3", "/4", "/1"] {
        proxy.get(path);
        assert!(!proxy.get_with(path, "cookie: plan=gold").is_hit(), "{path}");
    }
}

#[test]
fn a_head_for_what_is_not_stored_arrives_as_it_was_sent() {
    let (origin, proxy) = reverse("preset = 'wordpress'");
    for _ in 0..3 {
        let (mut client, exchange) = (proxy.send("HEAD /?utm_source=a", "cookie: _ga=1"), origin.next());
        assert_eq!(echo(&exchange), "/?utm_source=a _ga=1");
        exchange.reply(200, HTML, "page");
        client.head();
    }
}

#[test]
fn a_page_that_is_the_same_for_all_is_compared_less_and_less_and_a_stated_lifetime_never() {
    let (_origin, proxy, count) = site("", |exchange, count| {
        (200, if exchange.target() == "/stated" { FRESH } else { HTML }, format!("<!-- {count} -->page"))
    });
    let fetches = |path| {
        (0..100).for_each(|guest| drop(proxy.get_with(path, &from(guest))));
        count.swap(0, SeqCst)
    };
    assert_eq!(["/guessed", "/stated"].map(fetches), [4, 1]);
}

#[test]
fn an_edit_that_nobody_announced_does_not_stop_the_sharing() {
    let (_origin, proxy, _) = site("", |_, count| (200, HTML, if count == 0 { "old" } else { "new" }.into()));
    let answers: Vec<_> = (0..14).map(|guest| proxy.get_with("/", &from(guest))).collect();
    assert!(answers[1..].iter().all(|answer| answer.text() == "new") && answers[13].is_hit());
}

#[test]
fn phones_fragments_and_data_do_not_share_a_desktops_page() {
    let others = ["user-agent: iPhone Mobile", "hx-request: true", "accept: application/json"];
    let (_origin, proxy, _) = site("", |_, count| (200, HTML, count.to_string()));
    assert_eq!(others.map(|fields| proxy.get_with("/", fields).text()), ["0", "1", "2"]);
    assert_eq!(proxy.get_with("/", BROWSER).text(), "3");
    assert_eq!(others.map(|fields| proxy.get_with("/", fields).text()), ["0", "4", "2"]);
}

#[test]
fn calls_downloads_and_blank_pages_are_given_no_lifetime() {
    for (target, fields, body, is_kept) in [
        ("/?p=1", HTML, "page", true),
        ("/?feed=rss2", "content-type: application/rss+xml", "feed", true),
        ("/robots.txt", "content-type: text/plain", "text", true),
        ("/", HTML, "", false),
        ("/status", "content-type: application/json", "{}", false),
        ("/?vote=1", "content-type: text/plain", "ok", false),
        ("/export", "content-type: text/csv\ncontent-disposition: attachment", "a,b", false),
        ("/?add%2Dto-cart=1", HTML, "page", false),
        ("/wp-content/page", HTML, "page", false),
    ] {
        let (_origin, proxy, _) = site("", move |_, _| (200, fields, body.into()));
        proxy.get(target);
        assert_eq!(proxy.get(target).is_hit(), is_kept, "{target}");
    }
}

#[test]
fn a_blank_page_of_unstated_length_is_not_served_again() {
    let (origin, proxy) = reverse("preset = 'wordpress'");
    let (client, mut exchange) = (proxy.send("GET /", ""), origin.next());
    exchange
        .try_write("HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n")
        .unwrap();
    assert_eq!(client.answer().text(), "");
    exchange.hang_up();
    assert_eq!(fetch(&origin, &proxy, "/", HTML, "home").text(), "home");
}

#[test]
fn members_share_a_public_file_and_alone_get_a_protected_one() {
    let member = "cookie: wordpress_logged_in_1=a";
    let (_origin, proxy, count) = site("", |exchange, _| match exchange.field("cookie").is_empty() {
        true if exchange.target().ends_with("minutes.pdf") => (403, HTML, "no".into()),
        _ => (200, "content-type: application/pdf", "pdf".into()),
    });
    assert_eq!([(); 3].map(|()| proxy.get_with("/wp-content/menu.pdf", member).is_hit()), [false, false, true]);
    assert_eq!([(); 5].map(|()| proxy.get_with("/wp-content/minutes.pdf", member).status), [200; 5]);
    assert_eq!((proxy.get("/wp-content/minutes.pdf").status, count.load(SeqCst)), (403, 9));
}

#[test]
fn only_an_answer_whose_cookies_are_all_listed_is_stored_without_them() {
    let (origin, proxy) = reverse("[[route]]\ndefault_ttl = '1m'\nstrip_set_cookies = 'lang*'");
    assert_eq!(fetch(&origin, &proxy, "/a", "set-cookie: lang=en; path=/", "a").field("set-cookie"), "lang=en; path=/");
    let second = proxy.get("/a");
    assert!(second.is_hit() && second.field("set-cookie").is_empty());
    let both = fetch(&origin, &proxy, "/b", "set-cookie: lang=en\nset-cookie: id=1", "b");
    assert_eq!(both.cache(), "fwd=uri-miss; detail=set-cookie");
}

#[test]
fn without_compare_guests_unknown_cookies_are_removed_on_trust() {
    let (_origin, proxy, _) = site("[[route]]\ncompare_guests = false", |exchange, _| (200, HTML, echo(exchange)));
    assert_eq!(proxy.get_with("/?utm_source=a", "cookie: theme=dark").text(), "/ ");
    assert!(proxy.get_with("/", &from(1)).is_hit());
}
