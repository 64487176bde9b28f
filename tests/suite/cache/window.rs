//! The order in which misses reach a busy origin.

use std::time::Duration;

use crate::kit::*;

const ONE_SLOT: &str = "origin_connections = 1\nslot_lease = '1h'";

/// Queues one request for each target, in order, behind a fetch that holds the only slot.
fn queue(origin: &Origin, proxy: &Proxy, targets: &[&str]) -> (Exchange, Vec<Client>) {
    let (mut clients, holder) = (vec![proxy.send("GET /holder", "")], origin.next());
    for (at, target) in targets.iter().enumerate() {
        if targets[..at].contains(target) {
            clients.extend(proxy.join(1, &format!("GET {target}"), ""));
        } else {
            let waiting = proxy.metric("window_waiting");
            clients.push(proxy.send(&format!("GET {target}"), ""));
            proxy.await_metric("window_waiting", waiting + 1.0);
        }
    }
    (holder, clients)
}

fn dispatch_order(origin: &Origin, proxy: &Proxy, targets: &[&str]) -> String {
    let (holder, clients) = queue(origin, proxy, targets);
    let fetches = proxy.metric("window_waiting") as usize;
    holder.reply(200, FRESH, "");
    let order = (0..fetches).map(|_| origin.next().reply(200, FRESH, "").word(1).to_owned()).collect();
    assert!(clients.into_iter().all(|client| client.answer().status == 200));
    order
}

#[test]
fn the_largest_batch_within_the_bound_goes_first() {
    for (window, order) in [(64, "/d/c/a/b"), (3, "/c/a/b/d"), (1, "/a/b/c/d")] {
        let (origin, proxy) = reverse(&format!("{ONE_SLOT}\nwindow = {window}"));
        assert_eq!(dispatch_order(&origin, &proxy, &["/a", "/b", "/c", "/c", "/d", "/d", "/d"]), order);
        assert_eq!(["window_batches_total", "window_batch_requests_sum"].map(|name| proxy.metric(name)), [4.0, 7.0]);
    }
}

#[test]
fn a_fetch_expected_to_be_quick_overtakes_a_slow_one() {
    let (origin, proxy) = reverse(ONE_SLOT);
    for (target, millis) in [("/slow/1", 900), ("/quick/1", 10)] {
        let (client, exchange) = (proxy.send(&format!("GET {target}"), ""), origin.next());
        proxy.clock.advance(Duration::from_millis(millis));
        exchange.reply(200, FRESH, "");
        client.answer();
    }
    assert_eq!(dispatch_order(&origin, &proxy, &["/slow/2", "/quick/2"]), "/quick/2/slow/2");
}

#[test]
fn hits_never_wait_and_time_in_the_queue_is_not_cost() {
    let (origin, proxy) = reverse(ONE_SLOT);
    fetch(&origin, &proxy, "/stored", FRESH, "");
    let (holder, clients) = queue(&origin, &proxy, &["/queued"]);
    assert!(proxy.get("/stored").is_hit());
    proxy.advance(7);
    holder.reply(200, FRESH, "");
    origin.next().reply(200, FRESH, "");
    clients.into_iter().for_each(|client| drop(client.answer()));
    assert_eq!(proxy.metric("cost_paid_seconds_total"), 7.0);
}

#[test]
fn the_queue_is_bounded_in_length_and_in_time() {
    let (origin, proxy) = reverse(&format!("{ONE_SLOT}\nqueue_length = 1"));
    let _held = queue(&origin, &proxy, &["/a"]);
    let refused = proxy.get("/b");
    assert_eq!(
        (refused.summary(), refused.field("retry-after")),
        ("503 [fwd=uri-miss; detail=queue-full]".into(), "1".into())
    );

    let (origin, proxy) = reverse(&format!("{ONE_SLOT}\nqueue_timeout = '50ms'"));
    let _held = queue(&origin, &proxy, &[]);
    assert_eq!(proxy.get("/a").summary(), "503 [fwd=uri-miss; detail=queue-timeout]");
    assert_eq!(proxy.metric("window_waiting"), 0.0);
}

#[test]
fn event_streams_endless_bodies_and_long_polls_do_not_use_up_the_slots() {
    for (settings, head) in [
        (ONE_SLOT, Some("content-type: text/event-stream\ntransfer-encoding: chunked")),
        (ONE_SLOT, Some("transfer-encoding: chunked")),
        ("origin_connections = 1\nslot_lease = '50ms'", None),
    ] {
        let (origin, proxy) = reverse(settings);
        let (mut holder, _client) = queue(&origin, &proxy, &[]);
        if let Some(fields) = head {
            holder = holder.begin(200, fields);
        }
        assert_eq!(fetch(&origin, &proxy, "/next", FRESH, "through").text(), "through");
        holder.hang_up();
    }
}

#[test]
fn once_a_path_is_known_for_long_polls_they_hold_a_slot_only_for_a_moment() {
    let (origin, proxy) = reverse("origin_connections = 1\nslot_lease = '1s'\nqueue_timeout = '10s'");
    let clients: Vec<_> = (0..20).map(|user| proxy.send(&format!("GET /poll?user={user}"), "")).collect();
    // With a whole lease each, half of them would time out in the queue.
    let polls: Vec<_> = clients.iter().map(|_| origin.next()).collect();
    assert_eq!((polls.len(), proxy.metric("refused_total{cause=\"queue-timeout\"}")), (20, 0.0));
}

/// Queues a request for each of `paths` from the client at 192.0.2.`number`, behind a trusted balancer.
fn queue_from(proxy: &Proxy, number: u8, paths: &str) -> Vec<Client> {
    let queued = |path| {
        let waiting = proxy.metric("window_waiting");
        let client = proxy.send(&format!("GET /{path}"), &format!("x-forwarded-for: 192.0.2.{number}"));
        proxy.await_metric("window_waiting", waiting + 1.0);
        client
    };
    paths.chars().map(queued).collect()
}

#[test]
fn a_visitor_passes_a_crawler_as_far_as_the_bound_allows() {
    for (settings, expected) in
        [("", "/v/a/b/c/d/e"), ("window = 3", "/a/b/c/v/d/e"), ("fair_queue = false", "/a/b/c/d/e/v")]
    {
        let (origin, proxy) = reverse(&format!("{ONE_SLOT}\ntrusted_proxies = 'loopback'\n{settings}"));
        let (holder, _client) = queue(&origin, &proxy, &[]);
        let _clients = [queue_from(&proxy, 1, "abcde"), queue_from(&proxy, 2, "v")];
        holder.reply(200, FRESH, "");
        let order: String = (0..6).map(|_| origin.next().reply(200, FRESH, "").word(1).to_owned()).collect();
        assert_eq!(order, expected);
    }
}

#[test]
fn a_full_queue_turns_away_the_client_that_has_most_of_it() {
    let (origin, proxy) = reverse(&format!("{ONE_SLOT}\ntrusted_proxies = 'loopback'\nqueue_length = 3"));
    let (holder, _client) = queue(&origin, &proxy, &[]);
    let mut crawler = queue_from(&proxy, 1, "abc");
    let _visitor = proxy.send("GET /v", "x-forwarded-for: 192.0.2.2");
    assert_eq!(crawler[2].read().summary(), "503 [fwd=uri-miss; detail=overload]");
    assert_eq!(proxy.get_with("/d", "x-forwarded-for: 192.0.2.1").summary(), "503 [fwd=uri-miss; detail=queue-full]");
    holder.reply(200, FRESH, "");
    assert_eq!(origin.next().target(), "/v");
}
