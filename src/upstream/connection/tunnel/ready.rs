//! TCP connections that are opened before a CONNECT asks for them.
//!
//! Only a host whose tunnels carry TLS gets any. A web server thinks nothing of a connection that stays silent, where
//! an SSH or database server may ban us for it. And a TLS greeting can be sent again if the connection proves dead.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use socket2::SockRef;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::super::dial::{Dialed, Dialer, Reach};
use super::demand::Demand;
use crate::semantics::target::Url;
use crate::telemetry::{Count, Metrics};

const MOST_HOSTS: usize = 1024;
const MOST_IN_ALL: u64 = 256;
/// Less than NATs and most servers allow a connection that has said nothing.
const LIFETIME: Duration = Duration::from_secs(12);
/// A host that is nearer than this is not worth it.
const LEAST_ROUND_TRIP: Duration = Duration::from_millis(2);

pub(in crate::upstream::connection) struct Ready {
    pub(super) dialer: Dialer,
    pub(super) metrics: Arc<Metrics>,
    hosts: Mutex<HashMap<Box<str>, Host>>,
    places: Arc<Semaphore>,
    /// A new socket gets the lowest free descriptor, so one this high shows that they are running short.
    scarce_descriptor: u64,
    least_round_trip: Duration,
}

struct Host {
    site: Url,
    /// Of the client that last asked.
    reach: Reach,
    /// The quickest that connecting has been.
    round_trip: Duration,
    demand: Demand,
    /// The oldest first.
    waiting: VecDeque<Waiting>,
    /// Cloned by each connection that is being opened.
    opening: Arc<()>,
    /// It has refused or closed one, so it gets no more until its next tunnel.
    is_unwilling: bool,
}

struct Waiting {
    dialed: Dialed,
    until: Instant,
    _place: OwnedSemaphorePermit,
}

impl Waiting {
    /// Asks the kernel, which may know more than the runtime has yet heard.
    fn is_closed(&self) -> bool {
        match SockRef::from(&self.dialed.stream).peek(&mut [MaybeUninit::uninit()]) {
            Ok(length) => length == 0,
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
        }
    }
}

impl Ready {
    pub fn new(dialer: Dialer, metrics: Arc<Metrics>) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            dialer,
            metrics,
            hosts: Mutex::default(),
            places: Arc::new(Semaphore::new(MOST_IN_ALL.min(descriptors / 16) as usize)),
            scarce_descriptor: descriptors / 2,
            least_round_trip: LEAST_ROUND_TRIP,
        }
    }

    /// One that this client may have, and that is not known to be closed.
    pub(super) fn take(&self, site: &Url, reach: Reach) -> Option<Dialed> {
        let (now, mut hosts) = (Instant::now(), self.hosts.lock());
        let host = hosts.get_mut(site.site())?;
        self.drop_useless(host, now);
        let at = host.waiting.iter().position(|each| self.dialer.vet(site, each.dialed.address, reach).is_ok())?;
        Some(host.waiting.remove(at)?.dialed)
    }

    /// Learns from a tunnel whose client has spoken.
    pub(super) fn note(self: &Arc<Self>, site: &Url, reach: Reach, round_trip: Duration, is_tls: bool) {
        let (now, mut hosts) = (Instant::now(), self.hosts.lock());
        if !is_tls || round_trip < self.least_round_trip {
            hosts.remove(site.site());
        } else if hosts.len() < MOST_HOSTS || hosts.contains_key(site.site()) {
            let host = hosts.entry(site.site().into()).or_insert_with(|| Host {
                site: site.clone(),
                reach,
                round_trip,
                demand: Demand::default(),
                waiting: VecDeque::new(),
                opening: Arc::default(),
                is_unwilling: false,
            });
            (host.reach, host.round_trip, host.is_unwilling) = (reach, host.round_trip.min(round_trip), false);
            host.demand.note(host.round_trip, now);
            self.top_up(host, now);
        }
    }

    /// Replaces the connections that are too old, and forgets the hosts in which interest has ended.
    pub fn tidy(self: &Arc<Self>) {
        let now = Instant::now();
        self.hosts.lock().retain(|_, host| {
            self.drop_useless(host, now);
            self.top_up(host, now);
            host.demand.is_recent(now)
        });
    }

    /// Closes them all. Returns whether there were any.
    pub fn clear(&self) -> bool {
        let hosts = std::mem::take(&mut *self.hosts.lock());
        hosts.values().any(|host| !host.waiting.is_empty())
    }

    /// Closes them all if a new connection shows that descriptors are running short.
    pub fn give_way_to(&self, dialed: &Dialed) {
        if dialed.stream.as_raw_fd() as u64 >= self.scarce_descriptor {
            self.clear();
        }
    }

    fn drop_useless(&self, host: &mut Host, now: Instant) {
        host.waiting.retain(|each| {
            let is_closed = each.is_closed();
            host.is_unwilling |= is_closed;
            !is_closed && now < each.until && !self.dialer.has_moved(&host.site, each.dialed.address)
        });
    }

    fn top_up(self: &Arc<Self>, host: &Host, now: Instant) {
        let wanted = if host.is_unwilling { 0 } else { host.demand.wanted(now) };
        for _ in host.waiting.len() + Arc::strong_count(&host.opening) - 1..wanted {
            let Ok(place) = self.places.clone().try_acquire_owned() else { return };
            tokio::spawn(self.clone().open(host.site.clone(), host.reach, host.opening.clone(), place));
        }
    }

    async fn open(self: Arc<Self>, site: Url, reach: Reach, opening: Arc<()>, place: OwnedSemaphorePermit) {
        let outcome = self.dialer.in_time(self.dialer.dial(&site, reach)).await;
        if let Ok(dialed) = &outcome {
            self.metrics.add(Count::ReadyOpened, 1);
            self.give_way_to(dialed);
        }
        let mut hosts = self.hosts.lock();
        let Some(host) = hosts.get_mut(site.site()).filter(|host| Arc::ptr_eq(&host.opening, &opening)) else { return };
        drop(opening);
        match outcome {
            Ok(dialed) => host.waiting.push_back(Waiting { dialed, until: Instant::now() + LIFETIME, _place: place }),
            Err(_) => host.is_unwilling = true,
        }
    }

    /// How many are waiting, and how many are that or being opened.
    #[cfg(test)]
    pub(super) fn count(&self) -> (usize, usize) {
        self.hosts.lock().values().fold((0, 0), |(waiting, all), host| {
            (waiting + host.waiting.len(), all + host.waiting.len() + Arc::strong_count(&host.opening) - 1)
        })
    }

    #[cfg(test)]
    pub(super) fn with_limits(self, places: usize, scarce_descriptor: u64) -> Self {
        Self { places: Arc::new(Semaphore::new(places)), scarce_descriptor, least_round_trip: Duration::ZERO, ..self }
    }
}
