//! An origin that serves one file at every path, as a file server does, and counts what it sends.

use std::collections::VecDeque;
use std::ops::{Deref, Range};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::kit::*;

pub const MIB: usize = 1 << 20;
pub const PACKAGES: &str = "preset = 'packages'";
pub const ALICE: &str = "authorization: Bearer good-alice";
pub const BOB: &str = "authorization: Bearer good-bob";
/// Named by the SHA-256 of `abc`.
pub const BLOB: &str = "/store/blobs/sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
/// The same, in a registry.
pub const LAYER: &str = "/v2/app/blobs/sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

pub struct Host {
    origin: Origin,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub body: Arc<Vec<u8>>,
    pub tag: String,
    pub fields: String,
    pub ignores_conditions: bool,
    pub ignores_ranges: bool,
    /// It answers every request with a range of at most this length.
    pub longest_range: Option<usize>,
    /// After how many bytes each of the next bodies breaks off.
    pub breaks: VecDeque<usize>,
    /// It answers 403 unless the target or `Authorization` has this.
    pub password: &'static str,
    /// The `Range` of each request.
    pub ranges: Vec<String>,
    pub sent: usize,
}

impl State {
    /// Every byte of one version differs from that of another.
    pub fn publish(&mut self, version: u8, body: &[u8]) {
        (self.body, self.tag) = (Arc::new(body.iter().map(|byte| byte ^ version).collect()), format!("\"{version}\""));
    }

    fn span_for(&self, exchange: &Exchange) -> Option<Range<usize>> {
        let (range, condition, length) = (exchange.field("range"), exchange.field("if-range"), self.body.len());
        let applies =
            !self.ignores_ranges && (condition.is_empty() || condition == self.tag || self.ignores_conditions);
        let asked =
            range.strip_prefix("bytes=").and_then(|it| it.split_once('-')).filter(|_| applies && !range.contains(','));
        let span = match asked.map(|(first, last)| (first.parse().ok(), last.parse::<usize>().ok())) {
            Some((Some(first), last)) => first..last.map_or(length, |last| length.min(last + 1)),
            Some((None, suffix)) => length.saturating_sub(suffix?)..length,
            None => self.longest_range.map(|_| 0..length)?,
        };
        Some(span.start..span.end.min(span.start + self.longest_range.unwrap_or(length)))
    }
}

impl Host {
    pub fn of(length: usize) -> Self {
        let state = Arc::new(Mutex::new(State { fields: FRESH.into(), ..State::default() }));
        state.lock().unwrap().publish(0, &pattern(length));
        let shared = state.clone();
        Self { origin: Origin::scripted(move |exchange| serve(exchange, &shared)), state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn body(&self) -> Arc<Vec<u8>> {
        self.state().body.clone()
    }

    /// The ranges asked for since the last call.
    pub fn ranges(&self) -> Vec<String> {
        std::mem::take(&mut self.state().ranges)
    }

    /// Asks for `span` of `target`, checks the bytes, and returns what the cache says.
    #[track_caller]
    pub fn read(&self, proxy: &Endpoint, target: &str, span: Range<usize>) -> String {
        let answer = proxy.get_with(target, &format!("range: bytes={}-{}", span.start, span.end - 1));
        assert!(answer.status == 206 && answer.body == self.body()[span], "{:?}", answer.head);
        answer.cache()
    }

    #[track_caller]
    pub fn read_all(&self, proxy: &Endpoint, target: &str, fields: &str) -> String {
        let answer = proxy.get_with(target, fields);
        assert!(answer.status == 200 && answer.body == *self.body(), "{:?}", answer.head);
        answer.cache()
    }
}

fn serve(exchange: Exchange, state: &Mutex<State>) {
    let mut state = state.lock().unwrap();
    state.ranges.push(exchange.field("range"));
    let fields = format!("etag: {}\naccept-ranges: bytes\n{}", state.tag, state.fields);
    if !(exchange.field("authorization") + exchange.target()).contains(state.password) {
        return drop(exchange.reply(403, "", ""));
    }
    if exchange.field("if-none-match") == state.tag && !state.ignores_conditions {
        return drop(exchange.reply(304, &fields, ""));
    }
    let body = state.body.clone();
    let (status, span, fields) = match state.span_for(&exchange) {
        Some(span) if span.is_empty() => return drop(exchange.reply(416, "", "")),
        Some(span) => {
            let fields = format!("{fields}\ncontent-range: bytes {}-{}/{}", span.start, span.end - 1, body.len());
            (206, span, fields)
        }
        None => (200, 0..body.len(), fields),
    };
    let length = state.breaks.pop_front().map_or(span.len(), |most| most.min(span.len()));
    state.sent += length;
    drop(state);
    let mut exchange = exchange.begin(status, &format!("{fields}\ncontent-length: {}", span.len()));
    if exchange.try_write(&body[span.start..][..length]).is_err() || length < span.len() {
        exchange.hang_up();
    }
}

impl Deref for Host {
    type Target = Origin;

    fn deref(&self) -> &Origin {
        &self.origin
    }
}

/// The fields of a 206 from an origin that a test plays by hand.
pub fn part_of(length: usize, span: &Range<usize>) -> String {
    format!("{FRESH}\netag: \"0\"\ncontent-range: bytes {}-{}/{length}", span.start, span.end - 1)
}

pub fn with_disk(origin: &Origin, folder: &tempfile::TempDir, settings: &str) -> Proxy {
    let proxy = Proxy::before(origin, &format!("disk = {:?}\n{settings}", folder.path()));
    proxy.await_scan();
    proxy
}
