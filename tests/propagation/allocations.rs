//! Scopes cost no allocation.

use std::hint::black_box;

use allocation_counter::measure;
use pentimento::Propagation::{Mandatory, Required, Supports};
use pentimento::{Db, Definition, transactional};

use crate::fixture::{AppError, open, within};

#[transactional(no_rollback_for = AppError::Harmless, rollback_for = AppError::Fatal, retry)]
fn annotated(db: &Db) -> Result<(), AppError> {
    Ok(())
}

#[test]
fn joining_allocates_nothing() {
    let (db, _) = open();
    let harmless = |error: &AppError| *error == AppError::Harmless;
    let with_rules = Definition::new(Required).name("ruled").no_rollback_for(harmless);
    within(&db, Required, |_| {
        let joined = measure(|| {
            for propagation in [Required, Supports, Mandatory] {
                within(&db, propagation, |_| Ok(())).unwrap();
            }
            db.scope(with_rules.clone(), |_| Err::<(), _>(AppError::Harmless)).unwrap_err();
            db.transaction(|_| Ok::<_, AppError>(())).unwrap();
            annotated(&db).unwrap();
        });
        assert_eq!(joined.count_total, 0);
        Ok(())
    })
    .unwrap();
    assert_eq!(measure(|| drop(black_box(Box::new(1)))).count_total, 1, "the counter is off");
}

#[test]
fn beginning_a_scope_and_reading_allocate_nothing_once_warm() {
    let (db, table) = open();
    table.put("k", "v").unwrap();
    let work = || {
        annotated(&db).unwrap();
        within(&db, Required, |_| table.get_with("k", <[u8]>::len)).unwrap();
        table.get_with("k", <[u8]>::len).unwrap();
    };
    (0..100).for_each(|_| work());
    assert_eq!(measure(|| (0..100).for_each(|_| work())).count_total, 0);
}
