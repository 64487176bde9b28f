//! Under the preset for packages: what may change is current while the origin answers, and builds go on if it does not.

use tempfile::TempDir;

use super::host::*;
use crate::kit::*;

const RELOAD: &str = "cache-control: no-cache";

#[test]
fn a_package_that_is_published_again_is_current_at_once() {
    let host = Host::of(1000);
    let proxy = Proxy::before(&host, PACKAGES);
    host.state().fields = "cache-control: max-age=9999, stale-while-revalidate=9999".into();
    for (version, target) in (1..).zip(["/pool/a.deb", "/dists/s/InRelease", "/nightly.tgz", "/se/rd/serde"]) {
        host.read_all(&proxy, target, "");
        assert_eq!(host.read_all(&proxy, target, ""), "fwd=stale; fwd-status=304; stored");
        host.state().publish(version, &pattern(1000));
        host.read_all(&proxy, target, "");
    }
}

#[test]
fn what_was_public_stands_in_for_an_origin_that_is_gone_whatever_either_side_has_said() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, PACKAGES);
    let answers = [
        ("/index", 200, "cache-control: max-age=0, proxy-revalidate, s-maxage=9\netag: \"1\""),
        ("/bare", 200, "cache-control: no-cache"),
        ("/latest", 302, "location: /v1"),
        ("/missing", 404, ""),
    ];
    for (target, status, fields) in answers.into_iter().chain([("/secret", 200, "cache-control: no-store")]) {
        let client = proxy.send(&format!("GET {target}"), "");
        origin.next().reply(status, fields, "body");
        client.answer();
    }
    let login = "authorization: Basic good";
    fetch_as(login, &origin, &proxy, "/own", "cache-control: public, max-age=9", "own");
    proxy.advance(90 * 86_400);

    let client = proxy.send("GET /index", RELOAD);
    origin.next().reply(503, "", "");
    assert_eq!(client.answer().text(), "body");
    drop(origin);
    for (target, status, _) in answers {
        let answer = proxy.get_with(target, RELOAD);
        assert!(answer.status == status && answer.cache().ends_with("detail=offline"), "{}", answer.summary());
    }
    assert_eq!([proxy.get("/secret").status, proxy.get("/own").status, proxy.get_with("/own", login).status], [502; 3]);
}

#[test]
fn a_silent_origin_is_waited_for_once_and_believed_again_when_it_answers() {
    let (origin, proxy) = reverse(&format!(
        "{PACKAGES}\n[[route]]\npath = '/first'\noffline_after = '50ms'\n[[route]]\noffline_after = '1h'"
    ));
    ["/first", "/second"].iter().for_each(|target| drop(fetch(&origin, &proxy, target, "etag: \"1\"", "old")));
    let mut hung = Vec::new();
    for target in ["/first", "/second"] {
        assert_eq!(proxy.get_with(target, RELOAD).summary(), "200 old [fwd=stale; ttl=0; detail=offline]");
        hung.push(origin.next());
    }
    hung.pop().unwrap().reply(304, "", "");
    proxy.await_metric("origin_duration_seconds_count", 3);
    assert_eq!(fetch(&origin, &proxy, "/second", "etag: \"2\"", "new").text(), "new");
}

#[test]
fn a_package_that_was_pinned_under_other_rules_is_checked_and_then_kept_for_outages() {
    let (folder, host) = (TempDir::new().unwrap(), Host::of(1000));
    let proxy = with_disk(&host, &folder, "[[route]]\npath = '*.deb'\nforce_ttl = '90days'");
    host.state().fields = RELOAD.into();
    ["/a.deb", "/index"].iter().for_each(|target| drop(host.read_all(&proxy, target, "")));
    proxy.stop();

    let proxy = with_disk(&host, &folder, PACKAGES);
    assert_eq!(host.read_all(&proxy, "/index", ""), "fwd=stale; fwd-status=304; stored");
    host.state().publish(1, &pattern(1000));
    host.read_all(&proxy, "/a.deb", "");
    proxy.stop();

    let proxy = with_disk(&host, &folder, PACKAGES);
    drop(host);
    assert!(proxy.get("/index").cache().ends_with("detail=offline"));
}

#[test]
fn what_has_gone_behind_a_login_no_longer_stands_in() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, PACKAGES);
    for status in [401, 403] {
        fetch(&origin, &proxy, &format!("/{status}.whl"), "etag: \"1\"", "withdrawn");
        let client = proxy.send(&format!("GET /{status}.whl"), "");
        origin.next().reply(status, "", "");
        assert_eq!(client.answer().status, status);
    }
    drop(origin);
    assert_eq!(["/401.whl", "/403.whl"].map(|target| proxy.get(target).status), [502; 2]);
}

#[test]
fn an_index_with_no_validator_stands_in_for_a_silent_origin_but_not_for_a_long_poll() {
    let (origin, proxy) = reverse(&format!("{PACKAGES}\n[[route]]\noffline_after = '500ms'"));
    ["/first", "/second"].iter().for_each(|target| drop(fetch(&origin, &proxy, target, "", "old")));
    let (client, poll) = (proxy.send("GET /first", ""), origin.next());
    let question = origin.next().reply(400, "", "");
    assert_eq!([question.word(0), question.word(1)], ["OPTIONS", "*"]);
    poll.reply(200, "", "news");
    assert_eq!(client.answer().text(), "news");

    let before = origin.requests();
    assert_eq!(["/first", "/second"].map(|target| proxy.get(target).text()), ["news", "old"]);
    let hung = [(); 3].map(|()| origin.next());
    assert_eq!(hung.each_ref().map(|exchange| exchange.target()), ["/first", "*", "/second"]);
    assert_eq!(origin.requests() - before, 3);
}

#[test]
fn a_tag_that_was_only_ever_asked_for_with_head_is_there_offline() {
    let (origin, tag) = (Origin::mortal(), "/v2/app/manifests/latest");
    let proxy = Proxy::before(&origin, "preset = 'registry'");
    let (client, fields) = (proxy.send(&format!("HEAD {tag}"), ""), "etag: \"1\"\ndocker-content-digest: sha256:1");
    origin.next().begin(200, &format!("{fields}\ncontent-length: 2"));
    client.answer();
    assert_eq!(origin.next().reply(200, fields, "{}").word(0), "GET");
    proxy.await_metric("store_objects{tier=\"memory\"}", 1);
    drop(origin);
    assert_eq!(proxy.send(&format!("HEAD {tag}"), "").answer().field("docker-content-digest"), "sha256:1");
}

#[test]
fn mavens_files_cross_once_though_it_always_says_no_store() {
    let (host, fields) = (Host::of(1000), "cache-control: no-cache, no-store\npragma: no-cache");
    let proxy = Proxy::before(&host, PACKAGES);
    for target in ["/a/maven-metadata.xml", "/a/1/a-1.pom", "/a/1/a-1.jar", "/a/1/a-1.jar.sha1", "/a.sha256", "/a.asc"]
    {
        host.read_all(&proxy, target, fields);
        assert_eq!(host.read_all(&proxy, target, fields), "fwd=stale; fwd-status=304; stored", "{target}");
    }
    assert_eq!(host.read_all(&proxy, "/other", fields), "fwd=request; detail=request-no-store");
}

/// A forward proxy, a site whose `/tool` has led to a signed file, and the host of that file.
fn after_a_download(login: &str) -> (Proxy, Origin, Origin) {
    let (proxy, site, storage) = (Proxy::start(PACKAGES), Origin::mortal(), Origin::mortal());
    let signed = redirect(&proxy, &site, "/tool", login, &storage.url("/file"));
    fetch(&storage, &proxy, &signed, "etag: \"1\"", "tool");
    (proxy, site, storage)
}

/// Returns a new signed URL for `file`, which holds for five minutes.
fn redirect(proxy: &Proxy, site: &Origin, path: &str, login: &str, file: &str) -> String {
    let client = proxy.send(&format!("GET {}", site.url(path)), login);
    let signed = format!("{file}?Expires={}&Signature={}", START.as_secs() + 300, site.requests());
    let signed = signed + &fastrand::u64(..).to_string();
    site.next().reply(302, &format!("{RELOAD}\nlocation: {signed}"), "");
    client.answer().field("location")
}

#[test]
fn a_public_release_file_is_there_offline_before_and_after_its_signature_ends() {
    let (proxy, site, storage) = after_a_download("");
    let (tool, file) = (site.url("/tool"), storage.url("/file"));
    drop(storage);
    assert_eq!(proxy.get(&redirect(&proxy, &site, "/tool", "", &file)).text(), "tool");
    drop(site);
    assert_eq!(proxy.get(&proxy.get(&tool).field("location")).text(), "tool");
    proxy.advance(3600);
    assert_eq!(proxy.get(&tool).summary(), "200 tool [fwd=stale; ttl=-3600; detail=offline]");
    assert_eq!(proxy.get(&format!("{file}?Signature=made-up")).status, 502);
}

#[test]
fn a_signed_file_that_needed_a_login_is_not_there_offline_even_for_a_site_that_points_to_it() {
    let login = "authorization: Bearer good";
    let (proxy, site, storage) = after_a_download(login);
    let (other, file) = (Origin::mortal(), storage.url("/file"));
    let guess = redirect(&proxy, &other, "/guess", "", &file);
    let client = proxy.send(&format!("GET {guess}"), "");
    (0..2).for_each(|_| drop(storage.next().reply(403, "", "")));
    assert_eq!(client.answer().status, 403);

    drop(storage);
    assert_eq!(proxy.get(&guess).status, 502);
    assert_eq!(proxy.get(&redirect(&proxy, &site, "/tool", login, &file)).status, 502);
    let urls = [site.url("/tool"), other.url("/guess")];
    drop((site, other));
    proxy.advance(3600);
    assert_eq!(urls.map(|url| proxy.get(&url).status), [502; 2]);
}

#[test]
fn a_page_in_a_layers_place_is_no_evidence_that_the_layer_is_public() {
    for fields in ["", OLD, "etag: W/\"1\"", "etag: \"1\"\ncache-control: private"] {
        let (proxy, site, storage) = (Proxy::start(PACKAGES), Origin::new(), Origin::mortal());
        let guess = redirect(&proxy, &site, "/guess", "", &storage.url(BLOB));
        fetch(&storage, &proxy, &guess, fields, "who");
        fetch_as(ALICE, &storage, &proxy, &storage.url(BLOB), fields, "abc");
        drop(storage);
        assert_eq!(proxy.get(&guess).status, 502, "{fields}");
    }
}

#[test]
fn a_file_does_not_stand_in_under_the_name_that_another_client_was_given() {
    let (proxy, site, storage) = after_a_download("");
    let file = storage.url("/file");
    fetch(&storage, &proxy, &format!("{file}?sig=alice"), "etag: \"1\"\ncontent-disposition: alice", "tool");
    drop(storage);
    assert_eq!(proxy.get(&redirect(&proxy, &site, "/tool", "", &file)).status, 502);
}

#[test]
fn an_index_with_no_validator_is_not_believed_for_its_lifetime() {
    let (origin, proxy) = reverse(PACKAGES);
    for body in ["old", "new"] {
        assert_eq!(fetch(&origin, &proxy, "/dists/s/InRelease", FRESH, body).text(), body);
    }
}

#[test]
fn a_redirect_that_was_only_ever_asked_for_with_head_is_there_offline() {
    let (origin, request) = (Origin::mortal(), "HEAD /m/resolve/main/a.bin");
    let proxy = Proxy::before(&origin, PACKAGES);
    let client = proxy.send(request, "");
    origin.next().reply(302, "location: /v1", "moved");
    assert_eq!(client.answer().field("content-length"), "5");
    drop(origin);
    assert_eq!(proxy.send(request, "").answer().field("location"), "/v1");
}

#[test]
fn a_file_that_came_with_a_cookie_stands_in_without_it() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, PACKAGES);
    let cases = [("/a.whl", "application/zip", 200), ("/b.whl", "text/html", 502), ("/api", "application/zip", 502)];
    for (target, media, _) in cases {
        fetch(&origin, &proxy, target, &format!("etag: \"1\"\nset-cookie: bot=1\ncontent-type: {media}"), "zip");
    }
    drop(origin);
    for (target, _, status) in cases {
        let answer = proxy.get(target);
        assert_eq!((answer.status, answer.field("set-cookie")), (status, String::new()), "{target}");
    }
}

#[test]
fn answers_for_a_silent_origin_share_their_fetch_in_the_background() {
    let (origin, proxy) = reverse(&format!("{PACKAGES}\n[[route]]\noffline_after = '50ms'"));
    fetch(&origin, &proxy, "/a.whl", "etag: \"1\"", "wheel");
    let _hung = [(); 2].map(|()| (proxy.get("/a.whl").text(), origin.next()));
    assert!((0..50).all(|_| proxy.get("/a.whl").text() == "wheel"));
    assert_eq!(proxy.metric("origin_requests_total"), 3.0);
}

#[test]
fn a_members_fetch_of_the_same_version_does_not_displace_the_copy_that_stands_in() {
    let origin = Origin::mortal();
    let proxy = Proxy::before(&origin, "[[route]]\noffline_after = '5s'");
    let (member, fields) = ("authorization: Basic good", "cache-control: public, max-age=9\netag: \"1\"");
    fetch(&origin, &proxy, "/a", fields, "same");
    proxy.advance(60);
    let again = proxy.send("GET /a", member);
    origin.next().reply(200, fields, "same");
    again.answer();
    proxy.advance(60);
    drop(origin);
    assert_eq!(proxy.get("/a").text(), "same");
}
