//! `tenure serve`: the process around a server, with its log, runtime and signals.

use std::io;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::settings::SettingsArgs;
use crate::config::{Settings, Sources};
use crate::policy::Catalog;
use crate::server::{Inherited, Server};
use crate::support::error::{Context, Error};
use crate::telemetry::DiagnosticLog;

pub(super) fn run(arguments: &SettingsArgs, policies: Catalog) -> Result<(), Error> {
    let sources = arguments.sources()?;
    let settings = sources.settings()?;
    let inherited = Inherited { is_listen_default: !sources.has("listen"), ..super::service_manager::inherited()? };
    let log = DiagnosticLog::start(settings.log_level)?;
    log_warnings(&sources);
    allow_all_descriptors();
    // On one core, work stealing only adds atomics.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    builder.on_thread_park(crate::support::yielding::note_idle);
    let runtime = builder.enable_all().build().context("cannot start the runtime")?;
    let result = runtime.block_on(serve(settings, arguments.clone(), policies, inherited, &log));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

async fn serve(
    settings: Settings,
    arguments: SettingsArgs,
    policies: Catalog,
    inherited: Inherited,
    log: &DiagnosticLog,
) -> Result<(), Error> {
    let mut stop = StopSignals::listen().context("cannot handle signals")?;
    let mut hangups = signal(SignalKind::hangup()).context("cannot handle signals")?;
    let mut rotations = signal(SignalKind::user_defined1()).context("cannot handle signals")?;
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
        .inheriting(inherited)
        .reloading_from(move || arguments.sources().inspect(log_warnings)?.settings())
        .start()
        .await?;
    log.count_in(server.metrics());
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
            _ = rotations.recv() => server.reopen_log(),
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

/// The usual soft limit of 1,024 is far too low for a proxy.
pub(super) fn allow_all_descriptors() {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
