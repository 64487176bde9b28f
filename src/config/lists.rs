//! Named lists: a file states one under `[lists]`, and a route refers to it as `{ list = "name" }`.
//!
//! A reference is a table because any text could be a cookie's or a parameter's own name.

use std::cell::Cell;
use std::collections::BTreeMap;

use toml::de::DeValue;

use super::file::{Document, Entry, members, nearest, text_of};
use crate::support::error::{Context, Error};

/// A few lists that each hold the last one twice would otherwise fill the memory.
const MOST_ITEMS: usize = 100_000;
const DEEPEST: usize = 32;

/// Those that one file's routes can use, with the references among them already replaced.
#[derive(Default)]
pub(super) struct Lists(BTreeMap<String, List>);

struct List {
    items: Vec<String>,
    /// `None` for a preset's.
    place: Option<String>,
    is_used: Cell<bool>,
}

/// A list as it is written.
struct Definition<'a> {
    members: Vec<Member>,
    name: &'a str,
    place: String,
}

enum Member {
    Item(String),
    Reference(String),
}

impl Lists {
    /// The file's lists, over those of its presets. `is_key` knows the names of settings and of a route's keys.
    pub fn read(document: Document<'_>, preset: &Self, is_key: fn(&str) -> bool) -> Result<Self, Error> {
        let top = document.parse()?;
        let mut definitions = BTreeMap::new();
        if let Some(value) = top.get("lists") {
            let table = value.get_ref().as_table();
            let table = table.ok_or("write [lists], with one bracket").context(document.place(value.span().start))?;
            for (key, value) in table {
                let (name, place) = (key.get_ref(), document.place(key.span().start));
                // TOML puts all that follows [lists] into it, and a setting must not be lost there.
                if is_key(&plain(name)) {
                    return Err(format!(
                        "{name} is a key, and cannot name a list; move it out of [lists], or rename it"
                    ))
                    .context(place);
                }
                let members = parse(value.get_ref()).context(format_args!("invalid list {name} ({place})"))?;
                if let Some(other) = definitions.insert(plain(name), Definition { members, name, place }) {
                    return Err(format!("the list {} is set twice", other.name)).context(other.place);
                }
            }
        }
        let inherited = preset.0.iter().filter(|(name, _)| !definitions.contains_key(*name));
        let mut lists =
            Self(inherited.map(|(name, list)| (name.clone(), List::new(list.items.clone(), None))).collect());
        definitions.keys().try_for_each(|name| lists.define(name, &definitions, &mut Vec::new()))?;
        Ok(lists)
    }

    /// With those of `other` whose names are still free.
    pub fn or(self, mut other: Self) -> Self {
        other.0.extend(self.0);
        other
    }

    /// Defines the lists that `name` refers to, and then it. `waiting` are those that led here.
    fn define<'a>(
        &mut self,
        name: &str,
        definitions: &BTreeMap<String, Definition<'a>>,
        waiting: &mut Vec<&'a str>,
    ) -> Result<(), Error> {
        let Some(definition) = definitions.get(name).filter(|_| !self.0.contains_key(name)) else { return Ok(()) };
        let complaint = format!("invalid list {} ({})", definition.name, definition.place);
        if let Some(start) = waiting.iter().position(|&other| other == definition.name) {
            let way = waiting[start..].join(" -> ");
            return Err(format!("it includes itself: {way} -> {}", definition.name)).context(complaint);
        }
        if waiting.len() == DEEPEST {
            return Err(format!("lists can be nested only {DEEPEST} deep")).context(complaint);
        }
        waiting.push(definition.name);
        for member in &definition.members {
            if let Member::Reference(other) = member {
                self.define(&plain(other), definitions, waiting)?;
            }
        }
        waiting.pop();
        let others = definitions.keys().filter(|&other| other != name);
        let items = self.expand(&definition.members, others).context(complaint)?;
        self.0.insert(name.into(), List::new(items, Some(definition.place.clone())));
        Ok(())
    }

    /// The entry's items, with those of each list that it refers to in the reference's place.
    pub fn items(&self, entry: &Entry<'_>) -> Result<Vec<String>, Error> {
        parse(entry.value).and_then(|members| self.expand(&members, [].iter())).context(entry.complaint())
    }

    /// `pending` are more names that a slip may have been meant for.
    fn expand<'a>(
        &'a self,
        members: &[Member],
        pending: impl Iterator<Item = &'a String>,
    ) -> Result<Vec<String>, String> {
        let mut items = Vec::new();
        for member in members {
            match member {
                Member::Item(item) => items.push(item.clone()),
                Member::Reference(name) => {
                    let Some(list) = self.0.get(&plain(name)) else {
                        return Err(match nearest(name, self.0.keys().chain(pending).map(String::as_str)) {
                            Some(nearest) => format!("unknown list {name:?}; the nearest known list is {nearest:?}"),
                            None => {
                                format!("unknown list {name:?}; state it under [lists], or set the preset that has it")
                            }
                        });
                    };
                    if items.len() + list.items.len() > MOST_ITEMS {
                        return Err(format!("with {name}, it has more than {MOST_ITEMS} items"));
                    }
                    list.is_used.set(true);
                    items.extend_from_slice(&list.items);
                }
            }
        }
        Ok(items)
    }

    /// A warning for each of the file's own lists that nothing has referred to so far.
    pub fn unused(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter(|(_, list)| !list.is_used.get()).filter_map(|(name, list)| {
            let place = list.place.as_ref()?;
            Some(format!("{place}: nothing in this file uses the list {name}; refer to it as {{ list = {name:?} }}"))
        })
    }
}

impl List {
    fn new(items: Vec<String>, place: Option<String>) -> Self {
        Self { items, place, is_used: Cell::new(false) }
    }
}

/// As in keys, `-` and `_` are the same.
fn plain(name: &str) -> String {
    name.replace('-', "_")
}

fn parse(value: &DeValue<'_>) -> Result<Vec<Member>, String> {
    let member = |value: &DeValue<'_>| match value.as_table() {
        Some(table) if table.len() == 1 => Some(Member::Reference(table.get("list")?.get_ref().as_str()?.into())),
        _ => text_of(value).map(Member::Item),
    };
    let members: Option<_> = members(value).into_iter().map(member).collect();
    members.ok_or("expected text, a number, { list = \"name\" } or a list of them".into())
}
