//! The parts of a request that may say who is asking: cookies (RFC 6265), and fields that carry a token.

use std::sync::LazyLock;

use http::header::{AUTHORIZATION, COOKIE, FORWARDED, FROM, REFERER, SET_COOKIE};
use http::{HeaderMap, HeaderName};

use super::{lower_case, split_at};
use crate::support::wildcard;

/// As in `Private-Token`, `X-Api-Key`, `X-JFrog-Art-Api` and `X-Client-Id`.
const FIELD_ENDINGS: [&str; 6] = ["token", "key", "-art-api", "client-id", "sessionid", "userid"];
const LOGIN_WORDS: [&str; 12] =
    ["sess", "sid", "auth", "token", "login", "logged", "user", "jwt", "pass", "remember", "identity", "aspnet"];
const ANALYTICS_COOKIES: &str = include_str!("../../../config/analytics-cookies.txt");

/// Whether a field that HTTP does not know for credentials may hold some, or name a person. It errs towards yes.
pub fn is_token_field(name: &HeaderName) -> bool {
    let name = name.as_str();
    let is_telling = |word: &str| {
        word.starts_with("auth")
            || matches!(word, "token" | "key" | "secret" | "password" | "passcode" | "credential" | "credentials")
            || matches!(word, "session" | "sid" | "jwt" | "bearer" | "ticket" | "assertion" | "signature" | "nonce")
            || matches!(word, "user" | "username" | "uid" | "login" | "email" | "principal" | "identity" | "oidc")
            || matches!(word, "cert" | "certificate" | "dn" | "wsse" | "tenant" | "account" | "customer")
    };
    // Only browsers can set `Sec-` fields, and `Sec-Fetch-User` is on every navigation.
    let is_harmless = name.starts_with("sec-") || name.ends_with("-agent") || name.ends_with("-type");
    !is_harmless
        && (name.split(['-', '_']).any(is_telling) || FIELD_ENDINGS.iter().any(|ending| name.ends_with(ending)))
}

/// Whether a field may tell who is asking, from where, or as part of what. It errs towards yes.
pub fn may_identify(name: &HeaderName) -> bool {
    let is_telling = |word| matches!(word, "ip" | "for" | "addr" | "address" | "id" | "ray" | "trace");
    matches!(*name, COOKIE | AUTHORIZATION | REFERER | FROM | FORWARDED)
        || matches!(name.as_str(), "traceparent" | "tracestate" | "baggage")
        || name.as_str().split(['-', '_']).any(is_telling)
        || is_token_field(name)
}

/// Each `name=value` that a request carries.
pub fn cookies(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = request.get_all(COOKIE).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

pub fn cookie_name(cookie: &[u8]) -> &[u8] {
    split_at(cookie, b'=').0
}

pub fn names_of_cookies_set(response: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    response.get_all(SET_COOKIE).into_iter().map(|line| cookie_name(line.as_bytes()))
}

/// It errs towards yes.
pub fn is_named_like_a_login(cookie_name: &[u8]) -> bool {
    let name = lower_case(cookie_name);
    LOGIN_WORDS.iter().any(|word| name.windows(word.len()).any(|part| part == word.as_bytes()))
}

/// Whether it is one that a well-known script sets for its own use.
pub fn is_analytics(cookie_name: &[u8]) -> bool {
    static PATTERNS: LazyLock<Vec<&str>> = LazyLock::new(|| {
        ANALYTICS_COOKIES.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace).collect()
    });
    str::from_utf8(cookie_name).is_ok_and(|name| PATTERNS.iter().any(|pattern| wildcard::matches(pattern, name)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_that_name_a_person_are_told_from_those_that_every_browser_sends() {
        let is_token = |name| is_token_field(&HeaderName::from_static(name));
        let tokens = "private-token x_api_key x-session-id remote-user x-auth-request-email x-ms-client-principal-name \
            authentication x-token-v2 x-amzn-oidc-data x-ssl-client-s-dn x-tenant-id x-client-id x-accesstoken";
        assert!(tokens.split(' ').all(is_token));
        let others = "user-agent sec-fetch-user upgrade-insecure-requests x-request-id npm-auth-type priority";
        assert!(!others.split(' ').any(is_token));
    }
}
