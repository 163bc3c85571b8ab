//! A position names its history.

use pentimento::testing::{RestorePoint, SimFileSystem};
use pentimento::{Db, ErrorKind, Position};

use crate::common::fails;
use crate::support::*;

#[test]
fn another_databases_position_is_refused() {
    let [(_, one, _), (_, other, _)] = [create(retaining), create(retaining)];
    fails(one.changes_after(other.position()), ErrorKind::InvalidArgument);
    fails(one.changes_after(Db::in_memory().position()), ErrorKind::InvalidArgument);
    let in_memory = Db::in_memory();
    fails(in_memory.changes_after(in_memory.position()), ErrorKind::InvalidArgument);
    fails(in_memory.backup_incremental("unused"), ErrorKind::InvalidArgument);
    assert_eq!(Mirror::of(&in_memory).unwrap().position, in_memory.position());
}

#[test]
fn a_commit_that_a_crash_took_back_stays_refused_when_its_number_comes_round() {
    // The lost commit is the first of its opening, or a later one.
    for (is_first, adjust) in [(true, buffered as fn(&_) -> _), (false, buffered), (true, builder)]
    {
        let (fs, db, table) = create(adjust);
        let kept = db.position();
        db.flush().unwrap();
        let db =
            if is_first { db.close().and_then(|()| buffered(&fs).open(DIR)).unwrap() } else { db };
        drop(table);
        db.table("t").unwrap().put("lost", "").unwrap();
        let (lost, fs) = (db.position(), fs.power_cut_keeping(|_| false));

        let db = builder(&fs).open(DIR).unwrap();
        assert_eq!(db.position(), kept);
        for step in 0..3 {
            for db in [&db, &live(&fs), &builder(&fs.copy()).open(DIR).unwrap()] {
                fails(db.changes_after(lost), ErrorKind::InvalidArgument);
            }
            db.table("t").unwrap().put("new", "").unwrap();
            assert_ne!(db.position(), lost);
            (step == 1).then(|| db.checkpoint().unwrap());
        }
    }
}

#[test]
fn a_commit_that_a_crash_spared_keeps_its_position() {
    let (fs, db, table) = create(buffered);
    let mut mirror = Mirror::of(&db).unwrap();
    table.put("k", "").unwrap();
    let reopened = builder(&fs.kill()).open(DIR).unwrap();
    assert_eq!(reopened.position(), db.position());
    reopened.table("t").unwrap().put("later", "").unwrap();
    assert_eq!(next(&mut reopened.changes_after(db.position()).unwrap()), "Put t later");
    mirror.catch_up(&reopened).unwrap();
    assert_eq!(mirror.contents, contents(&reopened));
}

#[test]
fn copies_share_their_positions_only_until_they_part() {
    let (fs, db, table) = create(retaining);
    let shared = db.position();
    db.backup_incremental(BACKUP).and(db.backup("/plain")).unwrap();
    let copied = builder(&fs.copy()).open(DIR).unwrap();
    table.put("only", "here").and(db.backup_incremental(BACKUP)).unwrap();
    restore_into(&fs, "/restored", RestorePoint::Position(shared)).unwrap();

    let open = |dir| builder(&fs).open(dir).unwrap();
    for copy in [copied, open("/plain"), open("/restored")] {
        fails(copy.changes_after(db.position()), ErrorKind::InvalidArgument);
        copy.table("t").unwrap().put("only", "there").and(copy.checkpoint()).unwrap();
        fails(copy.changes_after(db.position()), ErrorKind::InvalidArgument);
        fails(db.changes_after(copy.position()), ErrorKind::InvalidArgument);
        assert_eq!(next(&mut copy.changes_after(shared).unwrap()), "Put t only there");
    }
}

#[test]
fn a_database_of_format_1_has_one_position_for_every_opener() {
    let fs = SimFileSystem::new(1);
    drop(builder(&fs).open(DIR).unwrap());
    fs.files().into_keys().for_each(|path| fs.remove_file(path));
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1/db");
    for file in std::fs::read_dir(fixture).unwrap().map(Result::unwrap) {
        let path = std::path::Path::new(DIR).join(file.file_name());
        fs.write_file(path, std::fs::read(file.path()).unwrap());
    }
    let (reader, before) = (live(&fs), fs.files());
    let mut mirror = Mirror::of(&builder(&fs).read_only().open(DIR).unwrap()).unwrap();
    assert!(Mirror::of(&reader).unwrap() == mirror && fs.files() == before);

    let db = retaining(&fs).open(DIR).unwrap();
    assert_eq!(db.position(), mirror.position);
    db.table("new").unwrap().put("k", "v").and(db.checkpoint()).unwrap();
    mirror.catch_up(&db).and(reader.refresh()).unwrap();
    assert!(Mirror::of(&db).unwrap() == mirror && Mirror::of(&reader).unwrap() == mirror);
}

#[test]
fn a_position_parses_as_it_was_saved_and_nothing_else_does() {
    let position = create(retaining).1.position();
    let text = position.to_string();
    for saved in [format!("{text}\r\n"), format!("\u{feff} {text}"), text.to_uppercase()] {
        assert_eq!(saved.parse::<Position>().unwrap(), position);
    }
    let huge = format!("{text}{}", "9".repeat(19));
    for bad in ["", "7", &text[1..], &text[..26], &format!("{text}-1"), &format!("+{text}"), &huge]
    {
        fails(bad.parse::<Position>(), ErrorKind::InvalidArgument);
    }
}
