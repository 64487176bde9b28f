//! Warms a cache by crawling a site through it, depth first (Kalyanasundaram et al., "Caching for
//! Web Searching"). The paper shows that no order of search does better by more than a constant.
//!
//! The crawler remembers each page's links, so unlike the paper's it steps back for free.

mod client;
mod links;
mod robots;
mod summary;

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::rc::Rc;
use std::time::{Duration, Instant};

use http::StatusCode;

use self::client::Client;
pub(crate) use self::client::WayIn;
use self::links::{Link, Role};
use self::robots::Robots;
use self::summary::Summary;
#[cfg(fuzzing)]
pub(crate) use self::{links::exercise_links, robots::exercise_robots};
use crate::semantics::target::Url;
use crate::support::error::{Context, Error};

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
    proxy: WayIn,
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
/// Redirects are followed to any host, and the rules found there are for the site of `start`.
async fn read_robots(client: &mut Client, start: &Url) -> Result<Robots, Error> {
    let mut url = start.with_path("/robots.txt");
    for _ in 0..=MOST_ROBOTS_REDIRECTS {
        let doing = format!("cannot fetch {url}");
        let fetched = client.get(&url, |_| true).await.context(&doing)?;
        match fetched.location.as_deref().and_then(|location| Link::new(&url, location, Role::Redirect)) {
            // The proxy lets a local client reach what a site elsewhere must not have it ask for.
            Some(next) if is_local(&next.url) && !is_local(start) => {
                return Err(format!("it redirects to the local address {}", next.url.authority())).context(doing);
            }
            Some(next) => url = next.url,
            _ if fetched.status.is_success() => return Ok(Robots::parse(&fetched.text)),
            _ if fetched.status.is_server_error()
                || fetched.is_from_the_proxy
                || fetched.status == StatusCode::TOO_MANY_REQUESTS =>
            {
                return Err(fetched.complaint()).context(doing);
            }
            _ => return Ok(Robots::default()),
        }
    }
    // A reverse proxy may have been sending the other host's requests to the site itself.
    if url.host() != start.host() {
        return Err(Error::new(format_args!("cannot fetch {url}: it redirects too often")));
    }
    Ok(Robots::default())
}

fn is_local(url: &Url) -> bool {
    match url.bare_host().parse().map(|address: IpAddr| address.to_canonical()) {
        Ok(IpAddr::V4(address)) => address.is_loopback() || address.is_unspecified() || address.is_link_local(),
        Ok(IpAddr::V6(address)) => address.is_loopback() || address.is_unspecified() || address.is_unicast_link_local(),
        Err(_) => url.host().trim_end_matches('.').rsplit('.').next() == Some("localhost"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_and_link_local_hosts_are_local() {
        let is_local = |host| is_local(&Url::parse(&format!("http://{host}/")).unwrap());
        assert_eq!(["127.0.0.2", "[::1]", "[::ffff:127.0.0.1]", "169.254.0.1", "a.localhost"].map(is_local), [true; 5]);
        assert_eq!(["192.0.2.1", "localhost.test"].map(is_local), [false; 2]);
    }
}
