//! The simulator behaves as the real file system does, and crashes as badly as one may.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::Path;

use pentimento_wal::fs::{
    Access, Fault, FileSystem, LOCK_FILE_NAME, OsFileSystem, Shortage, SimFileSystem,
};

fn kind<T: std::fmt::Debug>(outcome: io::Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

fn keeps_the_contract(fs: &dyn FileSystem, root: &Path) {
    let path = &root.join("db");
    assert_eq!(kind(fs.open_dir(path)), ErrorKind::NotFound);
    fs.create_dir(path).unwrap();
    assert_eq!(kind(fs.create_dir(path)), ErrorKind::AlreadyExists);
    let (dir, again) = (fs.open_dir(path).unwrap(), fs.open_dir(path).unwrap());
    drop(dir.lock(Access::Read).unwrap());
    assert!(dir.list().unwrap().is_empty(), "a reader's lock creates nothing");

    let writer = dir.lock(Access::ReadWrite).unwrap();
    for dir in [&dir, &again] {
        assert_eq!(kind(dir.lock(Access::ReadWrite)), ErrorKind::WouldBlock);
        assert_eq!(kind(dir.lock(Access::Read)), ErrorKind::WouldBlock);
    }
    drop(writer);
    let _readers = [(); 2].map(|()| dir.lock(Access::Read).unwrap());
    assert_eq!(kind(dir.lock(Access::ReadWrite)), ErrorKind::WouldBlock);
    let list = || {
        let mut names = dir.list().unwrap();
        names.retain(|name| !(cfg!(windows) && name == LOCK_FILE_NAME));
        names
    };
    assert!(list().is_empty());

    let file = dir.create("a").unwrap();
    assert_eq!(kind(dir.create("a")), ErrorKind::AlreadyExists);
    assert_eq!(kind(fs.open_dir(&path.join("a"))), ErrorKind::NotADirectory);
    file.write_at(b"xyz", 2).unwrap();
    file.set_size(4).unwrap();
    file.set_size(5).unwrap();
    file.sync().unwrap();
    assert_eq!(kind(file.read_at(&mut [0; 2], 4)), ErrorKind::UnexpectedEof);

    dir.create("b").unwrap().allocate(0..100_000).unwrap();
    assert_eq!(dir.open("b", Access::Read).unwrap().size().unwrap(), 100_000);
    dir.rename("a", "b").unwrap();
    dir.sync().unwrap();
    assert_eq!(list(), ["b"]);
    let reader = dir.open("b", Access::Read).unwrap();
    assert!(reader.write_at(b"no", 0).is_err() && !reader.is_removed());
    dir.remove("b").unwrap();
    // Some of Windows' file systems keep the name until the last handle is closed.
    if cfg!(unix) {
        assert!(reader.is_removed());
        assert_eq!(kind(dir.open("b", Access::Read)), ErrorKind::NotFound);
    }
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
    let file = fs.root().open("f", Access::ReadWrite).unwrap();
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
    fs.root().rename("a", "b").unwrap();
    fs.create_dir("/d".as_ref()).unwrap();
    let inner = fs.open_dir("/d".as_ref()).unwrap();
    inner.create("c").and_then(|_| inner.sync()).unwrap();
    let names = |image: SimFileSystem| {
        let paths = image.files().into_keys();
        paths.map(|path| path.to_str().unwrap().replace('\\', "/")).collect::<String>()
    };
    let synced = fs.copy();
    assert_eq!(outcomes(&fs, names), ["/a", "/a/d/c", "/b", "/b/d/c"]);
    synced.root().sync().unwrap();
    assert_eq!(outcomes(&synced, names), ["/b/d/c"]);
}

#[test]
fn a_sync_after_a_failed_one_does_not_write_what_that_dropped() {
    let on_disk = (0..50).map(|seed| {
        let fs = SimFileSystem::new(seed);
        fs.write_file("/f", b"old");
        let file = fs.root().open("f", Access::ReadWrite).unwrap();
        file.write_at(b"new", 0).unwrap();
        fs.fail_at(fs.calls(), Fault::DiskFull);
        assert_eq!(kind(file.sync()), ErrorKind::StorageFull);
        file.sync().unwrap();
        assert_eq!(fs.kill().read_file("/f").unwrap(), b"new");
        fs.power_cut().read_file("/f").unwrap()
    });
    assert_eq!(on_disk.collect::<BTreeSet<_>>(), [b"new".to_vec(), b"old".to_vec()].into());
}

#[test]
fn the_simulator_runs_out_of_space_and_descriptors() {
    let fs = SimFileSystem::new(1);
    let shortage = |outcome: io::Result<()>| Shortage::of(&outcome.unwrap_err());
    let [first, second] = ["a", "b"].map(|name| fs.root().create(name).unwrap());
    fs.set_capacity(8192);
    first.allocate(0..1).unwrap();
    assert_eq!(shortage(second.write_at(&[1; 5000], 0)), Some(Shortage::Space));
    assert_eq!(second.size().unwrap(), 4096, "what fits is stored");
    assert_eq!(shortage(first.allocate(1..4097)), Some(Shortage::Space));
    second.write_at(b"in place", 0).and_then(|()| second.sync()).unwrap();
    first.set_size(0).and_then(|()| second.write_at(&[1; 5000], 0)).unwrap();

    fs.fail_from(0, Fault::NoDescriptors);
    assert_eq!(shortage(fs.root().create("c").map(drop)), Some(Shortage::Descriptors));
    second.write_at(b"still open", 0).and_then(|()| fs.root().sync()).unwrap();
}
