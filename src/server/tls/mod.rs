//! TLS towards clients: a certificate chosen by SNI, and HTTP/2 offered by ALPN.

pub(super) mod authority;
pub(super) mod intercept;
pub(super) mod review;

use std::fmt;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::server::{ClientHello, ParsedCertificate, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::acme::Acme;
use crate::config::Settings;
use crate::support::error::{Context, Error};
use crate::support::text;
use crate::upstream::{provider, read_certificates};

/// Its keys change every six hours, and are never written down. There is one, so that sessions outlast a reload.
static TICKETER: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> = LazyLock::new(Ticketer::new);

/// `None` if there is no TLS listener.
pub(super) fn acceptor(settings: &Settings, certificates: &Arc<Certificates>) -> Result<Option<TlsAcceptor>, Error> {
    (!settings.tls_listen.is_empty()).then(|| accepting_with(certificates.clone())).transpose()
}

/// `None` if peers speak plain HTTP.
pub(super) fn peer_acceptor(settings: &Settings) -> Result<Option<TlsAcceptor>, Error> {
    let files = settings.cluster_cert.as_ref().zip(settings.cluster_key.as_ref());
    files.map(|(chain, key)| Ok(http1_only(&accepting(vec![load(chain, key)?])?))).transpose()
}

pub(super) fn accepting(certificates: Vec<Arc<CertifiedKey>>) -> Result<TlsAcceptor, Error> {
    accepting_with(Arc::new(Certificates { fixed: certificates, acme: None }))
}

fn accepting_with(certificates: Arc<Certificates>) -> Result<TlsAcceptor, Error> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .context("cannot set up TLS")?
        .with_no_client_auth()
        .with_cert_resolver(certificates);
    config.ticketer = TICKETER.clone().context("cannot set up TLS")?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(Arc::new(config).into())
}

/// The same certificates without HTTP/2.
pub(super) fn http1_only(acceptor: &TlsAcceptor) -> TlsAcceptor {
    let mut config = ServerConfig::clone(acceptor.config());
    config.alpn_protocols.clear();
    Arc::new(config).into()
}

fn load(chain_file: &Path, key_file: &Path) -> Result<Arc<CertifiedKey>, Error> {
    let chain = read_certificates(chain_file)?;
    let key = PrivateKeyDer::from_pem_slice(text::read(key_file)?.as_bytes())
        .map_err(|_| "it holds no unencrypted PEM private key")
        .context(format_args!("cannot use {}", key_file.display()))?;
    let certified = CertifiedKey::from_der(chain, key, &provider());
    Ok(Arc::new(certified.context(format_args!("cannot use {} with {}", chain_file.display(), key_file.display()))?))
}

/// A name that none of them is for gets the first of all.
pub(super) struct Certificates {
    fixed: Vec<Arc<CertifiedKey>>,
    acme: Option<Arc<Acme>>,
}

impl Certificates {
    pub fn load(settings: &Settings, acme: Option<Arc<Acme>>) -> Result<Arc<Self>, Error> {
        let pairs = settings.tls_cert.iter().zip(&settings.tls_key);
        let fixed = pairs.map(|(chain, key)| load(chain, key)).collect::<Result<_, _>>()?;
        Ok(Arc::new(Self { fixed, acme }))
    }

    /// The one obtained for it, unless that has expired and one in `tls_cert` covers it.
    pub fn for_name(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        let covers = |certified: &&Arc<CertifiedKey>| {
            let leaf = certified.end_entity_cert().and_then(ParsedCertificate::try_from);
            ServerName::try_from(name).is_ok_and(|name| leaf.and_then(|leaf| verify_server_name(&leaf, &name)).is_ok())
        };
        match self.acme.as_ref().and_then(|acme| acme.certificate(name)) {
            Some((current, false)) => Some(current),
            other => self.fixed.iter().find(covers).cloned().or(other.map(|(expired, _)| expired)),
        }
    }
}

impl fmt::Debug for Certificates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Certificates")
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let own = hello.server_name().and_then(|name| self.for_name(name));
        own.or_else(|| self.fixed.first().cloned()).or_else(|| self.acme.as_ref()?.any_certificate())
    }
}
