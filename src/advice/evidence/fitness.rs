//! Whether a settled page is fit to be shared.

use std::time::Duration;

use super::findings::Findings;
use super::page::Page;

/// So many guests must have had a body that another had before them.
const REPEATS_NEEDED: u32 = 3;
/// A page whose bodies last less than this is not worth a stale answer.
pub(in crate::advice) const SHORTEST_LIFE: Duration = Duration::from_secs(20);

/// What a page is like for guests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::advice) enum Fitness {
    /// Guests get one body, which changes seldom if at all.
    Steady,
    /// More traffic may show it to be steady.
    Unknown,
    /// Its body could not be compared, so more traffic will show nothing.
    NotCompared,
    /// Only requests with some cookie have had it.
    ForMembers,
    /// Guests have only been turned away, so whoever gets it has some privilege.
    Guarded,
    /// A secret in the query chooses its body.
    BySecret,
    ByVisitor,
    TooOften,
}

impl Fitness {
    /// Whether it speaks against any rule that would cover the page.
    pub fn objects(self) -> bool {
        !matches!(self, Self::Steady | Self::Unknown)
    }
}

impl Page {
    fn is_by_visitor(&self) -> bool {
        self.findings.is_by_visitor
            || self.findings.is_refused_to_some
            || self.refusals.is_selective(self.findings.is_served)
    }

    /// Whether a lifetime might show one visitor another's answer, and not only an old one.
    pub(super) fn is_plainly_unfit(&self) -> bool {
        let Findings { changes, repeats, has_secret_body, .. } = self.findings;
        self.is_by_visitor() || has_secret_body || self.would_be_stored_unseen || changes > repeats.max(1)
    }

    pub fn fitness(&self) -> Fitness {
        let Findings { repeats, changes, has_members_body, answers, .. } = self.findings;
        match self.findings.life() {
            _ if self.is_by_visitor() => Fitness::ByVisitor,
            _ if self.findings.has_secret_body => Fitness::BySecret,
            Some(life) if life < SHORTEST_LIFE || repeats < REPEATS_NEEDED * changes => Fitness::TooOften,
            _ if self.was_unfit || self.findings.is_unconfirmed => Fitness::TooOften,
            _ if self.is_opaque => Fitness::NotCompared,
            _ if repeats >= REPEATS_NEEDED && !self.lacks_visitors => Fitness::Steady,
            _ if answers > 0 => Fitness::Unknown,
            _ if has_members_body && self.compared > 1 => Fitness::ForMembers,
            _ if self.refusals.is_guarded() => Fitness::Guarded,
            _ if self.has_been_ok && !has_members_body => Fitness::NotCompared,
            _ => Fitness::Unknown,
        }
    }
}
