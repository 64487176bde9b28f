//! Makes a trace from what a log or a generator gives, filling in what that leaves out.

use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::trace::{Item, Request, Trace};

/// The gap between requests in a trace that gives no times, in seconds.
const DEFAULT_GAP: f64 = 0.1;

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
}
