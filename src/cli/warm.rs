//! `tenure warm`

use std::num::NonZeroU32;
use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::settings::{ProxysFile, reachable};
use crate::config::{Parent, Scalar, Settings};
use crate::semantics::target::{Scheme, Url};
use crate::server::certificate_for;
use crate::support::error::{Context, Error};
use crate::upstream::Tls;
use crate::warm::{Limits, WayIn, warm};

#[derive(clap::Args)]
pub(super) struct WarmArgs {
    /// Where to start. The crawl stays on this scheme, host and port
    url: String,
    #[command(flatten)]
    file: ProxysFile,
    /// The proxy to warm, as `[user:password@]host:port`, after `https://` for its TLS port [default: 127.0.0.1:3128]
    #[arg(long, value_name = "ADDR")]
    proxy: Option<String>,
    /// Certificates in PEM to trust for that port, beside the system's
    #[arg(long, value_name = "FILE")]
    proxy_ca: Option<PathBuf>,
    /// The most URLs to fetch, assets included
    #[arg(long, value_name = "N", value_parser = NonZeroU32::parse, default_value = "10000")]
    max_pages: NonZeroU32,
    /// The most links to follow from the start [default: no limit]
    #[arg(long, value_name = "N")]
    max_depth: Option<u32>,
    /// The most requests a second
    #[arg(long, value_name = "N", value_parser = NonZeroU32::parse, default_value = "50")]
    rate: NonZeroU32,
}

impl WarmArgs {
    fn way_in(&self, start: &Url) -> Result<WayIn, Error> {
        let settings = self.file.settings()?;
        let address = match (&self.proxy, &settings) {
            (Some(given), _) => given.clone(),
            (None, None) => "127.0.0.1:3128".into(),
            // The plain port takes a URL for the HTTPS side from loopback alone.
            (None, Some(Settings { listen, tls_listen, .. })) => match reachable(listen, "listen") {
                Ok(plain) if plain.ip().is_loopback() || start.scheme() == Scheme::Http => plain.to_string(),
                plain if tls_listen.is_empty() => plain?.to_string(),
                _ => format!("https://{}", reachable(tls_listen, "tls_listen")?),
            },
        };
        let (scheme, rest) = address.split_once("://").unwrap_or(("http", &address));
        let is_tls =
            Scheme::parse(scheme).ok_or("expected http:// or https://").context("invalid --proxy")? == Scheme::Https;
        let has_port = rest.rsplit_once(':').is_some_and(|(_, port)| port.trim_end_matches('/').parse::<u16>().is_ok());
        let port = if is_tls && !has_port { ":443" } else { "" };
        let proxy =
            Parent::parse(&format!("http://{}{port}", rest.trim_end_matches('/'))).context("invalid --proxy")?;
        // A reverse proxy goes by its site's name, and a forward proxy by its own. Only the latter has credentials.
        let names = proxy.credentials.is_none().then(|| start.bare_host()).into_iter().chain([proxy.url.bare_host()]);
        let names: Vec<_> = names.map(String::from).collect();
        let own = || settings.as_ref().and_then(|it| names.iter().find_map(|name| certificate_for(it, name)));
        let tls = is_tls.then(|| Tls::new(self.proxy_ca.clone().or_else(own).as_deref())).transpose()?;
        Ok(WayIn { proxy, tls: tls.map(|tls| (tls, names)) })
    }
}

pub(super) fn run(arguments: &WarmArgs) -> Result<(), Error> {
    let start = Url::parse(&arguments.url)
        .ok_or("expected an http or https URL, without credentials")
        .context("invalid URL")?;
    let proxy = arguments.way_in(&start)?;
    let limits = Limits { pages: arguments.max_pages, depth: arguments.max_depth, rate: arguments.rate };

    let progress = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    progress.set_style(
        ProgressStyle::with_template("{spinner} {pos} fetched, {elapsed}  {wide_msg}").context("progress bar")?,
    );
    let crawling = warm(start, proxy, &limits, |summary, url| {
        progress.set_position(summary.fetched.into());
        progress.set_message(url.to_string());
        // Where no bar can be drawn, as in a CI log, a line now and then shows that it is alive.
        if progress.is_hidden() && summary.fetched % 500 == 499 {
            eprintln!("{} fetched", summary.fetched + 1);
        }
    });
    let summary = super::block_on(crawling)??;
    progress.finish_and_clear();
    super::print(&summary.to_string())
}
