//! The kinds of value that a route's keys take.

use std::time::Duration;

use http::{HeaderName, HeaderValue, StatusCode};
use toml::de::DeValue;

use super::file::Entry;
use super::lists::Lists;
use super::names::CookiePattern;
use super::types::{HIDDEN, Timeout};
use super::value::{Scalar, Value};
use crate::access::Network;
use crate::routes::{CookieNames, Rate, Redirect};
use crate::semantics::caching::storable::{Overrule, is_about_the_request};
use crate::semantics::hop_by_hop;
use crate::semantics::target::Url;
use crate::support::error::{Context, Error};

/// Reads one key's value, and writes it down as `check` shows it.
pub(super) struct Reader<'a> {
    pub entry: &'a Entry<'a>,
    pub lists: &'a Lists,
    pub shown: &'a mut String,
}

impl Reader<'_> {
    fn read<T: Value>(&self, entry: &Entry<'_>) -> Result<T, Error> {
        let items = if T::IS_LIST { self.lists.items(entry) } else { entry.items() };
        T::read(&items?, None).context(entry.complaint())
    }

    pub fn value<T: Value>(&mut self) -> Result<T, Error> {
        let value = self.read::<T>(self.entry)?;
        *self.shown += &format!("{} = {}\n", self.entry.key, value.show());
        Ok(value)
    }

    pub fn list<T: Scalar, U>(&mut self, unwrap: impl Fn(T) -> U) -> Result<Vec<U>, Error> {
        Ok(self.value::<Vec<T>>()?.into_iter().map(unwrap).collect())
    }

    /// Adds to a preset's names, so that none of its logins is forgotten.
    pub fn cookies(&mut self, names: &mut CookieNames) -> Result<(), Error> {
        self.list(|name: CookiePattern| name.0).map(|more| names.0.extend(more))
    }

    /// An empty list could mean nobody or everybody.
    pub fn networks(&mut self) -> Result<Vec<Network>, Error> {
        let networks = Some(self.value::<Vec<Network>>()?).filter(|networks| !networks.is_empty());
        networks.ok_or("expected at least one network, or all").context(self.entry.complaint())
    }

    pub fn overrule(&mut self) -> Result<Overrule, Error> {
        let mut overrule = Overrule::NOTHING;
        for directive in self.value::<Vec<String>>()? {
            *match &*directive.to_ascii_lowercase() {
                "no-store" => &mut overrule.no_store,
                "private" => &mut overrule.private,
                "no-cache" => &mut overrule.no_cache,
                _ => return Err("expected no-store, private or no-cache").context(self.entry.complaint()),
            } = true;
        }
        Ok(overrule)
    }

    pub fn key_headers(&mut self) -> Result<Vec<HeaderName>, Error> {
        let names = self.value::<Vec<HeaderName>>()?;
        if names.contains(&http::header::COOKIE) {
            return Err("name the cookies in key_cookies").context(self.entry.complaint());
        }
        Ok(names)
    }

    pub fn status_seconds(&mut self) -> Result<Vec<(StatusCode, u32)>, Error> {
        let times = self.table::<StatusCode, Duration>("{ 404 = \"1m\" }")?;
        Ok(times.into_iter().map(|(status, time)| (status, time.as_secs() as u32)).collect())
    }

    pub fn table<K: Scalar, V: Value>(&mut self, example: &str) -> Result<Vec<(K, V)>, Error> {
        let entry = self.entry;
        let table =
            entry.value.as_table().ok_or(format!("expected a table such as {example}")).context(entry.complaint())?;
        let (mut pairs, mut shown) = (Vec::new(), toml::Table::new());
        for (name, value) in table {
            let value = self.read::<V>(&Entry { value: value.get_ref(), place: entry.place.clone(), ..*entry })?;
            shown.insert(name.get_ref().to_string(), value.show());
            pairs.push((K::read(&[name.get_ref().to_string()], None).context(entry.complaint())?, value));
        }
        *self.shown += &format!("{} = {}\n", entry.key, toml::Value::Table(shown));
        Ok(pairs)
    }

    pub fn seconds(&mut self) -> Result<Option<u32>, Error> {
        self.value::<Duration>().map(|time| Some(time.as_secs() as u32))
    }

    /// The values are `secret` if they may be credentials for an origin.
    pub fn fields(&mut self, secret: bool) -> Result<Vec<(HeaderName, HeaderValue)>, Error> {
        let entry = self.entry;
        let table = entry
            .value
            .as_table()
            .ok_or("expected a table such as { X-Name = \"value\" }")
            .context(entry.complaint())?;
        let (mut fields, mut shown) = (Vec::new(), toml::Table::new());
        for (name, value) in table {
            let name = HeaderName::parse(name.get_ref()).context(entry.complaint())?;
            let text = DeValue::as_str(value.get_ref()).filter(|&text| text != HIDDEN);
            let value =
                text.and_then(|text| HeaderValue::from_str(text).ok()).ok_or(format!("{name} needs one line of text"));
            let mut value = value.context(entry.complaint())?;
            value.set_sensitive(secret);
            shown.insert(name.to_string(), text.filter(|_| !secret).unwrap_or(HIDDEN).into());
            fields.push((name, value));
        }
        *self.shown += &format!("{} = {}\n", entry.key, toml::Value::Table(shown));
        Ok(fields)
    }
}

/// One that a rule may set or remove.
impl Scalar for HeaderName {
    fn parse(text: &str) -> Result<Self, String> {
        match Self::from_bytes(text.as_bytes()) {
            Ok(name)
                if hop_by_hop::is_standard(&name)
                    || ["host", "content-length", "content-encoding", "content-range"].contains(&name.as_str()) =>
            {
                Err(format!("{name} cannot be changed by a rule"))
            }
            name => name.map_err(|_| format!("{text:?} is not a field name")),
        }
    }

    fn show(&self) -> toml::Value {
        self.as_str().into()
    }
}

pub(super) struct PathPattern(String);

impl PathPattern {
    /// Requests are matched with their paths decoded, and a pattern may have been copied from a browser.
    pub fn decoded(self) -> String {
        percent_encoding::percent_decode_str(&self.0).decode_utf8_lossy().into_owned()
    }
}

impl Scalar for PathPattern {
    fn parse(text: &str) -> Result<Self, String> {
        let is_path = (text.starts_with(['/', '*']) || text.starts_with("=/")) && !text.contains('?');
        is_path.then(|| Self(text.into())).ok_or("expected a path that starts with / or *, without a query".into())
    }

    fn show(&self) -> toml::Value {
        self.0.as_str().into()
    }
}

/// A path to ask for, with any query.
pub(super) struct Target(pub String);

impl Scalar for Target {
    fn parse(text: &str) -> Result<Self, String> {
        let is_target = text.starts_with('/') && text.parse::<http::uri::PathAndQuery>().is_ok();
        is_target.then(|| Self(text.into())).ok_or("expected a path such as /health".into())
    }

    fn show(&self) -> toml::Value {
        self.0.as_str().into()
    }
}

impl Scalar for Redirect {
    fn parse(text: &str) -> Result<Self, String> {
        let expected = "expected a URL or a path without a query, such as https://example.com or /new";
        let path_start =
            text.find("://").map_or(0, |at| text[at + 3..].find('/').map_or(text.len(), |end| at + 3 + end));
        let (site, path) = text.split_at(if text.starts_with('/') { 0 } else { path_start });
        let is_plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#*\\".contains(&byte));
        if !is_plain || path.starts_with("//") || (site.is_empty() && !path.starts_with('/')) {
            return Err(expected.into());
        }
        let site = (!site.is_empty()).then(|| Url::parse(site).ok_or(expected)).transpose()?;
        Ok(Self { site, path: (!path.is_empty()).then(|| path.into()) })
    }

    fn show(&self) -> toml::Value {
        [self.site.as_ref().map_or("", Url::site), self.path.as_deref().unwrap_or_default()].concat().into()
    }
}

impl Scalar for Rate {
    fn parse(text: &str) -> Result<Self, String> {
        let read = || {
            let (requests, period) = text.split_once('/')?;
            let period = period.trim();
            let one = if period.starts_with(|first: char| first.is_ascii_digit()) { "" } else { "1" };
            // nginx writes `5r/m`.
            let requests = requests.trim().trim_end_matches('r').parse().ok()?;
            Some(Self { requests, period: Timeout::parse(&[one, period].concat()).ok()?.0 })
        };
        read().ok_or("expected so many requests in a time, such as 5/min, 20/s or 100/10min".into())
    }

    fn show(&self) -> toml::Value {
        format!("{}/{}", self.requests, humantime::format_duration(self.period)).into()
    }
}

pub(super) struct Multiplier(pub f32);

impl Scalar for Multiplier {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
            .ok()
            .filter(|factor| (1e-6..=1e6).contains(factor))
            .map(Self)
            .ok_or("expected a number from 0.000001 to 1000000".into())
    }

    fn show(&self) -> toml::Value {
        self.0.to_string().parse::<f64>().unwrap_or(1.0).into()
    }
}

/// One whose answers can be shared.
impl Scalar for StatusCode {
    fn parse(text: &str) -> Result<Self, String> {
        match text.parse::<Self>() {
            Ok(status) if is_about_the_request(status) || status == Self::PARTIAL_CONTENT => {
                Err("that status answers one request, and is never stored".into())
            }
            Ok(status) if status.as_u16() < 600 => Ok(status),
            _ => Err("expected a status from 200 to 599".into()),
        }
    }

    fn show(&self) -> toml::Value {
        i64::from(self.as_u16()).into()
    }
}
