//! What passes between the proxy and systemd: listening sockets in both directions, as sd_listen_fds(3) and
//! sd_notify(3) describe, and word that it is serving.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixDatagram;

use listenfd::ListenFd;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketAddrUnix, sendmsg_addr};

use crate::server::Inherited;
use crate::support::error::{Context, Error};

/// The name under which our own sockets are kept, which tells them from a socket unit's.
const KEPT: &str = "tenure-kept";

/// The sockets that this process was started with. It changes the environment, so call it before any thread is started.
pub(super) fn inherited() -> Result<Inherited, Error> {
    let (mut passed, names) = (ListenFd::from_env(), std::env::var("LISTEN_FDNAMES").unwrap_or_default());
    let (mut inherited, mut names) = (Inherited::default(), names.split(':'));
    for number in 0..passed.len() {
        let socket = passed.take_tcp_listener(number).context("cannot use a socket from the service manager")?;
        if names.next() == Some(KEPT) { &mut inherited.kept } else { &mut inherited.given }.extend(socket);
    }
    let has_store = std::env::var("FDSTORE").is_ok_and(|most| most.parse().is_ok_and(|most: u32| most > 0));
    inherited.keep = has_store.then_some(keep);
    Ok(inherited)
}

/// Until this, `systemctl start` waits, and no reload is sent. It does nothing if no manager has asked.
pub(super) fn report_ready() {
    if let Err(error) = notify("READY=1", None) {
        tracing::warn!("cannot tell the service manager that the proxy is ready: {error}");
    }
}

/// Has the manager hold a socket open for our successor. Returns whether it was told to.
fn keep(socket: BorrowedFd<'_>) -> bool {
    notify(&format!("FDSTORE=1\nFDNAME={KEPT}"), Some(socket)).unwrap_or_else(|error| {
        tracing::warn!("cannot give the service manager a socket to keep over a restart: {error}");
        false
    })
}

/// Returns whether there is a manager.
fn notify(message: &str, socket: Option<BorrowedFd<'_>>) -> io::Result<bool> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else { return Ok(false) };
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    if socket.is_some() {
        attached.push(SendAncillaryMessage::ScmRights(socket.as_slice()));
    }
    let text = [IoSlice::new(message.as_bytes())];
    sendmsg_addr(UnixDatagram::unbound()?, &address(&name)?, &text, &mut attached, SendFlags::empty())?;
    Ok(true)
}

fn address(name: &OsStr) -> rustix::io::Result<SocketAddrUnix> {
    match name.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name),
        _ => SocketAddrUnix::new(name),
    }
}
