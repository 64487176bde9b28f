//! Fills in the table of what clients read, `clients.toml`, for one proxy.

use std::collections::BTreeMap;
use std::env;

use rustls::pki_types::CertificateDer;

use super::files::Folder;
use crate::semantics::target::Url;
use crate::support::error::{Context, Error};
use crate::support::trust_stores;
use crate::upstream::read_certificates;

const TABLE: &str = include_str!("clients.toml");
const LOOPBACK: &str = "localhost,127.0.0.1,::1";

pub(super) struct Proxy {
    /// With any credentials.
    pub url: String,
    pub site: Url,
    /// Empty if it intercepts nothing.
    pub ca: Vec<CertificateDer<'static>>,
}

#[derive(serde::Deserialize)]
struct Table {
    variables: BTreeMap<String, Vec<String>>,
    files: BTreeMap<String, Vec<String>>,
}

/// The names and values to set. The files that they name are written to `folder`.
pub(super) fn variables(proxy: &Proxy, folder: &Folder) -> Result<Vec<(String, String)>, Error> {
    let table: Table = toml::from_str(TABLE).context("the table of clients")?;
    let direct = env::var("no_proxy").or_else(|_| env::var("NO_PROXY")).unwrap_or_else(|_| LOOPBACK.into());
    let mut values = BTreeMap::from([
        ("proxy", proxy.url.clone()),
        ("host", proxy.site.bare_host().into()),
        ("port", proxy.site.port().to_string()),
        ("direct_patterns", as_patterns(&direct)),
        ("direct", direct),
    ]);
    if !proxy.ca.is_empty() {
        let trusted = to_trust(proxy, &table);
        values.insert("bundle", folder.write("bundle.pem", trust_stores::pem(&trusted).as_bytes())?);
        values.insert("keystore", folder.write("bundle.jks", &trust_stores::jks(&trusted))?);
    }
    let filled = |(name, pieces): (String, Vec<String>)| {
        let old = env::var(&name).ok().filter(|old| !old.is_empty());
        let value_of = |key: &str| if key == "old" { old.as_deref() } else { values.get(key).map(String::as_str) };
        let pieces: Vec<_> = pieces.iter().filter_map(|piece| fill(piece, value_of)).collect();
        (!pieces.is_empty()).then_some((name, pieces))
    };
    let plain = table.variables.into_iter().filter_map(filled).map(|(name, pieces)| Ok((name, pieces.join(" "))));
    let files = table.files.into_iter().filter_map(filled).map(|(name, lines)| {
        folder.write(&name.to_lowercase(), (lines.join("\n") + "\n").as_bytes()).map(|path| (name, path))
    });
    plain.chain(files).collect()
}

/// Hosts that are tunnelled must still verify. So it has the system's roots, and those of each file that it replaces.
fn to_trust(proxy: &Proxy, table: &Table) -> Vec<CertificateDer<'static>> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    let replaced = table.variables.iter().filter(|(_, pieces)| **pieces == ["{bundle}"]);
    for path in replaced.filter_map(|(name, _)| env::var_os(name)) {
        trusted.extend(read_certificates(path.as_ref()).unwrap_or_default());
    }
    if trusted.is_empty() {
        super::warn(format_args!("this system has no CA certificates, so only intercepted hosts can be verified"));
    }
    trusted.extend(proxy.ca.iter().cloned());
    trusted.sort_by(|a, b| a[..].cmp(b));
    trusted.dedup();
    trusted
}

/// `None` if one of its placeholders has no value.
fn fill<'a>(piece: &str, value_of: impl Fn(&str) -> Option<&'a str>) -> Option<String> {
    let mut parts = piece.split('{');
    let start = parts.next()?.to_owned();
    parts.try_fold(start, |text, part| {
        let (key, rest) = part.split_once('}')?;
        Some(text + value_of(key)? + rest)
    })
}

/// A name in `no_proxy` also covers the names below it.
fn as_patterns(no_proxy: &str) -> String {
    let hosts = no_proxy.split([',', ' ']).filter(|host| !host.is_empty());
    let patterns = hosts.map(|host| match (host.trim_start_matches(['*', '.']), host.parse()) {
        (_, Ok(std::net::IpAddr::V6(_))) => format!("[{host}]"),
        ("", _) | (_, Ok(_)) => host.into(),
        (name, _) => format!("{name}|*.{name}"),
    });
    patterns.collect::<Vec<_>>().join("|")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_not_searched_for_placeholders_and_a_missing_one_drops_its_piece() {
        let value_of = |key: &str| (key == "old").then_some("{bundle}");
        assert_eq!(fill("a {old} b", value_of).as_deref(), Some("a {bundle} b"));
        assert_eq!(fill("a {old} {bundle}", value_of), None);
    }

    #[test]
    fn the_hosts_of_no_proxy_become_patterns() {
        assert_eq!(as_patterns(".a.test, 10.0.0.1,::1,*"), "a.test|*.a.test|10.0.0.1|[::1]|*");
    }
}
