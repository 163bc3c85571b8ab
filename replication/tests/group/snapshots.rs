//! Members that are sent the whole database.

use std::time::Duration;

use pentimento::ErrorKind::{ChangesExpired, DuplicateKey, TableDropped};
use pentimento::testing::SimFileSystem;
use pentimento::{Db, TxOptions};
use pentimento_replication::testing::Topic;

use crate::basics::{eventually, fails};
use crate::harness::{DIR, Group, Setup, contents};

/// Has member 3 miss what `change` does on the leader, and then get it in a snapshot.
fn behind_the_back_of_3(group: &Group, change: impl FnOnce()) {
    group.catch_up(3);
    group.network.isolate(3);
    change();
    group.outrun(1, 3);
    let pieces = group.network.delivered(3, Topic::Snapshot);
    group.network.heal();
    group.assert_equal();
    assert!(group.network.delivered(3, Topic::Snapshot) > pieces, "it caught up from the log");
}

#[test]
fn handles_and_open_readers_stay_good_across_a_snapshot() {
    let group = Group::founded(3, Setup::short_log());
    let (db, names) = (group.db(1), ["changed", "left", "right", "cleared", "made again"]);
    names.iter().for_each(|name| db.table(name).unwrap().put("old", *name).unwrap());
    let [changed, left, right, cleared, made_again] = names.map(|name| group.table(3, name));
    let reader = group.db(3).begin_with(TxOptions::new().read_only()).unwrap();
    let mut scan = changed.iter();
    behind_the_back_of_3(&group, || {
        db.table("changed").unwrap().delete("old").unwrap();
        db.table("changed").unwrap().put("new", "").unwrap();
        for (from, to) in [("left", "aside"), ("right", "left"), ("aside", "right")] {
            db.rename_table(from, to).unwrap();
        }
        db.table("cleared").unwrap().clear().unwrap();
        db.drop_table("made again").unwrap();
        db.table("made again").unwrap().put("new", "").unwrap();
    });

    assert_eq!((changed.first().unwrap().unwrap().0, changed.len().unwrap()), ("new".into(), 1));
    assert_eq!(left.get("old").unwrap().unwrap(), "left");
    assert_eq!(right.get("old").unwrap().unwrap(), "right");
    assert_eq!(group.table(3, "left").get("old").unwrap().unwrap(), "right");
    assert!(cleared.is_empty().unwrap());
    fails(made_again.get("old"), TableDropped);
    assert_eq!(scan.next().unwrap().unwrap().0, "old");
    assert!(scan.next().is_none());
    for table in [&changed, &left, &cleared] {
        assert!(
            reader.contains_key(table, "old").unwrap()
                && !reader.contains_key(table, "new").unwrap()
        );
    }
    group.move_lead(1, 3);
    changed.put("through the old handle", "").unwrap();
    assert_eq!(group.assert_equal()["changed"].len(), 2);
}

#[test]
fn a_snapshot_carries_indexes_sequences_and_key_shapes() {
    let group = Group::founded(3, Setup::short_log());
    let users = |id| group.table(id, "users").typed::<u64, String>();
    users(1).unique_index("kept", String::clone).unwrap();
    users(1).index("dropped", |mail: &String| mail.len() as u64).unwrap();
    users(1).put(1, "ada@").unwrap();
    let (kept, mut number) = (users(3).unique_index("kept", String::clone).unwrap(), 0);
    behind_the_back_of_3(&group, || {
        users(1).put(1, "bob@").unwrap();
        users(1).drop_index("dropped").unwrap();
        users(1).index("added", |mail: &String| mail.len() as u64).unwrap();
        group.db(1).typed_table::<u64, String>("users").unwrap();
        number = group.db(1).sequence("ids").unwrap().next().unwrap();
    });

    assert_eq!(
        (kept.get("ada@").try_count().unwrap(), kept.get("bob@").try_count().unwrap()),
        (0, 1)
    );
    let added = users(3).index("added", |mail: &String| mail.len() as u64).unwrap();
    assert_eq!(added.get(4).try_count().unwrap(), 1);
    group.db(3).typed_table::<String, String>("users").unwrap_err();
    group.move_lead(1, 3);
    fails(users(3).put(2, "bob@"), DuplicateKey);
    users(3).put(2, "cy@").unwrap();
    assert!(group.db(3).sequence("ids").unwrap().next().unwrap() > number);
}

#[test]
fn a_change_stream_that_a_snapshot_overtakes_says_so() {
    let db = Db::builder().retain_changes(1 << 20);
    let group = Group::founded(3, Setup { db, ..Setup::short_log() });
    let (table, _) = (group.table(1, "t"), group.table(3, "t"));
    let mut changes = group.db(3).changes_after(group.db(3).position()).unwrap();
    behind_the_back_of_3(&group, || table.put("missed", "").unwrap());
    fails(changes.next_timeout(Duration::ZERO), ChangesExpired);

    let mut changes = group.db(3).changes_after(group.db(3).position()).unwrap();
    table.put("seen", "").unwrap();
    let commit = changes.next_timeout(crate::basics::PATIENCE).unwrap().unwrap();
    assert_eq!(commit.changes()[0].key(), b"seen");
}

#[test]
fn a_live_reader_and_an_incremental_backup_follow_a_member_across_a_snapshot() {
    let db = Db::builder().retain_changes(1 << 20);
    let group = Group::founded(3, Setup { db, ..Setup::short_log() });
    let table = group.table(1, "t");
    table.put("old", "").unwrap();
    group.catch_up(3);
    group.db(3).backup_incremental("/backup").unwrap();
    let disk = group.disk(3).shared();
    let live = Db::builder().file_system(disk.clone()).live_reader().open(DIR).unwrap();
    let followed = live.open_table("t").unwrap().unwrap();
    behind_the_back_of_3(&group, || {
        table.delete("old").unwrap();
        table.put("new", "").unwrap();
        group.db(1).table("u").unwrap().put("k", "").unwrap();
    });

    let expected = group.assert_equal();
    group.db(3).backup_incremental("/backup").unwrap();
    live.refresh().unwrap();
    assert_eq!(
        (contents(&live), followed.first().unwrap().unwrap().0),
        (expected.clone(), "new".into())
    );
    let point = pentimento::testing::RestorePoint::Latest;
    pentimento::testing::restore(
        disk,
        "/backup".as_ref(),
        "/restored".as_ref(),
        point,
        &Default::default(),
    )
    .unwrap();
    assert_eq!(contents(&group.db_builder(3).open("/restored").unwrap()), expected);
}

#[test]
fn a_database_larger_than_the_memory_budget_seeds_a_group_within_it() {
    const BUDGET: usize = 4 << 20;
    let group = Group::new(Setup { db: Db::builder().memory_budget(BUDGET), ..Setup::default() });
    let seed = group.db_builder(1).open(DIR).unwrap();
    let (table, mut rng) = (seed.table("t").unwrap(), fastrand::Rng::with_seed(1));
    for key in 0..2_000_u32 {
        let mut value = vec![0; 16 << 10];
        rng.fill(&mut value);
        table.put(key.to_be_bytes(), value).unwrap();
    }
    let expected = contents(&seed);
    seed.close().unwrap();
    (1..=2).for_each(|id| drop(group.start(id)));
    let (receiver, most) = (group.db(2), std::sync::Arc::new(std::sync::Mutex::new(0)));
    let noted = most.clone();
    group.network.lose(move |_, _, _| {
        let mut most = noted.lock().unwrap();
        *most = receiver.stats().memory_bytes().max(*most);
        false
    });
    group.found();
    assert!(group.assert_equal() == expected);
    assert!(*most.lock().unwrap() < 3 * BUDGET as u64, "it held {most:?} bytes");
    group.network.heal();
}

#[test]
fn a_snapshot_that_is_cut_short_changes_nothing_and_leaves_nothing() {
    let group = Group::founded(3, Setup::short_log());
    let table = group.table(1, "t");
    table.put("old", "").unwrap();
    let before = group.assert_equal();
    group.network.isolate(3);
    let mut value = vec![0; 600 << 10];
    for key in 0..4 {
        fastrand::Rng::with_seed(key).fill(&mut value);
        table.put([key as u8], &value).unwrap();
    }
    group.outrun(1, 3);
    let mut pieces = 0;
    group.network.lose(move |_, _, topic| {
        pieces += usize::from(topic == Topic::Snapshot);
        topic == Topic::Snapshot && pieces > 4
    });
    eventually("most of it has come", || group.network.lost(3, Topic::Snapshot) > 0);
    assert_eq!(contents(&group.db(3)), before);

    group.crash(1, SimFileSystem::kill);
    group.network.heal();
    group.elect(2);
    assert_eq!(group.assert_equal()["t"].len(), 5);
    eventually("only one copy is left", || {
        group.db(3).compact().unwrap();
        let files = group.disk(3).files();
        let data = files.iter().filter(|(path, _)| path.extension().is_some_and(|it| it == "data"));
        (4 * value.len()..5 * value.len()).contains(&data.map(|(_, bytes)| bytes.len()).sum())
    });
}

#[test]
fn salvage_finds_the_rows_of_a_snapshot_with_no_manifest() {
    let group = Group::new(Setup::default());
    group.db_builder(1).open(DIR).unwrap().table("t").unwrap().put("k", "v").unwrap();
    let (_, receiver) = (group.start(1), group.start(2).db().clone());
    // The rows reach a data file before they are a table.
    group
        .network
        .lose(move |_, _, topic| topic == Topic::Snapshot && receiver.checkpoint().is_err());
    group.found();
    group.network.heal();
    group.catch_up(2);
    group.db(2).checkpoint().unwrap();
    group.shut_down(2);

    let root = tempfile::tempdir().unwrap();
    let [damaged, rescued] = ["damaged", "rescued"].map(|name| root.path().join(name));
    std::fs::create_dir(&damaged).unwrap();
    for (path, bytes) in group.disk(2).files() {
        if path.parent() == Some(DIR.as_ref()) && !path.ends_with("MANIFEST") {
            std::fs::write(damaged.join(path.file_name().unwrap()), bytes).unwrap();
        }
    }
    assert_eq!(pentimento::repair::salvage(&damaged, &rescued).unwrap().losses().len(), 2);
    let rows = Vec::from_iter(contents(&Db::open(rescued).unwrap()).into_values().flatten());
    assert_eq!(rows, [("k".into(), "v".into())]);
}
