//! A site with `acme` while its authority is down. `acme_orders.rs` has one that is up.

use std::fs;

use tempfile::TempDir;

use crate::kit::*;

/// The settings for `site.test`, and the folder in which they keep certificates.
fn unreachable_authority(state: &TempDir) -> (String, String) {
    let address = Origin::mortal().address;
    let settings = format!(
        "acme = 'site.test'\nacme_directory = 'https://{address}/dir'\ntls_listen = '127.0.0.1:0'\nstate_dir = {:?}",
        state.path()
    );
    (settings, format!("acme/{}_{}_dir", address.ip(), address.port()))
}

fn site(more: &str) -> (Origin, Proxy, TempDir) {
    let (origin, state) = (Origin::scripted(|exchange| drop(exchange.reply(200, "", ""))), TempDir::new().unwrap());
    let (settings, folder) = unreachable_authority(&state);
    keep_certificate(&state, &folder, &Authority::new());
    let proxy = Proxy::before(&origin, &format!("{settings}\n{more}"));
    (origin, proxy, state)
}

fn keep_certificate(state: &TempDir, folder: &str, authority: &Authority) {
    let (chain, key) = authority.issue("site.test");
    write(state, &format!("{folder}/site.test.pem"), [key, chain].map(|file| fs::read(file).unwrap()).concat());
}

#[test]
fn a_name_is_redirected_only_if_it_has_a_certificate_of_either_kind() {
    let (origin, state) = (Origin::scripted(|exchange| drop(exchange.reply(200, "", ""))), TempDir::new().unwrap());
    let authority = Authority::new();
    for (name, status) in [("other.test", 200), ("site.test", 301)] {
        let (chain, key) = authority.issue(name);
        let settings = format!("{}\ntls_cert = {chain:?}\ntls_key = {key:?}", unreachable_authority(&state).0);
        assert_eq!(Proxy::before(&origin, &settings).get("/").status, status);
    }
}

#[test]
fn plain_http_for_its_names_is_redirected_but_not_challenges_or_allowed_purges() {
    let (_origin, proxy, _state) = site("");
    let own_port = format!("301 https://site.test:{}/", proxy.server.tls_addresses()[0].port());
    for (request, fields, expected) in [
        ("GET /a?b", "", "301 https://site.test/a?b"),
        ("POST //other.test/", "host: SITE.test.", "308 https://site.test//other.test/"),
        ("GET /", "host: site.test:8080", &own_port),
        ("GET /", "x-forwarded-proto: https", "301 https://site.test/"),
        ("GET /", "host: other.test", "200 "),
        ("GET /.well-known/acme-challenge/not-ours", "", "200 "),
        ("GET https://site.test/warm", "", "200 "),
        ("PURGE /", "", "200 "),
    ] {
        let answer = proxy.send(request, fields).answer();
        assert_eq!(format!("{} {}", answer.status, answer.field("location")), expected, "{request} {fields}");
    }
}

#[test]
fn settings_decide_who_is_not_redirected() {
    let (_origin, proxy, _state) = site("trusted_proxies = 'loopback'\npurge_clients = '192.0.2.1'");
    assert_eq!(proxy.get_with("/", "x-forwarded-proto: https").status, 200);
    assert_eq!(proxy.get_with("/", "x-forwarded-proto: http").status, 301);
    assert_eq!(proxy.send("PURGE /", "").answer().status, 308);
    let (_origin, proxy, _state) = site("acme_redirect = false");
    assert_eq!(proxy.get("/").status, 200);
}

#[test]
fn a_kept_certificate_serves_on_while_its_renewal_fails() {
    let (authority, state) = (Authority::new(), TempDir::new().unwrap());
    let (settings, folder) = unreachable_authority(&state);
    keep_certificate(&state, &folder, &authority);
    let origin = Origin::scripted(|exchange| drop(exchange.reply(200, "", "hello")));
    let proxy = Proxy::before(&origin, &settings);
    let expiry = proxy.metric("acme_expiry_timestamp_seconds") as u64;
    proxy.advance(expiry - START.as_secs() - 86_400);
    proxy.await_metric("acme_failures_total", 1);
    let account = fs::read(state.path().join(&folder).join("account.key")).unwrap();
    proxy.advance(60);
    proxy.await_metric("acme_failures_total", 2);
    assert_eq!((proxy.metric("acme_failing"), proxy.metric("acme_expiry_timestamp_seconds")), (1.0, expiry as f64));
    assert_eq!(fs::read(state.path().join(&folder).join("account.key")).unwrap(), account);
    let to = format!("::{}", proxy.server.tls_addresses()[0]);
    assert_eq!(curl(&["--cacert", &authority.ca(), "--connect-to", &to, "https://site.test/"]), "hello");
}

#[test]
fn damaged_files_are_reported_and_the_account_key_is_left_as_it_is() {
    let state = TempDir::new().unwrap();
    let (settings, folder) = unreachable_authority(&state);
    write(&state, "t.toml", format!("origin = '{}'\n{settings}", Origin::mortal().url("")));
    for name in ["account.key", "site.test.pem"] {
        write(&state, &format!("{folder}/{name}"), "damaged");
    }
    let proxy = Process::serve(&["--config", state.path().join("t.toml").to_str().unwrap()]);
    proxy.await_message("the certificate kept for site.test is of no use");
    let said = proxy.await_message("cannot get a certificate for site.test: ");
    assert!(said.contains("account.key") && said.ends_with("HTTPS fails for it; trying again in 1m"), "{said}");
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    proxy.await_message("trying again in 4m");
    assert_eq!(proxy.metric("acme_expiry_timestamp_seconds"), 0.0);
    let account = state.path().join(folder).join("account.key");
    assert_eq!(fs::read(&account).unwrap(), b"damaged");

    fs::remove_file(account).unwrap();
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    proxy.await_message("connection refused by the authority");
}
