//! Finds out whether a server could take its addresses and write its files, without keeping either.
//!
//! A proxy with the same settings may be running, so an address or a disk tier that is in use is no fault.

use std::fs::OpenOptions;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use socket2::{Domain, Socket, Type};

use super::Authority;
use crate::config::{LogTarget, Settings};
use crate::store;
use crate::support::error::{Context, Error};

/// Returns warnings.
pub(super) fn rehearse(settings: &Settings) -> Result<Vec<String>, Error> {
    if let LogTarget::File(path) = &settings.access_log {
        try_appending(path).context(format_args!("cannot open the access log {}", path.display()))?;
    }
    if let Some(path) = &settings.disk {
        let usable = try_making(path).and_then(|()| store::check_disk(path));
        usable.context(format_args!("cannot use {} for the disk tier", path.display()))?;
    }
    if !settings.acme.is_empty() {
        let path = settings.state_dir.join("acme");
        try_making(&path).context(format_args!("cannot make {} for the certificates (--state-dir)", path.display()))?;
    }
    if let Some(path) =
        settings.ca_dir.as_ref().filter(|path| !settings.intercept.is_empty() && !Authority::exists(path))
    {
        try_making(path).context(format_args!("cannot make a CA in {}", path.display()))?;
    }
    try_listening(settings)
}

/// Permissions do not tell, since root passes them even where nothing can be written.
fn try_writing_in(folder: &Path) -> io::Result<()> {
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    match tempfile::tempfile_in(folder).map_err(|error| error.kind()) {
        // A server starts on a full disk.
        Ok(_) | Err(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Ok(()),
        Err(kind) => Err(io::Error::other(format!("cannot write in {}: {kind}", folder.display()))),
    }
}

fn try_making(folder: &Path) -> io::Result<()> {
    try_writing_in(folder.ancestors().find(|path| path.symlink_metadata().is_ok()).unwrap_or(Path::new("")))
}

fn try_appending(file: &Path) -> io::Result<()> {
    match file.metadata() {
        Ok(found) if found.is_file() || found.is_dir() => OpenOptions::new().append(true).open(file).map(drop),
        // Opening a pipe would wait for its reader, and closing it would end that.
        Ok(_) => Ok(rustix::fs::access(file, rustix::fs::Access::WRITE_OK)?),
        Err(error) if error.kind() == ErrorKind::NotFound => try_writing_in(file.parent().unwrap_or(file)),
        Err(error) => Err(error),
    }
}

fn try_listening(settings: &Settings) -> Result<Vec<String>, Error> {
    let lists = [
        ("listen", &settings.listen[..]),
        ("tls-listen", &settings.tls_listen),
        ("admin", settings.admin.as_slice()),
        ("peer-listen", settings.peer_listen.as_slice()),
    ];
    let all: Vec<_> =
        lists.into_iter().flat_map(|(flag, list)| list.iter().map(move |&address| (flag, address))).collect();
    let mut warnings = Vec::new();
    for (at, &(flag, address)) in all.iter().enumerate() {
        let doing = format!("cannot listen on {address} (--{flag})");
        let clashes = |&&(other_flag, other): &&(&str, SocketAddr)| overlap(address, other, flag == other_flag);
        if let Some((other_flag, other)) = all[..at].iter().find(clashes) {
            return Err(format!("--{other_flag} has {other} already")).context(doing);
        }
        // A kernel without IPv6 is left to the server, which then takes `[::]` for IPv4.
        let Ok(socket) = Socket::new(Domain::for_address(address), Type::STREAM, None) else { continue };
        // A port that needs no privilege can only be free or in use, so it is left alone.
        let mut trial = address;
        trial.set_port(if address.port() < 1024 { address.port() } else { 0 });
        match socket.set_reuse_address(true).and_then(|()| socket.bind(&trial.into())) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            // A service may be given the right, or the socket.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                warnings.push(format!("this user {doing}; a port below 1024 needs root or CAP_NET_BIND_SERVICE"));
            }
            outcome => outcome.context(doing)?,
        }
    }
    Ok(warnings)
}

/// `[::]` takes IPv4 too, unless the same setting has a listener for that.
fn overlap(one: SocketAddr, other: SocketAddr, is_same_setting: bool) -> bool {
    let includes = |wide: SocketAddr, narrow: SocketAddr| {
        wide.ip().is_unspecified() && (wide.is_ipv4() == narrow.is_ipv4() || (wide.is_ipv6() && !is_same_setting))
    };
    one.port() == other.port() && one.port() != 0 && (one == other || includes(one, other) || includes(other, one))
}
