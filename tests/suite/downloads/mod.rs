//! Large files: parts, resumption, authorising each request, and origins that are away.

mod authorising;
mod builds;
mod collapsing;
mod digests;
mod host;
mod mirrors;
mod mixture;
mod offline;
mod outages;
mod parallel;
mod parts;
mod registries;
mod resuming;
