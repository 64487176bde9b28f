//! The admin port: health, metrics, statistics, and what is stored.

mod guard;
mod objects;
mod parameters;
mod prometheus;
mod stats;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, Response, StatusCode, request};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use self::parameters::Parameters;
use crate::clock::Clock;
use crate::config::Secret;
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::upstream::Upstream;

const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Bounds every other wait on an admin connection.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);

type Page = Response<Full<Bytes>>;

pub(crate) struct Admin {
    pub policy: String,
    pub token: Option<Secret>,
    pub store: Arc<Store>,
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
    pub open_connections: Arc<AtomicU64>,
    pub stopping: CancellationToken,
}

/// A status, and a line that says why.
struct Refused(StatusCode, String);

fn bad_request(why: impl Into<String>) -> Refused {
    Refused(StatusCode::BAD_REQUEST, why.into())
}

impl Admin {
    pub async fn serve(self: Arc<Self>, stream: TcpStream, client: IpAddr) {
        let service = service_fn(async |request: Request<Incoming>| {
            let answer = self.answer(&request.into_parts().0, client).await;
            Ok::<_, Infallible>(answer.unwrap_or_else(|Refused(status, why)| text(status, &why)))
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);
        let _ =
            tokio::time::timeout(CONNECTION_LIFETIME, builder.serve_connection(TokioIo::new(stream), service)).await;
    }

    async fn answer(self: &Arc<Self>, request: &request::Parts, client: IpAddr) -> Result<Page, Refused> {
        let path = request.uri.path();
        guard::check(path, &request.headers, client, self.token.as_ref())?;
        let query = || Parameters::parse(request.uri.query().unwrap_or_default());
        let changes_something = path == "/purge";
        if changes_something != (request.method == Method::POST) || !(changes_something || request.method.is_safe()) {
            return Err(Refused(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("use {}", if changes_something { "POST" } else { "GET" }),
            ));
        }
        Ok(match path {
            "/healthz" => text(StatusCode::OK, "ok"),
            "/readyz" if self.stopping.is_cancelled() => text(StatusCode::SERVICE_UNAVAILABLE, "stopping"),
            "/readyz" => text(StatusCode::OK, "ready"),
            "/metrics" => page(StatusCode::OK, prometheus::MEDIA_TYPE, prometheus::render(self)),
            "/stats" => json(&stats::gather(self)),
            "/purge" => json(&objects::purge(self, query()?).await?),
            "/objects" => json(&objects::list(self, query()?).await?),
            "/object" => json(&objects::inspect(self, query()?).await?),
            _ => text(StatusCode::NOT_FOUND, "not found; try /stats, /objects, /metrics, /healthz or /readyz"),
        })
    }
}

fn json(value: &serde_json::Value) -> Page {
    page(StatusCode::OK, "application/json", format!("{value:#}\n"))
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
    if status == StatusCode::UNAUTHORIZED {
        // With this scheme a browser asks for the token by itself.
        page.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Tenure admin token\""));
    }
    page
}
