//! The peer listener's connections.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;

use super::Shared;
use crate::support::stream::Stream;

/// A request that crosses the close is sent again.
const IDLE: Duration = Duration::from_secs(75);

/// A stop cuts these short at once, since the node that asked can get the rest from the origin.
pub(super) async fn serve(shared: Arc<Shared>, stream: TcpStream, sender: IpAddr) -> Option<()> {
    let (_permit, cluster) = (shared.limits.admit(sender).ok()?, shared.services.cluster.as_ref()?);
    let (acceptor, settings) = {
        let generation = shared.generation.load();
        (generation.peer_acceptor.clone(), generation.settings.clone())
    };
    let stream: Stream = match acceptor {
        Some(acceptor) => {
            Box::new(tokio::time::timeout(settings.head_timeout.0, acceptor.accept(stream)).await.ok()?.ok()?)
        }
        None => Box::new(stream),
    };
    let service = service_fn(|request: http::Request<_>| {
        let (proxy, cluster) = (shared.generation.load().proxy.clone(), cluster.clone());
        async move { Ok::<_, Infallible>(proxy.serve_peer(&cluster, sender, request.into_parts().0).await) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE).max_headers(settings.max_header_fields.get() as usize);
    shared.stopping.run_until_cancelled(builder.serve_connection(TokioIo::new(stream), service)).await?.ok()
}
