//! Lists that a file names once, and its routes refer to.

use super::command_line::{check, complaint, line_for};
use crate::kit::*;

fn routes_shown(file: &str) -> String {
    let (mut command, _folder) = check(file);
    run(&mut command).split_once("[[route]]").unwrap().1.into()
}

#[test]
fn a_reference_stands_for_the_lists_items_wherever_a_route_takes_a_list() {
    let named = "[[route]]\npath = { list = 'own-pages' }\nkeep_cookies = { list = 'none' }\n\
        drop_query = ['a', { list = 'outer' }, 'e']\noverrule = 'private'\noverrule_if = { X-A = { list = 'single' } }\n\
        [lists]\nown_pages = ['/a', '/b']\nnone = []\nouter = ['b', { list = 'single' }, 4]\nsingle = 'c'";
    let written_out = "[[route]]\npath = ['/a', '/b']\nkeep_cookies = []\n\
        drop_query = ['a', 'b', 'c', '4', 'e']\noverrule = 'private'\noverrule_if = { X-A = 'c' }";
    assert_eq!(routes_shown(named), routes_shown(written_out));
}

#[test]
fn text_is_never_a_reference_nor_is_a_field_called_list() {
    let shown = routes_shown(
        "[lists]\na = ['b']\n[[route]]\ndrop_query = ['a', '$a', '@a']\nset_response_headers = { list = 'a' }",
    );
    assert_eq!(line_for("drop_query", &shown), r#"drop_query = ["a", "$a", "@a"]"#);
    assert_eq!(line_for("set_response_headers", &shown), r#"set_response_headers = { list = "a" }"#);
}

#[test]
fn a_file_can_use_the_lists_of_a_preset_that_a_flag_names() {
    let (mut command, _folder) = check("[[route]]\nbypass_cookies = [{ list = 'sessions' }, 'a']");
    let shown = run(command.args(["--preset", "drupal"]));
    assert_eq!(line_for("bypass_cookies", &shown), r#"bypass_cookies = ["SESS*", "SSESS*", "a"]"#);
}

#[test]
fn a_list_with_the_name_of_a_presets_changes_only_the_files_own_routes() {
    let origin = Origin::scripted(|exchange| {
        let target = exchange.target().to_owned();
        exchange.reply(200, "content-type: text/html", target);
    });
    let own = "[lists]\ncampaigns = ['ref']\n[[route]]\npath = '/own'\ndrop_query = { list = 'campaigns' }";
    let proxy = Proxy::before(&origin, &format!("preset = 'wordpress'\n{own}"));
    // The first request for a page goes as it was sent.
    ["/own?ref=1&gclid=2", "/other?ref=1&gclid=2"].into_iter().for_each(|target| drop(proxy.get(target)));
    assert_eq!(proxy.get("/own?ref=1&gclid=2").text(), "/own?gclid=2");
    assert_eq!(proxy.get("/other?ref=1&gclid=2").text(), "/other?ref=1");
}

#[test]
fn a_list_that_nothing_uses_loads_with_a_warning() {
    let (mut command, _folder) =
        check("preset = 'drupal'\n[lists]\na = ['b']\n[[route]]\norigin = 'http://app'\ndrop_query = '$a'");
    let output = command.output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && said.lines().count() == 1, "{said}");
    assert!(said.contains("line 3: nothing in this file uses the list a"), "{said}");
}

#[test]
fn a_slip_with_a_list_is_named_with_its_line() {
    let doubling: String =
        (1..30).map(|n| format!("l{n} = [{{ list = 'l{0}' }}, {{ list = 'l{0}' }}]\n", n - 1)).collect();
    let chain: String = (0..40).map(|n| format!("l{n} = {{ list = 'l{}' }}\n", n + 1)).collect();
    for (file, expected) in [
        (
            "[lists]\npages = []\nlogins = []\n[[route]]\npath = { list = 'page' }",
            "invalid path (t.toml, line 5): unknown list \"page\"; the nearest known list is \"pages\"",
        ),
        (
            "[lists]\na = { list = 'page' }\npages = []",
            "line 2): unknown list \"page\"; the nearest known list is \"pages",
        ),
        ("preset = 'django'\n[[route]]\ndrop_query = { list = 'campaign' }", "the nearest known list is \"campaigns"),
        ("[lists]\na = { list = 'campaigns' }", "state it under [lists], or set the preset that has it"),
        (
            "[lists]\na = { list = 'b' }\nb = { list = 'c' }\nc = [{ list = 'b' }]",
            "line 3): it includes itself: b -> c -> b",
        ),
        ("[lists]\na = [['b']]", "invalid list a (t.toml, line 2): expected text"),
        ("[[route]]\npath = { lists = 'a' }", "{ list = \"name\" }"),
        ("[[route]]\npath = { list = ['a'] }", "{ list = \"name\" }"),
        ("[lists]\na = ['b']\n[[route]]\npath = { list = 'a' }", "line 4): \"b\": expected a path"),
        ("[lists]\na = ['1m']\n[[route]]\nmax_ttl = { list = 'a' }", "by a key that takes a list"),
        ("listen = { list = 'a' }", "only in a route"),
        ("[lists]\nmemory = '1GiB'", "line 2: memory is a key, and cannot name a list"),
        ("[lists]\na-b = []\na_b = []", "is set twice"),
        ("[[lists]]\na = []", "line 1: write [lists], with one bracket"),
        ("[list]\na = []", "the nearest known key is \"lists\""),
        (&format!("[lists]\nl0 = 'a'\n{doubling}"), "more than 100000 items"),
        (&format!("[lists]\n{chain}"), "nested only 32 deep"),
    ] {
        let (mut command, _folder) = check(file);
        let said = complaint(&mut command);
        assert!(said.contains(expected), "{file}: {said}");
    }
}
