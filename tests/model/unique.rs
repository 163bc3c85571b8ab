//! A unique index and a sequence, against a map that refuses a second row with one value.

use std::collections::BTreeMap;

use pentimento::testing::SimFileSystem;
use pentimento::{ErrorKind, Result};

use crate::common::{self, Medium, Mode, fails};

#[test]
fn a_unique_index_refuses_just_what_a_map_would_at_every_level() {
    let mut rng = fastrand::Rng::with_seed(common::seed());
    for (medium, &mode) in [Medium::Memory, Medium::Evicted]
        .into_iter()
        .flat_map(|it| Mode::ALL.iter().map(move |mode| (it, mode)))
    {
        let db = medium.open(mode, &SimFileSystem::new(0), |builder| builder);
        let (table, ids) = (db.typed_table::<u8, u8>("t").unwrap(), db.sequence("ids").unwrap());
        let index = table.unique_index("by_value", |value: &u8| *value).unwrap();
        let (mut committed, mut last_id) = (BTreeMap::<u8, u8>::new(), 0);
        for _ in 0..100 {
            let (tx, mut rows) = (db.begin_with(mode.options()).unwrap(), committed.clone());
            let savepoint = tx.savepoint().unwrap();
            for _ in 0..rng.usize(..12) {
                let (key, value) = (rng.u8(..8), rng.u8(..8));
                let is_taken = rows.iter().any(|(&of, &taken)| taken == value && of != key);
                match rng.u8(..16) {
                    0..8 if is_taken => {
                        drop(fails(tx.put(&table, key, value), ErrorKind::DuplicateKey))
                    }
                    0..8 => {
                        tx.put(&table, key, value).map(|()| _ = rows.insert(key, value)).unwrap()
                    }
                    8..11 => {
                        assert_eq!(tx.delete(&table, key).unwrap(), rows.remove(&key).is_some())
                    }
                    11 => tx.clear(&table).map(|()| rows.clear()).unwrap(),
                    12 => tx.rollback_to(&savepoint).map(|()| rows.clone_from(&committed)).unwrap(),
                    13 => assert!(std::mem::replace(&mut last_id, ids.next().unwrap()) < last_id),
                    _ => db.evict_all().unwrap(),
                }
                let by_value = BTreeMap::from_iter(rows.iter().map(|(&key, &value)| (value, key)));
                let found = tx.index_range(&index, ..).map(Result::unwrap);
                assert!(
                    found.eq(by_value.into_iter().map(|(value, key)| (key, value))),
                    "{rows:?}"
                );
            }
            if rng.bool() {
                tx.commit().unwrap();
                committed = rows;
            }
        }
    }
}
