//! `tenure env` and `tenure exec`: sending a build's downloads through a proxy by its environment alone.

mod child;
mod environment;
mod files;
mod own_proxy;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use http::header::HOST;
use http::{Request, StatusCode};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use self::environment::{Proxy, variables};
use self::files::Folder;
use super::admin_client;
use super::settings::{ProxysFile, SettingsArgs, reachable};
use crate::config::{Parent, Scalar};
use crate::policy::Catalog;
use crate::support::error::{Context, Error};
use crate::upstream::read_certificates;

const USUAL_PROXY: &str = "127.0.0.1:3128";
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
struct ProxyArgs {
    /// The running proxy, as `http://[user:password@]host:port`; if not given, where --config has it, or 127.0.0.1:3128
    #[arg(long, value_name = "URL", env = "TENURE_PROXY", hide_env_values = true)]
    proxy: Option<String>,
    /// A copy of its ca.pem, to trust in place of the one that it sends
    #[arg(long, value_name = "FILE", env = "TENURE_PROXY_CA")]
    proxy_ca: Option<OsString>,
}

#[derive(clap::Args)]
pub(super) struct EnvArgs {
    #[command(flatten)]
    proxy: ProxyArgs,
    #[command(flatten)]
    file: ProxysFile,
}

#[derive(clap::Args)]
pub(super) struct ExecArgs {
    #[command(flatten)]
    proxy: ProxyArgs,
    /// The command to run, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    settings: SettingsArgs,
}

impl ProxyArgs {
    /// An empty variable counts as unset, as it does for the settings.
    fn given(&self) -> Option<&str> {
        self.proxy.as_deref().map(str::trim).filter(|text| !text.is_empty())
    }

    /// With the CA only if the user has a copy of it.
    fn read(&self, file: &ProxysFile) -> Result<Proxy, Error> {
        let settings = if self.given().is_none() { file.settings()? } else { None };
        let in_file = settings.map(|it| reachable(&it.listen, "listen")).transpose()?.map(|it| it.to_string());
        let text = self.given().or(in_file.as_deref()).unwrap_or(USUAL_PROXY).trim_end_matches('/');
        let url = if text.contains("://") { text.into() } else { format!("http://{text}") };
        let site = Parent::parse(&url).context("invalid --proxy")?.url;
        let copy = self.proxy_ca.as_ref().filter(|path| !path.is_empty()).map(PathBuf::from);
        let ca = copy.as_deref().map(read_certificates).transpose()?.unwrap_or_default();
        Ok(Proxy { url, site, ca })
    }
}

/// Finds out that the proxy serves us, and learns its CA unless that is known.
fn contact(mut proxy: Proxy) -> Result<Proxy, Error> {
    let (site, doing) = (&proxy.site, format!("cannot use the proxy at {}", proxy.site.authority()));
    let request = Request::get("/ca.pem").header(HOST, site.authority());
    match admin_client::send((site.bare_host(), site.port()), request, TIMEOUT).context(&doing)? {
        (StatusCode::OK, text) if proxy.ca.is_empty() => {
            let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
            proxy.ca = found.ok().filter(|ca| !ca.is_empty()).ok_or("its /ca.pem is no certificate").context(doing)?;
        }
        // One that intercepts nothing has none.
        (StatusCode::OK | StatusCode::NOT_FOUND, _) => {}
        (status, _) => return Err(format!("it answers {status} for /ca.pem")).context(doing),
    }
    Ok(proxy)
}

/// Commands for a POSIX shell.
pub(super) fn env(arguments: &EnvArgs) -> Result<String, Error> {
    let variables = variables(&contact(arguments.proxy.read(&arguments.file)?)?, &Folder::lasting()?)?;
    Ok(variables.iter().map(|(name, value)| format!("export {name}={}\n", quoted(value))).collect())
}

/// Returns the status to exit with. Where a proxy is running already, the command takes this process's place.
pub(super) fn exec(arguments: &ExecArgs, policies: Catalog) -> Result<i32, Error> {
    let (program, rest) = arguments.command.split_first().ok_or_else(|| Error::new("there is no command to run"))?;
    let mut command = Command::new(program);
    command.args(rest);
    if arguments.proxy.given().is_none() {
        let sources = arguments.settings.sources()?;
        if sources.has("disk") {
            return own_proxy::run(command, sources, policies);
        }
    }
    if let Some(flag) = arguments.settings.first_flag() {
        warn(format_args!("--{flag} has no effect, since only --disk without --proxy starts a proxy"));
    }
    match contact(arguments.proxy.read(&arguments.settings.file())?) {
        Ok(proxy) => _ = command.envs(variables(&proxy, &Folder::lasting()?)?),
        // A cache that is down must not fail the build.
        Err(error) => warn(format_args!("{error}; running the command without it")),
    }
    let error = command.exec();
    Ok(child::not_started(&command, &error))
}

/// As one word of a POSIX shell.
pub(super) fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn warn(message: std::fmt::Arguments<'_>) {
    let _ = writeln!(io::stderr(), "tenure: warning: {message}");
}
