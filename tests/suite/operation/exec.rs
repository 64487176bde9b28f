//! Set-up in one line: the preset's hosts, `/ca.pem`, `tenure env` and `tenure exec`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use tempfile::TempDir;

use crate::connections::intercept::Interception;
use crate::kit::*;
use crate::operation::command_line::{complaint, line_for};

/// It keeps its files in `folder`, and sends even loopback through the proxy.
fn in_job(folder: &TempDir, arguments: &[&str]) -> Command {
    let mut command = tenure(arguments);
    command.env("PATH", std::env::var_os("PATH").unwrap()).env("TMPDIR", folder.path()).env("no_proxy", "");
    command.current_dir(folder);
    command
}

fn site() -> Origin {
    Origin::scripted(|exchange| drop(exchange.reply(200, &format!("{FRESH}\netag: \"a\""), "secure")))
}

#[test]
fn the_presets_hosts_are_intercepted_once_there_is_a_ca_unless_the_operator_lists_others() {
    let folder = TempDir::new().unwrap();
    let check = |flags: &str| {
        let mut command = in_job(&folder, &["check", "--preset", "packages"]);
        command.args(flags.split_whitespace());
        command
    };
    for (flags, expected) in [
        ("", [false, false]),
        ("--ca-dir ca", [true, false]),
        ("--ca-dir ca --intercept own.test", [false, true]),
        ("--ca-dir ca --intercept default,own.test", [true, true]),
        ("--ca-dir ca --intercept off", [false, false]),
        ("--ca-dir ca --origin http://127.0.0.1:1", [false, false]),
    ] {
        let hosts = line_for("intercept", &run(&mut check(flags)));
        assert_eq!(["\"pypi.org\"", "own.test"].map(|host| hosts.contains(host)), expected, "{flags}: {hosts}");
    }
    assert!(complaint(&mut check("--intercept default")).contains("needs ca_dir"));
}

#[test]
fn the_certificate_is_served_without_its_key_and_only_to_allowed_clients() {
    let folder = TempDir::new().unwrap();
    run(&mut in_job(&folder, &["setup", "--ca-dir", "."]));
    let [certificate, key] = ["ca.pem", "ca.key"].map(|name| fs::read_to_string(folder.path().join(name)).unwrap());
    write(&folder, "ca.pem", key + &certificate);
    let settings = format!("intercept = 'a.test'\nca_dir = {:?}\n", folder.path());
    let proxy = Proxy::start(&settings);
    assert_eq!(proxy.get("/ca.pem").text(), certificate);
    assert_eq!(proxy.get("/ca.key").status, 400);
    assert_eq!(Proxy::start(&(settings + "deny_clients = 'loopback'")).get("/ca.pem").status, 403);
    assert_eq!(Proxy::start("").get("/ca.pem").status, 404);
}

#[test]
fn a_command_trusts_both_intercepted_and_tunnelled_hosts() {
    let (origin, folder) = (site(), TempDir::new().unwrap());
    let site = Interception::of(&origin);
    let tunnelled = site.url.replace("localhost", "127.0.0.1");
    for roots in ["SSL_CERT_FILE", "CURL_CA_BUNDLE"] {
        let arguments = ["exec", "--proxy", &site.proxy.url(""), "--", "curl", "-qsS", &site.url, &tunnelled];
        assert_eq!(run(in_job(&folder, &arguments).env(roots, site.authority.ca())), "securesecure");
    }
    assert_eq!(origin.requests(), 3);
}

#[test]
fn what_env_prints_is_only_text_to_the_shell() {
    let (origin, folder) = (site(), TempDir::with_prefix("it's $(exit 1) `a`").unwrap());
    let site = Interception::of(&origin);
    let proxy = format!("http://ci:'$x;@{}", site.proxy.address);
    let script = run(in_job(&folder, &["env"]).env("TENURE_PROXY", &proxy));
    let then = r#"eval "$0"; curl -qsS "$1"; printf ' %s' "$https_proxy""#;
    assert_eq!(run(Command::new("sh").args(["-ec", then, &script, &site.url])), format!("secure {proxy}"));
}

#[test]
fn a_folder_that_is_not_this_users_own_is_not_trusted_with_the_ca() {
    let (proxy, folder) = (Proxy::start(""), TempDir::new().unwrap());
    symlink(folder.path(), folder.path().join(format!("tenure-{}", geteuid().as_raw()))).unwrap();
    assert!(complaint(&mut in_job(&folder, &["env", "--proxy", &proxy.url("")])).contains("others can change it"));
}

#[test]
fn a_proxy_that_will_not_serve_does_not_fail_the_command() {
    let (proxy, folder) = (Proxy::start("deny_clients = 'loopback'"), TempDir::new().unwrap());
    let arguments = ["exec", "--proxy", &proxy.url(""), "--", "sh", "-c", "echo \"[$https_proxy]\""];
    let output = in_job(&folder, &arguments).output().unwrap();
    assert!(output.status.success() && output.stdout == b"[]\n", "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains("403"), "{output:?}");
    assert!(complaint(&mut in_job(&folder, &["env", "--proxy", &proxy.url("")])).contains("403"));
}

#[test]
fn the_command_gets_the_signals_and_gives_the_status() {
    let (proxy, folder) = (Proxy::start(""), TempDir::new().unwrap());
    for way in [["--proxy", &proxy.url("")], ["--disk", "cache"]] {
        let exec = |command: &[&str]| in_job(&folder, &[&["exec"], &way[..], &["--"], command].concat());
        assert_eq!(exec(&["sh", "-c", "exit 7"]).output().unwrap().status.code(), Some(7));
        assert_eq!(exec(&["./missing"]).output().unwrap().status.code(), Some(127));
        let mut waiting = exec(&["sh", "-c", "trap 'exit 9' TERM; echo ready; read line"]);
        let mut child = waiting.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        // A shell that is not yet reading notes the signal and reads on, so it may need another.
        let status = eventually("the command to end", || {
            kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
            child.try_wait().unwrap()
        });
        assert!(status.code() == Some(9) && child.wait().is_ok(), "{status}");
    }
}

#[test]
fn a_disk_folder_alone_serves_a_later_command_when_the_host_is_gone() {
    let (origin, folder) = (site(), TempDir::new().unwrap());
    let site = Interception::of(&origin);
    let (url, ca) = (format!("{}/a.whl", site.url), site.authority.ca());
    let fetch = |flags: &[&str]| {
        let arguments = [&["exec", "--intercept", "localhost"], flags, &["--", "curl", "-qsS", &url]].concat();
        run(&mut in_job(&folder, &arguments))
    };
    assert_eq!(fetch(&["--disk", "here", "--origin-ca", &ca]), "secure");
    drop(site);
    fs::rename(folder.path().join("here"), folder.path().join("there")).unwrap();
    assert_eq!(fetch(&["--disk", "there"]), "secure");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "the CA was left behind");
}
