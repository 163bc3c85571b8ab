//! Small databases written by the engine, from which the fuzzer starts.

use pentimento::testing::SimFileSystem;
use pentimento::{Compression, Db, Isolation, Transaction, TxOptions};

use crate::{DIR, FIRST_DATA_FILE, builder};

fn create_with(compression: Compression) -> (SimFileSystem, Db) {
    let fs = SimFileSystem::new(0);
    let db = builder(&fs).compression(compression).open(DIR).unwrap();
    (fs, db)
}

fn create() -> (SimFileSystem, Db) {
    create_with(Compression::None)
}

/// Writes four tables, with every kind of record but a sequence's. The snapshot keeps the older versions.
fn fill(db: &Db, rows: usize, value_bytes: usize) -> Transaction {
    let [a, b, dropped] = ["a", "b", "dropped"].map(|name| db.table(name).unwrap());
    let tx = db.begin().unwrap();
    for row in 0..rows {
        tx.put(&a, format!("key-{row:02}"), vec![b'v'; value_bytes]).unwrap();
    }
    for key in ["", "common/prefix/a", "common/prefix/b", "common/other"] {
        tx.put(&b, key, "").unwrap();
    }
    tx.put(&dropped, "key", "value").unwrap();
    tx.commit().unwrap();

    let snapshot = db.begin_with(TxOptions::new().isolation(Isolation::Snapshot)).unwrap();
    let tx = db.begin().unwrap();
    tx.put(&a, "key-01", "newer").unwrap();
    tx.delete(&a, "key-02").unwrap();
    tx.commit().unwrap();

    let indexed = db.typed_table::<u8, u8>("indexed").unwrap();
    indexed.index("by_value", |value: &u8| *value).unwrap();
    indexed.clear().and_then(|()| indexed.put(1, 2)).unwrap();
    db.rename_table("indexed", "away").and_then(|()| db.rename_table("away", "indexed")).unwrap();
    snapshot
}

pub fn empty() -> SimFileSystem {
    let (fs, _db) = create();
    fs.copy()
}

pub fn one_file(rows: usize, value_bytes: usize, compression: Compression) -> SimFileSystem {
    let (fs, db) = create_with(compression);
    let _snapshot = fill(&db, rows, value_bytes);
    db.checkpoint().unwrap();
    fs.copy()
}

/// Two data files and a log tail.
pub fn several_files() -> SimFileSystem {
    let (fs, db) = create();
    db.sequence("ids").unwrap().next().unwrap();
    for rows in [5, 3] {
        drop(fill(&db, rows, 8));
        db.checkpoint().unwrap();
    }
    drop(fill(&db, 2, 8));
    db.drop_table("dropped").unwrap();
    fs.copy()
}

/// Files of one block a table, and of enough blocks for a scan to read ahead, each with and without
/// compression.
pub fn data_files() -> Vec<Vec<u8>> {
    let files = |(rows, bytes)| {
        let file = |it| one_file(rows, bytes, it).read_file(FIRST_DATA_FILE).unwrap();
        [Compression::None, Compression::Lz4].map(file)
    };
    [(3, 8), (20, 2), (3, 2100), (9, 2100)].map(files).concat()
}

/// The log as it stands at each step of sealing its first segment.
pub fn logs() -> Vec<Vec<u8>> {
    let log_at = |calls: u64| {
        let (fs, db) = create();
        drop(fill(&db, 3, 8));
        db.flush().unwrap();
        drop(fill(&db, 2, 8));
        db.drop_table("dropped").unwrap();
        fs.halt_at(fs.calls() + calls);
        let _interrupted = db.checkpoint();
        let files = fs.files().into_iter();
        let segments = files.filter(|(path, _)| path.extension().is_some_and(|end| end == "log"));
        segments.flat_map(|(_, bytes)| bytes).collect::<Vec<u8>>()
    };
    (0..10).map(log_at).collect()
}
