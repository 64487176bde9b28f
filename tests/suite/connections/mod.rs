//! What passes over client and origin connections, and who may open them.

mod access;
mod acme;
mod acme_orders;
mod curl;
mod failures;
mod forwarding;
mod h2c;
mod http2;
pub mod intercept;
mod limits;
mod origins;
mod pipelining;
mod pool;
mod protocol;
mod proxy_protocol;
mod resting;
mod tls;
