//! `/stats`: the main figures as JSON, for people and for the dashboard.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Map, Value, json};

use super::{Admin, history, objects};
use crate::cluster::{Cluster, Member};
use crate::semantics::NotStored;
use crate::store::Listing;
use crate::support::failure::Cause;
use crate::telemetry::{Count, Distribution, Outcome, Phase, STATUSES, Tally};

pub(super) const ORIGINS_SHOWN: usize = 20;
const SITES_SHOWN: usize = 20;
const CLIENTS_SHOWN: usize = 10;

pub(super) fn gather(admin: &Admin) -> Value {
    let (totals, sample, upstream) = (admin.metrics.totals(), admin.sample(), admin.control.upstream());
    let ([saved, paid], load, waits) = (sample.cost, upstream.load(), totals.distribution(Distribution::WindowWait));
    let estimates = admin.store.estimates().map(|(tier, more)| {
        let with = |more: f64| share([saved + more, paid - more]).min(1.0);
        json!({
            "tier": tier.label(),
            "lru": with(more.lru),
            "half_size": with(more.half),
            "double_size": with(more.double),
        })
    });
    let tiers: Map<_, _> =
        admin.store.usage().into_iter().map(|(tier, usage)| (tier.label().into(), json!(usage))).collect();
    let shown =
        |listing: Listing| objects::summary(admin, &Listing { key: admin.tracer.masked(&listing.key), ..listing });
    let most_valuable: Vec<_> = admin.store.most_valuable().into_iter().map(shown).collect();
    let [memory_bans, disk_bans] = admin.store.bans();
    let (sites, clients) = {
        let traffic = admin.traffic.totals(admin.clock.uptime());
        (traffic.recent_sites(SITES_SHOWN), traffic.recent_clients(CLIENTS_SHOWN))
    };
    let network =
        |client: IpAddr| format!("{client}{}", if client.is_ipv6() && !client.is_loopback() { "/64" } else { "" });
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "policy": admin.control.settings().policy,
        "uptime_seconds": admin.clock.uptime().as_secs(),
        "connections": admin.open_connections.load(Relaxed),
        "requests": by_label(Outcome::ALL, Outcome::label, |outcome| totals.requests(outcome)),
        "bytes": by_label(Outcome::ALL, Outcome::label, |outcome| totals.bytes(outcome)),
        "hit_ratio": share(sample.requests),
        "byte_hit_ratio": share(sample.bytes),
        "cost_saved_ratio": share(sample.cost),
        "estimated_cost_saved_ratio": estimates,
        "saved_bytes": history::saved_bytes(&admin.metrics),
        "cost_saved_seconds": saved,
        "cost_paid_seconds": paid,
        "store": tiers,
        "disk_scanning": admin.store.is_scanning(),
        "disk_stalled": admin.store.is_disk_stalled(),
        "purges_under_way": { "memory": memory_bans, "disk": disk_bans },
        "evictions": totals.count(Count::Evictions),
        "window": {
            "waiting": load.waiting,
            "fetching": load.fetching,
            "batches": totals.count(Count::WindowBatches),
            "mean_wait_seconds": waits.sum / waits.count().max(1) as f64,
        },
        "cluster": admin.cluster.as_ref().map(|cluster| describe_cluster(admin, cluster)),
        "prefetches": { "made": totals.count(Count::Prefetches), "used": totals.count(Count::PrefetchesUsed) },
        "origin_phases": by_label(Phase::ALL, Phase::label, |phase| {
            let times = totals.phase(phase);
            json!({ "count": times.count(), "seconds": times.sum })
        }),
        "ready_connections": {
            "opened": totals.count(Count::ReadyOpened),
            "used": totals.count(Count::ReadyUsed),
            "replaced": totals.count(Count::ReadyReplaced),
        },
        "sites": Value::from_iter(sites.into_iter().map(|(site, tally)| describe_traffic(site, tally))),
        "clients": Value::from_iter(clients.into_iter().map(|(client, tally)| describe_traffic(network(client), tally))),
        "origins_down": Value::from_iter(upstream.down().into_iter().take(ORIGINS_SHOWN)),
        "origins": upstream.origin_reports(ORIGINS_SHOWN),
        "most_valuable": most_valuable,
        "not_stored": by_label(NotStored::ALL, NotStored::label, |not_stored| totals.not_stored(not_stored)),
        "failures": by_label(Cause::ALL, Cause::label, |cause| totals.failures(cause)),
    })
}

fn describe_traffic(name: String, tally: Tally) -> Value {
    json!({
        "name": name,
        "requests": tally.requests(),
        "statuses": Value::from_iter(STATUSES.into_iter().zip(tally.answers)),
        "fetched": tally.fetched,
        "mean_seconds": tally.mean_seconds(),
        "bytes": tally.bytes,
        "saved_bytes": tally.saved_bytes,
        "saved_seconds": tally.saved_micros as f64 / 1e6,
    })
}

fn describe_cluster(admin: &Admin, cluster: &Cluster) -> Value {
    let own_state = if cluster.is_current(admin.clock.uptime()) { "this node" } else { "out of touch" };
    let mut members = Vec::from_iter(cluster.own().map(|own| describe_member(own, 0, own_state)));
    for peer in cluster.peers() {
        members.push(describe_member(&peer.member, peer.level, if peer.is_avoided() { "avoided" } else { "up" }));
    }
    let own_hits = admin.metrics.totals().requests(Outcome::Hit);
    let hits: Vec<_> = [own_hits].into_iter().chain(cluster.hits_by_level()).collect();
    json!({ "nats": cluster.is_in_touch(), "members": members, "hits_by_level": hits })
}

fn describe_member(member: &Member, level: usize, state: &str) -> Value {
    json!({ "url": member.url, "location": member.location.to_string(), "level": level, "state": state })
}

fn by_label<T: Copy, V: Into<Value>>(
    all: &[T],
    label: fn(T) -> &'static str,
    value: impl Fn(T) -> V,
) -> Map<String, Value> {
    all.iter().map(|&each| (label(each).into(), value(each).into())).collect()
}

fn share([part, rest]: [f64; 2]) -> f64 {
    if part > 0.0 { part / (part + rest) } else { 0.0 }
}
