//! The thread that notices a stalled disk, leaves it out, and tries it until it answers again.

use std::time::{Duration, Instant};

use super::State;
use crate::store::stall::TICK;
use crate::telemetry::Count;

/// A disk that takes longer over a trial file would only stall again.
const LONGEST_TRIAL: Duration = Duration::from_secs(2);

impl State {
    pub(super) fn monitor(&self) {
        let (watch, path) = (&self.directory.watch, self.directory.path().display());
        // An error is an answer too.
        let answers = || {
            let began = Instant::now();
            let _ = self.directory.write_trial_file();
            began.elapsed() <= LONGEST_TRIAL
        };
        while !self.queue.is_closed() {
            match (watch.is_stalled(), watch.tick()) {
                (false, true) => {
                    self.metrics.add(Count::DiskErrors, 1);
                    watch.set_stalled(true);
                    tracing::warn!("the disk at {path} does not answer, and is left out until it does");
                }
                (true, false) if answers() => {
                    watch.set_stalled(false);
                    tracing::info!("the disk at {path} answers again");
                }
                (true, _) => self.record_invalidations(false),
                (false, false) => {}
            }
            std::thread::sleep(TICK);
        }
    }
}
