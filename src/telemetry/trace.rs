//! Those who watch requests live, and the text that they are sent. A request never waits for a watcher.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use http::HeaderMap;
use http::header::{AUTHORIZATION, SET_COOKIE};
use parking_lot::Mutex;
use tokio::sync::mpsc::{self, error::TrySendError};

use super::log_format::LogFormat;
use super::log_line::{Entry, Formatter, escape};
use super::story::Step;
use crate::access::Network;
use crate::semantics::fields::identity::{cookies, is_token_field};
use crate::semantics::fields::split_at;
use crate::support::wildcard;

const MOST_WATCHERS: usize = 8;
/// Requests that a watcher has yet to read. It misses any more.
const MOST_BEHIND: usize = 256;
/// The fields whose values are shown. They bear on caching, and hold no secret.
const SHOWN: &str = "cache-control cdn-cache-control surrogate-control pragma expires age vary etag last-modified \
    content-type content-encoding content-length content-range retry-after range if-none-match if-modified-since";

/// A request must pass all that are set.
pub(crate) struct Filter {
    /// A part of the URL, in which `*` stands for any text.
    pub url: Option<String>,
    pub client: Option<Network>,
    /// The digits that it begins with.
    pub status: Option<String>,
}

struct Watcher {
    filter: Filter,
    texts: mpsc::Sender<Bytes>,
    missed: u64,
}

pub(crate) struct Tracer {
    is_watched: AtomicBool,
    watchers: Mutex<Vec<Watcher>>,
    formatter: Formatter,
}

/// The watcher's end. Dropping it ends the watch.
pub(crate) struct Watch {
    pub texts: mpsc::Receiver<Bytes>,
    tracer: Arc<Tracer>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.texts.close();
        let mut watchers = self.tracer.watchers.lock();
        watchers.retain(|watcher| !watcher.texts.is_closed());
        self.tracer.is_watched.store(!watchers.is_empty(), Relaxed);
    }
}

impl Tracer {
    pub fn new() -> Self {
        Self { is_watched: false.into(), watchers: Mutex::default(), formatter: Formatter::new(LogFormat::Text) }
    }

    /// This is all that a request pays while nobody is.
    pub fn is_watched(&self) -> bool {
        self.is_watched.load(Relaxed)
    }

    pub fn watchers(&self) -> usize {
        self.watchers.lock().len()
    }

    /// `None` if there are too many already.
    pub fn watch(self: &Arc<Self>, mut filter: Filter) -> Option<Watch> {
        let mut watchers = Some(self.watchers.lock()).filter(|watchers| watchers.len() < MOST_WATCHERS)?;
        let (sender, texts) = mpsc::channel(MOST_BEHIND);
        filter.url = filter.url.map(|part| format!("*{part}*"));
        watchers.push(Watcher { filter, texts: sender, missed: 0 });
        self.is_watched.store(true, Relaxed);
        Some(Watch { texts, tracer: self.clone() })
    }

    /// As a trace shows it.
    pub fn masked(&self, url: &str) -> String {
        let mut masked = Vec::new();
        self.formatter.write_url(url, &mut masked);
        String::from_utf8_lossy(&masked).into()
    }

    /// For a request that has ended.
    pub fn publish(&self, entry: &Entry<'_>) {
        let Some(steps) = entry.story.take_steps() else { return };
        // A filter sees only what is shown, or it could be used to guess a secret.
        let (url, mut text) = (self.masked(entry.url), None);
        for watcher in self.watchers.lock().iter_mut().filter(|watcher| watcher.filter.passes(entry, &url)) {
            let own = text.get_or_insert_with(|| render(entry, &url, &steps)).clone();
            let own = match watcher.missed {
                0 => own,
                missed => {
                    [format!("({missed} requests came too fast to be shown)\n\n").as_bytes(), &own].concat().into()
                }
            };
            let is_behind = matches!(watcher.texts.try_send(own), Err(TrySendError::Full(_)));
            watcher.missed = if is_behind { watcher.missed + 1 } else { 0 };
        }
    }
}

impl Filter {
    fn passes(&self, entry: &Entry<'_>, url: &str) -> bool {
        self.client.is_none_or(|network| network.contains(entry.story.visitor))
            && self.status.as_ref().is_none_or(|start| itoa::Buffer::new().format(entry.status).starts_with(start))
            && self.url.as_ref().is_none_or(|pattern| wildcard::matches(pattern, url))
    }
}

fn render(entry: &Entry<'_>, url: &str, steps: &[Step]) -> Bytes {
    let (story, mut out) = (entry.story, Vec::new());
    let _ =
        write!(out, "{} {} {url} from {}", humantime::format_rfc3339_millis(entry.time), story.method, story.visitor);
    for (words, value) in [(" as ", story.user.get().map(|user| user.as_bytes())), (", request ID ", story.id())] {
        if let Some(value) = value {
            out.extend(words.as_bytes());
            escape(value, b"", &mut out);
        }
    }
    let detail = entry.detail.map(|detail| format!(" ({detail})")).unwrap_or_default();
    let text = format!("{}, {}{detail}, {} bytes sent", entry.status, entry.outcome.label(), entry.bytes);
    for Step { at, name, text } in steps.iter().chain([&Step { at: entry.took, name: "end", text }]) {
        let _ = write!(out, "\n{:>10.1} ms  {name:<8} ", at.as_secs_f64() * 1e3);
        // The key begins with the URL, whose secrets only the formatter can hide.
        out.extend(if *name == "key" { url.as_bytes() } else { b"" });
        escape(text.as_bytes(), b" \"", &mut out);
    }
    out.extend(b"\n\n");
    out.into()
}

/// What bears on caching in the fields of a request or an answer. Cookies and credentials are only named.
pub(crate) fn telling_fields(headers: &HeaderMap) -> String {
    let text = String::from_utf8_lossy;
    // One with no `=` is all value.
    let named = |cookie| match split_at(split_at(cookie, b';').0, b'=') {
        (name, Some(_)) => text(name),
        _ => "(no name)".into(),
    };
    let fields = headers.iter().filter_map(|(name, value)| match name {
        _ if SHOWN.split(' ').any(|shown| name == shown) => Some(format!("{name}: {}", text(value.as_bytes()))),
        _ if name == SET_COOKIE => Some(format!("sets the cookie {}", named(value.as_bytes()))),
        _ => (name == AUTHORIZATION || is_token_field(name)).then(|| format!("{name}: (hidden)")),
    });
    let sent = Some(cookies(headers).map(named).collect::<Vec<_>>()).filter(|names| !names.is_empty());
    fields.chain(sent.map(|names| format!("cookies: {}", names.join(", ")))).collect::<Vec<_>>().join("; ")
}
