//! Advice that is not about pages: the size of the store, its policy, and hosts whose tunnels could be opened.

use super::evidence::Evidence;
use super::suggestion::Suggestion;
use super::text::{is_plain_name, setting, time};
use crate::policy::Differences;

/// Of all the waiting. The estimates come from a sample, so less than this may be noise.
const WORTH_A_CHANGE: f64 = 0.03;
const LEAST_REQUESTS: f64 = 200.0;
const LEAST_TUNNELS: u64 = 3;
const LEAST_TUNNELLED: u64 = 1 << 20;
const MOST_HOSTS: usize = 5;

/// The largest tier, and what the shadow caches say of it.
pub(crate) struct StoreEstimate {
    /// The setting for its size.
    pub key: &'static str,
    pub capacity: u64,
    pub used: u64,
    pub more: Differences,
    pub requests: f64,
    /// Saved and paid.
    pub seconds: f64,
}

fn size(bytes: u64) -> String {
    if bytes.is_multiple_of(1 << 20) { format!("{}MiB", bytes >> 20) } else { format!("{}KiB", bytes >> 10) }
}

pub(super) fn about_store(store: &StoreEstimate) -> Vec<Suggestion> {
    let &StoreEstimate { key, capacity, used, more, requests, seconds } = store;
    let suggest = |title: String, what: &str, gain: f64, toml: String| {
        let evidence = format!(
            "Replayed {what}, a sample of the requests saves {:.1}% more of all waiting. This takes a restart.",
            gain * 100.0 / seconds
        );
        let suggestion = Suggestion { title, evidence: vec![evidence], saved_seconds: Some(gain), toml, is_sure: true };
        (gain > WORTH_A_CHANGE * seconds).then_some(suggestion)
    };
    let [double, half] = [capacity * 2, capacity / 2].map(size);
    let larger =
        suggest(format!("Raise {key} to {double}"), "in twice the size", more.double, setting(key, &double[..]));
    let is_ample = larger.is_none() && used > capacity / 10 * 9 && -more.half < WORTH_A_CHANGE / 10.0 * seconds;
    let smaller = is_ample.then(|| Suggestion {
        title: format!("{key} could be {half}"),
        evidence: vec![format!(
            "Replayed in half the size, a sample of the requests loses only {}.",
            time(-more.half.min(0.0))
        )],
        saved_seconds: None,
        toml: setting(key, half),
        is_sure: false,
    });
    let lru = suggest("Use the lru policy".into(), "under lru", more.lru, setting("policy", "lru"));
    [larger, lru, smaller].into_iter().flatten().filter(|_| requests >= LEAST_REQUESTS && seconds > 0.0).collect()
}

/// The setting replaces the one in force, so it repeats what is `intercepted` already.
pub(super) fn about_tunnels(evidence: &Evidence, intercepted: &[String]) -> Option<Suggestion> {
    let is_busy = |(host, count, bytes): &&(Box<str>, u64, u64)| {
        *count >= LEAST_TUNNELS && *bytes >= LEAST_TUNNELLED && is_plain_name(host)
    };
    let mut hosts: Vec<_> = evidence.tunnels.0.iter().filter(is_busy).collect();
    hosts.sort_by_key(|&(_, _, bytes)| std::cmp::Reverse(bytes));
    hosts.truncate(MOST_HOSTS);
    let describe = |(host, count, bytes): &&(Box<str>, u64, u64)| {
        format!("{host} sent {} through {count} tunnels.", bytesize::ByteSize(*bytes).display().iec())
    };
    let caveat =
        "What is in them cannot be seen. Add only hosts that serve files, and have clients trust the CA first.";
    let all: Vec<_> = intercepted.iter().map(String::as_str).chain(hosts.iter().map(|(host, ..)| &host[..])).collect();
    let ca_dir = if intercepted.is_empty() { setting("ca_dir", "ca") } else { String::new() };
    (!hosts.is_empty()).then(|| Suggestion {
        title: "Consider intercepting the busiest HTTPS hosts".into(),
        evidence: hosts.iter().map(describe).chain([caveat.into()]).collect(),
        saved_seconds: None,
        toml: setting("intercept", all) + &ca_dir,
        is_sure: false,
    })
}
