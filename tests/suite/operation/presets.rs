//! Presets, how they lie beneath the operator's settings, and the expiry of pages after an edit.

use crate::kit::*;

const EDITOR: &str = "cookie: _ga=1; wordpress_logged_in_ab=admin";

/// Its pages state no lifetime, and repeat the request's cookies. A write is answered as `X-Answer` asks.
fn site(settings: &str) -> (Origin, Proxy) {
    let origin = Origin::scripted(|mut exchange| {
        exchange.body();
        let (cookies, answer) = (exchange.field("cookie"), exchange.field("x-answer"));
        let media = if exchange.target().ends_with(".css") { "text/css" } else { "text/html" };
        match answer.split_once(' ') {
            Some((status, fields)) => exchange.reply(status.parse().unwrap(), fields, ""),
            None => exchange.reply(200, &format!("content-type: {media}"), format!("for {cookies}")),
        };
    });
    let proxy = Proxy::before(&origin, settings);
    (origin, proxy)
}

#[test]
fn each_preset_is_listed_and_prints_as_a_file_that_loads_without_a_warning() {
    let (list, folder) = (run(&mut tenure(&["preset"])), tempfile::tempdir().unwrap());
    let names: Vec<_> = list.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert!(names.starts_with(&["wordpress", "mediawiki", "drupal", "django"]), "{list}");
    for name in names {
        let text = run(&mut tenure(&["preset", name]));
        assert!(!text.contains("\nhost ="));
        write(&folder, "copy.toml", text);
        let check = tenure(&["check", "--config", "copy.toml"]).current_dir(&folder).output().unwrap();
        assert!(check.status.success() && check.stderr.is_empty(), "{name}: {check:?}");
    }
    let refusal = tenure(&["serve", "--preset", "joomla"]).output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&refusal).contains("expected one of wordpress, mediawiki"));
}

#[test]
fn under_each_preset_an_analytics_cookie_is_a_hit_and_a_login_is_not() {
    for (preset, login, file) in [
        ("wordpress", "wordpress_logged_in_ab", "/blog/wp-content/themes/a/style.css"),
        ("wordpress", "wp_woocommerce_session_ab", "/wp-includes/a.css"),
        ("mediawiki", "wiki_session", "/w/resources/a.css"),
        ("drupal", "SSESSab", "/core/themes/a.css"),
        ("django", "sessionid", "/static/a.css"),
    ] {
        let (_origin, proxy) = site(&format!("preset = '{preset}'"));
        let cookies = format!("_ga=1; {login}=x");
        let member = format!("cookie: {cookies}");
        assert_eq!(proxy.get_with("/page", &member).text(), format!("for {cookies}"));
        assert_eq!(proxy.get_with("/page", "cookie: _ga=1").text(), "for ");
        assert!(proxy.get_with("/page?utm_source=a", "cookie: _fbp=2").is_hit(), "{preset}");
        assert_eq!(proxy.get_with("/page", &member).text(), format!("for {cookies}"));
        assert_eq!(proxy.send("POST /form", "cookie: consent=1").answer().text(), "for consent=1");
        assert_eq!(proxy.get(file).text(), "for ");
        assert!(proxy.get_with(file, &member).is_hit(), "{preset}");
    }
}

#[test]
fn the_operators_rules_lie_over_the_presets_and_its_logins_stay() {
    let own = "[[route]]\npath = '/news'\ndefault_ttl = '5s'\nbypass_cookies = 'member'\n[[route]]\nhost = 'site.test'";
    let (_origin, proxy) = site(&format!("preset = 'wordpress'\ndefault_ttl = '1m'\n{own}"));
    let second = |path, fields| (proxy.get_with(path, fields), proxy.get_with(path, fields).cache()).1;
    assert_eq!(second("/news", "cookie: _ga=1"), "hit; ttl=5");
    assert_eq!(second("/other", ""), "hit; ttl=60");
    assert_eq!(second("/other", "cookie: member=1"), "fwd=bypass; detail=cookie");
    assert_eq!([EDITOR, "cookie: member=1"].map(|who| second("/news", who)), ["fwd=bypass; detail=bypass-cookie"; 2]);
    assert_eq!(second("/wp-admin/", ""), "fwd=bypass; detail=rule");
}

#[test]
fn an_editors_write_expires_the_pages_unless_it_is_refused_and_files_stay() {
    let (_origin, proxy) = site("preset = 'wordpress'");
    let (saved, json, html) =
        ("302 location: /x?saved=1", "200 content-type: application/json", "200 content-type: text/html");
    let in_parts = "--b\r\nContent-Disposition: form-data; name=\"action\"\r\n\r\ncustomize_save\r\n--b--";
    for (target, who, form, answer, expires) in [
        ("/wp-admin/post.php", EDITOR, "", saved, true),
        ("/wp-admin/nav-menus.php", EDITOR, "", html, true),
        ("/wp-json/wp/v2/posts/1", EDITOR, "", json, true),
        ("/index.php?rest_route=%2Fwp%2Fv2%2Fposts", EDITOR, "", json, true),
        ("/wp-admin/admin-ajax.php", EDITOR, "id=1&action=inline-save", html, true),
        ("/wp-admin/admin-ajax.php", EDITOR, in_parts, json, true),
        ("/wp-admin/admin-ajax.php", EDITOR, "id=1&action=heartbeat", json, false),
        ("/wp-admin/admin-ajax.php", EDITOR, "action=inline-save", "400 a: b", false),
        ("/wp-json/wp/v2/posts/1/autosaves", EDITOR, "", json, false),
        ("/wp-json/wp/v2/posts/1", EDITOR, "", "401 a: b", false),
        ("/wp-admin/post.php", EDITOR, "", "302 location: /wp-login.php?redirect_to=%2Fwp-admin%2Fpost.php", false),
        ("/wp-login.php", EDITOR, "", saved, false),
        ("/wp-comments-post.php", "cookie: comment_author_ab=x", "", saved, false),
    ] {
        let kept = [("/page", ""), ("/wp-content/a.css", ""), ("/page", "host: other.test")];
        kept.iter().for_each(|(path, host)| drop(proxy.get_with(path, host)));
        let fields = format!("{who}\nx-answer: {answer}\ncontent-length: {}", form.len());
        let mut client = proxy.send(&format!("POST {target}"), &fields);
        client.write(form);
        client.answer();
        let hits = kept.map(|(path, host)| proxy.get_with(path, host).is_hit());
        assert_eq!(hits, [!expires, true, true], "{target} {form} {answer}");
    }
}

#[test]
fn a_write_that_changes_only_a_guests_session_expires_nothing() {
    let (_origin, proxy) = site("preset = 'django'");
    let (basket, saved) = ("302 set-cookie: sessionid=a", "302 location: /");
    for (target, answer, expires) in [("/basket/", basket, false), ("/edit/", saved, true), ("/admin/", basket, true)] {
        proxy.get("/page");
        proxy.send(&format!("POST {target}"), &format!("cookie: sessionid=a\nx-answer: {answer}")).answer();
        assert_eq!(proxy.get("/page").is_hit(), !expires, "{target}");
    }
}

#[test]
fn an_editors_link_expires_the_pages_only_if_it_is_listed_and_succeeds() {
    let (_origin, proxy) = site("preset = 'wordpress'");
    let (trash, done) = ("/wp-admin/post.php?post=1&action=trash", "302 location: /wp-admin/edit.php?trashed=1");
    for (method, target, who, answer, expires) in [
        ("GET", trash, EDITOR, done, true),
        ("GET", "/wp-admin/edit.php?action=edit&bulk_edit=Update", EDITOR, "302 location: /wp-admin/edit.php", true),
        ("HEAD", trash, EDITOR, done, false),
        ("GET", trash, "cookie: _ga=1", done, false),
        ("GET", trash, EDITOR, "403 a: b", false),
        ("GET", trash, EDITOR, "302 location: /wp-login.php?redirect_to=%2Fwp-admin%2Fpost.php", false),
        ("GET", "/wp-admin/post.php?post=1&action=edit", EDITOR, done, false),
        ("GET", "/wp-json/wp/v2/posts?action=trash", EDITOR, "200 content-type: application/json", false),
    ] {
        proxy.get("/page");
        proxy.send(&format!("{method} {target}"), &format!("{who}\nx-answer: {answer}")).answer();
        assert_eq!(proxy.get("/page").is_hit(), !expires, "{method} {target} {who} {answer}");
    }
}

#[test]
fn refetch_pages_keeps_validators_from_the_origin_for_pages_alone() {
    let (origin, proxy) = reverse("[[route]]\nrefetch_pages = true");
    for (path, media, condition) in [("/feed", "application/rss+xml", ""), ("/a.zip", "application/zip", "\"1\"")] {
        let fields = format!("{FRESH}\netag: \"1\"\ncontent-type: {media}");
        fetch(&origin, &proxy, path, &fields, "old");
        proxy.advance(61);
        let client = proxy.send(&format!("GET {path}"), "if-none-match: \"1\"");
        assert_eq!(origin.next().reply(200, &fields, "new").field("if-none-match"), condition);
        assert_eq!((client.answer().status, proxy.get(path).text().as_str()), (304, "new"));
    }
}
