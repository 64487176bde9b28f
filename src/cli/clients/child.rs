//! Runs a command so that whoever started us can hardly tell: it gets our signals, and we end with its status.

use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use futures_util::StreamExt;
use futures_util::stream::{poll_fn, select_all};
use rustix::process::{Pid, Signal, kill_process};
use tokio::signal::unix::{SignalKind, signal};

const PASSED_ON: [Signal; 6] = [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];

/// Fields of `/proc/self/stat`, as proc(5) numbers them.
const GROUP: usize = 5;
const TERMINALS_GROUP: usize = 8;
const IGNORED_SIGNALS: usize = 33;

/// Returns the status as a shell reports it.
pub(super) async fn run(mut command: Command, once_started: fn()) -> io::Result<i32> {
    // What is ignored, as under nohup, stays so for the command only if we do not handle it.
    let ignored = own_stat(IGNORED_SIGNALS).unwrap_or(0);
    let handled = PASSED_ON.into_iter().filter(|kind| ignored & (1 << (kind.as_raw() - 1)) == 0);
    let listen = |kind: Signal| {
        let mut arrivals = signal(SignalKind::from_raw(kind.as_raw()))?;
        Ok(poll_fn(move |cx| arrivals.poll_recv(cx)).map(move |()| kind))
    };
    let mut signals = select_all(handled.chain([Signal::CHILD]).map(listen).collect::<io::Result<Vec<_>>>()?);
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => return Ok(not_started(&command, &error)),
    };
    once_started();
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)));
        }
        match signals.next().await {
            None | Some(Signal::CHILD) => {}
            // The terminal has sent it to the command too, and a second one often means "do not clean up".
            Some(Signal::INT | Signal::QUIT) if is_in_foreground() => {}
            // It has not been reaped, so the id is still its own.
            Some(kind) => _ = kill_process(Pid::from_child(&child), kind),
        }
    }
}

/// Says why, and returns the status that a shell would.
pub(super) fn not_started(command: &Command, error: &io::Error) -> i32 {
    let _ = writeln!(io::stderr(), "tenure: cannot run {}: {error}", command.get_program().display());
    if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
}

fn is_in_foreground() -> bool {
    own_stat(TERMINALS_GROUP).is_some_and(|group| Some(group) == own_stat(GROUP))
}

fn own_stat(field: usize) -> Option<u64> {
    // The second field is the program's name, which can hold anything.
    std::fs::read_to_string("/proc/self/stat").ok()?.rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
}
