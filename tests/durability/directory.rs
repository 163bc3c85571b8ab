//! A real directory is moved, replaced or deleted while its database is open. Windows refuses most of
//! that.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use pentimento::{Db, Durability, ErrorKind};

use crate::support::*;

fn open_real(dir: &Path) -> Db {
    Db::builder().memory_budget(SMALL_BUDGET).open(dir).unwrap()
}

/// Writes through several segments and checkpoints, which must all land in `own` and not in `other`.
fn keeps_to_its_directory(db: Db, own: &Path, other: &Path) {
    let files = || {
        let paths = fs::read_dir(other).unwrap().map(|entry| entry.unwrap().path());
        paths
            .map(|path| (fs::read(&path).unwrap(), path))
            .collect::<std::collections::BTreeSet<_>>()
    };
    let before = files();
    numbered(40).iter().for_each(|key| put(&db, key, noise(0, 4000)).unwrap());
    db.merge_files().and_then(|()| db.close()).unwrap();
    assert!(files() == before, "the other database was written to");
    assert_eq!(keys(&open_real(own)), numbered(40));
}

#[test]
fn a_database_follows_its_directory_when_a_backup_takes_its_place() {
    let root = tempfile::tempdir().unwrap();
    let [live, backup, aside] = ["live", "backup", "aside"].map(|name| root.path().join(name));
    let db = open_real(&live);
    db.backup(&backup).unwrap();
    fs::rename(&live, &aside).and_then(|()| fs::rename(&backup, &live)).unwrap();
    keeps_to_its_directory(db, &aside, &live);
}

#[test]
fn a_database_stays_in_its_directory_when_a_link_is_switched() {
    let root = tempfile::tempdir().unwrap();
    let [blue, green, link] = ["blue", "green", "link"].map(|name| root.path().join(name));
    [&blue, &green].iter().for_each(|dir| drop(open_real(dir)));
    symlink(&blue, &link).unwrap();
    let db = open_real(&link);
    fs::remove_file(&link).and_then(|()| symlink(&green, &link)).unwrap();
    keeps_to_its_directory(db, &blue, &green);
}

fn remove_files(dir: &Path, chosen: impl Fn(&Path) -> bool) {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| chosen(path)).for_each(|path| fs::remove_file(path).unwrap());
}

#[test]
fn once_the_log_is_deleted_no_sync_is_acknowledged_and_buffered_commits_soon_fail() {
    for durability in [Durability::Sync, Durability::Buffered] {
        let dir = tempfile::tempdir().unwrap();
        let db = Db::builder().durability(durability).open(dir.path()).unwrap();
        put(&db, "k", "before").unwrap();
        remove_files(dir.path(), is_log);
        match durability {
            Durability::Sync => assert!(put(&db, "k", "after").is_err()),
            _ => wait_until(|| put(&db, "k", "after").is_err()),
        }
        assert!(fails(db.flush(), ErrorKind::Io).to_string().contains("deleted"));
        fails(db.close(), ErrorKind::Io);
    }
}

#[test]
fn flush_and_close_fail_in_a_deleted_directory_even_with_nothing_to_write() {
    for call in [|db: Db| db.flush(), Db::close] {
        let root = tempfile::tempdir().unwrap();
        let db = open_real(&root.path().join("db"));
        put(&db, "k", "v").and_then(|()| db.checkpoint()).unwrap();
        fs::remove_dir_all(root.path().join("db")).unwrap();
        fails(call(db), ErrorKind::Io);
    }
}

#[test]
fn closing_writes_again_a_manifest_and_data_files_that_were_deleted() {
    for chosen in [is_data, |path: &Path| path.ends_with("MANIFEST")] {
        let dir = tempfile::tempdir().unwrap();
        let db = open_real(dir.path());
        for key in numbered(2) {
            put(&db, &key, "v").and_then(|()| db.checkpoint()).unwrap();
        }
        remove_files(dir.path(), chosen);
        db.close().unwrap();
        assert_eq!(keys(&open_real(dir.path())), numbered(2));
    }
}
