//! A throwaway certificate authority.

use std::fs;

use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    KeyUsagePurpose, date_time_ymd,
};
use tempfile::TempDir;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        params.distinguished_name.push(DnType::CommonName, "Test CA");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: TempDir::new().unwrap() };
        fs::write(authority.ca(), authority.issuer.pem()).unwrap();
        authority
    }

    /// The file to trust.
    pub fn ca(&self) -> String {
        self.path("ca.pem")
    }

    /// The certificate file and the key file for `name`.
    pub fn issue(&self, name: &str) -> (String, String) {
        self.issue_ending_in(name, 4096)
    }

    /// The same, valid until that year begins.
    pub fn issue_ending_in(&self, name: &str, year: i32) -> (String, String) {
        let (key, mut params) = (KeyPair::generate().unwrap(), CertificateParams::new([name.to_owned()]).unwrap());
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        let files = (self.path(&format!("{name}.pem")), self.path(&format!("{name}.key")));
        fs::write(&files.0, certificate.pem()).unwrap();
        fs::write(&files.1, key.serialize_pem()).unwrap();
        files
    }

    /// Answers a request in DER with a certificate in PEM, for the 90 days from the start of a test's clock.
    pub fn sign(&self, request: &[u8]) -> String {
        let mut request = CertificateSigningRequestParams::from_der(&request.into()).unwrap();
        (request.params.not_before, request.params.not_after) = (date_time_ymd(2026, 1, 1), date_time_ymd(2026, 4, 1));
        request.params.use_authority_key_identifier_extension = true;
        request.signed_by(&self.issuer).unwrap().pem()
    }

    /// The settings for a TLS listener with a certificate for each of `names`.
    pub fn listener(&self, names: &[&str]) -> String {
        let (certificates, keys): (Vec<_>, Vec<_>) = names.iter().map(|name| self.issue(name)).unzip();
        format!("tls_listen = '127.0.0.1:0'\ntls_cert = {certificates:?}\ntls_key = {keys:?}")
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }
}
