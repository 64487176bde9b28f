//! The URLs and fields of the OCI distribution protocol, and of the token service that registries use with it.

use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, ETAG, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::fields::{members, number, split_at, unquote, value};
use super::target::Url;

pub const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");
const ROOT: &str = "/v2/";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A manifest, by a name that can be moved.
    Tag,
    /// A manifest, by its digest.
    Manifest,
    Blob,
}

/// What a URL names in a registry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Name<'a> {
    /// The URL up to the repository.
    pub root: &'a str,
    /// The query by which containerd tells a mirror which registry it means, or nothing.
    pub namespace: &'a str,
    pub repository: &'a str,
    pub kind: Kind,
    pub reference: &'a str,
}

impl<'a> Name<'a> {
    /// `None` for any spelling that a registry might read in another way.
    pub fn of(url: &'a Url) -> Option<Self> {
        let (start, namespace) = (url.path().find(ROOT)? + ROOT.len(), url.query().unwrap_or_default());
        let (rest, reference) = url.path()[start..].rsplit_once('/')?;
        let (repository, collection) = rest.rsplit_once('/')?;
        let kind = match collection {
            "blobs" if is_digest(reference) => Kind::Blob,
            "manifests" if is_digest(reference) => Kind::Manifest,
            "manifests" if is_word(reference) => Kind::Tag,
            _ => return None,
        };
        let is_plain = repository.split('/').all(is_word)
            && (namespace.is_empty() || (namespace.starts_with("ns=") && !namespace.contains('&')));
        is_plain.then(|| Self {
            root: &url.as_str()[..url.site().len() + start],
            namespace,
            repository,
            kind,
            reference,
        })
    }

    /// The digest of what it names, if a `response` for it or the name itself tells.
    pub fn digest(&self, response: &'a HeaderMap) -> Option<&'a str> {
        if self.kind == Kind::Tag { stated_digest(response) } else { Some(self.reference) }
    }

    /// Where the token service that `refusal` names gives out tokens for reading this repository.
    pub fn token_url(&self, refusal: &HeaderMap) -> Option<Url> {
        let realm = bearer_parameter(refusal, "realm")?;
        let pull = format!("repository:{}:pull", self.repository);
        let scope = bearer_parameter(refusal, "scope").unwrap_or(&pull);
        let parameters =
            bearer_parameter(refusal, "service").map(|it| ("service", it)).into_iter().chain([("scope", scope)]);
        let query: Vec<_> =
            parameters.map(|(name, text)| format!("{name}={}", utf8_percent_encode(text, NON_ALPHANUMERIC))).collect();
        Url::parse(&[realm, if realm.contains('?') { "&" } else { "?" }, &query.join("&")].concat())
    }
}

/// The registry's [root](Name::root), if `url` is how a client asks it whether a token is needed.
pub fn pinged(url: &Url) -> Option<&str> {
    url.path_and_query().ends_with(ROOT).then(|| url.as_str())
}

fn is_word(text: &str) -> bool {
    !text.is_empty()
        && !text.starts_with('.')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

fn is_digest(text: &str) -> bool {
    text.split_once(':').is_some_and(|(algorithm, hex)| {
        matches!((algorithm, hex.len()), ("sha256", 64) | ("sha512", 128))
            && hex.bytes().all(|it| it.is_ascii_hexdigit())
    })
}

fn stated_digest(response: &HeaderMap) -> Option<&str> {
    response.get(CONTENT_DIGEST)?.to_str().ok().filter(|digest| is_digest(digest))
}

/// Gives a manifest that has no entity tag its digest for one, as most registries do.
pub fn tag_by_digest(response: &mut HeaderMap) {
    let has_none = !response.contains_key(ETAG) && !response.contains_key(CONTENT_ENCODING);
    if let Some(tag) = stated_digest(response).filter(|_| has_none).map(|digest| format!("\"{digest}\"")) {
        response.insert(ETAG, value(tag));
    }
}

/// Whether the head of a 200 is about the `length` bytes that have `digest`, and is no page in their place.
pub fn describes(response: &HeaderMap, digest: &str, length: u64) -> bool {
    let signs = [
        response.get(CONTENT_LENGTH).map(|stated| number(stated.as_bytes()) == Some(length)),
        stated_digest(response).map(|stated| stated == digest),
    ];
    signs.contains(&Some(true)) && !signs.contains(&Some(false)) && !response.contains_key(CONTENT_ENCODING)
}

/// RFC 9110 §11.6.1: a challenge's scheme stands before its first parameter, and the others follow as members.
fn bearer_parameter<'a>(refusal: &'a HeaderMap, wanted: &str) -> Option<&'a str> {
    let mut is_bearer = false;
    members(refusal, WWW_AUTHENTICATE).find_map(|member| {
        let (start, text) = split_at(member, b'=');
        let (word, rest) = split_at(start, b' ');
        if rest.is_some() || text.is_none() {
            is_bearer = word.eq_ignore_ascii_case(b"bearer");
        }
        let is_wanted = is_bearer && rest.unwrap_or(word).eq_ignore_ascii_case(wanted.as_bytes());
        str::from_utf8(unquote(text.filter(|_| is_wanted)?)).ok()
    })
}

/// The `Authorization` for the token in a token service's answer.
pub fn authorization(body: &[u8]) -> Option<HeaderValue> {
    let answer: serde_json::Value = serde_json::from_slice(body).ok()?;
    let token =
        ["token", "access_token"].into_iter().find_map(|name| answer[name].as_str().filter(|it| !it.is_empty()))?;
    HeaderValue::try_from(format!("Bearer {token}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn only_a_plain_path_names_something_in_a_registry() {
        let digest = format!("sha256:{}", "a".repeat(64));
        for (path, expected) in [
            ("/v2/team/app/manifests/1.0".into(), Some(("/v2/", "team/app", Kind::Tag))),
            (format!("/x/v2/a/v2/manifests/{digest}?ns=docker.io"), Some(("/x/v2/", "a/v2", Kind::Manifest))),
            (format!("/v2/blobs/blobs/{digest}"), Some(("/v2/", "blobs", Kind::Blob))),
            (format!("/v2/blobs/{digest}"), None),
            (format!("/v2/app/../secret/blobs/{digest}"), None),
            (format!("/v2/%61pp/blobs/{digest}"), None),
            (format!("/v2/app/blobs/{digest}?ns=a&sig=1"), None),
            ("/v2/app/blobs/uploads".into(), None),
        ] {
            let url = Url::parse(&format!("http://r{path}")).unwrap();
            let found = Name::of(&url).map(|name| (&name.root["http://r".len()..], name.repository, name.kind));
            assert_eq!(found, expected, "{path}");
        }
    }

    #[test]
    fn the_token_service_is_the_realm_of_the_bearer_challenge() {
        let url = Url::parse("https://r/v2/app/manifests/1").unwrap();
        for (challenge, expected) in [
            (
                r#"Bearer realm="https://a/t",service="r",scope="x:pull,push""#,
                Some("https://a/t?service=r&scope=x%3Apull%2Cpush"),
            ),
            (
                r#"Basic realm="https://b", bearer Realm = "https://a/t?v=2""#,
                Some("https://a/t?v=2&scope=repository%3Aapp%3Apull"),
            ),
            (r#"Bearer, Basic realm="https://b""#, None),
            (r#"Bearer realm="https://user:password@a/t""#, None),
            (r#"Bearer realm="file:///etc/passwd""#, None),
        ] {
            let found = Name::of(&url).unwrap().token_url(&fields(&format!("www-authenticate: {challenge}")));
            assert_eq!(found.as_ref().map(Url::as_str), expected, "{challenge}");
        }
    }
}
