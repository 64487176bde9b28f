//! All that advice rests on, in tables of fixed size.
//!
//! What comes once only displaces what came once. What counts against a rule is also kept as bits that no
//! traffic clears, so that a flood can make the advice more cautious but not less.

mod body;
mod downloads;
mod effects;
mod findings;
mod fitness;
mod hasher;
mod page;
mod refusals;
mod sample;
mod tables;
mod variant;

use std::time::Duration;

use http::HeaderMap;
use http::header::SET_COOKIE;

pub(crate) use self::downloads::Download;
use self::downloads::Downloads;
pub(super) use self::downloads::Folder;
pub(super) use self::effects::Effect;
pub(super) use self::fitness::{Fitness, SHORTEST_LIFE};
pub(crate) use self::hasher::Hasher;
pub(super) use self::page::Page;
pub(crate) use self::sample::{Exchange, Sample};
pub(super) use self::sample::{Kind, Obstacle, Repute};
pub(super) use self::tables::Values;
use self::tables::{Bits, Leaders, RecentBits};
use super::text::printable;
use crate::semantics::fields::identity::is_analytics;
use crate::semantics::fields::split_at;

const SETS: usize = 64;
const PAGES_IN_A_SET: usize = 8;
/// After this, a page is learnt anew.
const PAGE_MEMORY: Duration = Duration::from_secs(86_400);
const ISSUED_VALUES: usize = 4096;
/// Once so many visitors have had one page, the traffic is the public's and not somebody's trial.
const MANY_VISITORS: u32 = 5;
/// Once pages have repeated for so many addresses, all that enters a rule must come from [`LEAST_SENDERS`].
const MANY_ADDRESSES: u32 = 8;
const LEAST_SENDERS: u32 = 3;

#[derive(Clone)]
pub(crate) struct Evidence {
    hasher: Hasher,
    sets: Vec<Vec<Page>>,
    /// The pages that were unfit to be shared when they made way for others, and their folders and hosts.
    unfit: RecentBits,
    /// The cookies and parameters that writes had, by page and by folder.
    written: RecentBits,
    /// The addresses for which a page has repeated, on any host: an invented host has only its inventor's. Scanners
    /// that get past a load balancer are seldom among them.
    audience: RecentBits,
    /// The cookies that origins set, and those that they hide from scripts.
    set_cookies: Bits,
    hidden_cookies: Bits,
    /// The latest of their values.
    issued: Vec<u32>,
    pub(super) names_set: Leaders,
    /// Hosts, with the bytes that came from them.
    pub(super) tunnels: Leaders,
    pub(super) downloads: Downloads,
}

impl Evidence {
    pub fn new(hasher: Hasher) -> Self {
        Self {
            hasher,
            sets: vec![Vec::new(); SETS],
            unfit: RecentBits::default(),
            written: RecentBits::default(),
            audience: RecentBits::default(),
            set_cookies: Bits::default(),
            hidden_cookies: Bits::default(),
            issued: vec![0; ISSUED_VALUES],
            names_set: Leaders::default(),
            tunnels: Leaders::default(),
            downloads: Downloads::default(),
        }
    }

    /// What pages did under other rules says little.
    pub fn forget_pages(&mut self) {
        self.sets.iter_mut().for_each(Vec::clear);
        (self.unfit, self.downloads) = Default::default();
    }

    pub fn note_cookies_set(&mut self, response: &HeaderMap) {
        for line in response.get_all(SET_COOKIE) {
            let (pair, attributes) = split_at(line.as_bytes(), b';');
            let (id, value, name) = sample::identify(Kind::Cookie, pair, self.hasher);
            let mut attributes = attributes.unwrap_or_default().split(|&byte| byte == b';');
            if attributes.any(|attribute| attribute.trim_ascii().eq_ignore_ascii_case(b"httponly")) {
                self.hidden_cookies.insert(id);
            }
            self.set_cookies.insert(id);
            self.issued[value as usize % ISSUED_VALUES] = value;
            if !is_analytics(name) {
                self.names_set.add(printable(name, 64), 1);
            }
        }
    }

    pub fn note_tunnel(&mut self, host: &str, bytes: u64) {
        self.tunnels.add(printable(host.as_bytes(), 255), bytes);
    }

    pub fn note_download(&mut self, download: Download) {
        self.downloads.note(download);
    }

    pub fn note(&mut self, mut sample: Sample, now: Duration) {
        for (input, _) in sample.inputs.iter_mut().filter(|(input, _)| input.repute == Repute::Unknown) {
            input.repute = if self.is_set(input.kind, input.id) { Repute::Login } else { Repute::Unknown };
        }
        let set = sample.page as usize % SETS;
        for bits in [&mut self.unfit, &mut self.written, &mut self.audience] {
            bits.keep_for(PAGE_MEMORY, now);
        }
        self.sets[set].retain(|page| now.saturating_sub(page.first_seen) < PAGE_MEMORY);
        let at = self.sets[set].iter().position(|page| page.id == sample.page).unwrap_or_else(|| {
            self.make_room(set);
            self.sets[set].push(Page::new(&sample, now));
            self.sets[set].len() - 1
        });
        let page = &self.sets[set][at];
        if page.has_had(&sample) {
            self.audience.insert(sample.address);
        }
        if sample.is_write {
            let path = page.route_path();
            for place in [self.mark("page", &page.host, &path), self.folder(&page.host, &path)] {
                sample.inputs().for_each(|input| self.written.insert(place ^ input.id));
            }
        }
        let was_issued = |value: u32| self.issued[value as usize % ISSUED_VALUES] == value;
        self.sets[set][at]
            .note(&sample, now, |input| input.repute != Repute::Login || input.value.is_some_and(was_issued));
    }

    fn make_room(&mut self, set: usize) {
        let pages = &mut self.sets[set];
        let worth = |page: &Page| (page.requests > 1, (page.waiting() * 1000.0) as u64 + page.requests);
        if let Some(least) =
            (0..pages.len()).min_by_key(|&at| worth(&pages[at])).filter(|_| pages.len() == PAGES_IN_A_SET)
        {
            let page = pages.swap_remove(least).settled();
            let (fitness, path) = (page.fitness(), page.route_path());
            if fitness.objects() {
                self.unfit.insert(self.folder(&page.host, &path));
            }
            if fitness == Fitness::Guarded {
                self.unfit.insert(self.mark("page", &page.host, &path));
            }
            if page.has_been_ok && page.is_plainly_unfit() {
                self.unfit.insert(self.mark("page", &page.host, &path));
                self.unfit.insert(self.mark("host", &page.host, ""));
            }
        }
    }

    fn mark(&self, kind: &str, host: &str, path: &str) -> u32 {
        self.hasher.of([kind, host, path].map(str::as_bytes)) as u32
    }

    /// Of the host, and of the letters with which the path starts. No pattern in a rule reaches beyond that.
    fn folder(&self, host: &str, path: &str) -> u32 {
        let start = path.trim_start_matches('/').split(|c: char| c == '/' || c == '*' || c.is_ascii_digit()).next();
        self.mark("folder", host, start.unwrap_or_default())
    }

    /// Whether `pattern` may cover a page that was unfit to be shared, and has made way for others.
    pub(super) fn has_forgotten_unfit(&self, host: &str, pattern: &str) -> bool {
        self.unfit.contains(self.folder(host, pattern))
    }

    pub(super) fn has_forgotten_unfit_on(&self, host: &str) -> bool {
        self.unfit.contains(self.mark("host", host, ""))
    }

    /// Whether a write may have had the input. `path` is as a route has it: a pattern, or a page after `=`.
    pub(super) fn came_with_a_write(&self, host: &str, path: &str, id: u32) -> bool {
        let place =
            path.strip_prefix('=').map_or_else(|| self.folder(host, path), |path| self.mark("page", host, path));
        self.written.contains(place ^ id)
    }

    /// How many addresses it takes to show anything. `None` where they do not tell clients apart, as behind a load
    /// balancer.
    pub(super) fn least_senders(&self) -> Option<u32> {
        (self.audience.count() >= MANY_ADDRESSES).then_some(LEAST_SENDERS)
    }

    pub(super) fn is_set(&self, kind: Kind, id: u32) -> bool {
        kind == Kind::Cookie && self.set_cookies.contains(id)
    }

    pub(super) fn is_hidden_from_scripts(&self, id: u32) -> bool {
        self.hidden_cookies.contains(id)
    }

    /// Settled, and the costliest first.
    pub(super) fn pages(&self, now: Duration) -> Vec<Page> {
        let is_recent = |page: &&Page| now.saturating_sub(page.first_seen) < PAGE_MEMORY;
        let mut pages: Vec<_> =
            self.sets.iter().flatten().filter(is_recent).map(|page| page.clone().settled()).collect();
        overlook_site_wide_edits(&mut pages);
        let is_public = pages.iter().any(|page| page.findings.visitors >= MANY_VISITORS);
        let least_senders = self.least_senders().unwrap_or(0);
        for page in &mut pages {
            page.lacks_visitors = (is_public && page.findings.visitors < 2) || page.findings.addresses < least_senders;
            page.was_unfit = self.unfit.contains(self.mark("page", &page.host, &page.route_path()));
        }
        let order = |a: &Page, b: &Page| b.requests.cmp(&a.requests).then_with(|| a.path.cmp(&b.path));
        pages.sort_by(|a, b| b.waiting().total_cmp(&a.waiting()).then_with(|| order(a, b)));
        pages
    }
}

/// An edit to a menu changes every page at one moment. A page with few visitors would then seem to differ between them.
fn overlook_site_wide_edits(pages: &mut [Page]) {
    let attested = |page: &Page| Some((page.host.clone(), page.findings.edit.filter(|edit| edit.is_attested)?));
    let edits: Vec<_> = pages.iter().filter_map(attested).collect();
    for page in pages.iter_mut().filter(|page| matches!(page.fitness(), Fitness::ByVisitor | Fitness::TooOften)) {
        let Some(own) = page.findings.edit else { continue };
        if edits.iter().filter(|(host, edit)| *host == page.host && own.may_be(*edit)).nth(1).is_some() {
            page.findings.overlook_changes();
        }
    }
}
