//! One request to a running proxy, most often to its admin port.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::request::Builder;
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, ToSocketAddrs};

use super::settings::{ProxysFile, reachable};
use crate::config::{Scalar, Secret, Settings};
use crate::support::error::{Context, Error};

const TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_ANSWER: usize = 16 << 20;

type Broken = Box<dyn std::error::Error>;

#[derive(clap::Args)]
pub(super) struct AdminArgs {
    #[command(flatten)]
    file: ProxysFile,
    /// The proxy's admin port [default: 127.0.0.1:9128]
    #[arg(long, value_name = "ADDR", value_parser = SocketAddr::parse)]
    admin: Option<SocketAddr>,
    /// Its token, if it is on another machine; prefer TENURE_ADMIN_TOKEN
    #[arg(long, value_name = "TOKEN")]
    admin_token: Option<String>,
}

impl AdminArgs {
    pub fn port(&self) -> Result<AdminPort, Error> {
        let mut settings = self.file.sources()?.bare_settings()?;
        let token = self.admin_token.as_deref().map(Secret::parse).transpose().context("invalid admin token")?;
        (settings.admin, settings.admin_token) = (self.admin.or(settings.admin), token.or(settings.admin_token));
        AdminPort::of(&settings)
    }

    pub fn call(&self, method: Method, target: &str) -> Result<String, Error> {
        self.port()?.call(method, target)
    }

    pub fn call_for_json(&self, method: Method, target: &str) -> Result<serde_json::Value, Error> {
        serde_json::from_str(&self.call(method, target)?).context("the admin port's answer is not JSON")
    }
}

pub(super) struct AdminPort {
    address: SocketAddr,
    token: Option<Secret>,
}

impl AdminPort {
    pub fn of(settings: &Settings) -> Result<Self, Error> {
        Ok(Self { address: reachable(settings.admin.as_slice(), "admin")?, token: settings.admin_token.clone() })
    }

    /// The body of a successful answer.
    pub fn call(&self, method: Method, target: &str) -> Result<String, Error> {
        super::block_on(async {
            let body = self.open(method, target).await?;
            let text = tokio::time::timeout(TIMEOUT, text_of(body)).await;
            text.context(self.doing())?.context(self.doing())
        })?
    }

    /// The same, as it comes.
    pub async fn open(&self, method: Method, target: &str) -> Result<Incoming, Error> {
        let mut request = Request::builder().method(method).uri(target).header(HOST, self.address.to_string());
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.reveal()));
        }
        let opening = async {
            match begin(self.address, request).await?.into_parts() {
                (head, body) if head.status.is_success() => Ok::<_, Broken>(body),
                (head, body) => Err(format!("{}: {}", head.status, text_of(body).await?.trim()).into()),
            }
        };
        tokio::time::timeout(TIMEOUT, opening).await.context(self.doing())?.context(self.doing())
    }

    fn doing(&self) -> String {
        format!("the admin port at {}", self.address)
    }
}

/// The answer to one request over plain HTTP.
pub(super) fn send(
    to: impl ToSocketAddrs,
    request: Builder,
    timeout: Duration,
) -> Result<(StatusCode, String), Broken> {
    let exchange = async {
        let (head, body) = begin(to, request).await?.into_parts();
        Ok((head.status, text_of(body).await?))
    };
    super::block_on(async { tokio::time::timeout(timeout, exchange).await? })?
}

async fn begin(to: impl ToSocketAddrs, request: Builder) -> Result<Response<Incoming>, Broken> {
    let request = request.body(Empty::<Bytes>::new())?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(to).await?)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

async fn text_of(body: Incoming) -> Result<String, Broken> {
    let body = Limited::new(body, LARGEST_ANSWER).collect().await.map_err(|error| error.to_string())?;
    Ok(String::from_utf8_lossy(&body.to_bytes()).into_owned())
}
