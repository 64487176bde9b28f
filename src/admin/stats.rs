//! `/stats`: the main figures as JSON, for people and for the dashboard.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Map, Value, json};

use super::Admin;
use crate::failure::Cause;
use crate::semantics::Refusal;
use crate::telemetry::{Count, Outcome, Spread};

/// The outcomes for which no body was fetched.
const SPARED: [Outcome; 4] = [Outcome::Hit, Outcome::Stale, Outcome::Revalidated, Outcome::Collapsed];

pub(super) fn gather(admin: &Admin) -> Value {
    let totals = admin.metrics.totals();
    let spared_share = |of: &dyn Fn(Outcome) -> u64| {
        share(SPARED.map(of).iter().sum::<u64>() as f64, (of(Outcome::Miss) + of(Outcome::Pass)) as f64)
    };
    let (saved, paid) = (totals.seconds(Count::CostSaved), totals.seconds(Count::CostPaid));
    let (load, waits) = (admin.upstream.load(), totals.spread(Spread::WindowWait));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "policy": admin.policy,
        "uptime_seconds": admin.clock.uptime().as_secs(),
        "connections": admin.open_connections.load(Relaxed),
        "requests": by_label(Outcome::ALL, Outcome::label, |outcome| totals.requests(outcome)),
        "bytes": by_label(Outcome::ALL, Outcome::label, |outcome| totals.bytes(outcome)),
        "hit_ratio": spared_share(&|outcome| totals.requests(outcome)),
        "byte_hit_ratio": spared_share(&|outcome| totals.bytes(outcome)),
        "cost_saved_ratio": share(saved, paid),
        "cost_saved_seconds": saved,
        "cost_paid_seconds": paid,
        "store": admin.store.usage().into_iter().map(|(tier, usage)| (tier.label().into(), json!(usage))).collect::<Map<_, _>>(),
        "disk_scanning": admin.store.is_scanning(),
        "evictions": totals.count(Count::Evictions),
        "window": {
            "waiting": load.waiting,
            "fetching": load.fetching,
            "batches": totals.count(Count::WindowBatches),
            "mean_wait_seconds": waits.sum / waits.count().max(1) as f64,
        },
        "not_stored": by_label(Refusal::ALL, Refusal::label, |refusal| totals.refusals(refusal)),
        "failures": by_label(Cause::ALL, Cause::label, |cause| totals.failures(cause)),
    })
}

fn by_label<T: Copy>(all: &[T], label: fn(T) -> &'static str, count: impl Fn(T) -> u64) -> Map<String, Value> {
    all.iter().map(|&each| (label(each).into(), count(each).into())).collect()
}

fn share(part: f64, rest: f64) -> f64 {
    if part > 0.0 { part / (part + rest) } else { 0.0 }
}
