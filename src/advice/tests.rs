//! Made-up traffic in, and the settings that come out.

use std::ops::Range;

use http::{Method, StatusCode};
use proptest::prelude::*;

use super::*;
use crate::semantics::Demands;
use crate::semantics::target::Url;
use crate::support::testing::{fields, seeded};

struct Traffic {
    evidence: Evidence,
    now: Duration,
    /// The fields of every answer.
    response: &'static str,
    /// Those of every request, besides its cookies.
    request: &'static str,
    host: String,
    status: u16,
    method: Method,
    /// The time from one request to the next.
    pace: Duration,
    /// The last byte of the client's address.
    client: u8,
    applications: Applications,
}

impl Traffic {
    fn new() -> Self {
        Self {
            evidence: Evidence::new(Hasher(1)),
            now: Duration::ZERO,
            response: "",
            request: "",
            host: "http://a.test".into(),
            status: 200,
            method: Method::GET,
            pace: Duration::from_secs(1),
            client: 1,
            applications: Applications::default(),
        }
    }

    /// Of an application whose preset is `app`.
    fn with_preset() -> Self {
        let mut traffic = Self { response: "x-app: 1", ..Self::new() };
        let routes = || Some(crate::config::Settings::from_toml("").unwrap().route_table());
        traffic.applications.add("app", "# Sign: X-App: *", routes);
        traffic
    }

    /// Twenty clients ask twice each.
    fn crowd(&mut self, target: &str, cookies: &str, body: usize) {
        for turn in 0..40 {
            self.client = turn % 20;
            self.get(target, cookies, body);
        }
    }

    fn get(&mut self, target: &str, cookies: &str, body: usize) {
        let Some(url) = Url::parse(&format!("{}{target}", self.host)) else { return };
        let mut request = fields(self.request);
        if let Some(cookies) = cookies.parse().ok().filter(|_| !cookies.is_empty()) {
            request.insert("cookie", cookies);
        }
        let exchange = Exchange {
            method: &self.method,
            url: &url,
            request: &request,
            demands: &Demands::of(&request),
            client: [192, 0, 2, self.client].into(),
            status: StatusCode::from_u16(self.status).unwrap(),
            response: &fields(self.response),
            reason: Some("no-lifetime"),
            ruled_ttl: None,
            is_restricted: false,
            is_reverse: true,
        };
        self.now += self.pace;
        let sample = Sample::of(&exchange, Hasher(1), &self.applications);
        self.evidence.note(sample.with_body(Some(body as u64)), self.now);
    }

    /// Each of `clients` asks once, and gets this status and these fields.
    fn answer(&mut self, clients: Range<u8>, target: &str, (status, response): (u16, &'static str), body: usize) {
        let usual = (self.status, self.response);
        (self.status, self.response) = (status, response);
        for client in clients {
            self.client = client;
            self.get(target, "", body);
        }
        (self.status, self.response) = usual;
    }

    fn guests(&mut self, target: &str, body: usize) {
        (0..50).for_each(|_| self.get(target, "", body));
    }

    fn toml(&self) -> String {
        let situation = Situation { now: self.now, could_use_preset: true, ..Situation::default() };
        Advice::new(&self.evidence, &self.applications, &situation).to_toml()
    }

    /// The values of `key` in the routes that are not comments.
    fn advised(&self, key: &str) -> Vec<String> {
        let table: toml::Table = self.toml().parse().unwrap();
        let routes = table.get("route").and_then(toml::Value::as_array).into_iter().flatten();
        let values = routes
            .filter_map(|route| route.get(key))
            .flat_map(|value| value.as_array().cloned().unwrap_or(vec![value.clone()]));
        values.map(|value| value.as_str().unwrap().to_owned()).collect()
    }
}

#[test]
fn one_page_that_differs_keeps_a_pattern_from_its_folder() {
    let mut traffic = Traffic::new();
    (0..4).for_each(|number| traffic.guests(&format!("/api/{number}"), number));
    assert_eq!(traffic.advised("path"), ["/api/*"]);
    (0..2).for_each(|body| traffic.get("/api/now", "", body));
    assert_eq!(traffic.advised("path"), ["=/api/0", "=/api/1", "=/api/2", "=/api/3"]);
}

#[test]
fn a_lifetime_is_a_fraction_of_how_long_bodies_last() {
    for (life, expected) in [(5, &[][..]), (50, &["10s"]), (300, &["1m"]), (9999, &["10m"])] {
        let mut traffic = Traffic::new();
        (0..3000).for_each(|second| {
            traffic.get("/news", &format!("banner={}", second % 3)[..(second % 2) * 8], second / life)
        });
        assert_eq!(traffic.advised("default_ttl"), expected, "{life}");
        assert_eq!(traffic.advised("ignore_cookies").len(), expected.len(), "an edit was blamed on a cookie");
    }
}

#[test]
fn bodies_that_take_turns_are_somebodys_own() {
    let mut traffic = Traffic::new();
    (0..600).for_each(|turn| traffic.get("/", "", turn / 100 % 2));
    assert!(traffic.advised("path").is_empty() && traffic.toml().contains("differs between visitors"));
}

#[test]
fn a_cookie_or_parameter_that_matters_with_one_value_is_kept() {
    let mut traffic = Traffic::new();
    traffic.guests("/list", 0);
    (0..30).for_each(|number| traffic.get(&format!("/list?ref={number}&page=1&sort={number}"), "lang=en; seen=1", 0));
    assert_eq!([traffic.advised("ignore_cookies").len(), traffic.advised("drop_query").len()], [2, 2]);
    for seen in ["", "; seen=1"] {
        traffic.get("/list", &format!("lang=de{seen}"), 1);
        traffic.get("/list?sort=price", seen.trim_start_matches("; "), 2);
    }
    assert_eq!([traffic.advised("ignore_cookies"), traffic.advised("drop_query")], [["seen"], ["ref"]]);
}

#[test]
fn a_cookie_that_the_origin_sets_is_a_login_until_many_of_its_own_values_change_nothing() {
    let advised = |set: &dyn Fn(usize) -> String, name: &str| {
        let mut traffic = Traffic::new();
        traffic.guests("/", 0);
        for who in 0..40 {
            traffic.evidence.note_cookies_set(&fields(&format!("set-cookie: {}", set(who))));
            traffic.get("/", &format!("{name}={who}"), 0);
        }
        traffic.advised("ignore_cookies")
    };
    assert_eq!(advised(&|who| format!("visit={who}"), "visit"), ["visit"]);
    assert!(advised(&|_| "visit=1".into(), "visit").is_empty());
    assert!(advised(&|who| format!("visit={who}; HttpOnly"), "visit").is_empty());
    assert!(advised(&|_| "other=1".into(), "auth").is_empty());
}

#[test]
fn no_store_is_overruled_only_where_the_origin_says_it_of_everything() {
    let mut traffic = Traffic { response: "cache-control: no-store", ..Traffic::new() };
    (0..100).for_each(|turn| traffic.get(&format!("/page/{}", turn % 5), &format!("_ga={turn}"), turn % 5));
    assert_eq!(traffic.advised("overrule"), ["no-store"]);
    traffic.response = "";
    traffic.get("/other", "", 0);
    assert!(traffic.advised("overrule").is_empty() && traffic.toml().contains("# overrule"));
}

#[test]
fn a_flood_of_invented_names_changes_no_rule_and_takes_bounded_room() {
    let mut traffic = Traffic::new();
    (0..4).for_each(|number| traffic.guests(&format!("/shop/{number}"), number));
    (0..20).for_each(|who| traffic.get("/shop/1", &format!("banner={who}"), 1));
    (0..2).for_each(|body| traffic.get("/shop/cart", "", body));
    let rules = |traffic: &Traffic| ["path", "ignore_cookies", "drop_query"].map(|key| traffic.advised(key));
    let before = rules(&traffic);
    for number in 0..5000 {
        traffic.get(&format!("/shop/x{number}"), &format!("c{number}=1"), number);
        traffic.get(&format!("/shop/1?p{number}=1"), &format!("a{number}=1; _ga_{number}=1"), 1);
        traffic.evidence.note_cookies_set(&fields(&format!("set-cookie: s{}=1", number % 100)));
    }
    assert_eq!(rules(&traffic), before);
    let pages = traffic.evidence.pages(traffic.now);
    assert!(
        pages.len() <= 512
            && pages.iter().all(|page| page.effects.len() <= 32)
            && traffic.evidence.names_set.0.len() <= 64
    );
}

#[test]
fn a_page_that_only_one_of_many_visitors_has_had_is_not_advised() {
    let mut traffic = Traffic::new();
    traffic.guests("/my-address", 1);
    assert!(traffic.advised("path") == ["=/my-address"] && traffic.toml().contains("two visitors"));
    traffic.crowd("/", "", 0);
    assert!(traffic.advised("path") == ["=/"] && traffic.toml().contains("only one visitor"));
}

#[test]
fn one_edit_to_every_page_keeps_none_out_of_the_preset() {
    let mut traffic = Traffic::with_preset();
    for body in [1, 2] {
        traffic.answer(body as u8..body as u8 + 1, "/rare", (200, "x-app: 1"), body);
        traffic.answer(0..2, "/own", (200, "x-app: 1"), 10 * body);
        ["/a", "/b", "/c"].into_iter().for_each(|page| traffic.crowd(page, "", body));
        traffic.answer(2..4, "/own", (200, "x-app: 1"), 10 * body + 1);
    }
    assert_eq!(traffic.advised("path"), ["=/own"]);
}

#[test]
fn a_new_body_is_not_taken_for_an_edit_until_it_comes_again() {
    let mut traffic = Traffic::new();
    (0..2).for_each(|_| traffic.crowd("/", "", 0));
    traffic.get("/", "", 1);
    assert!(traffic.advised("path").is_empty());
    traffic.crowd("/", "", 1);
    assert_eq!(traffic.advised("path"), ["=/"]);
}

#[test]
fn another_spelling_of_a_page_that_differs_gets_it_no_rule() {
    let mut traffic = Traffic::new();
    (0..5).for_each(|body| traffic.get("/a:b", "", body));
    traffic.guests("/a%3Ab", 9);
    assert!(traffic.advised("path").is_empty(), "{}", traffic.toml());
}

#[test]
fn one_client_that_repeats_invented_names_neither_adds_one_nor_displaces_one() {
    let mut traffic = Traffic::new();
    traffic.crowd("/", "", 0);
    traffic.crowd("/", "banner=1", 0);
    for turn in 0..4000 {
        traffic.get(&format!("/?p{}={turn}", turn / 100), &format!("c{}={turn}", turn / 100), 0);
    }
    assert_eq!([traffic.advised("ignore_cookies"), traffic.advised("drop_query")], [vec!["banner"], vec![]]);
}

#[test]
fn a_page_that_differs_is_not_cleared_by_being_pushed_out() {
    let mut traffic = Traffic::with_preset();
    traffic.guests("/", 0);
    (0..3).for_each(|body| traffic.get("/ticket", "", body));
    assert!(traffic.toml().contains("\npreset = ") && traffic.advised("path") == ["=/ticket"]);
    (0..8000).for_each(|turn| traffic.get(&format!("/x{}", turn / 4), "", 0));
    assert!(traffic.evidence.pages(traffic.now).iter().all(|page| &*page.path != "/ticket"));
    assert!(traffic.toml().contains("# preset = "), "{}", traffic.toml());
    (0..2).for_each(|_| traffic.guests("/ticket", 7));
    assert!(!traffic.advised("path").contains(&"=/ticket".into()));
}

#[test]
fn a_preset_keeps_every_cookie_that_the_origin_sets_or_is_not_advised() {
    let mut traffic = Traffic::with_preset();
    traffic.guests("/", 0);
    traffic.evidence.note_cookies_set(&fields("set-cookie: club=1"));
    (0..60).for_each(|turn| traffic.get("/", &format!("c{}=1", turn / 2), 1 + turn / 2));
    assert_eq!(traffic.advised("bypass_cookies")[0], "club");
    traffic.evidence.note_cookies_set(&fields("set-cookie: cart[id]=1"));
    assert!(traffic.toml().contains("# preset = "), "{}", traffic.toml());
}

#[test]
fn a_cookie_that_the_origin_sets_is_not_taken_from_a_form() {
    let mut traffic = Traffic::new();
    traffic.guests("/contact", 0);
    for who in 0..40 {
        traffic.evidence.note_cookies_set(&fields(&format!("set-cookie: form={who}")));
        traffic.get("/contact", &format!("form={who}"), 0);
    }
    assert_eq!(traffic.advised("ignore_cookies"), ["form"]);
    traffic.method = Method::POST;
    traffic.get("/contact", "form=1", 1);
    assert!(traffic.advised("ignore_cookies").is_empty());
}

const GZIP: &str = "content-encoding: gzip\nvary: accept-encoding";

#[test]
fn a_page_that_some_guests_do_not_get_has_no_rule_whatever_the_others_are_told() {
    let pages = ["", GZIP, "vary: accept-language"];
    let others = [200, 204, 301, 302, 401, 403, 404, 406, 410, 429, 451, 503].map(|status| (status, ""));
    for (page, other) in pages.into_iter().flat_map(|page| others.map(|other| (page, other))) {
        let mut traffic = Traffic { request: "accept-encoding: gzip", ..Traffic::new() };
        traffic.crowd("/", "", 0);
        for _ in 0..5 {
            traffic.answer(0..6, "/staff", (200, page), 1);
            traffic.answer(6..12, "/staff", other, 2);
        }
        assert_eq!(traffic.advised("path"), ["=/"], "{page} {other:?}");
    }
}

#[test]
fn one_refusal_is_not_taken_for_an_edit_or_blamed_on_the_outsiders_cookie() {
    let requests = [("", "", ""), ("", "", "consent=1"), ("?view=all", "?view=all", ""), ("?view=all", "", "")];
    for (staffs_query, query, cookies) in requests {
        let mut traffic = Traffic { status: 403, client: 99, ..Traffic::new() };
        traffic.get(&format!("/staff{query}"), cookies, 0);
        traffic.status = 200;
        (0..2).for_each(|_| traffic.crowd(&format!("/staff{staffs_query}"), "", 1));
        assert!(traffic.advised("path").is_empty(), "{}", traffic.toml());
    }
}

#[test]
fn a_body_that_only_other_addresses_get_is_not_taken_for_an_edit() {
    let mut traffic = Traffic::new();
    (0..20).for_each(|_| traffic.answer(0..3, "/staff", (200, ""), 1));
    (0..20).for_each(|_| traffic.answer(3..6, "/staff", (200, ""), 2));
    assert!(traffic.toml().contains("differs between visitors"), "{}", traffic.toml());
}

#[test]
fn answers_that_rightly_differ_leave_a_page_its_rule() {
    let mut traffic = Traffic::new();
    traffic.answer(0..20, "/", (302, "location: https://a.test/"), 0);
    traffic.host = "https://a.test".into();
    for turn in 0..3 {
        traffic.request = "";
        traffic.crowd("/", "", 0);
        traffic.answer(0..2, &format!("/?p{turn}=1"), (404, ""), 0);
        traffic.answer(0..2, &format!("/?q={turn}"), (403, ""), 0);
        traffic.answer(0..3, "/", (500, ""), 0);
        (0..3).for_each(|token| traffic.get("/", "sessionid=1", 10 + turn * 3 + token));
        traffic.request = "accept-encoding: gzip";
        traffic.answer(0..20, "/", (200, GZIP), 1);
    }
    assert_eq!(traffic.advised("path"), ["=/"], "{}", traffic.toml());
}

#[test]
fn a_page_that_was_never_compared_is_not_covered_by_a_pattern_or_a_preset() {
    for answer in [(200, "content-type: application/pdf"), (206, ""), (403, ""), (302, "location: /login")] {
        let mut traffic = Traffic::new();
        (0..3).for_each(|number| traffic.crowd(&format!("/files/{number}"), "", number));
        traffic.answer(0..1, "/files/8", (404, ""), 0);
        assert_eq!(traffic.advised("path"), ["/files/*"]);
        traffic.answer(0..1, "/files/9", answer, 0);
        assert_eq!(traffic.advised("path"), ["=/files/0", "=/files/1", "=/files/2"], "{answer:?}");
        (0..8000).for_each(|turn| traffic.get(&format!("/x{}", turn / 2), "", 0));
        assert!(!traffic.advised("path").contains(&"/files/*".into()), "{answer:?}");
    }
    let mut traffic = Traffic::with_preset();
    traffic.guests("/", 0);
    traffic.answer(0..1, "/statement", (200, "content-type: application/pdf"), 0);
    traffic.answer(0..1, "/staff", (403, ""), 0);
    traffic.answer(0..1, "/.env", (403, ""), 0);
    assert!(traffic.toml().contains("\npreset = "));
    assert_eq!(traffic.advised("path"), ["=/staff", "=/statement"]);
}

#[test]
fn a_page_that_is_sometimes_a_download_has_no_rule() {
    let mut traffic = Traffic::new();
    traffic.guests("/report", 0);
    traffic.answer(1..2, "/report?as=pdf", (200, "content-type: application/pdf"), 0);
    assert!(traffic.advised("path").is_empty() && traffic.toml().contains("not compared"));
}

#[test]
fn one_client_cannot_invent_a_pattern_over_a_page_that_others_have_had() {
    for has_crowd in [true, false] {
        let mut traffic = Traffic::new();
        if has_crowd {
            traffic.crowd("/", "", 0);
        }
        traffic.get("/account/me", "", 0);
        for (request, letter) in ["user-agent: a", "user-agent: b"]
            .repeat(11)
            .into_iter()
            .flat_map(|request| ('a'..='z').map(move |letter| (request, letter)))
        {
            traffic.request = request;
            traffic.get(&format!("/account/{letter}"), "", letter as usize);
        }
        let paths = traffic.advised("path");
        assert!(if has_crowd { paths == ["=/"] } else { paths.iter().all(|path| path.starts_with('=')) }, "{paths:?}");
    }
}

#[test]
fn one_client_cannot_fill_the_advice_with_invented_hosts() {
    let mut traffic = Traffic::new();
    traffic.crowd("/", "", 0);
    for turn in 0..2500 {
        traffic.host = format!("http://invented{}.test", turn % 25);
        traffic.request = ["user-agent: a", "user-agent: b"][turn % 2];
        traffic.get("/", "", 0);
    }
    assert_eq!(traffic.advised("host"), ["a.test"]);
}

#[test]
fn changes_count_when_only_visitors_with_a_cookie_see_them() {
    let mut traffic = Traffic::new();
    (0..90).for_each(|second| traffic.get("/score", "consent=yes", second / 3));
    (0..6).for_each(|_| traffic.get("/score", "", 99));
    assert!(traffic.advised("path").is_empty() && traffic.toml().contains("changes too often"));
}

#[test]
fn a_brief_watch_gives_a_short_lifetime_and_says_so() {
    for (response, expected) in [("", "10s"), ("cache-control: no-store", "5s")] {
        let mut traffic = Traffic { response, pace: Duration::from_millis(10), ..Traffic::new() };
        (0..5).for_each(|number| traffic.crowd(&format!("/price/{number}"), "", number));
        // A member's page shows nothing of how long a guest's lasts.
        traffic.now += Duration::from_secs(3600);
        traffic.get("/price/1", "sessionid=1", 9);
        assert_eq!(traffic.advised("default_ttl"), [expected]);
        assert!(traffic.toml().contains("watched for only 390 ms"), "{}", traffic.toml());
    }
}

#[test]
fn a_value_that_only_came_with_a_login_is_not_cleared_by_other_values() {
    for has_crowd in [true, false] {
        let mut traffic = Traffic::new();
        for who in 0..40 {
            traffic.client = if has_crowd { who } else { 1 };
            traffic.get("/shop", "", 0);
            traffic.get("/shop", &format!("currency=USD; visit={who}; banner=1"), 0);
            traffic.get("/shop", "currency=EUR; visit=99; banner=1; sessionid=1", 1);
            traffic.get("/shop?sort=price", "sessionid=1", 2);
        }
        (0..20).for_each(|junk| traffic.get(&format!("/shop?sort={junk}"), "", 0));
        if has_crowd {
            (0..20).for_each(|junk| traffic.get("/shop", &format!("currency={junk}"), 0));
        }
        let mut ignored = traffic.advised("ignore_cookies");
        ignored.sort();
        assert_eq!([ignored, traffic.advised("drop_query")], [vec!["banner", "visit"], vec![]]);
    }
}

#[test]
fn nothing_that_a_write_had_is_removed_unless_it_is_for_tracking() {
    let mut traffic = Traffic::new();
    for target in ["/about", "/order"] {
        traffic.guests(target, 0);
        (0..20).for_each(|who| traffic.get(&format!("{target}?step={who}"), &format!("basket={who}; _ga={who}"), 0));
    }
    traffic.method = Method::POST;
    traffic.get("/order?step=1", "basket=1; _ga=1", 1);
    let advice = traffic.toml();
    assert!(advice.contains("path = \"=/order\"\nignore_cookies = \"_ga\"\ndefault_ttl"), "{advice}");
    assert!(traffic.advised("ignore_cookies").contains(&"basket".into()) && traffic.advised("drop_query") == ["step"]);
}

#[test]
fn a_page_that_a_secret_in_the_query_chooses_has_no_rule() {
    let mut traffic = Traffic::new();
    for (path, name) in [("/me", "access_token"), ("/feed", "apiKey"), ("/posts", "author")] {
        traffic.crowd(path, "", 0);
        (1..4).for_each(|who| traffic.crowd(&format!("{path}?{name}={who}"), "", who));
    }
    assert_eq!(traffic.advised("path"), ["=/posts"]);
}

#[test]
fn a_personal_field_makes_a_page_differ_but_a_requests_number_does_not() {
    let mut traffic = Traffic::new();
    for (path, responses) in [
        ("/token", ["x-csrf-token: a", "x-csrf-token: b"]),
        ("/address", ["x-seen-from: 192.0.2.0", "x-seen-from: 192.0.2.1"]),
        ("/number", ["x-request-id: 1", "x-request-id: 2"]),
    ] {
        (0..40)
            .for_each(|turn| traffic.answer(turn % 2..turn % 2 + 1, path, (200, responses[usize::from(turn % 2)]), 0));
    }
    assert_eq!(traffic.advised("path"), ["=/number"]);
}

#[test]
fn a_page_that_repeats_a_campaign_in_its_links_does_not_blame_a_harmless_cookie() {
    let mut traffic = Traffic::new();
    let routes = || Some(crate::config::Settings::from_toml("[[route]]\ndrop_query = 'utm_*'").unwrap().route_table());
    traffic.applications.add("app", "# Sign: X-App: *", routes);
    traffic.guests("/", 0);
    (0..20).for_each(|who| traffic.get("/", &format!("consent={who}"), 0));
    (20..24).for_each(|who| traffic.get(&format!("/?utm_source={who}"), &format!("consent={who}"), who));
    assert_eq!(traffic.advised("ignore_cookies"), ["consent"]);
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn strangers_text_never_becomes_more_than_a_name(
        path in "(a|é|%0A|%22|%2A|%2C|%5C|%E2%80%AE|\\*|,|'|=|\\]|/|\\.){1,5}",
        name in "(a|é|off|\\*|,|!|\"|'|#|\\\\|\t|\\]){1,3}",
    ) {
        let mut traffic = Traffic::new();
        for target in ["/".into(), format!("/{path}")] {
            traffic.guests(&target, 0);
            (0..20).for_each(|value| traffic.get(&target, &format!("{name}={value}"), 0));
        }
        let toml = traffic.toml();
        prop_assert!(crate::config::Settings::from_toml(&toml).is_ok(), "{toml}");
        prop_assert!(toml.chars().all(|c| c.is_ascii_graphic() || " \né".contains(c)), "{toml}");
        let names = [traffic.advised("path"), traffic.advised("ignore_cookies")].concat();
        prop_assert!(names.contains(&"=/".into()) && names.iter().all(|name| !name.contains(['*', ',', '"', '\n'])), "{toml}");
    }
}
