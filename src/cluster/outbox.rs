//! Our own purges, from when they are made until the log has them. Peers do not know of them yet, so
//! they are not asked for anything that these cover.

use std::collections::VecDeque;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::store::{Purge, Target};

/// Past this, they give way to one purge of everything.
const MOST_WAITING: usize = 4096;

struct Letter {
    number: u64,
    purge: Purge,
    logged: Option<oneshot::Sender<()>>,
}

#[derive(Default)]
pub(super) struct Outbox {
    /// With the number of the last one posted.
    letters: Mutex<(VecDeque<Letter>, u64)>,
    posted: Notify,
}

impl Outbox {
    /// The receiver hears when the log has it.
    pub fn post(&self, mut purge: Purge) -> oneshot::Receiver<()> {
        let ((logged, receipt), (letters, number)) = (oneshot::channel(), &mut *self.letters.lock());
        if letters.len() >= MOST_WAITING {
            letters.clear();
            purge = Purge { target: Target::All, soft: false };
        }
        *number += 1;
        letters.push_back(Letter { number: *number, purge, logged: Some(logged) });
        self.posted.notify_one();
        receipt
    }

    pub fn may_cover(&self, key: &str) -> bool {
        let covers = |target: &Target| matches!(target, Target::Tag(_)) || target.covers_key(key);
        self.letters.lock().0.iter().any(|letter| covers(&letter.purge.target))
    }

    /// Waits until there are some. They stay until [`delivered`](Self::delivered) is given the number.
    pub async fn oldest(&self, most: usize) -> (Vec<Purge>, u64) {
        loop {
            let (purges, numbers): (Vec<_>, Vec<_>) =
                self.letters.lock().0.iter().take(most).map(|letter| (letter.purge.clone(), letter.number)).unzip();
            match numbers.last() {
                Some(&last) => return (purges, last),
                None => self.posted.notified().await,
            }
        }
    }

    pub fn delivered(&self, last: u64) {
        self.letters.lock().0.retain_mut(|letter| {
            if let Some(logged) = letter.logged.take_if(|_| letter.number <= last) {
                let _ = logged.send(());
            }
            letter.number > last
        });
    }
}
