//! A time of day that a test can set, under the real binary.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use tempfile::TempDir;

use super::preload::Library;

pub struct TimeOfDay {
    library: Library,
    offset: File,
    folder: TempDir,
}

impl TimeOfDay {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let library = Library::compile(folder.path(), include_str!("preload.rs"));
        let clock = Self { library, offset: File::create(folder.path().join("offset")).unwrap(), folder };
        clock.set(0);
        clock
    }

    pub fn give_to<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        self.library.load_into(command).env("CLOCK_OFFSET", self.folder.path().join("offset"))
    }

    pub fn set(&self, seconds_ahead: i64) {
        self.offset.write_all_at(&seconds_ahead.to_ne_bytes(), 0).unwrap();
    }
}
