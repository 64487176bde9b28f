//! Libraries that change the surroundings of the one process that loads them.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::run;

pub struct Library(PathBuf);

impl Library {
    pub fn compile(folder: &Path, source: &str) -> Self {
        std::fs::write(folder.join("preload.rs"), source).unwrap();
        let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
        run(rustc
            .args(["--edition=2024", "--crate-type=cdylib", "--out-dir"])
            .arg(folder)
            .arg(folder.join("preload.rs")));
        Self(folder.join("libpreload.so"))
    }

    pub fn load_into<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        let others = command.get_envs().find_map(|(name, value)| value.filter(|_| name == "LD_PRELOAD"));
        let all = format!("{} {}", others.unwrap_or_default().display(), self.0.display());
        command.env("LD_PRELOAD", all)
    }
}
