//! A certificate with its key, checked, and its dates.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use instant_acme::CertificateIdentifier;
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use x509_parser::extensions::ParsedExtension;
use x509_parser::time::ASN1Time;

use crate::support::error::{Context, Error};
use crate::upstream::provider;

pub(super) struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// RFC 9773 §4.1. `None` if it does not name its issuer's key.
    pub id: Option<CertificateIdentifier<'static>>,
    /// When a third of its life is left, unless the authority has suggested a `window`.
    pub renew_at: SystemTime,
    pub window: Option<Range<SystemTime>>,
    /// The uptime at which the authority is next asked for that.
    pub ask_at: Duration,
    pub expires: SystemTime,
}

impl Certificate {
    /// `pem` holds a private key and its chain, which must cover `name`.
    pub fn parse(pem: &str, name: &str) -> Result<Self, Error> {
        let doing = "the certificate cannot be used";
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| "it has no private key").context(doing)?;
        let chain = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().context(doing)?;
        let key = CertifiedKey::from_der(chain, key, &provider()).context(doing)?;
        let leaf = key.end_entity_cert().context(doing)?;
        let name = ServerName::try_from(name).context(doing)?;
        verify_server_name(&ParsedCertificate::try_from(leaf).context(doing)?, &name).context(doing)?;
        let (_, parsed) = x509_parser::parse_x509_certificate(leaf).context(doing)?;
        let issuers_key = parsed.extensions().iter().find_map(|extension| match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(issuer) => issuer.key_identifier.as_ref(),
            _ => None,
        });
        let id = issuers_key.map(|key| CertificateIdentifier::new(key.0.into(), parsed.raw_serial().into()));
        let validity = parsed.validity();
        let time = |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
        let (starts, expires) = (time(validity.not_before), time(validity.not_after));
        let renew_at = expires - expires.duration_since(starts).unwrap_or_default() / 3;
        Ok(Self { key: Arc::new(key), id, renew_at, window: None, ask_at: Duration::ZERO, expires })
    }

    /// RFC 9773 §4.2: a moment is drawn once for each window, so that the authority's clients do not all come at once.
    pub fn renew_within(&mut self, window: Range<SystemTime>) {
        if self.window.as_ref() != Some(&window) {
            let length = window.end.min(self.expires).duration_since(window.start).unwrap_or_default();
            self.renew_at = (window.start + length.mul_f64(fastrand::f64())).min(self.expires);
            self.window = Some(window);
        }
    }
}
