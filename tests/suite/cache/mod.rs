//! What is stored, who gets it, and what that costs the origin.

mod caching;
mod capacity;
mod clock;
mod collapsing;
mod compression;
mod deploys;
mod object_stores;
mod origin_load;
mod privacy;
mod privacy_rule;
mod ranges;
mod refresh;
mod stale;
mod window;
mod writes;
