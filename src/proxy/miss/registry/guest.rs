//! Asks a registry, in the background, what it gives to a guest: someone with no credentials but the token that its
//! token service hands to anyone. What a client's own token opens is never evidence, since it may be a member's.
//!
//! The checks of one repository take turns, so the last word on it is that of the latest.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, ETAG};
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::proxy::answer::Served;
use crate::proxy::miss::Cache;
use crate::proxy::request::{Ask, Purpose};
use crate::proxy::storing::Head;
use crate::semantics::Outage;
use crate::semantics::fields::X_FORWARDED_FOR;
use crate::semantics::registry::{self, Kind, Name};
use crate::semantics::target::Url;
use crate::support::expiring::Expiring;
use crate::telemetry::Outcome;
use crate::upstream::{Answer, Outbound};

/// Under way or waiting. As many repositories are remembered.
const MOST_CHECKS: usize = 256;
const LONGEST_CHECK: Duration = Duration::from_secs(20);
const LARGEST_TOKEN: usize = 16 << 10;
/// The rest of a pull relies on the check that began it, and on that check's token, for this long.
const ONE_PULL: Duration = Duration::from_secs(10);
/// A repository or a URL that has given a guest nothing is not troubled again for this long.
const REFUSAL_HOLDS: Duration = Duration::from_secs(60);

pub(in crate::proxy::miss) struct GuestChecks {
    repositories: Mutex<HashMap<Vec<u8>, Arc<tokio::sync::Mutex<Repository>>>>,
    room: Arc<Semaphore>,
    /// The URLs that a guest has lately asked for in vain.
    fruitless: Expiring<()>,
}

#[derive(Default)]
struct Repository {
    /// When the last check set out that did not reuse a token.
    checked: Option<Duration>,
    refused_until: Duration,
    token_url: Option<Url>,
    authorization: Option<HeaderValue>,
}

/// What the registry told the client whose request prompts a check.
struct Prompt {
    at: Duration,
    was_served: bool,
    tag: Option<HeaderValue>,
}

enum Verdict {
    Given(Box<Answer>),
    /// The guest may not read the repository.
    Refused,
    /// That may be about the one URL, or be how the registry hides a repository.
    Withheld(StatusCode),
    /// It is neither given nor refused, as by a redirect that cannot be followed.
    Unclear,
}

impl Default for GuestChecks {
    fn default() -> Self {
        let (room, fruitless) = (Arc::new(Semaphore::new(MOST_CHECKS)), Expiring::new(1 << 10));
        Self { repositories: Mutex::default(), room, fruitless }
    }
}

impl GuestChecks {
    fn repository(&self, key: Vec<u8>) -> Arc<tokio::sync::Mutex<Repository>> {
        let mut repositories = self.repositories.lock();
        if repositories.len() >= MOST_CHECKS && !repositories.contains_key(&key) {
            repositories.retain(|_, repository| Arc::strong_count(repository) > 1);
        }
        repositories.entry(key).or_default().clone()
    }
}

impl Cache {
    /// Call with each answer for a name in a registry. A guest's own copy needs no evidence, but a borrowed one does.
    pub(super) fn consider_guest_check(self: &Arc<Self>, ask: &Ask, served: &Served, is_borrowed: bool) -> Option<()> {
        let (routes, status) = (&self.storing.routes, served.response.status());
        ask.route(routes).downloads.offline_after.filter(|_| served.report.outcome != Outcome::Stale)?;
        let was_served = status.is_success() || status == StatusCode::NOT_MODIFIED;
        let is_needed = if was_served { ask.authorising.is_some() || is_borrowed } else { is_refusal(status) };
        let room = is_needed.then(|| self.guest_checks.room.clone().try_acquire_owned().ok())??;
        let prompt = Prompt { at: self.clock.uptime(), was_served, tag: served.response.headers().get(ETAG).cloned() };
        let (cache, guest) = (self.clone(), ask.derive(Purpose::GuestCheck, None, routes)?);
        tokio::spawn(async move {
            cache.check_as_guest(&guest, prompt).await;
            drop(room);
        });
        Some(())
    }

    async fn check_as_guest(&self, guest: &Ask, prompt: Prompt) -> Option<()> {
        let name = self.name_in_registry(guest)?;
        let repository =
            self.guest_checks.repository([name.root.as_bytes(), &self.fact(guest, name, name.repository)].concat());
        let mut repository = repository.lock().await;
        let (now, noted) = (self.clock.uptime(), self.guests_head(guest, name).await);
        // A pull begins with a tag. That, or a refusal, may be the first sign that the repository has turned private.
        let is_mid_pull = prompt.was_served && name.kind != Kind::Tag;
        let is_recent = repository.checked.is_some_and(|at| at > prompt.at || (is_mid_pull && now < at + ONE_PULL));
        let has_nothing_to_add = match &noted {
            _ if !prompt.was_served => is_recent || self.repository_mark(guest, name).await.is_none(),
            Some(noted) => is_recent && (is_mid_pull || noted.get(ETAG) == prompt.tag.as_ref()),
            None => self.guest_checks.fruitless.get(guest.url.as_str(), now).is_some(),
        };
        (now >= repository.refused_until && !has_nothing_to_add).then_some(())?;
        // A token may go on opening what has been closed since it was issued.
        if !is_recent {
            (repository.checked, repository.authorization) = (Some(now), None);
        }
        let verdict =
            tokio::time::timeout(LONGEST_CHECK, self.ask_as_guest(guest, name, &mut repository)).await.ok()??;
        if prompt.was_served && !matches!(verdict, Verdict::Given(_)) {
            self.guest_checks.fruitless.insert(guest.url.as_str(), (), now + REFUSAL_HOLDS);
        }
        let is_private = match verdict {
            Verdict::Given(answer) => {
                self.note_public(guest, name, Head::of(&answer)).await;
                false
            }
            Verdict::Unclear => false,
            Verdict::Refused => true,
            Verdict::Withheld(_) if noted.is_some() => true,
            // A blob's storage may take only GET, and a tag may be missing for everyone.
            Verdict::Withheld(status) => {
                name.kind != Kind::Blob && (prompt.was_served || status == StatusCode::FORBIDDEN)
            }
        };
        if is_private {
            repository.refused_until = now + REFUSAL_HOLDS;
            self.note_private(guest, name).await;
        }
        Some(())
    }

    /// `None` if the registry or its token service has failed.
    async fn ask_as_guest(&self, guest: &Ask, name: Name<'_>, repository: &mut Repository) -> Option<Verdict> {
        // The first try may only learn where tokens come from, or that its own has run out.
        for _ in 0..2 {
            if let Some(url) = repository.token_url.take_if(|_| repository.authorization.is_none()) {
                let answer = self.forwarder.ask_on_behalf(guest, &url).await.ok()?;
                if is_refusal(answer.head.status) {
                    return Some(Verdict::Refused);
                }
                (answer.head.status == StatusCode::OK).then_some(())?;
                let body = Limited::new(answer.body, LARGEST_TOKEN).collect().await.ok()?.to_bytes();
                (repository.authorization, repository.token_url) = (Some(registry::authorization(&body)?), Some(url));
            }
            let as_guest = |outbound: &mut Outbound| {
                outbound.headers.remove(X_FORWARDED_FOR);
                outbound.headers.extend(repository.authorization.clone().map(|token| (AUTHORIZATION, token)));
            };
            let answer = self.forwarder.forward(guest, None, as_guest).await.ok()?;
            match answer.head.status {
                StatusCode::OK => return Some(Verdict::Given(answer)),
                StatusCode::UNAUTHORIZED => {
                    (repository.authorization, repository.token_url) = (None, name.token_url(&answer.head.headers));
                    if repository.token_url.is_none() {
                        break;
                    }
                }
                status if is_refusal(status) => return Some(Verdict::Withheld(status)),
                status => return Outage::of_status(status).is_none().then_some(Verdict::Unclear),
            }
        }
        Some(Verdict::Refused)
    }
}

fn is_refusal(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 403 | 404 | 410 | 451)
}
