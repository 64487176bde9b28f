//! The budget for sending a request to another origin after a timeout, or to one that is failing too. Pure.
//!
//! Origins that fail are often overloaded, and retries without a bound would multiply their load. With this one
//! they add a fifth at most, beyond what was saved in better times.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// How many requests earn one retry.
const PRICE: u32 = 5;
const AT_FIRST: u32 = 10 * PRICE;
/// Enough for all that an origin has under way when it hangs.
const MOST: u32 = 100 * PRICE;

pub(crate) struct RetryBudget(AtomicU32);

impl Default for RetryBudget {
    fn default() -> Self {
        Self(AT_FIRST.into())
    }
}

impl RetryBudget {
    pub fn note_request(&self) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |saved| (saved < MOST).then_some(saved + 1));
    }

    /// False if there is not enough for one.
    pub fn take_retry(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |saved| saved.checked_sub(PRICE)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn good_times_save_up_a_hundred_retries_and_after_those_one_request_in_five_has_one() {
        let budget = RetryBudget::default();
        (0..10_000).for_each(|_| budget.note_request());
        assert_eq!((0..1000).filter(|_| budget.take_retry()).count(), 100);
        assert_eq!((0..1000).inspect(|_| budget.note_request()).filter(|_| budget.take_retry()).count(), 200);
    }
}
