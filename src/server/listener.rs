//! Accepts connections on the ports.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::unconstrained;
use tokio_util::sync::CancellationToken;

use super::sockets::{Listener, Listeners};
use super::{Shared, connection, peer};
use crate::admin::{Admin, Control};
use crate::semantics::target::Scheme;
use crate::support::failure::Cause;

/// The pause after a failed accept. With no descriptors left, trying again at once would spin.
const BACK_OFF: Duration = Duration::from_millis(100);
const MOST_TAKEN_AT_CLOSE: usize = 4096;
const MOST_ADMIN_CONNECTIONS: usize = 128;

impl Listeners {
    pub fn serve(self, shared: &Arc<Shared>, admin: Arc<Admin>, running: &CancellationToken) {
        let plain = self.plain.into_iter().map(|listener| (listener, Scheme::Http));
        for (listener, scheme) in plain.chain(self.tls.into_iter().map(|listener| (listener, Scheme::Https))) {
            let for_each = shared.clone();
            let accepting = accept_until(shared.closing.clone(), listener, shared.clone(), move |stream, client| {
                connection::start(&for_each, stream, client, scheme)
            });
            shared.tasks.spawn(accepting);
        }
        if let Some(listener) = self.peer {
            let for_each = shared.clone();
            let accepting = accept_until(shared.stopping.clone(), listener, shared.clone(), move |stream, sender| {
                drop(tokio::spawn(peer::serve(for_each.clone(), stream, sender)))
            });
            shared.tasks.spawn(accepting);
        }
        if let Some(listener) = self.admin {
            let places = Arc::new(Semaphore::new(MOST_ADMIN_CONNECTIONS));
            let accepting = accept_until(running.clone(), listener, shared.clone(), move |stream, client| {
                if let Ok(place) = places.clone().try_acquire_owned() {
                    let serving = admin.clone().serve(stream, client);
                    tokio::spawn(async move { (serving.await, place) });
                }
            });
            tokio::spawn(accepting);
        }
    }
}

/// Closing a port resets the connections in its queue, so those are taken first.
async fn accept_until(
    closing: CancellationToken,
    listener: Listener,
    shared: Arc<Shared>,
    mut start: impl FnMut(TcpStream, IpAddr),
) {
    let mut start = |stream: TcpStream, peer: SocketAddr| {
        if stream.set_nodelay(true).is_ok() {
            start(stream, peer.ip().to_canonical());
        }
    };
    closing.run_until_cancelled(accept_forever(&listener.socket, &shared, &mut start)).await;
    if !listener.is_held
        && let Ok(socket) = listener.socket.into_std()
    {
        let waiting = std::iter::from_fn(|| socket.accept().ok()).take(MOST_TAKEN_AT_CLOSE);
        for (stream, peer) in waiting {
            if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
                start(stream, peer);
            }
        }
    }
}

async fn accept_forever(listener: &TcpListener, shared: &Shared, mut start: impl FnMut(TcpStream, SocketAddr)) {
    let (mut failing, mut has_freed, mut spare) = (false, false, None);
    loop {
        // Held back for when there are no other descriptors, so that clients are refused and not left waiting.
        spare = spare.or_else(|| File::open("/dev/null").ok());
        match listener.accept().await {
            Ok((stream, peer)) => {
                (failing, has_freed) = (false, false);
                start(stream, peer);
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
                if is_out_of_descriptors && has_caller(listener) && spare.take().is_some() {
                    turn_away_next(listener).await;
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
