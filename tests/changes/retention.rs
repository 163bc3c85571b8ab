//! How much is kept, and what a consumer gets once that is not enough.

use std::time::Duration;

use pentimento::testing::SimFileSystem;
use pentimento::{DbBuilder, ErrorKind};

use crate::common::fails;
use crate::support::*;

const CAP: u64 = 256 << 10;

fn capped(fs: &SimFileSystem) -> DbBuilder {
    buffered(fs).memory_budget(64 << 20).retain_changes(CAP)
}

#[test]
fn the_cap_beats_a_slow_consumer_who_gets_an_error_and_no_gap() {
    let (fs, db, table) = create(capped);
    let start = db.position();
    let slow = [db.changes_after(start).unwrap(), live(&fs).changes_after(start).unwrap()];
    fill(&table, 0..900);
    let mut recent = Mirror::of(&db).unwrap();
    fill(&table, 900..1000);
    db.checkpoint().unwrap();

    assert!((CAP / 2..=CAP).contains(&db.stats().retained_bytes()));
    assert!(bytes_in(&fs, DIR, ".log") as u64 <= CAP + 64);
    fails(db.changes_after(start), ErrorKind::ChangesExpired);
    for mut changes in slow {
        let mut rows = 0_u32..;
        while let Ok(commit) = changes.next_timeout(Duration::ZERO) {
            assert_eq!(commit.unwrap().changes()[0].key(), rows.next().unwrap().to_be_bytes());
        }
        fails(changes.next_timeout(Duration::ZERO), ErrorKind::ChangesExpired);
    }
    recent.catch_up(&db).unwrap();
    assert_eq!(recent.contents, contents(&db));
}

#[test]
fn the_cap_is_stored_until_an_opener_changes_it() {
    let (fs, db, table) = create(retaining);
    let start = Mirror::of(&db).unwrap();
    fill(&table, 0..300);
    db.close().unwrap();
    for opener in [builder(&fs), builder(&fs).retain_changes(0).read_only(), builder(&fs)] {
        let db = opener.open(DIR).unwrap();
        let _ = db.table("t").unwrap().put("k", "").and(db.compact());
        start.clone().catch_up(&db).unwrap();
    }
    for cap in [CAP, 0] {
        let db = builder(&fs).retain_changes(cap).open(DIR).unwrap();
        assert!(bytes_in(&fs, DIR, ".log") as u64 <= cap + 64);
        fails(db.changes_after(start.position), ErrorKind::ChangesExpired);
        let db = builder(&fs.copy().power_cut_keeping(|_| false)).open(DIR);
        assert!(db.unwrap().stats().retained_bytes() <= cap);
    }
}

#[test]
fn with_no_retention_commits_last_until_the_next_checkpoint() {
    let (fs, db, table) = create(builder);
    let start = db.position();
    table.put("k", "").unwrap();
    assert_eq!(next(&mut db.changes_after(start).unwrap()), "Put t k");
    db.sequence("ids").unwrap().next().and(db.checkpoint()).unwrap();
    assert_eq!((bytes_in(&fs, DIR, ".log"), db.stats().retained_bytes()), (64, 0));
    fails(db.changes_after(start), ErrorKind::ChangesExpired);

    // All that has expired after this position is the sequence's own commits.
    let mut changes = db.changes_after(db.position()).unwrap();
    table.put("in an open segment", "").and(db.checkpoint()).unwrap();
    assert_eq!(next(&mut changes), "Put t in an open segment");
    assert_idle(&mut changes);
}

#[test]
fn an_index_build_that_outgrows_the_cap_expires_no_consumer() {
    let (_fs, db, table) = create(capped);
    fill(&table, 0..1000);
    let position = db.position();
    table.index("by_value", <[u8]>::to_vec).unwrap();
    db.checkpoint().and(table.delete([0; 4])).and(db.checkpoint()).unwrap();
    assert_eq!(next(&mut db.changes_after(position).unwrap()), "Delete t \0\0\0\0");
}

#[test]
fn a_segment_that_was_removed_from_the_middle_is_no_silent_gap() {
    let (fs, db, table) = create(retaining);
    let mut mirror = Mirror::of(&db).unwrap();
    let mut changes = db.changes_after(mirror.position).unwrap();
    fill(&table, 0..200);
    db.checkpoint().unwrap();
    fs.remove_file("/db/segment-00000003.log");
    fails(db.changes_after(mirror.position), ErrorKind::ChangesExpired);
    fails(mirror.follow(&mut changes, db.position()), ErrorKind::ChangesExpired);
    db.close().unwrap();
    drop(builder(&fs).open(DIR).unwrap());
    assert!(fs.read_file("/db/segment-00000002.log").is_none());
    assert!(fs.read_file("/db/segment-00000004.log").is_some());
}

#[test]
fn a_full_disk_erases_no_commit_and_the_names_stay_right() {
    let (fs, db, table) = create(retaining);
    let start = Mirror::of(&db).unwrap();
    fill(&table, 0..50);
    db.rename_table("t", "renamed").and(table.put("k", "")).unwrap();
    let fs = fs.kill();
    fs.set_capacity(fs.used_bytes());
    let db = builder(&fs).open(DIR).unwrap();
    for _ in 0..2 {
        let mut mirror = start.clone();
        mirror.catch_up(&db).unwrap();
        assert_eq!(mirror.contents, contents(&db));
        fs.set_capacity(usize::MAX);
        db.checkpoint().unwrap();
    }
}
