//! How many rows the verbs on a whole table visit, and keep in memory.

use pentimento::ErrorKind::WriteConflict;
use pentimento::testing::{Work, measure};

use crate::common::{Medium, Mode, Store, fails, for_each};
use crate::{key, set};

#[test]
fn clearing_renaming_and_estimating_visit_no_row_and_the_ends_only_a_few() {
    for_each(Mode::ALL, "", |s| {
        set(&s.db, &s.table, 0..5000, Some(b"value"));
        let tx = s.impatient();
        let ends = || {
            assert!(!tx.is_empty(&s.table).unwrap() && tx.last(&s.table).unwrap().is_some());
            tx.pop_first(&s.table).unwrap().unwrap();
        };
        assert!(measure(Work::Rows, ends) < 200);
        let whole = || {
            assert!(s.table.approximate_len() >= 4500);
            tx.clear(&s.table).and_then(|()| tx.rename_table("stock", "goods")).unwrap();
            tx.commit().unwrap();
        };
        assert_eq!(measure(Work::Rows, whole), 0);
    });
}

#[test]
fn a_verb_finds_its_table_at_once_after_many_clears_in_its_transaction() {
    let s = Store::new(Mode::Locks, Medium::Memory);
    let tx = s.impatient();
    (0..300).for_each(|_| tx.put(&s.table, "k", "v").and_then(|()| tx.clear(&s.table)).unwrap());
    assert!(measure(Work::Tables, || tx.put(&s.table, "last", "v").unwrap()) <= 4);
    tx.commit().unwrap();
    assert_eq!(s.contents(), "last=v");
}

#[test]
fn deleting_long_rows_of_the_files_keeps_few_of_them_in_memory() {
    const BUDGET_BYTES: usize = 1 << 20;
    // The figure includes a share of what the whole process's heap wastes, so no other test may run.
    if std::env::var_os("PENTIMENTO_TEST_IS_ALONE").is_none() {
        let mut alone = std::process::Command::new(std::env::current_exe().unwrap());
        alone.args([
            "--exact",
            "tables::deleting_long_rows_of_the_files_keeps_few_of_them_in_memory",
        ]);
        let ran = alone.env("PENTIMENTO_TEST_IS_ALONE", "").output().unwrap();
        let report = String::from_utf8_lossy(&ran.stdout);
        return assert!(ran.status.success() && report.contains("1 passed"), "{report}");
    }
    for &mode in Mode::ALL {
        let s = Store::with(mode, Medium::Roomy, |it| it.memory_budget(BUDGET_BYTES));
        (0..200).for_each(|row| s.table.put(key(row), [row as u8; 20_000]).unwrap());
        let older = s.db.begin_with(Mode::Snapshot.options()).unwrap();
        s.table.put(key(199), [199; 20_000]).and_then(|()| s.db.evict_all()).unwrap();
        let tx = s.impatient();
        assert_eq!(tx.delete_range(&s.table, key(0)..key(100)).unwrap(), 100);
        (100..150).for_each(|row| assert!(tx.delete(&s.table, key(row)).unwrap()));
        for row in 150..200 {
            let value = tx.get_for_share(&s.table, key(row)).unwrap().unwrap();
            assert_eq!(value[..], [row as u8; 20_000]);
        }
        assert!(s.db.stats().memory_bytes() < BUDGET_BYTES as u64, "{mode:?}");
        drop(tx);
        // A version that stays in the files must still count as newer than a snapshot.
        s.db.evict_all().unwrap();
        (0..199).for_each(|row| assert!(older.delete(&s.table, key(row)).unwrap()));
        fails(older.delete(&s.table, key(199)), WriteConflict);
        assert_eq!(s.table.len().unwrap(), 200);
    }
}
