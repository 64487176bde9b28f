//! What a registry is known to give to guests, and how that stands in for it.
//!
//! The evidence is notes in the store, so it is budgeted, purged and kept on disk as objects are. A repository's note
//! holds a random mark, and a URL's note counts only under that mark. So losing one note ends the whole repository's.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::proxy::answer::body::Body;
use crate::proxy::answer::{Reason, Report, Served, present};
use crate::proxy::miss::Cache;
use crate::proxy::request::Ask;
use crate::proxy::storing::Head;
use crate::semantics::cache_status::Forward;
use crate::semantics::caching::conditional;
use crate::semantics::fields::value;
use crate::semantics::registry::{self, CONTENT_DIGEST, Kind, Name};
use crate::semantics::{Audience, Variant};
use crate::store::{Object, authorised_key};
use crate::telemetry::Outcome;

const TAKES_GUESTS: &[u8] = b"takes guests";

impl Cache {
    pub(in crate::proxy::miss) async fn offline_for_registry(&self, ask: &Ask) -> Option<Served> {
        if self.is_answerable_ping(ask).await {
            return Some(no_token_needed());
        }
        let name = self.name_in_registry(ask)?;
        let guests = self.guests_head(ask, name).await?;
        conditional::is_expected(&ask.headers, guests.get(ETAG).map(HeaderValue::as_bytes)).then_some(())?;
        let copy = self.copy_described(ask, name, &guests).await?;
        self.serve_body(ask, &copy, guests, Report::new(Outcome::Stale, Some(Reason::Offline)))
    }

    /// Whether it asks if a token is needed, of a registry that has given something to a guest.
    pub(in crate::proxy::miss) async fn is_answerable_ping(&self, ask: &Ask) -> bool {
        let Some(root) = registry::pinged(&ask.url) else { return false };
        self.store.is_noted(root, TAKES_GUESTS).await
    }

    async fn copy_described(&self, ask: &Ask, name: Name<'_>, guests: &HeaderMap) -> Option<Arc<Object>> {
        let (own, digest) = (self.whole_file(ask, &authorised_key(ask.url.as_str())).await, name.digest(guests));
        let has_its_tag =
            |copy: &Object| guests.get(ETAG).is_some_and(|tag| copy.description.headers().get(ETAG) == Some(tag));
        let has_its_digest = |copy: &Arc<Object>| {
            digest.zip(copy.length()).is_some_and(|(digest, length)| registry::describes(guests, digest, length))
        };
        let is_verified = name.kind != Kind::Tag && ask.route(&self.storing.routes).downloads.digest_in_path;
        match own.filter(|own| if is_verified { has_its_digest(own) } else { has_its_tag(own) }) {
            // Many clients learn a tag's digest by HEAD, and only ever fetch that.
            None => self.copy_with_digest(ask, name, digest?).await.filter(has_its_digest),
            own => own,
        }
    }

    /// What a guest was last told of this URL, if it and its repository are public.
    pub(super) async fn guests_head(&self, ask: &Ask, name: Name<'_>) -> Option<HeaderMap> {
        let mark = self.repository_mark(ask, name).await?;
        Some(self.store.recorded(ask.url.as_str(), mark.as_bytes(), &ask.query()).await?.description.headers())
    }

    /// `None` unless the repository is public.
    pub(super) async fn repository_mark(&self, ask: &Ask, name: Name<'_>) -> Option<HeaderValue> {
        self.repository_note(ask, name).await?.description.headers().remove(ETAG)
    }

    async fn repository_note(&self, ask: &Ask, name: Name<'_>) -> Option<Arc<Object>> {
        self.store.recorded(name.root, &self.fact(ask, name, name.repository), &ask.query()).await
    }

    async fn mark_repository(&self, ask: &Ask, name: Name<'_>, mark: Option<HeaderValue>) {
        let (fact, fields) = (self.fact(ask, name, name.repository), mark.into_iter().map(|it| (ETAG, it)).collect());
        self.store.record(name.root, &fact, &fields, Variant::default(), Audience::EVERYONE).await;
    }

    /// `head` is that of a 200 to `guest`.
    pub(super) async fn note_public(&self, guest: &Ask, name: Name<'_>, head: Head<'_>) {
        let kept = [CONTENT_TYPE, CONTENT_LENGTH, ETAG, CONTENT_DIGEST].into_iter();
        let fields: HeaderMap = kept.filter_map(|name| Some((name.clone(), head.headers.get(name)?.clone()))).collect();
        if self.guests_head(guest, name).await.as_ref() != Some(&fields) {
            let known = self.repository_mark(guest, name).await;
            let mark = known.clone().unwrap_or_else(|| value(fastrand::u128(..).to_string()));
            if known.is_none() {
                self.mark_repository(guest, name, Some(mark.clone())).await;
            }
            let mut variant = Variant::default();
            if name.kind == Kind::Tag {
                variant.add_kind(&guest.headers, head.status, head.headers);
            }
            self.store.record(guest.url.as_str(), mark.as_bytes(), &fields, variant, head.reach).await;
        }
        self.store.note(name.root, TAKES_GUESTS).await;
    }

    pub(super) async fn note_private(&self, ask: &Ask, name: Name<'_>) {
        // It was once given without any token.
        if self.store.holds(ask.key()) {
            self.note_closure(ask).await;
        }
        if let Some(note) = self.repository_note(ask, name).await
            && note.description.headers().contains_key(ETAG)
        {
            // There may be no room for the new note. Writing it waits until the old one has left the disk.
            self.store.discard(&note);
            self.mark_repository(ask, name, None).await;
        }
    }
}

/// The client then asks without one, so the token service need not be there either.
fn no_token_needed() -> Served {
    let version = HeaderName::from_static("docker-distribution-api-version");
    let fields = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store"), (version, "registry/2.0")];
    let fields = fields.into_iter().map(|(name, text)| (name, HeaderValue::from_static(text))).collect();
    let response = present::response(StatusCode::OK, fields, Body::Text(Bytes::from_static(b"{}")));
    Served::new(response, Outcome::Stale, Reason::Offline).forwarded(Forward::Stale)
}
