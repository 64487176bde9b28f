//! What takes memory beside the stored answers.

use crate::kit::*;

#[test]
fn slow_readers_of_private_answers_leave_most_of_the_store() {
    let (file, export) = (pattern(256 << 10), pattern(64 << 10));
    let origin = Origin::scripted(move |exchange| {
        if exchange.target().starts_with("/file") {
            return drop(exchange.reply(200, "cache-control: max-age=600", &file));
        }
        let mut exchange = exchange.begin(200, "cache-control: private\ncontent-length: 1000000000");
        while exchange.try_write(&export).is_ok() {}
        exchange.hang_up();
    });
    let proxy = Process::serve(&["--origin", &origin.url(""), "--memory", "64MiB", "--origin-connections", "1000"]);
    let store = |numbers: std::ops::Range<u32>| numbers.for_each(|number| drop(proxy.get(&format!("/file{number}"))));
    store(0..120);
    let begin = |number| {
        let mut reader = proxy.send(&format!("GET /export{number}"), "");
        socket2::SockRef::from(reader.0.get_ref()).set_recv_buffer_size(64 << 10).unwrap();
        reader.head();
        assert!(reader.take(192 << 10) == pattern(64 << 10).repeat(3));
        reader
    };
    let _readers: Vec<_> = (0..300).map(begin).collect();
    store(120..124);
    let left = proxy.metric("store_objects{tier=\"memory\"}");
    assert!(left >= 100.0, "{left} objects are left");
}

#[test]
fn a_compressors_working_memory_is_taken_from_the_budget_and_given_back() {
    let (origin, proxy) = reverse("memory = '16MiB'");
    for number in 0..50 {
        fetch(&origin, &proxy, &format!("/{number}"), FRESH, pattern(256 << 10));
    }
    fetch(&origin, &proxy, "/page", &format!("{FRESH}\ncontent-type: text/html"), "text ".repeat(200_000));
    assert_eq!(proxy.metric("evictions_total"), 0.0);
    proxy.get_with("/page", "accept-encoding: zstd");
    proxy.await_metric("coded_copies_total", 1);
    assert!(proxy.metric("evictions_total") >= 4.0 && proxy.holds("/page"));
    assert!(proxy.metric("store_bytes{tier=\"memory\"}") < 13e6);
}
