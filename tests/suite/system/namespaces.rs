//! The real binary, in namespaces that give it a resolver or a network of the test's own.

use std::net::UdpSocket;
use std::process::Stdio;

use tempfile::TempDir;

use super::command;
use crate::kit::*;

/// Runs `script` in new namespaces of these `kinds`, and then a forward proxy.
fn serve_after(kinds: &str, script: &str, arguments: &[&str]) -> Process {
    let serve = Process::command(arguments);
    let mut unshare = command(&format!("unshare {kinds} sh -ec"));
    unshare.arg(format!("{script}\nexec \"$0\" \"$@\"")).arg(serve.get_program()).args(serve.get_args());
    Process::start(unshare.stdout(Stdio::null()))
}

#[test]
#[ignore = "second tier: needs root and unshare"]
fn names_that_hang_hold_up_no_other() {
    let (folder, silent) = (TempDir::new().unwrap(), UdpSocket::bind("127.0.6.53:53").unwrap());
    write(&folder, "resolv.conf", "nameserver 127.0.6.53\noptions timeout:30\n");
    write(&folder, "hosts", "127.0.0.1 good.test\n");
    let script = format!("for f in resolv.conf hosts; do mount --bind {}/$f /etc/$f; done", folder.path().display());
    let (origin, proxy) = (Origin::new(), serve_after("--mount", &script, &["--connect-timeout", "60s"]));
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    let hang = |n| {
        let (name, mut query) = (format!("hangs{n}x"), [0; 512]);
        let client = proxy.send(&format!("CONNECT {name}.test:443"), "");
        while !String::from_utf8_lossy(&query).contains(&name) {
            silent.recv(&mut query).expect("the name was not looked up");
        }
        client
    };
    let _stuck: Vec<_> = (0..600).map(hang).collect();
    assert_eq!(fetch(&origin, &proxy, &format!("http://good.test:{}/", origin.address.port()), "", "ok").text(), "ok");
}

#[test]
#[ignore = "second tier: needs root and unshare"]
fn a_change_to_the_hosts_file_is_followed_at_once() {
    let (folder, origin) = (TempDir::new().unwrap(), Origin::new());
    write(&folder, "hosts", "127.0.0.1 moves.test\n");
    let script = format!("mount --bind {}/hosts /etc/hosts", folder.path().display());
    let proxy = serve_after("--mount", &script, &["--deny-destinations", "127.0.6.0/24"]);
    let status = || proxy.send(&format!("CONNECT moves.test:{}", origin.address.port()), "").head().word(1).to_owned();
    assert_eq!(status(), "200");
    write(&folder, "hosts", "127.0.6.1 moves.test\n");
    assert_eq!(status(), "403");
}

#[test]
#[ignore = "second tier: needs root, unshare, nsenter and ip"]
fn in_a_container_the_gateway_is_served_only_if_allowed() {
    let network = "export TENURE_CONTAINER=1
        ip link add v0 type veth peer name v1; for link in lo v0 v1; do ip link set $link up; done
        ip address add 10.9.0.2/24 dev v0; ip route add default via 10.9.0.1
        ip address add 10.9.0.1/32 dev lo; ip address add 10.9.0.3/32 dev lo";
    let ask = |proxy: &Process, client: &str| {
        let curl = format!("nsenter --net --target {} curl -qsS --interface {client}", proxy.child.id());
        run(command(&curl).arg(proxy.url("/proxy.pac")))
    };
    let proxy = serve_after("--net", network, &[]);
    let refusal = ask(&proxy, "10.9.0.1");
    assert!(refusal.starts_with("403") && refusal.contains("set allow_clients"), "{refusal}");
    assert!(ask(&proxy, "10.9.0.3").contains("FindProxyForURL"));
    let proxy = serve_after("--net", network, &["--allow-clients", "private"]);
    assert!(ask(&proxy, "10.9.0.1").contains("FindProxyForURL"));
}
