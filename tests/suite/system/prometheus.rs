//! The alert rules and the Grafana dashboard's queries, in a Prometheus that scrapes proxies in each kind of trouble.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::daemon::Daemon;
use super::{ROOT, command};
use crate::kit::*;

/// Each alert, and the one proxy that must raise it.
const EXPECTED: [(&str, &str); 12] = [
    ("TenureSiteFailing", "deserted"),
    ("TenureSiteFailing", "busy"),
    ("TenureCertificateFileEnding", "expiring"),
    ("TenureOriginFailing", "deserted"),
    ("TenureOriginUnwell", "deserted"),
    ("TenureSheddingLoad", "busy"),
    ("TenureMissesQueueing", "busy"),
    ("TenureDiskFailing", "full"),
    ("TenureReloadFailed", "misconfigured"),
    ("TenureOutOfTouch", "alone"),
    ("TenureCertificateNotRenewed", "uncertified"),
    ("TenureCertificateEnding", "uncertified"),
];
/// It compares with a whole day, so it is given made-up history.
const SAVINGS_FELL: &str = "TenureSavingsFell";

fn rules() -> String {
    format!("{ROOT}/config/monitoring/alerts.yaml")
}

struct Prometheus {
    address: SocketAddr,
    _server: Daemon,
}

impl Prometheus {
    /// Returns once it has a first sample from each, against which counters can rise.
    fn scraping(folder: &TempDir, proxies: &[(&str, &Endpoint)]) -> Self {
        let targets: Vec<_> = proxies
            .iter()
            .map(|(name, proxy)| json!({"targets": [proxy.admin], "labels": {"instance": name}}))
            .collect();
        let settings = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "500ms"},
            "rule_files": [rules()],
            "scrape_configs": [{"job_name": "tenure", "static_configs": targets}],
        });
        write(folder, "prometheus.yml", settings.to_string());
        let server = Daemon::start(
            command(
                "prometheus --config.file prometheus.yml --storage.tsdb.path data --web.listen-address 127.0.0.1:0",
            )
            .current_dir(folder),
        );
        server.await_message("Server is ready");
        let prometheus = Self { address: server.await_address("\"Listening on\" address="), _server: server };
        eventually("every scrape", || (prometheus.query("up == 1").len() == proxies.len()).then_some(()));
        prometheus
    }

    fn ask(&self, path: &str, query: &str) -> Value {
        let url = format!("http://{}/api/v1/{path}", self.address);
        let answer: Value = serde_json::from_str(&curl(&["--get", "--data-urlencode", query, &url])).unwrap();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        answer["data"].clone()
    }

    fn query(&self, query: &str) -> Vec<Value> {
        self.ask("query", &format!("query={query}"))["result"].as_array().unwrap().clone()
    }

    /// Those that are still waiting out their `for` count too.
    fn assert_alerts(&self) {
        let expected: BTreeSet<_> = EXPECTED.iter().map(|(name, proxy)| format!("{name} {proxy}")).collect();
        let mut raised = BTreeSet::new();
        eventually("the alerts", || {
            for rule in each(&self.ask("rules", "type=alert")["groups"][0]["rules"]) {
                let name = text(&rule["name"]);
                assert_ne!(rule["health"], "err", "{rule}");
                assert!(name == SAVINGS_FELL || EXPECTED.iter().any(|(other, _)| name == *other), "{name} is untested");
                for alert in each(&rule["alerts"]) {
                    let proxy = text(&alert["labels"]["instance"]);
                    assert!(text(&alert["annotations"]["summary"]).contains(proxy), "{alert}");
                    if raised.insert(format!("{name} {proxy}")) {
                        println!("raised: {name} {proxy}");
                    }
                }
            }
            raised.is_superset(&expected).then_some(())
        });
        assert_eq!(raised, expected);
    }

    fn assert_every_panel_has_data(&self) {
        let dashboard: Value = serde_json::from_str(include_str!("../../../config/monitoring/grafana.json")).unwrap();
        let variable = text(&dashboard["templating"]["list"][1]["query"]);
        let (metric, label) = variable.trim_start_matches("label_values(").split_once(", ").unwrap();
        let choices = self.query(metric);
        let all: Vec<_> = choices.iter().map(|series| text(&series["metric"][label.trim_end_matches(')')])).collect();
        let targets: Vec<_> = each(&dashboard["panels"]).iter().flat_map(|panel| each(&panel["targets"])).collect();
        assert!(targets.len() > 5);
        for target in targets {
            let query = text(&target["expr"]).replace("$instance", &all.join("|")).replace("$__rate_interval", "5m");
            let is_positive = |series: &Value| text(&series["value"][1]).parse::<f64>().unwrap() > 0.0;
            // A gauge may have fallen again.
            let over_time = format!("max_over_time(({query})[5m:500ms])");
            let series = eventually(&query, || self.query(&over_time).into_iter().find(is_positive));
            for label in text(&target["legendFormat"]).split("{{").skip(1) {
                assert!(series["metric"][label.split("}}").next().unwrap()].is_string(), "{target}: {series}");
            }
        }
    }
}

fn each(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
#[ignore = "second tier: needs Prometheus"]
fn each_alert_is_raised_by_its_trouble_alone_and_each_panel_has_data() {
    let (folder, not_nats, dead) = (TempDir::new().unwrap(), Origin::new(), Origin::mortal().address);
    let path = |name| folder.path().join(name).display().to_string();
    let (origin, well) = reverse("");
    let busy = Proxy::before(&origin, "origin_connections = 1\nslot_lease = '1h'\nqueue_length = 1");
    let deserted =
        Proxy::start(&format!("[[route]]\norigin = 'http://{dead}'\nhealth_check = '/'\nhealth_interval = '1s'"));
    let alone = format!("cluster = 'nats://{}'\ncluster_secret = 's'\npeer_listen = '127.0.0.1:0'", not_nats.address);
    let alone = Proxy::start(&alone);
    let acme = format!("acme = 'site.test'\nacme_directory = 'https://{dead}/'\nstate_dir = '{}'", path("state"));
    let uncertified = Proxy::before(&origin, &format!("{acme}\ntls_listen = '127.0.0.1:0'"));
    let authority = Authority::new();
    let (chain, key) = authority.issue_ending_in("site.test", 2020);
    let expiring = Proxy::start(&format!("tls_listen = '127.0.0.1:0'\ntls_cert = '{chain}'\ntls_key = '{key}'"));
    let full = Process::limited("-f 2000", &["--origin", &origin.url(""), "--memory", "1MiB", "--disk", &path("disk")]);
    write(&folder, "tenure.toml", "");
    let misconfigured = Process::serve(&["--config", &path("tenure.toml")]);
    let prometheus = Prometheus::scraping(
        &folder,
        &[
            ("well", &well),
            ("busy", &busy),
            ("deserted", &deserted),
            ("alone", &alone),
            ("uncertified", &uncertified),
            ("expiring", &expiring),
            ("full", &full),
            ("misconfigured", &misconfigured),
        ],
    );

    let (client, exchange) = (well.send("GET /page", ""), origin.next());
    well.advance(1);
    exchange.reply(200, FRESH, "hello");
    assert!(!client.answer().is_hit() && well.get("/page").is_hit());
    fetch(&origin, &well, "/private", "cache-control: no-store", "");

    fetch(&origin, &busy, "/0", "", "");
    eventually("a scrape of the site", || prometheus.query("tenure_site_responses_total{instance='busy'}").pop());
    let (_first, holder, _second) = (busy.send("GET /1", ""), origin.next(), busy.send("GET /2", ""));
    eventually("a scrape of the queue", || prometheus.query("tenure_window_waiting > 0").pop());
    assert_eq!(busy.get("/3").status, 503);
    busy.advance(7);
    holder.reply(200, FRESH, "");
    origin.next().reply(200, FRESH, "");

    // A site's series begin with its first answer, and a rate needs a rise after that.
    assert_eq!(deserted.get("/").status, 502);
    eventually("a scrape of the site", || prometheus.query("tenure_site_responses_total{instance='deserted'}").pop());
    assert_eq!(deserted.get("/").status, 502);
    full.await_scan();
    fetch(&origin, &full, "/large", FRESH, pattern(5_000_000));
    write(&folder, "tenure.toml", "mistake = 1");
    assert_eq!(misconfigured.ask_admin("POST /reload").status, 422);

    prometheus.assert_alerts();
    prometheus.assert_every_panel_has_data();
}

#[test]
#[ignore = "second tier: needs Prometheus"]
fn savings_that_collapse_raise_an_alert_and_a_quiet_night_does_not() {
    // After a day of saving nine parts in ten, one saves nothing more, and the other has a hundredth of the traffic.
    let series = [
        ("saved", "fallen", "0+900x288 259200+0x24"),
        ("paid", "fallen", "0+100x288 29800+1000x24"),
        ("saved", "quiet", "0+900x288 259209+9x24"),
        ("paid", "quiet", "0+100x288 28801+1x24"),
    ]
    .map(|(kind, proxy, values)| {
        json!({"series": format!("tenure_cost_{kind}_seconds_total{{instance='{proxy}'}}"), "values": values})
    });
    let alert = json!({
        "exp_labels": {"instance": "fallen", "severity": "warning"},
        "exp_annotations": {"summary": "fallen saves less than half of its usual waiting."},
    });
    let checks = [("24h", vec![]), ("26h", vec![alert])]
        .map(|(time, alerts)| json!({"eval_time": time, "alertname": SAVINGS_FELL, "exp_alerts": alerts}));
    let test = json!({"interval": "5m", "input_series": series, "alert_rule_test": checks});
    let folder = TempDir::new().unwrap();
    write(
        &folder,
        "test.yml",
        json!({"rule_files": [rules()], "evaluation_interval": "5m", "tests": [test]}).to_string(),
    );
    run(command("promtool test rules test.yml").current_dir(&folder));
}
