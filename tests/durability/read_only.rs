//! A database opened read-only creates, repairs and writes nothing.

use pentimento::ErrorKind;
use pentimento::testing::SimFileSystem;

use crate::support::*;

fn forbid_writes(fs: &SimFileSystem) {
    fs.before_call(|call| assert!(!(call.kind.writes() && call.path.starts_with(DIR)), "{call:?}"));
}

#[test]
fn it_replays_the_log_in_memory_and_refuses_every_change() {
    let (fs, db) = create();
    put(&db, "deleted", "v").and_then(|()| put(&db, "in a file", "v")).unwrap();
    db.table("dropped").and_then(|_| db.checkpoint()).unwrap();
    delete(&db, "deleted").and_then(|()| put(&db, "in the log", "v")).unwrap();
    db.drop_table("dropped").and_then(|_| db.table("created")).unwrap();
    let (expected, fs) = (contents(&db).unwrap(), fs.kill());

    forbid_writes(&fs);
    let db = threaded(&fs).read_only().open(DIR).unwrap();
    assert_eq!(contents(&db).unwrap(), expected);
    fails(put(&db, "k", "v"), ErrorKind::ReadOnly);
    fails(delete(&db, "in a file"), ErrorKind::ReadOnly);
    fails(db.begin().unwrap().get_for_update(&db.table("t").unwrap(), "k"), ErrorKind::ReadOnly);
    fails(db.table("new"), ErrorKind::ReadOnly);
    fails(db.drop_table("t"), ErrorKind::ReadOnly);
    db.flush().and_then(|()| db.checkpoint()).and_then(|()| db.evict_all()).unwrap();
    assert_eq!(contents(&db).unwrap(), expected);

    db.backup("/backup").and_then(|()| db.close()).unwrap();
    assert_eq!(contents(&manual(&fs).open("/backup").unwrap()).unwrap(), expected);
}

#[test]
fn it_creates_no_directory_and_no_database() {
    let parent = tempfile::tempdir().unwrap();
    for dir in [parent.path(), &parent.path().join("missing")] {
        let opened = pentimento::Db::builder().read_only().open(dir);
        assert!(names(&fails(opened, ErrorKind::InvalidArgument), dir));
    }
    assert_eq!(std::fs::read_dir(parent.path()).unwrap().count(), 0);
}

#[test]
fn readers_share_a_directory_with_each_other_and_not_with_a_writer() {
    let (fs, writer) = create();
    fails(manual(&fs).read_only().open(DIR), ErrorKind::AlreadyOpen);
    put(&writer, "k", "v").and_then(|()| writer.close()).unwrap();
    let readers = [(); 2].map(|()| manual(&fs).read_only().open(DIR).unwrap());
    for reader in readers {
        fails(manual(&fs).open(DIR), ErrorKind::AlreadyOpen);
        assert_eq!(keys(&reader), ["k"]);
    }
    assert_eq!(keys(&open(&fs)), ["k"]);
}
