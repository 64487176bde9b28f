//! Carries access log lines to their file without ever making a request wait.
//!
//! Each thread appends to a bounded buffer of its own, which one writer thread empties. When the
//! writer cannot keep up, lines are dropped and counted. The writer outlasts a reload, or each would leave a thread
//! and its buffers stuck behind a log that nobody reads.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use thread_local::ThreadLocal;
use tokio::sync::oneshot;

use super::log_format::LogFormat;
use super::log_line::{Entry, Formatter};
use super::metrics::{Count, Metrics};
use crate::config::LogTarget;
use crate::support::error::{Context, Error};

const BUFFER_BYTES: usize = 2 << 20;
const WRITE_EVERY: Duration = Duration::from_millis(50);
/// How long a stopping server waits for a log that is not being read.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

type Output = Box<dyn Write + Send>;

pub(crate) struct AccessLog {
    formatter: Formatter,
    target: LogTarget,
    queue: Arc<Queue>,
    /// The writer ends when the last of these is dropped.
    flushes: mpsc::Sender<oneshot::Sender<()>>,
}

struct Queue {
    buffers: ThreadLocal<Mutex<Vec<u8>>>,
    /// For the writer to move to.
    reopened: Mutex<Option<Output>>,
    metrics: Arc<Metrics>,
}

impl AccessLog {
    /// `None` if the log is off. If `previous` has the same target, it is reopened for both.
    pub fn open(
        target: &LogTarget,
        format: LogFormat,
        metrics: &Arc<Metrics>,
        previous: Option<&Self>,
    ) -> Result<Option<Self>, Error> {
        let (formatter, target) = (Formatter::new(format), target.clone());
        if let Some(previous) = previous.filter(|previous| previous.target == target) {
            previous.reopen()?;
            return Ok(Some(Self {
                formatter,
                target,
                queue: previous.queue.clone(),
                flushes: previous.flushes.clone(),
            }));
        }
        let Some(output) = open_output(&target)? else { return Ok(None) };
        let (flushes, requests) = mpsc::channel();
        let queue =
            Arc::new(Queue { buffers: ThreadLocal::new(), reopened: Mutex::new(None), metrics: metrics.clone() });
        let mut writer = Writer { output, queue: queue.clone(), failing: false };
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || writer.run(&requests))
            .context("cannot start the access log's thread")?;
        Ok(Some(Self { formatter, target, queue, flushes }))
    }

    /// Sends all later lines to the file that now has the log's name. It blocks.
    pub fn reopen(&self) -> Result<(), Error> {
        let output = open_output(&self.target)?;
        *self.queue.reopened.lock() = output;
        Ok(())
    }

    pub fn record(&self, entry: &Entry<'_>) {
        let mut buffer = self.queue.buffers.get_or_default().lock();
        if buffer.len() < BUFFER_BYTES {
            self.formatter.write(entry, &mut buffer);
        } else {
            self.queue.metrics.add(Count::LogLinesDropped, 1);
        }
    }

    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        if self.flushes.send(done).is_ok() {
            let _ = tokio::time::timeout(FLUSH_TIMEOUT, flushed).await;
        }
    }
}

fn open_output(target: &LogTarget) -> Result<Option<Output>, Error> {
    Ok(match target {
        LogTarget::Off => None,
        LogTarget::Stdout => Some(Box::new(io::stdout())),
        LogTarget::File(path) => {
            let file = OpenOptions::new().create(true).append(true).open(path);
            Some(Box::new(file.context(format_args!("cannot open the access log {}", path.display()))?))
        }
    })
}

struct Writer {
    output: Output,
    queue: Arc<Queue>,
    failing: bool,
}

impl Writer {
    fn run(&mut self, flushes: &mpsc::Receiver<oneshot::Sender<()>>) {
        let mut lines = Vec::new();
        loop {
            let request = flushes.recv_timeout(WRITE_EVERY);
            for buffer in self.queue.clone().buffers.iter() {
                std::mem::swap(&mut lines, &mut buffer.lock());
                self.write(&lines);
                lines.clear();
            }
            match request {
                Ok(done) => drop(done.send(())),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn write(&mut self, lines: &[u8]) {
        let reopened = self.queue.reopened.lock().take();
        if let Some(output) = reopened {
            self.output = output;
        }
        if lines.is_empty() {
            return;
        }
        let written = self.output.write_all(lines).and_then(|()| self.output.flush());
        if let Err(error) = &written {
            self.queue.metrics.add(Count::LogLinesDropped, memchr::memchr_iter(b'\n', lines).count() as u64);
            if !self.failing {
                tracing::warn!("cannot write the access log, so its lines are dropped: {error}");
            }
        }
        self.failing = written.is_err();
    }
}
