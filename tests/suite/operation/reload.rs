//! Reloading the real binary's settings.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::kit::*;

fn configured(settings: &str) -> (TempDir, Process) {
    let folder = TempDir::new().unwrap();
    write(&folder, "tenure.toml", settings);
    let proxy = Process::serve(&["--config", folder.path().join("tenure.toml").to_str().unwrap()]);
    (folder, proxy)
}

fn version(origin: &Origin, number: u32) -> String {
    format!("origin = '{}'\n[[route]]\nset_response_headers = {{ X-Version = '{number}' }}", origin.url(""))
}

#[test]
fn twenty_reloads_under_load_fail_no_request_and_keep_connections_and_the_store() {
    let origin = Origin::scripted(|exchange| {
        let target = exchange.target().to_owned();
        exchange.reply(200, "cache-control: max-age=600", target);
    });
    let ((folder, proxy), done) = (configured(&version(&origin, 0)), AtomicBool::new(false));
    let mut watcher = proxy.connect();
    watcher.send("GET /kept", "").read();
    std::thread::scope(|scope| {
        for user in 0..4 {
            let (mut client, done) = (proxy.connect(), &done);
            scope.spawn(move || {
                for number in (0..).take_while(|_| !done.load(Relaxed)) {
                    let target = format!("/{user}/{}", number / 2);
                    assert_eq!(client.send(&format!("GET {target}"), "").read().text(), target);
                }
            });
        }
        let seen = (1..=20).map(|number| {
            write(&folder, "tenure.toml", version(&origin, number));
            proxy.signal(Signal::HUP);
            proxy.await_metric("reloads_total", number);
            let answer = watcher.send("GET /kept", "").read();
            answer.is_hit() && answer.field("x-version") == number.to_string()
        });
        let all_seen = seen.filter(|&seen| seen).count();
        done.store(true, Relaxed);
        assert_eq!(all_seen, 20);
    });
}

#[test]
fn a_bad_file_changes_nothing_and_a_fixed_setting_is_reported() {
    let origin = Origin::new();
    let (folder, proxy) = configured(&version(&origin, 1));
    write(&folder, "tenure.toml", version(&origin, 2) + "\nmax_tll = '1m'");
    let refusal = proxy.ask_admin("POST /reload");
    assert!(refusal.status == 422 && refusal.text().contains("max_tll"), "{}", refusal.text());
    assert!(proxy.await_message("the running settings stay in force").contains("max_ttl"));
    assert_eq!(fetch(&origin, &proxy, "/", FRESH, "").field("x-version"), "1");

    write(&folder, "tenure.toml", format!("memory = '1GiB'\n{}", version(&origin, 3)));
    assert!(proxy.ask_admin("POST /reload").text().contains("\"memory\""));
    assert_eq!(proxy.get("/").field("x-version"), "3");
}

#[test]
fn a_reload_takes_up_a_renewed_certificate() {
    let (origin, old, new) =
        (Origin::scripted(|exchange| drop(exchange.reply(200, "", "hi"))), Authority::new(), Authority::new());
    let (_folder, proxy) = configured(&format!("origin = '{}'\n{}", origin.url(""), old.listener(&["127.0.0.1"])));
    let url = format!("https://{}/", proxy.await_message("listening on https://"));
    let (files, renewed) = (old.issue("127.0.0.1"), new.issue("127.0.0.1"));
    std::fs::copy(renewed.0, files.0).and_then(|_| std::fs::copy(renewed.1, files.1)).unwrap();
    assert_eq!(curl(&["--cacert", &old.ca(), &url]), "hi");
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    assert_eq!(curl(&["--cacert", &new.ca(), &url]), "hi");
}

#[test]
fn a_reverse_proxy_stays_one_when_respond_takes_the_place_of_its_last_origin() {
    let other = Origin::scripted(|exchange| drop(exchange.reply(200, "", "")));
    let (site, closed) = ("[[route]]\nhost = 'site.test'\n", "respond = { status = 503 }");
    let (folder, proxy) = configured(&format!("{site}origin = '{}'", other.url("")));
    let reload = |settings: &str| {
        write(&folder, "tenure.toml", settings);
        assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    };
    for _ in 0..2 {
        reload(&[site, closed].concat());
        assert_eq!([proxy.get("/").status, proxy.get(&other.url("/")).status], [503, 404]);
    }
    let check = tenure(&["check", "--config", folder.path().join("tenure.toml").to_str().unwrap()]).output().unwrap();
    assert!(String::from_utf8([check.stdout, check.stderr].concat()).unwrap().contains("start a forward proxy"));
    reload("");
    assert_eq!(proxy.get(&other.url("/")).status, 200);
}
