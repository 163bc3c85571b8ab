//! The simulator behaves as the real file system does, and crashes as badly as one may.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::Path;

use pentimento_wal::fs::{Access, Fault, FileSystem, OsFileSystem, SimFileSystem};

fn kind<T: std::fmt::Debug>(outcome: io::Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

fn keeps_the_contract(fs: &dyn FileSystem, root: &Path) {
    let dir = &root.join("db");
    let (a, b) = (&dir.join("a"), &dir.join("b"));
    assert_eq!(kind(fs.list(dir)), ErrorKind::NotFound);
    assert_eq!(kind(fs.create(a)), ErrorKind::NotFound);
    fs.create_dir(dir).unwrap();
    assert_eq!(kind(fs.create_dir(dir)), ErrorKind::AlreadyExists);

    let writer = fs.lock_dir(dir, Access::ReadWrite).unwrap();
    assert_eq!(kind(fs.lock_dir(dir, Access::ReadWrite)), ErrorKind::WouldBlock);
    assert_eq!(kind(fs.lock_dir(dir, Access::Read)), ErrorKind::WouldBlock);
    drop(writer);
    let _readers = [(); 2].map(|()| fs.lock_dir(dir, Access::Read).unwrap());
    assert_eq!(kind(fs.lock_dir(dir, Access::ReadWrite)), ErrorKind::WouldBlock);
    assert!(fs.list(dir).unwrap().is_empty(), "locking creates nothing");

    let file = fs.create(a).unwrap();
    assert_eq!(kind(fs.create(a)), ErrorKind::AlreadyExists);
    assert_eq!(kind(fs.list(a)), ErrorKind::NotADirectory);
    assert_eq!(kind(fs.lock_dir(a, Access::Read)), ErrorKind::NotADirectory);
    file.write_at(b"xyz", 2).unwrap();
    file.set_size(4).unwrap();
    file.set_size(5).unwrap();
    file.sync().unwrap();
    assert_eq!(kind(file.read_at(&mut [0; 2], 4)), ErrorKind::UnexpectedEof);

    fs.create(b).unwrap();
    fs.rename(a, b).unwrap();
    fs.sync_dir(dir).unwrap();
    assert_eq!(fs.list(dir).unwrap(), ["b"]);
    let reader = fs.open(b, Access::Read).unwrap();
    assert!(reader.write_at(b"no", 0).is_err());
    fs.remove(b).unwrap();
    assert_eq!(kind(fs.open(b, Access::Read)), ErrorKind::NotFound);
    let mut bytes = [9; 5];
    reader.read_at(&mut bytes, 0).unwrap();
    assert_eq!((reader.size().unwrap(), &bytes), (5, b"\0\0xy\0"));
}

#[test]
fn both_file_systems_keep_the_contract() {
    keeps_the_contract(&OsFileSystem, tempfile::tempdir().unwrap().path());
    keeps_the_contract(&SimFileSystem::new(1), Path::new("/"));
}

/// The distinct outcomes of many power cuts.
fn outcomes<T: Ord>(fs: &SimFileSystem, observe: impl Fn(SimFileSystem) -> T) -> Vec<T> {
    (0..1000).map(|_| observe(fs.power_cut())).collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn a_power_cut_leaves_each_sector_and_the_size_in_any_unsynced_state() {
    let fs = SimFileSystem::new(1);
    fs.write_file("/f", [1; 512]);
    let file = fs.open("/f".as_ref(), Access::ReadWrite).unwrap();
    file.write_at(&[2; 1024], 0).unwrap();
    file.write_at(&[3; 512], 0).unwrap();
    let sectors = outcomes(&fs, |image| {
        let bytes = image.read_file("/f").unwrap();
        assert!(bytes.chunks(512).all(|sector| sector == [sector[0]; 512]));
        bytes.into_iter().step_by(512).collect::<Vec<_>>()
    });
    let expected = (1..=3).flat_map(|first| [vec![first], vec![first, 0], vec![first, 2]]);
    assert_eq!(sectors, expected.collect::<Vec<_>>());
}

#[test]
fn a_power_cut_forgets_any_unsynced_entries_but_never_half_a_rename() {
    let fs = SimFileSystem::new(1);
    fs.write_file("/a", []);
    fs.rename("/a".as_ref(), "/b".as_ref()).unwrap();
    fs.create_dir("/d".as_ref()).unwrap();
    fs.create("/d/c".as_ref()).unwrap();
    fs.sync_dir("/d".as_ref()).unwrap();
    let names = |image: SimFileSystem| {
        image.files().keys().map(|path| path.to_str().unwrap()).collect::<String>()
    };
    let synced = fs.copy();
    assert_eq!(outcomes(&fs, names), ["/a", "/a/d/c", "/b", "/b/d/c"]);
    synced.sync_dir("/".as_ref()).unwrap();
    assert_eq!(outcomes(&synced, names), ["/b/d/c"]);
}

#[test]
fn a_sync_after_a_failed_one_does_not_write_what_that_dropped() {
    let on_disk = (0..50).map(|seed| {
        let fs = SimFileSystem::new(seed);
        fs.write_file("/f", b"old");
        let file = fs.open("/f".as_ref(), Access::ReadWrite).unwrap();
        file.write_at(b"new", 0).unwrap();
        fs.fail_at(fs.calls(), Fault::DiskFull);
        assert_eq!(kind(file.sync()), ErrorKind::StorageFull);
        file.sync().unwrap();
        assert_eq!(fs.kill().read_file("/f").unwrap(), b"new");
        fs.power_cut().read_file("/f").unwrap()
    });
    assert_eq!(on_disk.collect::<BTreeSet<_>>(), [b"new".to_vec(), b"old".to_vec()].into());
}
