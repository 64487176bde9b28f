//! Which resource a request is for (RFC 9110 §4.2, §7.1; RFC 9112 §3.2).
//!
//! Scheme, host and port are normalised. Path and query never are: origins tell `+` from `%2B`.

use std::fmt;
use std::net::Ipv6Addr;

use super::fields::number;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scheme {
    Http,
    Https,
}

impl Scheme {
    pub fn parse(name: &str) -> Option<Self> {
        [Self::Http, Self::Https].into_iter().find(|scheme| scheme.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }

    fn default_port(self) -> u16 {
        match self {
            Self::Http => 80,
            Self::Https => 443,
        }
    }
}

/// How the URLs begin that only an operator can give, for origins that speak plain HTTP.
const UNIX: &str = "unix://";
const H2C: &str = "h2c://";
const H2C_UNIX: &str = "h2c+unix://";

/// An absolute URL in normal form, which is also the key of its stored responses.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Url {
    text: String,
    scheme: Scheme,
    port: u16,
    host_start: u8,
    host_end: usize,
    path_start: usize,
    path_end: usize,
}

impl Url {
    /// `None` unless `authority` is a host with an optional port, and nothing more.
    pub fn new(scheme: Scheme, authority: &str, path_and_query: &str) -> Option<Self> {
        let (host, port) = split_authority(authority)?;
        let port = port.unwrap_or(scheme.default_port());
        let mut text = String::with_capacity(9 + authority.len() + path_and_query.len());
        text.push_str(scheme.name());
        text.push_str("://");
        text.push_str(host);
        text.make_ascii_lowercase();
        let host_end = text.len();
        if port != scheme.default_port() {
            text.extend([":", itoa::Buffer::new().format(port)]);
        }
        let path_start = text.len();
        if !path_and_query.starts_with('/') {
            text.push('/');
        }
        text.push_str(path_and_query);
        let (host_start, path_end) = (scheme.name().len() as u8 + 3, end_of_path(&text, path_start));
        Some(Self { text, scheme, port, host_start, host_end, path_start, path_end })
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = without_fragment(text).split_once("://")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        Self::new(Scheme::parse(scheme)?, authority, path)
    }

    /// An origin on a Unix socket, which goes by `localhost`. Nothing that is parsed can yield one.
    pub fn on_socket(path: &str) -> Self {
        let end = UNIX.len() + path.len();
        let (text, host_start) = ([UNIX, path, "/"].concat(), UNIX.len() as u8);
        Self { text, scheme: Scheme::Http, port: 80, host_start, host_end: end, path_start: end, path_end: end + 1 }
    }

    pub fn socket_path(&self) -> Option<&str> {
        let is_socket = self.text.starts_with(UNIX) || self.text.starts_with(H2C_UNIX);
        is_socket.then(|| &self.text[self.host_start.into()..self.path_start])
    }

    /// This plain origin, as one that is known to speak HTTP/2 (RFC 9113 §3.3). It is a site of its own.
    pub fn with_h2c(&self) -> Self {
        let start = if self.socket_path().is_some() { H2C_UNIX } else { H2C };
        let moved = |at: usize| at - usize::from(self.host_start) + start.len();
        Self {
            text: [start, self.place()].concat(),
            host_start: start.len() as u8,
            host_end: moved(self.host_end),
            path_start: moved(self.path_start),
            path_end: moved(self.path_end),
            ..*self
        }
    }

    pub fn is_h2c(&self) -> bool {
        self.text.starts_with("h2c")
    }

    /// Resolves a reference such as the value of `Location` (RFC 3986 §5.2).
    pub fn join(&self, reference: &str) -> Option<Self> {
        let reference = without_fragment(reference);
        let (path, query) = reference.split_at(reference.find('?').unwrap_or(reference.len()));
        let base = self.path();
        let path = match path {
            _ if reference.is_empty() => return Some(self.clone()),
            _ if path.starts_with("//") => return Self::parse(&format!("{}:{reference}", self.scheme.name())),
            _ if path.split('/').next().is_some_and(|first| first.contains(':')) => return Self::parse(reference),
            "" => base.to_owned(),
            _ if path.starts_with('/') => without_dot_segments(path),
            _ => without_dot_segments(&format!("{}{path}", &base[..=base.rfind('/')?])),
        };
        Self::new(self.scheme, self.authority(), &(path + query))
    }

    /// The path `/` on the same site.
    pub fn root(&self) -> Self {
        self.with_path("/")
    }

    /// `path_and_query` starts with `/`.
    pub fn with_path(&self, path_and_query: &str) -> Self {
        let text = [self.site(), path_and_query].concat();
        Self { path_end: end_of_path(&text, self.path_start), text, ..*self }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// As in a URL: an IPv6 address has its brackets.
    pub fn host(&self) -> &str {
        self.authority_up_to(self.host_end)
    }

    /// As a resolver wants it: an IPv6 address has no brackets.
    pub fn bare_host(&self) -> &str {
        self.host().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn authority(&self) -> &str {
        self.authority_up_to(self.path_start)
    }

    fn authority_up_to(&self, end: usize) -> &str {
        if self.socket_path().is_some() { "localhost" } else { &self.text[self.host_start.into()..end] }
    }

    /// Scheme and authority.
    pub fn site(&self) -> &str {
        &self.text[..self.path_start]
    }

    /// All but the scheme.
    pub fn place(&self) -> &str {
        &self.text[self.host_start.into()..]
    }

    pub fn path_and_query(&self) -> &str {
        &self.text[self.path_start..]
    }

    pub fn query(&self) -> Option<&str> {
        self.text.get(self.path_end + 1..)
    }

    pub fn path(&self) -> &str {
        &self.text[self.path_start..self.path_end]
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn end_of_path(url: &str, path_start: usize) -> usize {
    memchr::memchr(b'?', &url.as_bytes()[path_start..]).map_or(url.len(), |length| path_start + length)
}

fn split_authority(authority: &str) -> Option<(&str, Option<u16>)> {
    let host_end = match authority.strip_prefix('[') {
        Some(rest) => rest.split_once(']').filter(|(address, _)| address.parse::<Ipv6Addr>().is_ok())?.0.len() + 2,
        None => authority.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"-._~".contains(byte)).count(),
    };
    let (host, rest) = authority.split_at(host_end);
    let port = match rest {
        "" | ":" => None,
        _ => Some(number(rest.strip_prefix(':')?.as_bytes())?.try_into().ok()?),
    };
    (1..=255).contains(&host.len()).then_some((host, port))
}

fn without_fragment(text: &str) -> &str {
    text.split('#').next().unwrap_or_default()
}

pub fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            segment => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_scheme_host_and_port_are_normalised() {
        for (written, normal) in [
            ("HTTP://Example.COM:80/A%2fb/../c?Q", "http://example.com/A%2fb/../c?Q"),
            ("https://[::1]:0443?", "https://[::1]/?"),
            ("http://a_b:8080#top", "http://a_b:8080/"),
        ] {
            assert_eq!(Url::parse(written).unwrap().as_str(), normal);
        }
    }

    #[test]
    fn an_authority_cannot_smuggle_a_path_a_user_or_a_second_host() {
        for authority in ["", ":80", "a/b", "a?b", "u@a", "a b", "a,b", "a:1:2", "a:65536", "a:+1", "[::1", "[a]", "é"]
        {
            assert_eq!(Url::new(Scheme::Http, authority, "/"), None, "{authority}");
        }
    }

    #[test]
    fn references_resolve_against_the_request() {
        let base = Url::parse("http://a/b/c?q").unwrap();
        for (reference, resolved) in [
            ("", "http://a/b/c?q"),
            ("?y", "http://a/b/c?y"),
            ("d#f", "http://a/b/d"),
            ("../../d/./e/..", "http://a/d/"),
            ("/d?x=/..", "http://a/d?x=/.."),
            ("//other/d", "http://other/d"),
            ("HTTPS://A/d", "https://a/d"),
        ] {
            assert_eq!(base.join(reference).unwrap().as_str(), resolved);
        }
        assert_eq!(base.join("mailto:x@a"), None);
    }
}
