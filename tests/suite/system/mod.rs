//! The second tier. A test here fails, and is not skipped, if a program that it needs is missing.

mod acme;
mod applications;
mod authorities;
mod browser;
mod clients;
mod cluster;
mod daemon;
#[cfg(target_os = "linux")]
mod distance;
mod docker;
mod docker_cluster;
mod full_disk;
mod namespaces;
mod package;
mod prometheus;
mod registry;

use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// A command from words that hold no spaces.
fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}
