//! The real binary across a long line. Lines are slow and round trips long, so that a busy processor hardly counts.

use std::time::Duration;

use crate::kit::distance::*;

const MIB: usize = 1 << 20;

#[test]
fn the_line_delays_queues_and_loses_packets_as_its_shape_says() {
    let mut schedule = Schedule::new(Shape::new(100, 8), 0);
    let arrivals: Vec<_> = (0..200).filter_map(|_| schedule.arrival(1000, Duration::ZERO)).collect();
    assert_eq!(arrivals, (51..=151).map(Duration::from_millis).collect::<Vec<_>>());

    let lost = |seed| {
        let mut schedule = Schedule::new(Shape::new(100, 8).losing(0.01), seed);
        (0..10_000).filter(|&at| schedule.arrival(1000, Duration::from_secs(at)).is_none()).collect::<Vec<_>>()
    };
    assert!((70..130).contains(&lost(0).len()) && lost(0) == lost(0) && lost(0) != lost(1));
}

#[test]
#[ignore = "second tier: needs root, ip and nginx"]
fn a_host_that_caps_each_connection_is_outrun_with_a_few_and_sends_little_twice() {
    Distance::with(Shape::new(40, 200), |distance| {
        let (length, proxy) = (12 * CAP, distance.proxy());
        let seconds = distance.download(Some(&proxy), HTTP1, &distance.publish("/capped/a", length));
        let (connections, bytes) = (distance.line.connections(), distance.line.bytes());
        assert!(seconds < 9.0 && (3..=8).contains(&connections), "{seconds} s, {connections} connections");
        // Headers and acknowledgements are up to 8% of that.
        assert!(bytes < length + length / 7, "{bytes} bytes");
    });
}

#[test]
#[ignore = "second tier: needs root, ip and nginx"]
fn a_download_that_fills_the_line_gets_one_trial_at_most() {
    Distance::with(Shape::new(100, 4), |distance| {
        let proxy = distance.proxy();
        let seconds = distance.download(Some(&proxy), HTTP1, &distance.publish("/a", 4 * MIB));
        let connections = distance.line.connections();
        assert!((8.0..14.0).contains(&seconds) && connections <= 2, "{seconds} s, {connections} connections");
    });
}

#[test]
#[ignore = "second tier: needs root, ip and nginx"]
fn pipelined_requests_share_their_round_trips() {
    Distance::with(Shape::new(300, 100), |distance| {
        let paths: Vec<_> = (0..10).map(|number| distance.publish(&format!("/{number}"), 1000)).collect();
        // One after another they would take twelve, with the look-up and the handshake.
        let round_trips = distance.pipeline(Some(&distance.proxy()), &paths) / distance.shape.round_trip.as_secs_f64();
        assert!((3.0..8.0).contains(&round_trips), "{round_trips}");
    });
}

#[test]
#[ignore = "second tier: needs root, ip and nginx"]
fn a_connection_that_a_nat_has_forgotten_is_replaced() {
    Distance::with(Shape::new(40, 100), |distance| {
        let proxy = distance.proxy();
        distance.download(Some(&proxy), HTTP2, &distance.publish("/a", 10));
        distance.line.forget_connections();
        // Only a connection that has been idle is suspected, and the real binary has a real clock.
        std::thread::sleep(Duration::from_millis(1500));
        let seconds = distance.download(Some(&proxy), HTTP2, &distance.publish("/b", 10));
        assert!(seconds < 8.0 && distance.line.connections() > 1, "{seconds} s");
    });
}

#[test]
#[ignore = "second tier: needs root, ip and nginx"]
fn the_window_towards_an_http2_origin_does_not_hold_a_download_back() {
    Distance::with(Shape::new(300, 100), |distance| {
        let (proxy, path) = (distance.proxy(), distance.publish("/a", 8 * MIB));
        let [through, direct] = [Some(&proxy), None].map(|proxy| distance.download(proxy, HTTP2, &path));
        assert!(through < 1.6 * direct, "{through} s against {direct} s");
    });
}

#[test]
#[ignore = "second tier: needs root, ip and nginx"]
fn the_window_for_an_http2_client_does_not_hold_an_upload_back() {
    Distance::with(Shape::new(200, 100), |distance| {
        let (_servers, path) = (distance.site(), distance.publish("/a", 8 * MIB));
        let [http2, http1] = ["--http2", "--http1.1"].map(|version| distance.upload(&path, version, 443));
        assert!(http2 < 1.6 * http1, "{http2} s against {http1} s");
    });
}
