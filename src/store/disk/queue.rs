//! The changes that the writer thread can be asked to make, and the bounded queue in which they wait.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::files::directory::Name;
use super::files::space::Shortage;
use super::files::unfinished::Unfinished;
use super::index::Identity;
use crate::policy;
use crate::semantics::NotStored;
use crate::store::budget::Charge;
use crate::store::object::{Description, Object};

const LEAST_NOTE_BYTES: u64 = 2 << 20;

pub(super) enum Job {
    Store(Arc<Object>),
    Adopt {
        object: Box<Object>,
        file: Unfinished,
        room: Charge,
        done: oneshot::Sender<()>,
    },
    /// The room is given back after the file has gone.
    Discard(Unfinished, Option<Charge>),
    Reserve {
        bytes: u64,
        newcomer: policy::Object,
        reply: oneshot::Sender<Result<Charge, NotStored>>,
    },
    Evict(Shortage, policy::Object, mpsc::Sender<Result<(), NotStored>>),
    /// With the serial as of which the description holds.
    Redescribe(Identity, Box<Description>, u64),
    /// Only for a file that the scan has yet to reach.
    Forget(Identity),
    /// A reader could not make sense of its record, which may have been changing just then.
    Verify(Name),
    /// Every job from before the ban with this serial is done, so a sweep will find all that it covers.
    Banned(u64),
    Stop(Option<oneshot::Sender<()>>),
}

impl Job {
    /// The memory that it holds, as an object and as a note. There are only as many of the rest as there are fetches.
    fn bytes(&self) -> [u64; 2] {
        match self {
            Self::Store(object) => [object.bytes(), 0],
            Self::Redescribe(_, description, _) => [0, description.bytes("")],
            Self::Forget(_) | Self::Verify(_) => [0, size_of::<Self>() as u64],
            _ => [0, 0],
        }
    }
}

#[derive(Default)]
struct Jobs {
    /// Those that a request waits for.
    urgent: VecDeque<Job>,
    others: VecDeque<Job>,
    bytes: [u64; 2],
    is_woken: bool,
    is_closed: bool,
}

pub(super) struct Queue {
    jobs: Mutex<Jobs>,
    news: Condvar,
    most_bytes: [u64; 2],
}

impl Queue {
    pub fn new(most_object_bytes: u64) -> Self {
        let most_bytes = [most_object_bytes, LEAST_NOTE_BYTES.max(most_object_bytes / 8)];
        Self { jobs: Mutex::default(), news: Condvar::new(), most_bytes }
    }

    /// False if too many of its kind are waiting, or the writer has stopped. It is dropped then.
    pub fn push(&self, job: Job) -> bool {
        let (bytes, mut jobs) = (job.bytes(), self.jobs.lock());
        if jobs.is_closed || (0..2).any(|kind| bytes[kind] > 0 && jobs.bytes[kind] > self.most_bytes[kind]) {
            return false;
        }
        jobs.bytes = [0, 1].map(|kind| jobs.bytes[kind] + bytes[kind]);
        match (&job, jobs.others.back_mut()) {
            (Job::Adopt { .. } | Job::Reserve { .. } | Job::Evict(..), _) => jobs.urgent.push_back(job),
            (Job::Banned(_), Some(last @ Job::Banned(_))) => *last = job,
            _ => jobs.others.push_back(job),
        }
        self.news.notify_one();
        true
    }

    /// Has the writer look for work that is not queued.
    pub fn wake(&self) {
        self.jobs.lock().is_woken = true;
        self.news.notify_one();
    }

    /// `None` at the `deadline`, or after a [`wake`](Self::wake).
    pub fn pop(&self, deadline: Instant) -> Option<Job> {
        let mut jobs = self.jobs.lock();
        loop {
            if let Some(job) = jobs.urgent.pop_front().or_else(|| jobs.others.pop_front()) {
                let bytes = job.bytes();
                jobs.bytes = [0, 1].map(|kind| jobs.bytes[kind] - bytes[kind]);
                return Some(job);
            }
            if std::mem::take(&mut jobs.is_woken) || deadline <= Instant::now() {
                return None;
            }
            self.news.wait_until(&mut jobs, deadline);
        }
    }

    /// Drops what is waiting, and whoever waits for it learns of that.
    pub fn close(&self) {
        let left = std::mem::replace(&mut *self.jobs.lock(), Jobs { is_closed: true, ..Jobs::default() });
        drop(left);
    }

    pub fn is_closed(&self) -> bool {
        self.jobs.lock().is_closed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_bounded_while_nothing_is_taken_and_the_last_ban_is_kept() {
        let queue = Queue::new(0);
        for serial in 0..100_000 {
            queue.push(Job::Verify(Name { key: serial, place: 0 }));
            assert!(queue.push(Job::Banned(serial)));
        }
        let jobs: Vec<_> = std::iter::from_fn(|| queue.pop(Instant::now())).collect();
        assert!(size_of_val(&jobs[..]) as u64 <= 3 * LEAST_NOTE_BYTES);
        assert!(matches!(jobs.last(), Some(Job::Banned(99_999))) && queue.push(Job::Verify(Name { key: 0, place: 0 })));
    }
}
