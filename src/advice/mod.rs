//! Evidence in, suggested settings out. Pure.
//!
//! [`evidence`] compares the answers that origins give. [`groups`] finds the pages that one rule may cover and [`rules`]
//! writes it, unless the site needs only a [`preset`]. Nothing here changes a setting, and nothing asks an origin.

mod applications;
mod differences;
mod evidence;
mod groups;
mod lifetime;
mod preset;
mod resources;
mod rules;
mod signatures;
mod suggestion;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use self::applications::Applications;
pub(crate) use self::differences::{Difference, Differences};
pub(crate) use self::evidence::{Download, Evidence, Exchange, Hasher, Sample};
use self::evidence::{Fitness, Kind, Obstacle, Page};
pub(crate) use self::resources::StoreEstimate;
use self::rules::Site;
use self::suggestion::Suggestion;
use self::text::{comment, is_plain_host, list, time};
use crate::access::HostPattern;

/// With fewer answers than this to compare, no page is advised on.
const LEAST_COMPARED: u32 = 50;
const MOST_RULES: usize = 20;
const URLS_LISTED: usize = 10;

/// What the advice needs to know of the running proxy.
#[derive(Default)]
pub(crate) struct Situation {
    pub now: Duration,
    /// It is a reverse proxy that has none yet.
    pub could_use_preset: bool,
    /// Those of each route that names a preset of its own. An empty list stands for all.
    pub hosts_with_presets: Vec<Vec<HostPattern>>,
    pub has_routes: bool,
    /// What `intercept` has now, as the operator would write it.
    pub intercepted: Vec<String>,
    pub store: Option<StoreEstimate>,
}

#[derive(serde::Serialize)]
pub(crate) struct Advice {
    summary: String,
    /// Settings before routes, as TOML needs them, and of each the largest saving first.
    suggestions: Vec<Suggestion>,
    uncached: Vec<Uncached>,
}

/// One of the URLs that cost the most waiting. It has no query, since that may hold a secret.
#[derive(serde::Serialize)]
struct Uncached {
    url: String,
    requests: u64,
    seconds: f64,
    reason: &'static str,
    finding: String,
}

impl Advice {
    pub fn new(evidence: &Evidence, applications: &Applications, situation: &Situation) -> Self {
        let pages = evidence.pages(situation.now);
        let compared: u32 = pages.iter().map(|page| page.compared).sum();
        let mut suggestions = situation.store.as_ref().map(resources::about_store).unwrap_or_default();
        suggestions.extend(resources::about_tunnels(evidence, &situation.intercepted));
        suggestions.extend(signatures::suggest(evidence));
        if compared >= LEAST_COMPARED {
            suggestions.extend(about_pages(&pages, evidence, applications, situation));
        }
        // Stable, since the order of a preset's exceptions matters.
        let saved = |suggestion: &Suggestion| suggestion.saved_seconds.unwrap_or(0.0);
        suggestions.sort_by(|a, b| a.is_route().cmp(&b.is_route()).then(saved(b).total_cmp(&saved(a))));
        suggestions.truncate(MOST_RULES);

        let span = pages.iter().map(|page| situation.now.saturating_sub(page.first_seen)).max().unwrap_or_default();
        let basis = format!("{compared} answers from origins, compared over {}", time(span.as_secs_f64()));
        let mut summary = match compared {
            ..LEAST_COMPARED => {
                format!(
                    "There has been too little traffic to advise on pages: {compared} of {LEAST_COMPARED} answers from origins."
                )
            }
            _ if suggestions.is_empty() => format!("Nothing can safely be advised from {basis}."),
            _ => format!("This rests on {basis}. None of it has been applied."),
        };
        let is_one_visitor = pages.iter().all(|page| page.findings.visitors < 2);
        if is_one_visitor && compared >= LEAST_COMPARED && !suggestions.is_empty() {
            summary += " No page has had two visitors yet, so check that none depends on the address or the browser.";
        }
        if situation.has_routes && suggestions.iter().any(Suggestion::is_route) {
            summary += " Only the first route that matches applies, so put these before yours, and copy in the keys of any that they hide.";
        }
        let mut uncached: Vec<_> = pages.iter().filter_map(Uncached::of).collect();
        uncached.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
        uncached.truncate(URLS_LISTED);
        Self { summary, suggestions, uncached }
    }

    #[must_use]
    pub fn with(mut self, differences: &Differences) -> Self {
        self.suggestions.extend(differences.suggestions());
        self
    }

    /// A file that `--config` accepts.
    pub fn to_toml(&self) -> String {
        let mut parts = vec![comment(&self.summary)];
        parts.extend(self.suggestions.iter().map(Suggestion::to_toml));
        let line = |Uncached { url, requests, seconds, reason, finding }: &Uncached| {
            comment(&format!("- {url}: {} in {requests} requests, {reason}; {finding}.", time(*seconds)))
        };
        if !self.uncached.is_empty() {
            parts.push(
                comment("The costliest URLs that are not cached:")
                    + &self.uncached.iter().map(line).collect::<String>(),
            );
        }
        parts.join("\n")
    }
}

fn about_pages(
    pages: &[Page],
    evidence: &Evidence,
    applications: &Applications,
    situation: &Situation,
) -> Vec<Suggestion> {
    let mut by_host = BTreeMap::<_, Vec<_>>::new();
    pages.iter().for_each(|page| by_host.entry(&page.host[..]).or_default().push(page));
    let sites: Vec<_> =
        by_host.into_iter().map(|(host, pages)| Site::new(host, pages, evidence, applications)).collect();
    let preset = situation
        .could_use_preset
        .then(|| preset::suggest(&sites, evidence, applications, &situation.hosts_with_presets));
    let mut suggestions = preset.flatten().unwrap_or_default();
    if !suggestions.iter().any(|suggestion| suggestion.is_sure) {
        suggestions.extend(sites.iter().filter(|site| is_plain_host(site.host)).flat_map(Site::rules));
    }
    suggestions
}

impl Uncached {
    fn of(page: &Page) -> Option<Self> {
        let &(reason, ..) = page.unserved().max_by(|a, b| a.2.total_cmp(&b.2).then(a.1.cmp(&b.1)))?;
        let cookies = |is_wanted: &dyn Fn(&evidence::Effect) -> bool| {
            let mut effects: Vec<_> =
                page.effects.iter().filter(|effect| effect.kind == Kind::Cookie && is_wanted(effect)).collect();
            effects.sort_by_key(|effect| std::cmp::Reverse(effect.seen));
            list(&effects.iter().map(|effect| &effect.name).collect::<Vec<_>>())
        };
        let (blamed, common) =
            (cookies(&|effect| effect.is_blamed), cookies(&|effect| effect.seen * 10 >= page.compared));
        let finding = match page.fitness() {
            Fitness::TooOften if page.was_unfit => "differed between requests earlier".into(),
            Fitness::TooOften if page.findings.repeats == 0 => "differs on each request".into(),
            Fitness::TooOften => "changes too often".into(),
            Fitness::ByVisitor => "differs between visitors".into(),
            Fitness::BySecret => "depends on a secret in its query".into(),
            Fitness::Guarded => "refused to guests".into(),
            Fitness::ForMembers => format!("seen only with cookies: {common}"),
            Fitness::Steady if page.findings.obstacle == Some(Obstacle::SetCookie) => {
                "repeats, but sets a cookie for guests".into()
            }
            Fitness::Steady if !blamed.is_empty() => format!("the same for guests, but changed by {blamed}"),
            Fitness::Steady if reason == "cookie" => format!("the same for all, but held back by {common}"),
            Fitness::Steady => "the same for all so far".into(),
            _ if reason == "too-large" => "needs a larger max_object, or a disk".into(),
            Fitness::NotCompared => "not compared".into(),
            Fitness::Unknown if page.compared == 0 => "not compared".into(),
            Fitness::Unknown if page.lacks_visitors && page.findings.repeats > 0 => match page.findings.visitors {
                ..2 => "seen by only one visitor".into(),
                _ => "seen from too few addresses".into(),
            },
            Fitness::Unknown => "not yet seen to repeat".into(),
        };
        let (requests, seconds) = page.unserved().fold((0, 0.0), |sums, more| (sums.0 + more.1, sums.1 + more.2));
        Some(Self { url: format!("{}{}", page.host, page.path), requests, seconds, reason, finding })
    }
}
