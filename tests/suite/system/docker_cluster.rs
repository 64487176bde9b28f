//! The cluster's compose file under load, while its parts fail.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use serde_json::Value;

use super::docker::{Compose, docker, healthy};
use crate::kit::*;

struct Node {
    container: String,
    endpoint: Endpoint,
}

impl Node {
    fn of(container: String) -> Self {
        Self { endpoint: healthy(&container), container }
    }

    /// The admin port is on the container's own loopback.
    fn cluster(&self) -> Value {
        let stats = docker(&format!("exec {} busybox wget -qO- http://127.0.0.1:9128/stats", self.container));
        serde_json::from_str::<Value>(&stats).unwrap()["cluster"].take()
    }

    fn await_members(&self, count: usize) {
        let is_working = |member: &&Value| member["state"] == "up" || member["state"] == "this node";
        eventually("the members", || {
            (self.cluster()["members"].as_array()?.iter().filter(is_working).count() == count).then_some(())
        });
    }

    fn page(&self) -> String {
        self.endpoint.get("/page").text().trim().into()
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
#[ignore = "second tier: needs root, Docker, docker-compose, debootstrap and nats-server"]
fn no_request_fails_and_no_purge_is_lost_when_a_node_dies_or_is_cut_off_or_nats_stops() {
    let variables =
        [("PUBLISH", "127.0.0.1:"), ("TENURE_CLUSTER_SECRET", "s3cret"), ("NATS_IMAGE", "tenure-stand-in/nats")];
    let compose = Compose::up("compose.cluster.yaml", &variables);
    let [one, two, three] = ["node1", "node2", "node3"].map(|name| Node::of(compose.container(name)));
    let (app, nats) = (compose.container("app"), compose.container("nats"));
    let network = docker(&format!("inspect --format {{{{.HostConfig.NetworkMode}}}} {nats}"));
    [&one, &two, &three].iter().for_each(|node| node.await_members(3));
    let publish = |version: &str, connected: &[&Node]| {
        let script = format!("echo {version} >/srv/page; touch -d 2020-01-01 /srv/page");
        run(super::command("docker exec").args([&app, "sh", "-c", &script]));
        let started = Instant::now();
        let mut purge = super::command(&format!("docker exec {} tenure purge /page", one.container));
        eventually("the purge to be logged", || purge.output().unwrap().status.success().then_some(()));
        eventually("the purge to spread", || connected.iter().all(|node| node.page() == version).then_some(()));
        println!("{version} was everywhere {:?} after `docker exec` began", started.elapsed());
    };

    let (served, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let let_traffic_flow = || {
        let before = served.load(Relaxed);
        eventually("traffic", || (served.load(Relaxed) > before + 200).then_some(()));
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&done);
        for node in [&one, &two, &one, &two] {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    let answer = node.endpoint.get(&format!("/index.html?{}", served.fetch_add(1, Relaxed) / 3));
                    assert_eq!(answer.status, 200, "{}", answer.text());
                }
            });
        }
        publish("first", &[&one, &two, &three]);
        publish("second", &[&one, &two, &three]);

        docker(&format!("network disconnect {network} {}", three.container));
        let_traffic_flow();
        publish("third", &[&one, &two]);
        three.await_members(0);
        assert_eq!(three.page(), "third", "while cut off");
        docker(&format!("network connect {network} {}", three.container));
        assert_eq!(three.page(), "third", "on rejoining");
        [&three, &one].iter().for_each(|node| node.await_members(3));
        eventually("a hit", || (three.page() == "third" && three.endpoint.holds("/page")).then_some(()));

        docker(&format!("kill {}", three.container));
        let_traffic_flow();
        publish("fourth", &[&one, &two]);
        docker(&format!("start {}", three.container));
        assert_eq!(Node::of(three.container.clone()).page(), "fourth", "on restarting");

        docker(&format!("kill {nats}"));
        eventually("NATS to be missed", || (one.cluster()["nats"] == false).then_some(()));
        (0..10).for_each(|_| let_traffic_flow());
        eventually("both to hold it", || (one.endpoint.holds("/page") && two.endpoint.holds("/page")).then_some(()));
    });
    println!("{} requests, none failed", served.load(Relaxed));
}
