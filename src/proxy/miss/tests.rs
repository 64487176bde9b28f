//! Every combination of a route, a request, a stored copy and an answer, put to the pure decisions.

use std::sync::Arc;

use http::{Method, Request, StatusCode};

use super::attempt::Attempt;
use super::client::{self, Next};
use super::fetch::{self, Decision, Event, Fate, Step};
use crate::config::Settings;
use crate::proxy::request::read::RequestReader;
use crate::proxy::request::{Ask, Client, Purpose};
use crate::proxy::storing::{Head, Storing};
use crate::proxy::via::Pseudonym;
use crate::semantics::fields::identity::may_identify;
use crate::semantics::target::Scheme;
use crate::semantics::{Audience, NotStored, Outage, Timing};
use crate::store::{Description, FetchOutcome, Object};
use crate::support::clock::Timestamp;
use crate::support::testing::fields;

const ROUTES: [&str; 4] = [
    "",
    "force_ttl = '1m'\nstale_on_error = '1day'",
    "revalidate = true\noffline_after = '5s'",
    "revalidate = true\noffline_after = '5s'\nauthorise = true",
];
const WHO: [&str; 4] = ["", "cookie: id=ann\n", "authorization: Bearer ann\n", "authorization: Signed range\n"];
const WHAT: [&str; 5] = [
    "",
    "cache-control: no-cache",
    "if-none-match: \"1\"",
    "range: bytes=0-1",
    "range: bytes=0-1\nif-range: \"1\"\nx-real-ip: 192.0.2.1",
];
const CONTROLS: [&str; 4] = ["", "cache-control: public, max-age=60\n", "cache-control: private\n", "vary: cookie\n"];
const TAGS: [&str; 3] = ["", "etag: \"1\"\n", "etag: \"2\"\n"];
const STATUSES: [u16; 11] = [200, 206, 301, 304, 400, 401, 403, 404, 416, 429, 503];
/// When the copies were stored. Requests come at 0.
const EARLIER: Timestamp = Timestamp(-600_000);

struct Site {
    storing: Storing,
    reader: RequestReader,
}

impl Site {
    fn all() -> impl Iterator<Item = Self> {
        ROUTES.into_iter().map(|route| {
            let settings = Settings::from_toml(&format!("origin = 'http://app'\n[[route]]\n{route}")).unwrap();
            let routes = Arc::new(settings.route_table());
            let reader = RequestReader::new(&settings, routes.clone(), Pseudonym::new());
            Self { storing: Storing::new(&settings, routes, 1 << 20, u64::MAX), reader }
        })
    }

    fn ask(&self, method: Method, lines: &str) -> Ask {
        let (mut head, ()) = Request::new(()).into_parts();
        (head.method, head.headers) = (method, fields(&format!("host: site\n{lines}")));
        self.reader.read(&Client::new([127, 0, 0, 1].into(), Scheme::Http), head, None, Timestamp(0)).unwrap()
    }

    /// Those of clients, and the refreshes that are derived from them.
    fn asks(&self) -> Vec<Ask> {
        let lines = WHO.into_iter().flat_map(|who| WHAT.map(|what| [who, what].concat()));
        let mut asks: Vec<_> =
            lines.flat_map(|it| [Method::GET, Method::HEAD].map(|method| self.ask(method, &it))).collect();
        asks.extend(asks[0].derive(Purpose::Refresh, None, &self.storing.routes));
        asks
    }

    /// What each kind of client may have left in the store, with its key.
    fn copies(&self) -> Vec<(Ask, Object)> {
        let heads = CONTROLS.into_iter().flat_map(|control| TAGS[..2].iter().map(move |tag| [control, tag].concat()));
        let stored = |(who, lines): (&str, String)| {
            let (ask, headers) = (self.ask(Method::GET, who), fields(&lines));
            let storable = self.storing.assess(&ask, head(200, &headers, EARLIER)).ok()?;
            Some((ask, Object::with_body(Description::new(StatusCode::OK, &headers, &storable), b"body")))
        };
        heads.flat_map(|lines| WHO[..3].iter().map(move |&who| (who, lines.clone()))).filter_map(stored).collect()
    }
}

fn head(status: u16, headers: &http::HeaderMap, received: Timestamp) -> Head<'_> {
    let (status, timing) = (StatusCode::from_u16(status).unwrap(), Timing::at(received));
    let length = Some(if status == StatusCode::PARTIAL_CONTENT { 2 } else { 4 });
    Head { status, headers, length, timing, reach: Audience::EVERYONE }
}

/// Shows `check` each decision on each answer, through every attempt that the origin can bring about.
fn for_each_decision(mut check: impl FnMut(&Ask, Attempt, Option<&Object>, Head<'_>, &Decision)) {
    let lines =
        CONTROLS.into_iter().flat_map(|control| TAGS.map(|tag| [control, tag, "content-range: bytes 0-1/4"].concat()));
    let answers: Vec<_> = lines.map(|lines| fields(&lines)).collect();
    for site in Site::all() {
        let copies = site.copies();
        for ask in site.asks() {
            let is_for_it = |(maker, copy): &&(Ask, Object)| maker.key() == ask.key() && ask.query().can_have(copy);
            for copy in copies.iter().filter(is_for_it).map(|(_, copy)| Some(copy)).chain([None]) {
                let first = (Attempt::first(&site.storing, &ask, copy, false), copy.is_some());
                let (mut reached, mut judged) = (vec![first], 0);
                while let Some(&(attempt, has_copy)) = reached.get(judged) {
                    let copy = copy.filter(|_| has_copy);
                    for answer in
                        STATUSES.into_iter().flat_map(|it| answers.iter().map(move |all| head(it, all, Timestamp(0))))
                    {
                        let decision = fetch::decide(&site.storing, &ask, attempt, copy, Event::Head(answer));
                        check(&ask, attempt, copy, answer, &decision);
                        if let Step::Ask(next) = decision.step {
                            let next = (next, has_copy && decision.copy == Fate::Keep);
                            reached.extend((!reached.contains(&next)).then_some(next));
                        }
                    }
                    judged += 1;
                }
            }
        }
    }
}

#[test]
fn no_decision_on_an_answer_breaks_a_rule_of_the_miss_path() {
    let (mut decisions, mut stored) = (0, 0);
    for_each_decision(|ask, attempt, copy, head, decision| {
        let rule = |holds: bool, rule: &str| {
            assert!(
                holds,
                "{rule}: {:?} {:?} {attempt:?}\n{copy:?}\n{} {:?}\n{decision:?}",
                ask.method, ask.headers, head.status, head.headers
            );
        };
        let new = match &decision.step {
            Step::Store(new) | Step::StoreParts(new, ..) | Step::StoreHead(new) => Some(new),
            _ => None,
        };
        let loses_copy = copy.is_some() && (decision.copy == Fate::Discard || new.is_some());
        let control = head.headers.get("cache-control").map_or("", |it| it.to_str().unwrap());
        (decisions, stored) = (decisions + 1, stored + u32::from(new.is_some()));

        if let Step::Ask(next) = decision.step {
            rule(next < attempt, "attempts come to an end");
        }
        if let Some(new) = new {
            rule(control != "private", "what is private is not stored");
            let is_shared = control.contains("max-age") || ask.authorising.is_some();
            rule(is_shared || !ask.demands.is_personal(), "a member's answer needs the origin's lifetime");
            rule(is_shared || new.audience().is_within(Audience::ANONYMOUS), "a guess serves only guests");
        }
        if let (Step::Confirm { .. }, Some(tag)) = (&decision.step, head.headers.get("etag")) {
            rule(
                copy.is_some_and(|copy| copy.description.headers()["etag"] == tag),
                "only its own tag confirms a copy",
            );
        }
        if copy.is_some_and(|copy| copy.freshness().kept_for_outages || copy.freshness().stale_if_error > 0) {
            rule(
                !(loses_copy && matches!(head.status.as_u16(), 400 | 429 | 503)),
                "an error leaves the copy for outages",
            );
            let is_withdrawn = head.status == StatusCode::UNAUTHORIZED || control == "private";
            let is_about_another = matches!(decision.step, Step::Ask(_));
            rule(!loses_copy || ask.method != Method::HEAD || is_withdrawn || is_about_another, "a HEAD leaves it too");
        }
        if ask.purpose.is_speculative() && !matches!(head.status.as_u16(), 200 | 206 | 304) {
            rule(new.is_none() && decision.copy == Fate::Keep, "a refresh that brings another kind is dropped");
        }
        if ask.signs_range() {
            let mut sent = ask.headers.clone();
            attempt.amend(ask, copy.map(|copy| copy.description.headers()).as_ref(), &mut sent);
            rule(sent["range"] == ask.headers["range"] && !decision.fetches_whole, "a signed range is sent as signed");
        }
    });
    assert!(decisions > 50_000 && stored > 2000, "{stored} of {decisions} answers were stored");
}

#[test]
fn a_step_that_fails_is_not_tried_again() {
    let site = Site::all().next().unwrap();
    let (ask, copies) = (site.ask(Method::GET, ""), site.copies());
    let copy = copies.iter().map(|(_, copy)| copy).find(|copy| copy.freshness().has_validator);
    let attempt = Attempt::first(&site.storing, &ask, copy, false);
    let after = |event| fetch::decide(&site.storing, &ask, attempt, copy, event).step;
    assert!(matches!(after(Event::CopyGone), Step::Ask(next) if !next.is_about_copy()));
    assert!(matches!(after(Event::NoRoom(NotStored::NoRoom)), Step::Relay(NotStored::NoRoom)));
}

#[test]
fn a_waiter_follows_only_what_the_store_would_have_given_it_and_a_member_gets_no_guests_stand_in() {
    let (mut followed, mut stood_in) = (0, 0);
    for site in Site::all() {
        for (leader, copy) in site.copies() {
            let (copy, is_guess) =
                (Arc::new(copy), |copy: &Object| !copy.description.headers().contains_key("cache-control"));
            for mut ask in site.asks().into_iter().filter(|ask| ask.key() == leader.key()) {
                if ask.query().can_have(&copy) && client::stand_in(&site.storing, &ask, &copy, Outage::Silent).is_some()
                {
                    assert!(
                        ask.authorising.is_none() && !(ask.demands.is_personal() && is_guess(&copy)),
                        "{:?}",
                        ask.headers
                    );
                    stood_in += 1;
                }
                ask.arrived = EARLIER;
                let outcome = FetchOutcome::Shared(copy.clone());
                let follows = |is_purged| {
                    matches!(client::after_waiting(&ask, &leader.demands, &outcome, is_purged, true), Next::Follow(_))
                };
                assert!(!follows(true));
                if follows(false) {
                    assert!(
                        ask.authorising.is_none() && !(ask.demands.is_personal() && is_guess(&copy)),
                        "{:?}",
                        ask.headers
                    );
                    followed += 1;
                }
            }
        }
    }
    assert!(followed > 100 && stood_in > 100, "{followed} and {stood_in}");
}

#[test]
fn only_a_safe_request_is_copied_and_one_of_our_own_names_nobody() {
    use Purpose::*;
    for site in Site::all() {
        for purpose in [Client, AsGuest, Background, GuestCopy, Refresh, Prefetch, Probe] {
            let derive = |ask: &Ask| ask.derive(purpose, None, &site.storing.routes);
            for method in [Method::POST, Method::PUT, Method::DELETE, Method::PATCH] {
                assert!(derive(&site.ask(method, "")).is_none());
            }
            for copy in site.asks().iter().map(|ask| derive(ask).unwrap()) {
                let names_someone = copy.headers.keys().any(may_identify) || copy.authorising.is_some();
                assert!(!(names_someone && matches!(purpose, Refresh | Prefetch | Probe)), "{:?}", copy.headers);
            }
        }
    }
}
