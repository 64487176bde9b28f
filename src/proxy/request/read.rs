//! Checks a client's request and works out what it is for. Nothing ambiguous gets past here.

use std::sync::Arc;

use http::header::{COOKIE, EXPECT, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, Method, Uri, Version, request};
use xxhash_rust::xxh3::xxh3_64;

use super::{Ask, Authorising, Client, Purpose, Withheld, demands_on};
use crate::access::{Network, is_loopback};
use crate::config::Settings;
use crate::proxy::interim::Exchange;
use crate::proxy::via::Pseudonym;
use crate::routes::{Routes, SetAside};
use crate::semantics::caching::recoding;
use crate::semantics::caching::vary::ROUTE_KEY;
use crate::semantics::fields::request_kind::Wants;
use crate::semantics::fields::{X_FORWARDED_PROTO, has_member, joined, lower_case, members, value};
use crate::semantics::target::{Scheme, Url};
use crate::semantics::{Offer, hop_by_hop};
use crate::support::clock::Timestamp;
use crate::support::failure::{Cause, Failure};

pub(in crate::proxy) struct RequestReader {
    routes: Arc<Routes>,
    pseudonym: Pseudonym,
    is_reverse: bool,
    compresses: bool,
    takes_other_purge_methods: bool,
    trusted_proxies: Vec<Network>,
    most_fields: usize,
}

fn bad(why: &str) -> Failure {
    Cause::BadRequest.because(why)
}

impl RequestReader {
    pub fn new(settings: &Settings, routes: Arc<Routes>, pseudonym: Pseudonym) -> Self {
        Self {
            routes,
            pseudonym,
            is_reverse: settings.is_reverse(),
            compresses: settings.compress && settings.is_reverse(),
            takes_other_purge_methods: settings.other_purge_methods && settings.is_reverse(),
            trusted_proxies: settings.trusted_proxies.clone(),
            most_fields: settings.max_header_fields.get() as usize,
        }
    }

    pub fn is_purge(&self, method: &Method) -> bool {
        match method.as_str() {
            "PURGE" => true,
            "BAN" | "URIBAN" | "PURGEKEYS" | "PURGETAGS" | "SOFTPURGE" => self.takes_other_purge_methods,
            _ => false,
        }
    }

    /// `named` is the URL, if it has been worked out already.
    pub fn read(
        &self,
        client: &Client,
        head: request::Parts,
        named: Option<Url>,
        arrived: Timestamp,
    ) -> Result<Ask, (Failure, Wants)> {
        let refuse = |failure, headers: &HeaderMap| (failure, Wants::of(headers));
        let request::Parts { method, uri, version, mut headers, extensions, .. } = head;
        let (mut upgrade, mut takes_trailers, mut claims_key) = (None, false, false);
        // One pass is cheaper than a look-up for each name.
        for name in headers.keys() {
            match *name {
                _ if self.pseudonym.is_in(name, &headers) => {
                    return Err(refuse(
                        Cause::Loop.because("this request has been through this proxy already"),
                        &headers,
                    ));
                }
                TRANSFER_ENCODING if !hop_by_hop::is_only_chunked(&headers) => {
                    return Err(refuse(
                        Cause::UnsupportedCoding.because("a request's only transfer coding must be chunked"),
                        &headers,
                    ));
                }
                EXPECT if members(&headers, EXPECT).any(|expected| !expected.eq_ignore_ascii_case(b"100-continue")) => {
                    return Err(refuse(
                        Cause::ExpectationFailed.because("the only expectation understood is 100-continue"),
                        &headers,
                    ));
                }
                UPGRADE if version == Version::HTTP_11 => upgrade = hop_by_hop::requested_upgrade(&headers),
                TE => takes_trailers = has_member(&headers, TE, "trailers"),
                _ => claims_key |= name == ROUTE_KEY,
            }
        }
        let url = named.map_or_else(|| self.locate(client, &method, &uri, version, &headers), Ok);
        let url = url.map_err(|failure| refuse(failure, &headers))?;
        // RFC 9113 §8.2.3
        if version == Version::HTTP_2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
            headers.insert(COOKIE, value(joined(&headers, COOKIE, b"; ")));
        }
        if headers.len() > self.most_fields {
            return Err(refuse(
                Cause::TooManyFields.because(format_args!("the request has over {} fields", self.most_fields)),
                &headers,
            ));
        }
        hop_by_hop::strip(&mut headers);
        if claims_key {
            headers.remove(ROUTE_KEY);
        }
        let routing = self.routes.find(&url);
        if self.is_reverse && routing.origins.is_none() && !self.is_purge(&method) {
            return Err(refuse(Cause::NoRoute.because("no site is served here under that name and path"), &headers));
        }
        let route = &self.routes.all()[routing.rules];
        let visit_name =
            route.downloads.visit_header.as_ref().and_then(|name| Some(xxh3_64(headers.get(name)?.as_bytes())));
        // It goes to no origin, and its fields decide whether it is allowed.
        if !self.is_purge(&method) {
            route.trim_request(&mut headers);
        }
        let is_logged_in = route.cookies.bypass.is_any_in(&headers);
        let is_for_store = matches!(method, Method::GET | Method::HEAD) && upgrade.is_none() && !route.bypass;
        let is_guests = is_for_store && !is_logged_in;
        let may_withhold = is_guests && route.compares_guests && route.cookies.keep.is_some();
        let sent_cookies =
            (may_withhold && headers.contains_key(COOKIE)).then(|| value(joined(&headers, COOKIE, b"; ")));
        let set_aside = if is_guests { route.sort_out_cookies(&mut headers) } else { SetAside::default() };
        let (dropped_query, mut demands) = (route.dropped_from(&url), demands_on(route, &headers));
        demands.revalidates = route.revalidates(url.path());
        demands.is_versioned = route.is_versioned(url.path());
        // A client that is about to push asks so what the registry still has.
        demands.no_cache |= method == Method::HEAD && route.name_in_registry(&url).is_some();
        let sent_url = (route.compares_guests && dropped_query.is_some()).then(|| url.clone());
        let withheld = (sent_cookies.is_some() || sent_url.is_some())
            .then(|| Box::new(Withheld { cookies: sent_cookies, url: sent_url, is_restored: false }));
        let (url, authorising) = Authorising::of(route, url, &mut demands);
        let names_a_copy = demands.has_range || demands.expects_tag;
        let offer = || Offer::of(&headers).naming(names_a_copy.then(|| recoding::named(&headers)).flatten());
        Ok(Ask {
            routing,
            set_aside,
            withheld,
            is_logged_in,
            purpose: Purpose::Client,
            hops: 0,
            about_the_server: uri.path() == "*",
            offer: (self.compresses && !demands.no_transform).then(offer),
            demands,
            authorising,
            client: client.address,
            visitor: client.address,
            connection: client.id,
            visit_name,
            // RFC 9110 §15.2: an HTTP/1.0 client is sent no 1xx.
            interim: client.interim.as_ref().filter(|_| version == Version::HTTP_11).map(Exchange::begin),
            arrived,
            method,
            version,
            dropped_query,
            url,
            headers,
            extensions,
            upgrade,
            takes_trailers,
            story: None,
        })
    }

    /// RFC 9112 §3.2. An absolute target outranks `Host`, which is then written anew from it.
    fn locate(
        &self,
        client: &Client,
        method: &Method,
        uri: &Uri,
        version: Version,
        headers: &HeaderMap,
    ) -> Result<Url, Failure> {
        let mut hosts = headers.get_all(HOST).iter().map(|host| host.to_str().unwrap_or("?"));
        let (host, target_host) = (hosts.next(), uri.authority().map(|authority| authority.as_str()));
        let contradicts = |(host, target): (&str, &str)| !host.eq_ignore_ascii_case(target);
        if hosts.next().is_some() || (version == Version::HTTP_2 && host.zip(target_host).is_some_and(contradicts)) {
            return Err(bad("the request names more than one Host"));
        }
        let path = uri.path_and_query().map_or("", |path| path.as_str());
        let is_tunnel = method == Method::CONNECT;
        if (path == "*" && method != Method::OPTIONS) || (!is_tunnel && target_host.is_some() && uri.scheme().is_none())
        {
            return Err(bad("the request's target is neither a path nor a URL"));
        }
        let malformed = || bad("the request's host must be a name or an address, with at most a port");

        if is_tunnel && (self.is_reverse || client.intercepted.is_some()) {
            return Err(Cause::MethodNotAllowed.because("no tunnel can be opened from here"));
        }
        if let Some(site) = &client.intercepted {
            let url = Url::new(Scheme::Https, target_host.or(host).unwrap_or(site.authority()), path)
                .ok_or_else(malformed)?;
            if url.site() != site.site() {
                return Err(Cause::Misdirected.because(format_args!("this connection is to {}", site.authority())));
            }
            return Ok(url);
        }
        if self.is_reverse {
            let any_origin = || {
                self.routes
                    .all()
                    .iter()
                    .rev()
                    .find_map(|route| route.origins.first())
                    .filter(|_| version == Version::HTTP_10)
            };
            let authority = target_host
                .or(host)
                .or_else(|| any_origin().map(Url::authority))
                .ok_or_else(|| bad("the request has no Host"))?;
            // That is how `tenure warm` asks for the HTTPS side of a site.
            let named = uri
                .scheme_str()
                .filter(|_| version != Version::HTTP_2 && is_loopback(client.address))
                .and_then(Scheme::parse);
            return Url::new(named.unwrap_or_else(|| self.scheme_seen_by(client, headers)), authority, path)
                .ok_or_else(malformed);
        }

        let authority = target_host
            .ok_or_else(|| bad("this is a forward proxy: set it as your proxy, or ask it for a whole URL"))?;
        let scheme = match uri.scheme_str() {
            None if uri.port().is_some() => Scheme::Https,
            None => return Err(bad("CONNECT needs a host and a port")),
            Some(_) if is_tunnel => return Err(bad("CONNECT needs a host and a port, not a URL")),
            Some(scheme) => Scheme::parse(scheme).ok_or_else(|| bad("only http and https URLs are proxied"))?,
        };
        Url::new(scheme, authority, path).ok_or_else(malformed)
    }

    /// A trusted proxy in front of us may have taken the TLS off.
    fn scheme_seen_by(&self, client: &Client, headers: &HeaderMap) -> Scheme {
        let claimed = || match &*lower_case(members(headers, X_FORWARDED_PROTO).last()?) {
            b"https" | b"wss" => Some(Scheme::Https),
            b"http" | b"ws" => Some(Scheme::Http),
            _ => None,
        };
        Network::any(&self.trusted_proxies, client.address).then(claimed).flatten().unwrap_or(client.scheme)
    }
}
