//! Tenure is an HTTP caching proxy that keeps what is expensive to fetch again.
//!
//! Most people want the `tenure` command. This library is for running it with an eviction policy of
//! your own: implement [`policy::Policy`], add it to a [`policy::Catalog`], and hand that to
//! [`main`] for the whole command line, or to a [`Server`] inside your own program.

#![warn(missing_docs)]

mod access;
mod acme;
mod admin;
mod advice;
mod cli;
mod cluster;
mod config;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzzing;
pub mod policy;
mod proxy;
mod routes;
mod semantics;
mod server;
pub mod sim;
mod store;
mod support;
mod telemetry;
mod upstream;
mod warm;
mod window;

pub use cli::main;
pub use config::Settings;
pub use server::{Server, ServerBuilder};
pub use support::clock::Clock;
pub use support::error::Error;
