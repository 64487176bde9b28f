//! The three formats of an HTTP date (RFC 9110 §5.6.7).
//!
//! `httpdate` writes them. It does not read them here, because a cache is to ignore letter case
//! (RFC 9111 §4.2), and origins get the weekday wrong.

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderValue};

use super::fields::{number, value};
use crate::clock::Timestamp;

const MONTHS: [&[u8]; 12] =
    [b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec"];

/// What follows the weekday in each format. Capitals stand for digits, and `?` for the month's name.
const LAYOUTS: [&[u8]; 4] =
    [b", DD ??? YYYY HH:MM:SS gmt", b", DD-???-YY HH:MM:SS gmt", b" ??? DD HH:MM:SS YYYY", b" ???  D HH:MM:SS YYYY"];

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
    let layout = LAYOUTS.into_iter().find(|layout| weekday >= 3 && fits(layout, text))?;
    let part = |mark: u8| {
        let start = layout.iter().position(|&byte| byte == mark)?;
        text.get(start..=layout.iter().rposition(|&byte| byte == mark)?)
    };
    let numeric = |mark: u8, most: u64| number(part(mark)?).filter(|&n| n <= most).map(|n| n as i64);

    let month_name = part(b'?')?;
    let month = MONTHS.iter().position(|name| name.eq_ignore_ascii_case(month_name))? as i64 + 1;
    let year = match (numeric(b'Y', 9999)?, part(b'Y')?.len()) {
        (year @ ..70, 2) => year + 2000,
        (year, 2) => year + 1900,
        (year, _) => year,
    };
    let day = numeric(b'D', 31).filter(|&day| day > 0)?;
    let days = days_since_1970(year, month, day);
    if days >= days_since_1970(year + month / 12, month % 12 + 1, 1) {
        return None;
    }
    let seconds = numeric(b'H', 23)? * 3600 + numeric(b'M', 59)? * 60 + numeric(b'S', 60)?;
    Some(Timestamp::from_seconds(days * 86_400 + seconds))
}

fn fits(layout: &[u8], text: &[u8]) -> bool {
    let fits = |(mark, byte): (&u8, &u8)| match mark {
        b'?' => true,
        b'A'..=b'Z' => byte.is_ascii_digit(),
        literal => literal.eq_ignore_ascii_case(byte),
    };
    layout.len() == text.len() && layout.iter().zip(text).all(fits)
}

/// Counts years from March, so that a leap day is the last of its year.
fn days_since_1970(year: i64, month: i64, day: i64) -> i64 {
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 + day - 719_469
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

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
