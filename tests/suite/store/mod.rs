//! The two tiers: eviction, restarts and purges.

mod budget;
pub mod crashes;
pub mod disk;
mod estimates;
mod eviction;
mod purge_dialects;
mod purging;
#[cfg(target_os = "linux")]
mod stalls;
mod sweeps;
mod zero_copy;
