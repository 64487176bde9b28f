//! Small pieces that several modules share. They import nothing else of ours.

pub(crate) mod clock;
pub(crate) mod codec;
pub(crate) mod error;
pub(crate) mod expiring;
pub(crate) mod failure;
pub(crate) mod labels;
pub(crate) mod outlasting;
pub(crate) mod poll_timeout;
pub(crate) mod rare;
pub(crate) mod request_body;
pub(crate) mod stream;
#[cfg(test)]
pub(crate) mod testing;
pub(crate) mod text;
pub(crate) mod throttle;
pub(crate) mod trust_stores;
pub(crate) mod waiters;
pub(crate) mod wildcard;
pub(crate) mod yielding;
