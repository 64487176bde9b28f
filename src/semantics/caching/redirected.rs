//! An answer that was reached through redirects, as it is given out under the first URL.
//!
//! The redirects are folded into its head, so this cache, its peers and any cache further on all obey them. It is no
//! more shareable, and lives no longer, than the strictest of them. Its entity tag gets a mark of the URL that gave it,
//! since two files can have one tag, and a condition is put only to the URL whose mark it has.

use std::fmt::Write;

use aws_lc_rs::digest::{SHA256, digest};
use http::header::{
    CACHE_CONTROL, ETAG, EXPIRES, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, RANGE,
    SET_COOKIE, VARY,
};
use http::{HeaderMap, HeaderName, response};

use super::conditional::split_closing_quote;
use super::freshness::{Timing, birth, shared_lifetime};
use crate::semantics::fields::directives::{CDN_CACHE_CONTROL, Directives, SURROGATE_CONTROL};
use crate::semantics::fields::{cap_seconds, date, has_member, members, number, value};
use crate::semantics::signed_url;
use crate::support::clock::Timestamp;

const MARK: &str = "-from-tenure-";
/// Begins the tag of a file that has only a date.
const DATED: &str = "W/\"date-";

/// Makes the head `last` as strict as the `redirect` that led to it. `is_named` says that the first URL has the digest
/// of its content, so that the redirect's `no-store` and `Vary` can only be about its `Location`.
pub fn narrow(
    (last, last_timing): (&mut HeaderMap, Timing),
    (redirect, timing): (&response::Parts, Timing),
    is_surrogate: bool,
    is_named: bool,
) {
    let (own, hop) = (Directives::of(last, is_surrogate), Directives::of(&redirect.headers, is_surrogate));
    let signature = signed_url::seconds_left(redirect.status, &redirect.headers, timing.date());
    let hop_ends = shared_lifetime(&redirect.headers, &hop, timing)
        .filter(|_| !redirect.headers.contains_key(SET_COOKIE))
        .map(|seconds| birth(&redirect.headers, timing).plus_seconds(seconds.into()))
        .map(|end| signature.map_or(end, |left| end.min(timing.received.plus_seconds(cap_seconds(left / 2).into()))));
    // Rounded to the nearest second, or a redirect of 1 s would leave none.
    let until = |end: Timestamp| cap_seconds((end.millis_since(birth(last, last_timing)) as u64 + 500) / 1000);
    let lifetime = shared_lifetime(last, &own, last_timing).min(hop_ends.map(until));
    let forbids_stale = |it: &Directives| it.must_revalidate || it.proxy_revalidate || it.s_maxage.is_some();

    let flags = [
        ("no-store", own.no_store || (hop.no_store && !is_named)),
        ("private", own.private || hop.private),
        ("no-cache", lifetime.is_none()),
        ("public", own.allows_credentials() && hop.allows_credentials()),
        // `must-revalidate` would also allow it for requests with credentials.
        ("proxy-revalidate", forbids_stale(&own) || forbids_stale(&hop) || signature.is_some()),
        ("immutable", own.immutable && hop.immutable),
        ("no-transform", has_member(last, CACHE_CONTROL, "no-transform")),
    ];
    let spans = [
        ("max-age", lifetime),
        ("stale-while-revalidate", own.stale_while_revalidate.min(hop.stale_while_revalidate)),
        ("stale-if-error", own.stale_if_error.min(hop.stale_if_error)),
    ];
    let flags = flags.into_iter().filter(|&(_, is_set)| is_set).map(|(name, _)| name.to_owned());
    let spans = spans.into_iter().filter_map(|(name, seconds)| Some(format!("{name}={}", seconds?)));
    let withheld = own.withheld.iter().map(|name| format!("private=\"{name}\""));
    last.insert(CACHE_CONTROL, value(flags.chain(spans).chain(withheld).collect::<Vec<_>>().join(", ")));
    [EXPIRES, SURROGATE_CONTROL, CDN_CACHE_CONTROL].into_iter().for_each(|name| drop(last.remove(name)));
    for names in redirect.headers.get_all(VARY).into_iter().filter(|_| !is_named) {
        last.append(VARY, names.clone());
    }
}

/// What the tags of one URL are marked with.
pub struct Mark(String);

impl Mark {
    pub fn of(url: &str) -> Self {
        let mut mark = MARK.to_owned();
        digest(&SHA256, url.as_bytes()).as_ref()[..10].iter().for_each(|byte| _ = write!(mark, "{byte:02x}"));
        Self(mark)
    }

    /// A date cannot carry a mark, so a file that has no tag gets a weak one that holds its date.
    pub fn put_on(&self, response: &mut response::Parts) {
        let dated = || {
            let modified = date::field(&response.headers, LAST_MODIFIED).filter(|_| response.status.is_success())?;
            Some(format!("{DATED}{}\"", modified.seconds()).into_bytes())
        };
        if let Some(tag) = response.headers.get(ETAG).map(|tag| tag.as_bytes().to_vec()).or_else(dated) {
            let (start, quote) = split_closing_quote(&tag);
            response.headers.insert(ETAG, value([start, self.0.as_bytes(), quote].concat()));
        }
    }

    /// Leaves `request` with the conditions that are about this URL, in its own words.
    pub fn translate(&self, request: &mut HeaderMap) {
        let [held, expected, partly_held] = [IF_NONE_MATCH, IF_MATCH, IF_RANGE].map(|name| self.own_tag(request, name));
        request.remove(IF_MODIFIED_SINCE);
        request.remove(IF_NONE_MATCH);
        if let Some(tag) = held {
            match tag.strip_prefix(DATED.as_bytes()).and_then(|rest| number(split_closing_quote(rest).0)) {
                Some(seconds) => {
                    request.insert(IF_MODIFIED_SINCE, date::format(Timestamp::from_seconds(cap_date(seconds))))
                }
                None => request.insert(IF_NONE_MATCH, value(tag)),
            };
        }
        // Any other stays, and fails as it should.
        if let Some(tag) = expected {
            request.insert(IF_MATCH, value(tag));
        }
        if let Some(tag) = partly_held {
            request.insert(IF_RANGE, value(tag));
        } else if request.remove(IF_RANGE).is_some() {
            request.remove(RANGE);
        }
    }

    fn own_tag(&self, request: &HeaderMap, name: HeaderName) -> Option<Vec<u8>> {
        let unmarked = |(start, quote): (&[u8], &[u8])| Some([start.strip_suffix(self.0.as_bytes())?, quote].concat());
        members(request, name).map(split_closing_quote).find_map(unmarked)
    }
}

/// The date of a file that was reached through a redirect says nothing to the URL that redirected.
pub fn drop_foreign_date(request: &mut HeaderMap) {
    if members(request, IF_NONE_MATCH).any(|tag| memchr::memmem::find(tag, MARK.as_bytes()).is_some()) {
        request.remove(IF_MODIFIED_SINCE);
    }
}

/// A client can write any number into a tag, and a date ends with the year 9999.
fn cap_date(seconds: u64) -> i64 {
    seconds.min(253_402_300_799) as i64
}

#[cfg(test)]
mod tests {
    use http::{Response, StatusCode};

    use super::*;
    use crate::support::testing::fields;

    fn head(status: u16, lines: &str) -> response::Parts {
        let (mut head, ()) = Response::new(()).into_parts();
        (head.status, head.headers) = (StatusCode::from_u16(status).unwrap(), fields(lines));
        head
    }

    #[test]
    fn an_answer_is_as_strict_as_the_redirect_that_led_to_it() {
        let timing = Timing::at(Timestamp(0));
        for (redirect, file, expected) in [
            ("", "public, max-age=600", "no-cache"),
            ("private, no-store", "public, max-age=600", "no-store, private, no-cache"),
            ("max-age=60", "public, max-age=600, immutable", "max-age=60"),
            ("public, max-age=600", "s-maxage=60", "public, proxy-revalidate, max-age=60"),
            ("max-age=60", "", "no-cache"),
            ("max-age=9, stale-if-error=5", "max-age=9, stale-if-error=7", "max-age=9, stale-if-error=5"),
        ] {
            let mut last = fields(&format!("cache-control: {file}"));
            let redirect = head(302, &format!("cache-control: {redirect}\nvary: cookie"));
            narrow((&mut last, timing), (&redirect, timing), true, false);
            assert_eq!(last, fields(&format!("cache-control: {expected}\nvary: cookie")));
        }
    }

    #[test]
    fn a_validator_is_put_only_to_the_url_that_gave_it() {
        const DAY: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
        let (own, other) = (Mark::of("http://files/alice"), Mark::of("http://files/bob"));
        for (validator, condition) in [
            ("etag: \"1\"".to_owned(), "if-none-match: \"1\"".to_owned()),
            (format!("last-modified: {DAY}"), format!("if-modified-since: {DAY}")),
        ] {
            let mut file = head(200, &validator);
            own.put_on(&mut file);
            let asked = fields(&format!(
                "if-none-match: {}\nif-modified-since: {DAY}\nrange: bytes=1-\nif-range: {DAY}",
                file.headers[ETAG].to_str().unwrap()
            ));
            for (mark, expected) in [(&own, &condition[..]), (&other, "")] {
                let mut request = asked.clone();
                mark.translate(&mut request);
                assert_eq!(request, fields(expected));
            }
        }
    }
}
