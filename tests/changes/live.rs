//! A live reader, beside a writer on the same simulated disk.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use pentimento::testing::{CallKind, Fault};
use pentimento::{ErrorKind, Isolation, SerializableMode, TxOptions};

use crate::common::{Mode, fails};
use crate::support::*;

#[test]
fn it_moves_only_when_refreshed_and_its_snapshots_never_do() {
    let (fs, db, table) = create(builder);
    let reader =
        builder(&fs).serializable(SerializableMode::Detector).live_reader().open(DIR).unwrap();
    let (rows, mut held) = (reader.table("t").unwrap(), Vec::new());
    let latest = reader.begin_with(TxOptions::new().isolation(Isolation::ReadCommitted)).unwrap();
    for round in 0..30 {
        let before = Mirror::of(&reader).unwrap();
        match round % 10 {
            3 => table.clear().unwrap(),
            6 => drop(table.delete_range(..).unwrap()),
            _ => (0..50).for_each(|row| table.put([row * (round % 3)], [round; 300]).unwrap()),
        }
        (round % 4 == 0).then(|| db.compact().unwrap());
        assert_eq!(Mirror::of(&reader).unwrap(), before);
        reader.refresh().and(reader.warm_up()).unwrap();
        let now = Mirror::of(&db).unwrap();
        assert_eq!(Mirror::of(&reader).unwrap(), now);
        assert_eq!(contents_in(&reader, &latest).unwrap(), now.contents);
        let level = [Mode::Snapshot, Mode::RepeatableRead, Mode::Detector][round as usize % 3];
        held.push((reader.begin_with(level.options()).unwrap(), now.contents["t"].clone()));
        for (tx, expected) in &held {
            assert_eq!(contents_in(&reader, tx).unwrap()["t"], *expected);
            assert_eq!(tx.len(&rows).unwrap(), expected.len() as u64);
            assert_eq!(tx.get(&rows, [0]).unwrap().as_ref(), expected.get(&[0][..]));
        }
    }
}

#[test]
fn it_writes_nothing_and_takes_no_lock() {
    let (fs, db, table) = create(builder);
    table.put("k", "v").unwrap();
    fs.before_call(|call| assert!(!call.kind.writes() && call.kind != CallKind::LockDir));
    let reader = live(&fs);
    reader.refresh().and(reader.flush()).and(reader.checkpoint()).unwrap();
    fails(reader.table("t").unwrap().put("k", ""), ErrorKind::ReadOnly);
    fails(reader.table("new"), ErrorKind::ReadOnly);
    fails(reader.compact(), ErrorKind::ReadOnly);
    reader.clone().close().unwrap();
    fails(reader.refresh(), ErrorKind::Closed);
    fs.before_call(|_| ());

    let _reader = live(&fs);
    fails(builder(&fs).read_only().open(DIR), ErrorKind::AlreadyOpen);
    db.close().unwrap();
    builder(&fs).open(DIR).unwrap();
    fails(builder(&fs).live_reader().open("/missing"), ErrorKind::InvalidArgument);
}

#[test]
fn its_handles_follow_the_writers_changes_to_tables() {
    for is_checkpointed in [false, true] {
        let (fs, db, a) = create(builder);
        let (b, doomed) = (db.table("b").unwrap(), db.table("doomed").unwrap());
        a.put("k", "a").and(b.put("k", "b")).and(doomed.put("k", "old")).unwrap();
        let reader = live(&fs);
        let [seen_a, seen_b, seen_doomed] =
            ["t", "b", "doomed"].map(|it| reader.table(it).unwrap());
        let old = reader.begin().unwrap();

        for (from, to) in [("t", "x"), ("b", "t"), ("x", "b")] {
            db.rename_table(from, to).unwrap();
        }
        a.clear().and(a.clear()).and(a.put("new", "four")).unwrap();
        a.index("by_length", <[u8]>::len).unwrap();
        db.drop_table("doomed").unwrap();
        db.typed_table::<u8, u8>("doomed").unwrap().put(1, 1).unwrap();
        db.sequence("ids").unwrap().next().unwrap();
        is_checkpointed.then(|| db.compact().unwrap());
        reader.refresh().unwrap();

        assert_eq!(contents(&reader), contents(&db));
        assert_eq!(seen_a.first().unwrap().unwrap().0, "new");
        assert_eq!(
            (old.get(&seen_a, "k").unwrap().unwrap(), seen_b.len().unwrap()),
            ("a".into(), 1)
        );
        fails(seen_doomed.get("k"), ErrorKind::TableDropped);
        fails(old.len(&reader.table("doomed").unwrap()), ErrorKind::TableDropped);
        fails(reader.typed_table::<String, u8>("doomed"), ErrorKind::InvalidArgument);
        assert_eq!(pentimento::tools::sequences(&reader).unwrap().len(), 1);

        let index = seen_a.index("by_length", <[u8]>::len).unwrap();
        assert_eq!(index.get(4).try_count().unwrap(), 1);
        a.clear().and(a.put("x", "four")).and(a.put("y", "four")).and(reader.refresh()).unwrap();
        assert_eq!(index.get(4).try_count().unwrap(), 2);
        db.begin().and_then(|tx| tx.drop_index(&a, "by_length").and(tx.commit())).unwrap();
        reader.refresh().unwrap();
        fails(index.get(4).try_count(), ErrorKind::TableDropped);
    }
}

#[test]
fn a_checkpoint_and_a_compaction_before_any_call_of_a_refresh_do_no_harm() {
    for call in 0.. {
        let (fs, db, table) = create(builder);
        fill(&table, 0..40);
        let reader = live(&fs);
        fill(&table, 20..60);
        (call % 2 == 0).then(|| db.checkpoint().and(table.put("tail", "")).unwrap());
        let (flushed, calls) = (Mirror::of(&db).unwrap(), Arc::new(AtomicU32::new(0)));
        let (writer, counted) = (db.clone(), Arc::clone(&calls));
        fs.before_call(move |_| {
            if counted.fetch_add(1, SeqCst) == call / 2 {
                for _ in 0..3 {
                    fill_at_once(&writer, &table, 50..90);
                    writer.compact().unwrap();
                }
            }
        });
        reader.refresh().unwrap();
        fs.before_call(|_| ());
        let seen = contents(&reader);
        assert!(seen == flushed.contents || seen == contents(&db), "call {call}");
        reader.refresh().unwrap();
        assert_eq!(Mirror::of(&reader).unwrap(), Mirror::of(&db).unwrap());
        if call % 2 == 0 && calls.load(SeqCst) <= call / 2 {
            break;
        }
    }
}

#[test]
fn a_refresh_that_fails_at_any_call_leaves_it_where_it_was() {
    for call in 0.. {
        let (fs, db, table) = create(builder);
        let reader = live(&fs);
        let before = Mirror::of(&reader).unwrap();
        fill(&table, 0..40);
        (call % 2 == 0).then(|| db.checkpoint().unwrap());
        fs.fail_at(fs.calls() + call / 2, Fault::Io);
        let refreshed = reader.refresh();
        fs.heal();
        if let Err(error) = refreshed {
            assert_eq!((error.kind(), Mirror::of(&reader).unwrap()), (ErrorKind::Io, before));
            reader.refresh().unwrap();
        }
        assert_eq!(Mirror::of(&reader).unwrap(), Mirror::of(&db).unwrap());
        if call % 2 == 0 && fs.faults() == 0 {
            break;
        }
    }
}

#[test]
fn it_notices_when_a_commit_that_it_saw_is_taken_back() {
    let (fs, db, table) = create(buffered);
    let (kept, path) = (Mirror::of(&db).unwrap(), "/db/segment-00000001.log");
    let bytes = fs.read_file(path).unwrap();
    table.put("taken", "back").unwrap();
    let reader = live(&fs);
    let mut changes = reader.changes_after(kept.position).unwrap();
    assert_eq!((next(&mut changes), contents(&reader)), ("Put t taken back".into(), contents(&db)));
    fs.write_file(path, bytes);
    reader.refresh().unwrap();
    assert_eq!(Mirror::of(&reader).unwrap(), kept);
    for _ in 0..2 {
        fails(changes.next_timeout(std::time::Duration::ZERO), ErrorKind::InvalidArgument);
    }
}

#[test]
fn its_position_never_goes_back_to_an_old_snapshots() {
    let (fs, _db, table) = create(buffered);
    let reader = live(&fs);
    let (_snapshot, old) = reader.snapshot_with_position().unwrap();
    let advance = || table.put("k", "").and(reader.refresh()).unwrap();
    advance();
    std::thread::scope(|scope| {
        let refresher = scope.spawn(|| (0..3000).for_each(|_| advance()));
        while !refresher.is_finished() {
            assert_ne!(reader.position(), old);
        }
    });
}

#[test]
fn many_refreshes_leave_few_files_and_those_back_up() {
    let (fs, db, table) = create(builder);
    let reader = live(&fs);
    for round in 0..200 {
        fill(&table, round..round + 1);
        reader.refresh().unwrap();
        assert!(reader.stats().data_files() <= db.stats().data_files() + 8);
    }
    reader.backup("/copy").unwrap();
    assert_eq!(contents(&builder(&fs).open("/copy").unwrap()), contents(&db));
}
