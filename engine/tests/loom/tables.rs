//! Clearing a table, and building an index, beside writers and readers that know of neither.

use pentimento_base::{Direction, Span};
use pentimento_engine::{Isolation, NewIndex};

use crate::rig::{Kind, Rig, check};

/// Writes a row that must never be seen, clears the table, and writes another.
fn clear(rig: &Rig) {
    let tx = rig.begin(Isolation::ReadCommitted);
    rig.put(&tx, 1, 9).and_then(|()| tx.clear(&rig.table)).unwrap();
    rig.put(&tx, 3, 3).and_then(|()| tx.commit()).unwrap();
}

#[test]
fn a_write_that_races_a_clear_falls_wholly_before_it_or_after_it() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let clearer = rig.spawn(clear);
        let tx = rig.begin(Isolation::ReadCommitted);
        rig.put(&tx, 2, 2).unwrap();
        // While the row is locked no clear can commit, so this tells which came first.
        let is_after = rig.get(&tx, 3).unwrap().is_some();
        tx.commit().unwrap();
        clearer.join().unwrap();
        assert_eq!(rig.rows(), if is_after { &[(2, 2), (3, 3)][..] } else { &[(3, 3)] });
    });
}

#[test]
fn a_reader_sees_the_table_as_it_was_before_a_clear_or_after_it() {
    check(2, Kind::Locks, &[(1, 0)], |rig| {
        let clearer = rig.spawn(clear);
        let value = rig.get(&rig.begin(Isolation::ReadCommitted), 1).unwrap();
        let rows = rig.rows();
        assert!(rows == [(3, 3)] && value != Some(9) || rows == [(1, 0)] && value == Some(0));
        clearer.join().unwrap();
    });
}

#[test]
fn a_row_that_is_written_during_a_build_gets_its_entry() {
    check(1, Kind::Locks, &[(1, 0)], |rig| {
        let writer = rig.spawn(|rig| rig.write(&[(2, 7)]));
        let function = Box::new(|value: &[u8]| Ok(value.to_vec()));
        let new = NewIndex {
            name: "i",
            is_unique: false,
            key_shape: "u8",
            key_format: None,
            function: std::sync::Arc::new(function),
        };
        let index = rig.db.declare_index(&rig.table, new).unwrap();
        writer.join().unwrap();
        let tx = rig.begin_read_only();
        let mut scan = tx.scan(&rig.table, Span::default(), None);
        scan.through(&index);
        assert_eq!(scan.next_row(Direction::Backward).unwrap().unwrap().key, [2]);
    });
}
