//! Measures the figures in `docs/performance.md`.
//!
//! `cargo bench` runs every section; `cargo bench -- window simulator` runs those named.

// The benchmarks use only part of the tests' kit.
#[allow(dead_code, unused_imports)]
#[path = "../../tests/suite/kit/mod.rs"]
mod kit;

#[allow(unused_imports)]
#[path = "../../src/allocator.rs"]
mod allocator;
mod capacity;
mod disk;
#[cfg(target_os = "linux")]
mod distance;
mod floor;
mod load;
mod logs;
mod memory;
mod parts;
mod programs;
mod scale;
mod simulator;
mod speed;
mod window;

/// Tenure's own, so that the floor differs from it in nothing but code.
#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

const SECTIONS: &[(&str, fn())] = &[
    ("speed", speed::measure),
    ("floor", speed::measure_floor),
    ("features", speed::measure_features),
    ("threads", speed::measure_threads),
    ("memory", memory::measure),
    ("objects", memory::measure_many_objects),
    ("churn", memory::measure_churn),
    ("shifts", memory::measure_shifts),
    ("simulator", simulator::measure),
    ("logs", logs::measure),
    ("window", window::measure),
    ("capacity", capacity::measure),
    ("disk", disk::measure),
    ("parts", parts::measure),
    ("scale", scale::measure),
    #[cfg(target_os = "linux")]
    ("distance", distance::measure),
];

fn main() {
    if let Ok(addresses) = std::env::var(floor::VARIABLE) {
        return floor::serve(&addresses);
    }
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let known: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
    assert!(wanted.iter().all(|name| known.contains(&name.as_str())), "the sections are {}", known.join(", "));
    for (name, measure) in SECTIONS.iter().filter(|(name, _)| wanted.is_empty() || wanted.contains(&name.to_string())) {
        println!("\n== {name}");
        measure();
    }
}

/// The value that `share` of the samples do not exceed.
fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((sorted.len() - 1) as f64 * share).round() as usize]
}
