//! What a client sends after a request's head, in any version of HTTP.

use bytes::Bytes;
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use hyper::body::Body;

pub(crate) type Broken = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type RequestBody = BoxBody<Bytes, Broken>;

pub(crate) fn of(body: impl Body<Data = Bytes, Error: Into<Broken>> + Send + Sync + 'static) -> RequestBody {
    body.map_err(Into::into).boxed()
}
