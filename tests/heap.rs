//! The bytes that the engine's heap holds, as `stats` reports them. The heap belongs to the whole
//! process, so this file has one test.
#![cfg(not(any(pentimento_system_alloc, feature = "system-allocator", pentimento_asan)))]

#[path = "common/basics.rs"]
#[doc(hidden)]
pub mod basics;

use basics::eventually;
use pentimento::testing::SimFileSystem;
use pentimento::{Db, Durability, ErrorKind, Table};

const MIB: u64 = 1 << 20;
const ROWS: u32 = 60_000;

/// Overwrites the rows whose numbers `is_chosen`. Each value is filled with its row's number.
fn write(db: &Db, table: &Table, value_bytes: usize, is_chosen: impl Fn(&u32) -> bool) {
    for rows in (0..ROWS).filter(is_chosen).collect::<Vec<_>>().chunks(200) {
        let put = |&row: &u32| table.put(row.to_be_bytes(), vec![row as u8; value_bytes]);
        db.transaction(|_| rows.iter().try_for_each(put)).unwrap();
    }
    db.collect_garbage();
}

fn assert_whole(tx: &pentimento::Transaction, table: &Table, value_bytes: impl Fn(u32) -> usize) {
    let values = tx.iter(table).map(|row| row.unwrap().1);
    assert!(values.eq((0..ROWS).map(|row| vec![row as u8; value_bytes(row)])));
}

fn rows_that_shrink_leave_waste_that_is_counted_and_then_given_back() {
    let db = Db::builder().manual_maintenance().in_memory();
    let table = db.table("t").unwrap();
    for value_bytes in [400, 700] {
        write(&db, &table, value_bytes, |_| true);
        let full_bytes = db.stats().memory_bytes();
        write(&db, &table, 8, |row| row % 16 != 0);
        // The rows that stay have an older version to move too.
        let (old, size) =
            (db.begin_with(pentimento::TxOptions::new().read_only()).unwrap(), |row| {
                if row % 16 == 0 { value_bytes } else { 8 }
            });
        write(&db, &table, 9, |row| row % 16 == 0);
        let wasteful_bytes = db.stats().memory_bytes();
        assert!(wasteful_bytes + 8 * MIB > full_bytes, "{wasteful_bytes} of {full_bytes}");
        db.defragment();
        let tidy_bytes = db.stats().memory_bytes();
        assert!(tidy_bytes < 12 * MIB, "{tidy_bytes} of {wasteful_bytes}");
        assert_whole(&old, &table, size);
    }
}

fn waste_under_the_budget_is_given_back_once_transactions_pause() {
    let builder = Db::builder().file_system(SimFileSystem::new(0).shared());
    let db = builder.memory_budget(256 << 20).durability(Durability::Buffered).open("/db").unwrap();
    let table = db.table("t").unwrap();
    write(&db, &table, 900, |_| true);
    write(&db, &table, 8, |row| row % 16 != 0);
    eventually("the waste is given back", || db.stats().memory_bytes() < 40 * MIB);
}

fn defragmenting_copies_no_large_value() {
    let db = Db::builder().manual_maintenance().in_memory();
    let (table, large) = (db.table("t").unwrap(), db.table("large").unwrap());
    for row in 0..ROWS {
        table.put(row.to_be_bytes(), [0; 8]).unwrap();
        if row % 3000 == 0 {
            large.put(row.to_be_bytes(), [7; 100_000]).unwrap();
        }
    }
    write(&db, &table, 100, |_| true);
    let values = || large.iter().map(|row| row.unwrap().1).collect::<Vec<_>>();
    let before = values();
    db.defragment();
    assert!(before.iter().zip(values()).all(|(old, new)| old.as_ptr() == new.as_ptr()));
}

fn closing_frees_the_rows_though_handles_remain() {
    let builder = Db::builder().file_system(SimFileSystem::new(0).shared()).manual_maintenance();
    let db = builder.durability(Durability::Buffered).open("/db").unwrap();
    let (table, handle) = (db.table("t").unwrap(), db.clone());
    write(&db, &table, 200, |_| true);
    let (holder, mut scan) = (db.begin().unwrap(), table.iter());
    holder.put(&table, "locked", "").unwrap();
    scan.next().unwrap().unwrap();
    db.close().unwrap();
    let stats = handle.stats();
    assert!(stats.memory_bytes() < MIB && stats.data_bytes() > 10 * MIB, "{stats}");
    assert_eq!(scan.next().unwrap().unwrap_err().kind(), ErrorKind::Closed);
    assert_eq!(holder.commit().unwrap_err().kind(), ErrorKind::Closed);
}

#[test]
fn the_heap_holds_little_more_than_the_rows() {
    rows_that_shrink_leave_waste_that_is_counted_and_then_given_back();
    waste_under_the_budget_is_given_back_once_transactions_pause();
    defragmenting_copies_no_large_value();
    closing_frees_the_rows_though_handles_remain();
}
