//! What is kept of one request and its answer: names, and keyed hashes of all else.

use std::net::IpAddr;
use std::time::Duration;

use http::header::{ACCEPT_LANGUAGE, CACHE_CONTROL, EXPIRES, LAST_MODIFIED, LOCATION, PRAGMA, SET_COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::hasher::Hasher;
use super::variant::{Accepted, Variant};
use crate::advice::applications::Applications;
use crate::advice::text::printable;
use crate::semantics::fields::directives::Directives;
use crate::semantics::fields::identity::{cookies, is_analytics, is_named_like_a_login, is_token_field};
use crate::semantics::fields::{has_member, lower_case, split_at};
use crate::semantics::target::{Scheme, Url};
use crate::semantics::{Demands, Media};

/// A request with more cookies and parameters than this is only counted.
pub(super) const MOST_INPUTS: usize = 32;
const LONGEST_PATH: usize = 200;
const LONGEST_NAME: usize = 64;

/// A request that an origin has answered.
pub(crate) struct Exchange<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    pub request: &'a HeaderMap,
    pub demands: &'a Demands,
    pub client: IpAddr,
    pub status: StatusCode,
    pub response: &'a HeaderMap,
    /// Why the answer cannot be a hit, in the words of `Cache-Status`. `None` if it can.
    pub reason: Option<&'static str>,
    /// The `default_ttl` that its route has.
    pub ruled_ttl: Option<u32>,
    /// Its route forbids or limits storing.
    pub is_restricted: bool,
    pub is_reverse: bool,
}

/// What an answer says of its page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Answer {
    /// The page, with a digest.
    Whole,
    /// The page, but too large or of a type that is not compared.
    Opaque,
    /// A refusal or a detour, which another client may be spared.
    Denied,
    /// Any other status that is not the page.
    Absent,
    Failed,
    /// It is to a write, to credentials or to a condition, or is a part.
    Other,
}

impl Answer {
    /// To a GET.
    fn of(status: StatusCode, response: &HeaderMap) -> Self {
        match status.as_u16() {
            200 if matches!(Media::of(response), Media::Page | Media::Asset) => Self::Whole,
            200 => Self::Opaque,
            ..200 | 206 | 304 | 412 | 416 => Self::Other,
            201..=301 | 308 | 400 | 404 | 405 | 410 => Self::Absent,
            302..500 => Self::Denied,
            500.. => Self::Failed,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::advice) enum Kind {
    Cookie,
    Parameter,
}

/// What an input is taken for before any comparison.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::advice) enum Repute {
    /// Well-known scripts and campaigns use its name.
    Tracking,
    Unknown,
    /// The origin sets it, or it is named like a login or a secret.
    Login,
}

/// A cookie or a parameter.
#[derive(Clone, Copy, Debug)]
pub(super) struct Input {
    /// Of its kind and name.
    pub id: u32,
    /// `None` stands for several values.
    pub value: Option<u32>,
    pub kind: Kind,
    pub repute: Repute,
}

impl Input {
    pub fn is_login_cookie(&self) -> bool {
        (self.kind, self.repute) == (Kind::Cookie, Repute::Login)
    }

    /// A query can ask for what is not there, and a member is sent elsewhere than a guest.
    pub fn may_earn_a_refusal(&self) -> bool {
        self.is_login_cookie() || (self.kind == Kind::Parameter && self.repute != Repute::Tracking)
    }
}

/// What would keep a guest's copy of a page from being a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::advice) enum Obstacle {
    None,
    NoLifetime,
    /// `no-cache`, or a lifetime of zero.
    ZeroLifetime,
    NoStore,
    Private,
    SetCookie,
    /// One that no rule should lift.
    Other,
}

pub(crate) struct Sample {
    /// Of its host and path.
    pub(super) page: u64,
    pub(super) host: Box<str>,
    pub(super) path: Box<str>,
    pub(super) inputs: Vec<(Input, Box<str>)>,
    pub(super) variant: Variant,
    pub(super) accepted: Accepted,
    /// Of the client's address, agent and languages.
    pub(super) visitor: u32,
    pub(super) address: u32,
    /// Of what its head says, to which the body's is added.
    pub(super) digest: u64,
    pub(super) answer: Answer,
    /// It is the page or a part of it, or confirms a copy.
    pub(super) is_ok: bool,
    pub(super) is_https: bool,
    pub(super) is_file: bool,
    pub(super) is_write: bool,
    pub(super) is_anonymous: bool,
    pub(super) reason: Option<&'static str>,
    pub(super) obstacle: Obstacle,
    pub(super) ruled_ttl: Option<u32>,
    pub(super) signs: u64,
    /// How many requests it stands for.
    pub weight: u32,
    pub waited: Duration,
    /// If the origin was asked about a stored copy, whether that copy then answered.
    pub was_confirmed: Option<bool>,
}

impl Sample {
    pub fn of(exchange: &Exchange<'_>, hasher: Hasher, applications: &Applications) -> Self {
        let &Exchange { method, url, request, demands, status, response, .. } = exchange;
        let parameters = url.query().into_iter().flat_map(|query| query.split('&')).filter(|pair| !pair.is_empty());
        let inputs = (cookies(request).map(|pair| (Kind::Cookie, pair)))
            .chain(parameters.map(|pair| (Kind::Parameter, pair.as_bytes())))
            .map(|(kind, pair)| input(kind, pair, hasher, applications));
        let mut inputs: Vec<_> = inputs.take(MOST_INPUTS + 1).collect();
        let is_plain =
            *method == Method::GET && inputs.len() <= MOST_INPUTS && !(demands.has_authorization || demands.has_token);
        let answer = if is_plain { Answer::of(status, response) } else { Answer::Other };
        merge_namesakes(&mut inputs);

        let address = exchange.client.to_string();
        let digest = match answer {
            Answer::Whole => digest_of_personal_fields(response, &address, hasher),
            _ => digest_of_refusal(status, response, &inputs, hasher),
        };
        Self {
            page: hasher.of([url.bare_host().as_bytes(), url.path().as_bytes()]),
            host: printable(url.bare_host().as_bytes(), LONGEST_PATH),
            path: printable(url.path().as_bytes(), LONGEST_PATH),
            inputs,
            variant: Variant::of(url, request, response, hasher),
            accepted: Accepted::by(request),
            visitor: hasher.of([address.as_bytes(), field(request, USER_AGENT), field(request, ACCEPT_LANGUAGE)])
                as u32,
            address: hasher.of([address.as_bytes()]) as u32,
            digest,
            answer,
            is_ok: matches!(status.as_u16(), 200 | 206 | 304),
            is_https: url.scheme() == Scheme::Https,
            is_file: answer == Answer::Whole && Media::of(response) == Media::Asset,
            is_write: !method.is_safe(),
            is_anonymous: !demands.is_personal(),
            reason: exchange.reason,
            obstacle: obstacle(exchange),
            ruled_ttl: exchange.ruled_ttl,
            signs: applications.signs_in(url, status, response),
            weight: 1,
            waited: Duration::ZERO,
            was_confirmed: None,
        }
    }

    /// Whether its body is worth a digest.
    pub fn is_comparable(&self) -> bool {
        self.answer == Answer::Whole
    }

    /// `None` if no digest was taken.
    pub fn with_body(self, body: Option<u64>) -> Self {
        match body {
            _ if !self.is_comparable() => self,
            Some(body) => Self { digest: self.digest ^ body, ..self },
            None => Self { answer: Answer::Opaque, ..self },
        }
    }

    pub(super) fn inputs(&self) -> impl Iterator<Item = &Input> {
        self.inputs.iter().map(|(input, _)| input)
    }

    /// In seconds, of all the requests that it stands for.
    pub(super) fn waiting(&self) -> f64 {
        self.waited.as_secs_f64() * f64::from(self.weight)
    }
}

/// Fields are stored with the body, so one with a token or the client's address is as personal as a body would be.
/// Others are left out, since many hold a time or a request's number.
fn digest_of_personal_fields(response: &HeaderMap, address: &str, hasher: Hasher) -> u64 {
    let is_personal = |&(name, value): &(&HeaderName, &HeaderValue)| {
        (is_token_field(name) && !name.as_str().starts_with("access-control-")) || value == address
    };
    let digest = |(name, value): (&HeaderName, &HeaderValue)| hasher.of([name.as_str().as_bytes(), value.as_bytes()]);
    response.iter().filter(is_personal).map(digest).fold(0, u64::wrapping_add)
}

/// Refusals of different requests are kept apart, or they would have nothing in common to be blamed.
fn digest_of_refusal(status: StatusCode, response: &HeaderMap, inputs: &[(Input, Box<str>)], hasher: Hasher) -> u64 {
    let causes = inputs.iter().filter(|(input, _)| input.may_earn_a_refusal()).filter_map(|(input, _)| input.value);
    let causes = causes.fold(0, u32::wrapping_add).to_le_bytes();
    hasher.of([status.as_str().as_bytes(), field(response, LOCATION), &causes])
}

fn field(fields: &HeaderMap, name: impl http::header::AsHeaderName) -> &[u8] {
    fields.get(name).map_or(&[], |field| field.as_bytes())
}

/// The hashes of a pair's name and value, and its name. What has no `=` may be a secret, so it is a value.
pub(super) fn identify(kind: Kind, pair: &[u8], hasher: Hasher) -> (u32, u32, &[u8]) {
    let (name, value) = match split_at(pair, b'=') {
        (name, Some(value)) => (name, value),
        (value, None) => (&[][..], value),
    };
    (hasher.of([&[kind as u8], name]) as u32, hasher.of([name, value]) as u32, name)
}

fn input(kind: Kind, pair: &[u8], hasher: Hasher, applications: &Applications) -> (Input, Box<str>) {
    let (id, value, name) = identify(kind, pair, hasher);
    let printed = printable(name, LONGEST_NAME);
    let repute = match kind {
        Kind::Cookie if is_analytics(name) => Repute::Tracking,
        Kind::Parameter if applications.tracking_pattern(&printed).is_some() => Repute::Tracking,
        Kind::Cookie if is_named_like_a_login(name) => Repute::Login,
        Kind::Parameter if is_named_like_a_secret(name) => Repute::Login,
        _ => Repute::Unknown,
    };
    (Input { id, value: Some(value), kind, repute }, printed)
}

/// Narrower than for a cookie, since `author` and `user` choose public pages.
fn is_named_like_a_secret(parameter: &[u8]) -> bool {
    const ENDINGS: [&str; 9] =
        ["token", "key", "secret", "password", "session", "sessionid", "sessid", "signature", "ticket"];
    let is_telling = |word: &[u8]| {
        matches!(word, b"auth" | b"sid" | b"sig" | b"jwt" | b"pass" | b"otp")
            || ENDINGS.iter().any(|ending| word.ends_with(ending.as_bytes()))
    };
    lower_case(parameter).split(|byte| !byte.is_ascii_alphanumeric()).any(is_telling)
}

/// A name that comes several times is one input, whose value is all of theirs.
fn merge_namesakes(inputs: &mut Vec<(Input, Box<str>)>) {
    inputs.sort_by_key(|(input, _)| input.id);
    inputs.dedup_by(|(next, _), (kept, _)| {
        if next.id == kept.id {
            kept.value = kept.value.zip(next.value).map(|(kept, next)| kept.rotate_left(5) ^ next);
        }
        next.id == kept.id
    });
}

fn obstacle(&Exchange { response, reason, is_restricted, is_reverse, .. }: &Exchange<'_>) -> Obstacle {
    const LIFTABLE: [&str; 7] =
        ["no-lifetime", "cookie", "no-store", "private", "set-cookie", "logged-in", "revalidated"];
    let directives = Directives::of(response, is_reverse);
    let is_zero = match directives.s_maxage.or(directives.max_age) {
        Some(seconds) => seconds == 0,
        None => {
            response.contains_key(EXPIRES)
                || (!response.contains_key(CACHE_CONTROL) && has_member(response, PRAGMA, "no-cache"))
        }
    };
    match reason {
        None => Obstacle::None,
        Some(reason) if is_restricted || !LIFTABLE.contains(&reason) => Obstacle::Other,
        _ if response.contains_key(SET_COOKIE) => Obstacle::SetCookie,
        _ if directives.private => Obstacle::Private,
        _ if directives.no_store => Obstacle::NoStore,
        _ if directives.no_cache || is_zero => Obstacle::ZeroLifetime,
        // A guest's copy of a file lives longer on a guess than it would on a cautious rule.
        Some("cookie") if response.contains_key(LAST_MODIFIED) && Media::of(response) != Media::Page => Obstacle::None,
        _ if directives.s_maxage.or(directives.max_age).is_some() => Obstacle::Other,
        _ => Obstacle::NoLifetime,
    }
}
