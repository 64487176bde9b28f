//! Settings, commands and monitoring.

pub mod advice;
pub mod command_line;
mod exec;
mod front_door;
mod guessing;
mod hints;
mod incidents;
mod lists;
mod presets;
mod reload;
mod restart;
mod route_rules;
mod routes;
mod running_proxy;
mod savings;
mod simulate;
mod simulate_cluster;
mod simulate_logs;
mod sites;
mod soak;
mod telemetry;
mod warming;
