//! `/metrics`, in the OpenMetrics text format. No client can make the number of series grow past a bound.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use self::Reading::{Counter, Gauge};
use super::Admin;
use super::history::saved_bytes;
use super::stats::ORIGINS_SHOWN;
use crate::acme::Acme;
use crate::cluster::Cluster;
use crate::policy::placement::MOST_LEVELS;
use crate::semantics::NotStored;
use crate::store::Store;
use crate::support::failure::Cause;
use crate::telemetry::{Count, Distribution, Histogram, Metrics, Outcome, Phase, STATUSES, Tally};
use crate::upstream::OriginReport;

pub(super) const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const LEVELS: [&str; MOST_LEVELS] = ["1", "2", "3", "4", "5", "6", "7", "8"];

pub(super) fn render(admin: &Arc<Admin>) -> String {
    let mut registry = Registry::with_prefix("tenure");
    registry.register_collector(Box::new(Scrape(admin.clone())));
    let mut page = String::new();
    // Writing to a string cannot fail.
    let _ = text::encode(&mut page, &registry);
    page
}

enum Reading {
    Counter(u64),
    Seconds(f64),
    Gauge(u64),
    Histogram(Histogram),
}

impl Reading {
    fn kind(&self) -> MetricType {
        match self {
            Self::Counter(_) | Self::Seconds(_) => MetricType::Counter,
            Self::Gauge(_) => MetricType::Gauge,
            Self::Histogram(_) => MetricType::Histogram,
        }
    }

    fn encode(&self, mut out: MetricEncoder<'_>) -> fmt::Result {
        match self {
            Self::Counter(count) => out.encode_counter::<NoLabelSet, _, u64>(count, None),
            Self::Seconds(seconds) => out.encode_counter::<NoLabelSet, _, u64>(seconds, None),
            Self::Gauge(level) => out.encode_gauge(&(*level as i64)),
            Self::Histogram(histogram) => {
                out.encode_histogram::<NoLabelSet>(histogram.sum, histogram.count(), &histogram.buckets, None)
            }
        }
    }
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn single(&mut self, name: &str, help: &str, reading: Reading) -> fmt::Result {
        reading.encode(self.0.encode_descriptor(name, help, None, reading.kind())?)
    }

    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        readings: impl Iterator<Item = (&'a str, Reading)>,
    ) -> fmt::Result {
        self.labelled(name, help, readings.map(|(value, reading)| ([(label, value)], reading)))
    }

    fn labelled<'a, 'b, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        readings: impl Iterator<Item = ([(&'a str, &'b str); N], Reading)>,
    ) -> fmt::Result {
        // The encoder escapes nothing.
        let is_plain = |(_, value): &(&str, &str)| !value.contains(['"', '\\', '\n']);
        let mut readings = readings.filter(|(labels, _)| labels.iter().all(is_plain)).peekable();
        let Some((_, first)) = readings.peek() else { return Ok(()) };
        let mut out = self.0.encode_descriptor(name, help, None, first.kind())?;
        readings.try_for_each(|(labels, reading)| reading.encode(out.encode_family(&labels)?))
    }
}

struct Scrape(Arc<Admin>);

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (admin, mut page) = (&*self.0, Page(encoder));
        write_totals(&mut page, &admin.metrics)?;
        let sites = admin.traffic.totals(admin.clock.uptime()).sites();
        write_sites(&mut page, &sites)?;
        write_store(&mut page, &admin.store)?;
        if let Some(cluster) = &admin.cluster {
            write_cluster(&mut page, cluster, admin.clock.uptime())?;
        }
        let upstream = admin.control.upstream();
        write_health(&mut page, upstream.health())?;
        write_origins_up(&mut page, admin)?;
        write_certificates(&mut page, admin)?;
        if !admin.control.settings().acme.is_empty() {
            write_acme(&mut page, &admin.control.acme())?;
        }
        write_origins(&mut page, &upstream.origin_reports(ORIGINS_SHOWN))?;
        write_load(&mut page, admin)
    }
}

fn write_totals(page: &mut Page<'_>, metrics: &Metrics) -> fmt::Result {
    let totals = metrics.totals();
    let outcomes = |reading: fn(_, Outcome) -> Reading| {
        Outcome::ALL.iter().map(move |&outcome| (outcome.label(), reading(totals, outcome)))
    };
    page.family(
        "requests",
        "Requests answered.",
        "outcome",
        outcomes(|totals, outcome| Counter(totals.requests(outcome))),
    )?;
    page.family(
        "response_bytes",
        "Body bytes sent to clients.",
        "outcome",
        outcomes(|totals, outcome| Counter(totals.bytes(outcome))),
    )?;
    page.single(
        "saved_bytes",
        "Body bytes sent to clients that no origin had to send.",
        Counter(saved_bytes(metrics)),
    )?;
    let durations = outcomes(|totals, outcome| Reading::Histogram(totals.durations(outcome)));
    page.family("request_duration_seconds", "From a request's head to its answer's last byte.", "outcome", durations)?;

    let not_stored =
        NotStored::ALL.iter().map(|&not_stored| (not_stored.label(), Counter(totals.not_stored(not_stored))));
    page.family("not_stored", "Answers that were not stored.", "reason", not_stored)?;
    let failures = |origins: bool| {
        let causes = Cause::ALL.iter().filter(move |cause| cause.is_origins() == origins);
        causes.map(move |&cause| (cause.label(), Counter(totals.failures(cause))))
    };
    page.family("origin_errors", "Fetches that failed.", "cause", failures(true))?;
    page.family("refused", "Requests and connections that the proxy itself turned away.", "cause", failures(false))?;

    let phases = Phase::ALL.iter().map(|&phase| (phase.label(), Reading::Histogram(totals.phase(phase))));
    page.family("origin_phase_seconds", "Where the time that is spent on origins goes.", "phase", phases)?;

    for &count in Count::ALL {
        let in_seconds = count.label().ends_with("_seconds");
        let reading = if in_seconds { Reading::Seconds(totals.seconds(count)) } else { Counter(totals.count(count)) };
        page.single(count.label(), count.help(), reading)?;
    }
    for &distribution in Distribution::ALL {
        page.single(distribution.label(), distribution.help(), Reading::Histogram(totals.distribution(distribution)))?;
    }
    Ok(())
}

fn write_sites(page: &mut Page<'_>, sites: &[(String, Tally)]) -> fmt::Result {
    let answers = sites.iter().flat_map(|(site, tally)| {
        // A rate misses a series' first rise, so the one that alerts watch is there from the start.
        let counts = STATUSES.into_iter().zip(tally.answers).filter(|&(status, count)| count > 0 || status == "5xx");
        counts.map(move |(status, count)| ([("site", &**site), ("status", status)], Counter(count)))
    });
    page.labelled("site_responses", "Answers, by site and by the class of their status.", answers)
}

/// Only those in the settings, since a forward proxy's clients name hosts that never were up.
fn write_origins_up(page: &mut Page<'_>, admin: &Admin) -> fmt::Result {
    let (settings, down) = (admin.control.settings(), admin.control.upstream().down());
    let origins = settings.routes.iter().flat_map(|route| &route.origins).chain(settings.origin.iter().map(|it| &it.0));
    let origins: BTreeSet<_> = origins.map(|origin| origin.site()).collect();
    let readings = origins.into_iter().map(|origin| (origin, Gauge((!down.contains(origin)).into())));
    page.family("origin_up", "0 while it fails its health check, or its requests.", "origin", readings)
}

fn write_certificates(page: &mut Page<'_>, admin: &Admin) -> fmt::Result {
    let sources = [("file", admin.control.certificate_ends()), ("acme", admin.control.acme().report().ends)];
    let ends = sources.iter().flat_map(|(source, ends)| {
        ends.iter().map(move |(name, end)| {
            let seconds = end.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
            ([("name", &**name), ("source", *source)], Gauge(seconds))
        })
    });
    page.labelled("certificate_expiry_timestamp_seconds", "When each certificate in use ends.", ends)
}

fn write_store(page: &mut Page<'_>, store: &Store) -> fmt::Result {
    let usage = store.usage();
    let tiers = |level: fn(&_) -> u64| usage.iter().map(move |(tier, usage)| (tier.label(), Gauge(level(usage))));
    page.family("store_bytes", "Bytes of the budget in use.", "tier", tiers(|usage| usage.bytes))?;
    page.family("store_capacity_bytes", "The budget.", "tier", tiers(|usage| usage.capacity_bytes))?;
    page.single(
        "store_withheld_bytes",
        "Memory budget left unused to bound the process.",
        Gauge(store.withheld_bytes()),
    )?;
    page.family("store_objects", "Objects stored.", "tier", tiers(|usage| usage.objects))
}

fn write_cluster(page: &mut Page<'_>, cluster: &Cluster, now: Duration) -> fmt::Result {
    let hits = LEVELS.into_iter().zip(cluster.hits_by_level().map(Counter));
    page.family("peer_hits", "Requests that a peer answered from its store.", "level", hits)?;
    let peers = cluster.peers();
    let avoided = peers.iter().filter(|peer| peer.is_avoided()).count() as u64;
    let members = [("up", Gauge(peers.len() as u64 + 1 - avoided)), ("avoided", Gauge(avoided))];
    page.family("cluster_members", "Nodes known, this one included.", "state", members.into_iter())?;
    page.single("cluster_nats_up", "1 while the purge log is being followed.", Gauge(cluster.is_in_touch().into()))?;
    page.single("cluster_current", "1 while the store may be used.", Gauge(cluster.is_current(now).into()))
}

fn write_health(page: &mut Page<'_>, (passing, failing): (u64, u64)) -> fmt::Result {
    let states = [("passing", Gauge(passing)), ("failing", Gauge(failing))];
    let states = states.into_iter().filter(|_| passing + failing > 0);
    page.family("health_checks", "Origins that have a health check, once for each route.", "state", states)
}

fn write_acme(page: &mut Page<'_>, acme: &Acme) -> fmt::Result {
    let report = acme.report();
    let expiry = report.expiry.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    page.single("acme_issued", "Certificates obtained.", Counter(report.issued))?;
    page.single("acme_failures", "Attempts to obtain or keep a certificate that failed.", Counter(report.failures))?;
    page.single("acme_failing", "Names whose last attempt failed.", Gauge(report.failing))?;
    page.single(
        "acme_expiry_timestamp_seconds",
        "When the first certificate ends; 0 if a name has none.",
        Gauge(expiry.as_secs()),
    )
}

fn write_origins(page: &mut Page<'_>, reports: &[OriginReport]) -> fmt::Result {
    let mut family = |name, help, reading: fn(&OriginReport) -> Reading| {
        page.family(name, help, "origin", reports.iter().map(|report| (&*report.origin, reading(report))))
    };
    family("origin_limit", "Fetches that may be under way at once; 0 if there is no limit.", |report| {
        Gauge(report.queue.limit.unwrap_or(0) as u64)
    })?;
    family("origin_fetching", "Fetch slots in use.", |report| Gauge(report.queue.load.fetching))?;
    family("origin_waiting", "Batches waiting for a fetch slot.", |report| Gauge(report.queue.load.waiting))?;
    family("origin_refused", "Batches that got no slot.", |report| Counter(report.queue.refused))?;
    family("origin_refreshes", "Objects fetched again before they expired.", |report| Counter(report.refreshes))
}

fn write_load(page: &mut Page<'_>, admin: &Admin) -> fmt::Result {
    let load = admin.control.upstream().load();
    page.single("window_waiting", "Batches waiting for a fetch slot.", Gauge(load.waiting))?;
    page.single("window_fetching", "Fetch slots in use.", Gauge(load.fetching))?;
    let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
    page.single("trace_watchers", "Traces being read.", Gauge(admin.tracer.watchers() as u64))?;
    page.single("tasks", "Asynchronous tasks alive.", Gauge(tasks as u64))?;
    page.single("open_connections", "Client connections open.", Gauge(admin.open_connections.load(Relaxed)))
}
