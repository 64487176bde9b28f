//! Bounds the idle connections to all origins together, and gives them up first when descriptors run short.

use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use super::Upstream;
use super::connection::reuse::IdleBound;
use crate::support::failure::{Cause, Failure};

/// With more origins than this, those with no connection are forgotten at once.
const MOST_IDLE_ORIGINS: usize = 1000;
/// Each has buffers, which are outside the budget.
const LONG_IDLE: IdleBound = IdleBound { most: 256, grace: Duration::from_secs(30) };
/// An HTTP/2 connection is closed by its own task.
const CLOSING_TAKES: Duration = Duration::from_millis(10);

impl Upstream {
    /// Closes the connections that are of no more use, and forgets the origins that nobody is using.
    pub fn tidy(&self) {
        self.connector.tidy();
        let (now, mut idle_since) = (self.clock.uptime(), Vec::new());
        let is_crowded = self.origins.len() > MOST_IDLE_ORIGINS;
        self.origins.retain(|_, origin| {
            origin.pool.tidy(&self.terms(&origin.site, now), &mut idle_since)
                || Arc::strong_count(origin) > 1
                || (origin.is_recent(now) && !is_crowded)
        });
        // Clients may take three quarters, and fetches and files need some.
        let descriptors = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize / 8);
        let bounds = [LONG_IDLE, IdleBound { most: descriptors, grace: Duration::from_secs(1) }];
        if let Some(cutoff) = bounds.into_iter().filter_map(|bound| bound.cutoff(&mut idle_since, now)).max() {
            self.close_idle(cutoff);
        }
    }

    /// Closes every idle connection. Try again afterwards even if there was none, since another may just have done this.
    pub async fn free_descriptors(&self) {
        self.close_idle(Duration::MAX);
        self.connector.close_ready();
        tokio::time::sleep(CLOSING_TAKES).await;
    }

    /// Calls `connect` once more if it fails for want of a descriptor, which an idle connection may have.
    pub(super) async fn before_idle<T, F>(&self, connect: impl Fn() -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        match connect().await {
            Err(failure) if failure.cause == Cause::TooManyConnections => {}
            outcome => return outcome,
        }
        self.free_descriptors().await;
        connect().await
    }

    fn close_idle(&self, cutoff: Duration) {
        self.origins.iter().for_each(|origin| origin.pool.close_idle(cutoff));
    }
}
