//! The kinds of value that exist only as settings.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;

use super::value::Scalar;
use crate::policy::placement::{Location, MOST_LEVELS};
use crate::routes::OriginHost;
use crate::semantics::fields::value;
use crate::semantics::target::{Scheme, Url};

pub(super) const HIDDEN: &str = "(hidden)";
const LARGEST_SIZE: u64 = 1 << 60;

/// A number of bytes. `MB` is a million of them, and `MiB` is 2²⁰.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub u64);

impl Scalar for Size {
    fn parse(text: &str) -> Result<Self, String> {
        let size = text.replace('_', "").replace(char::is_whitespace, " ").parse::<bytesize::ByteSize>().ok();
        size.map(|size| Self(size.0))
            .filter(|size| size.0 <= LARGEST_SIZE)
            .ok_or("expected a size such as 512MB or 1.5 GiB".into())
    }

    fn show(&self) -> toml::Value {
        self.to_string().into()
    }
}

/// Exact, in the largest unit that divides it.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            (1 << 40, "TiB"),
            (1 << 30, "GiB"),
            (1_000_000_000, "GB"),
            (1 << 20, "MiB"),
            (1_000_000, "MB"),
            (1 << 10, "KiB"),
        ];
        let (scale, unit) =
            units.into_iter().find(|&(scale, _)| self.0 > 0 && self.0.is_multiple_of(scale)).unwrap_or((1, "B"));
        write!(f, "{}{unit}", self.0 / scale)
    }
}

/// From 0 to 1, or a percentage.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Share(pub f64);

impl Scalar for Share {
    fn parse(text: &str) -> Result<Self, String> {
        let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |percent| (percent, 100.0));
        let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
        share
            .filter(|share| (0.0..=1.0).contains(share))
            .map(Self)
            .ok_or("expected a number from 0 to 1, or up to 100%".into())
    }

    fn show(&self) -> toml::Value {
        self.0.into()
    }
}

/// A duration that is not zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeout(pub Duration);

impl Scalar for Timeout {
    fn parse(text: &str) -> Result<Self, String> {
        Some(Self(Duration::parse(text)?))
            .filter(|timeout| !timeout.0.is_zero())
            .ok_or("expected more than zero".into())
    }

    fn show(&self) -> toml::Value {
        self.0.show()
    }
}

/// A URL with no path.
#[derive(Clone, Debug)]
pub(crate) struct Site(pub Url);

impl Scalar for Site {
    fn parse(text: &str) -> Result<Self, String> {
        match Url::parse(text) {
            Some(url) if url.path_and_query() == "/" && url.port() != 0 => Ok(Self(url)),
            _ => Err("expected http:// or https://, a host and at most a port, such as http://app:8080".into()),
        }
    }

    fn show(&self) -> toml::Value {
        self.0.site().into()
    }
}

impl Scalar for OriginHost {
    fn parse(text: &str) -> Result<Self, String> {
        match &text.to_ascii_lowercase()[..] {
            "auto" => Ok(Self::Auto),
            "client" => Ok(Self::Client),
            "origin" => Ok(Self::Origin),
            host if Url::new(Scheme::Http, host, "/").is_some() => Ok(Self::Fixed(host.into())),
            _ => Err("expected auto, client, origin or a host name".into()),
        }
    }

    fn show(&self) -> toml::Value {
        match self {
            Self::Auto => "auto",
            Self::Client => "client",
            Self::Origin => "origin",
            Self::Fixed(host) => host,
        }
        .into()
    }
}

/// The two parts of `[login@]host[/]`.
fn split_login(text: &str) -> (Option<&str>, &str) {
    let (login, host) = text.rsplit_once('@').map_or((None, text), |(login, host)| (Some(login), host));
    (login, host.trim_end_matches('/'))
}

/// Another proxy, to send requests through.
#[derive(Clone, Debug)]
pub(crate) struct Parent {
    pub url: Url,
    /// A `Proxy-Authorization` value, marked as sensitive so that `Debug` hides it.
    pub credentials: Option<HeaderValue>,
}

impl Scalar for Parent {
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let expected = "expected http://host:port or http://user:password@host:port";
        let rest =
            text.split_once("://").filter(|(scheme, _)| Scheme::parse(scheme) == Some(Scheme::Http)).ok_or(expected)?.1;
        let (login, host) = split_login(rest);
        let credentials = login.map(|login| {
            let login: Vec<u8> = percent_encoding::percent_decode_str(login).collect();
            let mut credentials = value(format!("Basic {}", BASE64_STANDARD.encode(login)));
            credentials.set_sensitive(true);
            credentials
        });
        Ok(Self { url: Url::new(Scheme::Http, host, "/").ok_or(expected)?, credentials })
    }

    fn show(&self) -> toml::Value {
        format!("http://{}{}", if self.credentials.is_some() { "(hidden)@" } else { "" }, self.url.authority()).into()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct NatsUrl {
    /// Without credentials.
    pub url: String,
    login: Option<Secret>,
}

impl NatsUrl {
    /// A user and a password, or a token alone.
    pub fn credentials(&self) -> Option<(String, Option<String>)> {
        let mut parts = self
            .login
            .as_ref()?
            .reveal()
            .splitn(2, ':')
            .map(|part| percent_encoding::percent_decode_str(part).decode_utf8_lossy().into_owned());
        Some((parts.next()?, parts.next()))
    }
}

impl Scalar for NatsUrl {
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        let expected = "expected nats://host:port or tls://host:port, with any user:password@ before the host";
        let (scheme, rest) =
            text.split_once("://").filter(|(scheme, _)| ["nats", "tls"].contains(scheme)).ok_or(expected)?;
        let (login, host) = split_login(rest);
        Url::new(Scheme::Http, host, "/").ok_or(expected)?;
        Ok(Self { url: format!("{scheme}://{host}"), login: login.map(Secret::parse).transpose()? })
    }

    fn show(&self) -> toml::Value {
        self.url.replacen("://", if self.login.is_some() { "://(hidden)@" } else { "://" }, 1).into()
    }
}

impl Scalar for Location {
    fn parse(text: &str) -> Result<Self, String> {
        Self::parse(text).ok_or(format!("expected at most {} names, as in eu/fra/rack1", MOST_LEVELS - 1))
    }

    fn show(&self) -> toml::Value {
        self.to_string().into()
    }
}

/// Never shown, and compared in constant time.
#[derive(Clone)]
pub(crate) struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    pub fn is(&self, guess: &[u8]) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(self.0.as_bytes(), guess).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

impl Scalar for Secret {
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        // A copy of what `check` prints must not make the placeholder a password.
        let is_usable = text != HIDDEN && text.bytes().all(|byte| byte.is_ascii_graphic());
        is_usable.then(|| Self(text.into())).ok_or("expected the secret itself, in visible ASCII without spaces".into())
    }

    fn show(&self) -> toml::Value {
        HIDDEN.into()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LogTarget {
    Off,
    Stdout,
    File(PathBuf),
}

impl Scalar for LogTarget {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(match &text.to_ascii_lowercase()[..] {
            "" | "off" | "false" => Self::Off,
            "stdout" | "-" | "true" => Self::Stdout,
            _ => Self::File(text.into()),
        })
    }

    fn show(&self) -> toml::Value {
        match self {
            Self::Off => "off".into(),
            Self::Stdout => "stdout".into(),
            Self::File(path) => path.show(),
        }
    }

    fn anchor(self, folder: &Path) -> Self {
        if let Self::File(path) = self { Self::File(path.anchor(folder)) } else { self }
    }
}

/// On, off, or `None` for whichever suits the mode.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Switch(pub Option<bool>);

impl Scalar for Switch {
    fn parse(text: &str) -> Result<Self, String> {
        let chosen = (!text.eq_ignore_ascii_case("auto")).then(|| bool::parse(text)).transpose();
        chosen.map(Self).map_err(|_| "expected true, false or auto".into())
    }

    fn show(&self) -> toml::Value {
        self.0.map_or("auto".into(), toml::Value::from)
    }
}
