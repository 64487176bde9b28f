//! Caching HTTPS in forward mode, and helping clients to find the proxy.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use tempfile::TempDir;

use crate::kit::*;

/// An HTTPS site for `localhost` and for `127.0.0.1`, and a proxy that intercepts the first.
pub struct Interception {
    pub proxy: Process,
    pub url: String,
    pub folder: TempDir,
    pub authority: Authority,
    _front: Proxy,
}

impl Interception {
    pub fn of(origin: &Origin) -> Self {
        let (authority, folder) = (Authority::new(), TempDir::new().unwrap());
        let listener = authority.listener(&["127.0.0.1", "localhost"]);
        let front = Proxy::before(origin, &format!("{listener}\n[[route]]\nbypass = true"));
        front.clock.advance(SystemTime::now().duration_since(UNIX_EPOCH + START).unwrap());
        let url = format!("https://localhost:{}", front.server.tls_addresses()[0].port());
        let ca_dir = folder.path().to_str().unwrap();
        let proxy = Process::serve(&["--intercept", "localhost", "--ca-dir", ca_dir, "--origin-ca", &authority.ca()]);
        Self { proxy, url, folder, authority, _front: front }
    }

    pub fn ca(&self) -> String {
        self.folder.path().join("ca.pem").display().to_string()
    }

    fn curl(&self, ca: &str, arguments: &[&str]) -> String {
        let report = " %{http_code}";
        curl(&[&["--proxy", &self.proxy.url(""), "--cacert", ca, "--write-out", report], arguments].concat())
    }
}

fn site() -> Origin {
    Origin::scripted(|exchange| drop(exchange.reply(200, FRESH, "secure")))
}

#[test]
fn curl_gets_hits_for_a_listed_host_and_a_tunnel_to_any_other() {
    let origin = site();
    let site = Interception::of(&origin);
    (0..3).for_each(|_| assert_eq!(site.curl(&site.ca(), &[&site.url]), "secure 200"));
    assert_eq!(origin.requests(), 1);
    let unlisted = site.url.replace("localhost", "127.0.0.1");
    (0..2).for_each(|_| assert_eq!(site.curl(&site.authority.ca(), &[&unlisted]), "secure 200"));
    assert_eq!(origin.requests(), 3);
    assert_eq!(site.folder.path().join("ca.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_request_in_a_tunnel_cannot_name_another_host() {
    let origin = site();
    let site = Interception::of(&origin);
    assert!(site.curl(&site.ca(), &["--header", "host: bank.test", &site.url]).ends_with(" 421"));
    assert_eq!(origin.requests(), 0);
}

#[test]
fn an_origin_that_cannot_be_verified_is_not_vouched_for() {
    let origin = site();
    let site = Interception::of(&origin);
    let wary = Process::serve(&["--intercept", "localhost", "--ca-dir", site.folder.path().to_str().unwrap()]);
    let page = curl(&["--proxy", &wary.url(""), "--cacert", &site.ca(), &site.url]);
    assert!(page.starts_with("502") && page.contains("certificate") && origin.requests() == 0, "{page}");
}

#[test]
fn a_client_that_does_not_trust_the_ca_is_logged() {
    let site = Interception::of(&site());
    let arguments =
        ["-q", "--noproxy", "", "--proxy", &site.proxy.url(""), "--cacert", &site.authority.ca(), &site.url];
    assert!(!Command::new("curl").args(arguments).output().unwrap().status.success());
    site.proxy.await_message("does not trust the CA");
}

#[test]
fn setup_and_the_pac_file_name_the_proxy() {
    let folder = TempDir::new().unwrap();
    let advice =
        run(tenure(&["setup", "--listen", "127.0.0.1:8888", "--intercept", "a.test", "--ca-dir"]).arg(folder.path()));
    assert!(advice.contains("git config --global http.proxy http://127.0.0.1:8888"));
    assert!(advice.contains(&format!("NODE_EXTRA_CA_CERTS='{}/ca.pem'", folder.path().display())));
    let proxy = Proxy::start("");
    assert!(curl(&[&proxy.url("/proxy.pac")]).contains(&format!("PROXY {}", proxy.address)));
}

#[test]
fn an_unencoded_target_passes_inside_an_intercepted_tunnel() {
    let origin = Origin::scripted(|exchange| {
        let target = exchange.target().to_owned();
        exchange.reply(200, "", target);
    });
    let site = Interception::of(&origin);
    assert_eq!(site.curl(&site.ca(), &["--http1.1", "--request-target", "/?n>\"5\"", &site.url]), "/?n%3E%225%22 200");
}
