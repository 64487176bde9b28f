//! The real binary, killed again and again under writes, evictions and purges.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::kit::*;
use crate::store::disk::{files_under, object_files};

pub const PAGES: usize = 60;

/// A site whose pages change, and which knows what its clients may still be shown.
pub struct Site {
    versions: [AtomicU32; PAGES],
    /// Each page's oldest version that no acknowledged purge has covered.
    oldest_allowed: [AtomicU32; PAGES],
}

impl Site {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            versions: [const { AtomicU32::new(0) }; PAGES],
            oldest_allowed: [const { AtomicU32::new(0) }; PAGES],
        })
    }

    /// Every tenth page is too large for memory.
    pub fn body(page: usize, version: u32) -> Vec<u8> {
        let length = if page.is_multiple_of(10) { 400_000 } else { page * 1000 };
        format!("page {page} version {version};").repeat(length / 20 + 1).into()
    }

    /// The fields and body that answer a request.
    pub fn answer(&self, exchange: &Exchange) -> (String, Vec<u8>) {
        let page: usize = exchange.target().rsplit('/').next().unwrap().parse().unwrap();
        let version = self.versions[page].load(SeqCst);
        (
            format!("cache-control: max-age=3600\nx-version: {version}\nsurrogate-key: group{}", page % 6),
            Self::body(page, version),
        )
    }

    /// Asks for a page and checks what comes. An error is a broken connection, never a wrong answer.
    pub fn read(&self, proxy: &Endpoint, page: usize, fields: &str) -> io::Result<Answer> {
        let oldest = self.oldest_allowed[page].load(SeqCst);
        let answer = Client::try_ask(proxy.address, &format!("GET /{}/{page}", page % 6), fields)?;
        if answer.status == 200 {
            let version = answer.field("x-version").parse().unwrap();
            assert!(version >= oldest, "page {page} came back at version {version}, which was purged");
            assert!(answer.body == Self::body(page, version), "page {page} has a wrong body");
        }
        Ok(answer)
    }

    /// Changes some pages and purges them, in one of the ways there are. Returns whether the purge was acknowledged.
    pub fn publish(&self, proxy: &Endpoint, random: &mut Rng) -> io::Result<bool> {
        let page = random.usize(..PAGES);
        let (query, step) = match random.u8(..4) {
            0 => (format!("tag=group{}", page % 6), 6),
            1 => (format!("prefix=http://site.test/{}/", page % 6), 6),
            _ => (format!("url=http://site.test/{}/{page}", page % 6), PAGES),
        };
        let changed: Vec<_> = (page % step..PAGES)
            .step_by(step)
            .map(|page| (page, self.versions[page].fetch_add(1, SeqCst) + 1))
            .collect();
        let soft = random.u8(..4) == 0;
        if Client::try_ask(proxy.admin, &format!("POST /purge?{query}&soft={soft}"), "host: localhost")?.status != 200 {
            return Ok(false);
        }
        changed.into_iter().for_each(|(page, version)| _ = self.oldest_allowed[page].fetch_max(version, SeqCst));
        Ok(true)
    }
}

#[test]
fn fifty_kills_leave_no_wrong_body_no_purged_page_and_no_stray_file() {
    let (site, folder, mut random) = (Site::new(), TempDir::new().unwrap(), Rng::with_seed(1));
    let served = site.clone();
    let origin = Origin::scripted(move |exchange| {
        let (fields, body) = served.answer(&exchange);
        exchange.reply(200, &fields, body);
    });
    let arguments = [
        "--origin",
        &origin.url(""),
        "--memory",
        "1MiB",
        "--disk-size",
        "2MiB",
        "--disk",
        folder.path().to_str().unwrap(),
    ];
    let (mut survivors, mut evictions) = (0, 0.0);
    for _ in 0..50 {
        let mut proxy = Process::serve(&arguments);
        survivors += (0..PAGES)
            .filter(|&page| site.read(&proxy, page, "cache-control: only-if-cached").unwrap().is_hit())
            .count();
        proxy.await_scan();
        assert_eq!(proxy.metric("store_objects{tier=\"disk\"}"), object_files(&folder).len() as f64);
        let files = files_under(folder.path()).into_iter().filter(|file| !file.ends_with("tenure.clock"));
        assert_eq!(files.count(), object_files(&folder).len() + 2);

        let (reads, fatal_read) = (AtomicU32::new(0), random.u32(1..120));
        thread::scope(|scope| {
            for mut random in [(); 3].map(|()| random.fork()) {
                let (site, proxy, reads) = (&site, &proxy, &reads);
                scope.spawn(move || {
                    while site.read(proxy, random.usize(..PAGES), "").is_ok() {
                        if reads.fetch_add(1, SeqCst) % 16 == 15
                            && site.publish(proxy, &mut random).map(|is_done| assert!(is_done)).is_err()
                        {
                            return;
                        }
                    }
                });
            }
            eventually("the moment to kill", || (reads.load(SeqCst) >= fatal_read).then_some(()));
            evictions += proxy.metric("disk_evictions_total");
            proxy.signal(Signal::KILL);
        });
        proxy.await_exit();
    }
    assert!(survivors > 500 && evictions > 50.0, "{survivors} survivors and {evictions} evictions prove too little");
}
