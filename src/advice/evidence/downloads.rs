//! Files that are fetched again because their query changes, though their entity tag and length do not.

use http::Method;
use http::header::{CONTENT_TYPE, ETAG};

use super::hasher::Hasher;
use super::sample::{Exchange, Kind, MOST_INPUTS, identify};
use super::tables::bit;
use crate::advice::text::printable;
use crate::semantics::caching::version::Version;
use crate::semantics::fields::directives::Directives;

const FILES: usize = 256;
const MOST_FOLDERS: usize = 32;
const SMALLEST: u64 = 64 << 10;

/// One body that an origin has sent for a URL with a query.
#[derive(Clone)]
pub(crate) struct Download {
    /// Of its host and path.
    file: u64,
    version: u64,
    /// Each name, with the hash of its value.
    parameters: Vec<(Box<str>, u32)>,
    /// What this one would add to its folder's findings.
    folder: Folder,
}

/// What changing queries have cost under the first segment of a host's paths.
#[derive(Clone)]
pub(in crate::advice) struct Folder {
    pub host: Box<str>,
    pub path: Box<str>,
    /// The `signature` that its route has.
    pub signature: Vec<String>,
    /// The parameters that changed while the bytes did not, and those that changed with them.
    pub changing: Vec<Box<str>>,
    pub choosing: Vec<Box<str>>,
    pub repeats: u32,
    pub bytes: u64,
    /// A bit for each.
    pub addresses: u64,
}

impl Download {
    /// `None` unless it could be stored as a signed file is. `length` is that of the body.
    pub fn of(exchange: &Exchange<'_>, length: u64, signature: &[String], hasher: Hasher) -> Option<Self> {
        let &Exchange { method, url, status, response, is_reverse, .. } = exchange;
        let query = url.query().filter(|_| method == Method::GET && !exchange.is_restricted)?;
        let (version, span) =
            Version::carried(status, response, Some(length)).filter(|_| response.contains_key(ETAG))?;
        let Directives { no_store, private, .. } = Directives::of(response, is_reverse);
        let is_page = response.get(CONTENT_TYPE).is_some_and(|it| it.as_bytes().starts_with(b"text/html"));
        let is_file = version.length >= SMALLEST && !(is_page || no_store || private);
        (is_file && query.split('&').count() <= MOST_INPUTS).then_some(())?;
        let parameters = query.split('&').map(|pair| identify(Kind::Parameter, pair.as_bytes(), hasher));
        let first_folder = url.path()[1..].find('/').map_or("/", |end| &url.path()[..end + 2]);
        Some(Self {
            file: hasher.of([url.bare_host().as_bytes(), url.path().as_bytes()]),
            version: hasher.of([&version.encode()[..]]),
            parameters: parameters.map(|(_, value, name)| (printable(name, 64), value)).collect(),
            folder: Folder {
                host: printable(url.bare_host().as_bytes(), 200),
                path: printable(first_folder.as_bytes(), 200),
                signature: signature.to_vec(),
                changing: Vec::new(),
                choosing: Vec::new(),
                repeats: 0,
                bytes: span.end - span.start,
                addresses: bit(hasher.of([exchange.client.to_string().as_bytes()]) as u32),
            },
        })
    }
}

/// What is remembered of a file's latest download.
#[derive(Clone)]
struct Latest {
    file: u64,
    version: u64,
    parameters: Vec<(Box<str>, u32)>,
}

#[derive(Clone)]
pub(in crate::advice) struct Downloads {
    latest: Vec<Option<Latest>>,
    pub folders: Vec<Folder>,
}

impl Default for Downloads {
    fn default() -> Self {
        Self { latest: vec![None; FILES], folders: Vec::new() }
    }
}

impl Downloads {
    pub(super) fn note(&mut self, Download { file, version, parameters, folder: seen }: Download) -> Option<()> {
        let latest = Latest { file, version, parameters: parameters.clone() };
        let earlier = self.latest[file as usize % FILES].replace(latest).filter(|earlier| earlier.file == file)?;
        let is_in_both = |pair: &&(Box<str>, u32)| parameters.contains(pair) && earlier.parameters.contains(pair);
        let mut changed = parameters.iter().chain(&earlier.parameters).filter(|pair| !is_in_both(pair)).peekable();
        changed.peek()?;

        let (bytes, addresses) = (seen.bytes, seen.addresses);
        let folder = self.folder(seen);
        let names = if earlier.version == version {
            (folder.repeats, folder.bytes) = (folder.repeats.saturating_add(1), folder.bytes.saturating_add(bytes));
            folder.addresses |= addresses;
            &mut folder.changing
        } else {
            &mut folder.choosing
        };
        for (name, _) in changed {
            if names.len() < MOST_INPUTS && !names.contains(name) {
                names.push(name.clone());
            }
        }
        Some(())
    }

    fn folder(&mut self, seen: Folder) -> &mut Folder {
        let known = self.folders.iter().position(|known| (&known.host, &known.path) == (&seen.host, &seen.path));
        let at = known.unwrap_or_else(|| {
            if self.folders.len() == MOST_FOLDERS {
                self.folders.sort_by_key(|folder| std::cmp::Reverse(folder.bytes));
                self.folders.pop();
            }
            self.folders.push(Folder { bytes: 0, addresses: 0, ..seen });
            self.folders.len() - 1
        });
        &mut self.folders[at]
    }
}
