//! Real nodes and a real nats-server, on loopback.

mod nats;
mod nats_access;
mod nats_faults;

use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::process::Signal;
use tempfile::TempDir;

use self::nats::*;
use crate::kit::*;

fn sum(nodes: &[Process], metric: &str) -> f64 {
    nodes.iter().map(|node| node.metric(metric)).sum()
}

/// A target that the first of two nodes gets through the second.
fn homed_at_the_other(origin: &Origin, first: &Process) -> String {
    let is_from_peer = |target: &String| {
        let before = first.metric("peer_fetches_total");
        fetch(origin, first, target, "cache-control: max-age=0\netag: \"0\"", "");
        first.metric("peer_fetches_total") > before
    };
    (0..).map(|number| format!("/{number}")).find(is_from_peer).unwrap()
}

const RACKS: [&str; 3] = ["--location eu/rack1", "--location eu/rack1", "--location eu/rack2"];

#[test]
#[ignore = "second tier: needs nats-server"]
fn three_nodes_fetch_each_object_once_also_when_asked_at_the_same_moment() {
    let (origin, nats) = (counting_origin(), Nats::new(""));
    let nodes = nats.cluster(&origin, RACKS);
    for node in &nodes {
        (0..300).for_each(|number| assert_eq!(node.get(&format!("/{number}")).text(), format!("/{number} 1")));
    }
    assert_eq!(origin.requests(), 300);
    assert!([1, 2].iter().all(|level| sum(&nodes, &format!("peer_hits_total{{level=\"{level}\"}}")) > 0.0));
    for number in 300..600 {
        let clients = nodes.each_ref().map(|node| node.send(&format!("GET /{number}"), ""));
        assert_eq!(clients.map(|client| client.answer().text()), [(); 3].map(|()| format!("/{number} 1")));
    }
    assert_eq!(origin.requests(), 600);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn the_model_holds_for_two_nodes() {
    crate::model::check(8000, Some(&Nats::new("").address));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn age_variants_and_privacy_hold_across_a_hop() {
    let (origin, nats) = (Origin::new(), Nats::new(""));
    let [near, far] = nats.cluster(&origin, ["", ""]);
    let target = homed_at_the_other(&origin, &near);
    let ask = |node: &Process, request: &str, response: &str, body: &str| {
        let client = node.send(&format!("GET {target}"), request);
        let seen = origin.next().reply(200, response, body);
        assert_eq!([seen.field("tenure-errand"), seen.field("x-forwarded-for")], ["", "127.0.0.1"]);
        client.answer()
    };
    let varying = format!("{LASTING}, public\nvary: theme\nage: 100\nset-cookie: id=1");
    assert_eq!(ask(&near, "theme: red", &varying, "red").field("set-cookie"), "id=1");
    ask(&far, "theme: blue", &varying, "blue");
    for (node, theme) in [(&far, "red"), (&near, "blue"), (&near, "blue")] {
        let answer = node.get_with(&target, &format!("theme: {theme}"));
        assert_eq!([answer.text(), answer.field("set-cookie"), answer.field("tenure-report")], [theme, "", ""]);
        assert!((100..130).contains(&answer.field("age").parse().unwrap()));
    }
    for (node, user) in [(&near, "one"), (&far, "two"), (&near, "three")] {
        assert_eq!(ask(node, "theme: own", "cache-control: private, max-age=600", user).text(), user);
    }
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn each_node_compresses_the_origins_bytes_and_a_ban_by_tag_reaches_all_its_copies() {
    let (origin, nats) = (Origin::new(), Nats::new(""));
    let [near, far] = nats.cluster(&origin, ["", ""]);
    let target = homed_at_the_other(&origin, &near);
    let fields = format!("{LASTING}\ncontent-type: text/html\netag: \"1\"\ncache-tags: node:1");
    fetch(&origin, &far, &target, &fields, "page ".repeat(200));
    for node in [&far, &near] {
        let tag = || node.get_with(&target, "accept-encoding: gzip").field("etag");
        eventually("the copy", || (tag() == "\"1-tenure-gzip\"").then_some(()));
        assert_eq!(node.get(&target).field("etag"), "\"1\"");
    }
    let answer = far.send("BAN /tags", "cache-tags: node:1 node:2").answer();
    assert!(answer.text().contains("\"local_only\":false"), "{}", answer.text());
    let is_held = || near.get_with(&target, "accept-encoding: gzip\ncache-control: only-if-cached").is_hit();
    eventually("the ban to arrive", || (!is_held()).then_some(()));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn the_origin_finishes_a_body_that_a_dead_or_frozen_peer_began_unless_it_has_changed() {
    let body = pattern(200_000);
    for (signal, second) in
        [(Signal::KILL, body.clone()), (Signal::STOP, body.clone()), (Signal::KILL, vec![0; 200_000])]
    {
        let (origin, nats) = (Origin::new(), Nats::new(""));
        let [near, far] = nats.cluster(&origin, ["--peer-timeout 1s", ""]);
        let mut client = near.send(&format!("GET {}", homed_at_the_other(&origin, &near)), "");
        let mut first = origin.next().begin(200, &format!("{LASTING}\ncontent-length: 200000"));
        first.write(&body[..50_000]);
        client.head();
        assert!(client.take(50_000) == body[..50_000]);
        far.signal(signal);
        origin.next().reply(200, LASTING, &second);
        assert!(if second == body { client.take(150_000) == body[50_000..] } else { client.closes() });
    }
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_frozen_peer_is_avoided_and_on_waking_serves_nothing_that_was_purged() {
    let (origin, nats) = (counting_origin(), Nats::new(""));
    let [near, far] = nats.cluster(&origin, ["--peer-timeout 500ms", ""]);
    far.get("/page");
    far.signal(Signal::STOP);
    purge_until_logged(&near, "/page");
    (0..40).for_each(|number| assert_eq!(near.get(&format!("/{number}")).status, 200));
    assert_eq!(near.metric("peer_failures_total"), 1.0);
    eventually("its membership to expire", || (near.metric("cluster_members{state=\"avoided\"}") == 0.0).then_some(()));
    let waiting = far.send("GET /page", "");
    far.signal(Signal::CONT);
    assert_eq!(waiting.answer().text(), "/page 2");
    near.await_metric(MEMBERS, 2);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn purges_and_invalidations_reach_every_node_and_no_peer_brings_the_old_content_back() {
    let (origin, nats) = (counting_origin(), Nats::new(""));
    let nodes = nats.cluster(&origin, RACKS);
    for number in 0..30 {
        let (target, node) = (format!("/{number}"), &nodes[number % 3]);
        nodes.iter().for_each(|node| drop(node.get(&target)));
        node.send(&format!("{} {target}", ["PURGE", "POST"][number % 2]), "").answer();
        let old = format!("{target} 1");
        assert_ne!(node.get(&target).text(), old);
        eventually("all to have dropped it", || nodes.iter().all(|node| node.get(&target).text() != old).then_some(()));
    }
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn without_nats_nodes_cooperate_and_a_purge_is_local_only_until_it_is_back() {
    let (origin, mut nats) = (counting_origin(), Nats::new(""));
    let nodes = nats.cluster(&origin, ["", ""]);
    nats.stop();
    nodes.iter().for_each(|node| node.await_metric("cluster_nats_up", 0));
    for node in &nodes {
        (0..20).for_each(|number| assert_eq!(node.get(&format!("/{number}")).text(), format!("/{number} 1")));
    }
    let purge = tenure(&["purge", "--prefix", "/", "--admin", &nodes[0].admin.to_string()]).output().unwrap();
    assert!(!purge.status.success() && String::from_utf8_lossy(&purge.stderr).contains("local only"));
    (0..20).for_each(|number| assert_eq!(nodes[0].get(&format!("/{number}")).text(), format!("/{number} 2")));
    nats.restart(true);
    nodes[1].await_metric("cluster_purges_total", 1);
    assert!(!nodes[1].holds("/0"));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_restarted_node_replays_the_log_or_else_marks_its_store_stale() {
    let (origin, mut nats, disk) = (counting_origin(), Nats::new(""), TempDir::new().unwrap());
    let flags = format!("--disk {}", disk.path().display());
    let [other, mut node] = nats.cluster(&origin, ["", &flags]);
    ["/kept", "/purged"].iter().for_each(|target| drop(node.get(target)));
    node.signal(Signal::TERM);
    node.await_exit();
    purge_until_logged(&other, "/purged");
    drop(other);

    nats.stop();
    let node = nats.node(&origin, &flags);
    assert_eq!(node.get("/kept").cache(), "fwd=bypass; detail=out-of-touch");
    nats.restart(true);
    node.await_metric("cluster_current", 1);
    assert_eq!([node.holds("/kept"), node.holds("/purged")], [true, false]);

    nats.restart(false);
    node.await_message("its store is now stale");
    node.await_metric("cluster_current", 1);
    assert!(!node.holds("/kept"));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_forced_lifetime_does_not_begin_anew_at_each_node() {
    let (origin, nats) = (Origin::new(), Nats::new(""));
    let settings = format!(
        "cluster = 'nats://{}'\ncluster_secret = 's'\npeer_listen = '127.0.0.1:0'\npeer_timeout = '5s'\n[[route]]\nforce_ttl = '60s'",
        nats.address
    );
    let nodes = [(); 2].map(|()| Proxy::before(&origin, &settings));
    nodes.iter().for_each(|node| await_cluster(node, 2));
    let is_at_home = |target: &String| {
        fetch(&origin, &nodes[0], target, "", "");
        !nodes[1].holds(target)
    };
    let target = (0..).map(|number| format!("/{number}")).find(is_at_home).unwrap();
    nodes.iter().for_each(|node| node.advance(50));
    eventually("the lease", || nodes.iter().all(|node| node.metric("cluster_current") == 1.0).then_some(()));
    assert_eq!([(); 2].map(|()| nodes[1].get(&target).cache()), ["fwd=uri-miss; stored", "hit; ttl=10"]);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn an_invalidation_that_ends_during_a_stop_is_still_logged() {
    let (origin, nats) = (Origin::new(), Nats::new(""));
    let [stopping, other] = nats.cluster(&origin, ["", ""]);
    let (_client, exchange) = (stopping.send("POST /a", ""), origin.next());
    stopping.signal(Signal::TERM);
    other.await_metric(MEMBERS, 1);
    exchange.reply(200, "", "");
    other.await_metric("cluster_purges_total", 1);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn an_evicted_last_copy_moves_to_its_home() {
    let (origin, nats) = (Origin::new(), Nats::new(""));
    let [near, far] = nats.cluster(&origin, ["--memory 1MiB --policy lru"; 2]);
    let target = homed_at_the_other(&origin, &near);
    fetch(&origin, &near, &target, LASTING, pattern(1000));
    assert!(near.holds(&target));
    // Credentials keep these away from peers, so each node is flushed alone.
    let flush = |node: &Process| {
        for _ in 0..12 {
            let name = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos();
            let client = node.send(&format!("GET /filler/{name}"), "authorization: Basic Og==");
            thread::scope(|scope| {
                scope.spawn(|| client.answer());
                origin.next().reply(200, "cache-control: public, max-age=600", pattern(100_000));
            });
        }
    };
    flush(&far);
    assert!(!far.holds(&target));
    flush(&near);
    far.await_metric("peer_adoptions_total", 1);
    assert!(far.get(&target).body == pattern(1000));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn tls_and_credentials_work_and_strangers_are_kept_out() {
    let (origin, authority) = (counting_origin(), Authority::new());
    let (certificate, key) = authority.issue("127.0.0.1");
    let nats = Nats::new(&format!("--tls --tlscert {certificate} --tlskey {key} --user tenure --pass p@ss"));
    let flags = |password: &str| {
        let files = format!("--cluster-ca {} --cluster-cert {certificate} --cluster-key {key}", authority.ca());
        format!("--cluster tls://tenure:{password}@{} {files}", nats.address)
    };
    let nodes = nats.cluster(&origin, [&flags("p%40ss")[..]; 2]);
    nodes.iter().for_each(|node| (0..20).for_each(|number| drop(node.get(&format!("/{number}")))));
    assert_eq!(origin.requests(), 20);

    let peer_url = nodes[0].await_message(", as ");
    assert_eq!(curl(&["--cacert", &authority.ca(), &peer_url]), "this port is for the cluster's members\n");
    let complaint = nats.node(&origin, &flags("wrong")).await_message("out of touch with NATS");
    assert!(complaint.contains("authorization") && !complaint.contains("wrong"), "{complaint}");
    let _stranger = nats.node(&origin, &format!("{} --cluster-secret other", flags("p%40ss")));
    nodes[0].await_message("cluster_secret differs");
    assert_eq!(nodes[0].metric(MEMBERS), 2.0);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn peers_can_use_tls_though_nats_does_not() {
    let (origin, authority, nats) = (counting_origin(), Authority::new(), Nats::new(""));
    let (certificate, key) = authority.issue("127.0.0.1");
    let flags = format!("--cluster-ca {} --cluster-cert {certificate} --cluster-key {key}", authority.ca());
    let nodes = nats.cluster(&origin, [&flags[..]; 2]);
    assert!(nodes[0].await_message(", as ").starts_with("https://"));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn an_answer_with_as_many_fields_as_are_allowed_comes_through_a_peer() {
    let (origin, nats) = (Origin::new(), Nats::new(""));
    let [first, _second] = nats.cluster(&origin, [""; 2]);
    let (target, fields) = (homed_at_the_other(&origin, &first), format!("{LASTING}\n{}", "x-more: 1\n".repeat(254)));
    let before = first.metric("peer_fetches_total");
    assert_eq!(fetch(&origin, &first, &target, &fields, "wide").text(), "wide");
    assert_eq!(first.metric("peer_fetches_total"), before + 1.0);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_presets_page_costs_its_first_guest_one_fetch_and_reaches_no_other_unchecked() {
    let origin = Origin::scripted(|exchange| {
        let address = exchange.field("x-forwarded-for");
        exchange.reply(200, "content-type: text/html", address);
    });
    let nats = Nats::new("");
    let nodes = nats.cluster(&origin, ["--preset wordpress --trusted-proxies loopback"; 2]);
    for (guest, node) in nodes.iter().enumerate() {
        for page in 0..8 {
            let answer = node.get_with(&format!("/{page}"), &format!("x-forwarded-for: 192.0.2.{guest}"));
            assert!(answer.text().starts_with(&format!("192.0.2.{guest},")), "{}", answer.summary());
        }
    }
    assert_eq!(origin.requests(), 16);
}
