//! Django's admin, logins, flat pages and messages, put together by `django_site.py`.

use tempfile::TempDir;

use super::*;
use crate::system::ROOT;

const PASSWORD: &str = "a long password";

fn log_in(visitor: &Visitor, password: &str) -> Page {
    let form = visitor.get("/admin/login/?next=/admin/");
    visitor.submit(&form, "#login-form", &[("username", "editor"), ("password", password)])
}

#[test]
#[ignore = "second tier: needs Django"]
fn django_is_cached_for_visitors_and_shows_each_edit() {
    let (folder, script) = (TempDir::new().unwrap(), format!("{ROOT}/tests/suite/system/applications/django_site.py"));
    let server = Daemon::start(command("/usr/bin/python3 -B").args([&script, PASSWORD]).current_dir(&folder));
    let origin = server.await_address("listening on ");
    let site = Site::new("django", server, origin);
    let (editor, style) = (site.visitor(), "/static/admin/css/base.css");

    site.shared("/about/").has("Hello, stranger");
    site.shared(style);
    log_in(&editor, "wrong").has("Please enter the correct username");
    log_in(&editor, PASSWORD).has("Site administration");
    editor.get("/about/").has("Hello, editor");
    assert!(editor.get(style).is_hit());
    assert!(site.visitor().get("/about/").has("Hello, stranger").is_hit(), "logins expire nothing");

    let form = editor.get("/admin/flatpages/flatpage/1/change/");
    let fields = [("url", "/about/"), ("sites", "1"), ("content", "Edited"), ("title", "About")];
    editor.submit(&form, "#flatpage_form", &fields[..3]).has("This field is required");
    editor.submit(&form, "#flatpage_form", &fields).has("was changed successfully");
    site.shared("/about/").has("Edited");

    // Each gets a token that suits their own cookie, in every tab, and their own message.
    let readers = [site.visitor(), site.visitor()];
    let forms = readers.each_ref().map(|reader| [reader.get("/comment/"), reader.get("/comment/")]);
    for (reader, form) in
        readers.iter().zip(&forms).flat_map(|(reader, forms)| forms.iter().map(move |form| (reader, form)))
    {
        reader.submit(form, "form", &[("text", "Well said")]).has("Thank you").has("Well said");
        site.shared("/about/").lacks("Thank you");
        assert!(reader.get("/about/").is_hit(), "the CSRF cookie does not defeat the cache");
    }
    editor.submit(&editor.get("/comment/"), "form", &[("text", "Quite so")]);
    site.shared("/about/").has("Quite so");

    editor.get("/admin/logout/").has("Logged out");
    assert!(editor.get("/about/").has("Hello, stranger").is_hit());
}
