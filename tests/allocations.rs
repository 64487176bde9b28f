//! Counts what the commonest requests allocate, so that no feature comes to cost them more unnoticed.
//!
//! This is a program of its own because it replaces the allocator.

// It uses only part of the tests' kit.
#[allow(dead_code, unused_imports)]
#[path = "suite/kit/mod.rs"]
mod kit;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use tenure::{Server, Settings};

use self::kit::{BROWSER, Client, Origin, head};

thread_local! {
    static ALLOCATIONS: Cell<u32> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: each call goes to the system's allocator as it came, and counting allocates nothing.
#[expect(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The median for one request on an open connection. `target` is given the request's number.
fn allocations(target: impl Fn(u32) -> String + Sync, fields: &str, cache_status: &str) -> u32 {
    let origin = Origin::scripted(|exchange| {
        let rule = if exchange.target() == "/private" { "private, no-store" } else { "max-age=3600" };
        let fields = format!("Content-Type: application/octet-stream\nETag: \"1\"\nCache-Control: {rule}");
        exchange.reply(200, &fields, [0; 1024]);
    });
    // The advice samples answers by the clock, which would make the count depend on the machine.
    let settings = "listen = '127.0.0.1:0'\nadmin = 'off'\naccess_log = 'off'\nadvice = false";
    let settings = Settings::from_toml(&format!("{settings}\norigin = '{}'", origin.url(""))).unwrap();
    // The proxy runs on this thread, and the client and the origin on others.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let server = runtime.block_on(Server::builder(settings).start()).unwrap();
    let mut client = Client::connect(server.addresses()[0]);
    let request = |number| head(&format!("GET {} HTTP/1.1", target(number)), &format!("Host: site.test\n{fields}"));
    let mut counts: Vec<_> = (0..31)
        .map(|number| {
            let (answered, answer) = tokio::sync::oneshot::channel();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    client.write(request(number));
                    answered.send(client.read()).ok()
                });
                let before = ALLOCATIONS.get();
                let answer = runtime.block_on(answer).unwrap();
                let count = ALLOCATIONS.get() - before;
                assert!(number == 0 || answer.field("cache-status").contains(cache_status), "{}", answer.summary());
                count
            })
        })
        .collect();
    counts.sort();
    counts[counts.len() / 2]
}

/// If a count has fallen, write the new one here. If it has risen, find out which requests need to pay for that.
#[test]
fn a_hit_a_miss_and_a_relayed_request_allocate_no_more_than_they_did() {
    let counts = ["", BROWSER].map(|fields| {
        let hit = allocations(|_| "/a".into(), fields, "hit");
        let miss = allocations(|number| format!("/a?{number}"), fields, "stored");
        [hit, miss, allocations(|_| "/private".into(), fields, "detail=")]
    });
    assert_eq!(counts, [[8, 34, 33], [17, 50, 49]], "hits, misses and relayed requests: bare, and from a browser");
}
