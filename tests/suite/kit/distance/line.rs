//! Carries IP packets between two devices as a long line would: late, at a fixed rate, and not all of them.

use std::collections::HashSet;
use std::fs::File;
use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// The queue before the line holds a round trip's worth, as a router's does, and no less than this.
const SHORTEST_QUEUE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub struct Shape {
    pub round_trip: Duration,
    /// Each way.
    pub bytes_per_second: f64,
    /// The share of packets that are lost, each way.
    pub loss: f64,
}

impl Shape {
    pub fn new(round_trip_ms: u64, megabits: u32) -> Self {
        let bytes_per_second = f64::from(megabits) * 1e6 / 8.0;
        Self { round_trip: Duration::from_millis(round_trip_ms), bytes_per_second, loss: 0.0 }
    }

    pub fn losing(self, loss: f64) -> Self {
        Self { loss, ..self }
    }
}

/// One direction's timetable. It is told the time.
pub struct Schedule {
    shape: Shape,
    busy_until: Duration,
    random: fastrand::Rng,
}

impl Schedule {
    pub fn new(shape: Shape, seed: u64) -> Self {
        Self { shape, busy_until: Duration::ZERO, random: fastrand::Rng::with_seed(seed) }
    }

    /// When a packet that sets out `now` arrives, if it does.
    pub fn arrival(&mut self, bytes: usize, now: Duration) -> Option<Duration> {
        let Shape { round_trip, bytes_per_second, loss } = self.shape;
        let queue = self.busy_until.saturating_sub(now);
        (queue <= round_trip.max(SHORTEST_QUEUE)).then_some(())?;
        self.busy_until = now + queue + Duration::from_secs_f64(bytes as f64 / bytes_per_second);
        (self.random.f64() >= loss).then_some(self.busy_until + round_trip / 2)
    }
}

/// It stops when dropped.
pub struct Line(Arc<Shared>);

#[derive(Default)]
struct Shared {
    is_stopped: AtomicBool,
    traffic: Mutex<Traffic>,
}

/// A TCP connection is known by its two ports, the lower first.
#[derive(Default)]
struct Traffic {
    bytes: usize,
    connections: HashSet<[u16; 2]>,
    forgotten: HashSet<[u16; 2]>,
}

impl Line {
    pub fn between(ends: [File; 2], shape: Shape) -> Self {
        let (shared, ends, started) = (Arc::<Shared>::default(), ends.map(Arc::new), Instant::now());
        for from in [0, 1] {
            let (source, sink, shared) = (ends[from].clone(), ends[1 - from].clone(), shared.clone());
            let (departures, arrivals) = mpsc::channel::<(Duration, Vec<u8>)>();
            thread::spawn(move || {
                let mut schedule = Schedule::new(shape, from as u64);
                while let Some(packet) = shared.next_packet(&source) {
                    if let Some(arrival) = schedule.arrival(packet.len(), started.elapsed()) {
                        departures.send((arrival, packet)).unwrap();
                    }
                }
            });
            thread::spawn(move || {
                for (arrival, packet) in arrivals {
                    thread::sleep(arrival.saturating_sub(started.elapsed()));
                    let _ = (&*sink).write(&packet);
                }
            });
        }
        Self(shared)
    }

    /// Of all the packets so far, both ways.
    pub fn bytes(&self) -> usize {
        self.0.traffic.lock().unwrap().bytes
    }

    /// How many TCP connections have been begun.
    pub fn connections(&self) -> usize {
        self.0.traffic.lock().unwrap().connections.len()
    }

    /// Drops all further packets of the connections so far, as a NAT does that has forgotten them.
    pub fn forget_connections(&self) {
        let mut traffic = self.0.traffic.lock().unwrap();
        traffic.forgotten = traffic.connections.clone();
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, SeqCst);
    }
}

impl Shared {
    /// `source` must not block.
    fn next_packet(&self, mut source: &File) -> Option<Vec<u8>> {
        let mut buffer = [0; 2048];
        while !self.is_stopped.load(SeqCst) {
            let Ok(length) = source.read(&mut buffer) else {
                let a_moment = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
                let _ = poll(&mut [PollFd::new(source, PollFlags::IN)], Some(&a_moment));
                continue;
            };
            let (mut traffic, ports) = (self.traffic.lock().unwrap(), tcp_ports(&buffer[..length]));
            traffic.bytes += length;
            traffic.connections.extend(ports);
            if !ports.is_some_and(|ports| traffic.forgotten.contains(&ports)) {
                return Some(buffer[..length].to_vec());
            }
        }
        None
    }
}

fn tcp_ports(packet: &[u8]) -> Option<[u16; 2]> {
    let (version, header_length, protocol) = (packet.first()? >> 4, usize::from(packet[0] & 15) * 4, *packet.get(9)?);
    let ports = packet.get(header_length..header_length + 4).filter(|_| version == 4 && protocol == 6)?;
    let [source, destination] = [0, 2].map(|at| u16::from_be_bytes([ports[at], ports[at + 1]]));
    Some([source.min(destination), source.max(destination)])
}
