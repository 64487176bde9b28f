//! What a site with `acme` answers by itself: the authority's challenges, and redirects to HTTPS.

use http::header::{CACHE_CONTROL, CONTENT_TYPE, HOST, LOCATION};
use http::{Method, Request, Response, StatusCode, Version, response};

use crate::access::{Network, is_loopback};
use crate::proxy::{Body, Reason, Reply};
use crate::semantics::fields::{X_FORWARDED_PROTO, lower_case, members};
use crate::semantics::target::{Scheme, Url};
use crate::server::session::Session;

const CHALLENGES: &str = "/.well-known/acme-challenge/";

/// RFC 8555 §8.3. A token that is not ours goes on to the origin, which may have certificates of its own.
pub(super) fn challenge<B>(session: &Session, request: &Request<B>) -> Option<Reply> {
    let answer = session.generation.acme.challenge_answer(request.uri().path().strip_prefix(CHALLENGES)?)?;
    let head = Response::builder().header(CONTENT_TYPE, "application/octet-stream").header(CACHE_CONTROL, "no-store");
    local(session, head, Body::Text(answer.into()), Reason::AcmeChallenge, url_of(request))
}

pub(super) fn redirect<B>(session: &Session, request: &Request<B>) -> Option<Reply> {
    let (settings, method, path) = (&session.generation.settings, request.method(), request.uri().path());
    if session.client.scheme == Scheme::Https || !settings.acme_redirect || !path.starts_with('/') {
        return None;
    }
    // Applications send their purges in plain HTTP, by methods of their own, and follow no redirect.
    let is_purge =
        session.generation.proxy.is_purge(method) && Network::any(&settings.purge_clients, session.client.address);
    if is_purge || path.starts_with(CHALLENGES) || is_said_to_be_https(session, request) {
        return None;
    }
    let url = url_of(request)?;
    let name = settings.acme.iter().find(|name| name.0 == url.host().trim_end_matches('.'))?;
    // Until it has one, plain HTTP is all that works.
    session.generation.certificates.for_name(&name.0)?;
    // A client that came by the usual port may have been mapped to ours, and then the same holds for TLS.
    let port = session.shared.tls_port.filter(|_| url.port() != 80).unwrap_or(443);
    let location = Url::new(Scheme::Https, &format!("{}:{port}", name.0), url.path_and_query())?;
    let status = match *method {
        Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
        _ => StatusCode::PERMANENT_REDIRECT,
    };
    local(
        session,
        Response::builder().status(status).header(LOCATION, location.as_str()),
        Body::EMPTY,
        Reason::ToHttps,
        Some(url),
    )
}

/// By a trusted proxy that has taken the TLS off, or by `tenure warm`.
fn is_said_to_be_https<B>(session: &Session, request: &Request<B>) -> bool {
    let client = session.client.address;
    let claimed = members(request.headers(), X_FORWARDED_PROTO).last().map(lower_case);
    let is_forwarded = matches!(claimed.as_deref(), Some(b"https" | b"wss"));
    let is_named = request.version() != Version::HTTP_2 && request.uri().scheme_str() == Some("https");
    (is_forwarded && Network::any(&session.generation.settings.trusted_proxies, client))
        || (is_named && is_loopback(client))
}

fn url_of<B>(request: &Request<B>) -> Option<Url> {
    let host = || request.headers().get(HOST)?.to_str().ok();
    let authority = request.uri().authority().map(|authority| authority.as_str()).or_else(host)?;
    Url::new(Scheme::Http, authority, request.uri().path_and_query()?.as_str())
}

fn local(session: &Session, head: response::Builder, body: Body, reason: Reason, url: Option<Url>) -> Option<Reply> {
    let mut reply = Reply::local(head.body(body).ok()?, reason);
    reply.report.url = url.map(|url| url.with_path(session.generation.proxy.without_signature(url.path_and_query())));
    Some(reply)
}
