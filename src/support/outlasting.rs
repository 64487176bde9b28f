//! Work that must not end with the request that began it, and costs no task unless that ends first.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use futures_util::future::{BoxFuture, select};
use tokio::runtime::Handle;

/// Runs in the task that awaits it. If it is dropped unfinished, it goes on in a task of its own.
pub(crate) struct Outlasting<T: Send + 'static, Limit: Future + Send + 'static>(Option<(BoxFuture<'static, T>, Limit)>);

impl<T: Send + 'static, Limit: Future + Send + 'static> Outlasting<T, Limit> {
    /// `limit` begins when it is dropped, and ends the work if it is the first to end.
    pub fn new(work: impl Future<Output = T> + Send + 'static, limit: Limit) -> Self {
        Self(Some((Box::pin(work), limit)))
    }
}

/// The limit is not pinned until it has been moved out.
impl<T: Send + 'static, Limit: Future + Send + 'static> Unpin for Outlasting<T, Limit> {}

impl<T: Send + 'static, Limit: Future + Send + 'static> Future for Outlasting<T, Limit> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Some((work, _)) = &mut self.0 else { return Poll::Pending };
        let result = ready!(work.as_mut().poll(cx));
        self.0 = None;
        Poll::Ready(result)
    }
}

impl<T: Send + 'static, Limit: Future + Send + 'static> Drop for Outlasting<T, Limit> {
    fn drop(&mut self) {
        if let Some((work, limit)) = self.0.take().filter(|_| !std::thread::panicking())
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move { drop(select(work, pin!(limit)).await) });
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_that_is_dropped_half_way_is_finished() {
        let ((go, gone), (finish, finished)) = (oneshot::channel::<u8>(), oneshot::channel());
        assert!(
            Outlasting::new(async { finish.send(gone.await) }, std::future::pending::<()>()).now_or_never().is_none()
        );
        go.send(7).unwrap();
        assert_eq!(finished.await, Ok(Ok(7)));
    }
}
