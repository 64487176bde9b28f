//! Stored text in the coding that each client takes.

use std::io::{Read, Write};

use tempfile::TempDir;

use crate::kit::*;
use crate::store::disk::on_disk;

const PAGE: &str = "cache-control: max-age=60\ncontent-type: text/html; charset=utf-8\netag: \"1\"";
const CODINGS: [&str; 4] = ["", "gzip", "br", "zstd"];

fn text(version: u32) -> Vec<u8> {
    (0..400).flat_map(|line| format!("<p>Line {line} of version {version}.</p>\n").into_bytes()).collect()
}

fn encoded(plain: &[u8], coding: &str) -> Vec<u8> {
    let mut coded = Vec::new();
    match coding {
        "gzip" => flate2::write::GzEncoder::new(&mut coded, flate2::Compression::fast()).write_all(plain),
        "br" => brotli::CompressorWriter::new(&mut coded, 4096, 1, 20).write_all(plain),
        "zstd" => zstd::stream::copy_encode(plain, &mut coded, 1),
        _ => coded.write_all(plain),
    }
    .unwrap();
    coded
}

fn decoded(answer: &Answer) -> Vec<u8> {
    let (coded, mut plain) = (&answer.body[..], Vec::new());
    match &*answer.field("content-encoding") {
        "gzip" => flate2::read::GzDecoder::new(coded).read_to_end(&mut plain),
        "br" => brotli::Decompressor::new(coded, 4096).read_to_end(&mut plain),
        "zstd" => zstd::Decoder::new(coded).unwrap().read_to_end(&mut plain),
        _ => return coded.to_vec(),
    }
    .unwrap();
    plain
}

fn offering(coding: &str) -> String {
    if coding.is_empty() { String::new() } else { format!("accept-encoding: {coding}") }
}

/// The fields of an origin that compresses.
fn page_in(coding: &str) -> String {
    let field = if coding.is_empty() { String::new() } else { format!("content-encoding: {coding}") };
    format!("{PAGE}\nvary: Accept-Encoding\n{field}")
}

fn stock(origin: &Origin, proxy: &Proxy, coding: &str) {
    fetch_as(&offering(coding), origin, proxy, "/a", &page_in(coding), encoded(&text(1), coding));
}

/// Asks until the copy is there, since on a busy machine the first client may give up waiting for it.
fn hit_in(proxy: &Proxy, coding: &str) -> Answer {
    let ask = || proxy.get_with("/a", &format!("cache-control: only-if-cached\n{}", offering(coding)));
    eventually(coding, || Some(ask()).filter(|answer| answer.is_hit() && answer.field("content-encoding") == coding))
}

#[test]
fn one_fetch_in_any_coding_serves_every_client_in_its_own_with_its_own_tag() {
    for stored in CODINGS {
        let (origin, proxy) = reverse("");
        stock(&origin, &proxy, stored);
        for coding in CODINGS.repeat(2) {
            let answer = hit_in(&proxy, coding);
            assert!(decoded(&answer) == text(1), "{stored} to {coding}");
            assert!(coding.is_empty() || answer.body.len() < text(1).len() / 4);
            let name = if coding.is_empty() { "identity" } else { coding };
            let tag = if coding == stored { "\"1\"".into() } else { format!("\"1-tenure-{name}\"") };
            assert_eq!([answer.field("etag"), answer.field("vary")], [tag, "Accept-Encoding".into()]);
            let head = proxy.send("HEAD /a", &offering(coding)).answer();
            assert_eq!(head.field("content-length"), answer.body.len().to_string());
        }
        assert_eq!((origin.requests(), proxy.metric("coded_copies_total")), (1, 3.0));
    }
}

#[test]
fn vary_names_the_coding_from_the_first_answer_on_and_other_variants_stay_apart() {
    let (origin, proxy) = reverse("[[route]]\npath = '/b'\nset_response_headers = { Vary = 'Origin' }");
    let fields = format!("{PAGE}\nvary: X-Theme");
    assert_eq!(fetch(&origin, &proxy, "/a", &fields, text(1)).field("vary"), "X-Theme, Accept-Encoding");
    hit_in(&proxy, "gzip");
    let dark = fetch_as("x-theme: dark\naccept-encoding: gzip", &origin, &proxy, "/a", &fields, text(2));
    assert!(decoded(&dark) == text(2) && decoded(&hit_in(&proxy, "gzip")) == text(1));
    assert_eq!(fetch(&origin, &proxy, "/b", PAGE, text(1)).field("vary"), "Origin, Accept-Encoding");
}

#[test]
fn a_routes_key_keeps_copies_apart_as_it_does_bodies() {
    let (origin, proxy) = reverse("[[route]]\nkey_headers = 'X-Country'");
    for (country, version) in [("de", 1), ("fr", 2)] {
        let asking = format!("x-country: {country}");
        let coded = encoded(&text(version), "gzip");
        fetch_as(&format!("{asking}\naccept-encoding: gzip"), &origin, &proxy, "/a", &page_in("gzip"), coded);
        assert!(proxy.get_with("/a", &asking).body == text(version));
    }
    assert!(!proxy.holds("/a"));
}

#[test]
fn what_must_not_or_need_not_change_is_left_as_it_is() {
    for (settings, asking, fields, body) in [
        ("compress = false", "", PAGE, text(1)),
        ("", "cache-control: no-transform", PAGE, text(1)),
        ("", "", &format!("{PAGE}\ncache-control: No-Transform"), text(1)),
        ("", "", &format!("{PAGE}\ncontent-digest: sha-256=:AA==:"), text(1)),
        ("", "cookie: id=1", &format!("{PAGE}\nvary: cookie"), text(1)),
        ("", "", &format!("{FRESH}\ncontent-type: image/png"), text(1)),
        ("", "", FRESH, text(1)),
        ("", "", PAGE, vec![b'a'; 255]),
    ] {
        let ((origin, proxy), asking) = (reverse(settings), format!("accept-encoding: gzip\n{asking}"));
        fetch_as(&asking, &origin, &proxy, "/a", fields, &body);
        let answer = proxy.get_with("/a", &asking);
        assert!(answer.is_hit() && answer.body == body && !answer.field("vary").contains("Enc"), "{asking} {fields}");
    }
    let (origin, proxy) = reverse("");
    let private =
        fetch_as("accept-encoding: gzip", &origin, &proxy, "/a", &PAGE.replace("=60", "=60, private"), text(1));
    assert!(private.cache().ends_with("private") && private.body == text(1));
    let (forward, url) = (Proxy::start(""), origin.url("/a"));
    fetch(&origin, &forward, &url, PAGE, text(1));
    assert!(forward.get_with(&url, "accept-encoding: gzip").body == text(1));
}

#[test]
fn a_client_that_holds_any_coding_that_it_accepts_gets_a_304_with_that_tag() {
    let (origin, proxy) = reverse("");
    let first = fetch_as("accept-encoding: br\nif-none-match: \"1-tenure-br\"", &origin, &proxy, "/a", PAGE, text(1));
    assert_eq!((first.status, first.field("etag")), (304, "\"1-tenure-br\"".into()));
    hit_in(&proxy, "gzip");
    for (offer, held, status, tag) in [
        ("gzip", "\"1\"", 304, "\"1\""),
        ("gzip", "\"0\", W/\"1-tenure-gzip\"", 304, "\"1-tenure-gzip\""),
        ("gzip", "\"0-tenure-gzip\"", 200, "\"1-tenure-gzip\""),
        ("identity", "\"1-tenure-gzip\"", 200, "\"1\""),
    ] {
        let answer = proxy.get_with("/a", &format!("accept-encoding: {offer}\nif-none-match: {held}"));
        assert_eq!((answer.status, &*answer.field("etag")), (status, tag), "{offer} {held}");
        assert_eq!(answer.field("vary"), "Accept-Encoding");
    }
}

#[test]
fn a_write_made_on_the_tag_of_a_copy_shows_the_origin_its_own() {
    let (origin, proxy) = reverse("");
    let _client = proxy.send("PUT /a", "if-match: \"0\", \"1-tenure-zstd\"");
    assert_eq!(origin.next().reply(204, "", "").field("if-match"), "\"0\", \"1\"");
}

#[test]
fn ranges_count_the_origins_bytes_or_the_decoded_ones_or_those_of_the_copy_that_is_named() {
    let (origin, proxy) = reverse("");
    stock(&origin, &proxy, "");
    hit_in(&proxy, "gzip");
    let part = |proxy: &Proxy, fields: &str| proxy.get_with("/a", &format!("range: bytes=3-8\n{fields}"));
    assert_eq!(part(&proxy, "accept-encoding: gzip\nif-range: \"1\"").summary(), "206 Line 0 [hit; ttl=60]");
    let copy = hit_in(&proxy, "gzip");
    for condition in ["if-range", "if-match"] {
        let resumed = part(&proxy, &format!("accept-encoding: gzip\n{condition}: {}", copy.field("etag")));
        assert_eq!((resumed.status, resumed.field("etag")), (206, copy.field("etag")));
        assert_eq!(resumed.body, proxy.get_with("/a", "accept-encoding: gzip").body[3..9]);
    }

    let (origin, proxy) = reverse("");
    stock(&origin, &proxy, "gzip");
    assert_eq!(part(&proxy, "accept-encoding: br").summary(), "206 Line 0 [hit; ttl=60]");
    assert_eq!(part(&proxy, "if-range: \"1\"").status, 200);
    assert_eq!(part(&proxy, "accept-encoding: gzip\nif-range: \"1\"").body, encoded(&text(1), "gzip")[3..9]);
    // This origin has not said that it counts ranges in the bytes that it compressed.
    let client = proxy.send("GET /a", "range: bytes=3-8\naccept-encoding: gzip");
    origin.next().reply(206, "content-range: bytes 3-8/999", "Line 0");
    assert_eq!(client.answer().summary(), "206 Line 0 [fwd=partial; detail=partial]");
}

#[test]
fn copies_outlast_a_revalidation_and_go_with_their_body() {
    let (origin, proxy) = reverse("");
    let used = || proxy.metric("store_bytes{tier=\"memory\"}");
    let empty = used();
    stock(&origin, &proxy, "gzip");
    let alone = used();
    hit_in(&proxy, "");
    assert!(used() >= alone + text(1).len() as f64);

    proxy.advance(60);
    let client = proxy.send("GET /a", "");
    assert_eq!(origin.next().reply(304, "", "").field("if-none-match"), "\"1\"");
    assert!(client.answer().body == text(1) && hit_in(&proxy, "").body == text(1));
    assert_eq!(proxy.metric("coded_copies_total"), 1.0);

    proxy.advance(60);
    fetch_as("accept-encoding: gzip", &origin, &proxy, "/a", &page_in("gzip"), encoded(&text(2), "gzip"));
    assert!(hit_in(&proxy, "").body == text(2));
    proxy.send("PURGE /a", "").answer();
    assert!(!proxy.holds("/a"));
    proxy.await_metric("store_bytes{tier=\"memory\"}", empty);
}

#[test]
fn a_304_that_forbids_transforming_sends_the_client_of_a_copy_back_to_the_origin() {
    let (origin, proxy) = reverse("");
    stock(&origin, &proxy, "gzip");
    proxy.advance(60);
    let client = proxy.send("GET /a", "");
    origin.next().reply(304, "cache-control: max-age=60, no-transform", "");
    assert_eq!(origin.next().reply(200, &page_in(""), "plain").field("if-none-match"), "");
    assert_eq!(client.answer().text(), "plain");
}

#[test]
fn clients_that_take_different_codings_share_one_fetch() {
    let (origin, proxy) = reverse("");
    let (leader, exchange) = (proxy.send("GET /a", "accept-encoding: br"), origin.next());
    let waiters = ["", "gzip", "br"].map(|coding| (coding, proxy.join(2, "GET /a", &offering(coding))));
    exchange.reply(200, &page_in("br"), encoded(&text(1), "br"));
    assert!(decoded(&leader.answer()) == text(1));
    for (coding, clients) in waiters {
        for answer in clients.into_iter().map(Client::answer) {
            assert!(answer.field("content-encoding") == coding && decoded(&answer) == text(1), "{coding}");
        }
    }
    assert_eq!((origin.requests(), proxy.metric("coded_copies_total")), (1, 2.0));
}

#[test]
fn a_body_that_is_damaged_or_decodes_past_the_limit_is_tried_once_and_left_to_the_origin() {
    let bomb = |coding| (coding, encoded(&vec![0; 200_000], coding));
    for (coding, body) in [bomb("gzip"), bomb("br"), bomb("zstd"), ("gzip", b"not gzip".to_vec())] {
        let (origin, proxy) = reverse("max_object = '100KiB'");
        fetch_as(&offering(coding), &origin, &proxy, "/a", &page_in(coding), &body);
        for _ in 0..2 {
            assert_eq!(fetch(&origin, &proxy, "/a", "cache-control: no-cache", "plain").text(), "plain");
        }
        assert!(hit_in(&proxy, coding).body == body);
        assert_eq!(proxy.metric("coded_copies_failed_total"), 1.0);
    }
}

#[test]
fn copies_make_room_for_themselves_within_the_budget() {
    let (origin, proxy) = reverse("memory = '1MiB'\nmax_object = '256KiB'");
    let (plain, coded) = (vec![b'a'; 200_000], encoded(&vec![b'a'; 200_000], "zstd"));
    for page in (0..12).map(|number| format!("/{number}")) {
        fetch_as("accept-encoding: zstd", &origin, &proxy, &page, &page_in("zstd"), &coded);
        assert!(proxy.get(&page).body == plain);
        assert!(proxy.metric("store_bytes{tier=\"memory\"}") <= f64::from(1 << 20));
    }
    assert!(proxy.metric("evictions_total") >= 7.0);
}

#[test]
fn what_is_on_disk_is_coded_anew_after_a_restart() {
    for (stored, wanted) in [("gzip", ""), ("", "zstd")] {
        let (origin, folder) = (Origin::new(), TempDir::new().unwrap());
        let proxy = on_disk(&origin, &folder, "");
        stock(&origin, &proxy, stored);
        proxy.stop();
        assert!(decoded(&hit_in(&on_disk(&origin, &folder, ""), wanted)) == text(1));
    }
}

#[test]
fn curl_decodes_every_coding() {
    let (origin, proxy) = reverse("");
    stock(&origin, &proxy, "");
    for coding in ["gzip", "br", "zstd"] {
        hit_in(&proxy, coding);
        let page = curl(&["--compressed", "-H", "host: site.test", "-H", &offering(coding), &proxy.url("/a")]);
        assert!(page.as_bytes() == text(1), "{coding}");
    }
}

#[test]
fn a_download_of_the_origins_plain_bytes_is_resumed_there_and_the_decoded_copy_stands_in() {
    let (origin, proxy) = reverse("");
    stock(&origin, &proxy, "gzip");
    hit_in(&proxy, "");
    let resume = || proxy.send("GET /a", "range: bytes=3-8\nif-range: \"plain\"");
    let client = resume();
    origin.next().reply(206, "etag: \"plain\"\ncontent-range: bytes 3-8/999", "Line 0");
    assert_eq!(client.answer().summary(), "206 Line 0 [fwd=partial; detail=partial]");
    let client = resume();
    origin.next().reply(503, "", "");
    assert!(client.answer().body == text(1));
}

#[test]
fn a_range_is_not_answered_by_a_compressed_copy_that_is_being_revalidated() {
    let (origin, proxy) = reverse("[[route]]\nstale_while_revalidate = '1m'");
    stock(&origin, &proxy, "gzip");
    proxy.advance(61);
    proxy.get_with("/a", "accept-encoding: gzip");
    let _revalidation = origin.next();
    let client = proxy.send("GET /a", "range: bytes=3-8\naccept-encoding: gzip");
    origin.next().reply(206, "content-range: bytes 3-8/999", "Line 0");
    assert_eq!(client.answer().text(), "Line 0");
}
