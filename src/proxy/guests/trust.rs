//! What comparisons have shown of pages and cookies, and what follows for the next guest. It is told the time, and
//! holds hashes only, in tables of fixed size. To forget an entry only ever leads to another comparison.

use std::time::Duration;

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use crate::semantics::caching::guessed::Traits;
use crate::semantics::fields::identity::cookie_name;
use crate::semantics::fields::request_kind::RequestKind;
use crate::semantics::target::Url;
use crate::support::expiring::Expiring;

const DAY: Duration = Duration::from_secs(86_400);
const DIFFERENCE_HOLDS: Duration = Duration::from_secs(3600);
const REFUSAL_HOLDS: Duration = Duration::from_secs(300);
/// While one guest's page is compared, the others have the copy, so that a crowd does not all go to the origin.
const LONGEST_COMPARISON: u32 = 10;
/// How many other guests have a copy between one comparison and the next.
const GAPS: [u16; 3] = [16, 64, 256];
/// One difference may be an edit. A second within this many comparisons is not.
const PROBATION: u8 = 8;
const TRAITS: usize = 3;
const LANGUAGES: usize = 2;
pub(super) const MOST_COOKIES: usize = 32;

/// A request, as far as its page might depend on who made it.
pub(super) struct Guest<'a> {
    pub url: &'a Url,
    pub kind: RequestKind,
    pub traits: Traits,
    /// Those that its route does not know, each as `name=value`.
    pub cookies: SmallVec<[&'a [u8]; 4]>,
}

/// The stored page that a guest would be given.
#[derive(Clone, Copy)]
pub(super) struct SharedCopy {
    pub made_for: Option<Traits>,
    /// Tells it from the other copies of its URL.
    pub id: u32,
    pub varies_by_language: bool,
}

/// What is known of all of a guest's cookies. The worst counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cookies {
    Harmless,
    Untested,
    Matter,
}

/// What became of the last answer for a URL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Prospect {
    Storable,
    Unstorable,
    /// It was asked for without cookies and not stored, whatever those with cookies are given.
    UnstorableForGuests,
}

/// What a difference is put down to.
#[derive(Debug, PartialEq)]
pub(super) enum Blame<'a> {
    Cookies(Vec<&'a [u8]>),
    /// The copy must go, and the next is watched closely.
    Perhaps,
    Guests,
}

#[derive(Clone, Copy)]
struct Page {
    /// A copy that was made for someone unknown, and a guest whose own page has been the same.
    witness: Option<(u32, Traits)>,
    /// For each trait, whether a guest who differs in it has had the same page.
    is_cleared: [bool; TRAITS],
    until_next: u16,
    comparisons: u8,
    probation: u8,
    is_unshared: bool,
    /// In seconds of uptime.
    compared_until: u32,
}

impl Page {
    const NEW: Self = Self {
        witness: None,
        is_cleared: [false; TRAITS],
        until_next: GAPS[0],
        comparisons: 0,
        probation: 0,
        is_unshared: false,
        compared_until: 0,
    };

    /// A guest who is known to get `copy` from the origin.
    fn reader_of(&self, copy: SharedCopy) -> Option<Traits> {
        copy.made_for.or(self.witness.filter(|&(id, _)| id == copy.id).map(|(_, traits)| traits))
    }
}

/// Counts different things, up to the three that make a rule.
#[derive(Clone, Copy, Default)]
struct Tally([Option<u16>; 3]);

impl Tally {
    fn add(&mut self, thing: &[u8]) {
        let hash = Some(xxh3_64(thing) as u16);
        if let Some(place) = self.0.iter_mut().find(|place| place.is_none() || **place == hash) {
            *place = hash;
        }
    }

    fn is_full(self) -> bool {
        self.0.iter().all(Option::is_some)
    }
}

/// The values with which a cookie has changed nothing, and the pages.
#[derive(Clone, Copy, Default)]
struct Alike {
    values: Tally,
    pages: Tally,
}

pub(super) struct Trust {
    pages: Expiring<Page>,
    prospects: Expiring<Prospect>,
    /// The pages of a folder that have been storable since the last that was not.
    folders: Expiring<Tally>,
    /// By a host or a URL, and a cookie or only its name.
    alike: Expiring<Alike>,
    /// By a host or a URL, and a cookie's name.
    changing: Expiring<()>,
}

impl Default for Trust {
    fn default() -> Self {
        Self {
            pages: Expiring::new(1 << 14),
            prospects: Expiring::new(1 << 14),
            folders: Expiring::new(1 << 10),
            alike: Expiring::new(1 << 13),
            changing: Expiring::new(1 << 12),
        }
    }
}

impl Trust {
    fn page(&self, guest: &Guest<'_>, now: Duration) -> Page {
        self.pages.get((guest.url, guest.kind), now).unwrap_or(Page::NEW)
    }

    fn update(&self, guest: &Guest<'_>, now: Duration, change: impl FnOnce(&mut Page)) {
        let mut page = self.page(guest, now);
        if !page.is_unshared {
            change(&mut page);
            self.pages.insert(
                (guest.url, guest.kind),
                page,
                now + if page.is_unshared { DIFFERENCE_HOLDS } else { DAY },
            );
        }
    }

    pub fn is_unshared(&self, guest: &Guest<'_>, now: Duration) -> bool {
        self.page(guest, now).is_unshared
    }

    pub fn cookies(&self, guest: &Guest<'_>, now: Duration) -> Cookies {
        guest.cookies.iter().map(|cookie| self.cookie(guest.url, cookie, now)).max().unwrap_or(Cookies::Harmless)
    }

    /// One value says nothing of another: `lang=en` may get a guest's page though `lang=de` does not.
    fn cookie(&self, url: &Url, cookie: &[u8], now: Duration) -> Cookies {
        let (name, site, page) = (cookie_name(cookie), url.host(), url.as_str());
        let alike = |scope: &str, subject: &[u8]| self.alike.get((scope, subject), now);
        if [site, page].iter().any(|&scope| self.changing.get((scope, name), now).is_some()) {
            Cookies::Matter
        } else if alike(site, name).is_some_and(|seen| seen.values.is_full() && seen.pages.is_full())
            || alike(site, cookie).is_some_and(|seen| seen.pages.is_full())
            || alike(page, name).is_some_and(|seen| seen.values.is_full())
            || alike(page, cookie).is_some()
        {
            Cookies::Harmless
        } else {
            Cookies::Untested
        }
    }

    /// Whether this guest's own page should be fetched and compared. If not, it is counted as having had the copy.
    pub fn is_due(&self, guest: &Guest<'_>, copy: SharedCopy, now: Duration) -> bool {
        let page = self.page(guest, now);
        let differences = page.reader_of(copy).map_or([true; TRAITS], |reader| guest.traits.differences(reader));
        let differs = |at: usize| differences[at] && !(at == LANGUAGES && copy.varies_by_language);
        let is_like_the_maker = guest.cookies.is_empty() && !(0..TRAITS).any(differs);
        if is_like_the_maker || now.as_secs() < page.compared_until.into() {
            return false;
        }
        let is_due =
            page.until_next == 0 || page.probation > 0 || (0..TRAITS).any(|at| differs(at) && !page.is_cleared[at]);
        if !is_due {
            self.update(guest, now, |page| page.until_next = page.until_next.saturating_sub(1));
        }
        is_due
    }

    pub fn begin_comparing(&self, guest: &Guest<'_>, now: Duration) {
        self.update(guest, now, |page| page.compared_until = now.as_secs() as u32 + LONGEST_COMPARISON);
    }

    pub fn end_comparing(&self, guest: &Guest<'_>, now: Duration) {
        self.update(guest, now, |page| page.compared_until = 0);
    }

    pub fn note_alike(&self, guest: &Guest<'_>, copy: SharedCopy, now: Duration) {
        self.update(guest, now, |page| {
            match page.reader_of(copy).map(|reader| guest.traits.differences(reader)) {
                Some(differences) => (0..TRAITS).for_each(|at| page.is_cleared[at] |= differences[at]),
                // It may have been made for this very guest.
                None => page.witness = Some((copy.id, guest.traits)),
            }
            page.until_next = GAPS[usize::from(page.comparisons).min(GAPS.len() - 1)];
            (page.comparisons, page.probation) = (page.comparisons.saturating_add(1), page.probation.saturating_sub(1));
        });
        for &cookie in &guest.cookies {
            for scope in [guest.url.host(), guest.url.as_str()] {
                for subject in [cookie, cookie_name(cookie)] {
                    let mut seen = self.alike.get((scope, subject), now).unwrap_or_default();
                    seen.values.add(cookie);
                    seen.pages.add(guest.url.path().as_bytes());
                    self.alike.insert((scope, subject), seen, now + DAY);
                }
            }
        }
    }

    pub fn note_unlike<'a>(&self, guest: &Guest<'a>, copy: SharedCopy, now: Duration) -> Blame<'a> {
        let is_untested = |cookie: &&[u8]| self.cookie(guest.url, cookie, now) != Cookies::Harmless;
        let untested: Vec<_> = guest.cookies.iter().copied().filter(is_untested).collect();
        let is_explained = !untested.is_empty() || self.page(guest, now).reader_of(copy) == Some(guest.traits);
        let suspects = if untested.is_empty() { &guest.cookies[..] } else { &untested[..] };
        let names: Vec<_> = suspects.iter().map(|cookie| cookie_name(cookie)).collect();
        // Only a cookie that is alone under suspicion is held against the whole site. Others must earn their trust anew.
        let scope = if is_explained && names.len() == 1 { guest.url.host() } else { guest.url.as_str() };
        for (&cookie, &name) in suspects.iter().zip(&names) {
            self.changing.insert((scope, name), (), now + DIFFERENCE_HOLDS);
            for scope in [guest.url.host(), guest.url.as_str()] {
                [cookie, name]
                    .into_iter()
                    .for_each(|it| self.alike.insert((scope, it), Alike::default(), Duration::ZERO));
            }
        }
        if is_explained && !names.is_empty() {
            return Blame::Cookies(names);
        }
        self.update(guest, now, |page| {
            *page = Page { is_unshared: page.probation > 0, probation: PROBATION, ..Page::NEW }
        });
        if self.is_unshared(guest, now) { Blame::Guests } else { Blame::Perhaps }
    }

    pub fn prospect(&self, guest: &Guest<'_>, now: Duration) -> Option<Prospect> {
        self.prospects.get((guest.url, guest.kind), now)
    }

    pub fn note_prospect(&self, guest: &Guest<'_>, prospect: Prospect, now: Duration) {
        let holds = if prospect == Prospect::UnstorableForGuests { REFUSAL_HOLDS } else { DAY };
        self.prospects.insert((guest.url, guest.kind), prospect, now + holds);
        if let Some(folder) = folder_of(guest) {
            let mut pages = self.folders.get(folder, now).unwrap_or_default();
            pages.add(guest.url.path().as_bytes());
            self.folders.insert(
                folder,
                if prospect == Prospect::Storable { pages } else { Tally::default() },
                now + DAY,
            );
        }
    }

    pub fn has_storable_neighbours(&self, guest: &Guest<'_>, now: Duration) -> bool {
        folder_of(guest).and_then(|folder| self.folders.get(folder, now)).is_some_and(Tally::is_full)
    }
}

/// `None` for a URL with a query, of which its neighbours say nothing.
fn folder_of<'a>(guest: &Guest<'a>) -> Option<(&'a str, RequestKind)> {
    guest.url.query().is_none().then_some(())?;
    Some((guest.url.as_str().trim_end_matches('/').rsplit_once('/')?.0, guest.kind))
}
