//! The real binary between clients that check everything and an origin that misbehaves, with purges and reloads.
//! Meanwhile its disk stalls, its logs go unread, its clock is set and its descriptors run short.
//! `SOAK_SECONDS=600 cargo test soak` is the long form.

use std::io::Read;
use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use crate::kit::*;
use crate::store::crashes::{PAGES, Site};

const CLIENTS: u64 = 8;
const STEPS_PER_ROUND: usize = 250;
/// 1.1 times the budget, and 32 MiB.
const MEMORY_BOUND: u64 = 34;

static BEGAN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// All around the proxy that can fail.
struct Surroundings {
    clock: TimeOfDay,
    disk: StallingDisk,
    /// The access log is not read while this is locked.
    log: Arc<Mutex<()>>,
    /// How often descriptors have begun or ceased to be short, so it is odd while they are.
    shortages: AtomicU64,
}

impl Surroundings {
    /// Each trouble in turn, for up to `longest`. The logs may be unread throughout.
    fn fail(&self, proxy: &Process, longest: Duration, random: &mut Rng) {
        let _unread = (random.u8(..4) > 0).then(|| (self.log.lock().unwrap(), proxy.stop_reading_messages()));
        let last = |random: &mut Rng| thread::sleep(longest.mul_f64(random.f64()));
        self.clock.set(random.i64(-100_000..100_000));
        self.disk.stall();
        last(random);
        self.disk.recover();
        last(random);

        let (process, usual) = (Some(Pid::from_child(&proxy.child)), getrlimit(Resource::Nofile));
        let open = std::fs::read_dir(format!("/proc/{}/fd", proxy.child.id())).unwrap().count() as u64;
        self.shortages.fetch_add(1, SeqCst);
        let scarce = Rlimit { current: Some(open.saturating_sub(random.u64(..12))), ..usual };
        let ample = prlimit(process, Resource::Nofile, scarce).unwrap();
        last(random);
        prlimit(process, Resource::Nofile, ample).unwrap();
        self.shortages.fetch_add(1, SeqCst);
    }

    /// Only a lack of descriptors excuses a failure of the admin port.
    fn insist(&self, what: &str, succeeds: impl FnOnce() -> std::io::Result<bool>) {
        let (before, outcome) = (self.shortages.load(SeqCst), succeeds());
        let is_excused = before % 2 == 1 || self.shortages.load(SeqCst) != before;
        assert!(is_excused || matches!(outcome, Ok(true)), "{what} failed: {outcome:?}");
    }
}

fn unreliable_origin(site: Arc<Site>) -> Origin {
    Origin::scripted(move |mut exchange| {
        if exchange.target() == "/mine" {
            let user = exchange.field("cookie") + &exchange.field("authorization");
            let rule = if user.starts_with("Bearer") { FRESH } else { "cache-control: private, max-age=60" };
            return drop(exchange.reply(200, rule, user));
        }
        if exchange.target() == "/time" {
            let rule = "cache-control: max-age=1, must-revalidate";
            return drop(exchange.reply(200, rule, BEGAN.elapsed().as_millis().to_string()));
        }
        let (fields, body) = site.answer(&exchange);
        let (sized, chunked) =
            (format!("{fields}\ncontent-length: {}", body.len()), format!("{fields}\ntransfer-encoding: chunked"));
        let (fault, half) =
            (if exchange.field("x-behave").is_empty() { fastrand::u8(..24) } else { u8::MAX }, &body[..body.len() / 2]);
        let mut send_part = |fields: &str, part: &[u8]| {
            drop(exchange.try_write(
                [format!("HTTP/1.1 200 OK\r\n{}\r\n\r\n", fields.replace('\n', "\r\n")).as_bytes(), part].concat(),
            ))
        };
        match fault {
            0 => {}
            1 => send_part(&sized, half),
            2 => send_part(&chunked, &[format!("{:x}\r\n", half.len()).as_bytes(), half, b"\r\n"].concat()),
            3 => {
                send_part(&sized, half);
                exchange.reset_on_close();
            }
            // These stall until the proxy gives up.
            4 => drop(exchange.try_head()),
            5 => {
                send_part(&sized, half);
                drop(exchange.try_head());
            }
            6 => return drop(exchange.reply(503, "", "")),
            _ => return drop(exchange.reply(200, &fields, body)),
        }
        exchange.hang_up();
    })
}

/// Returns how many whole pages it was served.
fn act(site: &Site, proxy: &Endpoint, surroundings: &Surroundings, random: &mut Rng) -> usize {
    let (page, user) = (random.usize(..PAGES), random.u64(..));
    match random.u8(..42) {
        0..=2 => surroundings.insist("a purge", || site.publish(proxy, random)),
        3 => surroundings
            .insist("a reload", || Ok(Client::try_ask(proxy.admin, "POST /reload", "host: localhost")?.status == 200)),
        4..=6 => drop(proxy.send(&format!("GET /{}/{page}", page % 6), "")),
        7..=8 => proxy.send(&format!("GET /{}/{page}", page % 6), "cache-control: no-cache").reset_on_close(),
        9..=14 => {
            let (name, value) = if random.bool() {
                ("cookie", format!("id={user}"))
            } else {
                ("authorization", format!("Bearer {user}"))
            };
            if let Ok(answer) = Client::try_ask(proxy.address, "GET /mine", &format!("{name}: {value}")) {
                assert!(answer.status != 200 || answer.text() == value, "a private answer was shared");
            }
        }
        15..=16 => {
            let asked = BEGAN.elapsed().as_millis();
            if let Ok(answer @ Answer { status: 200, .. }) = Client::try_ask(proxy.address, "GET /time", "") {
                let age = asked.saturating_sub(answer.text().parse().unwrap());
                assert!(age < 1100, "a lifetime of a second lasted {age} ms: {}", answer.cache());
            }
        }
        _ => return site.read(proxy, page, "").is_ok_and(|answer| answer.status == 200).into(),
    }
    0
}

/// A client that gives up sees only a broken connection, which would pass.
fn act_in_time(site: &Site, proxy: &Endpoint, surroundings: &Surroundings, random: &mut Rng) -> usize {
    let (started, served) = (Instant::now(), act(site, proxy, surroundings, random));
    assert!(started.elapsed() < PATIENCE, "a client was left hanging");
    served
}

#[test]
fn nothing_wrong_is_served_and_nothing_is_left_behind() {
    let site = Site::new();
    let origin = unreliable_origin(site.clone());
    let settings =
        "--memory 2MiB --disk-size 3MiB --origin-timeout 150ms --stale-if-unreachable 0s --origin-connections 4";
    let mut serve = Process::command(&settings.split(' ').collect::<Vec<_>>());
    let surroundings = Surroundings {
        clock: TimeOfDay::new(),
        disk: StallingDisk::new(),
        log: Arc::default(),
        shortages: AtomicU64::new(0),
    };
    surroundings.disk.under(&mut serve).args(["--origin", &origin.url("")]).stdout(Stdio::piped());
    let mut proxy = Process::start(surroundings.clock.give_to(&mut serve));
    let (mut log, turn) = (proxy.child.stdout.take().unwrap(), surroundings.log.clone());
    thread::spawn(move || {
        while log.read(&mut [0; 1 << 16]).is_ok_and(|length| length > 0) {
            drop(turn.lock());
        }
    });
    proxy.await_scan();
    let holdings = || {
        let open = std::fs::read_dir(format!("/proc/{}/fd", proxy.child.id())).unwrap();
        let targets = open.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        // The memory for bodies is mapped from files, which are opened on first use and kept.
        let (memory, others): (Vec<_>, Vec<_>) = targets.partition(|to| to.to_string_lossy().starts_with("/memfd:"));
        assert!(memory.len() <= 3, "each is twice the size of the last, so few are needed: {memory:?}");
        (proxy.metric("tasks"), others.len())
    };
    let at_start = holdings();

    let length = Duration::from_secs(std::env::var("SOAK_SECONDS").map_or(0, |seconds| seconds.parse().unwrap()));
    let (started, mut served, mut rounds) = (Instant::now(), 0, 0);
    let longest_trouble = (length / 10).clamp(Duration::from_millis(500), Duration::from_secs(6));
    thread::scope(|scope| {
        let (site, proxy, surroundings) = (&*site, &proxy, &surroundings);
        let troubles = scope.spawn(move || {
            let mut random = Rng::with_seed(1);
            loop {
                surroundings.fail(proxy, longest_trouble, &mut random);
                if started.elapsed() > length {
                    return;
                }
            }
        });
        while rounds == 0 || !troubles.is_finished() {
            rounds += 1;
            let client = |mut random| {
                scope.spawn(move || {
                    (0..STEPS_PER_ROUND).map(|_| act_in_time(site, proxy, surroundings, &mut random)).sum::<usize>()
                })
            };
            let clients: Vec<_> =
                (0..CLIENTS).map(|number| client(Rng::with_seed(rounds * CLIENTS + number))).collect();
            served += clients.into_iter().map(|client| client.join().unwrap()).sum::<usize>();
        }
    });
    let actions = rounds as usize * CLIENTS as usize * STEPS_PER_ROUND;
    println!(
        "{actions} actions, {served} pages checked, {} failed fetches, {} refusals, {} disk errors, a peak of {} MiB",
        proxy.metric("origin_errors_total{cause=\"connection-closed\"}"),
        proxy.metric("refused_total{cause=\"too-many-connections\"}"),
        proxy.metric("disk_errors_total"),
        proxy.peak_memory()
    );
    assert!(served > actions / 5);
    assert!(proxy.peak_memory() <= MEMORY_BOUND);

    for page in 0..PAGES {
        eventually("a key to be served", || {
            site.read(&proxy, page, "x-behave: 1").ok().filter(|answer| answer.status == 200)
        });
    }
    eventually(&format!("tasks and descriptors to be back at {at_start:?}"), || {
        // A reload closes the idle connections to the origin.
        proxy.ask_admin("POST /reload");
        let (tasks, descriptors) = holdings();
        (tasks <= at_start.0 && descriptors <= at_start.1).then_some(())
    });
}
