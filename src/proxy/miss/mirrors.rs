//! Mirrors behind one name may each make a file's tag from their own inode, so that every check looks like a change.
//!
//! A site is taken for such mirrors once it has sent the very bytes of a stored file again, with the same date and
//! another tag. Its versioned files are then checked by their dates.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use http::StatusCode;
use http::header::LAST_MODIFIED;

use super::Cache;
use super::attempt::{Attempt, Conditions};
use crate::proxy::request::Ask;
use crate::proxy::storing::Head;
use crate::semantics::caching::update;
use crate::store::{FetchOutcome, FillPermit, Reader};
use crate::support::expiring::Expiring;

const EVIDENCE_HOLDS: Duration = Duration::from_secs(86_400);
/// The comparison reads a body to its end, even if its client has left.
const LARGEST_COMPARED: u64 = 256 << 20;

/// The sites that are known to be so.
pub(super) struct Mirrors(Expiring<()>);

impl Default for Mirrors {
    fn default() -> Self {
        Self(Expiring::new(1 << 8))
    }
}

impl Cache {
    pub(super) fn allow_for_mirrors(&self, ask: &Ask, attempt: Attempt, permit: &FillPermit) -> Attempt {
        let is_by_date = attempt.conditions == Conditions::Stored
            && self.has_mirrors(ask)
            && !ask.demands.is_personal()
            && permit
                .stale()
                .is_some_and(|it| it.is_complete() && it.description.headers().contains_key(LAST_MODIFIED));
        if is_by_date { Attempt { conditions: Conditions::Dated, ..attempt } } else { attempt }
    }

    /// Compares the copy with the body that follows `head`, if only their tags tell them apart.
    pub(super) fn look_for_mirrors(self: &Arc<Self>, ask: &Ask, permit: &FillPermit, head: Head<'_>) -> Option<()> {
        let copy = permit.stale().filter(|copy| copy.is_complete() && head.status == StatusCode::OK)?;
        let is_suspect = head.length.is_some_and(|length| length <= LARGEST_COMPARED && copy.length() == Some(length))
            && update::differs_in_tag(&copy.description.headers(), head.headers)
            && !self.has_mirrors(ask);
        let old = is_suspect.then(|| copy.read())??;
        let (cache, url, pending) = (self.clone(), ask.url.clone(), permit.pending().clone());
        tokio::spawn(async move {
            let FetchOutcome::Shared(new) = pending.outcome().await else { return None };
            let is_same = digest(new.read()?).await? == digest(old).await?;
            is_same.then(|| cache.mirrors.0.insert(url.site(), (), cache.clock.uptime() + EVIDENCE_HOLDS))
        });
        Some(())
    }

    fn has_mirrors(&self, ask: &Ask) -> bool {
        self.mirrors.0.get(ask.url.site(), self.clock.uptime()).is_some()
    }
}

async fn digest(mut body: Reader) -> Option<Vec<u8>> {
    let mut context = Context::new(&SHA256);
    while let Some(chunk) = poll_fn(|cx| body.poll_chunk(cx)).await {
        context.update(&chunk.ok()?);
        tokio::task::coop::consume_budget().await;
    }
    Some(context.finish().as_ref().to_vec())
}
