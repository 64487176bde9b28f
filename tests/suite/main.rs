//! Tests through real sockets: scenarios against a server in this process, with an injected clock,
//! and tests of the real binary. Those in `system` need more than Rust and curl, and are the second
//! tier: `cargo test -- --ignored`.

mod kit;
mod system;

mod cache;
mod connections;
mod downloads;
mod model;
mod operation;
mod store;
