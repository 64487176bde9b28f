//! The scenario kit: a scripted origin, a raw client, and a proxy between them.
//!
//! A test plays both ends in turn, so the order of events is the order of its lines:
//!
//! ```ignore
//! let (origin, proxy) = reverse("");
//! let client = proxy.send("GET /a", "");
//! origin.next().reply(200, FRESH, "hello");
//! assert_eq!(client.answer().summary(), "200 hello [fwd=uri-miss; stored]");
//! ```

mod binary;
mod certificates;
mod client;
#[cfg(target_os = "linux")]
pub mod distance;
mod origin;
mod preload;
mod proxy;
#[cfg(target_os = "linux")]
mod stalling_disk;
mod time_of_day;
mod wire;

use std::time::{Duration, Instant};

pub use binary::{Process, curl, run, tenure};
pub use certificates::Authority;
pub use client::{Answer, Client};
pub use origin::{Exchange, Origin};
pub use proxy::{Endpoint, Proxy, START};
#[cfg(target_os = "linux")]
pub use stalling_disk::StallingDisk;
pub use time_of_day::TimeOfDay;
pub use wire::{Head, head};

pub const FRESH: &str = "cache-control: max-age=60";
/// From which a lifetime is guessed.
pub const OLD: &str = "last-modified: Wed, 01 Jan 2025 00:00:00 GMT";
/// What Chromium sends for a page, besides `Host`.
pub const BROWSER: &str = "Connection: keep-alive\nsec-ch-ua: \"Chromium\";v=\"140\"\nsec-ch-ua-mobile: ?0\n\
    Upgrade-Insecure-Requests: 1\nUser-Agent: Mozilla/5.0 (X11; Linux x86_64) Chrome/140.0.0.0\n\
    Accept: text/html,application/xml;q=0.9,*/*;q=0.8\nSec-Fetch-Site: none\nSec-Fetch-Mode: navigate\n\
    Sec-Fetch-Dest: document\nAccept-Encoding: gzip, deflate, br, zstd\nAccept-Language: en-GB,en;q=0.9";
/// How long a test waits for something that should happen, before it fails.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// A reverse proxy, with `settings` in TOML, and its origin.
pub fn reverse(settings: &str) -> (Origin, Proxy) {
    let origin = Origin::new();
    let proxy = Proxy::before(&origin, settings);
    (origin, proxy)
}

/// Has `origin` answer one GET through `proxy` with a 200.
pub fn fetch(origin: &Origin, proxy: &Endpoint, target: &str, fields: &str, body: impl AsRef<[u8]>) -> Answer {
    fetch_as("", origin, proxy, target, fields, body)
}

/// The same, for a request with the fields `asking`.
pub fn fetch_as(
    asking: &str,
    origin: &Origin,
    proxy: &Endpoint,
    target: &str,
    fields: &str,
    body: impl AsRef<[u8]>,
) -> Answer {
    let client = proxy.send(&format!("GET {target}"), asking);
    std::thread::scope(|scope| {
        let answer = scope.spawn(|| client.answer());
        origin.next().reply(200, fields, body);
        answer.join().unwrap()
    })
}

/// A barrier on something that can only be polled.
#[track_caller]
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    within(PATIENCE, what, probe)
}

/// The same, for what is slow by its nature.
#[track_caller]
pub fn within<T>(patience: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + patience;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Writes a file, and any folders above it.
pub fn write(folder: &tempfile::TempDir, name: &str, content: impl AsRef<[u8]>) {
    let path = folder.path().join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, content).unwrap();
}

/// Bytes in which any misplaced piece shows.
pub fn pattern(length: usize) -> Vec<u8> {
    (0_u32..).flat_map(|word| word.wrapping_mul(2_654_435_761).to_le_bytes()).take(length).collect()
}
