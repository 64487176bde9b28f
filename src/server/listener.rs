//! Binds the ports and accepts connections on them.

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::unconstrained;
use tokio_util::sync::CancellationToken;

use super::{Addresses, Shared, connection, peer};
use crate::admin::{Admin, Control};
use crate::config::Settings;
use crate::semantics::target::Scheme;
use crate::support::error::{Context, Error};
use crate::support::failure::Cause;

const BACKLOG: u32 = 4096;
/// The pause after a failed accept. With no descriptors left, trying again at once would spin.
const BACK_OFF: Duration = Duration::from_millis(100);
const KEEPALIVE: Duration = Duration::from_secs(30);
/// Without a limit the kernel takes megabytes, and a slow reader's progress goes unseen for minutes.
#[cfg(target_os = "linux")]
const MOST_UNSENT: u32 = 256 << 10;
const MOST_ADMIN_CONNECTIONS: usize = 128;

pub(super) struct Listeners {
    plain: Vec<TcpListener>,
    tls: Vec<TcpListener>,
    admin: Option<TcpListener>,
    peer: Option<TcpListener>,
}

impl Listeners {
    pub fn bind(settings: &Settings) -> Result<Self, Error> {
        let all = |setting: &str, addresses: &[SocketAddr]| -> Result<Vec<_>, Error> {
            // `[::]` takes IPv4 too, unless that has a listener of its own.
            let has_v4 = |port| addresses.iter().any(|other| other.is_ipv4() && other.port() == port);
            let one = |&address: &SocketAddr| {
                let bound = bind(address, has_v4(address.port())).map_err(|error| match error.kind() {
                    io::ErrorKind::PermissionDenied if address.port() < 1024 => {
                        format!("{error}; a port below 1024 needs root or CAP_NET_BIND_SERVICE")
                    }
                    _ => error.to_string(),
                });
                bound.context(format_args!("cannot listen on {address} (--{setting})"))
            };
            addresses.iter().map(one).collect()
        };
        Ok(Self {
            plain: all("listen", &settings.listen)?,
            tls: all("tls-listen", &settings.tls_listen)?,
            admin: all("admin", settings.admin.as_slice())?.pop(),
            peer: all("peer-listen", settings.peer_listen.as_slice())?.pop(),
        })
    }

    pub fn addresses(&self) -> Addresses {
        let all = |listeners: &[TcpListener]| listeners.iter().flat_map(TcpListener::local_addr).collect::<Vec<_>>();
        Addresses {
            plain: all(&self.plain),
            tls: all(&self.tls),
            admin: all(self.admin.as_slice()).pop(),
            peer: all(self.peer.as_slice()).pop(),
        }
    }

    pub fn serve(self, shared: &Arc<Shared>, admin: Arc<Admin>, running: &CancellationToken) {
        let plain = self.plain.into_iter().map(|listener| (listener, Scheme::Http));
        for (listener, scheme) in plain.chain(self.tls.into_iter().map(|listener| (listener, Scheme::Https))) {
            let for_each = shared.clone();
            let accepting = accept_forever(listener, shared.clone(), move |stream, client| {
                connection::start(&for_each, stream, client, scheme)
            });
            shared.tasks.spawn(shared.stopping.clone().run_until_cancelled_owned(accepting));
        }
        if let Some(listener) = self.peer {
            let for_each = shared.clone();
            let accepting = accept_forever(listener, shared.clone(), move |stream, sender| {
                drop(tokio::spawn(peer::serve(for_each.clone(), stream, sender)))
            });
            shared.tasks.spawn(shared.stopping.clone().run_until_cancelled_owned(accepting));
        }
        if let Some(listener) = self.admin {
            let places = Arc::new(Semaphore::new(MOST_ADMIN_CONNECTIONS));
            let accepting = accept_forever(listener, shared.clone(), move |stream, client| {
                if let Ok(place) = places.clone().try_acquire_owned() {
                    let serving = admin.clone().serve(stream, client);
                    tokio::spawn(async move { (serving.await, place) });
                }
            });
            tokio::spawn(running.clone().run_until_cancelled_owned(accepting));
        }
    }
}

fn bind(address: SocketAddr, v6_only: bool) -> io::Result<TcpListener> {
    let is_everywhere = address.is_ipv6() && address.ip().is_unspecified() && !v6_only;
    let socket = match if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() } {
        // A kernel without IPv6.
        Err(error) if is_everywhere && Errno::from_io_error(&error) == Some(Errno::AFNOSUPPORT) => {
            return bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), false);
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        SockRef::from(&socket).set_only_v6(v6_only)?;
    }
    // Connections inherit these.
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    #[cfg(target_os = "linux")]
    SockRef::from(&socket).set_tcp_notsent_lowat(MOST_UNSENT)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn accept_forever(listener: TcpListener, shared: Arc<Shared>, mut start: impl FnMut(TcpStream, IpAddr)) {
    let (mut failing, mut has_freed, mut spare) = (false, false, None);
    loop {
        // Held back for when there are no other descriptors, so that clients are refused and not left waiting.
        spare = spare.or_else(|| File::open("/dev/null").ok());
        match listener.accept().await {
            Ok((stream, peer)) => {
                (failing, has_freed) = (false, false);
                if stream.set_nodelay(true).is_ok() {
                    start(stream, peer.ip().to_canonical());
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                let is_out_of_descriptors = Errno::from_io_error(&error) == Some(Errno::MFILE);
                if is_out_of_descriptors && !std::mem::replace(&mut has_freed, true) {
                    shared.upstream().free_descriptors().await;
                    continue;
                }
                has_freed = false;
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!("cannot accept connections: {error}");
                }
                // This error comes even with nobody waiting, and a spare let go too early is taken for an origin.
                if is_out_of_descriptors && has_caller(&listener) && spare.take().is_some() {
                    turn_away_next(&listener).await;
                } else {
                    tokio::time::sleep(BACK_OFF).await;
                }
            }
        }
    }
}

fn has_caller(listener: &TcpListener) -> bool {
    poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}

async fn turn_away_next(listener: &TcpListener) {
    if let Some(Ok((stream, _))) = unconstrained(listener.accept()).now_or_never() {
        let failure = Cause::TooManyConnections.because("this proxy has run out of file descriptors");
        let _ = tokio::time::timeout(BACK_OFF, connection::refuse(stream, &failure)).await;
    }
}
