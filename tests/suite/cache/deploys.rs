//! Validators that stay the same when the content does not.

use crate::kit::*;

const MADE_UP: &str = "Thu, 01 Jan 1970 00:00:01 GMT";

#[test]
fn a_file_dated_1970_gets_no_guessed_lifetime_and_is_fetched_whole_when_stale() {
    let (origin, proxy) = reverse("");
    let fields = format!("last-modified: {MADE_UP}\netag: \"1-3\"");
    fetch(&origin, &proxy, "/guessed", &fields, "one");
    assert!(!proxy.holds("/guessed"));

    let fields = format!("{fields}\ncache-control: max-age=10");
    fetch(&origin, &proxy, "/a", &fields, "one");
    proxy.advance(11);
    let client = proxy.send("GET /a", &format!("if-modified-since: {MADE_UP}"));
    let asked = origin.next().reply(200, &fields, "two");
    assert_eq!([asked.field("if-none-match"), asked.field("if-modified-since")], ["", ""]);
    assert_eq!(client.answer().text(), "two");
}

#[test]
fn a_page_is_never_paired_with_another_fetchs_nonce() {
    let (origin, proxy) = reverse("");
    let fields =
        |nonce| format!("etag: \"a\"\ncache-control: max-age=10\ncontent-security-policy: script-src 'nonce-{nonce}'");
    fetch(&origin, &proxy, "/a", &fields(1), "1");
    proxy.advance(11);
    let client = proxy.send("GET /a", "");
    assert_eq!(origin.next().reply(200, &fields(2), "2").field("if-none-match"), "");
    assert_eq!(client.answer().field("content-security-policy"), "script-src 'nonce-2'");
    let returning = proxy.get_with("/a", "if-none-match: \"a\"");
    assert_eq!((returning.status, returning.field("content-security-policy")), (304, String::new()));
}

#[test]
fn a_purge_by_tags_must_name_some() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", "cache-control: max-age=10\nx-cache-tags: p-1,home", "1");
    let purge = |fields: &str| proxy.send("PURGE /a", &format!("x-purge-method: tags{fields}")).answer().status;
    assert_eq!((purge(""), proxy.holds("/a")), (400, true));
    assert_eq!((purge("\nx-cache-tags-pattern: t-7|p-1"), proxy.holds("/a")), (200, false));
}

#[test]
fn inspecting_a_url_says_why_it_is_not_stored() {
    let (origin, proxy) = reverse("[[route]]\npath = '/admin'\nbypass = true");
    fetch(&origin, &proxy, "/a", "cache-control: private", "1");
    proxy.advance(3600);
    let why = |path| proxy.ask_admin(&format!("GET /object?url=http://site.test{path}")).text().to_owned();
    assert!(why("/a").contains("private") && why("/admin").contains("bypass") && why("/b").contains("asked for"));
}
