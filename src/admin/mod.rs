//! The admin port: health, metrics and statistics.

mod prometheus;
mod stats;

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::upstream::Upstream;

const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Bounds every other wait on an admin connection.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);

type Page = Response<Full<Bytes>>;

pub(crate) struct Admin {
    pub policy: String,
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
    pub open_connections: Arc<AtomicU64>,
    pub stopping: CancellationToken,
}

impl Admin {
    pub async fn serve(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request| std::future::ready(Ok::<_, Infallible>(self.answer(&request))));
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);
        let _ =
            tokio::time::timeout(CONNECTION_LIFETIME, builder.serve_connection(TokioIo::new(stream), service)).await;
    }

    fn answer(self: &Arc<Self>, request: &Request<Incoming>) -> Page {
        match (request.method(), request.uri().path()) {
            (&Method::GET | &Method::HEAD, path) => match path {
                "/healthz" => text(StatusCode::OK, "ok"),
                "/readyz" if self.stopping.is_cancelled() => text(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
                "/readyz" => text(StatusCode::OK, "ready"),
                "/metrics" => page(StatusCode::OK, prometheus::MEDIA_TYPE, prometheus::render(self)),
                "/stats" => page(StatusCode::OK, "application/json", format!("{:#}\n", stats::gather(self))),
                _ => text(StatusCode::NOT_FOUND, "not found; try /stats, /metrics, /healthz or /readyz"),
            },
            _ => text(StatusCode::METHOD_NOT_ALLOWED, "only GET is allowed"),
        }
    }
}

fn text(status: StatusCode, line: &str) -> Page {
    page(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn page(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Page {
    let mut page = Response::new(Full::new(body.into()));
    *page.status_mut() = status;
    for (name, value) in [(CONTENT_TYPE, media_type), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")]
    {
        page.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    page
}
