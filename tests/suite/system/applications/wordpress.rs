//! WordPress on MariaDB, with no plugin.

use tempfile::TempDir;

use super::*;

const PASSWORD: &str = "a long password";
/// Only someone who is logged in has it.
const TOOLBAR: &str = "id=\"wpadminbar\"";

fn start_database(folder: &TempDir) -> Daemon {
    let folder = folder.path().display();
    let options = format!("--no-defaults --datadir={folder}/data --skip-networking --innodb-log-file-size=4M");
    run(&mut command(&format!("mkdir -p {folder}/data/blog")));
    let access = format!("--user=root --skip-grant-tables --socket={folder}/socket");
    let database = Daemon::start(&mut command(&format!(
        "mariadbd {options} {access} --debug-no-sync --innodb-flush-method=nosync"
    )));
    database.await_message("ready for connections");
    database
}

fn install(folder: &TempDir) -> Site {
    let root = folder.path().join("www");
    // The links that dangle are to optional packages, and the others are relative.
    let _ = command("cp --recursive --dereference /usr/share/wordpress").arg(&root).output();
    let settings = format!(
        "<?php
        const DB_NAME = 'blog', DB_USER = 'root', DB_PASSWORD = '', DB_HOST = 'localhost:{}/socket';
        const WP_DEFAULT_THEME = 'twentytwentyone', WP_HTTP_BLOCK_EXTERNAL = true, DISABLE_WP_CRON = true;
        $table_prefix = 'wp_';
        require ABSPATH . 'wp-settings.php';",
        folder.path().display()
    );
    write(folder, "www/wp-config.php", settings);
    let site = Site::in_php("wordpress", php().arg("-t").arg(root));
    let blog = [("weblog_title", "Blog"), ("user_name", "editor"), ("admin_email", "editor@site.test")];
    let passwords = [("admin_password", PASSWORD), ("admin_password2", PASSWORD)];
    site.visitor().post("/wp-admin/install.php?step=2", &[&blog[..], &passwords].concat()).has("Success!");
    site
}

fn log_in(visitor: &Visitor, password: &str) -> Page {
    let fields = [("log", "editor"), ("pwd", password), ("redirect_to", "/wp-admin/profile.php")];
    visitor.submit(&visitor.get("/wp-login.php"), "#loginform", &fields)
}

/// As the block editor does. Returns the post's number.
#[track_caller]
fn save(editor: &Visitor, route: &str, post: serde_json::Value) -> String {
    let nonce = format!("X-WP-Nonce: {}", editor.get("/wp-admin/admin-ajax.php?action=rest-nonce").text);
    let saved = editor.ask(route, &["--header", &nonce, "--json", &post.to_string()]);
    assert!(matches!(saved.status, 200 | 201), "{saved}");
    serde_json::from_str::<serde_json::Value>(&saved.text).unwrap()["id"].to_string()
}

#[test]
#[ignore = "second tier: needs root, WordPress, PHP and MariaDB"]
fn wordpress_is_cached_for_visitors_and_shows_each_edit() {
    let folder = TempDir::new().unwrap();
    let (_database, site) = (start_database(&folder), install(&folder));
    let (editor, json) = (site.visitor(), |text: &str| serde_json::from_str(text).unwrap());

    let style = site.shared("/").lacks(TOOLBAR).link("link[href*='style.css']");
    site.shared(&style);
    log_in(&editor, "wrong").has("is incorrect");
    log_in(&editor, PASSWORD).has(TOOLBAR);
    assert!(editor.get(&style).is_hit());
    editor.get("/").has(TOOLBAR);
    assert!(site.visitor().get("/?utm_source=news").lacks(TOOLBAR).is_hit(), "logins expire nothing");

    // With plain permalinks, and then with pretty ones.
    let older = r#"{"title": "Older", "status": "publish", "date": "2020-01-01T00:00:00"}"#;
    let older = save(&editor, "/index.php?rest_route=/wp/v2/posts", json(older));
    site.shared("/").has("Older");
    let (form, structure) = (editor.get("/wp-admin/options-permalink.php"), "/%postname%/");
    let fields = [("selection", structure), ("permalink_structure", structure)];
    editor.submit(&form, "form[name=form]", &fields);
    let pages = ["/", "/feed/", "/hello-world/"];
    for page in pages {
        site.shared(page).has("Hello world!");
    }
    save(&editor, "/wp-json/wp/v2/posts/1", json(r#"{"title": "Edited"}"#));
    for page in pages {
        site.shared(page).has("Edited");
    }

    save(&editor, "/wp-json/wp/v2/posts", json(r#"{"title": "Confidential", "status": "private"}"#));
    for page in ["/", "/feed/"] {
        editor.get(page).has("Confidential");
        site.shared(page).lacks("Confidential");
    }
    let locked = r#"{"title": "Locked", "content": "Treasure", "status": "publish", "password": "sesame"}"#;
    save(&editor, "/wp-json/wp/v2/posts", json(locked));
    let member = site.visitor();
    member.submit(&member.get("/locked/"), ".post-password-form", &[("post_password", "sesame")]);
    member.get("/locked/").has("Treasure");
    site.shared("/locked/").lacks("Treasure");

    // A comment is its author's alone until it is approved, and neither it nor a heartbeat expires anything.
    site.shared("/").has("Locked");
    let (reader, post) = (site.visitor(), site.shared("/hello-world/"));
    let author = [("author", "Reader"), ("email", "reader@site.test"), ("wp-comment-cookies-consent", "yes")];
    reader.submit(&post, "#commentform", &[&author[..], &[("comment", "Well said")]].concat()).has("Well said");
    reader.get("/hello-world/").has("Well said").has("reader@site.test");
    assert_eq!(editor.post("/wp-admin/admin-ajax.php", &[("action", "heartbeat"), ("_nonce", "0")]).status, 200);
    assert!(site.visitor().get("/").is_hit());
    site.shared("/hello-world/").lacks("Well said").lacks("reader@site.test");
    let approve = editor.get("/wp-admin/edit-comments.php?comment_status=moderated").link(".approve a");
    editor.get(&approve);
    site.shared("/hello-world/").has("Well said").lacks("reader@site.test");

    site.shared("/feed/").has("Older");
    editor.get(&editor.get("/wp-admin/edit.php").link(&format!("#post-{older} .trash a"))).has("moved to the Trash");
    for page in ["/", "/feed/"] {
        site.shared(page).lacks("Older");
    }

    editor.get(&editor.get("/").link("#wp-admin-bar-logout a")).has("You are now logged out");
    assert!(editor.get("/").lacks(TOOLBAR).is_hit());
}

#[test]
#[ignore = "second tier: needs root, WordPress, PHP and MariaDB"]
fn a_crawl_of_wordpress_sees_the_same_pages_as_without_the_preset_while_an_editor_works() {
    let folder = TempDir::new().unwrap();
    let (_database, site) = (start_database(&folder), install(&folder));
    let [editor, member] = [site.visitor(), site.visitor()];
    [&editor, &member].into_iter().for_each(|visitor| drop(log_in(visitor, PASSWORD)));
    let special = ["/?s=hello", "/?p=999", "/?author=1", "/?cat=1", "/?page_id=2", "/?feed=rss2", "/?p=1&replytocom=1"];
    let crawl = crawl::Crawl::new(&site, member, "/", &special, &["wp-login", "wp-admin"]);
    crawl.compare_all();

    let category = editor.get(&editor.get("/wp-admin/edit-tags.php?taxonomy=category").link("a[href*='term.php']"));
    editor.submit(&category, "#edittag", &[("name", "Renamed")]);
    site.visitor().get("/").has("Renamed");
    crawl.compare_all();

    let menu = editor.get("/wp-admin/nav-menus.php?action=edit&menu=0");
    let menu = editor.submit(&menu, "#update-nav-menu", &[("menu-name", "Top")]);
    editor.submit(&menu, "#update-nav-menu", &[("menu-name", "Top"), ("auto-add-pages", "1")]);
    editor.get(&editor.get("/wp-admin/edit.php").link("#post-1 .trash a")).has("moved to the Trash");
    crawl.compare_all();
}
