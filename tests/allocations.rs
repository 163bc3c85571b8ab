//! What short transactions ask of the global allocator, once their thread and slot are warm. Records
//! and versions come from the engine's own heap, so they do not count.

use std::hint::black_box;
use std::ops::ControlFlow;

use pentimento::{Db, Durability, SerializableMode, Table, Transaction, TxOptions};

const ROWS: u64 = 200;
const RUNS: u64 = 1000;

/// The allocations of `RUNS` transactions, in each kind of database.
fn allocations(options: &TxOptions, body: impl Fn(&Transaction, &Table, [u8; 8])) -> [u64; 3] {
    let dir = tempfile::tempdir().unwrap();
    let builder = || Db::builder().manual_maintenance();
    let databases = [
        builder().in_memory(),
        builder().serializable(SerializableMode::Detector).in_memory(),
        builder().durability(Durability::Buffered).open(dir.path()).unwrap(),
    ];
    databases.map(|db| {
        let table = db.table("rows").unwrap();
        (0..ROWS).for_each(|row| table.put(row.to_be_bytes(), [0; 100]).unwrap());
        let run = || {
            for row in (0..ROWS).cycle().take(RUNS as usize) {
                let tx = db.begin_with(options.clone()).unwrap();
                body(&tx, &table, row.to_be_bytes());
                tx.commit().unwrap();
            }
        };
        run();
        allocation_counter::measure(run).count_total
    })
}

#[test]
fn a_lent_read_allocates_nothing() {
    for options in [TxOptions::new().read_only(), TxOptions::new()] {
        let counts = allocations(&options, |tx, table, key| {
            assert_eq!(tx.get_with(table, key, <[u8]>::len).unwrap(), Some(100));
        });
        assert_eq!(counts, [0; 3]);
    }
}

#[test]
fn an_owned_read_allocates_only_its_value() {
    let counts = allocations(&TxOptions::new().read_only(), |tx, table, key| {
        black_box(tx.get(table, key).unwrap());
    });
    assert_eq!(counts, [RUNS; 3]);
}

#[test]
fn a_visit_allocates_nothing() {
    let counts = allocations(&TxOptions::new().read_only(), |tx, table, key| {
        tx.range(table, key..).visit(|_, _| ControlFlow::Continue(())).unwrap();
    });
    assert_eq!(counts, [0; 3]);
}

#[test]
fn an_iterator_allocates_for_its_scan_and_not_for_its_rows() {
    let counts = allocations(&TxOptions::new().read_only(), |tx, table, _| {
        assert_eq!(tx.iter(table).flatten().map(black_box).fold(0, |rows, _| rows + 1), ROWS);
    });
    assert!(counts.iter().all(|&count| count <= RUNS * 10), "{counts:?}");
}

#[test]
fn a_row_that_is_kept_keeps_little_of_its_scan_alive() {
    let db = Db::in_memory();
    let table = db.table("rows").unwrap();
    (0..10_000_u64).for_each(|row| table.put(row.to_be_bytes(), [0; 100]).unwrap());
    let mut kept = Vec::with_capacity(100);
    table.iter().try_count().unwrap();
    let keep = || kept.extend(table.iter().map(Result::unwrap).step_by(100));
    let kept_bytes = allocation_counter::measure(keep).bytes_current;
    assert!(kept.len() == 100 && kept_bytes <= 100 * 2200, "{kept_bytes}");
}

#[test]
fn an_update_allocates_nothing() {
    let counts =
        allocations(&TxOptions::new(), |tx, table, key| tx.put(table, key, [1; 100]).unwrap());
    // Windows finds a deleted log by looking up its path, which allocates, once per clock tick.
    let kinds = if cfg!(windows) { 2 } else { 3 };
    assert_eq!(counts[..kinds], [0; 3][..kinds]);
}
