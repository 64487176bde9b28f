//! Fetches page n+1 of a paginated route while its reader is on page n, if readers tend to go on.

use std::hash::{Hash, Hasher};

use http::Method;
use parking_lot::Mutex;

use super::Proxy;
use super::answer::Reply;
use super::request::{Ask, Purpose};
use crate::policy::Page;
use crate::telemetry::{Count, Outcome};

/// A prefetch costs the origin a page and, with this probability, spares a reader the wait for one.
const WORTHWHILE_RATE: f64 = 0.3;
const FEWEST_VIEWS: f64 = 20.0;
/// About how many recent views the rate reflects.
const HORIZON: f64 = 1000.0;
const RECENT_PAGES: usize = 4096;

#[derive(Clone, Copy, Default)]
struct Recent {
    page: u64,
    /// Views of the page before it that nobody has followed up yet.
    expected: u32,
    prefetched: bool,
}

/// What is known about the readers of one route.
pub(super) struct Pagination(Mutex<PageViews>);

struct PageViews {
    views: f64,
    follow_ups: f64,
    recent: Vec<Recent>,
}

impl Default for Pagination {
    fn default() -> Self {
        Self(Mutex::new(PageViews { views: 0.0, follow_ups: 0.0, recent: Vec::new() }))
    }
}

impl PageViews {
    fn about(&mut self, page: Page) -> &mut Recent {
        let mut hasher = std::hash::DefaultHasher::new();
        (page.topic, page.number).hash(&mut hasher);
        let page = hasher.finish();
        self.recent.resize(RECENT_PAGES, Recent::default());
        let recent = &mut self.recent[page as usize % RECENT_PAGES];
        if recent.page != page {
            *recent = Recent { page, ..Recent::default() };
        }
        recent
    }

    /// Returns whether the page had been prefetched.
    fn view(&mut self, page: Page, next: Page) -> bool {
        let this = self.about(page);
        let (followed_up, prefetched) = (this.expected > 0, std::mem::take(&mut this.prefetched));
        this.expected = this.expected.saturating_sub(1);
        let next = self.about(next);
        next.expected = next.expected.saturating_add(1);
        let fade = 1.0 - 1.0 / HORIZON;
        (self.views, self.follow_ups) = (self.views * fade + 1.0, self.follow_ups * fade + f64::from(followed_up));
        prefetched
    }
}

impl Proxy {
    /// Call with each answer on a route that is paginated by `parameter`.
    pub(super) fn consider_prefetch(&self, ask: &Ask, parameter: &str, reply: &Reply) -> Option<()> {
        let outcome = reply.report.outcome;
        let is_storable = ask.method == Method::GET && reply.report.size.is_some() && outcome != Outcome::Pass;
        let page =
            Page::of(ask.url.as_str(), parameter).filter(|_| is_storable && reply.response.status().is_success())?;
        let next = Page { number: page.number.checked_add(1)?, ..page };
        let pagination = &self.pagination[ask.routing.rules].0;
        {
            let mut views = pagination.lock();
            let was_used = views.view(page, next) && matches!(outcome, Outcome::Hit | Outcome::Collapsed);
            self.services.metrics.add(Count::PrefetchesUsed, was_used.into());
            (views.views >= FEWEST_VIEWS && views.follow_ups >= WORTHWHILE_RATE * views.views).then_some(())?;
        }
        let next_url = ask.url.with_path(&Page::next_url(ask.url.path_and_query(), parameter)?);
        let prefetch = ask.derive(Purpose::Prefetch, Some(next_url), &self.routes)?;
        let query = prefetch.query();
        let is_wanted = !self.services.store.has_on_disk(query.key)
            && self.services.store.find(&query).is_none_or(|stored| !query.finds_fresh(&stored));
        if is_wanted
            && self.forwarder.upstream.has_idle_slot(self.forwarder.destinations(&prefetch).0.first()?)
            && self.cache.fetch_unattended(prefetch, None)
        {
            pagination.lock().about(next).prefetched = true;
            self.services.metrics.add(Count::Prefetches, 1);
        }
        Some(())
    }
}
