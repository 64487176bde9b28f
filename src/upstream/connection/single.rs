//! A request of the proxy's own, on a connection of its own. It takes no slot and is in no figures.

use std::error::Error;
use std::pin::pin;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, Response};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;

use super::{Connector, Reach};
use crate::semantics::target::Url;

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
        let link = self.open_counted(url, Reach::Operator, false, None).await?;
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
