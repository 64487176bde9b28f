//! How a sweep gives way to requests. Pure.

use std::time::Duration;

/// A tier of no more objects than this is swept without rest, and a purge waits to count what it covered there.
pub(in crate::store) const FEW_OBJECTS: usize = 1000;
const LONGEST_REST: Duration = Duration::from_millis(200);

/// The pause after a step. A sweep gets half of the time while it finds something, and a tenth while it only looks.
pub(in crate::store) fn rest_after(took: Duration, has_found_any: bool) -> Duration {
    (took * if has_found_any { 1 } else { 9 }).min(LONGEST_REST)
}
