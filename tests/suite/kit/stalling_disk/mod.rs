//! A disk that stops answering when a test says so, under the real binary.
//!
//! ```ignore
//! let disk = StallingDisk::new();
//! let proxy = Process::start(disk.under(&mut Process::command(&["--origin", &origin.url("")])));
//! disk.stall();
//! proxy.await_message("does not answer");
//! disk.recover();
//! ```

use std::process::Command;

use tempfile::TempDir;

use super::preload::Library;
use super::write;

pub struct StallingDisk {
    /// The disk tier's directory.
    pub folder: TempDir,
    controls: TempDir,
    library: Library,
}

impl StallingDisk {
    pub fn new() -> Self {
        let (folder, controls) = (TempDir::new().unwrap(), TempDir::new().unwrap());
        let library = Library::compile(controls.path(), include_str!("preload.rs"));
        Self { folder, controls, library }
    }

    /// Makes it the disk tier of a `tenure serve`.
    pub fn under<'a>(&self, serve: &'a mut Command) -> &'a mut Command {
        self.library.load_into(serve).env("STALLING_DISK", self.controls.path());
        serve.arg("--disk").arg(self.folder.path())
    }

    /// Every call on an object's file waits. Purges can still be recorded.
    pub fn stall(&self) {
        write(&self.controls, "objects", "");
    }

    pub fn stall_journal(&self) {
        write(&self.controls, "journal", "");
    }

    /// To open, rename or remove an object's file takes 20 ms, so a scan or a sweep lasts.
    pub fn slow_down(&self) {
        write(&self.controls, "slow", "");
    }

    /// No descriptor is left for opening an object's file.
    pub fn run_short(&self) {
        write(&self.controls, "short", "");
    }

    pub fn recover(&self) {
        ["objects", "journal", "slow", "short"]
            .into_iter()
            .for_each(|fault| _ = std::fs::remove_file(self.controls.path().join(fault)));
    }
}
