//! `tenure trace`

use std::io::{self, Write};

use http_body_util::BodyExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::admin_client::AdminArgs;
use crate::support::error::{Context, Error};

#[derive(clap::Args)]
pub(super) struct TraceArgs {
    /// Only URLs that have this in them; * stands for any text
    #[arg(long, value_name = "TEXT")]
    url: Option<String>,
    /// Only from this address or network
    #[arg(long, value_name = "NET")]
    client: Option<String>,
    /// Only answers with this status, such as 502 or 5xx
    #[arg(long)]
    status: Option<String>,
    /// Stop after this many requests
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    admin: AdminArgs,
}

pub(super) fn run(arguments: &TraceArgs) -> Result<(), Error> {
    let mut target = String::from("/trace?");
    for (name, value) in [("url", &arguments.url), ("client", &arguments.client), ("status", &arguments.status)] {
        target.extend(value.iter().map(|value| format!("{name}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC))));
    }
    let (port, mut left) = (arguments.admin.port()?, arguments.count.unwrap_or(u64::MAX));
    super::block_on(async {
        let mut body = port.open(http::Method::GET, &target).await?;
        let _ = writeln!(io::stderr(), "watching; each request is shown when it ends");
        let mut unread = String::new();
        while left > 0 {
            // An empty line ends a request. More of them only show that the proxy is there.
            if let Some((text, rest)) = unread.split_once("\n\n") {
                match writeln!(io::stdout(), "{text}\n") {
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
                    written => written.context("cannot write the output")?,
                }
                // A note of what was missed is one line.
                left -= u64::from(text.contains('\n'));
                unread = rest.trim_start().into();
            } else if let Some(Ok(frame)) = body.frame().await {
                unread += &String::from_utf8_lossy(&frame.into_data().unwrap_or_default());
                unread = unread.trim_start().into();
            } else {
                // The admin port ends every connection after some minutes.
                (body, unread) = (port.open(http::Method::GET, &target).await?, String::new());
            }
        }
        Ok(())
    })?
}
