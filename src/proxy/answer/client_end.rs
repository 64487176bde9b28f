//! The client's end of a tunnel, which can be had once the answer that opens it has been sent.

use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::Extensions;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::support::stream::Stream;

#[derive(Clone)]
pub(crate) enum ClientEnd {
    /// A whole HTTP/1 connection.
    Connection(OnUpgrade),
    /// One HTTP/2 stream. It travels among the request's extensions, so it can be cloned, but only one clone gets it.
    Stream(Arc<Mutex<Option<oneshot::Receiver<Stream>>>>),
}

impl ClientEnd {
    pub fn awaited() -> (oneshot::Sender<Stream>, Self) {
        let (hand_over, stream) = oneshot::channel();
        (hand_over, Self::Stream(Arc::new(Mutex::new(Some(stream)))))
    }

    pub(in crate::proxy) fn of(request: &Extensions) -> Option<Self> {
        request.get::<OnUpgrade>().cloned().map(Self::Connection).or_else(|| request.get().cloned())
    }
}

impl IntoFuture for ClientEnd {
    type Output = io::Result<TokioIo<Stream>>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async {
            Ok(TokioIo::new(match self {
                Self::Connection(upgrade) => Box::new(TokioIo::new(upgrade.await.map_err(io::Error::other)?)),
                Self::Stream(stream) => {
                    let stream = stream.lock().take().ok_or(io::ErrorKind::NotConnected)?;
                    stream.await.map_err(io::Error::other)?
                }
            }))
        })
    }
}
