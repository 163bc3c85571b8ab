//! What the change stream shows, and when.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, SystemTime};

use pentimento::testing::{CallKind, Fault, SimFileSystem};
use pentimento::{Db, Durability, ErrorKind, TxOptions};

use crate::common::{PATIENCE, eventually, fails};
use crate::support::*;

#[test]
fn it_has_whole_commits_and_nothing_that_was_undone() {
    let (_fs, db, table) = create(retaining);
    let mut changes = db.changes_after(db.position()).unwrap();
    let tx = db.begin().unwrap();
    tx.put(&table, "a", "first").and(tx.put(&table, "a", "1")).unwrap();
    let savepoint = tx.savepoint().unwrap();
    tx.put(&table, "a", "undone").and(tx.put(&table, "b", "undone")).unwrap();
    tx.rename_table("t", "undone").unwrap();
    tx.rollback_to(&savepoint).and(tx.put(&table, "c", "")).unwrap();
    assert_idle(&mut changes);
    tx.commit().unwrap();
    db.test_transaction(|_| table.put("rolled", "back")).unwrap();
    assert!(table.delete("a").unwrap() && !table.delete("absent").unwrap());

    assert_eq!([next(&mut changes), next(&mut changes)], ["Put t a 1, Put t c", "Delete t a"]);
    assert_idle(&mut changes);
}

#[test]
fn tables_have_the_names_that_they_had_then_however_late_it_is_read() {
    let fs = SimFileSystem::new(1);
    let db = retaining(&fs).open(DIR).unwrap();
    let (a, mut positions) = (db.table("a").unwrap(), vec![db.position()]);
    let steps: [(&dyn Fn() -> pentimento::Result<()>, &str); 7] = [
        (&|| a.put("k", "1"), "Put a k 1"),
        (&|| db.table("b").map(drop), "CreateTable b"),
        (
            &|| {
                db.transaction(|_| {
                    a.put("k", "2")?;
                    [("a", "c"), ("b", "a"), ("c", "b")]
                        .iter()
                        .try_for_each(|it| db.rename_table(it.0, it.1))
                })
            },
            "RenameTable a c, RenameTable b a, RenameTable c b, Put b k 2",
        ),
        (
            &|| db.transaction(|_| a.put("lost", "").and(a.clear()).and(a.put("k", "3"))),
            "ClearTable b, Put b k 3",
        ),
        (&|| a.put("k", "4"), "Put b k 4"),
        (
            &|| db.transaction(|_| db.drop_table("b").and_then(|_| db.table("b")?.put("k", "5"))),
            "DropTable b, CreateTable b, Put b k 5",
        ),
        (&|| db.drop_table("a").map(drop), "DropTable a"),
    ];
    for (step, _) in steps {
        step().unwrap();
        positions.push(db.position());
    }
    let expected = steps.map(|(_, line)| line);
    let check = |db: &Db| {
        for (done, &position) in positions.iter().enumerate() {
            let mut changes = db.changes_after(position).unwrap();
            expected[done..].iter().for_each(|line| assert_eq!(next(&mut changes), *line));
            assert_idle(&mut changes);
        }
    };
    check(&db);
    check(&live(&fs));
    check(&builder(&fs.copy()).read_only().open(DIR).unwrap());
    check(&builder(&fs.copy()).open(DIR).unwrap());
    db.compact().unwrap();
    check(&db);
    check(&live(&fs));
}

#[test]
fn indexes_sequences_and_shapes_neither_show_nor_move_the_position() {
    let (fs, db, table) = create(retaining);
    table.put("k", "v").and(table.clear()).and(table.put("k", "v")).unwrap();
    let position = db.position();
    table.index("by_length", <[u8]>::len).unwrap();
    db.sequence("ids").unwrap().next().unwrap();
    db.typed_table::<pentimento::typed::Raw, u8>("t").unwrap();
    db.compact().unwrap();
    assert_eq!((db.position(), live(&fs).position()), (position, position));
    assert_eq!(builder(&fs.copy()).open(DIR).unwrap().position(), position);

    let mut changes = db.changes_after(position).unwrap();
    assert_idle(&mut changes);
    table.put("k", "longer").and(table.clear()).unwrap();
    assert_eq!([next(&mut changes), next(&mut changes)], ["Put t k longer", "ClearTable t"]);
}

#[test]
fn a_typed_table_decodes_its_changes() {
    let (_fs, db, _) = create(retaining);
    let mut changes = db.changes_after(db.position()).unwrap();
    let stock = db.typed_table::<(String, u32), Vec<i8>>("stock").unwrap();
    stock.put(("bolts", 6), vec![-1]).and(stock.delete(("bolts", 6))).unwrap();
    let [created, put, deleted] =
        [(); 3].map(|()| changes.next_timeout(PATIENCE).unwrap().unwrap().changes()[0].clone());
    fails(stock.decode(&created), ErrorKind::InvalidArgument);
    assert_eq!(stock.decode(&put).unwrap(), (("bolts".into(), 6), Some(vec![-1])));
    assert_eq!(stock.decode(&deleted).unwrap(), (("bolts".into(), 6), None));
    fails(stock.typed::<u64, Vec<i8>>().decode(&put), ErrorKind::Encoding);
    fails(stock.typed::<(String, u32), String>().decode(&put), ErrorKind::Encoding);
}

#[test]
fn what_a_consumer_has_seen_survives_a_power_cut() {
    for durability in [Durability::Buffered, Durability::Deferred] {
        let (fs, db, table) = create(retaining);
        let mut streams = vec![db.changes_after(db.position()).unwrap()];
        if durability == Durability::Buffered {
            streams.push(live(&fs).changes_after(db.position()).unwrap());
        }
        for (round, changes) in streams.iter_mut().enumerate() {
            db.transaction_with(TxOptions::new().durability(durability), |_| {
                table.put([round as u8], "v")
            })
            .unwrap();
            (0..=round).for_each(|_| _ = next(changes));
            let cut = builder(&fs.copy().power_cut_keeping(|_| false)).open(DIR).unwrap();
            assert_eq!(cut.position(), db.position(), "{durability:?}, stream {round}");
        }
    }
}

#[test]
fn a_snapshot_with_its_position_survives_a_power_cut() {
    let (fs, db, table) = create(buffered);
    for (key, is_live) in [("a", false), ("b", true)] {
        table.put(key, "").unwrap();
        let copy = Mirror::of(&if is_live { live(&fs) } else { db.clone() }).unwrap();
        let cut = builder(&fs.copy().power_cut_keeping(|_| false)).open(DIR).unwrap();
        assert_eq!(Mirror::of(&cut).unwrap(), copy);
    }
}

#[test]
fn while_the_sync_hangs_the_consumer_sees_nothing_and_writers_go_on() {
    let (fs, db, table) = create(buffered);
    db.flush().unwrap();
    let mut changes = db.changes_after(db.position()).unwrap();
    let ((reached, is_reached), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let released = std::sync::Mutex::new(released);
    fs.before_call(move |call| {
        if call.kind == CallKind::Sync {
            let _ = (reached.send(()), released.lock().unwrap().recv());
        }
    });
    table.put("a", "").unwrap();
    assert_idle(&mut changes);
    is_reached.recv_timeout(PATIENCE).unwrap();
    table.put("b", "").unwrap();
    assert_idle(&mut changes);
    drop(release);
    assert_eq!([next(&mut changes), next(&mut changes)], ["Put t a", "Put t b"]);
}

#[test]
fn a_waiting_consumer_is_woken_by_each_kind_of_commit_and_by_close() {
    let (_fs, db, table) = create(retaining);
    let (mut changes, (sender, seen)) = (db.changes_after(db.position()).unwrap(), mpsc::channel());
    let consumer = thread::spawn(move || {
        loop {
            sender.send(changes.next_timeout(Duration::MAX)?.unwrap().position()).unwrap();
        }
    });
    for durability in [Durability::Sync, Durability::Buffered, Durability::Deferred].repeat(3) {
        db.transaction_with(TxOptions::new().durability(durability), |_| table.put("k", ""))
            .unwrap();
        assert_eq!(seen.recv_timeout(PATIENCE).unwrap(), db.position());
    }
    db.close().unwrap();
    fails::<()>(consumer.join().unwrap(), ErrorKind::Closed);
}

#[test]
fn after_a_failed_read_the_stream_goes_on_where_it_was() {
    for call in 0..10 {
        let (fs, db, table) = create(retaining);
        let mut changes = db.changes_after(db.position()).unwrap();
        table.put("a", "").and(db.checkpoint()).and(table.put("b", "")).unwrap();
        fs.fail_at(fs.calls() + call, Fault::Io);
        let reads = std::iter::from_fn(|| changes.next_timeout(Duration::ZERO).transpose());
        let keys: Vec<_> = reads.flatten().map(|it| it.changes()[0].key().to_vec()).collect();
        assert_eq!((keys, fs.faults()), (vec![b"a".to_vec(), b"b".to_vec()], 1), "call {call}");
    }
}

#[test]
fn damage_is_an_error_and_never_a_gap_or_an_end() {
    for is_checkpointed in [false, true] {
        let (fs, db, table) = create(retaining);
        let start = db.position();
        ["before", "damaged", "after"].iter().for_each(|key| table.put(key, "").unwrap());
        is_checkpointed.then(|| db.checkpoint().unwrap());
        let reader = live(&fs);
        let mut bytes = fs.read_file("/db/segment-00000001.log").unwrap();
        let at = bytes.windows(7).position(|it| it == b"damaged").unwrap();
        bytes[at] ^= 1;
        fs.write_file("/db/segment-00000001.log", bytes);
        for db in [&db, &reader] {
            let mut changes = db.changes_after(start).unwrap();
            assert_eq!(next(&mut changes), "Put t before");
            let error = fails(changes.next_timeout(PATIENCE), ErrorKind::Corruption);
            assert!(error.to_string().contains("segment-00000001.log"), "{error}");
        }
        let opened = builder(&fs).live_reader().open(DIR).map_err(|error| error.kind());
        assert_eq!(opened.err(), (!is_checkpointed).then_some(ErrorKind::Corruption));
    }
}

#[test]
fn a_damaged_header_stops_only_those_who_must_pass_it() {
    let (fs, db, table) = create(retaining);
    let positions = Vec::from_iter((0..9).map(|row| {
        let before = db.position();
        table.put([row], "").and(db.checkpoint()).map(|()| before).unwrap()
    }));
    fs.write_file("/db/segment-00000005.log", "damaged");
    for (segment, position) in (1..).zip(positions) {
        let mirrored = Mirror { contents: contents(&db), position }.catch_up(&db);
        let expected = (segment <= 5).then_some(ErrorKind::Corruption);
        assert_eq!(mirrored.map_err(|error| error.kind()).err(), expected, "segment {segment}");
    }
}

#[test]
fn a_large_commit_comes_whole_and_each_has_its_time() {
    let (_fs, db, table) = create(retaining);
    let mut changes = db.changes_after(db.position()).unwrap();
    for rows in [1, 3000, 1] {
        let before = SystemTime::now() - Duration::from_micros(1);
        fill_at_once(&db, &table, 0..rows);
        let (after, commit) = (SystemTime::now(), changes.next_timeout(PATIENCE).unwrap().unwrap());
        assert_eq!(commit.changes().len(), rows as usize);
        assert!((before..=after).contains(&commit.time()));
    }
}

#[test]
fn a_consumer_that_does_not_wait_still_brings_on_a_sync() {
    let (_fs, db, table) = create(buffered);
    let mut changes = db.changes_after(db.position()).unwrap();
    table.put("k", "").unwrap();
    eventually("it is synced", || changes.next_timeout(Duration::ZERO).unwrap().is_some());
}
