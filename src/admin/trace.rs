//! `/trace`: the steps of each request, as it ends, for as long as somebody reads them.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;

use super::parameters::Parameters;
use super::{Admin, Page, Refused, bad_request, text};
use crate::telemetry::Filter;

/// An empty line is sent after this long, since only a write shows that the reader has gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(1);

pub(super) fn answer(admin: &Admin, mut query: Parameters) -> Result<Page, Refused> {
    let status = |text: String| match text.to_ascii_lowercase().as_bytes() {
        [b'1'..=b'5', b'x', b'x'] | [b'1'..=b'9', b'0'..=b'9', b'0'..=b'9'] => {
            Ok(text.trim_end_matches(['x', 'X']).into())
        }
        _ => Err(bad_request("status must be one such as 502, or a class such as 5xx")),
    };
    let client = query.take("client").map(|text| text.parse().map_err(|why| bad_request(format!("client: {why}"))));
    let filter = Filter {
        url: query.take("url"),
        client: client.transpose()?,
        status: query.take("status").map(status).transpose()?,
    };
    query.finish()?;
    let watch = admin.tracer.watch(filter);
    let watch =
        watch.ok_or_else(|| Refused(StatusCode::SERVICE_UNAVAILABLE, "too many are watching already".into()))?;
    let texts = stream::unfold(watch, async |mut watch| {
        let next = tokio::time::timeout(LONGEST_SILENCE, watch.texts.recv()).await;
        Some((next.unwrap_or(Some(Bytes::from_static(b"\n")))?, watch))
    });
    Ok(text(StatusCode::OK, "")
        .map(|_| BodyExt::boxed_unsync(StreamBody::new(texts.map(|text| Ok(Frame::data(text)))))))
}
