//! What is done to every answer on its way out. None of it changes what is stored.

use http::header::{LOCATION, VARY};

use super::Proxy;
use super::answer::{Reply, Served};
use super::request::Ask;
use crate::semantics::caching::recoding;
use crate::semantics::caching::storable::SURROGATE_CONTROL;
use crate::semantics::fields::request_kind::Wants;
use crate::semantics::fields::{has_member, value};

impl Proxy {
    pub(super) fn render(&self, served: Served) -> Reply {
        served.report.not_stored().inspect(|&why| self.services.metrics.not_stored(why));
        served.render()
    }

    pub(super) fn finish(&self, ask: &Ask, served: Served) -> Reply {
        let (route, mut reply) = (ask.route(&self.routes), self.render(served));
        if let Some(parameter) = &route.paginated {
            self.consider_prefetch(ask, parameter, &reply);
        }
        if ask.demands.since.is_some() {
            self.learn_from(ask, &reply.report);
        }
        let (status, headers) = (reply.response.status(), reply.response.headers_mut());
        if self.is_reverse {
            headers.remove(SURROGATE_CONTROL);
        }
        if status.is_redirection() && route.downloads.offline_after.is_some() {
            self.cache.note_referral(ask, headers);
        }
        if let Some(dropped) = ask.dropped_query.as_ref().filter(|_| status.is_redirection())
            && let Some(location) = headers.get(LOCATION).and_then(|location| str::from_utf8(location.as_bytes()).ok())
            && let Some(restored) = self.routes.restore_query(&ask.url, dropped, location)
        {
            headers.insert(LOCATION, value(restored));
        }
        // The rules are about the origin's answers, and not about our own error page.
        if reply.report.failed().is_none() {
            let has_rules = ask.offer.is_some() && !route.response_headers.is_empty();
            let varies_by_coding = has_rules && has_member(headers, VARY, "accept-encoding");
            route.response_headers.apply_to_response(status, headers);
            // A rule for `Vary` must not hide from the next cache that the coding was chosen here.
            if varies_by_coding {
                recoding::add_to_vary(headers);
            }
        } else {
            self.show_error(&mut reply, Wants::of(&ask.headers), Some(ask));
        }
        reply
    }
}
