//! Certificates from pebble, which checks each challenge for real. Its DNS server puts every name on loopback.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::command;
use crate::kit::*;

struct Pebble {
    /// Its directory, its management port, its DNS server and that one's management port.
    addresses: [SocketAddr; 4],
    authority: Authority,
    folder: TempDir,
    children: Vec<Child>,
}

impl Pebble {
    /// Not started yet. It cannot report a port, so they are chosen on an address that no other test uses.
    fn at(host: &str) -> Self {
        let taken = [(); 4].map(|()| TcpListener::bind((host, 0)).unwrap());
        let addresses = taken.each_ref().map(|listener| listener.local_addr().unwrap());
        Self { addresses, authority: Authority::new(), folder: TempDir::new().unwrap(), children: Vec::new() }
    }

    fn settings(&self, names: &str) -> String {
        format!(
            "acme = '{names}'\nacme_directory = 'https://{}/dir'\nacme_ca = '{}'\nacme_contact = 'me@site.test'\n\
             tls_listen = '127.0.0.1:0'\nstate_dir = {:?}",
            self.addresses[0],
            self.authority.ca(),
            self.folder.path().join("state")
        )
    }

    /// It looks for the answers to its challenges at `http_port`.
    fn start(&mut self, http_port: u16) {
        let [directory, management, dns, dns_management] = self.addresses;
        let (certificate, key) = self.authority.issue(&directory.ip().to_string());
        let settings = serde_json::json!({"pebble": {
            "listenAddress": directory, "managementListenAddress": management,
            "certificate": certificate, "privateKey": key, "httpPort": http_port, "tlsPort": http_port,
        }});
        write(&self.folder, "pebble.json", settings.to_string());
        self.spawn(&mut command(&format!(
            "pebble-challtestsrv -dns01 {dns} -management {dns_management} -defaultIPv4 127.0.0.1 -defaultIPv6= \
             -http01= -https01= -tlsalpn01="
        )));
        let mut pebble = command(&format!("pebble -config pebble.json -dnsserver {dns}"));
        self.spawn(pebble.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")]));
        for address in [directory, management, dns_management] {
            eventually("pebble to listen", || TcpStream::connect(address).ok());
        }
        let root = curl(&["--cacert", &self.authority.ca(), &format!("https://{management}/roots/0")]);
        write(&self.folder, "root.pem", root);
    }

    fn spawn(&mut self, command: &mut Command) {
        self.children.push(command.current_dir(&self.folder).stdout(Stdio::null()).spawn().unwrap());
    }

    fn stop(&mut self) {
        for mut child in self.children.drain(..) {
            let _ = (child.kill(), child.wait());
        }
    }

    /// The certificate that `listener` shows for `name`, once curl has verified it and had the origin's page.
    #[track_caller]
    fn shown(&self, listener: SocketAddr, name: &str) -> String {
        let (root, to) = (self.folder.path().join("root.pem"), format!("::{listener}"));
        let url = format!("https://{name}/");
        let text = curl(&["--cacert", root.to_str().unwrap(), "--connect-to", &to, "--write-out", "%{certs}", &url]);
        assert!(text.starts_with("hello"), "{text}");
        text.split("-----").nth(2).unwrap().into()
    }
}

impl Drop for Pebble {
    fn drop(&mut self) {
        self.stop();
    }
}

fn hello() -> Origin {
    Origin::scripted(|exchange| drop(exchange.reply(200, "", "hello")))
}

#[test]
#[ignore = "second tier: needs pebble"]
fn a_certificate_is_obtained_renewed_kept_privately_and_outlasts_the_authority() {
    let (mut pebble, origin) = (Pebble::at("127.0.14.1"), hello());
    let proxy = Proxy::before(&origin, &pebble.settings("site.test"));
    let listener = proxy.server.tls_addresses()[0];
    proxy.await_metric("acme_failures_total", 1);
    pebble.start(proxy.address.port());
    proxy.advance(60);
    proxy.await_metric("acme_issued_total", 1);
    proxy.await_metric("acme_failing", 0);
    let first = pebble.shown(listener, "site.test");

    proxy.advance(proxy.metric("acme_expiry_timestamp_seconds") as u64 - START.as_secs() - 86_400);
    proxy.await_metric("acme_issued_total", 2);
    let second = pebble.shown(listener, "site.test");
    assert_ne!(first, second);

    pebble.stop();
    eventually("a renewal to fail", || {
        proxy.advance(60);
        (proxy.metric("acme_failing") == 1.0).then_some(())
    });
    assert_eq!(pebble.shown(listener, "site.test"), second);
    proxy.stop();
    let restarted = Proxy::before(&origin, &pebble.settings("site.test"));
    assert_eq!(pebble.shown(restarted.server.tls_addresses()[0], "site.test"), second);

    let list = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    let mode = |path: &_| fs::metadata::<&std::path::PathBuf>(path).unwrap().permissions().mode() & 0o777;
    let folder = list(pebble.folder.path().join("state/acme")).remove(0);
    assert_eq!((mode(&folder), list(folder.clone()).iter().map(mode).collect()), (0o700, vec![0o600; 3]));
}

#[test]
#[ignore = "second tier: needs pebble"]
fn a_reload_adds_names_and_one_that_leads_elsewhere_holds_up_no_other() {
    let (mut pebble, origin, folder) = (Pebble::at("127.0.14.2"), hello(), TempDir::new().unwrap());
    let configure = |pebble: &Pebble, names, more| {
        write(&folder, "t.toml", format!("origin = '{}'\n{}\n{more}", origin.url(""), pebble.settings(names)));
    };
    configure(&pebble, "a.test", "");
    let proxy = Process::serve(&["--config", folder.path().join("t.toml").to_str().unwrap()]);
    let listener = proxy.await_message("listening on https://").parse().unwrap();
    let reload = || assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    proxy.await_message("cannot get a certificate for a.test");
    pebble.start(proxy.address.port());
    reload();
    proxy.await_message("obtained a certificate for a.test");
    let first = pebble.shown(listener, "a.test");

    let elsewhere = r#"{"host": "wrong.test.", "addresses": ["127.0.14.2"]}"#;
    curl(&["--data", elsewhere, &format!("http://{}/add-a", pebble.addresses[3])]);
    configure(&pebble, "a.test, wrong.test, b.test", "deny_clients = 'all'");
    reload();
    proxy.await_message("obtained a certificate for b.test");
    let said = proxy.await_message("could not confirm that port 80 of wrong.test leads here");
    assert!(said.contains("refused"), "{said}");
    assert_eq!((proxy.metric("acme_issued_total"), proxy.metric("acme_failing")), (2.0, 1.0));

    configure(&pebble, "a.test, b.test", "");
    reload();
    assert_eq!((pebble.shown(listener, "a.test"), proxy.metric("acme_failing")), (first.clone(), 0.0));
    assert_ne!(pebble.shown(listener, "b.test"), first);
}
