//! `tenure exec --disk`: a proxy that lasts as long as one command.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Duration;

use super::child;
use super::environment::{Proxy, variables};
use super::files::Folder;
use crate::cli::serve::{allow_all_descriptors, log_warnings};
use crate::config::{Settings, Sources};
use crate::policy::Catalog;
use crate::semantics::target::{Scheme, Url};
use crate::server::{Authority, Server};
use crate::support::error::{Context, Error};
use crate::telemetry::DiagnosticLog;
use crate::upstream::read_certificates;

const PLACE: &str = "tenure exec";
const LOOK_AT_DISK: Duration = Duration::from_millis(5);

/// Returns the status to exit with.
pub(super) fn run(command: Command, mut sources: Sources, policies: Catalog) -> Result<i32, Error> {
    // The CA goes with it, so that a disk folder can be passed round without a key that anyone trusts.
    let scratch = tempfile::Builder::new()
        .prefix("tenure-")
        .permissions(Permissions::from_mode(0o755))
        .tempdir()
        .context("cannot make a temporary folder")?;
    sources.add_default("ca_dir", &scratch.path().join("ca").to_string_lossy(), PLACE);
    for (key, value) in [("preset", "packages"), ("admin", "off"), ("access_log", "off"), ("log_level", "warn")] {
        sources.add_default(key, value, PLACE);
    }
    sources.overrule("listen", "127.0.0.1:0", PLACE);
    // The way out that the command would have taken.
    for name in ["https_proxy", "HTTPS_PROXY", "http_proxy"] {
        if let Some(url) = std::env::var(name).ok().filter(|url| !url.is_empty()) {
            let scheme = if url.contains("://") { "" } else { "http://" };
            sources.add_default("parent", &[scheme, &url].concat(), name);
        }
    }
    let settings = sources.settings()?;
    if settings.is_reverse() {
        return Err(Error::new("these settings make a reverse proxy, and a command needs a forward one"));
    }
    let _log = DiagnosticLog::start(settings.log_level)?;
    log_warnings(&sources);
    let folder = Folder::open(scratch.path().into())?;
    let runtime = tokio::runtime::Runtime::new().context("cannot start the runtime")?;
    let status = runtime.block_on(serve(command, settings, policies, &folder));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    status
}

async fn serve(mut command: Command, settings: Settings, policies: Catalog, folder: &Folder) -> Result<i32, Error> {
    let ca_dir = settings.ca_dir.as_deref().filter(|_| !settings.intercept.is_empty());
    let ca = ca_dir.map(|folder| read_certificates(&Authority::open(folder)?.path)).transpose()?.unwrap_or_default();
    let server = Server::builder(settings).policies(policies).start().await?;
    let site = server.addresses().first().and_then(|address| Url::new(Scheme::Http, &address.to_string(), "/"));
    let site = site.ok_or_else(|| Error::new("the proxy has no listener"))?;
    command.envs(variables(&Proxy { url: site.site().into(), site, ca }, folder)?);
    // Or a short command could end before any of its downloads is written.
    while server.is_scanning_disk() {
        tokio::time::sleep(LOOK_AT_DISK).await;
    }
    // The command keeps the limit that it would have had.
    let status = child::run(command, allow_all_descriptors).await.context("cannot watch the command");
    server.shutdown().await;
    status
}
