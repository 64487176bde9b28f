//! Fields that choose bytes or vouch for them, and WebDAV's writes.

use crate::kit::*;

const OF_THE_CONTENT: [&str; 5] =
    ["content-md5", "content-digest", "x-amz-checksum-crc32", "x-goog-hash", "x-ms-content-crc64"];
const FILE: &str = "cache-control: public, max-age=60\netag: \"1\"\nrepr-digest: sha-256=:whole:";

fn with_checksums(fields: &str) -> String {
    OF_THE_CONTENT.iter().fold(format!("{FILE}\n{fields}"), |fields, name| format!("{fields}\n{name}: sum"))
}

fn checksums(answer: &Answer) -> usize {
    assert_eq!(answer.field("repr-digest"), "sha-256=:whole:");
    OF_THE_CONTENT.iter().filter(|name| answer.field(name) == "sum").count()
}

#[test]
fn azures_own_range_fields_go_to_the_origin_and_leave_the_store_alone() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/a", FILE, "0123456789");
    for asking in ["x-ms-range: bytes=0-1", "range: bytes=0-1\nx-ms-range-get-content-md5: true"] {
        let client = proxy.send("GET /a", asking);
        let exchange = origin.next();
        assert_eq!(exchange.field("x-ms-range") + &exchange.field("range"), "bytes=0-1");
        exchange.reply(206, &format!("{FILE}\ncontent-range: bytes 0-1/10"), "01");
        assert_eq!(client.answer().summary(), "206 01 [fwd=request; detail=partial]");
    }
    assert_eq!(proxy.get("/a").text(), "0123456789");
}

#[test]
fn a_checksum_of_the_whole_goes_with_no_other_bytes() {
    let (origin, proxy) = reverse("");
    assert_eq!(checksums(&fetch(&origin, &proxy, "/a", &with_checksums(""), "0123456789")), 5);
    for (range, status, count) in [("0-", 206, 5), ("0-8", 206, 0), ("1-2,4-5", 206, 0), ("10-", 416, 0)] {
        let answer = proxy.get_with("/a", &format!("range: bytes={range}"));
        assert_eq!((answer.status, checksums(&answer)), (status, count), "{range}");
    }
}

#[test]
fn a_checksum_of_one_range_does_not_go_with_the_whole() {
    let (origin, proxy) = reverse("");
    let (file, client) = (pattern(3 << 20), proxy.send("GET /a", "range: bytes=0-1048575"));
    let reading = std::thread::spawn(|| client.answer());
    origin.next().reply(206, &with_checksums("content-range: bytes 0-1048575/3145728"), &file[..1 << 20]);
    reading.join().unwrap();
    let client = proxy.send("GET /a", "");
    let reading = std::thread::spawn(|| client.answer());
    origin.next().reply(206, &with_checksums("content-range: bytes 1048576-3145727/3145728"), &file[1 << 20..]);
    let whole = reading.join().unwrap();
    assert!(whole.body == file && checksums(&whole) == 0);
}

#[test]
fn a_body_with_a_checksum_is_sent_only_in_its_own_coding_and_a_304_does_not_change_the_checksum() {
    let (origin, proxy) = reverse("");
    for name in OF_THE_CONTENT {
        let (path, text) = (format!("/{name}"), "text ".repeat(1000));
        fetch(&origin, &proxy, &path, &format!("{FRESH}\netag: \"1\"\ncontent-type: text/csv\n{name}: sum"), &text);
        let client = proxy.send(&format!("GET {path}"), "cache-control: no-cache");
        origin.next().reply(304, &format!("{name}: of-nothing"), "");
        assert_eq!(client.answer().field(name), "sum");
        let answer = proxy.get_with(&path, "accept-encoding: gzip");
        assert!(answer.is_hit() && answer.text() == text && answer.field("vary").is_empty(), "{name}");
    }
}

#[test]
fn webdav_writes_remove_all_that_they_change_and_no_more() {
    let stored = ["/", "/a/", "/a/f.txt", "/a/in/g.txt", "/ab", "/b/", "/b/f.txt", "/b/in/g.txt"];
    for (request, fields, status, removed) in [
        ("MOVE /a/f.txt", "destination: http://site.test/b/f.txt", 204, "/a/ /a/f.txt /b/ /b/f.txt"),
        ("COPY /a/new", "destination: /b/in", 201, "/b/ /b/in/g.txt"),
        ("MOVE /a/in", "destination: https://site.test/b/in/", 207, "/a/ /a/in/g.txt /b/ /b/in/g.txt"),
        ("COPY /new", "destination: http://other.test/b/", 201, ""),
        ("MOVE /a/", "destination: /b/", 412, ""),
        ("DELETE /a/", "", 204, "/ /a/ /a/f.txt /a/in/g.txt"),
        ("DELETE /a", "", 204, "/a/ /a/f.txt /a/in/g.txt"),
        ("DELETE /a", "depth: infinity", 204, "/ /a/ /a/f.txt /a/in/g.txt"),
        ("DELETE /a/f.txt", "", 204, "/a/f.txt"),
        ("MKCOL /a/new/", "", 201, "/a/"),
        // An application that answers any method with its page.
        ("DELETE /", "", 200, "/"),
        // Or with 204.
        ("DELETE /", "", 204, "/"),
        ("COPY /ping", "destination: /", 204, "/"),
        ("DELETE /?item=5", "", 204, ""),
        ("DELETE /a/?item=5", "", 204, ""),
        ("DELETE /session", "", 204, ""),
    ] {
        let (origin, proxy) = reverse("");
        stored.iter().for_each(|path| drop(fetch(&origin, &proxy, path, FRESH, "old")));
        let client = proxy.send(request, fields);
        origin.next().reply(status, "", "");
        client.answer();
        assert_eq!(
            stored.into_iter().filter(|path| !proxy.holds(path)).collect::<Vec<_>>().join(" "),
            removed,
            "{request}"
        );
    }
}

#[test]
fn a_destination_is_under_the_origins_name_if_the_request_is_and_is_stale_if_no_answer_comes() {
    let (origin, proxy) = reverse("origin_host = 'dav.internal'");
    fetch(&origin, &proxy, "/b", FRESH, "old");
    let (client, exchange) = (proxy.send("MOVE /a", "destination: https://site.test/b"), origin.next());
    assert_eq!(exchange.field("destination"), "http://dav.internal/b");
    exchange.hang_up();
    assert!(client.answer().status == 502 && !proxy.holds("/b"));
}

#[test]
fn what_is_below_a_folder_that_did_not_change_after_all_comes_back_with_a_304() {
    let (origin, proxy) = reverse("");
    fetch(&origin, &proxy, "/b/f.txt", FILE, "old");
    let client = proxy.send("COPY /ping", "destination: /b/");
    origin.next().reply(204, "", "");
    client.answer();
    let client = proxy.send("GET /b/f.txt", "");
    assert_eq!(origin.next().reply(304, FILE, "").field("if-none-match"), "\"1\"");
    assert_eq!(client.answer().text(), "old");
}
