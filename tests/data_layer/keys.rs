//! Derived keys, and the shapes that tables record.

use std::fmt::Debug;

use pentimento::ErrorKind::{Encoding, InvalidArgument};
use pentimento::testing::SimFileSystem;
use pentimento::typed::{self, AsKey, OwnedKey};
use pentimento::{Db, Key};

use crate::common::{self, fails};
use crate::{builder, open};

#[derive(Key, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct UserId(u64);

#[derive(Key, Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Name(String);

#[derive(Key, Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    High = 300,
    Low = -2,
    Middle,
}

#[derive(Key, Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Event<T> {
    name: Name,
    level: Level,
    r#type: T,
    hash: [u8; 2],
}

/// Stores the keys, and checks that they come back as `Ord` sorts them.
fn assert_sorts<K: typed::Key + AsKey<K> + Clone + Ord + Debug>(mut keys: Vec<K>)
where
    OwnedKey<K>: Into<K>,
{
    let table = Db::in_memory().typed_table::<K, ()>("t").unwrap();
    keys.iter().for_each(|key| table.put(key.clone(), ()).unwrap());
    keys.sort();
    keys.dedup();
    assert_eq!(Vec::from_iter(table.iter().map(|row| row.unwrap().0.into())), keys);
}

#[test]
fn derived_keys_sort_as_their_derived_order_does() {
    let mut rng = fastrand::Rng::with_seed(common::seed());
    let event = |_| Event {
        name: Name(rng.choice(["", "a", "a\0", "a\0b", "ab"]).unwrap().into()),
        level: rng.choice([Level::High, Level::Low, Level::Middle]).unwrap(),
        r#type: (rng.i8(-2..2), UserId(rng.u64(254..258))),
        hash: [(); 2].map(|()| rng.choice([0, 1, 0xff]).unwrap()),
    };
    assert_sorts((0..3000).map(event).collect());
    assert_sorts(Vec::from_iter((0..100).map(|_| uuid::Uuid::from_u128(rng.u128(..)))));
}

#[test]
fn a_derived_key_reads_the_rows_of_its_fields_and_has_their_prefixes() {
    let db = Db::in_memory();
    db.typed_table::<u64, u8>("users").unwrap().put(7, 1).unwrap();
    assert_eq!(db.typed_table::<UserId, u8>("users").unwrap().get(UserId(7)).unwrap(), Some(1));

    let names = db.typed_table::<Name, ()>("names").unwrap();
    let events = db.typed_table::<Event<bool>, ()>("events").unwrap();
    for name in ["ann", "anna", "bo"].map(|it| Name(it.into())) {
        names.put(&name, ()).unwrap();
        events.put(Event { name, level: Level::Low, r#type: true, hash: [0; 2] }, ()).unwrap();
    }
    assert_eq!(names.prefix("ann").try_count().unwrap(), 2);
    assert_eq!(events.prefix((Name("ann".into()), Level::Low)).try_count().unwrap(), 1);

    let levels = db.table("levels").unwrap();
    levels.typed::<i8, ()>().put(5, ()).unwrap();
    assert!(
        fails(levels.typed::<Level, ()>().first(), Encoding).to_string().contains("discriminant 5")
    );
}

#[test]
fn a_shape_is_kept_through_a_clear_a_rename_and_a_crash_and_goes_with_its_table() {
    let fs = SimFileSystem::new(0);
    let db = open(&fs);
    db.typed_table::<(String, u32), u8>("t").unwrap().clear().unwrap();
    db.rename_table("t", "u").unwrap();
    let crashed = fs.copy().power_cut();
    db.close().unwrap();
    for db in [open(&crashed), builder(&fs).read_only().open("/db").unwrap()] {
        let error = fails(db.typed_table::<UserId, u8>("u"), InvalidArgument).to_string();
        assert!(error.contains("`(String, u32)`") && error.contains("`u64`"), "{error}");
        db.typed_table::<(Name, u32), String>("u").unwrap();
    }
    let db = open(&fs);
    db.transaction(|_| db.drop_table("u").and_then(|_| db.typed_table::<bool, u8>("u"))).unwrap();
    fails(open(&fs.copy().power_cut()).typed_table::<u8, u8>("u"), InvalidArgument);
}

#[test]
fn a_shape_that_the_rows_do_not_have_is_not_recorded() {
    let db = Db::in_memory();
    db.table("t").unwrap().typed::<String, u8>().put("ann", 1).unwrap();
    fails(db.typed_table::<u64, u8>("t"), InvalidArgument);
    db.typed_table::<String, u8>("t").unwrap();
}
