//! The account that is given of a request: whose traffic it counts as, and how a trace of it begins.

use std::net::IpAddr;
use std::time::Duration;

use super::Proxy;
use super::request::Ask;
use crate::semantics::Demands;
use crate::semantics::fields::split_at;
use crate::semantics::target::Url;
use crate::telemetry::{CLIENT_LEFT, Outcome, Tally, telling_fields};

/// Counts a request as one whose client has left, unless it is [`answered`](Self::answered).
pub(super) struct Unanswered<'a> {
    pub proxy: &'a Proxy,
    pub ask: &'a Ask,
    pub arrived: Duration,
}

impl Unanswered<'_> {
    pub fn answered(self) {
        std::mem::forget(self);
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        let took = self.proxy.services.clock.uptime().saturating_sub(self.arrived);
        let tally = Tally::of(CLIENT_LEFT, Outcome::Error, 0, took, None);
        self.proxy.count_traffic(Some(&self.ask.url), self.ask.visitor, tally);
    }
}

impl Proxy {
    pub fn count_traffic(&self, url: Option<&Url>, visitor: IpAddr, tally: Tally) {
        let host = url.map_or("", |url| url.host().trim_end_matches('.'));
        self.services.traffic.count(host, || self.routes.site_pattern(url?), visitor, tally);
    }

    pub(super) fn note_arrival(&self, ask: &Ask) {
        ask.note("route", || self.describe_route(ask));
        ask.note("key", || self.describe_key(ask));
        ask.note("request", || {
            let ignores_reload = ask.route(&self.routes).ignores_reloads && Demands::of(&ask.headers).is_reload();
            let remarks = [
                (ask.is_logged_in, "it has one of bypass_cookies"),
                (!ask.withheld_cookies().is_empty(), "some cookies are left out of a shared copy"),
                (ask.demands.is_personal(), "it may identify someone"),
                (ask.demands.is_reload(), "it is a reload"),
                (ignores_reload, "it is a reload, which its route ignores"),
            ];
            let fields = telling_fields(&ask.headers);
            let parts = [(!fields.is_empty(), &*fields)].into_iter().chain(remarks);
            let parts: Vec<_> = parts.filter_map(|(is_so, words)| is_so.then_some(words)).collect();
            if parts.is_empty() { "anonymous, with no conditions".into() } else { parts.join("; ") }
        });
    }

    fn describe_route(&self, ask: &Ask) -> String {
        let route = ask.route(&self.routes);
        let mut text = route.place.as_ref().map_or("no route of yours".into(), |place| format!("rules at {place}"));
        if let Some(preset) = route.preset.filter(|&name| name != "off") {
            text += &format!(", preset {preset}");
        }
        let origins = ask.routing.origins.iter().flat_map(|&at| &self.routes.all()[at].origins);
        origins
            .enumerate()
            .for_each(|(at, origin)| text.extend([if at == 0 { "; origin " } else { ", " }, origin.site()]));
        text
    }

    /// What follows the URL.
    fn describe_key(&self, ask: &Ask) -> String {
        let (route, mut text) = (ask.route(&self.routes), String::new());
        if let Some(dropped) = &ask.dropped_query {
            let names = dropped.split('&').map(|pair| String::from_utf8_lossy(split_at(pair.as_bytes(), b'=').0));
            text += &format!(" (without {})", names.collect::<Vec<_>>().join(", "));
        }
        if route.is_keyed() {
            text += " (and its key_cookies and key_headers)";
        }
        if ask.authorising.is_some() {
            text += " (apart, since the origin authorises each request)";
        }
        text
    }
}
