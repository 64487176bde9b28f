//! The fields of one line, by what they mean, and the request that they describe. Every format ends up here.

pub(super) mod dates;
pub(super) mod numbers;
mod spelling;
pub(super) mod units;
mod url;

pub(super) use self::spelling::{Examples, Spelling};
pub(super) use self::url::{KeyMaker, looks_like_host};
use super::formats::{AFFIRMATIVES, FAILED, FETCHED, HITS, SENT, STORES};
use super::meaning::{Meaning, Role};
use crate::semantics::fields::{number, split_at, split_list, unquote};
use crate::sim::builder::Record;
use crate::support::labels::labels;

labels! {
    /// Why a line that could be read is not replayed.
    pub(super) enum Skip {
        Method = "with a method other than GET",
        Partial = "for part of an object",
        Redirect = "answered with a redirect",
        Status = "answered with an error or no content",
        NotStorable = "whose answer may not be stored",
        NotRequest = "that were not HTTP requests",
        OwnFetch = "that the logging cache made itself",
        NoSize = "for objects that only ever got a 304",
    }
}

pub(super) enum Problem {
    Skip(Skip),
    Bad(&'static str),
    /// It stops the reading. To leave such lines out as bad would drop just the dearest requests.
    AmbiguousCost(String),
}

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub text: &'a [u8],
    pub meaning: Meaning,
}

#[derive(Default)]
pub(super) struct Values<'a> {
    fields: [Option<Field<'a>>; Role::ALL.len()],
    /// A size was logged as `-`, which is how Apache writes zero.
    has_blank_size: bool,
}

impl<'a> Values<'a> {
    /// Keeps `text` unless it is blank, or a better field has the same role.
    #[inline]
    pub fn offer(&mut self, meaning: Option<&Meaning>, text: &'a [u8]) {
        let Some(&meaning) = meaning else { return };
        if matches!(text, b"" | b"-" | b"null" | b"NULL" | b"N/A" | b"n/a" | b"NA") || is_unknown(meaning.role, text) {
            self.has_blank_size |= meaning.role == Role::Size && text == b"-";
            return;
        }
        let slot = &mut self.fields[meaning.role as usize];
        // One way of measuring a body may give zero where another knows better.
        let order = |field: &Field<'_>| (meaning.role == Role::Size && field.text == b"0", field.meaning.rank);
        let field = Field { text, meaning };
        if slot.as_ref().is_none_or(|held| order(&field) < order(held)) {
            *slot = Some(field);
        }
    }

    pub fn get(&self, role: Role) -> Option<Field<'a>> {
        self.fields[role as usize]
    }

    pub fn text(&self, role: Role) -> Option<&'a [u8]> {
        self.get(role).map(|field| field.text)
    }

    pub fn record<'b>(
        &'b self,
        spelling: &mut Spelling,
        sizes_only_storable: bool,
        keys: &'b mut KeyMaker,
    ) -> Result<Record<'b>, Problem> {
        let time = match self.get(Role::Time) {
            Some(time) => Some(spelling.instant(time, self.text(Role::Date)).ok_or_else(|| bad_time(time.text))?),
            None => self.other_time(spelling)?,
        };
        let status = self.text(Role::Status).map(|status| number(status.split(|byte| b" .".contains(byte)).next()?));
        let status = status
            .map(|status| status.filter(|&status| status < 1000).ok_or(Problem::Bad("the status is not one of HTTP")))
            .transpose()?;
        let (method, target) = url::request(self)?;
        if !method.is_none_or(|method| method.eq_ignore_ascii_case(b"GET")) {
            return Err(Problem::Skip(Skip::Method));
        }
        match self.text(Role::Transfer) {
            None | Some(SENT) => {}
            Some(FETCHED) => return Err(Problem::Skip(Skip::OwnFetch)),
            Some(FAILED) => return Err(Problem::Skip(Skip::Status)),
            Some(_) => return Err(Problem::Bad("the kind of transfer is not known")),
        }
        let record = Record {
            name: if status == Some(206) { keys.key_of_part(self, target)? } else { keys.key(self, target) },
            time,
            lifetime: self.lifetime(spelling)?,
            place: self.text(Role::Node).map(|node| [node, self.text(Role::Room).unwrap_or_default()]),
            ..Record::default()
        };
        match status {
            None | Some(200 | 206) => {}
            // It has neither the object's size nor its cost.
            Some(304) => return Ok(record),
            Some(300..400) => return Err(Problem::Skip(Skip::Redirect)),
            Some(_) => return Err(Problem::Skip(Skip::Status)),
        }
        let size = match self.get(Role::Size) {
            Some(size) => spelling.size(size).ok_or(Problem::Bad("the size is not a number of bytes"))?,
            None if sizes_only_storable => return Err(Problem::Skip(Skip::NotStorable)),
            None if self.has_blank_size => 0,
            None => return Err(Problem::Bad("the size is missing")),
        };
        let was_fetched = !self.text(Role::Cache).is_some_and(is_hit);
        let cost = self
            .duration(Role::Cost, spelling)?
            .filter(|&cost| was_fetched && !(cost == 0.0 && spelling.zero_is_no_fetch));
        let total = if cost.is_none() && was_fetched {
            self.duration(Role::Total, spelling)?.or_else(|| self.until_end(time, spelling))
        } else {
            None
        };
        Ok(Record { size: Some(size), cost, total, ..record })
    }

    /// For a line with no field of the role `Time`.
    fn other_time(&self, spelling: &mut Spelling) -> Result<Option<f64>, Problem> {
        let Some(date) = self.get(Role::End).or_else(|| self.get(Role::Date)) else { return Ok(None) };
        let time = spelling.instant(date, None).ok_or_else(|| bad_time(date.text))?;
        match self.text(Role::Hour).filter(|_| time % 86_400.0 == 0.0) {
            Some(hour) => Ok(Some(time + dates::hour(hour).ok_or(Problem::Bad("the hour is no time of day"))?)),
            None => Ok(Some(time)),
        }
    }

    /// In milliseconds.
    fn until_end(&self, start: Option<f64>, spelling: &mut Spelling) -> Option<f64> {
        let end = spelling.instant(self.get(Role::End)?, None)?;
        Some((end - start?) * 1e3).filter(|&took| took >= 0.0 && self.get(Role::Time).is_some())
    }

    fn duration(&self, role: Role, spelling: &Spelling) -> Result<Option<f64>, Problem> {
        let Some(field) = self.get(role) else { return Ok(None) };
        if spelling.costs.is_ambiguous(field.text) {
            return Err(Problem::AmbiguousCost(String::from_utf8_lossy(field.text).into_owned()));
        }
        spelling.duration(field).map(Some).ok_or(Problem::Bad("the cost is not a number"))
    }

    /// In seconds.
    fn lifetime(&self, spelling: &Spelling) -> Result<Option<f64>, Problem> {
        let Some(field) = self.get(Role::Lifetime) else { return Ok(self.text(Role::CacheControl).and_then(lifetime)) };
        let lifetime = spelling.duration(field).ok_or(Problem::Bad("the lifetime is not a number"))?;
        Ok(Some(lifetime.max(0.0) / 1000.0))
    }
}

/// HAProxy, AWS and HAR write -1 for what they did not measure.
fn is_unknown(role: Role, text: &[u8]) -> bool {
    text == b"-1" && matches!(role, Role::Size | Role::Cost | Role::Total | Role::Status)
}

fn bad_time(text: &[u8]) -> Problem {
    Problem::Bad(match dates::parse(text, true) {
        Some(moment) if moment.needs_order => "the date's order differs from the first lines'; see --day-first",
        _ => "the time is neither seconds nor a date",
    })
}

/// A CDN with several tiers lists a status for each, and a hit in any spares the origin.
fn is_hit(statuses: &[u8]) -> bool {
    split_list(statuses).any(|status| {
        let has = |word: &str| status.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()));
        let is_affirmed = AFFIRMATIVES.iter().any(|word| status.eq_ignore_ascii_case(word.as_bytes()));
        is_affirmed || (!has("miss") && HITS.into_iter().chain(STORES).any(has))
    })
}

/// What a `Cache-Control` field allows a shared cache (RFC 9111 §4.2.1).
fn lifetime(field: &[u8]) -> Option<f64> {
    let (mut shared, mut general) = (None, None);
    // W3C logs have a plus for a space.
    for (name, argument) in split_list(field).map(|member| split_at(member.strip_prefix(b"+").unwrap_or(member), b'='))
    {
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        match argument.map(unquote).map(number) {
            None if is("no-store") || is("no-cache") || is("private") => return Some(0.0),
            Some(seconds) if is("s-maxage") => shared = seconds,
            Some(seconds) if is("max-age") => general = seconds,
            _ => {}
        }
    }
    shared.or(general).map(|seconds| seconds as f64)
}
