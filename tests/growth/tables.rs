//! How many rows the verbs on a whole table visit.

use pentimento::testing::{Work, measure};

use crate::common::{Mode, for_each};
use crate::set;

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
