//! A file system that is really full.

use tempfile::TempDir;

use super::command;
use crate::disk::serves_uncached_when_full;
use crate::kit::*;

struct Mounted(TempDir);

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = command("umount --lazy").arg(self.0.path()).status();
    }
}

#[test]
#[ignore = "second tier: needs root, to mount a small file system"]
fn a_full_disk_means_uncached_service_and_purges_that_still_hold() {
    let (origin, small) = (Origin::new(), Mounted(TempDir::new().unwrap()));
    run(command("mount -t tmpfs -o size=1m tmpfs").arg(small.0.path()));
    let start = || {
        Process::serve(&["--origin", &origin.url(""), "--memory", "1MiB", "--disk", small.0.path().to_str().unwrap()])
    };
    serves_uncached_when_full(&start(), &origin);

    let proxy = start();
    proxy.await_scan();
    fetch(&origin, &proxy, "/a", FRESH, pattern(200_000));
    proxy.await_metric("disk_writes_total", 1);
    eventually("the journal to be empty", || {
        (std::fs::metadata(small.0.path().join("tenure.purges")).unwrap().len() == 0).then_some(())
    });
    assert!(std::fs::write(small.0.path().join("filler"), pattern(2 << 20)).is_err());
    // This one frees nothing, so its line in the journal is sure to find no room.
    assert_eq!(proxy.ask_admin("POST /purge?url=/absent").status, 200);
    proxy.await_message("cannot write to the purge journal");
    assert_eq!(proxy.ask_admin("POST /purge?url=/a").status, 200);
    drop(proxy);
    assert!(!start().holds("/a"));
}
