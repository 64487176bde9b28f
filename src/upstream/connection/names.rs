//! Remembers what names resolve to, and renews those in use in the background.
//!
//! The system's resolver is the one source, so every name means what it means to any other program here. It does not
//! tell an answer's lifetime, so all get the same short one. Nothing here is vetted: that is done at each use.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use dashmap::DashMap;
use dashmap::mapref::one::RefMut;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::answers::Answers;
use super::resolver::{self, Found, Unresolved};

const MOST_NAMES: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(30);
const FAILURE_LIFETIME: Duration = Duration::from_secs(1);
const RENEW_AFTER: Duration = Duration::from_secs(10);
const CONFIRM_AFTER: Duration = Duration::from_secs(2);
/// RFC 8767: how long the name server is waited for before the last answer stands in, and how old that may be.
const PATIENCE: Duration = Duration::from_secs(1);
const STANDS_IN_FOR: Duration = Duration::from_secs(24 * 3600);

/// It is told the name, and whether that may have one of the resolver's reserved threads.
type LookUp = Box<dyn Fn(&str, bool) -> BoxFuture<'_, Found> + Send + Sync>;
/// Differs after each change to the hosts file.
type HostsVersion = Option<(u64, i64, i64)>;

pub(super) struct Names {
    entries: DashMap<Box<str>, Entry, foldhash::fast::RandomState>,
    look_up: LookUp,
}

pub(super) struct Resolved {
    pub addresses: Vec<SocketAddr>,
    /// The resolver has just been asked, so there is no use in asking again.
    pub is_new: bool,
    pub took: Duration,
}

#[derive(Default)]
struct Entry {
    answers: Answers,
    answered: Option<Instant>,
    /// The end of the last look-up, answered or not.
    tried: Option<Instant>,
    /// The start of the first look-up since the last answer.
    awaited_since: Option<Instant>,
    failure: Option<Arc<str>>,
    /// The last failure says nothing of the name, and may be tried again at once.
    was_not_asked: bool,
    hosts: HostsVersion,
    /// It has been asked for since it was last renewed.
    is_in_use: bool,
    renewal: Option<AbortOnDropHandle<()>>,
}

impl Entry {
    fn is_fresh(&self, hosts: HostsVersion, now: Instant) -> bool {
        let is_within = |since: Option<Instant>, lifetime| since.is_some_and(|since| now < since + lifetime);
        self.hosts == hosts
            && ((is_within(self.tried, FAILURE_LIFETIME) && !self.was_not_asked)
                || (self.answers.has_addresses() && is_within(self.answered, LIFETIME)))
    }

    fn has_addresses(&self, now: Instant) -> bool {
        self.answers.has_addresses() && self.answered.is_some_and(|answered| now < answered + STANDS_IN_FOR)
    }

    /// Notes that a look-up starts. A name server that failed long ago gets a new chance.
    fn awaited_since(&mut self, now: Instant) -> Instant {
        let is_recent = |since: &Instant| now < self.tried.unwrap_or(*since).max(*since) + LIFETIME;
        let since = self.awaited_since.filter(is_recent).unwrap_or(now);
        *self.awaited_since.insert(since)
    }

    fn record(&mut self, found: Found, hosts: HostsVersion, now: Instant) {
        (self.tried, self.hosts) = (Some(now), hosts);
        self.was_not_asked = matches!(found, Err(Unresolved::OutOfDescriptors));
        let answer;
        (answer, self.failure) = match found {
            Ok(addresses) => (Some(addresses), None),
            Err(Unresolved::NoSuchName(why)) => (Some(Vec::new()), Some(why)),
            Err(Unresolved::NoAnswer(why)) => (None, Some(why)),
            Err(Unresolved::OutOfDescriptors) => (None, Some("there was no file descriptor to ask with".into())),
        };
        if let Some(addresses) = answer {
            self.answers.push(addresses);
            (self.answered, self.awaited_since) = (Some(now), None);
        }
    }

    fn renewal_due(&self) -> Option<Instant> {
        let is_in_doubt = self.awaited_since.is_none() && self.answers.is_in_doubt();
        Some(self.tried? + if is_in_doubt { CONFIRM_AFTER } else { RENEW_AFTER })
    }
}

impl Default for Names {
    fn default() -> Self {
        Self::new(|name, may_use_reserve| Box::pin(resolver::resolve(name, may_use_reserve)))
    }
}

impl Names {
    pub fn new(look_up: impl Fn(&str, bool) -> BoxFuture<'_, Found> + Send + Sync + 'static) -> Self {
        Self { entries: DashMap::default(), look_up: Box::new(look_up) }
    }

    /// Answers from memory if it can. If the resolver is slow or fails, the last answer stands in.
    pub async fn resolve(self: &Arc<Self>, name: &str, is_operators: bool) -> Result<Resolved, Arc<str>> {
        let (hosts, now) = (hosts_version(), Instant::now());
        let stand_in_at = match self.entries.get_mut(name) {
            Some(mut entry) if entry.is_fresh(hosts, now) => return self.take(name, &mut entry, now, now),
            Some(mut entry) if entry.has_addresses(now) => Some(entry.awaited_since(now) + PATIENCE),
            _ => None,
        };
        let Some(deadline) = stand_in_at else { return self.resolve_anew(name, is_operators).await };
        // In a task of its own, so that a late answer still counts.
        let (names, owned) = (self.clone(), name.to_owned());
        let _ = timeout_at(deadline, tokio::spawn(async move { names.ask(&owned, true).await })).await;
        self.take(name, &mut self.entry(name), now, Instant::now())
    }

    /// Waits for the resolver, however long it takes.
    pub async fn resolve_anew(self: &Arc<Self>, name: &str, may_use_reserve: bool) -> Result<Resolved, Arc<str>> {
        let asked = Instant::now();
        self.ask(name, may_use_reserve).await;
        self.take(name, &mut self.entry(name), asked, Instant::now())
    }

    /// Whether `name` is known to have left `ip`. It reads no clock and waits for nothing.
    pub fn has_left(self: &Arc<Self>, name: &str, ip: IpAddr) -> bool {
        let mut entry = self.entry(name);
        self.note_use(name, &mut entry);
        entry.answers.has_left(ip)
    }

    async fn ask(&self, name: &str, may_use_reserve: bool) {
        let (hosts, started) = (hosts_version(), Instant::now());
        let found = (self.look_up)(name, may_use_reserve).await;
        let mut entry = self.entry(name);
        // Those who shared one look-up must not pass for several that agree.
        if entry.tried.is_none_or(|tried| tried <= started) {
            entry.record(found, hosts, Instant::now());
        }
    }

    fn take(
        self: &Arc<Self>,
        name: &str,
        entry: &mut Entry,
        asked: Instant,
        now: Instant,
    ) -> Result<Resolved, Arc<str>> {
        if !entry.has_addresses(now) {
            return Err(entry.failure.clone().unwrap_or_else(|| "it has no address".into()));
        }
        self.note_use(name, entry);
        Ok(Resolved { addresses: entry.answers.next_order(), is_new: entry.tried > Some(asked), took: now - asked })
    }

    fn note_use(self: &Arc<Self>, name: &str, entry: &mut Entry) {
        entry.is_in_use = true;
        let start = || AbortOnDropHandle::new(tokio::spawn(renew(Arc::downgrade(self), name.into())));
        entry.renewal.get_or_insert_with(start);
    }

    fn entry(&self, name: &str) -> RefMut<'_, Box<str>, Entry> {
        if let Some(known) = self.entries.get_mut(name) {
            return known;
        }
        if self.entries.len() >= MOST_NAMES {
            self.make_room();
        }
        self.entries.entry(name.into()).or_default()
    }

    /// Forgets an eighth of the names: first those with no address, then those that were looked up longest ago.
    fn make_room(&self) {
        let worth = |entry: &Entry| (entry.answers.has_addresses(), entry.tried);
        let mut names: Vec<_> = self.entries.iter().map(|entry| (worth(&entry), entry.key().clone())).collect();
        names.sort_unstable();
        names.iter().take(MOST_NAMES / 8).for_each(|(_, name)| drop(self.entries.remove(name)));
    }
}

/// Looks `name` up again and again, for as long as it is asked for in between.
async fn renew(names: Weak<Names>, name: Box<str>) {
    while let Some(names) = names.upgrade() {
        let (now, due) = (Instant::now(), names.entries.get(&name).and_then(|entry| entry.renewal_due()));
        if let Some(due) = due.filter(|&due| now < due) {
            drop(names);
            sleep_until(due).await;
            continue;
        }
        let has_resolved = {
            let Some(mut entry) = names.entries.get_mut(&name) else { return };
            if !std::mem::take(&mut entry.is_in_use) {
                entry.renewal = None;
                return;
            }
            entry.awaited_since(now);
            entry.answers.has_addresses()
        };
        names.ask(&name, has_resolved).await;
    }
}

fn hosts_version() -> HostsVersion {
    std::fs::metadata("/etc/hosts").ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
}

#[cfg(test)]
pub(super) mod testing {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use parking_lot::Mutex;

    use super::*;

    /// Gives the same answer for every name, after a millisecond.
    #[derive(Default)]
    pub struct NameServer {
        /// Addresses, or `unknown`, `failing` or `silent`.
        answer: Mutex<&'static str>,
        queries: AtomicUsize,
    }

    impl NameServer {
        pub fn start(answer: &'static str) -> (Arc<Self>, Arc<Names>) {
            let server = Arc::new(Self { answer: answer.into(), ..Self::default() });
            let asked = server.clone();
            (server, Arc::new(Names::new(move |_, _| Box::pin(asked.clone().reply()))))
        }

        pub fn say(&self, answer: &'static str) {
            *self.answer.lock() = answer;
        }

        pub fn queries(&self) -> usize {
            self.queries.load(Relaxed)
        }

        async fn reply(self: Arc<Self>) -> Found {
            self.queries.fetch_add(1, Relaxed);
            let answer = *self.answer.lock();
            tokio::time::sleep(Duration::from_millis(if answer == "silent" { 20_000 } else { 1 })).await;
            match answer {
                "unknown" => Err(Unresolved::NoSuchName(answer.into())),
                "failing" | "silent" => Err(Unresolved::NoAnswer(answer.into())),
                _ => Ok(answer.split(' ').map(|ip| SocketAddr::new(ip.parse().unwrap(), 0)).collect()),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::testing::NameServer;
    use super::*;

    const OLD: &str = "192.0.2.1";
    const NEW: &str = "192.0.2.2";
    const SECOND: Duration = Duration::from_secs(1);

    /// The first address or the failure, and the milliseconds that it took.
    async fn find(names: &Arc<Names>, name: &str) -> (String, u128) {
        let started = Instant::now();
        let found = names.resolve(name, false).await.map(|found| found.addresses);
        (found.map_or_else(|why| why.to_string(), |found| found[0].ip().to_string()), started.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn a_name_in_use_is_never_waited_for_again_and_its_renewal_ends_with_its_use() {
        let (server, names) = NameServer::start(OLD);
        assert_eq!(find(&names, "a.test").await, (OLD.into(), 1));
        for _ in 0..95 {
            sleep(SECOND).await;
            assert_eq!(find(&names, "a.test").await, (OLD.into(), 0));
        }
        sleep(1000 * SECOND).await;
        assert_eq!(server.queries(), 11);
        server.say(NEW);
        assert_eq!(find(&names, "a.test").await, (NEW.into(), 1));
    }

    #[tokio::test(start_paused = true)]
    async fn asking_whether_a_name_has_moved_is_enough_to_learn_that_it_has() {
        let (server, names) = NameServer::start(OLD);
        find(&names, "a.test").await;
        server.say(NEW);
        let started = Instant::now();
        while !names.has_left("a.test", OLD.parse().unwrap()) && started.elapsed() < LIFETIME {
            sleep(SECOND).await;
        }
        assert_eq!(started.elapsed(), RENEW_AFTER + CONFIRM_AFTER + SECOND);
        assert!(!names.has_left("a.test", NEW.parse().unwrap()));
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_ask_together_confirm_no_move() {
        let (server, names) = NameServer::start(OLD);
        find(&names, "a.test").await;
        server.say(NEW);
        futures_util::future::join_all([(); 5].map(|()| names.resolve_anew("a.test", false))).await;
        assert!(!names.has_left("a.test", OLD.parse().unwrap()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_is_remembered_for_a_second() {
        for failure in ["unknown", "failing"] {
            let (server, names) = NameServer::start(failure);
            find(&names, "a.test").await;
            server.say(NEW);
            assert_eq!(find(&names, "a.test").await, (failure.into(), 0));
            sleep(SECOND).await;
            assert_eq!(find(&names, "a.test").await, (NEW.into(), 1));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_address_stands_in_for_a_silent_name_server_but_not_for_a_name_that_is_gone() {
        let (server, names) = NameServer::start(OLD);
        find(&names, "a.test").await;
        sleep(3600 * SECOND).await;
        server.say("silent");
        assert_eq!(find(&names, "a.test").await, (OLD.into(), 1000));
        assert_eq!(find(&names, "a.test").await, (OLD.into(), 0));
        sleep(STANDS_IN_FOR).await;
        assert_eq!(find(&names, "a.test").await.0, "silent");
        assert!(!names.has_left("a.test", OLD.parse().unwrap()));

        let (server, names) = NameServer::start(OLD);
        find(&names, "a.test").await;
        server.say("unknown");
        sleep(LIFETIME).await;
        assert_eq!(find(&names, "a.test").await.0, "unknown");
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_of_unknown_names_neither_grows_the_table_nor_pushes_out_a_good_one() {
        let (server, names) = NameServer::start(OLD);
        find(&names, "a.test").await;
        server.say("unknown");
        for n in 0..2 * MOST_NAMES {
            find(&names, &format!("{n}.test")).await;
        }
        assert!(names.entries.len() <= MOST_NAMES);
        assert_eq!(find(&names, "a.test").await, (OLD.into(), 0));
    }
}
