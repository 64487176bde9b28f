//! Opens up a tunnel to a listed host, so that the requests in it can be served like any others.

use std::time::Duration;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::time::timeout;
use tokio_util::either::Either;

use super::record::Record;
use super::{connection, tunnel};
use crate::proxy::Client;
use crate::semantics::target::{Scheme, Url};
use crate::stream::Stream;
use crate::telemetry::Count;

/// A TLS client speaks at once. One that waits is using a protocol in which the server goes first.
const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(2);
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) async fn run(stream: Stream, site: Url, record: Record) {
    let session = record.session.clone();
    let (shared, generation, address) = (&session.shared, &session.generation, session.client.address);
    let mut stream = BufReader::with_capacity(1, stream);
    let is_tls = match timeout(FIRST_BYTE_TIMEOUT, stream.fill_buf()).await {
        Ok(Ok([first, ..])) => *first == TLS_HANDSHAKE,
        Ok(_) => return,
        Err(_) => false,
    };
    let Some(authority) = generation.authority.as_ref().filter(|_| is_tls) else {
        if let Ok(origin) = generation.proxy.dial(&site, address).await {
            tunnel::carry_both_ways(Box::new(stream), origin, record).await;
        }
        return;
    };
    drop(record);
    let acceptor = match authority.acceptor_for(site.bare_host()) {
        Ok(acceptor) => acceptor,
        Err(error) => return tracing::warn!("{error}"),
    };
    match timeout(generation.settings.head_timeout.0, acceptor.accept(Either::Right(Box::new(stream) as Stream))).await
    {
        Ok(Ok(stream)) => {
            let (shared, client) =
                (shared.clone(), Client { intercepted: Some(site), ..Client::new(address, Scheme::Https) });
            drop(session);
            connection::serve_decrypted(shared, client, Box::new(stream), None).await;
        }
        failed => {
            shared.core.metrics.add(Count::ConnectionErrors, 1);
            // Clients show their distrust by an alert, by garbling it, or by hanging up.
            let error = failed
                .map_or("it timed out".into(), |result| result.err().map_or(String::new(), |error| error.to_string()));
            if shared.distrust_warnings.allows(shared.core.clock.uptime()) {
                let (host, ca) = (site.host(), authority.path.display());
                tracing::warn!(
                    "{address} broke off TLS for {host} ({error}); \
                     most likely it does not trust the CA {ca}, see `tenure setup`"
                );
            }
        }
    }
}
