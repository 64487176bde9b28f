//! Counters and histograms. Each thread writes its own, so counting takes no lock and shares no
//! cache line; a reader adds them up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use thread_local::ThreadLocal;

use crate::semantics::NotStored;
use crate::support::failure::Cause;
use crate::support::labels::labels;

labels! {
    /// How a request was answered.
    pub(crate) enum Outcome {
        /// From the store, fresh.
        Hit = "hit",
        /// From the store, past its lifetime.
        Stale = "stale",
        /// From the store, once the origin had confirmed it.
        Revalidated = "revalidated",
        /// From another request's fetch.
        Collapsed = "collapsed",
        /// From the origin, and stored.
        Miss = "miss",
        /// From the origin, and not stored.
        Pass = "pass",
        Tunnel = "tunnel",
        /// By the proxy itself, to a request addressed to it.
        Local = "local",
        Error = "error",
    }
}

impl Outcome {
    /// Those for which no body was fetched.
    pub const SPARED: [Self; 4] = [Self::Hit, Self::Stale, Self::Revalidated, Self::Collapsed];
}

labels! {
    /// Where the time that is spent on origins goes. The first three are those of a new connection.
    pub(crate) enum Phase {
        LookUp = "lookup",
        Connect = "connect",
        Tls = "tls",
        /// From sending a request to the head of its answer.
        FirstByte = "first-byte",
        /// Waiting for the body, but not for a slow client.
        Transfer = "transfer",
    }
}

labels! {
    /// The counters without labels, by metric name. Those named `_seconds` count microseconds.
    pub(crate) enum Count {
        CostPaid = "cost_paid_seconds",
        CostSaved = "cost_saved_seconds",
        OriginRequests = "origin_requests",
        OriginBytes = "origin_bytes",
        OriginRetries = "origin_retries",
        Resumptions = "origin_resumptions",
        ReadyOpened = "ready_connections_opened",
        ReadyUsed = "ready_connections_used",
        ReadyReplaced = "ready_connections_replaced",
        ParallelRanges = "origin_parallel_ranges",
        PartReads = "part_reads",
        PartWrites = "part_writes",
        Evictions = "evictions",
        EvictedBytes = "evicted_bytes",
        Expirations = "expirations",
        Invalidations = "invalidations",
        Purges = "purges",
        CodedCopies = "coded_copies",
        CodedCopiesFailed = "coded_copies_failed",
        DiskReads = "disk_reads",
        DiskWrites = "disk_writes",
        DiskWritesSkipped = "disk_skipped_writes",
        DiskEvictions = "disk_evictions",
        DiskDamaged = "disk_damaged_files",
        DiskErrors = "disk_errors",
        Prefetches = "prefetches",
        PrefetchesUsed = "prefetches_used",
        ChecksAhead = "checks_ahead",
        ChecksSpared = "checks_spared",
        Refreshes = "refreshes",
        Failovers = "origin_failovers",
        PeerFetches = "peer_fetches",
        PeerRequests = "peer_requests",
        PeerFailures = "peer_failures",
        Adoptions = "peer_adoptions",
        LogPurges = "cluster_purges",
        Reloads = "reloads",
        ReloadsFailed = "reloads_failed",
        WindowBatches = "window_batches",
        WindowFollowers = "window_followers",
        Connections = "connections",
        ConnectionErrors = "connection_errors",
        LogLinesDropped = "access_log_dropped_lines",
        MessagesDropped = "log_dropped_lines",
    }
}

labels! {
    /// The histograms without labels, by metric name.
    pub(crate) enum Distribution {
        WindowWait = "window_wait_seconds",
        BatchSize = "window_batch_requests",
        OriginTime = "origin_duration_seconds",
    }
}

impl Count {
    pub fn help(self) -> &'static str {
        match self {
            Self::CostPaid => "Time that origins took.",
            Self::CostSaved => "Time that origins would have taken for the requests that they were spared.",
            Self::OriginRequests => "Requests sent to origins.",
            Self::OriginBytes => "Body bytes received from origins.",
            Self::OriginRetries => "Requests sent again because a pooled connection had closed.",
            Self::Resumptions => "Downloads that were carried on from where they broke off or stalled.",
            Self::ReadyOpened => "Connections opened ahead of a tunnel.",
            Self::ReadyUsed => "Tunnels that were given a ready connection.",
            Self::ReadyReplaced => "Tunnels that were given a ready connection, and needed a new one after all.",
            Self::ParallelRanges => "Ranges of a download that were asked for on an extra connection.",
            Self::PartReads => "Times that a stored part of a body was read for a request.",
            Self::PartWrites => "Parts of bodies stored, or added to.",
            Self::Evictions => "Objects that the policy evicted from memory.",
            Self::EvictedBytes => "Bytes that the policy evicted from memory.",
            Self::Expirations => "Objects removed for room because they could never be served again.",
            Self::Invalidations => "Objects removed by unsafe methods.",
            Self::Purges => "Purges carried out.",
            Self::CodedCopies => "Copies of stored bodies made in another coding.",
            Self::CodedCopiesFailed => "Copies not kept: the body would not decode or shrink, or there was no room.",
            Self::DiskReads => "Objects found on disk for a request.",
            Self::DiskWrites => "Objects written to disk.",
            Self::DiskWritesSkipped => "Objects kept in memory only, because the disk was behind or failing.",
            Self::DiskEvictions => "Objects removed from disk for room.",
            Self::DiskDamaged => "Files dropped because they were damaged.",
            Self::DiskErrors => "Disk operations that failed.",
            Self::Prefetches => "Next pages fetched ahead of their readers.",
            Self::ChecksAhead => "Copies checked because a visit was likely to ask for them.",
            Self::ChecksSpared => "Requests answered by a check that was sent ahead, or for another client.",
            Self::PrefetchesUsed => "Prefetched pages that a reader then got from the store.",
            Self::Refreshes => "Objects fetched again shortly before they expired.",
            Self::Failovers => "Requests sent on to a route's next origin.",
            Self::PeerFetches => "Answers got from a peer in place of the origin.",
            Self::PeerRequests => "Requests handled for peers.",
            Self::PeerFailures => "Times that a peer failed, and was avoided.",
            Self::Adoptions => "Last copies taken over from peers that were evicting them.",
            Self::LogPurges => "Purges and invalidations received from other nodes.",
            Self::Reloads => "Reloads that took effect.",
            Self::ReloadsFailed => "Reloads that were refused.",
            Self::WindowBatches => "Batches that got a fetch slot after waiting for one.",
            Self::WindowFollowers => "Requests that joined another request's fetch.",
            Self::Connections => "Client connections accepted.",
            Self::ConnectionErrors => "Client connections ended by a failed handshake or a malformed request.",
            Self::LogLinesDropped => "Access log lines lost because the log could not take them.",
            Self::MessagesDropped => "Messages lost because standard error could not take them.",
        }
    }
}

const BUCKETS: usize = 14;
const MICROS: [u64; BUCKETS] = [
    100, 500, 1_000, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000, 10_000_000,
    60_000_000,
];
const SIZES: [u64; BUCKETS] = [1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256, 512, 1024];

impl Distribution {
    pub fn help(self) -> &'static str {
        match self {
            Self::WindowWait => "How long each fetch waited for a slot.",
            Self::BatchSize => "Requests in each batch that waited for a slot.",
            Self::OriginTime => "What the origin took for each fetch.",
        }
    }

    fn bounds(self) -> &'static [u64; BUCKETS] {
        if self == Self::BatchSize { &SIZES } else { &MICROS }
    }
}

/// Written by one thread only, so a load and a store make an addition.
#[derive(Default)]
struct Cell(AtomicU64);

impl Cell {
    fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
struct Buckets {
    counts: [Cell; BUCKETS + 1],
    sum: Cell,
}

impl Buckets {
    fn observe(&self, bounds: &[u64; BUCKETS], value: u64) {
        self.counts[bounds.iter().take_while(|&&bound| bound < value).count()].add(1);
        self.sum.add(value);
    }
}

/// Arrays of more than 32 have no default.
struct Counts<const N: usize>([Cell; N]);

impl<const N: usize> Default for Counts<N> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Cell::default()))
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Shard {
    durations: [Buckets; Outcome::ALL.len()],
    bytes: [Cell; Outcome::ALL.len()],
    not_stored: Counts<{ NotStored::ALL.len() }>,
    failures: [Cell; Cause::ALL.len()],
    phases: [Buckets; Phase::ALL.len()],
    counts: Counts<{ Count::ALL.len() }>,
    distributions: [Buckets; Distribution::ALL.len()],
}

#[derive(Default)]
pub(crate) struct Metrics(ThreadLocal<Shard>);

impl Metrics {
    pub fn request(&self, outcome: Outcome, bytes: u64, took: Duration) {
        let shard = self.0.get_or_default();
        shard.durations[outcome as usize].observe(&MICROS, took.as_micros() as u64);
        shard.bytes[outcome as usize].add(bytes);
    }

    pub fn not_stored(&self, not_stored: NotStored) {
        self.0.get_or_default().not_stored.0[not_stored as usize].add(1);
    }

    pub fn failure(&self, cause: Cause) {
        self.0.get_or_default().failures[cause as usize].add(1);
    }

    pub fn phase(&self, phase: Phase, took: Duration) {
        self.0.get_or_default().phases[phase as usize].observe(&MICROS, took.as_micros() as u64);
    }

    pub fn add(&self, count: Count, amount: u64) {
        self.0.get_or_default().counts.0[count as usize].add(amount);
    }

    pub fn add_time(&self, count: Count, time: Duration) {
        self.add(count, time.as_micros() as u64);
    }

    pub fn observe(&self, distribution: Distribution, value: u64) {
        self.0.get_or_default().distributions[distribution as usize].observe(distribution.bounds(), value);
    }

    pub fn observe_time(&self, distribution: Distribution, time: Duration) {
        self.observe(distribution, time.as_micros() as u64);
    }

    pub fn totals(&self) -> Totals<'_> {
        Totals(self)
    }
}

/// The sums over all threads, with times in seconds.
#[derive(Clone, Copy)]
pub(crate) struct Totals<'a>(&'a Metrics);

#[derive(Clone, Debug)]
pub(crate) struct Histogram {
    /// Each bucket's upper bound and its own count. The last bound is infinite.
    pub buckets: Vec<(f64, u64)>,
    pub sum: f64,
}

impl Histogram {
    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|(_, count)| count).sum()
    }
}

impl Totals<'_> {
    pub fn requests(self, outcome: Outcome) -> u64 {
        self.durations(outcome).count()
    }

    pub fn durations(self, outcome: Outcome) -> Histogram {
        self.histogram(&MICROS, |shard| &shard.durations[outcome as usize])
    }

    pub fn bytes(self, outcome: Outcome) -> u64 {
        self.sum(|shard| &shard.bytes[outcome as usize])
    }

    pub fn not_stored(self, not_stored: NotStored) -> u64 {
        self.sum(|shard| &shard.not_stored.0[not_stored as usize])
    }

    pub fn failures(self, cause: Cause) -> u64 {
        self.sum(|shard| &shard.failures[cause as usize])
    }

    pub fn phase(self, phase: Phase) -> Histogram {
        self.histogram(&MICROS, |shard| &shard.phases[phase as usize])
    }

    pub fn count(self, count: Count) -> u64 {
        self.sum(|shard| &shard.counts.0[count as usize])
    }

    pub fn seconds(self, count: Count) -> f64 {
        self.count(count) as f64 / 1e6
    }

    pub fn distribution(self, distribution: Distribution) -> Histogram {
        self.histogram(distribution.bounds(), |shard| &shard.distributions[distribution as usize])
    }

    fn histogram(self, bounds: &[u64; BUCKETS], pick: impl Fn(&Shard) -> &Buckets) -> Histogram {
        let unit = if *bounds == MICROS { 1e6 } else { 1.0 };
        let bounds = bounds.iter().map(|&bound| bound as f64 / unit).chain([f64::INFINITY]);
        Histogram {
            buckets: bounds.enumerate().map(|(at, bound)| (bound, self.sum(|shard| &pick(shard).counts[at]))).collect(),
            sum: self.sum(|shard| &pick(shard).sum) as f64 / unit,
        }
    }

    fn sum(self, pick: impl Fn(&Shard) -> &Cell) -> u64 {
        self.0.0.iter().fold(0, |sum, shard| sum.wrapping_add(pick(shard).get()))
    }
}
