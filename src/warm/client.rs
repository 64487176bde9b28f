//! Fetches through the proxy, one request at a time, at a set pace.

use std::io::Read;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT, ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE, HOST, LOCATION, PROXY_AUTHORIZATION, USER_AGENT, VIA,
};
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use crate::config::Parent;
use crate::semantics::target::Url;
use crate::support::stream::Stream;
use crate::upstream::Tls;

const AS_BROWSERS_DO: &str = "gzip, deflate, br, zstd";
/// Links further into a document than this are not found. It is the largest sitemap allowed.
const LARGEST_DOCUMENT: usize = 50 << 20;
const TIME_LIMIT: Duration = Duration::from_secs(120);

type Failure = Box<dyn std::error::Error>;

pub(super) struct Fetched {
    pub status: StatusCode,
    pub media_type: String,
    pub location: Option<String>,
    /// The last member of `Cache-Status`, which is the proxy's own.
    pub cache_status: String,
    /// No origin had a part in it.
    pub is_from_the_proxy: bool,
    pub length: u64,
    /// Empty unless it was wanted, or is an error's.
    pub text: String,
    is_encoded: bool,
}

impl Fetched {
    pub fn complaint(&self) -> String {
        if self.is_from_the_proxy {
            self.text.trim().chars().take(200).flat_map(char::escape_debug).collect()
        } else {
            self.status.to_string()
        }
    }
}

/// How the proxy is reached.
pub(crate) struct WayIn {
    pub proxy: Parent,
    /// With the names that its certificate may be for, the likeliest first.
    pub tls: Option<(Tls, Vec<String>)>,
}

impl WayIn {
    async fn open(&self) -> Result<Stream, Failure> {
        let dial = || TcpStream::connect((self.proxy.url.bare_host(), self.proxy.url.port()));
        let Some((tls, names)) = &self.tls else { return Ok(Box::new(dial().await?)) };
        let mut first_failure = None;
        for name in names {
            match tls.handshake(name, Box::new(dial().await?), false).await {
                Ok((stream, _)) => return Ok(stream),
                Err(failure) => _ = first_failure.get_or_insert(failure.to_string().replace(" with the origin", "")),
            }
        }
        Err(first_failure.unwrap_or_default().into())
    }
}

pub(super) struct Client {
    way_in: WayIn,
    connection: Option<SendRequest<Empty<Bytes>>>,
    gap: Duration,
    next_turn: Instant,
}

impl Client {
    pub fn new(way_in: WayIn, gap: Duration) -> Self {
        Self { way_in, connection: None, gap, next_turn: Instant::now() }
    }

    pub fn slow_to(&mut self, gap: Duration) {
        self.gap = self.gap.max(gap);
    }

    /// Asks as a browser would. A document that comes compressed and `is_wanted` is asked for again
    /// plain, which warms that variant too.
    pub async fn get(&mut self, url: &Url, is_wanted: impl Fn(&str) -> bool) -> Result<Fetched, Failure> {
        let first = self.exchange(url, AS_BROWSERS_DO, &is_wanted).await?;
        if !(first.is_encoded && first.status.is_success() && is_wanted(&first.media_type)) {
            return Ok(first);
        }
        Ok(Fetched { text: self.exchange(url, "identity", &is_wanted).await?.text, ..first })
    }

    async fn exchange(
        &mut self,
        url: &Url,
        codings: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<Fetched, Failure> {
        tokio::time::sleep_until(self.next_turn).await;
        self.next_turn = Instant::now() + self.gap;
        let mut request = Request::get(url.as_str())
            .header(HOST, url.authority())
            .header(ACCEPT, "*/*")
            .header(ACCEPT_ENCODING, codings);
        if let Some(credentials) = &self.way_in.proxy.credentials {
            request = request.header(PROXY_AUTHORIZATION, credentials);
        }
        let request = request
            .header(USER_AGENT, concat!("tenure/", env!("CARGO_PKG_VERSION"), " (cache warming)"))
            .body(Empty::new())?;
        let mut connection = self.connect().await.map_err(|error| {
            format!("the proxy at {} cannot be reached: {error}", self.way_in.proxy.url.authority())
        })?;
        let (head, mut body) = timeout(TIME_LIMIT, connection.send_request(request)).await??.into_parts();

        let field =
            |name: &str| head.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        let content_type = field(CONTENT_TYPE.as_str()).unwrap_or_default();
        let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        let cache_status = field("cache-status").unwrap_or_default().rsplit(", ").next().unwrap_or_default().to_owned();
        let is_from_the_proxy = !head.headers.contains_key(VIA);
        let (keep, mut kept, mut length) = (is_wanted(&media_type) || is_from_the_proxy, Vec::new(), 0);
        // A stream has no end to wait for.
        if !cache_status.contains("event-stream") {
            while let Some(frame) = timeout(TIME_LIMIT, body.frame()).await? {
                let data = frame?.into_data().unwrap_or_default();
                length += data.len() as u64;
                kept.extend_from_slice(if keep && kept.len() < LARGEST_DOCUMENT { &data } else { &[] });
            }
            self.connection = Some(connection);
        }
        Ok(Fetched {
            status: head.status,
            media_type,
            location: field(LOCATION.as_str()).filter(|_| head.status.is_redirection()),
            cache_status,
            is_from_the_proxy,
            length,
            text: text_of(&kept),
            is_encoded: head.headers.contains_key(CONTENT_ENCODING),
        })
    }

    async fn connect(&mut self) -> Result<SendRequest<Empty<Bytes>>, Failure> {
        if let Some(mut open) = self.connection.take()
            && open.ready().await.is_ok()
        {
            return Ok(open);
        }
        let stream = timeout(TIME_LIMIT, self.way_in.open()).await??;
        let (sender, connection) = http1::Builder::new().max_headers(1024).handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

/// Sitemaps may be gzip files, and some origins compress whatever they are asked.
fn text_of(bytes: &[u8]) -> String {
    let unpacked: Box<dyn Read> = if bytes.starts_with(b"\x1f\x8b") {
        Box::new(flate2::read::MultiGzDecoder::new(bytes))
    } else {
        Box::new(bytes)
    };
    let mut text = Vec::new();
    // What comes before a flaw may still have links.
    let _ = crate::support::text::decode(unpacked).take(LARGEST_DOCUMENT as u64).read_to_end(&mut text);
    String::from_utf8_lossy(&text).into_owned()
}
