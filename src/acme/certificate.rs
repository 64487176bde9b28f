//! A certificate with its key, checked, and its dates.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use x509_parser::time::ASN1Time;

use crate::support::error::{Context, Error};
use crate::upstream::provider;

pub(super) struct Certificate {
    pub key: Arc<CertifiedKey>,
    /// When a third of its life is left.
    pub renew_at: SystemTime,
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
        let validity = x509_parser::parse_x509_certificate(leaf).context(doing)?.1.validity().clone();
        let time = |time: ASN1Time| UNIX_EPOCH + Duration::from_secs(time.timestamp().max(0) as u64);
        let (starts, expires) = (time(validity.not_before), time(validity.not_after));
        let renew_at = expires - expires.duration_since(starts).unwrap_or_default() / 3;
        Ok(Self { key: Arc::new(key), renew_at, expires })
    }
}
