//! Long scans while other threads reshape the index around them, and maintenance runs by itself.
//! The history checker's tables are too small for that.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use fastrand::Rng;
use pentimento::{Bytes, Db, Result, Table, Transaction};

use crate::common::{Medium, Mode, Store, seed, setting};

/// Rows that are rewritten but always there. Each is followed by a gap that blocks move into.
const POSTS: u16 = 400;
/// Blocks of rows, each moved whole from one gap to another, so that leaves split and empty.
const BLOCKS: u8 = 4;
const BLOCK_ROWS: u8 = 100;

fn block_key(post: u16, block: u8, row: u8) -> Vec<u8> {
    [&post.to_be_bytes()[..], &[block, row]].concat()
}

/// Runs `body` and commits, again after each conflict.
fn until_committed<T>(db: &Db, mode: Mode, body: impl Fn(&Transaction) -> Result<T>) -> T {
    loop {
        let tx = db.begin_with(mode.options()).unwrap();
        match body(&tx).and_then(|value| tx.commit().map(|()| value)) {
            Ok(value) => return value,
            Err(error) => assert!(error.is_retryable(), "{error:?}"),
        }
    }
}

fn move_block(tx: &Transaction, table: &Table, block: u8, from: u16, to: u16) -> Result<()> {
    for row in 0..BLOCK_ROWS {
        assert!(tx.delete(table, block_key(from, block, row))?, "a row was lost");
        tx.insert(table, block_key(to, block, row), "moved")?;
    }
    tx.put(table, to.to_be_bytes(), from.to_be_bytes())
}

fn check_scan(mode: Mode, rows: &[(Bytes, Bytes)]) {
    assert!(rows.is_sorted_by(|a, b| a.0 < b.0), "{mode:?}: rows repeated or out of order");
    let posts = rows.iter().filter(|(key, _)| key.len() == 2).count();
    assert_eq!(posts, usize::from(POSTS), "{mode:?}: a row that was always there is missing");
    if !matches!(mode, Mode::ReadUncommitted | Mode::RepeatableRead) {
        let expected = usize::from(BLOCKS) * usize::from(BLOCK_ROWS);
        assert_eq!(rows.len() - posts, expected, "{mode:?}: part of a move was seen");
    }
}

fn churn(store: &Store) {
    let (db, table, serializable) = (&store.db, &store.table, store.mode);
    let mut rng = Rng::with_seed(seed());
    until_committed(db, serializable, |tx| {
        (0..POSTS).try_for_each(|post| tx.put(table, post.to_be_bytes(), ""))?;
        let mut rows = (0..BLOCKS).flat_map(|b| (0..BLOCK_ROWS).map(move |r| block_key(0, b, r)));
        rows.try_for_each(|key| tx.put(table, key, ""))
    });
    let levels = &[&Mode::ALL[..4], &[serializable]].concat();
    let (moves, done) = (setting("PENTIMENTO_MOVES").unwrap_or(40), &AtomicBool::new(false));
    thread::scope(|threads| {
        for backward in [false, true] {
            threads.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    for &mode in levels {
                        let rows = until_committed(db, mode, |tx| {
                            let scan = tx.iter(table);
                            if !backward {
                                return scan.collect();
                            }
                            let rows: Result<Vec<_>> = scan.rev().collect();
                            Ok(rows?.into_iter().rev().collect::<Vec<_>>())
                        });
                        check_scan(mode, &rows);
                    }
                }
            });
        }
        let movers = (0..BLOCKS).map(|block| {
            let mut rng = rng.fork();
            threads.spawn(move || {
                (0..moves).fold(0, |from, _| {
                    let (to, mode) = (rng.u16(..POSTS), *rng.choice(levels).unwrap());
                    until_committed(db, mode, |tx| move_block(tx, table, block, from, to));
                    to
                })
            })
        });
        let movers: Vec<_> = movers.collect();
        let outcomes: Vec<_> = movers.into_iter().map(|mover| mover.join()).collect();
        done.store(true, Ordering::Relaxed);
        assert!(outcomes.iter().all(|outcome| outcome.is_ok()));
    });
}

#[test]
fn scans_miss_nothing_while_rows_move_in_memory() {
    Mode::SERIALIZABLE.iter().for_each(|&mode| churn(&Store::new(mode, Medium::Memory)));
}

#[test]
fn scans_miss_nothing_while_rows_move_and_are_evicted() {
    Mode::SERIALIZABLE.iter().for_each(|&mode| churn(&Store::new(mode, Medium::Unattended)));
}
