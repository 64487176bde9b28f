//! The least that a proxy on hyper can do. Tenure's distance from this is its own work, and the rest is hyper's.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

/// The benchmarks' own program runs the floor when this variable has its address and its origin's.
pub const VARIABLE: &str = "FLOOR_ADDRESSES";

/// The one answer that stands for a cache.
static KEPT: OnceLock<(HeaderMap, Bytes)> = OnceLock::new();

/// Relays what is below `/pass/`, and gives all other requests the first answer that one of them got.
pub fn serve(addresses: &str) {
    let (address, origin) = addresses.split_once(',').unwrap();
    let origin: SocketAddr = origin.parse().unwrap();
    tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap().block_on(async {
        let listener = TcpListener::bind(address).await.unwrap();
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(converse(client, origin));
        }
    });
}

/// Each client's connection has one of its own to the origin, so there is not even a pool.
async fn converse(client: TcpStream, origin: SocketAddr) {
    let to_origin = TcpStream::connect(origin).await.unwrap();
    [&client, &to_origin].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
    let (sender, connection) = handshake(TokioIo::new(to_origin)).await.unwrap();
    tokio::spawn(connection);
    let sender = Arc::new(Mutex::new(sender));
    let service = service_fn(|request| answer(request, sender.clone()));
    let _ = hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(client), service).await;
}

async fn answer(
    request: Request<Incoming>,
    sender: Arc<Mutex<SendRequest<Incoming>>>,
) -> Result<Response<Either<Incoming, Full<Bytes>>>, Infallible> {
    let is_relayed = request.uri().path().starts_with("/pass/");
    if is_relayed || KEPT.get().is_none() {
        let mut sender = sender.lock().await;
        sender.ready().await.unwrap();
        let response = sender.send_request(request).await.unwrap();
        if is_relayed {
            return Ok(response.map(Either::Left));
        }
        let (head, body) = response.into_parts();
        let _ = KEPT.set((head.headers, body.collect().await.unwrap().to_bytes()));
    }
    let (headers, body) = KEPT.wait().clone();
    let mut response = Response::new(Either::Right(Full::new(body)));
    *response.headers_mut() = headers;
    Ok(response)
}
