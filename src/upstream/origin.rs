//! All that is kept for one scheme, host and port.

use super::gate::{Gate, WindowSettings};
use super::pool::Pool;
use crate::semantics::target::Url;

pub(super) struct Origin {
    pub site: Url,
    pub gate: Gate,
    pub pool: Pool,
}

impl Origin {
    pub fn new(url: &Url, window: WindowSettings) -> Self {
        Self { site: url.root(), gate: Gate::new(window), pool: Pool::default() }
    }
}
