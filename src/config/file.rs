//! Reads TOML so that every complaint can give its line.

use toml::de::{DeTable, DeValue};

use crate::support::error::{Context, Error};
use crate::support::text::line_at;

#[derive(Clone, Copy)]
pub(super) struct Document<'a> {
    pub text: &'a str,
    pub name: &'a str,
    /// Where its lines after the first start, as far as that is known. The rest are counted each time.
    pub lines: &'a [usize],
}

pub(super) struct Entry<'a> {
    pub key: &'static str,
    pub value: &'a DeValue<'a>,
    pub place: String,
}

impl<'a> Document<'a> {
    pub fn parse(self) -> Result<DeTable<'a>, Error> {
        // The parser's own display would quote the line, which may hold a password.
        DeTable::parse(self.text).map(toml::Spanned::into_inner).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(line_at(self.text.as_bytes(), offset) - 1).unwrap_or_default();
            let hint = match line.split_once('=') {
                _ if line.contains(['“', '”', '‘', '’']) => "; use straight quotes",
                Some((_, value)) if !value.contains(['"', '\'']) => "; sizes, times and names go in quotes",
                _ => "",
            };
            Error::new(format_args!("{}: {}{hint}", self.place(offset), error.message()))
        })
    }

    /// A table's entries in the order written. Each key must be one of `known`, with `-` or `_`.
    /// `hint` may know what was meant by another.
    pub fn entries(
        self,
        table: &'a DeTable<'a>,
        known: &[&'static str],
        hint: fn(&str) -> Option<String>,
    ) -> Result<Vec<Entry<'a>>, Error> {
        let mut written: Vec<_> = table.iter().collect();
        written.sort_by_key(|(key, _)| key.span().start);
        let mut entries = Vec::<Entry<'_>>::new();
        for (key, value) in written {
            let (name, place) = (key.get_ref().replace('-', "_"), self.place(key.span().start));
            let Some(&key) = known.iter().find(|&&known| known == name) else {
                if let Some(hint) = hint(&name) {
                    return Err(hint).context(place);
                }
                let nearest = nearest(&name, known.iter().copied()).unwrap_or_default();
                return Err(format!("unknown key {:?}; the nearest known key is \"{nearest}\"", key.get_ref()))
                    .context(place);
            };
            if entries.iter().any(|earlier| earlier.key == key) {
                return Err(format!("{key} is set twice")).context(place);
            }
            entries.push(Entry { key, value: value.get_ref(), place });
        }
        Ok(entries)
    }

    pub fn place(self, offset: usize) -> String {
        let passed = self.lines.partition_point(|&start| start <= offset);
        let start = self.lines[..passed].last().copied().unwrap_or(0);
        format!("{}, line {}", self.name, passed + line_at(&self.text.as_bytes()[start..], offset - start))
    }
}

impl Entry<'_> {
    /// The value as a flag would give it: one piece of text, or several.
    pub fn items(&self) -> Result<Vec<String>, Error> {
        let item = |value: &DeValue<'_>| match value.get("list") {
            Some(_) => Err("a named list can be used only in a route, by a key that takes a list"),
            None => text_of(value).ok_or("expected text, a number or a list of them"),
        };
        members(self.value).into_iter().map(item).collect::<Result<_, _>>().context(self.complaint())
    }

    pub fn complaint(&self) -> String {
        format!("invalid {} ({})", self.key, self.place)
    }
}

/// Those of an array. Any other value is its own only member.
pub(super) fn members<'a>(value: &'a DeValue<'a>) -> Vec<&'a DeValue<'a>> {
    value.as_array().map_or_else(|| vec![value], |array| array.iter().map(toml::Spanned::get_ref).collect())
}

pub(super) fn text_of(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i128::from_str_radix(number.as_str(), number.radix()).ok().map(|number| number.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().into()),
        DeValue::Boolean(flag) => Some(flag.to_string()),
        _ => None,
    }
}

/// What a mistyped name is most like.
pub(super) fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |known: &str| strsim::jaro_winkler(known, &name.to_ascii_lowercase());
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
