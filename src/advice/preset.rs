//! Advises the preset of a recognised application, with exceptions for what this site does differently.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::applications::{Application, Applications};
use super::evidence::{Evidence, Fitness, Kind, Page};
use super::rules::{Site, saving};
use super::suggestion::Suggestion;
use super::text::{is_plain_name, list, plain_path, setting};
use crate::access::HostPattern;
use crate::semantics::target::{Scheme, Url};

/// The setting applies to every host, so for that the application must be behind this share of the requests.
const NEARLY_ALL: f64 = 0.95;
/// Besides those that the origin sets.
const MOST_COOKIES: usize = 16;
/// For the estimate, since presets differ.
const USUAL_TTL: u32 = 60;

fn requests(site: &Site<'_>) -> u64 {
    site.pages.iter().filter(|page| page.has_been_ok).map(|page| page.requests).sum()
}

/// The setting, and then its routes. If it is not sure, there are none.
pub(super) fn suggest(
    sites: &[Site<'_>],
    evidence: &Evidence,
    applications: &Applications,
    hosts_with_presets: &[Vec<HostPattern>],
) -> Option<Vec<Suggestion>> {
    let recognise = |site: &Site<'_>| {
        let has_one =
            hosts_with_presets.iter().any(|hosts| hosts.is_empty() || HostPattern::any(hosts, site.host, None));
        applications.recognise(site.pages.iter().fold(0, |signs, page| signs | page.signs)).filter(|_| !has_one)
    };
    let (application, sign) =
        sites.iter().filter_map(|site| Some((requests(site), recognise(site)?))).max_by_key(|found| found.0)?.1;
    let runs_it = |site: &&Site<'_>| recognise(site).is_some_and(|(other, _)| other.name == application.name);
    let own: Vec<_> = sites.iter().filter(runs_it).collect();
    let (name, hosts) = (application.name, own.iter().map(|site| site.host).collect::<Vec<_>>());
    let pages: Vec<_> =
        own.iter().flat_map(|site| site.pages.iter().copied()).filter(|page| !bypasses(application, page)).collect();
    let those = |is_wanted: &dyn Fn(&Page) -> bool| -> Vec<_> {
        pages.iter().copied().filter(|page| is_wanted(page)).collect()
    };
    let steady = those(&|page| page.fitness() == Fitness::Steady);
    let unfit = those(&|page| matches!(page.fitness(), Fitness::ByVisitor | Fitness::BySecret | Fitness::TooOften));
    let unseen = those(&|page| page.would_be_stored_unseen);
    // Scanners are refused many paths that no rule can name, and that should not cost the site its preset.
    let guarded = those(&|page| page.fitness() == Fitness::Guarded && plain_path(&page.path).is_some());
    let left_out = unfit.iter().chain(&unseen).chain(&guarded);
    let paths: Option<Vec<_>> = left_out.map(|page| Some(format!("={}", plain_path(&page.path)?))).collect();

    let repeats: u32 = steady.iter().map(|page| page.findings.repeats).sum();
    let mut evidence_for = vec![
        format!("The answers of {} show its sign, {sign}.", list(&hosts)),
        format!("On {} pages, {repeats} answers for guests repeated an earlier body.", steady.len()),
    ];
    let is_alone = hosts_with_presets.is_empty()
        && own.iter().map(|site| requests(site)).sum::<u64>() as f64
            >= NEARLY_ALL * sites.iter().map(requests).sum::<u64>() as f64;
    let cookies = needed_cookies(application, &own, evidence);
    let doubt = match &paths {
        _ if !is_alone => Some("Other hosts are served too, so name it in the route for these, if you have one."),
        _ if steady.len() < unfit.len().max(1) => Some("But too few of its pages have been seen to stay the same."),
        _ if hosts.iter().any(|host| evidence.has_forgotten_unfit_on(host)) => {
            Some("But some of its pages differ between guests, and there were too many pages to keep their names.")
        }
        _ if !cookies.iter().all(|name| is_plain_name(name)) => {
            Some("But it would remove a cookie that the origin sets, and whose name a rule cannot have.")
        }
        None => Some("But it would share a page that may differ between guests, and whose path a rule cannot name."),
        Some(_) => None,
    };
    evidence_for.extend(doubt.map(String::from));
    let all_removed = |page: &&Page| saving(page, Some(USUAL_TTL), &page.effects.iter().collect::<Vec<_>>());
    let mut suggestions = vec![Suggestion {
        title: format!("Use the {name} preset"),
        evidence: evidence_for,
        saved_seconds: Some(steady.iter().map(all_removed).sum()),
        toml: if is_alone { String::new() } else { format!("[[route]]\n{}", setting("host", hosts.clone())) }
            + &setting("preset", name),
        is_sure: doubt.is_none(),
    }];
    if doubt.is_none() {
        suggestions.extend(leave_out(paths.unwrap_or_default()));
        suggestions.extend(keep_cookies(cookies));
    }
    Some(suggestions)
}

fn bypasses(application: &Application, page: &Page) -> bool {
    Url::new(Scheme::Http, "localhost", &page.path).is_some_and(|url| application.bypasses(&url))
}

fn exception(title: &str, evidence: String, rules: String) -> Suggestion {
    let toml = format!("[[route]]\n{rules}");
    Suggestion { title: title.into(), evidence: vec![evidence], saved_seconds: None, toml, is_sure: true }
}

fn leave_out(mut paths: Vec<String>) -> Option<Suggestion> {
    paths.sort();
    paths.dedup();
    let evidence = "They differed between guests, changed within seconds, were refused to guests or could not be \
        compared, and the preset would share them.";
    let rules = setting("path", paths.clone()) + &setting("bypass", true);
    (!paths.is_empty()).then(|| exception("Keep these pages out of the preset", evidence.into(), rules))
}

/// The cookies that the preset would remove, though the site may need them. Those that the origin sets come first.
fn needed_cookies<'a>(application: &Application, sites: &[&Site<'a>], evidence: &'a Evidence) -> Vec<&'a str> {
    let mut set: Vec<_> = evidence.names_set.0.iter().collect();
    set.sort_by_key(|&(_, count, _)| Reverse(count));
    let pages = sites.iter().flat_map(|site| site.pages.iter().copied()).filter(|page| !bypasses(application, page));
    // On a page that does not repeat, anything may get the blame.
    let can_blame = |page: &&Page| match page.fitness() {
        Fitness::Unknown => page.lacks_visitors && page.findings.repeats > 0,
        fitness => matches!(fitness, Fitness::Steady | Fitness::ForMembers),
    };
    let mut changing: Vec<_> = pages
        .filter(can_blame)
        .flat_map(|page| page.effects.iter())
        .filter(|effect| effect.kind == Kind::Cookie && effect.is_blamed && effect.seen > 1)
        .filter(|effect| is_plain_name(&effect.name))
        .collect();
    changing.sort_by_key(|effect| Reverse(effect.spread()));
    let mut met = BTreeSet::new();
    let mut is_news = |name: &&'a str| !application.knows_cookie(name) && met.insert(*name);
    let mut names: Vec<_> = set.into_iter().map(|(name, ..)| &name[..]).filter(&mut is_news).collect();
    names.extend(changing.into_iter().map(|effect| &effect.name[..]).filter(is_news).take(MOST_COOKIES));
    names
}

fn keep_cookies(names: Vec<&str>) -> Option<Suggestion> {
    let evidence =
        "The preset does not know them, but they change pages or the origin sets them. Delete any that is no login.";
    (!names.is_empty())
        .then(|| exception("Take these cookies for logins too", evidence.into(), setting("bypass_cookies", names)))
}
