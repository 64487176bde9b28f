//! `tenure serve`: the process around a server, with its log, runtime and signals.

use std::io::{self, IsTerminal};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::settings::SettingsArgs;
use crate::config::{Settings, Sources};
use crate::policy::Catalog;
use crate::server::Server;
use crate::support::error::{Context, Error};

pub(super) fn run(arguments: &SettingsArgs, policies: Catalog) -> Result<(), Error> {
    let sources = arguments.sources()?;
    let settings = sources.settings()?;
    start_logging(settings.log_level);
    log_warnings(&sources);
    allow_all_descriptors();
    // On one core, work stealing only adds atomics.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    builder.on_thread_park(crate::support::yielding::note_idle);
    let runtime = builder.enable_all().build().context("cannot start the runtime")?;
    let result = runtime.block_on(serve(settings, arguments.clone(), policies));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(settings: Settings, arguments: SettingsArgs, policies: Catalog) -> Result<(), Error> {
    let mut stop = StopSignals::listen().context("cannot handle signals")?;
    let mut hangups = signal(SignalKind::hangup()).context("cannot handle signals")?;
    // A limit on file size would otherwise kill the process; handled, it is one more disk error.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));
    let role = match &settings.origin {
        Some(origin) => format!("reverse proxy for {}", origin.0.site()),
        None if settings.is_reverse() => "reverse proxy".into(),
        None => "forward proxy".into(),
    };
    let summary = format!("{role}, with {} under {}", settings.memory, settings.policy);
    let limit_resident = settings.limit_resident;
    let server = Server::builder(settings)
        .policies(policies)
        .reloading_from(move || arguments.sources().inspect(log_warnings)?.settings())
        .start()
        .await?;
    if limit_resident {
        server.limit_resident();
    }
    server.addresses().iter().for_each(|address| tracing::info!("listening on http://{address}"));
    server.tls_addresses().iter().for_each(|address| tracing::info!("listening on https://{address}"));
    server.admin_address().iter().for_each(|address| tracing::info!("admin on http://{address}"));
    tracing::info!("ready: {summary}");
    super::service_manager::report_ready();

    loop {
        tokio::select! {
            _ = hangups.recv() => server.reload(),
            () = stop.next() => break,
        }
    }
    tracing::info!("stopping once the answers under way are sent");
    tokio::select! {
        () = server.shutdown() => {}
        () = stop.next() => tracing::warn!("stopping at once"),
    }
    Ok(())
}

pub(super) fn log_warnings(sources: &Sources) {
    sources.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
}

struct StopSignals(Signal, Signal);

impl StopSignals {
    fn listen() -> io::Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}

pub(super) fn start_logging(level: tracing::Level) {
    // Libraries' debug messages can show header fields.
    let targets = Targets::new().with_target("tenure", level).with_default(level.min(tracing::Level::WARN));
    // It complains at every retry, of what we report once.
    let targets = targets.with_target("async_nats", tracing::level_filters::LevelFilter::OFF);
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    // A program that embeds us may have set up its own.
    let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
}

/// The usual soft limit of 1,024 is far too low for a proxy.
pub(super) fn allow_all_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
