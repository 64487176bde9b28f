//! The keys that stand apart from a route's rules. Each comes from the first route that matches and has it, so a limit on
//! one path takes none of the site's rules away.

use std::num::NonZeroU32;
use std::time::Duration;

use super::by_host::ByHost;
use super::{Route, Routes, as_origins_read};
use crate::semantics::target::Url;

/// `None` is left to later routes, and `Some(None)` is `off`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Limits {
    pub rate: Option<Option<Rate>>,
    pub body_size: Option<Option<u64>>,
    pub origin_timeout: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rate {
    pub requests: NonZeroU32,
    pub period: Duration,
}

impl Rate {
    /// A token bucket, kept as the time at which it is `full` again. Returns that time after one more request, or how
    /// long the request is early.
    pub fn take(self, full: Duration, now: Duration) -> Result<Duration, Duration> {
        let full = full.max(now) + self.period / self.requests.get();
        full.checked_sub(now + self.period).filter(|early| !early.is_zero()).map_or(Ok(full), Err)
    }
}

/// The routes that have each key. While there are none, it costs a request nothing.
#[derive(Clone, Debug)]
pub(super) struct Having {
    pub allow_clients: ByHost,
    pub error_page: ByHost,
    rate: ByHost,
    body_size: ByHost,
    origin_timeout: ByHost,
}

impl Having {
    pub fn among(routes: &[Route]) -> Self {
        let those = |has: fn(&Route) -> bool| ByHost::of(routes, has);
        Self {
            allow_clients: those(|route| !route.allow_clients.is_empty()),
            error_page: those(|route| !route.error_pages.is_empty()),
            rate: those(|route| route.limits.rate.is_some()),
            body_size: those(|route| route.limits.body_size.is_some()),
            origin_timeout: those(|route| route.limits.origin_timeout.is_some()),
        }
    }
}

impl Routes {
    pub fn limits_rates(&self) -> bool {
        !self.having.rate.is_empty()
    }

    /// More than one only if origins could read the path in several ways.
    pub fn rate_limits(&self, url: &Url) -> impl Iterator<Item = (&Route, Rate)> {
        self.restrictions(&self.having.rate, url)
            .into_iter()
            .filter_map(|at| Some((&self.all[at], self.all[at].limits.rate??)))
    }

    pub fn largest_body(&self, url: &Url) -> Option<u64> {
        self.restrictions(&self.having.body_size, url).into_iter().filter_map(|at| self.all[at].limits.body_size?).min()
    }

    pub fn origin_timeout(&self, url: &Url) -> Option<Duration> {
        let mut routes = self.having.origin_timeout.of_host(url).map(|at| &self.all[at]);
        routes.find(|route| route.covers(&as_origins_read(url.path())))?.limits.origin_timeout
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_allows_its_whole_number_at_once_and_then_an_even_pace() {
        let (rate, at) =
            (Rate { requests: 7.try_into().unwrap(), period: Duration::from_secs(60) }, Duration::from_secs);
        let mut full = Duration::ZERO;
        let mut allowed = |now| (0..100).filter(|_| rate.take(full, at(now)).map(|next| full = next).is_ok()).count();
        assert_eq!([0, 8, 9, 26, 1000].map(&mut allowed), [7, 0, 1, 2, 7]);
        assert_eq!(rate.take(full, at(1001)).unwrap_err().as_secs(), 7);
    }
}
