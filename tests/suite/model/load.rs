//! What the origin is asked for one resource, against what it would be with no proxy.

use super::ask::{Ask, Method, span};
use super::oracle::Broken;
use super::origin::Life;
use super::resource::Resource;

/// A check, a refused range or a retry may each come before the client's own request.
const TIMES_THE_REQUESTS: usize = 2;
const TIMES_THE_BYTES: usize = 2;
/// Beyond those multiples, so that a resource which is seldom asked for is not judged by one read-ahead.
const SPARE_REQUESTS: usize = 8;
const SPARE_BODIES: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    requests: usize,
    /// Of bodies, whether or not they were read to the end.
    bytes: usize,
}

impl Load {
    pub fn add(&mut self, requests: usize, bytes: usize) {
        (self.requests, self.bytes) = (self.requests + requests, self.bytes + bytes);
    }

    /// Adds what `ask` would cost with no proxy, where `status` is what it got.
    pub fn add_direct(&mut self, ask: &Ask, resource: &Resource, status: u16) {
        let bytes = match &ask.range {
            _ if ask.method == Method::Head || matches!(status, 304 | 401 | 403 | 412) => 0,
            Some(range) if resource.serves_ranges && status != 200 => span(range, resource.length).len(),
            _ => resource.length,
        };
        self.add(1 + usize::from(resource.hop.is_some()), bytes);
    }
}

pub fn judge(life: &Life, resource: &Resource, direct: Load) -> Result<(), Broken> {
    let is_repeated = |(at, write): (usize, &(usize, _))| life.writes[..at].iter().any(|other| other.0 == write.0);
    if life.writes.iter().enumerate().any(is_repeated) {
        Err("a write reached the origin twice")
    } else if life.load.requests > TIMES_THE_REQUESTS * direct.requests + SPARE_REQUESTS {
        Err("the origin got too many requests")
    } else if life.load.bytes > TIMES_THE_BYTES * direct.bytes + SPARE_BODIES * resource.length {
        Err("the origin sent too many bytes")
    } else {
        Ok(())
    }
}
