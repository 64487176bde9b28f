//! Which writes expire a site's pages, and how often.
//!
//! Applications report a change in many ways, so a write counts unless it was refused. Anyone can send a cookie of the
//! right name, so the rate of expiries is bounded.

use std::collections::BTreeSet;
use std::time::Duration;

use http::header::LOCATION;
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode;

use crate::semantics::fields::lower_case;
use crate::semantics::target::Url;
use crate::support::wildcard;

/// After a burst of this many expiries, there is one in each interval, which covers all writes since the last.
const BURST: u32 = 20;
const INTERVAL: Duration = Duration::from_secs(10);
const MOST_SITES_DUE: usize = 64;
const LOGIN_WORDS: [&str; 6] = ["login", "signin", "sign-in", "sign_in", "/auth/", "sso"];

/// Whether this answer to a write to `url` says that it was not made.
pub(crate) fn is_refusal(url: &Url, status: StatusCode, response: &HeaderMap) -> bool {
    match status.as_u16() {
        // A detour to log in names the way back, but so do some pages that follow a save.
        302 | 303 => {
            let location = lower_case(response.get(LOCATION).map_or(&[][..], |field| field.as_bytes()));
            let location = percent_decode(&location).decode_utf8_lossy();
            let way_back = percent_decode(url.path().as_bytes()).decode_utf8_lossy().to_ascii_lowercase();
            location.split_once('?').is_some_and(|(place, query)| {
                query.to_ascii_lowercase().contains(&way_back) && LOGIN_WORDS.iter().any(|word| place.contains(word))
            })
        }
        // Even a crash or a gateway's timeout may come after the change.
        status => matches!(status, 300..=499 | 501),
    }
}

/// Whether the query or the `form`, URL-encoded or in parts, has a `name=value` that fits one of the `patterns`.
pub(crate) fn has_parameter(patterns: &[String], url: &Url, form: &[u8]) -> bool {
    let fits = |parameter: &str| patterns.iter().any(|pattern| wildcard::matches(pattern, parameter));
    let form = String::from_utf8_lossy(form);
    // RFC 7578 §4.2
    let part = |text: &str| {
        let (name, rest) = text.split_once('"')?;
        Some(format!("{name}={}", rest.split_once("\r\n\r\n")?.1.lines().next()?))
    };
    let mut encoded = [url.query().unwrap_or_default(), &form].into_iter().flat_map(|text| text.split('&'));
    encoded.any(|parameter| fits(&percent_decode(parameter.as_bytes()).decode_utf8_lossy()))
        || form.split("form-data; name=\"").skip(1).filter_map(part).any(|parameter| fits(&parameter))
}

#[derive(Debug, PartialEq)]
pub(crate) enum Expiry {
    Now,
    /// The caller is to [`take_due`](EditPace::take_due) after this long.
    After(Duration),
    /// Another caller will.
    Arranged,
}

#[derive(Default)]
pub(crate) struct EditPace {
    /// When the expiries so far will all have been paid for, at one in each interval.
    paid_at: Duration,
    due: BTreeSet<String>,
}

impl EditPace {
    pub fn note_write(&mut self, tag: &str, now: Duration) -> Expiry {
        let is_arranged = !self.due.is_empty();
        if !is_arranged {
            self.paid_at = self.paid_at.max(now) + INTERVAL;
        }
        let wait = self.paid_at.saturating_sub(now + BURST * INTERVAL);
        if !is_arranged && wait.is_zero() {
            return Expiry::Now;
        }
        if self.due.len() < MOST_SITES_DUE {
            self.due.insert(tag.into());
        }
        if is_arranged { Expiry::Arranged } else { Expiry::After(wait) }
    }

    pub fn take_due(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::testing::fields;

    #[test]
    fn only_a_client_error_a_move_or_a_detour_to_log_in_is_a_refusal() {
        let url = Url::parse("http://a.test/admin/post.php?id=1").unwrap();
        for (status, response, expected) in [
            (200, "content-type: text/html", false),
            (302, "location: /admin/post.php?id=1&saved=1", false),
            (302, "location: /admin/term.php?referer=%2Fadmin%2Fpost.php", false),
            (500, "", false),
            (302, "location: /Login?back=http%3A%2F%2Fa.test%2Fadmin%2Fpost.php", true),
            (301, "location: /admin/post.php/", true),
            (403, "", true),
        ] {
            assert_eq!(is_refusal(&url, status.try_into().unwrap(), &fields(response)), expected, "{response}");
        }
    }

    #[test]
    fn a_flood_of_writes_expires_pages_once_an_interval_and_none_is_forgotten() {
        let (mut pace, start) = (EditPace::default(), Duration::from_secs(1000));
        assert!((0..BURST).all(|_| pace.note_write("a", start) == Expiry::Now));
        assert_eq!(pace.note_write("a", start), Expiry::After(INTERVAL));
        assert!((0..1000).all(|_| pace.note_write("b", start) == Expiry::Arranged));
        assert!(pace.take_due().iter().eq(["a", "b"]));
        assert_eq!(pace.note_write("a", start + INTERVAL), Expiry::After(INTERVAL));
        pace.take_due();
        assert_eq!(pace.note_write("a", start + 3 * INTERVAL), Expiry::Now);
    }
}
