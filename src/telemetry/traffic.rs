//! Answers by site and by client.
//!
//! Each thread counts in tables of its own, which a reader empties into the totals every few seconds. Clients choose
//! the hosts and the addresses, so every table has a bound. Only the sites that the settings name are exempt from it.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::AddAssign;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};
use thread_local::ThreadLocal;

use super::metrics::Outcome;
use crate::access::as_one_client;

/// The status that logs customarily show for a client that left before its answer.
pub(crate) const CLIENT_LEFT: u16 = 499;
pub(crate) const STATUSES: [&str; 6] = ["1xx", "2xx", "3xx", "4xx", "5xx", "499"];
/// Stands for all the hosts that have no place of their own, and for requests that had none.
const OTHER: &str = "(other)";
const LONGEST_HOST: usize = 253;
/// Of those that no route names.
const MOST_HOSTS: usize = 100;
/// A host that has been quiet for this long gives its place to any other.
const QUIET_MINUTES: u64 = 60;
/// How many new hosts, and how many clients, a thread takes between two readings.
const MOST_NEW: usize = 1024;
/// For each minute.
const MOST_CLIENTS: usize = 256;
/// The present one is among them.
const RECENT_MINUTES: u64 = 5;

#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    /// By [`STATUSES`].
    pub answers: [u64; STATUSES.len()],
    /// Those that took an origin's work.
    pub fetched: u64,
    pub bytes: u64,
    pub saved_bytes: u64,
    pub saved_micros: u64,
    /// What all but tunnels took, and how many those were.
    micros: u64,
    timed: u64,
}

impl Tally {
    /// One request. `cost` is what its object took to fetch.
    pub fn of(status: u16, outcome: Outcome, bytes: u64, took: Duration, cost: Option<Duration>) -> Self {
        let saved = match outcome {
            Outcome::Revalidated => cost.map(|cost| cost.saturating_sub(took)),
            _ => cost.filter(|_| Outcome::SPARED.contains(&outcome)),
        };
        let timed = u64::from(outcome != Outcome::Tunnel);
        let mut answers = [0; STATUSES.len()];
        answers[if status == CLIENT_LEFT { 5 } else { usize::from(status / 100).clamp(1, 5) - 1 }] = 1;
        Self {
            answers,
            fetched: matches!(outcome, Outcome::Miss | Outcome::Pass | Outcome::Revalidated).into(),
            bytes,
            saved_bytes: if Outcome::SPARED.contains(&outcome) { bytes } else { 0 },
            saved_micros: saved.map_or(0, |time| time.as_micros() as u64),
            micros: timed * took.as_micros() as u64,
            timed,
        }
    }

    pub fn requests(&self) -> u64 {
        self.answers.iter().sum()
    }

    pub fn errors(&self) -> u64 {
        self.answers[4]
    }

    pub fn mean_seconds(&self) -> f64 {
        self.micros as f64 / 1e6 / self.timed.max(1) as f64
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.answers.iter_mut().zip(more.answers).for_each(|(count, more)| *count += more);
        self.fetched += more.fetched;
        self.bytes += more.bytes;
        self.saved_bytes += more.saved_bytes;
        self.saved_micros += more.saved_micros;
        self.micros += more.micros;
        self.timed += more.timed;
    }
}

/// What one thread has counted since the last reading.
#[derive(Default)]
struct Shard {
    /// Each with whether the settings name it. Those in the totals stay here, so that counting allocates nothing.
    sites: HashMap<Box<str>, (Tally, bool)>,
    new_hosts: usize,
    clients: HashMap<IpAddr, Tally>,
}

impl Shard {
    fn add_to_site(&mut self, name: &str, tally: Tally) -> bool {
        self.sites.get_mut(name).map(|(sum, _)| *sum += tally).is_some()
    }

    #[cold]
    fn add_to_new_host(&mut self, host: &str, pattern: Option<&str>, tally: Tally) {
        let has_room = self.new_hosts < MOST_NEW && (1..=LONGEST_HOST).contains(&host.len());
        let (name, is_named) = pattern.map_or(if has_room { (host, false) } else { (OTHER, true) }, |it| (it, true));
        if !self.add_to_site(name, tally) {
            self.new_hosts += usize::from(!is_named);
            self.sites.insert(name.into(), (tally, is_named));
        }
    }
}

#[derive(Default)]
struct Site {
    total: Tally,
    last_minute: u64,
}

#[derive(Default)]
struct Minute {
    number: u64,
    sites: HashMap<Box<str>, Tally>,
    clients: HashMap<IpAddr, Tally>,
}

#[derive(Default)]
pub(crate) struct TrafficTotals {
    named: HashMap<Box<str>, Site>,
    hosts: HashMap<Box<str>, Site>,
    recent: VecDeque<Minute>,
}

#[derive(Default)]
pub(crate) struct Traffic {
    shards: ThreadLocal<Mutex<Shard>>,
    totals: Mutex<TrafficTotals>,
}

impl Traffic {
    /// `pattern` gives the name under which the settings know `host`, with a leading dot for all below it. It is seldom
    /// called for a plain name.
    pub fn count<'a>(&self, host: &str, pattern: impl FnOnce() -> Option<&'a str>, client: IpAddr, tally: Tally) {
        let shard = &mut *self.shards.get_or_default().lock();
        if host.len() > LONGEST_HOST || !shard.add_to_site(host, tally) {
            shard.add_to_new_host(host, pattern(), tally);
        }
        let (client, has_room) = (as_one_client(client), shard.clients.len() < MOST_NEW);
        match shard.clients.get_mut(&client) {
            Some(sum) => *sum += tally,
            None if has_room => drop(shard.clients.insert(client, tally)),
            None => {}
        }
    }

    /// With all that has been counted until `now`.
    pub fn totals(&self, now: Duration) -> MutexGuard<'_, TrafficTotals> {
        let (mut totals, number) = (self.totals.lock(), now.as_secs() / 60);
        totals.recent.retain(|minute| minute.number + RECENT_MINUTES > number);
        let current = totals.recent.pop_back_if(|minute| minute.number >= number);
        let mut minute = current.unwrap_or(Minute { number, ..Minute::default() });
        for shard in &self.shards {
            let (mut counted, mut shard) = (Vec::new(), shard.lock());
            shard.sites.retain(|name, (tally, is_named)| {
                counted.extend((tally.requests() > 0).then(|| (name.clone(), *is_named, std::mem::take(tally))));
                *is_named || totals.hosts.contains_key(name)
            });
            shard.new_hosts = 0;
            shard.clients.drain().for_each(|(client, tally)| *minute.clients.entry(client).or_default() += tally);
            drop(shard);
            counted.into_iter().for_each(|(name, is_named, tally)| totals.add(name, is_named, tally, &mut minute));
        }
        if minute.clients.len() > 2 * MOST_CLIENTS {
            minute.clients = busiest(minute.clients, MOST_CLIENTS).into_iter().collect();
        }
        totals.recent.push_back(minute);
        totals
    }
}

impl TrafficTotals {
    fn add(&mut self, name: Box<str>, is_named: bool, tally: Tally, minute: &mut Minute) {
        // A reload may have named it.
        let earlier = is_named.then(|| self.hosts.remove(&name)).flatten();
        let (sites, name) = match is_named || self.named.contains_key(&name) {
            true => (&mut self.named, name),
            false if self.has_place_for(&name, tally, minute) => (&mut self.hosts, name),
            false => (&mut self.named, OTHER.into()),
        };
        let site = sites.entry(name.clone()).or_insert_with(|| earlier.unwrap_or_default());
        site.total += tally;
        site.last_minute = minute.number;
        *minute.sites.entry(name).or_default() += tally;
    }

    /// A host takes the place of one that has had fewer requests in all than it has had just now, or has gone quiet.
    /// So made-up names cannot keep a real site out, nor keep changing the series.
    fn has_place_for(&mut self, name: &str, tally: Tally, minute: &mut Minute) -> bool {
        if self.hosts.len() < MOST_HOSTS || self.hosts.contains_key(name) {
            return true;
        }
        let claim =
            |site: &Site| if site.last_minute + QUIET_MINUTES > minute.number { site.total.requests() } else { 0 };
        let weakest = self.hosts.iter().min_by_key(|(_, site)| claim(site));
        let Some(name) = weakest.filter(|(_, site)| claim(site) < tally.requests()).map(|(name, _)| name.clone())
        else {
            return false;
        };
        minute.sites.remove(&name);
        self.hosts.remove(&name).is_some()
    }

    /// Since the start, by name.
    pub fn sites(&self) -> Vec<(String, Tally)> {
        let mut sites: Vec<_> =
            self.named.iter().chain(&self.hosts).map(|(name, it)| (shown(name), it.total)).collect();
        sites.sort_by(|(one, _), (other, _)| one.cmp(other));
        sites
    }

    /// Those with the most errors first, and then the busiest.
    pub fn recent_sites(&self, most: usize) -> Vec<(String, Tally)> {
        let mut sums = HashMap::<_, Tally>::default();
        for (name, &tally) in self.recent.iter().flat_map(|minute| &minute.sites) {
            *sums.entry(name).or_default() += tally;
        }
        let mut sites = Vec::from_iter(sums);
        sites.sort_by_key(|&(name, tally)| (Reverse((tally.errors(), tally.requests())), name));
        sites.into_iter().take(most).map(|(name, tally)| (shown(name), tally)).collect()
    }

    pub fn recent_clients(&self, most: usize) -> Vec<(IpAddr, Tally)> {
        let mut sums = HashMap::<_, Tally>::default();
        for (&client, &tally) in self.recent.iter().flat_map(|minute| &minute.clients) {
            *sums.entry(client).or_default() += tally;
        }
        busiest(sums, most)
    }
}

fn busiest(clients: HashMap<IpAddr, Tally>, most: usize) -> Vec<(IpAddr, Tally)> {
    let mut clients = Vec::from_iter(clients);
    clients.sort_by_key(|&(client, tally)| (Reverse(tally.requests()), client));
    clients.truncate(most);
    clients
}

fn shown(name: &str) -> String {
    [if name.starts_with('.') { "*" } else { "" }, name].concat()
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_flood_of_hosts_and_addresses_stays_bounded_and_hides_neither_a_site_nor_a_heavy_client() {
        let (traffic, one) = (Traffic::default(), Tally::of(200, Outcome::Hit, 1, Duration::ZERO, None));
        let heavy = IpAddr::from([192, 0, 2, 1]);
        for round in 0..5 {
            for number in round * 3000..(round + 1) * 3000 {
                traffic.count(&format!("{number}.junk.test"), || None, Ipv4Addr::from_bits(number).into(), one);
                if round > 0 && number % 100 == 0 {
                    traffic.count("real.test", || None, heavy, one);
                }
            }
            traffic.count("a.named.test", || Some(".named.test"), heavy, one);
            drop(traffic.totals(Duration::from_secs(round.into())));
        }
        let totals = traffic.totals(Duration::from_secs(9));
        let sites: HashMap<_, _> = totals.sites().into_iter().map(|(name, tally)| (name, tally.requests())).collect();
        assert_eq!((sites.len(), sites["real.test"], sites["*.named.test"]), (MOST_HOSTS + 2, 120, 5));
        assert_eq!(totals.recent_clients(1)[0].0, heavy);
        assert!(totals.recent_clients(usize::MAX).len() <= 2 * MOST_CLIENTS);
        drop(totals);
        assert!(traffic.totals(Duration::from_secs(300)).recent_sites(9).is_empty());
    }
}
