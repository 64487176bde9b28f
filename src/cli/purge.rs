//! `tenure purge`

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::admin_client::AdminArgs;
use crate::support::error::Error;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("target").required(true)))]
pub(super) struct PurgeArgs {
    /// All variants of this URL, or of this path on any host; a * at its end stands for any text
    #[arg(group = "target")]
    url: Option<String>,
    /// Every URL that starts with this
    #[arg(long, value_name = "URL", group = "target")]
    prefix: Option<String>,
    /// Every answer with this tag in Surrogate-Key or Cache-Tag
    #[arg(long, group = "target")]
    tag: Option<String>,
    /// Everything
    #[arg(long, group = "target")]
    all: bool,
    /// Only make it stale, so that it can be revalidated or stand in for errors
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(arguments: &PurgeArgs) -> Result<(), Error> {
    let targets = [("url", &arguments.url), ("prefix", &arguments.prefix), ("tag", &arguments.tag)];
    let (name, value) =
        targets.into_iter().find_map(|(name, value)| Some((name, value.as_deref()?))).unwrap_or(("all", "true"));
    let request = format!("/purge?{name}={}&soft={}", utf8_percent_encode(value, NON_ALPHANUMERIC), arguments.soft);
    let purged = arguments.admin.call_for_json(http::Method::POST, &request)?;

    let verb = if arguments.soft { "made stale" } else { "purged" };
    let rest = if purged["sweeping"] == true { ", and any others in the background" } else { "" };
    super::print(&format!("{verb}: {} in memory, {} on disk{rest}\n", purged["memory"], purged["disk"]))?;
    if purged["local_only"] == true {
        return Err(Error::new("the purge is local only: NATS is out of reach, so the other nodes have not been told"));
    }
    Ok(())
}
