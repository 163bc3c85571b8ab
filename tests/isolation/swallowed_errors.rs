//! Iterator methods that pass over items must not pass over a scan's error.

use pentimento::ErrorKind::{LockTimeout, TableDropped};
use pentimento::{Result, Scan, Transaction};

use crate::common::{Medium, Mode, Store, fails};

/// Runs `test` with a transaction that cannot read the fourth of seven rows, from either end.
fn with_a_locked_row(test: impl FnOnce(&Store, Transaction)) {
    let s = Store::new(Mode::Locks, Medium::Memory);
    s.write("0=x 1=x 2=x 3=x 4=x 5=x 6=x");
    let holder = s.impatient();
    holder.put(&s.table, "3", "locked").unwrap();
    test(&s, s.impatient());
}

#[test]
fn a_count_that_met_an_error_fails_the_commit_even_after_a_savepoint_rollback() {
    with_a_locked_row(|s, tx| {
        let savepoint = tx.savepoint().unwrap();
        assert_eq!(tx.iter(&s.table).count(), 3);
        tx.rollback_to(&savepoint).and_then(|()| tx.put(&s.table, "total", "3")).unwrap();
        assert!(fails(tx.commit(), LockTimeout).to_string().contains("try_count"));
        assert!(!s.contents().contains("total"));
    });
}

#[test]
fn a_read_only_scope_does_not_return_such_a_count_and_the_next_is_not_blamed() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    s.db.drop_table("stock").unwrap();
    let read_only = || s.mode.options().read_only();
    fails(s.db.transaction_with(read_only(), |_| Ok(s.table.iter().count())), TableDropped);
    s.db.transaction_with(read_only(), |_| Result::<()>::Ok(())).unwrap();
}

#[cfg(feature = "serde")]
#[test]
fn a_row_that_does_not_decode_counts_as_such_an_error() {
    let s = Store::new(Mode::Snapshot, Medium::Memory);
    s.write("a=1");
    let (typed, tx) = (s.table.typed::<u32, u32>(), s.impatient());
    assert_eq!(tx.iter(&typed).count(), 0);
    fails(tx.commit(), pentimento::ErrorKind::Encoding);
}

#[test]
fn an_error_that_is_handed_over_fails_that_call_alone() {
    let calls: [fn(Scan) -> Result<()>; 5] = [
        |scan| scan.try_count().map(drop),
        |mut scan| scan.nth_back(2).and_then(|_| scan.last()).unwrap().map(drop),
        |mut scan| scan.nth(3).unwrap().map(drop),
        |mut scan| scan.nth(5).unwrap().map(drop),
        |mut scan| scan.nth_back(100).unwrap().map(drop),
    ];
    for call in calls {
        with_a_locked_row(|s, tx| {
            fails(call(tx.iter(&s.table)), LockTimeout);
            tx.commit().unwrap();
        });
    }
}

#[test]
fn no_skip_or_step_loses_the_error_or_repeats_it_for_ever() {
    for n in 0..9 {
        with_a_locked_row(|s, tx| {
            let scan = || tx.iter(&s.table);
            fails(scan().skip(n).take(9).collect::<Result<Vec<_>>>(), LockTimeout);
            fails(scan().rev().skip(n).try_for_each(|row| row.map(drop)), LockTimeout);
            fails(tx.range(&s.table, ..="3").skip(n).last().unwrap(), LockTimeout);
            let errors = scan().step_by(n + 1).take(99).filter(Result::is_err).count();
            assert!((1..=2).contains(&errors));
            scan().skip(n).count();
            fails(tx.commit(), LockTimeout);
        });
    }
}
