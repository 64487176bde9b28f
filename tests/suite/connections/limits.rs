//! Sizes, counts and times that a client may not exceed.

use crate::kit::*;

fn many_fields(count: usize, each: usize) -> String {
    (0..count).map(|number| format!("x-{number}: {}\n", "v".repeat(each))).collect()
}

#[test]
fn heads_of_64_kib_and_200_fields_pass_both_ways_and_are_stored() {
    let (origin, proxy) = reverse("");
    let fields = many_fields(200, 330);
    let client = proxy.send("GET /a", &fields);
    assert_eq!(origin.next().reply(200, &format!("{FRESH}\n{fields}"), "").field("x-199").len(), 330);
    assert_eq!([client.answer(), proxy.get("/a")].map(|answer| answer.field("x-199").len()), [330, 330]);
}

#[test]
fn a_head_past_the_limits_is_refused() {
    let (origin, proxy) = reverse("");
    assert_eq!(proxy.get_with("/", &many_fields(1, 2 << 20)).status, 431);
    let refusal = proxy.get_with("/", &many_fields(300, 1));
    assert!(refusal.status == 431 && refusal.text().contains("over 256 fields"), "{}", refusal.summary());
    assert_eq!(proxy.get_with("/", &many_fields(1000, 1)).status, 431);
    assert_eq!(proxy.get(&"/a".repeat(40_000)).status, 414);
    assert_eq!(fetch(&origin, &proxy, "/", &many_fields(300, 1), "").status, 502);
    proxy.await_metric("connection_errors_total", 3);
}

#[test]
fn connections_past_either_limit_get_a_503_until_one_closes() {
    for settings in ["max_connections = 2", "max_client_connections = 2"] {
        let (origin, proxy) = reverse(settings);
        let open = [proxy.connect(), proxy.connect()];
        let refused = proxy.get("/");
        assert_eq!(
            (refused.summary(), refused.field("retry-after")),
            ("503 [detail=too-many-connections]".into(), "1".into())
        );
        drop(open);
        proxy.await_metric("open_connections", 0);
        assert_eq!(fetch(&origin, &proxy, "/", "", "").status, 200);
    }
}

#[test]
fn an_idle_connection_is_closed_but_one_that_waits_for_the_origin_is_not() {
    let (origin, proxy) = reverse("idle_timeout = '500ms'");
    let (mut waiting, exchange) = (proxy.send("GET /", ""), origin.next());
    assert!(proxy.connect().closes());
    exchange.reply(200, "", "late");
    assert!(waiting.read().text() == "late" && waiting.closes());
}

#[test]
fn a_head_or_a_body_that_stops_coming_is_a_408() {
    let (_origin, proxy) = reverse("head_timeout = '300ms'\nclient_timeout = '300ms'");
    assert_eq!(proxy.send_raw("GET / HTTP/1.1\r\nhos").answer().summary(), "408 [detail=request-timeout]");
    assert_eq!(proxy.send("PUT /", "content-length: 5").answer().summary(), "408 [fwd=method; detail=request-timeout]");
}

#[test]
fn a_client_that_stops_reading_is_dropped_and_its_origin_released() {
    let (origin, proxy) = reverse("client_timeout = '200ms'");
    let _stalled = proxy.send("GET /", "");
    let mut exchange = origin.next().begin(200, "content-length: 9999999999");
    while exchange.try_write([0; 1 << 16]).is_ok() {}
    proxy.await_metric("open_connections", 0);
    assert!(proxy.metric("origin_bytes_total") < 64e6, "the origin was held back, not buffered");
}

#[test]
fn a_silent_tunnel_is_closed() {
    let (origin, proxy) = (Origin::new(), Proxy::start("tunnel_timeout = '100ms'"));
    let mut client = proxy.send(&format!("CONNECT {}", origin.address), "");
    assert!(client.head().word(1) == "200" && client.closes());
}

#[test]
fn a_client_that_has_gone_is_noticed_while_the_origin_is_silent() {
    let (origin, proxy) = reverse("head_timeout = '200ms'");
    let mut client = proxy.send("GET /events", "");
    let mut events = origin.next().begin(200, "content-type: text/event-stream");
    client.head();
    socket2::SockRef::from(client.0.get_ref()).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(client);
    assert!(events.closes());
}

#[test]
fn with_no_descriptors_left_the_answer_is_503_and_service_resumes_afterwards() {
    let origin = Origin::scripted(|exchange| drop(exchange.reply(200, "", "ok")));
    // A tunnel takes two, so under one limit the last goes to a client, and under the other to the origin.
    for limit in ["-n 63", "-n 64"] {
        let proxy = Process::limited(limit, &[]);
        let mut tunnels = Vec::new();
        let statuses = (0..35).map(|_| {
            tunnels.push(proxy.send(&format!("CONNECT {}", origin.address), ""));
            tunnels.last_mut().unwrap().head().word(1).to_owned()
        });
        let mut statuses: Vec<_> = statuses.collect();
        statuses.sort();
        statuses.dedup();
        assert_eq!(statuses, ["200", "503"]);
        drop(tunnels);
        eventually("service to resume", || (proxy.get(&origin.url("/")).status == 200).then_some(()));
    }
}

#[test]
fn revalidations_cannot_grow_a_stored_head_without_end() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/", "cache-control: no-cache\netag: \"1\"", "body");
    let answers = ["a", "b"].map(|round| {
        let client = proxy.send("GET /", "");
        origin.next().reply(304, &(0..200).map(|number| format!("x-{round}{number}: 1\n")).collect::<String>(), "");
        client.answer().summary()
    });
    assert_eq!(
        answers,
        ["200 body [fwd=stale; fwd-status=304; stored]", "200 body [fwd=stale; fwd-status=304; detail=too-large]"]
    );
}

#[test]
#[cfg(target_os = "linux")]
fn idle_connections_make_way_for_looking_up_a_name() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let origins = [(); 8].map(|()| Origin::scripted(|exchange| drop(exchange.reply(200, "", "ok"))));
    let proxy = Process::serve(&[]);
    let mut client = proxy.connect();
    let mut status = |url: &str| client.send(&format!("GET {url}"), "").read().status;
    assert!(origins.iter().all(|origin| status(&origin.url("/")) == 200));
    let is_free = |number: &u64| std::fs::read_link(format!("/proc/{}/fd/{number}", proxy.child.id())).is_err();
    let first_free = (0..).find(is_free);
    let limit = Rlimit { current: first_free, maximum: first_free };
    prlimit(Some(Pid::from_child(&proxy.child)), Resource::Nofile, limit).unwrap();
    assert_eq!(status(&format!("http://localhost:{}/", origins[0].address.port())), 200);
}
