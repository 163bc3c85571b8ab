//! Typed tables: order, prefixes, the stored bytes, and rows that do not decode.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::ControlFlow;

use pentimento::typed::{AsKey, Key, OwnedKey, Raw, Value};
use pentimento::{Db, ErrorKind, LockMode, Result, Scan, Table};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    owner: String,
    balance: i64,
}

fn account(balance: i64) -> Account {
    Account { owner: "ann".into(), balance }
}

fn table<K: Key, V: Value>() -> Table<K, V> {
    Db::in_memory().table("things").unwrap().typed()
}

fn keys<K: Key, V: Value>(scan: Scan<'_, K, V>) -> Vec<OwnedKey<K>> {
    scan.map(|row| row.unwrap().0).collect()
}

fn assert_sorts<K: Key<Owned = K> + AsKey<K> + Clone + Debug + Ord>(
    make: fn(&mut fastrand::Rng) -> K,
) {
    let seed = 11;
    let (table, mut random) = (table::<K, ()>(), fastrand::Rng::with_seed(seed));
    let mut expected: Vec<K> = (0..500).map(|_| make(&mut random)).collect();
    expected.iter().for_each(|key| table.put(key.clone(), ()).unwrap());
    expected.sort();
    expected.dedup();
    assert_eq!(keys(table.iter()), expected, "seed {seed}");
    let (lo, hi) = (expected.len() / 3, expected.len() * 2 / 3);
    assert_eq!(keys(table.range(expected[lo].clone()..=expected[hi].clone())), expected[lo..=hi]);
}

/// Of every length, with the extremes.
fn integer(random: &mut fastrand::Rng) -> i128 {
    let any = random.i128(..) >> random.u32(..128);
    random.choice([i128::MIN, i128::MAX, i64::MIN.into(), 0, -1, any, any, any, any]).unwrap()
}

fn text(random: &mut fastrand::Rng) -> String {
    (0..random.usize(..4))
        .map(|_| random.choice(['\0', '\u{1}', 'a', 'ÿ', '\u{10ffff}']).unwrap())
        .collect()
}

#[test]
fn keys_sort_as_their_values_do() {
    assert_sorts(integer);
    assert_sorts(|random| integer(random) as u128);
    assert_sorts(|random| integer(random) as i64);
    assert_sorts(|random| random.i8(..));
    assert_sorts(text);
    assert_sorts(|random| {
        (0..random.usize(..4)).map(|_| random.u8(..3).wrapping_sub(1)).collect::<Vec<u8>>()
    });
    assert_sorts(|random| (text(random), random.i16(-300..300)));
    assert_sorts(|random| (random.bool(), (text(random), text(random)), random.u8(..)));
}

#[test]
fn a_prefix_is_whole_fields_of_a_tuple_or_the_start_of_a_string() {
    let tuples = table::<(String, i32, String), ()>();
    for key in [("a", -1, "x"), ("a", 1, "x"), ("a", 1, "y"), ("a\0", 1, "x"), ("ab", 1, "x")] {
        tuples.put(key, ()).unwrap();
    }
    assert_eq!(tuples.prefix(("a",)).count(), 3);
    assert_eq!(keys(tuples.prefix(("a", -1))), [("a".to_owned(), -1, "x".to_owned())]);
    assert_eq!(tuples.prefix(("a", 1)).rev().count(), 2);

    let strings = table::<String, ()>();
    ["a", "a\0", "ab", "b"].iter().for_each(|key| strings.put(key, ()).unwrap());
    assert_eq!(keys(strings.prefix("a")), ["a", "a\0", "ab"]);
    assert_eq!(keys(strings.prefix("a\0")), ["a\0"]);
    assert_eq!(strings.prefix("").count(), 4);
}

/// Users' files hold these bytes. If this fails after a dependency changed, the dependency must go.
#[test]
fn the_stored_bytes_never_change() {
    let typed = table::<(u64, i32, String, Vec<u8>, bool, u128), Account>();
    typed.put((258, -2, "a\0b", [0, 255], true, 1 << 64), account(-500)).unwrap();
    let (key, value) = typed.raw().iter().next().unwrap().unwrap();
    assert_eq!(
        &key[..],
        b"\x16\x01\x02\x13\xfd\x02a\0\xffb\0\x01\0\xff\xff\0\x27\x1d\x09\x01\0\0\0\0\0\0\0\0"
    );
    assert_eq!(&value[..], b"\xa2\x65owner\x63ann\x67balance\x39\x01\xf3");
}

#[test]
fn every_verb_takes_a_typed_table() -> Result<()> {
    let db = Db::in_memory();
    let accounts = db.table("accounts")?.typed::<u32, Account>();
    let tx = db.begin()?;
    tx.insert(&accounts, 1, account(10))?;
    tx.put(&accounts, 2, account(-5))?;
    tx.lock_range(&accounts, 3..9, LockMode::Exclusive)?;
    assert_eq!(tx.insert(&accounts, 1, account(0)).unwrap_err().kind(), ErrorKind::DuplicateKey);
    assert_eq!(tx.get_for_update(&accounts, 1)?, Some(account(10)));
    assert_eq!(tx.get_for_share(&accounts, 3)?, None);
    assert_eq!(tx.get_with(&accounts, 2, |account| account.balance)?, Some(-5));
    assert_eq!(keys(tx.range_where(&accounts, .., |_, account| account.balance < 0)), [2]);
    let mut seen = Vec::new();
    tx.iter(&accounts).visit_rev(|id, account| {
        seen.push((*id, account.balance));
        ControlFlow::Continue(())
    })?;
    assert_eq!(seen, [(2, -5), (1, 10)]);
    assert!(tx.delete(&accounts, 2)?);
    tx.commit()?;
    assert_eq!(accounts.iter().collect::<Result<BTreeMap<_, _>>>()?, [(1, account(10))].into());

    let mixed = db.table("mixed")?.typed::<Raw, String>();
    mixed.put(b"key", "text")?;
    assert_eq!(mixed.get("key")?.as_deref(), Some("text"));
    Ok(())
}

#[test]
fn types_can_grow() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Later {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        note: Option<String>,
        balance: i128,
    }
    let old = table::<u8, Account>();
    old.put(7, account(1)).unwrap();
    assert_eq!(old.typed::<i64, Later>().get(7).unwrap(), Some(Later { note: None, balance: 1 }));
}

#[test]
fn a_row_that_does_not_decode_names_its_table_and_key_and_ends_the_scan() {
    let accounts = table::<String, Account>();
    accounts.typed::<String, u8>().put("bob", 1).unwrap();
    accounts.put("cy", account(1)).unwrap();
    let mut scan = accounts.iter();
    let errors = [
        accounts.get("bob").unwrap_err(),
        accounts.get_with("bob", |_| ()).unwrap_err(),
        accounts.iter().visit(|_, _| ControlFlow::Continue(())).unwrap_err(),
        accounts.range_where(.., |_, _| false).next().unwrap().unwrap_err(),
        accounts.typed::<u64, u8>().iter().next().unwrap().unwrap_err(),
        scan.next().unwrap().unwrap_err(),
    ];
    for error in errors {
        assert_eq!(error.kind(), ErrorKind::Encoding);
        let message = error.to_string();
        assert!(message.contains("\"things\"") && message.contains("bob"), "{message}");
    }
    assert!(scan.next().is_none());
}

#[test]
fn arbitrary_bytes_are_an_error_and_never_a_panic() {
    let seed = 5;
    let (typed, mut random) =
        (table::<(i128, String), Vec<Account>>(), fastrand::Rng::with_seed(seed));
    for _ in 0..3000 {
        let [key, value] =
            [(); 2].map(|()| (0..random.usize(..12)).map(|_| random.u8(..)).collect::<Vec<_>>());
        typed.raw().put(&key, &value).unwrap();
        assert!(typed.iter().next().unwrap().is_err(), "seed {seed}");
        assert!(typed.typed::<Raw, Account>().get(&key).is_err(), "seed {seed}");
        typed.raw().delete(&key).unwrap();
    }
}

#[test]
fn a_value_that_does_not_encode_writes_nothing() {
    #[derive(Serialize, Deserialize)]
    enum Secret {
        #[serde(skip_serializing)]
        Hidden,
    }
    let secrets = table::<u8, Secret>();
    assert_eq!(secrets.put(1, Secret::Hidden).unwrap_err().kind(), ErrorKind::Encoding);
    assert_eq!(secrets.raw().iter().count(), 0);
}
