//! A request as the proxy understands it.
//!
//! Invariant: an [`Ask`] cannot be cloned. [`Ask::derive`] is the only way to copy one, and copies only what is safe, so
//! nothing that outlasts a request or acts on its own can repeat a write.

pub(super) mod read;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::header::{
    ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, CACHE_CONTROL, CONTENT_LENGTH, COOKIE, DNT, HOST, IF_MATCH,
    IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, PRAGMA, RANGE, UPGRADE_INSECURE_REQUESTS,
    USER_AGENT,
};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};

use super::interim::{Exchange, Interim};
use crate::access::is_loopback;
use crate::routes::{Route, Routes, Routing, SetAside};
use crate::semantics::caching::conditional;
use crate::semantics::caching::guessed::Traits;
use crate::semantics::caching::vary::ROUTE_KEY;
use crate::semantics::fields::identity::may_identify;
use crate::semantics::fields::range;
use crate::semantics::target::{Scheme, Url};
use crate::semantics::{Demands, Offer, signed_url};
use crate::store::{Query, authorised_key};
use crate::support::clock::Timestamp;
use crate::telemetry::Story;

/// The far end of a client connection.
#[derive(Clone)]
pub(crate) struct Client {
    /// No other connection has the same.
    pub id: u64,
    pub address: IpAddr,
    pub scheme: Scheme,
    /// Where 1xx answers go, on a connection that can carry them.
    pub interim: Option<Arc<Interim>>,
    /// The site that this connection is an opened tunnel to. Its requests can be for no other.
    pub intercepted: Option<Url>,
    /// Who logged in to open that tunnel, for the log.
    pub user: Option<Arc<str>>,
}

impl Client {
    pub fn new(address: IpAddr, scheme: Scheme) -> Self {
        static CONNECTIONS: AtomicU64 = AtomicU64::new(0);
        Self {
            id: CONNECTIONS.fetch_add(1, Ordering::Relaxed),
            address,
            scheme,
            interim: None,
            intercepted: None,
            user: None,
        }
    }
}

/// Whose request it is, which decides what it keeps of the one that it is derived from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Purpose {
    /// A client's, with its credentials. A copy fetches more of that client's answer.
    Client,
    /// The same, without the cookies that have been shown not to matter.
    AsGuest,
    /// A client's, for the whole object and for the store alone.
    Background,
    /// Asks what a guest gets, to compare that with a visitor's copy.
    GuestCopy,
    /// Asks by HEAD whether someone with no credentials may have it.
    GuestCheck,
    /// Renews a copy before it expires.
    Refresh,
    /// Fetches what a client is likely to ask for next.
    Prefetch,
    /// `OPTIONS *`, to learn whether the origin answers at all.
    Probe,
}

impl Purpose {
    /// Whether nobody has asked for its answer.
    pub fn is_speculative(self) -> bool {
        matches!(self, Self::Refresh | Self::Prefetch)
    }

    fn keeps(self, name: &HeaderName) -> bool {
        let narrows_answer =
            || matches!(*name, RANGE | IF_RANGE | IF_MATCH | IF_UNMODIFIED_SINCE | IF_NONE_MATCH | IF_MODIFIED_SINCE);
        match self {
            Self::Client => true,
            Self::AsGuest => name != COOKIE,
            Self::Background => !narrows_answer(),
            Self::GuestCopy => name != COOKIE && !narrows_answer(),
            Self::Refresh | Self::Prefetch => {
                !(narrows_answer() || matches!(*name, CACHE_CONTROL | PRAGMA | CONTENT_LENGTH) || may_identify(name))
            }
            Self::GuestCheck => matches!(*name, ACCEPT | USER_AGENT),
            Self::Probe => false,
        }
    }
}

/// Whether a refresh must take a field from the request that a copy was made from. What every browser sends is not
/// worth keeping, since any hit has it too.
pub(super) fn is_kept_for_refresh(name: &HeaderName) -> bool {
    let is_usual = matches!(*name, HOST | ACCEPT | ACCEPT_ENCODING | ACCEPT_LANGUAGE | USER_AGENT)
        || matches!(*name, DNT | UPGRADE_INSECURE_REQUESTS)
        || name.as_str().starts_with("sec-")
        || name == "priority";
    !is_usual && Purpose::Refresh.keeps(name)
}

pub(super) struct Ask {
    pub purpose: Purpose,
    pub method: Method,
    pub version: Version,
    /// As its route leaves it.
    pub url: Url,
    pub routing: Routing,
    /// The query parameters that its route has removed from that.
    pub dropped_query: Option<String>,
    /// How many nodes of the cluster it has been through.
    pub hops: u8,
    /// `OPTIONS *`
    pub about_the_server: bool,
    /// End-to-end fields only.
    pub headers: HeaderMap,
    pub set_aside: SetAside,
    /// Set if its route compares guests, and has left something out of it.
    pub withheld: Option<Box<Withheld>>,
    /// It has one of its route's `bypass_cookies`.
    pub is_logged_in: bool,
    pub extensions: Extensions,
    pub demands: Demands,
    /// Set if the origin authorises it each time, and its body may then come from the store.
    pub authorising: Option<Box<Authorising>>,
    /// Set if it may be given stored text in another coding.
    pub offer: Option<Offer>,
    pub upgrade: Option<HeaderValue>,
    pub takes_trailers: bool,
    /// The connection's peer, which alone has loopback's rights.
    pub client: IpAddr,
    /// The same, or the client that a trusted balancer reports.
    pub visitor: IpAddr,
    pub connection: u64,
    /// The hash of its route's `visit_header`.
    pub visit_name: Option<u64>,
    pub interim: Option<Exchange>,
    pub arrived: Timestamp,
    pub story: Option<Arc<Story>>,
}

impl Ask {
    /// A request like this one, for `url` or else for the same. `None` unless this one is safe.
    pub fn derive(&self, purpose: Purpose, url: Option<Url>, routes: &Routes) -> Option<Self> {
        matches!(self.method, Method::GET | Method::HEAD).then_some(())?;
        let is_kept =
            |name| purpose.keeps(name) || (purpose == Purpose::Background && name == RANGE && self.signs_range());
        let fields = self.headers.iter().filter(|&(name, _)| is_kept(name));
        let mut headers: HeaderMap = fields.map(|(name, value)| (name.clone(), value.clone())).collect();
        let routing = url.as_ref().map_or(self.routing, |url| routes.find(url));
        let route = &routes.all()[routing.rules];

        let is_for_its_client = !(purpose.is_speculative() || matches!(purpose, Purpose::Probe | Purpose::GuestCheck));
        let set_aside = if is_for_its_client { self.set_aside.clone() } else { route.sort_out_cookies(&mut headers) };
        let withheld = self.withheld.clone().filter(|_| is_for_its_client && url.is_none());
        let mut demands = Demands { revalidates: self.demands.revalidates, ..demands_on(route, &headers) };
        demands.is_versioned = url.as_ref().map_or(self.demands.is_versioned, |url| route.is_versioned(url.path()));
        let (url, authorising) = match url {
            Some(url) => Authorising::of(route, url, &mut demands),
            None if purpose == Purpose::Probe => (self.url.root(), None),
            None => {
                let signed = self.signed().filter(|_| is_for_its_client);
                Authorising::of(route, signed.unwrap_or(&self.url).clone(), &mut demands)
            }
        };
        let (method, demands) = match purpose {
            Purpose::Client | Purpose::AsGuest => (self.method.clone(), demands),
            // One such fetch is enough, however many clients insist on the origin's word.
            Purpose::Background => (Method::GET, demands.without_reload()),
            Purpose::Refresh => (Method::GET, Demands { min_fresh: Some(u32::MAX), ..demands }),
            Purpose::GuestCopy | Purpose::Prefetch => (Method::GET, demands),
            Purpose::GuestCheck => (Method::HEAD, demands),
            Purpose::Probe => (Method::OPTIONS, demands),
        };
        Some(Self {
            purpose,
            method,
            url,
            routing,
            headers,
            set_aside,
            withheld,
            demands,
            authorising,
            about_the_server: purpose == Purpose::Probe,
            dropped_query: self.dropped_query.clone(),
            extensions: if is_for_its_client { self.extensions.clone() } else { Extensions::new() },
            // A visitor's digest is of the origin's own bytes.
            offer: self.offer.filter(|_| purpose != Purpose::GuestCopy),
            interim: self.interim.clone().filter(|_| purpose == Purpose::AsGuest),
            story: self.story.clone().filter(|_| matches!(purpose, Purpose::Client | Purpose::AsGuest)),
            upgrade: None,
            ..*self
        })
    }

    /// The same request, with all that its route has withheld. Its answer must not be stored.
    pub fn as_sent(&self, routes: &Routes) -> Option<Self> {
        let mut sent = Self { interim: self.interim.clone(), ..self.derive(Purpose::Client, None, routes)? };
        sent.restore_withheld();
        Some(sent)
    }

    /// The same, but for the URL that guests share. A page may repeat its query, and would differ for that reason alone.
    pub fn for_comparison(&self, routes: &Routes) -> Option<Self> {
        let mut sent = self.as_sent(routes)?;
        sent.withheld.iter_mut().for_each(|withheld| withheld.url = None);
        Some(Self { dropped_query: self.dropped_query.clone(), ..sent })
    }

    /// For a request that leaves the store out.
    pub fn restore_withheld(&mut self) {
        let Some(withheld) = &mut self.withheld else { return };
        (withheld.is_restored, self.dropped_query) = (true, None);
        if let Some(cookies) = withheld.cookies.take() {
            self.set_aside.forget_cookies();
            self.headers.insert(COOKIE, cookies);
            self.demands.has_cookie = true;
        }
    }

    /// The `Cookie` line that it came with, if some of that is withheld.
    pub fn withheld_cookies(&self) -> &[u8] {
        self.withheld.as_ref().and_then(|withheld| withheld.cookies.as_ref()).map_or(&[], HeaderValue::as_bytes)
    }

    pub fn traits(&self) -> Traits {
        Traits::of(self.visitor, self.client, &self.headers)
    }

    pub fn route<'a>(&self, routes: &'a Routes) -> &'a Route {
        &routes.all()[self.routing.rules]
    }

    pub fn key(&self) -> &str {
        self.authorising.as_ref().map_or(self.url.as_str(), |authorising| &authorising.key)
    }

    /// The URL as the client gave it, if that has a signature.
    pub fn signed(&self) -> Option<&Url> {
        self.authorising.as_ref()?.signed.as_ref()
    }

    /// What the origin is asked for.
    pub fn target(&self) -> &Url {
        let restored = || self.withheld.as_ref().filter(|withheld| withheld.is_restored)?.url.as_ref();
        self.signed().or_else(restored).unwrap_or(&self.url)
    }

    /// Whether an equal strong validator shows that it would be sent the bytes that are stored. It does not for a
    /// member's page, since origins give everyone the same validator for pages that differ.
    pub fn trusts_validators(&self) -> bool {
        self.authorising.is_some() || !self.demands.is_personal()
    }

    pub fn query(&self) -> Query<'_> {
        Query {
            key: self.key(),
            headers: &self.headers,
            demands: &self.demands,
            loopback_client: is_loopback(self.client),
            offer: self.offer,
            in_any_coding: false,
            arrived: self.arrived,
        }
    }

    /// Makes a copy of its fields into those for an origin or a peer.
    pub fn restore_fields(&self, headers: &mut HeaderMap) {
        if self.demands.has_route_key {
            headers.remove(ROUTE_KEY);
        }
        self.set_aside.put_back(headers);
        self.story.iter().for_each(|story| story.add_id_to(headers));
    }

    /// A step for the trace, if somebody is watching. `text` must hold no secret.
    pub fn note(&self, step: &'static str, text: impl FnOnce() -> String) {
        if let Some(story) = &self.story {
            story.note(step, text);
        }
    }

    /// RFC 9110 §14.2: only GET has ranges.
    pub fn is_ranged(&self) -> bool {
        self.method == Method::GET && self.demands.has_range
    }

    /// Whether the origin's answer to it would be less than the whole body.
    pub fn wants_a_part(&self) -> bool {
        self.is_ranged() && (!range::is_from_start_to_end(&self.headers) || self.headers.contains_key(IF_RANGE))
    }

    /// Whether its range must reach the origin just as it is.
    pub fn signs_range(&self) -> bool {
        self.is_ranged() && self.may_sign_range()
    }

    /// The same, where it may also have signed that it has none.
    pub fn may_sign_range(&self) -> bool {
        signed_url::covers_range(&self.headers, self.target().query())
    }

    /// Whether the client's own copy is the one described, so that 304 is the answer.
    pub fn has_copy_of(&self, status: StatusCode, response: &HeaderMap) -> bool {
        self.demands.has_copy && conditional::is_not_modified(&self.headers, status, response)
    }

    /// Whether a stored response answers it just as it is.
    pub fn is_plain(&self) -> bool {
        !self.is_ranged() && !self.demands.has_copy
    }
}

fn demands_on(route: &Route, headers: &HeaderMap) -> Demands {
    let demands = Demands::of(headers);
    if route.ignores_reloads { demands.content_with_any_fresh() } else { demands }
}

/// What a request was as its client sent it, where that differs from what is asked for a copy that guests share.
#[derive(Clone)]
pub(super) struct Withheld {
    cookies: Option<HeaderValue>,
    url: Option<Url>,
    is_restored: bool,
}

/// The answers to such a request are kept under a key of their own, which no other request has, and are never fresh.
pub(super) struct Authorising {
    key: String,
    /// It is sent, but neither stored nor logged.
    signed: Option<Url>,
    /// It has something besides a signature that may say who is asking.
    pub has_credentials: bool,
}

impl Authorising {
    /// Takes `url` as the client gave it, and returns it as its route leaves it.
    fn of(route: &Route, url: Url, demands: &mut Demands) -> (Url, Option<Box<Self>>) {
        let signed = route.downloads.is_signed(url.path_and_query()).then(|| url.clone());
        let (url, has_credentials) = (route.rewrite_url(url), demands.is_personal());
        if signed.is_none() && !(route.downloads.authorise && has_credentials) {
            return (url, None);
        }
        // So that every rule for personal requests holds for it.
        demands.has_token = true;
        let key = authorised_key(url.as_str());
        (url, Some(Box::new(Self { key, signed, has_credentials })))
    }
}
