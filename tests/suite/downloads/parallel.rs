//! Downloads from a host that sends slowly. The test moves the proxy's clock as it sends, so rates are exact.

use std::ops::Range;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::host::MIB;
use crate::kit::*;

const TICK: Duration = Duration::from_micros(62_500);
/// What one connection may carry in a tick.
const CAP: usize = 32 << 10;
const LENGTH: usize = 6 * MIB;
const TICKS_ALONE: usize = LENGTH / CAP;

/// What the host does with a request for a range.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Treatment {
    Grant,
    Refuse(u16),
    /// It has another version by now.
    Replace,
    BreakOff,
    FallSilent,
}

struct Transfer {
    exchange: Exchange,
    rest: Range<usize>,
    /// Where it stops early, and how.
    fault: Option<(usize, Treatment)>,
}

struct SlowHost {
    origin: Origin,
    arrivals: mpsc::Receiver<Exchange>,
    body: Vec<u8>,
    fields: &'static str,
    /// The cap is on all its connections together.
    is_shared: bool,
    /// So many extra ranges are granted, and the rest treated thus.
    after: (usize, Treatment),
    /// Another client asks it for something as each extra range begins.
    has_company: bool,
}

#[derive(Debug, Default)]
struct Account {
    ticks: usize,
    extra_requests: usize,
    most_connections: usize,
    sent: usize,
}

impl SlowHost {
    fn new() -> Self {
        let (arrived, arrivals) = mpsc::channel();
        let origin = Origin::scripted(move |exchange| drop(arrived.send(exchange)));
        let (body, after) = (pattern(LENGTH), (0, Treatment::Grant));
        Self { origin, arrivals, body, fields: FRESH, is_shared: false, after, has_company: false }
    }

    /// Serves one download, which must arrive whole.
    fn serve(&self, proxy: &Proxy, target: &str, fields: &str, wanted: Range<usize>) -> Account {
        let counts = || {
            let page = proxy.ask_admin("GET /metrics").text();
            ["tenure_origin_bytes_total ", "tenure_origin_parallel_ranges_total "].map(|name| {
                page.lines().find_map(|line| line.strip_prefix(name)?.parse::<f64>().ok()).unwrap() as usize
            })
        };
        let (asked_before, client) = (counts()[1], proxy.send(&format!("GET {target}"), fields));
        let client = std::thread::spawn(|| client.answer().body);
        let (mut account, mut transfers) = (Account::default(), Vec::from_iter(self.begin(Treatment::Grant)));
        while !client.is_finished() {
            let [received, asked] = counts();
            while account.extra_requests < asked - asked_before {
                let is_granted = account.extra_requests < self.after.0;
                transfers.extend(self.begin(if is_granted { Treatment::Grant } else { self.after.1 }));
                account.extra_requests += 1;
                if self.has_company {
                    let other = proxy.send("GET /other", "");
                    self.arrivals.recv_timeout(PATIENCE).unwrap().reply(204, "", "");
                    other.answer();
                }
            }
            account.most_connections = account.most_connections.max(transfers.len());
            proxy.clock.advance(TICK);
            let sent = self.send(&mut transfers);
            (account.sent, account.ticks) = (account.sent + sent, account.ticks + usize::from(sent > 0));
            // What was sent on a connection that the proxy has left is never received.
            let deadline = Instant::now() + Duration::from_millis(200);
            while counts()[0] < received + sent && Instant::now() < deadline {}
        }
        assert!(client.join().unwrap() == self.body[wanted]);
        account
    }

    fn serve_all(&self, proxy: &Proxy, target: &str) -> Account {
        self.serve(proxy, target, "", 0..LENGTH)
    }

    fn begin(&self, treatment: Treatment) -> Option<Transfer> {
        let exchange = self.arrivals.recv_timeout(PATIENCE).unwrap();
        let (range, fields) = (exchange.field("range"), format!("{}\naccept-ranges: bytes", self.fields));
        let asked = range.strip_prefix("bytes=").and_then(|it| it.split_once('-'));
        let span = asked.map(|(first, last)| first.parse().unwrap()..last.parse().map_or(LENGTH, |it: usize| it + 1));
        let rest = span.clone().unwrap_or(0..LENGTH);
        let part = format!("content-range: bytes {}-{}/{LENGTH}", rest.start, rest.end - 1);
        let (status, part) = if span.is_some() { (206, &part[..]) } else { (200, "") };
        let fields = |tag| format!("{fields}\netag: \"{tag}\"\n{part}\ncontent-length: {}", rest.len());
        match treatment {
            Treatment::Refuse(status) => drop(exchange.reply(status, "", "")),
            Treatment::Replace => drop(exchange.begin(status, &fields(1)).try_write([0; CAP])),
            _ => {
                let fault = (treatment != Treatment::Grant).then_some((rest.start + CAP, treatment));
                return Some(Transfer { exchange: exchange.begin(status, &fields(0)), rest, fault });
            }
        }
        None
    }

    /// One tick's worth.
    fn send(&self, transfers: &mut Vec<Transfer>) -> usize {
        let (most, mut sent) = (if self.is_shared { CAP / transfers.len().max(1) } else { CAP }, 0);
        for mut transfer in std::mem::take(transfers) {
            let Transfer { exchange, rest, fault } = &mut transfer;
            let end = fault.map_or(rest.end, |(position, _)| position).min(rest.start + most);
            let is_open = exchange.try_write(&self.body[rest.start..end]).is_ok();
            sent += if is_open { end - rest.start } else { 0 };
            rest.start = end;
            if !is_open || *fault == Some((end, Treatment::BreakOff)) {
                transfer.exchange.hang_up();
            } else if end < rest.end {
                transfers.push(transfer);
            }
        }
        sent
    }
}

#[test]
fn a_capped_download_is_fetched_in_ranges_and_about_once_wherever_it_is_kept() {
    let folder = tempfile::TempDir::new().unwrap();
    let on_disk = format!("disk = {:?}\nmax_object = '1MiB'", folder.path());
    for (settings, fields, start, is_kept) in [
        ("", "", 0, true),
        (&on_disk[..], "", 0, true),
        ("", "range: bytes=1000-", 1000, true),
        ("max_object = '1MiB'", "", 0, false),
        // There is room for only a part of it at a time.
        ("memory = '8MiB'", "", 0, false),
    ] {
        let host = SlowHost::new();
        let proxy = Proxy::before(&host.origin, settings);
        proxy.await_scan();
        let account = host.serve(&proxy, "/a", fields, start..LENGTH);
        assert!(account.ticks < TICKS_ALONE * 2 / 3, "{settings}{fields}: {account:?}");
        assert!(account.sent < LENGTH + LENGTH / 10, "{settings}{fields}: {account:?}");
        // One that has just been closed is still counted.
        assert!((4..=6).contains(&account.most_connections), "{settings}{fields}: {account:?}");
        if is_kept {
            let again = proxy.get_with("/a", fields);
            assert!(again.is_hit() && again.body == host.body[start..]);
        }
    }
}

#[test]
fn a_trial_gives_way_to_another_request_for_its_host() {
    let host = SlowHost { has_company: true, ..SlowHost::new() };
    let account = host.serve_all(&Proxy::before(&host.origin, ""), "/a");
    assert!(account.extra_requests == 1 && account.ticks >= TICKS_ALONE, "{account:?}");
}

#[test]
fn a_host_that_is_slow_for_everybody_gets_one_trial_and_no_more() {
    let host = SlowHost { is_shared: true, ..SlowHost::new() };
    let proxy = Proxy::before(&host.origin, "");
    let accounts = ["/a", "/b", "/c"].map(|target| host.serve_all(&proxy, target));
    assert!(accounts.iter().all(|it| it.extra_requests <= 1 && it.ticks <= TICKS_ALONE + 4), "{accounts:?}");
    // A trial in which this test's client was held up does not count.
    assert_eq!((accounts[0].extra_requests, accounts[2].extra_requests), (1, 0));
}

#[test]
fn whatever_befalls_an_extra_connection_the_download_ends_whole_and_no_later() {
    use Treatment::*;
    // The trial, one of the first ranges, and one that is asked for when the first answer has been closed.
    for after in [(0, Refuse(403)), (2, Replace), (0, BreakOff), (2, BreakOff), (1, FallSilent), (6, Refuse(403))] {
        let host = SlowHost { after, ..SlowHost::new() };
        let account = host.serve_all(&Proxy::before(&host.origin, "memory = '8MiB'"), "/a");
        assert!(account.extra_requests > after.0 && account.ticks <= TICKS_ALONE + 4, "{after:?}: {account:?}");
    }
}

#[test]
fn a_host_that_says_to_slow_down_is_left_alone_for_half_an_hour() {
    for status in [429, 503] {
        let host = SlowHost { after: (0, Treatment::Refuse(status)), ..SlowHost::new() };
        let proxy = Proxy::before(&host.origin, "");
        assert_eq!(["/a", "/b"].map(|target| host.serve_all(&proxy, target).extra_requests), [1, 0]);
        proxy.advance(1800);
        assert_eq!(host.serve_all(&proxy, "/c").extra_requests, 1);
    }
}

#[test]
fn a_signed_range_a_private_answer_and_resume_off_keep_to_one_connection() {
    for (settings, request, response) in [
        ("", "range: bytes=0-\nsignature-input: a=(\"range\")", FRESH),
        ("", "", "cache-control: private"),
        ("resume = false", "", FRESH),
    ] {
        let host = SlowHost { fields: response, ..SlowHost::new() };
        let proxy = Proxy::before(&host.origin, settings);
        assert_eq!(host.serve(&proxy, "/a", request, 0..LENGTH).extra_requests, 0, "{settings}{request}{response}");
    }
}
