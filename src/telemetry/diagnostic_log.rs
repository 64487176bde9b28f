//! Carries the program's own messages to standard error, in order, without ever making their sender wait.
//!
//! One thread writes them. While it cannot keep up, they are dropped and counted.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::metrics::{Count, Metrics};
use crate::support::error::{Context, Error};

const MOST_WAITING: usize = 1024;
/// How long a process that is ending waits for a log that is not being read.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(200);

enum Job {
    Write(Box<[u8]>),
    /// The sender is dropped once all before it is written.
    Flush(#[expect(dead_code)] mpsc::Sender<()>),
}

struct Queue {
    jobs: SyncSender<Job>,
    metrics: OnceLock<Arc<Metrics>>,
}

/// Dropping it waits briefly for what has yet to be written.
pub(crate) struct DiagnosticLog(Arc<Queue>);

impl DiagnosticLog {
    /// Takes this process's `tracing` events, unless a program that embeds us already does.
    pub fn start(level: tracing::Level) -> Result<Self, Error> {
        let (jobs, waiting) = mpsc::sync_channel(MOST_WAITING);
        let queue = Arc::new(Queue { jobs, metrics: OnceLock::new() });
        let for_writer = queue.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || for_writer.write_forever(waiting))
            .context("cannot start the log's thread")?;
        // Libraries' debug messages can show header fields.
        let targets = Targets::new().with_target("tenure", level).with_default(level.min(tracing::Level::WARN));
        // It complains at every retry, of what we report once.
        let targets = targets.with_target("async_nats", LevelFilter::OFF);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(queue.clone())
            .with_ansi(io::stderr().is_terminal())
            .with_target(false)
            .log_internal_errors(false);
        let _ = tracing_subscriber::registry().with(lines).with(targets).try_init();
        Ok(Self(queue))
    }

    pub fn count_in(&self, metrics: Arc<Metrics>) {
        self.0.metrics.get_or_init(|| metrics);
    }
}

impl Drop for DiagnosticLog {
    fn drop(&mut self) {
        let (done, flushed) = mpsc::channel();
        if self.0.jobs.try_send(Job::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

impl Queue {
    fn write_forever(&self, jobs: Receiver<Job>) {
        for job in jobs {
            if let Job::Write(line) = job
                && io::stderr().write_all(&line).is_err()
            {
                self.count_dropped();
            }
        }
    }

    fn count_dropped(&self) {
        if let Some(metrics) = self.metrics.get() {
            metrics.add(Count::MessagesDropped, 1);
        }
    }
}

/// The subscriber writes each message in one piece.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.jobs.try_send(Job::Write(line.into())).is_err() {
            self.count_dropped();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
