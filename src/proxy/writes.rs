//! What a write does to the store: it removes its own URL, and an editor's expires the site's pages.
//!
//! A write that the origin may have carried out counts, whether or not anyone sees its answer.

use std::sync::Arc;

use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::forward::Forwarder;
use super::request::Ask;
use super::services::{Services, purge_everywhere};
use crate::routes::Routes;
use crate::routes::edits::{self, Expiry};
use crate::semantics::target::Url;
use crate::semantics::{location, webdav};
use crate::store::{Purge, Target};
use crate::support::failure::{Cause, Failure};
use crate::support::outlasting::Outlasting;
use crate::support::request_body::RequestBody;
use crate::upstream::{Answer, Outbound};

/// How much of a form is searched for the parameters that mark an edit.
const MOST_FORM_BYTES: usize = 64 << 10;

/// A request by an editor.
#[derive(Clone, Copy, PartialEq)]
enum PossibleEdit {
    Write,
    /// A write that counts only with certain parameters.
    Form,
    /// A GET with a parameter that makes it a write.
    Link,
}

/// What has been sent of a write.
#[derive(Default)]
struct Sent {
    form: Mutex<Vec<u8>>,
    all: Notify,
}

pub(super) struct Writes {
    pub services: Services,
    pub routes: Arc<Routes>,
    pub forwarder: Arc<Forwarder>,
}

impl Writes {
    pub fn is_write(&self, ask: &Ask) -> bool {
        !ask.method.is_safe() || self.possible_edit(ask).is_some()
    }

    /// Where the store must learn its outcome, a write outlasts its client. Any other ends when that leaves.
    pub async fn forward(self: &Arc<Self>, ask: &Arc<Ask>, body: Option<RequestBody>) -> Result<Box<Answer>, Failure> {
        let (edit, sent) = (self.possible_edit(ask), Arc::<Sent>::default());
        let writing = self.clone().write(ask.clone(), body, edit, sent.clone());
        if edit.is_some()
            || self.services.store.holds(ask.url.as_str())
            || webdav::may_change_a_folder(&ask.method, &ask.url, &ask.headers)
        {
            return Outlasting::new(writing, std::future::pending::<()>()).await;
        }
        // A client that sends a request and closes at once means it to reach the origin.
        let once_sent = async {
            sent.all.notified().await;
            ask.interim.iter().for_each(|exchange| exchange.allow_cancelling());
            std::future::pending().await
        };
        tokio::select! {
            biased;
            outcome = writing => outcome,
            never = once_sent => never,
        }
    }

    async fn write(
        self: Arc<Self>,
        ask: Arc<Ask>,
        body: Option<RequestBody>,
        edit: Option<PossibleEdit>,
        sent: Arc<Sent>,
    ) -> Result<Box<Answer>, Failure> {
        let watch = |outbound: &mut Outbound| {
            let sent = sent.clone();
            outbound.upload_sink = Some(Arc::new(move |data, is_last| {
                if edit == Some(PossibleEdit::Form) {
                    let mut form = sent.form.lock();
                    let room = MOST_FORM_BYTES - form.len();
                    form.extend_from_slice(&data[..data.len().min(room)]);
                }
                is_last.then(|| sent.all.notify_one());
            }));
        };
        let mut unknown = UnknownOutcome((!ask.method.is_safe()).then_some((&self, &ask)));
        let outcome = self.forwarder.forward(&ask, body, watch).await;
        let is_edit = match &outcome {
            Ok(answer) => {
                let (status, headers) = (answer.head.status, &answer.head.headers);
                if unknown.0.take().is_some() && (status.is_success() || status.is_redirection()) {
                    self.invalidate_changed(&ask, status, headers);
                }
                edit.is_some()
                    && !edits::is_refusal(&ask.url, status, headers)
                    && !ask.route(&self.routes).expire_unless_set.is_any_set_by(headers)
            }
            Err(failure) => {
                let was_sent =
                    matches!(failure.cause, Cause::ResponseTimeout | Cause::ConnectionClosed | Cause::BadResponse);
                unknown.0.take_if(|_| !was_sent);
                was_sent
            }
        };
        drop(unknown);
        let is_marked = || edits::has_parameter(&ask.route(&self.routes).expire_if, &ask.url, &sent.form.lock());
        if is_edit && edit.is_some_and(|edit| edit != PossibleEdit::Form || is_marked()) {
            // Before the client has the answer, so that the page which it leads to is new for everyone.
            self.expire_pages(&ask.url).await;
        }
        outcome
    }

    fn possible_edit(&self, ask: &Ask) -> Option<PossibleEdit> {
        let route = ask.route(&self.routes);
        let is_link = || {
            ask.method == Method::GET
                && !route.expire_on_get.is_empty()
                && edits::has_parameter(&route.expire_on_get, &ask.url, &[])
        };
        let edit = match ask.method.is_safe() {
            true => is_link().then_some(PossibleEdit::Link)?,
            false if route.expire_if.is_empty() => PossibleEdit::Write,
            false => PossibleEdit::Form,
        };
        route.expire_on_write.is_any_in(&ask.headers).then_some(edit)
    }

    /// RFC 9111 §4.4. Another site's URLs are left alone, or any origin could empty the store.
    fn invalidate_changed(&self, ask: &Ask, status: StatusCode, response: &HeaderMap) {
        let (url, changes) = (&ask.url, webdav::changes(&ask.method, &ask.url, &ask.headers, status));
        let named = location::FIELDS.map(|name| location::resolve(url, response, name));
        let own = named.iter().flatten().filter(|other| other.authority() == url.authority());
        own.chain(&changes.urls).for_each(|url| self.invalidate_url(url, false));
        self.invalidate_own(ask, false);
        // Softly, since the origin may have changed nothing. A 304 then brings each copy back.
        for folder in changes.folders {
            self.invalidate(Purge { target: Target::Prefix(folder.place().into()), soft: true });
        }
    }

    /// The URLs that the request itself names.
    fn invalidate_own(&self, ask: &Ask, soft: bool) {
        let destination = webdav::destination(&ask.method, &ask.url, &ask.headers);
        destination.iter().chain([&ask.url]).for_each(|url| self.invalidate_url(url, soft));
    }

    fn invalidate_url(&self, url: &Url, soft: bool) {
        self.invalidate(Purge { target: Target::of(&self.routes.key_for(url.clone())), soft });
    }

    fn invalidate(&self, purge: Purge) {
        let _announcement = self.services.cluster.as_ref().map(|cluster| cluster.announce(purge.clone()));
        self.services.store.invalidate_all(purge);
    }

    async fn expire_pages(self: &Arc<Self>, url: &Url) {
        let (writes, tag) = (self.clone(), self.routes.pages_tag(url));
        let expiry = self.services.edit_pace.lock().note_write(&tag, self.services.clock.uptime());
        match expiry {
            Expiry::Now => self.expire([tag]).await,
            Expiry::After(wait) => drop(tokio::spawn(async move {
                tokio::time::sleep(wait).await;
                let due = writes.services.edit_pace.lock().take_due();
                writes.expire(due).await;
            })),
            Expiry::Arranged => {}
        }
    }

    async fn expire(&self, tags: impl IntoIterator<Item = String>) {
        let (targets, Services { store, cluster, .. }) = (tags.into_iter().map(Target::Tag).collect(), &self.services);
        if let Err(why) = purge_everywhere(store, cluster.as_deref(), targets, true).await {
            tracing::warn!("cannot expire the pages after an edit: {why}");
        }
    }
}

/// Makes the copies of a write's URLs stale when it is dropped. They are not removed, since the origin may be failing.
struct UnknownOutcome<'a>(Option<(&'a Writes, &'a Ask)>);

impl Drop for UnknownOutcome<'_> {
    fn drop(&mut self) {
        self.0.inspect(|(writes, ask)| writes.invalidate_own(ask, true));
    }
}
