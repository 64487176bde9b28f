//! The store driven directly, through every way that bytes enter and leave it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use http::{HeaderMap, StatusCode};
use proptest::prelude::*;

use super::body::block;
use super::*;
use crate::semantics::caching::storable::{self, CookieRule, Exchange, Rules};
use crate::semantics::{Audience, Demands, Timing};
use crate::support::testing::{fields, seeded};

const BUDGET: u64 = 2 << 20;
const TOOK: Duration = Duration::from_millis(10);

fn store(policy: &str) -> Arc<Store> {
    let settings =
        Settings::from_toml(&format!("memory = '2MiB'\nmax_object = '700KiB'\npolicy = '{policy}'")).unwrap();
    Arc::new(Store::open(&settings, &Catalog::default(), Clock::manual(SystemTime::now()), Arc::default()).unwrap())
}

fn remove(store: &Arc<Store>, key: &str) {
    let _ = store.apply(Purge { target: Target::Prefix(key.into()), soft: false }, None, disk::purge::Durability::None);
}

fn ask<R>(store: &Store, key: &str, loopback_client: bool, action: impl FnOnce(&Query<'_>) -> R) -> R {
    let (headers, demands) = (&HeaderMap::new(), &Demands::default());
    action(&Query {
        key,
        headers,
        demands,
        loopback_client,
        offer: None,
        in_any_coding: false,
        arrived: store.clock.timestamp(),
    })
}

fn start(
    store: &Arc<Store>,
    key: &str,
    length: Option<u64>,
    loopback_only: bool,
) -> Option<Result<(Fill, Reader), NotStored>> {
    let (Lookup::Absent { permit, .. } | Lookup::HitForPass(permit)) =
        ask(store, key, true, |query| store.lookup(query, Collapsing::Alone, None))
    else {
        return None;
    };
    let (response, now) = (&fields("cache-control: max-age=60"), store.clock.timestamp());
    let (request, demands, timing) = (&HeaderMap::new(), &Demands::default(), Timing::at(now));
    let rules = Rules {
        surrogate: false,
        cookies: CookieRule::Strip,
        heuristic_limit: 0,
        page_heuristic_limit: 0,
        lifetimes: storable::Lifetimes::NONE,
    };
    let mut storable =
        storable::assess(&Exchange { request, demands, status: StatusCode::OK, response, timing }, &rules).unwrap();
    storable.narrow_audience(Audience::EVERYONE.narrowed_if(loopback_only, Audience::LOOPBACK));
    let description = Description::new(StatusCode::OK, response, &storable);
    Some(Fill::start(permit, description, length, TOOK).map_err(|(_, not_stored)| not_stored))
}

fn put(store: &Arc<Store>, key: &str, body: &[u8], loopback_only: bool) {
    let (mut fill, _) = start(store, key, Some(body.len() as u64), loopback_only).unwrap().unwrap();
    assert!(fill.append(body, TOOK).now_or_never().unwrap().is_continue());
    fill.finish(TOOK).now_or_never().unwrap();
}

/// What can be read without waiting.
fn drain(reader: &mut Reader) -> Vec<u8> {
    let mut body = Vec::new();
    while let Poll::Ready(Some(Ok(chunk))) = reader.poll_chunk(&mut Context::from_waker(Waker::noop())) {
        body.extend_from_slice(&chunk);
    }
    body
}

#[test]
fn what_came_from_loopback_is_hidden_from_other_clients() {
    let store = store("landlord");
    put(&store, "http://localhost/", b"private service", true);
    assert!(ask(&store, "http://localhost/", true, |query| store.find(query)).is_some());
    assert!(ask(&store, "http://localhost/", false, |query| store.find(query)).is_none());
}

#[test]
fn an_evicted_body_is_charged_until_its_last_reader_is_done() {
    let store = store("landlord");
    put(&store, "a", &[1; 600_000], false);
    let mut reader = ask(&store, "a", true, |query| store.find(query)).unwrap().read().unwrap();
    remove(&store, "a");
    assert_eq!((store.memory.usage().objects, store.memory.usage().bytes), (0, block::footprint(600_000)));
    assert_eq!(drain(&mut reader), [1; 600_000]);
    drop(reader);
    assert_eq!(store.memory.usage().bytes, 0);
}

#[test]
fn nothing_is_evicted_for_a_body_that_could_not_fit_anyway() {
    let store = store("landlord");
    put(&store, "small", b"kept", false);
    let _arriving = ["a", "b"].map(|key| start(&store, key, Some(700_000), false).unwrap().unwrap());
    assert!(matches!(start(&store, "c", Some(700_000), false), Some(Err(NotStored::NoRoom))));
    assert_eq!(store.memory.usage().objects, 1);
}

#[test]
fn hits_go_on_while_every_lock_that_threads_share_is_held() {
    let store = store("landlord");
    let keys: Vec<_> = (0..200).map(|number| format!("{number}/")).collect();
    keys.iter().for_each(|key| put(&store, key, b"body", false));
    let hit = |key: &str| store.count_hit(&ask(&store, key, true, |query| store.find(query)).unwrap(), TOOK);
    // None of these locks can be taken twice, so a hit that wanted one would never return.
    let (_accounting, _pending) = (store.memory.lock(), store.pending_fetches.entry("0/"));
    keys.iter().cycle().take(2000).for_each(|key| hit(key));
    hit("0/");
    let _shard = store.memory.index.lock_shard("0/");
    (0..2000).for_each(|_| hit("0/"));
}

#[test]
fn no_thread_finds_an_object_once_it_has_been_replaced_or_removed() {
    let store = store("landlord");
    let (newest, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let find = || ask(&store, "a", true, |query| store.find(query));
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    let least = newest.load(SeqCst);
                    assert!(find().is_none_or(|object| object.arrived() >= least));
                }
            });
        }
        for length in 1..2000 {
            put(&store, "a", &vec![0; length], false);
            remove(&store, "a");
            newest.store(length as u64 + 1, SeqCst);
        }
        is_over.store(true, SeqCst);
    });
    assert_eq!(store.memory.usage().bytes, 0);
}

#[test]
fn a_ban_hides_what_it_covers_until_the_sweep_has_freed_it_and_spares_what_comes_later() {
    for soft in [false, true] {
        let store = store("landlord");
        (0..2000).for_each(|number| put(&store, &format!("{}/{number}", number % 2), b"", false));
        let is_fresh = |key| ask(&store, key, true, |query| store.find(query).map(|object| query.finds_fresh(&object)));
        let purge = Purge { target: Target::Prefix("1/".into()), soft };
        let ban = store.memory.lock().purge(&purge, store.pending_fetches.next_serial()).0.unwrap_err();
        put(&store, "1/later", b"", false);
        for is_swept in [false, true] {
            assert_eq!(["0/1998", "1/1999", "1/later"].map(is_fresh), [Some(true), soft.then_some(false), Some(true)]);
            assert_eq!(ban.retired.initialized(), is_swept);
            store.memory.sweep();
        }
        assert_eq!((ban.covered.load(SeqCst), store.memory.usage().objects), (1000, if soft { 2001 } else { 1001 }));
    }
}

struct Arrival {
    key: u8,
    fill: Fill,
    reader: Reader,
    sent: usize,
    received: usize,
    length: usize,
}

proptest! {
    #![proptest_config(seeded(24))]

    /// Counts what is really held, from the outside, and compares that with the store's own accounting.
    #[test]
    fn never_exceeds_its_budget_or_mixes_up_bodies(
        policy in prop::sample::select(Catalog::default().names().map(String::from).collect::<Vec<_>>()),
        steps in prop::collection::vec((0..10_u8, 0..40_u8, prop_oneof![0..2000_usize, 0..900_000_usize]), 1..150),
    ) {
        let store = store(&policy);
        let empty = store.memory.usage().bytes;
        let find = |key: u8| ask(&store, &format!("{key}/"), true, |query| store.find(query));
        let (mut arriving, mut held) = (Vec::<Arrival>::new(), Vec::<Arc<Object>>::new());
        for (action, key, size) in steps {
            match action {
                0..=2 => if let Some(Ok((fill, reader))) = start(&store, &format!("{key}/"), (action > 0).then_some(size as u64), false) {
                    arriving.push(Arrival { key, fill, reader, sent: 0, received: 0, length: size });
                },
                3..=6 if !arriving.is_empty() => {
                    let mut arrival = arriving.swap_remove(usize::from(key) % arriving.len());
                    let piece = vec![arrival.key; (size + 50_000).min(arrival.length - arrival.sent)];
                    prop_assert!(arrival.fill.append(&piece, TOOK).now_or_never().unwrap().is_continue());
                    arrival.sent += piece.len();
                    if arrival.sent == arrival.length {
                        arrival.fill.finish(TOOK).now_or_never().unwrap();
                        prop_assert!(drain(&mut arrival.reader) == vec![arrival.key; arrival.length - arrival.received]);
                    } else {
                        arrival.received += drain(&mut arrival.reader).len();
                        arriving.push(arrival);
                    }
                }
                7 => if let Some(object) = find(key) {
                    store.count_hit(&object, Duration::ZERO);
                    let body = drain(&mut object.read().unwrap());
                    prop_assert!(body == vec![key; object.length().unwrap() as usize]);
                    held.push(object);
                },
                8 => remove(&store, &format!("{key}/")),
                _ => drop((held.pop(), arriving.pop())),
            }
            let mut whole: Vec<_> = (0..40).filter_map(find).chain(held.iter().cloned()).collect();
            whole.sort_by_key(|object| object.serial);
            whole.dedup_by_key(|object| object.serial);
            let reserved = arriving.iter().filter_map(|arrival| Some(arrival.reader.remaining()? + arrival.received as u64));
            let heads = (0..40).filter_map(find).map(|object| object.head_bytes());
            let in_use = whole.iter().map(|object| object.arrived()).chain(heads).chain(reserved).sum::<u64>();
            prop_assert!(empty + in_use <= store.memory.usage().bytes && store.memory.usage().bytes <= BUDGET);
        }
        drop((arriving, held));
        (0..40).for_each(|key| remove(&store, &format!("{key}/")));
        prop_assert_eq!((store.memory.usage().objects, store.memory.usage().bytes), (0, empty));
    }
}
