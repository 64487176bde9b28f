//! HTTP with the authority, and what its last answer said about asking again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{DATE, RETRY_AFTER, USER_AGENT};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use parking_lot::Mutex;

use crate::config::Settings;
use crate::semantics::caching::outage;
use crate::semantics::fields::date;
use crate::semantics::target::{Scheme, Url};
use crate::support::clock::Clock;
use crate::support::error::Error;
use crate::upstream::Connector;

const TIME_LIMIT: Duration = Duration::from_secs(30);
const LARGEST_ANSWER: usize = 1 << 20;
/// The longest of Let's Encrypt's limits lasts a week.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(7 * 86_400);

pub(super) type Problem = Box<dyn std::error::Error + Send + Sync>;

/// For one request at a time.
#[derive(Clone)]
pub(super) struct Client {
    connector: Arc<Connector>,
    last: Arc<Mutex<Heard>>,
    pub clock: Clock,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Heard {
    /// No answer came, or one that tells of the authority's own trouble or its limits.
    pub is_trouble: bool,
    pub retry_after: Option<Duration>,
}

impl Client {
    pub fn new(settings: &Settings, clock: &Clock) -> Result<Self, Error> {
        let connector = Arc::new(Connector::trusting(settings, settings.acme_ca.as_deref())?);
        Ok(Self { connector, last: Arc::default(), clock: clock.clone() })
    }

    pub fn last(&self) -> Heard {
        *self.last.lock()
    }

    pub async fn get_json(&self, url: &str) -> Result<serde_json::Value, Problem> {
        let request = Request::get(url).header(USER_AGENT, concat!("tenure/", env!("CARGO_PKG_VERSION")));
        match self.send(request.body(Full::default())?).await? {
            answer if answer.status().is_success() => Ok(serde_json::from_slice(answer.body())?),
            answer => Err(format!("the authority answered {}", answer.status()).into()),
        }
    }

    async fn send(&self, request: Request<Full<Bytes>>) -> Result<Response<Bytes>, Problem> {
        let url = Url::parse(&request.uri().to_string()).filter(|url| url.scheme() == Scheme::Https);
        let url = url.ok_or("the authority gave a URL that is not https://")?;
        *self.last.lock() = Heard { is_trouble: true, retry_after: None };
        let answer = tokio::time::timeout(TIME_LIMIT, self.connector.ask_once(&url, request, Some(LARGEST_ANSWER)));
        let answer = answer.await.map_err(|_| "the authority did not answer in time")?;
        // The connector takes whatever it reaches for an origin.
        let mut answer = answer.map_err(|error| error.to_string().replace("the origin", "the authority"))?;
        // RFC 8555 §6.5. instant-acme gives up after three in a row.
        let wants_new_nonce = memchr::memmem::find(answer.body(), b":badNonce").is_some();
        let (status, headers) = (answer.status(), answer.headers_mut());
        headers.entry(DATE).or_insert_with(|| date::format(self.clock.timestamp()));
        *self.last.lock() = Heard {
            is_trouble: status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS || wants_new_nonce,
            retry_after: outage::retry_after(headers).map(|wait| wait.min(LONGEST_WAIT)),
        };
        // instant-acme would add it to the time unchecked.
        headers.remove(RETRY_AFTER);
        // It would also complain that a balancer's error page is not JSON.
        if status.is_server_error() && !answer.body().starts_with(b"{") {
            return Err(format!("the authority answered {status}").into());
        }
        Ok(answer)
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let (client, (head, body)) = (self.clone(), request.into_parts());
        Box::pin(async move {
            let Ok(body) = body.collect().await;
            let answer = client.send(Request::from_parts(head, Full::new(body.to_bytes()))).await;
            Ok(answer.map_err(instant_acme::Error::Other)?.map(Full::new).into())
        })
    }
}
