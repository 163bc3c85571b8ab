//! The history checker. Threads run random list-append transactions with scans, predicates,
//! index look-ups, deletes, pops, clears, undone drops, savepoints and rollbacks, through either API. From what they saw
//! alone, it builds Adya's dependency graph
//! and names each anomaly. A run fails on one that a level forbids, printing a short cycle and the
//! seed, and also fails if it never meets those that the level permits.
//!
//! `cargo test` runs a slice. This runs a million transactions at each level and mode, and in each
//! mix, on 2, 4 and 16 threads:
//!
//! ```text
//! PENTIMENTO_TRANSACTIONS=1000000 cargo test --release --test history in_memory -- --nocapture
//! ```
//!
//! `on_disk` in place of `in_memory` runs them on a simulated disk, amid checkpoints, evictions,
//! compactions and warm-ups, and takes much longer. `PENTIMENTO_SEED` picks the transactions; how
//! they interleave is up to the scheduler.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod anomaly;
mod client;
mod dependencies;
mod followers;
mod graph;
mod history;
mod known_histories;
mod table_verbs;

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU32;
use std::sync::{Barrier, Mutex};
use std::time::Instant;

use anomaly::Class::{self, G1a, G1b, G1c, G2, G2Item, GSingle, LostUpdate};
use client::Round;
use common::{Medium, Mode, PATIENCE, Store};
use fastrand::Rng;
use followers::Followers;
use history::Tx;
use pentimento::testing::{Fault, SimFileSystem};

/// Each round is checked by itself, which keeps time linear and memory flat.
const ROUND_TRANSACTIONS: usize = 2_000;

/// What a set of levels permits, and what of that a run must meet to show that the checker sees.
fn expectations(levels: &[Mode]) -> (&'static [Class], &'static [Class]) {
    match levels {
        [Mode::Locks | Mode::Detector] => (&[], &[]),
        [Mode::Snapshot] => (&[G2Item, G2], &[G2Item, G2]),
        [Mode::RepeatableRead] => (&[GSingle, G2], &[G2]),
        [Mode::ReadCommitted] => (&[GSingle, G2Item, G2, LostUpdate], &[GSingle, LostUpdate]),
        _ => (&[G1a, G1b, G1c, GSingle, G2Item, G2, LostUpdate], &[G1a, LostUpdate]),
    }
}

/// Runs one round on an empty table, and empties it again.
fn play_round(
    store: &Store,
    (fs, is_short_of_space): (&SimFileSystem, bool),
    levels: &[Mode],
    threads: usize,
    size: usize,
    rng: &mut Rng,
) -> Vec<Tx> {
    // Few keys make conflicts; more let long chains of dependencies form without an abort.
    let keys = rng.choice([2, 4, 8]).unwrap() * threads.min(8) as u8;
    let shortage = is_short_of_space.then_some(fs);
    // A round has indexes from its start, builds them as it goes, or has none.
    let indexing = rng.u8(..if is_short_of_space { 2 } else { 3 });
    let index = (indexing == 0).then(|| table_verbs::declare_indexes(&store.table));
    let (clock, last_number) = (AtomicU32::new(1), Default::default());
    let round = Round { store, keys, clock, is_short_of_space, index, last_number };
    let mut followers = Followers::of(store, fs, is_short_of_space);
    if let Some(fs) = shortage {
        let (failing, rng) = (fs.clone(), Mutex::new(rng.fork()));
        fs.before_call(move |call| {
            if rng.lock().unwrap().u8(..12) == 0 {
                failing.fail_at(call.index, Fault::NoSpace);
            }
        });
    }
    let start = Barrier::new(threads);
    let mut history: Vec<Tx> = std::thread::scope(|scope| {
        let spawn = |_| {
            let (round, start, mut rng) = (&round, &start, rng.fork());
            scope.spawn(move || {
                start.wait();
                let run = |_| round.random_transaction(*rng.choice(levels).unwrap(), &mut rng);
                (0..size.div_ceil(threads)).map(run).collect::<Vec<_>>()
            })
        };
        let clients: Vec<_> = (0..threads).map(spawn).collect();
        (indexing == 2).then(|| table_verbs::declare_indexes(&store.table));
        followers.iter_mut().for_each(|it| it.until(|| clients.iter().all(|it| it.is_finished())));
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    shortage.inspect(|fs| fs.before_call(|_| ()));
    history.push(round.audit(rng));
    followers.into_iter().for_each(Followers::finish);
    (indexing != 1).then(|| table_verbs::check_and_drop_indexes(&store.table));
    // No lock may be left over, and this would meet it.
    let sweep = store.impatient();
    sweep.lock_range(&store.table, .., pentimento::LockMode::Exclusive).unwrap();
    (0..keys).for_each(|key| _ = sweep.delete(&store.table, [key]).unwrap());
    sweep.commit().unwrap();
    // The next round may have fewer keys, and its estimate of the rows would count these tombstones.
    if store.medium == Medium::Memory {
        store.db.collect_garbage();
    }
    history
}

/// With `short_of_space`, the disk refuses one write in twelve.
fn check(mode: Mode, levels: &[Mode], medium: Medium, short_of_space: bool) {
    let slice = if medium == Medium::Memory { 2 * ROUND_TRANSACTIONS } else { 600 };
    let transactions = common::setting("PENTIMENTO_TRANSACTIONS").unwrap_or(slice);
    let (seed, (permitted, expected)) = (common::seed(), expectations(levels));
    let (mut rng, mut seen) = (Rng::with_seed(seed), BTreeSet::new());
    for threads in [2, 4, 16] {
        let (fs, start) = (SimFileSystem::new(seed).with_mappings(), Instant::now());
        let store = Store::of(medium.open(mode, &fs, |it| medium.with_retention(it)), mode, medium);
        let (mut ran, mut committed) = (0, 0);
        // Whether an anomaly happens is up to the scheduler, so the last run goes on until it has.
        while ran < transactions || (threads == 16 && !expected.iter().all(|c| seen.contains(c))) {
            let in_time = ran < transactions || start.elapsed() < PATIENCE;
            assert!(in_time, "met only {seen:?} of {expected:?}");
            let size = transactions.min(ROUND_TRANSACTIONS);
            let history =
                play_round(&store, (&fs, short_of_space), levels, threads, size, &mut rng);
            let mut wanted = Class::CYCLES.to_vec();
            wanted.retain(|class| !seen.contains(class));
            for anomaly in anomaly::anomalies(&history, &wanted) {
                assert!(
                    !anomaly.forbidden && permitted.contains(&anomaly.class),
                    "PENTIMENTO_SEED={seed}, {threads} threads, after {ran} transactions: {}",
                    anomaly.explain(&history)
                );
                seen.insert(anomaly.class);
            }
            ran += history.len() - 1;
            committed += history.iter().filter(|tx| tx.committed && !tx.writes.is_empty()).count();
        }
        let name = if levels.len() == 1 { "" } else { " mixed" };
        println!(
            "{mode:?}{name}, {medium:?}, {threads} threads: {ran} transactions, {committed} wrote and \
             committed, {:.1?}; permitted anomalies met: {seen:?}",
            start.elapsed()
        );
        assert!(committed * 10 > ran, "refusing nearly everything proves nothing");
        assert_eq!(fs.faults() > 0, short_of_space);
    }
}

macro_rules! history_tests {
    ($($name:ident: $mode:ident, [$($level:ident),*];)*) => {$(
        mod $name {
            use super::*;

            const LEVELS: &[Mode] = &[$(Mode::$level),*];

            #[test]
            fn keeps_its_promise_in_memory() {
                check(Mode::$mode, LEVELS, Medium::Memory, false);
            }

            #[test]
            fn keeps_its_promise_on_disk() {
                for medium in [Medium::Evicted, Medium::Roomy, Medium::Unattended] {
                    check(Mode::$mode, LEVELS, medium, false);
                }
            }

            #[test]
            fn keeps_its_promise_while_commits_are_refused() {
                check(Mode::$mode, LEVELS, Medium::Roomy, true);
            }
        }
    )*};
}

history_tests! {
    read_uncommitted: ReadUncommitted, [ReadUncommitted];
    read_committed: ReadCommitted, [ReadCommitted];
    repeatable_read: RepeatableRead, [RepeatableRead];
    snapshot: Snapshot, [Snapshot];
    serializable_locks: Locks, [Locks];
    serializable_detector: Detector, [Detector];
    each_level_mixed_with_locks: Locks,
        [ReadUncommitted, ReadCommitted, RepeatableRead, Snapshot, Locks, Locks];
    each_level_mixed_with_the_detector: Detector,
        [ReadUncommitted, ReadCommitted, RepeatableRead, Snapshot, Detector, Detector, Detector];
}
