//! Which directories open, which are refused, and what a refusal or a read-only open leaves.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use pentimento_base::{Durability, ErrorKind, Result};
use pentimento_storage::{Batch, Intent, MappedWrite, StorageOptions};
use pentimento_wal::fs::{OsFileSystem, SimFileSystem};

use crate::rig::{DIR, Rig, key, manual};

fn open(dir: &Path, read_only: bool) -> Result<Rig> {
    Rig::open_with(dir, StorageOptions { read_only, ..manual(Arc::new(OsFileSystem)) })
}

fn refusal(opened: Result<Rig>) -> ErrorKind {
    opened.err().expect("it opened").kind()
}

#[test]
fn a_file_or_a_foreign_directory_is_refused_untouched() {
    for name in ["notes.txt", "MANIFEST"] {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join(name);
        fs::write(&file, "mine").unwrap();
        fs::write(dir.path().join("000003.log"), "mine too").unwrap();
        for path in [dir.path(), &file, &file.join("under"), Path::new("")] {
            assert_eq!(refusal(open(path, false)), ErrorKind::InvalidArgument, "{path:?}");
        }
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 2);
        assert_eq!(fs::read(file).unwrap(), b"mine");
    }
}

#[test]
fn a_fresh_volume_and_missing_parents_are_fine() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("lost+found")).unwrap();
    for path in [dir.path(), &dir.path().join("a/b/c")] {
        open(path, false).unwrap().table("t");
        assert_eq!(open(path, true).unwrap().tables().len(), 1);
    }
}

#[test]
fn read_only_needs_a_database_and_makes_none() {
    let dir = tempfile::tempdir().unwrap();
    assert_eq!(refusal(open(&dir.path().join("typo"), true)), ErrorKind::InvalidArgument);
    assert_eq!(refusal(open(dir.path(), true)), ErrorKind::InvalidArgument);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn a_second_opener_is_refused_until_the_first_closes() {
    let dir = tempfile::tempdir().unwrap();
    let first = open(dir.path(), false).unwrap();
    assert_eq!(refusal(open(dir.path(), false)), ErrorKind::AlreadyOpen);
    assert_eq!(refusal(open(dir.path(), true)), ErrorKind::AlreadyOpen);
    first.storage.close().unwrap();
    let _second = open(dir.path(), false).unwrap();
    first.storage.close().unwrap();
    let storage = &first.storage;
    for outcome in [
        storage.throttle(Intent::Add, None),
        storage.checkpoint(),
        storage.compact(),
        storage.flush(),
    ] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Closed);
    }
}

#[test]
fn a_relative_path_is_resolved_once_at_opening() {
    let fs = SimFileSystem::new(0);
    fs.before_call(|call| assert!(call.path.has_root()));
    let rig = Rig::open_with("relative/db", manual(fs.shared())).unwrap();
    rig.fill(rig.table("t"), 0..10, Some(b"value"));
    rig.storage.close().unwrap();
}

#[test]
fn even_an_empty_database_without_its_manifest_is_corrupt() {
    let fs = SimFileSystem::new(0);
    drop(Rig::open(&fs).unwrap());
    fs.remove_file("/srv/db/MANIFEST");
    assert_eq!(refusal(Rig::open(&fs)), ErrorKind::Corruption);
}

#[test]
fn a_read_only_open_sees_the_log_writes_nothing_and_can_be_backed_up() {
    let fs = SimFileSystem::new(0);
    let writer = Rig::open(&fs).unwrap();
    let table = writer.table("t");
    writer.fill(table, 0..500, Some(&[1; 100]));
    writer.fill(table, 0..10, None);
    let fs = fs.kill();
    fs.before_call(|call| assert!(!call.kind.writes() || !call.path.starts_with(DIR)));

    let reader = Rig::read_only(&fs, DIR).unwrap();
    let contents = reader.contents().unwrap();
    assert!(contents["t"].keys().cloned().eq((10..500).map(key)));
    let refused = reader.storage.append(
        &mut Batch::default(),
        Durability::Sync,
        MappedWrite::Allowed,
        |_| (),
    );
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::ReadOnly);
    reader.storage.backup("/copy".as_ref()).unwrap();
    for used in ["/copy", DIR] {
        let refused = reader.storage.backup(used.as_ref());
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::InvalidArgument);
    }
    reader.storage.close().unwrap();

    let copy = Rig::open_with("/copy", manual(fs.power_cut().shared())).unwrap();
    assert!(copy.contents().unwrap() == contents);
    assert_eq!(copy.published(), reader.published());
}

#[test]
fn opening_and_one_read_take_as_many_calls_for_ten_times_the_rows() {
    let calls = [2_000, 20_000].map(|rows| {
        let fs = SimFileSystem::new(0);
        let rig = Rig::open(&fs).unwrap();
        let table = rig.table("t");
        rig.fill(table, 0..rows, Some(&[1; 200]));
        rig.storage.checkpoint().and_then(|()| rig.storage.compact()).unwrap();
        drop(rig);
        let before = fs.calls();
        let rig = Rig::open(&fs).unwrap();
        assert!(rig.get(table, &key(1000), rig.published()).unwrap().is_some());
        fs.calls() - before
    });
    assert_eq!(calls[0], calls[1]);
}
