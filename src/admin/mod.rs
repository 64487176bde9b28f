//! The admin port: health, metrics, statistics, what is stored, and the dashboard.

mod advice;
mod guard;
mod history;
mod objects;
mod parameters;
mod prometheus;
mod stats;
mod targets;
mod trace;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, Response, StatusCode, request};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

pub(crate) use self::history::SAMPLE_EVERY;
use self::history::{History, Sample};
use self::parameters::Parameters;
use crate::acme::Acme;
use crate::cluster::Cluster;
use crate::config::Settings;
use crate::proxy::{Observer, Services};
use crate::routes::Routes;
use crate::store::Store;
use crate::support::clock::Clock;
use crate::support::error::Error;
use crate::telemetry::{Metrics, Tracer, Traffic};
use crate::upstream::Upstream;

const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Bounds every other wait on an admin connection.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(600);

type Page = Response<UnsyncBoxBody<Bytes, Infallible>>;

/// What the admin port needs from the server: the parts that a reload replaces, and the reload.
pub(crate) trait Control: Send + Sync {
    fn settings(&self) -> Arc<Settings>;
    fn routes(&self) -> Arc<Routes>;
    fn upstream(&self) -> Arc<Upstream>;
    fn acme(&self) -> Arc<Acme>;
    /// Of those that came from files, by name.
    fn certificate_ends(&self) -> Vec<(String, SystemTime)>;
    /// Returns the changed settings that need a restart. It blocks.
    fn reload(&self) -> Result<Vec<&'static str>, Error>;
}

pub(crate) struct Admin {
    control: Arc<dyn Control>,
    store: Arc<Store>,
    cluster: Option<Arc<Cluster>>,
    metrics: Arc<Metrics>,
    traffic: Arc<Traffic>,
    tracer: Arc<Tracer>,
    clock: Clock,
    observer: Arc<Observer>,
    history: History,
    open_connections: Arc<AtomicU64>,
    stopping: CancellationToken,
}

/// A status, and a line that says why.
struct Refused(StatusCode, String);

fn bad_request(why: impl Into<String>) -> Refused {
    Refused(StatusCode::BAD_REQUEST, why.into())
}

impl Admin {
    pub fn new(
        control: Arc<dyn Control>,
        services: &Services,
        open_connections: Arc<AtomicU64>,
        stopping: CancellationToken,
    ) -> Self {
        let Services { store, cluster, metrics, traffic, tracer, clock, observer, .. } = services.clone();
        Self {
            control,
            store,
            cluster,
            metrics,
            traffic,
            tracer,
            clock,
            observer,
            history: History::default(),
            open_connections,
            stopping,
        }
    }

    /// Call every [`SAMPLE_EVERY`].
    pub fn take_sample(&self) {
        self.history.push(self.sample());
        drop(self.traffic.totals(self.clock.uptime()));
    }

    fn sample(&self) -> Sample {
        Sample::take(&self.metrics, self.clock.uptime())
    }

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
        guard::check(path, &request.headers, client, self.control.settings().admin_token.as_ref())?;
        let query = || Parameters::parse(request.uri.query().unwrap_or_default());
        let changes_something = matches!(path, "/purge" | "/reload");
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
            "/" => page(StatusCode::OK, "text/html; charset=utf-8", include_str!("dashboard/index.html")),
            "/dashboard.css" => page(StatusCode::OK, "text/css", include_str!("dashboard/dashboard.css")),
            "/dashboard.js" => script(include_str!("dashboard/dashboard.js")),
            "/parts.js" => script(include_str!("dashboard/parts.js")),
            "/traffic.js" => script(include_str!("dashboard/traffic.js")),
            "/advice.js" => script(include_str!("dashboard/advice.js")),
            "/advice" => advice::answer(self, query()?).await?,
            "/history" => json(&serde_json::json!([self.history.points(), vec![self.sample()]].concat())),
            "/reload" => {
                let control = self.control.clone();
                let fixed = off_the_runtime(move || control.reload())
                    .await?
                    .map_err(|error| Refused(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))?;
                json(&serde_json::json!({ "needs_restart": fixed }))
            }
            "/trace" => trace::answer(self, query()?)?,
            "/purge" => json(&objects::purge(self, query()?).await?),
            "/objects" => json(&objects::list(self, query()?).await?),
            "/object" => json(&objects::inspect(self, query()?).await?),
            _ => text(StatusCode::NOT_FOUND, "not found; the dashboard is at /"),
        })
    }
}

async fn off_the_runtime<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Refused> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Refused(StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
}

fn json(value: &serde_json::Value) -> Page {
    page(StatusCode::OK, "application/json", format!("{value:#}\n"))
}

fn script(source: &'static str) -> Page {
    page(StatusCode::OK, "text/javascript; charset=utf-8", source)
}

fn text(status: StatusCode, line: &str) -> Page {
    page(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn page(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Page {
    let mut page = Response::new(Full::new(body.into()).boxed_unsync());
    *page.status_mut() = status;
    for (name, value) in [
        (CONTENT_TYPE, media_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:; frame-ancestors 'none'"),
    ] {
        page.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if status == StatusCode::UNAUTHORIZED {
        // With this scheme a browser asks for the token by itself.
        page.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Tenure admin token\""));
    }
    page
}
