//! What `verify` and `salvage` make of a damaged log, on real files.

use std::fs;
use std::path::PathBuf;

use pentimento::{Db, Durability, repair};
use tempfile::TempDir;

use crate::support::*;

const COMMITS: usize = 400;

/// What a kill leaves after flushed commits, with its one segment changed by `damage`.
fn damaged(durability: Durability, damage: impl FnOnce(&mut Vec<u8>)) -> (TempDir, [PathBuf; 2]) {
    let simulated = pentimento::testing::SimFileSystem::new(seed());
    let db = manual(&simulated).memory_budget(1 << 30).durability(durability).open(DIR).unwrap();
    numbered(COMMITS).iter().for_each(|key| put(&db, key, key).unwrap());
    db.flush().unwrap();
    let root = tempfile::tempdir().unwrap();
    let [dir, saved] = ["db", "saved"].map(|name| root.path().join(name));
    fs::create_dir(&dir).unwrap();
    let mut files = simulated.files();
    damage(files.get_mut(&paths(&simulated, is_log)[0]).unwrap());
    for (path, bytes) in files {
        fs::write(dir.join(path.file_name().unwrap()), bytes).unwrap();
    }
    (root, [dir, saved])
}

#[test]
fn salvage_keeps_the_commits_beyond_any_bad_sector_and_tells_of_the_rest() {
    for durability in [Durability::Sync, Durability::Buffered] {
        for sector in [0, 1, 6, 30] {
            let wipe = |bytes: &mut Vec<u8>| bytes[sector * 512..][..512].fill(0);
            let (_root, [dir, saved]) = damaged(durability, wipe);
            let report = repair::salvage(&dir, &saved).unwrap();
            let rows = contents(&Db::open(&saved).unwrap()).unwrap().into_values().next().unwrap();
            assert!(rows.iter().all(|(key, value)| key == value));
            assert!((COMMITS - 13..COMMITS).contains(&rows.len()), "{} rows", rows.len());
            assert!(report.may_hold_stale_rows() && report.to_string().contains("lost: commits"));

            let found = repair::verify(&dir).unwrap();
            let is_tail = found.torn_tail().is_some_and(|tail| tail.whole_commits() > 50);
            assert!(is_tail == found.damage().is_empty(), "{found}");
        }
    }
}

#[test]
fn salvage_keeps_every_commit_of_a_segment_whose_salt_is_damaged() {
    let (_root, [dir, saved]) = damaged(Durability::Sync, |bytes| bytes[35] ^= 0xff);
    assert_eq!(repair::salvage(&dir, &saved).unwrap().damage().len(), 1);
    assert_eq!(keys(&Db::open(&saved).unwrap()), numbered(COMMITS));
}

#[test]
fn a_torn_last_commit_is_reported_and_is_no_damage() {
    let (_root, [dir, _]) = damaged(Durability::Sync, |_| ());
    assert!(repair::verify(&dir).unwrap().torn_tail().is_none());

    let (_root, [dir, saved]) = damaged(Durability::Buffered, |bytes| _ = bytes.pop());
    let (found, report) = (repair::verify(&dir).unwrap(), repair::salvage(&dir, &saved).unwrap());
    for (tail, text) in
        [(found.torn_tail(), found.to_string()), (report.torn_tail(), report.to_string())]
    {
        assert_eq!((tail.unwrap().bytes(), tail.unwrap().whole_commits()), (45, 0));
        assert!(text.contains("45 bytes"), "{text}");
    }
    assert!(
        found.damage().is_empty() && report.losses().len() == 1 && !report.may_hold_stale_rows()
    );
    assert_eq!(keys(&Db::open(&saved).unwrap()), numbered(COMMITS - 1));
}
