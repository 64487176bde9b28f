//! Certificates from an ACME authority (RFC 8555): those that are held, and when each is renewed.
//!
//! Each name has its own certificate and its own task, so one whose DNS is wrong holds up no other. A certificate is
//! replaced only by one that is known to be usable. All of this outlasts a reload.

mod certificate;
mod client;
mod files;
mod order;
mod renewal_info;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use humantime::{format_duration, format_rfc3339_seconds};
use parking_lot::{Mutex, RwLock};
use rustls::sign::CertifiedKey;
use tokio_util::task::AbortOnDropHandle;

use self::certificate::Certificate;
use self::client::{Client, LONGEST_WAIT};
use self::files::{Attempts, Folder};
use self::order::{Ordering, Orders};
use crate::config::Settings;
use crate::support::clock::Clock;
use crate::support::error::Error;

/// Minutes after each failure in a row. Authorities allow only a few failures an hour.
const BACK_OFF: [u64; 5] = [1, 4, 16, 60, 240];
/// After a success, so that a clock that is far ahead cannot cause a stream of orders.
const REST: Duration = Duration::from_secs(600);

pub(crate) struct Acme {
    names: RwLock<BTreeMap<String, Arc<Mutex<Name>>>>,
    orders: Orders,
    issued: AtomicU64,
    failures: AtomicU64,
    clock: Clock,
}

/// Its lock is never held while the disk or the log is written, since handshakes wait for it.
#[derive(Default)]
struct Name {
    certificate: Option<Certificate>,
    /// The PEM text of that, until it has been written.
    unsaved: Option<String>,
    /// Its file has been deleted, so it serves only until there is a new one.
    is_discarded: bool,
    attempts: Attempts,
    /// The uptime before which nothing is tried.
    wait_until: Duration,
}

/// The work under way for each name. Dropping this ends it.
pub(crate) type Renewals = BTreeMap<String, AbortOnDropHandle<()>>;

pub(crate) struct AcmeReport {
    pub issued: u64,
    pub failures: u64,
    /// Names whose last attempt failed.
    pub failing: u64,
    /// When the first certificate ends. `None` if a name has none.
    pub expiry: Option<SystemTime>,
    /// When each name's ends.
    pub ends: Vec<(String, SystemTime)>,
}

impl Name {
    fn needs_certificate(&self, now: SystemTime) -> bool {
        self.is_discarded || self.certificate.as_ref().is_none_or(|held| now >= held.renew_at)
    }

    /// RFC 9773 §4.3: one that has expired is not asked about.
    fn needs_window(&self, clock: &Clock) -> bool {
        let is_due =
            |held: &Certificate| held.id.is_some() && clock.uptime() >= held.ask_at && clock.now() < held.expires;
        self.certificate.as_ref().is_some_and(is_due)
    }

    fn has_work(&self, clock: &Clock) -> bool {
        clock.uptime() >= self.wait_until
            && (self.unsaved.is_some() || self.needs_certificate(clock.now()) || self.needs_window(clock))
    }

    fn saved_key(&self) -> Option<Arc<CertifiedKey>> {
        self.certificate.as_ref().filter(|_| self.unsaved.is_none()).map(|held| held.key.clone())
    }
}

impl Acme {
    pub fn new(clock: Clock) -> Self {
        Self { names: RwLock::default(), orders: Orders::default(), issued: 0.into(), failures: 0.into(), clock }
    }

    /// Takes up the names in `settings`, with what is on disk for them.
    pub fn load(&self, settings: &Settings) -> Result<(), Error> {
        let folder = Folder::of(settings);
        if !settings.acme.is_empty() {
            folder.create()?;
        }
        let names = settings.acme.iter().map(|name| (name.0.clone(), self.load_name(&folder, &name.0))).collect();
        *self.names.write() = names;
        Ok(())
    }

    /// A start carries on with the back-off. A reload ends it, unless the authority has asked for it.
    fn load_name(&self, folder: &Folder, name: &str) -> Arc<Mutex<Name>> {
        let known = self.state_of(name);
        let (is_reload, shared) = (known.is_some(), known.unwrap_or_else(|| self.remembered(folder, name)));
        // Taken first, or one that is saved in between would seem to have been deleted.
        let saved = shared.lock().saved_key();
        let kept = folder.certificate(name);
        let kept = kept.inspect_err(|error| tracing::warn!("the certificate kept for {name} is of no use: {error}"));
        let mut state = shared.lock();
        let is_still_in_use = saved.zip(state.saved_key()).is_some_and(|(then, now)| Arc::ptr_eq(&then, &now));
        state.is_discarded = is_still_in_use && matches!(kept, Ok(None));
        let held = state.certificate.take();
        state.certificate = kept.ok().flatten().into_iter().chain(held).max_by_key(|held| held.expires);
        if is_reload && (state.attempts.failures > 0 || state.is_discarded) && !state.attempts.is_told_to_wait {
            state.wait_until = Duration::ZERO;
        }
        drop(state);
        shared
    }

    fn remembered(&self, folder: &Folder, name: &str) -> Arc<Mutex<Name>> {
        let attempts = folder.attempts(name);
        let left = attempts.retry_at.saturating_sub(self.clock.timestamp().seconds()).max(0);
        // The clock may have been set back since.
        let longest = if attempts.is_told_to_wait { LONGEST_WAIT } else { back_off(attempts.failures) };
        let wait = Duration::from_secs(left as u64).min(longest);
        if !wait.is_zero() {
            let way_out = if attempts.is_told_to_wait { "as the authority has asked" } else { "or at a reload" };
            tracing::warn!(
                "getting a certificate for {name} has failed; trying again in {}, {way_out}",
                format_duration(wait)
            );
        }
        Arc::new(Mutex::new(Name { attempts, wait_until: self.clock.uptime() + wait, ..Name::default() }))
    }

    fn state_of(&self, name: &str) -> Option<Arc<Mutex<Name>>> {
        self.names.read().get(name).cloned()
    }

    /// With whether it has expired.
    pub fn certificate(&self, name: &str) -> Option<(Arc<CertifiedKey>, bool)> {
        let state = self.state_of(name)?;
        state.lock().certificate.as_ref().map(|held| (held.key.clone(), self.clock.now() > held.expires))
    }

    /// For a client that asks for no name that we know.
    pub fn any_certificate(&self) -> Option<Arc<CertifiedKey>> {
        self.names.read().values().find_map(|name| Some(name.lock().certificate.as_ref()?.key.clone()))
    }

    /// What the authority expects at `/.well-known/acme-challenge/{token}`.
    pub fn challenge_answer(&self, token: &str) -> Option<String> {
        self.orders.challenge_answer(token)
    }

    pub fn report(&self) -> AcmeReport {
        let names = self.names.read();
        let expiries = names.values().map(|name| name.lock().certificate.as_ref().map(|held| held.expires));
        AcmeReport {
            issued: self.issued.load(Relaxed),
            failures: self.failures.load(Relaxed),
            failing: names.values().filter(|name| name.lock().attempts.failures > 0).count() as u64,
            expiry: expiries.min().flatten(),
            ends: names
                .iter()
                .filter_map(|(name, it)| Some((name.clone(), it.lock().certificate.as_ref()?.expires)))
                .collect(),
        }
    }

    /// Begins whatever is due and not under way.
    pub fn renew(self: &Arc<Self>, settings: &Arc<Settings>, renewals: &mut Renewals) {
        renewals.retain(|_, task| !task.is_finished());
        for (name, state) in self.names.read().iter() {
            if !renewals.contains_key(name) && state.lock().has_work(&self.clock) {
                let work = self.clone().attend_to(settings.clone(), name.clone(), state.clone());
                renewals.insert(name.clone(), AbortOnDropHandle::new(tokio::spawn(work)));
            }
        }
    }

    async fn attend_to(self: Arc<Self>, settings: Arc<Settings>, name: String, state: Arc<Mutex<Name>>) {
        let (client, mut attempts) = (Client::new(&settings, &self.clock), state.lock().attempts.clone());
        let needs_window = state.lock().needs_window(&self.clock);
        if let (true, Ok(client)) = (needs_window, &client) {
            ask_for_window(client, &settings, &name, &state).await;
        }
        let (needs_certificate, is_unsaved) = {
            let state = state.lock();
            (state.needs_certificate(self.clock.now()), state.unsaved.is_some())
        };
        let (outcome, asked_to_wait) = match client {
            Ok(client) if needs_certificate => {
                let (orders, attempts) = (&self.orders, &mut attempts);
                let ordering = Ordering { orders, settings: &settings, client: &client, name: &name, attempts };
                (self.obtain(ordering, &state).await, client.last().retry_after)
            }
            Ok(_) if is_unsaved => (save(&settings, &name, &state).await, None),
            Ok(_) => return,
            Err(error) => (Err(error), None),
        };
        let wait = attempts.conclude(outcome.is_ok(), asked_to_wait, &self.clock);
        let wait_until = self.clock.uptime() + wait;
        // If the disk is at fault, the failure that matters says so already.
        let _ = Folder::of(&settings).keep_attempts(&name, attempts.clone()).await;
        let expires = {
            let mut state = state.lock();
            (state.attempts, state.wait_until) = (attempts, wait_until);
            state.certificate.as_ref().map(|held| format_rfc3339_seconds(held.expires))
        };
        let Err(error) = outcome else { return };
        self.failures.fetch_add(1, Relaxed);
        let meanwhile = match expires {
            Some(expires) => format!("the one that ends at {expires} goes on serving"),
            None => "it has none, so HTTPS fails for it".into(),
        };
        let wait = format_duration(wait);
        tracing::error!("cannot get a certificate for {name}: {error}; {meanwhile}; trying again in {wait}");
    }

    async fn obtain(&self, ordering: Ordering<'_>, state: &Mutex<Name>) -> Result<(), Error> {
        let Ordering { name, settings, .. } = ordering;
        tracing::info!("asking {} for a certificate for {name}", settings.acme_directory.0.authority());
        let replaces = state.lock().certificate.as_ref().and_then(|held| held.window.as_ref().and(held.id.clone()));
        let pem = ordering.obtain(replaces).await.map_err(Error::new)?;
        let certificate = Certificate::parse(&pem, name)?;
        let expires = format_rfc3339_seconds(certificate.expires);
        state.lock().unsaved = Some(pem);
        let saved = save(settings, name, state).await;
        {
            let mut state = state.lock();
            (state.certificate, state.is_discarded) = (Some(certificate), false);
        }
        self.issued.fetch_add(1, Relaxed);
        tracing::info!("obtained a certificate for {name}, valid until {expires}");
        saved
    }
}

impl Attempts {
    /// Notes how one went, and returns the time until the next.
    fn conclude(&mut self, has_succeeded: bool, asked_to_wait: Option<Duration>, clock: &Clock) -> Duration {
        if has_succeeded {
            *self = Self::default();
            return REST;
        }
        self.failures = self.failures.saturating_add(1);
        let wait = back_off(self.failures).max(asked_to_wait.unwrap_or_default());
        self.retry_at = clock.timestamp().seconds() + wait.as_secs() as i64;
        self.is_told_to_wait = asked_to_wait == Some(wait);
        wait
    }
}

fn back_off(failures: usize) -> Duration {
    Duration::from_secs(60 * BACK_OFF[failures.clamp(1, BACK_OFF.len()) - 1])
}

/// With no answer, the time of renewal stays as it was.
async fn ask_for_window(client: &Client, settings: &Settings, name: &str, state: &Mutex<Name>) {
    let Some(id) = state.lock().certificate.as_ref().and_then(|held| held.id.clone()) else { return };
    let window = renewal_info::window(client, &settings.acme_directory.0, &id).await;
    let window = window.inspect_err(|why| tracing::info!("cannot learn when to renew {name}: {}", Error::new(why)));
    if let Some(held) = state.lock().certificate.as_mut().filter(|held| held.id.as_ref() == Some(&id)) {
        held.ask_at = client.clock.uptime() + renewal_info::interval(client);
        window.into_iter().flatten().for_each(|window| held.renew_within(window));
    }
}

async fn save(settings: &Settings, name: &str, state: &Mutex<Name>) -> Result<(), Error> {
    let Some(pem) = state.lock().unsaved.clone() else { return Ok(()) };
    Folder::of(settings).keep_certificate(name, pem).await?;
    state.lock().unsaved = None;
    Ok(())
}
