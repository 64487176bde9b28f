//! The visits that are under way, and what earlier ones asked for. Pure.
//!
//! Each URL leads to the last visit that asked for it, and to no other. So what no longer follows it is forgotten at the
//! next visit, and a visit's requests are dropped once no URL leads to them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::num::NonZeroU64;
use std::time::Duration;

/// After such a pause, a connection may be serving another build.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// So may one that never pauses. No answer is older than this.
const LONGEST_VISIT: Duration = Duration::from_secs(10);
const MOST_FORESEEN: usize = 1024;

/// What each takes in its table, with that table's spare room.
const VISIT_BYTES: usize = 384;
const HASH_BYTES: usize = 32;
const SEQUENCE_BYTES: usize = 256;
const STEP_BYTES: usize = 128;

struct Visit {
    since: NonZeroU64,
    began: Duration,
    last: Duration,
    /// Each URL, and whether by HEAD.
    asked: HashSet<(u64, bool)>,
    /// The URLs that it has asked for, or is expected to.
    known: HashSet<u64>,
}

impl Visit {
    fn is_over(&self, now: Duration) -> bool {
        now >= (self.last + LONGEST_PAUSE).min(self.began + LONGEST_VISIT)
    }

    fn bytes(&self) -> usize {
        VISIT_BYTES + HASH_BYTES * (self.asked.len() + self.known.len())
    }
}

/// The requests of one visit, in order, each with its URL's hash.
struct Sequence<R> {
    steps: Vec<(u64, R)>,
    /// How many URLs lead here.
    entrances: usize,
    bytes: usize,
}

/// `R` is what it takes to repeat a request.
pub(super) struct History<R> {
    visits: HashMap<u64, Visit>,
    /// By when their visits began.
    sequences: BTreeMap<NonZeroU64, Sequence<R>>,
    /// The sequence that each URL was last in, and its place there.
    places: HashMap<u64, (NonZeroU64, usize)>,
    swept: Duration,
    bytes: usize,
}

impl<R> Default for History<R> {
    fn default() -> Self {
        Self {
            visits: HashMap::new(),
            sequences: BTreeMap::new(),
            places: HashMap::new(),
            swept: Duration::ZERO,
            bytes: 0,
        }
    }
}

impl<R: Clone> History<R> {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns when the visit began, and the requests that it is now expected to make as well. `None` if it has made
    /// this request before: a client that asks again wants to know what has changed since.
    pub fn join(
        &mut self,
        visitor: u64,
        url: u64,
        is_head: bool,
        now: Duration,
        moment: impl FnOnce() -> NonZeroU64,
    ) -> Option<(NonZeroU64, Vec<R>)> {
        if now >= self.swept + LONGEST_PAUSE {
            self.swept = now;
            self.end_visits(|visit| visit.is_over(now));
        }
        let earlier = self.visits.remove(&visitor).inspect(|visit| self.bytes -= visit.bytes());
        let new = || Visit { since: moment(), began: now, last: now, asked: HashSet::new(), known: HashSet::new() };
        let mut visit = earlier.filter(|visit| !visit.is_over(now)).unwrap_or_else(new);
        visit.last = now;
        let is_first = visit.asked.insert((url, is_head));
        let followers = if visit.known.insert(url) { self.followers(url) } else { &[] };
        let unknown = followers.iter().take(MOST_FORESEEN).filter(|(url, _)| visit.known.insert(*url));
        let joined = (visit.since, unknown.map(|(_, request)| request.clone()).collect());
        self.bytes += visit.bytes();
        self.visits.insert(visitor, visit);
        is_first.then_some(joined)
    }

    /// Adds a request, which takes so many bytes, to its visit's sequence.
    pub fn note(&mut self, visitor: u64, url: u64, request: R, bytes: usize) {
        let Some(&Visit { since, .. }) = self.visits.get(&visitor) else { return };
        let earlier = self.places.get(&url).map(|&(earlier, _)| earlier);
        if earlier == Some(since) {
            return;
        }
        let sequence = self.sequences.entry(since).or_insert(Sequence { steps: Vec::new(), entrances: 0, bytes: 0 });
        let bytes = bytes + STEP_BYTES + if sequence.steps.is_empty() { SEQUENCE_BYTES } else { 0 };
        self.places.insert(url, (since, sequence.steps.len()));
        sequence.steps.push((url, request));
        sequence.entrances += 1;
        sequence.bytes += bytes;
        self.bytes += bytes;

        if let Some((since, left)) = earlier.and_then(|since| Some((since, self.sequences.get_mut(&since)?))) {
            left.entrances -= 1;
            if left.entrances == 0 {
                self.forget(since);
            }
        }
    }

    /// The oldest sequences go first. Ending a visit early only costs it a check.
    pub fn shrink_to(&mut self, room: usize) {
        while let Some(&oldest) = self.sequences.keys().next().filter(|_| self.bytes > room) {
            self.forget(oldest);
        }
        if self.bytes > room {
            self.end_visits(|_| true);
        }
    }

    fn followers(&self, url: u64) -> &[(u64, R)] {
        let after = |&(since, at): &(NonZeroU64, usize)| self.sequences.get(&since)?.steps.get(at + 1..);
        self.places.get(&url).and_then(after).unwrap_or_default()
    }

    fn forget(&mut self, since: NonZeroU64) {
        let Some(sequence) = self.sequences.remove(&since) else { return };
        self.bytes -= sequence.bytes;
        for (url, _) in sequence.steps {
            if self.places.get(&url).is_some_and(|place| place.0 == since) {
                self.places.remove(&url);
            }
        }
    }

    fn end_visits(&mut self, is_over: impl Fn(&Visit) -> bool) {
        let ended = self.visits.extract_if(|_, visit| is_over(visit));
        self.bytes -= ended.map(|(_, visit)| visit.bytes()).sum::<usize>();
        self.visits.shrink_to(2 * self.visits.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has a new visitor ask for `urls`, and returns what was foreseen at each.
    fn visit(history: &mut History<u64>, visitor: u64, urls: &[u64]) -> Vec<Vec<u64>> {
        let ask = |&url| {
            let joined = history.join(visitor, url, false, Duration::ZERO, || NonZeroU64::new(visitor).unwrap());
            history.note(visitor, url, url, 100);
            joined.unwrap().1
        };
        urls.iter().map(ask).collect()
    }

    #[test]
    fn what_followed_last_time_is_foreseen_once_and_what_did_not_come_is_forgotten() {
        let history = &mut History::default();
        visit(history, 1, &[1, 2, 3, 4]);
        assert_eq!(visit(history, 2, &[1, 3, 2]), [vec![2, 3, 4], vec![], vec![]]);
        assert_eq!(visit(history, 3, &[1, 5]), [vec![3, 2], vec![]]);
        assert_eq!(visit(history, 4, &[1, 3]), [vec![5], vec![2]]);
    }

    #[test]
    fn a_build_that_is_repeated_takes_no_more_room_and_the_oldest_makes_way() {
        let history = &mut History::default();
        visit(history, 1, &[1, 2]);
        (2..50).for_each(|visitor| drop(visit(history, visitor, &[3, 4])));
        history.end_visits(|_| true);
        assert_eq!(history.sequences.len(), 2);
        history.shrink_to(history.bytes() - 1);
        assert_eq!(visit(history, 50, &[1, 3]), [vec![], vec![4]]);
        history.shrink_to(0);
        assert_eq!((history.bytes(), history.places.len(), history.visits.len()), (0, 0, 0));
    }
}
