//! The URLs and prefixes that a purge names, in each form under which they may be stored.

use http::Method;
use percent_encoding::percent_decode_str;

use crate::routes::Routes;
use crate::semantics::fields::pattern::Paths;
use crate::semantics::spellings;
use crate::semantics::target::{Scheme, Url};
use crate::store::Target;

/// Paths times hosts. Each prefix means looking at every object.
const MOST_PLACES: usize = 256;

/// What the fields of a purge say of where it applies. The request's own URL supplies the rest.
#[derive(Default)]
pub(super) struct Places {
    pub paths: Vec<Paths>,
    /// An empty one stands for every host.
    pub hosts: Option<Vec<String>>,
    /// The request's path is a regular expression.
    pub is_regex: bool,
}

impl Places {
    pub fn targets(self, method: &Method, url: &Url, routes: &Routes) -> Result<Vec<Target>, String> {
        let hosts = self.hosts.unwrap_or_else(|| vec![if self.paths.is_empty() { url.authority() } else { "" }.into()]);
        let paths = if self.paths.is_empty() { vec![own_path(method, url, self.is_regex)?] } else { self.paths };
        if hosts.len() * paths.len() > MOST_PLACES {
            return Err(format!("it names more than {MOST_PLACES} URLs"));
        }
        let mut targets = Vec::new();
        for (site, paths) in hosts
            .iter()
            .flat_map(|host| sites(host))
            .flat_map(|site| paths.iter().map(move |paths| (site.clone(), paths)))
        {
            let (Paths::Exactly(path) | Paths::StartingWith(path)) = paths;
            for spelling in spellings::of(&format!("{site}{path}")) {
                let named: Result<Vec<_>, _> = match paths {
                    Paths::StartingWith(_) if spelling == "/" => return Ok(vec![Target::All]),
                    Paths::StartingWith(_) => Target::pattern(&spelling).map(|start| vec![Target::Prefix(start)]),
                    Paths::Exactly(_) => routes
                        .stored_forms(&spelling)
                        .iter()
                        .map(|form| Target::pattern(form).map(Target::Url))
                        .collect(),
                };
                for target in named? {
                    if !targets.contains(&target) {
                        targets.push(target);
                    }
                }
            }
        }
        Ok(targets)
    }
}

/// What `PURGE` would cover with this URL, and any doubt about that. A bare path stands for every host.
pub(crate) fn meant_by(url_or_path: &str, routes: &Routes) -> Result<(Vec<Target>, Option<String>), String> {
    let pattern = Target::pattern(url_or_path)?;
    let hosts = pattern.starts_with('/').then(|| vec![String::new()]);
    let url = Url::parse(url_or_path).or_else(|| Url::new(Scheme::Http, "any", &pattern)).ok_or("it is no URL")?;
    Ok((Places { hosts, ..Places::default() }.targets(&Method::GET, &url, routes)?, doubt(&url)))
}

/// A purge for an HTTPS site usually comes in plain HTTP, and its port 443 is then not left out as a key's is.
fn sites(host: &str) -> Vec<String> {
    match host {
        "" => vec![String::new()],
        _ if host.ends_with(":443") => vec![format!("https://{host}"), format!("http://{host}")],
        _ if host.ends_with(":80") => vec![format!("http://{host}"), format!("https://{host}")],
        _ => vec![format!("http://{host}")],
    }
}

fn own_path(method: &Method, url: &Url, is_said_to_be_regex: bool) -> Result<Paths, &'static str> {
    let path = url.path_and_query();
    let is_regex = is_said_to_be_regex || path.ends_with(".*") || (method == "BAN" && has_signs_of_regex(url));
    match path.strip_suffix(if is_regex { ".*" } else { "*" }) {
        Some(start) if !is_regex => Ok(Paths::StartingWith(start.trim_end_matches('*').into())),
        Some(start) if !(start.contains(['*', '+', '(', '$']) || has_signs_of_regex(url)) => {
            Ok(Paths::StartingWith(start.strip_suffix("/?").filter(|rest| !rest.is_empty()).unwrap_or(start).into()))
        }
        _ if is_regex => Err("the only regular expression understood in a path is a prefix followed by .*"),
        _ => Ok(Paths::Exactly(path.into())),
    }
}

/// Why a URL that is taken as it stands may have been meant as a pattern.
pub(super) fn doubt(url: &Url) -> Option<String> {
    let has_wildcard = url.path_and_query().trim_end_matches('*').contains('*');
    (has_wildcard || has_signs_of_regex(url)).then(|| "its path looks like a pattern that is not understood".into())
}

/// Clients escape some of them.
fn has_signs_of_regex(url: &Url) -> bool {
    let path = percent_decode_str(url.path()).decode_utf8_lossy();
    let whole = url.path_and_query();
    path.contains(['|', '^', '\\', '[', '{'])
        || path.contains(".+")
        || whole.ends_with('$')
        || ["(?", ")?$", ")+"].iter().any(|sign| whole.contains(sign))
}
