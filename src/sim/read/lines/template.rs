//! Reads lines whose fields are known by their places, as a format string gives them.

use memchr::memchr;

use super::pairs::Pairs;
use super::words::{closing_quote, is_blank, word};
use crate::semantics::fields::unquote;
use crate::sim::read::meaning::{Name, Role};
use crate::sim::read::names::Names;
use crate::sim::read::values::numbers::decimal;
use crate::sim::read::values::{Values, dates, looks_like_host};

const MISSING: &str = "a field is missing";

enum Kind {
    Named(Name),
    Ignored,
    MaybeHost(Name),
    /// A date that must be there.
    Stamp(Name),
    More(Pairs),
    Numbers,
    /// The rest of the line, which is a line of another log.
    Message,
}

struct Variable {
    kind: Kind,
    /// How many spaces its value has.
    spaces: usize,
    /// One value for each server that was tried, as in `0.1, 0.2 : 0.3`.
    is_list: bool,
    /// The text up to the next variable.
    then: Vec<u8>,
    /// The next variable follows at once, and is a path.
    ends_at_slash: bool,
}

pub struct Template {
    start: Vec<u8>,
    variables: Vec<Variable>,
    /// A space stands for any run of blanks.
    is_loose: bool,
}

/// Splits a format string at its first `$name` or `${name}`.
fn next_variable(format: &str) -> Option<(&str, &str, &str)> {
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    format.match_indices('$').find_map(|(at, _)| {
        let rest = &format[at + 1..];
        let (name, rest) = match rest.strip_prefix('{') {
            Some(rest) => rest.split_once('}')?,
            None => rest.split_at(rest.find(|c| !is_name(c)).unwrap_or(rest.len())),
        };
        (!name.is_empty()).then_some((&format[..at], name, rest))
    })
}

impl Template {
    /// `format` is in nginx's syntax. `${name/2}` is a value with two spaces in it.
    pub fn new(format: &str, is_loose: bool, names: &mut Names) -> Result<Self, String> {
        let format = format.trim().replace("$is_args", "");
        let (mut template, mut rest) = (Self { start: Vec::new(), variables: Vec::new(), is_loose }, &format[..]);
        while let Some((before, name, after)) = next_variable(rest) {
            let variable = Variable::new(name, names);
            let role = |variable: &Variable| match variable.kind {
                Kind::Named(name) => names.meaning(name).map(|meaning| meaning.role),
                _ => None,
            };
            rest = after;
            match template.variables.last_mut() {
                None => template.start = before.into(),
                Some(last) if !before.is_empty() => last.then = before.into(),
                Some(last) => match (role(last), role(&variable)) {
                    _ if matches!(variable.kind, Kind::More(_) | Kind::Numbers) => {}
                    (Some(Role::Path), Some(Role::Query)) => {
                        *last = Variable::new("request_uri", names);
                        continue;
                    }
                    (_, Some(Role::Key | Role::Path)) => last.ends_at_slash = true,
                    (None | Some(Role::Time), None) => continue,
                    _ => return Err(format!("nothing parts ${name} from the field before it")),
                },
            }
            template.variables.push(variable);
        }
        template
            .variables
            .last_mut()
            .ok_or("it has no fields, such as $request or %r; give the format itself, not its name")?
            .then = rest.into();
        Ok(template)
    }

    /// Returns the `$message`, if it has one.
    pub fn read<'a>(
        &self,
        line: &'a [u8],
        names: &mut Names,
        values: &mut Values<'a>,
    ) -> Result<&'a [u8], &'static str> {
        let mut rest = self.after(&self.start, line).ok_or(MISSING)?;
        for variable in &self.variables {
            let text;
            (text, rest) = match variable.kind {
                Kind::More(_) | Kind::Numbers | Kind::Message => (rest, &[][..]),
                _ => self.value(variable, rest).ok_or(MISSING)?,
            };
            match &variable.kind {
                Kind::Named(name) => values.offer(names.meaning(*name), text),
                Kind::MaybeHost(name) if text.len() > 1 => {
                    let host = text.split(|&byte| byte == b'|').find(|text| looks_like_host(text));
                    values.offer(names.meaning(*name), host.unwrap_or_default());
                }
                Kind::Stamp(_) if !text.contains(&b':') || dates::parse(text, false).is_none() => return Err(MISSING),
                Kind::Stamp(name) => values.offer(names.meaning(*name), text),
                Kind::More(pairs) => pairs.read(text, names, values),
                Kind::Numbers if text.split(is_blank).any(|word| !word.is_empty() && decimal(word).is_none()) => {
                    return Err("there is more than a time, an id and a size");
                }
                Kind::Message => return Ok(text),
                _ => {}
            }
        }
        Ok(&[])
    }

    /// The value at the start of `text`, and what follows the text that ends it.
    fn value<'a>(&self, variable: &Variable, text: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        match variable.then[..] {
            [] if variable.ends_at_slash => Some(text.split_at(memchr(b'/', text)?)),
            [] if text.is_empty() && self.is_loose => None,
            [] if !self.is_loose => Some((text, &[])),
            [] => Some(word(text, variable.is_list)),
            [b' '] if variable.spaces == 0 => {
                let (value, rest) = word(text, variable.is_list);
                Some((value, self.after(b" ", rest)?))
            }
            [first, ..] => {
                let mut from = 0;
                for _ in (0..variable.spaces).filter(|_| first == b' ') {
                    from += self.find(b' ', &text[from..])?;
                    from += text[from..].iter().take_while(|byte| is_blank(byte)).count();
                }
                loop {
                    let end = if first == b'"' {
                        closing_quote(text, from)?
                    } else {
                        from + self.find(first, &text[from..])?
                    };
                    if let Some(rest) = self.after(&variable.then, &text[end..]) {
                        return Some((if first == b' ' { unquote(&text[..end]) } else { &text[..end] }, rest));
                    }
                    // A whole run of blanks is passed at once, or a long one would take quadratic time.
                    from = end + text[end..].iter().take_while(|byte| self.is_loose && is_blank(byte)).count().max(1);
                }
            }
        }
    }

    /// Most fields are too short for `memchr` to pay.
    fn find(&self, wanted: u8, text: &[u8]) -> Option<usize> {
        match wanted {
            b' ' if self.is_loose => text.iter().position(is_blank),
            _ => text.iter().position(|&byte| byte == wanted),
        }
    }

    /// What follows `literal` at the start of `text`.
    fn after<'a>(&self, literal: &[u8], mut text: &'a [u8]) -> Option<&'a [u8]> {
        for &expected in literal {
            let (found, rest) = text.split_first()?;
            text = match expected {
                b' ' if self.is_loose => is_blank(found).then(|| rest.trim_ascii_start())?,
                _ => (*found == expected).then_some(rest)?,
            };
        }
        Some(text)
    }
}

impl Variable {
    fn new(name: &str, names: &mut Names) -> Self {
        let (name, spaces) = match name.rsplit_once('/') {
            Some((name, spaces)) => (name, spaces.parse().unwrap_or(0)),
            None if name == "time_local" => (name, 1),
            None if name == "request" || name == "syslog_stamp" => (name, 2),
            None => (name, 0),
        };
        let mut named = |name: &str| names.find(Name::NONE, name.as_bytes()).unwrap_or(Name::NONE);
        let kind = match name {
            "_" => Kind::Ignored,
            "maybe_host" => Kind::MaybeHost(named("vhost")),
            "stamp" | "syslog_stamp" => Kind::Stamp(named("time")),
            "numbers" => Kind::Numbers,
            "message" => Kind::Message,
            "more" => Kind::More(Pairs::new(names)),
            // In nginx, the first is the site's and the second the machine's.
            "host" => Kind::Named(named("http_host")),
            "hostname" => Kind::Ignored,
            _ => Kind::Named(named(name)),
        };
        let is_list = name.starts_with("upstream_") || name.ends_with("forwarded_for");
        Self { kind, spaces, is_list, then: Vec::new(), ends_at_slash: false }
    }
}
