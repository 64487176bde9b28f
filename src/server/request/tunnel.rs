//! Carries bytes both ways, for CONNECT and for upgraded connections such as WebSockets.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::record::Record;
use crate::proxy::{Client, FarEnd, Tunnel};
use crate::server::connection::socket::Decrypted;
use crate::server::tls::intercept;
use crate::support::stream::Stream;

/// A buffer starts small, since most tunnels idle, and doubles each time a read fills it.
const BUFFER_BYTES: std::ops::RangeInclusive<usize> = 2 << 10..=128 << 10;
/// A stopping server cannot see into a tunnel, so it takes one that is this quiet to be idle.
const QUIET_WHEN_STOPPING: Duration = Duration::from_secs(2);

/// Returns the client's stream, decrypted, if the requests in it are to be served here.
pub(in crate::server) async fn run(tunnel: Tunnel, record: Record) -> Option<(Client, Decrypted)> {
    let (stream, session): (Stream, _) = (Box::new(TokioIo::new(tunnel.client.await.ok()?)), record.session.clone());
    let (stream, origin) = match tunnel.far_end {
        FarEnd::Origin(origin) => (stream, origin),
        FarEnd::Intercepted(site) => match (intercept::detect_tls(stream).await?, &session.generation.authority) {
            ((stream, true), Some(authority)) => {
                let user = record.story.as_ref().and_then(|story| story.user.get().cloned());
                drop(record);
                let (client, stream) = Box::pin(intercept::accept(&session, authority, stream, site)).await?;
                return Some((Client { user, ..client }, stream));
            }
            ((stream, _), _) => {
                (stream, Box::pin(session.generation.proxy.dial(&site, session.client.address)).await.ok()?)
            }
        },
    };
    carry_both_ways(stream, origin, record).await;
    None
}

async fn carry_both_ways(client: Stream, origin: Stream, mut record: Record) {
    let ((from_client, to_client), (from_origin, to_origin)) = (tokio::io::split(client), tokio::io::split(origin));
    let (session, traffic) = (&record.session, Traffic { opened: Instant::now(), last_millis: AtomicU64::new(0) });
    let mut uploaded = 0;
    let (up, down) = (
        carry(from_client, to_origin, &traffic, &mut uploaded),
        carry(from_origin, to_client, &traffic, &mut record.bytes),
    );
    tokio::select! {
        _ = futures_util::future::try_join(up, down) => {}
        () = traffic.quiet_for(session.generation.settings.tunnel_timeout.0) => {}
        () = traffic.quiet_after(session.shared.stopping.child_token()) => {}
    }
    record.note_tunnel();
}

struct Traffic {
    opened: Instant,
    last_millis: AtomicU64,
}

impl Traffic {
    fn note(&self) {
        self.last_millis.store(self.opened.elapsed().as_millis() as u64, Relaxed);
    }

    async fn quiet_for(&self, limit: Duration) {
        let deadline = || self.opened + Duration::from_millis(self.last_millis.load(Relaxed)) + limit;
        while Instant::now() < deadline() {
            sleep_until(deadline()).await;
        }
    }

    async fn quiet_after(&self, stop: CancellationToken) {
        stop.cancelled().await;
        self.quiet_for(QUIET_WHEN_STOPPING).await;
    }
}

/// Copies one direction. Its end is passed on, and the other direction carries on.
async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    traffic: &Traffic,
    total: &mut u64,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(*BUFFER_BYTES.start());
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        traffic.note();
        *total += buffer.len() as u64;
        let wanted = (buffer.len() * 2).min(*BUFFER_BYTES.end());
        let filled = buffer.len() == buffer.capacity();
        buffer.clear();
        if filled {
            buffer.reserve_exact(wanted);
        }
    }
    // The peer may be gone already, with its last bytes still to be carried the other way.
    let _ = to.shutdown().await;
    Ok(())
}
