//! What an operator should know of the certificates in files: when they end, and which hosts they leave out.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use humantime::format_rfc3339_seconds;
use rustls::client::verify_server_name;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use x509_parser::extensions::GeneralName;
use x509_parser::time::ASN1Time;

use crate::access::HostPattern;
use crate::config::Settings;
use crate::upstream::read_certificates;

/// The first certificate in a file.
struct Leaf {
    file: PathBuf,
    der: CertificateDer<'static>,
    name: String,
    starts: SystemTime,
    ends: SystemTime,
}

impl Leaf {
    /// A file that cannot be used has been refused before this.
    fn read(file: &Path) -> Option<Self> {
        let der = read_certificates(file).ok()?.into_iter().next()?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&der).ok()?;
        let others = parsed.subject_alternative_name().ok().flatten();
        let mut names = others.iter().flat_map(|others| &others.value.general_names);
        let name = names.find_map(|name| if let GeneralName::DNSName(name) = name { Some(*name) } else { None });
        let name = name.or_else(|| parsed.subject().iter_common_name().next()?.as_str().ok());
        let name = name.map_or_else(|| file.display().to_string(), String::from);
        let time = |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
        let (starts, ends) = (time(parsed.validity().not_before), time(parsed.validity().not_after));
        Some(Self { file: file.into(), name, starts, ends, der })
    }

    fn covers(&self, host: &str) -> bool {
        let (leaf, name) = (ParsedCertificate::try_from(&self.der), ServerName::try_from(host));
        leaf.ok().zip(name.ok()).is_some_and(|(leaf, name)| verify_server_name(&leaf, &name).is_ok())
    }
}

fn for_clients(settings: &Settings) -> Vec<Leaf> {
    settings.tls_cert.iter().filter_map(|file| Leaf::read(file)).collect()
}

fn all(settings: &Settings) -> impl Iterator<Item = Leaf> {
    let ca = settings.ca_dir.as_ref().filter(|_| !settings.intercept.is_empty()).map(|folder| folder.join("ca.pem"));
    let others = settings.cluster_cert.clone().into_iter().chain(ca);
    for_clients(settings).into_iter().chain(others.filter_map(|file| Leaf::read(&file)))
}

/// By the first name in each. Of several with one name, the first to end counts.
pub(in crate::server) fn ends(settings: &Settings) -> Vec<(String, SystemTime)> {
    let mut ends = BTreeMap::<_, SystemTime>::new();
    for leaf in all(settings) {
        ends.entry(leaf.name).and_modify(|end| *end = leaf.ends.min(*end)).or_insert(leaf.ends);
    }
    ends.into_iter().collect()
}

/// The file in `tls_cert` that a client of `host` is shown.
pub(crate) fn certificate_for(settings: &Settings, host: &str) -> Option<PathBuf> {
    for_clients(settings).into_iter().find(|leaf| leaf.covers(host)).map(|leaf| leaf.file)
}

pub(in crate::server) fn warnings(settings: &Settings, now: SystemTime) -> Vec<String> {
    let out_of_date = all(settings).filter_map(|Leaf { file, starts, ends, .. }| {
        let (what, when) = if now > ends { ("expired at", ends) } else { ("is not valid until", starts) };
        let (file, when) = (file.display(), format_rfc3339_seconds(when));
        (now > ends || now < starts)
            .then(|| format!("the certificate in {file} {what} {when}, so clients will refuse it"))
    });
    let (leaves, serves_tls) = (for_clients(settings), settings.is_reverse() && !settings.tls_listen.is_empty());
    let obtained: BTreeSet<_> = settings.acme.iter().map(|name| name.0.as_str()).collect();
    let is_covered = |host: &HostPattern| match host {
        HostPattern::Name(name) => obtained.contains(name.as_str()) || leaves.iter().any(|leaf| leaf.covers(name)),
        // Its real names may each have their own.
        HostPattern::Below(suffix) => {
            obtained.iter().any(|name| name.ends_with(suffix))
                || leaves.iter().any(|leaf| leaf.name.ends_with(suffix) || leaf.covers(&format!("any{suffix}")))
        }
        HostPattern::Network(_) => true,
    };
    let hosts = settings.routes.iter().filter(|_| serves_tls).flat_map(|route| &route.hosts);
    let uncovered: BTreeSet<_> = hosts.filter(|host| !is_covered(host)).map(HostPattern::to_string).collect();
    let of_host = |host| format!("no certificate covers {host}, so HTTPS fails for it; add it to acme or to tls_cert");
    out_of_date.chain(uncovered.into_iter().map(of_host)).collect()
}
