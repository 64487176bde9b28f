//! A write reaches the origin once, and counts even if nobody sees its answer.

use crate::kit::*;

#[test]
fn a_write_whose_outcome_nothing_needs_ends_when_its_client_leaves() {
    let (origin, proxy) = reverse("");
    let mut client = proxy.send("POST /chat", "content-length: 2");
    client.write("{}");
    let mut exchange = origin.next();
    assert_eq!(exchange.body(), b"{}");
    drop(client);
    assert!(exchange.closes());
}

#[test]
fn a_write_that_gets_no_answer_is_not_sent_again_and_leaves_its_url_stale() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", "cache-control: max-age=60, stale-if-error=60", "old");
    let client = proxy.send("DELETE /a", "");
    origin.next().hang_up();
    assert_eq!((client.answer().status, origin.requests()), (502, 2));

    let client = proxy.send("GET /a", "");
    origin.next().reply(503, "", "");
    assert_eq!(client.answer().text(), "old");
}
