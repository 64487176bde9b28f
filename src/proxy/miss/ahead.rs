//! Checks a stored copy that a client is about to ask for.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::Cache;
use super::attempt::SMALLEST_REFUSED;
use crate::proxy::request::Ask;
use crate::store::{Collapsing, Lookup, Object};
use crate::upstream::Silence;

/// Beside a larger file's transfer a round trip is nothing, and if it has changed it would be fetched on a guess.
const LARGEST_CHECKED: u64 = 16 << 20;

impl Cache {
    /// Does nothing if the copy is current for `ask`, or is being checked for it. `may_send` has the last word. Breaks
    /// if no more should be sent.
    pub async fn check_ahead(self: &Arc<Self>, ask: &Ask, may_send: impl FnOnce() -> bool) -> ControlFlow<()> {
        if self.forwarder.silence(ask) != Silence::None || self.is_paused(ask, ask.url.site(), self.clock.uptime()) {
            return ControlFlow::Break(());
        }
        let query = ask.query();
        let disk_copy = if self.store.has_on_disk(query.key) { self.store.read_from_disk(&query).await } else { None };
        let permit = match self.store.lookup(&query, Collapsing::Wait { like: None }, disk_copy.as_ref()) {
            Lookup::Stale(permit) if permit.stale().is_some_and(|copy| is_cheap_to_check(copy)) => permit,
            _ => return ControlFlow::Continue(()),
        };
        if !may_send() {
            return ControlFlow::Break(());
        }
        let served = self.fetch(ask, permit, false).await;
        let is_in_trouble = served.outage().is_some() || served.report.failed().is_some();
        if is_in_trouble { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

fn is_cheap_to_check(copy: &Object) -> bool {
    let largest = if copy.freshness().has_validator { LARGEST_CHECKED } else { SMALLEST_REFUSED };
    copy.description.may_share_checks() && copy.is_complete() && copy.length().is_some_and(|length| length <= largest)
}
