//! A database written by the first release, which every later one must read.

use std::fs;
use std::path::Path;

use pentimento::{Bytes, Db, Durability};

use crate::support::*;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1/db");

fn account(number: u32) -> String {
    format!("account-{number:03}")
}

/// Made without a random generator, whose sequence may change between its releases.
fn large_value() -> Bytes {
    (0..70_000_u32).map(|index| (index % 251) as u8).collect()
}

/// Writes the fixture's history into `dir`, and returns the database still open.
fn write_history(dir: &Path) -> pentimento::Result<Db> {
    let db = Db::builder().manual_maintenance().durability(Durability::Buffered).open(dir)?;
    let [accounts, blobs, dropped, reborn, _] =
        ["accounts", "blobs", "dropped", "reborn", "émpty"].map(|name| db.table(name).unwrap());
    let tx = db.begin()?;
    for number in 0..400 {
        tx.put(&accounts, account(number), format!("first {number}"))?;
    }
    tx.put(&blobs, "large", large_value())?;
    tx.put(&blobs, "", "empty key")?;
    tx.put(&blobs, [0, 255], "")?;
    tx.put(&dropped, "k", "v")?;
    tx.put(&reborn, "old", "v")?;
    tx.commit()?;

    // It makes the first file keep two versions of a key, and tombstones.
    let reader = snapshot(&db);
    for (version, step) in [("second", 3), ("third", 7), ("logged", 50)] {
        let tx = db.begin()?;
        for number in (0..400).step_by(step) {
            tx.put(&accounts, account(number), format!("{version} {number}"))?;
            tx.delete(&accounts, account(number + 1))?;
        }
        tx.commit()?;
        match version {
            "second" => db.checkpoint()?,
            "third" => db.drop_table("dropped").and_then(|_| db.checkpoint())?,
            _ => {}
        }
    }
    drop(reader);
    db.table("late")?;
    db.drop_table("reborn")?;
    Ok(db)
}

fn expected() -> Contents {
    let value = |number: u32| {
        let versions = [("logged", 50), ("third", 7), ("second", 3)];
        match versions.into_iter().find(|(_, step)| number % step < 2) {
            Some((version, step)) => {
                number.is_multiple_of(step).then(|| format!("{version} {number}"))
            }
            None => Some(format!("first {number}")),
        }
    };
    let accounts =
        (0..400).filter_map(|number| Some((account(number).into(), value(number)?.into())));
    let blobs = [
        ("large".into(), large_value()),
        ("".into(), "empty key".into()),
        (vec![0, 255].into(), "".into()),
    ];
    let tables = [
        ("accounts", accounts.collect()),
        ("blobs", blobs.into()),
        ("late", Rows::new()),
        ("émpty", Rows::new()),
    ];
    tables.map(|(name, rows)| (name.into(), rows)).into()
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::write(to.join(entry.file_name()), fs::read(entry.path()).unwrap()).unwrap();
    }
}

fn check_rows(db: &Db) {
    let (expected, tx) = (expected(), snapshot(db));
    assert!(contents(db).unwrap() == expected);
    for (name, rows) in &expected {
        let table = db.table(name).unwrap();
        for key in rows.keys().cloned().chain((0..400).map(|number| account(number).into())) {
            assert_eq!(tx.get(&table, &key).unwrap().as_ref(), rows.get(&key), "{name} {key:?}");
        }
    }
}

fn check_a_copy_of(source: &Path) {
    let scratch = tempfile::tempdir().unwrap();
    let dir = &scratch.path().join("db");
    copy_files(source, dir);
    check_rows(&Db::builder().manual_maintenance().read_only().open(dir).unwrap());
    let db = Db::builder().manual_maintenance().open(dir).unwrap();
    check_rows(&db);
    put(&db, "k", "v").and_then(|()| db.checkpoint()).and_then(|()| db.compact()).unwrap();
    db.drop_table("t").and_then(|_| db.close()).unwrap();
    check_rows(&Db::open(dir).unwrap());
}

#[test]
fn a_database_in_format_1_opens_with_every_row() {
    check_a_copy_of(FIXTURE.as_ref());
}

#[test]
fn the_same_history_written_today_gives_the_same_rows() {
    let dir = tempfile::tempdir().unwrap();
    // The files of an open database are what a kill would leave.
    let _db = write_history(dir.path()).unwrap();
    check_a_copy_of(dir.path());
    if let Some(new_fixture) = std::env::var_os("PENTIMENTO_NEW_FIXTURE") {
        copy_files(dir.path(), new_fixture.as_ref());
    }
}
