//! What happened in a run, which is put into words only if a rule was broken.

use std::fmt::Write;
use std::time::Duration;

use super::ask::Leaving;
use super::client::Ending;
use super::oracle::Broken;
use super::origin::Fault;
use crate::kit::*;

/// Fields that are the same throughout, or that another implies.
const DULL: [&str; 10] = [
    "surrogate-capability",
    "host",
    "date",
    "via",
    "cdn-loop",
    "accept-ranges",
    "content-type",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

pub enum Event {
    Asked { number: usize, node: usize, line: String, fields: String, leaves: Option<Leaving> },
    Served(Head, u16, String, Option<Fault>),
    Got { number: usize, head: Head, length: usize, ending: Ending },
    Replaced(usize),
    Became(Option<Fault>),
}

pub struct Report {
    pub seed: u64,
    pub rule: Broken,
    pub text: String,
}

#[derive(Default)]
pub struct History(Vec<(usize, Duration, usize, Event)>);

impl History {
    pub fn push(&mut self, round: usize, time: Duration, resource: usize, event: Event) {
        self.0.push((round, time, resource, event));
    }

    /// All that concerns one resource, with the round and the time of each line.
    pub fn of(&self, resource: usize) -> String {
        let mut text = String::new();
        for (round, time, _, event) in self.0.iter().filter(|entry| entry.2 == resource) {
            let what = match event {
                Event::Asked { number, node, line, fields, leaves } => {
                    format!("#{number} asks node {node}: {line} [{}]{}", listed(fields), aside(leaves))
                }
                Event::Served(request, status, fields, fault) => {
                    let (method, target, asked) = (request.word(0), request.word(1), listed_from(request));
                    format!("    origin: {method} {target} [{asked}] -> {status} [{}]{}", listed(fields), aside(fault))
                }
                Event::Got { number, head, length, ending } => {
                    format!("#{number} gets {} [{}] {length} bytes, {ending:?}", head.word(1), listed_from(head))
                }
                Event::Replaced(version) => format!("replaced by version {version}"),
                Event::Became(fault) => format!("the origin's fault is now {fault:?}"),
            };
            writeln!(text, "{round:4} {:7.2}s {what}", time.as_secs_f64()).unwrap();
        }
        text
    }
}

fn aside(detail: &Option<impl std::fmt::Debug>) -> String {
    detail.as_ref().map_or(String::new(), |detail| format!(" ({detail:?})"))
}

fn listed(fields: &str) -> String {
    let is_telling = |line: &&str| line.split_once(':').is_some_and(|(name, _)| !DULL.contains(&name));
    fields.lines().filter(is_telling).collect::<Vec<_>>().join(" | ")
}

fn listed_from(head: &Head) -> String {
    listed(&head.fields.iter().map(|(name, value)| format!("{}: {value}\n", name.to_lowercase())).collect::<String>())
}
