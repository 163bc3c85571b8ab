//! Incremental backups, and restoring from them.

use std::time::{Duration, SystemTime};

use pentimento::testing::RestorePoint::{self, Latest, Position, Time};
use pentimento::testing::SimFileSystem;
use pentimento::{Db, ErrorKind, repair};

use crate::common::{eventually, fails};
use crate::support::*;

/// A time that no commit shares.
fn moment() -> SystemTime {
    let pass = || {
        let later = SystemTime::now() + Duration::from_micros(2);
        eventually("the clock moves", || SystemTime::now() > later);
        later
    };
    (pass(), pass()).0
}

#[test]
fn it_restores_to_every_commit_and_to_every_time_between_them() {
    let (fs, db, table) = create(buffered);
    let before = (db.position(), moment());
    fill(&table, 0..5);
    db.backup_incremental(BACKUP).unwrap();
    let mut states = vec![(Mirror::of(&db).unwrap(), moment())];
    for step in 0..24 {
        match step % 6 {
            0 => table.clear().unwrap(),
            1 => drop(db.table(&step.to_string()).unwrap()),
            _ => fill_at_once(&db, &table, step..step + 9),
        }
        states.push((Mirror::of(&db).unwrap(), moment()));
        (step % 8 == 7).then(|| assert_eq!(db.backup_incremental(BACKUP).unwrap(), db.position()));
    }
    for (state, time) in &states {
        assert_eq!(restored(&fs, Position(state.position)).unwrap(), *state);
        assert_eq!(restored(&fs, Time(*time)).unwrap(), *state);
    }
    assert_eq!(restored(&fs, Latest).unwrap(), states[24].0);
    fails(restored(&fs, Position(before.0)), ErrorKind::ChangesExpired);
    fails(restored(&fs, Time(before.1)), ErrorKind::ChangesExpired);
    table.put("not", "backed up").unwrap();
    for foreign in [db.position(), create(retaining).1.position()] {
        fails(restore_into(&fs, "/refused", Position(foreign)), ErrorKind::InvalidArgument);
    }
    assert_eq!(bytes_in(&fs, "/refused", ""), 0);
}

#[test]
fn a_later_run_copies_only_what_is_new_with_or_without_retention() {
    for adjust in [buffered, |fs: &SimFileSystem| buffered(fs).retain_changes(0)] {
        let (fs, db, table) = create(adjust);
        fill(&table, 0..1000);
        db.compact().and(db.backup_incremental(BACKUP)).unwrap();
        let full = bytes_in(&fs, BACKUP, "");
        db.backup_incremental(BACKUP).unwrap();
        assert_eq!(bytes_in(&fs, BACKUP, ""), full);
        (0..10_u32).for_each(|row| table.put((row * 100).to_be_bytes(), [7; 1000]).unwrap());
        db.checkpoint().and(db.backup_incremental(BACKUP)).unwrap();
        assert!(bytes_in(&fs, BACKUP, "") - full < full / 50);
        assert_eq!(restored(&fs, Latest).unwrap(), Mirror::of(&db).unwrap());
    }
}

#[test]
fn after_commits_expire_it_takes_a_new_base_and_the_gap_is_an_error() {
    let (fs, db, table) = create(|fs| buffered(fs).retain_changes(128 << 10));
    let (mut reachable, mut lost) = (Vec::new(), Vec::<RestorePoint>::new());
    for round in 0..3 {
        db.backup_incremental(BACKUP).unwrap();
        reachable.push((Mirror::of(&db).unwrap(), moment()));
        table.put("between", [round]).unwrap();
        reachable.push((Mirror::of(&db).unwrap(), moment()));
        db.backup_incremental(BACKUP).unwrap();
        table.put("in the gap", [round]).unwrap();
        lost.extend([Position(db.position()), Time(moment())]);
        fill(&table, 0..300);
    }
    db.backup_incremental(BACKUP).unwrap();
    for (state, time) in &reachable {
        assert_eq!(restored(&fs, Position(state.position)).unwrap(), *state);
        assert_eq!(restored(&fs, Time(*time)).unwrap(), *state);
    }
    lost.into_iter().for_each(|point| _ = fails(restored(&fs, point), ErrorKind::ChangesExpired));
    assert_eq!(restored(&fs, Latest).unwrap(), Mirror::of(&db).unwrap());
}

#[test]
fn a_run_gets_past_a_damaged_retained_segment_and_a_lost_copy() {
    let (fs, db, table) = create(retaining);
    table.put("a", "").and(db.backup_incremental(BACKUP)).unwrap();
    table.put("damaged", "").and(db.checkpoint()).unwrap();
    let segment = fs.read_file("/db/segment-00000002.log").unwrap();
    fs.write_file("/db/segment-00000002.log", &segment[..segment.len() - 1]);
    assert!(fs.read_file("/backup/run-00000001-00000001.data").is_some());
    fs.remove_file("/backup/run-00000001-00000001.data");
    db.backup_incremental(BACKUP).unwrap();
    assert_eq!(restored(&fs, Latest).unwrap(), Mirror::of(&db).unwrap());
}

#[test]
fn a_time_among_commits_that_recorded_none_is_an_error() {
    let (fs, db, table) = create(builder);
    db.backup_incremental(BACKUP).and(table.put("a", "")).unwrap();
    let between = moment();
    table.put("b", "").and(db.backup_incremental(BACKUP)).unwrap();
    fails(restored(&fs, Time(between)), ErrorKind::ChangesExpired);
    assert_eq!(restored(&fs, Time(moment())).unwrap().position, db.position());
}

#[test]
fn the_writer_a_live_reader_and_a_read_only_opener_take_turns_at_one_backup() {
    for cap in [0, 1 << 30] {
        let (mut fs, mut states) = (SimFileSystem::new(1), Vec::new());
        for round in 0..9 {
            let db = buffered(&fs).retain_changes(cap).open(DIR).unwrap();
            // The rows differ only in their values, so files of one number have one size too.
            (0..40).for_each(|row| db.table("t").unwrap().put([row], [round; 1000]).unwrap());
            let position = match round % 3 {
                0 => db.backup_incremental(BACKUP),
                1 => live(&fs).backup_incremental(BACKUP),
                _ => {
                    fs = fs.kill();
                    builder(&fs).read_only().open(DIR).unwrap().backup_incremental(BACKUP)
                }
            };
            assert_eq!(position.unwrap(), db.position());
            fs = fs.power_cut_keeping(|_| false);
            states.push(Mirror::of(&live(&fs)).unwrap());
            assert_eq!(states[round as usize].position, db.position());
        }
        for state in states {
            assert_eq!(restored(&fs, Position(state.position)).unwrap(), state);
        }
    }
}

#[test]
fn a_restored_database_has_its_indexes_sequences_and_settings() {
    let (fs, db, table) = create(retaining);
    db.backup_incremental(BACKUP).and(table.put("k", "four")).unwrap();
    table.index("by_length", <[u8]>::len).unwrap();
    let number = db.sequence("ids").unwrap().next().unwrap();
    let position = db.backup_incremental(BACKUP).unwrap();
    restore_into(&fs, "/new", Position(position)).unwrap();

    let reader = builder(&fs).read_only().open("/new").unwrap();
    let index = reader.table("t").unwrap().index("by_length", <[u8]>::len).unwrap();
    assert_eq!(index.get(4).try_count().unwrap(), 1);
    reader.close().unwrap();
    let db = builder(&fs).open("/new").unwrap();
    assert!(db.sequence("ids").unwrap().next().unwrap() > number);
    db.table("later").and(db.checkpoint()).unwrap();
    assert_eq!(next(&mut db.changes_after(position).unwrap()), "CreateTable later");
}

#[test]
fn a_wrong_directory_is_refused_and_left_as_it_is() {
    let (fs, db, table) = create(retaining);
    let early = db.backup_incremental(BACKUP).unwrap();
    table.put("k", "").and(db.backup_incremental(BACKUP)).and(db.backup("/plain")).unwrap();
    restore_into(&fs, "/early", Position(early)).unwrap();
    let others = ["/early", "/other"].map(|dir| builder(&fs).open(dir).unwrap());
    others.iter().for_each(|other| other.table("t").unwrap().put("k", "other").unwrap());

    let before = fs.files();
    others
        .iter()
        .for_each(|it| _ = fails(it.backup_incremental(BACKUP), ErrorKind::InvalidArgument));
    for dir in [DIR, "/plain"] {
        fails(db.backup_incremental(dir), ErrorKind::InvalidArgument);
    }
    for dest in [DIR, BACKUP] {
        fails(restore_into(&fs, dest, Latest), ErrorKind::InvalidArgument);
    }
    fails(db.backup(BACKUP), ErrorKind::InvalidArgument);
    let error = fails(builder(&fs).open(BACKUP), ErrorKind::InvalidArgument);
    assert!(error.to_string().contains("restore it") && fs.files() == before, "{error}");
}

#[test]
fn damage_to_any_file_of_a_backup_fails_the_restore_and_names_the_file() {
    let (fs, db, table) = create(retaining);
    for round in 0..3 {
        fill(&table, round..round + 2);
        db.backup_incremental(BACKUP).unwrap();
    }
    for (path, bytes) in fs.files().into_iter().filter(|(path, _)| path.starts_with(BACKUP)) {
        let mut flipped = bytes.clone();
        flipped[bytes.len() - 5] ^= 1;
        for damaged in [Some(flipped), Some(bytes[..bytes.len() / 2].to_vec()), Some(vec![]), None]
        {
            let fs = fs.copy();
            damaged.map_or_else(|| fs.remove_file(&path), |bytes| fs.write_file(&path, bytes));
            let error = fails(restore_into(&fs, "/new", Latest), ErrorKind::Corruption);
            assert!(
                error.to_string().contains(path.file_name().unwrap().to_str().unwrap()),
                "{error}"
            );
            assert!(builder(&fs).read_only().open("/new").is_err());
        }
    }
}

#[test]
fn a_restore_that_is_cut_short_at_any_call_never_opens_with_other_rows() {
    let (fs, db, table) = create(buffered);
    fill(&table, 0..5);
    db.backup_incremental(BACKUP).unwrap();
    for round in 0..5 {
        fill(&table, round..round + 3);
        db.backup_incremental(BACKUP).unwrap();
    }
    for call in 0.. {
        let fs = fs.copy();
        fs.halt_at(call);
        let is_done = restore_into(&fs, "/new", Latest).is_ok();
        match builder(&fs.power_cut()).read_only().open("/new") {
            Ok(copy) => assert_eq!(contents(&copy), contents(&db)),
            Err(error) => assert!(!is_done, "{error}"),
        }
        if is_done {
            break;
        }
    }
}

#[test]
fn a_plain_backup_restores_to_its_one_position() {
    let dir = tempfile::tempdir().unwrap();
    let path = |name: &str| dir.path().join(name);
    let db = Db::open(path("db")).unwrap();
    let start = db.position();
    db.table("t").unwrap().put("k", "v").and(db.backup(path("plain"))).unwrap();
    fails(repair::restore(path("plain"), path("new"), Some(start)), ErrorKind::ChangesExpired);
    fails(repair::restore(path("missing"), path("new"), None), ErrorKind::InvalidArgument);
    fails(repair::restore(dir.path(), path("new"), None), ErrorKind::InvalidArgument);
    assert_eq!(repair::restore(path("plain"), path("new"), None).unwrap(), db.position());
    assert_eq!(contents(&Db::open(path("new")).unwrap()), contents(&db));
}
