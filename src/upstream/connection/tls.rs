//! TLS towards origins. Certificates are always verified.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, InvalidMessage, RootCertStore};
use tokio_rustls::TlsConnector;

use super::verifier::Verifier;
use crate::support::error::{Context, Error};
use crate::support::failure::{Cause, Failure};
use crate::support::stream::Stream;
use crate::support::text;

/// rustls keeps eight for each name, so this is for 512 origins.
const MOST_SESSIONS: usize = 4096;

pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let doing = format!("cannot use {}", path.display());
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text::read(path)?.as_bytes()).collect();
    Some(found.context(&doing)?).filter(|found| !found.is_empty()).ok_or("it holds no PEM certificate").context(doing)
}

pub(crate) struct Tls {
    extra_roots: RootCertStore,
    listed: Vec<CertificateDer<'static>>,
    /// For HTTP/1.1 alone, and for either version. Made on first use, since reading the system's
    /// roots takes time and memory that a proxy for plain HTTP need not spend.
    connectors: OnceLock<Result<[TlsConnector; 2], rustls::Error>>,
}

impl Tls {
    pub fn new(extra_ca: Option<&Path>) -> Result<Self, Error> {
        let (mut extra_roots, mut listed) = (RootCertStore::empty(), Vec::new());
        if let Some(path) = extra_ca {
            listed = read_certificates(path)?;
            for certificate in listed.iter().cloned() {
                extra_roots.add(certificate).context(format_args!("cannot trust {}", path.display()))?;
            }
        }
        Ok(Self { extra_roots, listed, connectors: OnceLock::new() })
    }

    /// Also returns whether the origin chose HTTP/2.
    pub async fn handshake(&self, host: &str, stream: Stream, offer_http2: bool) -> Result<(Stream, bool), Failure> {
        let failed =
            |error: &dyn std::fmt::Display| Cause::Tls.because(format_args!("TLS with the origin failed: {error}"));
        let connectors = self.connectors.get_or_init(|| self.connectors()).as_ref().map_err(|error| failed(error))?;
        let name = ServerName::try_from(host.to_owned()).map_err(|error| failed(&error))?;
        let stream = connectors[usize::from(offer_http2)]
            .connect(name, stream)
            .await
            .map_err(|error| failed(&format_args!("{error}{}", hint(&error))))?;
        let http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((Box::new(stream), http2))
    }

    fn connectors(&self) -> Result<[TlsConnector; 2], rustls::Error> {
        let mut roots = self.extra_roots.clone();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            tracing::warn!("this system has no CA certificates, so no HTTPS origin can be verified; set origin_ca");
        }
        let algorithms = provider().signature_verification_algorithms;
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { roots, listed: self.listed.clone(), algorithms }))
            .with_no_client_auth();
        // The clones share it, so a session from either version resumes in the other.
        config.resumption = Resumption::in_memory_sessions(MOST_SESSIONS);
        Ok([&["http/1.1"][..], &["h2", "http/1.1"]].map(|protocols| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        }))
    }
}

/// A server of plain HTTP answers a handshake with text, or hangs up.
fn hint(error: &io::Error) -> &'static str {
    match (error.get_ref().and_then(|inner| inner.downcast_ref()), error.kind()) {
        (Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)), _) => {
            "; it seems to speak plain HTTP, so write http:// in place of https://"
        }
        (_, io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset) => {
            "; if it speaks plain HTTP, write http:// in place of https://"
        }
        _ => "",
    }
}
