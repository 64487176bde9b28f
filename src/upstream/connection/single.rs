//! A request of the proxy's own, on a connection of its own. It takes no slot and is in no figures.

use std::error::Error;
use std::pin::pin;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, Response, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;

use super::{Connector, Reach};
use crate::semantics::target::Url;
use crate::support::stream::Stream;

impl Connector {
    /// Sends `request` to `url`. The answer's body is read only if there is a `body_limit`.
    pub async fn ask_once(
        &self,
        url: &Url,
        mut request: Request<Full<Bytes>>,
        body_limit: Option<usize>,
    ) -> Result<Response<Bytes>, Box<dyn Error + Send + Sync>> {
        let parent = self.relaying_parent(url);
        *request.uri_mut() = if parent.is_some() { url.as_str() } else { url.path_and_query() }.parse()?;
        request.headers_mut().entry(HOST).or_insert(url.authority().parse()?);
        if let Some(credentials) = parent.and_then(|parent| parent.credentials.clone()) {
            request.headers_mut().insert(PROXY_AUTHORIZATION, credentials);
        }
        let link = self.open_counted(url, Reach::Operator, url.is_h2c(), None).await?;
        if link.http2 {
            return head_over_http2(link.stream, url, request.map(drop)).await;
        }
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(link.stream)).await?;
        let mut asking = pin!(async {
            let (head, body) = sender.send_request(request).await?.into_parts();
            let body = match body_limit {
                Some(limit) => Limited::new(body, limit).collect().await?.to_bytes(),
                None => Bytes::new(),
            };
            Ok(Response::from_parts(head, body))
        });
        tokio::select! {
            answer = &mut asking => answer,
            // It has handed over all that it read, or its error.
            _ = connection => asking.await,
        }
    }
}

/// Only health checks go to origins that are marked for HTTP/2, so there is no body either way.
async fn head_over_http2(
    stream: Stream,
    url: &Url,
    mut request: Request<()>,
) -> Result<Response<Bytes>, Box<dyn Error + Send + Sync>> {
    let host = request.headers_mut().remove(HOST).ok_or("the request has no Host")?;
    let target = Uri::builder().scheme("http").authority(host.as_bytes()).path_and_query(url.path_and_query());
    *request.uri_mut() = target.build()?;
    let (sender, connection) = h2::client::handshake(stream).await?;
    let mut asking = pin!(async { sender.ready().await?.send_request(request, true)?.0.await });
    let answer = tokio::select! {
        answer = &mut asking => answer,
        _ = connection => asking.await,
    };
    Ok(answer?.map(|_| Bytes::new()))
}
