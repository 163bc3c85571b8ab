//! Secondary indexes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use pentimento::ErrorKind::{
    DuplicateKey, Encoding, IllegalState, InvalidArgument, LockTimeout, ReadOnly, SelfDeadlock,
    SerializationFailure, TableDropped, WriteConflict,
};
use pentimento::testing::SimFileSystem;
use pentimento::tools::{self, IndexInfo};
use pentimento::{Db, Index, LockMode, Result, Table, repair};

use crate::common::{self, Mode, Store, eventually, fails, for_each, rows, text};
use crate::{builder, open};

/// Indexes raw rows by their whole value.
fn by_value(table: &Table) -> Result<Index<String>> {
    table.index("by_value", text)
}

fn unique(table: &Table) -> Result<Index<String>> {
    table.unique_index("unique", text)
}

#[test]
fn look_ups_give_rows_in_index_order_and_keep_neighbouring_keys_apart() {
    let table = Db::in_memory().table("t").unwrap();
    let index = by_value(&table).unwrap();
    for (key, value) in
        [(&b"\xff"[..], "a"), (b"", "a"), (b"1", "a\0"), (b"2", "ab"), (b"3", "b"), (b"4", "")]
    {
        table.put(key, value).unwrap();
    }
    let keys = |scan: pentimento::Scan| {
        scan.map(|row| row.unwrap().0.escape_ascii().to_string()).collect::<Vec<_>>()
    };
    assert_eq!(keys(index.get("a")), ["", "\\xff"]);
    assert_eq!(keys(index.range(..="a")), ["4", "", "\\xff"]);
    assert_eq!(
        keys(index.range((std::ops::Bound::Excluded("a"), std::ops::Bound::Excluded("b")))),
        ["1", "2"]
    );
    assert_eq!(keys(index.prefix("a")), ["", "\\xff", "1", "2"]);
    assert_eq!(index.range(..).next_back().unwrap().unwrap().0, "3");
}

#[test]
fn the_second_to_take_a_unique_key_waits_and_is_refused_with_nothing_changed() {
    for_each(Mode::ALL, "a=1", |s| {
        let (index, _) = (by_value(&s.table).unwrap(), unique(&s.table).unwrap());
        let [first, second] = s.sessions();
        first.put("b", "2").ok();
        let taking = second.put("a", "2").waits();
        first.commit().ok();
        assert!(taking.fails(DuplicateKey).to_string().contains("unique index \"unique\""));
        assert_eq!(second.get("a").ok(), "1");
        drop(second.commit().finished());
        assert_eq!(rows(index.range(..)).unwrap(), "a=1 b=2");
    });
}

#[test]
fn a_look_up_that_found_nothing_keeps_a_phantom_out_even_by_way_of_a_clear() {
    for clears in [false, true] {
        for_each(Mode::SERIALIZABLE, "", |s| {
            let (index, other) = (by_value(&s.table).unwrap(), s.db.table("other").unwrap());
            let [reader, writer] = [s.impatient(), s.impatient()];
            assert_eq!(rows(reader.index_get(&index, "x")).unwrap(), "");
            let cleared = if clears { writer.clear(&s.table) } else { Ok(()) };
            let written = cleared.and_then(|()| writer.put(&s.table, "a", "x"));
            if s.mode == Mode::Locks {
                fails(written, LockTimeout);
            } else {
                written
                    .and_then(|()| writer.get(&other, "k"))
                    .and_then(|_| writer.commit())
                    .unwrap();
                fails(
                    reader.put(&other, "k", "").and_then(|()| reader.commit()),
                    SerializationFailure,
                );
            }
        });
    }
}

#[test]
fn a_locking_look_up_passes_over_rows_that_are_taken_or_have_moved() {
    for_each(
        &[Mode::ReadUncommitted, Mode::ReadCommitted, Mode::RepeatableRead],
        "a=new b=new c=new",
        |s| {
            let index = by_value(&s.table).unwrap();
            let [first, second] = s.sessions();
            first.put("a", "done").ok();
            assert_eq!(
                rows(s.impatient().index_get(&index, "new").skip_locked().take(1)).unwrap(),
                "b=new"
            );
            let waiting =
                second.run(move |w| rows(w.tx().index_get(&index, "new").for_update())).waits();
            first.commit().ok();
            assert_eq!(waiting.ok(), "b=new c=new");
        },
    );
}

#[test]
fn after_opening_an_index_blocks_writes_until_it_is_declared_or_dropped() {
    let fs = SimFileSystem::new(0);
    let table = open(&fs).table("t").unwrap();
    table.put("a", "1").unwrap();
    drop((by_value(&table).unwrap(), unique(&table).unwrap()));
    table.put("b", "2").unwrap();
    drop(table);

    let table = builder(&fs).read_only().open("/db").unwrap().table("t").unwrap();
    assert_eq!(rows(by_value(&table).unwrap().get("2")).unwrap(), "b=2");
    fails(table.index("new", text), ReadOnly);
    drop(table);

    let db = open(&fs);
    let (table, calls) = (db.table("t").unwrap(), fs.calls());
    fails(table.index("unique", text), InvalidArgument);
    fails(table.index("by_value", <[u8]>::len), InvalidArgument);
    by_value(&table).unwrap();
    assert_eq!(fs.calls(), calls, "declaring again touched the disk");
    assert!(fails(table.put("c", "3"), IllegalState).to_string().contains("\"unique\""));
    fails(table.delete("a"), IllegalState);
    db.test_transaction(|_| table.drop_index("unique").and_then(|_| table.put("c", "1"))).unwrap();
    fails(table.pop_first(), IllegalState);
    assert!(table.drop_index("unique").unwrap());
    table.put("c", "1").unwrap();
    assert_eq!(db.table_names().unwrap(), ["t"]);
}

#[test]
fn a_build_that_fails_leaves_no_index() {
    for_each(Mode::ALL, "a=1 b=1", |s| {
        fails(unique(&s.table), DuplicateKey);
        fails(s.table.typed::<u8, String>().index("typed", String::len), Encoding);
        let panics = || s.table.index("panics", |_: &[u8]| -> u8 { panic!("no key") });
        assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
        let in_scope =
            s.db.transaction(|_| s.table.put("c", "2").and_then(|()| by_value(&s.table)));
        fails(in_scope, SelfDeadlock);
        s.write("c=1");
        for name in ["unique", "typed", "panics", "by_value"] {
            assert!(!s.table.drop_index(name).unwrap(), "{name}");
        }
    });
}

#[test]
fn a_row_whose_index_key_is_too_long_can_be_mended_before_the_build_reaches_it() {
    for (is_unique, key_bytes) in [(false, 70_000), (true, 70_000), (true, 32 << 20)] {
        let table = Db::in_memory().table("t").unwrap();
        (0..600).for_each(|row| table.put(format!("{row:03}"), format!("{row}")).unwrap());
        table.put("deleted", "long").and_then(|()| table.put("replaced", "long")).unwrap();
        let (writer, has_mended) = (table.clone(), AtomicBool::new(false));
        let function = move |value: &[u8]| {
            if !has_mended.swap(true, Relaxed) {
                writer.delete("deleted").and_then(|_| writer.put("replaced", "short")).unwrap();
            }
            if value == b"long" { "k".repeat(key_bytes) } else { text(value) }
        };
        let index =
            if is_unique { table.unique_index("i", function) } else { table.index("i", function) };
        assert_eq!(index.unwrap().range(..).count(), 601);
    }
}

#[test]
fn a_failed_build_that_cannot_be_removed_says_so_and_is_completed_later() {
    let db = Db::builder().lock_timeout(Duration::ZERO).in_memory();
    let table = db.table("t").unwrap();
    (0..1000).for_each(|row| table.put(format!("{row:04}"), (row % 999).to_string()).unwrap());
    // The second batch stops at one row until the test has locked the start of the table.
    let ((reached, is_reached), (go_on, may_go_on)) = (mpsc::channel(), mpsc::channel::<()>());
    let may_go_on = Mutex::new(may_go_on);
    let stopping = move |value: &[u8]| {
        if value == b"900" && reached.send(()).is_ok() {
            let _ = may_go_on.lock().unwrap().recv();
        }
        text(value)
    };
    let tx = db.begin().unwrap();
    let built = thread::scope(|scope| {
        let build = scope.spawn(|| table.unique_index("unique", stopping));
        is_reached.recv().unwrap();
        tx.get_for_update(&table, "").unwrap();
        drop(go_on);
        build.join().unwrap()
    });
    assert!(fails(built, DuplicateKey).to_string().contains("stays half built"));
    drop(tx);
    table.delete("0999").unwrap();
    assert_eq!(unique(&table).unwrap().range(..).count(), 999);
}

#[test]
fn declaring_again_waits_for_a_pending_drop_but_not_for_a_pending_clear() {
    for_each(Mode::ALL, "a=1", |s| {
        unique(&s.table).unwrap();
        s.db.transaction(|_| s.table.clear().and_then(|()| unique(&s.table))).unwrap();
        for clears_first in [true, false] {
            let declared = s.db.transaction(|_| {
                clears_first.then(|| s.table.clear()).transpose()?;
                s.table.drop_index("unique")?;
                s.table.clear().and_then(|()| unique(&s.table))
            });
            assert!(fails(declared, SelfDeadlock).to_string().contains("outside a scope"));
        }
        s.db.transaction(|_| s.table.clear().and_then(|()| unique(&s.table))).unwrap();
        s.write("a=1");
        fails(s.table.put("b", "1"), DuplicateKey);
    });
}

#[test]
fn an_index_follows_a_rename_and_a_clear_and_goes_with_its_table() {
    for_each(Mode::ALL, "a=1", |s| {
        let too_early = s.db.begin_with(Mode::Snapshot.options()).unwrap();
        s.write("b=2");
        let index = unique(&s.table).unwrap();
        fails(rows(too_early.index_get(&index, "1")), WriteConflict);
        let earlier = s.db.begin_with(Mode::Snapshot.options()).unwrap();
        s.db.rename_table("stock", "goods").and_then(|()| s.table.clear()).unwrap();
        s.write("c=1");
        assert_eq!(rows(index.get("1")).unwrap(), "c=1");
        assert_eq!(rows(earlier.index_get(&index, "1")).unwrap(), "a=1");
        assert!(s.db.drop_table("goods").unwrap());
        fails(rows(index.get("1")), TableDropped);
        assert!(!s.db.table("goods").unwrap().drop_index("unique").unwrap());
    });
}

#[test]
fn a_build_waits_for_an_earlier_writer_and_lets_others_go_on() {
    for_each(Mode::ALL, "a=1", |s| {
        let early = s.impatient();
        early.put(&s.table, "z", "2").unwrap();
        thread::scope(|scope| {
            let builder = scope.spawn(|| by_value(&s.table).unwrap());
            eventually("the builder waits", || !s.db.lock_waits().is_empty());
            s.write("0=3");
            early.commit().unwrap();
            assert_eq!(rows(builder.join().unwrap().range(..)).unwrap(), "a=1 z=2 0=3");
        });
    });
}

#[test]
fn a_build_holds_no_other_row_while_it_waits() {
    for_each(Mode::ALL, "a=1 b=2 m=3 z=4", |s| {
        // A row, a range, and a key past the last row.
        for (first, last) in [("m", "m"), ("c", "n"), ("zz", "zz")] {
            let holder = s.impatient();
            match first == last {
                true => holder.get_for_update(&s.table, first).map(drop).unwrap(),
                false => holder.lock_range(&s.table, first..last, LockMode::Exclusive).unwrap(),
            }
            thread::scope(|scope| {
                let builder = scope.spawn(|| by_value(&s.table).unwrap());
                eventually("the builder waits", || !s.db.lock_waits().is_empty());
                let other = s.impatient();
                for (key, value) in [("a", "5"), ("bb", "6"), ("z", "7")] {
                    other.put(&s.table, key, value).unwrap();
                }
                other.commit().unwrap();
                holder.put(&s.table, "m", "8").unwrap();
                holder.commit().unwrap();
                let index = builder.join().unwrap();
                assert_eq!(rows(index.range(..)).unwrap(), "b=2 a=5 bb=6 z=7 m=8");
            });
            s.table.drop_index("by_value").unwrap();
        }
    });
}

#[test]
fn a_build_gets_a_whole_batch_between_two_range_locks() {
    for_each(Mode::ALL, "a=1 b=2", |s| {
        let holder = s.impatient();
        holder.lock_range(&s.table, "0".."a", LockMode::Exclusive).unwrap();
        let calls = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&calls);
        let function = move |value: &[u8]| (counted.fetch_add(1, Relaxed), text(value)).1;
        thread::scope(|scope| {
            scope.spawn(|| s.table.index("i", function).unwrap());
            eventually("the builder waits", || s.db.lock_waits().len() == 1);
            let locker = scope.spawn(|| {
                let next = s.db.begin().unwrap();
                next.lock_range(&s.table, "0".., LockMode::Exclusive).unwrap();
                calls.load(Relaxed)
            });
            eventually("the next locker waits", || s.db.lock_waits().len() == 2);
            drop(holder);
            assert_eq!(locker.join().unwrap(), 2, "the rows that were indexed before its turn");
        });
    });
}

#[test]
fn a_failed_build_leaves_an_index_that_was_recorded_before() {
    for_each(Mode::ALL, "a=1", |s| {
        let recorded = IndexInfo { name: "unique".into(), is_unique: true, is_built: false };
        tools::add_unbuilt_index(&s.table, &recorded).unwrap();
        let in_scope = s.db.transaction(|tx| {
            tx.get_for_update(&s.table, "a")?;
            s.table.index("unique", text)
        });
        assert!(fails(in_scope, SelfDeadlock).to_string().contains("stays half built"));
        assert_eq!(tools::indexes(&s.table), [recorded]);
        fails(s.table.put("b", "1"), IllegalState);
        unique(&s.table).unwrap();
        fails(s.table.put("b", "1"), DuplicateKey);
    });
}

#[test]
fn a_declaration_outlives_the_failure_of_another_that_shared_its_build() {
    for_each(Mode::ALL, "a=1 z=2", |s| {
        let built = thread::scope(|scope| {
            let mut other = None;
            let failed = s.db.transaction(|tx| {
                tx.get_for_update(&s.table, "z")?;
                other = Some(scope.spawn(|| unique(&s.table)));
                eventually("the other builder waits", || !s.db.lock_waits().is_empty());
                unique(&s.table)
            });
            fails(failed, SelfDeadlock);
            other.unwrap().join().unwrap()
        });
        assert_eq!(rows(built.unwrap().range(..)).unwrap(), "a=1 z=2");
        fails(s.table.put("b", "1"), DuplicateKey);
    });
}

/// Writers give rows values from a small set, and are refused whenever two would share one.
fn contend_for_unique_values(s: &Store, seed: u64, is_done: &AtomicBool) {
    let (mut rng, table) = (fastrand::Rng::with_seed(seed), s.table.typed::<u32, u32>());
    for round in 0.. {
        let (key, value, deletes) = (rng.u32(..1500), rng.u32(..3000), rng.u8(..4) == 0);
        // Until the index is whole, a row keeps a value of its own.
        let value = if is_done.load(Relaxed) { value } else { key + 1500 * (value % 2) };
        let write = |_: &_| table.update(key, |_| Some(value).filter(|_| !deletes));
        if let Err(error) = s.db.transaction_with(s.mode.options(), write) {
            assert_eq!(error.kind(), DuplicateKey, "{error}");
        }
        if round > 300 && is_done.load(Relaxed) {
            break;
        }
    }
}

#[test]
fn a_unique_index_that_is_built_amid_writers_matches_its_table() {
    let seed = common::seed();
    for_each(Mode::ALL, "", |s| {
        let (table, is_done) = (s.table.typed::<u32, u32>(), &AtomicBool::new(false));
        s.db.transaction(|_| (0..1500).try_for_each(|key| table.put(key, key))).unwrap();
        let declare = || table.unique_index("unique", |value: &u32| *value);
        let index = thread::scope(|scope| {
            (0..3).for_each(|it| {
                drop(scope.spawn(move || contend_for_unique_values(s, seed + it, is_done)))
            });
            let both = [scope.spawn(declare), scope.spawn(declare)].map(|it| it.join().unwrap());
            is_done.store(true, Relaxed);
            both.into_iter().map(Result::unwrap).next_back().unwrap()
        });
        let mut expected = Vec::from_iter(table.iter().map(Result::unwrap));
        expected.sort_by_key(|&(_, value)| value);
        assert!(expected.is_sorted_by(|a, b| a.1 < b.1), "two rows share a value");
        assert_eq!(Vec::from_iter(index.range(..).map(Result::unwrap)), expected);
    });
}

#[test]
fn closing_frees_an_index_function_that_holds_the_database() {
    let (db, token) = (Db::in_memory(), std::sync::Arc::new(0));
    let held = (db.clone(), token.clone());
    db.table("t").unwrap().index("i", move |_: &[u8]| held.0.stats().commits() + *held.1).unwrap();
    db.close().unwrap();
    assert_eq!(std::sync::Arc::strong_count(&token), 1);
}

#[test]
fn salvage_keeps_shapes_and_sequences_and_has_indexes_built_again() {
    for loses_manifest in [false, true] {
        let (dir, rescued) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let db = Db::open(&dir).unwrap();
        let table = db.typed_table::<u8, u8>("t").unwrap();
        table.index("i", |value: &u8| *value).unwrap();
        table.put(9, 9).and_then(|()| db.checkpoint()).and_then(|()| table.clear()).unwrap();
        table.put(1, 2).unwrap();
        let drawn = db.sequence("ids").unwrap().next().unwrap();
        // The older table has had the newer one's name, and must not be taken for a dropped one.
        db.table("u").unwrap().put("old", "").and_then(|()| db.checkpoint()).unwrap();
        db.rename_table("u", "v").and_then(|()| db.table("u")?.put("new", "")).unwrap();
        db.close().unwrap();
        if loses_manifest {
            std::fs::remove_file(dir.path().join("MANIFEST")).unwrap();
        }
        let salvage = repair::salvage(&dir, &rescued).unwrap();
        assert_eq!(salvage.losses().is_empty(), !loses_manifest, "{salvage}");

        let db = Db::open(&rescued).unwrap();
        let tables = db.table_names().unwrap().into_iter().map(|name| db.table(&name).unwrap());
        assert_eq!(
            tables.filter(|table| table.contains_key("old").unwrap()).count(),
            1,
            "{salvage}"
        );
        assert!(db.sequence("ids").unwrap().next().unwrap() > drawn);
        fails(db.typed_table::<bool, u8>("t"), InvalidArgument);
        let table = db.typed_table::<u8, u8>("t").unwrap();
        fails(table.put(2, 2), IllegalState);
        let index = table.index("i", |value: &u8| *value).unwrap();
        assert_eq!(Vec::from_iter(index.range(..).map(Result::unwrap)), [(1, 2)]);
    }
}

#[test]
fn a_look_up_goes_by_the_index_key_that_a_row_has_when_it_is_returned() {
    for_each(&[Mode::ReadCommitted], "a=3 b=4 c=5", |s| {
        let (index, tx) = (by_value(&s.table).unwrap(), s.impatient());
        let locking = tx.index_range(&index, "1".."8").for_update();
        s.write("a=6 b=9");
        assert_eq!(rows(locking).unwrap(), "a=6 c=5");

        let plain = tx.index_get(&index, "9");
        s.write("b=1");
        tx.put(&s.table, "b", "2").unwrap();
        assert_eq!(rows(plain).unwrap(), "");
    });
}

#[test]
fn rewriting_an_indexed_row_keeps_one_version_of_it() {
    let db = Db::builder().max_transaction_bytes(100_000).in_memory();
    let (table, tx) = (db.table("t").unwrap(), db.begin().unwrap());
    let index = table.index("by_first", |value: &[u8]| value[0]).unwrap();
    (0..200).for_each(|round| tx.put(&table, "a", [round / 2; 10_000]).unwrap());
    tx.commit().unwrap();
    assert_eq!((index.range(..).try_count().unwrap(), index.get(99).try_count().unwrap()), (1, 1));
}
