//! Answers from parts. The rest of the proxy treats an outline as it does any response, and makes an answer whose body
//! is yet to be supplied. That is done here: from the store where it can be, and else from the origin.

mod cursor;
mod download;
mod mirror;
mod parallel;
mod whole;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use self::cursor::Cursor;
use self::download::Download;
pub(super) use self::download::Refusal;
pub(super) use self::parallel::Hosts;
use super::answer::{Outlined, Served};
use super::forward::Forwarder;
use super::request::{Ask, Purpose};
use super::storing::Storing;
use crate::semantics::cache_status::Forward;
use crate::store::{Description, Object, Parts, Reader, Store};
use crate::support::failure::Failure;
use crate::telemetry::{Metrics, Outcome};

/// A range that starts further than this past what has arrived is fetched on its own.
pub(super) const SEEK_AHEAD: u64 = 256 << 10;
pub(super) const LOOK_FOR_READERS: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Supplier {
    pub store: Arc<Store>,
    pub storing: Arc<Storing>,
    pub forwarder: Arc<Forwarder>,
    pub metrics: Arc<Metrics>,
    pub hosts: Arc<Hosts>,
}

impl Supplier {
    /// The body that `description` is of, in parts. `None` if no more of it could be asked for and known to belong.
    pub fn download(self: &Arc<Self>, ask: &Ask, description: &Description, length: u64) -> Option<Download> {
        self.storing.may_join(ask, &description.headers()).then(|| self.open(ask, description, length))?
    }

    fn open(self: &Arc<Self>, ask: &Ask, description: &Description, length: u64) -> Option<Download> {
        let parts = Parts::of(&self.store, ask.key(), description, length)?;
        let ask = Arc::new(ask.derive(Purpose::Client, None, &self.storing.routes)?);
        Some(Download { supplier: self.clone(), ask, parts })
    }

    /// `reader` is for all of `object`. If that is arriving, it is on another client's credentials, which may run out
    /// before it has. This request then fetches the rest with its own.
    pub fn with_own_fallback(self: &Arc<Self>, ask: &Ask, object: &Object, reader: Reader) -> Reader {
        let is_following = ask.authorising.is_some() && !object.is_complete() && !object.is_outline();
        let length = object.length().filter(|_| is_following);
        let Some(download) = length.and_then(|length| self.download(ask, &object.description, length)) else {
            return reader;
        };
        let (wanted, mut supplied) = (vec![reader.span()], Reader::unsupplied(download.parts.version.length));
        supplied.supply(mirror::supply(Cursor::after(download, reader), wanted).boxed());
        supplied
    }

    /// The first fetch is begun before the head goes out, while a refusal can still get an answer of its own.
    pub async fn supply(self: &Arc<Self>, ask: &Ask, mut served: Served, may_fetch: bool) -> Result<Served, Refusal> {
        let Some(Outlined { description, run }) = served.outline.take().map(|it| *it) else { return Ok(served) };
        let wanted = served.response.body().wanted();
        if wanted.is_empty() {
            return Ok(served);
        }
        let download = description.outline_of.and_then(|length| self.open(ask, &description, length.get()));
        let mut cursor = Cursor::new(download.ok_or_else(|| Refusal::Failed(Failure::unreadable()))?, run);
        if let Some(is_own_fetch) = cursor.prepare(&wanted, may_fetch).await? {
            let report = &mut served.report;
            report.outcome = if is_own_fetch { Outcome::Miss } else { Outcome::Collapsed };
            (report.forward, report.origin_status, report.reason, report.ttl) =
                (Some(Forward::Partial), None, None, None);
        }
        served.response.body_mut().supply(mirror::supply(cursor, wanted).boxed());
        Ok(served)
    }
}
