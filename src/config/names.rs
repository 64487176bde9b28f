//! The kinds of value that name something outside the proxy: an origin, a domain, a mailbox or a cookie.

use std::os::unix::net::SocketAddr;
use std::path::Path;

use super::types::Site;
use super::value::Scalar;
use crate::semantics::target::{Scheme, Url};

/// A site, or a Unix socket.
#[derive(Clone, Debug)]
pub(crate) struct OriginUrl(pub Url);

impl Scalar for OriginUrl {
    fn parse(text: &str) -> Result<Self, String> {
        if let Some(plain) = text.strip_prefix("h2c://").map(|site| format!("http://{site}")) {
            return Self::parse(&plain).map(|origin| Self(origin.0.with_h2c()));
        }
        if let Some(socket) = text.strip_prefix("h2c+").filter(|rest| rest.starts_with("unix:")) {
            return Self::parse(socket).map(|origin| Self(origin.0.with_h2c()));
        }
        let Some(path) = text.strip_prefix("unix:") else {
            let others = ", or unix:PATH; for plain HTTP/2, h2c:// or h2c+unix:";
            return Site::parse(text).map(|site| Self(site.0)).map_err(|expected| expected + others);
        };
        match path.strip_prefix("//").unwrap_or(path) {
            "" => Err("expected the path of a socket, as in unix:/run/app.sock".into()),
            path => match SocketAddr::from_pathname(path) {
                Ok(_) => Ok(Self(Url::on_socket(path))),
                Err(_) => Err("expected the path of a socket, which can have only about 100 bytes".into()),
            },
        }
    }

    fn show(&self) -> toml::Value {
        self.0.site().replacen("unix://", "unix:", 1).into()
    }

    fn anchor(self, folder: &Path) -> Self {
        let Some(path) = self.0.socket_path() else { return self };
        let socket = Url::on_socket(&folder.join(path).to_string_lossy());
        Self(if self.0.is_h2c() { socket.with_h2c() } else { socket })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct HttpsUrl(pub Url);

impl Scalar for HttpsUrl {
    fn parse(text: &str) -> Result<Self, String> {
        let url = Url::parse(text).filter(|url| url.scheme() == Scheme::Https && text.parse::<http::Uri>().is_ok());
        url.map(Self).ok_or("expected a URL that starts with https://".into())
    }

    fn show(&self) -> toml::Value {
        self.0.as_str().into()
    }
}

/// One that a certificate can be had for, in lower case. It is safe as the name of a file.
#[derive(Clone, Debug)]
pub(crate) struct DomainName(pub String);

impl Scalar for DomainName {
    fn parse(text: &str) -> Result<Self, String> {
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.trim_matches('-') == label
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let is_name = name.len() <= 253
            && name.split('.').all(is_label)
            && name.rsplit_once('.').is_some_and(|(_, last)| !last.bytes().all(|byte| byte.is_ascii_digit()));
        match is_name {
            true => Ok(Self(name)),
            false if name.contains('*') => Err("a wildcard cannot be proved over HTTP; list each name".into()),
            false if !name.is_ascii() => Err("write an international name in its xn-- form".into()),
            false => Err("expected a domain name such as blog.example.com, with no scheme or port".into()),
        }
    }

    fn show(&self) -> toml::Value {
        self.0.as_str().into()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Email(pub String);

impl Scalar for Email {
    fn parse(text: &str) -> Result<Self, String> {
        let address = text.strip_prefix("mailto:").unwrap_or(text);
        let is_plain =
            |user: &str| !user.is_empty() && user.bytes().all(|b| b.is_ascii_graphic() && !b",?".contains(&b));
        let is_address =
            address.split_once('@').is_some_and(|(user, host)| is_plain(user) && DomainName::parse(host).is_ok());
        is_address.then(|| Self(address.into())).ok_or("expected one email address".into())
    }

    fn show(&self) -> toml::Value {
        self.0.as_str().into()
    }
}

/// A cookie's name, in which `*` stands for any text.
pub(super) struct CookiePattern(pub String);

impl Scalar for CookiePattern {
    fn parse(text: &str) -> Result<Self, String> {
        if text.starts_with('!') {
            return Err(
                "a ! does not make an exception; to remove all cookies but some, list those in keep_cookies".into()
            );
        }
        Ok(Self(text.into()))
    }

    fn show(&self) -> toml::Value {
        self.0.as_str().into()
    }
}
