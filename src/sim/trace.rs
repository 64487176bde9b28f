//! A trace in memory: objects numbered from zero, each with one size, and the requests for them.

use std::time::Duration;

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::policy::{CostModel, Object, Page};

/// The gap between requests in a trace that gives no times, in seconds.
const DEFAULT_GAP: f64 = 0.1;
/// Far above any real object, and low enough for sums never to overflow.
pub(super) const LARGEST_OBJECT: u64 = 1 << 40;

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

/// One request as a source gives it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Record<'a> {
    pub name: &'a [u8],
    /// Unknown for a 304.
    pub size: Option<u64>,
    /// In milliseconds. Unknown where the logging cache had a hit.
    pub cost: Option<f64>,
    pub time: Option<f64>,
    /// The names of the node that was asked, and of its room.
    pub place: Option<[&'a [u8]; 2]>,
}

#[derive(Default)]
pub(super) struct Builder {
    trace: Trace,
    numbers: HashMap<Box<[u8]>, u32>,
    first_time: Option<f64>,
    rooms: HashMap<Box<[u8]>, usize>,
    /// For each room.
    nodes: Vec<HashMap<Box<[u8]>, u32>>,
}

impl Builder {
    fn node(&mut self, [node, room]: [&[u8]; 2]) -> u32 {
        let room = self.rooms.get(room).copied().unwrap_or_else(|| {
            self.nodes.push(HashMap::default());
            *self.rooms.entry(room.into()).or_insert(self.nodes.len() - 1)
        });
        self.nodes[room].get(node).copied().unwrap_or_else(|| {
            self.trace.rooms.push(room);
            *self.nodes[room].entry(node.into()).or_insert(self.trace.rooms.len() as u32 - 1)
        })
    }

    pub fn push(&mut self, record: Record<'_>) {
        let node = record.place.map_or(0, |place| self.node(place));
        let Trace { objects, requests, .. } = &mut self.trace;
        let object = self.numbers.get(record.name).copied().unwrap_or_else(|| {
            objects.push(Item { key: xxh3_64(record.name), size: 0 });
            *self.numbers.entry(record.name.into()).or_insert(objects.len() as u32 - 1)
        });
        // Logged sizes vary with headers and with clients that leave early. The largest is the whole.
        let size = &mut objects[object as usize].size;
        *size = record.size.map_or(0, |size| size.max(1)).max(*size);
        let previous = requests.last().map(|request| request.time);
        let time = match record.time {
            Some(time) => (time - *self.first_time.get_or_insert(time)).max(previous.unwrap_or(0.0)),
            None => previous.map_or(0.0, |previous| previous + DEFAULT_GAP),
        };
        requests.push(Request { object, node, cost: record.cost.map_or(f32::NAN, |cost| cost as f32), time });
    }

    /// Drops the requests whose object's size never came, and fills in the missing costs.
    pub fn finish(self) -> Trace {
        let mut trace = Trace { has_times: self.first_time.is_some(), ..self.trace };
        trace.names = vec![Box::default(); trace.objects.len()];
        for (name, number) in self.numbers {
            trace.names[number as usize] = String::from_utf8_lossy(&name).into();
        }
        let Trace { objects, requests, .. } = &mut trace;
        requests.retain(|request| objects[request.index()].size > 0);

        // A missing cost is the object's last known one, or else its first, or else the mean of all.
        let (mut known, mut sum, mut count) = (vec![f32::NAN; objects.len()], 0.0, 0.0);
        for request in requests.iter().rev().filter(|request| !request.cost.is_nan()) {
            known[request.index()] = request.cost;
            (sum, count) = (sum + f64::from(request.cost), count + 1.0);
        }
        for request in requests {
            let known = &mut known[request.index()];
            let candidates = [request.cost, *known, (sum / count) as f32];
            *known = candidates.into_iter().find(|cost| sum > 0.0 && !cost.is_nan()).unwrap_or(1.0);
            request.cost = *known;
        }
        Trace { has_latencies: sum > 0.0, ..trace }
    }

    /// A request for a numbered object.
    #[cfg(test)]
    pub fn push_numbered(&mut self, number: u64, size: u64, cost: Option<f64>, time: Option<f64>) {
        self.push(Record {
            name: itoa::Buffer::new().format(number).as_bytes(),
            size: Some(size),
            cost,
            time,
            place: None,
        });
    }
}
