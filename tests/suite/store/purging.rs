//! Purges, by every route, against everything that could bring the old content back.

use serde_json::Value;
use tempfile::TempDir;

use crate::kit::*;
use crate::operation::command_line::complaint;
use crate::store::disk::{object_files, on_disk};

const PAGES: [&str; 5] = ["/a", "/a?b+c&d", "/img/1", "/img/2", "http://other.test/a"];
const TAGGED: &str = "cache-control: max-age=60\netag: \"1\"\nsurrogate-key: news";

fn stock(origin: &Origin, proxy: &Proxy) {
    for (page, tags) in PAGES.iter().zip(["surrogate-key: x  y", "cache-tag: y,z", "", "", "surrogate-key: yy"]) {
        fetch(origin, proxy, page, &format!("{FRESH}\n{tags}"), "old");
    }
}

/// A letter for each page: `+` if it is held.
fn held(proxy: &Proxy) -> String {
    PAGES.map(|page| if proxy.holds(page) { "+" } else { "-" }).concat()
}

fn json(answer: &Answer) -> Value {
    serde_json::from_slice(&answer.body).unwrap_or_else(|_| panic!("{}", answer.text()))
}

#[test]
fn each_kind_of_purge_removes_what_it_names_from_both_tiers_and_nothing_else() {
    for (query, left) in [
        ("url=https://SITE.test/a", "-++++"),
        ("url=http%3A%2F%2Fsite.test%2Fa%3Fb+c%26d", "+-+++"),
        ("url=/a", "-+++-"),
        ("prefix=http://site.test/img/", "++--+"),
        ("prefix=http://site.test", "----+"),
        ("tag=y", "--+++"),
        ("all=true", "-----"),
    ] {
        let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
        let proxy = on_disk(&origin, &folder, "");
        stock(&origin, &proxy);
        proxy.await_metric("disk_writes_total", 5);
        let (purged, count) = (json(&proxy.ask_admin(&format!("POST /purge?{query}"))), left.matches('-').count());
        assert_eq!(held(&proxy), left, "{query}");
        assert!(
            purged["memory"] == count && purged["disk"] == count && object_files(&folder).len() == 5 - count,
            "{query}: {purged}"
        );
        proxy.stop();
        assert_eq!(held(&on_disk(&origin, &folder, "")), left, "{query}");
    }
}

#[test]
fn a_purge_finds_a_url_however_clients_spell_it_and_routes_rewrite_it() {
    let (origin, proxy) = reverse("[[route]]\nhost = 'site.test'\nsort_query = true\ndrop_query = 'utm'");
    for (query, stored) in [
        ("url=http://site.test/caf%C3%A9", &["/caf%C3%A9", "/caf%c3%a9", "/café"][..]),
        ("prefix=/My%20Files/", &["/My%20Files/a"]),
        ("url=/s?q=a%26page=2%26utm=x", &["/s?page=2&q=a", "http://other.test/s?q=a&page=2&utm=x"]),
    ] {
        stored.iter().for_each(|target| drop(fetch(&origin, &proxy, target, FRESH, "old")));
        assert_eq!(json(&proxy.ask_admin(&format!("POST /purge?{query}")))["memory"], stored.len(), "{query}");
        assert!(!stored.iter().any(|target| proxy.holds(target)), "{query}");
    }
}

#[test]
fn a_purge_that_is_unclear_is_refused_and_removes_nothing() {
    let (origin, proxy) = reverse("");
    stock(&origin, &proxy);
    for query in ["", "url=", "url=a", "prefix=", "tag=", "url=/a&tag=y", "url=http://site.test/a?b+c&d", "all=maybe"] {
        assert_eq!(proxy.ask_admin(&format!("POST /purge?{query}")).status, 400, "{query}");
    }
    assert_eq!(proxy.ask_admin("GET /purge?all").status, 405);
    for fields in ["host: evil.test", "host: localhost\norigin: http://evil.test"] {
        assert_eq!(Client::connect(proxy.admin).send("POST /purge?all", fields).read().status, 403);
    }
    assert_eq!(held(&proxy), "+++++");
}

#[test]
fn a_soft_purge_leaves_a_copy_to_revalidate_also_after_a_restart() {
    for restart in [false, true] {
        let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
        let mut proxy = on_disk(&origin, &folder, "");
        fetch(&origin, &proxy, "/a", TAGGED, "kept");
        proxy.ask_admin("POST /purge?tag=news&soft");
        if restart {
            proxy.stop();
            proxy = on_disk(&origin, &folder, "");
        }
        let client = proxy.send("GET /a", "");
        assert_eq!(origin.next().reply(304, "", "").field("if-none-match"), "\"1\"");
        assert_eq!(client.answer().summary(), "200 kept [fwd=stale; fwd-status=304; stored]");
        assert_eq!(proxy.get("/a").cache(), "hit; ttl=60");
    }
}

#[test]
fn no_request_after_a_purge_gets_what_a_fetch_in_flight_brings() {
    let purges = ["url=http://site.test/a", "prefix=/", "tag=news", "tag=news&soft"];
    let stages = ["before the head", "in the body", "in a body bound for disk", "revalidating"];
    for (purge, stage) in purges.into_iter().flat_map(|purge| stages.map(|stage| (purge, stage))) {
        let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
        let proxy = on_disk(&origin, &folder, if stage.ends_with("disk") { "max_object = '1B'" } else { "" });
        if stage == "revalidating" {
            fetch(&origin, &proxy, "/a", TAGGED, "old");
            proxy.advance(60);
        }
        let (mut early, mut exchange) = (proxy.send("GET /a", ""), origin.next());
        let head = stage.starts_with("in").then(|| {
            exchange
                .write(format!("HTTP/1.1 200 OK\r\ncontent-length: 3\r\n{}\r\n\r\no", TAGGED.replace('\n', "\r\n")));
            early.head()
        });
        assert_eq!(proxy.ask_admin(&format!("POST /purge?{purge}")).status, 200);

        // The late request has either joined the old fetch, or started one of its own.
        let (asked, late) = (origin.requests(), proxy.send("GET /a", ""));
        eventually("the late request", || {
            (origin.requests() > asked || proxy.metric("window_followers_total") > 0.0).then_some(())
        });
        match stage {
            "before the head" => drop(exchange.reply(200, TAGGED, "old")),
            "revalidating" => drop(exchange.reply(304, "", "")),
            _ => exchange.write("ld"),
        }
        let head = head.unwrap_or_else(|| early.head());
        assert_eq!(early.try_finish(head).unwrap().text(), "old");
        assert!(!proxy.holds("/a"), "{purge} {stage}");
        origin.next().reply(200, TAGGED, "new");
        assert_eq!([late.answer().text(), proxy.get("/a").text()], ["new", "new"], "{purge} {stage}");
    }
}

#[test]
fn an_unsafe_method_invalidates_the_copy_on_disk_too() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "max_object = '1B'");
    fetch(&origin, &proxy, "/a", FRESH, "old");
    let client = proxy.send("PUT /a", "");
    origin.next().reply(204, "", "");
    assert!(client.answer().status == 204 && !proxy.holds("/a"));
    proxy.stop();
    assert!(object_files(&folder).is_empty());
}

#[test]
fn a_damaged_journal_costs_the_disks_contents_and_an_unfinished_line_costs_nothing() {
    for (journal, left) in [("00000000 {\"purge\":", "+++++"), ("00000000 {}\n", "-----")] {
        let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
        let proxy = on_disk(&origin, &folder, "");
        stock(&origin, &proxy);
        proxy.stop();
        write(&folder, "tenure.purges", journal);
        assert_eq!(held(&Proxy::before(&origin, &format!("disk = {:?}", folder.path()))), left);
    }
}

#[test]
fn the_purge_method_works_as_plug_ins_send_it_and_only_for_allowed_clients() {
    for (settings, request, fields, status, left) in [
        ("", "PURGE /a", "", 200, "-++++"),
        ("", "PURGE /img/*", "", 200, "++--+"),
        ("", "PURGE /.*", "x-purge-method: regex", 200, "----+"),
        ("", "PURGE /", "xkey: x yy", 200, "-+++-"),
        ("", "PURGE /(a|b).*", "x-purge-method: regex", 400, "+++++"),
        ("", "PURGE /a", "x-forwarded-for: 203.0.113.5", 403, "+++++"),
        ("", "PURGE /a", "origin: http://evil.test", 403, "+++++"),
        ("[[route]]\nremove_request_headers = 'Origin'", "PURGE /a", "origin: http://evil.test", 403, "+++++"),
        ("purge_clients = '10.0.0.0/8'", "PURGE /a", "", 403, "+++++"),
    ] {
        let (origin, proxy) = reverse(settings);
        stock(&origin, &proxy);
        assert_eq!(
            (proxy.send(request, fields).answer().status, held(&proxy)),
            (status, left.into()),
            "{request} {fields}"
        );
        assert_eq!(origin.requests(), PAGES.len());
    }
}

#[test]
fn the_purge_command_says_what_it_did_or_why_it_could_not() {
    let (origin, proxy) = reverse("");
    stock(&origin, &proxy);
    let purge = |arguments: &[&str]| tenure(&[&["purge", "--admin", &proxy.admin.to_string()], arguments].concat());
    assert_eq!(run(&mut purge(&["http://site.test/a?b+c&d"])), "purged: 1 in memory, 0 on disk\n");
    assert_eq!(run(&mut purge(&["--prefix", "/img/", "--soft"])), "made stale: 2 in memory, 0 on disk\n");
    assert_eq!(run(&mut purge(&["--tag", "yy"])), "purged: 1 in memory, 0 on disk\n");
    assert_eq!(held(&proxy), "+----");
    assert!(complaint(&mut purge(&["site.test"])).contains("is neither an http or https URL nor a path"));
    assert!(complaint(&mut purge(&["--all", "--tag", "y"])).contains("cannot be used with"));
}

#[test]
fn what_is_stored_can_be_listed_in_pages_and_inspected() {
    let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
    let proxy = on_disk(&origin, &folder, "");
    stock(&origin, &proxy);
    proxy.await_metric("disk_writes_total", 5);
    for tier in ["memory", "disk"] {
        let page = |from: &Value| {
            json(&proxy.ask_admin(&format!("GET /objects?tier={tier}&prefix=http://site.test/&limit=3&from={from}")))
        };
        let pages =
            std::iter::successors(Some(page(&0.into())), |last| (!last["next"].is_null()).then(|| page(&last["next"])));
        assert_eq!(pages.map(|page| page["objects"].as_array().unwrap().len()).collect::<Vec<_>>(), [3, 1], "{tier}");
    }
    let copies = &json(&proxy.ask_admin("GET /object?url=http://site.test/a"))["objects"];
    assert!(
        copies[0]["tier"] == "memory"
            && copies[1]["tier"] == "disk"
            && copies[1]["ttl"] == 60
            && copies[1]["size"] == 3
    );
    assert_eq!(copies[1]["tags"], serde_json::json!(["x", "y"]));
    assert_eq!(proxy.ask_admin("GET /object?url=http://site.test/absent").status, 404);
}

#[test]
fn a_purge_that_is_not_understood_is_refused_and_says_why() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", FRESH, "");
    for (target, fields, why) in [
        ("/a", "x-purge-host-regex: .*", "x-purge-host-regex"),
        ("/a", "x-purge-method: glob", "X-Purge-Method"),
        ("/a", "surrogate-key: ,", "empty"),
        ("/*/b", "", "looks like a pattern"),
        ("/a", "content-length: 2", "body"),
    ] {
        let answer = proxy.send(&format!("PURGE {target}"), fields).answer();
        assert!(answer.status == 400 && answer.text().contains(why), "{fields}: {}", answer.text());
    }
    assert!(proxy.holds("/a"));
}

#[test]
fn a_star_that_is_not_at_the_end_of_a_url_stands_for_itself() {
    let (origin, proxy) = reverse("");
    let stored = ["/web/2020*/x", "/web/2020*/y", "/web/2020/x"];
    stored.iter().for_each(|path| drop(fetch(&origin, &proxy, path, FRESH, "")));
    for (path, held) in [("/web/2020*/x", [false, true, true]), ("/web/2020*/*", [false, false, true])] {
        assert_eq!(proxy.ask_admin(&format!("POST /purge?url=http://site.test{path}")).status, 200);
        assert_eq!(stored.map(|path| proxy.holds(path)), held);
    }
}
