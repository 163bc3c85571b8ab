//! Damage to a closed database is reported and never served.

use std::path::Path;

use pentimento::testing::SimFileSystem;
use pentimento::{Bytes, Db, ErrorKind, Result};

use crate::support::*;

const KEYS: usize = 12;

/// Two data files, the newer of which overwrites and deletes rows of the older, so that passing over
/// a damaged block would serve stale rows.
fn closed_database() -> (SimFileSystem, Contents) {
    let (fs, db) = create();
    let (other, tx) = (db.table("other").unwrap(), db.begin().unwrap());
    tx.put(&other, "00001", "another table").unwrap();
    tx.commit().unwrap();
    for (index, key) in numbered(KEYS).iter().enumerate() {
        put(&db, key, noise(index as u64, 380)).unwrap();
    }
    db.checkpoint().unwrap();
    put(&db, "00001", "newer").unwrap();
    delete(&db, "00011").unwrap();
    let expected = contents(&db).unwrap();
    db.close().unwrap();
    assert_eq!(paths(&fs, is_data).len(), 2);
    // It holds nothing, so it cannot be damaged.
    fs.remove_file(reserve_path());
    (fs, expected)
}

/// Judges every outcome of using a database in which `path` is damaged.
struct Judge<'a> {
    path: &'a Path,
    expected: &'a Contents,
    how: String,
    reports: usize,
}

impl Judge<'_> {
    fn sound<T>(&mut self, outcome: Result<T>) -> Option<T> {
        let judge = |error: &pentimento::Error| {
            let is_report = error.kind() == ErrorKind::Corruption && names(error, self.path);
            assert!(is_report, "{:?} {}: {error:?}", self.path, self.how);
            self.reports += 1;
        };
        outcome.inspect_err(judge).ok()
    }

    fn scan<'r>(
        &mut self,
        mut scan: impl Iterator<Item = Result<(Bytes, Bytes)>>,
        mut expected: impl Iterator<Item = (&'r Bytes, &'r Bytes)>,
    ) {
        while let Some(row) = self.sound(scan.next().transpose()) {
            let found = row.as_ref().map(|(key, value)| (key, value));
            assert_eq!(found, expected.next(), "{:?} {}", self.path, self.how);
            if row.is_none() {
                break;
            }
        }
        assert!(scan.next().is_none(), "a scan went on after its end or an error");
    }

    fn read(&mut self, db: &Db) {
        assert!(db.table_names().unwrap().iter().eq(self.expected.keys()));
        let tx = snapshot(db);
        for (name, rows) in self.expected {
            let table = db.table(name).unwrap();
            self.scan(tx.iter(&table), rows.iter());
            self.scan(tx.iter(&table).rev(), rows.iter().rev());
            for key in numbered(KEYS + 1) {
                if let Some(value) = self.sound(tx.get(&table, &key)) {
                    assert_eq!(value.as_ref(), rows.get(key.as_bytes()), "{}", self.how);
                }
            }
        }
    }

    /// Maintenance must not turn the damage into wrong rows, here or in a backup.
    fn maintain(&mut self, fs: &SimFileSystem, db: &Db) {
        self.sound(db.warm_up());
        self.read(db);
        if self.sound(db.backup("/backup")).is_some() {
            assert!(contents(&manual(fs).open("/backup").unwrap()).unwrap() == *self.expected);
        }
        self.sound(db.merge_files());
        self.sound(db.evict_all());
        self.read(db);
    }
}

/// Returns whether the damage was reported.
fn try_damaged(
    (sound, expected): &(SimFileSystem, Contents),
    path: &Path,
    bytes: Option<Vec<u8>>,
    how: String,
    with_maintenance: bool,
) -> bool {
    let (fs, mut judge) = (sound.copy(), Judge { path, expected, how, reports: 0 });
    match bytes {
        Some(bytes) => fs.write_file(path, bytes),
        None => fs.remove_file(path),
    }
    let before = fs.files();
    match judge.sound(manual(&fs).read_only().open(DIR)) {
        None => assert_open_refused(&fs, ErrorKind::Corruption, path),
        Some(db) => judge.read(&db),
    }
    assert!(fs.files() == before, "{path:?} {}: files were changed", judge.how);
    if with_maintenance && let Some(db) = judge.sound(manual(&fs).open(DIR)) {
        judge.maintain(&fs, &db);
        db.close().unwrap();
        let is_kept = fs.read_file(path).as_ref() == before.get(path);
        assert!(is_kept || !is_data(path), "{path:?} {}: the evidence is gone", judge.how);
    }
    judge.reports > 0
}

#[test]
fn a_flipped_bit_anywhere_gives_the_right_rows_or_corruption() {
    let (database, mut rng) = (closed_database(), fastrand::Rng::with_seed(seed()));
    for (path, sound) in database.0.files() {
        for at in 0..sound.len() {
            let (mut bytes, bit) = (sound.clone(), rng.u8(..8));
            bytes[at] ^= 1 << bit;
            let how = format!("with bit {bit} of byte {at} flipped");
            let reported = try_damaged(&database, &path, Some(bytes), how, at % 16 == 0);
            // The mark in the empty log segment holds no data.
            assert!(reported || is_log(&path), "byte {at} of {path:?} is never checked");
        }
    }
}

#[test]
fn a_file_cut_to_any_length_is_corruption() {
    let database = closed_database();
    for (path, sound) in database.0.files() {
        for length in (0..sound.len()).filter(|&at| at < 200 || (sound.len() - at) % 7 == 1) {
            let (bytes, how) = (sound[..length].to_vec(), format!("cut to {length} bytes"));
            assert!(try_damaged(&database, &path, Some(bytes), how, false), "{path:?} {length}");
        }
    }
}

#[test]
fn a_missing_file_is_corruption() {
    let database = closed_database();
    for path in database.0.files().into_keys() {
        assert!(try_damaged(&database, &path, None, "removed".into(), true), "{path:?}");
    }
}

#[test]
fn a_file_replaced_by_zeros_or_by_another_is_corruption() {
    let database = closed_database();
    let files = database.0.files();
    for (path, sound) in &files {
        let others = files.values().filter(|other| *other != sound).cloned();
        for bytes in others.chain([vec![0; sound.len()]]) {
            assert!(try_damaged(&database, path, Some(bytes), "replaced".into(), true), "{path:?}");
        }
    }
}

#[test]
fn a_newer_format_in_any_file_is_unsupported_and_left_untouched() {
    let (sound, _) = closed_database();
    let db = open(&sound);
    put(&db, "tail", "that opening would repair").unwrap();
    sound.remove_file(reserve_path());
    for (path, mut bytes) in sound.files() {
        // Every file starts with a magic number, a version, and their checksum.
        bytes[8] += 1;
        let checksum = match is_log(&path) {
            true => twox_hash::XxHash3_64::oneshot(&bytes[..12]) as u32,
            false => crc32fast::hash(&bytes[..12]),
        };
        bytes[12..16].copy_from_slice(&checksum.to_le_bytes());
        let fs = sound.copy();
        fs.write_file(&path, bytes);
        assert_open_refused(&fs, ErrorKind::UnsupportedFormat, &path);
    }
}
