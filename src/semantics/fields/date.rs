//! The three formats of an HTTP date (RFC 9110 §5.6.7).
//!
//! `httpdate` writes them. It does not read them here, because a cache is to ignore letter case
//! (RFC 9111 §4.2), and origins get the weekday wrong.

use std::ops::Range;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderValue};

use super::{number, value};
use crate::support::clock::Timestamp;

pub const MONTHS: [&[u8; 3]; 12] =
    [b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec"];

/// The date in a field's first line.
pub fn field(headers: &HeaderMap, name: impl AsHeaderName) -> Option<Timestamp> {
    parse(headers.get(name)?.as_bytes())
}

pub fn format(time: Timestamp) -> HeaderValue {
    value(httpdate::fmt_http_date(time.system_time()))
}

pub fn parse(text: &[u8]) -> Option<Timestamp> {
    let weekday = text.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let text = text[weekday..].trim_ascii_end();
    let digits = |place: Range<usize>| number(&text[place]).map(|number| number as i64);
    let (day, month, year, time) = match text {
        // `, 06 Nov 1994 08:49:37 GMT`
        [b',', b' ', _, _, b' ', _, _, _, b' ', _, _, _, _, b' ', rest @ ..] => {
            (digits(2..4)?, &text[5..8], digits(9..13)?, in_gmt(rest)?)
        }
        // `, 06-Nov-94 08:49:37 GMT`
        [b',', b' ', _, _, b'-', _, _, _, b'-', _, _, b' ', rest @ ..] => {
            let year = digits(9..11)?;
            (digits(2..4)?, &text[5..8], year + if year < 70 { 2000 } else { 1900 }, in_gmt(rest)?)
        }
        // ` Nov  6 08:49:37 1994`
        [b' ', _, _, _, b' ', tens, _, b' ', time @ .., b' ', _, _, _, _] if time.len() == 8 => {
            (digits(if *tens == b' ' { 6..7 } else { 5..7 })?, &text[1..4], digits(17..21)?, time)
        }
        _ => return None,
    };
    let month = [0, 1, 2].map(|at| month[at].to_ascii_lowercase());
    let month = MONTHS.iter().position(|&name| *name == month)? as i64 + 1;
    let (days, seconds) = (days_since_1970(year, month, day), seconds_since_midnight(time)?);
    let is_in_month = day > 0 && days < days_since_1970(year + month / 12, month % 12 + 1, 1);
    (weekday >= 3 && is_in_month).then(|| Timestamp::from_seconds(days * 86_400 + seconds))
}

fn in_gmt(time_and_zone: &[u8]) -> Option<&[u8]> {
    let (time, zone) = time_and_zone.split_last_chunk::<4>()?;
    zone.eq_ignore_ascii_case(b" gmt").then_some(time)
}

fn seconds_since_midnight(time: &[u8]) -> Option<i64> {
    let [_, _, b':', _, _, b':', _, _] = time else { return None };
    let (hour, minute, second) = (number(&time[..2])?, number(&time[3..5])?, number(&time[6..])?);
    (hour < 24 && minute < 60 && second <= 60).then_some((hour * 3600 + minute * 60 + second) as i64)
}

/// Counts years from March, so that a leap day is the last of its year.
pub fn days_since_1970(year: i64, month: i64, day: i64) -> i64 {
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::testing::seeded;

    #[test]
    fn all_three_formats_are_read_in_any_letter_case() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "MON, 06 NOV 1994 08:49:37 gmt",
        ] {
            assert_eq!(parse(text.as_bytes()), Some(Timestamp::from_seconds(784_111_777)), "{text}");
        }
    }

    #[test]
    fn near_misses_are_not_dates() {
        for text in [
            "0",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun, 31 Nov 1994 08:49:37 GMT",
            "Sun, 29 Feb 2100 08:49:37 GMT",
            "Sun, 06 Nov 1994 24:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
            "Sun, 00 Nov 1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 ",
            "Sun Nov  6 8:49:37 1994",
        ] {
            assert_eq!(parse(text.as_bytes()), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn reads_what_httpdate_writes(seconds in 0..253_402_300_799_i64) {
            let time = Timestamp::from_seconds(seconds);
            prop_assert_eq!(parse(format(time).as_bytes()), Some(time));
        }
    }
}
