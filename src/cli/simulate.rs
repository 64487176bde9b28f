//! `tenure simulate`

use std::io::{self, Write};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::simulate_cluster::ClusterArgs;
use crate::config::{Scalar, Share, Size};
use crate::policy::{Catalog, CostModel};
use crate::sim::{self, Capacity, Experiment, Format, Reading, Timing, Trace};
use crate::support::error::{Context, Error};
use crate::window::Limit;

const POLICIES: [&str; 5] = ["lru", "landlord", "landlord-adaptive", "gdsf", "s3-fifo"];

#[derive(clap::Args)]
pub(super) struct SimulateArgs {
    /// Access logs or traces, in any order, plain or compressed; - for standard input; or generate:zipf and the like
    #[arg(required = true)]
    trace: Vec<String>,
    /// The log's format string, as in nginx's log_format or Apache's LogFormat [default: detected]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Read a column or member as a known one, as in link=url,took=duration_us; or with NAME= leave it out
    #[arg(long, value_name = "NAME=KNOWN", value_delimiter = ',', value_parser = field)]
    field: Vec<(String, String)>,
    /// Read 01/02/2026 as the first of February
    #[arg(long)]
    day_first: bool,
    /// Leave out the requests that were answered 206
    #[arg(long)]
    skip_ranges: bool,
    /// The lifetime of objects for which the log gives none [default: they never expire]
    #[arg(long, value_name = "TIME", value_parser = Duration::parse)]
    ttl: Option<Duration>,
    /// The policies and other algorithms to compare [default: the five main policies, or four ways to cooperate]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    policy: Vec<String>,
    /// The cache sizes, in bytes or as a share of all distinct bytes
    #[arg(long, value_delimiter = ',', value_parser = capacity, default_value = "0.1%,1%,10%")]
    size: Vec<Capacity>,
    /// What policies are told that a miss costs
    #[arg(long, value_enum, default_value = "latency", ignore_case = true)]
    cost: CostModel,
    /// How far requests may be reordered
    #[arg(long, value_name = "R", value_delimiter = ',', value_parser = NonZeroU32::parse, default_value = "1")]
    window: Vec<NonZeroU32>,
    /// How far the lookahead algorithms see [default: the window]
    #[arg(long, value_name = "L", value_parser = NonZeroU32::parse)]
    lookahead: Option<NonZeroU32>,
    /// Replay in time, with this many fetches at once or auto, and report the waits
    #[arg(long, value_name = "N", value_parser = Limit::parse)]
    origin_connections: Option<Limit>,
    /// In timed mode, have requests arrive this many times faster than they did
    #[arg(long, value_name = "FACTOR", value_parser = factor, default_value = "1", requires = "origin_connections")]
    speedup: f64,
    /// The share of lost credit that a hit restores under landlord
    #[arg(long, value_name = "SHARE", value_parser = Share::parse, default_value = "1")]
    hit_credit: Share,
    /// The query parameter that numbers pages of results, for search-pages
    #[arg(long, value_name = "NAME")]
    page_parameter: Option<String>,
    /// For the policies that choose at random
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The form of the results
    #[arg(long, value_enum, default_value = "table", ignore_case = true)]
    format: Format,
    /// Also draw saved cost against cache size
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    nodes: ClusterArgs,
}

fn capacity(text: &str) -> Result<Capacity, String> {
    match text.trim() {
        share if share.ends_with('%') => Some(Share::parse(share)?.0).filter(|&share| share > 0.0).map(Capacity::Share),
        size => Some(Size::parse(size)?.0).filter(|&size| size > 0).map(Capacity::Bytes),
    }
    .ok_or("expected more than zero".into())
}

fn field(text: &str) -> Result<(String, String), &'static str> {
    match text.rsplit_once('=').map(|(name, known)| (name, known.trim())) {
        Some((name, known)) if known.is_empty() || sim::is_known_field(known) => Ok((name.into(), known.into())),
        _ => Err("expected NAME=KNOWN, where KNOWN is such as url, host, method, status, size, time, cost_ms or ttl"),
    }
}

fn factor(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|factor| (1e-3..=1e9).contains(factor)).ok_or("expected a number from 0.001 to 1e9")
}

pub(super) fn run(arguments: SimulateArgs, policies: &Catalog) -> Result<(), Error> {
    let names: Vec<_> = arguments.policy.iter().map(|name| name.trim().to_ascii_lowercase()).collect();
    let reading = Reading {
        log_format: arguments.log_format,
        renamed: arguments.field,
        day_first: arguments.day_first,
        skips_ranges: arguments.skip_ranges,
        ttl: arguments.ttl,
        keeps_names: arguments.origin_connections.is_some() || arguments.page_parameter.is_some(),
    };
    if arguments.nodes.cluster {
        let trace =
            (arguments.trace != ["shell-game"]).then(|| Trace::gather(&arguments.trace, &reading)).transpose()?;
        let rows = arguments.nodes.run(trace, &names, &arguments.size, arguments.seed, policies)?;
        return super::print(&sim::render_cluster(&rows, arguments.format));
    }
    let experiment = Experiment {
        algorithms: if names.is_empty() { POLICIES.map(String::from).into() } else { names },
        capacities: arguments.size,
        windows: arguments.window,
        lookahead: arguments.lookahead.map(|lookahead| lookahead.get() as usize),
        model: arguments.cost,
        hit_credit: arguments.hit_credit.0,
        seed: arguments.seed,
        timing: arguments.origin_connections.map(|limit| Timing { limit, speedup: arguments.speedup }),
    };
    experiment.check(policies)?;

    // It draws only on a terminal, and is cleared when dropped.
    let progress = ProgressBar::new(experiment.runs() as u64).with_finish(indicatif::ProgressFinish::AndClear);
    progress.set_style(
        ProgressStyle::with_template("{spinner} {msg} {wide_bar} {pos}/{len} {elapsed}").context("progress bar")?,
    );
    progress.enable_steady_tick(Duration::from_millis(200));
    progress.set_message("reading");
    let mut trace = Trace::gather(&arguments.trace, &reading)?;
    if let Some(parameter) = &arguments.page_parameter {
        trace.paginate(parameter);
    }
    for note in trace.notes.iter().chain(&trace.about_lifetimes).chain(&experiment.notes(&trace)) {
        let _ = progress.suspend(|| writeln!(io::stderr(), "{note}"));
    }
    progress.set_message("simulating");
    let rows = experiment.run(&trace, policies, || progress.inc(1))?;
    progress.finish_and_clear();

    super::print(&sim::render(&rows, arguments.format))?;
    match arguments.plot {
        Some(path) => std::fs::write(&path, sim::plot(&rows)?).context(format_args!("cannot write {}", path.display())),
        None => Ok(()),
    }
}
