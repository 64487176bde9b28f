//! How one file writes its values, as far as its first lines show it.

use super::numbers::{Notation, decimal};
use super::{Field, Values, dates, units};
use crate::semantics::fields::number;
use crate::sim::read::meaning::{Meaning, Role};

pub struct Spelling {
    pub(super) costs: Notation,
    pub(super) sizes: Notation,
    /// The milliseconds in a time whose unit nothing states.
    pub(super) unstated_unit: f64,
    pub(super) day_first: bool,
    /// Its dates could be read either way.
    pub is_order_assumed: bool,
    /// A fetch time of zero means that the origin was not asked.
    pub zero_is_no_fetch: bool,
    count: Count,
    /// The last time read. Neighbouring lines often share theirs.
    last_time: (Vec<u8>, f64),
}

/// What a time is that is written as a number.
#[derive(Clone, Copy, PartialEq)]
enum Count {
    /// Seconds or smaller units.
    Elapsed,
    /// Such as `20260131130500`.
    Packed,
    /// A spreadsheet's days.
    Serial,
}

/// The values that a spelling is learnt from.
#[derive(Default)]
pub struct Examples {
    costs: Vec<Vec<u8>>,
    sizes: Vec<Vec<u8>>,
    dates: Vec<Vec<u8>>,
    times: Vec<Vec<u8>>,
    unstated: Vec<Vec<u8>>,
}

impl Examples {
    pub fn add(&mut self, values: &Values<'_>) {
        let text = |role| values.text(role).map(<[u8]>::to_vec);
        for field in [Role::Cost, Role::Total].into_iter().filter_map(|role| values.get(role)) {
            self.costs.push(units::split(field.text).0.to_vec());
            self.unstated.extend(field.meaning.unit.is_none().then(|| field.text.to_vec()));
        }
        self.sizes.extend(text(Role::Size));
        self.dates.extend(text(Role::Date));
        self.times.extend(text(Role::Time));
    }

    fn count(&self, notation: Notation) -> Count {
        let are_dates = self.times.is_empty();
        let texts = if are_dates { &self.dates } else { &self.times };
        let numbers: Vec<_> = texts.iter().filter_map(|text| Some((text, notation.decimal(text)?))).collect();
        let all = |holds: &dyn Fn(&[u8], f64) -> bool| !numbers.is_empty() && numbers.iter().all(|n| holds(n.0, n.1));
        // A trace's seconds may be as many as a spreadsheet's days. But only the days have long fractions that all
        // come to whole seconds.
        let is_whole = |count: f64, within: f64| (count - count.round()).abs() < within;
        let mut long: Vec<_> = numbers.iter().map(|n| n.1).filter(|&days| !is_whole(days * 1e5, 1e-4)).collect();
        long.dedup();
        let are_days = are_dates || (long.len() >= 4 && all(&|_, days| is_whole(days * 86_400.0, 0.05)));
        if all(&|text, _| dates::packed(text).is_some() && (are_dates || text.len() > 8)) {
            Count::Packed
        } else if are_days && all(&|_, days| dates::serial(days).is_some()) {
            Count::Serial
        } else {
            Count::Elapsed
        }
    }

    /// `delimiter` is what parts the cells of CSV.
    pub fn spelling(&self, delimiter: Option<u8>, day_first: bool) -> Spelling {
        let delimiter = delimiter.unwrap_or(b',');
        let costs = Notation::of_costs(delimiter, self.costs.iter().map(Vec::as_slice));
        // Servers count whole milliseconds, or seconds with a fraction.
        let mut unstated: Vec<_> = self.unstated.iter().filter_map(|text| costs.cost(text)).collect();
        unstated.sort_by(f64::total_cmp);
        let is_seconds = unstated.iter().any(|time| time.fract() != 0.0) && unstated[unstated.len() / 2] < 5.0;
        let readable = |day_first| {
            let moments = self.dates.iter().chain(&self.times).filter_map(|text| dates::parse(text, day_first));
            moments.filter(|moment| moment.needs_order).count()
        };
        let [month_first, otherwise] = [false, true].map(readable);
        Spelling {
            costs,
            sizes: Notation::of_sizes(delimiter, self.sizes.iter().map(Vec::as_slice)),
            unstated_unit: if is_seconds { 1000.0 } else { 1.0 },
            day_first: day_first || otherwise > month_first,
            is_order_assumed: !day_first && month_first > 0 && month_first == otherwise,
            zero_is_no_fetch: false,
            count: self.count(costs),
            last_time: (Vec::new(), 0.0),
        }
    }
}

impl Spelling {
    /// The unit taken for a duration whose name does not settle it.
    pub fn assumed_unit(&self, meaning: &Meaning) -> Option<&'static str> {
        let is_assumed =
            matches!(meaning.role, Role::Cost | Role::Total) && (meaning.unit.is_none() || meaning.is_unit_assumed);
        is_assumed.then(|| if meaning.unit.unwrap_or(self.unstated_unit) == 1.0 { "milliseconds" } else { "seconds" })
    }

    /// In milliseconds. nginx lists a time for each server that it tried.
    pub fn duration(&self, field: Field<'_>) -> Option<f64> {
        let unit = field.meaning.unit.unwrap_or(self.unstated_unit);
        let one = |text: &[u8]| {
            self.costs.cost(text).map(|time| time * unit).or_else(|| {
                let (number, unit) = units::split(text);
                Some(self.costs.cost(number)? * units::factor(Role::Cost, unit)?)
            })
        };
        let listed = || {
            let times = field.text.split(|byte| b", :".contains(byte)).filter(|time| !matches!(*time, b"" | b"-"));
            let is_list = field.text.windows(2).any(|pair| matches!(pair, b", " | b": "));
            times.map(|time| decimal(time).map(|time| time * unit)).sum::<Option<f64>>().filter(|_| is_list)
        };
        let compound = || Some(humantime::parse_duration(str::from_utf8(field.text).ok()?).ok()?.as_secs_f64() * 1e3);
        one(field.text).or_else(listed).or_else(compound)
    }

    pub(super) fn size(&self, field: Field<'_>) -> Option<u64> {
        let unit = field.meaning.unit.unwrap_or(1.0);
        number(field.text).filter(|_| unit == 1.0).or_else(|| {
            let (number, own) = units::split(field.text);
            let unit = if own.is_empty() { unit } else { units::factor(Role::Size, own)? };
            let amount = if unit == 1.0 { self.sizes.bytes(number) } else { self.sizes.decimal(number) }?;
            (amount >= 0.0).then_some((amount * unit).round() as u64)
        })
    }

    /// Seconds since 1970, from a date.
    pub fn day(&self, text: &[u8]) -> Option<f64> {
        match self.costs.decimal(text).and_then(dates::serial).or_else(|| dates::packed(text)) {
            None => dates::parse(text, self.day_first).and_then(|day| Some(day.days? as f64 * 86_400.0 + day.seconds)),
            seconds => seconds,
        }
    }

    /// Seconds since 1970, or since any other instant.
    pub fn instant(&mut self, time: Field<'_>, date: Option<&[u8]>) -> Option<f64> {
        if date.is_none() && self.last_time.0 == time.text {
            return Some(self.last_time.1);
        }
        let count = |count: f64| match (self.count, count) {
            (Count::Packed, _) => dates::packed(time.text),
            (Count::Serial, _) => dates::serial(count),
            // Nobody has a log from the year 5000, so these count smaller units.
            (_, 1e17..) => Some(count / 1e9),
            (_, 1e14..) => Some(count / 1e6),
            (_, 1e11..) => Some(count / 1e3),
            _ => Some(count * time.meaning.unit.map_or(1.0, |unit| unit / 1e3)),
        };
        if let Some(number) = decimal(time.text) {
            return count(number);
        }
        let Some(moment) = dates::parse(time.text, self.day_first) else {
            return self.costs.decimal(time.text).and_then(count);
        };
        let of_serial = || Some((dates::serial(self.costs.decimal(date?)?)? / 86_400.0) as i64);
        let days = moment.days.or_else(|| dates::parse(date?, self.day_first)?.days).or_else(of_serial)?;
        let seconds = days as f64 * 86_400.0 + moment.seconds;
        if date.is_none() {
            time.text.clone_into(&mut self.last_time.0);
            self.last_time.1 = seconds;
        }
        Some(seconds)
    }
}
