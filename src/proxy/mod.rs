//! One request's way through the proxy. Each step uses only those below it in this list:
//!
//! 1. [`Proxy::handle`] answers at once if a route does ([`local`]) or memory has a fresh copy, and else sorts the
//!    request out.
//! 2. [`pass`] and [`writes`] relay what the store has no part in. [`guests`], [`refresh`], [`prefetch`] and
//!    [`visits`] ask on Tenure's own account.
//! 3. [`miss`] waits for another's fetch or leads one, and stores the result.
//! 4. [`parts`] supplies a body that is held in part.
//! 5. [`forward`] asks a peer or the origin. [`answer`] makes the response: whole, a range, a 304 or a failure.
//! 6. [`storing`] says what may be stored, and [`request`] what is being asked and by whom.

mod account;
mod answer;
mod error_page;
mod finish;
mod forward;
mod guests;
mod interim;
mod local;
mod miss;
mod observe;
mod pac;
mod parts;
mod pass;
mod peer;
mod prefetch;
mod purge;
mod refresh;
mod request;
mod services;
mod storing;
mod via;
mod visits;
mod writes;

use std::net::IpAddr;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::Either;
use http::{HeaderMap, Method, Request};

pub(crate) use self::answer::body::Body;
pub(crate) use self::answer::{ClientEnd, FarEnd, Reason, Reply, Replying, Report, Tunnel};
pub(crate) use self::forward::authenticates_connection;
pub(crate) use self::interim::Interim;
pub(crate) use self::observe::Observer;
#[cfg(fuzzing)]
pub(crate) use self::purge::order::exercise as exercise_purge;
pub(crate) use self::purge::places::meant_by;
pub(crate) use self::request::Client;
pub(crate) use self::services::{Services, purge_everywhere};

use self::account::Unanswered;
use self::answer::{Served, present};
use self::forward::Forwarder;
use self::guests::Guests;
use self::miss::Cache;
use self::parts::{Hosts, Supplier};
use self::prefetch::Pagination;
use self::purge::Purges;
use self::refresh::Refresher;
use self::request::Ask;
use self::request::read::RequestReader;
use self::storing::Storing;
use self::visits::Visits;
use self::writes::Writes;
use crate::access::{Balancers, HostPattern};
use crate::config::Settings;
use crate::routes::Routes;
use crate::support::request_body::RequestBody;
use crate::telemetry::Story;
use crate::upstream::Upstream;

pub(crate) struct Proxy {
    services: Services,
    pub routes: Arc<Routes>,
    reader: Arc<RequestReader>,
    storing: Arc<Storing>,
    forwarder: Arc<Forwarder>,
    cache: Arc<Cache>,
    writes: Arc<Writes>,
    purges: Purges,
    refresher: Arc<Refresher>,
    /// One for each route.
    pagination: Vec<Pagination>,
    visits: Visits,
    /// `None` if no advice is wanted.
    observer: Option<Arc<Observer>>,
    intercept: Vec<HostPattern>,
    pub balancers: Balancers,
    is_reverse: bool,
}

impl Proxy {
    pub fn new(settings: &Settings, services: &Services, upstream: Arc<Upstream>) -> Self {
        let Services { store, cluster, clock, metrics, pseudonym, refreshes, observer, .. } = services.clone();
        let routes = Arc::new(settings.route_table());
        let reader = Arc::new(RequestReader::new(settings, routes.clone(), pseudonym.clone()));
        let storing = Arc::new(Storing::new(settings, routes.clone(), store.largest_whole(), store.largest_in_parts()));
        let forwarder = Arc::new(Forwarder::new(settings, routes.clone(), upstream, pseudonym, metrics.clone()));
        let supplier = Supplier {
            store: store.clone(),
            storing: storing.clone(),
            forwarder: forwarder.clone(),
            metrics,
            hosts: Hosts::new(clock.clone()),
        };
        let cache = Arc::new(Cache::new(settings, supplier, cluster.clone(), clock.clone()));
        Self {
            services: services.clone(),
            writes: Arc::new(Writes {
                services: services.clone(),
                routes: routes.clone(),
                forwarder: forwarder.clone(),
            }),
            purges: Purges::new(settings, services.clone(), routes.clone()),
            refresher: Arc::new(Refresher {
                refreshes,
                room: settings.refresh_room(),
                reader: reader.clone(),
                routes: routes.clone(),
                cache: cache.clone(),
                forwarder: forwarder.clone(),
                store,
                cluster,
                clock,
            }),
            pagination: routes.all().iter().map(|_| Pagination::default()).collect(),
            visits: Visits::new(settings),
            observer: Some(observer.start_over()).filter(|_| settings.advice),
            intercept: settings.intercept.clone(),
            balancers: settings.balancers(),
            is_reverse: settings.is_reverse(),
            routes,
            reader,
            storing,
            forwarder,
            cache,
        }
    }

    /// Refreshes are made under this one's settings from now on.
    pub fn take_over_refreshes(&self) {
        self.refresher.take_over();
    }

    pub fn is_purge(&self, method: &Method) -> bool {
        self.reader.is_purge(method)
    }

    /// For the log, where a request has not got as far as its route: without its query, if that may be signed.
    pub fn without_signature<'a>(&self, target: &'a str) -> &'a str {
        let is_signed = self.routes.all().iter().any(|route| route.downloads.is_signed(target));
        target.split_once('?').filter(|_| is_signed).map_or(target, |(path, _)| path)
    }

    /// `visitor` is whom it is from, and `uptime` is when it came.
    pub fn handle(
        self: &Arc<Self>,
        client: &Client,
        visitor: IpAddr,
        request: Request<Option<RequestBody>>,
        uptime: Duration,
        story: Option<Arc<Story>>,
    ) -> Replying {
        let (head, mut body) = request.into_parts();
        let mut ask = match self.reader.read(client, head, None, self.services.clock.timestamp()) {
            Ok(ask) => ask,
            Err((failure, wants)) => return self.turn_away(&failure, wants).at_once(),
        };
        (ask.visitor, ask.story) = (visitor, story);
        if ask.story.is_some() {
            self.note_arrival(&ask);
        }
        if let Some(reply) = self.answer_by_route(&ask, &mut body, uptime) {
            return reply.at_once();
        }
        if !self.is_reverse
            && let Err(failure) = self.forwarder.upstream.check_name(&ask.url)
        {
            return self.refuse(&ask, &failure).at_once();
        }
        let is_current = self.services.cluster.as_ref().is_none_or(|cluster| cluster.is_current(uptime));
        let bypass = pass::reason(&ask, ask.route(&self.routes), body.is_some(), is_current);
        if bypass.is_none() && ask.demands.revalidates {
            self.join_visit(&mut ask, uptime);
        }
        if bypass.is_none()
            && let Some(served) = self.hit_in_memory(&mut ask, uptime)
        {
            let mut reply = self.finish(&ask, served);
            reply.report.url = Some(ask.url);
            return reply.at_once();
        }
        if bypass.is_some() {
            ask.restore_withheld();
            ask.note("store", || "left out".into());
        }
        let _ = ask.story.as_ref().map(|story| story.url.set(ask.url.clone()));
        Either::Right(Box::pin(self.clone().handle_slowly(Arc::new(ask), body, bypass, uptime)))
    }

    /// It waits for nothing.
    fn hit_in_memory(&self, ask: &mut Ask, uptime: Duration) -> Option<Served> {
        let (store, query) = (&self.services.store, ask.query());
        let object = store.find(&query).filter(|object| query.finds_fresh(object) && !object.is_outline())?;
        ask.note("store", || miss::steps::copy(ask, &object));
        // One that says `no-store` would pass the store by, if it were not answered here.
        if (query.missing_copy(&object).is_some() && !ask.demands.no_store)
            || miss::client::needs_origins_range(ask, &object)
            || (ask.route(&self.routes).compares_guests && !self.guard_allows(ask, &object, uptime))
        {
            ask.note("decision", || {
                "look further: it may need another coding, a range, or a comparison of guests".into()
            });
            return None;
        }
        store.count_hit(&object, uptime);
        self.refresher.consider(ask, &object);
        // Unless they will be looked at again, the request's fields make way for the response's.
        let is_done_with = ask.is_plain() && ask.route(&self.routes).paginated.is_none() && ask.demands.since.is_none();
        let mut fields = if is_done_with { std::mem::take(&mut ask.headers) } else { HeaderMap::new() };
        fields.clear();
        Some(present::hit(ask, &object, ask.arrived, fields))
    }

    async fn handle_slowly(
        self: Arc<Self>,
        ask: Arc<Ask>,
        body: Option<RequestBody>,
        bypass: Option<pass::Bypass>,
        arrived: Duration,
    ) -> Reply {
        let unanswered = Unanswered { proxy: &self, ask: &ask, arrived };
        let Services { cookie_evidence: evidence, clock, .. } = &self.services;
        let (is_guarded, as_sent) = (bypass.is_none() && ask.route(&self.routes).compares_guests, OnceLock::new());
        // What is rare is boxed, so that a plain miss does not carry its state.
        let answering = pin!(async {
            match bypass.or_else(|| pass::reason_after_miss(&ask)) {
                _ if ask.method == Method::CONNECT => Box::pin(self.connect(&ask)).await,
                _ if self.is_purge(&ask.method) => Box::pin(self.purges.purge(&ask, body.is_some())).await,
                Some(_) if is_guarded && ask.withheld.is_some() => Box::pin(self.guarded_miss(&ask, &as_sent)).await,
                Some(_) if ask.demands.only_if_cached && ask.method.is_safe() => miss::not_cached(),
                Some(bypass) => Box::pin(self.pass(&ask, body, bypass)).await,
                None if is_guarded => Box::pin(self.guarded_miss(&ask, &as_sent)).await,
                None if ask.demands.has_cookie => {
                    Box::pin(Guests { cache: &self.cache, evidence, routes: &self.routes, clock }.miss(&ask)).await
                }
                None => self.cache.miss(&ask).await,
            }
        });
        let mut served = match &ask.interim {
            Some(exchange) => exchange.alongside(answering).await,
            None => answering.await,
        };
        unanswered.answered();
        let ask = as_sent.get().unwrap_or(&ask);
        evidence.note_cookies_set(&ask.url, served.response.headers(), clock);
        if let Some(observer) = &self.observer {
            observer.observe(ask, ask.route(&self.routes), &mut served, self.is_reverse, clock);
        }
        let mut reply = self.finish(ask, served);
        reply.report.url = Some(ask.url.clone());
        reply
    }
}
