//! MediaWiki on SQLite, as its installer leaves it but for the two lines that the guide asks for.

use std::fs;

use tempfile::TempDir;

use super::visitor::SITE;
use super::*;

const WIKI: &str = "/usr/share/mediawiki";
const PASSWORD: &str = "a long password";
const HOME: &str = "/index.php?title=Main_Page";
const LOGGED_IN: &str = "id=\"pt-logout\"";

fn install(folder: &TempDir) -> Site {
    let (path, settings) = (folder.path().to_str().unwrap(), folder.path().join("LocalSettings.php"));
    run(php()
        .env("MW_CONFIG_FILE", &settings)
        .arg(format!("{WIKI}/maintenance/install.php"))
        .args(["--dbtype", "sqlite", "--dbpath", path, "--confpath", path, "--server", SITE, "--scriptpath", ""])
        .args(["--skins", "Vector", "--pass", PASSWORD, "Wiki", "Editor"]));
    let guide = fs::read_to_string(format!("{}/docs/guides/website.md", crate::system::ROOT)).unwrap();
    let advised = guide.split_once("```php").unwrap().1.split_once("```").unwrap().0;
    let cache = format!("$wgCacheDirectory = '{path}';");
    fs::write(&settings, fs::read_to_string(&settings).unwrap() + advised + &cache).unwrap();
    Site::in_php("mediawiki", php().env("MW_CONFIG_FILE", &settings).args(["-t", WIKI]))
}

fn log_in(visitor: &Visitor, password: &str) -> Page {
    let form = visitor.get("/index.php?title=Special:UserLogin");
    visitor.submit(&form, "form[name=userlogin]", &[("wpName", "Editor"), ("wpPassword", password)])
}

#[track_caller]
fn edit(visitor: &Visitor, title: &str, text: &str) {
    let form = visitor.get(&format!("/index.php?title={title}&action=edit"));
    visitor.submit(&form, "#editform", &[("wpTextbox1", text)]).has(text).lacks("id=\"editform\"");
}

#[test]
#[ignore = "second tier: needs MediaWiki and PHP"]
fn mediawiki_is_cached_for_visitors_and_shows_each_edit() {
    let folder = TempDir::new().unwrap();
    let site = install(&folder);
    let editor = site.visitor();

    let style = site.shared(HOME).lacks(LOGGED_IN).link("link[rel=stylesheet]");
    site.shared(&style);
    log_in(&editor, "wrong").has("Incorrect username or password");
    assert!(site.visitor().get(HOME).is_hit(), "a failed login expires nothing");
    log_in(&editor, PASSWORD).has(LOGGED_IN);
    assert!(editor.get(&style).is_hit());
    editor.get(HOME).has(LOGGED_IN);
    site.shared(HOME).lacks(LOGGED_IN);

    edit(&editor, "Main_Page", "By the form");
    site.shared(HOME).has("By the form");
    let tokens: serde_json::Value =
        serde_json::from_str(&editor.get("/api.php?action=query&meta=tokens&format=json").text).unwrap();
    let token = tokens["query"]["tokens"]["csrftoken"].as_str().unwrap();
    let fields = [("action", "edit"), ("title", "Main_Page"), ("text", "By the API"), ("format", "json")];
    editor.post("/api.php", &[&fields[..], &[("token", token)]].concat()).has("Success");
    site.shared(HOME).has("By the API");

    // Someone with no account is known by their address, sees their own edit, and expires nothing.
    let mut guest = site.visitor();
    guest.address = "127.0.0.77";
    edit(&guest, "Talk:Main_Page", "Well said");
    assert!(site.visitor().get(HOME).is_hit());
    site.shared("/index.php?title=Talk:Main_Page&action=history").has(guest.address);
    edit(&guest, "Main_Page", "Vandalised");
    edit(&editor, &format!("User_talk:{}", guest.address), "Please stop");
    let mut returning = site.visitor();
    returning.address = guest.address;
    returning.get(HOME);
    // The first guest from another address is given a page of their own, to compare.
    site.visitor().get(HOME);
    site.shared(HOME).has("Vandalised").lacks(guest.address);

    editor.get(&editor.get(&format!("{HOME}&action=history")).link(".mw-rollback-link a")).has("Action complete");
    site.shared(HOME).has("By the API");

    editor.submit(&editor.get("/index.php?title=Special:UserLogout"), "form.mw-htmlform", &[]).has("now logged out");
    editor.get(HOME).lacks(LOGGED_IN);
}

#[test]
#[ignore = "second tier: needs MediaWiki and PHP"]
fn a_crawl_of_mediawiki_sees_the_same_pages_as_without_the_preset_while_an_editor_works() {
    let folder = TempDir::new().unwrap();
    let site = install(&folder);
    let [editor, member] = [site.visitor(), site.visitor()];
    [&editor, &member].into_iter().for_each(|visitor| drop(log_in(visitor, PASSWORD)));
    edit(&editor, "Libel", "Something untrue");
    let titles = ["Libel", "Special:MyTalk", "Special:MyPage", "Special:MyContributions", "Special:AllPages"];
    let special = titles.map(|title| format!("/index.php?title={title}"));
    // These differ each time, or give a guest a session.
    let avoided = ["Random", "UserLogin", "CreateAccount", "action=edit", "action=info"];
    let crawl = crawl::Crawl::new(&site, member, HOME, &special.each_ref().map(String::as_str), &avoided);
    crawl.compare_all();

    let deletion = editor.get("/index.php?title=Libel&action=delete");
    editor.submit(&deletion, "#deleteconfirm", &[("wpDeleteReasonList", "other")]).has("has been deleted");
    edit(&editor, "Main_Page", "Rewritten");
    crawl.compare_all();
}
