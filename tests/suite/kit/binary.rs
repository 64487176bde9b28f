//! The real binary, and other real programs.

use std::io::{BufRead, BufReader};
use std::ops::Deref;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::{Endpoint, eventually};

/// The `tenure` command, with none of this process's settings.
pub fn tenure(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenure"));
    command.args(arguments).env_clear().stdin(Stdio::null());
    command
}

/// The output of a command that must succeed. Proxy settings are not inherited.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    for (name, _) in std::env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")) {
        if command.get_envs().all(|(set, _)| set != name.as_str()) {
            command.env_remove(name);
        }
    }
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

#[track_caller]
pub fn curl(arguments: &[&str]) -> String {
    run(Command::new("curl").args(["-q", "--silent", "--show-error", "--max-time", "20"]).args(arguments))
}

/// A running `tenure serve`. It is killed when dropped.
pub struct Process {
    pub child: Child,
    endpoint: Endpoint,
    messages: Arc<Mutex<Vec<String>>>,
    /// Standard error is read only while this has no clone.
    reading: Arc<()>,
}

impl Process {
    pub fn serve(arguments: &[&str]) -> Self {
        Self::start(Self::command(arguments).stdout(Stdio::null()))
    }

    /// Under a resource limit, given as `ulimit` takes it.
    pub fn limited(limit: &str, arguments: &[&str]) -> Self {
        let (serve, script) = (Self::command(arguments), format!("ulimit {limit} && exec \"$0\" \"$@\""));
        Self::start(
            Command::new("sh")
                .args(["-c", &script])
                .arg(serve.get_program())
                .args(serve.get_args())
                .stdout(Stdio::null()),
        )
    }

    pub fn command(arguments: &[&str]) -> Command {
        tenure(&[&["serve", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"], arguments].concat())
    }

    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, messages) = (BufReader::new(child.stderr.take().unwrap()), Arc::<Mutex<Vec<String>>>::default());
        let (heard, reading) = (messages.clone(), Arc::new(()));
        let holders = Arc::downgrade(&reading);
        std::thread::spawn(move || {
            for line in stderr.lines().map_while(Result::ok) {
                heard.lock().unwrap().push(line);
                while holders.strong_count() > 1 {
                    std::thread::sleep(Duration::from_millis(10));
                }
            }
        });
        let nowhere = ([0, 0, 0, 0], 0).into();
        let mut process = Self { child, endpoint: Endpoint { address: nowhere, admin: nowhere }, messages, reading };
        let address = |after| process.await_message(after).parse().unwrap();
        process.endpoint = Endpoint { address: address("listening on http://"), admin: address("admin on http://") };
        process
    }

    /// Waits for a line on standard error that holds `words`, and returns the rest of it.
    #[track_caller]
    pub fn await_message(&self, words: &str) -> String {
        eventually(words, || {
            let messages = self.messages.lock().unwrap();
            assert!(!messages.iter().any(|line| line.starts_with("tenure: ")), "{messages:?}");
            messages.iter().find_map(|line| Some(line.split_once(words)?.1.to_owned()))
        })
    }

    /// Lets standard error fill up, until what this returns is dropped.
    pub fn stop_reading_messages(&self) -> Arc<()> {
        self.reading.clone()
    }

    /// In MiB, without the program's own code, which a debug build has several times as much of.
    pub fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let kib = |name| status.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap();
        (kib("VmHWM:") - kib("RssFile:")) >> 10
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn await_exit(&mut self) -> ExitStatus {
        eventually("the proxy to exit", || self.child.try_wait().unwrap())
    }
}

impl Deref for Process {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.endpoint
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let panics: Vec<_> =
            self.messages.lock().unwrap().iter().filter(|line| line.contains("panicked")).cloned().collect();
        assert!(panics.is_empty() || std::thread::panicking(), "{panics:?}");
    }
}
