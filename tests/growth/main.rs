//! Costs must grow only as the work does. These tests count the work, and time nothing.

#[path = "../common/mod.rs"]
#[doc(hidden)]
pub mod common;

mod allocations;
mod locks;
mod scans;
mod tables;
mod transactions;

use std::ops::Range;

use pentimento::{Db, Table};

fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

/// Sets the numbered keys to `value`, or deletes them, a thousand to a commit.
fn set(db: &Db, table: &Table, rows: Range<u32>, value: Option<&[u8]>) {
    for first in rows.clone().step_by(1000) {
        let tx = db.begin().unwrap();
        for row in first..rows.end.min(first + 1000) {
            match value {
                Some(value) => tx.put(table, key(row), value).unwrap(),
                None => assert!(tx.delete(table, key(row)).unwrap()),
            }
        }
        tx.commit().unwrap();
    }
}
