//! `tenure health`: whether the proxy is running and ready.

use std::ffi::OsStr;
use std::fs;
use std::net::TcpStream;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use clap::{Args, Command, FromArgMatches};

use super::admin_client::AdminPort;
use super::settings::{SettingsArgs, reachable};
use crate::config::Sources;
use crate::support::error::{Context, Error};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn run(arguments: SettingsArgs) -> Result<String, Error> {
    // An image's health check is fixed when it is built, and cannot be given the container's flags.
    let is_images_check = Sources::is_in_container() && arguments.first_flag().is_none();
    let settings = is_images_check.then(flags_of_server).flatten().unwrap_or(arguments).sources()?.bare_settings()?;
    if settings.admin.is_some() {
        return AdminPort::of(&settings)?.call(http::Method::GET, "/readyz");
    }
    let address = reachable(&[settings.listen, settings.tls_listen].concat(), "listen")?;
    TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).context(format_args!("the port at {address}"))?;
    Ok("listening\n".into())
}

/// Those of the `tenure serve` that runs in our working directory, where its relative paths mean the same.
fn flags_of_server() -> Option<SettingsArgs> {
    let identity = |folder: &Path| fs::metadata(folder).ok().map(|it| (it.dev(), it.ino()));
    let here = identity(Path::new("."))?;
    let processes = fs::read_dir("/proc").ok()?.flatten().map(|entry| entry.path());
    processes.filter(|process| identity(&process.join("cwd")) == Some(here)).find_map(|process| {
        let line = fs::read(process.join("cmdline")).ok()?;
        let words = line.strip_suffix(b"\0")?.split(|&byte| byte == 0).map(OsStr::from_bytes);
        let mut words = words.skip(1).peekable();
        words.peek().filter(|&&command| command == "serve")?;
        let matches = SettingsArgs::augment_args(Command::new("serve")).try_get_matches_from(words).ok()?;
        SettingsArgs::from_arg_matches(&matches).ok()
    })
}
