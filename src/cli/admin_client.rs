//! One request to a running proxy, most often to its admin port.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::request::Builder;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, ToSocketAddrs};

use crate::config::{Scalar, Secret};
use crate::support::error::{Context, Error};

const TIMEOUT: Duration = Duration::from_secs(30);
const LARGEST_ANSWER: usize = 16 << 20;

#[derive(clap::Args)]
pub(super) struct AdminArgs {
    /// The proxy's admin port
    #[arg(long, value_name = "ADDR", env = "TENURE_ADMIN", value_parser = SocketAddr::parse)]
    #[arg(default_value = "127.0.0.1:9128")]
    admin: SocketAddr,
    /// Its token, if it is on another machine
    #[arg(long, value_name = "TOKEN", env = "TENURE_ADMIN_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
}

impl AdminArgs {
    pub fn call(&self, method: Method, target: &str) -> Result<String, Error> {
        let token = self.admin_token.as_deref().map(Secret::parse).transpose().context("invalid admin token")?;
        call(self.admin, method, target, token.as_ref())
    }
}

/// The body of a successful answer.
pub(super) fn call(
    mut admin: SocketAddr,
    method: Method,
    target: &str,
    token: Option<&Secret>,
) -> Result<String, Error> {
    if admin.ip().is_unspecified() {
        admin.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let doing = format!("the admin port at {admin}");
    let mut request = Request::builder().method(method).uri(target).header(HOST, admin.to_string());
    if let Some(token) = token {
        request = request.header(AUTHORIZATION, format!("Bearer {}", token.reveal()));
    }
    match send(admin, request, TIMEOUT).context(&doing)? {
        (status, text) if status.is_success() => Ok(text),
        (status, text) => Err(format!("{status}: {}", text.trim())).context(doing),
    }
}

/// The answer to one request over plain HTTP.
pub(super) fn send(
    to: impl ToSocketAddrs,
    request: Builder,
    timeout: Duration,
) -> Result<(StatusCode, String), Box<dyn std::error::Error>> {
    let exchange = async {
        let request = request.body(Empty::<Bytes>::new())?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(to).await?)).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, LARGEST_ANSWER).collect().await.map_err(|error| error.to_string())?;
        Ok((head.status, String::from_utf8_lossy(&body.to_bytes()).into_owned()))
    };
    super::block_on(async { tokio::time::timeout(timeout, exchange).await? })?
}
