//! `clear`, `delete_range` and `len`.

use pentimento::ErrorKind::{
    LockTimeout, ReadOnly, SerializationFailure, TableDropped, TooLarge, WriteConflict,
};
use pentimento::testing::SimFileSystem;

use crate::common::{Call, Mode, Session, fails, for_each, for_each_with, rows};
use crate::open;

fn clear(session: &Session) -> Call<()> {
    session.run(|w| w.tx().clear(&w.table))
}

#[test]
fn each_snapshot_keeps_its_rows_through_several_clears_with_old_handles_and_new() {
    for_each(Mode::ALL, "a=1 b=1", |s| {
        let snapshot = || s.db.begin_with(Mode::Snapshot.options().read_only()).unwrap();
        let first = snapshot();
        s.table.clear().unwrap();
        s.write("b=2 c=2");
        let second = snapshot();
        s.db.table("stock").unwrap().clear().unwrap();
        s.write("d=3");
        s.db.compact().unwrap();
        s.db.collect_garbage();
        for table in [s.table.clone(), s.db.table("stock").unwrap()] {
            assert_eq!(rows(first.iter(&table)).unwrap(), "a=1 b=1");
            assert_eq!(second.get(&table, "b").unwrap().unwrap(), "2");
            assert_eq!((second.len(&table).unwrap(), table.len().unwrap()), (2, 1));
        }
        fails(first.clear(&s.table), ReadOnly);
    });
}

#[test]
fn a_clear_waits_for_writers_and_those_that_wait_for_it_find_the_table_empty() {
    for_each(Mode::ALL, "a=1", |s| {
        let [writer, clearer] = s.sessions();
        writer.put("b", "2").ok();
        let clearing = clear(&clearer).waits();
        writer.rollback();
        clearing.ok();
        clearer.put("c", "3").ok();
        let [putter, reader] = s.sessions();
        let (put, read) = (putter.put("d", "4").waits(), reader.get_for_update("a").waits());
        clearer.commit().ok();
        if s.mode.keeps_snapshot() {
            put.fails(WriteConflict);
            read.fails(WriteConflict);
        } else {
            put.ok();
            assert_eq!(read.ok(), "-");
            putter.commit().ok();
            assert_eq!(s.contents(), "c=3 d=4");
        }
    });
}

#[test]
fn a_snapshot_cannot_clear_rows_that_it_has_not_seen() {
    for_each(Mode::SNAPSHOTS, "a=1", |s| {
        let late = s.begin();
        s.write("b=2");
        clear(&late).fails(WriteConflict);
    });
}

#[test]
fn a_count_is_protected_as_a_scan_is() {
    for_each(Mode::SERIALIZABLE, "a=1", |s| {
        let [first, second] = [s.impatient(), s.impatient()];
        assert_eq!((first.len(&s.table).unwrap(), second.len(&s.table).unwrap()), (1, 1));
        if s.mode == Mode::Locks {
            fails(first.put(&s.table, "b", "2"), LockTimeout);
            fails(first.clear(&s.table), LockTimeout);
        } else {
            first.put(&s.table, "b", "2").and_then(|()| first.commit()).unwrap();
            fails(
                second.put(&s.table, "c", "3").and_then(|()| second.commit()),
                SerializationFailure,
            );
        }
    });
}

#[test]
fn dropping_a_cleared_table_ends_its_old_handles() {
    for_each(Mode::ALL, "a=1", |s| {
        s.table.clear().unwrap();
        assert!(s.db.drop_table("stock").unwrap());
        fails(s.table.put("a", "2"), TableDropped);
        fails(s.table.len(), TableDropped);
        assert_eq!(s.table.approximate_len(), 0);
    });
}

#[test]
fn a_range_that_cannot_be_deleted_whole_is_left_whole() {
    for_each(Mode::ALL, "a=1 b=2 c=3", |s| {
        let (holder, tx) = (s.impatient(), s.impatient());
        holder.get_for_update(&s.table, "c").unwrap();
        fails(tx.delete_range(&s.table, ..), LockTimeout);
        tx.commit().unwrap();
        assert_eq!(s.contents(), "a=1 b=2 c=3");
    });
    for_each_with(
        Mode::ALL,
        |it| it.max_transaction_bytes(2000),
        "",
        |s| {
            (0..200_u8).for_each(|key| s.table.put([key], "").unwrap());
            fails(s.table.delete_range(..), TooLarge);
            assert_eq!(s.table.len().unwrap(), 200);
            s.table.clear().unwrap();
        },
    );
}

#[test]
fn cleared_rows_give_back_their_memory_and_disk_after_the_last_snapshot_or_a_crash() {
    let fs = SimFileSystem::new(0);
    let db = open(&fs);
    let table = db.table("t").unwrap();
    db.transaction(|_| (0..2000_u32).try_for_each(|key| table.put(key.to_be_bytes(), [7; 100])))
        .unwrap();
    let snapshot = db.begin_with(Mode::Snapshot.options()).unwrap();
    table.clear().and_then(|()| db.compact()).unwrap();
    assert!(db.stats().data_bytes() > 200_000);
    let crashed = open(&fs.copy().power_cut());
    drop(snapshot);
    for db in [db, crashed] {
        db.collect_garbage();
        db.compact().unwrap();
        assert_eq!((db.stats().records(), db.stats().data_bytes()), (0, 0));
    }
}

#[test]
fn the_approximate_length_counts_rows_in_memory_and_in_files() {
    let db = open(&SimFileSystem::new(0));
    let table = db.table("t").unwrap().typed::<u32, u32>();
    db.transaction(|_| (0..5000).try_for_each(|key| table.put(key, key))).unwrap();
    assert!(table.approximate_len().abs_diff(5000) < 500);
    db.evict_all().unwrap();
    assert_eq!((db.stats().records(), table.approximate_len()), (0, 5000));
    table.delete_range(..1000).and_then(|_| db.evict_all()).unwrap();
    assert_eq!(table.approximate_len(), 4000);
}

#[test]
fn an_old_snapshot_keeps_only_the_generation_that_it_reads() {
    for_each(&[Mode::Snapshot], "a=first", |s| {
        let reader = s.impatient();
        for _ in 0..50 {
            s.table.clear().and_then(|()| s.table.put("a", "later")).unwrap();
        }
        s.db.collect_garbage();
        assert!(s.db.stats().records() <= 2, "{}", s.db.stats());
        assert_eq!(rows(reader.iter(&s.table)).unwrap(), "a=first");
    });
}

#[test]
fn a_pop_that_waited_for_a_clear_starts_from_the_end_again() {
    for_each(&[Mode::ReadCommitted, Mode::Locks], "", |s| {
        let _keeps_tombstones = s.db.begin_with(Mode::Snapshot.options()).unwrap();
        (0..200).for_each(|key| s.table.put(format!("b{key}"), "").unwrap());
        s.table.delete_range(..).and_then(|_| s.table.put("m", "")).unwrap();
        let [clearer, popper] = s.sessions();
        clearer.get_for_update("m").ok();
        let pop = popper.run(|w| rows(w.tx().pop_first(&w.table).transpose())).waits();
        if s.mode == Mode::Locks {
            // The popper holds the keys that it has passed, so the two deadlock.
            clear(&clearer).ok();
            return drop(pop.fails(pentimento::ErrorKind::Deadlock));
        }
        clear(&clearer).ok();
        clearer.put("a", "new").ok();
        clearer.commit().ok();
        assert_eq!(pop.ok(), "a=new");
    });
}

#[test]
fn no_verb_fails_because_the_table_is_being_cleared() {
    for_each(&[Mode::ReadCommitted, Mode::Locks], "", |s| {
        let index = s.table.index("by_length", <[u8]>::len).unwrap();
        std::thread::scope(|scope| {
            let clearer = scope.spawn(|| {
                (0..1000).for_each(|_| s.table.clear().map(|()| s.db.collect_garbage()).unwrap())
            });
            while !clearer.is_finished() {
                let verbs = |_: &_| {
                    s.table.put("a", "")?;
                    index.get(0).for_update().try_count()
                };
                s.db.transaction_with(s.mode.options(), |_| s.table.pop_first()).unwrap();
                s.db.transaction_with(s.mode.options(), |_| index.get(0).try_count()).unwrap();
                assert_eq!(s.db.transaction_with(s.mode.options(), verbs).unwrap(), 1);
            }
        });
    });
}

#[test]
fn racing_range_deletes_count_each_row_once() {
    const ROWS_EACH: u8 = 100;
    for_each(Mode::ALL, "", |s| {
        let add_and_delete = |thread: u8| -> u64 {
            let step = |row: u8| {
                s.table.put([row, thread], "").unwrap();
                s.table.delete_range([row / 2]..).unwrap()
            };
            (0..ROWS_EACH).map(step).sum()
        };
        let deleted: u64 = std::thread::scope(|scope| {
            let threads = [0, 1, 2].map(|thread| scope.spawn(move || add_and_delete(thread)));
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        assert_eq!((deleted, s.table.len().unwrap()), (3 * u64::from(ROWS_EACH), 0));
    });
}
