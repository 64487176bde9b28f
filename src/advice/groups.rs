//! Which pages one rule may cover. A pattern also covers pages that were never seen, so it takes several of one
//! kind, and none that speaks against it. Other pages are named one by one.

use std::collections::{BTreeMap, BTreeSet};

use super::evidence::{Effect, Evidence, Fitness, Obstacle, Page};
use super::lifetime::ttl;
use super::text::plain_path;
use crate::support::wildcard;

/// How many steady pages it takes to cover all that differ only in their numbers, and all in one folder.
const NEEDED: [usize; 2] = [3, 5];
/// So many outweigh pages of another shape about which nothing is known yet, if one client cannot have invented them.
const MANY: usize = 20;
const MOST_PATHS: usize = 100;

pub(super) struct Group<'a> {
    /// As a route's `path` has them.
    pub paths: Vec<String>,
    pub pages: Vec<&'a Page>,
}

impl Group<'_> {
    pub fn covers(&self, page: &Page) -> bool {
        self.paths.iter().any(|path| wildcard::matches(path.trim_start_matches('='), &page.route_path()))
    }
}

/// Pages that agree in this can share a rule.
fn kind(page: &Page) -> (Option<Obstacle>, Option<u32>, bool) {
    (page.findings.obstacle, page.ruled_ttl, page.is_file)
}

/// The path with a `*` for each number, if something is left before the first.
fn shape(path: &str) -> String {
    let first = path.bytes().skip(1).take_while(u8::is_ascii_digit).count() + 1;
    let mut rest: Vec<_> = path[first..].chars().map(|c| if c.is_ascii_digit() { '*' } else { c }).collect();
    rest.dedup_by(|next, last| (*next, *last) == ('*', '*'));
    path[..first].chars().chain(rest).collect()
}

fn patterns(path: &str) -> [Option<String>; 2] {
    let shape = shape(path);
    let folder = shape.trim_end_matches('/').rfind('/').filter(|&at| at > 0).map(|at| format!("{}*", &shape[..=at]));
    [Some(shape).filter(|shape| shape.find('*').is_some_and(|at| at > 3)), folder]
}

/// `pages` are those of one host, the costliest first.
pub(super) fn groups<'a>(pages: &[&'a Page], evidence: &Evidence) -> Vec<Group<'a>> {
    // A path that cannot be written in a rule still speaks against a pattern.
    let read = |page: &Page| page.route_path().into_owned();
    let exists = |page: &&&Page| page.has_been_ok || page.fitness().objects();
    let can_outweigh = evidence.least_senders().is_some();
    let known: Vec<_> = pages.iter().filter(exists).map(|&page| (read(page), page)).collect();
    let is_steady = |page: &Page| page.fitness() == Fitness::Steady;
    let (mut groups, mut taken, mut tried) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    let candidates = || known.iter().filter(|(_, page)| is_steady(page) && plain_path(&page.path).is_some());
    for (width, needed) in NEEDED.into_iter().enumerate() {
        for (path, page) in candidates() {
            let Some(pattern) = patterns(path)[width].take().filter(|pattern| tried.insert(pattern.clone())) else {
                continue;
            };
            let covered: Vec<_> = known.iter().filter(|(path, _)| wildcard::matches(&pattern, path)).collect();
            let (steady, others): (Vec<_>, Vec<_>) = covered.iter().copied().partition(|(_, page)| is_steady(page));
            // An origin that answers every path alike lets a stranger invent any number of steady pages.
            let bodies: BTreeSet<_> = steady.iter().map(|(_, page)| page.findings.digest).collect();
            let is_no_objection = |(other, page): &&(String, &Page)| {
                page.fitness() == Fitness::Unknown
                    && ((can_outweigh && bodies.len() >= MANY) || shape(other) == pattern)
            };
            if bodies.len() >= needed
                && steady.iter().all(|(path, other)| kind(other) == kind(page) && !taken.contains(path))
                && others.iter().all(is_no_objection)
                && !evidence.has_forgotten_unfit(&page.host, &pattern)
            {
                taken.extend(covered.iter().map(|(path, _)| path));
                groups.push(Group { paths: vec![pattern], pages: steady.iter().map(|&(_, page)| *page).collect() });
            }
        }
    }
    let mut rest = BTreeMap::<_, Group<'_>>::new();
    // A rule for one spelling of a path covers the others.
    taken.extend(known.iter().filter(|(_, page)| page.fitness().objects()).map(|(path, _)| path));
    for (path, page) in candidates().filter(|(path, _)| taken.insert(path)).take(MOST_PATHS) {
        // One page's cookie, form or short life should not hold back the others.
        let is_blamed = |effect: &&Effect| effect.is_blamed && effect.harmless > 0;
        let blamed: BTreeSet<_> = page.effects.iter().filter(is_blamed).map(|effect| &effect.name).collect();
        let key = (kind(page), page.findings.life().is_some(), ttl(&[page]), page.is_written_to, blamed);
        let group = rest.entry(key).or_insert(Group { paths: Vec::new(), pages: Vec::new() });
        group.paths.push(format!("={path}"));
        group.pages.push(page);
    }
    groups.into_iter().chain(rest.into_values()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_pattern_covers_a_whole_site() {
        let patterns = |path| patterns(path).map(Option::unwrap_or_default);
        assert_eq!(patterns("/post-12/"), ["/post-*/", ""]);
        assert_eq!(patterns("/shop/7/reviews"), ["/shop/*/reviews", "/shop/*/*"]);
        assert_eq!(patterns("/2026/01/title/"), ["/2026/*/title/", "/2026/*/*"]);
        for path in ["/", "/about/", "/123", "/a1"] {
            assert_eq!(patterns(path), ["", ""], "{path}");
        }
    }
}
