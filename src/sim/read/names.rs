//! What the names of one file's fields mean.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::formats::{DIALECTS, Dialect, HEADINGS, NAMES, REQUEST_FIELDS, REQUESTS};
use super::meaning::{Meaning, Name, Role};
use super::values::units;

/// JSON logs may have a member for each header that a stranger sent. Past this, only names with a meaning are kept.
const MOST_NAMES: usize = 4096;
/// Added to the rank of a name that is known only without the object around it.
const NESTED: u16 = 1000;

static KNOWN_HEADINGS: LazyLock<HashMap<String, Meaning>> = LazyLock::new(|| by_name(HEADINGS, 1, true));
static KNOWN: LazyLock<HashMap<String, Meaning>> = LazyLock::new(|| by_name(NAMES, 100, false));

fn by_name(table: &[(Role, &str)], first_rank: u16, assumes_units: bool) -> HashMap<String, Meaning> {
    let names = table.iter().flat_map(|&(role, names)| names.split(' ').map(move |name| (role, name)));
    let entry = |((role, name), rank): ((Role, &str), u16)| {
        let (name, unit) = name.split_once(':').unwrap_or((name, ""));
        let unit = units::factor(role, unit.as_bytes());
        (plain(name), Meaning { role, rank, unit, is_unit_assumed: assumes_units, name: Name::NONE })
    };
    names.zip(first_rank..).map(entry).collect()
}

/// In lower case and without punctuation.
fn plain(name: &str) -> String {
    name.replace(['µ', 'μ'], "u").chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

fn known(name: &str) -> Option<Meaning> {
    // The end of `durations` is no unit, unlike that of `duration_s` or `durationS`.
    let is_plural = matches!(name.as_bytes(), [.., b'a'..=b'z', b's'] | [.., b'A'..=b'Z', b'S']);
    let name = plain(name);
    let with_unit = |at: usize| {
        let meaning = KNOWN.get(&name[..at])?;
        let unit = units::factor(meaning.role, &name.as_bytes()[at..])?;
        Some(if is_plural && at + 1 == name.len() { *meaning } else { Meaning { unit: Some(unit), ..*meaning } })
    };
    KNOWN.get(&name).copied().or_else(|| (1..name.len().min(40)).rev().find_map(with_unit))
}

/// What `inner` means as a member of the object `outer`.
fn nested(outer: &str, inner: &str) -> Option<Meaning> {
    let (meaning, outer) = (known(inner)?, plain(outer));
    let is_among = |names: &str| names.split(' ').any(|name| plain(name) == outer);
    let penalty = match meaning.role {
        Role::Id => return None,
        Role::Host | Role::NamedHost | Role::Method | Role::Path | Role::Range => NESTED,
        _ if is_among(REQUEST_FIELDS) => return None,
        Role::CacheControl | Role::Lifetime if is_among(REQUESTS) => return None,
        Role::Size if is_among(REQUESTS) => 2 * NESTED,
        _ => NESTED,
    };
    Some(Meaning { rank: meaning.rank + penalty, ..meaning })
}

/// Whether `name` means something in every log.
pub(crate) fn is_known_field(name: &str) -> bool {
    known(name).is_some()
}

struct Entry {
    parent: Name,
    own: Box<[u8]>,
    /// With its parents, as in `request.uri`.
    full: String,
    meaning: Option<Meaning>,
}

pub(super) struct Names {
    entries: Vec<Entry>,
    index: HashTable<Name>,
    /// By the user.
    renamed: Vec<(String, String)>,
    pub dialect: Option<&'static Dialect>,
    are_headings: bool,
    /// How many of the entries a format gave, and not the file.
    prescribed: usize,
}

fn hash(parent: Name, own: &[u8]) -> u64 {
    FixedState::default().hash_one((parent, own))
}

impl Names {
    pub fn new(renamed: &[(String, String)]) -> Self {
        Self {
            entries: vec![Entry { parent: Name::NONE, own: Box::default(), full: String::new(), meaning: None }],
            index: HashTable::new(),
            renamed: renamed.iter().map(|(from, to)| (plain(from), to.clone())).collect(),
            dialect: None,
            are_headings: false,
            prescribed: 0,
        }
    }

    /// For the columns of CSV.
    pub fn of_columns(renamed: &[(String, String)]) -> Self {
        Self { are_headings: true, ..Self::new(renamed) }
    }

    /// `None` if there are too many.
    pub fn find(&mut self, parent: Name, own: &[u8]) -> Option<Name> {
        let is_it = |name: &Name| self.entry(*name).parent == parent && *self.entry(*name).own == *own;
        self.index.find(hash(parent, own), is_it).copied().or_else(|| self.add(parent, own))
    }

    #[cold]
    fn add(&mut self, parent: Name, own: &[u8]) -> Option<Name> {
        if self.entries.len() >= 2 * MOST_NAMES || own.len() > 200 {
            return None;
        }
        let dot = if parent == Name::NONE { "" } else { "." };
        let full = [self.text(parent), dot, &String::from_utf8_lossy(own)].concat();
        let name = Name(self.entries.len() as u16);
        let meaning = self.interpret(&full, name);
        if meaning.is_none() && self.entries.len() >= MOST_NAMES {
            return None;
        }
        self.entries.push(Entry { parent, own: own.into(), full, meaning });
        let rehash = |name: &Name| {
            let entry = &self.entries[usize::from(name.0)];
            hash(entry.parent, &entry.own)
        };
        self.index.insert_unique(hash(parent, own), name, rehash);
        Some(name)
    }

    fn interpret(&self, full: &str, name: Name) -> Option<Meaning> {
        let spelling = plain(full);
        let by_user = || self.renamed.iter().find(|(from, _)| *from == spelling);
        let by_dialect = || self.dialect?.renamed.iter().find(|(from, _)| plain(from) == spelling);
        let known =
            |name| KNOWN_HEADINGS.get(&plain(name)).copied().filter(|_| self.are_headings).or_else(|| known(name));
        let meaning = match (by_user(), by_dialect()) {
            (Some((_, to)), _) => Meaning { rank: 0, ..known(to)? },
            (None, Some((_, to))) => known(to)?,
            (None, None) => {
                known(full).or_else(|| full.split_once('.').and_then(|(outer, inner)| nested(outer, inner)))?
            }
        };
        Some(Meaning { name, ..meaning })
    }

    fn entry(&self, name: Name) -> &Entry {
        &self.entries[usize::from(name.0)]
    }

    pub fn meaning(&self, name: Name) -> Option<&Meaning> {
        self.entry(name).meaning.as_ref()
    }

    pub fn text(&self, name: Name) -> &str {
        &self.entry(name).full
    }

    pub fn has(&self, role: Role) -> bool {
        self.meanings().any(|meaning| meaning.role == role)
    }

    pub fn meanings(&self) -> impl Iterator<Item = Meaning> {
        self.entries.iter().filter_map(|entry| entry.meaning)
    }

    /// Whether a field called `spelling` has been met.
    pub fn has_met(&self, spelling: &str) -> bool {
        let spelling = plain(spelling);
        self.entries[1..].iter().any(|entry| plain(&entry.full) == spelling)
    }

    /// Whether `name` is `word`, with or without a unit.
    pub fn is(&self, name: Name, word: &str) -> bool {
        known(self.text(name)).zip(known(word)).is_some_and(|(one, other)| one.rank == other.rank)
    }

    /// The names met so far are a format's, so their meanings are beyond doubt.
    pub fn prescribe(&mut self) {
        self.prescribed = self.entries.len();
    }

    /// Whether only its spelling says what a field is: neither a format nor the user.
    pub fn is_guess(&self, meaning: &Meaning) -> bool {
        meaning.rank > 0 && usize::from(meaning.name.0) >= self.prescribed
    }

    pub fn redefine(&mut self, name: Name, meaning: Option<Meaning>) {
        self.entries[usize::from(name.0)].meaning = meaning;
    }

    pub fn forget(&mut self, role: Role) {
        self.entries.iter_mut().for_each(|entry| _ = entry.meaning.take_if(|meaning| meaning.role == role));
    }

    /// Reads all names anew, if those met so far give away whose log this is.
    pub fn adopt_dialect(&mut self) {
        let met: Vec<_> = self.entries.iter().map(|entry| plain(&entry.full)).collect();
        self.dialect = DIALECTS.iter().find(|dialect| dialect.marks.iter().all(|mark| met.contains(&plain(mark))));
        for at in 1..self.entries.len() {
            self.entries[at].meaning = self.interpret(&self.entries[at].full, Name(at as u16));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_has_two_meanings() {
        assert_eq!(KNOWN.len(), NAMES.iter().map(|(_, names)| names.split(' ').count()).sum::<usize>());
    }

    #[test]
    fn a_name_may_end_in_its_unit() {
        let unit = |name| known(name).map(|meaning| (meaning.role, meaning.unit));
        assert_eq!(unit("Duration (µs)"), Some((Role::Total, Some(0.001))));
        assert_eq!([unit("duration_s"), unit("durations")], [Some(1000.0), None].map(|unit| Some((Role::Total, unit))));
        assert_eq!(unit("Size [KiB]"), Some((Role::Size, Some(1024.0))));
        assert_eq!([unit("size_ms"), unit("request_id"), unit("urls")], [None; 3]);
    }

    #[test]
    fn invented_names_take_bounded_room_and_hide_no_real_one() {
        let mut names = Names::new(&[]);
        (0..20_000).for_each(|number| _ = names.find(Name::NONE, format!("x{number}").as_bytes()));
        assert!(names.find(Name::NONE, b"ttl").is_some() && names.entries.len() == MOST_NAMES + 1);
    }
}
