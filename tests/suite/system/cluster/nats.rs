//! A real nats-server, and nodes that use it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use crate::kit::*;
use crate::system::command;

pub const LASTING: &str = "cache-control: max-age=600";
pub const MEMBERS: &str = "cluster_members{state=\"up\"}";

/// NATS takes up to 9 s to begin an election, and as long again after each split vote.
pub const ELECTIONS: Duration = Duration::from_secs(90);

pub struct Nats {
    server: Child,
    pub address: String,
    pub folder: TempDir,
}

impl Nats {
    pub fn new(options: &str) -> Self {
        Self::start(TempDir::new().unwrap(), &format!("--port -1 {options}"))
    }

    pub fn start(folder: TempDir, options: &str) -> Self {
        let mut nats = command(&format!("nats-server -js --addr 127.0.0.1 --store_dir . --ports_file_dir . {options}"));
        let server = nats.current_dir(&folder).stderr(Stdio::null()).spawn().expect("nats-server is missing");
        let ports = folder.path().join(format!("nats-server_{}.ports", server.id()));
        let address = eventually("NATS to listen", || {
            let ports: Value = serde_json::from_slice(&std::fs::read(&ports).ok()?).ok()?;
            Some(ports["nats"][0].as_str()?.split_once("://")?.1.to_owned())
        });
        Self { server, address, folder }
    }

    pub fn stop(&mut self) {
        let _ = self.server.kill().and_then(|()| self.server.wait());
    }

    pub fn restart(&mut self, keeping_its_data: bool) {
        self.restart_with(keeping_its_data, "");
    }

    pub fn restart_with(&mut self, keeping_its_data: bool, options: &str) {
        self.stop();
        let old = std::mem::replace(&mut self.folder, TempDir::new().unwrap());
        let folder = if keeping_its_data { old } else { TempDir::new().unwrap() };
        *self = Self::start(folder, &format!("--port {} {options}", self.address.rsplit(':').next().unwrap()));
    }

    /// A later flag in `more` does not replace an earlier one, but outranks these variables.
    pub fn node(&self, origin: &Origin, more: &str) -> Process {
        Process::start(&mut self.node_command(origin, more))
    }

    pub fn node_command(&self, origin: &Origin, more: &str) -> Command {
        let mut serve = Process::command(&more.split_whitespace().collect::<Vec<_>>());
        serve.env("TENURE_ORIGIN", origin.url("")).env("TENURE_CLUSTER", format!("nats://{}", self.address));
        // On a busy machine, a node can be silent for a moment and be well.
        serve.env("TENURE_PEER_TIMEOUT", "5s");
        serve.env("TENURE_CLUSTER_SECRET", "s3cret").env("TENURE_PEER_LISTEN", "127.0.0.1:0").stdout(Stdio::null());
        serve
    }

    /// One request to JetStream. `None` if it fails.
    pub fn ask(&self, subject: &str, body: &str) -> Option<Value> {
        let mut stream = TcpStream::connect(&self.address).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(1))).ok()?;
        let request = format!("CONNECT {{}}\r\nSUB re 1\r\nPUB {subject} re {}\r\n{body}\r\n", body.len());
        stream.write_all(request.as_bytes()).ok()?;
        let answer = BufReader::new(stream).lines().map_while(Result::ok).find(|line| line.starts_with('{'))?;
        serde_json::from_str(&answer).ok().filter(|answer: &Value| answer["error"].is_null())
    }

    pub fn cluster<const N: usize>(&self, origin: &Origin, flags: [&str; N]) -> [Process; N] {
        let nodes = flags.map(|flags| self.node(origin, flags));
        nodes.iter().for_each(|node| await_cluster(node, N as u32));
        nodes
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.stop();
    }
}

pub fn await_cluster(node: &Endpoint, members: u32) {
    node.await_metric(MEMBERS, members);
    node.await_metric("cluster_nats_up", 1);
    node.await_metric("cluster_current", 1);
}

/// Answers with the target and a count of the requests for it.
pub fn counting_origin() -> Origin {
    let counts = std::sync::Mutex::new(std::collections::HashMap::<String, u32>::new());
    Origin::scripted(move |exchange| {
        let target = exchange.target().to_owned();
        let count = *counts.lock().unwrap().entry(target.clone()).and_modify(|count| *count += 1).or_insert(1);
        exchange.reply(200, LASTING, format!("{target} {count}"));
    })
}

/// A purge waits only a second for the log.
pub fn purge_until_logged(node: &Endpoint, path: &str) {
    let is_logged = || node.ask_admin(&format!("POST /purge?url={path}")).text().contains("\"local_only\": false");
    within(ELECTIONS, "the purge to be logged", || is_logged().then_some(()));
}
