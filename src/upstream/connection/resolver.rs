//! Looks names up with the system's resolver, so that a name that hangs holds up no other.
//!
//! A lookup blocks a thread and cannot be cancelled. So lookups have threads of their own, all who want one name share
//! one lookup, and some threads are kept for names that are the operator's or have resolved before.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use dns_lookup::{AddrInfoHints, LookupErrorKind, SockType};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, SemaphorePermit, watch};

const THREADS: usize = 2048;
const RESERVED_THREADS: usize = 256;

pub(super) type Found = Result<Vec<SocketAddr>, Unresolved>;
type Lookup = watch::Receiver<Option<Found>>;

/// Each has the resolver's own words.
#[derive(Clone, Debug)]
pub(super) enum Unresolved {
    NoSuchName(Arc<str>),
    NoAnswer(Arc<str>),
    /// It could open no socket or file, whatever it says.
    OutOfDescriptors,
}

/// One for the process, since a lookup can outlast a reload.
static SYSTEM: LazyLock<io::Result<Resolver>> = LazyLock::new(|| Resolver::new(THREADS, ask_system));

pub(super) async fn resolve(name: &str, may_use_reserve: bool) -> Found {
    SYSTEM.as_ref().map_err(no_answer)?.resolve(name, may_use_reserve || name == "localhost").await
}

fn ask_system(name: &str) -> Found {
    let hints = AddrInfoHints { socktype: SockType::Stream.into(), ..AddrInfoHints::default() };
    match dns_lookup::getaddrinfo(Some(name), None, Some(hints)) {
        Ok(found) => Ok(found.flatten().map(|each| each.sockaddr).collect()),
        Err(_) if lacks_descriptors() => Err(Unresolved::OutOfDescriptors),
        Err(error) if matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData) => {
            Err(Unresolved::NoSuchName(io::Error::from(error).to_string().into()))
        }
        Err(error) => Err(no_answer(io::Error::from(error))),
    }
}

pub(super) fn lacks_descriptors() -> bool {
    std::fs::File::open("/dev/null").is_err_and(|error| error.raw_os_error() == Some(libc::EMFILE))
}

fn no_answer(why: impl std::fmt::Display) -> Unresolved {
    Unresolved::NoAnswer(why.to_string().into())
}

struct Resolver {
    look_up: fn(&str) -> Found,
    /// Only its blocking pool is used, which starts threads on demand and ends idle ones.
    pool: Runtime,
    common: Semaphore,
    reserved: Semaphore,
    under_way: Mutex<HashMap<Box<str>, Lookup>>,
}

impl Resolver {
    fn new(threads: usize, look_up: fn(&str) -> Found) -> io::Result<Self> {
        let mut pool = Builder::new_current_thread();
        pool.max_blocking_threads(threads + RESERVED_THREADS).thread_name("resolver").thread_stack_size(512 << 10);
        Ok(Self {
            look_up,
            pool: pool.build()?,
            common: Semaphore::new(threads),
            reserved: Semaphore::new(RESERVED_THREADS),
            under_way: Mutex::default(),
        })
    }

    async fn resolve(&'static self, name: &str, may_use_reserve: bool) -> Found {
        let under_way = self.under_way.lock().get(name).cloned();
        let mut lookup = match under_way {
            Some(lookup) => lookup,
            None => {
                let thread = tokio::select! {
                    biased;
                    thread = self.common.acquire() => thread,
                    thread = self.reserved.acquire(), if may_use_reserve => thread,
                };
                let thread = thread.map_err(no_answer)?;
                self.under_way.lock().entry(name.into()).or_insert_with(|| self.start(name.into(), thread)).clone()
            }
        };
        let found = lookup.wait_for(Option::is_some).await.ok().and_then(|found| found.clone());
        found.ok_or_else(|| no_answer("the lookup was given up"))?
    }

    fn start(&'static self, name: Box<str>, thread: SemaphorePermit<'static>) -> Lookup {
        let (sender, lookup) = watch::channel(None);
        self.pool.spawn_blocking(move || {
            let found = (self.look_up)(&name);
            self.under_way.lock().remove(&name);
            drop(thread);
            sender.send_replace(Some(found));
        });
        lookup
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_hanging_name_takes_one_thread_and_many_leave_the_reserve_free() {
        let look_up = |name: &str| {
            while name.starts_with("hangs") {
                std::thread::park();
            }
            Ok(vec![([192, 0, 2, 1], 0).into()])
        };
        let resolver: &Resolver = Box::leak(Box::new(Resolver::new(2, look_up).unwrap()));
        let resolves = async |name, may_use_reserve| {
            tokio::time::timeout(Duration::from_secs(20), resolver.resolve(name, may_use_reserve)).await.is_ok()
        };
        (0..10).for_each(|_| assert!(resolver.resolve("hangs.test", false).now_or_never().is_none()));
        assert!(resolves("good.test", false).await);
        (0..10).for_each(|n| assert!(resolver.resolve(&format!("hangs{n}.test"), false).now_or_never().is_none()));
        assert_eq!(resolver.under_way.lock().len(), 2);
        assert!(resolves("origin.test", true).await);
    }
}
