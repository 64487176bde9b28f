//! Reads the operating system's clocks, and keeps [`Steady`] up to date with them.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::steady::{Reading, Steady};

/// In milliseconds.
const DATE_EVERY: i64 = 1000;

#[derive(Debug)]
pub(super) struct System {
    steady: Mutex<Steady>,
    /// Copies of its fields, for requests to read.
    at_boot: AtomicI64,
    clock_ahead: AtomicI64,
    next_date: AtomicI64,
}

/// What a later process needs to go on in the same steady time.
#[derive(Serialize, Deserialize)]
struct Saved {
    boot: Option<String>,
    reading: Reading,
    steady: Steady,
}

impl System {
    pub fn new() -> Self {
        let steady = Steady::new(read());
        Self {
            at_boot: steady.at_boot.into(),
            clock_ahead: 0.into(),
            next_date: i64::MIN.into(),
            steady: steady.into(),
        }
    }

    pub fn steady_time(&self) -> i64 {
        self.at_boot.load(Relaxed) + since_boot()
    }

    pub fn clock_ahead(&self) -> i64 {
        self.clock_ahead.load(Relaxed)
    }

    pub fn note_clock(&self) {
        self.update(|_, _| ());
    }

    /// Returns how far that has moved steady time on.
    pub fn note_origins_date(&self, now: i64, date: impl FnOnce() -> Option<i64>) -> i64 {
        if now < self.next_date.load(Relaxed) {
            return 0;
        }
        self.next_date.store(now + DATE_EVERY, Relaxed);
        let date = date();
        self.update(|steady, reading| date.map_or(0, |date| steady.note_origins_date(date, reading)))
    }

    pub fn save(&self) -> Option<String> {
        let (steady, reading) = self.update(|steady, reading| (*steady, reading));
        serde_json::to_string(&Saved { boot: boot(), reading, steady }).ok()
    }

    pub fn resume(&self, saved: &[u8]) {
        let Ok(saved) = serde_json::from_slice::<Saved>(saved) else { return };
        let is_same_boot = saved.boot.is_some() && saved.boot == boot();
        self.update(|steady, now| *steady = saved.steady.resumed(saved.reading, now, is_same_boot).unwrap_or(*steady));
    }

    fn update<T>(&self, change: impl FnOnce(&mut Steady, Reading) -> T) -> T {
        let (mut steady, reading) = (self.steady.lock(), read());
        steady.note_clock(reading);
        let outcome = change(&mut steady, reading);
        self.at_boot.store(steady.at_boot, Relaxed);
        self.clock_ahead.store(steady.clock_ahead, Relaxed);
        outcome
    }
}

fn read() -> Reading {
    let time_of_day = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    Reading { since_boot: since_boot(), time_of_day }
}

/// It runs on while the machine sleeps.
fn since_boot() -> i64 {
    #[cfg(target_os = "linux")]
    let time = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec * 1000 + time.tv_nsec / 1_000_000
}

fn boot() -> Option<String> {
    Some(std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().into())
}
