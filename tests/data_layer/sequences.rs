//! Sequences.

use std::collections::BTreeSet;
use std::thread;

use pentimento::ErrorKind::{Closed, ReadOnly};
use pentimento::testing::SimFileSystem;
use pentimento::{Db, Durability};

use crate::common::fails;
use crate::{builder, open};

#[test]
fn threads_get_distinct_numbers_that_increase() {
    let db = Db::in_memory();
    let draw = || {
        let ids = db.sequence("ids").unwrap();
        Vec::from_iter((0..5000).map(|_| ids.next().unwrap()))
    };
    let drawn =
        thread::scope(|scope| [(); 4].map(|()| scope.spawn(draw)).map(|it| it.join().unwrap()));
    assert!(drawn.iter().all(|numbers| numbers.is_sorted()));
    assert_eq!(BTreeSet::from_iter(drawn.iter().flatten()).len(), 20_000);
    assert!(db.table_names().unwrap().is_empty());
}

#[test]
fn a_number_outlives_a_rollback_and_a_power_cut_whatever_the_durability() {
    let fs = SimFileSystem::new(0);
    let db = builder(&fs).durability(Durability::Deferred).open("/db").unwrap();
    let (ids, table) = (db.sequence("t").unwrap(), db.table("t").unwrap());
    let drawn = db.test_transaction(|_| table.clear().and_then(|()| ids.next())).unwrap();
    let after_cut = open(&fs.copy().power_cut_keeping(|_| false));
    assert!(after_cut.sequence("t").unwrap().next().unwrap() > drawn);
    assert_eq!(ids.next().unwrap(), drawn + 1);

    db.close().unwrap();
    fails(ids.next(), Closed);
    fails(builder(&fs).read_only().open("/db").unwrap().sequence("t").unwrap().next(), ReadOnly);
}
