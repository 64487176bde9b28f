//! A person at a browser, played by curl: it keeps cookies, follows redirects and fills in forms.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::process::Command;

use lol_html::{RewriteStrSettings, element, rewrite_str};
use tempfile::NamedTempFile;

use crate::kit::run;

pub const SITE: &str = "http://site.test";

pub struct Visitor {
    proxy: SocketAddr,
    jar: NamedTempFile,
    /// The visitor's own, on loopback.
    pub address: &'static str,
}

pub struct Page {
    pub url: String,
    pub status: u16,
    pub cache: String,
    pub text: String,
}

impl Visitor {
    /// Each has cookies of their own, which scripts have set and the application does not read.
    pub fn new(proxy: SocketAddr) -> Self {
        let jar = NamedTempFile::new().unwrap();
        let cookie = |name| format!("site.test\tFALSE\t/\tFALSE\t0\t{name}\t{}\n", fastrand::u64(..));
        std::fs::write(&jar, ["_ga", "_fbp"].map(cookie).concat()).unwrap();
        Self { proxy, jar, address: "127.0.0.1" }
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Page {
        self.ask(target, &[])
    }

    #[track_caller]
    pub fn post(&self, target: &str, fields: &[(&str, &str)]) -> Page {
        let fields: Vec<_> = fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
        self.ask(target, &fields.iter().flat_map(|field| ["--data-urlencode", field]).collect::<Vec<_>>())
    }

    /// Posts the form that `selector` picks, with its hidden fields and what is `typed`.
    #[track_caller]
    pub fn submit(&self, page: &Page, selector: &str, typed: &[(&str, &str)]) -> Page {
        let action = page.attributes(selector, "action").pop().unwrap_or_else(|| panic!("no {selector} in {page}"));
        let [names, values] = ["name", "value"].map(|part| page.attributes(&format!("{selector} [type=hidden]"), part));
        let hidden = names.iter().zip(&values).map(|(name, value)| (name.as_str(), value.as_str()));
        self.post(&page.resolve(&action), &hidden.chain(typed.to_vec()).collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn ask(&self, target: &str, more: &[&str]) -> Page {
        self.ask_at(self.proxy, target, more)
    }

    /// Every host leads to `server`, so no link or redirect can leave the machine.
    #[track_caller]
    pub fn ask_at(&self, server: SocketAddr, target: &str, more: &[&str]) -> Page {
        let url = if target.starts_with('/') { format!("{SITE}{target}") } else { target.into() };
        let (jar, route) = (self.jar.path().to_str().unwrap(), format!("::{server}"));
        let report = "\n%{response_code} %{url_effective} %header{cache-status}";
        let way = ["--connect-to", &route, "--interface", self.address, "--location", "--compressed", "--globoff"];
        let mut curl = Command::new("curl");
        curl.args(["-q", "--silent", "--show-error", "--max-time", "90", "-w", report]).args(way).args(more);
        // curl 7.88 reads a named file of cookies again as it saves them, which brings back those that were deleted.
        let output = run(curl.args(["-b", "-", "-c", jar, &url]).stdin(std::fs::File::open(jar).unwrap()));
        let (text, report) = output.rsplit_once('\n').unwrap();
        let [status, url, cache] = report.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{report}") };
        Page { url: url.into(), status: status.parse().unwrap(), cache: cache.into(), text: text.into() }
    }
}

impl Page {
    pub fn is_hit(&self) -> bool {
        self.cache.starts_with("tenure; hit")
    }

    #[track_caller]
    pub fn has(&self, words: &str) -> &Self {
        assert!(self.text.contains(words), "{words:?} is not in {self}");
        self
    }

    #[track_caller]
    pub fn lacks(&self, words: &str) -> &Self {
        assert!(self.status == 200 && !self.text.contains(words), "{words:?} is in {self}");
        self
    }

    /// Where the first link that `selector` picks leads.
    #[track_caller]
    pub fn link(&self, selector: &str) -> String {
        self.resolve(self.attributes(selector, "href").first().unwrap_or_else(|| panic!("no {selector} in {self}")))
    }

    pub fn links(&self) -> impl Iterator<Item = String> {
        self.attributes("a[href]", "href").into_iter().map(|link| self.resolve(&link))
    }

    /// What a reader sees of it.
    pub fn words(&self) -> String {
        let hidden = element!("script, style", |element| {
            element.remove();
            Ok(())
        });
        let markup = rewrite_str(&self.text, RewriteStrSettings::new().append_element_content_handler(hidden)).unwrap();
        let texts = markup.split('<').filter_map(|piece| Some(piece.rsplit_once('>')?.1));
        texts.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
    }

    fn resolve(&self, reference: &str) -> String {
        let path = self.url.split('?').next().unwrap();
        match reference {
            "" => self.url.clone(),
            _ if reference.starts_with('/') || reference.starts_with("http:") => reference.into(),
            _ if reference.starts_with('?') => format!("{path}{reference}"),
            _ => format!("{}/{reference}", path.rsplit_once('/').unwrap().0),
        }
    }

    fn attributes(&self, selector: &str, name: &str) -> Vec<String> {
        let found = RefCell::new(Vec::new());
        let handler = element!(selector, |element| {
            let value = element.get_attribute(name).unwrap_or_default();
            found.borrow_mut().push(html_escape::decode_html_entities(&value).into_owned());
            Ok(())
        });
        rewrite_str(&self.text, RewriteStrSettings::new().append_element_content_handler(handler)).unwrap();
        found.into_inner()
    }
}

impl std::fmt::Display for Page {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({}; {}):\n{}", self.url, self.status, self.cache, self.text)
    }
}
