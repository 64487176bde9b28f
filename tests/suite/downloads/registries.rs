//! Images: what is public, what a warm mirror asks, and one copy of a layer for all repositories.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use aws_lc_rs::digest::{SHA256, digest};
use tempfile::TempDir;

use super::host::*;
use crate::kit::*;

const MIRROR: &str = "preset = 'registry'";
const GUEST: &str = "authorization: Bearer guest";
const TAG: &str = "/v2/app/manifests/1";
const LIST: &str = "application/vnd.oci.image.index.v1+json";
const SINGLE: &str = "application/vnd.oci.image.manifest.v1+json";

fn digest_of(body: &str) -> String {
    digest(&SHA256, body.as_bytes()).as_ref().iter().fold("sha256:".into(), |hex, byte| format!("{hex}{byte:02x}"))
}

fn layer_in(repository: &str) -> String {
    LAYER.replace("app", repository)
}

/// Gives anyone a token, which opens all but its private repositories. Alice's opens those too.
struct Registry {
    origin: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    content: HashMap<String, String>,
    private: Vec<&'static str>,
    /// How it refuses a guest's token, if not by 401.
    refusal: Option<u16>,
    outage: Option<u16>,
    realm: String,
    /// Each request, and the status of its answer.
    seen: Vec<(Head, u16)>,
}

impl Registry {
    /// `app` is public and `secret` is not.
    fn start() -> Self {
        let state = Arc::new(Mutex::new(State { private: vec!["secret"], ..State::default() }));
        let shared = state.clone();
        let origin = Origin::scripted(move |exchange| {
            let mut state = shared.lock().unwrap();
            let (status, fields, body) = state.answer(&exchange.head);
            state.seen.push((exchange.reply(status, &fields, body), status));
        });
        let registry = Self { origin, state };
        registry.state().realm = registry.origin.url("/token");
        registry.push(TAG, "{}");
        registry.push(LAYER, "abc");
        registry
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn push(&self, path: &str, body: &str) {
        self.state().content.insert(path.into(), body.into());
    }

    fn downloads(&self) -> usize {
        let is_one =
            |(head, status): &&(Head, u16)| head.word(0) == "GET" && head.word(1).starts_with("/v2/") && *status == 200;
        self.state().seen.iter().filter(is_one).count()
    }

    /// Returns the status, once Tenure's own request for `path` has been answered.
    fn await_guest(&self, path: &str) -> u16 {
        eventually("a guest's request", || {
            let is_it = |(head, _): &(Head, u16)| head.word(1) == path && head.field("authorization") == "Bearer own";
            let seen = &mut self.state().seen;
            Some(seen.remove(seen.iter().position(is_it)?).1)
        })
    }
}

impl State {
    fn answer(&self, request: &Head) -> (u16, String, String) {
        let (target, login) = (request.word(1), request.field("authorization"));
        let is_private = self.private.iter().any(|name| target.starts_with(&format!("/v2/{name}/")));
        let challenge = format!("www-authenticate: Bearer realm=\"{}\",service=\"hub\"", self.realm);
        match self.content.get(target) {
            _ if let Some(status) = self.outage => (status, String::new(), "away".into()),
            _ if target.starts_with("/token") => (200, String::new(), r#"{"token": "own"}"#.into()),
            _ if login.is_empty() => (401, challenge, "who?".into()),
            _ if is_private && !ALICE.ends_with(&login) => (self.refusal.unwrap_or(401), challenge, "no".into()),
            _ if login.ends_with("pusher") && request.word(0) == "GET" => (403, String::new(), "no".into()),
            None => (404, String::new(), "unknown".into()),
            Some(body) => {
                let kind = if target.contains("/blobs/") { "application/octet-stream" } else { SINGLE };
                let fields =
                    format!("content-type: {kind}\ndocker-content-digest: {}\nx-for: {login}", digest_of(body));
                match request.field("range").as_str() {
                    "bytes=0-0" => {
                        (206, format!("{fields}\ncontent-range: bytes 0-0/{}", body.len()), body[..1].into())
                    }
                    _ => (200, fields, body.clone()),
                }
            }
        }
    }
}

fn await_status(proxy: &Proxy, target: &str, status: u16) {
    eventually(&format!("{status} for {target}"), || (proxy.get(target).status == status).then_some(()));
}

/// Has a guest pull `paths`, and returns in an outage in which they stand in.
fn pull_and_fail(registry: &Registry, proxy: &Proxy, paths: &[&str]) {
    for path in paths {
        assert_eq!((proxy.get_with(path, GUEST).status, registry.await_guest(path)), (200, 200));
    }
    registry.state().outage = Some(503);
    paths.iter().chain(&["/v2/"]).for_each(|path| await_status(proxy, path, 200));
}

#[test]
fn a_public_image_is_there_in_an_outage_with_any_token_or_none_and_after_a_restart() {
    let (registry, folder) = (Registry::start(), TempDir::new().unwrap());
    let proxy = with_disk(&registry.origin, &folder, MIRROR);
    pull_and_fail(&registry, &proxy, &[TAG, LAYER]);
    proxy.stop();

    let proxy = with_disk(&registry.origin, &folder, MIRROR);
    registry.state().outage = Some(429);
    for login in ["", GUEST, "authorization: Bearer expired"] {
        assert_eq!(["/v2/", TAG, LAYER].map(|path| proxy.get_with(path, login).text()), ["{}", "{}", "abc"]);
        let head = proxy.send(&format!("HEAD {TAG}"), login).answer();
        assert_eq!(["docker-content-digest", "x-for"].map(|name| head.field(name)), [digest_of("{}"), String::new()]);
    }
}

#[test]
fn a_tag_that_was_resolved_by_head_leads_to_the_manifest_that_was_fetched_by_digest() {
    let (registry, by_digest) = (Registry::start(), format!("/v2/app/manifests/{}", digest_of("{}")));
    let proxy = Proxy::before(&registry.origin, MIRROR);
    registry.push(&by_digest, "{}");
    proxy.send(&format!("HEAD {TAG}"), GUEST).answer();
    registry.await_guest(TAG);
    pull_and_fail(&registry, &proxy, &[&by_digest]);
    assert_eq!((proxy.get(TAG).text(), registry.downloads()), ("{}".into(), 1));
}

#[test]
fn a_private_image_never_stands_in_nor_does_its_layer_under_a_public_name() {
    let (registry, tag) = (Registry::start(), "/v2/secret/manifests/1");
    let proxy = Proxy::before(&registry.origin, MIRROR);
    registry.state().content.remove(LAYER);
    for path in [tag, &layer_in("secret")] {
        registry.push(path, "abc");
        assert_eq!(proxy.get_with(path, ALICE).text(), "abc");
    }
    assert_eq!(registry.await_guest(tag), 401);
    assert_eq!([LAYER, &layer_in("secret")].map(|path| proxy.get_with(path, GUEST).status), [404, 401]);

    pull_and_fail(&registry, &proxy, &[TAG]);
    for (path, login) in
        [tag, LAYER, &layer_in("secret")].into_iter().flat_map(|it| ["", GUEST, ALICE].map(|who| (it, who)))
    {
        assert_eq!(proxy.get_with(path, login).status, 503, "{path} {login}");
    }
}

#[test]
fn a_repository_that_has_turned_private_stops_standing_in_whoever_finds_that_out() {
    for (refusal, login) in [(401, GUEST), (401, ALICE), (403, GUEST), (404, ALICE)] {
        let (registry, folder) = (Registry::start(), TempDir::new().unwrap());
        let proxy = with_disk(&registry.origin, &folder, MIRROR);
        pull_and_fail(&registry, &proxy, &[TAG, LAYER]);
        {
            let mut state = registry.state();
            (state.outage, state.private, state.refusal) = (None, vec!["app"], Some(refusal));
        }
        proxy.get_with(TAG, login);
        assert_eq!(registry.await_guest(TAG), refusal);
        if refusal == 401 {
            registry.await_guest(TAG);
        }
        registry.state().outage = Some(503);
        [TAG, LAYER].iter().for_each(|path| await_status(&proxy, path, 503));
    }
}

#[test]
fn the_token_service_is_told_no_secret_and_is_not_asked_if_it_is_a_denied_destination() {
    let settings = format!(
        "{MIRROR}\ndeny_destinations = 'localhost'\n[[route]]\nset_request_headers = {{ X-Mirror = 's3cret' }}"
    );
    let (registry, tokens) = (Registry::start(), Origin::new());
    let proxy = Proxy::before(&registry.origin, &settings);
    let pull = |realm: String| {
        registry.state().realm = realm;
        proxy.get_with(TAG, "authorization: Bearer s3cret\ncookie: s3cret\nx-team: s3cret");
    };
    pull(format!("http://localhost:{}/denied", tokens.address.port()));
    eventually("the challenge", || registry.state().seen.iter().any(|(_, status)| *status == 401).then_some(()));
    pull(tokens.url("/token"));
    let asked = tokens.next().reply(200, "", r#"{"access_token": "own"}"#);
    assert_eq!(asked.word(1), "/token?service=hub&scope=repository%3Aapp%3Apull");
    assert!(!format!("{asked:?}").contains("s3cret"));
    assert_eq!(registry.await_guest(TAG), 200);
}

#[test]
fn a_stored_manifest_is_checked_by_head_and_fetched_again_only_when_its_tag_has_moved() {
    let registry = Registry::start();
    let proxy = Proxy::before(&registry.origin, MIRROR);
    for (body, downloads) in [("{}", 1), ("{}", 1), ("[]", 2), ("[]", 2)] {
        registry.push(TAG, body);
        assert_eq!((proxy.get_with(TAG, ALICE).text(), registry.downloads()), (body.into(), downloads));
    }
    registry.state().private.push("app");
    assert_eq!(proxy.get_with(TAG, GUEST).text(), "no");
}

#[test]
fn a_layer_crosses_once_for_all_repositories_and_each_client_gets_its_own_head() {
    let (registry, folder) = (Registry::start(), TempDir::new().unwrap());
    let proxy = with_disk(&registry.origin, &folder, MIRROR);
    registry.push(&layer_in("secret"), "abc");
    proxy.get_with(&layer_in("secret"), ALICE);
    let answer = proxy.get_with(LAYER, &format!("{GUEST}\nrange: bytes=1-"));
    assert_eq!((answer.status, answer.text(), answer.field("x-for")), (206, "bc".into(), "Bearer guest".into()));
    assert_eq!(proxy.get_with(LAYER, "authorization: Bearer pusher").status, 403);
    pull_and_fail(&registry, &proxy, &[LAYER]);
    assert_eq!((proxy.get(&layer_in("secret")).status, registry.downloads()), (503, 1));
}

#[test]
fn a_body_without_its_digest_is_lent_to_no_other_repository() {
    let registry = Registry::start();
    let proxy = Proxy::before(&registry.origin, MIRROR);
    registry.push(&layer_in("forger"), "abd");
    assert_eq!([&layer_in("forger"), LAYER].map(|path| proxy.get_with(path, GUEST).text()), ["abd", "abc"]);
}

#[test]
fn a_registry_that_claims_a_layer_does_not_get_anothers_copy_of_it() {
    let (registry, proxy) = (Registry::start(), Proxy::start(PACKAGES));
    let claimant = Origin::scripted(|exchange| drop(exchange.reply(200, "", "???")));
    proxy.get_with(&registry.origin.url(LAYER), ALICE);
    assert_eq!(proxy.get_with(&claimant.url(LAYER), BOB).text(), "???");
}

#[test]
fn a_push_is_told_by_the_registry_itself_what_it_still_has() {
    let (origin, proxy) = reverse(PACKAGES);
    for (path, statuses) in
        [(LAYER.to_owned(), &[503, 404][..]), (LAYER.replace("blobs", "manifests") + "?ns=a", &[404])]
    {
        fetch(&origin, &proxy, &path, "etag: \"1\"", "abc");
        for &status in statuses {
            let client = proxy.send(&format!("HEAD {path}"), "");
            origin.next().reply(status, "", "");
            assert_eq!(client.answer().status, status);
        }
    }
}

#[test]
fn a_layer_whose_storage_has_a_new_path_each_time_crosses_once() {
    let (origin, proxy) = (Origin::new(), Proxy::start(PACKAGES));
    let client = proxy.send(&format!("GET {}", origin.url(LAYER)), "");
    origin.next().reply(302, "location: /downloads/once", "");
    origin.next().reply(200, "", "abc");
    assert!(client.answer().text() == "abc" && proxy.holds(&origin.url(LAYER)));
}

#[test]
fn a_client_gets_the_kind_of_document_that_it_accepts_from_a_host_that_sends_no_vary() {
    let origin = Origin::scripted(|exchange| {
        let kind = if exchange.field("accept").contains(LIST) { LIST } else { SINGLE };
        let (status, body) = if exchange.field("if-none-match").is_empty() { (200, kind) } else { (304, "") };
        exchange.reply(status, &format!("etag: \"1\"\ncontent-type: {kind}"), body);
    });
    let (proxy, both) = (Proxy::before(&origin, PACKAGES), format!("{LIST}, {SINGLE}"));
    for path in [TAG, "/left-pad"] {
        for (accepted, kind) in [(SINGLE, SINGLE), (&both, LIST)].repeat(2) {
            assert_eq!(proxy.get_with(path, &format!("accept: {accepted}")).text(), kind, "{path}");
        }
    }
}

#[test]
fn a_public_image_does_not_stand_in_for_a_client_that_insists_on_another_version() {
    let registry = Registry::start();
    let proxy = Proxy::before(&registry.origin, MIRROR);
    pull_and_fail(&registry, &proxy, &[TAG]);
    let status = |tag: &str| proxy.get_with(TAG, &format!("{GUEST}\nif-match: {tag}")).status;
    assert_eq!([status(&proxy.get(TAG).field("etag")), status("\"older\"")], [200, 503]);
}

#[test]
fn a_url_that_has_given_a_guest_nothing_is_left_alone_for_a_while() {
    let (origin, proxy) = reverse(MIRROR);
    let pull = |path: &str| {
        let client = proxy.send(&format!("HEAD {path}"), ALICE);
        assert_eq!(origin.next().reply(200, "", "").field("authorization"), "Bearer good-alice");
        client.answer();
    };
    let by_digest = LAYER.replace("blobs", "manifests");
    pull(&by_digest);
    origin.next().reply(301, &format!("location: {by_digest}"), "");
    pull(&by_digest);
    // The checks of a repository take turns, so another for that URL would come first.
    pull(TAG);
    assert_eq!(origin.next().target(), TAG);
}
