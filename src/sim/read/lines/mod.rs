//! Reads the fields of a line: by their places, with a [`Template`], or by their names.

mod columns;
mod detect;
mod directive;
pub(super) mod json;
pub(super) mod pairs;
mod template;
mod words;

use self::columns::Columns;
pub(super) use self::detect::{check_format, detect};
use self::template::Template;
use super::meaning::{Meaning, Role};
use super::names::Names;
use super::values::Values;
use super::vetting::Misfit;

/// In the W3C's format, this is followed by the names of the fields.
const W3C_FIELDS: &[u8] = b"#Fields:";

enum Form {
    Template(Template),
    /// The template comes from the file, which may change it.
    W3c(Template),
    Columns(Columns),
    /// With room for a line whose escapes are resolved.
    Json(Vec<u8>),
}

/// What a collector put around each line.
enum Wrapper {
    Prefix(Template),
    /// A member of a JSON object, and room for its text.
    Envelope(&'static str, Vec<u8>),
}

impl Wrapper {
    /// The line inside, and the wrapper's date, which may be empty.
    fn open<'a>(&'a mut self, line: &'a [u8], names: &mut Names) -> Option<(&'a [u8], &'a [u8])> {
        match self {
            Self::Prefix(template) => {
                let mut values = Values::default();
                let inner = template.read(line, names, &mut values).ok()?;
                Some((inner, values.text(Role::Time).unwrap_or_default()))
            }
            Self::Envelope(member, room) => {
                let mut found = None;
                json::members(line, names, |names, name, text| {
                    found = found.or((names.text(name) == *member).then_some(text));
                })?;
                Some((json::unescape(found?, false, room).trim_ascii(), &[]))
            }
        }
    }
}

pub(super) struct Reader {
    form: Form,
    /// With names of its own, since its fields say nothing about the request.
    wrapper: Option<(Wrapper, Names)>,
    /// How to read the wrapper's date, where the lines have none.
    stamp: Option<Meaning>,
    pub names: Names,
    pub misfits: Vec<Misfit>,
    /// The lines before the first that can be a request.
    pub preamble: u64,
    pub title: String,
}

impl Reader {
    /// Calls `then` with the line's fields. Returns `None` for a comment or the like.
    #[inline]
    pub fn read<R>(&mut self, line: &[u8], then: impl FnOnce(&Values<'_>) -> R) -> Result<Option<R>, &'static str> {
        let (mut values, names) = (Values::default(), &mut self.names);
        let text = match &mut self.wrapper {
            Some((wrapper, own)) if !line.trim_ascii().is_empty() => {
                let (text, stamp) =
                    wrapper.open(line.trim_ascii(), own).ok_or("the start is not like that of the other lines")?;
                values.offer(self.stamp.as_ref(), stamp);
                text
            }
            _ => line.trim_ascii(),
        };
        match &mut self.form {
            Form::Columns(columns) => {
                if !columns.read(line, names, &mut values)? {
                    return Ok(None);
                }
            }
            Form::W3c(template) if text.starts_with(W3C_FIELDS) => {
                *template = w3c(text, names).ok_or("there are no fields")?;
                return Ok(None);
            }
            _ if matches!(text, [] | [b'#', ..]) => return Ok(None),
            Form::Template(template) | Form::W3c(template) => _ = template.read(text, names, &mut values)?,
            Form::Json(room) => {
                let offer = |names: &Names, name, text| values.offer(names.meaning(name), text);
                json::members(json::unescape(text, true, room), names, offer).ok_or("this is not a JSON object")?;
            }
        }
        Ok(Some(then(&values)))
    }

    /// Gets ready for a first line. Returns whether a row was left unfinished.
    pub fn restart(&mut self) -> bool {
        if let Form::Columns(columns) = &mut self.form { columns.restart() } else { false }
    }

    pub fn is_csv(&self) -> bool {
        matches!(self.form, Form::Columns(_))
    }

    pub fn sizes_only_storable(&self) -> bool {
        self.names.dialect.is_some_and(|dialect| dialect.sizes_only_storable)
    }
}

fn w3c(line: &[u8], names: &mut Names) -> Option<Template> {
    let fields = String::from_utf8_lossy(line.strip_prefix(W3C_FIELDS)?);
    let variables: Vec<_> = fields.split_whitespace().map(|field| format!("${{{field}}}")).collect();
    Template::new(&variables.join(" "), true, names).ok()
}
