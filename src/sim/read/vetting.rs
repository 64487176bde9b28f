//! Checks what a file's names suggest against the values in its first lines. A `day` may hold `Mon`, and a `time` may
//! be how long the request took.

use std::collections::BTreeMap;

use super::formats::{CLOCK_OR_DURATION, METHODS, STORES};
use super::meaning::{Meaning, Name, Role};
use super::names::Names;
use super::values::numbers::decimal;
use super::values::{Field, Spelling, Values, dates};
use crate::semantics::fields::number;

/// The roles that a request can do without, and whose values have a form.
const VETTED: [Role; 9] = [
    Role::Method,
    Role::Status,
    Role::Cost,
    Role::Total,
    Role::Time,
    Role::Date,
    Role::Hour,
    Role::Cache,
    Role::Lifetime,
];
/// As seconds since 1970 this is 1973, and as milliseconds more than a day.
const LEAST_EPOCH: f64 = 1e8;

/// The values of each field that was the best in its role.
#[derive(Default)]
pub(super) struct Vetting(BTreeMap<Name, Vec<Vec<u8>>>);

/// A field whose values are not what its name suggests.
pub(super) struct Misfit {
    pub meaning: Meaning,
    pub example: Vec<u8>,
}

impl Vetting {
    pub fn add(&mut self, values: &Values<'_>) {
        for field in VETTED.into_iter().filter_map(|role| values.get(role)) {
            self.0.entry(field.meaning.name).or_default().push(field.text.to_vec());
        }
    }

    /// Corrects one name, and returns whether any needed it. The next best in its role is then yet to be vetted.
    pub fn correct(&self, names: &mut Names, spelling: &mut Spelling, misfits: &mut Vec<Misfit>) -> bool {
        for (&name, texts) in &self.0 {
            let Some(&meaning) = names.meaning(name).filter(|meaning| names.is_guess(meaning)) else { continue };
            if names.is(name, CLOCK_OR_DURATION) && is_duration(meaning, texts, names, spelling) {
                names.redefine(name, Some(Meaning { role: Role::Total, rank: u16::MAX, ..meaning }));
                return true;
            } else if !fits(meaning, texts, names, spelling) {
                names.redefine(name, None);
                misfits.push(Misfit { meaning, example: texts[0].clone() });
                return true;
            }
        }
        false
    }
}

/// For most roles one good value is enough. The others then make bad lines, which are reported.
fn fits(meaning: Meaning, texts: &[Vec<u8>], names: &Names, spelling: &mut Spelling) -> bool {
    let has_any =
        |words: &[&str]| texts.iter().any(|text| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes())));
    let (has_date, mut fields) = (names.has(Role::Date), texts.iter().map(|text| Field { text, meaning }));
    let is_hour = |field: Field<'_>| has_date && dates::hour(field.text).is_some();
    let is_epoch = |field: Field<'_>| decimal(field.text).is_some_and(|count| count >= LEAST_EPOCH);
    match meaning.role {
        Role::Method => has_any(&METHODS.split(' ').collect::<Vec<_>>()),
        Role::Status => are_statuses(texts),
        // Outside a browser's log, these alone are more likely a trace's own labels.
        Role::Cache => names.dialect.is_some() || !has_any(&STORES) || has_any(&["hit", "miss"]),
        Role::Time => fields.any(|field| spelling.instant(field, None).is_some() || is_hour(field)),
        Role::Date => fields.any(|field| spelling.day(field.text).is_some() || is_epoch(field)),
        Role::Hour => fields.any(is_hour),
        _ => fields.any(|field| spelling.duration(field).is_some()),
    }
}

/// Among other codes, some would look like HTTP's by chance. Zero is logged where no answer was sent.
fn are_statuses(texts: &[Vec<u8>]) -> bool {
    let codes = || texts.iter().filter_map(|text| number(text.split(|byte| b" .".contains(byte)).next()?));
    codes().filter(|code| (100..600).contains(code)).count()
        > codes().filter(|code| matches!(code, 1..100 | 600..)).count()
}

fn is_duration(meaning: Meaning, texts: &[Vec<u8>], names: &Names, spelling: &mut Spelling) -> bool {
    let as_duration =
        |text: &Vec<u8>| spelling.duration(Field { text, meaning: Meaning { unit: Some(1.0), ..meaning } });
    let amounts: Vec<_> = texts.iter().filter_map(as_duration).collect();
    if meaning.role != Role::Time || amounts.len() * 2 <= texts.len() || amounts.iter().any(|&n| n >= LEAST_EPOCH) {
        return false;
    }
    let is_other_clock = |other: Meaning| other.name != meaning.name && matches!(other.role, Role::Time | Role::Date);
    // Such as `120ms`.
    let is_no_instant = !texts.iter().any(|text| spelling.instant(Field { text, meaning }, None).is_some());
    is_no_instant || (!is_steady(&amounts) && (meaning.unit.is_some() || names.meanings().any(is_other_clock)))
}

/// Whether they run one way as a clock does, by most of their steps or by a fair part of their whole way.
fn is_steady(amounts: &[f64]) -> bool {
    let steps = || amounts.windows(2).map(|pair| pair[1] - pair[0]);
    let (up, down) = (steps().filter(|&step| step > 0.0).count(), steps().filter(|&step| step < 0.0).count());
    up.max(down) > 4 * up.min(down) || 4.0 * steps().sum::<f64>().abs() > steps().map(f64::abs).sum()
}
