//! Verifying, backing up and salvaging.

use std::fs;

use pentimento::Db;
use serde_json::json;

use crate::support::{Scratch, json, line, rows};

/// Flips a bit in the middle of the largest data file, and returns the file's name.
pub fn damage(scratch: &Scratch) -> String {
    let files = scratch.files("db").into_iter();
    let data = files.filter(|(path, _)| path.extension().is_some_and(|ending| ending == "data"));
    let (path, (mut bytes, _)) = data.max_by_key(|(_, (bytes, _))| bytes.len()).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&path, bytes).unwrap();
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

#[test]
fn copies_of_a_sound_database_are_whole() {
    let dump = rows(100) + "{\"table\":\"u\"}\n";
    let scratch = Scratch::with(&dump);
    assert_eq!(json(scratch.run("verify db --json").ok()), json!({"ok": true, "damage": []}));
    scratch.run("backup db copy").ok();
    assert!(scratch.run("salvage db rescued").ok().ends_with("no row was lost\n"));
    assert_eq!(scratch.run("dump copy").ok(), dump);
    assert_eq!(scratch.run("dump rescued").ok(), dump);
    for verb in ["backup", "salvage"] {
        scratch.run(&format!("{verb} db copy")).fails(2, "is not empty");
        scratch.run(&format!("{verb} db db/inside")).fails(2, "lies within");
    }
}

#[test]
fn commits_left_in_the_log_by_a_crash_are_read_and_copied() {
    let scratch = Scratch::new();
    let live = Db::open(scratch.path("live")).unwrap();
    let (table, tx) = (live.table("t").unwrap(), live.begin().unwrap());
    tx.put(&table, "k", "v").unwrap();
    tx.commit().unwrap();
    fs::create_dir(scratch.path("db")).unwrap();
    for (path, (bytes, _)) in scratch.files("live") {
        fs::write(scratch.path("db").join(path.file_name().unwrap()), bytes).unwrap();
    }

    let before = scratch.files("db");
    assert!(scratch.run("verify db").ok().starts_with("ok"));
    scratch.run("backup db copy").ok();
    scratch.run("salvage db rescued").ok();
    for dir in ["db", "copy", "rescued"] {
        assert_eq!(scratch.run(&format!("dump {dir}")).ok(), line("k", "v"), "{dir}");
    }
    assert_eq!(scratch.files("db"), before);
}

#[test]
fn damage_is_named_and_fails_whatever_reads_it() {
    let scratch = Scratch::with(&rows(2000));
    let file = damage(&scratch);
    assert!(scratch.run("verify db").fails(4, "is damaged").stdout().contains(&file));
    let report = json(scratch.run("verify db --json").fails(4, "is damaged").stdout());
    assert_eq!(report["ok"], false);
    assert!(report["damage"][0]["path"].as_str().unwrap().ends_with(&file));
    scratch.run("dump db").fails(4, &file).fails(4, "the dump is not whole");
    scratch.run("backup db copy").fails(4, &file);
}

#[test]
fn salvage_saves_the_rest_and_says_what_was_lost() {
    let dump = rows(2000);
    let scratch = Scratch::with(&dump);
    damage(&scratch);
    let before = scratch.files("db");
    assert!(scratch.run("salvage db first").ok().contains("lost: rows of table \"t\" from"));
    let report = json(scratch.run("salvage db rescued --json").ok());
    assert_eq!(scratch.files("db"), before);

    scratch.run("verify rescued").ok();
    let saved = scratch.run("dump rescued");
    let saved = Vec::from_iter(saved.ok().lines());
    assert!((1500..2000).contains(&saved.len()) && saved.iter().all(|row| dump.contains(row)));
    assert_eq!(report["tables"], json!([{"table": "t", "rows": saved.len()}]));
    assert_eq!(report["losses"].as_array().unwrap().len(), 1);
    assert_eq!(report["may_hold_stale_rows"], true);
}
