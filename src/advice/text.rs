//! Strangers' text, made fit for a comment or for a rule; and figures for people.

use std::borrow::Cow;
use std::fmt::Write;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::access::HostPattern;

/// Visible ASCII, with all else percent-encoded. Past `longest` bytes, its middle becomes an ellipsis.
pub(super) fn printable(text: &[u8], longest: usize) -> Box<str> {
    let mut printed = String::with_capacity(text.len());
    for &byte in text {
        if byte.is_ascii_graphic() {
            printed.push(byte.into());
        } else {
            let _ = write!(printed, "%{byte:02X}");
        }
    }
    if printed.len() > longest {
        printed.replace_range(longest / 2..printed.len() - longest / 2, "…");
    }
    printed.into()
}

/// Whether a rule can have it as a name, and mean nothing else by it: no wildcard, no list, no switch.
pub(super) fn is_plain_name(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
        && !["", "off", "false"].iter().any(|word| name.eq_ignore_ascii_case(word))
}

/// The same for a host. A pattern for hosts also has words of its own, such as the names of networks.
pub(super) fn is_plain_host(host: &str) -> bool {
    let is_itself = |pattern| matches!(pattern, HostPattern::Name(_)) || host.parse::<std::net::IpAddr>().is_ok();
    (is_plain_name(host) || host.contains(':')) && host.parse().is_ok_and(is_itself)
}

/// A path as routes match it, if a rule can have it and mean nothing else by it.
pub(super) fn plain_path(path: &str) -> Option<Cow<'_, str>> {
    let is_plain = |path: &Cow<'_, str>| {
        path.chars().all(|c| c.is_alphanumeric() || "/-_.~+:@".contains(c))
            && !path.contains("/.")
            && !path.contains("//")
    };
    percent_decode_str(path).decode_utf8().ok().filter(|path| path.starts_with('/') && is_plain(path))
}

pub(super) fn setting(key: &str, value: impl Into<toml::Value>) -> String {
    let (value, mut line) = (value.into(), format!("{key} = "));
    match value.as_array().map(Vec::as_slice) {
        Some([only]) => line += &only.to_string(),
        Some(items) if value.to_string().len() > 100 => {
            line += &format!("[\n{}]", items.iter().map(|item| format!("    {item},\n")).collect::<String>());
        }
        _ => line += &value.to_string(),
    }
    line + "\n"
}

pub(super) fn time(seconds: f64) -> String {
    match seconds {
        7200.0.. => format!("{:.1} h", seconds / 3600.0),
        120.0.. => format!("{:.0} min", seconds / 60.0),
        1.0.. => format!("{seconds:.1} s"),
        _ => format!("{:.0} ms", seconds * 1000.0),
    }
}

pub(super) fn lifetime(seconds: u32) -> String {
    humantime::format_duration(Duration::from_secs(seconds.into())).to_string()
}

/// The first few, and how many more there are.
pub(super) fn list(names: &[impl AsRef<str>]) -> String {
    let shown: Vec<_> = names.iter().take(5).map(|name| Some(name.as_ref()).filter(|name| !name.is_empty())).collect();
    let more =
        if names.len() > shown.len() { format!(" and {} more", names.len() - shown.len()) } else { String::new() };
    shown.iter().map(|name| name.unwrap_or("one without a name")).collect::<Vec<_>>().join(", ") + &more
}

/// Lines that each start with `#`.
pub(super) fn comment(text: &str) -> String {
    let mut lines = vec![String::from("#")];
    for word in text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty()) {
        match lines.last_mut().filter(|line| line.len() == 1 || line.len() + word.len() < 110) {
            Some(line) => *line += &format!(" {word}"),
            None => lines.push(format!("# {word}")),
        }
    }
    lines.join("\n") + "\n"
}
