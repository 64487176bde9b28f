//! The query of an admin request. A parameter that is not understood is an error, so that a slip
//! cannot turn one purge into another.

use std::str::FromStr;

use percent_encoding::percent_decode_str;

use super::{Refused, bad_request};

pub(super) struct Parameters(Vec<(String, String)>);

impl Parameters {
    /// A `+` stays a `+`: URLs have those, and have no spaces.
    pub fn parse(query: &str) -> Result<Self, Refused> {
        let decode = |text| {
            percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| bad_request("the query is not UTF-8"))
        };
        let pairs =
            query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.map(|(name, value)| Ok((decode(name)?, decode(value)?))).collect::<Result<_, _>>().map(Self)
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        Some(self.0.remove(self.0.iter().position(|(given, _)| given == name)?).1)
    }

    pub fn number<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, Refused> {
        self.take(name)
            .map(|value| value.parse().map_err(|_| bad_request(format!("{name} must be a whole number"))))
            .transpose()
    }

    pub fn flag(&mut self, name: &str) -> Result<bool, Refused> {
        match self.take(name).as_deref() {
            None | Some("0" | "false") => Ok(false),
            Some("" | "1" | "true") => Ok(true),
            Some(_) => Err(bad_request(format!("{name} must be true or false"))),
        }
    }

    pub fn finish(self) -> Result<(), Refused> {
        let surplus =
            self.0.first().map(|(name, _)| format!("unexpected parameter {name:?}; is a URL's own & written as %26?"));
        surplus.map_or(Ok(()), |why| Err(bad_request(why)))
    }
}
