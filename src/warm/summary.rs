//! What came of a crawl.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::client::Fetched;

const FAILURES_SHOWN: usize = 10;

#[derive(Default)]
pub(crate) struct Summary {
    pub fetched: u32,
    bytes: u64,
    already_cached: u32,
    stored: u32,
    /// By the reason that the proxy gave.
    not_stored: BTreeMap<String, u32>,
    pub(super) disallowed: u32,
    pub(super) failures: Vec<String>,
    pub(super) reached_limit: bool,
    pub(super) took: Duration,
}

impl Summary {
    pub(super) fn add(&mut self, fetched: &Fetched) {
        self.fetched += 1;
        self.bytes += fetched.length;
        let has = |word: &str| fetched.cache_status.split("; ").any(|parameter| parameter == word);
        match fetched.cache_status.split_once("detail=") {
            _ if has("hit") || has("fwd-status=304") => self.already_cached += 1,
            _ if has("stored") || has("collapsed") => self.stored += 1,
            detail => {
                let reason = detail.map_or("no reason given", |(_, reason)| reason);
                *self.not_stored.entry(reason.escape_debug().to_string()).or_default() += 1;
            }
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} URLs, {}, in {:.1} s", self.fetched, bytesize::ByteSize(self.bytes), self.took.as_secs_f64())?;
        let counts = [("newly stored".into(), self.stored), ("already cached".into(), self.already_cached)];
        let refusals = self.not_stored.iter().map(|(reason, &count)| (format!("not stored: {reason}"), count));
        let others =
            [("left out for robots.txt".into(), self.disallowed), ("failed".into(), self.failures.len() as u32)];
        for (what, count) in counts.into_iter().chain(refusals).chain(others).filter(|&(_, count)| count > 0) {
            writeln!(f, "{count:>7} {what}")?;
        }
        self.failures.iter().take(FAILURES_SHOWN).try_for_each(|failure| writeln!(f, "        {failure}"))?;
        if self.reached_limit { writeln!(f, "stopped at --max-pages, with more to fetch") } else { Ok(()) }
    }
}
