//! The local certificate authority, which vouches for intercepted hosts to clients that trust it.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyIdMethod,
    KeyPair, KeyUsagePurpose, SigningKey,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;
use x509_parser::extensions::ParsedExtension;

use crate::server::tls;
use crate::support::error::{Context, Error};
use crate::support::{text, trust_stores};
use crate::upstream::{provider, read_certificates};

const DAY: Duration = Duration::from_secs(86_400);
const CA_DAYS: u32 = 3650;
const LEAF_DAYS: u32 = 30;
const MOST_LEAVES: usize = 1024;

pub(crate) struct Authority {
    /// The file that clients must trust.
    pub path: PathBuf,
    /// Its certificates, written anew, since the operator's file may also hold the key.
    pub pem: Bytes,
    issuer: Issuer<'static, KeyPair>,
    /// Its subject in DER.
    name: Vec<u8>,
    certificate: CertificateDer<'static>,
    leaf_key: KeyPair,
    /// By host, with when each was made.
    leaves: Mutex<HashMap<String, (SystemTime, TlsAcceptor)>>,
}

impl Authority {
    /// Whether `folder` has any part of one.
    pub fn exists(folder: &Path) -> bool {
        ["ca.pem", "ca.key"].iter().any(|name| folder.join(name).exists())
    }

    /// Makes one if `folder` has none. Half of one is an error: replacing it would void the trust placed in it.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let (path, key_path) = (folder.join("ca.pem"), folder.join("ca.key"));
        if !Self::exists(folder) {
            create(folder, &path, &key_path).context(format_args!("cannot make a CA in {}", folder.display()))?;
            tracing::info!("made a CA; clients must trust {}", path.display());
        }
        let doing = format!("cannot use the CA in {}", folder.display());
        let mut certificates = read_certificates(&path)?;
        let (pem, certificate) = (trust_stores::pem(&certificates).into(), certificates.swap_remove(0));
        let key = PrivateKeyDer::from_pem_slice(text::read(&key_path)?.as_bytes())
            .map_err(|_| "ca.key holds no unencrypted private key in PEM")
            .context(&doing)?;
        if fs::metadata(&key_path).context(&doing)?.permissions().mode() & 0o077 != 0 {
            tracing::warn!("others can read {}, and with it pose as any site; run chmod 600 on it", key_path.display());
        }
        CertifiedKey::from_der(vec![certificate.clone()], key.clone_key(), &provider()).context(&doing)?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&certificate).context(&doing)?;
        let mut params = CertificateParams::default();
        for extension in parsed.extensions() {
            if let ParsedExtension::SubjectKeyIdentifier(id) = extension.parsed_extension() {
                params.key_identifier_method = KeyIdMethod::PreSpecified(id.0.into());
            }
        }
        let (issuer, name) =
            (Issuer::new(params, KeyPair::try_from(&key).context(&doing)?), parsed.subject().as_raw().into());
        let leaf_key = KeyPair::generate().context(doing)?;
        Ok(Self { path, pem, issuer, name, certificate, leaf_key, leaves: Mutex::default() })
    }

    /// `host` is a name or an address.
    pub fn acceptor_for(&self, host: &str) -> Result<TlsAcceptor, Error> {
        let is_recent = |made: &SystemTime| made.elapsed().is_ok_and(|age| age < DAY);
        if let Some((_, acceptor)) = self.leaves.lock().get(host).filter(|(made, _)| is_recent(made)) {
            return Ok(acceptor.clone());
        }
        let doing = format!("cannot make a certificate for {host}");
        let mut params =
            params(vec![host.trim_end_matches('.').into()], &host[..host.len().min(64)], LEAF_DAYS).context(&doing)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let leaf = self.sign(&params).context(&doing)?;
        let acceptor = tls::accepting(vec![Arc::new(
            certified(vec![leaf, self.certificate.clone()], &self.leaf_key).context(doing)?,
        )])?;
        let mut leaves = self.leaves.lock();
        if leaves.len() >= MOST_LEAVES {
            leaves.clear();
        }
        leaves.insert(host.into(), (SystemTime::now(), acceptor.clone()));
        Ok(acceptor)
    }

    /// Clients match the issuer's name byte for byte, and rcgen cannot write one that repeats an attribute or groups
    /// several. So the name is put into rcgen's certificate, which is then signed anew (RFC 5280 §4.1).
    fn sign(&self, params: &CertificateParams) -> Result<CertificateDer<'static>, Box<dyn std::error::Error>> {
        let split = |der: &[u8]| yasna::parse_der(der, |reader| reader.collect_sequence_of(|item| item.read_der()));
        let join = |items: &[Vec<u8>]| {
            yasna::construct_der(|der| {
                der.write_sequence(|der| items.iter().for_each(|item| der.next().write_der(item)))
            })
        };
        let mut parts = split(params.signed_by(&self.leaf_key, &self.issuer)?.der())?;
        let [content, _algorithm, signature] = &mut parts[..] else { return Err("it is malformed".into()) };
        let mut fields = split(content)?;
        fields.get_mut(3).ok_or("it has no issuer")?.clone_from(&self.name);
        *content = join(&fields);
        let bits = self.issuer.key().sign(content)?;
        *signature = yasna::construct_der(|der| der.write_bitvec_bytes(&bits, bits.len() * 8));
        Ok(join(&parts).into())
    }
}

fn certified(chain: Vec<CertificateDer<'static>>, key: &KeyPair) -> Result<CertifiedKey, rustls::Error> {
    CertifiedKey::from_der(chain, PrivateKeyDer::Pkcs8(key.serialize_der().into()), &provider())
}

/// Valid from yesterday, for clients whose clocks are behind, and with a serial number of its own.
fn params(names: Vec<String>, common_name: &str, days: u32) -> Result<CertificateParams, rcgen::Error> {
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    let now =
        rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
    (params.not_before, params.not_after) = (now - DAY, now + DAY * days);
    let mut serial = [0x40; 17];
    aws_lc_rs::rand::fill(&mut serial[1..]).map_err(|_| rcgen::Error::RingUnspecified)?;
    params.serial_number = Some(serial.to_vec().into());
    Ok(params)
}

fn create(folder: &Path, path: &Path, key_path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let key = KeyPair::generate()?;
    let mut params = params(Vec::new(), &format!("Tenure local CA {:08x}", fastrand::u32(..)), CA_DAYS)?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    let certificate = params.self_signed(&key)?;
    DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
    for (path, mode, pem) in [(key_path, 0o600, key.serialize_pem()), (path, 0o644, certificate.pem())] {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(pem.as_bytes())?;
        file.sync_all()?;
    }
    Ok(())
}
