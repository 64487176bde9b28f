//! Warms a cache by crawling a site through it, depth first (Kalyanasundaram et al., "Caching for
//! Web Searching"). The paper shows that no order of search does better by more than a constant.
//!
//! The crawler remembers each page's links, so unlike the paper's it steps back for free.

mod client;
mod links;
mod robots;
mod summary;

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::rc::Rc;
use std::time::{Duration, Instant};

use http::StatusCode;

use self::client::Client;
use self::links::{Link, Role};
use self::robots::Robots;
#[cfg(fuzzing)]
pub(crate) use self::robots::exercise_robots;
use self::summary::Summary;
use crate::config::Parent;
use crate::error::{Context, Error};
use crate::semantics::target::Url;

const MOST_ROBOTS_REDIRECTS: usize = 5;
/// The crawl ends when this many requests in a row have had no answer.
const MOST_SILENCES: u32 = 10;

pub(crate) struct Limits {
    pub pages: NonZeroU32,
    pub depth: Option<u32>,
    /// Requests a second.
    pub rate: NonZeroU32,
}

struct Visit {
    /// The fewest links from the start by which it has been reached.
    depth: u32,
    /// Kept only under a depth limit, where a shorter way to it can bring more into range.
    links: Rc<[Link]>,
}

struct Crawl<'a> {
    client: Client,
    site: Url,
    limits: &'a Limits,
    robots: Robots,
    visits: HashMap<Url, Visit>,
    summary: Summary,
    silences: u32,
}

/// `progress` is told of each URL before it is fetched.
pub(crate) async fn warm(
    start: Url,
    proxy: Parent,
    limits: &Limits,
    progress: impl Fn(&Summary, &Url),
) -> Result<Summary, Error> {
    let started = Instant::now();
    let mut client = Client::new(proxy, Duration::from_secs(1) / limits.rate.get());
    let robots = read_robots(&mut client, &start).await?;
    client.slow_to(robots.delay);
    if !robots.allows(&start) {
        return Err(Error::new(format_args!("robots.txt does not allow {start}")));
    }
    let mut sitemaps: Vec<_> =
        robots.sitemaps.iter().filter_map(|text| Link::new(&start, text, Role::Sitemap)).collect();
    if sitemaps.is_empty() {
        sitemaps.extend(Link::new(&start, "/sitemap.xml", Role::GuessedSitemap));
    }
    let mut crawl = Crawl {
        client,
        site: start.root(),
        limits,
        robots,
        visits: HashMap::new(),
        summary: Summary::default(),
        silences: 0,
    };
    let mut stack: Vec<_> =
        sitemaps.into_iter().chain([Link { url: start, role: Role::Page }]).map(|link| (link, 0)).collect();
    while let Some((link, depth)) = stack.pop() {
        let links = crawl.visit(&link, depth, &progress).await?;
        // What a page needs to be shown, or redirects to, is no further from the start than the page.
        let deeper = links.iter().rev().map(|link| (link.clone(), depth + u32::from(link.role == Role::Page)));
        stack.extend(deeper.filter(|(link, depth)| {
            link.url.site() == crawl.site.site() && limits.depth.is_none_or(|most| *depth <= most)
        }));
    }
    crawl.summary.took = started.elapsed();
    Ok(crawl.summary)
}

impl Crawl<'_> {
    /// Returns the links to follow from it.
    async fn visit(&mut self, link: &Link, depth: u32, progress: impl Fn(&Summary, &Url)) -> Result<Rc<[Link]>, Error> {
        if let Some(visit) = self.visits.get_mut(&link.url) {
            let is_shorter = depth < visit.depth;
            visit.depth = visit.depth.min(depth);
            return Ok(if is_shorter { visit.links.clone() } else { Rc::default() });
        }
        let mut links = Rc::default();
        if link.url.site() != self.site.site() || !self.robots.allows(&link.url) {
            self.summary.disallowed += u32::from(link.role != Role::GuessedSitemap);
        } else if self.summary.fetched >= self.limits.pages.get() {
            self.summary.reached_limit |= link.role != Role::GuessedSitemap;
        } else {
            progress(&self.summary, &link.url);
            links = self.fetch(link).await?.into();
        }
        self.visits.insert(
            link.url.clone(),
            Visit { depth, links: if self.limits.depth.is_some() { Rc::clone(&links) } else { Rc::default() } },
        );
        Ok(links)
    }

    async fn fetch(&mut self, link: &Link) -> Result<Vec<Link>, Error> {
        let is_start = self.visits.is_empty();
        let outcome = self.client.get(&link.url, |media_type| links::has_links(media_type, link.role)).await;
        self.silences = if outcome.is_ok() { 0 } else { self.silences + 1 };
        let problem = match &outcome {
            Ok(fetched) if fetched.status.as_u16() < 400 => {
                self.summary.add(fetched);
                let links = links::extract(link, fetched);
                return match &links[..] {
                    [Link { url, role: Role::Redirect }] if is_start && url.site() != self.site.site() => {
                        Err(Error::new(format_args!("{} redirects to another site; warm {url} instead", link.url)))
                    }
                    _ => Ok(links),
                };
            }
            Ok(_) if link.role == Role::GuessedSitemap => return Ok(Vec::new()),
            Ok(fetched) => fetched.complaint(),
            Err(error) => error.to_string(),
        };
        if is_start || self.silences >= MOST_SILENCES {
            return Err(problem).context(format_args!("cannot fetch {}", link.url));
        }
        self.summary.fetched += 1;
        self.summary.failures.push(format!("{}: {problem}", link.url));
        Ok(Vec::new())
    }
}

/// RFC 9309 §2.3.1: a file that is not there allows everything, and one that cannot be had allows nothing.
async fn read_robots(client: &mut Client, start: &Url) -> Result<Robots, Error> {
    let mut url = start.with_path("/robots.txt");
    for _ in 0..=MOST_ROBOTS_REDIRECTS {
        let doing = format!("cannot fetch {url}");
        let fetched = client.get(&url, |_| true).await.context(&doing)?;
        match fetched.location.as_deref().and_then(|location| url.join(location)) {
            Some(next) if next.host() == start.host() => url = next,
            _ if fetched.status.is_success() => return Ok(Robots::parse(&fetched.text)),
            _ if fetched.status.is_server_error()
                || fetched.is_from_the_proxy
                || fetched.status == StatusCode::TOO_MANY_REQUESTS =>
            {
                return Err(fetched.complaint()).context(doing);
            }
            _ => break,
        }
    }
    Ok(Robots::default())
}
