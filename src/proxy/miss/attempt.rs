//! How one try at the origin differs from the client's own request. Pure.

use http::header::{CONTENT_DISPOSITION, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, Method};

use crate::proxy::request::Ask;
use crate::proxy::storing::Storing;
use crate::semantics::Media;
use crate::semantics::caching::conditional;
use crate::store::Object;

/// A smaller body costs less than the connection that would be closed to refuse it.
pub(super) const SMALLEST_REFUSED: u64 = 256 << 10;

/// A later attempt is always less than an earlier one, which bounds their number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Attempt {
    pub conditions: Conditions,
    pub range: Ranging,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Conditions {
    /// The answer is unlikely to be stored, so a 304 is the best outcome.
    Clients,
    /// None, so that the answer can be stored.
    None,
    /// About the stored copy.
    Stored,
    /// About its date alone, since the origin's mirrors each have a tag of their own.
    Dated,
    /// About the stored copy, and for one byte of it, which costs little whatever the origin makes of conditions.
    Probe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Ranging {
    Dropped,
    AsSent,
    /// `If-Range` is judged here, since a 206 that follows it may lack the fields that storing it takes
    /// (RFC 9110 §15.3.7).
    Unconditional,
}

impl Attempt {
    pub const AS_CLIENT_SENT: Self = Self { conditions: Conditions::Clients, range: Ranging::AsSent };

    pub fn first(storing: &Storing, ask: &Ask, copy: Option<&Object>, is_hit_for_pass: bool) -> Self {
        // What is fetched for a member can rarely be stored, so a chance of a 304 is worth more.
        let is_unlikely = (ask.demands.has_authorization && ask.authorising.is_none())
            || (ask.demands.is_personal() && ask.demands.has_copy);
        let is_refetched = |copy: &Object| {
            ask.route(&storing.routes).refetches_pages && Media::of(&copy.description.headers()) == Media::Page
        };
        let conditions = match copy {
            None if is_hit_for_pass || is_unlikely => return Self::AS_CLIENT_SENT,
            Some(copy) if copy.freshness().has_validator && !is_refetched(copy) => {
                if should_probe(ask, copy) {
                    Conditions::Probe
                } else {
                    Conditions::Stored
                }
            }
            _ => Conditions::None,
        };
        let withholds =
            storing.largest_in_parts.is_some() && Self::AS_CLIENT_SENT.sends_if_range(ask) && !ask.signs_range();
        Self { conditions, range: if withholds { Ranging::Unconditional } else { Ranging::AsSent } }
    }

    pub fn is_about_copy(self) -> bool {
        self.conditions >= Conditions::Stored
    }

    pub fn without_copy(self) -> Self {
        Self { conditions: self.conditions.min(Conditions::None), ..self }
    }

    pub fn sends_if_range(self, ask: &Ask) -> bool {
        self.range == Ranging::AsSent && ask.is_ranged() && ask.headers.contains_key(IF_RANGE)
    }

    /// Whether the origin is sent anything other than what the client sent.
    pub fn amends(self, ask: &Ask) -> bool {
        self.range != Ranging::AsSent
            || self.is_about_copy()
            || (self.conditions == Conditions::None && ask.demands.has_copy)
    }

    /// Makes a copy of the client's fields into this attempt's. `stored` has those of the copy that it is about.
    pub fn amend(self, ask: &Ask, stored: Option<&HeaderMap>, request: &mut HeaderMap) {
        if !self.amends(ask) {
            return;
        }
        if self.conditions != Conditions::Clients {
            conditional::ask_about(request, stored);
        }
        if self.range != Ranging::AsSent {
            request.remove(IF_RANGE);
        }
        if self.range == Ranging::Dropped {
            request.remove(RANGE);
        }
        if self.conditions == Conditions::Dated {
            request.remove(IF_NONE_MATCH);
        }
        if let Some(stored) = stored.filter(|_| ask.authorising.is_some()) {
            // A date shows only that the client's file is no newer.
            request.remove(IF_MODIFIED_SINCE);
            if needs_own_head(stored) {
                request.remove(IF_NONE_MATCH);
            }
        }
        if self.conditions == Conditions::Probe {
            request.insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        }
    }
}

fn should_probe(ask: &Ask, copy: &Object) -> bool {
    let length = copy.length().unwrap_or(0);
    ask.authorising.is_some()
        && ask.method == Method::GET
        && !ask.signs_range()
        && ((!ask.is_ranged() && length > SMALLEST_REFUSED)
            || (length > 0 && needs_own_head(&copy.description.headers())))
}

/// A 304 need not have `Content-Disposition`, and the stored one may be another client's.
fn needs_own_head(stored: &HeaderMap) -> bool {
    stored.contains_key(CONTENT_DISPOSITION)
}
