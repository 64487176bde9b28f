//! Certificates from an ACME authority (RFC 8555): those that are held, and when each is renewed.
//!
//! Each name has its own, so one whose DNS is wrong holds up no other. A certificate is replaced only by a newer one
//! that is known to be usable. All of this outlasts a reload.

mod certificate;
mod files;
mod order;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use humantime::{format_duration, format_rfc3339_seconds};
use parking_lot::{Mutex, RwLock};
use rustls::sign::CertifiedKey;

use self::certificate::Certificate;
use self::files::Folder;
use self::order::Challenges;
use crate::config::Settings;
use crate::support::clock::Clock;
use crate::support::error::Error;

/// Minutes after each failure in a row. Authorities allow only a few failures an hour.
const BACK_OFF: [u64; 5] = [1, 4, 16, 60, 240];
/// After a success, so that a clock that is far ahead cannot cause a stream of orders.
const REST: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Acme {
    names: RwLock<BTreeMap<String, Name>>,
    challenges: Challenges,
    /// By name, the PEM text of certificates that are in use but could not be written yet.
    unsaved: Mutex<HashMap<String, String>>,
    issued: AtomicU64,
    failures: AtomicU64,
}

#[derive(Default)]
struct Name {
    certificate: Option<Certificate>,
    /// In a row.
    failures: usize,
    /// The uptime before which nothing is tried.
    wait_until: Duration,
}

pub(crate) struct AcmeReport {
    pub issued: u64,
    pub failures: u64,
    /// Names whose last attempt failed.
    pub failing: u64,
    /// When the first certificate ends. `None` if a name has none.
    pub expiry: Option<SystemTime>,
}

impl Acme {
    /// Takes up the names in `settings`, with what is on disk for them. Those that have failed are tried again at once.
    pub fn load(&self, settings: &Settings) -> Result<(), Error> {
        let folder = Folder::of(settings);
        if !settings.acme.is_empty() {
            folder.create()?;
        }
        let read = |name: &str| {
            let certificate = folder.certificate(name);
            certificate
                .inspect_err(|error| tracing::warn!("the certificate kept for {name} is of no use: {error}"))
                .ok()?
        };
        let kept: BTreeMap<_, _> = settings.acme.iter().map(|name| (&name.0, read(&name.0))).collect();
        let mut names = self.names.write();
        names.retain(|name, _| kept.contains_key(name));
        for (name, kept) in kept {
            let state = names.entry(name.clone()).or_default();
            state.certificate = kept.into_iter().chain(state.certificate.take()).max_by_key(|held| held.expires);
            if state.failures > 0 {
                state.wait_until = Duration::ZERO;
            }
        }
        Ok(())
    }

    pub fn certificate(&self, name: &str) -> Option<Arc<CertifiedKey>> {
        Some(self.names.read().get(name)?.certificate.as_ref()?.key.clone())
    }

    /// For a client that asks for no name that we know.
    pub fn any_certificate(&self) -> Option<Arc<CertifiedKey>> {
        self.names.read().values().find_map(|name| Some(name.certificate.as_ref()?.key.clone()))
    }

    /// What the authority expects at `/.well-known/acme-challenge/{token}`.
    pub fn challenge_answer(&self, token: &str) -> Option<String> {
        self.challenges.answer(token)
    }

    pub fn report(&self) -> AcmeReport {
        let names = self.names.read();
        AcmeReport {
            issued: self.issued.load(Relaxed),
            failures: self.failures.load(Relaxed),
            failing: names.values().filter(|name| name.failures > 0).count() as u64,
            expiry: names.values().map(|name| name.certificate.as_ref().map(|held| held.expires)).min().flatten(),
        }
    }

    /// Obtains the certificates that are missing or due.
    pub async fn renew(&self, settings: &Settings, clock: &Clock) {
        for name in settings.acme.iter().map(|name| &name.0) {
            let is_due = self
                .names
                .read()
                .get(name)
                .filter(|state| clock.uptime() >= state.wait_until)
                .map(|state| state.certificate.as_ref().is_none_or(|held| clock.now() >= held.renew_at));
            let outcome = match is_due {
                Some(true) => self.obtain(settings, name).await,
                Some(false) if self.unsaved.lock().contains_key(name) => self.save(settings, name).await,
                _ => continue,
            };
            self.record(name, outcome, clock);
        }
    }

    async fn obtain(&self, settings: &Settings, name: &str) -> Result<(), Error> {
        tracing::info!("asking {} for a certificate for {name}", settings.acme_directory.0.authority());
        let pem = order::obtain(settings, name, &self.challenges).await?;
        let certificate = Certificate::parse(&pem, name)?;
        let expires = format_rfc3339_seconds(certificate.expires);
        self.unsaved.lock().insert(name.into(), pem);
        let saved = self.save(settings, name).await;
        if let Some(state) = self.names.write().get_mut(name) {
            state.certificate = Some(certificate);
        }
        self.issued.fetch_add(1, Relaxed);
        tracing::info!("obtained a certificate for {name}, valid until {expires}");
        saved
    }

    async fn save(&self, settings: &Settings, name: &str) -> Result<(), Error> {
        let Some(pem) = self.unsaved.lock().get(name).cloned() else { return Ok(()) };
        Folder::of(settings).keep_certificate(name, pem).await?;
        self.unsaved.lock().remove(name);
        Ok(())
    }

    fn record(&self, name: &str, outcome: Result<(), Error>, clock: &Clock) {
        let mut names = self.names.write();
        let Some(state) = names.get_mut(name) else { return };
        let Err(error) = outcome else {
            (state.failures, state.wait_until) = (0, clock.uptime() + REST);
            return;
        };
        let pause = Duration::from_secs(60 * BACK_OFF[state.failures.min(BACK_OFF.len() - 1)]);
        (state.failures, state.wait_until) = (state.failures + 1, clock.uptime() + pause);
        let meanwhile = match &state.certificate {
            Some(held) => format!("the one that ends at {} goes on serving", format_rfc3339_seconds(held.expires)),
            None => "it has none, so HTTPS fails for it".into(),
        };
        // Handshakes must not wait for the log.
        drop(names);
        self.failures.fetch_add(1, Relaxed);
        tracing::error!(
            "cannot get a certificate for {name}: {error}; {meanwhile}; trying again in {}",
            format_duration(pause)
        );
    }
}
