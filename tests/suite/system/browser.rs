//! Headless Chromium, driven over its DevTools pipe: as a client of the proxy, and on the dashboard.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::clients::file_server;
use super::command;
use crate::connections::intercept::Interception;
use crate::kit::*;
use crate::operation::advice;

struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Option<String>,
    _home: TempDir,
}

impl Browser {
    /// With a new profile, which sends everything to `proxy` and trusts `ca`.
    fn new(proxy: &Endpoint, ca: Option<&str>) -> Self {
        let home = TempDir::new().unwrap();
        if let Some(ca) = ca {
            write(&home, ".pki/nssdb/.keep", "");
            run(command("certutil -d sql:.pki/nssdb -N --empty-password").current_dir(&home));
            run(command("certutil -d sql:.pki/nssdb -A -t C,, -n Tenure -i").arg(ca).current_dir(&home));
        }
        // Only `localhost` goes to the proxy and no other name resolves, so the browser's own calls go nowhere.
        let mut child = Command::new("sh")
            .args(["-c", "exec chromium \"$@\" 3<&0 4>&1 >/dev/null 2>&1", "chromium"])
            .args("--headless --no-sandbox --disable-gpu --disable-dev-shm-usage --remote-debugging-pipe".split(' '))
            .args(["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
            .arg(format!("--proxy-server={}", proxy.address))
            .arg("--proxy-bypass-list=<-loopback>;*.*")
            .arg(format!("--user-data-dir={}", home.path().display()))
            .env("HOME", home.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, answers, session: None, _home: home };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attached =
            browser.call("Target.attachToTarget", json!({ "targetId": target["targetId"], "flatten": true }));
        browser.session = attached["sessionId"].as_str().map(String::from);
        browser
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        let mut message = json!({ "id": 1, "method": method, "params": parameters });
        self.session.iter().for_each(|session| message["sessionId"] = session.as_str().into());
        write!(self.child.stdin.as_mut().unwrap(), "{message}\0").unwrap();
        let messages = (&mut self.answers).split(0).map(|message| serde_json::from_slice(&message.unwrap()).unwrap());
        let mut answers = messages.filter(|message: &Value| message["id"] == 1);
        answers.next().expect("Chromium is missing, or has ended")["result"].take()
    }

    fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": expression }))["result"]["value"].take()
    }

    fn open(&mut self, url: &str) {
        assert_eq!(self.call("Page.navigate", json!({ "url": url }))["errorText"], Value::Null);
        eventually("the page to load", || (self.evaluate("document.readyState") == "complete").then_some(()));
    }

    #[track_caller]
    fn await_text(&mut self, id: &str, words: &str) {
        let text = format!("document.getElementById('{id}').textContent");
        eventually(words, || self.evaluate(&text).as_str()?.contains(words).then_some(()));
    }
}

/// Chromium quits when its pipe closes.
impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.child.wait();
    }
}

#[test]
#[ignore = "second tier: needs Chromium and certutil"]
fn a_second_fresh_profile_is_served_from_the_store_over_http_and_https() {
    let files = TempDir::new().unwrap();
    write(
        &files,
        "index.html",
        "<link rel=icon href=data:,><link rel=stylesheet href=a.css><img src=a.svg><script src=a.js></script>",
    );
    write(&files, "a.css", "img { margin: 7px }");
    write(&files, "a.svg", "<svg xmlns='http://www.w3.org/2000/svg' width='5' height='5'/>");
    write(&files, "a.js", "var loaded = 'script'");
    let origin = file_server(files.path());
    let site = Interception::of(&origin);
    for _ in 0..2 {
        let mut browser = Browser::new(&site.proxy, Some(&site.ca()));
        for url in [&format!("http://localhost:{}", origin.address.port()), &site.url] {
            browser.open(url);
            let proof = "[loaded, document.images[0].naturalWidth, getComputedStyle(document.images[0]).margin].join()";
            assert_eq!(browser.evaluate(proof), "script,5,7px");
        }
        assert_eq!(origin.requests(), 8);
    }
    site.proxy.await_metric("requests_total{outcome=\"hit\"}", 8);
}

#[test]
#[ignore = "second tier: needs Chromium"]
fn the_dashboard_follows_traffic_shows_fields_as_text_and_purges() {
    let (origin, proxy) = reverse("");
    let mut browser = Browser::new(&proxy, None);
    browser.open(&format!("http://{}/", proxy.admin));
    browser.await_text("saved-share", "No requests yet");

    let (client, exchange) = (proxy.send("GET /slow", ""), origin.next());
    proxy.advance(2);
    exchange.reply(200, &format!("{FRESH}\nx-note: <img id=injected>"), "slow");
    client.answer();
    (0..5).for_each(|_| assert!(proxy.get("/slow").is_hit()));
    browser.await_text("saved", "10 s");
    browser.await_text("valuable", "http://site.test/slow");
    browser.await_text("estimates", "With LRU");

    browser.evaluate("url.value = 'http://site.test/slow'; document.getElementById('inspect').click()");
    browser.await_text("result", "x-note: <img id=injected>");
    assert_eq!(browser.evaluate("document.images.length"), 0);
    browser.evaluate("purge.click()");
    browser.await_text("result", "Purged 1 in memory");
    assert!(!proxy.holds("/slow"));
}

#[test]
#[ignore = "second tier: needs Chromium"]
fn the_dashboard_gives_advice_and_shows_strangers_names_as_text() {
    let origin = advice::shop();
    let proxy = Proxy::before(&origin, "");
    let mut browser = Browser::new(&proxy, None);
    browser.open(&format!("http://{}/", proxy.admin));
    browser.await_text("advice", "too little traffic");

    advice::visit(&proxy, 100);
    let long = format!("/{}/report.pdf", "folder".repeat(30));
    for cookie in ["", "", "", "", "cookie: <img/id/injected>token=1"].repeat(8) {
        proxy.get_with(&long, cookie);
    }
    proxy.get_with(&long, "cookie: member=alice");
    browser.await_text("advice", "Cache /products/* on site.test");
    browser.await_text("advice", "ignore_cookies = [");
    browser.await_text("advice", "<img/id/injected>");
    browser.await_text("uncached", "differs on each request");
    assert_eq!(browser.evaluate("document.images.length"), 0);
    let are_cut = "[...[...document.querySelectorAll('#uncached .url')].find((url) => url.textContent.endsWith('.pdf'))
        .children].map((part) => part.scrollWidth > part.clientWidth).join()";
    assert_eq!(browser.evaluate(are_cut), "true,false");
}

#[test]
#[ignore = "second tier: needs Chromium"]
fn the_dashboard_names_the_site_that_fails_its_origin_and_the_busiest_client() {
    let (origin, dead) = (Origin::scripted(|it| drop(it.reply(200, FRESH, "page"))), Origin::mortal().address);
    let proxy = Proxy::before(&origin, &format!("[[route]]\nhost = 'shop.test'\norigin = 'http://{dead}'"));
    for host in ["blog.test", "blog.test", "wiki.test", "shop.test"] {
        proxy.get_with("/", &format!("host: {host}"));
    }
    let mut browser = Browser::new(&proxy, None);
    browser.open(&format!("http://{}/", proxy.admin));
    browser.await_text("alarms", &format!("shop.test fails 100.0% of its requests.The origin http://{dead} is down."));
    browser.await_text("sites", "wiki.test");
    browser.await_text("clients", "127.0.0.1");
    let marked = "[...document.querySelectorAll('tr.danger')].map((row) => row.cells[0].textContent).join()";
    assert_eq!(browser.evaluate(marked), format!("shop.test,http://{dead}"));
}
