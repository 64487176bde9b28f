//! Counts open connections, overall and for each client.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use slab::Slab;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::access::as_one_client;
use crate::config::Settings;
use crate::support::failure::{Cause, Failure};

/// How many connections may be in the middle of being told 503. Further ones are just closed.
const MOST_REFUSALS: usize = 128;

#[derive(Default)]
struct Counts {
    total: Arc<AtomicU64>,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    by_client: HashMap<IpAddr, u32>,
    /// Once the server is stopping, when each connection was opened that has come since.
    latecomers: Option<Slab<Instant>>,
}

pub(in crate::server) struct Limits {
    counts: Arc<Counts>,
    most: u64,
    most_per_client: u32,
    refusals: Arc<Semaphore>,
}

impl Limits {
    pub fn new(settings: &Settings) -> Self {
        // The rest is for origins and files, and for telling the excess why it is refused.
        let descriptors = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 4 * 3);
        Self {
            counts: Arc::default(),
            most: descriptors.min(settings.max_connections.get().into()),
            most_per_client: settings.max_client_connections.get(),
            refusals: Arc::new(Semaphore::new(MOST_REFUSALS)),
        }
    }

    pub fn open(&self) -> Arc<AtomicU64> {
        self.counts.total.clone()
    }

    pub fn admit(&self, address: IpAddr) -> Result<Permit, Failure> {
        let client = as_one_client(address);
        let mut open = self.counts.open.lock();
        self.check_total()?;
        let own = open.by_client.entry(client).or_default();
        if *own >= self.most_per_client {
            return Err(Cause::TooManyConnections.because("this client has too many connections"));
        }
        *own += 1;
        Ok(self.permit(&mut open, Some(client)))
    }

    /// For a connection whose client is not known yet.
    pub fn admit_unnamed(&self) -> Result<Permit, Failure> {
        let mut open = self.counts.open.lock();
        self.check_total()?;
        Ok(self.permit(&mut open, None))
    }

    pub fn note_stop(&self) {
        self.counts.open.lock().latecomers.get_or_insert_default();
    }

    /// A connection from before the stop counts as having been open for ever.
    pub fn longest_open(&self) -> Duration {
        match &self.counts.open.lock().latecomers {
            Some(late) if late.len() as u64 == self.counts.total.load(Relaxed) => {
                late.iter().map(|(_, opened)| opened).min().map_or(Duration::ZERO, Instant::elapsed)
            }
            _ => Duration::MAX,
        }
    }

    fn permit(&self, open: &mut Open, client: Option<IpAddr>) -> Permit {
        self.counts.total.fetch_add(1, Relaxed);
        let latecomer = open.latecomers.as_mut().map(|late| late.insert(Instant::now()) as u32);
        Permit { counts: self.counts.clone(), client, latecomer }
    }

    fn check_total(&self) -> Result<(), Failure> {
        if self.counts.total.load(Relaxed) >= self.most {
            return Err(Cause::TooManyConnections.because("this proxy has too many connections"));
        }
        Ok(())
    }

    pub fn turn_to_refuse(&self) -> Option<OwnedSemaphorePermit> {
        self.refusals.clone().try_acquire_owned().ok()
    }
}

pub(in crate::server) struct Permit {
    counts: Arc<Counts>,
    client: Option<IpAddr>,
    latecomer: Option<u32>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Open { by_client, latecomers } = &mut *self.counts.open.lock();
        self.counts.total.fetch_sub(1, Relaxed);
        if let Some((late, key)) = latecomers.as_mut().zip(self.latecomer) {
            late.remove(key as usize);
        }
        let Some(client) = &self.client else { return };
        match by_client.get_mut(client) {
            Some(open @ 2..) => *open -= 1,
            _ => drop(by_client.remove(client)),
        }
    }
}
