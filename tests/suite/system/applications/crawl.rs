//! Two guests and a member follow a site's links. Each must see through the preset what they see without it.

use super::visitor::SITE;
use super::*;

const MOST_PAGES: usize = 24;

pub(super) struct Crawl<'a> {
    site: &'a Site,
    visitors: [Visitor; 3],
    pages: Vec<String>,
}

impl<'a> Crawl<'a> {
    /// It has the `special` pages, and those that `home` links to, less any with a word to be `avoided`.
    pub fn new(site: &'a Site, member: Visitor, home: &str, special: &[&str], avoided: &[&str]) -> Self {
        let mut visitors = [site.visitor(), site.visitor(), member];
        (visitors[0].address, visitors[1].address) = ("127.0.0.77", "127.0.0.88");
        let mut pages: Vec<String> = [&[home], special].concat().into_iter().map(String::from).collect();
        for link in visitors[0].get(home).links() {
            let path = link.trim_start_matches(SITE).split('#').next().unwrap().to_owned();
            if path.starts_with('/') && !pages.contains(&path) && !avoided.iter().any(|word| path.contains(word)) {
                pages.push(path);
            }
        }
        pages.truncate(MOST_PAGES);
        Self { site, visitors, pages }
    }

    /// Compares every page, and leaves the store full for the next edit to expire.
    #[track_caller]
    pub fn compare_all(&self) {
        let hits =
            self.pages.iter().flat_map(|page| self.visitors.iter().filter(move |it| self.compare(it, page))).count();
        assert!(hits > 0, "a proxy that stores nothing would pass");
    }

    /// Returns whether it was a hit.
    fn compare(&self, visitor: &Visitor, target: &str) -> bool {
        // With no proxy, the application is told the address that the proxy would report.
        let alone =
            || visitor.ask_at(self.site.origin, target, &["-H", &format!("X-Forwarded-For: {}", visitor.address)]);
        let (through, direct) = (visitor.get(target), alone());
        assert_eq!(seen(&through), seen(&direct), "{target} for {} ({})", visitor.address, through.cache);
        through.is_hit()
    }
}

/// A clock on the page may have moved on.
fn seen(page: &Page) -> (u16, String) {
    let is_time = |word: &&str| word.contains(':') && word.chars().all(|it| it.is_ascii_digit() || ":,.".contains(it));
    (page.status, page.words().split(' ').filter(|word| !is_time(word)).collect::<Vec<_>>().join(" "))
}
