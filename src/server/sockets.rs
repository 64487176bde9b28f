//! The listening sockets: those that the service manager hands over, and those that are bound here.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket};

use crate::config::Settings;
use crate::support::error::{Context, Error};

const BACKLOG: u32 = 4096;
const KEEPALIVE: Duration = Duration::from_secs(30);
/// Without a limit the kernel takes megabytes, and a slow reader's progress goes unseen for minutes.
#[cfg(target_os = "linux")]
const MOST_UNSENT: u32 = 256 << 10;

/// Sockets that outlive this process, so that clients wait in their queues during a restart.
#[derive(Default)]
pub(crate) struct Inherited {
    /// The operator's. Each serves the setting that names its port, or else plain HTTP.
    pub given: Vec<std::net::TcpListener>,
    /// An earlier process's. Each is used only if the settings still ask for it.
    pub kept: Vec<std::net::TcpListener>,
    /// Has a new socket kept for the next process, and returns whether it is.
    pub keep: Option<fn(BorrowedFd<'_>) -> bool>,
    /// Nobody chose `listen`, so it gives way to the operator's sockets.
    pub is_listen_default: bool,
}

pub(super) struct Listener {
    pub socket: TcpListener,
    /// It stays open when we close it.
    pub is_held: bool,
}

pub(super) struct Listeners {
    pub plain: Vec<Listener>,
    pub tls: Vec<Listener>,
    pub admin: Option<Listener>,
    pub peer: Option<Listener>,
}

#[derive(Default)]
pub(super) struct Addresses {
    pub plain: Vec<SocketAddr>,
    pub tls: Vec<SocketAddr>,
    pub admin: Option<SocketAddr>,
    pub peer: Option<SocketAddr>,
}

impl Listeners {
    pub fn open(settings: &Settings, mut inherited: Inherited) -> Result<Self, Error> {
        inherited.close_unwanted(&[&settings.listen, &settings.tls_listen, settings.admin.as_slice()]);
        let tls = inherited.take("tls-listen", &settings.tls_listen)?;
        let admin = inherited.take("admin", settings.admin.as_slice())?;
        let peer = inherited.take("peer-listen", settings.peer_listen.as_slice())?;
        let is_replaced = inherited.is_listen_default && !inherited.given.is_empty();
        let mut plain = inherited.take("listen", if is_replaced { &[] } else { &settings.listen })?;
        for socket in inherited.given {
            plain.push(Listener::held(socket).context("cannot use a socket from the service manager")?);
        }
        let only = |mut listeners: Vec<Listener>| match listeners.len() {
            ..=1 => Ok(listeners.pop()),
            _ => Err(Error::new("admin and peer_listen can each have only one socket from the service manager")),
        };
        let mut listeners = Self { plain, tls, admin: only(admin)?, peer: only(peer)? };
        // Not the peers' port: they have somewhere else to ask, and should learn so at once.
        for listener in listeners.plain.iter_mut().chain(&mut listeners.tls).chain(&mut listeners.admin) {
            listener.is_held = listener.is_held || inherited.keep.is_some_and(|keep| keep(listener.socket.as_fd()));
        }
        Ok(listeners)
    }

    /// Whether clients wait, and are not refused, once we stop accepting.
    pub fn are_held(&self) -> bool {
        self.plain.iter().chain(&self.tls).all(|listener| listener.is_held)
    }

    pub fn addresses(&self) -> Addresses {
        let all = |listeners: &[Listener]| listeners.iter().flat_map(|it| it.socket.local_addr()).collect::<Vec<_>>();
        Addresses {
            plain: all(&self.plain),
            tls: all(&self.tls),
            admin: all(self.admin.as_slice()).pop(),
            peer: all(self.peer.as_slice()).pop(),
        }
    }
}

impl Listener {
    fn held(socket: std::net::TcpListener) -> io::Result<Self> {
        if !SockRef::from(&socket).is_listener()? {
            return Err(io::Error::other("it is not listening; a socket unit needs Accept=no"));
        }
        socket.set_nonblocking(true)?;
        set_options(SockRef::from(&socket))?;
        Ok(Self { socket: TcpListener::from_std(socket)?, is_held: true })
    }
}

impl Inherited {
    /// Shutting a socket down frees its port at once, and tells the manager to forget it.
    fn close_unwanted(&mut self, settings: &[&[SocketAddr]]) {
        let is_wanted = |socket: &std::net::TcpListener| {
            socket.local_addr().is_ok_and(|address| {
                let is_dual = address.is_ipv6() && !SockRef::from(socket).only_v6().unwrap_or(true);
                settings.iter().any(|all| all.contains(&address) && is_dual == takes_both(address, all))
            })
        };
        for socket in self.kept.extract_if(.., |socket| !is_wanted(socket)) {
            let _ = SockRef::from(&socket).shutdown(Shutdown::Both);
        }
    }

    /// Sockets for all the `addresses` of a setting.
    fn take(&mut self, setting: &str, addresses: &[SocketAddr]) -> Result<Vec<Listener>, Error> {
        let (mut listeners, mut given) = (Vec::new(), Vec::new());
        for &address in addresses {
            let doing = format!("cannot listen on {address} (--{setting})");
            for socket in self.given.extract_if(.., |socket| socket.local_addr().is_ok_and(|own| overlap(own, address)))
            {
                given.extend(socket.local_addr());
                listeners.push(Listener::held(socket).context(&doing)?);
            }
            if let Some(at) = self.kept.iter().position(|socket| socket.local_addr().is_ok_and(|own| own == address)) {
                listeners.push(Listener::held(self.kept.remove(at)).context(&doing)?);
            } else if !given.iter().any(|&own| overlap(own, address)) {
                let socket = bind(address, takes_both(address, addresses)).map_err(|error| match error.kind() {
                    io::ErrorKind::PermissionDenied if address.port() < 1024 => {
                        format!("{error}; a port below 1024 needs root or CAP_NET_BIND_SERVICE")
                    }
                    _ => error.to_string(),
                });
                listeners.push(Listener { socket: socket.context(&doing)?, is_held: false });
            }
        }
        Ok(listeners)
    }
}

/// `[::]` takes IPv4 too, unless that has a listener of its own.
fn takes_both(address: SocketAddr, all: &[SocketAddr]) -> bool {
    let has_v4 = all.iter().any(|other| other.is_ipv4() && other.port() == address.port());
    address.is_ipv6() && address.ip().is_unspecified() && !has_v4
}

/// Whether they have the same port, and the same address or every address.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    one.port() == other.port() && (one.ip() == other.ip() || one.ip().is_unspecified() || other.ip().is_unspecified())
}

fn bind(address: SocketAddr, takes_both: bool) -> io::Result<TcpListener> {
    let socket = match if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() } {
        // A kernel without IPv6.
        Err(error) if takes_both && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            return bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), false);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(!takes_both)?;
    }
    set_options(SockRef::from(&socket))?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Connections inherit these.
fn set_options(socket: SockRef<'_>) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(MOST_UNSENT)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))
}
