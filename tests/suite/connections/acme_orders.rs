//! Orders at a mock authority that fails, stalls and gives advice. `system/acme.rs` has a real one.

use std::fs;
use std::sync::{Arc, Mutex, MutexGuard};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::kit::*;

const DAY: u64 = 86_400;

#[derive(Default)]
struct Books {
    /// The first segment of each path that was asked for.
    asked: Vec<String>,
    orders: Vec<Order>,
    /// Such a segment, and the status and fields that it gets in place of its answer.
    fault: Option<(&'static str, u16, &'static str)>,
    /// The fault comes after the request has been acted on, and only once.
    loses_answer: bool,
    /// A name whose challenge is never looked at.
    stalled: &'static str,
    window: Option<[&'static str; 2]>,
}

struct Order {
    request: Value,
    is_accepted: bool,
    certificate: Option<String>,
}

/// It checks no signature and no challenge. A second proxy gives it TLS.
struct Mock {
    books: Arc<Mutex<Books>>,
    authority: Arc<Authority>,
    front: Proxy,
    state: TempDir,
    _origin: Origin,
}

fn decode(text: &Value) -> Vec<u8> {
    BASE64_URL_SAFE_NO_PAD.decode(text.as_str().unwrap_or_default()).unwrap()
}

impl Books {
    fn answer(&mut self, site: &str, (kind, rest): (&str, &str), payload: Value, authority: &Authority) -> String {
        let at = match kind {
            "new-order" => {
                self.orders.push(Order { request: payload.clone(), is_accepted: false, certificate: None });
                self.orders.len() - 1
            }
            _ => rest.parse().unwrap_or(0),
        };
        let url = |kind: &str| format!("{site}/{kind}/{at}");
        let challenge =
            json!({"type": "http-01", "url": url("challenge"), "token": at.to_string(), "status": "pending"});
        match (kind, self.window) {
            ("dir", window) => {
                let info = window.map(|_| format!("{site}/info"));
                let urls = json!({"newNonce": url("nonce"), "newAccount": url("account"), "newOrder": url("new-order"), "renewalInfo": info});
                return urls.to_string();
            }
            ("info", Some([start, end])) => {
                return json!({"suggestedWindow": {"start": start, "end": end}}).to_string();
            }
            ("nonce" | "account", _) => return "{}".into(),
            _ => {}
        }
        let order = &mut self.orders[at];
        let name = order.request["identifiers"][0].clone();
        match kind {
            "proof" => return json!({"identifier": name, "status": "pending", "challenges": [challenge]}).to_string(),
            "challenge" => {
                order.is_accepted = true;
                return challenge.to_string();
            }
            "certificate" => return order.certificate.clone().unwrap(),
            "finalize" => assert!(order.certificate.replace(authority.sign(&decode(&payload["csr"]))).is_none()),
            _ => {}
        }
        let status = match order.certificate {
            Some(_) => "valid",
            None if order.is_accepted && name["value"] != self.stalled => "ready",
            None => "pending",
        };
        let mut state = json!({"status": status, "authorizations": [url("proof")], "finalize": url("finalize"), "certificate": url("certificate")});
        if let Some(id) = order.request.get("replaces") {
            state["replaces"] = id.clone();
        }
        state.to_string()
    }
}

impl Mock {
    fn new(books: Books) -> Self {
        let (books, authority) = (Arc::new(Mutex::new(books)), Arc::new(Authority::new()));
        let (shared, signer) = (books.clone(), authority.clone());
        let origin = Origin::scripted(move |mut exchange| {
            let signed: Value = serde_json::from_slice(&exchange.body()).unwrap_or_default();
            let payload = serde_json::from_slice(&decode(&signed["payload"])).unwrap_or_default();
            let (site, path) = (format!("https://{}", exchange.field("host")), exchange.target()[1..].to_owned());
            let (path, mut books) = (path.split_once('/').unwrap_or((&path, "")), shared.lock().unwrap());
            books.asked.push(path.0.into());
            let fault = books.fault.filter(|fault| fault.0 == path.0);
            let is_acted_on = fault.is_none() || books.loses_answer;
            let body = if is_acted_on { books.answer(&site, path, payload, &signer) } else { String::new() };
            let place = format!("location: {site}/order/{}", books.orders.len().saturating_sub(1));
            books.fault.take_if(|_| fault.is_some() && is_acted_on);
            let (status, fields, body) = match fault {
                Some((_, 503, fields)) => (503, fields, "<h1>Back soon</h1>"),
                Some((_, status, fields)) => (status, fields, r#"{"detail": "not now"}"#),
                None => (200, "", &*body),
            };
            exchange.reply(status, &format!("cache-control: no-store\nreplay-nonce: n\n{place}\n{fields}"), body);
        });
        let front = Proxy::before(&origin, &authority.listener(&["127.0.0.1"]));
        Self { books, authority, front, state: TempDir::new().unwrap(), _origin: origin }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap()
    }

    fn count(&self, kind: &str) -> usize {
        self.books().asked.iter().filter(|asked| *asked == kind).count()
    }

    fn await_more(&self, kind: &str) {
        let before = self.count(kind);
        eventually(kind, || (self.count(kind) > before + 1).then_some(()));
    }

    fn settings(&self, names: &str) -> String {
        let (address, ca, state) = (self.front.server.tls_addresses()[0], self.authority.ca(), self.state.path());
        format!(
            "origin = 'unix:none'\nacme = '{names}'\nacme_directory = 'https://{address}/dir'\nacme_ca = '{ca}'\n\
             tls_listen = '127.0.0.1:0'\nstate_dir = {state:?}"
        )
    }

    fn proxy(&self, names: &str) -> Proxy {
        Proxy::start(&self.settings(names))
    }

    fn process(&self, names: &str) -> Process {
        write(&self.state, "t.toml", self.settings(names));
        Process::serve(&["--config", self.state.path().join("t.toml").to_str().unwrap()])
    }
}

/// The base 64 of the certificate that `proxy` shows for `site.test`.
fn shown(proxy: &Proxy) -> String {
    let to = format!("::{}", proxy.server.tls_addresses()[0]);
    body_of(&curl(&["--insecure", "--connect-to", &to, "--write-out", "%{certs}", "https://site.test/"]))
}

fn body_of(pem: &str) -> String {
    pem.split("-----").nth(2).unwrap().split_whitespace().collect()
}

#[test]
fn an_issued_certificate_is_collected_though_any_one_answer_on_the_way_is_a_503() {
    for step in ["proof", "challenge", "order", "finalize", "certificate"] {
        let mock = Mock::new(Books { fault: Some((step, 503, "")), loses_answer: true, ..Books::default() });
        let proxy = mock.proxy("site.test");
        proxy.await_metric("acme_issued_total", 1);
        assert_eq!((mock.count("new-order"), mock.count("finalize"), mock.books().fault), (1, 1, None), "{step}");
        assert_eq!(shown(&proxy), body_of(mock.books().orders[0].certificate.as_ref().unwrap()));
    }
}

#[test]
fn a_finalised_order_is_taken_up_after_a_restart() {
    let mock = Mock::new(Books { fault: Some(("certificate", 503, "")), ..Books::default() });
    let proxy = mock.proxy("site.test");
    mock.await_more("certificate");
    proxy.stop();
    mock.books().fault = None;
    mock.proxy("site.test").await_metric("acme_issued_total", 1);
    assert_eq!((mock.count("new-order"), mock.count("finalize")), (1, 1));
}

#[test]
fn a_stalled_order_is_polled_for_130_seconds_and_holds_up_no_other_name() {
    let mock = Mock::new(Books { stalled: "a.test", ..Books::default() });
    let proxy = mock.proxy("a.test, b.test");
    proxy.await_metric("acme_issued_total", 1);
    eventually("both challenges", || (mock.count("challenge") == 2).then_some(()));
    proxy.advance(124);
    mock.await_more("order");
    assert_eq!((proxy.metric("acme_failures_total"), mock.count("challenge")), (0.0, 2));
    proxy.advance(7);
    proxy.await_metric("acme_failures_total", 1);
}

#[test]
fn the_authoritys_time_to_wait_outlasts_a_reload_and_a_restart() {
    let mock = Mock::new(Books { fault: Some(("new-order", 429, "retry-after: 7200")), ..Books::default() });
    let first = mock.process("a.test");
    assert!(first.await_message("cannot get a certificate for a.test").ends_with("trying again in 2h"));
    mock.books().fault = None;
    // The second name shows when the first would have had its turn.
    write(&mock.state, "t.toml", mock.settings("a.test, b.test"));
    assert_eq!(first.ask_admin("POST /reload").status, 200);
    first.await_message("obtained a certificate for b.test");
    drop(first);
    let second = mock.process("a.test, c.test");
    second.await_message("as the authority has asked");
    second.await_message("obtained a certificate for c.test");
    assert_eq!(mock.count("new-order"), 3);
}

#[test]
fn a_restart_carries_on_with_the_back_off() {
    let mock = Mock::new(Books { fault: Some(("new-order", 403, "")), ..Books::default() });
    let first = mock.proxy("a.test");
    first.await_metric("acme_failures_total", 1);
    first.stop();
    mock.books().fault = None;
    let second = mock.proxy("a.test, b.test");
    second.await_metric("acme_issued_total", 1);
    assert_eq!((second.metric("acme_failing"), mock.count("new-order")), (1.0, 2));
    second.advance(60);
    second.await_metric("acme_issued_total", 2);
}

#[test]
fn a_certificate_is_renewed_in_the_authoritys_window_be_that_late_or_early() {
    let mock = Mock::new(Books { window: Some(["2026-03-20T00:00:00Z", "2026-03-21T00:00:00Z"]), ..Books::default() });
    let proxy = mock.proxy("site.test");
    proxy.await_metric("acme_issued_total", 1);
    let ask_for_window_after = |seconds| {
        let before = mock.count("info");
        proxy.advance(seconds);
        eventually("the window to be asked for", || {
            (mock.count("info") > before).then_some(()).or_else(|| {
                proxy.advance(100);
                None
            })
        });
    };
    let first = shown(&proxy);
    ask_for_window_after(70 * DAY);
    ask_for_window_after(0);
    assert_eq!(mock.count("new-order"), 1, "less than a third of its life is left");
    mock.books().window = Some(["2026-03-01T00:00:00Z", "2026-03-02T00:00:00Z"]);
    ask_for_window_after(0);
    proxy.await_metric("acme_issued_total", 2);
    assert!(shown(&proxy) != first && mock.books().orders[1].request["replaces"].is_string());
}

#[test]
fn deleting_a_certificate_and_reloading_gets_a_new_one() {
    let mock = Mock::new(Books::default());
    let folder = format!("acme/127.0.0.1_{}_dir", mock.front.server.tls_addresses()[0].port());
    let (chain, key) = mock.authority.issue("site.test");
    write(&mock.state, &format!("{folder}/site.test.pem"), [key, chain].map(|file| fs::read(file).unwrap()).concat());
    let (proxy, file) = (mock.process("site.test"), mock.state.path().join(folder).join("site.test.pem"));
    fs::remove_file(&file).unwrap();
    assert_eq!(proxy.ask_admin("POST /reload").status, 200);
    proxy.await_message("obtained a certificate for site.test");
    assert!(fs::read_to_string(file).unwrap().contains(mock.books().orders[0].certificate.as_ref().unwrap()));
}

#[test]
fn tls_cert_takes_over_once_the_authoritys_certificate_has_expired() {
    let mock = Mock::new(Books::default());
    let (chain, key) = mock.authority.issue("site.test");
    let proxy = Proxy::start(&format!("{}\ntls_cert = {chain:?}\ntls_key = {key:?}", mock.settings("site.test")));
    proxy.await_metric("acme_issued_total", 1);
    mock.books().fault = Some(("dir", 503, ""));
    let fixed = body_of(&fs::read_to_string(chain).unwrap());
    proxy.advance(89 * DAY);
    assert_ne!(shown(&proxy), fixed);
    proxy.advance(2 * DAY);
    assert_eq!(shown(&proxy), fixed);
}
