//! One order for one name, proved by the HTTP challenge (RFC 8555 §7.4, §8.3).
//!
//! Each step follows from the state that the authority reports. So one that fails can be taken again, and an order can
//! be taken up after a restart.

use std::collections::HashMap;
use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeStatus, ChallengeType, Identifier, Key, NewOrder,
    Order, OrderStatus,
};
use parking_lot::Mutex;
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};

use super::client::{Client, Problem};
use super::files::{Attempts, Folder, KeptOrder};
use crate::config::Settings;
use crate::support::error::{Context, Error};

/// An order that takes longer is left for the next attempt.
const PATIENCE: Duration = Duration::from_secs(130);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// What the orders of all names share.
#[derive(Default)]
pub(super) struct Orders {
    /// By name, the token of the challenge under way and its answer.
    challenges: Mutex<HashMap<String, (String, String)>>,
    /// Held while one finds its account, so that only one key is made and orders do not all begin at once.
    turn: tokio::sync::Mutex<()>,
}

impl Orders {
    pub fn challenge_answer(&self, token: &str) -> Option<String> {
        self.challenges.lock().values().find(|(own, _)| own == token).map(|(_, answer)| answer.clone())
    }
}

pub(super) struct Ordering<'a> {
    pub orders: &'a Orders,
    pub settings: &'a Settings,
    pub client: &'a Client,
    pub name: &'a str,
    /// Its order is the one to take up, and is left as the one for the next attempt.
    pub attempts: &'a mut Attempts,
}

impl Ordering<'_> {
    /// A new private key and its chain, in PEM.
    pub async fn obtain(mut self, replaces: Option<CertificateIdentifier<'_>>) -> Result<String, Problem> {
        let account = self.account().await?;
        let order = match self.take_up(&account).await? {
            Some(order) => order,
            None => self.place(&account, replaces).await?,
        };
        let outcome = self.complete(order).await;
        self.orders.challenges.lock().remove(self.name);
        self.attempts.order.take_if(|_| outcome.is_ok());
        outcome
    }

    /// Registering a known key finds its account (RFC 8555 §7.3.1), so the key is all that has to be kept.
    async fn account(&self) -> Result<Account, Problem> {
        let (_turn, settings) = (self.orders.turn.lock().await, self.settings);
        let der = PrivatePkcs8KeyDer::from(Folder::of(settings).account_key().await?.serialize_der());
        let key = Key::from_pkcs8_der(der.clone_key()).context("account.key is not a P-256 key")?;
        let directory = settings.acme_directory.0.to_string();
        let contact = settings.acme_contact.as_ref().map(|address| format!("mailto:{}", address.0));
        let (account, _) = Account::builder_with_http(Box::new(self.client.clone()))
            .create_from_key((key, PrivateKeyDer::Pkcs8(der)), directory.clone())
            .await
            .context(format_args!("no account at {directory}"))?;
        if let Some(contact) = contact
            && let Err(error) = account.update_contacts(&[&contact]).await
        {
            tracing::warn!("the authority did not take acme_contact: {}", Error::new(error));
        }
        Ok(account)
    }

    /// `None` if there is no order, or the authority has given it up.
    async fn take_up(&mut self, account: &Account) -> Result<Option<Order>, Problem> {
        let Some(kept) = &self.attempts.order else { return Ok(None) };
        let mut order = match account.order(kept.url.clone()).await {
            Err(error) if self.client.last().is_trouble => return Err(error.into()),
            outcome => outcome.ok(),
        };
        order.take_if(|order| order.state().status == OrderStatus::Invalid);
        self.attempts.order.take_if(|_| order.is_none());
        Ok(order)
    }

    /// A renewal that names what it `replaces` may be spared the authority's limits (RFC 9773 §5).
    async fn place(&self, account: &Account, replaces: Option<CertificateIdentifier<'_>>) -> Result<Order, Problem> {
        let names = [Identifier::Dns(self.name.into())];
        if let Some(id) = replaces {
            match account.new_order(&NewOrder::new(&names).replaces(id)).await {
                // It may be another account's, or have been replaced already.
                Err(_) if !self.client.last().is_trouble => {}
                outcome => return Ok(outcome?),
            }
        }
        Ok(account.new_order(&NewOrder::new(&names)).await?)
    }

    async fn complete(&mut self, mut order: Order) -> Result<String, Problem> {
        let (clock, mut pause) = (&self.client.clock, FIRST_PAUSE);
        let deadline = clock.uptime() + PATIENCE;
        loop {
            let why = match self.step(&mut order).await {
                Ok(Some(pem)) => return Ok(pem),
                Ok(None) => "the authority took too long".into(),
                Err(why) if self.client.last().is_trouble => why,
                Err(why) => {
                    self.attempts.order = None;
                    return Err(why);
                }
            };
            let wait = self.client.last().retry_after.unwrap_or(pause);
            if clock.uptime() + wait > deadline {
                return Err(why);
            }
            tokio::time::sleep(wait).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }

    /// `None` if it is the authority's turn.
    async fn step(&mut self, order: &mut Order) -> Result<Option<String>, Problem> {
        match order.refresh().await?.status {
            OrderStatus::Pending => self.accept_challenge(order).await?,
            OrderStatus::Ready => self.finalise(order).await?,
            OrderStatus::Processing => {}
            OrderStatus::Valid => {
                let key = &self.attempts.order.as_ref().ok_or("the authority issued a certificate unasked")?.key;
                return Ok(order.certificate().await?.map(|chain| format!("{key}{chain}")));
            }
            OrderStatus::Invalid => return Err(self.why_refused(order).await.into()),
        }
        Ok(None)
    }

    async fn accept_challenge(&self, order: &mut Order) -> Result<(), Problem> {
        let mut authorizations = order.authorizations();
        let mut authorization = authorizations.next().await.ok_or("the authority asks for no proof")??;
        if authorization.refresh().await?.status == AuthorizationStatus::Pending {
            let mut challenge =
                authorization.challenge(ChallengeType::Http01).ok_or("the authority offers no HTTP challenge")?;
            let answer = (challenge.token.clone(), challenge.key_authorization().as_str().into());
            let is_new = self.orders.challenges.lock().insert(self.name.into(), answer).is_none();
            if is_new && challenge.status == ChallengeStatus::Pending {
                challenge.set_ready().await.inspect_err(|_| drop(self.orders.challenges.lock().remove(self.name)))?;
            }
        }
        Ok(())
    }

    /// The key is kept first, since the certificate may be issued even if we never hear of it.
    async fn finalise(&mut self, order: &mut Order) -> Result<(), Problem> {
        let key = match &self.attempts.order {
            Some(kept) => KeyPair::from_pem(&kept.key)?,
            None => KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?,
        };
        self.attempts.order = Some(KeptOrder { url: order.url().into(), key: key.serialize_pem() });
        // A full disk is no reason to go without a certificate, and saving that will report it.
        let _ = Folder::of(self.settings).keep_attempts(self.name, self.attempts.clone()).await;
        let mut params = CertificateParams::new([self.name.to_owned()])?;
        params.distinguished_name = DistinguishedName::new();
        Ok(order.finalize_csr(params.serialize_request(&key)?.der()).await?)
    }

    /// The order may only say that it failed. Its challenge says why.
    async fn why_refused(&self, order: &mut Order) -> String {
        let of_challenge = async {
            let mut authorizations = order.authorizations();
            let mut authorization = authorizations.next().await?.ok()?;
            let state = authorization.refresh().await.ok()?;
            state.challenges.iter().find_map(|challenge| Some(challenge.error.as_ref()?.to_string()))
        };
        match (of_challenge.await, &order.state().error) {
            (Some(why), _) => {
                format!("the authority could not confirm that port 80 of {} leads here: {why}", self.name)
            }
            (None, Some(why)) => format!("the authority refused the order: {why}"),
            (None, None) => "the authority refused the order, and gave no reason".into(),
        }
    }
}
