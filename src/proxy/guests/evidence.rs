//! What has been seen of which cookies change which files. It holds hashes only, in tables of fixed size.

use std::time::Duration;

use http::HeaderMap;
use http::header::ACCEPT_ENCODING;
use xxhash_rust::xxh3::xxh3_64;

use crate::semantics::fields::identity::{
    cookie_name, cookies, is_analytics, is_named_like_a_login, names_of_cookies_set,
};
use crate::semantics::target::Url;
use crate::support::clock::Clock;
use crate::support::expiring::Expiring;

const DAY: Duration = Duration::from_secs(86_400);
/// The file may only have changed between the two fetches, so a difference is not held against it for long.
const DIFFERENCE_HOLDS: Duration = Duration::from_secs(3600);
const MOST_COOKIES: usize = 32;

/// What one cookie does to one file.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Effect {
    /// Its bearers got a body with this digest.
    Seen {
        digest: u64,
        /// The hash of the one value that it has been seen with. `None` once it is known that the value is of no
        /// account: `lang=en` may get a guest's file though `lang=de` does not.
        only_value: Option<u64>,
        as_for_guests: bool,
    },
    Changes,
}

/// What all of a request's cookies do to the file that it asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::proxy) enum Relevance {
    /// One of them has not been seen with this file, or not with this value.
    Unknown,
    /// A guest's copy would settle it.
    Comparable,
    Irrelevant,
    /// One of them changes it, or may be a login.
    Relevant,
}

pub(in crate::proxy) struct CookieEvidence {
    effects: Expiring<Effect>,
    /// By host and name: the cookies that an origin sets, and those without which it has refused a file.
    logins: Expiring<()>,
    /// The URLs for which a guest's copy is being fetched.
    comparing: Expiring<bool>,
}

impl Default for CookieEvidence {
    fn default() -> Self {
        Self { effects: Expiring::new(1 << 15), logins: Expiring::new(1 << 13), comparing: Expiring::new(1 << 10) }
    }
}

impl CookieEvidence {
    pub fn note_cookies_set(&self, url: &Url, response: &HeaderMap, clock: &Clock) {
        for name in names_of_cookies_set(response) {
            self.logins.insert((url.host(), name), (), clock.uptime() + 365 * DAY);
        }
    }

    pub fn may_be_login(&self, url: &Url, name: &[u8], now: Duration) -> bool {
        is_named_like_a_login(name) || self.logins.get((url.host(), name), now).is_some()
    }

    pub fn relevance(&self, url: &Url, request: &HeaderMap, now: Duration) -> Relevance {
        let mut relevance = Relevance::Irrelevant;
        for (count, (key @ (_, _, name), value)) in keys(url, request).enumerate() {
            let may_be_login = self.may_be_login(url, name, now);
            relevance =
                match self.effects.get(key, now) {
                    _ if (may_be_login && !is_analytics(name)) || count == MOST_COOKIES => return Relevance::Relevant,
                    Some(Effect::Changes) => return Relevance::Relevant,
                    Some(Effect::Seen { only_value, as_for_guests, .. })
                        if only_value.is_none_or(|seen| seen == value) =>
                    {
                        if as_for_guests || relevance == Relevance::Unknown { relevance } else { Relevance::Comparable }
                    }
                    _ => Relevance::Unknown,
                };
        }
        relevance
    }

    /// The origin gave `request`, cookies and all, a body with this digest.
    pub fn note_visitors_copy(&self, url: &Url, request: &HeaderMap, digest: u64, now: Duration) {
        for (key @ (_, _, name), value) in keys(url, request) {
            match self.effects.get(key, now) {
                None => {
                    let only_value = (!is_analytics(name)).then_some(value);
                    self.effects.insert(key, Effect::Seen { digest, only_value, as_for_guests: false }, now + DAY);
                }
                Some(Effect::Seen { digest: earlier, only_value: Some(seen), as_for_guests }) if seen != value => {
                    if earlier == digest {
                        self.effects.insert(key, Effect::Seen { digest, only_value: None, as_for_guests }, now + DAY);
                    } else {
                        self.effects.insert(key, Effect::Changes, now + DIFFERENCE_HOLDS);
                    }
                }
                Some(_) => {}
            }
        }
    }

    /// False if another request is fetching a guest's copy of `url`. One wasted request is enough.
    pub fn begin_comparing(&self, url: &Url, now: Duration) -> bool {
        let is_first = self.comparing.get(url, now) != Some(true);
        self.comparing.insert(url, true, now + Duration::from_secs(60));
        is_first
    }

    /// Without its cookies, `request` got a body with this digest, or no file at all.
    pub fn note_guests_copy(&self, url: &Url, request: &HeaderMap, guests: Option<u64>, now: Duration) {
        for (key, _) in keys(url, request) {
            match self.effects.get(key, now) {
                Some(Effect::Seen { digest, only_value, .. }) if Some(digest) == guests => {
                    self.effects.insert(key, Effect::Seen { digest, only_value, as_for_guests: true }, now + DAY);
                }
                Some(Effect::Seen { as_for_guests: true, .. }) if guests.is_some() => {}
                _ => self.effects.insert(key, Effect::Changes, now + DIFFERENCE_HOLDS),
            }
        }
        self.comparing.insert(url, false, now);
    }

    /// The origin has turned a guest away where it let `request` in, so its other files are not tried either.
    pub fn note_login(&self, url: &Url, request: &HeaderMap, now: Duration) {
        for name in cookies(request).map(cookie_name) {
            self.logins.insert((url.host(), name), (), now + DIFFERENCE_HOLDS);
        }
    }
}

/// A URL, the codings offered and a cookie's name. Bodies are comparable only if the same codings were offered.
type Key<'a> = (&'a str, &'a [u8], &'a [u8]);

/// Each cookie's key, and the hash of its value.
fn keys<'a>(url: &'a Url, request: &'a HeaderMap) -> impl Iterator<Item = (Key<'a>, u64)> {
    let codings = request.get(ACCEPT_ENCODING).map_or(&[][..], |offer| offer.as_bytes());
    cookies(request).map(move |cookie| ((url.as_str(), codings, cookie_name(cookie)), xxh3_64(cookie)))
}
