//! Stopping and starting again, with and without a service manager to hold the ports.

use std::io::IoSliceMut;
use std::mem::MaybeUninit;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::process::Signal;

use crate::kit::*;

/// Starts the proxy as systemd does: with `socket` as descriptor 3, and variables that say so.
fn start_with(socket: &TcpListener, name: &str, flags: &[&str]) -> Process {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", "LISTEN_PID=$$ exec \"$0\" \"$@\" 3<&0 </dev/null", env!("CARGO_BIN_EXE_tenure")])
        .args(["serve", "--admin", "127.0.0.1:0", "--access-log", "off"])
        .args(flags)
        .env_clear()
        .envs([("LISTEN_FDS", "1"), ("LISTEN_FDNAMES", name)])
        .stdin(OwnedFd::from(socket.try_clone().unwrap()));
    Process::start(&mut shell)
}

fn begin_stop(proxy: &Process) {
    proxy.signal(Signal::TERM);
    eventually("the stop to begin", || (proxy.ask_admin("GET /readyz").status == 503).then_some(()));
}

/// A download that lasts until the origin's end of it is written to.
fn open_download(origin: &Origin, proxy: &Process) -> (Client, Exchange) {
    let mut client = proxy.send("GET /download", "");
    let exchange = origin.next().begin(200, "content-length: 4");
    client.head();
    (client, exchange)
}

#[test]
fn newcomers_are_served_for_as_long_as_a_download_holds_up_the_stop() {
    let origin = Origin::new();
    let mut proxy = Process::serve(&["--origin", &origin.url(""), "--shutdown-timeout", "1h"]);
    let (mut download, mut exchange) = open_download(&origin, &proxy);
    let mut idle = proxy.connect();
    begin_stop(&proxy);
    assert!(idle.closes());
    assert_eq!(fetch(&origin, &proxy, "/a", FRESH, "a").field("connection"), "close");
    let old_client = proxy.send_raw(head("GET /a HTTP/1.0", "host: site.test\nconnection: keep-alive")).answer();
    assert_eq!((old_client.is_hit(), old_client.field("connection").as_str()), (true, "close"));
    exchange.write("done");
    assert_eq!(download.take(4), b"done");
    assert!(proxy.await_exit().success());
}

#[test]
fn near_the_end_of_a_stop_a_write_is_refused_before_it_reaches_the_origin() {
    let origin = Origin::new();
    let proxy = Process::serve(&["--origin", &origin.url(""), "--shutdown-timeout", "6s"]);
    fetch(&origin, &proxy, "/a", FRESH, "a");
    let _download = open_download(&origin, &proxy);
    begin_stop(&proxy);
    let early = proxy.send("POST /order", "");
    origin.next().reply(201, "", "");
    assert_eq!(early.answer().status, 201);
    // Until then this one gets a 417, so the origin sees none of them.
    let probe = || proxy.send("POST /order", "expect: nothing").answer();
    eventually("the last part", || (probe().status == 503).then_some(()));
    let late = proxy.send("POST /order", "").answer();
    assert_eq!((late.status, late.field("retry-after").as_str(), origin.requests()), (503, "1", 3));
    assert!(proxy.get("/a").is_hit());
}

#[test]
fn the_ports_can_be_closed_at_the_signal() {
    let origin = Origin::new();
    let flags = ["--listen-while-stopping", "false", "--shutdown-timeout", "1h", "--origin", &origin.url("")];
    let proxy = Process::serve(&flags);
    let _download = open_download(&origin, &proxy);
    begin_stop(&proxy);
    eventually("a refusal", || TcpStream::connect(proxy.address).err());
}

#[test]
fn a_socket_units_port_replaces_the_default_and_serves_the_setting_that_names_it() {
    let (socket, authority) = (TcpListener::bind("127.0.0.1:0").unwrap(), Authority::new());
    let (address, (certificate, key)) = (socket.local_addr().unwrap(), authority.issue("localhost"));
    let proxy = start_with(&socket, "tenure.socket", &[]);
    assert_eq!((proxy.address, proxy.get("/").status), (address, 400));
    drop(proxy);

    let everywhere = format!("[::]:{}", address.port());
    let files = ["--tls-cert", &certificate, "--tls-key", &key];
    let flags = [&["--listen", "127.0.0.1:0", "--tls-listen", &everywhere], &files[..]].concat();
    let proxy = start_with(&socket, "tenure.socket", &flags);
    assert_eq!(proxy.await_message("listening on https://"), address.to_string());
    let url = format!("https://localhost:{}/", address.port());
    assert!(curl(&["--include", "--cacert", &authority.ca(), &url]).contains("cache-status: tenure"));
}

#[test]
fn the_manager_keeps_a_port_for_the_next_process_unless_its_settings_have_moved() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let first = Process::start(Process::command(&[]).env("NOTIFY_SOCKET", &path).env("FDSTORE", "8"));
    let (mut text, mut space) = ([0; 64], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    let heard = recvmsg(&manager, &mut [IoSliceMut::new(&mut text)], &mut attached, RecvFlags::CMSG_CLOEXEC).unwrap();
    let name = str::from_utf8(&text[..heard.bytes]).unwrap().strip_prefix("FDSTORE=1\nFDNAME=").unwrap();
    let Some(RecvAncillaryMessage::ScmRights(mut sockets)) = attached.drain().next() else { panic!("no socket") };
    let (socket, address) = (TcpListener::from(sockets.next().unwrap()), first.address);
    drop(first);

    let mut waiting = Client::connect(address);
    waiting.send("GET /", "");
    let second = start_with(&socket, name, &["--listen", &address.to_string()]);
    assert_eq!(waiting.read().status, 400);
    drop(second);

    let _third = start_with(&socket, name, &["--listen", "127.0.0.1:0"]);
    assert!(!socket2::SockRef::from(&socket).is_listener().unwrap(), "clients would wait there for ever");
}

/// Asks until `is_done`, on new connections or on one for as long as the proxy keeps it.
fn keep_asking(address: SocketAddr, number: usize, served: &AtomicUsize, is_done: &AtomicBool) {
    let mut kept = None;
    for step in (0..).take_while(|_| !is_done.load(SeqCst)) {
        let request = if step % 4 == 0 { format!("POST /{number}/{step}") } else { format!("GET /{}", step % 50) };
        let mut client = kept.take().unwrap_or_else(|| Client::connect(address));
        let answer = client.send(&request, "content-length: 0").read();
        assert_eq!((answer.status, answer.text()), (200, request));
        kept = Some(client).filter(|_| number.is_multiple_of(2) && answer.field("connection") != "close");
        served.fetch_add(1, SeqCst);
    }
}

#[test]
#[ignore = "second tier: it keeps the machine busy"]
fn restarts_on_a_socket_from_the_service_manager_fail_no_request_under_load() {
    let origin = Origin::scripted(|exchange| {
        if exchange.target() == "/events" {
            let mut stream = exchange.begin(200, "content-type: text/event-stream\ntransfer-encoding: chunked");
            return drop(stream.try_head());
        }
        let request = format!("{} {}", exchange.method(), exchange.target());
        exchange.reply(200, FRESH, request);
    });
    let (socket, folder) = (TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
    let (address, served, is_done) = (socket.local_addr().unwrap(), AtomicUsize::new(0), AtomicBool::new(false));
    let flags = ["--origin", &origin.url(""), "--shutdown-timeout", "3s", "--disk", folder.path().to_str().unwrap()];
    let await_load = || {
        let before = served.load(SeqCst);
        eventually("requests to be served", || (served.load(SeqCst) > before + 300).then_some(()));
    };
    thread::scope(|scope| {
        let (served, is_done) = (&served, &is_done);
        let mut proxy = start_with(&socket, "tenure.socket", &flags);
        let clients: Vec<_> =
            (0..16).map(|number| scope.spawn(move || keep_asking(address, number, served, is_done))).collect();
        for restart in 0..10 {
            await_load();
            let mut stream = (restart % 5 == 0).then(|| proxy.send("GET /events", ""));
            stream.iter_mut().for_each(|stream| drop(stream.head()));
            proxy.signal(Signal::TERM);
            assert!(proxy.await_exit().success());
            proxy = start_with(&socket, "tenure.socket", &flags);
        }
        await_load();
        is_done.store(true, SeqCst);
        clients.into_iter().for_each(|client| client.join().unwrap());
    });
    println!("{} requests", served.load(SeqCst));
}

#[test]
fn in_a_container_the_health_check_follows_the_servers_flags() {
    let (folder, free) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.24.7:0").unwrap());
    let admin = free.local_addr().unwrap();
    drop(free);
    write(&folder, "tenure.toml", format!("admin = '{admin}'"));
    let mut serve = tenure(&["serve", "--listen", "127.0.0.1:0", "--config", "tenure.toml"]);
    let _proxy = Process::start(serve.current_dir(&folder).stdout(Stdio::null()));
    assert_eq!(run(tenure(&["health"]).env("TENURE_CONTAINER", "1").current_dir(&folder)), "ready\n");
}

#[test]
fn with_no_admin_port_the_health_check_tries_a_listener() {
    let socket = TcpListener::bind("127.0.24.8:0").unwrap();
    let mut health = tenure(&["health", "--admin", "off", "--listen", &socket.local_addr().unwrap().to_string()]);
    assert_eq!(run(&mut health), "listening\n");
    socket2::SockRef::from(&socket).shutdown(std::net::Shutdown::Both).unwrap();
    assert!(!health.output().unwrap().status.success());
}
