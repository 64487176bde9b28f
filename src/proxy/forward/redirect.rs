//! Follows an origin's redirects in the client's place, so that a file in outside storage is kept under its own URL.
//! Any other URL that an origin names is asked by the same rules.

use http::header::{
    ACCEPT, ACCEPT_ENCODING, HOST, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, LOCATION,
    RANGE, SET_COOKIE, USER_AGENT,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};

use super::{Forwarder, reach_of};
use crate::proxy::request::Ask;
use crate::semantics::caching::redirected::{self, Mark};
use crate::semantics::fields::directives::Directives;
use crate::semantics::fields::value;
use crate::semantics::location;
use crate::semantics::target::{Scheme, Url};
use crate::support::failure::{Cause, Failure};
use crate::upstream::{Answer, Outbound};

const MOST_REDIRECTS: usize = 5;
/// All that another site is told. Any other field may hold the client's credentials, or the route's.
const FOR_OTHER_SITES: [HeaderName; 9] = [
    ACCEPT,
    ACCEPT_ENCODING,
    USER_AGENT,
    RANGE,
    IF_RANGE,
    IF_MATCH,
    IF_NONE_MATCH,
    IF_MODIFIED_SINCE,
    IF_UNMODIFIED_SINCE,
];

impl Forwarder {
    /// `answer` is from `origin`, to the request that `compose` makes. A redirect that cannot be followed is left to
    /// the client.
    pub(super) async fn follow_redirects(
        &self,
        ask: &Ask,
        origin: &Url,
        compose: impl Fn() -> Result<Outbound, Failure>,
        answer: Box<Answer>,
    ) -> Box<Answer> {
        let route = ask.route(&self.routes);
        // Such a file is the same wherever it is found.
        let is_named = route.digest_in(ask.url.path()).is_some();
        let (mut asked, mut later, mut has_left, mut mark) = (ask.url.clone(), Vec::<Answer>::new(), false, None);
        for _ in 0..MOST_REDIRECTS {
            let head = &later.last().unwrap_or(&answer).head;
            let is_redirect = location::is_redirect(head.status);
            let Some(target) = location::resolve(&asked, &head.headers, LOCATION).filter(|_| is_redirect) else {
                break;
            };
            // The same request would get the same answer.
            if target == *(if later.is_empty() { ask.target() } else { &asked }) {
                break;
            }
            has_left |= target.site() != ask.url.site();
            if (has_left && self.check_lead(origin, &target).is_err()) || !self.routes.may_lead(&ask.url, &target) {
                break;
            }
            let own = (!is_named).then(|| Mark::of(self.routes.key_for(route.rewrite_url(target.clone())).as_str()));
            let redirected = || {
                let mut outbound = compose()?;
                outbound.target =
                    Uri::try_from(target.path_and_query()).map_err(|why| Cause::BadResponse.because(why))?;
                own.iter().for_each(|mark| mark.translate(&mut outbound.headers));
                if has_left {
                    self.trim_for_other_site(ask, &mut outbound, value(target.authority().to_owned()));
                    // The operator did not choose this destination, so it is judged as the client's own.
                    outbound.reach = reach_of(ask.client);
                }
                Ok(outbound)
            };
            let Ok(next) = self.upstream.send(if has_left { &target } else { origin }, redirected, &mut None).await
            else {
                break;
            };
            later.push(*if has_left { next } else { self.under_public_name(ask, origin, next) });
            (asked, mark) = (target, own);
        }
        // A challenge from elsewhere would have the client send us credentials for the wrong site.
        let is_final =
            |last: &Answer| !(location::is_redirect(last.head.status) || (has_left && last.head.status == 401));
        let Some(mut last) = later.pop().filter(is_final) else { return answer };
        mark.iter().for_each(|mark| mark.put_on(&mut last.head));
        if has_left {
            last.head.headers.remove(SET_COOKIE);
        }
        for Answer { head, timing, loopback_only, .. } in later.iter().chain([&*answer]) {
            last.loopback_only |= loopback_only;
            if !is_named || ask.demands.is_personal() || Directives::of(&head.headers, self.is_reverse).private {
                redirected::narrow((&mut last.head.headers, last.timing), (head, *timing), self.is_reverse, is_named);
            }
        }
        Box::new(last)
    }

    /// Sends a GET with no credentials to `target`, which the origin has named in its answer to `ask`.
    pub async fn ask_on_behalf(&self, ask: &Ask, target: &Url) -> Result<Box<Answer>, Failure> {
        let (origins, reach) = self.destinations(ask);
        let is_named = |origin: &&Url| [origin.site(), ask.url.site()].contains(&target.site());
        let (site, host, reach) = match origins.iter().find(is_named) {
            Some(origin) => (origin, self.host_for(ask, origin), reach),
            None => {
                origins.iter().try_for_each(|origin| self.check_lead(origin, target))?;
                (target, target.authority(), reach_of(ask.client))
            }
        };
        let compose = || {
            let mut outbound = self.outbound(ask, site, reach)?;
            self.trim_for_other_site(ask, &mut outbound, value(host.to_owned()));
            outbound.headers.remove(ACCEPT);
            outbound.target = Uri::try_from(target.path_and_query()).map_err(|why| Cause::BadResponse.because(why))?;
            Ok(Outbound { method: Method::GET, ..outbound })
        };
        self.upstream.send(site, compose, &mut None).await
    }

    /// Refuses a site that `origin` may not lead us to, as far as its name tells.
    fn check_lead(&self, origin: &Url, target: &Url) -> Result<(), Failure> {
        if (origin.scheme(), target.scheme()) == (Scheme::Https, Scheme::Http) {
            return Err(Cause::DestinationDenied.because("the origin leads from HTTPS to HTTP"));
        }
        self.upstream.check_name(target)
    }

    fn trim_for_other_site(&self, ask: &Ask, outbound: &mut Outbound, host: HeaderValue) {
        let kept = outbound.headers.iter().filter(|(name, _)| FOR_OTHER_SITES.contains(name));
        let mut headers = HeaderMap::from_iter([(HOST, host)]);
        headers.extend(kept.map(|(name, value)| (name.clone(), value.clone())));
        self.add_own_name(ask, &mut headers);
        (outbound.headers, outbound.owner) = (headers, None);
    }
}
