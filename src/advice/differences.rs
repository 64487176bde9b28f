//! Tells the operator which pages have been found to differ between guests, and so are not shared.

use std::collections::{BTreeSet, VecDeque};

use super::suggestion::Suggestion;
use super::text::{is_plain_name, list, plain_path, printable, setting};
use crate::semantics::target::Url;

const MOST_KEPT: usize = 32;
const MOST_NAMES: usize = 8;

/// It has no query and no cookie's value, since those may be secrets.
#[derive(Clone, PartialEq)]
pub(crate) struct Difference {
    host: Box<str>,
    path: Box<str>,
    /// Those that it is put down to. With none, it is the address or the browser.
    cookies: Vec<Box<str>>,
}

impl Difference {
    pub fn new(url: &Url, cookies: &[&[u8]]) -> Self {
        Self {
            host: printable(url.host().as_bytes(), 100),
            path: printable(url.path().as_bytes(), 200),
            cookies: cookies.iter().take(MOST_NAMES).map(|name| printable(name, 64)).collect(),
        }
    }
}

/// The latest few.
#[derive(Clone, Default)]
pub(crate) struct Differences(VecDeque<Difference>);

impl Differences {
    pub fn note(&mut self, difference: Difference) {
        self.0.retain(|earlier| *earlier != difference);
        self.0.push_front(difference);
        self.0.truncate(MOST_KEPT);
    }

    pub(super) fn suggestions(&self) -> impl Iterator<Item = Suggestion> {
        let (by_guest, by_cookie): (Vec<_>, Vec<_>) = self.0.iter().partition(|it| it.cookies.is_empty());
        let pages =
            |found: &[&Difference]| list(&found.iter().map(|it| [&*it.host, &it.path].concat()).collect::<Vec<_>>());
        let paths: BTreeSet<_> = by_guest.iter().filter_map(|it| Some(format!("={}", plain_path(&it.path)?))).collect();
        let names: BTreeSet<_> = by_cookie.iter().flat_map(|it| it.cookies.iter().map(|name| &**name)).collect();
        let (paths, names) = (Vec::from_iter(paths), Vec::from_iter(names));
        let plain_names: Vec<_> = names.iter().copied().filter(|name| is_plain_name(name)).collect();

        let suggest = |title: &str, evidence: String, rules: Option<String>| Suggestion {
            title: title.into(),
            evidence: vec![evidence],
            saved_seconds: None,
            toml: rules.map_or_else(String::new, |rules| format!("[[route]]\n{rules}")),
            is_sure: false,
        };
        let about_guests = (!by_guest.is_empty()).then(|| {
            let evidence = format!(
                "Guests with other addresses or browsers got other pages at {}. Each is tried again after an hour, \
                 unless it is bypassed. If the difference is of no account, set compare_guests = false for it instead.",
                pages(&by_guest)
            );
            let rules = (!paths.is_empty()).then(|| setting("path", paths) + &setting("bypass", true));
            suggest("Some pages differ between guests, and are no longer shared", evidence, rules)
        });
        let about_cookies = (!by_cookie.is_empty()).then(|| {
            let evidence = format!(
                "Guests with {} got other pages at {}, so they are sent to the origin. A cookie with a few values can \
                 have a copy for each. One that is a login belongs in bypass_cookies.",
                list(&names),
                pages(&by_cookie)
            );
            let rules = (!plain_names.is_empty()).then(|| setting("key_cookies", plain_names));
            suggest("Some pages differ by a cookie that no rule names", evidence, rules)
        });
        about_guests.into_iter().chain(about_cookies)
    }
}
