//! The start of a tunnel on a ready connection, which a server or a NAT may have dropped without our knowing.
//!
//! Until the server has said something, what the client sends is kept, so that a new connection can take over. Only the
//! start of a TLS handshake is ever sent twice: a server must cope with that anyway (RFC 8446 §8).

use std::io;
use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::net::TcpStream;
use tokio::task::unconstrained;
use tokio::time::timeout;

const MOST_KEPT: usize = 32 << 10;
/// A client that is silent for this long is probably waiting for the server to speak.
const CLIENT_PATIENCE: Duration = Duration::from_secs(1);
/// The server gets two round trips and this to answer in.
const SERVER_PATIENCE: Duration = Duration::from_millis(200);

/// RFC 8446 §5.1: a handshake record, and the major version.
pub(super) fn is_tls(first_bytes: &[u8]) -> bool {
    first_bytes.starts_with(&[22, 3])
}

/// Returns the connection that the tunnel goes on with, once all that is in `client` has been written to it.
pub(super) async fn settle(
    mut ready: TcpStream,
    round_trip: Duration,
    mut client: DuplexStream,
    dial: impl Future<Output = io::Result<TcpStream>>,
) -> io::Result<TcpStream> {
    let mut kept = Vec::new();
    let is_alive = tokio::select! {
        biased;
        is_alive = speaks(&ready) => Some(is_alive),
        _ = timeout(CLIENT_PATIENCE, client.read_buf(&mut kept)) => (!is_tls(&kept)).then_some(false),
    };
    let new = match is_alive {
        Some(true) => None,
        Some(false) => Some(dial.await?),
        None => {
            replacement(answers(&mut ready, &mut client, &mut kept), 2 * round_trip + SERVER_PATIENCE, dial).await?
        }
    };
    if new.is_none() {
        kept.clear();
    }
    let mut stream = new.unwrap_or(ready);
    loop {
        stream.write_all(&kept).await?;
        kept.clear();
        match unconstrained(client.read_buf(&mut kept)).now_or_never().transpose()? {
            Some(0) => return stream.shutdown().await.map(|()| stream),
            Some(_) => {}
            None => return Ok(stream),
        }
    }
}

/// A new connection, if `is_alive` says no, or is silent for `patience` and for as long again as dialling takes.
async fn replacement(
    is_alive: impl Future<Output = bool>,
    patience: Duration,
    dial: impl Future<Output = io::Result<TcpStream>>,
) -> io::Result<Option<TcpStream>> {
    let (mut is_alive, mut dial) = (pin!(is_alive), pin!(dial));
    let is_alive = match timeout(patience, &mut is_alive).await {
        Ok(is_alive) => is_alive,
        Err(_) => tokio::select! {
            is_alive = &mut is_alive => is_alive,
            new = &mut dial => return if new.is_err() && is_alive.await { Ok(None) } else { new.map(Some) },
        },
    };
    if is_alive { Ok(None) } else { dial.await.map(Some) }
}

/// Sends `kept`, and adds to it what more the client sends, until the server speaks or hangs up.
async fn answers(server: &mut TcpStream, client: &mut DuplexStream, kept: &mut Vec<u8>) -> bool {
    let mut sent = 0;
    while server.write_all(&kept[sent..]).await.is_ok() {
        sent = kept.len();
        tokio::select! {
            is_alive = speaks(server) => return is_alive,
            Ok(1..) = client.read_buf(kept), if sent < MOST_KEPT => {}
        }
    }
    false
}

async fn speaks(server: &TcpStream) -> bool {
    server.peek(&mut [0]).await.is_ok_and(|length| length > 0)
}
