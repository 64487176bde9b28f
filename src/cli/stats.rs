//! `tenure stats`

use std::time::Duration;

use bytesize::ByteSize;
use http::Method;
use serde_json::Value;

use super::admin_client::AdminArgs;
use crate::support::error::Error;

#[derive(clap::Args)]
pub(super) struct StatsArgs {
    /// Print all of /stats, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

/// A heading, where its value is in each row, and how that is shown.
type Column = (&'static str, &'static str, fn(&Value) -> String);

const TRAFFIC: [Column; 9] = [
    ("", "/name", plain),
    ("Requests", "/requests", plain),
    ("5xx", "/statuses/5xx", plain),
    ("4xx", "/statuses/4xx", plain),
    ("Gave up", "/statuses/499", plain),
    ("Fetched", "/fetched", plain),
    ("Mean time", "/mean_seconds", millis),
    ("Sent", "/bytes", bytes),
    ("Saved", "/saved_bytes", bytes),
];
const ORIGINS: [Column; 7] = [
    ("", "/origin", plain),
    ("Fetches", "/requests", plain),
    ("Errors", "/errors", plain),
    ("Latency", "/mean_seconds", millis),
    ("Limit", "/limit", plain),
    ("Queue", "/waiting", plain),
    ("Refused", "/refused", plain),
];

pub(super) fn run(arguments: &StatsArgs) -> Result<(), Error> {
    let stats = arguments.admin.call_for_json(Method::GET, "/stats")?;
    super::print(&if arguments.json { format!("{stats:#}\n") } else { summary(&stats) })
}

fn summary(stats: &Value) -> String {
    let seconds = |name: &str| humantime::format_duration(Duration::from_secs(number(&stats[name]) as u64));
    let mut text = format!(
        "Tenure {}, up {}, with {} connections\n{:.1}% of requests from the cache, which has saved {} of waiting and {}\n",
        plain(&stats["version"]),
        seconds("uptime_seconds"),
        stats["connections"],
        100.0 * number(&stats["hit_ratio"]),
        seconds("cost_saved_seconds"),
        bytes(&stats["saved_bytes"]),
    );
    for (tier, usage) in stats["store"].as_object().into_iter().flatten() {
        let (used, capacity) = (bytes(&usage["bytes"]), bytes(&usage["capacity_bytes"]));
        text += &format!("In {tier}: {} objects, {used} of {capacity}\n", usage["objects"]);
    }
    text.extend(each(&stats["origins_down"]).iter().map(|origin| format!("DOWN: {}\n", plain(origin))));
    text + &table("Sites, last 5 minutes", &TRAFFIC, &stats["sites"])
        + &table("Clients, last 5 minutes", &TRAFFIC, &stats["clients"])
        + &table("Origins", &ORIGINS, &stats["origins"])
}

/// Nothing if it has no rows.
fn table(title: &str, columns: &[Column], rows: &Value) -> String {
    let mut lines = vec![String::new(); each(rows).len() + 1];
    for &(heading, path, show) in columns {
        let values = each(rows).iter().map(|row| show(row.pointer(path).unwrap_or_default()));
        let cells: Vec<_> =
            [if heading.is_empty() { title } else { heading }.into()].into_iter().chain(values).collect();
        let width = cells.iter().map(String::len).max().unwrap_or(0);
        for (line, cell) in lines.iter_mut().zip(cells) {
            *line += &if heading.is_empty() { format!("{cell:width$}") } else { format!("  {cell:>width$}") };
        }
    }
    if lines.len() > 1 { format!("\n{}\n", lines.join("\n")) } else { String::new() }
}

fn each(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(0.0)
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.escape_debug().to_string(),
        Value::Null => "none".into(),
        other => other.to_string(),
    }
}

fn millis(seconds: &Value) -> String {
    format!("{:.1} ms", number(seconds) * 1e3)
}

fn bytes(count: &Value) -> String {
    ByteSize(number(count) as u64).to_string()
}
