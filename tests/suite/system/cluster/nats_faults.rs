//! NATS loses a server, or the end of the purge log.

use std::fs;
use std::net::TcpListener;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::nats::*;
use crate::kit::*;
use crate::system::command;

/// Three servers that have chosen a leader, and the options of each.
fn three_servers() -> ([Nats; 3], [String; 3]) {
    // Each must know the others' ports before any of them starts.
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let routes = listeners.map(|listener| format!("nats://{}", listener.local_addr().unwrap()));
    let options =
        [0, 1, 2].map(|at| format!("-n n{at} --cluster_name c --cluster {} --routes {}", routes[at], routes.join(",")));
    let servers = options.each_ref().map(|options| Nats::new(options));
    within(ELECTIONS, "all three to take a stream", || {
        servers[0].ask("$JS.API.STREAM.CREATE.probe", r#"{"name":"probe","num_replicas":3}"#)
    });
    (servers, options)
}

/// Waits until both streams are whole on three servers, and names the one that leads the log.
fn await_replicas(nats: &Nats) -> usize {
    let leaders = ["KV_tenure-members", "tenure-purges"].map(|name| {
        within(ELECTIONS, "three replicas", || {
            let cluster = nats.ask(&format!("$JS.API.STREAM.INFO.{name}"), "")?["cluster"].take();
            let current = cluster["replicas"].as_array()?.iter().filter(|replica| replica["current"] == true);
            cluster["leader"].as_str().filter(|_| current.count() == 2)?[1..].parse().ok()
        })
    });
    leaders[1]
}

fn purges_outlive_the_leader(has_old_streams: bool) {
    let (origin, (mut servers, options)) = (counting_origin(), three_servers());
    let old_streams = [
        json!({"name": "tenure-purges", "subjects": ["tenure.purges"], "description": "7"}),
        json!({"name": "KV_tenure-members", "subjects": ["$KV.tenure-members.>"], "max_msgs_per_subject": 1}),
    ];
    for config in old_streams.iter().filter(|_| has_old_streams) {
        let subject = format!("$JS.API.STREAM.CREATE.{}", config["name"].as_str().unwrap());
        eventually("a stream of one replica", || servers[0].ask(&subject, &config.to_string()));
    }
    if has_old_streams {
        eventually("an entry for the new replicas to copy", || servers[0].ask("tenure.purges", "{}"));
    }
    let flags = servers.each_ref().map(|nats| format!("--cluster nats://{}", nats.address)).join(" ");
    let [one, other] = servers[0].cluster(&origin, [&flags[..]; 2]);
    purge_until_logged(&one, "/earlier");
    await_replicas(&servers[0]);
    // In NATS 2.9, a new replica does not stand for election until an entry has followed those that it copied.
    purge_until_logged(&one, "/after-copying");
    let leader = await_replicas(&servers[0]);
    ["/kept", "/purged"].iter().for_each(|target| drop(other.get(target)));
    assert!(other.holds("/purged"));

    servers[leader].stop();
    purge_until_logged(&one, "/purged");
    within(ELECTIONS, "the purge to arrive", || (other.holds("/kept") && !other.holds("/purged")).then_some(()));
    servers[leader].restart_with(true, &options[leader]);
    await_replicas(&servers[leader]);
    let first = r#"{"seq":1}"#;
    eventually("the first entry", || servers[leader].ask("$JS.API.STREAM.MSG.GET.tenure-purges", first));
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn purges_outlive_one_nats_server_of_three() {
    purges_outlive_the_leader(false);
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn streams_of_one_replica_get_three() {
    purges_outlive_the_leader(true);
}

/// Puts NATS's files back as they were before `meanwhile`, and leaves it stopped.
fn lose_tail(nats: &mut Nats, meanwhile: impl FnOnce(&Nats)) {
    let backup = TempDir::new().unwrap();
    nats.stop();
    run(command("cp -a").arg(nats.folder.path().join("jetstream")).arg(backup.path()));
    nats.restart(true);
    meanwhile(nats);
    nats.stop();
    nats.folder = backup;
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_running_node_applies_purges_that_reuse_the_numbers_of_lost_ones() {
    for later_purges in 0..2 {
        let (origin, mut nats) = (counting_origin(), Nats::new(""));
        let [node] = nats.cluster(&origin, [""]);
        lose_tail(&mut nats, |nats| {
            eventually("an entry", || nats.ask("tenure.purges", "{}"));
            node.await_metric("cluster_purges_total", 1);
            eventually("it to be stored", || node.get("/page").cache().starts_with("hit").then_some(()));
        });
        node.signal(Signal::STOP);
        nats.restart(true);
        let other = nats.node(&origin, "");
        other.await_metric("cluster_nats_up", 1);
        purge_until_logged(&other, "/page");
        (0..later_purges).for_each(|_| purge_until_logged(&other, "/later"));
        node.signal(Signal::CONT);
        node.await_message("NATS has lost the end of the purge log");
        node.await_metric("cluster_current", 1);
        assert!(!node.holds("/page"));
        // It tells those who never saw the lost entry.
        other.await_metric("cluster_purges_total", 1);
    }
}

#[test]
#[ignore = "second tier: needs nats-server"]
fn a_restarted_node_tells_reused_numbers_from_its_own_also_by_an_old_checkpoint() {
    for (is_lost, is_old) in [(true, false), (true, true), (false, false), (false, true)] {
        let (origin, mut nats, disk) = (counting_origin(), Nats::new(""), TempDir::new().unwrap());
        let (flags, path) = (format!("--disk {}", disk.path().display()), disk.path().join("tenure.log-position"));
        let checkpoint = || serde_json::from_slice::<Value>(&fs::read(&path).ok()?).ok();
        let [mut node] = nats.cluster(&origin, [&flags]);
        let mut last_run = |_: &Nats| {
            purge_until_logged(&node, "/lost");
            eventually("the checkpoint", || checkpoint().filter(|checkpoint| checkpoint["entry"] != 0));
            ["/kept", "/purged"].iter().for_each(|target| drop(node.get(target)));
            node.signal(Signal::TERM);
            node.await_exit();
        };
        if is_lost {
            lose_tail(&mut nats, last_run)
        } else {
            last_run(&nats)
        }
        if is_old {
            let new = checkpoint().unwrap();
            fs::write(&path, json!({"log": new["log"], "entry": new["entry"]}).to_string()).unwrap();
            // As if our clock were a little behind.
            let written = SystemTime::UNIX_EPOCH + Duration::from_nanos(new["time"].as_u64().unwrap() - 90_000_000);
            fs::File::open(&path).unwrap().set_modified(written).unwrap();
        }
        nats.restart(true);
        let other = nats.node(&origin, "");
        (0..3).for_each(|_| purge_until_logged(&other, "/purged"));
        let node = nats.node(&origin, &flags);
        node.await_metric("cluster_nats_up", 1);
        assert_eq!([node.holds("/kept"), node.holds("/purged")], [!is_lost, false], "{is_lost} {is_old}");
    }
}
