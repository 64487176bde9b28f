//! The route that a group of steady pages could have.
//!
//! A rule only ever removes named cookies and parameters, before the origin sees them. So what it lets be stored was
//! made for a guest, and a request with any other cookie still goes to the origin.

use std::collections::BTreeMap;

use super::applications::Applications;
use super::evidence::{Effect, Evidence, Fitness, Kind, Obstacle, Page, Repute, Values};
use super::groups::{Group, groups};
use super::lifetime::{grounds, ttl};
use super::suggestion::Suggestion;
use super::text::{is_plain_name, lifetime, list, setting};
use crate::semantics::fields::identity::is_named_like_a_login;
use crate::support::wildcard;

const LEAST_REPEATS: u32 = 5;
const MOST_NAMES: usize = 12;

/// The sum of an input's effects on some pages.
fn effects<'a>(pages: &[&'a Page]) -> BTreeMap<(Kind, &'a str), Effect> {
    let mut sums = BTreeMap::<_, Effect>::new();
    for effect in pages.iter().flat_map(|page| page.effects.iter()) {
        sums.entry((effect.kind, &effect.name[..])).and_modify(|sum| sum.add(effect)).or_insert_with(|| effect.clone());
    }
    sums
}

/// One host's pages.
pub(super) struct Site<'a> {
    pub host: &'a str,
    pub pages: Vec<&'a Page>,
    evidence: &'a Evidence,
    applications: &'a Applications,
    /// On the steady pages. On others, anything may get the blame.
    pub effects: BTreeMap<(Kind, &'a str), Effect>,
    least_senders: Option<u32>,
}

impl<'a> Site<'a> {
    pub fn new(host: &'a str, pages: Vec<&'a Page>, evidence: &'a Evidence, applications: &'a Applications) -> Self {
        let steady: Vec<_> = pages.iter().copied().filter(|page| page.fitness() == Fitness::Steady).collect();
        let least_senders = evidence.least_senders();
        Self { host, effects: effects(&steady), pages, evidence, applications, least_senders }
    }

    /// Whether an input can be removed from a group, on whose pages it has had this effect.
    fn is_harmless(&self, here: &Effect, group: &Group<'_>) -> bool {
        let Some(all) = self.effects.get(&(here.kind, &here.name[..])) else { return false };
        let least_senders = self.least_senders.unwrap_or(1);
        let is_shown = match here.kind {
            _ if here.repute == Repute::Tracking => all.harmless >= 3,
            _ if here.kind == Kind::Parameter && here.repute == Repute::Login => false,
            _ if is_named_like_a_login(here.name.as_bytes()) || !all.is_optional => false,
            // A write would lose it too, and what it does there has not been compared.
            _ if group.paths.iter().any(|path| self.evidence.came_with_a_write(self.host, path, here.id)) => false,
            _ if here.is_in_doubt(all) && !self.is_an_identifier(all) => false,
            // Anyone can show that a made-up value of a login changes nothing.
            Kind::Cookie if self.evidence.is_set(here.kind, here.id) => {
                let changes_a_page = |page: &&Page| {
                    let effect = page.effects.iter().find(|other| other.id == here.id);
                    effect.is_some_and(|effect| effect.is_blamed || page.fitness() == Fitness::ForMembers)
                };
                let is_suspect = self.evidence.is_hidden_from_scripts(here.id) || self.pages.iter().any(changes_a_page);
                let has_forms = self.pages.iter().any(|page| page.is_written_to && group.covers(page));
                all.harmless >= 20 && all.values() >= 5 && !is_suspect && !has_forms
            }
            Kind::Cookie => all.harmless >= 8,
            // A page's number does nothing while it is 1.
            Kind::Parameter => {
                here.is_optional && here.values() >= Values::MOST && here.independent_values() >= least_senders
            }
        };
        is_shown && !here.is_blamed && is_plain_name(&here.name) && all.witnesses() >= least_senders
    }

    /// Whether so many of its values were harmless that one more will be. Where one client may have made them all up,
    /// that is not believed of a parameter, whose usual job is to choose the body.
    fn is_an_identifier(&self, effect: &Effect) -> bool {
        match self.least_senders {
            Some(_) => effect.independent_values() >= Values::MOST,
            None => effect.kind == Kind::Cookie && effect.values() >= Values::MOST,
        }
    }

    /// Whether the origin marks all of its pages so, which shows that it means nothing by it.
    fn always_says(&self, obstacle: Obstacle) -> bool {
        let said: Vec<_> =
            self.pages.iter().filter(|page| !page.is_file).filter_map(|page| page.findings.obstacle).collect();
        said.len() >= 5 && said.iter().all(|&said| said == obstacle || said == Obstacle::SetCookie)
    }

    pub fn rules(&self) -> Vec<Suggestion> {
        groups(&self.pages, self.evidence).iter().filter_map(|group| self.rule(group)).collect()
    }

    fn rule(&self, group @ Group { paths, pages }: &Group<'_>) -> Option<Suggestion> {
        let (first, effects) = (pages.first()?, effects(pages));
        let obstacle = first.findings.obstacle.filter(|&obstacle| obstacle < Obstacle::SetCookie)?;
        let is_held_by_cookies = pages.iter().any(|page| page.uncached.iter().any(|&(reason, ..)| reason == "cookie"));
        let is_of_use = |effect: &Effect| match effect.kind {
            Kind::Cookie => obstacle != Obstacle::None || is_held_by_cookies,
            // A file's parameter is most often its version.
            Kind::Parameter => effect.repute == Repute::Tracking || !first.is_file,
        };
        let mut removed: Vec<_> =
            effects.values().filter(|effect| self.is_harmless(effect, group) && is_of_use(effect)).collect();
        removed.sort_by_key(|effect| std::cmp::Reverse(effect.spread()));
        let commonest = removed.first().map_or(0, |effect| effect.seen);
        removed.retain(|effect| effect.seen * 100 >= commonest);
        removed.truncate(MOST_NAMES);
        let (cookies, parameters) = (names(&removed, Kind::Cookie), self.parameter_patterns(&removed, &effects));
        let (answers, repeats) =
            pages.iter().fold((0, 0), |sum, page| (sum.0 + page.findings.answers, sum.1 + page.findings.repeats));
        if repeats < LEAST_REPEATS || (obstacle == Obstacle::None && cookies.is_empty() && parameters.is_empty()) {
            return None;
        }

        let ttl = ttl(pages);
        let mut toml = ["[[route]]\n".into(), setting("host", self.host), setting("path", paths.clone())].concat();
        for (key, names) in [("ignore_cookies", &cookies), ("drop_query", &parameters)] {
            toml += &if names.is_empty() { String::new() } else { setting(key, names.clone()) };
        }
        toml += &match obstacle {
            Obstacle::None if first.ruled_ttl.is_none() => String::new(),
            Obstacle::ZeroLifetime => setting("force_ttl", lifetime(ttl)),
            Obstacle::NoStore => setting("overrule", "no-store") + &setting("default_ttl", lifetime(ttl)),
            Obstacle::Private => setting("overrule", "private") + &setting("default_ttl", lifetime(ttl)),
            _ => setting("default_ttl", lifetime(ttl)),
        };

        let is_sure = obstacle <= Obstacle::NoLifetime
            || (obstacle != Obstacle::Private
                && self.always_says(obstacle)
                && pages.iter().all(|page| page.findings.is_shared));
        let mut evidence =
            vec![format!("Of {answers} answers for guests, {repeats} repeated an earlier body. {}", grounds(pages))];
        evidence.extend(explain(obstacle, first.ruled_ttl.is_some(), is_sure));
        if !removed.is_empty() {
            let counted: Vec<_> =
                removed.iter().map(|effect| format!("{} ({} times)", effect.name, effect.harmless)).collect();
            evidence.push(format!("These came without changing the body: {}.", list(&counted)));
        }
        let kept: Vec<_> = effects.values().filter(|effect| removed.iter().all(|gone| gone.id != effect.id)).collect();
        evidence.extend(self.about_kept(&kept));
        evidence.extend(self.limits(paths));
        let shown: Vec<_> = paths.iter().map(|path| path.trim_start_matches('=')).collect();
        Some(Suggestion {
            title: format!("Cache {} on {}", list(&shown), self.host),
            evidence,
            saved_seconds: Some(
                pages.iter().map(|page| saving(page, (obstacle != Obstacle::None).then_some(ttl), &removed)).sum(),
            ),
            toml,
            is_sure,
        })
    }

    /// Campaigns use a family of names, so one that was seen stands for all, unless another of them matters.
    fn parameter_patterns(&self, removed: &[&Effect], all: &BTreeMap<(Kind, &str), Effect>) -> Vec<String> {
        let is_clear =
            |pattern: &&str| !all.values().any(|effect| effect.is_blamed && wildcard::matches(pattern, &effect.name));
        let widen = |name: String| {
            self.applications.tracking_pattern(&name).filter(is_clear).map_or(name.clone(), String::from)
        };
        let mut patterns: Vec<_> = names(removed, Kind::Parameter).into_iter().map(widen).collect();
        patterns.sort();
        patterns.dedup();
        patterns
    }

    /// What the evidence cannot show.
    fn limits(&self, paths: &[String]) -> Option<String> {
        let has_pattern = paths.iter().any(|path| !path.starts_with('='));
        let limits = [
            has_pattern.then_some("The pattern also covers pages that nobody has asked for yet."),
            self.least_senders.is_none().then_some(
                "Requests came from few addresses, so a page for one network, or one client's inventions, would not show.",
            ),
        ];
        Some(limits.into_iter().flatten().collect::<Vec<_>>().join(" ")).filter(|limits| !limits.is_empty())
    }

    fn about_kept(&self, kept: &[&Effect]) -> Vec<String> {
        let is_login = |effect: &Effect| effect.repute == Repute::Login || self.evidence.is_set(effect.kind, effect.id);
        let say = |what: &str, is_so: &dyn Fn(&Effect) -> bool| {
            let those: Vec<_> =
                kept.iter().copied().filter(|effect| effect.kind == Kind::Cookie && is_so(effect)).collect();
            let names = names(&those, Kind::Cookie);
            (!names.is_empty())
                .then(|| format!("These cookies {what}, so their requests still go to the origin: {}.", list(&names)))
        };
        let changing = say("change the body", &|effect| effect.is_blamed && (effect.seen > 1 || is_login(effect)));
        changing
            .into_iter()
            .chain(say("may be logins", &|effect| !effect.is_blamed && effect.seen > 1 && is_login(effect)))
            .collect()
    }
}

fn names(effects: &[&Effect], kind: Kind) -> Vec<String> {
    effects.iter().filter(|effect| effect.kind == kind).map(|effect| effect.name.to_string()).collect()
}

fn explain(obstacle: Obstacle, has_rule: bool, is_sure: bool) -> Option<String> {
    let said = match obstacle {
        Obstacle::NoLifetime if !has_rule => return Some("The origin gives them no lifetime.".into()),
        Obstacle::ZeroLifetime => "no-cache, or gives them a lifetime of zero",
        Obstacle::NoStore => "no-store",
        Obstacle::Private => "private",
        _ => return None,
    };
    let ending = if is_sure { "as it does all of its pages" } else { "and only you can know whether it has a reason" };
    Some(format!("The origin marks them {said}, {ending}."))
}

/// The waiting that a page would have been spared. `ttl` is `None` if the page has a lifetime already.
pub(super) fn saving(page: &Page, ttl: Option<u32>, removed: &[&Effect]) -> f64 {
    let (answers, repeats) = (f64::from(page.findings.answers), f64::from(page.findings.repeats.max(1)));
    let commonest = |is_removed: bool| {
        let those = page.effects.iter().filter(|effect| removed.iter().any(|gone| gone.id == effect.id) == is_removed);
        (those.map(|effect| f64::from(effect.harmless)).fold(0.0, f64::max) / answers.max(1.0)).min(1.0)
    };
    // Each fetch is followed by the hits that come within its lifetime.
    let share = ttl.map_or(commonest(true), |ttl| {
        let hits = page.requests as f64 * f64::from(ttl) / page.span().as_secs_f64().max(1e-3);
        (hits / (1.0 + hits) * answers / repeats).min(1.0)
    });
    page.findings.repeated_waiting * share * (1.0 - commonest(false))
}
