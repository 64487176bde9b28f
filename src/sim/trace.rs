//! A trace in memory: objects numbered from zero, each with one size, and the requests for them.

use std::time::Duration;

use crate::policy::{CostModel, Object, Page};

/// A sequence of requests, ready to be replayed.
#[derive(Debug, Default)]
pub struct Trace {
    pub(super) objects: Vec<Item>,
    pub(super) names: Vec<Box<str>>,
    /// Each object's page, or empty.
    pub(super) pages: Vec<Option<Page>>,
    pub(super) requests: Vec<Request>,
    /// Each node's room, or empty.
    pub(super) rooms: Vec<usize>,
    /// The requests' costs are fetch times in milliseconds. Otherwise each is 1.
    pub(super) has_latencies: bool,
    pub(super) has_times: bool,
    /// What its reader should know about how it was read.
    pub(crate) notes: Vec<String>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    pub key: u64,
    pub size: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Request {
    pub object: u32,
    pub node: u32,
    pub cost: f32,
    /// Seconds since the first request. It never goes back.
    pub time: f64,
}

impl Request {
    pub fn index(&self) -> usize {
        self.object as usize
    }

    pub fn now(&self) -> Duration {
        Duration::from_nanos((self.time * 1e9) as u64)
    }
}

impl Trace {
    /// How many requests it has.
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The size of a cache that would hold every object.
    pub fn distinct_bytes(&self) -> u64 {
        self.objects.iter().fold(0, |sum, item| sum.saturating_add(item.size))
    }

    /// Takes the objects' names for URLs whose pages are numbered by `parameter`.
    pub(crate) fn paginate(&mut self, parameter: &str) {
        self.pages = self.names.iter().map(|name| Page::of(name, parameter)).collect();
    }

    pub(super) fn size(&self, request: &Request) -> u64 {
        self.objects[request.index()].size
    }

    /// The object as a policy would see it after this request's fetch.
    pub(super) fn object(&self, request: &Request, model: CostModel) -> Object {
        let Item { key, size } = self.objects[request.index()];
        Object {
            page: self.pages.get(request.index()).copied().flatten(),
            ..Object::new(key, size, model.cost(request.cost.into(), size))
        }
    }

    /// What a miss is scored as costing: its latency if the trace has one, whatever policies were told.
    pub(super) fn loss(&self, request: &Request, model: CostModel) -> f64 {
        if self.has_latencies { request.cost.into() } else { model.cost(1.0, self.size(request)) }
    }
}
