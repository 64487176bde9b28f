//! One order for one name, proved by the HTTP challenge (RFC 8555 §7.4, §8.3).

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::Request;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient, Identifier, Key, NewOrder,
    Order, OrderStatus, RetryPolicy,
};
use parking_lot::Mutex;
use rcgen::{CertificateParams, DistinguishedName, KeyPair, PKCS_ECDSA_P256_SHA256};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer};

use super::files::Folder;
use crate::config::Settings;
use crate::semantics::target::{Scheme, Url};
use crate::support::error::{Context, Error};
use crate::upstream::Connector;

const REQUEST_TIME_LIMIT: Duration = Duration::from_secs(30);
const ORDER_TIME_LIMIT: Duration = Duration::from_secs(300);
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(130));
const LARGEST_ANSWER: usize = 1 << 20;

type Problem = Box<dyn std::error::Error + Send + Sync>;

/// The answer to each token of the order under way.
#[derive(Default)]
pub(super) struct Challenges(Mutex<HashMap<String, String>>);

impl Challenges {
    pub fn answer(&self, token: &str) -> Option<String> {
        self.0.lock().get(token).cloned()
    }
}

/// A new private key and its chain, in PEM.
pub(super) async fn obtain(settings: &Settings, name: &str, challenges: &Challenges) -> Result<String, Error> {
    let ordering = async { order(&account(settings).await?, name, challenges).await };
    let outcome = tokio::time::timeout(ORDER_TIME_LIMIT, ordering).await;
    challenges.0.lock().clear();
    outcome.map_err(|_| Error::new("the authority took too long"))?.map_err(Error::new)
}

/// Registering a known key finds its account (RFC 8555 §7.3.1), so the key is all that has to be kept.
async fn account(settings: &Settings) -> Result<Account, Problem> {
    let der = PrivatePkcs8KeyDer::from(Folder::of(settings).account_key().await?.serialize_der());
    let key = Key::from_pkcs8_der(der.clone_key()).context("account.key is not a P-256 key")?;
    let client = Client(Arc::new(Connector::trusting(settings, settings.acme_ca.as_deref())?));
    let directory = settings.acme_directory.0.to_string();
    let contact = settings.acme_contact.as_ref().map(|address| format!("mailto:{}", address.0));
    let (account, _) = Account::builder_with_http(Box::new(client))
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

async fn order(account: &Account, name: &str, challenges: &Challenges) -> Result<String, Problem> {
    let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(name.into())])).await?;
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status == AuthorizationStatus::Pending {
            let mut challenge =
                authorization.challenge(ChallengeType::Http01).ok_or("the authority offers no HTTP challenge")?;
            challenges.0.lock().insert(challenge.token.clone(), challenge.key_authorization().as_str().into());
            challenge.set_ready().await?;
        }
    }
    match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => {}
        outcome => {
            let why = why_refused(&mut order).await.or(outcome.err().map(|error| error.to_string()));
            let why = why.unwrap_or("no reason was given".into());
            return Err(format!("the authority could not confirm that port 80 of {name} leads here: {why}").into());
        }
    }
    let (key, mut params) =
        (KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?, CertificateParams::new([name.to_owned()])?);
    params.distinguished_name = DistinguishedName::new();
    order.finalize_csr(params.serialize_request(&key)?.der()).await?;
    Ok(key.serialize_pem() + &order.poll_certificate(&POLLING).await?)
}

/// The order only says that it failed. Its challenge says why.
async fn why_refused(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let state = authorization.refresh().await.ok()?;
    state.challenges.iter().find_map(|challenge| Some(challenge.error.as_ref()?.to_string()))
}

struct Client(Arc<Connector>);

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let connector = self.0.clone();
        let asking = async move {
            let (head, body) = request.into_parts();
            let url = Url::parse(&head.uri.to_string()).filter(|url| url.scheme() == Scheme::Https);
            let url = url.ok_or("the authority gave a URL that is not https://")?;
            let request = Request::from_parts(head, Full::new(body.collect().await?.to_bytes()));
            let answer =
                tokio::time::timeout(REQUEST_TIME_LIMIT, connector.ask_once(&url, request, Some(LARGEST_ANSWER)));
            let answer = answer.await.map_err(|_| "the authority did not answer in time")?;
            // The connector takes whatever it reaches for an origin.
            let answer = answer.map_err(|error| error.to_string().replace("the origin", "the authority"))?;
            Ok::<_, Problem>(answer.map(Full::new).into())
        };
        Box::pin(async { asking.await.map_err(instant_acme::Error::Other) })
    }
}
