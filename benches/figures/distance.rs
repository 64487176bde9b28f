//! What a user waits for across a long line, as a multiple of the time with no proxy.

use std::thread;
use std::time::Duration;

use crate::kit::Process;
use crate::kit::distance::*;
use crate::quantile;

const MIB: usize = 1 << 20;
const RUNS: usize = 3;

/// Returns the seconds through Tenure, and those that they are compared with.
type Scene = fn(&Distance<'_>) -> [f64; 2];

/// `SCENE=upload` plays only those with that in their name.
pub fn measure() {
    let scenes: [(&str, Shape, Scene); _] = [
        ("One download from an HTTP/2 origin", Shape::new(100, 400), |it| download(it, HTTP2, "/a", 128 * MIB)),
        ("One download from an HTTP/1.1 origin", Shape::new(100, 400), |it| download(it, HTTP1, "/a", 128 * MIB)),
        ("Many downloads on a lossy line", Shape::new(80, 400).losing(0.01), many_downloads),
        ("An upload to a site", Shape::new(100, 200), upload),
        ("A small request beside a large one", Shape::new(60, 20), small_beside_large),
        ("Pipelined requests", Shape::new(80, 100), pipelined),
        ("A request now and then", Shape::new(80, 100), now_and_then),
        ("A connection that a NAT has forgotten", Shape::new(80, 100), forgotten_connection),
        ("New tunnels", Shape::new(80, 100), new_tunnels),
        ("A host that caps each connection", Shape::new(40, 400), |it| download(it, HTTP2, "/capped/a", 24 * CAP)),
    ];
    let wanted = std::env::var("SCENE").unwrap_or_default();
    println!("| Scene | Line | Tenure | Without | Multiple |\n|---|---|--:|--:|--:|");
    for (name, shape, scene) in scenes.into_iter().filter(|(name, ..)| name.contains(&wanted)) {
        let runs: Vec<_> = (0..RUNS).map(|_| Distance::with(shape, scene)).collect();
        let [with, without] = [0, 1].map(|side| median(runs.iter().map(|run| run[side])));
        let line = format!("{:?}, {} Mbit/s", shape.round_trip, shape.bytes_per_second * 8.0 / 1e6);
        println!("| {name} | {line} | {with:.3} s | {without:.3} s | {:.2} |", with / without);
    }
}

fn median(samples: impl Iterator<Item = f64>) -> f64 {
    quantile(&samples.collect::<Vec<_>>(), 0.5)
}

fn mean(samples: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = samples.len() as f64;
    samples.sum::<f64>() / count
}

fn with_and_without(proxy: &Process, play: impl Fn(Option<&Process>) -> f64) -> [f64; 2] {
    [Some(proxy), None].map(play)
}

fn publish_many(distance: &Distance<'_>, count: usize, length: usize) -> Vec<String> {
    (0..count).map(|number| distance.publish(&format!("/many/{number}"), length)).collect()
}

fn download(distance: &Distance<'_>, site: &str, path: &str, length: usize) -> [f64; 2] {
    distance.publish(path, length);
    with_and_without(&distance.proxy(), |proxy| distance.download(proxy, site, path))
}

fn many_downloads(distance: &Distance<'_>) -> [f64; 2] {
    let (paths, proxy) = (publish_many(distance, 8, MIB), distance.proxy());
    distance.download(Some(&proxy), HTTP2, &distance.publish("/a", 10));
    with_and_without(&proxy, |proxy| {
        thread::scope(|scope| {
            let clients = paths.iter().map(|path| scope.spawn(move || distance.download(proxy, HTTP2, path)));
            mean(clients.collect::<Vec<_>>().into_iter().map(|client| client.join().unwrap()))
        })
    })
}

/// nginx is asked over HTTP/1.1, where no window but TCP's can hold it back.
fn upload(distance: &Distance<'_>) -> [f64; 2] {
    let (_origin, _site) = distance.site();
    let relay = "proxy_pass http://127.0.0.1; proxy_http_version 1.1; proxy_request_buffering off;";
    let _peer = distance.nginx((NEAR, 8443), &format!("listen {NEAR}:8443 ssl; location / {{ {relay} }}"));
    let path = distance.publish("/a", 48 * MIB);
    [("--http2", 443), ("--http1.1", 8443)].map(|(version, port)| distance.upload(&path, version, port))
}

fn small_beside_large(distance: &Distance<'_>) -> [f64; 2] {
    let (large, small) = (distance.publish("/a", 20 * MIB), publish_many(distance, 8, 2000));
    with_and_without(&distance.proxy(), |proxy| {
        thread::scope(|scope| {
            scope.spawn(|| distance.download(proxy, HTTP2, &large));
            thread::sleep(Duration::from_secs(2));
            mean(small.iter().map(|path| distance.download(proxy, HTTP2, path)))
        })
    })
}

fn pipelined(distance: &Distance<'_>) -> [f64; 2] {
    let paths = publish_many(distance, 10, 20_000);
    with_and_without(&distance.proxy(), |proxy| distance.pipeline(proxy, &paths))
}

/// Against a client that has kept its connection, and so pays one round trip.
fn now_and_then(distance: &Distance<'_>) -> [f64; 2] {
    let (paths, proxy) = (publish_many(distance, 2, 2000), distance.proxy());
    distance.download(Some(&proxy), PLAIN, &paths[0]);
    thread::sleep(Duration::from_secs(35));
    [distance.download(Some(&proxy), PLAIN, &paths[1]), distance.shape.round_trip.as_secs_f64()]
}

/// Against a client that takes two seconds to notice, and then starts afresh.
fn forgotten_connection(distance: &Distance<'_>) -> [f64; 2] {
    let (paths, proxy) = (publish_many(distance, 2, 10), distance.proxy());
    distance.download(Some(&proxy), HTTP2, &paths[0]);
    distance.line.forget_connections();
    thread::sleep(Duration::from_secs(12));
    let [with, without] = with_and_without(&proxy, |proxy| distance.download(proxy, HTTP2, &paths[1]));
    [with, without + 2.0]
}

/// Against a client that remembers the address, as a browser does.
fn new_tunnels(distance: &Distance<'_>) -> [f64; 2] {
    let (url, address) = (HTTP2.to_owned() + &distance.publish("/a", 2000), format!("{HOST}:443:{FAR}"));
    let request = ["--output", "/dev/null", "--resolve", &address, &url];
    with_and_without(&Process::serve(&[]), |proxy| median((0..13).map(|_| distance.curl(proxy, &request))))
}
